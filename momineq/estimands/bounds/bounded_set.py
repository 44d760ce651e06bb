"""The estimated set of parameters whose bounds are estimated directly."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...inference.base import MethodInfo
from ...inference.estimate import IdentifiedInterval, SetEstimate
from ...inference.identified import IdentifiedSet
from ...inference.problem import Problem
from ...numerics.base import Array
from ...numerics.search.starts import feasible, limits
from ...numerics.space import Constraint, ParameterFunction, ParameterSpace, Scaling
from ...report.record import Facts
from .directions import embed, in_directions
from .ratios import ratio_set
from .scores import BoundsEstimator


class BoundedSet(SetEstimate):
    """The parameter values between the estimated bounds."""

    def __init__(self, estimator: BoundsEstimator, space: ParameterSpace, info: MethodInfo) -> None:
        self.estimator = estimator
        self._space = space
        self._takes_df = info.takes_df

    @cached_property
    def scaling(self) -> Scaling:
        """The parameter space, in units of about one standard error."""
        return Scaling(self._space, np.diag(1 / self.estimator.source.scale))

    @cached_property
    def centre(self) -> Array:
        """A point between the bounds, moved into the parameter space."""
        return feasible(self.scaling, self.estimator.source.centre[None])[0]

    @property
    def is_convex(self) -> bool:
        """The set is given by its bounds in every direction."""
        return True

    def limits(self, target: ParameterFunction) -> tuple[float, float]:
        """Give a function's range over the parameter space."""
        return limits(self.scaling, target, self.centre)

    def problem(self, directions: Array, cut: bool, guard: bool = False) -> Problem | None:
        """State the bounds on ``directions @ theta`` as moments, or give None if none is usable.

        The problem's parameters are those linear functions. With `cut`, each is confined to its
        range over the parameter space. With `guard`, the bounds are corrected for bias and
        skewness.
        """
        space = unbounded_space(len(directions))
        if cut:
            ends = [self.limits(ParameterFunction.linear(each)) for each in directions]
            space = ParameterSpace(*np.array(ends).T)
        return self.estimator(directions).problem(
            space, self.estimator.dependence.units, self._takes_df, guard
        )

    def interval(self, target: ParameterFunction) -> IdentifiedInterval:
        """Estimate a function's identified set.

        A linear function has its own bounds. A ratio takes the values whose linear null lies within
        its bounds. Any other function takes its range over the bounds of its parameters.
        """
        if self.is_ratio(target) and not self._is_point(target.uses):
            pieces = ratio_set(target, self.scaling, self.centre, self._beyond_the_bounds)
            points = self.centre[None].repeat(2, axis=0)
            pieces = pieces or [tuple(target(points))]
            return IdentifiedInterval(pieces[0][0], pieces[-1][1], points)
        directions, (reduced,) = in_directions([target], self.centre)
        if reduced.slope is None:
            if (problem := self.problem(directions, cut=True)) is None:
                return IdentifiedInterval(-np.inf, np.inf, self.centre[None].repeat(2, axis=0))
            interval = IdentifiedSet(problem).interval(reduced)
            return replace(interval, points=embed(target.uses, self.centre, interval.points))
        bounds = self.estimator(directions)
        ends = reduced.constant + reduced.slope[0] * bounds.ends[0]
        points = bounds.ends.T if bounds.points[0] is None else bounds.points[0]
        order = np.argsort(ends)
        lower, upper = np.clip(ends[order], *self.limits(target))
        return IdentifiedInterval(float(lower), float(upper), self._space.clip(points[order]))

    def is_ratio(self, target: ParameterFunction) -> bool:
        """Say whether a function is a ratio of linear functions, to be tested value by value.

        It is not treated so if the model has constraints, or bounds on the ratio's parameters. The
        estimated bounds of those parameters then serve better.
        """
        space = self._space
        if target.ratio is None or any(each.slope is None for each in target.ratio):
            return False
        is_bounded = np.isfinite([space.lower, space.upper])[:, target.uses].any()
        return not (space.constraints or is_bounded)

    def _is_point(self, uses: Array) -> bool:
        """Say whether the lower and upper bounds coincide for all the marked parameters."""
        lower, upper = self.estimator(np.eye(len(uses))[uses]).ends.T
        return bool((lower == upper).all())

    def _beyond_the_bounds(self, null: Constraint) -> float:
        """Give the standard errors by which a linear null lies outside its function's bounds."""
        lower, upper = self.estimator.source.bounds(np.asarray(null.value.slope)).ends
        gap = max(lower + null.value.constant, -null.value.constant - upper)
        return float(gap / self.scaling.unit(null.value, self.centre[None]))

    def facts(self) -> Facts:
        """Give the estimator's lines of the summary's heading."""
        return self.estimator.source.facts(self.estimator)

    def why_empty(self) -> str:
        """Say that only the model's bounds or constraints can empty a set."""
        return " The values that fit the data are outside the model's bounds or constraints."


def unbounded_space(size: int) -> ParameterSpace:
    """Give a space of `size` parameters with no bounds or constraints."""
    return ParameterSpace(np.full(size, -np.inf), np.full(size, np.inf))
