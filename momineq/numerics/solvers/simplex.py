"""Many linear programs that differ only in their right sides, solved together.

Each is ``minimise c`` over ``(step, c)``, subject to ``offset + slopes @ step <= c``,
``constraints @ step <= room`` and ``low <= step <= high``. The dual simplex method pivots on all at
once.
"""

from __future__ import annotations

import numpy as np

from ..base import Array, NumericalFailure, apply, nonzero
from .lp import LinearProgram

_TOLERANCE, _LEAST_PIVOT = 1e-9, 1e-7
_PIVOTS = 15  # for each variable, after which a program that cycles goes to HiGHS


def least_maxima(
    offsets: Array, slopes: Array, low: Array, high: Array, constraints: Array, room: Array
) -> Array:
    """Solve a program for each row of `offsets`. A step of zero must be feasible."""
    (count, rows), size = offsets.shape, slopes.shape[1]
    axes, length = np.eye(size), nonzero(np.linalg.norm(constraints, axis=1))
    matrix = np.vstack([slopes, -axes, axes, constraints / length[:, None]])
    matrix = np.column_stack([matrix, -1.0 * (np.arange(len(matrix)) < rows)])
    fixed = np.concatenate([-low, high, room / length])
    right = np.hstack([-offsets, np.broadcast_to(fixed, (count, len(fixed)))])

    # The highest row, with each step at the bound that lowers it, is a dual feasible basis.
    top = offsets.argmax(axis=1)
    sign = np.where(slopes[top] > 0, -1.0, 1.0)
    inverse = np.zeros((count, size + 1, size + 1))  # of the basis, transposed
    inverse[:, np.arange(size), np.arange(size)], inverse[:, size, size] = sign, -1.0
    inverse[:, :size, size] = slopes[top] * sign
    x = np.where(sign < 0, low, high)
    x = np.column_stack([x, offsets.max(axis=1) + np.vecdot(slopes[top], x)])

    found, todo, whole = np.full(count, np.nan), np.arange(count), right
    for _ in range(_PIVOTS * (size + 1)):
        excess = x @ matrix.T
        excess -= right
        entering = excess.argmax(axis=1)
        worst = excess[np.arange(len(todo)), entering]
        weights = apply(inverse, matrix[entering])
        solved, steady = worst <= _TOLERANCE, weights > _LEAST_PIVOT
        found[todo[solved]] = x[solved, -1]
        if not (open_ := ~solved & steady.any(axis=1)).all():
            todo, x, right, inverse, worst, weights, steady = (
                each[open_] for each in (todo, x, right, inverse, worst, weights, steady)
            )
        if not len(todo):
            break
        ratios = np.where(steady, -inverse[:, :, -1] / np.maximum(weights, _LEAST_PIVOT), np.inf)
        every, leaving = np.arange(len(todo)), ratios.argmin(axis=1)
        edge = inverse[every, leaving] / weights[every, leaving, None]
        inverse -= np.einsum("bi,bj->bij", weights, edge)
        inverse[every, leaving] = edge
        x -= worst[:, None] * edge
    for j in np.flatnonzero(np.isnan(found)):
        program = LinearProgram(matrix, np.full(len(matrix), -np.inf), whole[j])
        found[j] = program.minimise(np.eye(size + 1)[-1])[0]
    if not np.isfinite(found).all():
        raise NumericalFailure("a draw's linear program has no solution")
    return found
