"""The first stage of every method: the best-fitting parameter values, and units for searching.

The best fit minimises the sum of the squared violations, each in standard errors. Around it we
choose coordinates in which a unit step moves the t values by about one. That makes the tolerance of
every later search free of the data's units.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..moments.base import FixedCovariance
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
from ..support import progress
from .search.lowest import least_size
from .search.source import (
    FORMULA,
    MOSTLY_LINEAR,
    NONSMOOTH_STEP,
    SIMULATED,
    SMOOTH_FUNCTION,
    SMOOTH_STEP,
    STEP_FUNCTION,
    Effort,
    Residuals,
)
from .studentised import Guards, Studentised
from .units import STEEP, is_smooth, secants, steepness

ZERO = 1e-10  # a sum of squared t values no larger than this is zero
SAME_MINIMUM = 1e-6  # minima that differ by less than this share are one
_CLOSE_ERRORS = 0.2  # standard errors within this share of each other give the same scaling
_SETTLED_ERRORS = 1e-6  # under misfit the weights move the best fit, so they must settle fully
_FLAT_LINEAR = 1e-11  # a slope below this share is rounding
_FLAT_CURVED = 1e-4  # a slope below this share is the error of differencing
_SAME_PLACE = 3.0  # units
_INSIDE = 0.5  # standard errors
_DEEP = 300.0  # standard errors of slack in every moment
_STARTS = 100  # of the search for other solutions
_FEW_STARTS = 30  # the same, where each point is a call of the user's function
_MANY_LINEAR = 8  # parameters, from which a start that varies them costs more than it finds


@dataclass(frozen=True)
class SearchHints:
    """What is known about a model, beyond its moments, that helps or limits a search."""

    starts: Array | None = None  # the user's
    expensive: bool = False  # each point is a call of the user's function
    simulated: bool = False  # a standard error takes a call for each batch of draws
    planes: JumpPlanes | None = None  # where the moments step
    corners: Array | None = None  # points near the edge of a confidence set
    interval: Callable[[ParameterFunction], Any] | None = (
        None  # a function's exact `IdentifiedInterval`, or None
    )


class _BestFit(NamedTuple):
    scaling: Scaling
    points: Array  # the best first
    values: Array
    errors: Array
    smooth: bool


class Problem(Studentised):
    """Studentised moments, with the best fit from which every search starts."""

    def __init__(self, *args: Any, hints: SearchHints | None = None) -> None:
        super().__init__(*args)
        self.hints = hints or SearchHints()

    @cached_property
    def plain(self) -> Problem:
        """The problem without the correction for skewness, which only tests see."""
        if self.skew is None:
            return self
        shared = self._all, self.structure, self.space, self.probes, self.vce, self._notes
        guards = partial(Guards, self._guards.padding)
        plain = Problem(*shared, self._noise, guards, hints=self.hints)
        vars(plain)["_usable"] = self._usable
        return plain

    @property
    def scaling(self) -> Scaling:
        """Coordinates in which a unit step moves the t values by about one."""
        return self._fit.scaling

    @property
    def minimisers(self) -> Array:
        """The points that fit the sample moments as well as any: (points, parameters)."""
        values = self._fit.values
        return self._fit.points[values <= values[0] * (1 + SAME_MINIMUM) + ZERO]

    @property
    def errors(self) -> Array:
        """The moments' standard errors at the centre: (moments,)."""
        return self._fit.errors

    @property
    def centre(self) -> Array:
        """The first of the minimisers."""
        return self._fit.points[0]

    @property
    def modes(self) -> Array:
        """One point from each separate local minimum that a test might accept, the best first."""
        return self._stage[1]

    @property
    def smooth(self) -> bool:
        """Whether the moments have useful derivatives. Indicators of the parameters do not."""
        return self._stage[2]

    @property
    def corners(self) -> Array:
        """Well-fitting points at which the moments jump. A search would seldom hit them."""
        return self._stage[3]

    @property
    def low_budget(self) -> bool:
        """Whether the moments are a user's step function, so that searches must make few calls."""
        return self.hints.expensive and not self.smooth

    @property
    def has_slopes(self) -> bool:
        """Whether the trust-region search serves. A formula that steps is left to CMA-ES."""
        return self.smooth or self.hints.expensive

    @property
    def effort(self) -> Effort:
        """How hard that search tries."""
        if not self.hints.expensive:
            return MOSTLY_LINEAR if self._solved.any() else FORMULA
        rough = SIMULATED if self.holds_errors else STEP_FUNCTION
        effort = SMOOTH_FUNCTION if self.smooth else rough
        if self.space.is_polyhedron:
            return effort
        return replace(effort, starts=FORMULA.starts, nearness=0.1)  # the set may have many tips

    @property
    def holds_errors(self) -> bool:
        """Whether that search keeps the standard errors between readings of the test."""
        return self.hints.simulated and self.hints.expensive

    @property
    def _fit(self) -> _BestFit:
        return self._stage[0]

    @property
    def _room(self) -> float:
        """How far the criterion's root may exceed its minimum at a point that a test accepts."""
        return float(np.sqrt(min(len(self.equality), 50)) + 4)

    def weighted(self, points: Array, _: object = None) -> Array:
        """Divide the means by their standard errors at the centre: (points, moments)."""
        progress.tick()
        return self.moments.mean(points) / self.errors

    def _over(self, errors: Array) -> Callable[..., Array]:
        return lambda at, _=None: self.moments.mean(at) / errors

    def _size(self, t: Array, _: object = None) -> Array:
        return np.sqrt(sum_of_squares(t, self.equality))

    @cached_property
    def _stage(self) -> tuple[_BestFit, Array, bool, Array]:
        """The best fit, the modes, whether the moments are smooth, and the corners.

        We find one best fit, and then search the whole parameter space for other solutions.
        """
        hints = self.hints
        none = self.probes[:0]
        given = none if hints.starts is None else hints.starts
        if self.is_linear:
            fit = self._settle(self.probes[:1], True)
            return fit, np.vstack([fit.points, given]), True, none
        if self.plain is not self:  # the correction is small, so one search serves both
            fit, modes, smooth, corners = self.plain._stage
            return fit._replace(errors=self.errors_near(fit.points[0])), modes, smooth, corners
        starts = np.vstack([given, self.probes[: 2 if self._solved.any() else None]])
        if generous(self.space).any() and not len(given):  # the middle may then be very far away
            sizes = self._size(self._over(self.errors_near(starts[0]))(starts))
            starts = starts[np.argsort(sizes, kind="stable")]
        fit = self._settle(starts, hints.corners is None)
        smooth = fit.smooth
        corners = none if hints.corners is None else hints.corners
        modes = np.vstack([fit.points[:1], given])
        if not fit.scaling.size:
            return fit, modes, smooth, corners
        with while_calls_last():
            if hints.corners is None and (hints.planes or not smooth):
                corners = self._corners(np.vstack([fit.points[:4], starts]))
                smooth = smooth and not self._jumps_at(corners, fit)
                corners = none if smooth else corners
            found, values = self._valleys(fit, np.vstack([given, corners]), smooth)
            if values[0] < fit.values[0] * (1 - 1e-3) - ZERO:
                fit = self._settle(found[:1], smooth)
            found = np.vstack([fit.points, found])
            values = sum_of_squares(self._over(fit.errors)(found), self.equality)
            order = np.argsort(np.maximum(values, fit.values[0] + ZERO), kind="stable")
            fit = fit._replace(points=found[order], values=values[order])
            if len(corners) > 1 and hints.corners is None:
                fit = fit._replace(scaling=_spanning(fit.scaling, corners))
            own = separate_valleys(
                lambda at: self._size(self.t_values(at)), fit.points, fit.scaling, self._room
            )
            modes = np.vstack([own, given])
        return fit, modes, smooth, corners

    def _settle(self, points: Array, maybe_smooth: bool) -> _BestFit:
        """Find the best fit by iterated GMM: minimise with fixed weights, update them, and repeat.

        Continuous updating would reward going far away, where the variances are large.
        """
        errors = self.errors_near(points[0])
        linear = self.is_linear
        fit = None
        scaled_for = np.full_like(errors, np.inf)
        try:
            for turn in range(30):
                # A linear model's scaling need not follow the errors closely.
                if not linear or np.abs(errors / scaled_for - 1).max() > _CLOSE_ERRORS:
                    scaling = self._scaling(points[0], errors, self.space)
                    scaled_for = errors
                before = points[0]
                residuals = self._over(errors)
                smooth = linear or (maybe_smooth and self._is_smooth(scaling, before, not turn))
                if not scaling.size:
                    return _BestFit(
                        scaling, points[:1], self._size(residuals(points[:1])) ** 2, errors, True
                    )
                if linear:
                    points = self._solve_linear(scaling, points, errors)
                    values = sum_of_squares(residuals(points), self.equality)
                    if steepness(self.slopes / errors[:, None]).max() > STEEP:
                        scaling = self._scaling(points[0], errors, self.space)
                else:
                    starts = points[:6] if turn else points
                    points, values = self._search(
                        residuals, scaling, starts, smooth, wide=turn == 1, exact=turn > 0
                    )
                fit = _BestFit(scaling, points, values, errors, smooth)
                errors = self.errors_near(points[0])
                gone = np.linalg.norm(scaling.inverse @ (points[0] - before))
                rough = values[0] <= ZERO or (self.hints.expensive and not smooth)
                settled = np.abs(errors / fit.errors - 1).max() < (
                    _CLOSE_ERRORS if rough else _SETTLED_ERRORS
                )
                if settled and (linear or (turn > 0 and gone < _SAME_PLACE)):
                    break
        except OutOfCalls:
            if fit is None:
                raise
        assert fit is not None
        return fit

    def _valleys(self, fit: _BestFit, hints: Array, smooth: bool) -> tuple[Array, Array]:
        """Find local minima, from starts all over the space and the best fit's mirror images."""
        scaling = fit.scaling
        residuals = self._over(fit.errors)
        best = fit.points[0]
        is_sparing = self.hints.expensive and scaling.size > 2 and self.space.is_polyhedron
        starts = self._far_starts(best, _FEW_STARTS if is_sparing else _STARTS)
        starts = feasible(scaling, np.vstack([starts, self._best(residuals, hints, scaling, 8)]))
        if self.hints.expensive or not smooth:
            count = 4 if is_sparing else max(60 // scaling.size**2, 4)
            starts = self._best(residuals, starts, scaling, count * (1 + is_sparing), apart=3.0)
        if is_sparing:
            beyond = beyond_ridges(lambda at: self._size(residuals(at)), starts, best, scaling)
            starts = np.vstack([best, beyond[:count]])
        # Steps that aim a little inside the set arrive, where others would only approach its edge.
        depth = _INSIDE * ~self.equality if is_sparing and fit.values[0] <= ZERO else np.zeros(1)
        points, values = minimise_squares(
            lambda at, _: residuals(at) + depth,
            starts,
            self.equality,
            scaling,
            step=SMOOTH_STEP if smooth else NONSMOOTH_STEP,
            tolerance=0.03 if is_sparing else 1e-3,
            goal=max(depth.max() ** 2, 1e-2 * ZERO),
            iterations=8 if self.hints.expensive and not smooth else 25,
        )
        # Another valley may have other standard errors.
        own = self._size(self.t_values(points))
        score = np.minimum(own, np.sqrt(values))
        near = np.argsort(score, kind="stable")[: (score <= score.min() + self._room).sum()]
        points = far_apart(
            points[near], scaling, 4 if self.hints.expensive and scaling.size > 2 else 30
        )
        if smooth:
            return self._search(residuals, scaling, points, True, wide=False, exact=True)
        values = sum_of_squares(residuals(points), self.equality)
        return points[values.argsort(kind="stable")], np.sort(values)

    @cached_property
    def _solved(self) -> Array:
        """Mark the linear parameters, if they are many.

        The fit is convex in them, so they make no second valley, and no start varies them.
        """
        linear = self.structure.linear_among(~self.space.pinned & ~self.space.curved)
        return linear & (linear.sum() >= _MANY_LINEAR)

    def _far_starts(self, best: Array, count: int) -> Array:
        """Give the best fit's mirror images, and points all over the space."""
        varied = ~self._solved
        if self._solved.any():
            count = min(count, 8 * int(varied.sum()))
        signs = np.vstack([1 - 2 * np.eye(len(best))[varied], -np.ones(len(best))])
        return np.where(
            varied, np.vstack([best * signs, spread_over(self.space, best, count)]), best
        )

    def _best(
        self, residuals: Batched, points: Array, scaling: Scaling, count: int, apart: float = 1.0
    ) -> Array:
        if len(points) <= count:
            return points
        return points[spread_out(points, self._size(residuals(points)), scaling, count, apart)]

    def _corners(self, starts: Array) -> Array:
        """Find the jumps of a step function near which the moments nearly hold."""
        planes = self.hints.planes
        free = ~self.space.pinned
        space = self.space
        residuals = self._over(self.largest_errors)
        if free.sum() > 1:
            if planes is None:
                return starts[:0]
            found = good_vertices(
                planes, lambda at: self._size(residuals(at)), starts, space, self._room
            )
            return found[space.contains(found, 1e-3 * (1 + np.abs(starts[0])))]

        def along(values: Array) -> Array:
            return np.where(free, values[:, None], starts[0])

        def features(values: Array) -> Array:
            t = residuals(along(values))
            return np.where(self.equality, t, np.maximum(t, -3.0))  # more slack changes little

        tried = np.vstack(
            [starts, magnitudes(space), *([planes.on_axes(starts[0])] if planes else [])]
        )
        found = along(jumps_on_a_line(features, self._size, space.clip(tried)[:, free], self._room))
        return found[space.contains(found, 1e-3 * (1 + np.abs(starts[0])))]

    def _jumps_at(self, corners: Array, fit: _BestFit) -> bool:
        """Say whether the moments jump at some corners, and do not just bend."""
        if not len(corners):
            return False
        corners = corners[:: 1 + len(corners) // 20]
        residuals = self._over(fit.errors)
        tiny = 1e-9 * fit.scaling.basis.sum(axis=1) + 1e-14 * np.abs(corners)
        above, below = (residuals(self.space.clip(corners + sign * tiny)) for sign in (1, -1))
        return bool(np.abs(above - below).max() > 1e-3)

    def _solve_linear(
        self, scaling: Scaling, points: Array, errors: Array, exact: bool = True
    ) -> Array:
        slopes = self.slopes / errors[:, None] @ scaling.basis
        return minimise_affine(self._over(errors), slopes, self.equality, scaling, points, exact)

    def _scaling(self, point: Array, errors: Array, space: ParameterSpace) -> Scaling:
        """Choose units from the slopes of the t values. A flat direction uses its bounds."""
        size = len(point)
        width = self.space.upper - self.space.lower
        if not size:
            return Scaling(space, np.zeros((0, 0)))
        bounded = np.isfinite(width) & (width > 0)
        t = self._over(errors)
        usual = np.where(bounded, width, np.maximum(1.0, np.abs(point)))
        if self.structure.is_linear:
            slopes = self.slopes / errors[:, None]
        else:
            longest = np.where(bounded, width / 2, 1e12 * usual)
            slopes = secants(t, point, self.space, usual, longest)
        # A slack inequality with a tiny standard error says nothing about the scale here.
        slack = np.where(self.equality, 0.0, -t(point[None])[0])
        slopes = slopes / np.maximum(np.minimum(steepness(slopes), slack) / STEEP, 1)[:, None]
        flat = _FLAT_LINEAR if self.structure.is_linear else _FLAT_CURVED
        slopes = with_constraints(slopes, self.space, point)
        return Scaling(space, regularised(slopes, self.space, usual, flat))

    @cached_property
    def stretch(self) -> float:
        """How many times a very steep inequality shortens the units. Searches allow for it."""
        if not self.structure.is_linear or not self.scaling.size:
            return 1.0
        slopes = self.slopes / self.errors[:, None]
        # A row that `_scaling` has discounted is far longer than one, and sets no unit.
        counts = np.linalg.norm(slopes @ self.scaling.basis, axis=1) < 2
        return max(float(steepness(slopes)[counts].max(initial=1.0)) / 1e3, 1.0)

    def _is_smooth(self, scaling: Scaling, centre: Array, is_first: bool) -> bool:
        if self.structure.is_linear or not scaling.size:
            return True
        # The first answer only guides the way to the best fit, where it is asked again.
        count = (1 if is_first else 4) if self.hints.expensive else 8
        return is_smooth(self.moments.mean, scaling, centre, count)

    def _search(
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
        low_budget = self.hints.expensive and not smooth
        is_rationed = low_budget or (self.hints.expensive and not exact)
        if wide and not self.hints.expensive and not self._solved.any():
            more = scatter(scaling, starts, 40 * scaling.size, np.random.default_rng(0), far=False)
            starts = np.vstack([starts, self._best(residuals, more, scaling, 8, apart=2.0)])
        points, values = minimise_squares(
            residuals,
            self._best(residuals, starts, scaling, 2) if is_rationed else starts,
            self.equality,
            scaling,
            step=SMOOTH_STEP if smooth else NONSMOOTH_STEP,
            tolerance=1e-12 if exact and smooth else 1e-2 if low_budget else 1e-4,
            goal=0.0 if exact and not self.hints.expensive else 1e-2 * ZERO,
            iterations=8 if low_budget else 60,
        )
        if low_budget and values.min() > ZERO and exact:
            source = Residuals(residuals, STEP_FUNCTION)
            measure = SumOfSquares(self.equality)
            points = least_size(source, measure, scaling, points, STEP_FUNCTION.tolerance)
            values = sum_of_squares(residuals(points), self.equality)
        elif not smooth and not low_budget and values.min() > ZERO:
            points, values = cmaes.minimise(
                lambda at, index: self._size(residuals(at, index)),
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
        """Walk back from points that overshot far into the set, where slopes give no units."""
        if self.equality.any() or not len(fitting := np.flatnonzero(values <= ZERO)):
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

    def frozen(self) -> Problem:
        """Copy the problem, with the covariance held at its value at the centre."""
        other = copy.copy(self)
        fixed = FixedCovariance(self.covariance.matrix(self.centre[None])[0])
        vars(other).update(covariance=fixed, _stage=self._stage)
        return other

    def scaling_at(
        self, point: Array, space: ParameterSpace, errors: Array | None = None
    ) -> Scaling:
        """Make a scaling for a place where the slopes or errors differ from those at the centre."""
        if self.low_budget or len(self.corners):
            return Scaling(space, self.scaling.sensitivity)
        return self._scaling(point, self.errors_near(point) if errors is None else errors, space)

    def starts_within(self, scaling: Scaling) -> Array:
        """Move the modes, and then the other best fits, into a smaller space.

        Far from the set the t values level off, and give a search no slope. So a point that fits
        badly is also improved with the standard errors held.
        """
        starts = feasible(scaling, np.vstack([self.modes, self.minimisers]))
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        if not (len(starts) and scaling.size and self.smooth):
            return starts
        if self._size(self.t_values(starts)).min() < self._room:
            return starts
        improved, _ = minimise_squares(
            self.weighted,
            self._best(self.weighted, starts, scaling, 1 if self.hints.expensive else 3),
            self.equality,
            scaling,
            step=SMOOTH_STEP,
            tolerance=1e-2,
            iterations=15,
        )
        return np.vstack([starts, improved])

    def best_fits(self, scaling: Scaling) -> Array:
        """Find points that fit the moments well within a smaller space. None if that is empty."""
        starts = feasible(scaling, np.vstack([self.minimisers[:8], self.modes]))
        if not len(starts) or not scaling.size:
            return starts[:1]
        if self.structure.is_linear and scaling.space.is_polyhedron:
            points = self._solve_linear(scaling, starts[:1], self.errors, False)
            # Far from the centre, some moments are so much noisier that they hardly count.
            errors = self.errors_near(starts[0])
            if np.ptp(np.log(errors / self.errors)) > np.log(5):
                points = np.vstack([points, self._solve_linear(scaling, starts[:1], errors, False)])
            return points
        if len(self.corners):
            corners = feasible(scaling, self.corners)
            starts = np.vstack([starts, self._best(self.weighted, corners, scaling, 8, apart=0.1)])
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        points, values = self._search(self.weighted, scaling, starts, self.smooth, wide=True)
        return points[spread_out(points, values, scaling, 5 + len(self.modes))]


def _spanning(scaling: Scaling, corners: Array) -> Scaling:
    """Lengthen the units to an eighth of the corners' spread, since a jump has no slope to use."""
    inverse = np.linalg.inv(scaling.sensitivity)
    steps = np.vstack([inverse.T, (corners - corners.mean(axis=0)) / np.sqrt(64 * len(corners))])
    return Scaling(scaling.space, np.linalg.inv(np.linalg.qr(steps, mode="r")).T)
