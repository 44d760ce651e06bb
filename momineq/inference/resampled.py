"""What the methods that resample have in common: their draws, and quantiles of them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from ..numerics.base import CHUNK, Array, chunks
from ..numerics.budget import while_calls_last
from ..numerics.search.inversion import Evaluations
from ..numerics.search.sizes import Largest
from ..numerics.space import Constraint, ParameterFunction
from ..resampling.draws import Draws, Resampling
from ..resampling.noisy import draws_of
from ..support.notes import Note
from .answers import TIE, ConfidenceSet, TestBatch
from .base import MomentMethod, Question, Settings
from .best_fit import ZERO
from .options import Options
from .problem import Problem
from .projection import SAFETY, PointTest, confidence_set, searched_set, test_by_projection
from .recentring import decide_recentred
from .requirements import require_invertible, require_room
from .search.critical import CriticalValue
from .search.largest import LargestCriticalValue, NearbyCriticalValues
from .searched_sets import group_of
from .statistics import STATISTICS

DEFAULT_DRAWS = 1_000  # bootstrap draws, unless the user gives `n_draws`
ACCEPTED = -1e-3  # the margin of a statistic of zero, whose critical value may be zero too
# The note for a model that has estimates, and no rows to resample.
NORMAL_DRAWS = Note(
    "The draws come from the estimates' normal limit, not from resampled rows.", minor=True
)
# Normal draws replace the bootstrap's if all three of these limits are met.
_HUGE_SAMPLE = 200_000  # the least number of distinct rows
_HUGE_CELL = 10_000  # the least number of observations in a cell
_MOST_IN_ONE_ROW = 0.002  # the largest share of a moment's variance that one row may hold
_FAR_POINTS = 6  # tested past each end, as studentised draws can make a far critical value huge
IN_CACHE = 250_000  # numbers that fit in the processor's cache


def allowed_above(n_draws: int, level: float) -> int:
    """Count the draws that may exceed the ``1 - level`` quantile."""
    return min(int(n_draws * level + TIE), n_draws - 1)


def default_kappa(problem: Problem) -> float:
    """Give Andrews and Soares' tuning parameter for moment selection, ``sqrt(log n)``."""
    return float(np.sqrt(np.log(max(problem.units, 3))))


def upper_quantile(draws: Array, level: float) -> Array:
    """Give the ``1 - level`` quantile along the last axis, with no interpolation."""
    place = draws.shape[-1] - 1 - allowed_above(draws.shape[-1], level)
    return np.partition(draws, place, axis=-1)[..., place]


def compare_with_draws(statistic: Array, draws: Array, alpha: float) -> TestBatch:
    """Compare statistics (points,) with their draws (points, draws)."""
    draws = np.maximum(draws, 0)
    pvalue = (draws >= statistic[:, None] - TIE).mean(axis=1)
    return TestBatch.decide(statistic, upper_quantile(draws, alpha), pvalue, alpha)


class ResamplingMethod(MomentMethod):
    """A method whose critical values come from one set of draws, which all questions share."""

    bootstraps = False  # its weights are the ordinary bootstrap's
    studentizes = False  # each draw is to be studentised by its own standard errors

    def __init__(self, problem: Problem, options: Options, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        self.n_draws = settings.n_draws or DEFAULT_DRAWS
        name = getattr(options, "statistic", "max")
        if name == "qlr":
            require_invertible(problem, "statistic='qlr'")
        width = problem.given * (problem.given if name == "qlr" else len(settings.names) + 1)
        # Weights come in pieces of `CHUNK` numbers, and each draw has a total for each piece.
        pieces = self.n_draws * len(problem.vce.dependence.multiplicity) / CHUNK
        require_room(self.n_draws, max(width, pieces))
        self.statistic = STATISTICS[name](problem)
        if self.statistic.degree == 1:  # noise alone takes much of the largest violation's room
            self.info = replace(self.info, short_share=0.25)

    @abstractmethod
    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics (points,) and their bootstrap draws (points, draws)."""

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Reject where the statistic exceeds the quantile of its draws."""
        batches = (self.statistic_and_draws(points[part], question) for part in self.parts(points))
        tests = [self.decide(statistic, draws, question) for statistic, draws in batches]
        return TestBatch.join(tests)

    def draws_behind(
        self, null: Sequence[Constraint], question: Question, decision: TestBatch
    ) -> Array | None:
        """Give the draws at the deciding point."""
        if not self.n_draws or decision.points is None:
            return None
        _, draws = self.statistic_and_draws(decision.points, question.about(null))
        return np.maximum(draws[0], 0)

    @property
    def own_errors(self) -> bool:
        """Whether each draw is studentised by its own standard errors. Normal draws have none."""
        return self.studentizes and self.problem.vce.dependence.resamples and not self._huge

    @cached_property
    def _huge(self) -> bool:
        """Whether every cell is so large that normal draws can replace resampling."""
        problem = self.problem
        rows = len(problem.vce.dependence.multiplicity)
        if self.options.as_published or not self.bootstraps or rows < _HUGE_SAMPLE:
            return False
        layout = problem.moments.layout
        values = problem.moments.values(problem.probes[:1])[0]
        if problem.unit_name != "rows" or layout.shares.min() * layout.nobs < _HUGE_CELL:
            return False
        squares = (values - values.mean(axis=1, keepdims=True)) ** 2
        return bool((squares.max(axis=1) <= _MOST_IN_ONE_ROW * squares.sum(axis=1)).all())

    def resampling(self, n_draws: int) -> Resampling:
        """Choose the weights: the ordinary bootstrap's, or Gaussian multipliers."""
        kind = Resampling.multinomial if self.bootstraps and not self._huge else Resampling.gaussian
        return kind(self.problem.vce.dependence, n_draws, self.settings.seed)

    @cached_property
    def draws(self) -> Draws:
        """The draws of the moments."""
        problem = self.problem
        resampling = self.resampling(self.n_draws or DEFAULT_DRAWS)
        return draws_of(
            problem.moments,
            problem.covariance,
            problem.vce,
            resampling,
            self.own_errors,
            self.settings.seed,
        )

    def decide(self, statistic: Array, draws: Array, question: Question) -> TestBatch:
        """Compare statistics (points,) with their draws (points, draws), recentred if so asked."""
        plain = partial(compare_with_draws, draws=draws, alpha=question.alpha)
        return decide_recentred(self.recentring(question), statistic, plain, question.alpha)

    def parts(self, points: Array) -> list[slice]:
        """Cut points into batches that fit in the cache, or larger ones if the draws are large."""
        return list(chunks(len(points), self.draws.width, max(IN_CACHE, self.draws.stored // 8)))

    def prepare(self) -> None:
        """Make the draws."""
        super().prepare()
        if self.n_draws:
            self.draws.prepare()

    def departures(self) -> list[Note]:
        """Say so if normal draws replace the bootstrap's."""
        if self.n_draws and self._huge:
            return [
                Note(self.info.departure("so many rows take draws from their normal limit") + ".")
            ]
        return [NORMAL_DRAWS] if self.n_draws and not self.problem.vce.dependence.resamples else []

    def tuning(self) -> dict[str, Any]:
        """Give kappa, for the methods that select moments."""
        values = self.options.values()
        return (
            {"kappa": values["kappa"] or default_kappa(self.problem)} if "kappa" in values else {}
        )


class ProjectedMethod(ResamplingMethod):
    """A test of whole parameter vectors, whose marginal answers are projections.

    A subclass needs only `info` and `statistic_and_draws`.
    """

    def compare(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics and their critical values, which is all that a search needs."""
        statistic, critical = np.empty((2, len(points)))
        for part in self.parts(points):
            statistic[part], draws = self.statistic_and_draws(points[part], question)
            critical[part] = upper_quantile(draws, question.alpha)
        return statistic, critical

    @property
    def has_nearby_critical_values(self) -> bool:
        """Whether the statistic is the largest t value, with `nearby_critical_values`."""
        return False

    def nearby_critical_values(self, point: Array, alpha: float) -> NearbyCriticalValues | None:
        """Say how the critical value moves with the t values near a point, if that is cheap."""
        return None

    def solves_together(
        self, subject: Sequence[Constraint] | ParameterFunction, question: Question
    ) -> bool:
        """Say whether the trust-region search finds this interval with the others."""
        return (
            isinstance(subject, ParameterFunction)
            and len(group_of(self, subject)) > 1
            and self.point_test(question.about(subject)).critical_value(question.alpha) is not None
        )

    def projects_one_test(self, targets: Sequence[ParameterFunction]) -> bool:
        """Say yes, unless a quadratic statistic is recentred for one restriction at a time."""
        return self.statistic.degree == 1 or not self.is_recentred

    def point_test(self, question: Question) -> PointTest:
        """Wrap the test in the form that a search needs."""
        return ResampledTest(self, question)

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test the point of the null that has the largest p-value."""
        scaling = self.statistic.restrict(self.problem.scaling.within(null))
        test = self.point_test(question.about(null))
        seeds = test.seeds(scaling, question.hints)
        decision = test_by_projection(test, scaling, seeds, question.alpha)
        if self.statistic.root(decision.statistic[0]) ** 2 > ZERO:
            return self._with_boundary(null, question, decision)
        # What the search left of a zero statistic must not count against the draws that are zero.
        critical = np.maximum(decision.critical_value, decision.statistic)
        return replace(decision, critical_value=critical, pvalue=np.ones(1))

    def _with_boundary(
        self, null: Sequence[Constraint], question: Question, decision: TestBatch
    ) -> TestBatch:
        """Also try the point that decides a one-sided null's boundary, which is in that null.

        The two searches may end at different points, and ``x >= 0`` must not be rejected where
        ``x = 0`` is accepted.
        """
        if len(null) != 1 or null[0].equality:
            return decision
        with while_calls_last():
            point = self.test([replace(null[0], equality=True)], question).points
            if point is not None:
                there = self.point_test(question.about(null)).decisions(point, question.alpha)
                if there.pvalue[0] > decision.pvalue[0]:
                    return replace(there.at(point).noting(*decision.notes), searched=True)
        return decision

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Project the joint confidence set."""
        test = self.point_test(question.about(target))
        scaling = self.statistic.restrict(self.problem.scaling)
        if searched := searched_set(self, test, target, scaling, question):
            return searched
        seeds, reach = self.starts(target, question)
        seeds = np.vstack([seeds, self.problem.corners])
        return confidence_set(test, target, scaling, seeds, question.alpha, reach)


class ResampledTest(PointTest):
    """Presents a `ProjectedMethod` to a search: the statistic's root less the critical value's."""

    tolerance = 1e-5
    finest = 2e-3  # far below the simulation error of a critical value

    def __init__(self, method: ProjectedMethod, question: Question) -> None:
        self.question = question
        self.recentring = method.recentring(question)
        self.method = method
        self.problem = method.problem
        self.statistic = method.statistic
        self.smallest_pvalue = 0.5 / method.n_draws if method.n_draws else 1e-12

    def decisions(self, points: Array, alpha: float) -> TestBatch:
        """Test each point."""
        return self.method.test_points(points, self.question.at(alpha))

    def roots(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Give the roots of the statistics and of their critical values, with no p-values."""
        statistic, critical = self.method.compare(points, self.question.at(alpha))
        if recentring := self.recentring:
            critical = recentring.misfit.least + recentring.allowed(critical, alpha)
        root = self.statistic.root
        return np.minimum(root(statistic), 1e30) * (1 + SAFETY), np.minimum(root(critical), 1e20)

    def critical_value(self, alpha: float) -> CriticalValue | None:
        """Describe the test to the trust-region search, with detours if the method has them."""
        method = self.method
        if not (method.has_nearby_critical_values and self.problem.has_slopes):
            return super().critical_value(alpha)
        least = self.recentring.misfit.least if self.recentring else 0.0
        measure = Largest(self.problem.equality)

        def nearby(point: Array) -> NearbyCriticalValues | None:
            plain = method.nearby_critical_values(point, alpha)
            return plain and plain._replace(at=lambda t: least + plain.at(t))

        return LargestCriticalValue(
            self.statistic.source,
            measure,
            least - scipy.special.ndtri(alpha / min(len(measure.moments), 20) / 2),
            partial(self.roots, alpha=alpha),
            nearby,
            _FAR_POINTS if method.own_errors else 2,
        )

    def evaluate(self, points: Array, alpha: float) -> Evaluations:
        """Give each point's margin."""
        statistic, critical = self.method.compare(points, self.question.at(alpha))
        if recentring := self.recentring:
            statistic = recentring.excess(statistic)
            critical = recentring.allowed(critical, alpha)
        statistic, critical = map(self.method.statistic.root, (statistic, critical))
        margin = np.minimum(statistic, 1e30) - np.minimum(critical, 1e20)  # never inf - inf
        accepted = np.minimum(margin, ACCEPTED)
        return Evaluations(np.where(statistic > 0, margin, accepted), margin > 2, margin[:, None])
