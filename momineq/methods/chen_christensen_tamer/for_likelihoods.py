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
from ...numerics.quasi_newton import minimise_smooth, slopes_where_finite
from ...numerics.ranges import push_up
from ...numerics.region import Chart, Constraint, Region, Scalar, regularised
from ...numerics.starts import feasible, scatter, spread_out
from .criterion import Criterion

_LOWEST = -50.0  # log-likelihoods below this all stand for a probability of zero
_FAR = 1e5  # standard errors that stand in for infinity
# In the criterion, which is on the scale of a chi-squared:
_NO_GAIN = 1e-6  # a round that gains less ends the search for the maximum
_SAME_MAXIMUM = 1e-5
_NEARLY_AS_GOOD = 30.0  # a local maximum that is worse by more is beyond any critical value


class LikelihoodCriterion(Criterion):
    """Minus twice the log-likelihood."""

    def __init__(self, likelihood: Likelihood, starts: Array | None) -> None:
        self._likelihood, self.dear = likelihood, likelihood.dear
        probes = likelihood.probes
        self._starts = (
            probes[:0] if starts is None else completed(starts, likelihood.region, probes[0])
        )

    def value(self, points: Array) -> Array:
        """Evaluate the criterion."""
        return self._likelihood.deviance(points)

    def _chart_at(self, point: Array) -> Chart:
        """Measure steps by the outer product of the scores."""
        likelihood, region = self._likelihood, self._likelihood.region
        width = region.upper - region.lower
        usual = np.where(np.isfinite(width) & (width > 0), width, np.maximum(1.0, np.abs(point)))
        chart, rows = Chart(region, np.diag(10 / usual)), likelihood.rows(point[None])
        for _ in range(4):  # each pass takes differences on a better scale
            scores = slopes_where_finite(likelihood.rows, point[None], rows, chart, 1e-3)[0]
            slopes = np.asarray(
                np.linalg.qr(np.sqrt(likelihood.weights)[:, None] * scores, mode="r")
            )
            usual = np.where(slopes.any(axis=0) | np.isfinite(width), usual, 1e3 * usual)
            chart = Chart(region, regularised(slopes, region, usual, 1e-4))
        return chart

    def _minimise(self, starts: Array, chart: Chart, smooth: bool) -> tuple[Array, Array]:
        points, values = (
            minimise_smooth(self.value, starts, chart)
            if smooth
            else evolution.minimise(lambda at, _: self.value(at), chart, starts, tolerance=1e-3)
        )
        order = np.argsort(values, kind="stable")
        return points[order], values[order]

    @cached_property
    def _fit(self) -> tuple[Chart, Array, bool]:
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

    def extent(self, target: Scalar) -> Extent:
        """Find the range of a function over the values equivalent to a maximiser."""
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
