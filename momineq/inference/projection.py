"""Intervals and subvector tests by projection of a test of whole parameter vectors.

The interval of a function is its range over the accepted vectors. A null hypothesis is rejected
only if every vector in it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..numerics.base import Array, Batched
from ..numerics.budget import while_calls_last
from ..numerics.search.boundary import BoundarySearch
from ..numerics.search.inversion import Evaluations, JumpGuide, invert_test
from ..numerics.search.optimiser import EvolutionStrategy, Optimiser
from ..numerics.search.projection import Beyond, ProjectionSearch
from ..numerics.search.sqp import SQP
from ..numerics.search.starts import feasible, limits, scatter, spread_out
from ..numerics.solvers import cmaes
from ..numerics.solvers.surrogate import Surrogate
from ..numerics.space import ParameterFunction, Scaling
from ..support.notes import Note
from .answers import ConfidenceSet, TestBatch
from .base import MomentMethod, Question
from .elimination import Elimination, eliminated_for
from .problem import LOW_BUDGET_ACCURACY, Problem
from .statistics import Statistic

PROJECTED = Note("Obtained by projection, which is conservative")
SAFETY = 1e-8  # keeps an end accepted when it is tested again with different rounding


FEW_PARAMETERS, MANY_PARAMETERS = 3, 8  # where `choose_optimiser` changes its choice


@dataclass(frozen=True)
class SmoothBoundary:
    """An accepted set ``max(moments(theta)) <= critical value``, whose moments are smooth."""

    moments: Batched  # gives (points, moments)
    margin: Batched  # the left side less the right
    constant: bool = False  # the critical value does not depend on theta
    # Given where it is cheap enough to compute at many points. With True, a lower bound will do.
    critical_value: Callable[[Array, bool], Array] | None = None


class PointTest(ABC):
    """A test of whole parameter vectors, in the form that a search needs.

    A point's margin is about the number of standard errors by which it is rejected. It is at most
    zero where the point is accepted.
    """

    problem: Problem
    statistic: Statistic
    guide: JumpGuide | None = None
    notes: tuple[Note, ...] = ()  # on the tests that a search has made
    smallest_pvalue = 1e-250  # p-values below this cannot be told apart
    tolerance = 1e-6  # of a search along one parameter, in standard errors
    finest = 1e-4  # of a search over several

    @property
    def search_tolerance(self) -> float:
        """The accuracy of a search over several parameters."""
        return LOW_BUDGET_ACCURACY if self.problem.low_budget else self.finest

    def surrogate(self, scaling: Scaling) -> Surrogate | None:
        """Give a cheap approximation to the margin, if the moments are expensive to evaluate."""

        def size(points: Array) -> Array:
            return self.statistic.root(self.statistic.at(points))

        found = self.problem.surrogate(scaling, self.statistic.near)
        if found:
            found.judged = size
        return found

    @abstractmethod
    def decisions(self, points: Array, alpha: float) -> TestBatch:
        """Test each point."""

    @abstractmethod
    def evaluate(self, points: Array, alpha: float) -> Evaluations:
        """Give each point's margin, with what a search along one parameter also needs."""

    def margin(self, points: Array, alpha: float) -> Array:
        """Give the margins (points,) that guide a search over several parameters."""
        return self.evaluate(points, alpha).margin

    def smooth_boundary(self, alpha: float) -> SmoothBoundary | None:
        """Describe the accepted set by smooth functions, where that is possible."""
        return None

    def starts(self, seeds: Array, scaling: Scaling) -> Array:
        """Choose, among the seeds, those from which a search over several parameters starts."""
        return seeds

    def most_accepted(self, scaling: Scaling, seeds: Array, alpha: float) -> Array:
        """Search for the points with the least margin: (points, parameters)."""
        surrogate, rng = self.surrogate(scaling), np.random.default_rng(0)
        more = np.vstack(
            [seeds, scatter(scaling, seeds, (8 if surrogate else 100) * scaling.size, rng)]
        )
        margins = self.margin(more, alpha)
        if surrogate:
            surrogate.learn(more, margins)
        return cmaes.minimise(
            lambda at, _: self.margin(at, alpha),
            scaling,
            more[spread_out(more, margins, scaling, 1 if surrogate else 4, apart=0.5)],
            spread=0.5,
            tolerance=3 * self.search_tolerance,
            surrogate=surrogate,
        )[0]

    def beyond(self, alpha: float) -> Beyond | None:
        """Give a second search that checks each end, if the first one may miss accepted points."""
        return None


def choose_optimiser(test: PointTest, scaling: Scaling, alpha: float) -> Optimiser:
    """Choose how a projection finds its ends.

    We use sequential quadratic programming when the critical value is constant, or expensive to
    compute, as in calibrated projection, and in linear models with many parameters. Otherwise a
    smooth boundary is followed directly. Anything else takes CMA-ES, which needs no derivatives.
    """
    boundary = test.smooth_boundary(alpha)
    small = scaling.size < FEW_PARAMETERS or not scaling.space.is_polyhedron
    if boundary is None or (boundary.constant and small):
        return EvolutionStrategy(
            lambda at: test.margin(at, alpha) + SAFETY, test.surrogate(scaling)
        )
    if boundary.critical_value and not (test.problem.is_linear and scaling.size > MANY_PARAMETERS):
        return BoundarySearch(boundary.moments, boundary.critical_value)
    descend = partial(test.most_accepted, alpha=alpha)
    return SQP(boundary.moments, descend, boundary.margin, boundary.constant)


def confidence_set(
    test: PointTest,
    target: ParameterFunction,
    scaling: Scaling,
    seeds: Array,
    alpha: float,
    reach: tuple[float, float],
) -> ConfidenceSet:
    """Find the values that `target` takes at the accepted parameter vectors.

    With one free parameter we invert the test along it. With more we solve for the two ends, and
    then look for gaps between them.
    """
    seeds = feasible(scaling, seeds)
    if not len(seeds):
        return ConfidenceSet([])
    axis = target.axis
    if (
        scaling.size != 1
        or axis is None
        or scaling.space.pinned.sum() != len(scaling.scale) - 1
        or scaling.space.pinned[axis]
    ):
        optimiser, starts = choose_optimiser(test, scaling, alpha), test.starts(seeds, scaling)
        search = ProjectionSearch(optimiser, target, scaling, starts, reach, test.search_tolerance)
        image = search.run(beyond=test.beyond(alpha))
        return ConfidenceSet(image.pieces, (PROJECTED,) if scaling.size > 1 else (), image=image)

    space, slope = scaling.space, float(np.asarray(target.slope)[axis])

    def along(values: Array) -> Array:
        points = np.repeat(seeds[:1], len(values), axis=0)
        points[:, axis] = values
        return points

    def read(values: Array) -> Evaluations:
        points = along(values)
        found, inside = test.evaluate(points, alpha), space.contains(points, scaling.scale)
        return replace(found, margin=np.where(inside, found.margin + SAFETY, np.inf))

    pieces = invert_test(
        read,
        seeds[:, axis],
        abs(scaling.basis[axis, 0]),
        space.lower[axis],
        space.upper[axis],
        guide=test.guide,
        tolerance=test.tolerance,
        reach=reach if slope > 0 else reach[::-1],
    )
    ends = np.sort(target.constant + slope * np.ravel(pieces)).reshape(-1, 2)
    return ConfidenceSet([(float(lower), float(upper)) for lower, upper in ends])


def test_by_projection(test: PointTest, scaling: Scaling, seeds: Array, alpha: float) -> TestBatch:
    """Test a null hypothesis by the parameter vector in it that has the largest p-value.

    Each round looks for a vector that is accepted at the level of the largest p-value so far.
    """
    points = feasible(scaling, seeds)
    if not len(points):
        return TestBatch.impossible()
    if not scaling.size:
        return test.decisions(points[:1], alpha)
    best = _best(test.decisions(points, alpha))
    with while_calls_last():
        for _ in range(5):
            if best.pvalue[0] >= 1:
                break
            level = float(np.clip(best.pvalue[0], test.smallest_pvalue, 0.999))
            points = test.most_accepted(scaling, points, level)
            before, best = (
                best.pvalue[0],
                _best(TestBatch.join([best, test.decisions(points, alpha)])),
            )
            if best.pvalue[0] <= max(before * 1.01, test.smallest_pvalue):
                break
    return replace(best.noting(PROJECTED), searched=True)


def _best(decisions: TestBatch) -> TestBatch:
    return decisions.take([int(np.lexsort([decisions.statistic, -decisions.pvalue])[0])])


def invert_after_elimination(
    method: MomentMethod,
    target: ParameterFunction,
    question: Question,
    test_of: Callable[[Elimination], PointTest],
) -> ConfidenceSet:
    """Invert the test of ``target == value``, with the linear nuisance parameters eliminated.

    A linear combination, or a ratio of two, is eliminated too, and its value becomes a further row.
    """
    problem, reduced = method.problem, eliminated_for(method.problem, target)
    test, (seeds, reach) = test_of(reduced), method.starts(target, question)
    seeds = reduced.outer(np.vstack([seeds, problem.corners]))
    searched = (
        target if reduced.slot < 0 else ParameterFunction.coordinate(reduced.slot, len(target.uses))
    )
    found = confidence_set(test, searched, reduced.scaling(seeds), seeds, question.alpha, reach)
    if reduced.slot >= 0 and target.slope is not None:  # the program's tolerance blurs its limits
        low, high = limits(problem.scaling, target, problem.centre)
        found = replace(
            found,
            pieces=[(max(a, low), min(b, high)) for a, b in found.pieces if a <= high and b >= low],
        )
    return found.noting(*test.notes)
