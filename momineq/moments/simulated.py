"""Moments that average over simulation draws which all rows share.

The draws' noise moves every row alike, so no variance across rows holds it. We call the function on
batches of the draws, and take the spread of the batches' means.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..exceptions import InputError
from ..numerics import budget
from ..numerics.base import Array, LastCallCache
from ..support.notes import Note
from .function import UserFunction
from .layout import Layout

BATCHES = 100  # a covariance from fewer is too noisy to invert
_SORT_KEYS = 50  # of each draw's numbers, which are enough to tell the draws apart


def read_shocks(shocks: Any) -> tuple[list[Array], list[Note]]:
    """Deal the draws into batches, whatever their order, and warn if there are too few."""
    array = np.array(shocks)
    if (
        array.dtype.kind not in "biuf"
        or not array.ndim
        or len(array) < 2
        or not np.isfinite(array).all()
    ):
        raise InputError(
            "shocks must be an array of finite numbers, whose first axis has two or more draws."
        )
    text = (
        f"shocks has only {len(array)} draws along its first axis, so their noise is poorly "
        "estimated and tests may reject too often. Take 1,000 or more."
    )
    # Consecutive batches of ordered draws would differ by far more than their noise.
    in_order = array[np.lexsort(array.reshape(len(array), -1)[:, :_SORT_KEYS].T)]
    dealt = np.random.default_rng(0).permutation(in_order)
    notes = [Note(text, warn=True)] if len(array) < BATCHES else []
    return np.array_split(dealt, min(BATCHES, len(array))), notes


class Simulated:
    """Averages a user's function over the batches. `layout` says how its columns are averaged."""

    def __init__(
        self, user: UserFunction, batches: list[Array], layout: Layout, signs: Array, kept: Array
    ) -> None:
        self._parts = [user.given("", shocks=each) for each in batches]
        self._weights = np.array([len(each) for each in batches]) / sum(map(len, batches))
        self._name, self._vectorized = f"{user.name} simulated", user.vectorized
        self._layout, self._signs, self._kept = layout, signs, kept
        self._packed = LastCallCache(self._evaluate)

    def _several(self, points: Array) -> Array:
        """Give each point's averaged rows, and after them its batches' means, in one row."""
        total, means = 0.0, []
        for part, weight in zip(self._parts, self._weights, strict=True):
            values = part.uncounted(points)[..., self._kept] * self._signs[:, None]
            total = total + weight * values
            means.append(self._layout.means(values))
        return np.hstack([np.reshape(total, (len(points), -1)), *means])

    def _evaluate(self, points: Array) -> Array:
        account, calls = budget.current(), len(self._parts)
        with np.errstate(all="ignore"):  # non-finite values get their own error
            if account and not self._vectorized:
                return np.array(
                    [
                        account.evaluate(
                            lambda x: self._several(x[None])[0], each, self._name, calls
                        )
                        for each in points
                    ]
                )
            if account:
                account.charge(calls)
            return self._several(points)

    def __call__(self, points: Array) -> Array:
        """Give the averaged statements: (points, statements, rows)."""
        shape = len(self._signs), self._layout.rows.size
        return (
            self._packed(points)[:, : np.prod(shape)].reshape(-1, *shape)
            if len(points)
            else np.zeros((0, *shape))
        )

    def loadings(self, points: Array) -> Array:
        """Give the noise in the means, as in `OutsideNoise`: (points, moments, batches)."""
        count, size = len(self._parts), self._layout.size
        if not len(points):
            return np.zeros((0, size, count))
        means = (
            np.nan_to_num(self._packed(points)[:, -count * size :])
            .clip(-1e60, 1e60)
            .reshape(-1, count, size)
            .mT
        )
        return (means - (means @ self._weights)[..., None]) * np.sqrt(self._weights / (count - 1))
