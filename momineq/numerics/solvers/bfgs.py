"""Smooth minimisation over a space from many starts at once, by damped BFGS."""

import numpy as np

from ..base import Array, Batched, apply
from ..budget import while_calls_last
from ..space import Scaling, jacobian
from .least_squares import CONSTRAINT_WEIGHT, constrained_step


def slopes_where_finite(
    function: Batched, points: Array, values: Array, scaling: Scaling, step: float
) -> Array:
    """Differentiate (points, values), looking the other way where a step leaves the domain."""
    steps = step * scaling.scale
    with np.errstate(invalid="ignore"):
        slopes = jacobian(function, points, values, steps, scaling.space)
        if not np.isfinite(slopes).all():
            mirrored = type(scaling.space)(-scaling.space.upper, -scaling.space.lower)
            backward = -jacobian(lambda at: function(-at), -points, values, steps, mirrored)
            slopes = np.where(np.isfinite(slopes), slopes, backward)
    return np.where(np.isfinite(slopes), slopes, 0.0)


def minimise_smooth(
    function: Batched,
    starts: Array,
    scaling: Scaling,
    iterations: int = 200,
    derivative: Batched | None = None,
    low_budget: bool = False,
) -> tuple[Array, Array]:
    """Return the points reached and their values. The function should be near ``|step|^2``.

    A `low_budget` search tries one length for each step, and stops sooner.
    """
    points, inside = scaling.repair(starts)
    values = np.where(inside, function(points), np.inf)
    todo = np.flatnonzero(np.isfinite(values))
    size = scaling.size
    if not size or not len(todo):
        return points, values

    def gradient(index: Array) -> Array:
        if derivative:
            return derivative(points[index]) @ scaling.basis
        slopes = slopes_where_finite(
            lambda at: function(at)[:, None], points[index], values[index, None], scaling, 1e-5
        )
        return slopes[:, 0] @ scaling.basis

    half = np.tile(np.eye(size), (len(points), 1, 1))  # of the Hessian
    slope = np.zeros((len(points), size))
    damping = np.full(len(points), 1e-8)
    slope[todo] = gradient(todo)
    lengths = np.array([1.0] if low_budget else [1.0, 3.0, 0.3, 0.03])
    enough = 1e-4 if low_budget else 1e-8
    with while_calls_last():
        for _ in range(iterations):
            root = np.linalg.cholesky(
                half[todo] + 1e-10 * np.eye(size) * (1 + half[todo].max(axis=(1, 2), keepdims=True))
            )
            offset = np.linalg.solve(root, slope[todo, :, None] / 2)[..., 0]
            move = constrained_step(
                offset, root.mT, np.ones(size, dtype=bool), scaling, points[todo], damping[todo]
            )
            promised = -np.vecdot(move, slope[todo] + apply(half[todo], move))
            # Leave out what a slight violation of a constraint would gain.
            promised -= np.vecdot(slope[todo], slope[todo]) / CONSTRAINT_WEIGHT**2
            trials, inside = scaling.repair(
                (points[todo] + lengths[:, None, None] * (move @ scaling.basis.T)).reshape(
                    -1, points.shape[1]
                )
            )
            tried = np.where(inside, function(trials), np.inf).reshape(len(lengths), -1)
            best = tried.argmin(axis=0) * len(todo) + np.arange(len(todo))
            gained = values[todo] - tried.ravel()[best]
            moved = todo[gained > 0]
            best = best[gained > 0]
            damping[todo] = np.where(
                gained > 0,
                np.maximum(damping[todo] / (3 if low_budget else 10), 1e-8),
                np.maximum((5 if low_budget else 100) * damping[todo], 1.0),
            )
            if len(moved):
                step = (trials[best] - points[moved]) @ scaling.inverse.T
                points[moved] = trials[best]
                values[moved] = tried.ravel()[best]
                change = -slope[moved]
                slope[moved] = gradient(moved)
                half[moved] = _update(half[moved], step, (change + slope[moved]) / 2)
            todo = todo[(np.maximum(promised, gained) > enough) & (damping[todo] < 1e12)]
            if not len(todo):
                break
    return points, values


def _update(matrix: Array, step: Array, change: Array) -> Array:
    """Apply the BFGS update, with Powell's damping to keep the matrix positive definite."""
    image = apply(matrix, step)
    expected = np.maximum(np.vecdot(step, image), 1e-30)
    seen = np.vecdot(step, change)
    share = (0.8 * expected / np.maximum(expected - seen, 0.8 * expected))[:, None]
    change = share * change + (1 - share) * image
    updated = (
        matrix
        - image[:, :, None] * image[:, None, :] / expected[:, None, None]
        + change[:, :, None]
        * change[:, None, :]
        / np.maximum(np.vecdot(step, change), 0.1 * expected)[:, None, None]
    )
    return np.where((expected > 1e-12)[:, None, None], updated, matrix)
