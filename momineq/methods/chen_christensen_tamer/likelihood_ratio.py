"""A likelihood ratio, written as a sum of squares for the trust-region search."""

from __future__ import annotations

import numpy as np

from ...numerics.base import Array, Batched, in_chunks

LIFT = 1.0  # added to the ratio, so that the residuals are smooth where it is zero
_RULED_OUT = 1e14  # stands for an infinite ratio


class LikelihoodRatio:
    """Residuals whose squares sum to the criterion, less its value at `best`, plus `LIFT`.

    They point along the change in the rows' log-likelihoods. So the search's linear model has the
    criterion's own gradient, and about the scores' outer product as its curvature.

    `rows` gives the rows' log-likelihoods, and `compress` turns those into a few features.
    """

    def __init__(self, rows: Batched, weights: Array, compress: Batched, best: Array) -> None:
        self._rows = rows
        self._weights = weights
        self._compress = compress
        self._origin, (self.least,) = self._read(best[None])

    def _read(self, points: Array) -> tuple[Array, Array]:
        rows = self._rows(points)
        seen = self._weights > 0
        # A row that was never seen may have a probability that is all rounding.
        return self._compress(np.where(seen, rows, 0.0)), -2 * rows[:, seen] @ self._weights[seen]

    def _residuals(self, points: Array) -> Array:
        features, criterion = self._read(points)
        squares = np.clip(criterion - self.least + LIFT, 0, _RULED_OUT)
        change = np.column_stack([features - self._origin, np.ones(len(points))])
        return change * np.sqrt(squares / np.vecdot(change, change))[:, None]

    def __call__(self, points: Array) -> Array:
        """Evaluate: (points, features + 1)."""
        return in_chunks(self._residuals, points, 8 * len(self._weights))
