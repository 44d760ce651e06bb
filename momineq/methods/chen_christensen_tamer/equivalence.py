"""Procedure 2's draws: the profile ratio over each particle's equivalence set, (10) to (13)."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy

from ...numerics.base import Array, chunks, in_chunks, nonzero
from ...numerics.search.gradient_projection import gradient_projection
from ...numerics.search.starts import limits
from ...numerics.solvers.bfgs import slopes_where_finite
from ...numerics.space import ParameterFunction
from .criterion import Criterion
from .posterior import Posterior

# A direction is unidentified if a unit step moves the reduced form by fewer standard errors.
_FLAT_DIRECTION = 0.01
# The normal quantiles, dense near the usual levels, at which the profile is evaluated.
_NODES = (-5, -2.8, -2.3, -1.95, -1.65, -1.2, -0.6, 0)
# The error allowed in a predicted range, in standard errors. It moves a quantile by its square,
# which is well below the simulation error.
_PREDICTED = 0.1
_PARTICLES = 2_000  # the most particles behind the critical value of a vector
_FEW_PARTICLES = 400  # the same, where each point calls the user's function
_HUGE = 1e150  # an end whose square is still finite
_RULED_OUT = 1e12  # stands for an infinite ratio, which cannot be interpolated


class EquivalenceSets:
    """For each particle, the parameter values that imply the same distribution of the data.

    ``profile(target, value)`` gives the profile quasi-likelihood ratio. `affine` says that the
    criterion's features are affine in the parameters.
    """

    def __init__(
        self,
        criterion: Criterion,
        posterior: Posterior,
        profile: Callable[[ParameterFunction, float], float],
        affine: bool = False,
    ) -> None:
        self._affine = affine
        self.criterion = criterion
        self.posterior = posterior
        self._profile = profile
        self._highest: dict[Hashable, Array] = {}

    @cached_property
    def _reduced_forms(self) -> Array:
        return self.criterion.reduced_form(self.posterior.points, self.posterior.particles.latent)

    def _is_unidentified(self, points: Array) -> Array:
        """Mark the particles whose equivalence set holds more than the particle itself."""
        criterion = self.criterion
        scaling = self.posterior.scaling
        equality = criterion.equality
        step = 1e-5 if criterion.smooth else 1.0
        if equality.sum() < scaling.size:
            return np.ones(len(points), dtype=bool)

        def flat(part: Array) -> Array:
            features = criterion.features(part)
            slopes = slopes_where_finite(criterion.features, part, features, scaling, step)[
                :, equality
            ]
            return np.linalg.svd(slopes @ scaling.basis, compute_uv=False)[:, -1] < _FLAT_DIRECTION

        return in_chunks(flat, points, 4 * len(equality) * len(scaling.scale))

    @cached_property
    def _all_unidentified(self) -> Array:
        return self._is_unidentified(self.posterior.points)

    def _extremes(self, targets: Sequence[ParameterFunction], index: Array) -> tuple[Array, Array]:
        """Maximise each function over the equivalence sets of the particles in `index`.

        Returns the maximisers (functions, particles, parameters), and marks the particles whose set
        is more than a point.
        """
        criterion = self.criterion
        points = self.posterior.points[index]
        unidentified = (
            self._is_unidentified(points) if criterion.expensive else self._all_unidentified[index]
        )
        maximisers = np.repeat(points[None], len(targets), axis=0)
        forms = self._reduced_forms[index][unidentified]
        if unidentified.any():
            for tops, target in zip(maximisers, targets, strict=True):
                tops[unidentified] = gradient_projection(
                    lambda at, index: criterion.features(at) - forms[index],
                    criterion.equality,
                    points[unidentified],
                    target,
                    self.posterior.scaling,
                    criterion.smooth,
                )
        return maximisers, unidentified

    def _solved(self, target: ParameterFunction, index: Array) -> Array:
        """Give `ranges` for some particles, by solving for both ends."""
        return np.column_stack(
            [target(extremes) for extremes in self._extremes([-target, target], index)[0]]
        )

    def _on_a_line(self, target: ParameterFunction) -> Array:
        """Give `ranges` in closed form, for one free parameter and affine inequalities."""
        points = self.posterior.points
        scaling = self.posterior.scaling
        step = scaling.basis[:, 0]
        features = self.criterion.features(points)
        # A step as long as the set is wide, so that rounding in the slopes cannot move its ends.
        length = max(1.0, np.ptp(points, axis=0).max() / np.abs(step).max())
        slopes = (self.criterion.features(points[:1] + length * step)[0] - features[0]) / length
        room = self._reduced_forms - features
        up = slopes > 1e-9
        down = slopes < -1e-9
        steps = np.column_stack(
            [
                (room[:, down] / slopes[down]).max(axis=1, initial=-np.inf),
                (room[:, up] / slopes[up]).min(axis=1, initial=np.inf),
            ]
        )
        ends = np.sort(target(points)[:, None] + steps * (step @ target.slope), axis=1)
        return np.clip(ends, *limits(scaling, target, points[0]))

    def ranges(self, target: ParameterFunction) -> Array:
        """Give the range of a function over each particle's equivalence set: (particles, 2).

        It depends only on the reduced form. So where points are expensive, it is solved for some
        particles, and regressed on that form once the regression predicts the next ones.
        """
        count = len(self.posterior.points)
        scaling = self.posterior.scaling
        line = self._affine and scaling.size == 1 and not self.criterion.equality.any()
        if line and target.slope is not None and scaling.basis[:, 0] @ target.slope:
            return self._on_a_line(target)
        if not self.criterion.expensive:
            return self._solved(target, np.arange(count))
        interval = self.criterion.interval(target)
        ends = limits(scaling, target, self.posterior.points[0])
        ranges = np.tile(ends, (count, 1))
        # Where the identified set reaches a limit, the profile is flat all the way to it.
        if interval.lower > ends[0]:
            ranges[:, 0] = -self._predicted(-target, -ends[0])
        if interval.upper < ends[1]:
            ranges[:, 1] = self._predicted(target, ends[1])
        return ranges

    def _predicted(self, target: ParameterFunction, limit: float) -> Array:
        """Give a function's greatest value over each particle's set, mostly by regression."""
        points = self.posterior.points
        at_particle = target(points)
        terms = _quadratic_terms(self._reduced_forms)
        order = np.random.default_rng(0).permutation(len(points))
        unit = self.posterior.scaling.unit(target, points[:20])
        tops = np.empty(len(points))

        def solve(index: Array) -> None:
            reached = target(self._extremes([target], index)[0][0])
            tops[index] = np.clip(np.nan_to_num(reached), -_HUGE, _HUGE)

        # Solve a first batch. Then add half as many again, until the regression predicts them.
        done = order[: 20 + 2 * terms.shape[1]]
        solve(done)
        if (tops[done] == at_particle[done]).all():  # it is identified
            return at_particle
        while len(more := order[len(done) : len(done) * 3 // 2]):
            guess = np.clip(terms @ np.linalg.lstsq(terms[done], tops[done])[0], at_particle, limit)
            solve(more)
            done = np.append(done, more)
            error = max(scipy.stats.iqr(tops[done], scale="normal"), unit)
            if np.quantile(np.abs(guess - tops)[more], 0.9) < _PREDICTED * error:
                tops[order[len(done) :]] = guess[order[len(done) :]]
                break
        return tops

    def highest(self, target: ParameterFunction) -> Array:
        """Give (13) for each particle: the largest profile ratio over its range of the target."""
        if target.slope is not None:  # the same draws serve every multiple and shift
            target = ParameterFunction.linear(target.slope / target.slope[target.uses][0])
        if target.key not in self._highest:
            self._highest[target.key] = self._read_off_curve(target)
        return self._highest[target.key]

    def highest_of_vector(self, targets: Sequence[ParameterFunction]) -> tuple[Array, Array]:
        """Give (11) for several linear functions, in the criterion's units, for some particles.

        Returns those particles' index, and their values. The profile is highest at an extreme point
        of a particle's set, so it is evaluated at the extreme points along each function and along
        up to six diagonals. A profile that is left too high only raises the critical value.
        """
        slopes = np.array(
            [
                np.asarray(vector.slope) / np.asarray(vector.slope)[vector.uses][0]
                for vector in targets
            ]
        )
        slopes = np.unique(slopes + 0.0, axis=0)
        count = len(self.posterior.points)
        scaling = self.criterion.scaling
        index = np.arange(count)[
            :: -(-count // (_FEW_PARTICLES if self.criterion.expensive else _PARTICLES))
        ]
        if (key := slopes.tobytes()) not in self._highest:
            units = slopes / nonzero(np.linalg.norm(slopes @ scaling.basis, axis=1, keepdims=True))
            pairs = [a + sign * b for a, b in combinations(units, 2) for sign in (1, -1)]
            directions = [
                ParameterFunction.linear(sign * vector)
                for vector in [*units, *pairs[:6]]
                for sign in (1, -1)
            ]
            tops, unidentified = self._extremes(directions, index)
            wanted = unidentified | (np.arange(len(tops)) == 0)[:, None]
            values = np.full(wanted.shape, -np.inf)
            held = scaling.holding(slopes)
            values[wanted] = np.concatenate(
                [
                    self.criterion.lowest_from(tops[wanted][part], held)
                    for part in chunks(int(wanted.sum()), 1, 2000)
                ]
            )
            # An equivalent value fits no worse than the particle, but for the search's error.
            self._highest[key] = np.minimum(values.max(axis=0), self.posterior.criterion[index])
        return index, self._highest[key]

    def _read_off_curve(self, target: ParameterFunction) -> Array:
        """Evaluate the profile Q on a grid, and take its maximum over each particle's range."""
        ranges = np.clip(np.nan_to_num(self.ranges(target)), -_HUGE, _HUGE)
        interval = self.criterion.interval(target)
        # The grid follows the quantiles of the ranges' ends, in each separate cluster of them.
        shares = scipy.special.ndtr(np.array(_NODES))
        ordered = ranges[np.argsort(ranges[:, 0], kind="stable")]
        gaps = ordered[1:, 0] - np.maximum.accumulate(ordered[:-1, 1])
        unit = self.posterior.scaling.unit(target, self.posterior.points[:20])
        places = [np.array([interval.lower, interval.upper])]
        for part in np.split(ordered, np.flatnonzero(gaps > 3 * unit)[:20] + 1):  # each solution
            lower = np.quantile(part[:, 0], shares)
            upper = np.quantile(part[:, 1], 1 - shares)
            places += [lower, upper, np.linspace(lower[-1], upper[-1], 7)]
        nodes = np.concatenate(places)
        nodes = np.unique(np.clip(nodes, ranges.min(), ranges.max()))
        # The root of the curve is close to linear on either side of its flat bottom.
        height = np.sqrt(np.minimum([self._profile(target, node) for node in nodes], _RULED_OUT))
        inside = (ranges[:, :1] <= nodes) & (nodes <= ranges[:, 1:])
        return (
            np.maximum(np.interp(ranges, nodes, height).max(axis=1), (inside * height).max(axis=1))
            ** 2
        )


def _quadratic_terms(forms: Array) -> Array:
    """Give a constant, the principal components, and the products of the first few."""
    scores, sizes, _ = np.linalg.svd(forms - forms.mean(axis=0), full_matrices=False)
    scores = scores[:, sizes > 1e-3 * sizes[0]] * np.sqrt(len(forms))
    left, right = np.triu_indices(min(scores.shape[1], 6))
    return np.column_stack([np.ones(len(forms)), scores, scores[:, left] * scores[:, right]])
