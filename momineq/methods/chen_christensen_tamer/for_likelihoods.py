"""The likelihood criterion (3)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...exceptions import InputError
from ...inference.identified import Extent
from ...moments.likelihood import Likelihood
from ...moments.space import completed
from ...numerics import evolution
from ...numerics.base import Array, in_chunks
from ...numerics.effort import unsettled
from ...numerics.least_squares import constrained_step
from ...numerics.quasi_newton import minimise_smooth, slopes_where_finite
from ...numerics.ranges import push_up
from ...numerics.region import Chart, Constraint, Region, Scalar, regularised
from ...numerics.starts import feasible, scatter, spread_out
from .criterion import Criterion

_LOWEST = -50.0  # log-likelihoods below this all stand for a probability of zero
_FAR = 1e5  # standard errors that stand in for infinity
_ROUNDS, _STEPS = 40, 12  # of a local search, and in each
_FLOORS = 0.0, 1e-3  # on the singular values of the scaled scores
_MANY = 8  # parameters, past which a likelihood with scores is searched only locally
_FLAT = 1e-7  # a singular value of the scaled scores that is rounding
# In the criterion, which is on the scale of a chi-squared:
_NO_GAIN = 1e-6  # a round that gains less ends the search for the maximum
_SAME_MAXIMUM = 1e-5
_HOPELESS = 1e4  # a start that is worse by more is not improved
_UNSETTLED = 0.3  # a local search that stops with more to gain has not converged
_SETTLED = 2e-3  # a round of a local search that gains less ends it
_NEARLY_AS_GOOD = 30.0  # a local maximum that is worse by more is beyond any critical value


class LikelihoodCriterion(Criterion):
    """Minus twice the log-likelihood."""

    def __init__(self, likelihood: Likelihood, starts: Array | None) -> None:
        self._likelihood, self.dear = likelihood, likelihood.dear
        self.derivative = likelihood.gradient if likelihood.score else None
        size = (~likelihood.region.pinned).sum()
        self.local = bool(size > _MANY and (likelihood.score or (self.dear and starts is not None)))
        probes = likelihood.probes
        self._starts = (
            probes[:0] if starts is None else completed(starts, likelihood.region, probes[0])
        )

    def value(self, points: Array) -> Array:
        """Evaluate the criterion."""
        return self._likelihood.deviance(points)

    def _information(self, point: Array, chart: Chart) -> Array:
        """Give a root of the outer product of the scores."""
        likelihood, at = self._likelihood, point[None]
        scores = (
            likelihood.scores(at)
            if likelihood.score
            else slopes_where_finite(likelihood.rows, at, likelihood.rows(at), chart, 1e-3)
        )
        return np.asarray(np.linalg.qr(np.sqrt(likelihood.weights)[:, None] * scores[0], mode="r"))

    def _chart_at(self, point: Array) -> Chart:
        """Measure steps by the outer product of the scores."""
        region, exact = self._likelihood.region, self._likelihood.score is not None
        width = region.upper - region.lower
        usual = np.where(np.isfinite(width) & (width > 0), width, np.maximum(1.0, np.abs(point)))
        chart = Chart(region, np.diag(10 / usual))
        for _ in range(1 if exact else 4):  # each pass takes differences on a better scale
            slopes = self._information(point, chart)
            usual = np.where(slopes.any(axis=0) | np.isfinite(width), usual, 1e3 * usual)
            chart = Chart(region, regularised(slopes, region, usual, _FLAT if exact else 1e-4))
        return chart

    def _minimise(self, starts: Array, chart: Chart, smooth: bool) -> tuple[Array, Array]:
        points, values = (
            minimise_smooth(self.value, starts, chart, derivative=self.derivative)
            if smooth
            else evolution.minimise(lambda at, _: self.value(at), chart, starts, tolerance=1e-3)
        )
        order = np.argsort(values, kind="stable")
        return points[order], values[order]

    def _descend(
        self, point: Array, null: Sequence[Constraint] = (), enough: float = np.inf
    ) -> tuple[Array, float]:
        """Run BFGS from the outer product of the scores, which is renewed along a curved ridge.

        It gives up once its pace cannot bring it down to `enough`.
        """
        value, promised = float(self.value(point[None])[0]), 0.0
        for _ in range(_ROUNDS if np.isfinite(value) else 0):
            chart, before = self._chart_at(point).within(null), value
            if (promised := self._promised(point, chart)) < _SETTLED:
                break
            for floor in _FLOORS:  # along a curved ridge, short steps may gain more than long ones
                points, values = minimise_smooth(
                    self.value, point[None], _blunted(chart, floor), _STEPS, self.derivative, True
                )
                point, value = points[0], float(values[0])
                if before - value > 0.3 * promised:
                    break
            if before - value < _SETTLED or value - 3 * (before - value) > enough:
                promised -= before - value
                break
        if promised > _UNSETTLED and value < enough - _NEARLY_AS_GOOD / 2:
            unsettled()
        return point, value

    def _promised(self, point: Array, chart: Chart) -> float:
        """Give the gain of one step, if the outer product of the scores were the curvature."""
        at, size = point[None], chart.size
        if self.derivative:
            slope = self.derivative(at) @ chart.basis
        else:
            found = self.value(at)[None]
            slope = chart.slopes(lambda each: self.value(each)[:, None], at, found, 1e-5)[0]
        move = constrained_step(
            slope / 2, np.eye(size)[None], np.ones(size, bool), chart, at, np.zeros(1)
        )
        return float(-np.vecdot(move, slope + move)[0])

    def _local_fit(self) -> tuple[Chart, Array, bool]:
        """Descend from each of the user's starts, or else from the best probe."""
        starts, probes = self._starts, self._likelihood.probes
        starts = starts if len(starts) else probes[[self.value(probes).argmin()]]
        points, values = map(np.array, zip(*map(self._descend, starts), strict=True))
        if not np.isfinite(values.min()):
            raise InputError("The log-likelihood is -inf at every start. Give another `start`.")
        chart = self._chart_at(points[values.argmin()])
        good = spread_out(points, values, chart, 12, apart=0.5)
        return chart, points[good[values[good] < values.min() + _NEARLY_AS_GOOD]], True

    @cached_property
    def _fit(self) -> tuple[Chart, Array, bool]:
        if self.local:
            return self._local_fit()
        likelihood, rng = self._likelihood, np.random.default_rng(0)
        points = likelihood.probes
        rough = Chart(
            likelihood.region,
            np.diag(1 / np.maximum(points.std(axis=0), 1e-3 * np.abs(points[0]) + 1e-12)),
        )
        points = np.vstack(
            [self._starts, points, scatter(rough, points, 60 * points.shape[1], rng, far=False)]
        )
        values = self.value(points)
        if not np.isfinite(values).any():
            raise InputError(
                "The log-likelihood is -inf at every parameter value tried. Narrow the "
                "bounds to where each observed row has a positive probability."
            )
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        points = points[order[(np.arange(len(order)) < 12) | (order < len(self._starts))]]
        chart = self._chart_at(points[0])
        # A simulated likelihood is flat over tiny steps, although it varies over long ones.
        smooth = (
            bool(np.ptp(self.value(chart.region.clip(points[0] + [[0], [1e-9]] * rough.scale))) > 0)
            or not chart.size
        )
        if not smooth:
            chart = Chart(
                likelihood.region, np.sqrt(likelihood.weights.sum()) * rough.sensitivity / 3
            )
        best = values.min()
        for turn in range(12):
            points, values = self._minimise(points, chart, smooth)
            chart = self._chart_at(points[0]) if smooth else chart
            if turn and best - values[0] < _NO_GAIN:
                break
            best = values[0]
            more = scatter(chart, points[:4], 30 * chart.size, rng, far=False)
            points = np.vstack(
                [
                    points[spread_out(points, values, chart, 8, apart=0.5)],
                    more[spread_out(more, self.value(more), chart, 4, apart=2.0)],
                ]
            )
        good = spread_out(points, values, chart, 12, apart=0.5)
        return chart, points[good[values[good] < values[0] + _NEARLY_AS_GOOD]], smooth

    def adopt(self, points: Array) -> None:
        """Take better minimisers than those found so far."""
        _, modes, smooth = self._fit
        vars(self)["_fit"] = (
            self._chart_at(points[0]) if smooth else self.chart,
            np.vstack([points, modes]),
            smooth,
        )

    @property
    def chart(self) -> Chart:
        """The parameter space, with units for searching it."""
        return self._fit[0]

    @property
    def modes(self) -> Array:
        """Local maximisers of the likelihood, the best first."""
        return self._fit[1]

    @property
    def degrees_of_freedom(self) -> int:
        """The number of free parameters."""
        return self.chart.size

    @property
    def smooth(self) -> bool:
        """Whether derivatives describe the likelihood."""
        return self._fit[2]

    def least(self, null: Sequence[Constraint], hints: Array | None = None) -> tuple[float, Array]:
        """Search from each mode, moved onto the null along and across the likelihood's ridge."""
        if self.local:
            return self._least_nearby(null, self.modes if hints is None else hints)
        chart, starts = (
            self.chart.within(null),
            self.modes if hints is None else np.vstack([self.modes, hints]),
        )
        starts = feasible(
            chart, np.vstack([self.chart.towards(starts, null), starts]) if null else starts
        )
        if not len(starts):
            return np.inf, starts
        starts = np.vstack(
            [starts, scatter(chart, starts, 10 * chart.size, np.random.default_rng(0), far=False)]
        )
        if not np.isfinite(values := self.value(starts)).any():
            starts = np.vstack(
                [starts, scatter(chart, starts, 300 * chart.size, np.random.default_rng(1))]
            )
            values = self.value(starts)
        points, values = self._minimise(
            starts[spread_out(starts, values, chart, 3)], chart, self.smooth
        )
        return float(values[0]), points[:1]

    def _least_nearby(self, null: Sequence[Constraint], known: Array) -> tuple[float, Array]:
        """Descend from the best of some points, once each is moved onto the null."""
        chart = self.chart.within(null)
        starts = feasible(
            chart,
            np.vstack([_blunted(self.chart, each).towards(known, null) for each in _FLOORS])
            if null
            else known,
        )
        if not len(starts):
            return np.inf, starts
        values, least = self.value(starts), self.value(self.modes[:1])[0]
        point = starts[values.argmin()]
        if values.min() == least or values.min() > least + _HOPELESS:
            return float(values.min()), point[None]
        point, value = self._descend(point, null, least + _NEARLY_AS_GOOD)
        return value, point[None]

    @cached_property
    def _is_point(self) -> bool:
        """Whether the scores have full rank at the only maximiser."""
        root = self._information(self.modes[0], self.chart) @ self.chart.basis
        return len(self.modes) == 1 and np.linalg.matrix_rank(root, tol=0.1) == self.chart.size

    def extent(self, target: Scalar) -> Extent:
        """Find the range of a function over the values equivalent to a maximiser."""
        if self.local and self._is_point:
            value = float(target(self.modes)[0])
            return Extent(value, value, self.modes[[0, 0]])
        values = self.value(self.modes)
        best, chart = self.modes[values < values.min() + _SAME_MAXIMUM], self.chart
        far = _FAR * np.linalg.norm(chart.basis, axis=1)
        box = Region(
            np.where(np.isinf(chart.region.lower), best[0] - far, chart.region.lower),
            np.where(np.isinf(chart.region.upper), best[0] + far, chart.region.upper),
            chart.region.constraints,
        )
        own, ends, points = self.features(best), [], []
        for sign, signed in ((-1, -target), (1, target)):
            found = push_up(
                lambda at, index: self.features(at) - own[index],
                self.equality,
                best,
                signed,
                Chart(box, chart.sensitivity),
                self.smooth,
            )
            top = found[np.nan_to_num(signed(found), nan=-np.inf).argmax()][None]
            endless = (signed(top) - signed(best[:1]))[0] > 1e3 * chart.unit(target, best) and (
                np.isinf(chart.region.upper - chart.region.lower)
                & (np.abs(top[0] - best[0]) > far / 2)
            ).any()
            ends.append(sign * np.inf if endless else float(target(top)[0]))
            points.append(best[0] if endless else top[0])
        return Extent(ends[0], ends[1], np.array(points))

    def draw(self, points: Array, latent: Array) -> tuple[Array, Array]:
        """Give the log-likelihood of some particles, and their criterion."""
        value = self.value(points)
        return -value / 2, value

    @cached_property
    def _mixing(self) -> Array:
        """Weights on the rows. Many are mixed at random, which keeps distinct models apart."""
        weights, size = self._likelihood.weights, 4 * len(self.chart.scale) + 20
        root = np.sqrt(np.where(weights > 0, weights, min(1.0, weights[weights > 0].min())))
        if len(root) <= size:
            return np.diag(root)
        return (
            root[:, None]
            * np.random.default_rng(0).standard_normal((len(root), size))
            / np.sqrt(size)
        )

    @property
    def equality(self) -> Array:
        """Equivalent values give every row the same log-likelihood."""
        return np.ones(self._mixing.shape[1], dtype=bool)

    @cached_property
    def _floor(self) -> Array:
        return (
            np.minimum(np.nan_to_num(self._likelihood.rows(self.modes[:1])[0], neginf=0.0), 0)
            + _LOWEST
        )

    def features(self, points: Array) -> Array:
        """Give the rows' log-likelihoods, those of weight zero included."""
        return in_chunks(
            lambda part: np.maximum(self._likelihood.rows(part), self._floor) @ self._mixing,
            points,
            8 * len(self._mixing),
        )

    def reduced_form(self, points: Array, latent: Array) -> Array:
        """Give the rows' log-likelihoods."""
        return self.features(points)


def _blunted(chart: Chart, floor: float) -> Chart:
    """Shorten the units along directions in which the parameters nearly offset each other."""
    if not floor:
        return chart
    return Chart(chart.region, np.vstack([chart.sensitivity, np.diag(floor / chart.scale)]))
