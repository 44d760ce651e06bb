"""Many small problems ``minimise sum(max(residual, 0)^2)`` over a space, solved together."""

from collections.abc import Callable

import numpy as np

from ..base import Array, Batched, NumericalFailure, apply, nonzero, solve
from ..budget import while_calls_last
from ..space import Scaling

# Takes points and the problem that each belongs to; returns (points, residuals).
Residuals = Callable[[Array, Array], Array]

_BOLD = 4  # Newton steps taken in full, which settles most problems without a line search
_SPOILT = 1e-10  # an error in a sum of squares that could hide a violation
_NOTHING = 1e-14  # a sum of squares that is zero, however slowly a very flat row lets it fall
# A bound or constraint is a residual this many times steeper than the others.
CONSTRAINT_WEIGHT = 1e4


def hinge(residuals: Array, equality: Array) -> Array:
    """Keep what is violated: the positive part of an inequality, all of an equality."""
    return np.maximum(residuals, np.where(equality, -np.inf, 0.0))


def sum_of_squares(residuals: Array, equality: Array) -> Array:
    """Sum the squared violations over the last axis."""
    violated = hinge(residuals, equality)
    return np.einsum("...j,...j->...", violated, violated)


def minimise_squares(
    residuals: Residuals,
    starts: Array,
    equality: Array,
    scaling: Scaling,
    *,
    step: float = 1e-3,
    tolerance: float = 1e-9,
    goal: Array | float = 0.0,
    iterations: int = 60,
    derivatives: Residuals | None = None,
) -> tuple[Array, Array]:
    """Run Levenberg-Marquardt from each start, and return the points and their values.

    Every iterate is in the space, so each value is an upper bound on its minimum. A start that
    cannot be moved into the space gets an infinite value. `step` is the length of the finite
    differences, in the scaling's units. `derivatives`, if given, replaces them: it returns (points,
    residuals, parameters). A problem stops early once its value is at most `goal`.
    """
    points, inside = scaling.repair(starts)
    current = residuals(points, np.arange(len(points)))
    values = np.where(inside, sum_of_squares(current, equality), np.inf)
    damping = np.full(len(points), 1e-6)
    last = np.full(len(points), 1e-100)
    goal = np.broadcast_to(goal + 1e-20, len(points))
    todo = np.flatnonzero(inside & (values > goal))

    def attempt(index: Array, trial: Array) -> Array:
        """Move to the trial points that are better, and say what each gained."""
        trial, inside = scaling.repair(trial)
        at_trial = residuals(trial, index)
        reached = np.where(inside, sum_of_squares(at_trial, equality), np.inf)
        gained = values[index] - reached
        better = gained > 0
        moved = index[gained > 0]
        points[moved] = trial[better]
        current[moved] = at_trial[better]
        values[moved] = reached[better]
        return gained

    with while_calls_last():
        for _ in range(iterations if scaling.size else 0):
            if not len(todo):
                break
            here = points[todo]
            now = current[todo]

            def open_residuals(moved: Array, todo: Array = todo) -> Array:
                return residuals(moved, np.tile(todo, len(moved) // len(todo)))

            if derivatives:
                slopes = derivatives(here, todo) @ scaling.basis
            else:
                slopes = scaling.slopes(open_residuals, here, now, step)
            move = constrained_step(now, slopes, equality, scaling, here, damping[todo])
            promised = values[todo] - sum_of_squares(now + apply(slopes, move), equality)
            if (promised <= 1e-3 * tolerance * values[todo]).all():
                break
            gained = attempt(todo, here + move @ scaling.basis.T)
            # Where the model was off, a parabola along the step gives a better length.
            agreement = np.clip(gained, -1e30, 1e30) / np.maximum(promised, 1e-100)
            off = (
                (np.abs(agreement - 1) > 0.25)
                & (promised > 100 * tolerance * values[todo])
                & (values[todo] > goal[todo])
            )
            if off.any():
                length = np.maximum(1 / np.maximum(2 - agreement[off], 0.25), 0.1)
                attempt(todo[off], here[off] + length[:, None] * move[off] @ scaling.basis.T)
            good = agreement > 0.3
            # After a poor step, damp enough to halve it, by the model's curvature along it.
            curvature = promised / nonzero(np.einsum("bi,bi->b", move, move))
            damping[todo] = np.where(
                good, np.maximum(damping[todo] / 5, 1e-7), np.maximum(4 * damping[todo], curvature)
            )
            # Where the model is true and gains shrink fast, the next gain can be foreseen.
            rate = np.maximum(
                promised / np.maximum(last[todo], 1e-200 * np.abs(promised)), np.abs(agreement - 1)
            )
            last[todo] = np.maximum(promised, 1e-100)
            left = promised * np.clip(rate, 0.01, 1.0)
            todo = todo[(left > tolerance * (1e-6 + values[todo])) & (values[todo] > goal[todo])]
    return points, values


def minimise_affine(
    residuals: Batched,
    slopes: Array,
    equality: Array,
    scaling: Scaling,
    point: Array,
    exact: bool = True,
) -> Array:
    """Solve one problem with affine residuals exactly, from a point (1, dimension) of the space.

    The damping only picks the shortest among equally good steps, so it is set by the flattest row
    that is violated. The answer stands once a further step gains nothing. Unless `exact`, it need
    only be a start for another search.
    """
    now = residuals(point)
    lengths = np.vecdot(slopes, slopes)
    value = sum_of_squares(now, equality)[0]
    for _ in range(40):
        violated = (np.abs(hinge(now[0], equality)) > 1e-9) & (lengths > 0)
        flattest = np.clip(lengths[violated].min(initial=1.0), 1e-40, 1.0)
        if not violated.any():
            return point
        step = constrained_step(
            now, slopes[None], equality, scaling, point, np.array([1e-8 * flattest])
        )
        moved, inside = scaling.repair(point + step @ scaling.basis.T)
        at_moved = residuals(moved)
        least = sum_of_squares(at_moved, equality)[0]
        gain = value - least
        if not inside[0] or gain <= 0:
            return point
        point = moved
        now = at_moved
        value -= gain
        if abs(value - least) > _SPOILT:  # after a long step, the difference is all rounding
            value = least
        if gain < 1e-9 * value or (np.abs(step).max() < 3 and flattest > 1e-3):
            return point
    if value < _NOTHING or not exact:
        return point
    raise NumericalFailure("the search for the best fit of linear moments did not converge")


def constrained_step(
    residuals: Array,
    slopes: Array,
    equality: Array,
    scaling: Scaling,
    points: Array,
    damping: Array,
) -> Array:
    """Give the Gauss-Newton step, with the bounds and constraints as heavily weighted residuals."""
    constraints, normals, flat = scaling.linearise(points)
    if constraints.shape[1]:
        residuals = np.hstack([residuals, CONSTRAINT_WEIGHT * constraints])
        normals = np.broadcast_to(CONSTRAINT_WEIGHT * normals, (len(points), *normals.shape[1:]))
        slopes = np.concatenate([slopes, normals], axis=1)
        equality = np.concatenate([equality, flat])
    return minimise_linear(residuals, slopes, equality, damping)


def minimise_linear(offset: Array, slopes: Array, equality: Array, damping: Array) -> Array:
    """Minimise ``sum_of_squares(offset + slopes @ x) + damping * |x|^2`` for each problem.

    Newton's method. After a few full steps it searches each line exactly, which makes it finite.
    """
    count = len(offset)
    rows, size = slopes.shape[1:]
    result = np.zeros((count, size))
    products = None
    if count > max(size, 1) and (slopes[1] == slopes[0]).all() and (slopes == slopes[0]).all():
        slopes = slopes[0]  # shared, so that one product of matrices serves every problem
        products = (slopes[:, :, None] * slopes[:, None]).reshape(rows, -1)
    todo = np.arange(count)
    x = result.copy()
    value = offset
    for turn in range(_BOLD + 10 + 4 * size):
        active = (value > -1e-9) | equality
        if products is None:
            pulled = (slopes * active[:, :, None]).mT
            system = pulled @ slopes
            gradient = apply(pulled, value)
        else:
            system = (active @ products).reshape(-1, size, size)
            gradient = active * value @ slopes
        diagonal = np.einsum("bii->bi", system)
        diagonal += damping[:, None] + 1e-15 * diagonal.max(axis=1, keepdims=True)
        direction = -solve(system, gradient + damping[:, None] * x)
        change = apply(slopes, direction) if products is None else direction @ slopes.T
        after = value + change
        open_ = (np.where(active, after < -1e-7, after > 1e-7) & ~equality).any(axis=1)
        result[todo] = x + direction
        if not open_.any():
            break
        slopes = slopes[open_] if products is None else slopes
        if turn < _BOLD:
            todo = todo[open_]
            value = after[open_]
            damping = damping[open_]
            x = result[todo]
            continue
        todo, x, value, damping, direction, change = (
            each[open_] for each in (todo, x, value, damping, direction, change)
        )
        length = _line_search(
            value,
            change,
            equality,
            damping * np.einsum("bi,bi->b", x, direction),
            damping * np.einsum("bi,bi->b", direction, direction),
        )[:, None]
        result[todo] = x = x + length * direction
        value = value + length * change
    return result


def _line_search(value: Array, change: Array, equality: Array, slope: Array, curve: Array) -> Array:
    """Find the root of the derivative, which is piecewise linear and increasing in the length."""
    count, rows = value.shape
    switches = (value * change < 0) & ~equality
    kinks = np.full((count, rows + 1), 1e100)
    np.divide(value, -change, out=kinks[:, :rows], where=switches)
    order = np.argsort(kinks[:, :rows], axis=1) + rows * np.arange(count)[:, None]
    kinks[:, :rows] = kinks[:, :rows].take(order)
    on = change * ((value > 0) | ((value == 0) & (change > 0)) | equality)
    signed = np.abs(change) * switches  # a rising row switches on, and a falling one off
    level, rate = np.empty((2, count, rows + 1))
    level[:, 0] = slope + np.vecdot(on, value)
    level[:, 1:] = (signed * value).take(order)
    rate[:, 0] = curve + np.vecdot(on, change)
    rate[:, 1:] = (signed * change).take(order)
    level = level.cumsum(axis=1)
    rate = np.maximum(rate.cumsum(axis=1), curve[:, None] + 1e-300)
    piece = np.arange(count), (level + rate * kinks >= 0).argmax(axis=1)
    return np.minimum(np.maximum(-level[piece] / rate[piece], 0.0), kinks[piece])
