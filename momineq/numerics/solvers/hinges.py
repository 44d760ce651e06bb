"""Many small problems ``minimise sum(max(offset + weight * (slopes @ x), 0)^2)``, at once."""

from __future__ import annotations

import numpy as np

from ..base import Array, apply, nonzero

_RIDGE = 1e-10  # picks the shortest of equally good steps
_MOST_STEPS = 40  # of Newton's method


def least_hinges(
    slopes: Array, weights: Array, offsets: Array, held: Array, goal: Array, start: Array
) -> tuple[Array, Array]:
    """Minimise by Newton's method with a line search. Returns the values and the minimisers.

    Parameters
    ----------
    slopes : ndarray
        Shape (rows, size), or (problems, rows, size).
    weights, offsets : ndarray
        Shape (problems, rows).
    held : ndarray
        Shape (problems, size): a unit direction along which `x` may not move, or zero.
    goal : ndarray
        Shape (problems,): a problem stops once its value is this low.
    start : ndarray
        Shape (problems, size).
    """
    size = start.shape[1]
    shared = slopes.ndim == 2
    x = start.copy()
    outer = (slopes[:, :, None] * slopes[:, None]).reshape(len(slopes), -1) if shared else slopes
    todo = np.arange(len(x))
    values = np.empty(len(x))
    going = np.ones(len(x), dtype=bool)

    def times(steps: Array) -> Array:
        return steps @ slopes.T if shared else apply(slopes[todo], steps)

    residuals = offsets + weights * times(x)
    for turn in range(_MOST_STEPS + 1):
        violated = np.maximum(residuals, 0)
        values[todo] = now = np.vecdot(violated, violated)
        if not (going := going & (now > goal[todo])).any() or turn == _MOST_STEPS:
            break
        if not going.all():
            todo, residuals, weights, violated, now = (
                each[going] for each in (todo, residuals, weights, violated, now)
            )
        squares = (violated > 0) * weights**2
        pull = violated * weights
        fixed = held[todo]
        if shared:
            hessian = (squares @ outer).reshape(-1, size, size)
            gradient = pull @ slopes
        else:
            open_slopes = slopes[todo]
            hessian = (open_slopes.mT * squares[:, None]) @ open_slopes
            gradient = apply(open_slopes.mT, pull)
        diagonal = np.einsum("bii->bi", hessian)
        diagonal += _RIDGE + 1e-14 * diagonal.sum(axis=1, keepdims=True)
        free, across = np.linalg.solve(hessian, np.stack([-gradient, fixed], axis=2)).transpose(
            2, 0, 1
        )
        step = free - across * (np.vecdot(free, fixed) / nonzero(np.vecdot(across, fixed)))[:, None]
        step -= fixed * np.vecdot(step, fixed)[:, None]
        change = weights * times(step)
        length = np.ones(len(todo))
        # The step is exact if the same rows stay violated.
        going = ((residuals + change > 0) != (violated > 0)).any(axis=1)
        length[going] = _line_search(residuals[going], change[going])
        going &= -np.vecdot(gradient, step) > 1e-10 * now
        x[todo] += length[:, None] * step
        residuals = residuals + length[:, None] * change
    return values, x


def _line_search(residuals: Array, change: Array) -> Array:
    """Take a few safeguarded Newton steps on the derivative, which is piecewise linear."""
    length = np.ones(len(change))
    low = np.zeros(len(change))
    high = np.full(len(change), 1e300)
    before = np.square(np.maximum(residuals, 0)).sum(axis=1)
    todo = np.arange(len(change))
    for turn in range(40):
        open_change = change[todo]
        now = length[todo]
        violated = np.maximum(residuals[todo] + now[:, None] * open_change, 0)
        if turn >= 2:  # go on only where the value has not yet fallen
            worse = np.vecdot(violated, violated) > before[todo]
            todo = todo[worse]
            open_change = open_change[worse]
            now = now[worse]
            violated = violated[worse]
        if not len(todo):
            break
        first = np.vecdot(violated, open_change)
        second = np.vecdot((violated > 0) * open_change, open_change) + 1e-300
        low[todo] = np.where(first > 0, low[todo], now)
        high[todo] = np.where(first > 0, now, high[todo])
        new = now - first / second
        length[todo] = np.where(
            (new < low[todo]) | (new > high[todo]), (low[todo] + high[todo]) / 2, new
        )
    return length
