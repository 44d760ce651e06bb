"""A fit's questions, put to the test of sections 3.1 and 3.2."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ...exceptions import InputError
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import MomentMethod, Settings, require_invertible
from ...inference.elimination import Elimination, eliminable
from ...inference.options import SharedOptions
from ...inference.problem import Problem
from ...inference.projection import confidence_set, test_by_projection
from ...inference.statistics import QLRStatistic
from ...moments.estimates import NormalLimit
from ...numerics.base import Array
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note
from .chi_squared import UNREFINED, test_each
from .search import Inversion

_MANY_MOMENTS, _UNITS_PER_MOMENT = 10, 18  # table 3 over-rejects with 10 moments and 100 rows


class RefinedConditional(MomentMethod):
    """RCC: nuisance parameters are eliminated where that is exact, and projected elsewhere."""

    label = "RCC"
    conditional = takes_df = True
    refine: ClassVar[bool] = True

    def __init__(self, problem: Problem, options: SharedOptions, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        require_invertible(problem, f"Method {self.label.lower()!r}")
        self.statistic = QLRStatistic(problem)
        if settings.n_draws is not None:
            raise InputError(
                f"Method {self.label.lower()!r} draws nothing, so it takes no n_draws."
            )

    def test_points(self, points: Array, alpha: float) -> TestBatch:
        """Run the full-vector test of section 3.1."""
        nothing = np.zeros(points.shape[1], dtype=bool)
        whole = Elimination(self.problem, self.problem.space, nothing)
        return test_each(whole, points, alpha, self.refine, self.recentring)

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> TestBatch:
        """Test the constraints, as further rows or as limits of the search."""
        if not self.allows(null):
            return TestBatch.impossible()
        problem, scaling = self.problem, self.scaling.within(null)
        eliminated = eliminable(problem, scaling.space, scaling.space.pinned)
        seeds = problem.centre[None]
        if not (eliminated | scaling.space.pinned).all():
            seeds = problem.best_fits(scaling)
            if hints is not None:
                seeds = np.vstack([seeds, hints])
        reduced = Elimination(problem, scaling.space, eliminated)
        recentring = self.restricting(len(null)).recentring
        seeds, test = reduced.outer(seeds), Inversion(reduced, self.refine, alpha, recentring)
        return test_by_projection(test, reduced.scaling(seeds), seeds, alpha)

    def conf_set(self, target: ParameterFunction, alpha: float) -> ConfidenceSet:
        """Invert the test of ``target == value``."""
        problem, space = self.problem, self.problem.space
        parts = target.ratio or (target,)
        linear = target.axis is None and all(part.slope is not None for part in parts)
        eliminated = eliminable(problem, space, space.pinned | (target.uses & (not linear)))
        interval = self.span(target)
        carried = target if (eliminated & target.uses).any() else None
        reduced = Elimination(problem, space, eliminated, carried)
        seeds = reduced.outer(np.vstack([self.seeds(interval), problem.corners]))
        test = Inversion(reduced, self.refine, alpha, self.restricting(1).recentring)
        searched = (
            target
            if carried is None
            else ParameterFunction.coordinate(reduced.slot, len(eliminated))
        )
        found = confidence_set(test, searched, reduced.scaling(seeds), seeds, alpha, interval.reach)
        return found.noting(UNREFINED) if test.unrefined else found

    def notes(self) -> list[Note]:
        """Also warn where the paper's table 3 finds that the test rejects too often."""
        notes, size, units = (
            super().notes() + self.options.describe(),
            self.problem.given,
            self.problem.units,
        )
        df, name = self.problem.vce.df, self.problem.unit_name
        if df < size and not isinstance(self.problem.vce.dependence, NormalLimit):
            text = (
                f"The covariance of {size} moments has only {df:.1f} degrees of freedom, as the "
                f"{name} are few or unequal, so {self.label} is unreliable. Use fewer cells, "
                "or method='rsw'."
            )
            notes.append(Note(text, warn=True))
        elif np.isinf(df) and size >= _MANY_MOMENTS and units < _UNITS_PER_MOMENT * size:
            text = (
                f"With {size} moments and {units:,} {name}, {self.label} may "
                "reject too often (7 to 9% at a nominal 5% in Cox and Shi's table 3). "
                "Compare method='rsw'."
            )
            notes.append(Note(text, warn=True))
        return notes


class Conditional(RefinedConditional):
    """CC: the same test without the refinement."""

    label = "CC"
    refine = False
