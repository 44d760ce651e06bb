"""The least value of a test statistic over the parameter space, or over a null hypothesis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.base import Array
from ..numerics.search.starts import feasible, scatter, spread_out
from ..numerics.solvers.least_squares import hinge, minimise_squares
from ..numerics.solvers.qp import project
from ..numerics.solvers.random_search import minimise_one
from ..numerics.space import Constraint, ParameterSpace, Scaling
from .best_fit import ZERO
from .elimination import Elimination, eliminable
from .problem import SAME_MINIMUM, Problem
from .search.lowest import least_size
from .statistics import MaxStatistic, Statistic

_ACCURACY = 1e-7  # of the minimum of a smooth statistic's root
_STIFF = 300.0  # in `centred`, the weight of a violation beside that of slack
_DEEP = 10.0  # in `centred`, the standard errors of slack past which more does not count
_DEPTHS = (10.0, 1e4)  # standard deviations of slack, to which the index is sought in turn


@dataclass(frozen=True)
class Minimum:
    """A statistic's least value over a null hypothesis, and the points that reach it."""

    value: float
    minimisers: Array
    others: Array  # the best points found, minimisers or not
    scaling: Scaling
    anchor: Array  # a minimiser that moves steadily with the null, even where they are many
    # (draws, parameters): each draw's minimiser less the anchor, at a nearby null. A warm start.
    moves: Array | None = None
    flat: Minimum | None = None  # the same on the null's tangent plane, if the null bends

    def within(self, scaling: Scaling) -> Minimum:
        """Move the anchor into another space. If it does not fit there, allow the anchor alone."""
        moved, inside = scaling.repair(self.anchor[None])
        if not inside[0]:
            return self.pinned()
        return Minimum(self.value, moved, moved, scaling, self.anchor)

    def pinned(self) -> Minimum:
        """Give the minimum over a space whose only point is the anchor."""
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
    statistic: Statistic, scaling: Scaling, hints: Array | None = None, enough: float = np.inf
) -> tuple[Array, Array, Scaling]:
    """Minimise a statistic from the best fits, the `hints`, and some random points.

    Returns the points reached, their values, and a scaling that suits them. There are no points if
    the space is empty. The last digits are not sought while the statistic's root is above `enough`.
    """
    problem = statistic.problem
    hints = problem.probes[:0] if hints is None else feasible(scaling, hints)
    # A nonlinear model with slopes takes the trust-region search.
    if problem.has_slopes and not problem.structure.is_linear:
        points = np.vstack([problem.starts_within(scaling), hints])
        if len(points) and scaling.size:
            source = statistic.source
            tolerance = source.effort.tolerance / 10 if problem.hints.expensive else _ACCURACY
            kept = len(problem.modes)
            points = least_size(source, statistic.size, scaling, points, tolerance, kept)
        return points, statistic.at(points) if len(points) else np.zeros(0), scaling
    # The others start from the best fits. A step formula then takes a random search.
    points = problem.best_fits(scaling)
    values = statistic.at(points) if len(points) else np.zeros(0)
    if not len(points) or not scaling.size or values.min() <= ZERO:
        return points, values, scaling
    scaling = problem.scaling_at(points[values.argmin()], scaling.space)
    more = scatter(scaling, points, 20 * scaling.size, np.random.default_rng(0), far=False)
    if len(more := np.vstack([more, hints])):
        points = np.vstack([points, more[spread_out(more, statistic.at(more), scaling, 3)]])
    if not problem.smooth:
        return *minimise_one(statistic.at, scaling, points, ZERO), scaling
    for hard in (True,) if statistic.root(values.min()) <= enough else (False, True):
        points, values = statistic.minimise(
            lambda at, _: problem.t_values(at).T, points, scaling, hard=hard
        )
        if statistic.root(values.min()) > enough:
            break
    return points, values, scaling


def least_statistic(
    statistic: Statistic,
    null: Sequence[Constraint],
    enough: float = np.inf,
    hints: Array | None = None,
) -> Minimum | None:
    """Minimise a statistic over the null, or give None if no parameter value satisfies that.

    The search is thorough, since a statistic that is too large rejects too often.
    """
    problem = statistic.problem
    scaling = statistic.restrict(problem.scaling.within(null))
    points, values, scaling = search_minimum(statistic, scaling, hints, enough)
    if not len(points):
        return None
    best = points[values <= values.min() * (1 + SAME_MINIMUM) + ZERO]
    # The middle of a flat minimum has fewer moments that bind by accident than its edge.
    middle, inside = scaling.repair(best.mean(axis=0)[None])
    if inside[0] and len(points) > 1:
        points = np.vstack([middle, points])
        values = np.append(statistic.at(middle), values)
    least = float(values.min())
    distinct = spread_out(points, values, scaling, 5 + len(problem.modes), apart=0.05)
    points = points[distinct]
    values = values[distinct]
    minimisers = points[values <= least * (1 + SAME_MINIMUM) + ZERO]
    return Minimum(least if least > ZERO else 0.0, minimisers, points, scaling, best[0])


def centred(statistic: Statistic, minimum: Minimum) -> Minimum:
    """Replace the minimisers of a flat minimum by its middle, which no search path affects.

    The middle is where the inequalities are as slack as they can be, with no violation larger.
    """
    problem = statistic.problem
    scaling = minimum.scaling
    point = minimum.anchor[None]
    t = problem.t_values(point)[0]
    walls = scaling.linearise(point)[0][0] > -1e-6
    # The minimum can be flat only if few moments and bounds hold it in place.
    if ((t > 1e-3) | problem.equality).sum() + walls.sum() <= scaling.size:
        violations = hinge(t, problem.equality)

        def residuals(points: Array, _: object) -> Array:
            t = problem.t_values(points)
            return np.hstack([_STIFF * (t - violations), (t + _DEEP)[:, ~problem.equality]])

        equality = np.append(problem.equality, np.zeros((~problem.equality).sum(), dtype=bool))
        middle, _ = minimise_squares(
            residuals, point, equality, scaling, step=1e-4, tolerance=1e-4, iterations=8
        )
        if statistic.root(statistic.at(middle))[0] < statistic.root(np.array(minimum.value)) + 2e-3:
            point = middle
    return replace(minimum, minimisers=point, anchor=point[0])


def misspecification_index(problem: Problem, nobs: int) -> float:
    """Give Andrews and Kwon's index: the minimum over theta of the largest t value, over root n."""
    statistic = MaxStatistic(problem)
    root = np.sqrt(nobs)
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
            _, values = minimise_one(
                lambda at: lifted(at).max(axis=0), fit.scaling, fit.others, 0.0
            )
            least = values[0]
        if least > SAME_MINIMUM * root:
            return float(least / root - depth)
    return -np.inf
