"""The least value of a statistic over a region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics import evolution
from ..numerics.base import Array
from ..numerics.pool import minimise_one
from ..numerics.region import Chart, Constraint
from ..numerics.starts import scatter, spread_out
from .problem import DEAR_ACCURACY, SAME_MINIMUM, ZERO, Problem
from .statistics import Largest, Statistic

_DEPTHS = (10.0, 1e4)  # standard deviations of slack, to which the index is sought in turn


@dataclass(frozen=True)
class Fit:
    """A statistic minimised over a region."""

    value: float
    minimisers: Array
    others: Array  # the best points found, minimisers or not
    chart: Chart
    anchor: Array  # a minimiser that moves steadily with the null, even where they are many
    moves: Array | None = None  # (draws, parameters): each one's way from a nearby null's anchor


def least_statistic(
    problem: Problem, statistic: Statistic, null: Sequence[Constraint], enough: float = np.inf
) -> Fit | None:
    """Search hard for the least statistic, since one too large rejects too often.

    Its last digits are not sought while its root is above `enough`.
    """

    def value(points: Array) -> Array:
        return statistic(problem.t_values(points).T, points)

    chart = statistic.restrict(problem.chart.within(null))
    points = problem.best_fits(chart)
    if not len(points):
        return None
    values = value(points)
    if chart.size and values.min() > ZERO:
        chart = problem.chart_at(points[values.argmin()], chart.region)
        count = (2 if problem.frugal else 20) * chart.size
        more = scatter(chart, points, count, np.random.default_rng(0), far=False)
        if len(more):
            points = np.vstack([points, more[spread_out(more, value(more), chart, 3)]])
        if problem.smooth:
            close = statistic.root(values.min()) <= enough
            for hard in (True,) if close else (False, True):
                points, values = statistic.minimise(
                    lambda at, _: problem.t_values(at).T, points, chart, hard=hard
                )
                if statistic.root(values.min()) > enough:
                    break
        else:
            points, values = rough_minimum(problem, statistic, chart, points, enough)
    anchor = points[np.argmax(values <= values.min() * (1 + SAME_MINIMUM) + ZERO)]
    # The middle of a flat minimum has fewer moments that bind by accident than its edge.
    middle, inside = chart.repair(
        points[values <= values.min() * (1 + SAME_MINIMUM) + ZERO].mean(axis=0)[None]
    )
    if inside[0] and len(points) > 1:
        points, values = np.vstack([middle, points]), np.append(value(middle), values)
    least = float(values.min())
    distinct = spread_out(points, values, chart, 5 + len(problem.modes), apart=0.05)
    points, values = points[distinct], values[distinct]
    return Fit(
        least if least > ZERO else 0.0,
        points[values <= least * (1 + SAME_MINIMUM) + ZERO],
        points,
        chart,
        anchor,
    )


def rough_minimum(
    problem: Problem, statistic: Statistic, chart: Chart, starts: Array, enough: float = np.inf
) -> tuple[Array, Array]:
    """Minimise a statistic of moments that step. Gives one point and its value."""

    def value(points: Array) -> Array:
        return statistic(problem.t_values(points).T, points)

    if (surrogate := problem.surrogate(chart, statistic.near)) is None:
        return minimise_one(value, chart, starts, ZERO)
    sizes = statistic.root(value(starts))
    surrogate.learn(starts, sizes)
    points = starts[np.argsort(sizes, kind="stable")[:2]]
    if sizes.min() < enough:
        points, sizes = evolution.minimise(
            lambda at, _: statistic.root(value(at)),
            chart,
            points,
            goal=0.0,
            tolerance=DEAR_ACCURACY,
            surrogate=surrogate,
        )
        points = points[sizes.argsort(kind="stable")]
    return points[:1], value(points[:1])


def misspecification_index(problem: Problem, nobs: int) -> float:
    """Give Andrews and Kwon's index: the least value of the largest t over root n."""
    statistic, root = Largest(problem), np.sqrt(nobs)
    fit = least_statistic(problem, statistic, [])
    assert fit is not None  # the parameter space is never empty
    if fit.value > 0 or problem.equality.any():
        return fit.value / root
    for depth in _DEPTHS:  # every moment can be slack, so go on below zero

        def lifted(at: Array, _: object = None, depth: float = depth) -> Array:
            return problem.t_values(at).T + depth * root

        if problem.smooth and fit.chart.size:
            least = statistic.minimise(lifted, fit.others, fit.chart)[1].min()
        else:
            least = minimise_one(lambda at: lifted(at).max(axis=0), fit.chart, fit.others, 0.0)[1][
                0
            ]
        if least > SAME_MINIMUM * root:
            return float(least / root - depth)
    return -np.inf
