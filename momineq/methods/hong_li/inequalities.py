"""The numerical bootstrap for moment inequalities.

Hong and Li, "The Numerical Bootstrap", section 9 of the supplement, on studentised moments.

1. T is the statistic, minimised over the null. That is `least_statistic`.
2. The ordinary bootstrap gives the noise G around the sample P.
3. A draw is the numerical derivative ``T(P / step + G) - T(P / step)``, (15). With `recenter`,
   T is first reduced by its least value over all parameters, (16).
4. The test rejects above the quantile of the draws.

By default step 3 holds the noise at the minimiser. `as_published` gives the paper's test, but the
moments stay studentised, as otherwise their units would decide the answer.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...inference.base import MethodInfo, Question, Settings
from ...inference.least import Minimum, least_statistic
from ...inference.options import SharedOptions, option
from ...inference.problem import Problem
from ...inference.profile_search import ProfiledMethod
from ...inference.profiled_draws import ProfiledDraws
from ...inference.statistics import STATISTICS
from ...numerics.base import Array, NumericalFailure
from ...support.notes import Note

_OVERFITTING = 0.4  # the draws' bias past which simulated coverage falls below 93%
_SAME_VALUE = 1e-7  # a statistic within this share of the least one is the least
_HUGE = 1e300  # stands for infinity where that would be subtracted from itself
# The one departure from the paper that `as_published` keeps.
_STUDENTISED = Note(
    "Each moment is divided by its standard error, which Hong and Li do not do.", minor=True
)


@dataclass(frozen=True)
class NumericalBootstrapOptions(SharedOptions):
    """`step` is the paper's epsilon, by default ``n^(-1/4)``. `recenter` picks (16) over (15)."""

    step: float | None = option(None)
    statistic: str = option("mmm", STATISTICS)
    hold_noise: bool = option(True, published=False)


class NumericalBootstrap(ProfiledMethod):
    """The test of section 9."""

    info = MethodInfo("Numerical bootstrap", "Hong and Li", NumericalBootstrapOptions)
    options: NumericalBootstrapOptions
    bootstraps = True

    def __init__(
        self, problem: Problem, options: NumericalBootstrapOptions, settings: Settings
    ) -> None:
        super().__init__(problem, options, settings)
        self.holds_noise = options.hold_noise
        self.subtracts = options.recenter
        self.flattens = not options.as_published

    def recentring(self, question: Question) -> None:
        """Skip the shared recentring, as this method recentres in its paper's way."""

    @property
    def kappa(self) -> float:
        """``P / step`` has the t values ``t / (step * sqrt(n))``."""
        units = self.problem.units
        return float((self.options.step or units**-0.25) * np.sqrt(units))

    def profiled_draws(self, minimum: Minimum, question: Question) -> tuple[float, ProfiledDraws]:
        """Step 3: minimise each draw over the null, and subtract the sample's term.

        The specification test is never recentred, as its statistic would then be zero. Only the
        draws that can affect the answer are minimised fully: see `inference.profiled_draws`. With
        held noise there are two fast paths: `inference.linear.profiled` for a linear model, through
        `linear_terms`, and `inference.linearised_draws` for a nonlinear one.
        """
        recenter = question.recenter and question.restrictions != 0
        value, shift = self._centred(np.array([minimum.value]), recenter)
        return float(value[0]), self.penalised(minimum).minimised(minimum, shift=shift[0])

    @property
    def has_linear_terms(self) -> bool:
        """Whether the fast path of a linear model applies: only to the test (15)."""
        return not self.options.recenter

    def linear_terms(
        self, statistic: Array, t: Array, noise: Array, equality: Array
    ) -> tuple[Array | None, Array]:
        """Restate step 3 for the fast search of a linear model."""
        return None, statistic / self.kappa**2

    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics and draws when the null is one point."""
        value, shift = self._centred(self.statistic.at(points), question.recenter)
        return value, np.minimum(self.penalised().at(points), _HUGE) - shift

    def _centred(self, value: Array, recenter: bool) -> tuple[Array, Array]:
        """Give the statistics (points,), and what is subtracted from their draws."""
        least, draws = self._unrestricted if recenter else (0.0, np.zeros(1))
        value = np.where(value > least * (1 + _SAME_VALUE), value - least, 0.0)
        # The statistic is homogeneous, so T(P / step) needs no search of its own.
        sample_term = np.minimum(value, _HUGE)[:, None] / self.kappa**self.statistic.degree
        return value, sample_term + draws

    @cached_property
    def _unrestricted(self) -> tuple[float, Array]:
        """Find the least statistic over all parameters, and each draw's least."""
        minimum = least_statistic(self.statistic, [])
        if minimum is None:
            raise NumericalFailure("no point of the parameter space was found")
        return minimum.value, self.penalised(minimum).least_of_each(minimum)

    def prepare(self) -> None:
        """Also solve the terms that recentring subtracts."""
        super().prepare()
        if self.options.recenter:
            _ = self._unrestricted

    def notes(self) -> list[Note]:
        """Also warn of a step that is too long for the number of parameters."""
        return super().notes() + self.overfitting(_OVERFITTING, "step", self.problem.units**-0.5)

    def departures(self) -> list[Note]:
        """Say that the moments are studentised, and that the noise is held if that matters."""
        text = self.info.departure("each draw's noise is held at the estimate")
        held = [Note(f"{text}.")] if self.held_noise_matters else []
        return [_STUDENTISED, *held, *super().departures()]

    def tuning(self) -> dict[str, Any]:
        """Give the step."""
        return {"step": self.options.step or self.problem.units**-0.25}
