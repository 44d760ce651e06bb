"""Shortcuts for the max statistic, which change no decision.

One is a faster search for smooth moments. The other serves inequalities that are too many to hold
at once.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from ...inference.base import Question
from ...inference.projection import MANY_PARAMETERS, SAFETY, SmoothBoundary
from ...inference.resampled import ProjectedMethod, ResampledTest, upper_quantile
from ...inference.statistics import DROPPED
from ...numerics.base import Array, Batched, chunks
from ...numerics.search.boundary import least_excess
from ...numerics.search.projection import Beyond
from ...numerics.space import Scaling
from ...resampling.draws import Draws, Resampled

_MOST_VIOLATED = 6  # inequalities whose critical value bounds that of all from below


class SmoothMaxTest(ResampledTest):
    """A point is accepted if all its t values are below a critical value that changes slowly."""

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
        """Search beyond each end, since far inequalities may raise the critical value."""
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


_PART = 200_000  # numbers read at a time, which fit in the processor's cache


class Stepped(Protocol):
    """The members of `TwoStep` that are used here."""

    @property
    def draws(self) -> Draws:
        """The draws of the moments."""

    def inequalities(self, points: Array) -> Array:
        """Give the t value of each inequality."""

    def drawn(self, points: Array, among: Array | None) -> Resampled:
        """Take the draws of some inequalities."""

    def first_step(self, deviations: Array) -> Array:
        """Give each draw's worst deviation."""

    def slack(self, t: Array, critical: Array) -> Array:
        """Give what the second step adds to each deviation."""

    def moved(self, drawn: Resampled, critical: Array) -> Array:
        """Give the second step's t values."""


def chunked_max(
    test: Stepped, point: Array, among: Array | None, beta_ratio: float
) -> tuple[Array, Resampled]:
    """Give both steps' draws for very many inequalities, reading them a few at a time.

    We keep only the entries that can be some draw's maximum. The first step's critical value lies
    between its values at the levels 0 and `beta_ratio`. An inequality that binds even at the lower
    one is finished in the first pass, and the others are read again.
    """
    t, n_draws = test.inequalities(point)[0], test.draws.n_draws
    order = np.arange(len(t)) if among is None else among
    order = order[np.argsort(-t[order], kind="stable")]
    first, floor, again = np.full((1, n_draws), -np.inf), np.zeros(n_draws), []
    for part in chunks(len(order), n_draws, _PART):
        z = test.drawn(point, order[part]).deviation
        first = np.maximum(first, test.first_step(z))
        if test.slack(t[order[part][-1:]], upper_quantile(first, beta_ratio)).any():
            again.append(order[part])
        else:
            floor = np.maximum(floor, z.max(axis=0)[0])
    low, high = upper_quantile(first, beta_ratio), first.max(axis=1)
    # Each entry is a draw, a t value, a deviation and a ratio. The floor covers the rest.
    entries = [np.zeros((4, 0))]
    for index in again:
        drawn = test.drawn(point, index)
        floor = np.maximum(floor, test.moved(drawn, low).max(axis=0)[0])
        j, draw = np.nonzero(test.moved(drawn, high)[:, 0] > floor)
        ratio = np.ones(len(j)) if drawn.ratio is None else drawn.ratio[j, 0, draw]
        entries.append(np.array([draw, drawn.t[j, 0, 0], drawn.deviation[j, 0, draw], ratio]))
    kept = np.hstack(entries)
    kept = kept[:, np.argsort(kept[0], kind="stable")]
    draw = kept[0].astype(int)
    place = np.arange(len(draw)) - np.searchsorted(draw, draw)
    packed = np.zeros((3, place.max(initial=-1) + 2, 1, n_draws))
    packed[0], packed[1], packed[2] = -DROPPED, floor, 1.0
    packed[:, place, 0, draw] = kept[1:]
    return first, Resampled(*packed)
