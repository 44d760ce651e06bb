"""The three procedures of section 2, for any criterion.

1. Draw particles from the quasi-posterior, (6).
2. Take the critical value from the quantile of their quasi-likelihood ratios (procedure 1), from
   that of the profile ratio over their equivalence sets (2), or from the chi-squared (3).
3. Keep the values whose ratio is at most that: (7), (9), (12) or (14).
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from ...exceptions import InputError, suggest
from ...inference.answers import TIE, ConfidenceSet, TestBatch
from ...inference.base import Method, MethodInfo, Question, Settings
from ...inference.requirements import require_draws, require_room
from ...inference.search.ends import Range
from ...inference.searched_sets import group_of, own_range, ranges_from
from ...numerics.base import Array, NumericalFailure
from ...numerics.budget import OutOfCalls
from ...numerics.sampling.smc import weighted_quantile
from ...numerics.search.inversion import Evaluations, invert_test
from ...numerics.search.starts import limits
from ...numerics.space import Constraint, ParameterFunction
from ...support import checks
from ...support.notes import Note
from .criterion import Criterion
from .equivalence import EquivalenceSets
from .faults import Fault, fault_of
from .options import MonteCarloOptions
from .posterior import Posterior, sample_posterior

DEFAULT_PARTICLES = 10_000
_NOTES = {
    1: "Procedure 1, the projection of the joint set, which is conservative",
    2: "Procedure 2, the profile set",
    3: "Procedure 3, the profile set with a chi-squared critical value",
}
_FLAT = "The criterion is too flat for the simulation to give a critical value"
_FOR_FLAT = "procedure 3 replaces procedure 2, since the criterion is too flat for it"
_NO_SAMPLE = Note(
    "max_calls is too few for the sampler, so procedure 3 takes the critical value from the "
    "chi-squared.",
    warn=True,
)
_LEAST_QUANTILE = 2.71  # the 95% quantile with one binding inequality; more give more
_PER_PARAMETER = 50  # numbers that the sampler holds for each particle and parameter, about
_BETTER_FIT = 1e-3  # a particle that beats the search by less, in the criterion, is its rounding
# In standard errors:
_AT_BOTTOM = 1e-3  # the root of a ratio that is zero but for the search's error
_END_SAFETY = 1e-6  # an end must stay accepted when it is solved again
_END_ACCURACY = 1e-4
_LEAST_EDGE = 0.1  # a set with a lower edge is the identified set, or nearly
# A sampler is poor past any of these.
_MOST_MEMORY = 0.5
_LEAST_SIZE = 200
_LEAST_ACCEPTANCE = 0.05


class MonteCarlo(Method):
    """Sets ``{criterion - least <= critical value}``, with that value from the particles."""

    info = MethodInfo(
        "QLR Monte Carlo",
        "Chen, Christensen and Tamer",
        MonteCarloOptions,
        "the identified set",
        has_spec_test=False,
        recentred=True,
    )
    _cut_short = False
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
        self._faults: dict[Hashable, Fault | None] = {}
        self._count = checks.whole_number("n_draws", settings.n_draws or DEFAULT_PARTICLES, 100)
        self.n_draws = None if options.procedure == 3 else self._count
        require_room(self._count, _PER_PARAMETER * len(settings.names))
        for name in (options.prior or {}).keys() - set(settings.names):
            raise InputError(
                f"prior names {name!r}, which is not a parameter.{suggest(name, settings.names)}"
            )
        self._prior = {
            settings.names.index(name): each for name, each in (options.prior or {}).items()
        }

    def check_level(self, alpha: float) -> None:
        """Refuse a level that the particles are too few to resolve."""
        require_draws(self.n_draws, alpha, "particles")

    @cached_property
    def least(self) -> float:
        """The least value of the criterion."""
        return self.criterion.least([])[0]

    @cached_property
    def posterior(self) -> Posterior:
        """Step 1: the particles."""
        if not np.isfinite(self.least):
            raise InputError(
                f"There is no quasi-posterior, since every parameter value is ruled "
                f"out.{self.criterion.why_empty()}"
            )
        return self._sample_of(self.sampled, self._count)

    @property
    def sampled(self) -> Criterion:
        """The criterion as the particles read it."""
        return self.criterion

    def _sample_of(self, criterion: Criterion, count: int) -> Posterior:
        start = self.options.start
        return sample_posterior(
            criterion, self.least, self._prior, start, count, self.settings.seed
        )

    def _quick_interval(self, target: ParameterFunction, edge: float) -> tuple[float, float] | None:
        """Find where the profile's root is at most `edge` by a quicker search, where one serves."""
        return None

    @property
    def _samples(self) -> bool:
        return bool(self.n_draws and self.criterion.scaling.size and np.isfinite(self.least))

    def prepare(self) -> None:
        """Sample. If a particle beats the best point found by search, search on from it."""
        try:
            if self._samples:
                self._sample()
        except OutOfCalls:
            self.options = replace(self.options, procedure=3)
            self.n_draws = None
            self._cut_short = True

    def _sample(self) -> None:
        for _ in range(3):
            best = self.posterior.points[np.argsort(self.posterior.criterion, kind="stable")[:4]]
            if self.posterior.criterion.min() > self.least - _BETTER_FIT:
                return
            if self.criterion.value(best).min() > self.least - _BETTER_FIT:
                return  # only an interpolation was lower
            self.least, points = self.criterion.least([], best)
            self.criterion.adopt(points)
            del self.posterior
        raise NumericalFailure(
            "the sampler keeps finding better fits than the search for the best one"
        )

    def _procedure(self, targets: Sequence[ParameterFunction]) -> tuple[int, list[Note]]:
        """Choose the procedure for some functions of the parameters, or for none, with notes."""
        asked = self.options.procedure
        target = targets[0] if len(targets) == 1 else None
        fault = None if asked == 1 else next(filter(None, map(self._fault, targets)), None)
        if not targets or (fault and asked == "auto") or (asked == 3 and target is None):
            chosen = 1
        else:
            chosen = 2 if asked == "auto" else int(asked)
        notes = [Note(_NOTES[chosen])]
        if fault and asked == "auto":
            notes = [
                Note(self.info.departure(f"procedure 1 replaces procedure 2, since {fault.why}"))
            ]
        elif fault:
            text = f"{fault.where}, where procedure {asked} may cover far too rarely"
            notes.append(Note(f"{text} (procedure 1 is safe)", warn=True))
        if chosen != 3 and self._is_flat(chosen, targets):
            if asked == "auto" and target is not None:
                return 3, [Note(self.info.departure(_FOR_FLAT))]
            notes.append(Note(f"{_FLAT} that covers often enough", warn=True))
        return chosen, notes

    def projects_one_test(self, targets: Sequence[ParameterFunction]) -> bool:
        """Procedure 1 does."""
        return self._samples and all(self._procedure([each])[0] == 1 for each in targets)

    def _fault(self, target: ParameterFunction) -> Fault | None:
        """Say what keeps procedures 2 and 3 from covering a function's set, if anything does."""
        if target.key not in self._faults:
            self._faults[target.key] = fault_of(self.criterion, target)
        return self._faults[target.key]

    def _is_flat(self, procedure: int, targets: Sequence[ParameterFunction]) -> bool:
        """Detect weak identification, where the prior and not the data sets the quantile."""
        draws, weights = self._draws(procedure, targets)
        noise = min(30 / np.sqrt(len(draws)), 0.8)  # three simulation errors of that quantile
        if weighted_quantile(draws, weights, 0.95) >= _LEAST_QUANTILE - noise:
            return False
        if len(targets) != 1:
            return True
        (target,) = targets
        # A set that fills the parameter's range needs no critical value.
        interval = self.criterion.interval(target)
        ends = limits(self.criterion.scaling, target, self.criterion.centre)
        room = _AT_BOTTOM * self.criterion.scaling.unit(target, self.criterion.modes)
        return not np.allclose([interval.lower, interval.upper], ends, rtol=0, atol=room)

    def _draws(self, procedure: int, targets: Sequence[ParameterFunction]) -> tuple[Array, Array]:
        """Give the draws whose quantile is the critical value, and their weights."""
        weights = self.posterior.weights
        if procedure != 2:
            return np.maximum(self.posterior.criterion - self.least, 0), weights
        if len(targets) == 1:
            return self.equivalence.highest(targets[0]), weights
        index, values = self.equivalence.highest_of_vector(targets)
        return np.maximum(values - self.least, 0), weights[index] / weights[index].sum()

    @cached_property
    def equivalence(self) -> EquivalenceSets:
        """The particles' equivalence sets."""
        return EquivalenceSets(self.criterion, self.posterior, self.profile)

    def profile(self, target: ParameterFunction, value: float) -> float:
        """Give the profile quasi-likelihood ratio at one value."""
        return max(self.criterion.least([target.equals(value)])[0] - self.least, 0.0)

    def _decide(
        self, statistic: Array, targets: Sequence[ParameterFunction], question: Question
    ) -> TestBatch:
        """Step 2: find the critical value, and compare some ratios with it."""
        alpha = question.alpha
        if not self.criterion.scaling.size:  # there is one point, and it is the best
            return TestBatch.decide(statistic, np.zeros_like(statistic), statistic * 0 + 1, alpha)
        procedure, notes = self._procedure(targets)
        if procedure == 3:
            critical = scipy.special.chdtri(1, alpha)
            pvalue = scipy.special.chdtrc(1, statistic)
        else:
            draws, weights = self._draws(procedure, targets)
            order = np.argsort(draws, kind="stable")
            above = np.append(np.cumsum(weights[order][::-1])[::-1], 0.0)
            critical = weighted_quantile(draws, weights, 1 - alpha)
            pvalue = np.round(above[np.searchsorted(draws[order], statistic - TIE)], 12)
        found = TestBatch.decide(
            statistic,
            np.full(len(statistic), critical),
            pvalue,
            alpha,
            np.full(len(statistic), 1.0 if procedure == 3 else np.nan),
        )
        if question.with_draws and procedure != 3:  # as many of equal weight, in order
            shares = np.arange(1, self._count + 1) / self._count
            found = replace(found, draws=weighted_quantile(draws, weights, shares))
        return found.noting(*notes)

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test that the identified set meets the null."""
        if not null:
            raise InputError(
                "A likelihood model has no specification test. Compare its fit with that of a more "
                "general model."
            )
        value, points = self.criterion.least(null, question.hints)
        if not np.isfinite(value):
            return TestBatch.impossible()
        targets = [each.source or each.value for each in null]
        subvector = all(each.equality for each in null) and all(
            each.slope is not None for each in targets
        )
        if len(null) > 1 and not (subvector and self.criterion.scaling.within(null).size):
            targets = []  # the joint set serves whole vectors, and curved or one-sided restrictions
        decision = self._decide(np.array([max(value - self.least, 0.0)]), targets, question)
        decision = replace(decision, searched=bool(len(points)) and not self.criterion.local)
        return decision.at(points[:1] if len(points) else None)

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Test whole parameter vectors against the joint set (7)."""
        if not np.isfinite(self.least):
            return TestBatch.impossible(len(points))
        only = [ParameterFunction.coordinate(0, 1)] if points.shape[1] == 1 else []
        return self._decide(
            np.maximum(self.criterion.value(points) - self.least, 0), only, question
        )

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Step 3: find where the profile curve is at most the critical value."""
        if not np.isfinite(self.least):
            return ConfidenceSet([])
        decision = self._decide(np.zeros(1), [target], question)
        edge = float(np.sqrt(decision.critical_value[0]))

        if quick := self._quick_interval(target, edge):
            return ConfidenceSet([quick], decision.notes)
        if searched := self._searched(target, edge, question.alpha):
            return ConfidenceSet(searched.image.pieces, decision.notes, searched.image)
        interval = self.criterion.interval(target)
        path = [*self.criterion.modes]

        def follow(value: float) -> float:
            """Start from the nearest solved points, and from the line through the nearest two."""
            near = np.array(path)[np.argsort(np.abs(target(np.array(path)) - value))[:2]]
            if len(near) > 1 and (gap := np.diff(target(near))[0]):
                line = near[0] + (value - target(near)[0]) / gap * (near[1] - near[0])
                near = np.vstack([near[0], line])
            found, points = self.criterion.least([target.equals(value)], near)
            path.extend(points if found < self.least + 100 else [])
            return max(found - self.least, 0.0)

        profile = follow if self.criterion.local else partial(self.profile, target)

        def read(values: Array) -> Evaluations:
            order = np.argsort(np.abs(values - target(self.criterion.centre[None])), kind="stable")
            height = np.sqrt([profile(value) for value in values[order]])[order.argsort()]
            margin = np.where(height > _AT_BOTTOM, height - edge + _END_SAFETY, -edge - TIE)
            margin[np.abs(height**2 - edge**2) < TIE / 2] = -TIE  # a step at the critical value
            return Evaluations(margin, margin > 1, margin[:, None])

        modes = self.criterion.modes
        unit = self.criterion.scaling.unit(target, self.criterion.modes)
        others = np.unique(target(self.criterion.others))
        others = others if len(others) <= 30 else np.append(others[:15], others[-15:])
        seeds = np.append(target(np.vstack([interval.points, modes[:6]])), others)
        seeds = np.sort(seeds[np.isfinite(seeds)])
        seeds = seeds[
            (np.diff(seeds, prepend=-np.inf) > 0.1 * unit)
            | np.isin(seeds, others[[0, -1]] if len(others) else [])
        ]
        if not len(seeds):
            return ConfidenceSet([], decision.notes)
        ends = limits(self.criterion.scaling, target, modes[0])
        accuracy = _END_ACCURACY * (50 if self.criterion.local else 1)
        reach = interval.reach
        pieces = invert_test(
            read, seeds, unit, *ends, density=2, tolerance=accuracy, reach=reach, low_budget=True
        )
        return ConfidenceSet(pieces, decision.notes)

    def _searched(self, target: ParameterFunction, edge: float, alpha: float) -> Range | None:
        """Find where the profile's root is at most `edge` by the trust-region search."""
        criterion = self.criterion
        if criterion.scaling.size < 2 or edge < _LEAST_EDGE or target.is_rough():
            return None
        if (critical := criterion.at_most(self.least + edge**2 - TIE)) is None:
            return None
        # Procedure 2 has another critical value for each function.
        alone = self._procedure([target])[0] == 2
        group = [target] if alone else group_of(self, target)
        search = partial(
            ranges_from, critical, criterion.scaling, criterion.starts, criterion.valleys, alpha
        )
        return own_range(self, target, group, (alpha, edge), search, not criterion.expensive)

    def diagnostics(self) -> dict[str, Any]:
        """Say how the sampler fared."""
        particles = self.posterior.particles
        return {
            "effective_sample_size": particles.effective_size,
            "stages": particles.stages,
            "acceptance": dict(particles.acceptance),
            "autocorrelation": particles.memory,
        }

    def notes(self) -> list[Note]:
        """Report the sampler and the box that stands in for infinite bounds. Warn of poor draws."""
        notes = [
            Note("These sets cover the whole identified set, not just the true value.", minor=True),
            *self.options.describe(),
        ]
        if self.criterion.local:
            notes.append(
                Note("With so many parameters the searches are local. Give several starts.")
            )
        if self._cut_short:
            notes.append(_NO_SAMPLE)
        if not self._samples:
            return notes
        if not self.posterior.particles.acceptance:  # no particle was moved
            size = f"effective sample size {self.posterior.particles.effective_size:,.0f}"
            return [*notes, Note(f"Sampler: adaptive importance sampling, {size}.", minor=True)]
        particles = self.posterior.particles
        box = self.posterior.scaling.space
        space = self.criterion.scaling.space
        rates = ", ".join(f"{kind} {rate:.0%}" for kind, rate in particles.acceptance.items())
        stages = "1 stage" if particles.stages == 1 else f"{particles.stages} stages"
        size = f"effective sample size {particles.effective_size:,.0f}"
        notes.append(Note(f"Sampler: {stages}, {size}, acceptance rates: {rates}.", minor=True))
        sides = ", ".join(
            f"{self.settings.names[j]} in [{box.lower[j]:.6g}, {box.upper[j]:.6g}]"
            for j in np.flatnonzero(np.isinf(space.upper - space.lower))
        )
        if sides:
            notes.append(
                Note(f"Infinite bounds are replaced, for the prior only, by {sides}.", minor=True)
            )
        best = max(particles.acceptance.values())
        if (
            particles.memory > _MOST_MEMORY
            or particles.effective_size < _LEAST_SIZE
            or best < _LEAST_ACCEPTANCE
        ):
            text = (
                f"The sampler's draws are poor ({size}, best acceptance rate {best:.0%}, "
                f"autocorrelation {particles.memory:.2f}), so the critical values may be off. "
                "Raise n_draws, and compare two seeds."
            )
            notes.append(Note(text, warn=True, on_specification=False))
        return notes
