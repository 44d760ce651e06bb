"""What every method for moments starts from: t values, their best fit, and units for searching."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import InputError, listing
from ..moments.base import Covariance, FixedCovariance, Moments, Sampling, studentise
from ..moments.dependence import Independent
from ..moments.guards import Padded, Padding
from ..moments.layout import Structure
from ..numerics import evolution
from ..numerics.base import Array, in_chunks, nonzero
from ..numerics.least_squares import constrained_step, minimise_squares, sum_of_squares
from ..numerics.region import Chart, Region, Scalar, jacobian, regularised
from ..numerics.starts import feasible, scatter, spread_out
from ..support.notes import Note

ZERO = 1e-10  # a sum of squared t values no larger than this is zero
SAME_MINIMUM = 1e-6  # minima that differ by less than this share are one
SMOOTH_STEP, ROUGH_STEP = 1e-4, 2.0  # of a finite difference, in standard errors
_CLOSE_ERRORS = 0.2  # standard errors within this share of each other give the same chart
_SETTLED_ERRORS = 1e-6  # under misfit the weights move the best fit, so they must settle fully
_DAMPING = 1e-8  # picks the shortest among equally good linear steps
_FLAT_LINEAR, _FLAT_CURVED = 1e-11, 1e-4  # a slope below this share is rounding, or differencing
_UNSEEN = Note(
    "Some shares obey an exact relation in the sample, which an unseen event may break, so it is "
    "given a small variance."
)


@dataclass(frozen=True)
class Landmarks:
    """What is known exactly about moments that step, where a search might miss it."""

    corners: Array  # points near the edge of a confidence set
    extent: Callable[[Scalar], Any]  # a function's `Extent` over the identified set, or None


class Problem:
    """Moments, a variance for them, and the parameter space.

    Parameters
    ----------
    moments : Moments
        Those that vary in the sample.
    structure : Structure
        How the parameters enter.
    region : Region
        The parameter space.
    probes : ndarray
        Points spread over it. Searches start from the first.
    sampling : Sampling
        Which variance to use.
    notes : sequence of Note
        What a reader should know about that variance.
    landmarks : Landmarks, optional
        Further starts for searches.
    padding : callable, optional
        Gives what is added to the covariance, for a method that inverts it and draws nothing.
    """

    def __init__(
        self,
        moments: Moments,
        structure: Structure,
        region: Region,
        probes: Array,
        sampling: Sampling,
        notes: Sequence[Note] = (),
        landmarks: Landmarks | None = None,
        padding: Callable[[], Padding] | None = None,
    ) -> None:
        self.structure, self.region, self.sampling = structure, region, sampling
        self._all, self._probes, self._notes = moments, probes, notes
        self.landmarks, self._pad = landmarks, padding
        self.nobs, self.units = moments.layout.nobs, sampling.dependence.units
        self.unit_name = sampling.dependence.unit_name
        self.given = moments.layout.size  # before any is left out for lack of a variance
        self.given_equalities = int(moments.layout.equality.sum())

    @cached_property
    def _usable(self) -> tuple[Moments, Covariance, list[Note], Array | slice]:
        """Leave out moments to which this way of estimating the variance gives none."""
        moments, covariance = self._all, self._all.covariance(self.sampling)
        if not self.sampling.centres_in_cells and self.unit_name == "rows":
            return moments, covariance, [], slice(None)
        keep: Array = covariance.variance(self._probes[:1])[0] > 0
        if not keep.all():
            # A step function may vary only between the probes: it then has no variance at all.
            plain = moments.covariance(Sampling(Independent(moments.layout)))
            keep = np.any(covariance.variance(self._probes), axis=0)
            keep |= ~np.any(plain.variance(self._probes), axis=0)
        if keep.all():
            return moments, covariance, [], slice(None)
        cause = (
            f"they do not vary between {self.unit_name}"
            if self.unit_name != "rows"
            else "they do not vary once the instruments are held fixed"
        )
        names = listing(moments.layout.names[~keep])
        if not keep.any():
            raise InputError(f"No moment has a standard error, since {cause}: {names}.")
        moments = moments.select(keep)
        left_out = f"Moments left out for lack of a standard error, since {cause}: {names}."
        return (
            moments,
            moments.covariance(self.sampling),
            [Note(left_out, warn=True)],
            keep,
        )

    @property
    def moments(self) -> Moments:
        """The moments in use."""
        return self._usable[0]

    @cached_property
    def _padding(self) -> Padding | None:
        padding = self._pad() if self._pad else None
        return padding if padding and (len(padding.scores) or np.ptp(padding.cells)) else None

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of their means."""
        if self._padding is None:
            return self._usable[1]
        return Padded(self._usable[1], self.moments.layout, self._padding.select(self.kept))

    @property
    def notes(self) -> list[Note]:
        """What the user should know about the moments in use."""
        unseen = [_UNSEEN] if self._padding and len(self._padding.scores) else []
        return [*self._usable[2], *self._notes, *unseen]

    @property
    def kept(self) -> Array | slice:
        """Which of the given moments are in use."""
        return self._usable[3]

    @property
    def equality(self) -> Array:
        """Which moments are equalities."""
        return self.moments.layout.equality

    @property
    def is_linear(self) -> bool:
        """Whether the moments and the constraints are all linear."""
        return self.structure.is_linear and self.region.is_polyhedron

    @cached_property
    def width(self) -> int:
        """About how many numbers it takes to evaluate one point."""
        return max(getattr(self.moments, "width", 0), 8 * self.moments.layout.size)

    def t_values(self, points: Array) -> Array:
        """Divide the means by their standard errors: (points, moments)."""
        return in_chunks(
            lambda part: studentise(
                self.moments.mean(part), np.sqrt(self.covariance.variance(part))
            ),
            points,
            self.width,
        )

    def criterion(self, points: Array) -> Array:
        """Sum the squares of the violated t values."""
        return sum_of_squares(self.t_values(points), self.equality)

    @property
    def chart(self) -> Chart:
        """Coordinates in which a unit step moves the t values by about one."""
        return self._fit[0]

    @property
    def anchors(self) -> Array:
        """Points that fit the sample moments as well as any, with `errors` as the weights."""
        return self._fit[1]

    @property
    def errors(self) -> Array:
        """The standard errors at the first anchor."""
        return self._fit[2]

    @property
    def centre(self) -> Array:
        """The first anchor."""
        return self._fit[1][0]

    def weighted(self, points: Array, _: object = None) -> Array:
        """Divide the means by the fixed standard errors `errors`."""
        return self.moments.mean(points) / self.errors

    @cached_property
    def _fit(self) -> tuple[Chart, Array, Array]:
        """Minimise with fixed weights, update them, and repeat.

        Updating them continuously would reward going far away, where variances are large.
        """
        points, errors = self._probes[:1], self._errors_near(self._probes[0])
        linear, charted = self.is_linear, np.full_like(errors, np.inf)
        for turn in range(30):
            # A linear model's chart depends only on the errors, and need not follow them closely.
            if not linear or np.abs(errors / charted - 1).max() > _CLOSE_ERRORS:
                chart, charted = Chart(self.region, self._sensitivity(points[0], errors)), errors
            if not chart.size:
                return chart, points, errors

            def residuals(at: Array, _: object = None, errors: Array = errors) -> Array:
                return self.moments.mean(at) / errors

            before, used = points[0], errors
            if linear:
                points = self._solve_linear(chart, points, errors)
                values = sum_of_squares(residuals(points), self.equality)
            else:
                starts = np.vstack([points, self._probes]) if turn == 0 else points[:6]
                points, values = self._search(
                    residuals, chart, starts, wide=turn == 1, exact=turn > 0
                )
            errors = self._errors_near(points[0])
            near = linear or (turn > 0 and np.linalg.norm(chart.inverse @ (points[0] - before)) < 3)
            settled = _CLOSE_ERRORS if values[0] <= ZERO else _SETTLED_ERRORS
            if near and np.abs(errors / used - 1).max() < settled:
                break
        return chart, points[values <= values[0] * (1 + SAME_MINIMUM) + ZERO], used

    @cached_property
    def slopes(self) -> Array:
        """The slopes of the means, where the moments are linear: (moments, parameters)."""
        size = self._probes.shape[1]
        return self.moments.slopes(self._probes[:1], np.arange(size), np.ones(size))[0]

    def _solve_linear(self, chart: Chart, points: Array, errors: Array) -> Array:
        """Minimise the squared violations of linear moments. A long step is polished by another."""
        slopes = (self.slopes / errors[:, None] @ chart.basis)[None]
        for _ in range(6):
            step = constrained_step(
                self.moments.mean(points) / errors,
                slopes,
                self.equality,
                chart,
                points,
                np.array([_DAMPING]),
            )
            moved, inside = chart.repair(points + step @ chart.basis.T)
            points = moved if inside[0] else points
            if np.abs(step).max() < 3:
                break
        return points

    def _errors_near(self, point: Array) -> Array:
        errors = np.sqrt(self.covariance.variance(point[None])[0])
        if errors.all():
            return errors
        around = np.sqrt(self.covariance.variance(self._probes)).max(axis=0)
        return np.where(errors > 0, errors, np.where(around > 0, around, self.nobs**-0.5))

    def _sensitivity(self, point: Array, errors: Array) -> Array:
        """Give the slopes of the t values, with extra rows where those leave a direction free."""
        size, width = len(point), self.region.upper - self.region.lower
        if not size:
            return np.zeros((0, 0))
        bounded = np.isfinite(width) & (width > 0)
        usual = np.where(bounded, width, np.maximum(1.0, np.abs(point)))
        if self.structure.is_linear:
            slopes = self.slopes / errors[:, None]
        else:
            slopes = self._secants(point, errors, usual, np.where(bounded, width / 2, 1e12 * usual))
        flat = _FLAT_LINEAR if self.structure.is_linear else _FLAT_CURVED
        return regularised(slopes, self.region, usual, flat)

    def _secants(self, point: Array, errors: Array, usual: Array, longest: Array) -> Array:
        """Take slopes over steps that move the t values by a few, which spans flat spots."""
        base, steps = self.moments.mean(point[None]), 0.01 * usual
        short, long = np.zeros_like(steps), np.full_like(steps, np.inf)
        for _ in range(25):
            slopes = (
                jacobian(self.moments.mean, point[None], base, steps, self.region)[0]
                / errors[:, None]
            )
            change = np.linalg.norm(slopes, axis=0) * steps
            too_short, too_long = (change < 1) & (steps < longest) & ~self.region.pinned, change > 4
            if not (too_short | too_long).any():
                break
            short, long = np.where(too_short, steps, short), np.where(too_long, steps, long)
            guess = np.minimum(steps * np.clip(2 / np.maximum(change, 1e-9), 1e-4, 10), longest)
            between = np.sqrt(short * np.where(np.isfinite(long), long, 0.0))
            guess = np.where((guess <= short) | (guess >= long), between, guess)
            steps = np.where(too_short | too_long, guess, steps)
        return slopes

    @cached_property
    def smooth(self) -> bool:
        """Whether derivatives describe the moments. Indicators of the parameters make it false."""
        return self._is_smooth(self.chart, self.centre)

    def _is_smooth(self, chart: Chart, centre: Array) -> bool:
        if self.structure.is_linear or self.landmarks:
            return self.structure.is_linear
        rng = np.random.default_rng(0)
        points = self.region.clip(centre + rng.standard_normal((8, len(centre))) * chart.scale)
        means = self.moments.mean(points)
        fine, coarse = (
            jacobian(self.moments.mean, points, means, step * chart.scale, self.region)
            for step in (1e-5, 0.2)
        )
        size = nonzero(np.abs(coarse * chart.scale).max(axis=(0, 2)))[:, None]
        # A step function has slope zero, or now and then a huge one, over a tiny step.
        differs = np.abs(fine - coarse) * chart.scale > 0.5 * np.maximum(
            np.abs(coarse) * chart.scale, 0.1 * size
        )
        return bool(differs.mean(axis=0).max(initial=0) < 0.3)

    def _search(
        self,
        residuals: evolution.Objective,
        chart: Chart,
        starts: Array,
        wide: bool,
        exact: bool = False,
        smooth: bool | None = None,
    ) -> tuple[Array, Array]:
        """Minimise the sum of squared violations from many starts. The best point comes first.

        Unless `exact`, the points need only be good starts for another search.
        """
        starts = feasible(chart, starts)
        if smooth is None:
            smooth = self._is_smooth(chart, starts[0])
        if wide:
            more = scatter(chart, starts, 40 * chart.size, np.random.default_rng(0), far=False)
            values = sum_of_squares(residuals(more, np.arange(len(more))), self.equality)
            starts = np.vstack([starts, more[spread_out(more, values, chart, 8, apart=2.0)]])
        points, values = minimise_squares(
            residuals,
            starts,
            self.equality,
            chart,
            step=SMOOTH_STEP if smooth else ROUGH_STEP,
            tolerance=1e-12 if exact and smooth else 1e-4,
            goal=0.0 if exact else 1e-2 * ZERO,
        )
        if not smooth and values.min() > ZERO:
            points, values = evolution.minimise(
                lambda at, index: np.sqrt(sum_of_squares(residuals(at, index), self.equality)),
                chart,
                points[spread_out(points, values, chart, 6, apart=0.3)],
                goal=0.0,
                tolerance=1e-3,
            )
            values = values**2
        order = np.argsort(np.maximum(values, ZERO), kind="stable")
        return points[order], values[order]

    def frozen(self) -> Problem:
        """Copy the problem, with the covariance held at its value at the centre."""
        other = copy.copy(self)
        fixed = FixedCovariance(self.covariance.matrix(self.centre[None])[0])
        vars(other).update(covariance=fixed, _fit=self._fit)
        return other

    def chart_at(self, point: Array, region: Region) -> Chart:
        """Make a chart for a place where the standard errors differ from those at the centre."""
        return Chart(region, self._sensitivity(point, self._errors_near(point)))

    def with_corners(self, points: Array) -> Array:
        """Add the landmarks, if there are any, to some starts."""
        return points if self.landmarks is None else np.vstack([points, self.landmarks.corners])

    def best_fits(self, chart: Chart) -> Array:
        """Find points of a smaller region that fit the moments well. None if it is empty."""
        starts = feasible(chart, self.with_corners(self.anchors[:8]))
        if not len(starts) or not chart.size:
            return starts[:1]
        if self.structure.is_linear and chart.region.is_polyhedron:
            return self._solve_linear(chart, starts[:1], self.errors)
        points, values = self._search(self.weighted, chart, starts, wide=True, smooth=self.smooth)
        return points[spread_out(points, values, chart, 6)]
