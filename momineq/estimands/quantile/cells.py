"""The rows of a quantile regression, in their cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...moments.layout import RowWeights
from ...numerics.base import Array

TOUCHES = 1e-8  # a line within this share of the outcome's spread of an edge is on it


@dataclass(frozen=True, eq=False)
class QuantileCells:
    """The rows of a quantile regression, and its cells."""

    tau: float
    ends: Array  # (2, rows)
    regressors: Array  # (coefficients, rows)
    factor: Array  # their triangular factor
    rows: RowWeights
    cells: list[Array]  # the rows of each
    disjoint: bool

    @cached_property
    def mass(self) -> Array:
        """How many observations each row counts for."""
        if self.rows.sampling is None:
            return self.rows.counts
        return self.rows.shares * self.rows.nobs

    @cached_property
    def sizes(self) -> Array:
        """The number of observations in each cell, with any weights."""
        return np.array([self.mass[rows].sum() for rows in self.cells])

    @cached_property
    def _finite(self) -> Array:
        return self.ends[np.isfinite(self.ends)]

    @cached_property
    def spread(self) -> float:
        """A typical distance between the outcome's values, which no outlier decides."""
        if not len(self._finite):
            return 1.0
        middle = np.subtract(*np.quantile(self._finite, [0.9, 0.1]))
        return float(middle or np.ptp(self._finite) or np.abs(self._finite).max() or 1.0)

    @cached_property
    def level(self) -> Array:
        """The coefficients of a line that is flat at a typical outcome, or as near that as any."""
        typical = np.median(self._finite) if len(self._finite) else 0.0
        means = self.regressors @ self.rows.shares
        return typical * np.linalg.solve(self.factor, np.linalg.solve(self.factor.T, means))
