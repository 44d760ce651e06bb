"""A fit's questions, put to calibrated projection.

A value of a function of the parameters is accepted if, at some parameter vector that gives it, the
largest t value is at most that vector's calibrated level.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...exceptions import InputError
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.identified import IdentifiedInterval
from ...inference.options import SharedOptions
from ...inference.projection import PROJECTED, PointTest
from ...inference.resampled import ProjectedMethod, upper_quantile
from ...inference.units import STEEP, steepness
from ...numerics.base import Array, nonzero
from ...numerics.solvers.least_squares import hinge
from ...numerics.space import Constraint, ParameterFunction, ParameterSpace, jacobian
from ...support import checks
from ...support.notes import Note
from .calibration import calibrated_draws, default_radius, selected_rows
from .search import Calibrated

_SLACK = 20.0  # standard errors, beyond which an inequality's bend does not matter
_BEND = 0.1  # standard errors by which the t values may leave their tangent along the default box


@dataclass(frozen=True)
class CalibratedOptions(SharedOptions):
    """`rho` is the radius of the box of steps, and `kappa` is by default ``sqrt(log n)``."""

    rho: float | None = None
    kappa: float | None = None
    selection: str = "smooth"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None and (self.rho != 0 or self.rho is False):
            checks.between("rho", self.rho, 0)
        if self.kappa is not None:
            checks.between("kappa", self.kappa, 0)
        checks.choice("selection", self.selection, ("smooth", "hard"))


class CalibratedProjection(ProjectedMethod):
    """The level depends on the question, so each is put to a copy that knows it."""

    label = "Calibrated projection"
    options_type = CalibratedOptions
    options: CalibratedOptions
    bootstraps = True
    _null: Sequence[Constraint] | None = None  # what a step must leave true; None for no step
    _target: ParameterFunction | None = None  # or the function that it must leave as it is

    @property
    def rho(self) -> float:
        """The radius of the box."""
        if self.options.rho is not None:
            return self.options.rho
        return default_radius(len(self.problem.equality), self.scaling.size)

    def _slopes(self, point: Array, step: float = 1e-5) -> Array:
        problem, at = self.problem, point[None]
        steps = step * self.scaling.scale
        return jacobian(problem.t_values, at, problem.t_values(at), steps, problem.space)[0]

    @cached_property
    def scale(self) -> Array:
        """The box's units: the step in each parameter that violates binding moments by one.

        Where the moments bend, it is shortened until their gradient describes them over the box.
        """
        problem, centre, space = self.problem, self.centre, self.problem.space
        slopes = self._slopes(centre, 0.5)
        weights = 1 / np.maximum(steepness(slopes) / STEEP, 1)
        rising = [hinge(sign * slopes.T * weights, problem.equality) for sign in (1, -1)]
        # A slope may vanish at the centre.
        scale = 1 / np.maximum(np.linalg.norm(rising, axis=2).max(axis=0), 0.1 / self.scaling.scale)
        reach = default_radius(len(weights), self.scaling.size) * scale
        way = np.where(space.upper - centre > centre - space.lower, 1, -1)
        steps = space.clip(centre + way * reach) - centre
        start, middle, end = (
            problem.t_values(centre + share * np.diag(steps)) for share in (0, 0.5, 1)
        )
        near = weights * (problem.equality | (start > -_SLACK))
        bend = 2 * np.linalg.norm((start - 2 * middle + end) * near, axis=1)
        return scale / np.sqrt(np.maximum(bend * (reach / nonzero(np.abs(steps))) ** 2 / _BEND, 1))

    def prepare(self) -> None:
        """Refuse moments that have no gradient."""
        super().prepare()
        if not self.problem.smooth:
            raise InputError(
                "Method 'kms' needs the moments' gradients, and these moments step as the "
                "parameters move. Use method='mr' or 'rsw'."
            )
        _ = self.scale, self.misfit

    def _steps_within(self, point: Array) -> ParameterSpace:
        space = self.problem.space
        if self._target is not None:
            if (axis := self._target.axis) is None:
                return space.restrict([self._target.equals(float(self._target(point[None])[0]))])
            own = np.arange(len(point)) == axis
            return replace(
                space,
                lower=np.where(own, point, space.lower),
                upper=np.where(own, point, space.upper),
            )
        return space.restrict(self._null or ())

    def calibrated_draws(self, point: Array, calibrated: bool = True) -> Array:
        """Give each draw's level at one point. Without calibration no step is taken."""
        problem, drawn = self.problem, self.draws.at(point[None])
        moves = calibrated and (self._null is not None or self._target is not None)
        slopes = self._slopes(point) if moves else np.zeros((len(drawn.t), len(point)))
        kappa = self.options.kappa or float(np.sqrt(np.log(max(problem.units, 3))))
        offsets, slopes = selected_rows(
            drawn.t[:, 0, 0],
            drawn.deviation[:, 0],
            slopes,
            problem.equality,
            kappa,
            self.options.selection == "hard",
        )
        if not moves:
            return offsets.max(axis=1).clip(min=0)
        return calibrated_draws(
            offsets, slopes, point, self._steps_within(point), self.rho * self.scale
        )

    def largest(self, points: Array) -> Array:
        """Give the statistics."""
        return self.statistic(self.problem.t_values(points).T, points)

    def test_points(self, points: Array, alpha: float) -> TestBatch:
        """Test each point. As a whole vector it can take no step."""
        return self.against(
            self.largest(points), np.array([self.calibrated_draws(each) for each in points]), alpha
        )

    def _asking(self, null: Sequence[Constraint] | None, target: ParameterFunction | None) -> Self:
        other = copy.copy(self)
        other._null, other._target = null, target
        return other

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> TestBatch:
        """Test the point of the null with the largest p-value."""
        found = ProjectedMethod.test(self._asking(null, None), null, alpha, hints)
        return replace(found, notes=tuple(each for each in found.notes if each != PROJECTED))

    def conf_set(self, target: ParameterFunction, alpha: float) -> ConfidenceSet:
        """Find the range of a function over the points that its level accepts."""
        found = ProjectedMethod.conf_set(self._asking(None, target), target, alpha)
        return replace(found, notes=tuple(each for each in found.notes if each != PROJECTED))

    def notes(self) -> list[Note]:
        """Also report the box."""
        if "scale" not in vars(self) or not self.scaling.size:
            return super().notes()
        units = ", ".join(
            f"{name} {size:.3g}" for name, size in zip(self.settings.names, self.scale, strict=True)
        )
        return [
            *super().notes(),
            Note(f"The box has the radius rho={self.rho:.4g}, in these units: {units}."),
        ]

    # For a search.

    def compare(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Give the statistics and their critical values."""
        return self.largest(points), np.array(
            [upper_quantile(self.calibrated_draws(each), alpha) for each in points]
        )

    def seeds(self, interval: IdentifiedInterval) -> Array:
        """Start from the least largest t value too: little else may be accepted."""
        return np.vstack([self.misfit.points[:1], super().seeds(interval)])

    def point_test(self) -> PointTest:
        """Present the test to a search that reads few levels."""
        return Calibrated(self, self.calibrated_draws)
