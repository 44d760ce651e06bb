"""A faster search for sets of the form ``max(pieces(x)) <= level(x)``.

The pieces are smooth and cheap. The level is costly and may jump, but changes slowly. So points
are first moved onto the boundary that a fixed level would give, by linearising the pieces, and
only then is their own level computed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .base import Array, Batched
from .extremes import AcceptedSet
from .least_squares import minimise_linear
from .region import Chart, Constraint, Region, Scalar
from .starts import spread_out

_STIFF = 300.0  # weight of a violated piece against a step
_DEPTH = 0.2  # how far the level is lowered, to see how the boundary moves with it
_PARENTS = 3


class Ascent(AcceptedSet):
    """The search of `AcceptedSet`, for a maximum of smooth pieces.

    Parameters
    ----------
    pieces : callable
        Gives (points, pieces).
    level : callable
        Gives (points,). With a second argument True, a cheap lower bound will do.
    *args
        The rest of the arguments of `AcceptedSet`.
    """

    attempts = 1

    def __init__(self, pieces: Batched, level: Callable[[Array, bool], Array], *args: Any) -> None:
        super().__init__(self._lazy_margin, *args)
        self._pieces, self._level = pieces, level
        self._known = np.zeros((0, len(self._chart.scale) + 2))  # points, with level and margin

    def _exact_margin(self, points: Array, top: Array) -> Array:
        level = self._level(points, False)
        self._known = np.vstack([self._known, np.column_stack([points, level, top - level])])
        return top - level

    def _lazy_margin(self, points: Array) -> Array:
        """Skip the level where a lower bound accepts, or the pieces are far above any seen."""
        top = self._pieces(points).max(axis=1)
        if not len(self._known):
            return self._exact_margin(points, top)
        margin = top - self._known[:, -2].max()
        near = np.flatnonzero(top <= 1.5 * self._known[:, -2].max() + 1)
        if len(near):
            margin[near] = top[near] - self._level(points[near], True)
            near = near[margin[near] > 0]
        if len(near):
            margin[near] = self._exact_margin(points[near], top[near])
        return margin

    def _explore(self, points: Array) -> None:
        """Read only the scattered points that look most likely to extend the range."""
        values = self._accepted()[1]
        if len(values) and len(points):
            height = np.nan_to_num(self._target(points))
            inside = np.minimum(height - values.min(), values.max() - height) / self._unit
            score = np.maximum(self._pieces(points).max(axis=1) - self._known[:, -2].max(), inside)
            points = points[np.argsort(score, kind="stable")[: len(points) // 8]]
        self._read(points)

    def _read_exactly(self, points: Array) -> Array:
        margins = self._exact_margin(points, self._pieces(points).max(axis=1))
        margins = np.where(np.isnan(self._target(points)), np.inf, margins)
        self._points.append(points)
        self._margins.append(margins)
        return margins

    def _project(
        self,
        chart: Chart,
        points: Array,
        signs: Array,
        levels: Array,
        tilt: Array,
        noise: Array,
        push: Array,
    ) -> tuple[Array, Array]:
        """Step by `noise`, and by `push` uphill, and come back onto the linearised set.

        `tilt` is the level's slope. Also returns which of the results are in the region.
        """

        def both(at: Array) -> Array:
            return np.column_stack(
                [self._pieces(at), np.nan_to_num(self._target(at) / self._unit, posinf=0, neginf=0)]
            )

        values = both(points)
        slopes = chart.slopes(both, points, values, 1e-3)
        uphill = slopes[:, -1] / np.maximum(
            np.linalg.norm(slopes[:, -1], axis=1, keepdims=True), 1e-12
        )
        start = noise + (signs * push)[:, None] * uphill
        walls, normals, flat = chart.linearise(points)
        excess = values[:, :-1] - levels[:, None]
        nearest = np.argsort(-excess, axis=1)[
            :, : 20 + 4 * chart.size
        ]  # the rest cannot bind nearby
        rows = np.concatenate(
            [
                np.take_along_axis(slopes, nearest[:, :, None], axis=1) - tilt[:, None],
                10 * np.broadcast_to(normals, (len(points), *normals.shape[1:])),
            ],
            axis=1,
        )
        offset = np.hstack([np.take_along_axis(excess, nearest, axis=1), 10 * walls]) + np.einsum(
            "bij,bj->bi", rows, start
        )
        equality = np.concatenate([np.zeros(nearest.shape[1], dtype=bool), flat])
        step = start + minimise_linear(offset, rows, equality, 1 / _STIFF**2 / np.maximum(push, 1))
        return chart.repair(points + step @ chart.basis.T)

    def _tilt(self, chart: Chart, point: Array, radius: float) -> Array:
        """Fit the level's slope to the known points nearby."""
        steps = np.clip((self._known[:, :-2] - point) @ chart.inverse.T / radius, -1e3, 1e3)
        weight = 1 / (1 + np.einsum("ij,ij->i", steps, steps)) ** 2
        design = np.column_stack([np.ones(len(steps)), steps])
        gram = (design.T * weight) @ design + np.diag([1e-9] + [0.02] * chart.size)
        return (
            np.linalg.solve(gram, (design.T * weight) @ np.minimum(self._known[:, -2], 1e3))[1:]
            / radius
        )

    def _parents(self, chart: Chart, sign: float, radius: float) -> tuple[Array, float]:
        """Pick the best accepted points that are apart, with their levels, and the top height."""
        known = self._known[
            (self._known[:, -1] <= 0) & chart.region.contains(self._known[:, :-2], chart.scale)
        ]
        height = np.nan_to_num(sign * self._target(known[:, :-2]) / self._unit, nan=-1e300)
        chosen = spread_out(known[:, :-2], -height, chart, _PARENTS, apart=radius)
        chosen = chosen[height[chosen] >= height[chosen[0]] - radius]
        return known[chosen], float(height[chosen[0]])

    def _climb(
        self, chart: Chart, starts: Array, signs: Array, records: dict[float, float], rival: bool
    ) -> Array:
        """Breed points on the boundary from the best so far, ever more closely."""
        sides, size, rng = np.unique(signs), chart.size, self._rng
        self._read_exactly(starts)
        zero = np.zeros((len(starts), size))
        levels = self._known[-len(starts) :, -2]
        self._settle(
            chart,
            *self._project(chart, starts, signs, levels, zero, zero, np.full(len(starts), 3.0)),
            signs,
            levels,
        )
        radius, best = dict.fromkeys(sides, 3.0), dict.fromkeys(sides, -np.inf)
        brood, origin = 4 + 2 * size, self._target(self._centre[None])[0]
        for _ in range(60):
            families = []
            for sign in sides:
                parents, height = self._parents(chart, sign, radius[sign])
                gain, best[sign] = height - best[sign], height
                radius[sign] = (
                    min(max(radius[sign], gain), 1e12)
                    if np.inf > gain > 0.03 * radius[sign] + self._tolerance
                    else radius[sign]
                    if gain == np.inf
                    else radius[sign] / 2
                )
                if (
                    radius[sign] > 30 * self._tolerance
                    and height * self._unit - sign * origin <= self._far[sign]
                ):
                    tilts = np.array(
                        [self._tilt(chart, each[:-2], radius[sign]) for each in parents]
                    )
                    whose = (
                        np.minimum(np.arange(brood) % (2 * _PARENTS), _PARENTS) % len(parents)
                        if len(parents) == _PARENTS
                        else np.arange(brood) % len(parents)
                    )
                    families.append(
                        np.column_stack(
                            [
                                parents[whose, :-1],
                                tilts[whose],
                                np.full((brood, 2), [sign, radius[sign]]),
                            ]
                        )
                    )
            if not families:
                break
            points, levels, tilt, signs, spread = np.split(
                np.vstack(families), np.cumsum([len(chart.scale), 1, size, 1]), axis=1
            )
            levels, signs, count = levels[:, 0], signs[:, 0], len(points)
            noise = (
                spread
                * rng.standard_normal((count, size))
                / np.sqrt(size)
                * (np.arange(count) % brood > 1)[:, None]
            )
            push = spread[:, 0] * np.exp(rng.uniform(np.log(0.3), np.log(10), count))
            children, inside = self._project(chart, points, signs, levels, tilt, noise, push)
            levels = levels + np.clip(
                np.einsum("bi,bi->b", tilt, (children - points) @ chart.inverse.T), -0.5, 0.5
            )
            self._settle(chart, children, inside, signs, levels)
        return np.array([self._parents(chart, sign, 1.0)[0][0, :-2] for sign in sides])

    def _settle(
        self, chart: Chart, points: Array, inside: Array, signs: Array, levels: Array
    ) -> None:
        """Put points on the boundary of a guessed level, and correct the best for their own."""
        points, signs, levels = points[inside], signs[inside], levels[inside]
        if not len(points):
            return
        zero = np.zeros((2 * len(points), chart.size))
        moved, inside = self._project(
            chart,
            np.tile(points, (2, 1)),
            np.tile(signs, 2),
            np.append(levels, levels - _DEPTH),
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
            signs * self._target(chart.region.clip(outer - margin[:, None] * rate)), nan=-1e300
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
            + [self._tolerance / 2, 3 * self._tolerance]
        )
        points, inside = chart.repair(
            (outer[top, None] - back[:, :, None] * rate[top, None]).reshape(-1, outer.shape[1])
        )
        if inside.any():
            self._read_exactly(points[inside])


def least_excess(
    pieces: Batched,
    level: Callable[[Array, bool], Array],
    chart: Chart,
    seeds: Array,
    tolerance: float,
) -> Array:
    """Search for points at which ``max(pieces) - level`` is least.

    That is the least value of an extra coordinate that is subtracted from every piece.
    """
    region, size = chart.region, len(chart.scale)

    def padded(value: Scalar) -> Scalar:
        if value.slope is not None:
            return Scalar.linear(np.append(value.slope, 0.0), value.constant)
        return Scalar(np.append(value.uses, False), function=lambda points: value(points[:, :-1]))

    wider = Region(
        np.append(region.lower, -np.inf),
        np.append(region.upper, np.inf),
        tuple(Constraint(padded(each.value), each.equality) for each in region.constraints),
    )
    sensitivity = np.pad(chart.sensitivity, (0, 1))
    sensitivity[-1, -1] = 1.0
    excess = pieces(seeds).max(axis=1) - level(seeds, False)
    search = Ascent(
        lambda points: pieces(points[:, :-1]) - points[:, -1:],
        lambda points, bound: level(points[:, :-1], bound),
        Scalar.coordinate(size, size + 1),
        Chart(wider, sensitivity),
        np.column_stack([seeds, excess + 1e-6 * (1 + np.abs(excess))]),
        (50.0, 50.0),
        tolerance,
    )
    return search.lowest()[None, :-1]
