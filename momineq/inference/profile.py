"""Tests that minimise a statistic, and each of its draws, over the null hypothesis."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..numerics.base import Array
from ..numerics.search.inversion import Evaluations, invert_test
from ..numerics.search.starts import limits
from ..numerics.solvers.random_search import minimise_together
from ..numerics.space import Constraint, ParameterFunction, Scaling
from ..resampling.draws import Draws, HeldDraws, Resampled
from ..support.notes import Note
from .answers import TIE, ConfidenceSet, TestBatch
from .least import Minimum, least_statistic
from .problem import LOW_BUDGET_ACCURACY
from .recentring import judged
from .resampled import ACCEPTED, ResamplingMethod, allowed_above, compare_with_draws, upper_quantile
from .statistics import MMMStatistic

_CLEARLY_REJECTED = 10.0  # the root of a statistic that is far above most critical values
_UNDERSHOOT = 1e-7  # a draw is solved to this much below a threshold, so that it is clearly under
_END_SAFETY = 1e-6  # in standard errors: an end must stay accepted when it is solved again
_END_ACCURACY = 2e-3  # in standard errors, far below the simulation error


class ProfiledDraws:
    """The draws of a profiled statistic: ``min(cap, minimum) - shift`` for each.

    `values` starts as upper bounds. Only draws that can matter are solved, and those only as far
    as they can matter.
    """

    def __init__(
        self,
        bounds: Array,
        solve: Callable[[Array, Array], Array] | None,
        cap: Array | float = np.inf,
        shift: Array | float = 0.0,
    ) -> None:
        self._solve, self._shift = solve, np.broadcast_to(shift, bounds.shape)
        self.values = np.minimum(bounds, cap) - shift
        self._floor = np.full(len(bounds), np.inf if solve else -np.inf)  # exact if above this

    def settle(self, threshold: float, among: Array | None = None) -> None:
        """Make exact every draw that is at least `threshold`."""
        wanted = (self.values >= threshold) & (self.values > 0) & (self._floor > threshold)
        index = np.flatnonzero(wanted) if among is None else among[wanted[among]]
        if len(index) and self._solve:
            goal = np.maximum(threshold + self._shift[index] - _UNDERSHOOT, 0)
            found = self._solve(index, goal)
            self.values[index] = np.minimum(self.values[index], found - self._shift[index])
            stopped = self.values[index] < threshold
            self._floor[index] = np.where(stopped, threshold, -np.inf)

    def quantile(self, alpha: float) -> float:
        """Give the quantile of the values so far, which bounds the true one from above."""
        return float(upper_quantile(self.values, alpha))

    def lower_quantile(self, alpha: float, floor: float = 0.0) -> float:
        """Solve the draws with the highest bounds, which bounds the quantile from below.

        A bound that would be under `floor` is given as zero, which saves solving to the end.
        """
        above = allowed_above(len(self.values), alpha)
        top = np.argsort(-self.values, kind="stable")[: 2 * above + 20]
        self.settle(floor, top)
        bound = float(np.sort(self.values[top])[-1 - above])
        return bound if bound >= floor else 0.0


class SmallerQuantile(ProfiledDraws):
    """Two sets of draws, each of whose quantiles is the smaller of theirs."""

    def __init__(self, exact: Array, other: ProfiledDraws) -> None:
        self._exact, self._other = np.sort(exact), other

    @property
    def values(self) -> Array:  # type: ignore[override]
        """The smaller of the two at each rank."""
        return np.minimum(self._exact, np.sort(self._other.values))

    def settle(self, threshold: float, among: Array | None = None) -> None:
        """Make exact every draw that is at least `threshold`."""
        self._other.settle(threshold, among)

    def lower_quantile(self, alpha: float, floor: float = 0.0) -> float:
        """Bound the quantile from below, or give zero for a bound under `floor`."""
        own = float(upper_quantile(self._exact, alpha))
        return min(own, self._other.lower_quantile(alpha, floor)) if own >= floor else 0.0


class ProfiledMethod(ResamplingMethod):
    """A draw is the least value of the statistic at ``deviation + t / damping`` over the null.

    If it `holds_noise`, the deviations and standard errors stay as they are at the sample's
    minimiser, and only the means move. Otherwise the nuisance parameters can fit a draw's noise.
    """

    holds_noise = False

    @property
    @abstractmethod
    def kappa(self) -> float:
        """What the sample's t values are divided by in a draw."""

    @abstractmethod
    def resamples(self, fit: Minimum, whole: bool) -> tuple[float, ProfiledDraws]:
        """Give the test statistic and its draws. `whole` says that nothing is hypothesised."""

    @abstractmethod
    def at_points(self, points: Array) -> tuple[Array, Array]:
        """Give the statistics (points,) and draws (points, draws) when the null is one point."""

    def overfitting(self, limit: float, option: str, per_kappa: float) -> list[Note]:
        """Warn if draws wander so far that the nuisance parameters fit their noise.

        A draw's minimiser is `kappa` standard errors away, where the noise is no longer the
        sample's. That lowers it by about ``d^2 damping^2 / n``, against a spread of ``sqrt(d)``.
        `limit` comes from simulation. `option` sets the damping, and is `per_kappa` times it.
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

    def shifted(self, drawn: Resampled) -> Array:
        """Give the t values of some draws."""
        values = drawn.deviation + drawn.t / self.kappa
        return values if drawn.ratio is None else values * drawn.ratio

    def value(self, points: Array) -> Array:
        """Evaluate the sample's statistic."""
        return self.statistic(self.problem.t_values(points).T, points)

    def source(self, fit: Minimum) -> Draws | HeldDraws:
        """Give the draws that are minimised over a fit's space."""
        return HeldDraws(self.draws, fit.anchor) if self.holds_noise else self.draws

    def draws_at(self, points: Array, source: Draws | HeldDraws | None = None) -> Array:
        """Evaluate every draw's statistic: (points, draws)."""
        draws = source or self.draws
        return np.concatenate(
            [
                self.statistic(self.shifted(draws.at(points[part])), points[part])
                for part in self.parts(points)
            ]
        )

    def minimise(self, null: Sequence[Constraint], enough: float = np.inf) -> Minimum | None:
        """Find the least statistic under the null."""
        return least_statistic(self.problem, self.statistic, null, enough)

    def penalised(
        self, fit: Minimum, cap: Array | float = np.inf, shift: Array | float = 0.0
    ) -> ProfiledDraws:
        """Set up each draw's minimisation, from the best for it of the fit's points."""
        source = self.source(fit)
        bounds, scaling = self.draws_at(fit.others, source), fit.scaling
        if not scaling.size:
            return ProfiledDraws(bounds.min(axis=0), None, cap, shift)
        if not self.problem.smooth:

            def highest(least: Array) -> Array:
                return np.argsort(shift - np.minimum(least, cap), kind="stable")[: len(least) // 4]

            @cache
            def pooled() -> Array:
                draws, radius = partial(self.draws_at, source=source), 3 * self.kappa
                return minimise_together(
                    draws, scaling, fit.others, radius, highest, self.problem.low_budget
                )[1]

            return ProfiledDraws(bounds.min(axis=0), lambda index, _: pooled()[index], cap, shift)
        starts, least, moves = fit.others[bounds.argmin(axis=0)], bounds.min(axis=0), fit.moves
        if moves is not None and len(known := np.flatnonzero(moves.any(axis=1))):
            points, inside = scaling.repair(fit.anchor + moves[known])
            values = self.statistic(self.shifted(source.paired(points, known)), points)
            better = inside & (values < least[known])
            least[known[better]] = values[better]
            # Such a start may lead to another local minimum than the test finds.
            if self.problem.is_linear and scaling.space.is_polyhedron:
                starts[known[better]] = points[better]

        def solve(index: Array, goal: Array) -> Array:
            points, values = self.solve(source, index, starts[index], scaling, goal)
            if moves is not None:
                moves[index] = points - fit.anchor
            return values

        return ProfiledDraws(least, solve, cap, shift)

    def solve(
        self,
        source: Draws | HeldDraws,
        index: Array,
        starts: Array,
        scaling: Scaling,
        goal: Array | float = 0.0,
        hard: bool = False,
    ) -> tuple[Array, Array]:
        """Minimise some draws together, each from its own start."""
        slopes = source.derivatives
        return self.statistic.minimise(
            lambda at, which: self.shifted(source.paired(at, index[which])),
            starts,
            scaling,
            goal,
            hard,
            (lambda at, which: slopes(at, index[which], self.kappa)) if slopes else None,
        )

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> TestBatch:
        """Compare the least statistic with the quantile of its draws."""
        fit = self.minimise(null)
        if fit is None:
            return TestBatch.impossible()
        statistic, draws = self.resamples(fit, whole=not null)
        # One pass is enough if the quantile turns out to be above a guess.
        recentring = self.restricting(len(null)).recentring
        least = recentring.smallest(statistic) if recentring else statistic
        guess = min(0.6 * draws.quantile(alpha), least - TIE if least > 0 else np.inf)
        draws.settle(guess)
        if draws.quantile(alpha) < guess:
            draws.settle(draws.lower_quantile(alpha))
        plain = partial(compare_with_draws, draws=draws.values[None], alpha=alpha)
        return judged(recentring, np.array([statistic]), plain, alpha)

    def test_points(self, points: Array, alpha: float) -> TestBatch:
        """Test whole parameter vectors, which leaves nothing to minimise."""
        found = (self.at_points(points[part]) for part in self.parts(points))
        return TestBatch.join([self.against(*each, alpha) for each in found])

    def _margin(self, null: Constraint, alpha: float, moves: Array | None = None) -> float:
        """Give the distance from the critical value, solving only what the decision needs.

        `moves` carries the draws' minimisers from one null to the next, where they bound the draws.
        """
        recentring = self.restricting(1).recentring
        fit = self.minimise([null], enough=np.inf if recentring else _CLEARLY_REJECTED)
        if fit is None or not np.isfinite(fit.value):
            return np.inf
        if fit.value == 0:
            return -2.0
        statistic, draws = self.resamples(replace(fit, moves=moves), whole=False)
        if recentring:
            excess = recentring.excess(np.array(statistic))
            if not excess:
                return -2.0
            draws.settle(0.8 * min(recentring.smallest(statistic), draws.quantile(alpha)))
            allowed = recentring.allowed(np.array(draws.quantile(alpha)), alpha)
            return float(self.statistic.root(excess) - self.statistic.root(allowed)) + _END_SAFETY
        size = float(self.statistic.root(np.array(statistic)))

        def margin(critical: float) -> float:
            return size - float(self.statistic.root(np.array(critical)))

        least = margin(draws.quantile(alpha))
        if size == 0 or least > 0.5:
            return least if size else min(least, ACCEPTED)
        floor = 0.8 * statistic  # a quantile below this rejects clearly, whatever its value
        if least < -1:
            floor = max(floor, draws.lower_quantile(alpha, floor))
            if margin(floor) < -0.3:
                return margin(floor)
        draws.settle(floor)
        return margin(draws.quantile(alpha)) + _END_SAFETY

    def accepts(self, null: Constraint, alpha: float) -> bool:
        """Decide a test without its p-value."""
        return self._margin(null, alpha) <= 0

    def _outer_corners(self, target: ParameterFunction) -> Array:
        """Give a function's most extreme values at the corners that pass as whole vectors."""
        corners = self.problem.corners
        if len(corners):
            corners = corners[
                self.test_points(corners, self.settings.alpha / 4).pvalue > self.settings.alpha / 4
            ]
        values = np.unique(target(corners))
        return values if self.scaling.size == 1 else np.append(values[:4], values[-4:])

    def conf_set(self, target: ParameterFunction, alpha: float) -> ConfidenceSet:
        """Invert the test of ``target == value`` (Bugni, Canay and Shi, remark 4.5)."""
        interval, problem = self.span(target), self.problem
        seeds = target(self.misfit.points if self.recentring else self.seeds(interval))
        seeds = seeds[np.isfinite(seeds)]
        if not len(seeds):
            return ConfidenceSet([])

        carries = self.holds_noise and isinstance(self.statistic, MMMStatistic)
        moves = np.zeros((2, self.draws.n_draws, len(problem.centre)))  # for each end

        def read(values: Array) -> Evaluations:
            margin = np.zeros(len(values))
            for j, value in enumerate(values):
                own = moves[int(value > seeds.mean())] if carries else None
                margin[j] = self._margin(target.equals(value), alpha, own)
            return Evaluations(margin, margin > 1, margin[:, None])

        unit = problem.scaling.unit(target, problem.minimisers)
        first, last = seeds.min(), seeds.max()
        others = np.append(target(problem.modes[1:]), self._outer_corners(target))
        others = others[np.isfinite(others)]
        return ConfidenceSet(
            invert_test(
                read,
                np.append([first] if last - first < 0.1 * unit else [first, last], others),
                unit,
                *limits(problem.scaling, target, problem.centre),
                density=1,
                tolerance=3 * LOW_BUDGET_ACCURACY
                if problem.low_budget and problem.scaling.size > 1
                else _END_ACCURACY,
                reach=interval.reach,
                low_budget=True,
            )
        )
