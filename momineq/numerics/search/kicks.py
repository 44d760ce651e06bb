"""Random steps from a search's solution, for what slopes cannot see.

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

_LENGTHS = (0.1, 0.3, 0.8, 1.5)  # in standard errors
_FLATTEST = 0.25  # so a step in a flat direction is at most four times as long
_SETBACK = 0.02  # of the room, which a step may lose so that the search keeps moving
_KEPT = 3


class _Climb:
    """Climbs ``target + rate * room``, or with no target the room alone."""

    def __init__(self, search: Search, room: Room) -> None:
        self.search = search
        self.point = search.point
        self._room = room
        self._rate = 1.0 if search.target is None else search.rate or search.unit
        self._spare = room(search.model.reading)
        self._score = search.height + self._rate * self._spare
        self._good: list[tuple[float, Array]] = []

        model = search.model
        near = search.measure.equality | (model.reading.t > -1)
        _, sizes, axes = np.linalg.svd(model.slopes[near])
        sizes = np.pad(sizes, (0, len(axes) - len(sizes)))
        self._shape = axes.T / np.maximum(sizes, _FLATTEST)
        self._outward = self._path()

    def _path(self) -> Array:
        """Give the step that gains one unit of the target, as the level rises."""
        search = self.search
        gradient = search.model.gradient
        if not gradient.any():
            return gradient
        higher = search.branch(search.measure, search.size + 0.5, 4.0).plan()
        lower = search.branch(search.measure, search.size, 4.0).plan()
        move = gradient if higher is None or lower is None else higher.move - lower.move
        if move @ gradient <= 0.1 * np.linalg.norm(move) * np.linalg.norm(gradient):
            move = gradient
        return move / (move @ gradient)

    def propose(self, rng: np.random.Generator) -> Array:
        """Step at random along the boundary, and outwards by what the room allows."""
        size = len(self._shape)
        move = self._shape @ rng.standard_normal(size) * rng.choice(_LENGTHS) / np.sqrt(size)
        gain = self._rate * np.clip(self._spare, -0.5, 0.5)
        return move + self._outward * (gain - move @ self.search.model.gradient)

    def learn(self, point: Array, reading: Reading, height: float) -> None:
        """Move to a point if it is about as good, and remember it if it seems to be accepted."""
        spare = self._room(reading)
        score = height + self._rate * spare
        if score > self._score - _SETBACK * self._rate:
            self.point = point
            self._spare = spare
            self._score = score
        if self.search.target is None:
            self._good.append((spare, point))
        elif spare >= 0 and not np.isnan(height):
            self._good.append((height, point))

    def best(self) -> Array:
        """Give the few best points."""
        ranked = sorted(self._good, key=lambda each: -each[0])[:_KEPT]
        return np.reshape([point for _, point in ranked], (-1, len(self.point)))


def kick(
    region: TrustRegion, searches: Sequence[Search], rooms: Sequence[Room], rounds: int
) -> list[Array]:
    """Try `rounds` points near each search. Give each one's best few, the best first."""
    climbs = [_Climb(search, room) for search, room in zip(searches, rooms, strict=True)]
    like = [search.model.reading for search in searches]
    rng = np.random.default_rng(rounds)
    for _ in range(rounds if climbs else 0):
        here = np.array([each.point for each in climbs])
        moves = np.array([each.propose(rng) for each in climbs])
        points, inside = region.placed(here + moves @ region.scaling.basis.T)
        points[~inside] = here[~inside]
        readings = region.source.read(points, like)
        reached = heights(searches, points)
        for j, climb in enumerate(climbs):
            climb.learn(points[j], readings[j], reached[j])
    return [each.best() for each in climbs]
