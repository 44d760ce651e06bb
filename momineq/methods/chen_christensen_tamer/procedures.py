"""The three procedures of section 2, in the paper's steps and with its equation numbers.

They are written with the quasi-likelihood ratio Q, as in remarks 1 and 2. The criterion here is
``-2 n L``, so Q is the criterion less its least value, (8). A draw of theta is called a particle.

Procedure 1, for the identified set of the whole vector:

1. Draw particles from the quasi-posterior, (6).
2. The critical value is the quantile of their Q.
3. Keep the vectors whose Q is at most that, (7). For a subvector, project this set, (9).

Procedure 2, for a subvector mu:

1. Draw the same particles.
2. The critical value is the quantile of the highest profile Q over each one's equivalence set,
   (11) and (13).
3. Keep the values of mu whose profile Q is at most that, (12).

Procedure 3, for a scalar mu:

1. Find the criterion's least value.
2. Keep the values of mu whose profile Q is at most the chi-squared quantile, (14).

The sampler is in `posterior`, the equivalence sets in `equivalence`, and the search for a set's
endpoints in `level_set`. `fallbacks` says where the default leaves procedure 2.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ...exceptions import InputError
from ...inference.answers import TIE, ConfidenceSet, TestBatch
from ...inference.base import Method, MethodInfo, Question, Settings
from ...inference.requirements import require_draws, require_room
from ...numerics.base import Array, NumericalFailure
from ...numerics.budget import OutOfCalls
from ...numerics.nulls import canonical
from ...numerics.sampling.smc import weighted_quantile
from ...numerics.space import Constraint, ParameterFunction
from ...support import checks
from ...support.notes import Note
from . import level_set, reports
from .criterion import Criterion
from .equivalence import EquivalenceSets
from .fallbacks import ProcedureChoice
from .options import MonteCarloOptions
from .posterior import Posterior, better_starts, sample_posterior

DEFAULT_PARTICLES = 10_000  # the paper's B
_PER_PARAMETER = 50  # about how many numbers the sampler holds for each particle and parameter
_MOST_SAMPLES = 3  # runs of the sampler, if each finds a better fit than the one before


class MonteCarlo(Method):
    """Procedures 1 to 3, for any criterion: a likelihood (3), or GMM, (4) and (5)."""

    info = MethodInfo(
        "QLR Monte Carlo",
        "Chen, Christensen and Tamer",
        MonteCarloOptions,
        "the identified set",
        has_spec_test=False,
        recentred=True,
    )
    _ran_out_of_calls = False
    options: MonteCarloOptions
    criterion: Criterion

    def __init__(
        self, criterion: Criterion | None, options: MonteCarloOptions, settings: Settings
    ) -> None:
        if criterion is not None:
            self.estimate = self.criterion = criterion
        self.options = options
        self.settings = settings
        self.ranges = {}
        self._count = checks.whole_number("n_draws", settings.n_draws or DEFAULT_PARTICLES, 100)
        self.n_draws = None if options.procedure == 3 else self._count
        require_room(self._count, _PER_PARAMETER * len(settings.names))
        self._prior = options.prior_by_position(settings.names)

    # The quasi-likelihood ratio.

    @cached_property
    def least(self) -> float:
        """The criterion's least value, at the paper's theta hat: step 1 of procedure 3."""
        return self.criterion.least([])[0]

    def qlr(self, criterion_values: Array | float) -> Array:
        """Turn values of the criterion into Q, (8)."""
        return np.maximum(criterion_values - self.least, 0)

    def profile(self, target: ParameterFunction, value: float) -> float:
        """Give the profile Q: the least Q at which the function mu has this value."""
        return float(self.qlr(self.criterion.least([target.equals(value)])[0]))

    # Step 1: the particles.

    @cached_property
    def posterior(self) -> Posterior:
        """Step 1 of procedures 1 and 2: the particles from the quasi-posterior, (6).

        For moments, `for_moments` has two fast paths: importance sampling in `_sample`, and a
        spline through the moments in `sampled_criterion`.
        """
        if not np.isfinite(self.least):
            raise InputError(
                f"There is no quasi-posterior, since every parameter value is ruled "
                f"out.{self.criterion.why_empty()}"
            )
        return self._sample(self.sampled_criterion, self._count)

    @property
    def sampled_criterion(self) -> Criterion:
        """The criterion that the sampler evaluates."""
        return self.criterion

    def _sample(self, criterion: Criterion, count: int) -> Posterior:
        """Run the sequential Monte Carlo sampler of appendix A."""
        start = self.options.start
        return sample_posterior(
            criterion, self.least, self._prior, start, count, self.settings.seed
        )

    # Step 2: the critical value. `targets` are the elements of mu, and none means the whole vector.

    def procedure_1_draws(self) -> tuple[Array, Array]:
        """Step 2 of procedure 1: give each particle's Q, and its weight."""
        return self.qlr(self.posterior.criterion), self.posterior.weights

    def procedure_2_draws(self, targets: Sequence[ParameterFunction]) -> tuple[Array, Array]:
        """Step 2 of procedure 2: give each particle's (13), and its weight.

        `EquivalenceSets` does not minimise anew for each particle. For a scalar it interpolates
        the profile Q, and for a vector it uses a subset of the particles.
        """
        weights = self.posterior.weights
        if len(targets) == 1:
            return self.equivalence.highest(targets[0]), weights
        subset, highest = self.equivalence.highest_of_vector(targets)
        return self.qlr(highest), weights[subset] / weights[subset].sum()

    @cached_property
    def equivalence(self) -> EquivalenceSets:
        """The particles' equivalence sets, the paper's Delta."""
        return EquivalenceSets(self.criterion, self.posterior, self.profile)

    def _draws(self, procedure: int, targets: Sequence[ParameterFunction]) -> tuple[Array, Array]:
        return self.procedure_2_draws(targets) if procedure == 2 else self.procedure_1_draws()

    def _decide(
        self, qlr: Array, targets: Sequence[ParameterFunction], question: Question
    ) -> TestBatch:
        """Step 2: find the critical value, and compare some values of Q with it."""
        alpha = question.alpha
        if not self.criterion.scaling.size:  # there is one point, and it is the best
            return TestBatch.decide(qlr, np.zeros_like(qlr), qlr * 0 + 1, alpha)
        procedure, notes = self._procedure(targets)
        if procedure == 3:
            critical = np.full(len(qlr), scipy.special.chdtri(1, alpha))  # (14)
            pvalue = scipy.special.chdtrc(1, qlr)
            return TestBatch.decide(qlr, critical, pvalue, alpha, np.ones(len(qlr))).noting(*notes)
        draws, weights = self._draws(procedure, targets)
        critical = np.full(len(qlr), weighted_quantile(draws, weights, 1 - alpha))  # the paper's xi
        tests = TestBatch.decide(qlr, critical, _weight_above(qlr, draws, weights), alpha)
        if question.with_draws:  # users get as many draws of equal weight, in order
            shares = np.arange(1, self._count + 1) / self._count
            tests = replace(tests, draws=weighted_quantile(draws, weights, shares))
        return tests.noting(*notes)

    # Step 3: the confidence sets, and the tests that they invert.

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Test whether whole vectors are in the set (7). A model's only parameter is its mu."""
        if not np.isfinite(self.least):
            return TestBatch.impossible(len(points))
        targets = [ParameterFunction.coordinate(0, 1)] if points.shape[1] == 1 else []
        return self._decide(self.qlr(self.criterion.value(points)), targets, question)

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test that the identified set meets the null, by the least Q under that null."""
        if not null:
            raise InputError(
                "A likelihood model has no specification test. Compare its fit with that of a more "
                "general model."
            )
        restricted, points = self.criterion.least(null, question.hints)
        if not np.isfinite(restricted):
            return TestBatch.impossible()
        targets = [constraint.source or constraint.value for constraint in null]
        are_equalities = all(constraint.equality for constraint in null)
        is_subvector = are_equalities and all(target.slope is not None for target in targets)
        if len(null) > 1 and _are_parallel(targets):
            targets = targets[:1]  # a range for one function is tested by that function's set
        elif len(null) > 1 and not (is_subvector and self.criterion.scaling.within(null).size):
            targets = []  # the joint set serves whole vectors, and curved or one-sided restrictions
        decision = self._decide(self.qlr(np.array([restricted])), targets, question)
        decision = replace(decision, searched=bool(len(points)) and not self.criterion.local)
        return decision.at(points[:1] if len(points) else None)

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Step 3: keep the values whose profile Q is at most the critical value, (9), (12) or (14).

        `level_set.by_profile` evaluates the profile value by value. Two fast paths come first:
        `for_moments` has one for a convex criterion, and `level_set.by_trust_region` serves
        nonlinear models with several parameters.
        """
        if not np.isfinite(self.least):
            return ConfidenceSet([])
        decision = self._decide(np.zeros(1), [target], question)
        critical_root = float(np.sqrt(decision.critical_value[0]))
        if interval := self._convex_interval(target, critical_root):
            return ConfidenceSet([interval], decision.notes)
        # Procedure 2 has another critical value for each function.
        alone = self.criterion.scaling.size > 1 and self._procedure([target])[0] == 2
        if searched := level_set.by_trust_region(
            self, self.criterion, self.least, target, critical_root, question.alpha, alone
        ):
            return ConfidenceSet(searched.image.pieces, decision.notes, searched.image)
        pieces = level_set.by_profile(
            self.criterion, self.least, self.profile, target, critical_root
        )
        return ConfidenceSet(pieces, decision.notes)

    def _convex_interval(
        self, target: ParameterFunction, critical_root: float
    ) -> tuple[float, float] | None:
        """Give step 3's interval directly, or None unless the criterion is known to be convex."""
        return None

    # The rest is not in the paper.

    @cached_property
    def _choice(self) -> ProcedureChoice:
        return ProcedureChoice(self.criterion, self.info)

    def _procedure(self, targets: Sequence[ParameterFunction]) -> tuple[int, list[Note]]:
        """Give the number of the procedure that serves some functions, and the notes on it."""
        return self._choice.choose(self.options.procedure, targets, self._draws)

    def projects_one_test(self, targets: Sequence[ParameterFunction]) -> bool:
        """Say whether every one of these intervals comes from procedure 1."""
        return self._has_particles and all(self._procedure([target])[0] == 1 for target in targets)

    @property
    def _has_particles(self) -> bool:
        return bool(self.n_draws and self.criterion.scaling.size and np.isfinite(self.least))

    def check_level(self, alpha: float) -> None:
        """Refuse a level that the particles are too few to resolve."""
        require_draws(self.n_draws, alpha, "particles")

    def prepare(self) -> None:
        """Draw the particles. If `max_calls` runs out first, fall back on procedure 3."""
        try:
            if self._has_particles:
                self._sample_until_no_better_fit()
        except OutOfCalls:
            self.options = replace(self.options, procedure=3)
            self.n_draws = None
            self._ran_out_of_calls = True

    def _sample_until_no_better_fit(self) -> None:
        """If a particle beats `least`, minimise again from it, and draw new particles."""
        for _ in range(_MOST_SAMPLES):
            if (starts := better_starts(self.posterior, self.criterion, self.least)) is None:
                return
            self.least, minimisers = self.criterion.least([], starts)
            self.criterion.adopt(minimisers)
            del self.posterior
        raise NumericalFailure(
            "the sampler keeps finding better fits than the search for the best one"
        )

    def diagnostics(self) -> dict[str, Any]:
        """Give the sampler's diagnostics."""
        return reports.diagnostics(self.posterior)

    def notes(self) -> list[Note]:
        """Say what the sets cover, and report on the sampler."""
        notes = [reports.COVERS_THE_SET, *self.options.describe()]
        if self.criterion.local:
            notes.append(reports.LOCAL_SEARCHES)
        if self._ran_out_of_calls:
            notes.append(reports.NO_PARTICLES)
        if self._has_particles:
            space = self.criterion.scaling.space
            notes += reports.sampler_notes(self.posterior, space, self.settings.names)
        return notes


def _weight_above(qlr: Array, draws: Array, weights: Array) -> Array:
    """Give the p-values: the total weight of the draws that are at least each value of Q."""
    order = np.argsort(draws, kind="stable")
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
    return np.round(tails[np.searchsorted(draws[order], qlr - TIE)], 12)


def _are_parallel(targets: Sequence[ParameterFunction]) -> bool:
    """Say whether some functions are all linear in one and the same combination."""
    if any(target.slope is None for target in targets):
        return False
    return len(canonical([replace(target, constant=0.0).equals(0.0) for target in targets])) == 1
