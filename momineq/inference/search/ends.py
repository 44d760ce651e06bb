"""The confidence sets of some functions, all found by one run of the trust-region search.

1. Each end goes out to a level, the critical value is read there, and the level is adjusted, until
   the test just accepts.
2. Each end starts again from another one's point, in case the set has several tips.
3. A method may propose detours, to points with a higher critical value.
4. Points far from the ends are tried, in case the set has further parts.

Each separate part of the set gives a span of values. Between spans there may be a gap.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics.base import Array
from ...numerics.budget import while_calls_last
from ...numerics.search.kicks import kick
from ...numerics.search.projection import ProjectedRange
from ...numerics.search.starts import (
    beyond_ridges,
    far_apart,
    feasible,
    limits,
    scatter,
    spread_out,
)
from ...numerics.search.trust_region import Search, TrustRegion
from ...numerics.space import ParameterFunction, Scaling
from .critical import CriticalValue
from .lowest import most_accepted

_MOST_READINGS = 12  # of the critical value, in one search
_DETOUR_READINGS = 4  # of the critical value, in one detour
_DETOURS = 3
_PATIENCE = 12  # rounds of kicks without a gain
_INFLATED = 1.4  # times the guess at the critical value
_RIDGES = 60  # far points that are tried
_PLATEAU = 10.0  # critical values, within which a far point is worth trying
_LOOKS = 3  # for further parts of the set
_GAP = 0.005  # narrower gaps, as a share of the whole range, are filled
_RIVAL = 0.3  # standard errors: a search that is behind by less may yet win by a detour
_WORTH = 0.05  # units: the least gain of a borrowed detour
_BORROWED_RADIUS = 3.0  # units: the reach of a borrowed detour
_ON_THE_WAY = np.array([0.19, 0.5, 0.83])  # places on a line between two valleys
_WELL_WITHIN = 1.3  # standard errors below the guess at the critical value
_RAYS = np.array([2.0, 2.0**22, 8.0, 64.0, 4096.0, 1.3])  # times an end's distance from its start

# Finds a point that the test accepts, in a space and from some seeds, for a function's interval.
Finder = Callable[[Scaling, Array, ParameterFunction], Array | None]


@dataclass(frozen=True)
class Range:
    """One function's confidence set, and how far its search can be trusted."""

    image: ProjectedRange
    critical_roots: tuple[float, float]  # of the critical values at its outer ends
    has_converged: bool
    is_complete: bool  # the search of each end reached an accepted point of its own


@dataclass(eq=False)
class _End:
    """The farthest accepted point in one direction, within one part of the set."""

    target: int
    sign: float
    part: int
    limit: float  # of ``sign * target`` in the parameter space
    endless: float  # an accepted height beyond this stands for infinity
    height: float = -np.inf
    point: Array | None = None
    critical: float = np.nan
    has_own_point: bool = False
    is_improving: bool = False

    @property
    def is_open(self) -> bool:
        return self.height < min(self.limit, self.endless)

    @property
    def value(self) -> float:
        return self.sign * (np.inf if self.height > self.endless else self.height)


class _Attempt:
    """A search for an end, with the levels at which it was last accepted and rejected."""

    def __init__(self, end: _End, search: Search) -> None:
        self.end = end
        self.search = search
        self.critical = np.nan
        self._accepted = 0.0
        self._rejected = np.inf

    @property
    def is_accepted(self) -> bool:
        return self.search.size <= self.critical

    def adjust(self, size: float, critical: float, accuracy: float, is_rough: bool) -> bool:
        """Set the next level from the test at the search's point. Say whether to go on.

        After a run that `is_rough` the search always goes on.
        """
        search = self.search
        is_steady = abs(critical - self.critical) < accuracy
        self.critical = critical
        room = critical - size
        if is_rough and critical < accuracy:  # no moment binds yet
            return True
        if not is_rough and self._is_finished(room, accuracy):
            return False
        level = search.size + np.clip(room, -1e3, 1 + size) - accuracy / 2
        if is_rough or is_steady or search.is_improving:
            if room < 0:
                level = min(level, search.level - accuracy / 2)
        else:
            # The critical value has moved, and may jump back. So bisect.
            if room >= 0:
                self._accepted = search.level
            else:
                self._rejected = search.level
            if abs(self._rejected - self._accepted) < accuracy:
                return False
            if not self._accepted < level < self._rejected:
                lowest = max(self._accepted, min(self._rejected, size) - 0.5)
                level = (lowest + min(self._rejected, lowest + 1)) / 2
        search.level = max(level, accuracy / 100)
        search.radius = max(search.radius, min(4 * abs(room), 2.0), 0.3)
        return True

    def _is_finished(self, room: float, accuracy: float) -> bool:
        """Say whether the test just accepts, or else another level would not move the search."""
        search = self.search
        if search.is_improving:
            return False
        if room >= 0:
            return room < accuracy or search.size < search.level - accuracy
        return search.size > search.level + accuracy and room < -accuracy / 10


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
        self._kicks = self._effort.kicks
        if is_estimate:
            self._kicks //= 5
        elif not critical.lucky:
            self._kicks //= 2
        self._tolerance = self._effort.tolerance * critical.fineness
        self._accuracy = 2.5 * self._tolerance
        self._region = TrustRegion(critical.source, scaling)
        self._ends: list[_End] = []
        self._accepted: list[list[Array]] = [[] for _ in targets]
        self._gaps: list[list[float]] = [[] for _ in targets]  # rejected values between spans

    def run(self, seeds: Array, valleys: Array) -> list[Range]:
        """Search from points near the set. `valleys` has one from each part that is known."""
        scaling = self._scaling
        self._units = [scaling.unit(each, seeds) for each in self._targets]
        self._limits = [limits(scaling, each, seeds[0]) for each in self._targets]
        self._origins = np.nan_to_num(self._values(seeds[:1])[0])
        every = range(len(self._targets))
        valleys = self._unconnected(far_apart(valleys, scaling, 2 * self._effort.starts))
        parts = [seeds] if len(valleys) < 2 else list(valleys[:, None])
        with while_calls_last():
            self._search([(self._with_accepted(each), every) for each in parts])
            self._look_further(np.vstack([seeds, self._far_points(seeds)]))
        return [self._range(j) for j in every]

    def _sizes(self, points: Array) -> Array:
        """Give the statistic's root at some points, roughly if the exact one is dear."""
        source = self._critical.source
        like = source.read(points[:1]) * len(points) if source.holds_errors else None
        return np.array([self._critical.measure.measure(e)[0] for e in source.read(points, like)])

    def _unconnected(self, valleys: Array) -> Array:
        """Leave out each valley that a line, well within the set, joins to the first."""
        if len(valleys) < 2:
            return valleys
        lines = valleys[0] + _ON_THE_WAY[:, None, None] * (valleys[1:] - valleys[0])
        points = np.vstack(lines)
        is_low = self._scaling.space.contains(points, self._scaling.scale)
        if is_low.any():
            is_low[is_low] = self._sizes(points[is_low]) < self._critical.first_level - _WELL_WITHIN
        is_joined = is_low.reshape(len(lines), -1).all(axis=0)
        return valleys[np.append(True, ~is_joined)]

    def _values(self, points: Array) -> Array:
        """Evaluate the functions: (points, targets)."""
        with np.errstate(all="ignore"):
            return np.column_stack([each(points) for each in self._targets]).clip(-1e100, 1e100)

    def _accepted_point(self, scaling: Scaling, seeds: Array, *_: object) -> Array | None:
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

    def _search(self, parts: Sequence[tuple[Array, Sequence[int]]]) -> None:
        """Run steps 1 to 3 in some parts of the set. Each has its seeds, and its functions."""
        attempts = []
        starts = {}
        for seeds, targets in parts:
            if not len(seeds):
                continue
            part = len(self._ends)
            starts[part] = seeds
            values = self._values(seeds)
            for j in targets:
                for side, sign in enumerate((-1.0, 1.0)):
                    limit = sign * self._limits[j][side]
                    far = np.inf if limit < np.inf else self._reach[j, side] * self._units[j]
                    end = _End(j, sign, part, limit, sign * self._origins[j] + far)
                    self._ends.append(end)
                    heights = np.nan_to_num(sign * values[:, j], nan=-np.inf)
                    level = self._critical.first_level
                    attempts.append(self._attempt(end, seeds[heights.argmax()], level))
            if self._critical.is_joint:
                self._record([self._ends[-1]], seeds[:1], np.full(1, np.nan))
        for each in attempts if self._critical.is_joint else ():
            if self._targets[each.end.target].is_rough():  # it may be highest where it starts
                self._test([each.end], each.search.point[None])
        self._region.start([each.search for each in attempts])
        self._settle(attempts, _MOST_READINGS)
        attempts += self._start_again(attempts, starts)
        attempts = self._take_detours(attempts)
        self._kick(attempts)
        self._step_back(attempts)
        for each in attempts if not self._effort.kicks else ():
            each.end.is_improving |= self._is_stuck(each)

    def _is_stuck(self, attempt: _Attempt) -> bool:
        """Say whether a search lost its way beyond its end, as no step kept its promise."""
        search = attempt.search
        is_beyond = search.height > attempt.end.height + _RIVAL * search.unit
        return is_beyond and search.radius < self._tolerance and search.size > search.level + 0.1

    def _attempt(self, end: _End, point: Array, level: float) -> _Attempt:
        target = self._targets[end.target]
        signed = target if end.sign > 0 else -target
        search = Search(point, self._critical.measure, signed, level, self._units[end.target])
        search.ceiling = end.endless
        return _Attempt(end, search)

    def _settle(self, attempts: Sequence[_Attempt], readings: int) -> None:
        """Step 1: move some searches until the test just accepts their points."""
        for turn in range(readings):
            if not attempts:
                return
            searches = [each.search for each in attempts]
            is_first = not turn and readings == _MOST_READINGS  # its level is only a guess
            self._region.run(searches, 10 * self._effort.tolerance if is_first else self._tolerance)
            self._region.renew(searches)
            points = np.array([each.point for each in searches])
            ends = [each.end for each in attempts]
            sizes, critical = self._test(ends, points)
            going = []
            for attempt, size, value in zip(attempts, sizes, critical, strict=True):
                end = attempt.end
                search = attempt.search
                if search.height >= end.height:
                    end.is_improving = search.is_improving and not self._effort.kicks
                is_unsettled = attempt.adjust(size, value, self._accuracy, is_first)
                is_beaten = size > value and search.height < end.height and not search.is_improving
                if is_unsettled and end.is_open and not (is_beaten and end.has_own_point):
                    going.append(attempt)
            attempts = going

    def _test(self, ends: Sequence[_End], points: Array) -> tuple[Array, Array]:
        """Test a point for each end, and record those that are accepted."""
        sizes, critical = self._critical.compare(points, [self._targets[e.target] for e in ends])
        accepted = np.flatnonzero(sizes <= critical).tolist()
        for j in accepted:
            ends[j].has_own_point = True
        self._record([ends[j] for j in accepted], points[accepted], critical[accepted])
        return sizes, critical

    def _record(self, finders: Sequence[_End], points: Array, critical: Array) -> None:
        """Move out each end that some accepted points serve: those in the finder's part."""
        if not len(points):
            return
        is_joint = self._critical.is_joint
        for finder, point, values, own in zip(
            finders, points, self._values(points), critical, strict=True
        ):
            for end in self._ends:
                if end.part != finder.part or not (is_joint or end.target == finder.target):
                    continue
                height = end.sign * values[end.target]
                if end.sign > 0 and not np.isnan(height):
                    self._accepted[end.target].append(point)
                if height > end.limit - 1e-6 * self._units[end.target]:
                    height = end.limit
                if height > end.height:
                    end.height = height
                    end.point = point
                    end.critical = own

    def _is_rival(self, attempt: _Attempt) -> bool:
        """Say whether a search could still move its end."""
        search = attempt.search
        behind = _RIVAL * max(search.unit, search.rate)
        return attempt.end.is_open and search.height > attempt.end.height - behind

    def _start_again(self, attempts: Sequence[_Attempt], seeds: dict[int, Array]) -> list[_Attempt]:
        """Step 2: start each end from the highest other points that are far from its own."""
        if self._scaling.size < 2:
            return []
        again = []
        for part, starts in seeds.items():
            own = [each for each in attempts if each.end.part == part]
            others = np.vstack([[each.search.point for each in own], starts])
            values = np.nan_to_num(self._values(others), nan=0.0)
            for first in own:
                end = first.end
                apart = np.linalg.norm(
                    (others - first.search.point) @ self._scaling.inverse.T, axis=1
                )
                least = max(np.median(apart) / 2, 2.0)
                depth = np.where(apart > least, -end.sign * values[:, end.target], np.nan)
                far = np.flatnonzero(~np.isnan(depth) & end.is_open)
                count = self._effort.starts // 2
                chosen = far[spread_out(others[far], depth[far], self._scaling, count, least)]
                points = list(others[chosen])
                if end.is_open and end.point is not None and not self._is_rival(first):
                    points.append(end.point)  # another end's search has passed this one
                for point in points:
                    again.append(self._attempt(end, point, first.search.level))
                    self._region.follow(again[-1].search, first.search)
        searches = [each.search for each in again]
        self._region.start(searches)
        self._region.run(searches, 10 * self._effort.tolerance)
        rivals: list[_Attempt] = []
        for attempt in again:
            search = attempt.search
            known = [each.search for each in [*attempts, *rivals] if each.end is attempt.end]
            is_new = not any(self._region.has_met(search, each) for each in known)
            if is_new and self._is_rival(attempt) and search.size < search.level + 0.5:
                search.leader = None
                rivals.append(attempt)
        self._settle(rivals, _MOST_READINGS - 1)
        return rivals

    def _take_detours(self, attempts: Sequence[_Attempt]) -> list[_Attempt]:
        """Step 3: follow the method's detours while they gain. Give the searches that are left."""
        first = attempts
        every = list(attempts)
        for _ in range(_DETOURS):
            rivals = [
                each for each in attempts if self._is_rival(each) or not each.end.has_own_point
            ]
            proposed = [self._critical.detour(each.search, self._scaling) for each in rivals]
            attempts = [
                _Attempt(each.end, search)
                for each, search in zip(rivals, proposed, strict=True)
                if search
            ]
            self._settle(attempts, _DETOUR_READINGS)
            every += attempts
        borrowed = self._borrow(first, [each for each in every[len(first) :] if each.is_accepted])
        self._settle(borrowed, _DETOUR_READINGS)
        return every + borrowed

    def _borrow(self, attempts: Sequence[_Attempt], detours: Sequence[_Attempt]) -> list[_Attempt]:
        """Give each end the detour of another end that promises it the most, if any promises."""
        borrowed = []
        for end, own in {each.end: each.search for each in attempts}.items():
            best = None
            highest = end.height + _WORTH * own.unit
            for detour in detours if end.is_open else ():
                if detour.end is end or detour.end.part != end.part:
                    continue
                search = self._region.turned(detour.search, own, _BORROWED_RADIUS)
                if search.height < end.height - _BORROWED_RADIUS * own.unit:
                    continue
                step = search.plan()
                if step is None or step.size > search.level + self._accuracy:
                    continue
                if (height := search.height + search.model.gradient @ step.move) > highest:
                    best = search
                    highest = height
            if best is not None:
                borrowed.append(_Attempt(end, best))
        return borrowed

    def _climbers(self, attempts: Sequence[_Attempt]) -> list[_Attempt]:
        """Choose the highest search of each end that is nearly accepted.

        Where a critical value is far above the guess, others may be higher still. Such an end also
        keeps the search beyond it that is least rejected.
        """
        best: dict[_End, _Attempt] = {}
        for each in sorted(attempts, key=lambda each: each.search.height):
            if each.end.is_open and each.search.size < each.critical + 1:
                best[each.end] = each
        beyond: dict[_End, _Attempt] = {}
        for each in sorted(attempts, key=lambda each: each.critical - each.search.size):
            first = best.get(each.end)
            is_inflated = first and first.critical > _INFLATED * self._critical.first_level
            if first and is_inflated and each.search.height > first.search.height:
                beyond[each.end] = each
        return [*best.values(), *beyond.values()]

    def _kick(self, attempts: Sequence[_Attempt]) -> None:
        """Try random points near each end, where the moments step."""
        if not self._effort.kicks:
            return
        climbers = []
        for each in self._climbers(attempts):
            climbers.append(
                _Attempt(each.end, each.search.branch(self._critical.measure, 0.0, 0.0))
            )
            climbers[-1].critical = each.critical
        rng = np.random.default_rng(0)
        heights: list[dict[_End, float]] = []
        for turn in range(self._kicks):
            heights.append({each.end: each.end.height for each in climbers})
            if turn >= _PATIENCE:
                climbers = [e for e in climbers if e.end.height > heights[-1 - _PATIENCE][e.end]]
            if not (climbers := [each for each in climbers if each.end.is_open]):
                return
            self._kick_once(climbers, rng)

    def _kick_once(self, climbers: Sequence[_Attempt], rng: np.random.Generator) -> None:
        ends = [each.end for each in climbers]
        searches = [each.search for each in climbers]
        rooms = [self._critical.rooms(each.search, each.critical) for each in climbers]
        for end, points in zip(ends, kick(self._region, searches, rooms, rng), strict=True):
            for point in points:
                if end.sign * self._values(point[None])[0, end.target] > end.height:
                    self._test([end], point[None])
        self._region.renew(searches)
        if self._critical.is_joint or not self._critical.source.holds_errors:
            _, critical = self._test(ends, np.array([each.point for each in searches]))
            for climber, value in zip(climbers, critical, strict=True):
                climber.critical = value

    def _step_back(self, attempts: Sequence[_Attempt]) -> None:
        """Bisect between an end and a point far beyond it, at which a search was just rejected."""
        for attempt in attempts if self._critical.is_joint else ():
            end = attempt.end
            search = attempt.search
            is_close = attempt.critical < search.size < attempt.critical + 1
            if end.point is None or not is_close:
                continue
            inner = end.point
            outer = search.point
            gap = search.height - end.height
            while gap > _RIVAL * max(search.unit, search.rate / 3) and end.is_open:
                middle, _ = self._region.placed((inner + outer)[None] / 2)
                if not self._scaling.space.contains(middle, self._scaling.scale)[0]:
                    break
                sizes, critical = self._test([end], middle)
                inner = middle[0] if sizes[0] <= critical[0] else inner
                outer = outer if sizes[0] <= critical[0] else middle[0]
                gap = min(gap, 1e6 * search.unit) / 2

    def _far_points(self, seeds: Array) -> Array:
        """Give points at random, on rays through the ends, and on the sides of the box."""
        scaling = self._scaling
        space = scaling.space
        rng = np.random.default_rng(0)
        points = [scatter(scaling, seeds, self._effort.scattered * scaling.size, rng)]
        is_finite = np.isfinite(space.upper - space.lower)
        low = np.where(is_finite, space.lower, seeds[0])
        high = np.where(is_finite, space.upper, seeds[0])
        for end in self._ends:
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
        """Descend from a formula's lowest points beyond a ridge.

        Far away one row may rule a moment, whose t value is then small along a thin valley.
        """
        if self._effort.nearness or not len(points):
            return points[:0]
        sizes = self._sizes(points)
        lowest = spread_out(points, sizes, self._scaling, _RIDGES, apart=2.0)
        lowest = lowest[sizes[lowest] < _PLATEAU * self._critical.first_level]
        if not len(lowest):
            return points[:0]
        beyond = beyond_ridges(self._sizes, points[lowest], centre, self._scaling)
        searches = [Search(each, self._critical.measure) for each in beyond[: self._effort.starts]]
        self._region.start(searches)
        self._region.run(searches, 10 * self._effort.tolerance)
        return np.reshape([each.point for each in searches], (-1, len(centre)))

    def _look_further(self, points: Array) -> None:
        """Step 4: search on from points that seem to lie in other parts, and test the gaps."""
        sizes = self._sizes(points)
        values = self._values(points)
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
                        away = np.abs(values[accepted, j] - self._origins[j])
                        parts.append((points[[accepted[away.argmax()]]], [j]))
            if not parts and not (parts := self._test_gaps()):
                return
            self._search(parts)
        self._test_gaps()

    def _candidates(self, target: int, values: Array, sizes: Array) -> list[Array]:
        """Choose the points with the least size in each stretch that no span covers."""
        edges = [-np.inf, *np.ravel(self._spans(target)), np.inf]
        margin = 1e-3 * self._units[target]
        chosen = []
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            inside = np.flatnonzero(
                (values > start + margin) & (values < stop - margin) & (sizes >= 0)
            )
            order = np.argsort(sizes[inside], kind="stable")
            chosen.append(inside[order[: self._critical.far_points]])
        return [each for each in chosen if len(each)]

    def _seem_accepted(self, target: int, points: Array, sizes: Array) -> Array:
        if self._critical.is_joint:
            sizes, critical = self._critical.compare(points, [])
            return sizes <= critical
        known = [end.critical for end in self._ends if end.target == target and end.has_own_point]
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
                beside = [e.point for e in self._ends if e.target == j and e.value in (start, stop)]
                seeds = feasible(section, np.array(beside))
                if len(seeds) and (point := self._find(section, seeds, target)) is not None:
                    parts.append((point[None], [j]))
                else:
                    self._gaps[j].append(middle)
        return parts

    def _spans(self, target: int) -> list[tuple[float, float]]:
        """Give a function's accepted values as disjoint intervals, in order."""
        ends = [end for end in self._ends if end.target == target and end.point is not None]
        pairs = zip(ends[::2], ends[1::2], strict=True)
        spans: list[tuple[float, float]] = []
        for lower, upper in sorted((low.value, high.value) for low, high in pairs):
            if spans and lower <= spans[-1][1]:
                spans[-1] = spans[-1][0], max(spans[-1][1], upper)
            else:
                spans.append((lower, upper))
        return spans

    def _between_spans(self, target: int) -> list[tuple[float, float]]:
        edges = np.ravel(self._spans(target))
        if len(edges) < 4:
            return []
        finite = edges[np.isfinite(edges)]
        least = max(_GAP * np.ptp(finite), 4 * self._accuracy * self._units[target])
        return [(a, b) for a, b in zip(edges[1:-1:2], edges[2::2], strict=True) if b - a > least]

    def _range(self, target: int) -> Range:
        """Put a function's set together. Only a gap that was tested is left open."""
        spans = self._spans(target)
        ends = [end for end in self._ends if end.target == target and end.point is not None]
        if not spans:
            nothing = ProjectedRange([], np.zeros((0, len(self._scaling.scale))), np.zeros(0))
            return Range(nothing, (np.nan, np.nan), True, True)
        gaps = [
            (start, stop)
            for start, stop in self._between_spans(target)
            if any(start < value < stop for value in self._gaps[target])
        ]
        edges = [float(each) + 0.0 for each in (spans[0][0], *np.ravel(gaps), spans[-1][1])]
        points = np.unique(self._accepted[target], axis=0)
        values = self._values(points)[:, target]
        order = np.argsort(values, kind="stable")
        pieces = list(zip(edges[::2], edges[1::2], strict=True))
        lower, upper = (max(ends[side::2], key=lambda end: end.height) for side in (0, 1))
        return Range(
            ProjectedRange(pieces, points[order], values[order]),
            (lower.critical, upper.critical),
            not any(end.is_improving and end.is_open for end in (lower, upper)),
            all(end.has_own_point or not end.is_open for end in (lower, upper)),
        )
