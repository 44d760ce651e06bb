"""The least value of a statistic over a space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.base import Array
from ..numerics.search.starts import scatter, spread_out
from ..numerics.solvers import cmaes
from ..numerics.solvers.random_search import minimise_one
from ..numerics.space import Constraint, Scaling
from .problem import LOW_BUDGET_ACCURACY, SAME_MINIMUM, ZERO, Problem
from .statistics import MaxStatistic, Statistic

_DEPTHS = (10.0, 1e4)  # standard deviations of slack, to which the index is sought in turn


@dataclass(frozen=True)
class Minimum:
    """A statistic minimised over a space."""

    value: float
    minimisers: Array
    others: Array  # the best points found, minimisers or not
    scaling: Scaling
    anchor: Array  # a minimiser that moves steadily with the null, even where they are many
    moves: Array | None = None  # (draws, parameters): each one's way from a nearby null's minimiser


def least_statistic(
    problem: Problem, statistic: Statistic, null: Sequence[Constraint], enough: float = np.inf
) -> Minimum | None:
    """Search hard for the least statistic, since one too large rejects too often.

    Its last digits are not sought while its root is above `enough`.
    """

    def value(points: Array) -> Array:
        return statistic(problem.t_values(points).T, points)

    scaling = statistic.restrict(problem.scaling.within(null))
    points = problem.best_fits(scaling)
    if not len(points):
        return None
    values = value(points)
    if scaling.size and values.min() > ZERO:
        scaling = problem.scaling_at(points[values.argmin()], scaling.space)
        count = (2 if problem.low_budget else 20) * scaling.size
        more = scatter(scaling, points, count, np.random.default_rng(0), far=False)
        if len(more):
            points = np.vstack([points, more[spread_out(more, value(more), scaling, 3)]])
        if problem.smooth:
            close = statistic.root(values.min()) <= enough
            for hard in (True,) if close else (False, True):
                points, values = statistic.minimise(
                    lambda at, _: problem.t_values(at).T, points, scaling, hard=hard
                )
                if statistic.root(values.min()) > enough:
                    break
        else:
            points, values = minimise_nonsmooth(problem, statistic, scaling, points, enough)
    anchor = points[np.argmax(values <= values.min() * (1 + SAME_MINIMUM) + ZERO)]
    # The middle of a flat minimum has fewer moments that bind by accident than its edge.
    middle, inside = scaling.repair(
        points[values <= values.min() * (1 + SAME_MINIMUM) + ZERO].mean(axis=0)[None]
    )
    if inside[0] and len(points) > 1:
        points, values = np.vstack([middle, points]), np.append(value(middle), values)
    least = float(values.min())
    distinct = spread_out(points, values, scaling, 5 + len(problem.modes), apart=0.05)
    points, values = points[distinct], values[distinct]
    return Minimum(
        least if least > ZERO else 0.0,
        points[values <= least * (1 + SAME_MINIMUM) + ZERO],
        points,
        scaling,
        anchor,
    )


def minimise_nonsmooth(
    problem: Problem, statistic: Statistic, scaling: Scaling, starts: Array, enough: float = np.inf
) -> tuple[Array, Array]:
    """Minimise a statistic of moments that step. Gives one point and its value."""

    def value(points: Array) -> Array:
        return statistic(problem.t_values(points).T, points)

    if (surrogate := problem.surrogate(scaling, statistic.near)) is None:
        return minimise_one(value, scaling, starts, ZERO)
    sizes = statistic.root(value(starts))
    surrogate.learn(starts, sizes)
    points = starts[np.argsort(sizes, kind="stable")[:2]]
    if sizes.min() < enough:
        points, sizes = cmaes.minimise(
            lambda at, _: statistic.root(value(at)),
            scaling,
            points,
            goal=0.0,
            tolerance=LOW_BUDGET_ACCURACY,
            surrogate=surrogate,
        )
        points = points[sizes.argsort(kind="stable")]
    return points[:1], value(points[:1])


def misspecification_index(problem: Problem, nobs: int) -> float:
    """Give Andrews and Kwon's index: the least value of the largest t over root n."""
    statistic, root = MaxStatistic(problem), np.sqrt(nobs)
    fit = least_statistic(problem, statistic, [])
    assert fit is not None  # the parameter space is never empty
    if fit.value > 0 or problem.equality.any():
        return fit.value / root
    for depth in _DEPTHS:  # every moment can be slack, so go on below zero

        def lifted(at: Array, _: object = None, depth: float = depth) -> Array:
            return problem.t_values(at).T + depth * root

        if problem.smooth and fit.scaling.size:
            least = statistic.minimise(lifted, fit.others, fit.scaling)[1].min()
        else:
            least = minimise_one(lambda at: lifted(at).max(axis=0), fit.scaling, fit.others, 0.0)[
                1
            ][0]
        if least > SAME_MINIMUM * root:
            return float(least / root - depth)
    return -np.inf
