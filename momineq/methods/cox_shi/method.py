"""The conditional chi-squared tests, CC and RCC.

Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and Subvector Inference in Moment
Inequality Models", sections 3.1 and 3.2.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...exceptions import InputError
from ...inference.base import ConfidenceSet, MomentMethod, Settings, Verdicts, require_invertible
from ...inference.problem import Problem
from ...inference.projection import confidence_set
from ...numerics.base import Array
from ...numerics.region import Constraint, Scalar
from .chi_squared import UNREFINED
from .search import Subvector, eliminable, test_region


class RefinedConditional(MomentMethod):
    """RCC: nuisance parameters are eliminated where that is exact, and projected elsewhere."""

    label = "RCC"
    conditional = True
    refine: ClassVar[bool] = True

    def __init__(self, problem: Problem, options: Any, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        require_invertible(problem, f"Method {self.label.lower()!r}")
        if settings.n_draws is not None:
            raise InputError(
                f"Method {self.label.lower()!r} draws nothing, so it takes no n_draws."
            )

    def test_points(self, points: Array, alpha: float) -> Verdicts:
        """Run the full-vector test of section 3.1."""
        nothing = np.zeros(points.shape[1], dtype=bool)
        return Subvector(self.problem, self.problem.region, nothing, self.refine).verdicts(
            points, alpha
        )

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> Verdicts:
        """Test the constraints, as further rows or as limits of the search."""
        if not self.allows(null):
            return Verdicts.impossible()
        return test_region(self.problem, null, alpha, self.refine, hints)

    def conf_set(self, target: Scalar, alpha: float) -> ConfidenceSet:
        """Invert the test of ``target == value``."""
        problem, region = self.problem, self.problem.region
        parts = target.ratio or (target,)
        linear = target.axis is None and all(part.slope is not None for part in parts)
        eliminated = eliminable(problem, region, region.pinned | (target.uses & (not linear)))
        extent = self.extent(target)
        carried = target if (eliminated & target.uses).any() else None
        test = Subvector(problem, region, eliminated, self.refine, carried, alpha)
        seeds = test.outer(self.seeds(extent))
        searched = target if carried is None else Scalar.coordinate(test.slot, len(eliminated))
        found = confidence_set(test, searched, test.chart(seeds), seeds, alpha, extent.reach)
        return replace(found, warnings=(UNREFINED,) * test.unrefined)

    def warnings(self) -> list[str]:
        """Warn where the paper's table 3 finds that the test rejects too often."""
        size, units = self.problem.given, self.problem.units
        crowded = size >= 10 and units < 18 * size
        return (
            super().warnings()
            + [
                f"With {size} moments and {units:,} {self.problem.unit_name}, {self.label} may "
                "reject too often (7 to 9% at a nominal 5% in Cox and Shi's table 3). "
                "Compare method='rsw'."
            ]
            * crowded
        )


class Conditional(RefinedConditional):
    """CC: the same test without the refinement."""

    label = "CC"
    refine = False
