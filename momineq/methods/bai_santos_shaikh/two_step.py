"""The two-step tests, with the paper's equation numbers. An equality is two inequalities.

1. The statistic is the largest t value, or another of `STATISTICS`.
2. The first step bounds all the means at once, at the level beta: (6), or (10).
3. The second takes the statistic's quantile, with each inequality as slack as that bound shows it
   to be: (7), or (11).
4. The test rejects if the statistic exceeds that quantile: (8).

The searches for intervals have two fast paths for the max statistic: `inference.linear.largest`
projects a linear model, and `nearby_critical_values` guides a search. Both check their points with
these steps.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from ...inference.answers import TIE, ConfidenceSet, TestBatch
from ...inference.base import MethodInfo, Question, Settings
from ...inference.linear.largest import LinearProjection
from ...inference.options import SharedOptions, option
from ...inference.problem import Problem
from ...inference.projection import PROJECTED
from ...inference.recentring import decide_recentred
from ...inference.resampled import ProjectedMethod, allowed_above, upper_quantile
from ...inference.search.largest import NearbyCriticalValues
from ...inference.statistics import (
    DROPPED,
    STATISTICS,
    MaxStatistic,
    QLRStatistic,
    squared_distances,
)
from ...numerics.base import CHUNK, Array
from ...numerics.solvers.qp import matrix_root
from ...numerics.space import Constraint, ParameterFunction
from ...resampling.draws import Resampled
from .chunked import chunked_max
from .far_region import with_far_region

_NEARBY_ROWS = 60  # the most inequalities whose t values `nearby_critical_values` lets move
_NEARBY_DRAWS = 4  # the draws that it keeps, for each one above the quantile


@dataclass(frozen=True)
class TwoStepOptions(SharedOptions):
    """beta is `beta_ratio` times alpha. With `studentize` a draw has its own standard errors."""

    beta_ratio: float
    studentize: bool


@dataclass(frozen=True)
class Steps:
    """The draws of both steps at some points."""

    first: Array  # (points, draws)
    second: Callable[[Array], Array]  # from the first step's critical values to (points, draws)


class TwoStep(ProjectedMethod):
    """A first step at level beta finds the slack inequalities, and a second tests without them."""

    options: TwoStepOptions
    bootstraps = True
    spent: ClassVar[int]  # the second step's level is alpha - spent * beta

    def __init__(self, problem: Problem, options: TwoStepOptions, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        self.studentizes = options.studentize

    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics (step 1), and the second step's draws at the question's level."""
        steps = self.steps(points)
        bound = upper_quantile(steps.first, self.options.beta_ratio * question.alpha)
        return self.statistic.at(points), steps.second(bound)

    @abstractmethod
    def first_step(self, deviations: Array) -> Array:
        """Step 2: give each draw's worst deviation, whose quantile bounds all the means.

        With very many inequalities, `chunked_max` applies this and `slack` to a few at a time.
        """

    @abstractmethod
    def slack(self, t: Array, critical: Array) -> Array:
        """Step 3: give what is added to each deviation, given the first step's critical value."""

    def critical_values(self, steps: Steps, alpha: float) -> Array:
        """Take the quantile of the first step's draws, and then that of the second's."""
        beta = self.options.beta_ratio * alpha
        bound = upper_quantile(steps.first, beta)
        return upper_quantile(steps.second(bound), alpha - self.spent * beta)

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Step 4: test each point."""
        statistic = self.statistic.at(points)
        alpha = question.alpha
        tests = []
        for part in self.parts(points):
            plain = partial(self._decide, self.steps(points[part]), alpha)
            tests.append(decide_recentred(self.recentring(question), statistic[part], plain, alpha))
        return TestBatch.join(tests)

    def _decide(self, steps: Steps, alpha: float, statistic: Array) -> TestBatch:
        critical = self.critical_values(steps, alpha)
        pvalue = self._pvalues(steps, statistic)
        return TestBatch.decide(statistic, critical, pvalue, alpha)

    def _pvalues(self, steps: Steps, statistic: Array) -> Array:
        """Find the smallest level that rejects, by bisection on the first step's quantile."""
        ratio = self.options.beta_ratio
        n_draws = self.draws.n_draws
        ordered = np.sort(steps.first, axis=1)[:, ::-1]
        every = np.arange(len(statistic))
        low = np.zeros_like(every)
        high = np.full_like(every, allowed_above(n_draws, ratio))
        pvalue = np.ones(len(statistic))
        while (low <= high).any():
            above = np.clip((low + high) // 2, 0, n_draws - 1)
            share = (steps.second(ordered[every, above]) >= statistic[:, None] - TIE).mean(axis=1)
            for_first = above / (n_draws * ratio)
            for_second = share / (1 - self.spent * ratio)
            pvalue = np.minimum(pvalue, np.maximum(for_first, for_second))
            rising = for_first < for_second
            low = np.where(rising, above + 1, low)
            high = np.minimum(
                np.where(rising, high, above - 1), (pvalue * n_draws * ratio).astype(int)
            )
        return pvalue

    def stepdown(self, point: Array, alpha: float) -> tuple[Array, Array]:
        """Reject, then repeat with the inequalities that are left (remark 2.2).

        Returns the last critical value that each moment met, and the round that rejected it, or 0.
        """
        moment, sign = self.sides
        t = self.problem.t_values(point)[0]
        left = np.arange(len(moment))
        critical = np.zeros(len(t))
        rounds = np.zeros(len(t), dtype=int)
        while len(left):
            critical[moment[left]] = value = self.critical_values_among(point, left, alpha)[0]
            rejected = moment[left][t[moment[left]] * sign[left] > value + TIE]
            if not len(rejected):
                break
            rounds[rejected] = rounds.max() + 1
            left = left[rounds[moment[left]] == 0]
        return critical, rounds

    def critical_values_among(self, points: Array, among: Array, alpha: float) -> Array:
        """Give the critical values of some of the inequalities."""
        return self.critical_values(self.steps(points, among), alpha)

    # The draws of both steps.

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """The moment and the sign of each inequality."""
        equality = self.problem.equality
        return (
            np.append(np.arange(len(equality)), np.flatnonzero(equality)),
            np.repeat([1.0, -1.0], [len(equality), equality.sum()]),
        )

    def inequalities(self, points: Array) -> Array:
        """Give the t value of each inequality: (points, inequalities)."""
        t = self.problem.t_values(points)
        return t[:, self.sides[0]] * self.sides[1] if self.problem.equality.any() else t

    def steps(self, points: Array, among: Array | None = None) -> Steps:
        """Set up the draws of steps 2 and 3, for all inequalities or only those `among`.

        For the max statistic at one point, `chunked_max` is a fast path where the draws are too
        large to hold at once.
        """
        largest = isinstance(self.statistic, MaxStatistic)
        if largest and len(points) == 1 and self.draws.width > CHUNK:
            first, drawn = chunked_max(self, points, among, self.options.beta_ratio)
        else:
            drawn = self.drawn(points, among)
            first = self.first_step(drawn.deviation)
        if isinstance(self.statistic, QLRStatistic):
            return Steps(first, self._distances(points, drawn, self.statistic))

        def second(critical: Array) -> Array:
            moved = self.moved(drawn, critical)
            if largest:
                return np.maximum(moved.max(axis=0), 0)
            return np.square(np.maximum(moved, 0, out=moved), out=moved).sum(axis=0)

        return Steps(first, second)

    def drawn(self, points: Array, among: Array | None) -> Resampled:
        """Give the draws of all inequalities, or of those `among`, each studentised as asked."""
        moment, sign = self.sides if among is None else (array[among] for array in self.sides)
        plain = among is None and not self.problem.equality.any()
        t, z, ratio = self.draws.at(points, None if plain else moment)
        if (sign < 0).any():
            t = t * sign[:, None, None]
            z = z * sign[:, None, None]
        if ratio is not None:
            z *= ratio
        return Resampled(t, z, ratio)

    def moved(self, drawn: Resampled, critical: Array) -> Array:
        """Step 3: add each inequality's slack to its draws: (inequalities, points, draws)."""
        slack = self.slack(drawn.t, critical[:, None])
        if drawn.ratio is None:
            return drawn.deviation + slack
        moved = slack * drawn.ratio
        moved += drawn.deviation
        return moved

    def _distances(
        self, points: Array, drawn: Resampled, statistic: QLRStatistic
    ) -> Callable[[Array], Array]:
        """Prepare the QLR statistic, with each draw's own correlation if it is studentised."""
        moment, sign = self.sides
        n_draws = self.draws.n_draws
        if self.own_errors:
            root, regular = matrix_root(
                np.concatenate([self.draws.own_correlations(point) for point in points])
            )
        else:
            root, regular = matrix_root(statistic.correlation(points))
        owner = np.arange(len(points) * n_draws) // (1 if self.own_errors else n_draws)
        root = root[:, moment] * sign[:, None]
        regular = regular & (sign > 0).all()

        def second(critical: Array) -> Array:
            moved = self.moved(drawn, critical).reshape(len(moment), -1).T
            return squared_distances(
                moved, root, regular, owner, np.zeros(len(moment), dtype=bool)
            ).reshape(len(points), -1)

        return second

    # For a search.

    def compare(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics and their critical values."""
        critical = [
            self.critical_values(self.steps(points[part]), question.alpha)
            for part in self.parts(points)
        ]
        return self.statistic.at(points), np.concatenate(critical)

    @property
    def has_nearby_critical_values(self) -> bool:
        """Whether the statistic is the largest t value."""
        return isinstance(self.statistic, MaxStatistic)

    def nearby_critical_values(self, point: Array, alpha: float) -> NearbyCriticalValues | None:
        """Hold the noise and the first step as they are at one point, and let the t values move.

        Only the highest inequalities move, and only the draws that can reach the quantile are kept.
        """
        if self.draws.width > CHUNK:
            return None
        beta = self.options.beta_ratio * alpha
        drawn = self.drawn(point[None], None)
        bound = upper_quantile(self.first_step(drawn.deviation), beta)
        order = np.argsort(-drawn.t[:, 0, 0], kind="stable")
        rows = order[:_NEARBY_ROWS]
        above = allowed_above(self.draws.n_draws, alpha - self.spent * beta)
        hopeful = self.moved(drawn._replace(t=drawn.t + 1.5), bound).max(axis=0)[0]
        kept = np.argsort(-hopeful, kind="stable")[: _NEARBY_DRAWS * above + 30]
        rest = self.moved(drawn, bound)[order[_NEARBY_ROWS:], 0][:, kept].max(axis=0, initial=0)
        deviation = drawn.deviation[rows][..., kept]
        ratio = None if drawn.ratio is None else drawn.ratio[rows][..., kept]

        def at(t: Array) -> Array:
            moved = self.moved(Resampled(t.T[rows, :, None], deviation, ratio), bound)
            draws = np.maximum(moved.max(axis=0), rest)
            return np.partition(draws, -1 - above, axis=1)[:, -1 - above]

        return NearbyCriticalValues(at, self.binding_from(float(bound[0])))

    @abstractmethod
    def binding_from(self, critical: float) -> float:
        """Give the t value above which `slack` is zero."""

    @cached_property
    def _linear(self) -> LinearProjection | None:
        """The fast search of a linear model, if it applies to this test."""
        applies = (
            self.n_draws
            and isinstance(self.statistic, MaxStatistic)
            and self.form
            and self.form.size > 1
        )
        return LinearProjection(self.form, self) if applies and self.form else None

    def _fast(self, question: Question) -> LinearProjection | None:
        return None if self.recentring(question) else self._linear

    def solves_together(
        self, subject: Sequence[Constraint] | ParameterFunction, question: Question
    ) -> bool:
        """Say whether the linear or the trust-region search answers this in a batch."""
        fast = self._fast(question.about(subject))
        if fast is not None and fast.serves(subject, question.alpha):
            return True
        return super().solves_together(subject, question)

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Take the fast search of a linear model if it applies, and else the general one."""
        fast = self._fast(question.about(null))
        return (fast.test(null, question) if fast else None) or super().test(null, question)

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Take the fast search of a linear model if it applies, and else the general one."""
        fast = self._fast(question.about(target))
        interval = fast.conf_set(target, question.alpha) if fast else None
        if interval:
            return interval.noting(PROJECTED)
        interval = super().conf_set(target, question)
        if not (self.form and self.own_errors and isinstance(self.statistic, MaxStatistic)):
            return interval
        return with_far_region(
            interval, target, self.form, partial(self.compare, question=question), question.alpha
        )


@dataclass(frozen=True)
class RomanoShaikhWolfOptions(TwoStepOptions):
    """Without `studentize` the test is Bai, Santos and Shaikh's RSW2, not Cox and Shi's."""

    beta_ratio: float = option(0.1, below=1)
    studentize: bool = option(True)
    statistic: str = option("max", STATISTICS)


class RomanoShaikhWolf(TwoStep):
    """The test (8): each mean is moved to the top of its confidence interval, or to zero."""

    info = MethodInfo("RSW", "Bai, Santos and Shaikh", RomanoShaikhWolfOptions)
    spent = 1

    def first_step(self, deviations: Array) -> Array:
        """Bound the means from above, (6)."""
        return -deviations.min(axis=0)

    def slack(self, t: Array, critical: Array) -> Array:
        """Give each mean's upper bound, or zero if that is less, (7)."""
        return np.clip(t + critical, DROPPED, 0)

    def binding_from(self, critical: float) -> float:
        """Give the t value above which `slack` is zero."""
        return -critical


@dataclass(frozen=True)
class ChernozhukovChetverikovKatoOptions(TwoStepOptions):
    """Without `studentize` the test is the paper's CCK2."""

    beta_ratio: float = option(0.02, below=0.5)
    studentize: bool = option(False)
    critical_value: str = option("bootstrap", ("bootstrap", "self_normalized"))


class ChernozhukovChetverikovKato(TwoStep):
    """The test (11): inequalities below minus twice the first critical value are dropped."""

    info = MethodInfo(
        "CCK", "Chernozhukov, Chetverikov and Kato", ChernozhukovChetverikovKatoOptions
    )
    spent = 2

    def first_step(self, deviations: Array) -> Array:
        """Take the largest deviation, (10)."""
        return deviations.max(axis=0)

    def slack(self, t: Array, critical: Array) -> Array:
        """Drop the inequalities that are clearly slack, (11)."""
        return np.where(t > -2 * critical, 0.0, DROPPED)

    def binding_from(self, critical: float) -> float:
        """Give a t value above which `slack` is zero, with room for that critical value to move."""
        return -1.98 * critical
