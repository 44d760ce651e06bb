"""The test of sections 3.1 and 3.2, applied to a model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...exceptions import InputError
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import MethodInfo, MomentMethod, Question, Settings
from ...inference.elimination import Elimination, eliminable
from ...inference.options import SharedOptions
from ...inference.problem import Problem
from ...inference.projection import invert_after_elimination, test_by_projection
from ...inference.requirements import require_invertible
from ...inference.statistics import QLRStatistic
from ...moments.estimates import NormalLimit
from ...numerics.base import Array
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note
from .chi_squared import Refinement, test_each
from .search import Inversion

_MANY_MOMENTS, _UNITS_PER_MOMENT = 10, 18  # table 3 over-rejects with 10 moments and 100 rows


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
        problem, scaling = self.problem, self.problem.scaling.within(null)
        eliminated = eliminable(problem, scaling.space, scaling.space.pinned)
        seeds = problem.centre[None]
        if not (eliminated | scaling.space.pinned).all():
            seeds = problem.best_fits(scaling)
            if question.hints is not None:
                seeds = np.vstack([seeds, question.hints])
        reduced = Elimination(problem, scaling.space, eliminated)
        alpha, recentring = question.alpha, self.recentring(question.about(null))
        seeds, test = reduced.outer(seeds), Inversion(reduced, self.refinement, alpha, recentring)
        return test_by_projection(test, reduced.scaling(seeds), seeds, alpha)

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Invert the test of ``target == value``."""
        recentring = self.recentring(question.about(target))
        test = partial(
            Inversion, refinement=self.refinement, alpha=question.alpha, recentring=recentring
        )
        return invert_after_elimination(self, target, question, test)

    def notes(self) -> list[Note]:
        """Also warn where the paper's table 3 finds that the test rejects too often."""
        notes, size, units = (super().notes(), self.problem.given, self.problem.units)
        df, name = self.problem.vce.df, self.problem.unit_name
        if df < size and not isinstance(self.problem.vce.dependence, NormalLimit):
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
