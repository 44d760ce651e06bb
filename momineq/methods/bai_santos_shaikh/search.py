"""A faster search for the max statistic of smooth moments. It changes no decision."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...inference.projection import SAFETY
from ...inference.resampled import Comparison, ProjectedMethod
from ...numerics.ascent import Ascent, least_excess
from ...numerics.base import Array, Batched
from ...numerics.extremes import AcceptedSet, Beyond
from ...numerics.push import Push
from ...numerics.region import Chart, Scalar

_MANY = 8  # parameters
_MOST_VIOLATED = 6  # inequalities whose critical value bounds that of all from below


class LargestOfSmooth(Comparison):
    """A point is accepted if all its `inequalities` are below one slowly changing level."""

    def __init__(
        self,
        method: ProjectedMethod,
        inequalities: Batched,
        critical_values_among: Callable[[Array, Array, float], Array],
    ) -> None:
        super().__init__(method)
        self._inequalities, self._critical_values_among = inequalities, critical_values_among

    def _level(self, alpha: float, points: Array, bound: bool) -> Array:
        """Give the critical values, or lower bounds from the few most violated inequalities."""
        least = self.method.misfit.least if self.method.recentring else 0.0
        if not bound or not self.method.n_draws:
            return least + self.method.compare(points, alpha)[1] - SAFETY
        t = self._inequalities(points)
        worst, result = t.argmax(axis=1), np.zeros(len(points))
        for j in np.unique(worst[t.max(axis=1) > 0]):
            these = worst == j
            among = np.argsort(-t[these].mean(axis=0), kind="stable")[:_MOST_VIOLATED]
            result[these] = self._critical_values_among(points[these], among, alpha)
        return least + np.where(result > 0, result - SAFETY, result)

    def _is_large(self, chart: Chart) -> bool:
        """Say whether pushing reaches as far as breeding, with far fewer levels read."""
        return self.problem.is_linear and chart.size > _MANY

    def search(
        self, target: Scalar, chart: Chart, seeds: Array, alpha: float, reach: tuple[float, float]
    ) -> AcceptedSet:
        """Set up the search for the range of a function over the accepted set."""
        if self._is_large(chart):
            return Push(
                self._inequalities,
                lambda within, starts: self.most_accepted(within, starts, alpha),
                lambda at: self._inequalities(at).max(axis=1) - self._level(alpha, at, False),
                target,
                chart,
                seeds,
                reach,
                self.search_tolerance,
            )
        return Ascent(
            self._inequalities,
            partial(self._level, alpha),
            target,
            chart,
            seeds,
            reach,
            self.search_tolerance,
        )

    def beyond(self, alpha: float) -> Beyond | None:
        """Check each end as a test would: a distant inequality may raise the critical value."""
        if self._is_large(self.problem.chart):
            return None
        return lambda chart, starts: self.most_accepted(
            chart, np.vstack([self.problem.best_fits(chart), starts]), alpha
        )

    def most_accepted(self, chart: Chart, seeds: Array, alpha: float) -> Array:
        """Search for points of least margin."""
        return least_excess(
            self._inequalities, partial(self._level, alpha), chart, seeds, 2 * self.search_tolerance
        )
