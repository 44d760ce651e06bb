"""Intervals and subvector tests by projection of a test of whole parameter vectors.

The interval of a function is its range over the accepted vectors. A null hypothesis is rejected
only if every vector in it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from ..numerics.base import Array
from ..numerics.budget import while_calls_last
from ..numerics.search.inversion import Evaluations, JumpGuide, invert_test
from ..numerics.search.optimiser import EvolutionStrategy
from ..numerics.search.projection import ProjectionSearch
from ..numerics.search.starts import feasible, limits, scatter, spread_out
from ..numerics.solvers import cmaes
from ..numerics.space import ParameterFunction, Scaling
from ..support.notes import Note
from .answers import ConfidenceSet, TestBatch
from .base import MomentMethod, Question
from .elimination import Elimination, eliminable, eliminated_for
from .problem import Problem
from .search.critical import CriticalValue, JointCriticalValue
from .search.lowest import most_accepted
from .searched_sets import searched_range
from .statistics import Statistic

# The note on every answer that projects a test of whole vectors.
PROJECTED = Note("Obtained by projection, which is conservative")
SAFETY = 1e-8  # keeps an end accepted when it is tested again with different rounding
_ROUNDS = 5  # the most rounds of the search for a null's largest p-value


class PointTest(ABC):
    """A test of whole parameter vectors, in the form that a search needs.

    A point's margin is about the number of standard errors by which it is rejected. It is at most
    zero where the point is accepted.
    """

    problem: Problem
    statistic: Statistic
    guide: JumpGuide | None = None
    notes: tuple[Note, ...] = ()  # on the tests that a search has made
    is_dear = False  # each function has its own critical values, which take long to compute
    smallest_pvalue = 1e-250  # p-values below this cannot be told apart
    tolerance = 1e-6  # of a search along one parameter, in standard errors
    finest = 1e-4  # of a search over several

    @abstractmethod
    def decisions(self, points: Array, alpha: float) -> TestBatch:
        """Test each point."""

    @abstractmethod
    def evaluate(self, points: Array, alpha: float) -> Evaluations:
        """Give each point's margin, with what a search along one parameter also needs."""

    def margin(self, points: Array, alpha: float) -> Array:
        """Give the margins (points,) that guide a search over several parameters."""
        return self.evaluate(points, alpha).margin

    def roots(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Give the roots of the statistics and of their critical values."""
        decisions = self.decisions(points, alpha)
        statistic = np.minimum(self.statistic.root(decisions.statistic), 1e30)
        return statistic * (1 + SAFETY), self.statistic.root(decisions.critical_value)

    def critical_value(self, alpha: float) -> CriticalValue | None:
        """Describe the test to the trust-region search, or give None to leave it to CMA-ES.

        A test with no detours of its own takes that search only where points are expensive.
        """
        if not self.problem.hints.expensive:
            return None
        statistic = self.statistic
        level = 1 - scipy.special.ndtri(alpha / 2)
        roots = partial(self.roots, alpha=alpha)
        return JointCriticalValue(statistic.source, statistic.size, level, roots)

    def seeds(self, scaling: Scaling, hints: Array | None) -> Array:
        """Give points of a null from which the search for its largest p-value starts."""
        if self.critical_value(0.5) is None:
            seeds = self.problem.best_fits(scaling)
        else:
            seeds = self.problem.starts_within(scaling)
        return seeds if hints is None else np.vstack([seeds, hints])

    def most_accepted(self, scaling: Scaling, seeds: Array, alpha: float) -> Array:
        """Search for the points with the least margin: (points, parameters)."""
        if (critical := self.critical_value(alpha)) is not None:
            return most_accepted(critical, scaling, seeds, len(self.problem.modes))
        rng = np.random.default_rng(0)
        more = np.vstack([seeds, scatter(scaling, seeds, 100 * scaling.size, rng)])
        return cmaes.minimise(
            lambda at, _: self.margin(at, alpha),
            scaling,
            more[spread_out(more, self.margin(more, alpha), scaling, 4, apart=0.5)],
            spread=0.5,
            tolerance=3 * self.finest,
        )[0]


def searched_set(
    method: MomentMethod,
    test: PointTest,
    target: ParameterFunction,
    scaling: Scaling,
    question: Question,
    alone: bool = False,
) -> ConfidenceSet | None:
    """Find a projection by the trust-region search, or give None if it does not apply.

    A formula with one free parameter is left to `confidence_set`, which finds every gap there.
    """
    is_cheap = not (test.problem.hints.expensive or test.is_dear)
    if _is_a_line(scaling, target) or (is_cheap and scaling.size < 2):
        return None
    if target.is_rough() and (is_cheap or (scaling.size < 2 and not test.is_dear)):
        return None
    if not scaling.size or (critical := test.critical_value(question.alpha)) is None:
        return None
    interval = searched_range(
        method,
        critical,
        scaling,
        target,
        question,
        alone=alone or test.is_dear,
        may_give_up=is_cheap,
    )
    if interval is None:
        return None
    notes = (PROJECTED,) if scaling.size > 1 else ()
    return ConfidenceSet(interval.image.pieces, notes, interval.image, interval.critical_roots)


def _is_a_line(scaling: Scaling, target: ParameterFunction) -> bool:
    """Say whether the target is the only free parameter, or a multiple of it."""
    free = np.flatnonzero(~scaling.space.pinned).tolist()
    return scaling.size == 1 and free == [target.axis]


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
    if (axis := target.axis) is None or not _is_a_line(scaling, target):
        optimiser = EvolutionStrategy(lambda at: test.margin(at, alpha) + SAFETY)
        image = ProjectionSearch(optimiser, target, scaling, seeds, reach, test.finest).run()
        return ConfidenceSet(image.pieces, (PROJECTED,) if scaling.size > 1 else (), image=image)

    space = scaling.space
    slope = float(np.asarray(target.slope)[axis])

    def along(values: Array) -> Array:
        points = np.repeat(seeds[:1], len(values), axis=0)
        points[:, axis] = values
        return points

    def read(values: Array) -> Evaluations:
        points = along(values)
        evaluations = test.evaluate(points, alpha)
        inside = space.contains(points, scaling.scale)
        return replace(evaluations, margin=np.where(inside, evaluations.margin + SAFETY, np.inf))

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
        return test.decisions(points[:1], alpha).at(points[:1])
    best = _best(test.decisions(points, alpha).at(points))
    is_rough = (critical := test.critical_value(alpha)) is not None and critical.source.is_rough
    with while_calls_last():
        for _ in range(1 if is_rough and scaling.size > 1 else _ROUNDS):
            if best.pvalue[0] >= 1:
                break
            level = float(np.clip(best.pvalue[0], test.smallest_pvalue, 0.999))
            points = test.most_accepted(scaling, points, level)
            before = best.pvalue[0]
            best = _best(TestBatch.join([best, test.decisions(points, alpha).at(points)]))
            if best.pvalue[0] <= max(before * 1.01, test.smallest_pvalue):
                break
    return replace(best.noting(PROJECTED), searched=True)


def _best(decisions: TestBatch) -> TestBatch:
    """Pick the test with the largest p-value, and among those the least statistic."""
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
    problem = method.problem
    reduced = eliminated_for(method.problem, target)
    test = test_of(reduced)
    scaling = test.statistic.restrict(problem.scaling)
    # What is eliminated, and so the test, depends on the target.
    alone = bool(eliminable(problem, problem.space, problem.space.pinned).any())
    if projected := searched_set(method, test, target, scaling, question, alone):
        return projected.noting(*test.notes)
    seeds, reach = method.starts(target, question)
    seeds = reduced.outer(np.vstack([seeds, problem.corners]))
    searched = (
        target if reduced.slot < 0 else ParameterFunction.coordinate(reduced.slot, len(target.uses))
    )
    interval = confidence_set(test, searched, reduced.scaling(seeds), seeds, question.alpha, reach)
    if reduced.slot >= 0 and target.slope is not None:  # the program's tolerance blurs its limits
        low, high = limits(problem.scaling, target, problem.centre)
        interval = replace(
            interval,
            pieces=[
                (max(a, low), min(b, high)) for a, b in interval.pieces if a <= high and b >= low
            ],
        )
    return interval.noting(*test.notes)
