"""A search that reads the calibrated level, which is expensive, only a few times for each end."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...inference.projection import SAFETY
from ...inference.resampled import ProjectedMethod, ResampledTest, upper_quantile
from ...numerics.base import Array
from ...numerics.search.projection import ProjectionSearch
from ...numerics.search.sqp import SQP
from ...numerics.search.starts import spread_out
from ...numerics.space import ParameterFunction, Scaling


class Calibrated(ResampledTest):
    """`calibrated_draws` gives a point's draws, and with a second argument False, cheap upper bounds."""

    def __init__(
        self, method: ProjectedMethod, calibrated_draws: Callable[[Array, bool], Array]
    ) -> None:
        super().__init__(method)
        self._draws = calibrated_draws

    def _inequalities(self, points: Array) -> Array:
        t = self.problem.t_values(points)
        return np.hstack([t, -t[:, self.problem.equality]])

    def margin(self, points: Array, alpha: float) -> Array:
        """Give the largest t value less the level, or less a bound on it where that rejects."""
        recentring = self.method.recentring
        found = self._inequalities(points).max(axis=1) - (
            recentring.misfit.least if recentring else 0
        )
        for j in np.flatnonzero(found < 10):
            plain = upper_quantile(self._draws(points[j], False), alpha)
            near_accepted = found[j] < plain + 0.5
            found[j] -= (
                upper_quantile(self._draws(points[j], True), alpha) if near_accepted else plain
            )
        return found

    def search(
        self,
        target: ParameterFunction,
        scaling: Scaling,
        seeds: Array,
        alpha: float,
        reach: tuple[float, float],
    ) -> ProjectionSearch:
        """Set up the search for the range of a function over the accepted set."""
        seeds = seeds[
            spread_out(seeds, np.arange(len(seeds)), scaling, 3 + len(self.problem.modes))
        ]
        seeds = np.vstack([seeds, self.problem.modes[1:]])
        return SQP(
            self._inequalities,
            lambda within, starts: self.most_accepted(within, starts, alpha),
            lambda points: self.margin(points, alpha) + SAFETY,
            target,
            scaling,
            seeds,
            reach,
            self.search_tolerance,
        )

    def most_accepted(self, scaling: Scaling, seeds: Array, alpha: float) -> Array:
        """Minimise the largest t value. The level changes far more slowly."""
        points, values = self.statistic.minimise(
            lambda at, _: self.problem.t_values(at).T, seeds, scaling, hard=False
        )
        return points[spread_out(points, values, scaling, 3)]
