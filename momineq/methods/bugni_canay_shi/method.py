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

_NEAR_A_POINT = Note(
    "The identified set is nearly a point, where MR covers too rarely (about 92% at a nominal 95%; "
    "the default approximation is safe)",
    warn=True,
)
_MISSES = 1.3, 2.6  # times alpha: the rates of missing that a set near a point gives
_WIDE = 6.0  # standard errors: only one end of a set this wide can be missed
_OVERFITTING = 0.6  # the bias of the draws past which coverage falls below 93%, by simulation


class MinimumResampling(MinimumResamplingTest):
    """Nothing here changes a number."""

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
        own = [Note(self.info.departure(" and ".join(changes)) + ".")] if changes else []
        return own + super().departures()

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Also warn where the critical value is nearly one-sided, but both ends can miss."""
        if self.options.approximation != "min" or question.recenter:
            return super().conf_set(target, question)
        if (key := (target.key, question.alpha)) not in self._sets:
            found = super().conf_set(target, question)
            near = self._misses_both_ends(target, found, question.alpha)
            self._sets[key] = found.noting(_NEAR_A_POINT) if near else found
        return self._sets[key]

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Give a test of one value the warning that its interval would get."""
        found = super().test(null, question)
        if len(null) != 1 or not null[0].equality:
            return found
        return self._warned(found, null[0].source or null[0].value, question)

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Do the same for the values of a model's only parameter."""
        found = super().test_points(points, question)
        if points.shape[1] != 1:
            return found
        return self._warned(found, ParameterFunction.coordinate(0, 1), question)

    def _warned(self, found: TestBatch, target: ParameterFunction, question: Question) -> TestBatch:
        """Look at the interval, unless the critical value or the set's width clears the test."""
        if self.options.approximation != "min":
            return found
        if self.statistic.root(found.critical_value.min()) > 0.5 - scipy.special.ndtri(
            question.alpha / 2
        ):
            return found
        interval = self.estimate.interval(target)
        if not interval.upper - interval.lower < _WIDE * self.problem.scaling.unit(
            target, self.problem.minimisers
        ):
            return found
        return found.noting(*self.conf_set(target, replace(question, subject=None)).notes)

    def _misses_both_ends(
        self, target: ParameterFunction, found: ConfidenceSet, alpha: float
    ) -> bool:
        if len(found.pieces) != 1 or not np.isfinite(ends := found.pieces[0]).all():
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
