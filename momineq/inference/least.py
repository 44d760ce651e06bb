"""The least value of a test statistic over the parameter space, or over a null hypothesis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.base import Array
from ..numerics.search.starts import feasible, scatter, spread_out
from ..numerics.solvers import cmaes
from ..numerics.solvers.qp import project
from ..numerics.solvers.random_search import minimise_one
from ..numerics.space import Constraint, ParameterSpace, Scaling
from .elimination import Elimination, eliminable
from .problem import LOW_BUDGET_ACCURACY, SAME_MINIMUM, ZERO, Problem
from .statistics import MaxStatistic, Statistic

_DEPTHS = (10.0, 1e4)  # standard deviations of slack, to which the index is sought in turn


@dataclass(frozen=True)
class Minimum:
    """A statistic's least value over a null hypothesis, and the points that reach it."""

    value: float
    minimisers: Array
    others: Array  # the best points found, minimisers or not
    scaling: Scaling
    anchor: Array  # a minimiser that moves steadily with the null, even where they are many
    moves: Array | None = None  # (draws, parameters): each one's way from a nearby null's minimiser
    flat: Minimum | None = None  # the same on the null's tangent plane, if the null bends

    def within(self, scaling: Scaling) -> Minimum:
        """Start from the anchor in another space, which holds it, or very nearly."""
        moved, inside = scaling.repair(self.anchor[None])
        if not inside[0]:
            return self.pinned()
        return Minimum(self.value, moved, moved, scaling, self.anchor)

    def pinned(self) -> Minimum:
        """Allow the anchor alone."""
        point = self.anchor[None]
        scaling = Scaling(ParameterSpace(self.anchor, self.anchor), self.scaling.sensitivity)
        return Minimum(self.value, point, point, scaling, self.anchor)


def exact_minimum(problem: Problem, space: ParameterSpace, point: Array) -> float | None:
    """Minimise the QLR statistic by one quadratic program, if every free parameter is linear."""
    eliminated = eliminable(problem, space, space.pinned)
    if not (eliminated | space.pinned).all():
        return None
    reduced = Elimination(problem, space, eliminated)
    return float(project(reduced.programs(reduced.outer(point)).balanced()).squared_distance[0])


def search_minimum(
    statistic: Statistic,
    scaling: Scaling,
    tries: int,
    hints: Array | None = None,
    enough: float = np.inf,
) -> tuple[Array, Array, Scaling]:
    """Minimise a statistic from the best fits, the `hints`, and `tries` random points a parameter.

    Returns the points reached, their values, and a scaling that suits them. There are no points if
    the space is empty. The last digits are not sought while the statistic's root is above `enough`.
    """
    problem, points = statistic.problem, statistic.problem.best_fits(scaling)
    values = statistic.at(points) if len(points) else np.zeros(0)
    if not len(points) or not scaling.size or values.min() <= ZERO:
        return points, values, scaling
    scaling = problem.scaling_at(points[values.argmin()], scaling.space)
    more = scatter(scaling, points, tries * scaling.size, np.random.default_rng(0), far=False)
    if len(more := more if hints is None else np.vstack([more, feasible(scaling, hints)])):
        points = np.vstack([points, more[spread_out(more, statistic.at(more), scaling, 3)]])
    if not problem.smooth:
        return *_minimise_nonsmooth(statistic, scaling, points, enough), scaling
    for hard in (True,) if statistic.root(values.min()) <= enough else (False, True):
        points, values = statistic.minimise(
            lambda at, _: problem.t_values(at).T, points, scaling, hard=hard
        )
        if statistic.root(values.min()) > enough:
            break
    return points, values, scaling


def least_statistic(
    statistic: Statistic, null: Sequence[Constraint], enough: float = np.inf
) -> Minimum | None:
    """Minimise a statistic over the null, or give None if no parameter value satisfies that.

    The search is thorough, since a statistic that is too large rejects too often.
    """
    problem, tries = statistic.problem, 2 if statistic.problem.low_budget else 20
    scaling = statistic.restrict(problem.scaling.within(null))
    points, values, scaling = search_minimum(statistic, scaling, tries, enough=enough)
    if not len(points):
        return None
    best = points[values <= values.min() * (1 + SAME_MINIMUM) + ZERO]
    # The middle of a flat minimum has fewer moments that bind by accident than its edge.
    middle, inside = scaling.repair(best.mean(axis=0)[None])
    if inside[0] and len(points) > 1:
        points, values = np.vstack([middle, points]), np.append(statistic.at(middle), values)
    least = float(values.min())
    distinct = spread_out(points, values, scaling, 5 + len(problem.modes), apart=0.05)
    points, values = points[distinct], values[distinct]
    minimisers = points[values <= least * (1 + SAME_MINIMUM) + ZERO]
    return Minimum(least if least > ZERO else 0.0, minimisers, points, scaling, best[0])


def _minimise_nonsmooth(
    statistic: Statistic, scaling: Scaling, starts: Array, enough: float = np.inf
) -> tuple[Array, Array]:
    """Minimise a statistic of step functions, with no derivatives. Returns one point and value."""
    problem, value = statistic.problem, statistic.at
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
    """Give Andrews and Kwon's index: the minimum over theta of the largest t value, over root n."""
    statistic, root = MaxStatistic(problem), np.sqrt(nobs)
    fit = least_statistic(statistic, [])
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
