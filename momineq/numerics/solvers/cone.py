"""The cone ``{h >= 0 : h @ free = 0}``, whose rays eliminate `u` from ``rows + free @ u <= 0``."""

import numpy as np
import scipy

from ..base import Array, NumericalFailure, chunks, nonzero
from .lp import LinearProgram

MAX_RAYS = 100_000  # the most extreme rays that are listed
_MAX_PAIRS = 400_000_000  # the most pairs of rays that one cut may compare
_ZERO = 1e-10  # a smaller entry or product is rounding


def widest_support(free: Array, signed: Array) -> Array:
    """Mark the rows on which some member of the cone is nonzero.

    Rows marked `signed` may take either sign, and always count. One linear program finds them
    all: maximise ``sum(t)`` with ``h = t + s``, ``0 <= t <= 1`` and ``s >= 0``.
    """
    # The signed rows balance whatever they span, so only the rest of the space constrains h.
    rest = scipy.linalg.null_space(free[signed], 1e-7) if signed.any() else np.eye(free.shape[1])
    free = free[~signed] @ rest
    size, width = free.shape
    free = np.where(np.abs(free) > _ZERO, free, 0.0)
    if not size or not width:
        return np.ones_like(signed)
    upper = np.concatenate([np.ones(size), np.full(size, 1e7)])
    program = LinearProgram(
        np.hstack([free.T, free.T]), np.zeros(width), np.zeros(width), 0 * upper, upper
    )
    _, x = program.minimise(np.concatenate([-np.ones(size), np.zeros(size)]))
    if x is None:
        raise NumericalFailure("the linear program for the active inequalities has no solution")
    support = signed.copy()
    support[~signed] = x[:size] > 0.5
    return support


def extreme_rays(free: Array, most: int | None = None) -> Array | None:
    """List the cone's extreme rays, one a row, or return None if there are over `most`.

    The double description method: start from the axes and cut by one column at a time.
    """
    length = nonzero(np.linalg.norm(free, axis=1))
    free = free / length[:, None]
    rays = np.eye(len(free))
    most = min(most or MAX_RAYS, MAX_RAYS)
    for done in range(free.shape[1]):
        side = rays @ free[:, done]
        above = side > _ZERO
        below = side < -_ZERO
        pairs = _adjacent(rays[above] > 0, rays[below] > 0, free[:, :done])
        if pairs is None:
            return None
        first, second = pairs
        new = (
            rays[above][first] * -side[below][second, None]
            + rays[below][second] * side[above][first, None]
        )
        rays = np.concatenate([rays[~above & ~below], new / new.sum(axis=1, keepdims=True)])
        # Give up early if doubling at every cut that is left would go far past the limit.
        doublings = min(free.shape[1] - 1 - done, 8) if len(rays) > 2 * len(side) else 0
        if len(rays) > most or len(rays) * 2**doublings > 4 * most:
            return None
    return rays / length


def _adjacent(above: Array, below: Array, cuts: Array) -> tuple[Array, Array] | None:
    """Pair the supports whose union spans a face of dimension two."""
    if len(above) * len(below) > _MAX_PAIRS:
        return None
    most = cuts.shape[1] + 2
    left = above.astype(np.float32)
    right = below.astype(np.float32)
    firsts = []
    seconds = []
    total = 0
    for part in chunks(len(left), len(right)):
        size = left[part].sum(axis=1)[:, None] + right.sum(axis=1) - left[part] @ right.T
        first, second = np.nonzero(size <= most)
        total += len(first)
        if total > 10 * MAX_RAYS:
            return None
        first += part.start
        if cuts.shape[1] and len(first):
            union = above[first] | below[second]
            index = np.argsort(~union, axis=1, kind="stable")[:, :most]
            block = cuts[index] * np.take_along_axis(union, index, axis=1)[:, :, None]
            rank = (np.linalg.svd(block, compute_uv=False) > 1e-9).sum(axis=1)
            keep = rank == union.sum(axis=1) - 2
            first = first[keep]
            second = second[keep]
        firsts.append(first)
        seconds.append(second)
    return np.concatenate(firsts), np.concatenate(seconds)
