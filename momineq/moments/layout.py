"""Which rows each moment averages over, how much each counts, and how the parameters enter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from ..exceptions import InputError, counted
from ..numerics.base import CHUNK, Array, chunks

_MOST_ROWS = 2.0**53  # larger counts are not exact as floats


@dataclass(frozen=True, eq=False)
class RowWeights:
    """The weights of `size` rows, all positive. Either kind is None where it is always one."""

    size: int
    sampling: Array | None = None  # with mean one over the observations
    frequency: Array | None = None  # how many observations a row stands for

    @classmethod
    def read(
        cls, size: int, sampling: Array | None, frequency: Array | None
    ) -> tuple[RowWeights, Array]:
        """Check the user's weights. Also return which rows are kept: those with some weight."""
        kept = np.ones(size, dtype=bool)
        for name, values in (("weights", sampling), ("freq_weights", frequency)):
            if values is not None:
                _check(name, values, size)
                kept &= values > 0
        if not kept.any():
            raise InputError("No row has both a positive weight and a positive frequency.")
        if frequency is not None and (frequency % 1).any():
            raise InputError(
                "freq_weights count repeated rows, so they must be whole numbers, not "
                f"{frequency[frequency % 1 > 0][0]:g}. Give sampling weights as `weights`."
            )
        if frequency is not None and frequency.sum() > _MOST_ROWS:
            raise InputError(f"freq_weights sum to {frequency.sum():.3g} rows, which is too many.")
        return cls(size, sampling, frequency).select(kept), kept

    def select(self, kept: Array) -> RowWeights:
        """Keep the marked rows."""
        sampling = None if self.sampling is None else self.sampling[kept]
        frequency = None if self.frequency is None else self.frequency[kept]
        if frequency is not None and (frequency == 1).all():
            frequency = None
        if sampling is not None and np.ptp(sampling) > 0:
            sampling = sampling / sampling.max()
            return RowWeights(
                len(sampling), sampling / np.average(sampling, weights=frequency), frequency
            )
        return RowWeights(int(kept.sum()), None, frequency)

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self.size if self.frequency is None else int(self.frequency.sum())

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        return np.ones(self.size) if self.frequency is None else self.frequency

    @cached_property
    def shares(self) -> Array:
        """Each row's weight in a mean. They sum to one."""
        shares = np.full(self.size, 1 / self.nobs)
        for values in (self.sampling, self.frequency):
            if values is not None:
                shares *= values
        return shares


def _check(name: str, values: Array, size: int) -> None:
    """Refuse weights of the wrong length, and any that are missing, negative, infinite or all 0."""
    if values.shape != (size,):
        raise InputError(
            f"{name} must have one value for each of the {size:,} rows, not shape {values.shape}."
        )
    faults = {"missing": np.isnan(values), "negative": values < 0, "infinite": np.isinf(values)}
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(
                f"{name} is {fault} in {counted(int(rows.sum()), 'row')}. Correct those weights, "
                "or set them to zero to leave the rows out."
            )
    if not values.any():
        raise InputError(f"{name} is zero in every row.")


@dataclass(frozen=True, eq=False)
class Layout:
    """A moment is a statement (a function of a row) times the indicator of a cell.

    Repeated rows are stored once, with a count.
    """

    names: Array  # (moments,)
    equality: Array  # (moments,)
    statement: Array  # (moments,)
    cell: Array  # (moments,)
    member: Array  # (cells, distinct rows); cells may overlap
    row_of: Array  # (rows of the data,): the distinct row of each
    rows: RowWeights  # rows that are stored as one have the same sampling weight
    events: tuple[Array, ...] = ()  # each marks the rows of the data that some mean is limited to

    @classmethod
    def plain(cls, names: Sequence[str], equality: Array, rows: RowWeights) -> Layout:
        """Lay out one moment for each statement, with no cells and no merging of equal rows."""
        return cls(
            np.array(names, dtype=object),
            equality,
            np.arange(len(names)),
            np.zeros(len(names), dtype=int),
            np.ones((1, rows.size), dtype=bool),
            np.arange(rows.size),
            rows,
        )

    @property
    def size(self) -> int:
        """The number of moments."""
        return len(self.names)

    @cached_property
    def nobs(self) -> int:
        """The number of observations."""
        return self.rows.nobs

    @cached_property
    def counts(self) -> Array:
        """How many observations each distinct row stands for."""
        return np.bincount(self.row_of, self.rows.frequency).astype(float)

    @cached_property
    def weights(self) -> Array | None:
        """The sampling weight of each distinct row, if there are any."""
        if self.rows.sampling is None:
            return None
        weights = np.empty(len(self.counts))
        weights[self.row_of] = self.rows.sampling
        return weights

    @cached_property
    def mass(self) -> Array:
        """The counts times the weights."""
        return self.counts if self.weights is None else self.counts * self.weights

    @cached_property
    def whole(self) -> Array:
        """Which moments use every row."""
        return np.all(self.member, axis=1)[self.cell]

    @cached_property
    def shares(self) -> Array:
        """The share of the observations in each moment's cell."""
        masses = [self.mass[self.rows_in(cell)].sum() for cell in range(len(self.member))]
        return np.array(masses)[self.cell] / self.nobs

    @property
    def is_partition(self) -> bool:
        """Whether each row is in exactly one cell."""
        member = self.member
        return bool(np.count_nonzero(member) == member.shape[1] and member.any(axis=0).all())

    def rows_in(self, cell: int) -> Array:
        """Index the distinct rows of one cell."""
        return np.flatnonzero(self.member[cell])

    @cached_property
    def _sparse(self) -> scipy.sparse.csc_array | None:
        """The masses (cells, rows), if the cells are many and small."""
        if self.member.size < CHUNK or np.count_nonzero(self.member) > self.member.size / 10:
            return None
        rows = [self.rows_in(cell) for cell in range(len(self.member))]
        index = np.concatenate(rows)
        ends = np.cumsum([0, *map(len, rows)])
        return scipy.sparse.csr_array((self.mass[index], index, ends), self.member.shape).tocsc()

    def select(self, keep: Array | slice) -> Layout:
        """Keep some of the moments."""
        return replace(
            self,
            names=self.names[keep],
            equality=self.equality[keep],
            statement=self.statement[keep],
            cell=self.cell[keep],
        )

    def means(self, values: Array) -> Array:
        """Average (..., statements, rows) into (..., moments)."""
        if self._sparse is not None and 0 < values.size <= 30 * values.shape[-1]:
            sums = np.array([self._sparse @ row for row in values.reshape(-1, values.shape[-1])])
            return sums.reshape(*values.shape[:-1], -1)[..., self.statement, self.cell] / self.nobs
        total = 0.0
        for part in chunks(values.shape[-1], len(self.member)):
            total = total + values[..., part] @ (self.member[:, part] * self.mass[part]).T
        return np.asarray(total)[..., self.statement, self.cell] / self.nobs

    def spread(self, values: Array, rows: Array | slice = slice(None)) -> Array:
        """Turn (..., statements, some rows) into a new array (..., moments, those rows).

        Each moment is its statement's value within its cell, and zero outside.
        """
        result = values.take(self.statement, axis=-2)
        if not self.whole.all():
            result *= self.member[:, rows][self.cell]
        return result


@dataclass(frozen=True, eq=False)
class Structure:
    """How each parameter enters the moments. It decides which can be eliminated exactly."""

    affine: Array  # (parameters,): enters linearly when the others are held fixed
    needs: Array  # (parameters, parameters): the row's coefficient depends on the column
    fixed: Array  # (parameters,): the coefficient is free of the data
    exogenous: Array  # (parameters,): the coefficient uses only the conditioning variables

    @classmethod
    def unknown(cls, size: int) -> Structure:
        """Assume nothing."""
        no = np.zeros(size, dtype=bool)
        return cls(no, np.ones((size, size), dtype=bool), no, no)

    @classmethod
    def linear(cls, fixed: Array, exogenous: Array) -> Structure:
        """Describe moments that are affine in all parameters at once."""
        size = len(fixed)
        return cls(np.ones(size, dtype=bool), np.zeros((size, size), dtype=bool), fixed, exogenous)

    @property
    def is_linear(self) -> bool:
        """Whether the moments are affine in all parameters at once."""
        return bool(self.affine.all() and not self.needs.any())

    def linear_among(self, candidates: Array) -> Array:
        """Mark those of some parameters that enter linearly all at once, given the others."""
        candidates = candidates & self.affine
        return candidates & ~self.needs[:, candidates].any(axis=1)


def distinct_rows(columns: Sequence[Array], rows: RowWeights) -> tuple[Array, Array]:
    """Label the rows that are equal in some columns and in their sampling weight."""
    return label_rows(columns if rows.sampling is None else [rows.sampling, *columns], rows.size)


def label_rows(columns: Sequence[Array], length: int) -> tuple[Array, Array]:
    """Give equal rows equal labels. Also return the first row that carries each label."""
    labels = np.zeros(length, dtype=np.int64)
    count = 1
    for column in columns:
        if count == length:
            break
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        labels, seen = pd.factorize(labels * len(levels) + codes)
        count = len(seen)
    first = np.empty(count, dtype=np.int64)
    first[labels[::-1]] = np.arange(length)[::-1]
    return labels, first
