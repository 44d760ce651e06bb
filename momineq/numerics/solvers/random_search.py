"""Derivative-free minimisation of many related functions from one shared pool of points."""

from collections.abc import Callable

import numpy as np

from ..base import Array, Batched
from ..space import Scaling


def minimise_together(
    functions: Batched,
    scaling: Scaling,
    starts: Array,
    radius: float,
    focus: Callable[[Array], Array],
    low_budget: bool = False,
) -> tuple[Array, Array]:
    """Return the best point and value found for each function.

    `functions` gives (points, functions). Each round scatters points, ever more closely, around
    the best points of the functions that `focus` picks, given the values so far.
    """
    rng = np.random.default_rng(0)
    values = functions(starts)
    best = starts[values.argmin(axis=0)]
    least = values.min(axis=0)
    count = (12 if low_budget else 40) * (1 + scaling.size)
    for spread in radius * np.geomspace(1, 0.01, 3 + 2 * scaling.size) if scaling.size else ():
        centres = best[focus(least)]
        if not len(centres):
            break
        steps = spread * rng.standard_normal((count, scaling.size)) / np.sqrt(scaling.size)
        points, inside = scaling.repair(
            centres[rng.integers(len(centres), size=count)] + steps @ scaling.basis.T
        )
        if inside.any():
            values = functions(points[inside])
            better = values.min(axis=0) < least
            best[better] = points[inside][values.argmin(axis=0)[better]]
            least = np.minimum(least, values.min(axis=0))
    return best, least


def minimise_one(
    function: Batched, scaling: Scaling, starts: Array, goal: float
) -> tuple[Array, Array]:
    """Minimise one function, stopping early at `goal`. Returns one point and one value."""
    return minimise_together(
        lambda at: function(at)[:, None],
        scaling,
        starts,
        4.0,
        lambda least: np.flatnonzero(least > goal),
    )
