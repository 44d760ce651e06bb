"""The search for a set whose boundary is smooth, by sequential quadratic programming.

The set is ``max(pieces(x)) <= level(x)``. For a fixed level the target is pushed to its extreme,
the level there is taken as the next, and so on. That takes about five readings of the level.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .base import Array, Batched, Remembering
from .extremes import AcceptedSet
from .region import Chart, Scalar

_FARTHEST = 1e6  # units that one push may go
_PULL = 3.0  # the length of its first step


def extreme(pieces: Batched, level: float, target: Scalar, chart: Chart, start: Array) -> Array:
    """Maximise a function where the pieces are at most a level. The caller checks the result."""
    from scipy.optimize import minimize

    unit, region = chart.unit(target, start[None]), chart.region

    def place(step: Array) -> Array:
        return region.clip(start + step @ chart.basis.T)

    def both(at: Array) -> Array:
        found = np.column_stack([-_PULL * target(at) / unit, level - pieces(at)])
        return np.clip(np.nan_to_num(found, nan=-1e10), -1e10, 1e10)

    values = Remembering(both)
    slopes = Remembering(lambda at: chart.slopes(both, at, values(at), 1e-5)[0])

    def walls(step: Array) -> tuple[Array, Array]:
        distance, normals, flat = chart.linearise((start + chart.basis @ step)[None])
        moves = normals[0].any(axis=1)  # an equality is two walls, a hair apart
        twice = np.append(np.flatnonzero(moves), np.flatnonzero(moves & flat))
        sign = np.where(np.arange(len(twice)) < moves.sum(), -1.0, 1.0)
        return sign * distance[0, twice] + 1e-9 * flat[twice], sign[:, None] * normals[0, twice]

    origin = values(start[None])[0, 0]
    found = minimize(
        lambda step: values(place(step[None]))[0, 0] - origin,
        np.zeros(chart.size),
        jac=lambda step: slopes(place(step[None]))[0].copy(),
        method="SLSQP",
        bounds=[(-_FARTHEST, _FARTHEST)] * chart.size,
        constraints={
            "type": "ineq",
            "fun": lambda step: np.append(values(place(step[None]))[0, 1:], walls(step)[0]),
            "jac": lambda step: np.vstack([slopes(place(step[None]))[1:], walls(step)[1]]),
        },
        options={"maxiter": 40 + 5 * chart.size, "ftol": 1e-7},
    )
    return place(found.x) if np.isfinite(found.x).all() else start


class Push(AcceptedSet):
    """The search of `AcceptedSet`, where the margin is the largest of some pieces less a level.

    Parameters
    ----------
    pieces : callable
        Gives (points, pieces).
    *args
        The arguments of `AcceptedSet`.
    """

    attempts = 1

    def __init__(self, pieces: Batched, *args: Any) -> None:
        super().__init__(*args)
        self._pieces = pieces

    def _climb(
        self, chart: Chart, starts: Array, signs: Array, records: dict[float, float], rival: bool
    ) -> Array:
        """Push from each start, and return the best accepted point of each."""
        targets = {1.0: self._target, -1.0: -self._target}
        levels = self._pieces(starts).max(axis=1) - self._read(starts)
        return np.array(
            [
                self._push(chart, targets[sign], start, level)
                for start, sign, level in zip(starts, signs, levels, strict=True)
            ]
        )

    def _push(self, chart: Chart, target: Scalar, start: Array, level: float) -> Array:
        """Seek the greatest level whose extreme point is accepted, by bisection if need be."""
        best, point, low, high = start, start, -np.inf, np.inf
        for _ in range(12 if np.isfinite(level) else 0):
            level -= self._tolerance / 2
            moved, inside = chart.repair(extreme(self._pieces, level, target, chart, point)[None])
            top = self._pieces(moved).max()
            if not inside[0] or top > level + 0.1:  # a failed solve says nothing of the level
                if point is best:
                    break
                point = best
                continue
            point, margin = moved[0], self._read(moved)[0]
            if margin <= 0:
                low, best = level, point if target(moved)[0] > target(best[None])[0] else best
            else:
                high = level
            if high - low < 2 * self._tolerance or (
                margin <= 0 and (margin > -2 * self._tolerance or top < level - self._tolerance)
            ):
                break
            level = top - margin if low < top - margin < high else (low + high) / 2
            if not np.isfinite(level):
                break
        return best
