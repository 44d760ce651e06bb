"""The QLR statistic of a linear model with a fixed covariance, along one linear function.

It is ``min |z|^2`` subject to ``offsets + slopes @ x + root @ z <= 0``, so it is convex, and
quadratic on each stretch where the same rows bind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.base import Array
from ...numerics.solvers.lp import small_program
from ..best_fit import ZERO
from ..linear_form import LinearForm

_AHEAD = 1e-4  # standard errors past a stretch's start, at which its binding rows are read
_MOST_STALLED = 12  # empty stretches in a row, as when rows repeat, after which the walk gives up
_ENDLESS = 1e3  # standard errors: a longer stretch is left to the general search


class Stretch(NamedTuple):
    """Values on which the statistic is ``|z + (value - start) * slope|^2``."""

    start: float
    stop: float
    z: Array
    slope: Array
    rank: int  # of the binding rows, once the other directions are eliminated

    def within(self, size: float) -> tuple[float, float]:
        """Give the values on the stretch's line at which the statistic's root is at most `size`."""
        speed = self.slope @ self.slope
        excess = self.z @ self.z - size**2
        if speed < 1e-14:
            return (-np.inf, np.inf) if excess <= 0 else (np.inf, -np.inf)
        middle = -(self.z @ self.slope) / speed
        if (square := middle**2 - excess / speed) < 0:
            return np.inf, -np.inf
        return self.start + middle - np.sqrt(square), self.start + middle + np.sqrt(square)


class QuadraticPath:
    """The statistic as a function of ``direction @ x``, minimised over the other directions."""

    def __init__(self, form: LinearForm, direction: Array) -> None:
        slopes = np.vstack([form.slopes, form.normals])
        self._root = np.vstack([form.root, np.zeros((len(form.room), form.root.shape[1]))])
        self._offsets = np.append(form.offsets, -form.room)
        self._along = slopes @ direction
        self._free = slopes @ np.linalg.svd(direction[None])[2][1:].T
        self._equality = np.append(form.problem.equality, np.zeros(len(form.room), dtype=bool))
        self._rows = np.hstack([self._root, self._free])
        self._curvature = np.diag(1.0 * (np.arange(self._rows.shape[1]) < self._root.shape[1]))

    def solve(self, value: float) -> tuple[Array, Array, Array] | None:
        """Give z, the multipliers and the slack at one value, or None if the solver fails."""
        high = -self._offsets - self._along * value
        solved = small_program(
            np.zeros(self._rows.shape[1]),
            self._rows,
            np.where(self._equality, high, -np.inf),
            high,
            self._curvature,
        )
        if solved is None:
            return None
        solution, multipliers = solved
        slack = np.maximum(high - self._rows @ solution, 0)
        return solution[: self._root.shape[1]], multipliers, slack

    def reach(self, start: float, size: float, limit: float) -> float | None:
        """Find where the statistic's root, which is less at `start`, rises to `size`.

        The root is convex, so Newton's method closes in from above.
        """
        value = min(start + size, limit)
        for _ in range(30):
            if (solved := self.solve(value)) is None:
                return None
            z, multipliers, _ = solved
            root = float(np.linalg.norm(z))
            if abs(root - size) < 1e-7 or (value == limit and root < size):
                return value
            slope = float(multipliers @ self._along) / max(root, 1e-100)
            value = min(
                value + ((size - root) / slope if slope > 1e-3 else 1 + value - start), limit
            )
            if not start <= value < start + _ENDLESS:
                return None
        return None

    def stretches(self, value: float, largest: float, limit: float) -> list[Stretch] | None:
        """Walk upwards from `value`, until the statistic's root passes `largest`, or to `limit`."""
        stretches = list[Stretch]()
        stalled = 0
        while value + _AHEAD < limit:
            if (solved := self.solve(value + _AHEAD)) is None or len(stretches) > 300:
                return None
            z, dual, slack = solved
            rows = self._equality | ((dual > 1e-6 * np.abs(dual).max()) & (z @ z > ZERO))
            # Sums of the binding rows in which the free directions cancel.
            left, sizes, right = np.linalg.svd(self._free[rows])
            fixed = int((sizes > 1e-8).sum())
            sums = left[:, fixed:]
            noise, values, _ = np.linalg.svd(sums.T @ self._root[rows], full_matrices=False)
            sums = sums @ noise[:, values > 1e-7]
            values = values[values > 1e-7]
            change = sums @ (self._along[rows] @ sums / values**2)  # of the multipliers
            slope = -change @ self._root[rows]
            # The stretch ends where a multiplier reaches zero, or a slack row starts to bind.
            falling = (change < 0) & ~self._equality[rows]
            length = min((dual[rows][falling] / -change[falling]).min(initial=np.inf), _ENDLESS)
            rate = self._along + self._root @ slope
            rate -= self._free @ (right[:fixed].T @ (rate[rows] @ left[:, :fixed] / sizes[:fixed]))
            length = self._room(
                slack[~rows], rate[~rows], self._free[~rows] @ right[fixed:].T, length
            )
            stretch = Stretch(
                value, min(value + _AHEAD + length, limit), z - _AHEAD * slope, slope, len(values)
            )
            stretches.append(stretch)
            if stretch.within(largest)[1] < stretch.stop and z @ slope >= 0:
                return stretches
            if not length < _ENDLESS * (1 - 1e-6):
                return None
            stalled = stalled + 1 if length < _AHEAD else 0
            if stalled > _MOST_STALLED:
                return None
            value = stretch.stop
        return stretches

    @staticmethod
    def _room(slack: Array, rate: Array, free: Array, most: float) -> float:
        """Give how far the slack rows let a stretch go, if `free` directions may make room."""
        if not free.size:
            return min(most, float((slack[rate > 0] / rate[rate > 0]).min(initial=np.inf)))
        last = np.eye(free.shape[1] + 1)[-1]
        rows = np.vstack([np.column_stack([free, rate]), last])
        high = np.append(slack + 1e-10, most)
        solved = small_program(
            -last, rows, np.full(len(rows), -np.inf), high, 1e-7 * np.eye(len(last))
        )
        return np.nan if solved is None else max(float(solved[0][-1]), 0.0)


def least_point(form: LinearForm) -> Array | None:
    """Give a point x at which the statistic is least, or None if the solver fails."""
    rank = form.root.shape[1]
    rows = np.block([[form.root, form.slopes], [np.zeros((len(form.room), rank)), form.normals]])
    high = np.append(-form.offsets, form.room)
    low = np.where(np.pad(form.problem.equality, (0, len(form.room))), high, -np.inf)
    solved = small_program(
        np.zeros(rows.shape[1]), rows, low, high, np.diag(1.0 * (np.arange(rows.shape[1]) < rank))
    )
    return None if solved is None else solved[0][rank:]
