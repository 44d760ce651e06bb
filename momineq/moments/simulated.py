"""Moments that average over simulation draws which all rows share.

The draws' noise moves every row alike, so no variance across rows holds it. For that noise we
call the function on batches of the draws, and take the spread of the batches' means.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..numerics import budget
from ..numerics.base import Array, Batched, LastCallCache
from ..support.notes import Note
from .function import UserFunction
from .layout import Layout

BATCHES = 100  # a covariance from fewer is too noisy to invert
_MOST_PAIRS = 2_000_000  # of a row and a draw in one call, which bounds the function's memory
_SORT_KEYS = 50  # of each draw's numbers, which are enough to tell the draws apart


def read_shocks(shocks: Any) -> tuple[list[Array], list[Note]]:
    """Deal the draws into batches, whatever their order, and warn if there are too few."""
    try:
        array = np.array(shocks)
    except ValueError:
        raise InputError(
            "shocks must be one array, whose first axis is the draws. Put several kinds of shock "
            "side by side, as with np.column_stack."
        ) from None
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
    """Averages a user's function over the draws. `layout` says how its columns are averaged."""

    def __init__(
        self, user: UserFunction, batches: list[Array], layout: Layout, signs: Array, kept: Array
    ) -> None:
        draws = np.concatenate(batches)
        calls = min(-(-len(draws) * len(kept) // _MOST_PAIRS), len(batches))
        self._whole = _Parts(user, np.array_split(draws, calls), signs, kept)
        self._batches = _Parts(user, batches, signs, kept)
        self._user = user
        self._layout = layout
        self._statements = len(signs)
        self._batch_means = LastCallCache(self._counted_means)

    def __call__(self, points: Array) -> Array:
        """Give the averaged statements: (points, statements, rows)."""
        if not len(points):
            return np.zeros((0, self._statements, self._layout.rows.size))
        return self._counted(self._average, points, "average", len(self._whole.weights))

    def loadings(self, points: Array) -> Array:
        """Give the noise in the means, as in `OutsideNoise`: (points, moments, batches)."""
        weights = self._batches.weights
        if not len(points):
            return np.zeros((0, self._layout.size, len(weights)))
        means = np.nan_to_num(self._batch_means(points)).clip(-1e60, 1e60)
        return (means - (means @ weights)[..., None]) * np.sqrt(weights / (len(weights) - 1))

    def _average(self, points: Array) -> Array:
        parts = zip(self._whole.weights, self._whole.values(points), strict=True)
        return np.asarray(sum(weight * values for weight, values in parts))

    def _means(self, points: Array) -> Array:
        return np.stack([self._layout.means(each) for each in self._batches.values(points)], axis=2)

    def _counted_means(self, points: Array) -> Array:
        return self._counted(self._means, points, "batches", len(self._batches.weights))

    def _counted(self, function: Batched, points: Array, kind: str, calls: int) -> Array:
        """Evaluate something that takes so many calls for a point, from memory if it is there."""
        account = budget.current()
        with np.errstate(all="ignore"):  # non-finite values get their own error
            if account is None:
                return function(points)
            if self._user.vectorized:
                account.charge(calls)
                return function(points)
            name = f"{self._user.name} {kind}"
            return np.array(
                [account.evaluate(lambda x: function(x[None])[0], at, name, calls) for at in points]
            )


class _Parts:
    """The user's function on each part of the draws."""

    def __init__(self, user: UserFunction, parts: list[Array], signs: Array, kept: Array) -> None:
        self._functions = [user.given("", shocks=each) for each in parts]
        self._signs = signs[:, None]
        self._kept = slice(None) if kept.all() else kept
        self.weights = np.array([len(each) for each in parts]) / sum(map(len, parts))

    def values(self, points: Array) -> Iterator[Array]:
        """Give each part's statements in turn: (points, statements, rows)."""
        for function in self._functions:
            yield function.uncounted(points)[..., self._kept] * self._signs
