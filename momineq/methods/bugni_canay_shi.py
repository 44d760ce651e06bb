"""Minimum resampling, and the two tests that it is compared with.

Bugni, Canay and Shi, "Inference for Functions of Partially Identified Parameters in Moment
Inequality Models". Their inequalities are ``>= 0``, so every sign here is reversed. Algorithm 2.1:

1. Minimise the statistic over the null, (2.6). That is `ProfiledMethod.minimise`.
2. Draw the noise in the moments with Gaussian multipliers, (2.8).
3. Discard: evaluate each draw at the minimisers, without the slack inequalities, (2.9).
4. Penalize: minimise each draw over the null, with ``t / kappa`` added, (2.13).
5. Reject above the quantile of the smaller of the two, (2.15).

By default step 4 holds the noise at the minimiser, and step 5 takes the smaller of the two
quantiles, which is never below the paper's value. ``hold_noise=False, approximation="min"`` is the
paper's test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..inference.answers import ConfidenceSet, TestBatch
from ..inference.base import Settings, require_room
from ..inference.least import Minimum
from ..inference.options import SharedOptions
from ..inference.problem import Problem
from ..inference.profile import ProfiledDraws, ProfiledMethod, SmallerQuantile
from ..inference.resampled import ProjectedMethod, ResamplingMethod, upper_quantile
from ..inference.statistics import DROPPED, STATISTICS
from ..numerics.base import Array
from ..numerics.space import Constraint, ParameterFunction
from ..resampling.draws import Resampled, Resampling
from ..support import checks
from ..support.notes import Note

_NEAR_A_POINT = Note(
    "The identified set is nearly a point, where MR covers too rarely (about 92% at a nominal 95%; "
    "the default approximation is safe)",
    warn=True,
)
_MISSES = 1.3, 2.6  # times alpha: the rates of missing that a set near a point gives
_WIDE = 6.0  # standard errors: only one end of a set this wide can be missed
_OVERFITTING = 0.6  # the bias of the draws past which coverage falls below 93%, by simulation


@dataclass(frozen=True)
class SelectionOptions(SharedOptions):
    """`kappa` is the tuning parameter of (2.11), by default ``sqrt(log n)``."""

    kappa: float | None = None
    statistic: str = "mmm"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kappa is not None:
            checks.between("kappa", self.kappa, 0)
        checks.choice("statistic", self.statistic, STATISTICS)


@dataclass(frozen=True)
class MinimumResamplingOptions(SelectionOptions):
    """`approximation` picks (2.15), (2.9), (2.13), or the smaller of those two's quantiles."""

    approximation: str = "quantiles"
    hold_noise: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice(
            "approximation", self.approximation, ("quantiles", "min", "discard", "penalize")
        )
        checks.choice("hold_noise", self.hold_noise, (False, True))


class _Selecting(ResamplingMethod):
    """Gaussian multipliers (2.8), and moment selection (2.11)."""

    options: SelectionOptions

    @property
    def kappa(self) -> float:
        """The tuning parameter."""
        return self.options.kappa or float(np.sqrt(np.log(max(self.problem.units, 3))))

    def selected(self, drawn: Resampled, points: Array) -> Array:
        """Step 3: evaluate the draws' statistic without the inequalities that are clearly slack."""
        slack = (drawn.t < -self.kappa) & ~self.problem.equality[:, None, None]
        return self.statistic(drawn.deviation + DROPPED * slack, points)


class MinimumResampling(_Selecting, ProfiledMethod):
    """Test MR, algorithm 2.1."""

    label = "MR"
    options_type = MinimumResamplingOptions
    options: MinimumResamplingOptions

    def __init__(
        self, problem: Problem, options: MinimumResamplingOptions, settings: Settings
    ) -> None:
        super().__init__(problem, options, settings)
        self.holds_noise = options.hold_noise

    def resamples(self, fit: Minimum, whole: bool) -> tuple[float, ProfiledDraws]:
        """Step 5: take the smaller of the discard and the penalised approximation, (2.15)."""
        if self.options.approximation == "penalize":
            return fit.value, self.penalised(fit)
        # Only minimisers may be used here (remark 4.1): more would be section 3's naive method.
        points = fit.minimisers
        discard = np.concatenate(
            [
                self.selected(self.draws.at(points[part]), points[part])
                for part in self.parts(points)
            ]
        ).min(axis=0)
        if self.options.approximation == "discard":
            return fit.value, ProfiledDraws(discard, None)
        if self.options.approximation == "quantiles":
            return fit.value, SmallerQuantile(discard, self.penalised(fit))
        return fit.value, self.penalised(fit, cap=discard)

    def at_points(self, points: Array) -> tuple[Array, Array]:
        """Give the statistics and draws when the null is one point."""
        drawn, kind = self.draws.at(points), self.options.approximation
        discard = np.inf if kind == "penalize" else self.selected(drawn, points)
        penalised = np.inf if kind == "discard" else self.statistic(self.shifted(drawn), points)
        if kind == "quantiles":
            discard, penalised = np.sort(discard, axis=1), np.sort(penalised, axis=1)
        return self.value(points), np.minimum(discard, penalised)

    # What follows only warns.

    def notes(self) -> list[Note]:
        """Also warn of a kappa that is too large for the number of parameters."""
        if self.options.approximation == "discard":
            return super().notes()
        return super().notes() + self.overfitting(_OVERFITTING, "kappa", 1.0)

    def conf_set(self, target: ParameterFunction, alpha: float) -> ConfidenceSet:
        """Also warn where the critical value is nearly one-sided, but both ends can miss."""
        if self.options.approximation != "min" or self.options.recenter:
            return super().conf_set(target, alpha)
        if (key := (target.key, alpha)) not in self._kept:
            found = super().conf_set(target, alpha)
            near = self._misses_both_ends(target, found, alpha)
            self._kept[key] = found.noting(_NEAR_A_POINT) if near else found
        return self._kept[key]

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> TestBatch:
        """Give a test of one value the warning that its interval would get."""
        found = super().test(null, alpha)
        if len(null) != 1 or not null[0].equality:
            return found
        return self._warned(found, null[0].source or null[0].value, alpha)

    def test_points(self, points: Array, alpha: float) -> TestBatch:
        """Do the same for the values of a model's only parameter."""
        found = super().test_points(points, alpha)
        if points.shape[1] != 1:
            return found
        return self._warned(found, ParameterFunction.coordinate(0, 1), alpha)

    def _warned(self, found: TestBatch, target: ParameterFunction, alpha: float) -> TestBatch:
        """Look at the interval, unless the critical value or the set's width clears the test."""
        if self.options.approximation != "min":
            return found
        if self.statistic.root(found.critical_value.min()) > 0.5 - scipy.special.ndtri(alpha / 2):
            return found
        interval = self.interval(target)
        if not interval.upper - interval.lower < _WIDE * self.scaling.unit(
            target, self.problem.minimisers
        ):
            return found
        return found.noting(*self.conf_set(target, alpha).notes)

    def _misses_both_ends(
        self, target: ParameterFunction, found: ConfidenceSet, alpha: float
    ) -> bool:
        if len(found.pieces) != 1 or not np.isfinite(ends := found.pieces[0]).all():
            return False
        interval = self.interval(target)
        width = interval.upper - interval.lower
        beyond = (ends[1] - ends[0] - width) / 2
        if not width < beyond or not np.isclose(interval.lower - ends[0], beyond, rtol=0.5, atol=0):
            return False
        fits = [self.minimise([target.equals(end)]) for end in ends]
        reach = self.statistic.root(np.array([fit.value if fit else np.inf for fit in fits])).mean()
        # How often a normal estimate misses an end, if one error moves both ends of the set.
        misses = scipy.special.ndtr(-reach) + scipy.special.ndtr(-reach * (1 + width / beyond))
        return bool(_MISSES[0] * alpha < misses < _MISSES[1] * alpha)


class MomentSelection(_Selecting, ProjectedMethod):
    """Andrews and Soares' full-vector test (4.8), projected: test BP, (4.9)."""

    label = "GMS"
    options_type = SelectionOptions

    def _sample(self, points: Array) -> tuple[Array, Array]:
        drawn = self.draws.at(points)
        return self.statistic(drawn.t[..., 0].copy(), points), self.selected(drawn, points)

    def compare(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Give the statistics and their critical values."""
        statistic, critical = np.empty((2, len(points)))
        for part in self.parts(points):
            statistic[part], draws = self._sample(points[part])
            critical[part] = upper_quantile(draws, alpha)
        return statistic, critical

    def test_points(self, points: Array, alpha: float) -> TestBatch:
        """Test each point."""
        return TestBatch.join(
            [self.against(*self._sample(points[part]), alpha) for part in self.parts(points)]
        )


@dataclass(frozen=True)
class SubsamplingOptions(SharedOptions):
    """`subsample_size` counts rows, or clusters. By default it is ``n^(2/3)``."""

    subsample_size: int | None = None
    statistic: str = "mmm"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("statistic", self.statistic, ("mmm", "max"))


class Subsampling(ProfiledMethod):
    """Romano and Shaikh's test SS, (4.14): the same statistic, computed on subsamples."""

    label = "Subsampling"
    options_type = SubsamplingOptions
    studentizes = True

    def __init__(self, problem: Problem, options: SubsamplingOptions, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        size = (
            round(problem.units ** (2 / 3))
            if options.subsample_size is None
            else options.subsample_size
        )
        least = 2 * problem.vce.dependence.window
        self._size = checks.whole_number("subsample_size", size, least, problem.units - 1)
        if problem.vce.dependence.resamples:
            require_room(self.n_draws or 0, self._size)

    @property
    def kappa(self) -> float:
        """A subsample's t value is centred at ``t * sqrt(b / n)``."""
        return float(np.sqrt(self.problem.units / self._size))

    def resampling(self, n_draws: int) -> Resampling:
        """Draw without replacement."""
        return Resampling.subsample(
            self.problem.vce.dependence, n_draws, self.settings.seed, self._size
        )

    def resamples(self, fit: Minimum, whole: bool) -> tuple[float, ProfiledDraws]:
        """Minimise each subsample's statistic."""
        return fit.value, self.penalised(fit)

    def at_points(self, points: Array) -> tuple[Array, Array]:
        """Give the statistics and draws when the null is one point."""
        return self.value(points), self.draws_at(points)
