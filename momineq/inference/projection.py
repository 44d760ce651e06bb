"""Marginal answers from a test of whole parameter vectors, by search over the accepted set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..numerics import evolution
from ..numerics.base import Array
from ..numerics.extremes import AcceptedSet
from ..numerics.region import Chart, Scalar
from ..numerics.scan import Guide, Readings, scan
from ..numerics.starts import feasible, scatter, spread_out
from ..support.notes import Note
from .answers import ConfidenceSet, Verdicts

PROJECTED = Note("Obtained by projection, which is conservative")
SAFETY = 1e-8  # keeps an end accepted when it is tested again with different rounding


class PointTest(ABC):
    """What a search needs of a test of single points."""

    guide: Guide | None = None
    smallest_pvalue = 1e-250  # p-values below this cannot be told apart
    tolerance = 1e-6  # of a scan along one parameter, in standard errors
    search_tolerance = 1e-4  # of a search over several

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
        )

    def most_accepted(self, chart: Chart, seeds: Array, alpha: float) -> Array:
        """Search for points of least margin."""
        more = np.vstack([seeds, scatter(chart, seeds, 100 * chart.size, np.random.default_rng(0))])
        starts = more[spread_out(more, self.margin(more, alpha), chart, 4, apart=0.5)]
        return evolution.minimise(
            lambda at, _: self.margin(at, alpha),
            chart,
            starts,
            spread=0.5,
            tolerance=3 * self.search_tolerance,
        )[0]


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
        image = test.search(target, chart, seeds, alpha, reach).image()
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
    for _ in range(5):
        if best.pvalue[0] >= 1:
            break
        level = float(np.clip(best.pvalue[0], test.smallest_pvalue, 0.999))
        points = test.most_accepted(chart, points, level)
        before, best = best.pvalue[0], _best(Verdicts.join([best, test.verdicts(points, alpha)]))
        if best.pvalue[0] <= max(before * 1.01, test.smallest_pvalue):
            break
    return replace(best.noting(PROJECTED), searched=True)


def _best(verdicts: Verdicts) -> Verdicts:
    return verdicts.take([int(np.lexsort([verdicts.statistic, -verdicts.pvalue])[0])])
