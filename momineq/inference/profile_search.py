"""Confidence sets from a profiled test, with as little work as each decision needs.

With held noise, a linear model takes its fast search, and a nonlinear one the trust-region search.
Anything else is inverted value by value.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..numerics.base import Array
from ..numerics.search.inversion import Evaluations, invert_test
from ..numerics.search.starts import limits
from ..numerics.space import Constraint, ParameterFunction
from .answers import TIE, ConfidenceSet, TestBatch
from .base import Question
from .linear.profiled import LinearProfile
from .profile import ProfiledTest
from .profile_ends import ProfiledCriticalValue
from .profiled_draws import has_linearised_draws
from .resampled import ACCEPTED
from .search.ends import Range
from .searched_sets import group_of, searched_range
from .statistics import MMMStatistic

_CLEARLY_REJECTED = 10.0  # the root of a statistic that is far above most critical values
_PLATEAU = 1e4  # standard errors, at which a thin cell's t value has long stopped rising
_END_SAFETY = 1e-6  # standard errors that keep an end accepted when it is solved again
_END_ACCURACY = 2e-3  # of an end, in standard errors: far below the simulation error
_ROUGH_ACCURACY = 0.06  # the same, where each point calls a user's step function
_NEAR_THE_END = 0.3  # a test within so many standard errors of its critical value is checked


class ProfiledMethod(ProfiledTest):
    """A profiled test, with the search that inverts it."""

    @cached_property
    def _linear(self) -> LinearProfile | None:
        """The fast search of a linear model, if it applies to this test."""
        held = self.holds_noise or self.problem.structure.fixed.all()
        form = (
            self.form
            if self.has_linear_terms and held and isinstance(self.statistic, MMMStatistic)
            else None
        )
        noise = form.noise(self.draws) if form else None
        return None if form is None or noise is None else LinearProfile(form, self, noise)

    def _fast(self, question: Question) -> LinearProfile | None:
        """Give the linear search, unless the question is recentred."""
        return None if question.recenter and not self.estimate.holds else self._linear

    def solves_together(
        self, subject: Sequence[Constraint] | ParameterFunction, question: Question
    ) -> bool:
        """Say whether the linear or the trust-region search answers this in a batch."""
        if fast := self._fast(question):
            return fast.serves(subject, question.alpha)
        if not isinstance(subject, ParameterFunction):
            return False
        return self._is_searched and len(group_of(self, subject)) > 1

    @property
    def _is_searched(self) -> bool:
        """Whether the trust-region search finds the intervals."""
        is_held = self.holds_noise and has_linearised_draws(self.statistic)
        return is_held and self.problem.scaling.size > 1

    def _searched(self, target: ParameterFunction, question: Question) -> Range | None:
        """Find an interval by the trust-region search, or give None if that is unfit or fails."""
        if not self._is_searched:
            return None
        question = replace(question, subject=None, hints=None)
        critical = ProfiledCriticalValue(self, question)
        scaling = self.problem.scaling
        is_cheap = not self.problem.hints.expensive
        if is_cheap and target.is_rough():
            return None
        find = critical.accepted_point
        interval = searched_range(
            self, critical, scaling, target, question, may_give_up=is_cheap, find=find
        )
        return interval if interval and interval.is_complete else None

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Take the fast search of a linear model if it applies, and else the general test."""
        fast = self._fast(question)
        if fast and (decision := fast.test(null, question)):
            return decision
        decision = super().test(null, question)
        if len(null) != 1 or (target := null[0].source) is None or not self._is_searched:
            return decision
        return replace(self._like_the_interval(decision, null[0], target, question), searched=True)

    def _like_the_interval(
        self, decision: TestBatch, null: Constraint, target: ParameterFunction, question: Question
    ) -> TestBatch:
        """Near an end, keep the test from contradicting the interval.

        The two read their critical values at slightly different points. So at an end its own point
        is tried, and failing that the critical value is moved.
        """
        (statistic,) = decision.statistic
        (critical,) = decision.critical_value
        if not statistic or abs(np.sqrt(statistic) - np.sqrt(critical)) > _NEAR_THE_END:
            return decision
        if (interval := self._searched(target, question)) is None or null.level is None:
            return decision
        is_inside = any(lower <= null.level <= upper for lower, upper in interval.image.pieces)
        if is_inside == (statistic <= critical):
            return decision
        distances = np.abs(interval.image.values - null.level)
        unit = self.problem.scaling.unit(target, self.problem.centre[None])
        if is_inside and distances.min() < _END_ACCURACY * unit:
            minimum = self.minimum_at(interval.image.accepted[distances.argmin()], [null])
            again = self.test_at(minimum, question.about([null]))
            if again.pvalue[0] > question.alpha:
                return again
        critical = statistic if is_inside else statistic - 2 * TIE
        return decision.against(critical, question.alpha)

    def _endless(
        self, target: ParameterFunction, question: Question, ends: tuple[float, float], reach: Array
    ) -> list[bool]:
        """Say whether each end is infinite, by testing a far value on its side.

        That is done only in a linear model with thin cells, whose t values level off.
        """
        problem = self.problem
        if (
            not (self.form and problem.structure.exogenous.all())
            or target.slope is None
            or problem.space.constraints
            or self.form.rejects_far_values(_CLEARLY_REJECTED / 2)
        ):
            return [False, False]
        far = target(problem.centre[None]) + np.array([-1, 1]) * reach
        return [
            bool(np.isinf(end)) and self.accepts(target.equals(value), question)
            for end, value in zip(ends, far, strict=True)
        ]

    def _margin(self, null: Constraint, question: Question, moves: Array | None = None) -> float:
        """Give the root of the statistic less that of the critical value, or a bound with its sign.

        Only the draws that the decision needs are minimised. `moves` (draws, parameters) carries
        their minimisers over from the last value tested, since those give good upper bounds at this
        one.
        """
        alpha = question.alpha
        question = question.about([null])
        recentring = self.recentring(question)
        minimum = self.least([null], np.inf if recentring else _CLEARLY_REJECTED)
        if minimum is None or not np.isfinite(minimum.value):
            return np.inf
        if minimum.value == 0:
            return -2.0
        statistic, draws = self.profiled_draws(replace(minimum, moves=moves), question)
        if recentring:
            excess = recentring.excess(np.array(statistic))
            if not excess:
                return -2.0
            draws.settle(0.8 * min(recentring.smallest(statistic), draws.quantile(alpha)))
            allowed = recentring.allowed(np.array(draws.quantile(alpha)), alpha)
            return float(self.statistic.root(excess) - self.statistic.root(allowed)) + _END_SAFETY
        size = float(self.statistic.root(np.array(statistic)))

        def margin(critical: float) -> float:
            return size - float(self.statistic.root(np.array(critical)))

        # The draws start as upper bounds, so a clear rejection needs no minimising.
        least = margin(draws.quantile(alpha))
        if size == 0 or least > 0.5:
            return least if size else min(least, ACCEPTED)
        floor = 0.8 * statistic  # a quantile below this rejects clearly, whatever its value
        if least < -1:
            floor = max(floor, draws.lower_quantile(alpha, floor))
            if margin(floor) < -0.3:
                return margin(floor)
        draws.settle(floor)
        return margin(draws.quantile(alpha)) + _END_SAFETY

    def accepts(self, null: Constraint, question: Question) -> bool:
        """Decide a test without its p-value."""
        return self._margin(null, question) <= 0

    def _outer_corners(self, target: ParameterFunction, question: Question) -> Array:
        """Give the target's extreme values at the jumps that a full-vector test nearly accepts."""
        corners = self.problem.corners
        if len(corners):
            lenient = question.at(self.settings.alpha / 4)
            corners = corners[self.test_points(corners, lenient).pvalue > lenient.alpha]
        values = np.unique(target(corners))
        return values if self.problem.scaling.size == 1 else np.append(values[:4], values[-4:])

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Invert the test of ``target == value`` (Bugni, Canay and Shi, remark 4.5)."""
        if (fast := self._fast(question)) and (linear_set := fast.conf_set(target, question.alpha)):
            return linear_set
        if searched := self._searched(target, question):
            interval = ConfidenceSet(
                searched.image.pieces, (), searched.image, searched.critical_roots
            )
            return self._noted(interval, target)
        # Neither fast path applies, so test value by value, outwards from the identified set.
        points, reach = self.starts(target, question)
        problem = self.problem
        seeds = target(self.misfit.points if self.recentring(question) else points)
        seeds = seeds[np.isfinite(seeds)]
        if not len(seeds):
            return ConfidenceSet([])

        warm_starts = self.holds_noise and isinstance(self.statistic, MMMStatistic)
        moves = np.zeros((2, self.draws.n_draws, len(problem.centre)))  # for each end

        def read(values: Array) -> Evaluations:
            margin = np.zeros(len(values))
            for j, value in enumerate(values):
                end_moves = moves[int(value > seeds.mean())] if warm_starts else None
                margin[j] = self._margin(target.equals(value), question, end_moves)
            return Evaluations(margin, margin > 1, margin[:, None])

        unit = problem.scaling.unit(target, problem.minimisers)
        first = seeds.min()
        last = seeds.max()
        others = np.append(target(problem.modes[1:]), self._outer_corners(target, question))
        others = others[np.isfinite(others)]
        seeds = np.append([first] if last - first < 0.1 * unit else [first, last], others)
        ends = limits(problem.scaling, target, problem.centre)
        rough = problem.low_budget
        accuracy = _ROUGH_ACCURACY if rough and problem.scaling.size > 1 else _END_ACCURACY
        endless = self._endless(target, question, ends, unit * np.minimum(reach, _PLATEAU))
        if all(endless):
            return ConfidenceSet([(-np.inf, np.inf)])
        ends = (seeds.min() if endless[0] else ends[0], seeds.max() if endless[1] else ends[1])
        pieces = invert_test(
            read, seeds, unit, *ends, density=1, tolerance=accuracy, reach=reach, low_budget=True
        )
        if pieces and endless[0]:
            pieces[0] = -np.inf, pieces[0][1]
        if pieces and endless[1]:
            pieces[-1] = pieces[-1][0], np.inf
        return self._noted(ConfidenceSet(pieces), target)

    def _noted(self, interval: ConfidenceSet, target: ParameterFunction) -> ConfidenceSet:
        """Add the note on the tangent plane, if the null is curved at an end of the interval."""
        is_curved = self.flattens and target.equals(0.0).value.slope is None
        if not is_curved:
            return interval
        for end in np.ravel(interval.pieces):
            if np.isfinite(end) and not interval.notes:
                minimum = self.least([target.equals(end)], hints=interval.accepted_near(end))
                interval = interval.noting(*self.notes_on(minimum))
        return interval
