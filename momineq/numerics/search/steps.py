"""Finding where a step function jumps.

Its best values may hold only at single points, which a search would never hit by chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ..base import Array, Batched, nonzero, solve
from ..space import ParameterSpace

_MOST_DIRECTIONS = 200  # with more, the steps are so many and so small that none stands out
_WALKERS = 600  # points that move to a vertex in each round
_MOST_KEPT = 2_500  # the most values on a line, after which the bisection stops
_BINS = 40  # of each coordinate
_EACH = 6  # vertices that are kept in each bin


@dataclass(frozen=True, eq=False)
class JumpPlanes:
    """The planes ``normal @ point == level``, with each normal's levels in order."""

    normals: Array
    levels: list[Array]

    @classmethod
    def of(cls, rows: Array, space: ParameterSpace) -> JumpPlanes | None:
        """Group rows of a normal and a level, with the space's own planes, if they are few."""
        axes = np.eye(len(space.lower))
        flat = [each.value for each in space.constraints if each.value.slope is not None]
        constraints = [np.column_stack([axes, bound]) for bound in (space.lower, space.upper)]
        constraints += [np.append(np.asarray(each.slope), -each.constant)[None] for each in flat]
        rows = np.vstack([rows, *constraints])
        rows = rows[np.isfinite(rows).all(axis=1) & rows[:, :-1].any(axis=1)]
        rows = rows / rows[np.arange(len(rows)), (rows != 0).argmax(axis=1), None] + 0.0
        normals, group = np.unique(rows[:, :-1], axis=0, return_inverse=True)
        if len(normals) > _MOST_DIRECTIONS or np.linalg.matrix_rank(normals) < len(axes):
            return None
        return cls(normals, [np.unique(rows[group.ravel() == k, -1]) for k in range(len(normals))])

    def on_axes(self, point: Array) -> Array:
        """Give up to some hundreds of places where the axes through a point meet a plane."""
        crossings = []
        for normal, levels in zip(self.normals, self.levels, strict=True):
            j = np.abs(normal).argmax()
            levels = levels[:: 1 + len(levels) // 300, None]
            others = np.where(np.arange(len(point)) == j, 0.0, point)
            crossings.append(
                others + np.eye(len(point))[j] * (levels - normal @ others) / normal[j]
            )
        return np.vstack(crossings)

    def vertices_near(self, points: Array, rng: np.random.Generator) -> Array:
        """Move each point to where some planes meet. One of them is a few levels away."""
        count, size = points.shape
        every = np.arange(len(points))
        chosen = rng.random((count, len(self.normals))).argsort(axis=1)[:, :size]
        heights = points @ self.normals.T
        jump = rng.standard_normal(count)
        for k, levels in enumerate(self.levels):
            place = np.interp(heights[:, k], levels, np.arange(len(levels)))
            place += (chosen[:, 0] == k) * jump * len(levels) ** rng.random(count)
            heights[:, k] = levels[np.clip(np.round(place), 0, len(levels) - 1).astype(int)]
        systems = self.normals[chosen]
        regular = np.linalg.matrix_rank(systems) == size
        return solve(systems[regular], heights[every[:, None], chosen][regular])


def good_vertices(
    planes: JumpPlanes, score: Batched, starts: Array, space: ParameterSpace, room: float
) -> Array:
    """Search among the points where jumps meet, and give those with the lowest scores.

    A few are kept for each value of each coordinate, so that they cover the whole good region.
    """
    rng = np.random.default_rng(0)
    known = set[bytes]()
    points = starts[:0]
    values = np.zeros(0)
    parents = starts
    for _ in range(8 + 8 * starts.shape[1]):
        vertices = np.unique(planes.vertices_near(rng.choice(parents, _WALKERS), rng) + 0.0, axis=0)
        new = [each.tobytes() not in known for each in vertices]
        vertices = vertices[
            space.contains(vertices, 1e-3 * (1 + np.abs(starts[0]))) & np.array(new, bool)
        ]
        if not len(vertices):
            continue
        known.update(each.tobytes() for each in vertices)
        points = np.vstack([points, vertices])
        values = np.append(values, score(vertices))
        order = np.argsort(values, kind="stable")[: (values <= values.min() + room).sum()]
        kept = np.zeros(len(order), dtype=bool)
        for column in points[order].T:
            rank = np.unique(column, return_inverse=True)[1]
            bins = rank * _BINS // (rank.max() + 1)
            kept |= (
                np.cumsum(bins[:, None] == np.arange(_BINS), axis=0)[np.arange(len(bins)), bins]
                <= _EACH
            )
            kept[[column.argmin(), column.argmax()]] = True
        parents = points = points[order[kept]]
        values = values[order[kept]]
    return np.vstack([points, _midpoints(points, score, values.max(initial=0))])


def _midpoints(points: Array, score: Batched, worst: float) -> Array:
    """Give the best points halfway between neighbouring vertices: on an edge, or inside a cell."""
    if len(points) < 2:
        return points[:0]
    scaled = points / nonzero(np.ptp(points, axis=0))
    count = min(2 * points.shape[1] + 3, len(points))
    nearest = scipy.spatial.KDTree(scaled).query(scaled, count)[1][:, 1:]
    midpoints = np.unique(np.vstack((points[:, None] + points[nearest]) / 2), axis=0)
    values = score(midpoints)
    return midpoints[np.argsort(values, kind="stable")[: min((values <= worst).sum(), _WALKERS)]]


def jumps_on_a_line(features: Batched, score: Batched, values: Array, room: float) -> Array:
    """Bisect to both sides of each large jump that borders on good values, or may hide some.

    `features` takes values, and a jump moves one by more than one. `score` takes features.
    """
    values = np.unique(values)
    at_values = features(values)
    for _ in range(200):
        nearest = np.clip(
            0, *np.sort([at_values[:-1], at_values[1:]], axis=0)
        )  # the best between the two
        wide = np.abs(np.diff(at_values, axis=0)).max(axis=1) > 1
        # Halving the count of floats between them ends in 64 steps, at any scale.
        low, high = (_ordinal(each.view(np.int64)) for each in (values[:-1], values[1:]))
        middle = _ordinal(low // 2 + high // 2 + (low % 2 & high % 2)).view(float)
        wanted = wide & (middle > values[:-1]) & (score(nearest) <= score(at_values).min() + room)
        if not wanted.any() or len(values) > _MOST_KEPT:
            break
        place = np.flatnonzero(wanted) + 1
        values = np.insert(values, place, middle[wanted])
        at_values = np.insert(at_values, place, features(middle[wanted]), axis=0)
    good = score(at_values) <= score(at_values).min() + room
    changes = np.diff(at_values, axis=0).any(axis=1)
    return values[good & (np.append(changes, False) | np.append(False, changes))]


def _ordinal(bits: Array) -> Array:
    """Map floats' bits to integers in the floats' order, and back."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)
