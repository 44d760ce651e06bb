"""The estimated identified set: where the sample moments hold, or else are violated least."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import listing
from ..numerics.base import Array, NumericalFailure, nonzero
from ..numerics.budget import current, while_calls_last
from ..numerics.search.optimiser import EvolutionStrategy
from ..numerics.search.projection import ProjectionSearch
from ..numerics.search.starts import far_apart, scatter
from ..numerics.solvers.least_squares import hinge, minimise_squares, sum_of_squares
from ..numerics.solvers.lp import LinearProgram
from ..numerics.space import ParameterFunction, ParameterSpace, Scaling
from ..support.notes import Note
from .best_fit import ZERO
from .estimate import IdentifiedInterval, SetEstimate
from .problem import Problem
from .search.identified import rough_ranges, smooth_ranges
from .search.source import NONSMOOTH_STEP, SMOOTH_STEP, Residuals

# The note for a model whose sample moments cannot all hold.
_NOWHERE = Note(
    "The sample moments hold at no parameter value, so identified_set is where their squared "
    "violations, in standard errors, are least, or else the nearest value in the interval.",
    minor=True,
)
_SIGNS = np.array([-1.0, 1.0])  # of a lower and an upper end
_FULL_RANK = 1e-6  # the violated moments fix a point if their slopes' least eigenvalue is larger
_MOST_SHRUNK = 100.0  # the most by which `_in_own_errors` scales a moment up
# The rest are in standard errors.
_VIOLATED = 1e-4  # a smaller violation is the solver's error
_REACHED = 1e-9  # a violation that counts as none


class IdentifiedSet(SetEstimate):
    """The parameter values at which no moment is violated by more than at the best fit."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._known: dict[Hashable, IdentifiedInterval] = {}

    @cached_property
    def violations(self) -> Array:
        """By how many standard errors the best fit violates each moment: (moments,)."""
        problem = self.problem
        return hinge(problem.weighted(problem.centre[None])[0], problem.equality)

    @property
    def scaling(self) -> Scaling:
        """The parameter space, in units of about one standard error."""
        return self.problem.scaling

    @property
    def space(self) -> ParameterSpace:
        """The bounds and constraints, which take no search to find."""
        return self.problem.space

    @property
    def centre(self) -> Array:
        """A parameter vector that fits the data as well as any."""
        return self.problem.centre

    @property
    def holds(self) -> bool:
        """Whether the sample moments hold somewhere."""
        return not (self.scaling.size and np.abs(self.violations).max() > _VIOLATED)

    @property
    def is_convex(self) -> bool:
        """Linear moments hold on a polyhedron."""
        return self.problem.structure.is_linear

    def notes(self) -> list[Note]:
        """Say so if the sample moments hold nowhere."""
        return [] if self.holds else [_NOWHERE]

    def counts(self) -> dict[str, Any]:
        """Count the inequalities and equalities in use."""
        equality = self.problem.equality
        return {"inequalities": int((~equality).sum()), "equalities": int(equality.sum())}

    def why_empty(self) -> str:
        """Name the moments that the best fit violates, the worst first."""
        size = np.abs(self.violations)
        count = int((size > max(0.1 * size.max(), _VIOLATED)).sum())
        names = self.problem.moments.layout.names[np.argsort(-size, kind="stable")[:count]]
        return f" The moments in conflict are {listing(names, 6)}." if count else ""

    def interval(self, target: ParameterFunction) -> IdentifiedInterval:
        """Find the range of a function of the parameters."""
        problem = self.problem
        if problem.hints.interval and (known := problem.hints.interval(target)):
            return known
        if target.key in self._known:
            return self._known[target.key]
        slope = target.slope if problem.is_linear else None
        if not problem.scaling.size or (slope is not None and self._is_point):
            value = float(target(problem.minimisers[:1])[0])
            return IdentifiedInterval(value, value, problem.minimisers[[0, 0]])
        if slope is not None:
            self._known[target.key] = self._by_linear_programs(target, slope)
            return self._known[target.key]
        with while_calls_last():
            if problem.smooth or (problem.hints.expensive and problem.scaling.size > 1):
                return self._by_trust_region(target)
            return self._by_evolution(target)
        return IdentifiedInterval.of(target, problem.minimisers)

    def _excess(self, points: Array) -> Array:
        """Give each mean less its violation at the best fit, in standard errors at the best fit."""
        return self.problem.weighted(points) - self.violations

    def _in_own_errors(self, points: Array) -> Array:
        """Give the same signs as `_excess`, on a scale that saves steps where the noise shrinks."""
        problem = self.problem
        shrunk = problem.errors / nonzero(np.sqrt(problem.covariance.variance(points)))
        return self._excess(points) * shrunk.clip(1, _MOST_SHRUNK)

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """A linear model's set, as the rows ``low <= matrix @ step <= high`` around the centre."""
        problem = self.problem
        scaling = problem.scaling
        centre = problem.centre[None]
        constraints, normals, flat = scaling.linearise(centre)
        equality = np.concatenate([problem.equality, flat])
        room = np.where(
            equality, 0.0, np.maximum(-np.append(self._excess(centre), constraints), 0.0)
        )
        matrix = np.vstack([problem.slopes / problem.errors[:, None] @ scaling.basis, normals[0]])
        return matrix, np.where(equality, 0.0, -np.inf), room

    @cached_property
    def _is_point(self) -> bool:
        """Whether the set is one point. That is so if the violated moments have full rank."""
        rows = self._rows[0][np.flatnonzero(np.abs(self.violations) > _VIOLATED)]
        return len(rows) >= rows.shape[1] and np.linalg.eigvalsh(rows.T @ rows)[0] > _FULL_RANK

    def _by_linear_programs(self, target: ParameterFunction, slope: Array) -> IdentifiedInterval:
        """Find a linear function's range in a linear model, and check both ends."""
        scaling = self.problem.scaling
        centre = self.problem.centre
        program = LinearProgram(*self._rows)
        ends = []
        points = []
        for sign in _SIGNS:
            value, step = program.minimise(-sign * slope @ scaling.basis)
            if value == np.inf:
                raise NumericalFailure("the linear program for the identified set has no solution")
            points.append(
                centre if step is None else scaling.space.clip(centre + scaling.basis @ step)
            )
            ends.append(sign * np.inf if step is None else float(target(points[-1][None])[0]))
        extremes = np.array(points)
        worst = hinge(self._excess(extremes), self.problem.equality) / self._rounding(extremes)
        if np.abs(worst).max() > 1:
            raise NumericalFailure("an end of the identified set failed its check")
        return IdentifiedInterval(min(ends), max(ends), extremes, stretch=self.problem.stretch)

    def _rounding(self, points: Array) -> Array:
        """Give the violation of each linear moment that the solver's rounding can explain."""
        problem = self.problem
        size = np.abs(problem.slopes / problem.errors[:, None])
        return 1e-3 + size @ (1e-6 * np.abs(points - problem.centre) + 1e-12 * np.abs(points)).max(
            axis=0
        )

    @cached_property
    def members(self) -> Array:
        """Points spread over the set, including any separate parts that a search can find."""
        problem = self.problem
        scaling = problem.scaling
        starts = scatter(
            scaling,
            problem.minimisers,
            4 if problem.hints.expensive else 6 * scaling.size,
            np.random.default_rng(1),
            far=False,
        )
        points, values = minimise_squares(
            lambda at, _: self._excess(at),
            starts,
            problem.equality,
            scaling,
            step=SMOOTH_STEP if problem.smooth else NONSMOOTH_STEP,
            iterations=8 if problem.low_budget else 30,
        )
        if len(corners := problem.corners):
            points = np.vstack([points, corners])
            values = np.append(values, sum_of_squares(self._excess(corners), problem.equality))
        return np.vstack([problem.minimisers, points[values < ZERO]])

    @cached_property
    def _is_isolated(self) -> bool:
        """Whether the violated moments have full rank at each best fit, so that none can move."""
        problem = self.problem
        is_violated = np.abs(self.violations) > _VIOLATED
        if is_violated.sum() <= problem.scaling.size:
            return False
        points = far_apart(problem.minimisers, problem.scaling, 30)
        step = problem.effort.step
        slopes = problem.scaling.slopes(problem.weighted, points, problem.weighted(points), step)
        rows = slopes[:, is_violated]
        return bool(np.linalg.eigvalsh(rows.mT @ rows).min() > _FULL_RANK)

    def _by_trust_region(self, target: ParameterFunction) -> IdentifiedInterval:
        """Search for the ends of all parameters at once, unless `max_calls` limits each answer."""
        problem = self.problem
        if self._is_isolated:
            return IdentifiedInterval.of(target, problem.minimisers)
        parameters = problem.space.free_parameters
        keys = [function.key for function in parameters]
        is_counted = (budget := current()) is not None and budget.limit < np.inf
        group = parameters if target.key in keys and not is_counted else [target]
        members = problem.minimisers if problem.hints.expensive else self.members
        if target.key not in keys and not is_counted:
            members = np.vstack(
                [members, *(self.interval(parameter).points for parameter in parameters)]
            )
        search = smooth_ranges if problem.smooth else rough_ranges
        is_scaled = problem.hints.expensive and problem.smooth and not problem.holds_errors
        excess = self._in_own_errors if is_scaled and self.holds else self._excess
        source = Residuals(excess, problem.effort)
        intervals = search(source, problem.equality, problem.scaling, group, members)
        known = {
            function.key: interval for function, interval in zip(group, intervals, strict=True)
        }
        if target.slope is not None and not is_counted:
            self._known.update(known)
        return known[target.key]

    def _by_evolution(self, target: ParameterFunction) -> IdentifiedInterval:
        """Search for the ends by CMA-ES, which needs no slopes."""
        problem = self.problem
        allowed = np.abs(self.violations) + _REACHED

        def worst(t: Array, _: object = None) -> Array:
            return (np.where(problem.equality, np.abs(t), t) - allowed).max(axis=1)

        image = ProjectionSearch(
            EvolutionStrategy(lambda points: worst(problem.weighted(points))),
            target,
            problem.scaling,
            self.members,
        ).run(gaps=False)
        lower = image.pieces[0][0]
        upper = image.pieces[-1][1]
        points = np.where(np.isfinite([[lower], [upper]]), image.accepted[[0, -1]], problem.centre)
        return IdentifiedInterval(lower, upper, points)
