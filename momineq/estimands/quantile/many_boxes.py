"""Branch and bound on many boxes at once, for several continuous regressors.

The boxes' linear programs differ only in their limits, so they share their dual vertices. A box's
bound is then one product with those, and no program is solved.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from ...numerics.base import Array

_MOST_BASES = 3_000  # the most sets of rows that are tried as the basis of a dual vertex
_BATCH = 48  # boxes that are split at a time
_ENDLESS = 1e9  # stands for an infinite limit


def dual_vertices(rows: Array, cost: Array) -> tuple[Array, Array] | None:
    """List the duals of ``min cost @ x`` with ``low <= rows @ x <= high``. None if too many.

    Both results weight the lower and then the upper limits. Each vertex bounds the value from
    below, and a ray with a positive product proves that no x exists.
    """
    count, size = rows.shape
    if math.comb(count, size) > _MOST_BASES:
        return None
    # Each well-conditioned set of `size` rows is a basis, and gives one vertex.
    bases = np.array(list(combinations(range(count), size))).reshape(-1, size)
    if not len(bases := bases[np.linalg.cond(rows[bases]) < 1e9]):
        return None
    inverse = np.linalg.inv(rows[bases])
    every = np.arange(len(bases))[:, None]
    vertices = np.zeros((len(bases), count))
    rays = np.zeros((len(bases), count, count))
    vertices[every, bases] = cost @ inverse
    # A ray is a later row less its expression in the basis, so it weights the rows to zero.
    rays[every[:, :, None], np.arange(count)[:, None], bases[:, None]] = -rows @ inverse
    rays = (rays + np.eye(count))[np.arange(count) > bases.max(axis=1)[:, None]]

    def by_limit(weights: Array) -> Array:
        weights = weights * (np.abs(weights) > 1e-11 * np.abs(weights).max(axis=1, keepdims=True))
        return np.vstack([np.maximum(weights, 0).T, np.minimum(weights, 0).T])

    return by_limit(vertices), by_limit(np.vstack([rays, -rays]))


def bound_boxes(duals: tuple[Array, Array], limits: Array) -> Array:
    """Give the least cost within each of some limits (boxes, 2, rows): ``inf`` if there is none."""
    flat = np.clip(limits.reshape(len(limits), -1), -_ENDLESS, _ENDLESS)
    empty = (limits[:, 0] > limits[:, 1]).any(axis=1) | (
        (flat @ duals[1]).max(axis=1, initial=0) > 1e-10
    )
    return np.where(empty, np.inf, (flat @ duals[0]).max(axis=1))


def least_over_boxes(
    bound: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    reach: Array,
    narrow: float,
    gap: float,
    budget: int,
) -> tuple[float, tuple[Array, Array], bool]:
    """Split boxes until the least bound is within `gap` of a value that is reached.

    ``bound(middles, halves)`` bounds some boxes, and a box counts as a point once its widths times
    `reach` are under `narrow`. Returns the bound, the best box, and whether the gap was closed.
    """
    middle = ((low + high) / 2)[None]
    half = ((high - low) / 2)[None]
    value = bound(middle, half)
    best = np.inf
    least_dropped = np.inf
    box = (low, high)
    while True:
        # Drop the boxes that cannot beat the best value by more than the gap.
        live = value < best - gap
        least_dropped = min(least_dropped, value[~live].min(initial=np.inf))
        middle = middle[live]
        half = half[live]
        value = value[live]
        if not len(value) or budget <= 0:
            break
        order = np.lexsort([half @ reach, np.floor(value / gap)])  # the narrowest among equals
        top = order[:_BATCH]
        rest = order[_BATCH:]
        if 2 * half[top[0]] @ reach <= narrow:
            best = value[top[0]]
            box = (middle[top[0]] - half[top[0]], middle[top[0]] + half[top[0]])
            continue
        # Halve each of the most promising boxes along its longest side.
        move = half[top] * (np.arange(len(low)) == (half[top] * reach).argmax(axis=1)[:, None]) / 2
        middles = np.vstack([middle[top] - move, middle[top] + move])
        halves = np.tile(half[top] - move, (2, 1))
        centres = middle[top[:: 1 + len(top) // 16]]  # lines that pass bound the answer from inside
        of_halves, at_centres = np.split(
            bound(np.vstack([middles, centres]), np.vstack([halves, 0 * centres])), [len(middles)]
        )
        if at_centres.min() < best:
            best = at_centres.min()
            box = (centres[at_centres.argmin()],) * 2
        middle = np.vstack([middle[rest], middles])
        half = np.vstack([half[rest], halves])
        value = np.append(value[rest], of_halves)
        budget = budget - len(middles)
    if np.isinf(best) and len(value):
        box = (
            middle[value.argmin()] - half[value.argmin()],
            middle[value.argmin()] + half[value.argmin()],
        )
    return float(min(least_dropped, best, value.min(initial=np.inf))), box, not len(value)
