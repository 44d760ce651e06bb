"""The procedures, applied to a moment inequality model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...inference.answers import TestBatch
from ...inference.base import MomentMethod, Settings, require_invertible
from ...inference.options import SharedOptions
from ...inference.problem import Problem
from ...numerics.base import Array
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note
from .for_moments import MomentCriterion
from .options import MomentOptions
from .procedures import MonteCarlo

_MOVING_ERRORS = 0.1  # standard errors that change by a larger share are not fixed


class MomentMonteCarlo(MonteCarlo, MomentMethod):
    """The criterion is recentred, so its sets are never empty."""

    options_type: ClassVar[type[MomentOptions]] = MomentOptions
    conditional = True
    has_spec_test, tests_directly = True, False
    options: MomentOptions
    specification_test: ClassVar[type[MomentMethod]]  # another method, since it has none itself

    def __init__(self, problem: Problem, options: MomentOptions, settings: Settings) -> None:
        require_invertible(problem, "Method 'qlr_mc'")
        MomentMethod.__init__(self, problem, options, settings)
        MonteCarlo.__init__(self, None, options, settings)

    @cached_property
    def criterion(self) -> MomentCriterion:  # type: ignore[override]
        """The GMM criterion."""
        return MomentCriterion(
            self.problem.frozen() if self.options.weighting == "optimal" else self.problem
        )

    @property
    def centre(self) -> Array:
        """A point that fits the data as well as any."""
        return self.problem.centre

    def recentred(self) -> None:
        """Give nothing, as the criterion is recentred already."""

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> TestBatch:
        """Test that the identified set meets the null."""
        if null:
            return super().test(null, alpha)
        other = self.specification_test
        found = other(self.problem, SharedOptions(), replace(self.settings, n_draws=None)).test(
            [], alpha
        )
        return found.noting(
            Note(f"This is the {other.label} test, as the QLR criterion has none of its own")
        )

    def notes(self) -> list[Note]:
        """Also warn of a rejected model, and of fixed weights that fit only part of the set."""
        notes = MomentMethod.notes(self) + MonteCarlo.notes(self)
        notes.append(Note(f"The specification test is {self.specification_test.label}'s."))
        misfit = self.scaling.size and self.identified.is_empty
        if misfit and self._spec_pvalue <= self.settings.alpha:
            text = (
                f"The data reject the model (p-value {self._spec_pvalue:.3f}), so its identified "
                "set may be empty: these sets are for the values that fit it least badly."
            )
            notes.append(Note(text + self.why_empty(), warn=True, on_specification=False))
        if self.options.weighting == "optimal" and self._variance_moves:
            text = (
                f"The moments' standard errors change by more than {_MOVING_ERRORS:.0%} over the "
                "identified set, so weighting='optimal' is not valid here. Use the default "
                "weighting."
            )
            notes.append(Note(text, warn=True, on_specification=False))
        return notes

    @cached_property
    def _spec_pvalue(self) -> float:
        return float(self.test([], self.settings.alpha).pvalue[0])

    @cached_property
    def _variance_moves(self) -> bool:
        problem, size = self.problem, len(self.problem.centre)
        points = np.vstack(
            [
                problem.centre,
                *(self.interval(ParameterFunction.coordinate(j, size)).points for j in range(size)),
            ]
        )
        errors = np.sqrt(problem.covariance.variance(points))
        return bool((np.abs(errors - errors[0]) > _MOVING_ERRORS * errors[0]).any())
