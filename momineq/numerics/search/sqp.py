"""Sequential quadratic programming, for sets ``max(moments(x)) <= critical_value(x)``.

We hold the critical value fixed and maximise the target by SLSQP. We then take the critical value
at the solution and repeat. About five evaluations of the critical value are enough.
"""

from collections.abc import Callable

import numpy as np
import scipy

from ..base import Array, Batched, LastCallCache
from ..budget import record_nonconvergence
from ..space import ParameterFunction, Scaling
from .optimiser import Optimiser
from .starts import spread_out

_FARTHEST = 1e6  # units that one solve may go
_PULL = 3.0  # the length of its first step


def maximise(
    moments: Batched, critical: float, target: ParameterFunction, scaling: Scaling, start: Array
) -> Array:
    """Maximise `target` subject to ``moments(x) <= critical``. The caller checks the result."""
    unit, space = scaling.unit(target, start[None]), scaling.space

    def place(step: Array) -> Array:
        return space.clip(start + step @ scaling.basis.T)

    def both(at: Array) -> Array:
        found = np.column_stack([-_PULL * target(at) / unit, critical - moments(at)])
        return np.clip(np.nan_to_num(found, nan=-1e10), -1e10, 1e10)

    values = LastCallCache(both)
    slopes = LastCallCache(lambda at: scaling.slopes(both, at, values(at), 1e-5)[0])

    def constraints(step: Array) -> tuple[Array, Array]:
        distance, normals, flat = scaling.linearise((start + scaling.basis @ step)[None])
        moves = normals[0].any(axis=1)  # an equality is two constraints, very close together
        twice = np.append(np.flatnonzero(moves), np.flatnonzero(moves & flat))
        sign = np.where(np.arange(len(twice)) < moves.sum(), -1.0, 1.0)
        return sign * distance[0, twice] + 1e-9 * flat[twice], sign[:, None] * normals[0, twice]

    origin = values(start[None])[0, 0]
    found = scipy.optimize.minimize(
        lambda step: values(place(step[None]))[0, 0] - origin,
        np.zeros(scaling.size),
        jac=lambda step: slopes(place(step[None]))[0].copy(),
        method="SLSQP",
        bounds=[(-_FARTHEST, _FARTHEST)] * scaling.size,
        constraints={
            "type": "ineq",
            "fun": lambda step: np.append(values(place(step[None]))[0, 1:], constraints(step)[0]),
            "jac": lambda step: np.vstack([slopes(place(step[None]))[1:], constraints(step)[1]]),
        },
        options={"maxiter": 40 + 5 * scaling.size, "ftol": 1e-5},
    )
    return place(found.x) if np.isfinite(found.x).all() else start


# Takes a space and starts, and gives points.
Descent = Callable[[Scaling, Array], Array]
_RISES = 0.06, 0.18


class SQP(Optimiser):
    """An optimiser that needs few critical values, for smooth moments.

    Parameters
    ----------
    moments : callable
        Gives (points, moments).
    descend : callable
        Takes a space and starts, and gives the points there of least margin.
    margin : callable
        Gives the largest moment less the critical value: (points,).
    """

    def __init__(self, moments: Batched, descend: Descent, margin: Batched) -> None:
        super().__init__(margin)
        self._moments, self._descend = moments, descend

    def least_margin(
        self, scaling: Scaling, starts: Array, spread: float, tolerance: float
    ) -> tuple[Array, Array]:
        """Leave it to the test, which knows a smooth function to minimise."""
        points = self._descend(scaling, starts)
        return points, self.margin(points)

    def may_have_gaps(self) -> bool:
        """Say whether the moments rise steeply somewhere on the line between the two ends."""
        points, values = self._state.accepted()
        ends = points[[values.argmin(), values.argmax()]]
        path = ends[0] + np.linspace(0, 1, 30)[:, None] * (ends[1] - ends[0])
        heights = self._moments(path).max(axis=1)
        return bool(heights.max() > heights[[0, -1]].max() + 10)

    def explore(self, points: Array) -> None:
        """Read only the few scattered points that might extend the range."""
        (accepted, values), top = self._state.accepted(), self._moments(points).max(axis=1)
        if len(values):
            height = np.nan_to_num(self._state.target(points))
            outside = (height < values.min()) | (height > values.max())
            keep = outside & (top < self._moments(accepted).max() + 0.3)
            points, top = points[keep], top[keep]
        self.evaluate(points[np.argsort(top, kind="stable")[:3]])

    def climb(
        self,
        scaling: Scaling,
        starts: Array,
        signs: Array,
        records: dict[float, float],
        rival: bool,
    ) -> Array:
        """Solve from each start at one critical value, and refine the best distinct solutions."""
        state = self._state
        tops, known = [], state.points[np.isfinite(state.margins)]
        margins = state.margins[np.isfinite(state.margins)]
        for sign in np.unique(signs):
            target, own = state.target if sign > 0 else -state.target, starts[signs == sign]
            first = np.flatnonzero((known == own[0]).all(axis=1))[0]
            critical = self._moments(own[:1]).max() - margins[first] - state.tolerance / 2
            ends = np.array(
                [maximise(self._moments, critical, target, scaling, each) for each in own[:2]]
            )
            solved = self._moments(ends).max(axis=1) < critical + 0.1
            height = np.where(solved, np.nan_to_num(target(ends)) / state.unit, -np.inf)
            chosen = spread_out(ends, -height, scaling, 2, apart=2.0)
            chosen = chosen[height[chosen] > height.max() - 0.5]
            found = [
                self._match_critical_value(scaling, target, own[0], each, critical)
                for each in ends[chosen]
            ]
            found = found or [own[0]]
            tops += [
                *found,
                *self._past_a_dip(scaling, target, max(found, key=lambda x: target(x[None])[0])),
            ]
        return np.array(tops)

    def _past_a_dip(self, scaling: Scaling, target: ParameterFunction, best: Array) -> list[Array]:
        """Try higher critical values too, since a local dip in them may cut the set in two."""
        point, found = best, []
        for rise in _RISES:
            critical = self._moments(best[None]).max() + rise
            moved, inside = scaling.repair(
                maximise(self._moments, critical, target, scaling, point)[None]
            )
            if inside[0] and target(moved)[0] > target(best[None])[0] + 0.01 * self._state.unit:
                point = moved[0]
                if self.evaluate(moved)[0] <= 0:
                    best = self._match_critical_value(scaling, target, point, point, critical)
                    found.append(point := best)
        return found

    def _match_critical_value(
        self,
        scaling: Scaling,
        target: ParameterFunction,
        best: Array,
        point: Array,
        critical: float,
    ) -> Array:
        """Find the greatest fixed critical value whose solution is accepted, by secants."""
        state = self._state
        low, high, last = -np.inf, np.inf, None
        for _ in range(12):
            moved, inside = scaling.repair(point[None])
            top = self._moments(moved).max()
            if (
                not inside[0] or top > critical + 0.1
            ):  # a failed solve says nothing of the critical value
                floor = self._moments(best[None]).max()
                critical = (
                    max(critical, (floor + min(high, critical + 1)) / 2)
                    if critical < floor
                    else critical
                )
                point = maximise(self._moments, critical, target, scaling, best)
                if self._moments(point[None]).max() > critical + 0.1:
                    record_nonconvergence()
                    break
                continue
            margin = self.evaluate(moved)[0]
            if margin <= 0:
                low, best = critical, moved[0] if target(moved)[0] > target(best[None])[0] else best
            else:
                high = critical
            close = margin > -2 * state.tolerance or top < critical - state.tolerance
            if high - low < 2 * state.tolerance or (margin <= 0 and close):
                break
            # The next critical value is where a secant puts the margin at zero.
            slope = 1.0 if last is None or top == last[0] else (margin - last[1]) / (top - last[0])
            last, critical = (top, margin), top - margin / np.clip(slope, 0.4, 2) - state.tolerance
            critical = critical if low < critical < high else (low + high) / 2
            if not np.isfinite(critical):
                break
            point = maximise(self._moments, critical, target, scaling, moved[0])
        return best
