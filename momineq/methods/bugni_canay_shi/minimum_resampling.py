"""Test MR, in the steps of the paper's algorithm 2.1 and with its equation numbers.

1. Minimise the statistic over the null, (2.6). `ProfiledTest.test` does that.
2. Draw the noise in the moments with Gaussian multipliers, (2.8). That is `ResamplingMethod.draws`.
3. Discard: evaluate each draw at the minimisers, without the slack inequalities, (2.9).
4. Penalize: minimise each draw over the null, with ``t / kappa`` added, (2.13).
5. Reject above the quantile of the smaller of the two, (2.15).

By default step 4 holds the noise at the minimiser, and step 5 takes the smaller of the two
quantiles, which is never below the paper's value. `as_published` gives the paper's test.

For a linear model, `inference.linear.profiled` is a fast path for the default test.
"""

from dataclasses import dataclass

import numpy as np

from ...inference.base import Question, Settings
from ...inference.least import Minimum
from ...inference.options import SharedOptions, option
from ...inference.problem import Problem
from ...inference.profile_search import ProfiledMethod
from ...inference.profiled_draws import ProfiledDraws, SmallerQuantile
from ...inference.resampled import default_kappa
from ...inference.statistics import DROPPED, STATISTICS, Statistic
from ...numerics.base import Array, apply
from ...resampling.draws import Resampled


@dataclass(frozen=True)
class SelectionOptions(SharedOptions):
    """`kappa` is the tuning parameter of (2.11), by default ``sqrt(log n)``."""

    kappa: float | None = option(None)
    statistic: str = option("mmm", STATISTICS)


@dataclass(frozen=True)
class MinimumResamplingOptions(SelectionOptions):
    """`approximation` picks (2.15), (2.9), (2.13), or the smaller of those two's quantiles."""

    approximation: str = option(
        "quantiles", ("quantiles", "min", "discard", "penalize"), published="min"
    )
    hold_noise: bool = option(True, published=False)


def without_slack(statistic: Statistic, drawn: Resampled, points: Array, kappa: float) -> Array:
    """Evaluate the draws without the inequalities whose t value is below -kappa, (2.11)."""
    slack = (drawn.t < -kappa) & ~statistic.problem.equality[:, None, None]
    return statistic(drawn.deviation + DROPPED * slack, points)


class MinimumResamplingTest(ProfiledMethod):
    """Steps 3 to 5."""

    options: MinimumResamplingOptions

    def __init__(
        self, problem: Problem, options: MinimumResamplingOptions, settings: Settings
    ) -> None:
        super().__init__(problem, options, settings)
        self.holds_noise = options.hold_noise
        self.flattens = not options.as_published and options.approximation != "discard"

    @property
    def kappa(self) -> float:
        """The tuning parameter of (2.11) and (2.14)."""
        return self.options.kappa or default_kappa(self.problem)

    @property
    def counts_from(self) -> float | None:
        """The t value below which step 3 leaves an inequality out."""
        return None if self.options.approximation == "penalize" else -self.kappa

    def discard(self, minimum: Minimum) -> Array:
        """Step 3: give each draw's least value at the sample's minimisers: (draws,).

        No other points may be used (remark 4.1). That would be the naive method of section 3. The
        fast path of a linear model uses `linear_terms` instead.
        """
        batches = (minimum.minimisers[part] for part in self.parts(minimum.minimisers))
        values = [
            without_slack(self.statistic, self.draws.at(batch), batch, self.kappa)
            for batch in batches
        ]
        return np.concatenate(values).min(axis=0)

    def penalize(self, minimum: Minimum, cap: Array | float = np.inf) -> ProfiledDraws:
        """Step 4: give each draw's least value over the whole null, or `cap` if that is less.

        Only the draws that can affect the answer are minimised fully: see
        `inference.profiled_draws`. With held noise there are two fast paths:
        `inference.linear.profiled` for a linear model, and `inference.linearised_draws` for a
        nonlinear one.
        """
        return self.penalised(minimum).minimised(minimum, cap)

    def profiled_draws(self, minimum: Minimum, question: Question) -> tuple[float, ProfiledDraws]:
        """Step 5: take the smaller of the two approximations, or the one that was asked for.

        The fast path of a linear model takes the smaller quantile in `LinearProfile._draws`.
        """
        match self.options.approximation:
            case "min":
                return minimum.value, self.penalize(minimum, cap=self.discard(minimum))
            case "quantiles":
                return minimum.value, SmallerQuantile(self.discard(minimum), self.penalize(minimum))
            case "discard":
                return minimum.value, ProfiledDraws(self.discard(minimum), None)
        return minimum.value, self.penalize(minimum)

    @property
    def has_linear_terms(self) -> bool:
        """Whether the fast path of a linear model applies: only to the default approximation."""
        return self.options.approximation == "quantiles"

    def linear_terms(
        self, statistic: Array, t: Array, noise: Array, equality: Array
    ) -> tuple[Array | None, Array]:
        """Restate step 3 for the fast path of a linear model, at one minimiser for each point."""
        kept = (t >= -self.kappa) | equality
        return apply(np.square(np.maximum(noise, 0)), 1.0 * kept), np.zeros(len(t))

    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Run the same steps on nulls that are single points, which leaves nothing to minimise."""
        drawn = self.draws.at(points)
        kind = self.options.approximation
        discard = (
            np.inf
            if kind == "penalize"
            else without_slack(self.statistic, drawn, points, self.kappa)
        )
        penalised = (
            np.inf
            if kind == "discard"
            else self.statistic(drawn.deviation + drawn.t / self.kappa, points)
        )
        if kind == "quantiles":
            discard = np.sort(discard, axis=1)
            penalised = np.sort(penalised, axis=1)
        return self.statistic.at(points), np.minimum(discard, penalised)
