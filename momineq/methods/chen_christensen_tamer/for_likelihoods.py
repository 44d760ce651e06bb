"""The likelihood criterion (3)."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from ...exceptions import InputError
from ...inference.estimate import IdentifiedInterval
from ...inference.search.critical import CriticalValue, fixed_critical_value
from ...inference.search.lowest import least_size
from ...inference.search.source import FORMULA, SMOOTH_FUNCTION, Residuals
from ...moments.likelihood import Likelihood
from ...moments.parameters import completed, spread_over
from ...numerics.base import Array, in_chunks
from ...numerics.budget import record_nonconvergence
from ...numerics.search.gradient_projection import gradient_projection
from ...numerics.search.sizes import Size, SumOfSquares
from ...numerics.search.starts import beyond_ridges, feasible, scatter, separate_valleys, spread_out
from ...numerics.solvers import cmaes
from ...numerics.solvers.bfgs import minimise_smooth, slopes_where_finite
from ...numerics.solvers.least_squares import constrained_step
from ...numerics.space import Constraint, ParameterFunction, ParameterSpace, Scaling, regularised
from .criterion import Criterion
from .likelihood_ratio import LIFT, LikelihoodRatio

_LOWEST = -50.0  # log-likelihoods below this all stand for a probability of zero
_FAR = 1e5  # standard errors that stand in for infinity
_ROUNDS = 40  # the most rounds of a local search
_STEPS = 12  # BFGS steps in each round
_FLOORS = 0.0, 1e-3  # floors on the singular values of the scaled scores, which are tried in turn
_MANY = 8  # parameters, past which a likelihood with scores is searched only locally
_FLAT = 1e-7  # a smaller singular value of the scaled scores is rounding
_ACCURACY = 1e-6  # of the root of a profile likelihood ratio
# In the criterion, which is on the scale of a chi-squared:
_NO_GAIN = 1e-6  # a round that gains less ends the search for the maximum
_SAME_MAXIMUM = 1e-5  # maxima that differ by less both belong to the identified set
_CLEARLY_REJECTED = 1e4  # a start that is worse by more is not improved
_UNSETTLED = 0.3  # a local search that stops with more to gain has not converged
_SETTLED = 2e-3  # a round of a local search that gains less ends it
_NEARLY_AS_GOOD = 30.0  # a local maximum that is worse by more is beyond any critical value


class LikelihoodCriterion(Criterion):
    """Minus twice the log-likelihood."""

    def __init__(self, likelihood: Likelihood, starts: Array | None) -> None:
        self._likelihood = likelihood
        self.expensive = likelihood.expensive
        self.derivative = likelihood.gradient if likelihood.score else None
        size = (~likelihood.space.pinned).sum()
        self.local = bool(
            size > _MANY and (likelihood.score or (self.expensive and starts is not None))
        )
        self._intervals: dict[Hashable, IdentifiedInterval] = {}
        probes = likelihood.probes
        self._starts = (
            probes[:0] if starts is None else completed(starts, likelihood.space, probes[0])
        )

    def value(self, points: Array) -> Array:
        """Evaluate the criterion."""
        return self._likelihood.deviance(points)

    def _information(self, point: Array, scaling: Scaling) -> Array:
        """Give a root of the outer product of the scores."""
        likelihood = self._likelihood
        at = point[None]
        scores = (
            likelihood.scores(at)
            if likelihood.score
            else slopes_where_finite(likelihood.rows, at, likelihood.rows(at), scaling, 1e-3)
        )
        return np.asarray(np.linalg.qr(np.sqrt(likelihood.weights)[:, None] * scores[0], mode="r"))

    def _scaling_at(self, point: Array) -> Scaling:
        """Measure steps by the outer product of the scores."""
        space = self._likelihood.space
        exact = self._likelihood.score is not None
        width = space.upper - space.lower
        usual = np.where(np.isfinite(width) & (width > 0), width, np.maximum(1.0, np.abs(point)))
        scaling = Scaling(space, np.diag(10 / usual))
        for _ in range(1 if exact else 4):  # each pass takes differences on a better scale
            slopes = self._information(point, scaling)
            usual = np.where(slopes.any(axis=0) | np.isfinite(width), usual, 1e3 * usual)
            scaling = Scaling(space, regularised(slopes, space, usual, _FLAT if exact else 1e-4))
        return scaling

    def _minimise(self, starts: Array, scaling: Scaling, smooth: bool) -> tuple[Array, Array]:
        """Minimise from each start, by BFGS if `smooth` and else by CMA-ES. Sort the results."""
        points, values = (
            minimise_smooth(self.value, starts, scaling, derivative=self.derivative)
            if smooth
            else cmaes.minimise(lambda at, _: self.value(at), scaling, starts, tolerance=1e-3)
        )
        order = np.argsort(values, kind="stable")
        return points[order], values[order]

    def _minimise_sparingly(self, starts: Array, scaling: Scaling, _: bool) -> tuple[Array, Array]:
        """Minimise from the first start, and then only from those that lie beyond a ridge."""
        points = starts[:0]
        while len(starts):
            bottom = self._minimise(starts[:1], scaling, True)[0]
            points = np.vstack([points, bottom])
            if len(starts := starts[1:]):
                starts = beyond_ridges(self.value, starts, bottom[0], scaling)
        values = self.value(points)
        order = np.argsort(values, kind="stable")
        return points[order], values[order]

    def _descend(
        self, point: Array, null: Sequence[Constraint] = (), enough: float = np.inf
    ) -> tuple[Array, float]:
        """Run BFGS from the outer product of the scores, which is renewed along a curved ridge.

        It gives up once its pace cannot bring it down to `enough`.
        """
        value = float(self.value(point[None])[0])
        if not np.isfinite(value):
            return point, value
        predicted = 0.0
        for _ in range(_ROUNDS):
            scaling = self._scaling_at(point).within(null)
            before = value
            if (predicted := self._predicted_gain(point, scaling)) < _SETTLED:
                break
            for floor in _FLOORS:  # along a curved ridge, short steps may gain more than long ones
                points, values = minimise_smooth(
                    self.value,
                    point[None],
                    _regularised_scaling(scaling, floor),
                    _STEPS,
                    self.derivative,
                    True,
                )
                point = points[0]
                value = float(values[0])
                if before - value > 0.3 * predicted:
                    break
            if before - value < _SETTLED or value - 3 * (before - value) > enough:
                predicted -= before - value
                break
        if predicted > _UNSETTLED and value < enough - _NEARLY_AS_GOOD / 2:
            record_nonconvergence()
        return point, value

    def _predicted_gain(self, point: Array, scaling: Scaling) -> float:
        """Predict the gain of one BHHH step, whose curvature is the scores' outer product."""
        at = point[None]
        size = scaling.size
        if self.derivative:
            slope = self.derivative(at) @ scaling.basis
        else:
            value = self.value(at)[None]
            slope = scaling.slopes(lambda points: self.value(points)[:, None], at, value, 1e-5)[0]
        move = constrained_step(
            slope / 2, np.eye(size)[None], np.ones(size, bool), scaling, at, np.zeros(1)
        )
        return float(-np.vecdot(move, slope + move)[0])

    def _local_fit(self) -> tuple[Scaling, Array, bool]:
        """Descend from each of the user's starts, or else from the best probe."""
        starts = self._starts
        probes = self._likelihood.probes
        starts = starts if len(starts) else probes[[self.value(probes).argmin()]]
        points, values = map(np.array, zip(*map(self._descend, starts), strict=True))
        if not np.isfinite(values.min()):
            raise InputError("The log-likelihood is -inf at every start. Give another `start`.")
        scaling = self._scaling_at(points[values.argmin()])
        good = spread_out(points, values, scaling, 12, apart=0.5)
        return scaling, points[good[values[good] < values.min() + _NEARLY_AS_GOOD]], True

    @cached_property
    def _fit(self) -> tuple[Scaling, Array, bool]:
        """The search units, the local maximisers (best first), and whether it is smooth."""
        if self.local:
            return self._local_fit()
        likelihood = self._likelihood
        rng = np.random.default_rng(0)
        points = likelihood.probes
        rough = Scaling(
            likelihood.space,
            np.diag(1 / np.maximum(points.std(axis=0), 1e-3 * np.abs(points[0]) + 1e-12)),
        )
        # Keep the user's starts, and the best of many points spread over the space.
        is_sparing = self.expensive and rough.size > 2
        count = 60 * points.shape[1]
        points = np.vstack([self._starts, points, scatter(rough, points, count, rng, far=False)])
        values = self.value(points)
        if not np.isfinite(values).any():
            raise InputError(
                "The log-likelihood is -inf at every parameter value tried. Narrow the "
                "bounds to where each observed row has a positive probability."
            )
        order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
        points = points[order[(np.arange(len(order)) < 12) | (order < len(self._starts))]]
        scaling = self._scaling_at(points[0])
        # A simulated likelihood is flat over tiny steps, although it varies over long ones.
        smooth = (
            bool(
                np.ptp(self.value(scaling.space.clip(points[0] + [[0], [1e-9]] * rough.scale))) > 0
            )
            or not scaling.size
        )
        if not smooth:
            scaling = Scaling(
                likelihood.space, np.sqrt(likelihood.weights.sum()) * rough.sensitivity / 3
            )
        best = values.min()
        # Minimise, add fresh starts around the best points, and repeat until nothing is gained.
        for turn in range(12):
            minimise = self._minimise_sparingly if is_sparing and smooth else self._minimise
            points, values = minimise(points, scaling, smooth)
            scaling = self._scaling_at(points[0]) if smooth else scaling
            if turn and best - values[0] < _NO_GAIN:
                break
            best = values[0]
            more = scatter(scaling, points[:4], 30 * scaling.size, rng, far=False)
            points = np.vstack(
                [
                    points[spread_out(points, values, scaling, 8, apart=0.5)],
                    more[spread_out(more, self.value(more), scaling, 4, apart=2.0)],
                    points[:0] if turn or not smooth else self._beyond_ridges(points[0], scaling),
                ]
            )
        good = spread_out(points, values, scaling, 12, apart=0.5)
        return scaling, points[good[values[good] < values[0] + _NEARLY_AS_GOOD]], smooth

    def _beyond_ridges(self, best: Array, scaling: Scaling) -> Array:
        """Give starts that may lead to another maximum, at about the best one's own size."""
        points = feasible(scaling, spread_over(scaling.space, best, 20 * scaling.size))
        if not len(points):
            return points
        lowest = points[spread_out(points, self.value(points), scaling, 12, apart=2.0)]
        return beyond_ridges(self.value, lowest, best, scaling)[:4]

    def adopt(self, points: Array) -> None:
        """Take better minimisers than those found so far."""
        _, modes, smooth = self._fit
        vars(self)["_fit"] = (
            self._scaling_at(points[0]) if smooth else self.scaling,
            np.vstack([points, modes]),
            smooth,
        )
        vars(self).pop("_valleys", None)
        self._intervals.clear()

    @property
    def scaling(self) -> Scaling:
        """The parameter space, with units for searching it."""
        return self._fit[0]

    @property
    def modes(self) -> Array:
        """Local maximisers of the likelihood, the best first."""
        return self._fit[1]

    @property
    def valleys(self) -> Array:
        """One local maximiser from each separate valley of the criterion."""
        if "_valleys" not in vars(self):
            least = self.value(self.modes[:1])[0]

            def root(points: Array) -> Array:
                return np.sqrt(np.maximum(self.value(points) - least, 0))

            self._valleys = separate_valleys(root, self.modes, self.scaling, np.inf)
        return self._valleys

    @property
    def degrees_of_freedom(self) -> int:
        """The number of free parameters."""
        return self.scaling.size

    @property
    def smooth(self) -> bool:
        """Whether derivatives describe the likelihood."""
        return self._fit[2]

    @property
    def has_slopes(self) -> bool:
        """Whether the trust-region search is used. With many parameters, BFGS takes fewer calls."""
        return self.smooth and not self.local

    def _ratio(self) -> tuple[Residuals, Size, float]:
        """Give the likelihood ratio's residuals, their measure, and the criterion where it is 0."""
        likelihood = self._likelihood
        ratio = LikelihoodRatio(likelihood.rows, likelihood.weights, self._compress, self.modes[0])
        source = Residuals(ratio, SMOOTH_FUNCTION if self.expensive else FORMULA)
        return source, SumOfSquares(np.append(self.equality, True)), ratio.least - LIFT

    def at_most(self, value: float) -> CriticalValue | None:
        """Describe the set where the criterion is at most a value to the trust-region search."""
        if not self.has_slopes:
            return None
        source, measure, zero = self._ratio()
        return fixed_critical_value(source, measure, np.sqrt(value - zero))

    def starts(self, target: ParameterFunction) -> tuple[Array, tuple[float, float]]:
        """Start from the maximisers, and from the identified set too if that is cheap."""
        if self.expensive and np.isfinite(self.space.upper - self.space.lower).all():
            return self.modes, IdentifiedInterval.of(target, self.modes).reach
        interval = self.interval(target)
        return np.vstack([self.modes, interval.points]), interval.reach

    def least(self, null: Sequence[Constraint], hints: Array | None = None) -> tuple[float, Array]:
        """Minimise under the null, starting from each local maximum moved onto it."""
        if self.local:
            return self._least_nearby(null, self.modes if hints is None else hints)
        scaling = self.scaling.within(null)
        starts = self.modes if hints is None else np.vstack([self.modes, hints])
        starts = feasible(
            scaling, np.vstack([self.scaling.towards(starts, null), starts]) if null else starts
        )
        if not len(starts):
            return np.inf, starts
        if null and scaling.size and self.has_slopes and np.isfinite(self.value(starts)).any():
            source, measure, _ = self._ratio()
            points = least_size(source, measure, scaling, starts, _ACCURACY, len(self.valleys))
            values = self.value(points)
            return float(values.min()), points[[values.argmin()]]
        starts = np.vstack(
            [
                starts,
                scatter(scaling, starts, 10 * scaling.size, np.random.default_rng(0), far=False),
            ]
        )
        if not np.isfinite(values := self.value(starts)).any():
            starts = np.vstack(
                [starts, scatter(scaling, starts, 300 * scaling.size, np.random.default_rng(1))]
            )
            values = self.value(starts)
        points, values = self._minimise(
            starts[spread_out(starts, values, scaling, 3)], scaling, self.smooth
        )
        return float(values[0]), points[:1]

    def _least_nearby(self, null: Sequence[Constraint], known: Array) -> tuple[float, Array]:
        """Descend from the best of some points, once each is moved onto the null."""
        scaling = self.scaling.within(null)
        starts = feasible(
            scaling,
            np.vstack(
                [
                    _regularised_scaling(self.scaling, floor).towards(known, null)
                    for floor in _FLOORS
                ]
            )
            if null
            else known,
        )
        if not len(starts):
            return np.inf, starts
        values = self.value(starts)
        least = self.value(self.modes[:1])[0]
        point = starts[values.argmin()]
        if values.min() == least or values.min() > least + _CLEARLY_REJECTED:
            return float(values.min()), point[None]
        point, value = self._descend(point, null, least + _NEARLY_AS_GOOD)
        return value, point[None]

    @cached_property
    def _is_point(self) -> bool:
        """Whether the scores have full rank at the only maximiser."""
        root = self._information(self.modes[0], self.scaling) @ self.scaling.basis
        return len(self.modes) == 1 and np.linalg.matrix_rank(root, tol=0.1) == self.scaling.size

    def interval(self, target: ParameterFunction) -> IdentifiedInterval:
        """Find the range of a function over the values equivalent to a maximiser."""
        if target.key not in self._intervals:
            self._intervals[target.key] = self._equivalent_values(target)
        return self._intervals[target.key]

    def _equivalent_values(self, target: ParameterFunction) -> IdentifiedInterval:
        """Push the function down and up, while each row keeps its log-likelihood at a maximiser."""
        if self.local and self._is_point:
            value = float(target(self.modes)[0])
            return IdentifiedInterval(value, value, self.modes[[0, 0]])
        values = self.value(self.modes)
        best = self.modes[values < values.min() + _SAME_MAXIMUM]
        scaling = self.scaling
        far = _FAR * np.linalg.norm(scaling.basis, axis=1)
        box = ParameterSpace(
            np.where(np.isinf(scaling.space.lower), best[0] - far, scaling.space.lower),
            np.where(np.isinf(scaling.space.upper), best[0] + far, scaling.space.upper),
            scaling.space.constraints,
        )
        best_features = self.features(best)
        ends = []
        points = []
        for sign, signed in ((-1, -target), (1, target)):
            extremes = gradient_projection(
                lambda at, index: self.features(at) - best_features[index],
                self.equality,
                best,
                signed,
                Scaling(box, scaling.sensitivity),
                self.smooth,
            )
            top = extremes[np.nan_to_num(signed(extremes), nan=-np.inf).argmax()][None]
            is_unbounded = (signed(top) - signed(best[:1]))[0] > 1e3 * scaling.unit(
                target, best
            ) and (
                np.isinf(scaling.space.upper - scaling.space.lower)
                & (np.abs(top[0] - best[0]) > far / 2)
            ).any()
            ends.append(sign * np.inf if is_unbounded else float(target(top)[0]))
            points.append(best[0] if is_unbounded else top[0])
        return IdentifiedInterval(ends[0], ends[1], np.array(points))

    def draw(self, points: Array, latent: Array) -> tuple[Array, Array]:
        """Give the log-likelihood of some particles, and their criterion."""
        value = self.value(points)
        return -value / 2, value

    @cached_property
    def _mixing(self) -> Array:
        """A matrix (rows, features) that compresses the rows' log-likelihoods.

        With many rows it is a random projection, which keeps different distributions apart.
        """
        weights = self._likelihood.weights
        size = 4 * len(self.scaling.scale) + 20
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
        """Each row's least log-likelihood: a lower one stands for a probability of zero."""
        return (
            np.minimum(np.nan_to_num(self._likelihood.rows(self.modes[:1])[0], neginf=0.0), 0)
            + _LOWEST
        )

    def features(self, points: Array) -> Array:
        """Give the rows' log-likelihoods, those of weight zero included."""
        return in_chunks(
            lambda part: self._compress(self._likelihood.rows(part)), points, 8 * len(self._mixing)
        )

    def _compress(self, rows: Array) -> Array:
        return np.maximum(rows, self._floor) @ self._mixing

    def reduced_form(self, points: Array, latent: Array) -> Array:
        """Give the rows' log-likelihoods."""
        return self.features(points)


def _regularised_scaling(scaling: Scaling, floor: float) -> Scaling:
    """Shorten the units along directions in which the parameters nearly offset each other."""
    if not floor:
        return scaling
    return Scaling(scaling.space, np.vstack([scaling.sensitivity, np.diag(floor / scaling.scale)]))
