"""The criterion of GMM, (4), with a slack for each studentised inequality (section 5.2.1)."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...inference.best_fit import ZERO
from ...inference.identified import IdentifiedSet
from ...inference.least import exact_minimum, search_minimum
from ...inference.problem import Problem
from ...inference.resampled import default_kappa
from ...inference.search.critical import CriticalValue, fixed_critical_value
from ...inference.search.source import NONSMOOTH_STEP, SMOOTH_STEP
from ...inference.statistics import QLRStatistic
from ...numerics.base import Array, chunks, nonzero
from ...numerics.sampling.ghk import GHKSimulator
from ...numerics.search.starts import feasible, scatter, spread_out
from ...numerics.space import Constraint, ParameterFunction, Scaling, jacobian
from .criterion import Criterion

# An inequality within this many times sqrt(log n) standard errors of binding counts towards a tie.
TIE_WIDTH = 1.5
_DEPENDENT = 0.1  # unit gradients count as dependent below this singular value, as they are noisy
_REPEATED = 1 - 1e-10  # a moment with a higher correlation with another is a copy of it
_CONSTANT = 1e-12  # covariances on the scale of correlations that differ by less are equal


class Readings(NamedTuple):
    """The moments at some points, each divided by its standard error at the best fit."""

    means: Array
    root: Array  # of their covariance, in the simulator's order: one for each point, or one for all
    errors: Array


class MomentCriterion(IdentifiedSet, Criterion):
    """``(t + slack)' inverse(correlation) (t + slack)``, with nonnegative slacks."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._statistic = QLRStatistic(problem)
        self.one_valley = problem.is_linear

    @cached_property
    def scaling(self) -> Scaling:
        """The parameter space, less what a singular covariance rules out."""
        return self._statistic.restrict(self.problem.scaling)

    @cached_property
    def modes(self) -> Array:
        """Points where the criterion is least or nearly so, the best first."""
        problem = self.problem
        points = feasible(self.scaling, problem.minimisers)
        if problem.structure.is_linear or not len(points):
            return points
        points = np.vstack([points, self.members, feasible(self.scaling, problem.modes)])
        return points[spread_out(points, np.zeros(len(points)), self.scaling, 30)]

    @property
    def degrees_of_freedom(self) -> int:
        """The rank of the covariance."""
        return self._simulator.rank

    @property
    def equality(self) -> Array:
        """Which moments are equalities."""
        return self.problem.equality

    @property
    def smooth(self) -> bool:
        """Whether derivatives describe the t values."""
        return self.problem.smooth

    def value(self, points: Array) -> Array:
        """Evaluate the criterion, minimised over the slacks."""
        return self._statistic.at(points)

    def least(self, null: Sequence[Constraint], hints: Array | None = None) -> tuple[float, Array]:
        """Solve one quadratic program if the free parameters are linear, and search if not."""
        problem = self.problem
        scaling = self.scaling.within(null)
        points = feasible(scaling, problem.centre[None])
        if len(points) and (least := exact_minimum(problem, scaling.space, points)) is not None:
            return least if least > ZERO else 0.0, points[:0]
        points, values, _ = search_minimum(self._statistic, scaling, hints)
        if not len(points):
            return np.inf, points
        return float(values.min()) if values.min() > ZERO else 0.0, points[[values.argmin()]]

    @property
    def valleys(self) -> Array:
        """One point from each separate valley of the criterion, the best first."""
        return feasible(self.scaling, self.problem.modes)

    def at_most(self, value: float) -> CriticalValue | None:
        """Describe the set where the criterion is at most a value to the trust-region search."""
        if not self.problem.has_slopes or self.problem.structure.is_linear:
            return None
        statistic = self._statistic

        def roots(points: Array) -> Array:
            return np.sqrt(statistic.at(points).clip(0, 1e60))

        return fixed_critical_value(statistic.source, statistic.size, np.sqrt(value), roots)

    def starts(self, target: ParameterFunction) -> tuple[Array, tuple[float, float]]:
        """Start from the criterion's minimiser, and from the identified set."""
        interval = self.interval(target)
        best = self.modes[:1] if self.holds else self._best
        return np.vstack([best, interval.points, self.valleys]), interval.reach

    @cached_property
    def _best(self) -> Array:
        return self.least([])[1]

    def _scaled_covariance(self, points: Array) -> Array:
        """Scale by fixed standard errors, in which an exact relation among moments is constant."""
        return self.problem.covariance.matrix(points) / np.outer(
            self.problem.errors, self.problem.errors
        )

    @cached_property
    def _nearby_covariances(self) -> Array:
        """Covariances at a few points in general position."""
        rng = np.random.default_rng(0)
        points = scatter(self.scaling, self.problem.minimisers, 12, rng, far=False)[-4:]
        return self._scaled_covariance(points if len(points) else self.problem.minimisers[:1])

    @property
    def expensive(self) -> bool:  # type: ignore[override]
        """Whether each point is a call of the user's function."""
        return self.problem.hints.expensive

    @property
    def others(self) -> Array:
        """Other local minima, and jumps of the moments, at which the criterion is fairly low."""
        points = np.vstack([self.problem.modes[1:], self.problem.corners])
        return (
            points[self.value(points) < self.value(self.modes[:1]) + 30] if len(points) else points
        )

    @cached_property
    def _simulator(self) -> GHKSimulator:
        return GHKSimulator(
            self._nearby_covariances.mean(axis=0),
            self.equality,
            self.problem.weighted(self.modes).mean(axis=0),
        )

    def latent(self, count: int, rng: np.random.Generator) -> Array:
        """Draw one variable for each slack that the others do not determine."""
        return self._simulator.latent(count, rng)

    def _factors(self, covariance: Array) -> tuple[Array, Array]:
        """Give the roots and the standard errors of a stack of covariances."""
        return self._simulator.root(covariance), nonzero(np.sqrt(np.einsum("bii->bi", covariance)))

    @cached_property
    def _constant_factors(self) -> tuple[Array, Array] | None:
        constant = (
            len(self._nearby_covariances) > 1
            and np.ptp(self._nearby_covariances, axis=0).max() < _CONSTANT
        )
        return self._factors(self._nearby_covariances[:1]) if constant else None

    @property
    def _width(self) -> int:
        """About how many numbers `read` holds for one point."""
        return max(self.problem.width, 0 if self._constant_factors else 3 * len(self.equality) ** 2)

    def read(self, points: Array) -> Readings:
        """Read the moments for some particles."""
        factors = self._constant_factors or self._factors(self._scaled_covariance(points))
        return Readings(self.problem.weighted(points), *factors)

    def _slacks(
        self, points: Array, latent: Array, rows: bool = True
    ) -> tuple[Array, Array, Array]:
        """Draw t plus slack, which given the parameters is truncated normal.

        Returns those sums (if `rows`), the criterion with those slacks, and the log weights.
        """
        parts = []
        for part in chunks(len(points), self._width):
            # Consecutive particles may share a parameter value, which is then evaluated once.
            is_new = np.append(True, np.diff(points[part], axis=0).any(axis=1))
            place = slice(None) if is_new.all() else np.cumsum(is_new) - 1
            floor, root, error = self.read(points[part][is_new])
            if len(root) > 1:
                root = root[place]
                error = error[place]
            drawn, length, log_weight = self._simulator.draw(
                floor[place], root, latent[part], error, rows
            )
            parts.append((drawn / error if rows else drawn, length, log_weight))
        drawn, length, log_weight = map(np.concatenate, zip(*parts, strict=True))
        return drawn, length, log_weight

    def draw(self, points: Array, latent: Array) -> tuple[Array, Array]:
        """Give the log quasi-likelihood of some particles, and their criterion with its slacks."""
        _, length, log_weight = self._slacks(points, latent, rows=False)
        return log_weight, length

    def reduced_form(self, points: Array, latent: Array) -> Array:
        """Give each particle's t values plus its slacks: (particles, moments)."""
        t = self.features(points)
        return np.where(self.equality, t, np.maximum(self._slacks(points, latent)[0], t))

    def features(self, points: Array) -> Array:
        """Give the t values. Some slack raises them to any reduced form that is above them."""
        return self.problem.t_values(points)

    def has_ties(self, target: ParameterFunction) -> bool:
        """Say whether more inequalities nearly bind at an end than their gradients' rank allows."""
        problem = self.problem
        scaling = self.scaling
        interval = self.interval(target)
        points = interval.points[np.isfinite([interval.lower, interval.upper])]
        if not len(points) or not scaling.size:
            return False
        step = (SMOOTH_STEP if problem.smooth else NONSMOOTH_STEP) * scaling.scale
        slopes = (
            jacobian(problem.weighted, points, problem.weighted(points), step, scaling.space)
            @ scaling.basis
        )
        width = TIE_WIDTH * default_kappa(problem)
        repeated = np.triu(self._statistic.correlation(points) > _REPEATED, 1)
        for t, rows, copies in zip(problem.t_values(points), slopes, repeated, strict=True):
            rows = rows / nonzero(np.linalg.norm(rows, axis=1, keepdims=True))
            near = (t > -width) & ~self.equality
            near &= ~copies[near].any(axis=0)  # a repeated moment adds no noise of its own
            ranks = [
                np.linalg.matrix_rank(rows[chosen], tol=_DEPENDENT) if chosen.any() else 0
                for chosen in (self.equality, self.equality | near)
            ]
            if ranks[1] - ranks[0] < near.sum():
                return True
        return False
