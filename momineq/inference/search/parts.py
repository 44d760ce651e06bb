"""Steps 1 to 3 of `ends`: the endpoints within connected parts of a confidence set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...numerics.base import Array
from ...numerics.search.kicks import kick
from ...numerics.search.starts import limits, spread_out
from ...numerics.search.trust_region import Search, TrustRegion
from ...numerics.space import ParameterFunction, Scaling
from .attempts import Attempt, End
from .critical import CriticalValue

_MOST_READINGS = 12  # evaluations of the critical value in one attempt
_DETOUR_READINGS = 4  # the same, in one detour
_DETOURS = 3  # the most detours in a row
_PATIENCE = 12  # rounds of random steps without a gain, after which an end is left alone
_INFLATED = 1.4  # a critical value above this multiple of the first guess is unusually high
_RIVAL = 0.3  # standard errors: an attempt that is behind by less may yet win by a detour
_WORTH = 0.05  # search units: the least gain for which another end's detour is borrowed
_BORROWED_RADIUS = 3.0  # search units: the longest step of a borrowed detour


class PartSearch:
    """Moves the ends of `targets` outwards, and records every accepted point.

    The arguments are as in `EndsSearch`. The `seeds` set each function's unit.
    """

    def __init__(
        self,
        critical: CriticalValue,
        scaling: Scaling,
        targets: Sequence[ParameterFunction],
        reach: Array,
        seeds: Array,
        is_estimate: bool,
    ) -> None:
        self._critical = critical
        self._scaling = scaling
        self._targets = targets
        self._reach = reach
        self._effort = critical.source.effort
        self._kicks = self._effort.kicks
        if is_estimate:
            self._kicks //= 5
        elif not critical.lucky:
            self._kicks //= 2
        self._tolerance = self._effort.tolerance * critical.fineness
        self.accuracy = 2.5 * self._tolerance
        self.region = TrustRegion(critical.source, scaling)
        self.ends: list[End] = []  # a lower and then an upper end, for each part and function
        self.accepted: list[list[Array]] = [[] for _ in targets]  # points, for each function
        self.units = [scaling.unit(target, seeds) for target in targets]
        self._limits = [limits(scaling, target, seeds[0]) for target in targets]
        self.origins = np.nan_to_num(self.values(seeds[:1])[0])  # the functions at the first seed

    def values(self, points: Array) -> Array:
        """Evaluate the functions: (points, targets)."""
        with np.errstate(all="ignore"):
            return np.column_stack([each(points) for each in self._targets]).clip(-1e100, 1e100)

    def search(self, parts: Sequence[tuple[Array, Sequence[int]]]) -> None:
        """Run steps 1 to 3 in some parts of the set, each given as its seeds and functions."""
        attempts = []
        starts = {}
        # Start each end from the seed that lies farthest in its direction.
        for seeds, targets in parts:
            if not len(seeds):
                continue
            part = len(self.ends)
            starts[part] = seeds
            values = self.values(seeds)
            for j in targets:
                for side, sign in enumerate((-1.0, 1.0)):
                    limit = sign * self._limits[j][side]
                    far = np.inf if limit < np.inf else self._reach[j, side] * self.units[j]
                    end = End(j, sign, part, limit, sign * self.origins[j] + far)
                    self.ends.append(end)
                    heights = np.nan_to_num(sign * values[:, j], nan=-np.inf)
                    level = self._critical.first_level
                    attempts.append(self._attempt(end, seeds[heights.argmax()], level))
            if self._critical.is_joint:
                self._record([self.ends[-1]], seeds[:1], np.full(1, np.nan))
        if self._critical.is_joint:
            for attempt in attempts:
                if self._targets[attempt.end.target].is_rough():  # its start may be its highest
                    self._test([attempt.end], attempt.search.point[None])
        self.region.start([each.search for each in attempts])
        self._settle(attempts, _MOST_READINGS)
        attempts += self._start_again(attempts, starts)
        attempts = self._take_detours(attempts)
        self._kick(attempts)
        self._step_back(attempts)
        if not self._effort.kicks:
            for attempt in attempts:
                attempt.end.is_improving |= self._is_stuck(attempt)

    def _is_stuck(self, attempt: Attempt) -> bool:
        """Say whether a search stalled at a rejected point well beyond its end."""
        search = attempt.search
        is_beyond = search.height > attempt.end.height + _RIVAL * search.unit
        return is_beyond and search.radius < self._tolerance and search.size > search.level + 0.1

    def _attempt(self, end: End, point: Array, level: float) -> Attempt:
        target = self._targets[end.target]
        signed = target if end.sign > 0 else -target
        search = Search(point, self._critical.measure, signed, level, self.units[end.target])
        search.ceiling = end.endless
        return Attempt(end, search)

    def _settle(self, attempts: Sequence[Attempt], readings: int) -> None:
        """Step 1: move searches until the test just accepts, with at most `readings` tests each."""
        for turn in range(readings):
            if not attempts:
                return
            searches = [each.search for each in attempts]
            is_first = not turn and readings == _MOST_READINGS  # its level is only a guess
            self.region.run(searches, 10 * self._effort.tolerance if is_first else self._tolerance)
            self.region.renew(searches)
            points = np.array([each.point for each in searches])
            ends = [each.end for each in attempts]
            sizes, critical = self._test(ends, points)
            unsettled = []
            for attempt, size, value in zip(attempts, sizes, critical, strict=True):
                end = attempt.end
                search = attempt.search
                if search.height >= end.height:
                    end.is_improving = search.is_improving and not self._effort.kicks
                is_unsettled = attempt.adjust(size, value, self.accuracy, is_first)
                is_beaten = size > value and search.height < end.height and not search.is_improving
                if is_unsettled and end.is_open and not (is_beaten and end.has_own_point):
                    unsettled.append(attempt)
            attempts = unsettled

    def _test(self, ends: Sequence[End], points: Array) -> tuple[Array, Array]:
        """Test a point for each end, and record those that are accepted."""
        sizes, critical = self._critical.compare(
            points, [self._targets[end.target] for end in ends]
        )
        accepted = np.flatnonzero(sizes <= critical).tolist()
        for j in accepted:
            ends[j].has_own_point = True
        self._record([ends[j] for j in accepted], points[accepted], critical[accepted])
        return sizes, critical

    def _record(self, finders: Sequence[End], points: Array, critical: Array) -> None:
        """Move out the ends that some accepted points pass, each within its finder's part."""
        if not len(points):
            return
        is_joint = self._critical.is_joint
        for finder, point, values, critical_root in zip(
            finders, points, self.values(points), critical, strict=True
        ):
            for end in self.ends:
                if end.part != finder.part or not (is_joint or end.target == finder.target):
                    continue
                height = end.sign * values[end.target]
                if end.sign > 0 and not np.isnan(height):
                    self.accepted[end.target].append(point)
                if height > end.limit - 1e-6 * self.units[end.target]:
                    height = end.limit
                if height > end.height:
                    end.height = height
                    end.point = point
                    end.critical = critical_root

    def _is_rival(self, attempt: Attempt) -> bool:
        """Say whether a search could still move its end."""
        search = attempt.search
        behind = _RIVAL * max(search.unit, search.rate)
        return attempt.end.is_open and search.height > attempt.end.height - behind

    def _start_again(self, attempts: Sequence[Attempt], seeds: dict[int, Array]) -> list[Attempt]:
        """Step 2: start each end from the highest other points that are far from its own."""
        if self._scaling.size < 2:
            return []
        restarts = []
        for part, starts in seeds.items():
            in_part = [each for each in attempts if each.end.part == part]
            others = np.vstack([[each.search.point for each in in_part], starts])
            values = np.nan_to_num(self.values(others), nan=0.0)
            for first in in_part:
                end = first.end
                apart = np.linalg.norm(
                    (others - first.search.point) @ self._scaling.inverse.T, axis=1
                )
                least_distance = max(np.median(apart) / 2, 2.0)
                depth = np.where(apart > least_distance, -end.sign * values[:, end.target], np.nan)
                far = np.flatnonzero(~np.isnan(depth) & end.is_open)
                count = self._effort.starts // 2
                chosen = far[
                    spread_out(others[far], depth[far], self._scaling, count, least_distance)
                ]
                points = list(others[chosen])
                if end.is_open and end.point is not None and not self._is_rival(first):
                    points.append(end.point)  # another end's search has passed this one
                for point in points:
                    restarts.append(self._attempt(end, point, first.search.level))
                    self.region.follow(restarts[-1].search, first.search)
        # Run them roughly, and finish only those that reach a new place and may win.
        searches = [each.search for each in restarts]
        self.region.start(searches)
        self.region.run(searches, 10 * self._effort.tolerance)
        rivals: list[Attempt] = []
        for attempt in restarts:
            search = attempt.search
            known = [each.search for each in [*attempts, *rivals] if each.end is attempt.end]
            is_new = not any(self.region.has_met(search, each) for each in known)
            if is_new and self._is_rival(attempt) and search.size < search.level + 0.5:
                search.leader = None
                rivals.append(attempt)
        self._settle(rivals, _MOST_READINGS - 1)
        return rivals

    def _take_detours(self, attempts: Sequence[Attempt]) -> list[Attempt]:
        """Step 3: follow the method's detours while they gain. Give all attempts, old and new."""
        first = attempts
        all_attempts = list(attempts)
        for _ in range(_DETOURS):
            rivals = [
                attempt
                for attempt in attempts
                if self._is_rival(attempt) or not attempt.end.has_own_point
            ]
            proposed = [self._critical.detour(attempt.search, self._scaling) for attempt in rivals]
            attempts = [
                Attempt(attempt.end, search)
                for attempt, search in zip(rivals, proposed, strict=True)
                if search
            ]
            self._settle(attempts, _DETOUR_READINGS)
            all_attempts += attempts
        borrowed = self._borrow(
            first, [attempt for attempt in all_attempts[len(first) :] if attempt.is_accepted]
        )
        self._settle(borrowed, _DETOUR_READINGS)
        return all_attempts + borrowed

    def _borrow(self, attempts: Sequence[Attempt], detours: Sequence[Attempt]) -> list[Attempt]:
        """Try the other ends' detours for each end, and keep the best predicted gain."""
        borrowed = []
        for end, end_search in {each.end: each.search for each in attempts}.items():
            if not end.is_open:
                continue
            best = None
            highest = end.height + _WORTH * end_search.unit
            for detour in detours:
                if detour.end is end or detour.end.part != end.part:
                    continue
                search = self.region.turned(detour.search, end_search, _BORROWED_RADIUS)
                if search.height < end.height - _BORROWED_RADIUS * end_search.unit:
                    continue
                step = search.plan()
                if step is None or step.size > search.level + self.accuracy:
                    continue
                if (height := search.height + search.model.gradient @ step.move) > highest:
                    best = search
                    highest = height
            if best is not None:
                borrowed.append(Attempt(end, best))
        return borrowed

    def _climbers(self, attempts: Sequence[Attempt]) -> list[Attempt]:
        """Choose the highest search of each end that is nearly accepted.

        Where a critical value is far above the guess, others may be higher still. Such an end also
        keeps the search beyond it that is least rejected.
        """
        best: dict[End, Attempt] = {}
        for attempt in sorted(attempts, key=lambda attempt: attempt.search.height):
            if attempt.end.is_open and attempt.search.size < attempt.critical + 1:
                best[attempt.end] = attempt
        beyond: dict[End, Attempt] = {}
        for attempt in sorted(attempts, key=lambda attempt: attempt.critical - attempt.search.size):
            first = best.get(attempt.end)
            is_inflated = first and first.critical > _INFLATED * self._critical.first_level
            if first and is_inflated and attempt.search.height > first.search.height:
                beyond[attempt.end] = attempt
        return [*best.values(), *beyond.values()]

    def _kick(self, attempts: Sequence[Attempt]) -> None:
        """Take random steps near each end, if the moments are step functions."""
        if not self._effort.kicks:
            return
        climbers = []
        for each in self._climbers(attempts):
            climbers.append(Attempt(each.end, each.search.branch(self._critical.measure, 0.0, 0.0)))
            climbers[-1].critical = each.critical
        rng = np.random.default_rng(0)
        heights: list[dict[End, float]] = []
        for turn in range(self._kicks):
            heights.append({each.end: each.end.height for each in climbers})
            if turn >= _PATIENCE:
                climbers = [
                    climber
                    for climber in climbers
                    if climber.end.height > heights[-1 - _PATIENCE][climber.end]
                ]
            if not (climbers := [each for each in climbers if each.end.is_open]):
                return
            self._kick_once(climbers, rng)

    def _kick_once(self, climbers: Sequence[Attempt], rng: np.random.Generator) -> None:
        """Take one round of random steps, and test the points that would move an end."""
        ends = [each.end for each in climbers]
        searches = [each.search for each in climbers]
        rooms = [self._critical.rooms(each.search, each.critical) for each in climbers]
        for end, points in zip(ends, kick(self.region, searches, rooms, rng), strict=True):
            for point in points:
                if end.sign * self.values(point[None])[0, end.target] > end.height:
                    self._test([end], point[None])
        self.region.renew(searches)
        if self._critical.is_joint or not self._critical.source.holds_errors:
            _, critical = self._test(ends, np.array([each.point for each in searches]))
            for climber, value in zip(climbers, critical, strict=True):
                climber.critical = value

    def _step_back(self, attempts: Sequence[Attempt]) -> None:
        """Bisect between an end and a point far beyond it, at which a search was just rejected."""
        if not self._critical.is_joint:
            return
        for attempt in attempts:
            end = attempt.end
            search = attempt.search
            is_close = attempt.critical < search.size < attempt.critical + 1
            if end.point is None or not is_close:
                continue
            inner = end.point
            outer = search.point
            gap = search.height - end.height
            while gap > _RIVAL * max(search.unit, search.rate / 3) and end.is_open:
                middle, _ = self.region.placed((inner + outer)[None] / 2)
                if not self._scaling.space.contains(middle, self._scaling.scale)[0]:
                    break
                sizes, critical = self._test([end], middle)
                inner = middle[0] if sizes[0] <= critical[0] else inner
                outer = outer if sizes[0] <= critical[0] else middle[0]
                gap = min(gap, 1e6 * search.unit) / 2
