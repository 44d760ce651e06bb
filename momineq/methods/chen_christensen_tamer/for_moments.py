"""The procedures for a moment inequality model.

The criterion is that of GMM, (4), with a slack for each studentised inequality (section 5.2.1).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ...inference.answers import TestBatch
from ...inference.base import MomentMethod, Question, Settings
from ...inference.estimate import SetEstimate
from ...inference.identified import IdentifiedSet
from ...inference.least import exact_minimum, search_minimum
from ...inference.linear.ends import Ends, is_bounded
from ...inference.linear.quadratic import QuadraticPath
from ...inference.linear_form import LinearForm
from ...inference.options import SharedOptions
from ...inference.problem import ZERO, Problem
from ...inference.requirements import require_invertible
from ...inference.resampled import default_kappa
from ...inference.search.critical import CriticalValue, fixed_critical_value
from ...inference.search.source import NONSMOOTH_STEP, SMOOTH_STEP
from ...inference.statistics import QLRStatistic
from ...numerics.base import Array, chunks, nonzero
from ...numerics.sampling.ghk import GHKSimulator
from ...numerics.search.starts import feasible, scatter, spread_out
from ...numerics.space import Constraint, ParameterFunction, Scaling, jacobian
from ...support.notes import Note
from .criterion import Criterion
from .equivalence import EquivalenceSets
from .options import MomentOptions
from .posterior import Posterior, sample_one_mode
from .procedures import MonteCarlo

# An inequality within this many times sqrt(log n) standard errors of binding counts towards a tie.
TIE_WIDTH = 1.5
_DEPENDENT = 0.1  # estimated unit gradients of tied moments are nearly, not exactly, dependent
_REPEATED = 1 - 1e-10  # the correlation of a moment with its copy
_CONSTANT = 1e-12  # covariances on the scale of correlations that differ by less are equal


class MomentCriterion(IdentifiedSet, Criterion):
    """``(t + slack)' inverse(correlation) (t + slack)``, with nonnegative slacks."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._statistic, self.one_valley = QLRStatistic(problem), problem.is_linear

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
        problem, scaling = self.problem, self.scaling.within(null)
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
    def _nearby(self) -> Array:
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
            self._nearby.mean(axis=0), self.equality, self.problem.weighted(self.modes).mean(axis=0)
        )

    def latent(self, count: int, rng: np.random.Generator) -> Array:
        """Draw one variable for each slack that the others do not determine."""
        return self._simulator.latent(count, rng)

    def _factors(self, covariance: Array) -> tuple[Array, Array]:
        """Give the roots and the standard errors of a stack of covariances."""
        return self._simulator.root(covariance), nonzero(np.sqrt(np.einsum("bii->bi", covariance)))

    @cached_property
    def _constant_factors(self) -> tuple[Array, Array] | None:
        constant = len(self._nearby) > 1 and np.ptp(self._nearby, axis=0).max() < _CONSTANT
        return self._factors(self._nearby[:1]) if constant else None

    def _slacks(
        self, points: Array, latent: Array, rows: bool = True
    ) -> tuple[Array, Array, Array]:
        """Draw t plus slack, which given the parameters is truncated normal."""
        problem, simulator, parts = self.problem, self._simulator, []
        constant = self._constant_factors
        for part in chunks(
            len(points),
            problem.width if constant else max(problem.width, 3 * len(self.equality) ** 2),
        ):
            is_new = np.append(True, np.diff(points[part], axis=0).any(axis=1))
            distinct = points[part][is_new]
            place = slice(None) if is_new.all() else np.cumsum(is_new) - 1
            floor = problem.weighted(distinct)[place]
            if constant:
                root, error = constant
            else:
                factors = self._factors(self._scaled_covariance(distinct))
                root, error = (each[place] for each in factors)
            drawn, length, log_weight = simulator.draw(floor, root, latent[part], error, rows)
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
        problem, scaling = self.problem, self.scaling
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


_REPEATS = 4  # slacks cost no point, so each parameter value of a nonlinear model gets so many
_MOVING_ERRORS = 0.1  # standard errors that change by a larger share are not fixed


class MomentMonteCarlo(MonteCarlo, MomentMethod):
    """The criterion is recentred, so its sets are never empty."""

    info = replace(MonteCarlo.info, options=MomentOptions, has_spec_test=True, conditional=True)
    options: MomentOptions
    specification_test: ClassVar[type[MomentMethod]]  # another method, since it has none itself

    def __init__(self, problem: Problem, options: MomentOptions, settings: Settings) -> None:
        require_invertible(problem, "Method 'qlr_mc'")
        MomentMethod.__init__(self, problem, options, settings)
        MonteCarlo.__init__(self, None, options, settings)

    @cached_property
    def criterion(self) -> MomentCriterion:  # type: ignore[override]
        """The GMM criterion."""
        return MomentCriterion(
            self.problem.frozen() if self.options.weighting == "optimal" else self.problem
        )

    @cached_property
    def estimate(self) -> SetEstimate:  # type: ignore[override]
        """The values at which the sample moments hold."""
        plain = self.problem.plain
        return self.criterion if plain is self.problem else IdentifiedSet(plain)

    @cached_property
    def _convex(self) -> LinearForm | None:
        """The model's form, if the criterion is convex: linear moments with a fixed covariance."""
        form = LinearForm.of(self.criterion.problem)
        return form if form and form.is_fixed and form.size == self.criterion.scaling.size else None

    @cached_property
    def equivalence(self) -> EquivalenceSets:
        """The particles' equivalence sets."""
        return EquivalenceSets(self.criterion, self.posterior, self.profile, bool(self._convex))

    def _quick_posterior(self) -> Posterior | None:
        options = self.options
        if options.prior or options.start != "normal":
            return None
        if self._convex:
            return sample_one_mode(self.criterion, self._count, self.settings.seed, 1)
        problem = self.problem
        is_nonlinear = problem.smooth and not problem.structure.is_linear
        if not is_nonlinear or len(problem.modes) > 1 or problem.space.equality.any():
            return None
        repeats = 1 if problem.equality.all() else _REPEATS
        return sample_one_mode(self.criterion, self._count, self.settings.seed, repeats)

    def _quick_interval(self, target: ParameterFunction, edge: float) -> tuple[float, float] | None:
        if (
            not (form := self._convex)
            or not is_bounded(form, self.criterion, target)
            or edge < 0.01
        ):
            return None
        ends, size = Ends.of(form, self.criterion, [target]), np.sqrt(self.least + edge**2) - 1e-6
        for j, direction in enumerate(ends.directions):
            reach = QuadraticPath(form, direction).reach(
                ends.x[j] @ direction, size, ends.farthest[j]
            )
            if reach is None:
                return None
            ends.best[j] = reach * direction
        lower, upper = ends.intervals[0].tolist()
        return lower, upper

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test that the identified set meets the null."""
        if null:
            return super().test(null, question)
        other = self.specification_test
        found = other(self.problem, SharedOptions(), replace(self.settings, n_draws=None)).test(
            [], question
        )
        return found.noting(
            Note(f"This is the {other.info.label} test, as the QLR criterion has none of its own")
        )

    def notes(self) -> list[Note]:
        """Also warn of a rejected model, and of fixed weights that fit only part of the set."""
        notes = self.problem.notes + MonteCarlo.notes(self)
        notes.append(
            Note(f"The specification test is {self.specification_test.info.label}'s.", minor=True)
        )
        if not self.estimate.holds and self._spec_pvalue <= self.settings.alpha:
            text = (
                f"The data reject the model (p-value {self._spec_pvalue:.3f}), so its identified "
                "set may be empty: these sets are for the values that fit it least badly."
            )
            notes.append(Note(text + self.estimate.why_empty(), warn=True, on_specification=False))
        if self.options.weighting == "optimal" and self._variance_moves:
            text = (
                f"The moments' standard errors change by more than {_MOVING_ERRORS:.0%} over the "
                "identified set, so weighting='optimal' is not valid here. Use the default "
                "weighting."
            )
            notes.append(Note(text, warn=True, on_specification=False))
        return notes

    @cached_property
    def _spec_pvalue(self) -> float:
        return float(self.test([], Question(self.settings.alpha)).pvalue[0])

    @cached_property
    def _variance_moves(self) -> bool:
        problem, size = self.problem, len(self.problem.centre)
        axes = (ParameterFunction.coordinate(j, size) for j in range(size))
        points = np.vstack(
            [problem.centre, *(self.estimate.interval(each).points for each in axes)]
        )
        errors = np.sqrt(problem.covariance.variance(points))
        return bool((np.abs(errors - errors[0]) > _MOVING_ERRORS * errors[0]).any())
