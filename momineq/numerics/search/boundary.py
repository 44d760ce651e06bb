"""An optimiser for sets of the form ``max(moments(x)) <= critical_value(x)``.

The moments are smooth and cheap. The critical value costs more and may jump, but it changes slowly.
So we move candidates onto the boundary that a fixed critical value would give, by linearising the
moments, and only then compute their own critical value.
"""

from collections.abc import Callable

import numpy as np

from ..base import Array, Batched
from ..solvers.least_squares import minimise_linear
from ..space import Constraint, ParameterFunction, ParameterSpace, Scaling
from .optimiser import Optimiser, SearchState
from .projection import ProjectionSearch
from .starts import spread_out

_STIFF = 300.0  # weight of a violated moment against a step
_DEPTH = 0.2  # how far the critical value is lowered, to see how the boundary moves with it
_PARENTS = 3


class BoundarySearch(Optimiser):
    """Follows the boundary of the accepted set, by a random search along it.

    Parameters
    ----------
    moments : callable
        Gives (points, moments).
    critical : callable
        Gives (points,). With a second argument True, a cheap lower bound will do.
    """

    def __init__(self, moments: Batched, critical: Callable[[Array, bool], Array]) -> None:
        super().__init__(self._lazy_margin)
        self._moments, self._critical_value = moments, critical

    def begin(self, state: SearchState) -> None:
        """Start the table of points, each followed by its critical value and its margin."""
        super().begin(state)
        self._known = np.zeros((0, len(state.scaling.scale) + 2))

    def _exact_margin(self, points: Array, top: Array) -> Array:
        critical = self._critical_value(points, False)
        self._known = np.vstack([self._known, np.column_stack([points, critical, top - critical])])
        return top - critical

    def _lazy_margin(self, points: Array) -> Array:
        """Give margins of the right sign, with the critical value only where it is needed."""
        top = self._moments(points).max(axis=1)
        if not len(self._known):
            return self._exact_margin(points, top)
        margin = top - self._known[:, -2].max()
        near = np.flatnonzero(top <= 1.5 * self._known[:, -2].max() + 1)
        if len(near):
            margin[near] = top[near] - self._critical_value(points[near], True)
            near = near[margin[near] > 0]
        if len(near):
            margin[near] = self._exact_margin(points[near], top[near])
        return margin

    def explore(self, points: Array) -> None:
        """Read only the scattered points that look most likely to extend the range."""
        values = self._state.accepted()[1]
        if len(values) and len(points):
            height = np.nan_to_num(self._state.target(points))
            inside = np.minimum(height - values.min(), values.max() - height) / self._state.unit
            score = np.maximum(self._moments(points).max(axis=1) - self._known[:, -2].max(), inside)
            points = points[np.argsort(score, kind="stable")[: len(points) // 8]]
        self.evaluate(points)

    def _read_exactly(self, points: Array) -> Array:
        return self._state.add(
            points, self._exact_margin(points, self._moments(points).max(axis=1))
        )

    def _project(
        self,
        scaling: Scaling,
        points: Array,
        signs: Array,
        critical: Array,
        gradient: Array,
        noise: Array,
        uphill_step: Array,
    ) -> tuple[Array, Array]:
        """Step by `noise`, and by `uphill_step` uphill, and come back onto the linearised set.

        `gradient` is the critical value's gradient. Also returns which of the results are in the
        space.
        """

        def both(at: Array) -> Array:
            return np.column_stack(
                [
                    self._moments(at),
                    np.nan_to_num(self._state.target(at) / self._state.unit, posinf=0, neginf=0),
                ]
            )

        values = both(points)
        slopes = scaling.slopes(both, points, values, 1e-3)
        uphill = slopes[:, -1] / np.maximum(
            np.linalg.norm(slopes[:, -1], axis=1, keepdims=True), 1e-12
        )
        start = noise + (signs * uphill_step)[:, None] * uphill
        constraints, normals, flat = scaling.linearise(points)
        excess = values[:, :-1] - critical[:, None]
        nearest = np.argsort(-excess, axis=1)[
            :, : 20 + 4 * scaling.size
        ]  # the rest cannot bind nearby
        rows = np.concatenate(
            [
                np.take_along_axis(slopes, nearest[:, :, None], axis=1) - gradient[:, None],
                10 * np.broadcast_to(normals, (len(points), *normals.shape[1:])),
            ],
            axis=1,
        )
        offset = np.hstack(
            [np.take_along_axis(excess, nearest, axis=1), 10 * constraints]
        ) + np.einsum("bij,bj->bi", rows, start)
        equality = np.concatenate([np.zeros(nearest.shape[1], dtype=bool), flat])
        step = start + minimise_linear(
            offset, rows, equality, 1 / _STIFF**2 / np.maximum(uphill_step, 1)
        )
        return scaling.repair(points + step @ scaling.basis.T)

    def _gradient(self, scaling: Scaling, point: Array, radius: float) -> Array:
        """Estimate the critical value's gradient by a local regression on the known points."""
        steps = np.clip((self._known[:, :-2] - point) @ scaling.inverse.T / radius, -1e3, 1e3)
        weight = 1 / (1 + np.einsum("ij,ij->i", steps, steps)) ** 2
        design = np.column_stack([np.ones(len(steps)), steps])
        gram = (design.T * weight) @ design + np.diag([1e-9] + [0.02] * scaling.size)
        return (
            np.linalg.solve(gram, (design.T * weight) @ np.minimum(self._known[:, -2], 1e3))[1:]
            / radius
        )

    def _parents(self, scaling: Scaling, sign: float, radius: float) -> tuple[Array, float]:
        """Pick a few good accepted points that are apart. Also give the best target value."""
        known = self._known[
            (self._known[:, -1] <= 0) & scaling.space.contains(self._known[:, :-2], scaling.scale)
        ]
        height = np.nan_to_num(
            sign * self._state.target(known[:, :-2]) / self._state.unit, nan=-1e300
        )
        chosen = spread_out(known[:, :-2], -height, scaling, _PARENTS, apart=radius)
        chosen = chosen[height[chosen] >= height[chosen[0]] - radius]
        return known[chosen], float(height[chosen[0]])

    def climb(
        self,
        scaling: Scaling,
        starts: Array,
        signs: Array,
        records: dict[float, float],
        rival: bool,
    ) -> Array:
        """Draw boundary points near the best so far, in a radius that shrinks as gains stop."""
        state = self._state
        sides, size, rng = np.unique(signs), scaling.size, state.rng
        self._read_exactly(starts)
        zero = np.zeros((len(starts), size))
        critical = self._known[-len(starts) :, -2]
        self._settle(
            scaling,
            *self._project(scaling, starts, signs, critical, zero, zero, np.full(len(starts), 3.0)),
            signs,
            critical,
        )
        radius, best = dict.fromkeys(sides, 3.0), dict.fromkeys(sides, -np.inf)
        offspring, origin = 4 + 2 * size, state.target(state.centre[None])[0]
        for _ in range(60):
            families = []
            for sign in sides:
                parents, height = self._parents(scaling, sign, radius[sign])
                gain, best[sign] = height - best[sign], height
                radius[sign] = (
                    min(max(radius[sign], gain), 1e12)
                    if np.inf > gain > 0.03 * radius[sign] + state.tolerance
                    else radius[sign]
                    if gain == np.inf
                    else radius[sign] / 2
                )
                if (
                    radius[sign] > 30 * state.tolerance
                    and height * state.unit - sign * origin <= state.far[sign]
                ):
                    gradients = np.array(
                        [self._gradient(scaling, each[:-2], radius[sign]) for each in parents]
                    )
                    whose = (
                        np.minimum(np.arange(offspring) % (2 * _PARENTS), _PARENTS) % len(parents)
                        if len(parents) == _PARENTS
                        else np.arange(offspring) % len(parents)
                    )
                    shared = np.full((offspring, 2), [sign, radius[sign]])
                    families.append(np.hstack([parents[whose, :-1], gradients[whose], shared]))
            if not families:
                break
            points, critical, gradient, signs, spread = np.split(
                np.vstack(families), np.cumsum([len(scaling.scale), 1, size, 1]), axis=1
            )
            critical, signs, count = critical[:, 0], signs[:, 0], len(points)
            noise = (
                spread
                * rng.standard_normal((count, size))
                / np.sqrt(size)
                * (np.arange(count) % offspring > 1)[:, None]
            )
            uphill_step = spread[:, 0] * np.exp(rng.uniform(np.log(0.3), np.log(10), count))
            children, inside = self._project(
                scaling, points, signs, critical, gradient, noise, uphill_step
            )
            critical = critical + np.clip(
                np.einsum("bi,bi->b", gradient, (children - points) @ scaling.inverse.T), -0.5, 0.5
            )
            self._settle(scaling, children, inside, signs, critical)
        return np.array([self._parents(scaling, sign, 1.0)[0][0, :-2] for sign in sides])

    def _settle(
        self, scaling: Scaling, points: Array, inside: Array, signs: Array, critical: Array
    ) -> None:
        """Put points on the boundary of a guessed critical value, and correct the best."""
        points, signs, critical = points[inside], signs[inside], critical[inside]
        if not len(points):
            return
        zero = np.zeros((2 * len(points), scaling.size))
        moved, inside = self._project(
            scaling,
            np.tile(points, (2, 1)),
            np.tile(signs, 2),
            np.append(critical, critical - _DEPTH),
            zero,
            zero,
            np.full(len(zero), 0.05),
        )
        outer, inner = moved.reshape(2, *points.shape)
        kept = inside.reshape(2, -1).all(axis=0)
        if not kept.any():
            return
        outer, signs, rate = outer[kept], signs[kept], (outer - inner)[kept] / _DEPTH
        margin = np.clip(self._read_exactly(outer), -1.0, 1.0)
        promise = np.nan_to_num(
            signs * self._state.target(scaling.space.clip(outer - margin[:, None] * rate)),
            nan=-1e300,
        )
        top = np.concatenate(
            [
                np.flatnonzero(signs == sign)[
                    np.argsort(-promise[signs == sign], kind="stable")[:2]
                ]
                for sign in np.unique(signs)
            ]
        )
        back = (
            margin[top, None]
            + 0.1 * np.abs(margin[top, None]) * [0, 2]
            + [self._state.tolerance / 2, 3 * self._state.tolerance]
        )
        points, inside = scaling.repair(
            (outer[top, None] - back[:, :, None] * rate[top, None]).reshape(-1, outer.shape[1])
        )
        if inside.any():
            self._read_exactly(points[inside])


def least_excess(
    moments: Batched,
    critical: Callable[[Array, bool], Array],
    scaling: Scaling,
    seeds: Array,
    tolerance: float,
) -> Array:
    """Minimise ``max(moments) - critical value``.

    We add a coordinate that is subtracted from every moment, and find its least accepted value.
    """
    space, size = scaling.space, len(scaling.scale)

    def padded(value: ParameterFunction) -> ParameterFunction:
        if value.slope is not None:
            return ParameterFunction.linear(np.append(value.slope, 0.0), value.constant)
        return ParameterFunction(
            np.append(value.uses, False), function=lambda points: value(points[:, :-1])
        )

    wider = ParameterSpace(
        np.append(space.lower, -np.inf),
        np.append(space.upper, np.inf),
        tuple(Constraint(padded(each.value), each.equality) for each in space.constraints),
    )
    sensitivity = np.pad(scaling.sensitivity, (0, 1))
    sensitivity[-1, -1] = 1.0
    excess = moments(seeds).max(axis=1) - critical(seeds, False)
    search = ProjectionSearch(
        BoundarySearch(
            lambda points: moments(points[:, :-1]) - points[:, -1:],
            lambda points, bound: critical(points[:, :-1], bound),
        ),
        ParameterFunction.coordinate(size, size + 1),
        Scaling(wider, sensitivity),
        np.column_stack([seeds, excess + 1e-6 * (1 + np.abs(excess))]),
        (50.0, 50.0),
        tolerance,
    )
    return search.lowest()[None, :-1]
