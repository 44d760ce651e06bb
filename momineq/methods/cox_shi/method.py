"""The test of sections 3.1 and 3.2, applied to a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...exceptions import InputError
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import MethodInfo, MomentMethod, Question, Settings
from ...inference.elimination import Elimination, completed, eliminable, eliminated_for
from ...inference.hotelling import quantile
from ...inference.linear.ends import Ends, is_bounded
from ...inference.linear.quadratic import least_point
from ...inference.options import SharedOptions
from ...inference.problem import Problem
from ...inference.projection import PROJECTED, SAFETY, invert_after_elimination, test_by_projection
from ...inference.recentring import Recentring, largest_gain
from ...inference.requirements import require_invertible
from ...inference.searched_sets import group_of
from ...inference.statistics import QLRStatistic
from ...moments.estimates import NormalLimit
from ...numerics.base import Array
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note
from .chi_squared import ChiSquared, Refinement, root_quantiles, test_each
from .path import along_the_path
from .projection import FaceSearch
from .search import Inversion

_SLOW = 3  # a projection over more nuisance parameters is slow, and gets a warning
_MANY_MOMENTS = 10  # from so many moments a small sample gets a warning: see the paper's table 3
_UNITS_PER_MOMENT = 18  # a sample is small if it has fewer rows or clusters for each moment


class RefinedConditional(MomentMethod):
    """RCC: nuisance parameters are eliminated where that is exact, and projected elsewhere."""

    info = MethodInfo("RCC", "Cox and Shi", conditional=True, takes_df=True)

    def __init__(self, problem: Problem, options: SharedOptions, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        require_invertible(problem, f"Method {self.info.label.lower()!r}")
        self.statistic = QLRStatistic(problem)
        if settings.n_draws is not None:
            raise InputError(
                f"Method {self.info.label.lower()!r} draws nothing, so it takes no n_draws."
            )

    @property
    def refinement(self) -> Refinement:
        """How the refinement is computed."""
        return "published" if self.options.as_published else "quick"

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Run the full-vector test of section 3.1."""
        nothing = np.zeros(points.shape[1], dtype=bool)
        whole = Elimination(self.problem, self.problem.space, nothing)
        return test_each(whole, points, question.alpha, self.refinement, self.recentring(question))

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test a null hypothesis. It adds rows to the quadratic program, or limits the search."""
        if not self.estimate.allows(null):
            return TestBatch.impossible()
        problem = self.problem
        scaling = self.problem.scaling.within(null)
        eliminated = eliminable(problem, scaling.space, scaling.space.pinned)
        alpha = question.alpha
        recentring = self.recentring(question.about(null))
        reduced = Elimination(problem, scaling.space, eliminated)
        test = Inversion(reduced, self.refinement, alpha, recentring)
        seeds = problem.centre[None]
        if reduced.searched:
            if self._faces and (fast := self._faces.test(null, alpha, recentring)):
                return fast
            if test.critical_value(alpha) is not None:
                scaling = self.statistic.restrict(scaling)
                return test_by_projection(test, scaling, test.seeds(scaling, question.hints), alpha)
            seeds = test.seeds(scaling, question.hints)
        seeds = reduced.outer(seeds)
        return test_by_projection(test, reduced.scaling(seeds), seeds, alpha)

    def deciding_point(self, null: Sequence[Constraint], decision: TestBatch) -> Array | None:
        """Fill in the eliminated parameters."""
        if decision.points is not None:
            decision = decision.at(completed(self.problem, null, decision.points[0])[None])
        return super().deciding_point(null, decision)

    def solves_together(
        self, subject: Sequence[Constraint] | ParameterFunction, question: Question
    ) -> bool:
        """Say whether the trust-region search finds this interval with the others."""
        problem = self.problem
        return (
            isinstance(subject, ParameterFunction)
            and len(group_of(self, subject)) > 1
            and problem.has_slopes
            and not problem.is_linear
            and not eliminable(problem, problem.space, problem.space.pinned).any()
        )

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Invert the test of ``target == value``. A linear model first tries `_linear_set`."""
        recentring = self.recentring(question.about(target))
        test = partial(
            Inversion, refinement=self.refinement, alpha=question.alpha, recentring=recentring
        )
        interval = None if recentring else self._linear_set(target, question.alpha, test)
        return interval or invert_after_elimination(self, target, question, test)

    def projects_one_test(self, targets: Sequence[ParameterFunction]) -> bool:
        """Say yes if nothing is eliminated."""
        eliminates = any(eliminated_for(self.problem, each).eliminated.any() for each in targets)
        return not (eliminates or self.is_recentred)

    def advice(self, subject: Sequence[Constraint] | ParameterFunction) -> list[Note]:
        """Warn before a projection over many parameters."""
        functions = (
            [subject]
            if isinstance(subject, ParameterFunction)
            else [each.value for each in subject]
        )
        if not functions or self.problem.equality.all():
            return []
        named = ParameterFunction(np.any([each.uses for each in functions], axis=0))
        if (count := self._projected(named)) <= _SLOW:
            return []
        text = (
            f"{self.info.label} must project over {count} other parameters, which is conservative "
            "and can be slow. method='mr' does not project, so its intervals are often shorter."
        )
        return [Note(text, warn=True)]

    def _linear_set(
        self, target: ParameterFunction, alpha: float, test_of: Callable[[Elimination], Inversion]
    ) -> ConfidenceSet | None:
        """Find a linear model's interval by a fast path, or give None if neither applies.

        `FaceSearch` projects over parameters that cannot be eliminated. If all can be, and the
        covariance is fixed, `along_the_path` follows the statistic.
        """
        if (form := self.form) is None or target.slope is None:
            return None
        problem = self.problem
        space = self.problem.space
        if not (eliminable(problem, space, space.pinned) | space.pinned).all():
            if self._faces is None or target.axis is None or self._projected(target) < 1:
                return None
            interval = self._faces.conf_set(target, alpha)
            return interval and interval.noting(PROJECTED)
        if not form.is_fixed or not is_bounded(form, self.estimate, target):
            return None
        ends = Ends.of(form, self.estimate, [target])
        if not self.estimate.holds:
            if (start := least_point(form)) is None:
                return None
            ends.x[:] = start
        reduced = eliminated_for(problem, target)
        test = test_of(reduced)
        df = problem.vce.df

        def margins(values: Array) -> Array:
            points = np.repeat(reduced.outer(problem.centre[None]), len(values), axis=0)
            if target.axis is None:
                points[:, reduced.slot] = values
            else:
                slope = np.asarray(target.slope)[target.axis]
                points[:, target.axis] = (values - target.constant) / slope
            return test.evaluate(points, alpha).margin + SAFETY

        roots = root_quantiles(len(form.offsets), alpha, df)
        least = root_quantiles(1, min(2 * alpha, 1.0), df)[1] if self.refinement else roots[1]
        pieces = along_the_path(ends, form, margins, roots, least)
        return None if pieces is None else ConfidenceSet(pieces, test.notes)

    def _projected(self, target: ParameterFunction) -> int:
        """Count the nuisance parameters that cannot be eliminated."""
        problem = self.problem
        space = self.problem.space
        held = space.pinned | target.uses
        return int((~eliminable(problem, space, held) & ~held).sum())

    @cached_property
    def _faces(self) -> FaceSearch | None:
        """The fast projection of a linear model, if it applies."""
        if self.form is None or self.problem.space.equality.any() or self.problem.equality.all():
            return None
        if self.problem.equality.any() and self.form.size <= _SLOW + 1:
            return None  # an equality can cut the accepted faces apart, and here a search is quick
        return FaceSearch(self.form, self.estimate, self._test_with)

    def _test_with(
        self, eliminated: Array, recentring: Recentring | None
    ) -> Callable[[Array, float], TestBatch]:
        reduced = Elimination(self.problem, self.problem.space, eliminated)
        return partial(test_each, reduced, refinement=self.refinement, recentring=recentring)

    def may_recentre_to(self, target: ParameterFunction, values: Array, question: Question) -> bool:
        """Say whether recentring might accept these values, with no search.

        The statistic at the best fit serves as an upper bound on its least value.
        """
        if target.axis is None or self._projected(target):
            return True
        problem = self.problem
        reduced = eliminated_for(self.problem, target)
        points = np.repeat(reduced.outer(problem.centre[None]), 1 + len(values), axis=0)
        points[1:, target.axis] = (values - target.constant) / np.asarray(target.slope)[target.axis]
        least, *others = ChiSquared(reduced.programs(problem.space.clip(points)), None).statistic
        most = quantile(1, question.alpha, problem.vce.df) * largest_gain(problem, least)
        return bool(min(others) <= least + most)

    def notes(self) -> list[Note]:
        """Also warn where the paper's table 3 finds that the test rejects too often."""
        notes = super().notes()
        size = self.problem.given
        units = self.problem.units
        df = self.problem.vce.df
        name = self.problem.unit_name
        if isinstance(self.problem.vce.dependence, NormalLimit):
            return notes  # the rows are stand-ins, and their model says what is unreliable
        if df < size:
            text = (
                f"The covariance of {size} moments has only {df:.1f} degrees of freedom, as the "
                f"{name} are few or unequal, so {self.info.label} is unreliable. Use fewer cells, "
                "or method='rsw'."
            )
            notes.append(Note(text, warn=True))
        elif np.isinf(df) and size >= _MANY_MOMENTS and units < _UNITS_PER_MOMENT * size:
            text = (
                f"With {size} moments and {units:,} {name}, {self.info.label} may "
                "reject too often (7 to 9% at a nominal 5% in Cox and Shi's table 3). "
                "Compare method='rsw'."
            )
            notes.append(Note(text, warn=True))
        return notes


class Conditional(RefinedConditional):
    """CC: the same test without the refinement."""

    info = replace(RefinedConditional.info, label="CC")
    refinement = None
