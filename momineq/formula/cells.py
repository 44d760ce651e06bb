"""Cutting instruments into the cells that turn conditional moments into unconditional ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..moments.layout import label_rows
from ..numerics.base import Array
from ..support.notes import Note
from .frames import Table, plain

MAX_CELLS = 2_000
THIN = 15  # rows; the normal approximation is poor in smaller cells
_FEW_VALUES = 12  # a numeric instrument with no more is discrete


@dataclass(frozen=True)
class Instrument:
    """A conditioning variable, as codes into its sorted values."""

    name: str
    codes: Array
    levels: pd.Index
    ordered: bool  # its values are numbers or dates, so neighbours can share a cell

    @classmethod
    def of(cls, name: str, column: pd.Series, as_labels: bool = False) -> Instrument:
        """Read a plain column."""
        codes, levels = pd.factorize(column, sort=True)
        return cls(
            name,
            codes,
            pd.Index(np.asarray(levels)),
            column.dtype.kind in "biufM" and not as_labels,
        )

    @property
    def continuous(self) -> bool:
        """Whether it has too many values for each to be a cell."""
        return self.ordered and len(self.levels) > _FEW_VALUES

    def coordinates(self) -> Array:
        """Place the rows in space, for finding neighbours: (coordinates, rows)."""
        if not self.ordered:
            return (self.codes == np.arange(1, len(self.levels))[:, None]).astype(float)
        levels = self.levels.to_numpy()
        levels = levels - levels[0] if levels.dtype.kind == "M" else levels
        return levels.astype(float)[self.codes][None]

    def cut(self, bins: int | None = None) -> _Partition:
        """Give each value its own part, or cut at quantiles into at most `bins` parts."""
        if bins is None or bins >= len(self.levels):
            return _Partition(
                self.codes, [f"{self.name}={self._show(j)}" for j in range(len(self.levels))]
            )
        below = np.cumsum(np.bincount(self.codes))[:-1]  # rows at or below each possible edge
        wanted = len(self.codes) * np.arange(1, bins) / bins
        after = np.minimum(np.searchsorted(below, wanted), len(below) - 1)
        before = np.maximum(after - 1, 0)
        edges = np.unique(np.where(wanted - below[before] < below[after] - wanted, before, after))
        shown = [self._show(edge) for edge in edges]
        if len(set(shown)) < len(shown):
            shown = [self._show(edge, 15) for edge in edges]
        names = [f"{low}<{self.name}<={high}" for low, high in pairwise(shown)]
        names = (
            [f"{self.name}<={shown[0]}", *names, f"{self.name}>{shown[-1]}"]
            if shown
            else [f"any {self.name}"]
        )
        return _Partition(np.searchsorted(edges, self.codes), names, coarse=True)

    def _show(self, code: int, digits: int = 6) -> str:
        value = self.levels[code]
        if isinstance(value, pd.Timestamp):
            return str(value).removesuffix(" 00:00:00")
        return (
            f"{float(value):.{digits}g}"
            if isinstance(value, float | bool | np.bool_)
            else str(value)
        )


@dataclass(frozen=True)
class _Partition:
    codes: Array
    names: list[str]
    coarse: bool = False  # some part joins several values

    @property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    def pooled(self) -> _Partition:
        """Join the thin parts into one."""
        thin = self.sizes < THIN
        if thin.sum() < 2:
            return self
        codes = np.where(thin, (~thin).sum(), np.cumsum(~thin) - 1)[self.codes]
        names = [name for name, gone in zip(self.names, thin, strict=True) if not gone]
        first = self.names[thin.argmax()]
        return _Partition(codes, [*names, f"{first} and {thin.sum() - 1} other small cells"], True)


@dataclass(frozen=True)
class Cells:
    """One partition of the rows, or several side by side."""

    partitions: list[_Partition]
    binned: bool
    remarks: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """A description of each cell."""
        return [name for partition in self.partitions for name in partition.names]

    @property
    def notes(self) -> list[Note]:
        """How the cells were made, and a warning if some are thin."""
        notes = [Note(text) for text in self.remarks]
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
        return np.vstack(
            [
                partition.codes[rows] == np.arange(len(partition.names))[:, None]
                for partition in self.partitions
            ]
        )


def read_cells_argument(cells: Any, table: Table) -> tuple[int | None, dict[str, pd.Series]]:
    """Split the user's `cells` into a number of bins, or labels under their name."""
    if cells is None:
        return None, {}
    if isinstance(cells, Integral) and not isinstance(cells, bool) and int(cells) >= 1:
        return int(cells), {}
    if not isinstance(cells, str) and np.ndim(cells) != 1:
        raise InputError(
            "cells must be a number of bins (1 or more), a column's name, or one "
            f"label for each row, not {cells!r}."
        )
    return None, {cells if isinstance(cells, str) else "cell": table.aligned(cells, "cells")}


def labelled_instrument(labels: dict[str, pd.Series], table: Table) -> Instrument | None:
    """Turn the user's labels, if there are any, into an instrument."""
    for name, column in labels.items():
        return Instrument.of(
            name, plain(column.iloc[table.rows], name, as_labels=True), as_labels=True
        )
    return None


def make_cells(
    instruments: Sequence[Instrument],
    nobs: int,
    needed: int,
    bins: int | None = None,
    labels: Instrument | None = None,
) -> Cells:
    """Choose the cells. `needed` is how many it takes to bound the parameters."""
    varying = [each for each in instruments if len(each.levels) > 1]
    if labels is not None:
        _check_count(len(labels.levels))
        values = len(label_rows([each.codes for each in varying], nobs)[1])
        return Cells([labels.cut()], binned=values > len(labels.levels))
    if not varying:
        return Cells([_Partition(np.zeros(nobs, dtype=int), ["all rows"])], binned=False)
    continuous = [each for each in varying if each.continuous]
    if bins is not None:
        _check_count(min(bins, max((len(each.levels) for each in continuous), default=0)))
        parts = [each.cut(bins if each.continuous else None) for each in varying]
        joint = _cross(parts, MAX_CELLS)
        if joint is None and len(parts) == 1:
            _check_count(len(parts[0].names))
        if joint is not None and (len(parts) == 1 or _mostly_thick(joint)):
            return _described([joint if len(parts) == 1 else joint.pooled()], continuous)
        return _described([part.pooled() for part in parts], continuous)

    most = int(np.clip(nobs / 25, min(4, nobs // THIN), 100))
    target = max(round(nobs ** (1 / 3)), needed)
    discrete = [each.codes for each in varying if not each.continuous]
    share = target / len(label_rows(discrete, nobs)[1])
    start = max(2, int(share ** (1 / len(continuous)) + 1e-9)) if continuous else 2
    while continuous and start ** len(continuous) * target / share < needed:
        start += 1
    for count in range(min(start, max(most, 2)), 1, -1):
        joint = _cross([each.cut(count if each.continuous else None) for each in varying], 2 * most)
        if joint is not None and _mostly_thick(joint):
            joint = joint.pooled()
            if len(joint.names) <= most or len(varying) == 1:
                return _described([joint], continuous)

    # Joint cells would be too thin or too many, so each instrument gets its own.
    count = int(
        np.clip(min(2 * target, most) // len(varying), 2, max(2, min(target, nobs // THIN)))
    )
    parts = []
    for each in varying:
        own = each.cut(count if each.continuous else None)
        if each.ordered and own.sizes.min() < THIN:
            own = each.cut(max(2, min(count, len(each.levels) - 1)))
        parts.append(own.pooled() if own.sizes.max() >= THIN or len(own.names) > 4 else own)
    return _described(parts, continuous)


def _mostly_thick(partition: _Partition) -> bool:
    sizes = partition.sizes
    return bool(sizes[sizes < THIN].sum() <= 0.1 * sizes.sum())


def _cross(parts: list[_Partition], most: int) -> _Partition | None:
    """Form the joint cells, in sorted order, or return None if there are too many."""
    labels, first = label_rows([part.codes for part in parts], len(parts[0].codes))
    if len(first) > most:
        return None
    order = np.lexsort([part.codes[first] for part in reversed(parts)])
    names = [", ".join(part.names[part.codes[row]] for part in parts) for row in first[order]]
    return _Partition(np.argsort(order)[labels], names, any(part.coarse for part in parts))


def _described(parts: list[_Partition], continuous: list[Instrument]) -> Cells:
    _check_count(sum(len(part.names) for part in parts))
    notes = []
    if len(parts) > 1:
        notes.append("Joint cells would be too thin, so each instrument has its own cells.")
    if continuous and any(part.coarse for part in parts):
        notes.append(
            f"Instruments cut at quantiles: {', '.join(each.name for each in continuous)}."
        )
    if any("other small cells" in part.names[-1] for part in parts):
        notes.append(f"Cells with fewer than {THIN} rows are pooled.")
    return Cells(parts, len(parts) > 1 or parts[0].coarse, notes)


def _check_count(count: int) -> None:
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
        parts.append(
            Instrument(each.name, each.codes[rows], each.levels, each.ordered).coordinates()
        )
    return np.vstack(parts)
