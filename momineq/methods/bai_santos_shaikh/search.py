"""A faster search for the max statistic of smooth moments. It changes no decision."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...inference.projection import SAFETY
from ...inference.resampled import ProjectedMethod, ResampledTest
from ...numerics.base import Array, Batched
from ...numerics.search.boundary import BoundarySearch, least_excess
from ...numerics.search.projection import Beyond, ProjectionSearch
from ...numerics.search.sqp import SQP
from ...numerics.space import ParameterFunction, Scaling

_MANY = 8  # parameters
_MOST_VIOLATED = 6  # inequalities whose critical value bounds that of all from below


class SmoothMaxTest(ResampledTest):
    """A point is accepted if all its `inequalities` are below one slowly changing level."""

    def __init__(
        self,
        method: ProjectedMethod,
        inequalities: Batched,
        critical_values_among: Callable[[Array, Array, float], Array],
    ) -> None:
        super().__init__(method)
        self._inequalities, self._critical_values_among = inequalities, critical_values_among

    def _critical_value(self, alpha: float, points: Array, bound: bool) -> Array:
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

    def _is_large(self, scaling: Scaling) -> bool:
        """Say whether pushing reaches as far as breeding, with far fewer levels read."""
        return self.problem.is_linear and scaling.size > _MANY

    def search(
        self,
        target: ParameterFunction,
        scaling: Scaling,
        seeds: Array,
        alpha: float,
        reach: tuple[float, float],
    ) -> ProjectionSearch:
        """Set up the search for the range of a function over the accepted set."""
        if self._is_large(scaling):
            return SQP(
                self._inequalities,
                lambda within, starts: self.most_accepted(within, starts, alpha),
                lambda at: (
                    self._inequalities(at).max(axis=1) - self._critical_value(alpha, at, False)
                ),
                target,
                scaling,
                seeds,
                reach,
                self.search_tolerance,
            )
        return BoundarySearch(
            self._inequalities,
            partial(self._critical_value, alpha),
            target,
            scaling,
            seeds,
            reach,
            self.search_tolerance,
        )

    def beyond(self, alpha: float) -> Beyond | None:
        """Check each end as a test would: a distant inequality may raise the critical value."""
        if self._is_large(self.problem.scaling):
            return None
        return lambda scaling, starts: self.most_accepted(
            scaling, np.vstack([self.problem.best_fits(scaling), starts]), alpha
        )

    def most_accepted(self, scaling: Scaling, seeds: Array, alpha: float) -> Array:
        """Search for points of least margin."""
        return least_excess(
            self._inequalities,
            partial(self._critical_value, alpha),
            scaling,
            seeds,
            2 * self.search_tolerance,
        )
