"""What every method for moments starts from: the best fits, and units for searching."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..moments.base import FixedCovariance
from ..moments.space import ladder, spread_over
from ..numerics import evolution
from ..numerics.base import Array, Batched
from ..numerics.effort import OutOfCalls, while_calls_last
from ..numerics.least_squares import minimise_affine, minimise_squares, sum_of_squares
from ..numerics.region import Chart, Region, Scalar, regularised
from ..numerics.starts import far_apart, feasible, scatter, separate_valleys, spread_out
from ..numerics.steps import Planes, good_vertices, jumps_on_a_line
from ..numerics.surrogate import Surrogate
from ..support import progress
from .studentised import Studentised
from .units import STEEP, is_smooth, secants, steepness

ZERO = 1e-10  # a sum of squared t values no larger than this is zero
SAME_MINIMUM = 1e-6  # minima that differ by less than this share are one
SMOOTH_STEP, ROUGH_STEP = 1e-4, 2.0  # of a finite difference, in standard errors
DEAR_ACCURACY = 0.02  # in standard errors, of a search that calls a user's step function
_CLOSE_ERRORS = 0.2  # standard errors within this share of each other give the same chart
_SETTLED_ERRORS = 1e-6  # under misfit the weights move the best fit, so they must settle fully
_FLAT_LINEAR, _FLAT_CURVED = 1e-11, 1e-4  # a slope below this share is rounding, or differencing
_STARTS = 100  # of the search for other solutions


@dataclass(frozen=True)
class Leads:
    """What is known, beyond the moments, that helps or limits a search."""

    starts: Array | None = None  # the user's
    dear: bool = False  # each point is a call of the user's function
    planes: Planes | None = None  # where the moments step
    corners: Array | None = None  # points near the edge of a confidence set
    extent: Callable[[Scalar], Any] | None = None  # a function's exact `Extent`, or None


class _Fit(NamedTuple):
    chart: Chart
    points: Array  # the best first
    values: Array
    errors: Array
    smooth: bool


class Problem(Studentised):
    """Studentised moments, and the first stage from which every search of a fit starts."""

    def __init__(self, *args: Any, leads: Leads | None = None) -> None:
        super().__init__(*args)
        self.leads = leads or Leads()

    @property
    def chart(self) -> Chart:
        """Coordinates in which a unit step moves the t values by about one."""
        return self._fit.chart

    @property
    def anchors(self) -> Array:
        """Points that fit the sample moments as well as any, with `errors` as the weights."""
        values = self._fit.values
        return self._fit.points[values <= values[0] * (1 + SAME_MINIMUM) + ZERO]

    @property
    def errors(self) -> Array:
        """The standard errors at the first anchor."""
        return self._fit.errors

    @property
    def centre(self) -> Array:
        """The first anchor."""
        return self._fit.points[0]

    @property
    def modes(self) -> Array:
        """A point of each separate valley that a test might accept, the best first."""
        return self._stage[1]

    @property
    def smooth(self) -> bool:
        """Whether derivatives describe the moments. Indicators of the parameters make it false."""
        return self._stage[2]

    @property
    def corners(self) -> Array:
        """Points that fit well where the moments step, which a search would seldom hit."""
        return self._stage[3]

    @property
    def frugal(self) -> bool:
        """Whether each point is a call of a step function, so that searches must be short."""
        return self.leads.dear and not self.smooth

    @property
    def _fit(self) -> _Fit:
        return self._stage[0]

    @property
    def _room(self) -> float:
        """By how much the root of the criterion may exceed its least, where a test accepts."""
        return float(np.sqrt(min(len(self.equality), 50)) + 4)

    def weighted(self, points: Array, _: object = None) -> Array:
        """Divide the means by the fixed standard errors `errors`."""
        progress.tick()
        return self.moments.mean(points) / self.errors

    def _over(self, errors: Array) -> Callable[..., Array]:
        return lambda at, _=None: self.moments.mean(at) / errors

    def _size(self, t: Array, _: object = None) -> Array:
        return np.sqrt(sum_of_squares(t, self.equality))

    @cached_property
    def _stage(self) -> tuple[_Fit, Array, bool, Array]:
        """Find the best fit, and then look all over the region for other solutions."""
        leads, none = self.leads, self.probes[:0]
        given = none if leads.starts is None else leads.starts
        if self.is_linear:
            fit = self._settle(self.probes[:1], True)
            return fit, np.vstack([fit.points, given]), True, none
        starts = np.vstack([given, self.probes])
        fit = self._settle(starts, leads.corners is None)
        smooth, corners = fit.smooth, none if leads.corners is None else leads.corners
        modes = np.vstack([fit.points[:1], given])
        if not fit.chart.size:
            return fit, modes, smooth, corners
        with while_calls_last():
            if leads.corners is None and (leads.planes or not smooth):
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
            if len(corners) > 1 and leads.corners is None:
                fit = fit._replace(chart=_spanning(fit.chart, corners))
            own = separate_valleys(
                lambda at: self._size(self.t_values(at)), fit.points, fit.chart, self._room
            )
            modes = np.vstack([own, given])
        return fit, modes, smooth, corners

    def _settle(self, points: Array, maybe_smooth: bool) -> _Fit:
        """Minimise with fixed weights, update them, and repeat.

        Updating them continuously would reward going far away, where variances are large.
        """
        errors, linear, fit = self.errors_near(points[0]), self.is_linear, None
        charted = np.full_like(errors, np.inf)
        try:
            for turn in range(30):
                # A linear model's chart need not follow the errors closely.
                if not linear or np.abs(errors / charted - 1).max() > _CLOSE_ERRORS:
                    chart, charted = self._chart(points[0], errors, self.region), errors
                before, residuals = points[0], self._over(errors)
                smooth = linear or (maybe_smooth and self._is_smooth(chart, before))
                if not chart.size:
                    return _Fit(
                        chart, points[:1], self._size(residuals(points[:1])) ** 2, errors, True
                    )
                if linear:
                    points = self._solve_linear(chart, points, errors)
                    values = sum_of_squares(residuals(points), self.equality)
                    if steepness(self.slopes / errors[:, None]).max() > STEEP:
                        chart = self._chart(points[0], errors, self.region)
                else:
                    starts = points[:6] if turn else points
                    points, values = self._search(
                        residuals, chart, starts, smooth, wide=turn == 1, exact=turn > 0
                    )
                fit, errors = (
                    _Fit(chart, points, values, errors, smooth),
                    self.errors_near(points[0]),
                )
                gone = np.linalg.norm(chart.inverse @ (points[0] - before))
                rough = values[0] <= ZERO or (self.leads.dear and not smooth)
                settled = np.abs(errors / fit.errors - 1).max() < (
                    _CLOSE_ERRORS if rough else _SETTLED_ERRORS
                )
                if settled and (linear or (turn > 0 and gone < 3)):
                    break
        except OutOfCalls:
            if fit is None:
                raise
        assert fit is not None
        return fit

    def _valleys(self, fit: _Fit, leads: Array, smooth: bool) -> tuple[Array, Array]:
        """Descend from starts all over the region, and from the best fit's mirror images."""
        chart, residuals, best = fit.chart, self._over(fit.errors), fit.points[0]
        mirrored = best * np.vstack([1 - 2 * np.eye(len(best)), -np.ones(len(best))])
        starts = np.vstack([mirrored, spread_over(self.region, best, _STARTS)])
        starts = feasible(chart, np.vstack([starts, self._best(residuals, leads, chart, 8)]))
        if self.leads.dear or not smooth:
            count = max(60 // chart.size**2, 4)
            starts = self._best(residuals, starts, chart, count, apart=3.0)
        points, values = minimise_squares(
            residuals,
            starts,
            self.equality,
            chart,
            step=SMOOTH_STEP if smooth else ROUGH_STEP,
            tolerance=1e-3,
            goal=1e-2 * ZERO,
            iterations=8 if self.leads.dear and not smooth else 25,
        )
        # Another valley may have other standard errors.
        own = self._size(self.t_values(points))
        score = np.minimum(own, np.sqrt(values))
        near = np.argsort(score, kind="stable")[: (score <= score.min() + self._room).sum()]
        points = far_apart(points[near], chart, 4 if self.leads.dear and chart.size > 2 else 30)
        if smooth:
            return self._search(residuals, chart, points, True, wide=False, exact=True)
        values = sum_of_squares(residuals(points), self.equality)
        return points[values.argsort(kind="stable")], np.sort(values)

    def _best(
        self, residuals: Batched, points: Array, chart: Chart, count: int, apart: float = 1.0
    ) -> Array:
        if len(points) <= count:
            return points
        return points[spread_out(points, self._size(residuals(points)), chart, count, apart)]

    def _corners(self, starts: Array) -> Array:
        """Find the steps near which the moments nearly hold."""
        planes, free, region = self.leads.planes, ~self.region.pinned, self.region
        residuals = self._over(self.largest_errors)
        if free.sum() > 1:
            if planes is None:
                return starts[:0]
            found = good_vertices(
                planes, lambda at: self._size(residuals(at)), starts, region, self._room
            )
            return found[region.contains(found, 1e-3 * (1 + np.abs(starts[0])))]

        def along(values: Array) -> Array:
            return np.where(free, values[:, None], starts[0])

        def features(values: Array) -> Array:
            t = residuals(along(values))
            return np.where(self.equality, t, np.maximum(t, -3.0))  # more slack changes little

        tried = np.vstack(
            [starts, ladder(region), *([planes.on_axes(starts[0])] if planes else [])]
        )
        found = along(
            jumps_on_a_line(features, self._size, region.clip(tried)[:, free], self._room)
        )
        return found[region.contains(found, 1e-3 * (1 + np.abs(starts[0])))]

    def _jumps_at(self, corners: Array, fit: _Fit) -> bool:
        """Say whether the moments jump at some corners, and do not just bend."""
        if not len(corners):
            return False
        corners, residuals = corners[:: 1 + len(corners) // 20], self._over(fit.errors)
        hair = 1e-9 * fit.chart.basis.sum(axis=1) + 1e-14 * np.abs(corners)
        above, below = (residuals(self.region.clip(corners + sign * hair)) for sign in (1, -1))
        return bool(np.abs(above - below).max() > 1e-3)

    def _solve_linear(self, chart: Chart, points: Array, errors: Array) -> Array:
        slopes = self.slopes / errors[:, None] @ chart.basis
        return minimise_affine(self._over(errors), slopes, self.equality, chart, points)

    def _chart(self, point: Array, errors: Array, region: Region) -> Chart:
        """Measure steps by the slopes of the t values, wherever those restrict a direction."""
        size, width = len(point), self.region.upper - self.region.lower
        if not size:
            return Chart(region, np.zeros((0, 0)))
        bounded, t = np.isfinite(width) & (width > 0), self._over(errors)
        usual = np.where(bounded, width, np.maximum(1.0, np.abs(point)))
        if self.structure.is_linear:
            slopes = self.slopes / errors[:, None]
        else:
            longest = np.where(bounded, width / 2, 1e12 * usual)
            slopes = secants(t, point, self.region, usual, longest)
        # A slack inequality with a tiny standard error says nothing about the scale here.
        slack = np.where(self.equality, 0.0, -t(point[None])[0])
        slopes = slopes / np.maximum(np.minimum(steepness(slopes), slack) / STEEP, 1)[:, None]
        flat = _FLAT_LINEAR if self.structure.is_linear else _FLAT_CURVED
        return Chart(region, regularised(slopes, self.region, usual, flat))

    @cached_property
    def stretch(self) -> float:
        """By how many times a steep inequality shortens the unit, past what searches allow for."""
        if not self.structure.is_linear or not self.chart.size:
            return 1.0
        slopes = self.slopes / self.errors[:, None]
        # A row that `_chart` has discounted is far longer than one, and sets no unit.
        counts = np.linalg.norm(slopes @ self.chart.basis, axis=1) < 2
        return max(float(steepness(slopes)[counts].max(initial=1.0)) / 1e3, 1.0)

    def _is_smooth(self, chart: Chart, centre: Array) -> bool:
        if self.structure.is_linear or not chart.size:
            return True
        return is_smooth(self.moments.mean, chart, centre, 4 if self.leads.dear else 8)

    def surrogate(
        self,
        chart: Chart,
        judge: Callable[[Array, Array], Array],
        features: Batched | None = None,
        smooth: bool | None = None,
    ) -> Surrogate | None:
        """Predict a function of the t values, if each point is a call of the user's function."""
        if not self.leads.dear:
            return None
        shortest = 0.0 if (self.smooth if smooth is None else smooth) else ROUGH_STEP
        return Surrogate(features or self.t_values, judge, chart, shortest)

    def _search(
        self,
        residuals: Callable[..., Array],
        chart: Chart,
        starts: Array,
        smooth: bool,
        wide: bool,
        exact: bool = False,
    ) -> tuple[Array, Array]:
        """Minimise the sum of squared violations from many starts. The best point comes first.

        Unless `exact`, the points need only be good starts for another search.
        """
        starts, frugal = feasible(chart, starts), self.leads.dear and not smooth
        if wide and not frugal:
            more = scatter(chart, starts, 40 * chart.size, np.random.default_rng(0), far=False)
            starts = np.vstack([starts, self._best(residuals, more, chart, 8, apart=2.0)])
        points, values = minimise_squares(
            residuals,
            self._best(residuals, starts, chart, 2) if frugal else starts,
            self.equality,
            chart,
            step=SMOOTH_STEP if smooth else ROUGH_STEP,
            tolerance=1e-12 if exact and smooth else 1e-2 if frugal else 1e-4,
            goal=0.0 if exact else 1e-2 * ZERO,
            iterations=8 if frugal else 60,
        )
        if not smooth and values.min() > ZERO and (exact or not frugal):
            points, values = evolution.minimise(
                lambda at, index: self._size(residuals(at, index)),
                chart,
                points[spread_out(points, values, chart, 1 if frugal else 6, apart=0.3)],
                goal=0.0,
                tolerance=DEAR_ACCURACY if frugal else 1e-3,
                surrogate=self.surrogate(chart, self._size, residuals, smooth),
            )
            values = values**2
        order = np.argsort(np.maximum(values, ZERO), kind="stable")
        return points[order], values[order]

    def frozen(self) -> Problem:
        """Copy the problem, with the covariance held at its value at the centre."""
        other = copy.copy(self)
        fixed = FixedCovariance(self.covariance.matrix(self.centre[None])[0])
        vars(other).update(covariance=fixed, _stage=self._stage)
        return other

    def chart_at(self, point: Array, region: Region) -> Chart:
        """Make a chart for a place where the standard errors differ from those at the centre."""
        if self.frugal or len(self.corners):
            return Chart(region, self.chart.sensitivity)
        return self._chart(point, self.errors_near(point), region)

    def best_fits(self, chart: Chart) -> Array:
        """Find points of a smaller region that fit the moments well. None if it is empty."""
        starts = feasible(chart, np.vstack([self.anchors[:8], self.modes]))
        if not len(starts) or not chart.size:
            return starts[:1]
        if self.structure.is_linear and chart.region.is_polyhedron:
            points = self._solve_linear(chart, starts[:1], self.errors)
            # Far from the centre, some moments are so much noisier that they hardly count.
            errors = self.errors_near(starts[0])
            if np.ptp(np.log(errors / self.errors)) > np.log(5):
                points = np.vstack([points, self._solve_linear(chart, starts[:1], errors)])
            return points
        if len(self.corners):
            corners = feasible(chart, self.corners)
            starts = np.vstack([starts, self._best(self.weighted, corners, chart, 8, apart=0.1)])
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        points, values = self._search(self.weighted, chart, starts, self.smooth, wide=True)
        return points[spread_out(points, values, chart, 5 + len(self.modes))]


def _spanning(chart: Chart, corners: Array) -> Chart:
    """Lengthen the units to an eighth of some corners' spread, since a jump has no slope."""
    inverse = np.linalg.inv(chart.sensitivity)
    steps = np.vstack([inverse.T, (corners - corners.mean(axis=0)) / np.sqrt(64 * len(corners))])
    return Chart(chart.region, np.linalg.inv(np.linalg.qr(steps, mode="r")).T)
