"""Gradient projection: many small problems ``maximise target(x) subject to residuals(x) <= 0``."""

from functools import partial

import numpy as np

from ..base import Array, apply, chunks
from ..solvers.bfgs import slopes_where_finite
from ..solvers.least_squares import Residuals, minimise_linear, sum_of_squares
from ..space import ParameterFunction, Scaling

_FORCE = 1e-6  # pulls uphill, against residuals of unit slope


def gradient_projection(
    residuals: Residuals,
    equality: Array,
    starts: Array,
    target: ParameterFunction,
    scaling: Scaling,
    smooth: bool,
) -> Array:
    """Move each start, which satisfies its own residuals, to where the target is greatest.

    Each step projects a point further uphill onto the linearised set, and is then corrected for
    curvature. In a linear problem a long enough step gives the solution of the linear program.
    Residuals that are not `smooth` are differenced over long steps, and met only roughly.
    """
    points = starts.copy()
    reach, allowed = (1e-5, 1e-8) if smooth else (1.0, 0.15**2)
    unit = scaling.unit(target, starts[:20])
    step = partial(_step, residuals, equality, target, scaling, reach)
    for part in chunks(len(points), 4 * (len(equality) + 2 * starts.shape[1]) * starts.shape[1]):
        todo = np.arange(len(points))[part]
        stride = np.full(len(points), 4.0)
        for _ in range(60 if scaling.size else 0):
            if not len(todo):
                break
            trial, inside = step(points[todo], todo, stride[todo])
            for _ in range(5):
                off = np.flatnonzero(inside)
                off = off[sum_of_squares(residuals(trial[off], todo[off]), equality) > allowed]
                if not len(off):
                    break
                trial[off], inside[off] = step(trial[off], todo[off], np.zeros(len(off)))
            else:
                inside[off] &= sum_of_squares(residuals(trial[off], todo[off]), equality) <= allowed
            with np.errstate(invalid="ignore"):
                gain = np.where(inside, (target(trial) - target(points[todo])) / unit, 0.0)
            points[todo[gain > 0]] = trial[gain > 0]
            going = np.where(inside & (gain > -1e-3), gain > 1e-3, stride[todo] > 0.02)
            stride[todo] = np.where(gain > 0, np.minimum(8 * stride[todo], 1e6), stride[todo] / 12)
            todo = todo[going]
    return points


def _step(
    residuals: Residuals,
    equality: Array,
    target: ParameterFunction,
    scaling: Scaling,
    reach: float,
    points: Array,
    index: Array,
    stride: Array,
) -> tuple[Array, Array]:
    """Step up the target's gradient by `stride`, and correct for the linearised violations.

    Return the new points, and which of them satisfy the parameter space's constraints.
    """

    def both(at: Array) -> Array:
        return np.column_stack([residuals(at, np.tile(index, len(at) // len(index))), target(at)])

    values = both(points)
    slopes = slopes_where_finite(both, points, values, scaling, reach) @ scaling.basis
    wanted = (
        stride[:, None]
        * slopes[:, -1]
        / np.maximum(np.linalg.norm(slopes[:, -1], axis=1, keepdims=True), 1e-300)
    )
    constraints, normals, flat = scaling.linearise(points)
    rows = np.concatenate(
        [slopes[:, :-1], np.broadcast_to(normals, (len(points), *normals.shape[1:]))], axis=1
    )
    offset = np.hstack([values[:, :-1], constraints]) + apply(rows, wanted)
    step = wanted + minimise_linear(
        offset, rows, np.concatenate([equality, flat]), _FORCE / np.maximum(stride, 1)
    )
    return scaling.repair(points + step @ scaling.basis.T)
