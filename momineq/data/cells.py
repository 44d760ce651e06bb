"""Cutting instruments into the cells that turn conditional moments into unconditional ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..moments.layout import RowWeights, label_rows
from ..numerics.base import Array
from ..support import checks
from ..support.notes import Note
from .columns import plain
from .frames import Table
from .partitions import THIN, Partition, cross

MAX_CELLS = 2_000  # the most cells that a model may have
_MOST_JOINT = 100  # the most joint cells that the automatic rule aims at
_SYMMETRIC = 1e-7  # a smaller skewness is only rounding
_FEW_VALUES = 12  # a numeric instrument with at most this many values is discrete


@dataclass(frozen=True, eq=False)
class Instrument:
    """A conditioning variable."""

    name: str
    column: pd.Series
    ordered: bool  # its values are numbers or dates, so neighbours can share a cell

    @classmethod
    def of(cls, name: str, column: pd.Series, as_labels: bool = False) -> Instrument:
        """Make an instrument of a column. With `as_labels`, even numbers have no order."""
        return cls(name, column, column.dtype.kind in "biufM" and not as_labels)

    @cached_property
    def _factorised(self) -> tuple[Array, pd.Index]:
        codes, levels = pd.factorize(self.column, sort=True)
        return codes, pd.Index(np.asarray(levels))

    @property
    def codes(self) -> Array:
        """Each row's place among the levels."""
        return self._factorised[0]

    @property
    def levels(self) -> pd.Index:
        """Its values, sorted."""
        return self._factorised[1]

    @cached_property
    def continuous(self) -> bool:
        """Whether it has too many values for each to be a cell."""
        if not self.ordered:
            return False
        return self.column.head(1000).nunique() > _FEW_VALUES or len(self.levels) > _FEW_VALUES

    def is_reversed(self, frequency: Array | None) -> bool:
        """Say whether ties are to be broken from the top, so that x and -x get the same cells.

        The distribution decides: its counts, or else its skewness. If it is symmetric, the rows'
        order does.
        """
        if not self.ordered:
            return False
        counts = np.bincount(self.codes, frequency)
        if (differs := np.flatnonzero(counts != counts[::-1])).size:
            return bool(counts[differs[0]] < counts[-1 - differs[0]])
        values = self.coordinates(np.arange(len(self.codes)))[0]
        values = (values - values.mean()) / (values.std() or 1.0)
        if abs(skewness := np.mean(values**3)) > _SYMMETRIC:
            return bool(skewness < 0)
        return bool(values[np.argmax(np.abs(values) > _SYMMETRIC)] > 0)

    def coordinates(self, rows: Array) -> Array:
        """Place some rows in space, for finding neighbours: (coordinates, rows)."""
        if not self.ordered:
            return (self.codes[rows] == np.arange(1, len(self.levels))[:, None]).astype(float)
        levels = self.levels.to_numpy()
        levels = levels - levels[0] if levels.dtype.kind == "M" else levels
        return levels.astype(float)[self.codes[rows]][None]

    def cut(self, frequency: Array | None, bins: int | None = None) -> Partition:
        """Give each value its own part, or cut at quantiles into at most `bins` parts."""
        joinable = self.ordered and len(self.levels) > 2  # a dummy's two values have no neighbour
        flipped = self.is_reversed(frequency)
        if bins is None or bins >= len(self.levels):
            names = [f"{self.name}={self._show(j)}" for j in range(len(self.levels))]
            return Partition.along(self.codes, names, frequency, joinable, flipped)
        counts = np.bincount(self.codes, frequency)

        # Put each edge after the value whose cumulative count is nearest to a quantile's.
        cumulative = np.cumsum(counts[::-1] if flipped else counts)  # rows at or below each value
        below = cumulative[:-1]
        wanted = cumulative[-1] * np.arange(1, bins) / bins
        after = np.minimum(np.searchsorted(below, wanted), len(below) - 1)
        before = np.maximum(after - 1, 0)
        edges = np.where(wanted - below[before] < below[after] - wanted, before, after)
        edges = np.unique(len(below) - 1 - edges if flipped else edges)

        # Name the bins, with more digits if two edges would look the same.
        shown = [self._show(edge) for edge in edges]
        if len(set(shown)) < len(shown):
            shown = [self._show(edge, 15) for edge in edges]
        if shown:
            inner = [f"{low}<{self.name}<={high}" for low, high in pairwise(shown)]
            names = [f"{self.name}<={shown[0]}", *inner, f"{self.name}>{shown[-1]}"]
        else:
            names = [f"any {self.name}"]
        part = Partition.along(
            np.searchsorted(edges, self.codes), names, frequency, joinable, flipped
        )
        return replace(part, coarse=True, cut=(self.name,))

    def _show(self, code: int, digits: int = 6) -> str:
        """Write one level for a cell's name."""
        value = self.levels[code]
        if isinstance(value, pd.Timestamp):
            return str(value).removesuffix(" 00:00:00")
        if isinstance(value, float | bool | np.bool_):
            return f"{float(value):.{digits}g}"
        return str(value)


@dataclass(frozen=True)
class Cells:
    """One partition of the rows, or several side by side."""

    partitions: list[Partition]
    binned: bool  # the cells are coarser than the instruments, so they give an outer set
    warnings: tuple[Note, ...] = ()

    @property
    def names(self) -> list[str]:
        """A description of each cell."""
        return [name for partition in self.partitions for name in partition.names]

    @property
    def cut(self) -> list[str]:
        """The variables that are cut at quantiles."""
        return [name for partition in self.partitions for name in partition.cut]

    @property
    def merged(self) -> bool:
        """Whether thin cells are joined to their neighbours, or pooled."""
        return any(part.joined or part.pooled for part in self.partitions)

    @property
    def remarks(self) -> list[Note]:
        """One line on the choices that went into the cells, if there were any."""
        choices = []
        if len(self.partitions) > 1:
            choices.append("each variable has cells of its own")
        if self.cut:
            verb = "are" if len(self.cut) > 1 else "is"
            choices.append(f"{', '.join(self.cut)} {verb} cut at quantiles")
        if any(part.joined for part in self.partitions):
            choices.append(f"cells under {THIN} rows are joined to their neighbours")
        if any(part.pooled for part in self.partitions):
            choices.append(f"cells under {THIN} rows are pooled")
        how = "; ".join(choices) or "the given cells join distinct values"
        return [Note(f"The identified set is an outer set: {how}.")] if self.binned else []

    @property
    def notes(self) -> list[Note]:
        """How the cells were made, and a warning if some are thin."""
        notes = [*self.remarks, *self.warnings]
        sizes = np.concatenate([partition.sizes for partition in self.partitions])
        if thin := [name for name, size in zip(self.names, sizes, strict=True) if size < THIN]:
            text = (
                f"Cells with fewer than {THIN} rows, where tests may reject too often: "
                f"{listing(thin)}. Use `cells` to join them to others."
            )
            notes.append(Note(text, warn=True))
        return notes

    def member(self, rows: Array) -> Array:
        """Say which of these rows each cell holds: (cells, rows)."""
        member = np.zeros((len(self.names), len(rows)), dtype=bool)
        start = 0
        for partition in self.partitions:
            member[start + partition.codes[rows].astype(int), np.arange(len(rows))] = True
            start += len(partition.names)
        return member


def read_cells_argument(cells: Any, table: Table) -> tuple[int | None, dict[str, pd.Series]]:
    """Split the user's `cells` into a number of bins, or labels under their name."""
    if cells is None:
        return None, {}
    if isinstance(cells, Integral) and not isinstance(cells, bool) and int(cells) >= 1:
        return int(cells), {}
    if not isinstance(cells, str) and len(checks.shape(cells)) != 1:
        raise InputError(
            "cells must be a number of bins (1 or more), a column's name, or one "
            f"label for each row, not {cells!r}."
        )
    return None, {cells if isinstance(cells, str) else "cell": table.labels(cells, "cells")}


def labelled_instrument(labels: dict[str, pd.Series], table: Table) -> Instrument | None:
    """Turn the user's labels, if there are any, into an instrument."""
    for name, column in labels.items():
        table.check_labels(table.used(column), name)
        return Instrument.of(
            name, plain(column.iloc[table.rows], name, as_labels=True), as_labels=True
        )
    return None


def make_cells(
    instruments: Sequence[Instrument],
    rows: RowWeights,
    needed: int,
    bins: int | None = None,
    labels: Instrument | None = None,
) -> Cells:
    """Choose the cells. `needed` is how many it takes to bound the parameters.

    The user's `labels` or number of `bins` come first. Otherwise the aim is about n^(1/3) joint
    cells of all the instruments. If those would be too thin or too many, each instrument gets a
    partition of its own.
    """
    varying = [each for each in instruments if len(each.levels) > 1]
    nobs = rows.nobs
    frequency = rows.frequency
    if labels is not None:
        _check_count(len(labels.levels))
        distinct_values = len(label_rows([each.codes for each in varying], rows.size)[1])
        return Cells([labels.cut(frequency)], binned=distinct_values > len(labels.levels))
    if not varying:
        whole = Partition.along(np.zeros(rows.size, dtype=int), ["all rows"], frequency, False)
        return Cells([whole], binned=False)
    continuous = [each for each in varying if each.continuous]
    if bins is not None:
        _check_count(min(bins, max((len(each.levels) for each in continuous), default=0)))
        parts = [each.cut(frequency, bins if each.continuous else None) for each in varying]
        joint = cross(parts, MAX_CELLS)
        if joint is None and len(parts) == 1:
            _check_count(len(parts[0].names))
        if joint is not None and (len(parts) == 1 or joint.mostly_thick):
            return _described([joint if len(parts) == 1 else joint.thickened()])
        return _described([part.thickened() for part in parts])

    # The automatic rule. `start` is the number of bins of each continuous instrument that gives
    # about `target` cells, once they are crossed with the discrete instruments' values.
    most = int(np.clip(nobs / 25, min(4, nobs // THIN), _MOST_JOINT))
    target = max(round(nobs ** (1 / 3)), needed)
    discrete = [each.codes for each in varying if not each.continuous]
    per_discrete_value = target / len(label_rows(discrete, rows.size)[1])
    start = max(2, int(per_discrete_value ** (1 / len(continuous)) + 1e-9)) if continuous else 2
    while continuous and start ** len(continuous) * target / per_discrete_value < needed:
        start += 1
    # Try ever fewer bins, until most observations lie in cells that are not thin.
    for count in range(min(start, max(most, 2)), 1, -1):
        joint = cross(
            [each.cut(frequency, count if each.continuous else None) for each in varying], 2 * most
        )
        if joint is not None and joint.mostly_thick:
            joint = joint.thickened()
            if len(joint.names) <= most or len(varying) == 1:
                return _with_warnings(_described([joint]), continuous, rows)

    # Joint cells would be too thin or too many, so each instrument gets its own.
    count = int(
        np.clip(min(2 * target, most) // len(varying), 2, max(2, min(target, nobs // THIN)))
    )
    parts = []
    for each in varying:
        partition = each.cut(frequency, count if each.continuous else None)
        if each.ordered and partition.sizes.min() < THIN:
            partition = each.cut(frequency, max(2, min(count, len(each.levels) - 1)))
        parts.append(
            partition.thickened()
            if partition.sizes.max() >= THIN or len(partition.names) > 4
            else partition
        )
    return _with_warnings(_described(parts), continuous, rows)


def joint_cells(
    instruments: Sequence[Instrument], rows: RowWeights, bins: int | None, most: int
) -> Cells | None:
    """Cross the instruments, and join no cells. None if they exceed `most`, or none varies."""
    varying = [each for each in instruments if len(each.levels) > 1]
    parts = [each.cut(rows.frequency, bins if each.continuous else None) for each in varying]
    joint = cross(parts, min(most, MAX_CELLS)) if parts else None
    return None if joint is None else _described([joint])


def clearly_too_many(instruments: Sequence[Instrument]) -> bool:
    """Say, with no sorting, that even halving each continuous instrument gives too many cells."""
    continuous = [each.column for each in instruments if each.continuous]
    limit = 4 * _MOST_JOINT  # twice what `make_cells` tries, as its edges may differ from medians
    if 2 ** len(continuous) <= limit:
        return False
    halves = [(column > column.median()).to_numpy() for column in continuous]
    return len(label_rows(halves, len(halves[0]))[1]) > limit


def _described(parts: list[Partition]) -> Cells:
    """Check the number of cells in some partitions, and record whether they are coarse."""
    _check_count(sum(len(part.names) for part in parts))
    return Cells(parts, len(parts) > 1 or parts[0].coarse)


def _with_warnings(cells: Cells, instruments: Sequence[Instrument], rows: RowWeights) -> Cells:
    """Warn of whole numbers that are cut, although each has rows enough for a cell."""
    notes = []
    for each in instruments:
        if each.name not in cells.cut or each.levels.dtype.kind not in "iuf":
            continue
        if not (each.levels % 1).any() and np.bincount(each.codes, rows.frequency).min() >= THIN:
            count = len(each.levels)
            text = (
                f"{each.name!r} is cut at quantiles, although each of its {count} whole-number "
                f"values has rows enough for a cell. To keep them apart, pass cells={count}, or "
                f"write C({each.name}) if they are labels. To choose the cut, pass a smaller "
                "`cells`."
            )
            notes.append(Note(text, warn=True))
    return replace(cells, warnings=tuple(notes))


def _check_count(count: int) -> None:
    """Refuse more cells than the limit."""
    if count > MAX_CELLS:
        raise InputError(
            f"The instruments would give {count:,} cells; the limit is {MAX_CELLS:,}. "
            "Use `cells` to choose fewer."
        )


def coordinates(instruments: Sequence[Instrument], rows: Array) -> Array:
    """Stack the instruments' coordinates at some rows."""
    parts = [np.zeros((0, len(rows)))]
    for each in instruments:
        if not each.ordered and len(each.levels) * len(rows) > 2e8:
            raise InputError(
                f"The instrument {each.name!r} has {len(each.levels):,} categories, "
                "too many to condition on. Group them first."
            )
        parts.append(each.coordinates(rows))
    return np.vstack(parts)
