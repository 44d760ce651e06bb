"""Derivative-free minimisation of many related functions from one shared pool of points."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .base import Array, Batched
from .region import Chart


def minimise_together(
    functions: Batched,
    chart: Chart,
    starts: Array,
    radius: float,
    focus: Callable[[Array], Array],
    frugal: bool = False,
) -> tuple[Array, Array]:
    """Return the best point and value found for each function.

    `functions` gives (points, functions). Each round scatters points, ever more closely, around
    the best points of the functions that `focus` picks, given the values so far.
    """
    rng, values = np.random.default_rng(0), functions(starts)
    best, least = starts[values.argmin(axis=0)], values.min(axis=0)
    count = (12 if frugal else 40) * (1 + chart.size)
    for spread in radius * np.geomspace(1, 0.01, 3 + 2 * chart.size) if chart.size else ():
        centres = best[focus(least)]
        if not len(centres):
            break
        steps = spread * rng.standard_normal((count, chart.size)) / np.sqrt(chart.size)
        points, inside = chart.repair(
            centres[rng.integers(len(centres), size=count)] + steps @ chart.basis.T
        )
        if inside.any():
            values = functions(points[inside])
            better = values.min(axis=0) < least
            best[better] = points[inside][values.argmin(axis=0)[better]]
            least = np.minimum(least, values.min(axis=0))
    return best, least


def minimise_one(
    function: Batched, chart: Chart, starts: Array, goal: float
) -> tuple[Array, Array]:
    """Minimise one function, stopping early at `goal`. Returns one point and one value."""
    return minimise_together(
        lambda at: function(at)[:, None],
        chart,
        starts,
        4.0,
        lambda least: np.flatnonzero(least > goal),
    )
