"""How much each row of the data counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..exceptions import InputError, counted
from ..numerics.base import Array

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

    @cached_property
    def shares(self) -> Array:
        """Each row's weight in a mean. They sum to one."""
        shares = np.full(self.size, 1 / self.nobs)
        for values in (self.sampling, self.frequency):
            if values is not None:
                shares *= values
        return shares


def _check(name: str, values: Array, size: int) -> None:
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
