"""The greatest value of a function where some smooth residuals hold, by SciPy's SLSQP.

SLSQP cannot tell that a problem is unbounded, and its units go stale as it travels. So it runs in a
box around the point, which is moved, rescaled and widened for as long as the function still gains.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from ..base import Array, Batched
from ..budget import record_nonconvergence
from ..solvers.least_squares import minimise_squares
from ..space import ParameterFunction, Scaling

_FIRST_BOX, _GROWTH = 30.0, 10.0  # in standard errors
_MOST_ROUNDS = 40
_STEP = 1e-5  # of a finite difference
_SLACK = 1e-7  # that each residual gets, so that dependent equalities leave room
_INSIDE = 1e-11  # a sum of squared violations that counts as none
_GAIN = 1e-6  # a round that gains fewer standard errors is the last


def farthest_feasible(
    target: ParameterFunction,
    residuals: Batched,
    equality: Array,
    point: Array,
    scaling_at: Callable[[Array], Scaling],
    endless: float,
) -> Array | None:
    """Maximise `target` from a feasible point. Gives None once it passes `endless`."""
    box, failures = _FIRST_BOX, 0
    for _ in range(_MOST_ROUNDS):
        scaling, before = scaling_at(point), float(target(point[None])[0])
        unit = scaling.unit(target, point[None])
        step, converged = _in_a_box(target, residuals, equality, point, scaling, unit, box)
        found, values = minimise_squares(
            lambda at, _: residuals(at),
            (point + scaling.basis @ step)[None],
            equality,
            scaling,
            step=_STEP,
            tolerance=1e-10,
            goal=1e-16,
        )
        gain = float(target(found)[0]) - before if values[0] < _INSIDE else np.nan
        if gain > 0:
            point = found[0]
        if before + gain > endless:
            return None
        at_edge = np.abs(step).max(initial=0) > 0.9 * box
        if gain > _GAIN * unit:
            if converged and not at_edge and gain < 100 * unit and box <= _FIRST_BOX:
                return point
            box, failures = box * _GROWTH if at_edge else max(box / _GROWTH, _FIRST_BOX), 0
        elif (converged and gain > -1e-3 * unit) or (failures := failures + 1) > 3:
            return point
        else:  # it left the set, so look closer
            box /= _GROWTH
    record_nonconvergence()
    return point


def _in_a_box(
    target: ParameterFunction,
    residuals: Batched,
    equality: Array,
    point: Array,
    scaling: Scaling,
    unit: float,
    box: float,
) -> tuple[Array, bool]:
    """Give the best step in the scaling's coordinates, and whether SLSQP converged."""
    space, base, size = scaling.space, float(target(point[None])[0]), max(box / _FIRST_BOX, 1.0)

    def both(points: Array) -> Array:
        """Give the objective, and then the residuals."""
        height = np.nan_to_num((base - target(points)) / unit, nan=1e20, posinf=1e20, neginf=-1e20)
        return np.column_stack([height, residuals(points)])

    @lru_cache(maxsize=4)
    def read(key: bytes, slopes: bool) -> Array:
        """Give the objective and everything that must be at most zero, or their slopes."""
        at = point + size * np.frombuffer(key) @ scaling.basis.T
        inside = space.clip(at)[None]
        values, (distances, normals, flat) = both(inside), scaling.linearise(at[None])
        if slopes:
            own, limits = scaling.slopes(both, inside, values, _STEP)[0], normals[0]
        else:
            own, limits = values[0] / size, distances[0] / size
        rows = np.concatenate([own, -own[1:][equality], limits, -limits[flat]])
        return rows if slopes else rows - _SLACK / size * (np.arange(len(rows)) > 0)

    found = scipy.optimize.minimize(
        lambda x: read(x.tobytes(), False)[0],
        np.zeros(scaling.size),
        jac=lambda x: read(x.tobytes(), True)[0].copy(),
        method="SLSQP",
        bounds=[(-box / size, box / size)] * scaling.size,
        constraints={
            "type": "ineq",
            "fun": lambda x: -read(x.tobytes(), False)[1:],
            "jac": lambda x: -read(x.tobytes(), True)[1:],
        },
        options={"maxiter": 60, "ftol": 1e-9},
    )
    return size * np.nan_to_num(found.x), bool(found.success)
