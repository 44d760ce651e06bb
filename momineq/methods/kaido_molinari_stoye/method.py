"""Calibrated projection, applied to a model.

A value of a function of the parameters is accepted if, at some parameter vector that gives it, the
largest t value is at most that vector's calibrated critical value. The shared searches of
`inference.projection` find the ends, in place of the paper's E-A-M algorithm.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy

from ...exceptions import InputError
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import MethodInfo, Question
from ...inference.options import SharedOptions, option
from ...inference.projection import PROJECTED, PointTest
from ...inference.resampled import ProjectedMethod, ResampledTest, default_kappa
from ...inference.search.critical import CriticalValue, JointCriticalValue
from ...inference.units import STEEP, steepness
from ...numerics.base import Array, nonzero
from ...numerics.search.sizes import Largest
from ...numerics.search.trust_region import Search
from ...numerics.solvers.least_squares import hinge
from ...numerics.space import Constraint, ParameterFunction, ParameterSpace, Scaling, jacobian
from ...support import checks
from ...support.notes import Note
from .calibration import calibrated_draws, default_radius, selected_rows

_BEYOND = 0.18  # how far a detour raises the level, in standard errors
_RADIUS = 5.0  # a detour's first step, in standard errors
_SLACK = 20.0  # standard errors, beyond which an inequality's bend does not matter
_BEND = 0.1  # standard errors by which the t values may leave their tangent along the default box


@dataclass(frozen=True)
class CalibratedOptions(SharedOptions):
    """The options of calibrated projection.

    `rho` is the radius of the box of steps, and `kappa` is by default ``sqrt(log n)``. With
    `rescale` the box is measured in standard errors, and otherwise in the parameters' own units.
    """

    rho: float | None = None
    kappa: float | None = option(None)
    selection: str = option("smooth", ("smooth", "hard"), published="hard")
    rescale: bool = option(True, published=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rho is not None and (self.rho != 0 or self.rho is False):
            checks.between("rho", self.rho, 0)


class CalibratedProjection(ProjectedMethod):
    """The critical value depends on the question's subject: the null, or the function projected."""

    info = MethodInfo("Calibrated projection", "Kaido, Molinari and Stoye", CalibratedOptions)
    options: CalibratedOptions
    bootstraps = True

    @property
    def rho(self) -> float:
        """The radius of the box."""
        if self.options.rho is not None:
            return self.options.rho
        return default_radius(len(self.problem.equality), self.problem.scaling.size)

    def _slopes(self, point: Array, step: float = 1e-5) -> Array:
        problem = self.problem
        at = point[None]
        steps = step * self.problem.scaling.scale
        return jacobian(problem.t_values, at, problem.t_values(at), steps, problem.space)[0]

    @cached_property
    def scale(self) -> Array:
        """The box's units: the step in each parameter that violates binding moments by one.

        Where the moments bend, it is shortened until their gradient describes them over the box.
        """
        problem = self.problem
        centre = self.problem.centre
        space = self.problem.space
        if not self.options.rescale:  # the paper steps by lambda / sqrt(n)
            return np.full(len(centre), problem.units**-0.5)
        slopes = self._slopes(centre, 0.5)
        weights = 1 / np.maximum(steepness(slopes) / STEEP, 1)
        rising = [hinge(sign * slopes.T * weights, problem.equality) for sign in (1, -1)]
        # A slope may vanish at the centre.
        scale = 1 / np.maximum(
            np.linalg.norm(rising, axis=2).max(axis=0), 0.1 / self.problem.scaling.scale
        )
        # Measure each t value's second difference across the default box.
        reach = default_radius(len(weights), self.problem.scaling.size) * scale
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

    def _steps_within(
        self, point: Array, subject: Sequence[Constraint] | ParameterFunction
    ) -> ParameterSpace:
        """Give the parameter values that leave the null true, or the target as it is at `point`."""
        space = self.problem.space
        if not isinstance(subject, ParameterFunction):
            return space.restrict(subject)
        if subject.axis is None:
            return space.restrict([subject.equals(float(subject(point[None])[0]))])
        lower, upper = np.where(subject.uses, point, [space.lower, space.upper])
        return replace(space, lower=lower, upper=upper)

    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the largest t value and its calibrated draws. A whole vector can take no step."""
        draws = [self.calibrated_draws(each, question.subject) for each in points]
        return self.statistic.at(points), np.array(draws)

    def calibrated_draws(
        self, point: Array, subject: Sequence[Constraint] | ParameterFunction | None
    ) -> Array:
        """Give the draws (draws,) at one point. With no `subject` the parameters take no step."""
        problem = self.problem
        drawn = self.draws.at(point[None])
        slopes = np.zeros((len(drawn.t), len(point))) if subject is None else self._slopes(point)
        kappa = self.options.kappa or default_kappa(problem)
        offsets, slopes = selected_rows(
            drawn.t[:, 0, 0],
            drawn.deviation[:, 0],
            slopes,
            problem.equality,
            kappa,
            self.options.selection == "hard",
        )
        if subject is None:
            return offsets.max(axis=1).clip(min=0)
        return calibrated_draws(
            offsets, slopes, point, self._steps_within(point, subject), self.rho * self.scale
        )

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test the point of the null with the largest p-value."""
        decision = super().test(null, question)
        return replace(decision, notes=tuple(note for note in decision.notes if note != PROJECTED))

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Find the range of a function over the points that their own critical value accepts."""
        interval = super().conf_set(target, question)
        return replace(interval, notes=tuple(note for note in interval.notes if note != PROJECTED))

    def projects_one_test(self, targets: Sequence[ParameterFunction]) -> bool:
        """Each function's level is calibrated for it alone."""
        return False

    def notes(self) -> list[Note]:
        """Also report the box."""
        if "scale" not in vars(self) or not self.problem.scaling.size:
            return super().notes()
        units = ", ".join(
            f"{name} {size:.3g}" for name, size in zip(self.settings.names, self.scale, strict=True)
        )
        return [
            *super().notes(),
            Note(
                f"The box has the radius rho={self.rho:.4g}, in these units: {units}.", minor=True
            ),
        ]

    def departures(self) -> list[Note]:
        """Name the rule for slack moments and the box's units, where they are not the paper's."""
        changes = []
        if self.options.selection == "smooth" and not self.problem.equality.all():
            changes.append("slack moments are discounted smoothly")
        if self.options.rescale and (~self.problem.space.pinned).sum() > 1:
            changes.append("the box is measured in standard errors")
        notes = [Note(self.info.departure(" and ".join(changes)) + ".")] if changes else []
        return notes + super().departures()

    # For a search.

    def starts(
        self, target: ParameterFunction, question: Question
    ) -> tuple[Array, tuple[float, float]]:
        """Also start where the largest t value is least, as little else may be accepted."""
        points, reach = super().starts(target, question)
        return np.vstack([self.misfit.points[:1], points]), reach

    def solves_together(
        self, subject: Sequence[Constraint] | ParameterFunction, question: Question
    ) -> bool:
        """Each function has a critical value of its own, and so a search of its own."""
        return False

    def point_test(self, question: Question) -> PointTest:
        """Wrap the test for a search that evaluates few critical values, as they are costly."""
        return _CalibratedTest(self, question)


class _CalibratedTest(ResampledTest):
    """The test as a search sees it. Each critical value takes a linear program for every draw."""

    is_dear = True

    def critical_value(self, alpha: float) -> CriticalValue:
        """Describe the test to the trust-region search."""
        least = self.recentring.misfit.least if self.recentring else 0.0
        level = least - scipy.special.ndtri(alpha / 2)
        roots = partial(self.roots, alpha=alpha)
        return _CalibratedCriticalValue(self.statistic.source, self.statistic.size, level, roots)


class _CalibratedCriticalValue(JointCriticalValue):
    def detour(self, search: Search, scaling: Scaling) -> Search | None:
        """Look once a little beyond an end, since a dip in the critical value may cut the set."""
        if search.target is None or search.measure is not self.measure:
            return None
        return search.branch(Largest(self.measure.equality), search.size + _BEYOND, _RADIUS)
