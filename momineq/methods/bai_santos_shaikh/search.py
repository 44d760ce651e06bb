"""A faster search for the max statistic of smooth moments. It changes no decision."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...inference.base import Question
from ...inference.projection import MANY_PARAMETERS, SAFETY, SmoothBoundary
from ...inference.resampled import ProjectedMethod, ResampledTest
from ...numerics.base import Array, Batched
from ...numerics.search.boundary import least_excess
from ...numerics.search.projection import Beyond
from ...numerics.space import Scaling

_MOST_VIOLATED = 6  # inequalities whose critical value bounds that of all from below


class SmoothMaxTest(ResampledTest):
    """A point is accepted if all its `inequalities` are below one slowly changing level."""

    def __init__(
        self,
        method: ProjectedMethod,
        question: Question,
        inequalities: Batched,
        critical_values_among: Callable[[Array, Array, float], Array],
    ) -> None:
        super().__init__(method, question)
        self._inequalities, self._critical_values_among = inequalities, critical_values_among

    def _critical_value(self, alpha: float, points: Array, bound: bool) -> Array:
        """Give the critical values, or lower bounds from the few most violated inequalities."""
        least = self.recentring.misfit.least if self.recentring else 0.0
        if not bound or not self.method.n_draws:
            return least + self.method.compare(points, self.question.at(alpha))[1] - SAFETY
        t = self._inequalities(points)
        worst, result = t.argmax(axis=1), np.zeros(len(points))
        for j in np.unique(worst[t.max(axis=1) > 0]):
            these = worst == j
            among = np.argsort(-t[these].mean(axis=0), kind="stable")[:_MOST_VIOLATED]
            result[these] = self._critical_values_among(points[these], among, alpha)
        return least + np.where(result > 0, result - SAFETY, result)

    def smooth_boundary(self, alpha: float) -> SmoothBoundary:
        """Give the t values, and the critical value that none may exceed."""
        t, critical = self._inequalities, partial(self._critical_value, alpha)
        return SmoothBoundary(
            t, lambda at: t(at).max(axis=1) - critical(at, False), critical_value=critical
        )

    def beyond(self, alpha: float) -> Beyond | None:
        """Check each end as a test would: a distant inequality may raise the critical value."""
        if self.problem.is_linear and self.problem.scaling.size > MANY_PARAMETERS:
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
