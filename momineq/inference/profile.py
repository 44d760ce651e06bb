"""Tests that minimise a statistic, and each of its bootstrap draws, over the null hypothesis.

`profiled_draws` and `profile_search` have the shortcuts that make them fast.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..numerics.base import Array
from ..numerics.space import Constraint
from ..numerics.tangent import Tangent
from ..resampling.draws import HeldDraws
from ..support.notes import Note
from .answers import TIE, TestBatch
from .base import Question
from .least import Minimum, centred, least_statistic
from .profiled_draws import PenalisedDraws, ProfiledDraws
from .resampled import ResamplingMethod
from .statistics import MMMStatistic

_BENT = 0.5  # standard errors by which a null may leave its tangent, as far as a draw reaches


class ProfiledTest(ResamplingMethod):
    """A draw is the least value over the null of the statistic at ``deviation + t / kappa``.

    Here `t` holds the sample's t values, and `deviation` a draw's noise in them. With `holds_noise`
    the deviations and standard errors stay as they are at the sample's minimiser, and only the
    means move. Otherwise the nuisance parameters can fit a draw's noise.
    """

    holds_noise = False
    subtracts = False  # a draw is the difference of two minima, so each must be precise
    flattens = False  # each draw is also minimised over the tangent plane of a curved null

    @property
    @abstractmethod
    def kappa(self) -> float:
        """What the sample's t values are divided by in a draw."""

    @abstractmethod
    def profiled_draws(self, minimum: Minimum, question: Question) -> tuple[float, ProfiledDraws]:
        """Give the test statistic and its draws, from the sample's minimum over the null."""

    @property
    def counts_from(self) -> float | None:
        """The t value at which an inequality joins the draws, if the critical value jumps there."""
        return None

    @property
    def has_linear_terms(self) -> bool:
        """Whether `linear_terms` describes the test."""
        return False

    def linear_terms(
        self, statistic: Array, t: Array, noise: Array, equality: Array
    ) -> tuple[Array | None, Array]:
        """Restate `profiled_draws` for the fast search of a linear model.

        It takes the statistics (points,), the t values (points, moments) and the noise (points,
        draws, moments) at some minimisers. It returns any other draws (points, draws), whose
        quantile is used if it is smaller, and what is subtracted from each point's minimised draws.
        """
        raise NotImplementedError

    def penalised(self, minimum: Minimum | None = None) -> PenalisedDraws:
        """Give the draws that are to be minimised near the sample's minimum."""
        held = HeldDraws(self.draws, minimum.anchor) if minimum and self.holds_noise else None
        source = held or self.draws
        return PenalisedDraws(self.statistic, source, self.kappa, self.draws.width, self.subtracts)

    @property
    def held_noise_matters(self) -> bool:
        """Whether `holds_noise` changes a draw. It does not if no parameter moves the noise."""
        problem = self.problem
        return self.holds_noise and not (problem.structure.fixed | problem.space.pinned).all()

    @property
    def takes_the_middle(self) -> bool:
        """Whether only the middle of a flat minimum is used as its minimiser."""
        is_squares = isinstance(self.statistic, MMMStatistic)
        return self.holds_noise and is_squares and self.problem.smooth

    def least(
        self, null: Sequence[Constraint], enough: float = np.inf, hints: Array | None = None
    ) -> Minimum | None:
        """Minimise the statistic over the null."""
        minimum = least_statistic(self.statistic, null, enough, hints)
        return minimum and self.for_draws(minimum, null)

    def for_draws(self, minimum: Minimum, null: Sequence[Constraint]) -> Minimum:
        """Choose where the noise is held, and find the null's tangent plane if it bends.

        The draws see the null shrunk by kappa. That brings a second branch of ``a * b = c`` close,
        and so lowers them. The published Bugni, Canay and Shi allow only linear equalities.
        """
        if not minimum.scaling.size:
            return minimum
        if self.takes_the_middle and np.isfinite(minimum.value):
            minimum = centred(self.statistic, minimum)
        if not self.flattens:
            return minimum
        if not 0 < minimum.value < np.inf or all(
            constraint.value.slope is not None for constraint in null
        ):
            return minimum
        scaling = self.problem.scaling
        planes = []
        bends = False
        for constraint in null:
            if constraint.value.slope is not None:
                planes.append(constraint)
            elif (tangent := Tangent.at(constraint.value, scaling, minimum.anchor)) is None:
                return replace(minimum, flat=minimum.pinned())
            else:
                planes.append(Constraint(tangent.line, constraint.equality))
                bends |= tangent.largest_departure(2 * self.kappa) > _BENT
        is_rough = any(constraint.value.is_rough() for constraint in null)
        if not bends and not is_rough:
            return minimum
        flat = minimum.within(self.statistic.restrict(scaling.within(planes)))
        # No draw could follow the wrinkles of a simulated function's level set.
        return replace(flat if is_rough else minimum, flat=flat)

    def notes_on(self, minimum: Minimum | None) -> list[Note]:
        """Say so if the draws were also minimised over the null's tangent plane."""
        text = "the null is curved, so no draw is less than it would be on the null's tangent"
        return [Note(self.info.departure(text))] if minimum and minimum.flat else []

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Compare the least statistic under the null with the quantile of its draws."""
        if (minimum := self.least(null, hints=question.hints)) is None:
            return TestBatch.impossible()
        return self.test_at(minimum, question.about(null))

    def minimum_at(self, point: Array, null: Sequence[Constraint]) -> Minimum:
        """Take a point that another search found as the statistic's minimiser over the null."""
        scaling = self.problem.scaling.within(null)
        points = scaling.space.clip(point[None])
        value = float(self.statistic.at(points)[0])
        return self.for_draws(Minimum(value, points, points, scaling, points[0]), null)

    def test_at(self, minimum: Minimum, question: Question) -> TestBatch:
        """Draw around the sample's minimum, and decide."""
        statistic, draws = self.profiled_draws(minimum, question)
        recentring = self.recentring(question)
        draws.settle_for(
            recentring.smallest(statistic) if recentring else statistic, question.alpha
        )
        decision = self.decide(np.array([statistic]), draws.values[None], question)
        if question.with_draws:
            draws.settle(TIE)
            decision = replace(decision, draws=np.maximum(draws.values, 0))
        return decision.at(minimum.others[:1]).noting(*self.notes_on(minimum))

    def draws_behind(
        self, null: Sequence[Constraint], question: Question, decision: TestBatch
    ) -> Array | None:
        """Test again, and minimise every draw. A whole vector leaves nothing to minimise."""
        if self.problem.space.restrict(null).pinned.all():
            return super().draws_behind(null, question, decision)
        return self.test(null, replace(question, with_draws=True)).draws

    def overfitting(self, limit: float, option: str, per_kappa: float) -> list[Note]:
        """Warn if the nuisance parameters can fit the draws' noise, which lowers the draws.

        A draw's minimiser lies about `kappa` standard errors from the sample's, where the noise
        differs. With d nuisance parameters that lowers the draw by about ``d^2 kappa^2 / n``, while
        its spread is about ``sqrt(d)``. We warn when their ratio is above `limit`, which comes from
        simulation. The user sets kappa through `option`, whose value is `per_kappa` times kappa.
        """
        problem = self.problem
        nuisance = max(int((~problem.structure.fixed & ~problem.space.pinned).sum()) - 1, 0)
        bias = nuisance**1.5 * self.kappa**2 / problem.units
        if bias <= limit or self.holds_noise:
            return []
        safe = per_kappa * self.kappa * np.sqrt(0.6 * limit / bias)
        text = (
            f"With {nuisance + 1} parameters and {problem.units:,} {problem.unit_name}, the draws "
            "are too small, so intervals may be too short. "
            f"Fit with {option}={safe:.2g}, or compare method='rcc'."
        )
        return [Note(text, warn=True)]
