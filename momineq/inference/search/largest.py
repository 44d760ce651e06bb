"""Detours for a test of the largest t value, whose critical value falls as inequalities slacken.

An end may lie farther out where more inequalities nearly bind. So the search gives each slack
inequality a weight: the critical value's slope in it, with the draws' noise held.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...numerics.base import Array, Batched
from ...numerics.search.kicks import Room
from ...numerics.search.sizes import Largest, Reading
from ...numerics.search.trust_region import Search
from ...numerics.space import Scaling
from .critical import JointCriticalValue, Roots
from .source import Residuals

_RADIUS = 10.0  # the longest first step of a detour, in search units
_FINENESS = 0.25  # multiplies the search's tolerance, for a formula
_ROUNDS = 3  # times that the weights are renewed within one detour
_MOST_ROWS = 30  # the most inequalities that get a weight
_SINGLES = 3  # inequalities that are raised one at a time
_NEARBY = 0.4  # standard errors, over which a slope is taken
_HEAVIEST = 0.5  # the largest weight
_WORTH = 0.01  # the least gain that is worth a detour, in standard errors


class NearbyCriticalValues(NamedTuple):
    """The critical value near one point, as a function of the inequalities' t values."""

    at: Batched  # takes (points, inequalities)
    floor: float  # an inequality above this counts as binding


class LargestCriticalValue(JointCriticalValue):
    """`nearby` gives the critical values near a point, or None if that would cost too much."""

    measure: Largest

    def __init__(
        self,
        source: Residuals,
        measure: Largest,
        first_level: float,
        roots: Roots,
        nearby: Callable[[Array], NearbyCriticalValues | None],
        far_points: int,
    ) -> None:
        super().__init__(source, measure, first_level, roots)
        self._nearby = nearby
        self.fineness = 1.0 if source.nearness else _FINENESS
        self.far_points = far_points

    def room(self, search: Search, critical: float) -> Room:
        """Estimate the critical value less the statistic, with the draws' noise held fixed."""
        if (nearby := self._nearby(search.point)) is None:
            return super().room(search, critical)
        sides = self.measure.sides
        shift = critical - nearby.at(sides(search.model.reading.t)[None])[0]

        def room(reading: Reading) -> float:
            t = sides(reading.t)
            return float(shift + nearby.at(t[None])[0] - t.max())

        return room

    def detour(self, search: Search, scaling: Scaling) -> Search | None:
        """Try several weights on the linear model, and propose the best."""
        if (nearby := self._nearby(search.point)) is None:
            return None
        model = search.model
        t = self.measure.sides(model.reading.t)
        critical = nearby.at(t[None])[0]
        if not np.isfinite(critical):
            return None
        rate = 1.0 if search.target is None else search.rate
        score = rate * (critical - t.max() + _WORTH)
        best = None
        for _ in range(_ROUNDS):
            before = best
            for weights in list(slack_weights(nearby, t, critical)):
                measure = Largest(self.measure.equality, weights, nearby.floor)
                level = critical + weights @ np.maximum(nearby.floor - t, 0)
                branch = search.branch(measure, level, _RADIUS)
                if (step := branch.plan()) is None:
                    continue
                moved = self.measure.sides(model.reading.t + model.slopes @ step.move)
                moved_critical = nearby.at(moved[None])[0]
                room = moved_critical - moved.max()
                if (gain := model.gradient @ step.move + rate * min(room, 10.0)) > score:
                    branch.level = max(step.size + room - _WORTH / 2, _WORTH)
                    score = gain + rate * _WORTH / 5
                    best = branch, moved, moved_critical
            if best is before or best is None:
                break
            _, t, critical = best
        return best[0] if best else None


def slack_weights(nearby: NearbyCriticalValues, t: Array, critical: float) -> Iterator[Array]:
    """Yield weights for the slack inequalities: slopes of the critical value in their t values.

    The first takes the slopes over a short step, and the second over the whole way up to the floor.
    The rest take the long slope for one inequality at a time.
    """
    rows = np.argsort(np.abs(t - nearby.floor), kind="stable")[:_MOST_ROWS]
    rows = rows[t[rows] < nearby.floor + 4 * _NEARBY]
    count = len(rows)
    if not count:
        return
    start = np.minimum(t[rows], nearby.floor)
    places = np.array([start - _NEARBY, np.minimum(start + _NEARBY, nearby.floor), 0 * start])
    places[2] = nearby.floor
    tried = np.tile(t, (3, count, 1))
    tried[:, np.arange(count), rows] = places
    below, above, raised = nearby.at(tried.reshape(-1, len(t))).reshape(3, count)
    short = (above - below) / (places[1] - places[0])
    long = np.maximum((raised - critical) / np.maximum(nearby.floor - start, _NEARBY), short)

    def spread(slopes: Array) -> Array:
        weights = np.zeros(len(t))
        weights[rows] = np.clip(np.nan_to_num(slopes), 0, _HEAVIEST)
        return weights

    if short.any():
        yield spread(short)
    hopeful = np.flatnonzero(long > 1.2 * short + 1e-3)
    if len(hopeful):
        yield spread(long)
    for j in hopeful[np.argsort(-long[hopeful], kind="stable")[:_SINGLES]]:
        yield spread(np.where(np.arange(count) == j, 1.5 * long, short))
