"""The confidence sets of some functions, all found by one run of the trust-region search.

1. Each end goes out to a level, the critical value is read there, and the level is adjusted, until
   the test just accepts.
2. Each end starts again from another one's point, in case the set has several tips.
3. A method may propose detours, to points with a higher critical value.
4. Points far from the ends are tried, in case the set has further parts.

`parts` has steps 1 to 3, and this module step 4. Each separate part of the set gives an interval of
values, called a span. Between spans there may be a gap. A *size* is the root of a statistic.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics.base import Array
from ...numerics.budget import while_calls_last
from ...numerics.search.projection import ProjectedRange
from ...numerics.search.starts import beyond_ridges, far_apart, feasible, scatter, spread_out
from ...numerics.search.trust_region import Search
from ...numerics.space import ParameterFunction, Scaling
from .critical import CriticalValue
from .lowest import most_accepted
from .parts import PartSearch

_RIDGES = 60  # the most far points that are checked for lying beyond a ridge
_PLATEAU = 10.0  # such a point's statistic must be below this multiple of the critical value
_SAME_SIZE = 1e-4  # standard errors, within which two far points have one size
_LOOKS = 3  # rounds of looking for further parts of the set
_GAP = 0.005  # narrower gaps, as a share of the whole range, are filled
_ON_THE_WAY = np.array([0.19, 0.5, 0.83])  # where the line between two valleys is checked
_WELL_WITHIN = 1.3  # standard errors below the guess at the critical value: surely accepted
# Far points are tried at these multiples of an end's distance from the first seed.
_RAYS = np.array([2.0, 2.0**22, 8.0, 64.0, 4096.0, 1.3])

# Finds a point that the test accepts, in a space and from some seeds, for a function's interval.
Finder = Callable[[Scaling, Array, ParameterFunction], Array | None]


@dataclass(frozen=True)
class Range:
    """One function's confidence set, and how far its search can be trusted."""

    image: ProjectedRange
    critical_roots: tuple[float, float]  # of the critical values at its outer ends
    has_converged: bool
    is_complete: bool  # the search of each end reached an accepted point of its own


class EndsSearch:
    """Finds the confidence sets of `targets`.

    Parameters
    ----------
    critical : CriticalValue
        The test.
    scaling : Scaling
        The space and its units.
    targets : sequence of ParameterFunction
        The functions.
    reach : ndarray
        Shape (targets, 2). An accepted point this many units below, or above, shows that the set
        is unbounded.
    find : callable, optional
        How a test that is not joint decides a value in a gap.
    is_estimate : bool
        The sets are estimates, which need not cover, so a simulated model gets fewer kicks.
    """

    def __init__(
        self,
        critical: CriticalValue,
        scaling: Scaling,
        targets: Sequence[ParameterFunction],
        reach: Array,
        find: Finder | None = None,
        is_estimate: bool = False,
    ) -> None:
        self._critical = critical
        self._scaling = scaling
        self._targets = targets
        self._reach = reach
        self._find = find or self._accepted_point
        self._effort = critical.source.effort
        self._is_estimate = is_estimate
        self._gaps: list[list[float]] = [[] for _ in targets]  # rejected values between spans

    def run(self, seeds: Array, valleys: Array) -> list[Range]:
        """Search from points near the set. `valleys` has one from each part that is known."""
        scaling = self._scaling
        self._parts = PartSearch(
            self._critical, scaling, self._targets, self._reach, seeds, self._is_estimate
        )
        every = range(len(self._targets))
        valleys = self._unconnected(far_apart(valleys, scaling, 2 * self._effort.starts))
        parts = [seeds] if len(valleys) < 2 else list(valleys[:, None])
        with while_calls_last():
            self._parts.search([(self._with_accepted(each), every) for each in parts])
            self._look_further(np.vstack([seeds, self._far_points(seeds)]))
        return [self._range(j) for j in every]

    def _sizes(self, points: Array) -> Array:
        """Give the statistic's root at some points. Costly standard errors are taken once."""
        source = self._critical.source
        like = source.read(points[:1]) * len(points) if source.holds_errors else None
        return np.array(
            [self._critical.measure.measure(reading)[0] for reading in source.read(points, like)]
        )

    def _unconnected(self, valleys: Array) -> Array:
        """Leave out each local minimum that a line, well within the set, joins to the first."""
        if len(valleys) < 2:
            return valleys
        lines = valleys[0] + _ON_THE_WAY[:, None, None] * (valleys[1:] - valleys[0])
        points = np.vstack(lines)
        is_low = self._scaling.space.contains(points, self._scaling.scale)
        if is_low.any():
            is_low[is_low] = self._sizes(points[is_low]) < self._critical.first_level - _WELL_WITHIN
        is_joined = is_low.reshape(len(lines), -1).all(axis=0)
        return valleys[np.append(True, ~is_joined)]

    def _accepted_point(self, scaling: Scaling, seeds: Array, *_: object) -> Array | None:
        """Search a space for a point that the test accepts."""
        points = most_accepted(self._critical, scaling, seeds) if scaling.size else seeds[:1]
        sizes, critical = self._critical.compare(points, [])
        return points[(sizes - critical).argmin()] if (sizes <= critical).any() else None

    def _with_accepted(self, seeds: Array) -> Array:
        """Put first a seed that a joint test accepts. Give none if a search finds none."""
        if not self._critical.is_joint:
            return seeds
        sizes, critical = self._critical.compare(seeds[:1], [])
        if sizes[0] <= critical[0]:
            return seeds
        point = self._accepted_point(self._scaling, seeds)
        return seeds[:0] if point is None else np.vstack([point, seeds])

    def _far_points(self, seeds: Array) -> Array:
        """Give points at random, on rays through the ends, and on the sides of the box."""
        scaling = self._scaling
        space = scaling.space
        rng = np.random.default_rng(0)
        points = [scatter(scaling, seeds, self._effort.scattered * scaling.size, rng)]
        is_finite = np.isfinite(space.upper - space.lower)
        low = np.where(is_finite, space.lower, seeds[0])
        high = np.where(is_finite, space.upper, seeds[0])
        for end in self._parts.ends:
            if not end.is_open or end.point is None:
                continue
            rays = _RAYS[: self._effort.rays, None]
            points.append(seeds[0] + rays * (end.point - seeds[0]))
            target = self._targets[end.target]
            if target.axis is not None and np.isfinite(end.limit):
                side = rng.uniform(low, high, (self._critical.far_points, len(low)))
                edge = (end.sign * end.limit - target.constant) / np.asarray(target.slope).sum()
                side[:, target.axis] = edge
                points.append(side)
        moved, inside = scaling.repair(np.vstack(points))
        far = np.unique(moved[inside], axis=0)
        return np.vstack([far, self._far_valleys(far, seeds[0])])

    def _far_valleys(self, points: Array, centre: Array) -> Array:
        """Minimise the statistic from the best far points that lie beyond a ridge.

        Far away one row of data may dominate a moment, whose t value is then small along a thin
        valley. Only a formula's points are cheap enough for this search.
        """
        if self._effort.nearness or not len(points):
            return points[:0]
        sizes = self._sizes(points)
        lowest = spread_out(points, sizes, self._scaling, _RIDGES, apart=2.0)
        lowest = lowest[sizes[lowest] < _PLATEAU * self._critical.first_level]
        if not len(lowest):
            return points[:0]
        # Points of one size lie on one plateau, and would use up the starts without moving.
        is_new = np.diff(sizes[lowest], prepend=-np.inf) > _SAME_SIZE
        beyond = beyond_ridges(self._sizes, points[lowest[is_new]], centre, self._scaling)
        searches = [Search(each, self._critical.measure) for each in beyond[: self._effort.starts]]
        self._parts.region.start(searches)
        self._parts.region.run(searches, 10 * self._effort.tolerance)
        return np.reshape([each.point for each in searches], (-1, len(centre)))

    def _look_further(self, points: Array) -> None:
        """Step 4: search on from points that seem to lie in other parts, and test the gaps."""
        sizes = self._sizes(points)
        values = self._parts.values(points)
        is_untried = np.ones(len(points), dtype=bool)
        for _ in range(_LOOKS):
            parts = []
            for j in range(len(self._targets)):
                for chosen in self._candidates(
                    j, values[:, j], np.where(is_untried, sizes, np.nan)
                ):
                    accepted = chosen[self._seem_accepted(j, points[chosen], sizes[chosen])]
                    is_untried[np.setdiff1d(chosen, accepted)] = not self._critical.is_joint
                    if len(accepted):
                        away = np.abs(values[accepted, j] - self._parts.origins[j])
                        parts.append((points[[accepted[away.argmax()]]], [j]))
            if not parts and not (parts := self._test_gaps()):
                return
            self._parts.search(parts)
        self._test_gaps()

    def _candidates(self, target: int, values: Array, sizes: Array) -> list[Array]:
        """Choose the points with the least size in each stretch that no span covers."""
        edges = [-np.inf, *np.ravel(self._spans(target)), np.inf]
        margin = 1e-3 * self._parts.units[target]
        chosen = []
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            inside = np.flatnonzero(
                (values > start + margin) & (values < stop - margin) & (sizes >= 0)
            )
            order = np.argsort(sizes[inside], kind="stable")
            chosen.append(inside[order[: self._critical.far_points]])
        return [each for each in chosen if len(each)]

    def _seem_accepted(self, target: int, points: Array, sizes: Array) -> Array:
        """Test some points. If the test is not joint, use the ends' largest critical value."""
        if self._critical.is_joint:
            sizes, critical = self._critical.compare(points, [])
            return sizes <= critical
        known = [
            end.critical for end in self._parts.ends if end.target == target and end.has_own_point
        ]
        return sizes <= max(known, default=0.0)

    def _test_gaps(self) -> list[tuple[Array, list[int]]]:
        """Test the middle of each new gap. Give the points that turn out to be accepted."""
        parts = []
        for j, target in enumerate(self._targets):
            for start, stop in self._between_spans(j):
                if any(start < value < stop for value in self._gaps[j]):
                    continue
                middle = (start + stop) / 2
                section = self._scaling.within([target.equals(middle)])
                beside = [
                    end.point
                    for end in self._parts.ends
                    if end.target == j and end.value in (start, stop)
                ]
                seeds = feasible(section, np.array(beside))
                if len(seeds) and (point := self._find(section, seeds, target)) is not None:
                    parts.append((point[None], [j]))
                else:
                    self._gaps[j].append(middle)
        return parts

    def _spans(self, target: int) -> list[tuple[float, float]]:
        """Give a function's accepted values as disjoint intervals, in order."""
        ends = [end for end in self._parts.ends if end.target == target and end.point is not None]
        pairs = zip(ends[::2], ends[1::2], strict=True)
        spans: list[tuple[float, float]] = []
        for lower, upper in sorted((low.value, high.value) for low, high in pairs):
            if spans and lower <= spans[-1][1]:
                spans[-1] = spans[-1][0], max(spans[-1][1], upper)
            else:
                spans.append((lower, upper))
        return spans

    def _between_spans(self, target: int) -> list[tuple[float, float]]:
        """Give the stretches between a function's spans that are wide enough to be gaps."""
        edges = np.ravel(self._spans(target))
        if len(edges) < 4:
            return []
        finite = edges[np.isfinite(edges)]
        least = max(_GAP * np.ptp(finite), 4 * self._parts.accuracy * self._parts.units[target])
        return [(a, b) for a, b in zip(edges[1:-1:2], edges[2::2], strict=True) if b - a > least]

    def _range(self, target: int) -> Range:
        """Put a function's set together. Only a gap that was tested is left open."""
        spans = self._spans(target)
        ends = [end for end in self._parts.ends if end.target == target and end.point is not None]
        if not spans:
            nothing = ProjectedRange([], np.zeros((0, len(self._scaling.scale))), np.zeros(0))
            return Range(nothing, (np.nan, np.nan), True, True)
        gaps = [
            (start, stop)
            for start, stop in self._between_spans(target)
            if any(start < value < stop for value in self._gaps[target])
        ]
        edges = [float(each) + 0.0 for each in (spans[0][0], *np.ravel(gaps), spans[-1][1])]
        points = np.unique(self._parts.accepted[target], axis=0)
        values = self._parts.values(points)[:, target]
        order = np.argsort(values, kind="stable")
        pieces = list(zip(edges[::2], edges[1::2], strict=True))
        lower, upper = (max(ends[side::2], key=lambda end: end.height) for side in (0, 1))
        return Range(
            ProjectedRange(pieces, points[order], values[order]),
            (lower.critical, upper.critical),
            not any(end.is_improving and end.is_open for end in (lower, upper)),
            all(end.has_own_point or not end.is_open for end in (lower, upper)),
        )
