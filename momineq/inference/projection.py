"""Marginal answers from a test of whole parameter vectors, by search over the accepted set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..numerics.base import Array
from ..numerics.budget import while_calls_last
from ..numerics.search.inversion import Evaluations, JumpGuide, invert_test
from ..numerics.search.projection import Beyond, ProjectionSearch
from ..numerics.search.starts import feasible, scatter, spread_out
from ..numerics.solvers import cmaes
from ..numerics.solvers.surrogate import Surrogate
from ..numerics.space import ParameterFunction, Scaling
from ..support.notes import Note
from .answers import ConfidenceSet, TestBatch
from .problem import LOW_BUDGET_ACCURACY, Problem
from .statistics import Statistic

PROJECTED = Note("Obtained by projection, which is conservative")
SAFETY = 1e-8  # keeps an end accepted when it is tested again with different rounding


class PointTest(ABC):
    """What a search needs of a test of single points."""

    problem: Problem
    statistic: Statistic
    guide: JumpGuide | None = None
    smallest_pvalue = 1e-250  # p-values below this cannot be told apart
    tolerance = 1e-6  # of a scan along one parameter, in standard errors
    finest = 1e-4  # of a search over several

    @property
    def search_tolerance(self) -> float:
        """The accuracy of a search over several parameters."""
        return LOW_BUDGET_ACCURACY if self.problem.low_budget else self.finest

    def surrogate(self, scaling: Scaling) -> Surrogate | None:
        """Predict the margin, where points are expensive: the statistic, and a trend in the rest."""

        def size(points: Array) -> Array:
            return self.statistic.root(self.statistic(self.problem.t_values(points).T, points))

        found = self.problem.surrogate(scaling, self.statistic.near)
        if found:
            found.judged = size
        return found

    @abstractmethod
    def decisions(self, points: Array, alpha: float) -> TestBatch:
        """Test each point."""

    @abstractmethod
    def evaluate(self, points: Array, alpha: float) -> Evaluations:
        """Say how far each point is from being accepted, in about standard errors."""

    def margin(self, points: Array, alpha: float) -> Array:
        """Give a margin that guides a search in several dimensions."""
        return self.evaluate(points, alpha).margin

    def search(
        self,
        target: ParameterFunction,
        scaling: Scaling,
        seeds: Array,
        alpha: float,
        reach: tuple[float, float],
    ) -> ProjectionSearch:
        """Set up the search for the range of a function over the accepted set."""
        return ProjectionSearch(
            lambda points: self.margin(points, alpha) + SAFETY,
            target,
            scaling,
            seeds,
            reach,
            self.search_tolerance,
            self.surrogate(scaling),
        )

    def most_accepted(self, scaling: Scaling, seeds: Array, alpha: float) -> Array:
        """Search for points of least margin."""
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
        """Give the search that checks each end, where the critical value may hide points."""
        return None


def confidence_set(
    test: PointTest,
    target: ParameterFunction,
    scaling: Scaling,
    seeds: Array,
    alpha: float,
    reach: tuple[float, float],
) -> ConfidenceSet:
    """Find the values that `target` takes at accepted points of the scaling's space."""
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
        image = test.search(target, scaling, seeds, alpha, reach).image(beyond=test.beyond(alpha))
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
    """Test a space by its point with the largest p-value.

    Each round asks for a point that is accepted at the level of the best p-value so far.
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
