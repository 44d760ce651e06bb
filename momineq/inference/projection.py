"""Marginal answers from a test of whole parameter vectors, by search over the accepted set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..numerics import evolution
from ..numerics.base import Array
from ..numerics.effort import while_calls_last
from ..numerics.extremes import AcceptedSet, Beyond
from ..numerics.region import Chart, Scalar
from ..numerics.scan import Guide, Readings, scan
from ..numerics.starts import feasible, scatter, spread_out
from ..numerics.surrogate import Surrogate
from ..support.notes import Note
from .answers import ConfidenceSet, Verdicts
from .problem import DEAR_ACCURACY, Problem
from .statistics import Statistic

PROJECTED = Note("Obtained by projection, which is conservative")
SAFETY = 1e-8  # keeps an end accepted when it is tested again with different rounding


class PointTest(ABC):
    """What a search needs of a test of single points."""

    problem: Problem
    statistic: Statistic
    guide: Guide | None = None
    smallest_pvalue = 1e-250  # p-values below this cannot be told apart
    tolerance = 1e-6  # of a scan along one parameter, in standard errors
    finest = 1e-4  # of a search over several

    @property
    def search_tolerance(self) -> float:
        """The accuracy of a search over several parameters."""
        return DEAR_ACCURACY if self.problem.frugal else self.finest

    def surrogate(self, chart: Chart) -> Surrogate | None:
        """Predict the margin, where points are dear: the statistic, and a trend in the rest."""

        def size(points: Array) -> Array:
            return self.statistic.root(self.statistic(self.problem.t_values(points).T, points))

        found = self.problem.surrogate(chart, self.statistic.near)
        if found:
            found.judged = size
        return found

    @abstractmethod
    def verdicts(self, points: Array, alpha: float) -> Verdicts:
        """Test each point."""

    @abstractmethod
    def readings(self, points: Array, alpha: float) -> Readings:
        """Say how far each point is from being accepted, in about standard errors."""

    def margin(self, points: Array, alpha: float) -> Array:
        """Give a margin that guides a search in several dimensions."""
        return self.readings(points, alpha).margin

    def search(
        self, target: Scalar, chart: Chart, seeds: Array, alpha: float, reach: tuple[float, float]
    ) -> AcceptedSet:
        """Set up the search for the range of a function over the accepted set."""
        return AcceptedSet(
            lambda points: self.margin(points, alpha) + SAFETY,
            target,
            chart,
            seeds,
            reach,
            self.search_tolerance,
            self.surrogate(chart),
        )

    def most_accepted(self, chart: Chart, seeds: Array, alpha: float) -> Array:
        """Search for points of least margin."""
        surrogate, rng = self.surrogate(chart), np.random.default_rng(0)
        more = np.vstack(
            [seeds, scatter(chart, seeds, (8 if surrogate else 100) * chart.size, rng)]
        )
        margins = self.margin(more, alpha)
        if surrogate:
            surrogate.learn(more, margins)
        return evolution.minimise(
            lambda at, _: self.margin(at, alpha),
            chart,
            more[spread_out(more, margins, chart, 1 if surrogate else 4, apart=0.5)],
            spread=0.5,
            tolerance=3 * self.search_tolerance,
            surrogate=surrogate,
        )[0]

    def beyond(self, alpha: float) -> Beyond | None:
        """Give the search that checks each end, where the critical value may hide points."""
        return None


def confidence_set(
    test: PointTest,
    target: Scalar,
    chart: Chart,
    seeds: Array,
    alpha: float,
    reach: tuple[float, float],
) -> ConfidenceSet:
    """Find the values that `target` takes at accepted points of the chart's region."""
    seeds = feasible(chart, seeds)
    if not len(seeds):
        return ConfidenceSet([])
    axis = target.axis
    if (
        chart.size != 1
        or axis is None
        or chart.region.pinned.sum() != len(chart.scale) - 1
        or chart.region.pinned[axis]
    ):
        image = test.search(target, chart, seeds, alpha, reach).image(beyond=test.beyond(alpha))
        return ConfidenceSet(image.pieces, (PROJECTED,) if chart.size > 1 else (), image=image)

    region, slope = chart.region, float(np.asarray(target.slope)[axis])

    def along(values: Array) -> Array:
        points = np.repeat(seeds[:1], len(values), axis=0)
        points[:, axis] = values
        return points

    def read(values: Array) -> Readings:
        points = along(values)
        found, inside = test.readings(points, alpha), region.contains(points, chart.scale)
        return replace(found, margin=np.where(inside, found.margin + SAFETY, np.inf))

    pieces = scan(
        read,
        seeds[:, axis],
        abs(chart.basis[axis, 0]),
        region.lower[axis],
        region.upper[axis],
        guide=test.guide,
        tolerance=test.tolerance,
        reach=reach if slope > 0 else reach[::-1],
    )
    ends = np.sort(target.constant + slope * np.ravel(pieces)).reshape(-1, 2)
    return ConfidenceSet([(float(lower), float(upper)) for lower, upper in ends])


def most_favourable(test: PointTest, chart: Chart, seeds: Array, alpha: float) -> Verdicts:
    """Test a region by its point with the largest p-value.

    Each round asks for a point that is accepted at the level of the best p-value so far.
    """
    points = feasible(chart, seeds)
    if not len(points):
        return Verdicts.impossible()
    if not chart.size:
        return test.verdicts(points[:1], alpha)
    best = _best(test.verdicts(points, alpha))
    with while_calls_last():
        for _ in range(5):
            if best.pvalue[0] >= 1:
                break
            level = float(np.clip(best.pvalue[0], test.smallest_pvalue, 0.999))
            points = test.most_accepted(chart, points, level)
            before, best = (
                best.pvalue[0],
                _best(Verdicts.join([best, test.verdicts(points, alpha)])),
            )
            if best.pvalue[0] <= max(before * 1.01, test.smallest_pvalue):
                break
    return replace(best.noting(PROJECTED), searched=True)


def _best(verdicts: Verdicts) -> Verdicts:
    return verdicts.take([int(np.lexsort([verdicts.statistic, -verdicts.pvalue])[0])])
