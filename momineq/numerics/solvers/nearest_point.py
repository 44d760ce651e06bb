"""The point of a zonotope that is nearest to zero.

Wolfe, "Finding the Nearest Point in a Polytope". It needs only the set's farthest point in a
direction, so the number of vertices is no matter. We add rays, for a set that has no end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..base import Array, nonzero

_MOST_STEPS = 20_000  # of Wolfe's algorithm
_OPTIMAL = 1e-11  # a vertex must improve on the point by more than this, relative to their lengths
_INSIDE = 1e-10  # at a smaller squared distance, zero is in the set
_ALONG = 1e-8  # a ray with a smaller cosine lies along the face


class Nearest(NamedTuple):
    """The solution. `codimension` is the space's dimension less that of the face that holds it."""

    point: Array
    sides: Array  # (segments,), from -1 to 1
    lengths: Array  # (rays,)
    codimension: int


def nearest_point(centre: Array, segments: Array, rays: Array) -> Nearest:
    """Minimise ``|centre + segments @ sides + rays @ lengths|``, with lengths of at least zero."""
    size = len(centre)
    norms = nonzero(np.linalg.norm(rays, axis=0))
    rays = rays / norms
    sides = -np.sign(centre @ segments)
    point = centre + segments @ sides
    # The face is spanned by rays, and by vertices that are known by the direction that chose them.
    spanning = point[:, None]
    labels: list[Array | int] = [centre]
    shares = np.ones(1)
    codimension = size  # which is safe, should the steps run out
    for _ in range(_MOST_STEPS):
        squared = point @ point
        if squared < _INSIDE or len(labels) > size:
            return Nearest(0 * point, 0 * sides, np.zeros(len(norms)), size)
        new, label = _steepest(point, centre, segments, rays)
        if new is None:
            codimension = size + 1 - len(labels)
            break
        tried = np.column_stack([spanning, new])
        weights = _combination(tried, np.array([not isinstance(e, int) for e in [*labels, label]]))
        if (moved := tried @ weights) @ moved >= squared:  # only rounding is left
            codimension = size + 1 - len(labels)
            break
        point = moved
        labels = [each for each, share in zip([*labels, label], weights, strict=True) if share > 0]
        spanning = tried[:, weights > 0]
        shares = weights[weights > 0]

    sides = np.zeros(segments.shape[1])
    lengths = np.zeros(len(norms))
    for label, share in zip(labels, shares, strict=True):
        if isinstance(label, int):
            lengths[label] += share / norms[label]
        else:
            sides -= share * np.sign(label @ segments)
    return Nearest(point, sides, lengths, codimension)


def _steepest(
    point: Array, centre: Array, segments: Array, rays: Array
) -> tuple[Array | None, Array | int]:
    """Give a ray, or else the vertex, that leads nearer to zero, with its label. None if none."""
    length = np.sqrt(point @ point)
    if rays.size and (slopes := point @ rays).min() < -_ALONG * length:
        return rays[:, slopes.argmin()], int(slopes.argmin())
    vertex = centre - segments @ np.sign(point @ segments)
    is_nearer = point @ (point - vertex) > _OPTIMAL * length * np.sqrt(vertex @ vertex)
    return vertex if is_nearer else None, point


def _combination(columns: Array, is_vertex: Array) -> Array:
    """Give the nonnegative weights with the shortest sum. Those of the vertices add up to one."""
    scales = np.where(is_vertex, np.abs(columns[:, is_vertex]).max(), 1.0)
    system = np.vstack([columns / scales, is_vertex])
    goal = np.zeros(len(system))
    goal[-1] = 1.0
    weights = scipy.optimize.nnls(system, goal, maxiter=30 * len(system))[0]
    return weights / weights[is_vertex].sum() * scales.max(where=is_vertex, initial=0) / scales
