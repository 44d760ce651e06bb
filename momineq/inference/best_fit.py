"""The search for the parameter values that best fit the sample moments.

1. Find one best fit by iterated GMM, with each moment weighted by its standard error.
2. If the moments are step functions, find the jumps near which they nearly hold: the *corners*.
3. Minimise from starts all over the parameter space, and keep one point of each separate local
   minimum that a test might accept: the *modes*.

A linear model needs only step 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..moments.parameters import generous, magnitudes, spread_over
from ..numerics.base import Array, Batched
from ..numerics.budget import OutOfCalls, while_calls_last
from ..numerics.search.sizes import SumOfSquares
from ..numerics.search.starts import (
    beyond_ridges,
    far_apart,
    feasible,
    scatter,
    separate_valleys,
    spread_out,
)
from ..numerics.search.steps import JumpPlanes, good_vertices, jumps_on_a_line
from ..numerics.solvers import cmaes
from ..numerics.solvers.least_squares import minimise_affine, minimise_squares, sum_of_squares
from ..numerics.space import (
    ParameterFunction,
    ParameterSpace,
    Scaling,
    regularised,
    with_constraints,
)
from .search.lowest import least_size
from .search.source import NONSMOOTH_STEP, SMOOTH_STEP, STEP_FUNCTION, Residuals
from .studentised import Studentised
from .units import STEEP, is_smooth, secants, steepness

ZERO = 1e-10  # a sum of squared t values no larger than this is zero
_CLOSE_ERRORS = 0.2  # standard errors within this share of each other give the same scaling
_SETTLED_ERRORS = 1e-6  # under misfit the weights move the best fit, so they must settle fully
_FLAT_LINEAR = 1e-11  # a slope below this share is rounding
_FLAT_CURVED = 1e-4  # a slope below this share is the error of differencing
_SAME_PLACE = 3.0  # search units: a best fit that moves less between two turns has settled
_INSIDE = 0.5  # standard errors by which a descent aims inside the set, where calls are costly
_DEEP = 300.0  # standard errors of slack in every moment, past which a point has overshot
_STARTS = 100  # starting points of the search for other local minima
_FEW_STARTS = 30  # the same, where each point is a call of the user's function


@dataclass(frozen=True)
class SearchHints:
    """What is known about a model, beyond its moments, that helps or limits a search."""

    starts: Array | None = None  # the user's
    expensive: bool = False  # each point is a call of the user's function
    simulated: bool = False  # a standard error takes a call for each batch of draws
    planes: JumpPlanes | None = None  # where the moments step
    corners: Array | None = None  # points near the edge of a confidence set
    # Gives a function's exact `IdentifiedInterval`, or None.
    interval: Callable[[ParameterFunction], Any] | None = None


class BestFit(NamedTuple):
    """The minimisers of the sum of squared violations, for one set of weights."""

    scaling: Scaling
    points: Array  # (points, parameters), the best first
    values: Array  # (points,): their sums of squared violations
    errors: Array  # (moments,): the standard errors that weight the moments
    smooth: bool


class Minima(NamedTuple):
    """All that the search finds. `Problem` describes the last three."""

    fit: BestFit
    modes: Array
    smooth: bool
    corners: Array


class BestFitSearch:
    """Minimises the sum of squared violations. No start varies the parameters marked `solved`."""

    def __init__(self, problem: Studentised, hints: SearchHints, solved: Array) -> None:
        self._problem = problem
        self._space = problem.space
        self._hints = hints
        self._solved = solved

    @property
    def room(self) -> float:
        """How far the criterion's root may exceed its minimum at a point that a test accepts."""
        return float(np.sqrt(min(len(self._problem.equality), 50)) + 4)

    def fixed_weights(self, errors: Array) -> Callable[..., Array]:
        """Give a function that divides the means by these standard errors."""
        return lambda at, _=None: self._problem.moments.mean(at) / errors

    def violation(self, t: Array, _: object = None) -> Array:
        """Give the square root of the sum of squared violations: (points,)."""
        return np.sqrt(sum_of_squares(t, self._problem.equality))

    def run(self) -> Minima:
        """Run steps 1 to 3."""
        hints = self._hints
        no_points = self._problem.probes[:0]
        user_starts = no_points if hints.starts is None else hints.starts
        # The criterion is convex, so there is no other local minimum.
        if self._problem.is_linear:
            fit = self._settle(self._problem.probes[:1], True)
            return Minima(fit, np.vstack([fit.points, user_starts]), True, no_points)
        starts = np.vstack([user_starts, self._problem.probes[: 2 if self._solved.any() else None]])
        # The middle of very wide bounds may be far from the data, so sort the starts by their fit.
        if generous(self._space).any() and not len(user_starts):
            sizes = self.violation(self.fixed_weights(self._problem.errors_near(starts[0]))(starts))
            starts = starts[np.argsort(sizes, kind="stable")]
        # Step 1.
        fit = self._settle(starts, hints.corners is None)
        smooth = fit.smooth
        corners = no_points if hints.corners is None else hints.corners
        modes = np.vstack([fit.points[:1], user_starts])
        if not fit.scaling.size:
            return Minima(fit, modes, smooth, corners)
        with while_calls_last():
            # Step 2.
            if hints.corners is None and (hints.planes or not smooth):
                corners = self._corners(np.vstack([fit.points[:4], starts]))
                smooth = smooth and not self._jumps_at(corners, fit)
                corners = no_points if smooth else corners
            # Step 3. If it finds a better fit, the weights must settle again.
            minimisers, values = self._valleys(fit, np.vstack([user_starts, corners]), smooth)
            if values[0] < fit.values[0] * (1 - 1e-3) - ZERO:
                fit = self._settle(minimisers[:1], smooth)
            minimisers = np.vstack([fit.points, minimisers])
            values = sum_of_squares(
                self.fixed_weights(fit.errors)(minimisers), self._problem.equality
            )
            order = np.argsort(np.maximum(values, fit.values[0] + ZERO), kind="stable")
            fit = fit._replace(points=minimisers[order], values=values[order])
            if len(corners) > 1 and hints.corners is None:
                fit = fit._replace(scaling=_spanning(fit.scaling, corners))
            valley_bottoms = separate_valleys(
                lambda at: self.violation(self._problem.t_values(at)),
                fit.points,
                fit.scaling,
                self.room,
            )
            modes = np.vstack([valley_bottoms, user_starts])
        return Minima(fit, modes, smooth, corners)

    def _settle(self, points: Array, maybe_smooth: bool) -> BestFit:
        """Find the best fit by iterated GMM: minimise with fixed weights, update them, and repeat.

        Continuous updating would reward going far away, where the variances are large.
        """
        errors = self._problem.errors_near(points[0])
        linear = self._problem.is_linear
        fit = None
        scaled_for = np.full_like(errors, np.inf)
        try:
            for turn in range(30):
                # A linear model's scaling need not follow the errors closely.
                if not linear or np.abs(errors / scaled_for - 1).max() > _CLOSE_ERRORS:
                    scaling = self.scaling_at(points[0], errors, self._space)
                    scaled_for = errors
                previous = points[0]
                residuals = self.fixed_weights(errors)
                smooth = linear or (maybe_smooth and self._is_smooth(scaling, previous, not turn))
                if not scaling.size:
                    return BestFit(
                        scaling,
                        points[:1],
                        self.violation(residuals(points[:1])) ** 2,
                        errors,
                        True,
                    )
                if linear:
                    points = self.solve_linear(scaling, points, errors)
                    values = sum_of_squares(residuals(points), self._problem.equality)
                    if steepness(self._problem.slopes / errors[:, None]).max() > STEEP:
                        scaling = self.scaling_at(points[0], errors, self._space)
                else:
                    starts = points[:6] if turn else points
                    points, values = self.minimise(
                        residuals, scaling, starts, smooth, wide=turn == 1, exact=turn > 0
                    )
                fit = BestFit(scaling, points, values, errors, smooth)
                errors = self._problem.errors_near(points[0])
                distance_moved = np.linalg.norm(scaling.inverse @ (points[0] - previous))
                # Where the moments hold, the weights do not move the best fit.
                rough = values[0] <= ZERO or (self._hints.expensive and not smooth)
                settled = np.abs(errors / fit.errors - 1).max() < (
                    _CLOSE_ERRORS if rough else _SETTLED_ERRORS
                )
                if settled and (linear or (turn > 0 and distance_moved < _SAME_PLACE)):
                    break
        except OutOfCalls:
            if fit is None:
                raise
        assert fit is not None
        return fit

    def _valleys(self, fit: BestFit, hints: Array, smooth: bool) -> tuple[Array, Array]:
        """Find local minima, from starts all over the space and the best fit's mirror images."""
        scaling = fit.scaling
        residuals = self.fixed_weights(fit.errors)
        best = fit.points[0]
        is_sparing = self._hints.expensive and scaling.size > 2 and self._space.is_polyhedron
        starts = self._far_starts(best, _FEW_STARTS if is_sparing else _STARTS)
        starts = feasible(scaling, np.vstack([starts, self.best_of(residuals, hints, scaling, 8)]))
        if self._hints.expensive or not smooth:
            count = 4 if is_sparing else max(60 // scaling.size**2, 4)
            starts = self.best_of(residuals, starts, scaling, count * (1 + is_sparing), apart=3.0)
        if is_sparing:
            beyond = beyond_ridges(lambda at: self.violation(residuals(at)), starts, best, scaling)
            starts = np.vstack([best, beyond[:count]])
        # Steps that aim a little inside the set arrive, where others would only approach its edge.
        depth = (
            _INSIDE * ~self._problem.equality
            if is_sparing and fit.values[0] <= ZERO
            else np.zeros(1)
        )
        points, values = minimise_squares(
            lambda at, _: residuals(at) + depth,
            starts,
            self._problem.equality,
            scaling,
            step=SMOOTH_STEP if smooth else NONSMOOTH_STEP,
            tolerance=0.03 if is_sparing else 1e-3,
            goal=max(depth.max() ** 2, 1e-2 * ZERO),
            iterations=8 if self._hints.expensive and not smooth else 25,
        )
        # Another valley may have other standard errors.
        at_own_errors = self.violation(self._problem.t_values(points))
        score = np.minimum(at_own_errors, np.sqrt(values))
        near = np.argsort(score, kind="stable")[: (score <= score.min() + self.room).sum()]
        points = far_apart(
            points[near], scaling, 4 if self._hints.expensive and scaling.size > 2 else 30
        )
        if smooth:
            return self.minimise(residuals, scaling, points, True, wide=False, exact=True)
        values = sum_of_squares(residuals(points), self._problem.equality)
        return points[values.argsort(kind="stable")], np.sort(values)

    def _far_starts(self, best: Array, count: int) -> Array:
        """Give the best fit's mirror images, and points all over the space."""
        varied = ~self._solved
        if self._solved.any():
            count = min(count, 8 * int(varied.sum()))
        signs = np.vstack([1 - 2 * np.eye(len(best))[varied], -np.ones(len(best))])
        return np.where(
            varied, np.vstack([best * signs, spread_over(self._space, best, count)]), best
        )

    def best_of(
        self, residuals: Batched, points: Array, scaling: Scaling, count: int, apart: float = 1.0
    ) -> Array:
        """Pick up to `count` well-fitting points that lie `apart` search units from each other."""
        if len(points) <= count:
            return points
        return points[spread_out(points, self.violation(residuals(points)), scaling, count, apart)]

    def _corners(self, starts: Array) -> Array:
        """Find the jumps of a step function near which the moments nearly hold."""
        planes = self._hints.planes
        free = ~self._space.pinned
        space = self._space
        residuals = self.fixed_weights(self._problem.largest_errors)
        if free.sum() > 1:
            if planes is None:
                return starts[:0]
            jumps = good_vertices(
                planes, lambda at: self.violation(residuals(at)), starts, space, self.room
            )
            return jumps[space.contains(jumps, 1e-3 * (1 + np.abs(starts[0])))]

        def along(values: Array) -> Array:
            return np.where(free, values[:, None], starts[0])

        def features(values: Array) -> Array:
            t = residuals(along(values))
            return np.where(
                self._problem.equality, t, np.maximum(t, -3.0)
            )  # more slack changes little

        tried = np.vstack(
            [starts, magnitudes(space), *([planes.on_axes(starts[0])] if planes else [])]
        )
        jumps = along(
            jumps_on_a_line(features, self.violation, space.clip(tried)[:, free], self.room)
        )
        return jumps[space.contains(jumps, 1e-3 * (1 + np.abs(starts[0])))]

    def _jumps_at(self, corners: Array, fit: BestFit) -> bool:
        """Say whether the moments jump at some corners, and do not just bend."""
        if not len(corners):
            return False
        corners = corners[:: 1 + len(corners) // 20]
        residuals = self.fixed_weights(fit.errors)
        tiny = 1e-9 * fit.scaling.basis.sum(axis=1) + 1e-14 * np.abs(corners)
        above, below = (residuals(self._space.clip(corners + sign * tiny)) for sign in (1, -1))
        return bool(np.abs(above - below).max() > 1e-3)

    def solve_linear(
        self, scaling: Scaling, points: Array, errors: Array, exact: bool = True
    ) -> Array:
        """Minimise the sum of squared violations of a linear model on a polyhedron."""
        slopes = self._problem.slopes / errors[:, None] @ scaling.basis
        return minimise_affine(
            self.fixed_weights(errors), slopes, self._problem.equality, scaling, points, exact
        )

    def scaling_at(self, point: Array, errors: Array, space: ParameterSpace) -> Scaling:
        """Choose search units from the slopes of the t values. A flat direction uses its bounds."""
        size = len(point)
        width = self._space.upper - self._space.lower
        if not size:
            return Scaling(space, np.zeros((0, 0)))
        bounded = np.isfinite(width) & (width > 0)
        t = self.fixed_weights(errors)
        usual = np.where(bounded, width, np.maximum(1.0, np.abs(point)))
        if self._problem.structure.is_linear:
            slopes = self._problem.slopes / errors[:, None]
        else:
            longest = np.where(bounded, width / 2, 1e12 * usual)
            slopes = secants(t, point, self._space, usual, longest)
        # A slack inequality with a tiny standard error says nothing about the scale here.
        slack = np.where(self._problem.equality, 0.0, -t(point[None])[0])
        slopes = slopes / np.maximum(np.minimum(steepness(slopes), slack) / STEEP, 1)[:, None]
        flat = _FLAT_LINEAR if self._problem.structure.is_linear else _FLAT_CURVED
        slopes = with_constraints(slopes, self._space, point)
        return Scaling(space, regularised(slopes, self._space, usual, flat))

    def _is_smooth(self, scaling: Scaling, centre: Array, is_first: bool) -> bool:
        if self._problem.structure.is_linear or not scaling.size:
            return True
        # The first answer only guides the way to the best fit, where it is asked again.
        count = (1 if is_first else 4) if self._hints.expensive else 8
        return is_smooth(self._problem.moments.mean, scaling, centre, count)

    def minimise(
        self,
        residuals: Callable[..., Array],
        scaling: Scaling,
        starts: Array,
        smooth: bool,
        wide: bool,
        exact: bool = False,
    ) -> tuple[Array, Array]:
        """Minimise the sum of squared violations from many starts. The best point comes first.

        Unless `exact`, the points need only be good starts for another search.
        """
        starts = feasible(scaling, starts)
        low_budget = self._hints.expensive and not smooth
        saves_calls = low_budget or (self._hints.expensive and not exact)
        if wide and not self._hints.expensive and not self._solved.any():
            more = scatter(scaling, starts, 40 * scaling.size, np.random.default_rng(0), far=False)
            starts = np.vstack([starts, self.best_of(residuals, more, scaling, 8, apart=2.0)])
        points, values = minimise_squares(
            residuals,
            self.best_of(residuals, starts, scaling, 2) if saves_calls else starts,
            self._problem.equality,
            scaling,
            step=SMOOTH_STEP if smooth else NONSMOOTH_STEP,
            tolerance=1e-12 if exact and smooth else 1e-2 if low_budget else 1e-4,
            goal=0.0 if exact and not self._hints.expensive else 1e-2 * ZERO,
            iterations=8 if low_budget else 60,
        )
        # A step function's slopes are rough, so another search finishes the descent.
        if low_budget and values.min() > ZERO and exact:
            source = Residuals(residuals, STEP_FUNCTION)
            measure = SumOfSquares(self._problem.equality)
            points = least_size(source, measure, scaling, points, STEP_FUNCTION.tolerance)
            values = sum_of_squares(residuals(points), self._problem.equality)
        elif not smooth and not low_budget and values.min() > ZERO:
            points, values = cmaes.minimise(
                lambda at, index: self.violation(residuals(at, index)),
                scaling,
                points[spread_out(points, values, scaling, 6, apart=0.3)],
                goal=0.0,
                tolerance=1e-3,
            )
            values = values**2
        if smooth and len(points) == len(starts) and scaling.space.is_polyhedron:
            points = self._not_too_deep(residuals, starts, points, values)
        order = np.argsort(np.maximum(values, ZERO), kind="stable")
        return points[order], values[order]

    def _not_too_deep(
        self, residuals: Batched, starts: Array, points: Array, values: Array
    ) -> Array:
        """Bisect back from points that overshot far into the set, where slopes give no units."""
        if self._problem.equality.any() or not len(fitting := np.flatnonzero(values <= ZERO)):
            return points
        deep = fitting[residuals(points[fitting]).max(axis=1) < -_DEEP]
        outside = starts.copy()
        points = points.copy()
        deep = deep[residuals(starts[deep]).max(axis=1) > 0] if len(deep) else deep
        for _ in range(60):
            if not len(deep):
                break
            middle = (outside[deep] + points[deep]) / 2
            worst = residuals(middle).max(axis=1)
            outside[deep[worst > 0]] = middle[worst > 0]
            points[deep[worst <= 0]] = middle[worst <= 0]
            deep = deep[(worst > 0) | (worst < -_DEEP / 10)]
        return points


def _spanning(scaling: Scaling, corners: Array) -> Scaling:
    """Lengthen the units to an eighth of the corners' spread, since a jump has no slope to use."""
    inverse = np.linalg.inv(scaling.sensitivity)
    steps = np.vstack([inverse.T, (corners - corners.mean(axis=0)) / np.sqrt(64 * len(corners))])
    return Scaling(scaling.space, np.linalg.inv(np.linalg.qr(steps, mode="r")).T)
