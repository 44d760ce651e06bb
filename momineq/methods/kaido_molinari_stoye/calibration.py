"""The calibrated critical value at one parameter value.

1. G is each draw's noise in the t values, and phi says how slack each inequality is taken to be.
2. D is the gradient of the t values. The parameters may take a step, within a box of radius rho,
   that keeps them in the parameter space and leaves the hypothesis true.
3. A draw is the least c for which some step gives ``G + D step + phi <= c`` in every row.
4. The critical value is the quantile of those, or zero.
"""

import numpy as np
import scipy

from ...numerics.base import Array
from ...numerics.solvers.lp import least_maxima
from ...numerics.space import ParameterSpace

_BIAS = 0.01  # the chance allowed that the default box cuts off a draw's best step
_PAIRED = -0.98  # two inequalities with a lower correlation are the two bounds of one mean


def default_radius(moments: int, size: int) -> float:
    """Solve ``1 - (1 - 2 Phi(-rho))^d = 0.01 / C(J, d)``. With under d moments, C is one."""
    moments = max(moments, size, 1)
    size = max(size, 1)
    log_share = (
        np.log(_BIAS)
        - scipy.special.gammaln(moments + 1)
        + scipy.special.gammaln(size + 1)
        + scipy.special.gammaln(moments - size + 1)
    )
    log_tail = np.log(-np.expm1(np.log1p(-np.exp(max(log_share, -600))) / size))
    return float(-scipy.special.ndtri_exp(log_tail - np.log(2)))


def selected_rows(
    t: Array, noise: Array, slopes: Array, equality: Array, kappa: float, hard: bool
) -> tuple[Array, Array]:
    """Step 1: give ``G + phi`` (draws, rows) and D (rows, parameters). An equality is two rows."""
    phi = np.where(t < -kappa, -np.inf, 0.0) if hard else np.minimum(t / kappa, 0)
    phi[equality] = 0.0
    noise = noise.copy()
    slopes = slopes.copy()
    near = np.flatnonzero((phi == 0) & ~equality & noise.any(axis=1))
    if len(near) > 1:  # two bounds on one mean that both bind are that mean's equality
        for first, second in near[np.argwhere(np.triu(np.corrcoef(noise[near]) < _PAIRED))]:
            noise[second] = -noise[first]
            slopes[second] = -slopes[first]
    offsets = np.vstack([noise + phi[:, None], -noise[equality]])
    return offsets.T, np.vstack([slopes, -slopes[equality]])


def calibrated_draws(
    offsets: Array, slopes: Array, point: Array, space: ParameterSpace, reach: Array
) -> Array:
    """Give each draw's least c (steps 2 and 3), for moves of at most `reach` on each axis.

    There is no bisection on c. `least_maxima` solves one linear program for each draw, all at once,
    without the rows that no step could make positive.
    """
    free = ~space.pinned & (reach > 0)
    slopes = slopes[:, free] * reach[free]
    low = np.maximum((space.lower - point)[free] / reach[free], -1).clip(max=0)
    high = np.minimum((space.upper - point)[free] / reach[free], 1).clip(min=0)
    matters = offsets.max(axis=0) + np.abs(slopes).sum(axis=1) > 0
    if not free.any() or not matters.any():
        return offsets.max(axis=1).clip(min=0) * matters.any()
    constraints = space.gradients(point[None], 1e-6 * reach)[0][:, free] * reach[free]
    room = np.where(space.equality, 0.0, np.maximum(-space.values(point[None])[0], 0))
    constraints = np.vstack([constraints, -constraints[space.equality]])
    room = np.append(room, room[space.equality])
    return least_maxima(offsets[:, matters], slopes[matters], low, high, constraints, room).clip(
        min=0
    )
