"""Random steps around a search's planned ones, for what slopes cannot see.

A simulated moment is a staircase, so its best points are lucky ones near the smooth solution.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..base import Array
from .sizes import Reading
from .trust_region import Search, TrustRegion, heights

# Gives how far a reading is from being rejected, on the scale of a t value.
Room = Callable[[Reading], float]
# The same for some points, from their readings or else from the test itself.
Rooms = Callable[[Array, Sequence[Reading]], Array]

_GENERATIONS = 4  # generations of random steps in one round of kicks
_TRIES = 8  # random steps in each generation
_LENGTHS = (0.2, 0.5, 1.0, 2.0)  # the lengths that a random step may have, in standard errors
_RADIUS = 5.0  # the trust radius of the planned step
_CURVATURE = 0.01  # the curvature that the planned step assumes
_FLATTEST = 0.25  # the least slope, so a step in a flat direction is at most four times as long
_SETBACK = 0.1  # the room that a generation may lose, so that the search keeps moving
_DEBT = 1.5  # room that is lacking counts this many times
_JUMP = 3.0  # further lengths of a random step, after a round with no move
_KEPT = 2  # the best points of each search that a round of kicks returns


class _Climb:
    """Climbs ``target + rate * room``, or with no target the room alone."""

    def __init__(self, search: Search, rooms: Rooms) -> None:
        self.search = search
        self._rooms = rooms
        self._spare = rooms(search.point[None], [search.model.reading])[0]
        self._rate = 1.0
        self._is_stalled = search.is_stalled  # then it jumps, to a better point or not
        search.is_stalled = True
        self._good: list[tuple[float, Array]] = []

    def propose(self, rng: np.random.Generator) -> Array:
        """Go some of the way that the linear model plans, and then a step at random."""
        search = self.search
        model = search.model
        size = model.slopes.shape[1]
        search.level = max(search.size + self._spare, 0.1) if search.target else 0.0
        search.radius = _RADIUS
        search.curvature = _CURVATURE * np.eye(size)
        planned = np.zeros(size)
        if (step := search.plan()) is not None:
            planned = step.move
            search.price = step.price
        if search.target is not None:
            self._rate = search.rate or search.unit

        near = search.measure.equality | (model.reading.t > -1)
        _, sizes, axes = np.linalg.svd(model.slopes[near])
        sizes = np.pad(sizes, (0, size - len(sizes)))
        shape = axes / np.maximum(sizes, _FLATTEST)[:, None] / np.sqrt(size)
        noise = rng.standard_normal((_TRIES, size)) @ shape * rng.choice(_LENGTHS, (_TRIES, 1))
        return rng.uniform(0, 1.2, (_TRIES, 1)) * planned + noise * (1 + _JUMP * self._is_stalled)

    def choose(self, readings: Sequence[Reading], points: Array, reached: Array) -> int | None:
        """Remember the points that seem to be accepted, and say which one to move to, if any."""
        spare = self._rooms(points, readings)
        if self.search.target is None:
            self._good += zip(spare, points, strict=True)
        else:
            is_good = (spare >= 0) & ~np.isnan(reached)
            self._good += zip(reached[is_good], points[is_good], strict=True)
        gains = (reached - self.search.height) / self._rate + _worth(spare) - _worth(self._spare)
        best = int(np.nan_to_num(gains, nan=-np.inf).argmax())
        setback = np.inf if self._is_stalled else _SETBACK
        self._is_stalled = False
        if not gains[best] > -setback:
            return None
        self.search.is_stalled = False
        self._spare = spare[best]
        return best

    def best(self) -> Array:
        """Give the few best points."""
        ranked = sorted(self._good, key=lambda each: -each[0])[:_KEPT]
        return np.reshape([point for _, point in ranked], (-1, len(self.search.point)))


def by_reading(room: Room) -> Rooms:
    """Turn a `Room`, which takes one reading, into a function of a batch of them."""
    return lambda _, readings: np.array([room(each) for each in readings])


def _worth(room: Array | float) -> Array:
    return np.minimum(room, _DEBT * room)


def kick(
    region: TrustRegion,
    searches: Sequence[Search],
    rooms: Sequence[Rooms],
    rng: np.random.Generator,
) -> list[Array]:
    """Move each search by one round of kicks. Give the best few points of each, the best first."""
    climbs = [_Climb(search, room) for search, room in zip(searches, rooms, strict=True)]
    for _ in range(_GENERATIONS):
        for climb in climbs:
            search = climb.search
            moves = climb.propose(rng)
            points, inside = region.placed(search.point + moves @ region.scaling.basis.T)
            points[~inside] = search.point
            readings = region.read(points, [search.model.reading] * _TRIES)
            reached = heights([search] * _TRIES, points)
            if (best := climb.choose(readings, points, reached)) is not None:
                region.move(search, points[best], readings[best])
    return [each.best() for each in climbs]
