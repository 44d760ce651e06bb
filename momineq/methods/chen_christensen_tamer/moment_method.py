"""The procedures, applied to a moment inequality model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...inference.base import MomentMethod, Settings, Verdicts, require_invertible
from ...inference.problem import Problem
from ...numerics.base import Array
from ...numerics.region import Constraint, Scalar
from ...support import checks
from ..cox_shi.search import test_region
from .for_moments import MomentCriterion
from .procedures import MonteCarlo, MonteCarloOptions


@dataclass(frozen=True)
class MomentOptions(MonteCarloOptions):
    """`weighting` is continuously updated (4), or optimal and held fixed (5)."""

    weighting: str = "continuous"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("weighting", self.weighting, ("continuous", "optimal"))


class MomentMonteCarlo(MonteCarlo, MomentMethod):
    """The criterion is recentred, so its sets are never empty. RCC tests the specification."""

    options_type = MomentOptions
    conditional = True
    has_spec_test = True

    def __init__(self, problem: Problem, options: Any, settings: Settings) -> None:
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

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> Verdicts:
        """Test that the identified set meets the null."""
        if null:
            return super().test(null, alpha)
        found = test_region(self.problem, [], alpha, refine=True)
        return replace(
            found,
            notes=(*found.notes, "This is the RCC test, as the QLR criterion has none of its own"),
        )

    def notes(self) -> list[str]:
        """Also say where the specification test comes from."""
        return MomentMethod.notes(self) + super().notes() + ["The specification test is RCC's."]

    def warnings(self) -> list[str]:
        """Also warn of a rejected model, and of fixed weights that fit only part of the set."""
        found, alpha = MomentMethod.warnings(self) + super().warnings(), self.settings.alpha
        if self.chart.size and self.identified.is_empty and (pvalue := self._spec_pvalue) <= alpha:
            found.append(
                f"The data reject the model (p-value {pvalue:.3f}), so its identified set may be "
                f"empty: "
                f"these sets are for the values that fit it least badly.{self.why_empty()}"
            )
        if self.options.weighting == "optimal" and self._variance_moves:
            found.append(
                "The moments' standard errors change by more than 10% over the identified set, so "
                "weighting='optimal' is not valid here. Use the default weighting."
            )
        return found

    @cached_property
    def _spec_pvalue(self) -> float:
        return float(self.test([], self.settings.alpha).pvalue[0])

    @cached_property
    def _variance_moves(self) -> bool:
        problem, size = self.problem, len(self.problem.centre)
        points = np.vstack(
            [problem.centre, *(self.extent(Scalar.coordinate(j, size)).points for j in range(size))]
        )
        errors = np.sqrt(problem.covariance.variance(points))
        return bool((np.abs(errors - errors[0]) > 0.1 * errors[0]).any())
