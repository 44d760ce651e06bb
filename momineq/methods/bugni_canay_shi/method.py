"""Test MR, with warnings where it is known to cover too rarely."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import scipy

from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import MethodInfo, Question, Settings
from ...inference.least import least_statistic
from ...inference.problem import Problem
from ...numerics.base import Array
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note
from .minimum_resampling import MinimumResamplingOptions, MinimumResamplingTest

# The warning for approximation="min" where both ends of an interval can miss.
_NEAR_A_POINT = Note(
    "The identified set is nearly a point, where MR covers too rarely (about 92% at a nominal 95%; "
    "the default approximation is safe)",
    warn=True,
)
# Warn if the estimated rate of missing an end is between these multiples of alpha.
_MISSES = 1.3, 2.6
_WIDE = 6.0  # standard errors: only one end of a set this wide can be missed
_OVERFITTING = 0.6  # the draws' bias past which simulated coverage falls below 93%


class MinimumResampling(MinimumResamplingTest):
    """The MR test, with warnings where it covers too rarely."""

    info = MethodInfo("MR", "Bugni, Canay and Shi", MinimumResamplingOptions)

    def __init__(
        self, problem: Problem, options: MinimumResamplingOptions, settings: Settings
    ) -> None:
        super().__init__(problem, options, settings)
        self._sets: dict[Hashable, ConfidenceSet] = {}

    def notes(self) -> list[Note]:
        """Also warn of a kappa that is too large for the number of parameters."""
        if self.options.approximation == "discard":
            return super().notes()
        return super().notes() + self.overfitting(_OVERFITTING, "kappa", 1.0)

    def departures(self) -> list[Note]:
        """Name the two changes that keep the test from rejecting too often."""
        kind = self.options.approximation
        changes = []
        if kind == "quantiles":
            changes.append("the critical value is the smaller of two quantiles")
        if kind != "discard" and self.held_noise_matters:
            changes.append("each draw's noise is held at the estimate")
        notes = [Note(self.info.departure(" and ".join(changes)) + ".")] if changes else []
        return notes + super().departures()

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Also warn where the critical value is nearly one-sided, but both ends can miss."""
        if self.options.approximation != "min" or question.recenter:
            return super().conf_set(target, question)
        if (key := (target.key, question.alpha)) not in self._sets:
            interval = super().conf_set(target, question)
            near = self._misses_both_ends(target, interval, question.alpha)
            self._sets[key] = interval.noting(_NEAR_A_POINT) if near else interval
        return self._sets[key]

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Give a test of one value the warning that its interval would get."""
        decision = super().test(null, question)
        if len(null) != 1 or not null[0].equality:
            return decision
        return self._warned(decision, null[0].source or null[0].value, question)

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Do the same for the values of a model's only parameter."""
        tests = super().test_points(points, question)
        if points.shape[1] != 1:
            return tests
        return self._warned(tests, ParameterFunction.coordinate(0, 1), question)

    def _warned(self, tests: TestBatch, target: ParameterFunction, question: Question) -> TestBatch:
        """Add the interval's notes, unless a high critical value or a wide set rules them out."""
        if self.options.approximation != "min":
            return tests
        two_sided = -scipy.special.ndtri(question.alpha / 2)
        if self.statistic.root(tests.critical_value.min()) > 0.5 + two_sided:
            return tests
        interval = self.estimate.interval(target)
        unit = self.problem.scaling.unit(target, self.problem.minimisers)
        if not interval.upper - interval.lower < _WIDE * unit:
            return tests
        return tests.noting(*self.conf_set(target, replace(question, subject=None)).notes)

    def _misses_both_ends(
        self, target: ParameterFunction, conf_set: ConfidenceSet, alpha: float
    ) -> bool:
        """Say whether the identified set is so short that the interval can miss on both sides."""
        if len(conf_set.pieces) != 1 or not np.isfinite(ends := conf_set.pieces[0]).all():
            return False
        interval = self.estimate.interval(target)
        width = interval.upper - interval.lower
        beyond = (ends[1] - ends[0] - width) / 2
        if not width < beyond or not np.isclose(interval.lower - ends[0], beyond, rtol=0.5, atol=0):
            return False
        fits = [least_statistic(self.statistic, [target.equals(end)]) for end in ends]
        reach = self.statistic.root(np.array([fit.value if fit else np.inf for fit in fits])).mean()
        # How often a normal estimate misses an end, if one error moves both ends of the set.
        misses = scipy.special.ndtr(-reach) + scipy.special.ndtr(-reach * (1 + width / beyond))
        return bool(_MISSES[0] * alpha < misses < _MISSES[1] * alpha)
