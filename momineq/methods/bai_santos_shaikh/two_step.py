"""Two-step tests for many inequalities.

Bai, Santos and Shaikh, "A Practical Method for Testing Many Moment Inequalities": Romano, Shaikh
and Wolf's test (section 2), and Chernozhukov, Chetverikov and Kato's (remark 2.1). An equality is
two inequalities.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ...exceptions import InputError
from ...inference.base import TIE, NoOptions, Settings, Verdicts
from ...inference.problem import Problem
from ...inference.projection import SAFETY
from ...inference.resampled import ProjectedMethod, allowed_above, upper_quantile
from ...inference.statistics import (
    DROPPED,
    STATISTICS,
    Largest,
    QuasiLikelihoodRatio,
    squared_distances,
)
from ...moments.draws import Resampled, Resampling
from ...numerics.ascent import Ascent, least_excess
from ...numerics.base import CHUNK, Array, chunks
from ...numerics.extremes import AcceptedSet
from ...numerics.polyhedron import matrix_root
from ...numerics.region import Chart, Scalar
from ...support import checks


@dataclass(frozen=True)
class _Steps:
    """The draws of both steps at some points."""

    first: Array  # (points, draws)
    second: Callable[[Array], Array]  # from the first step's critical values to (points, draws)


class TwoStep(ProjectedMethod):
    """A first step at level beta finds the slack inequalities, and a second tests without them."""

    spent: ClassVar[int]  # the second step's level is alpha - spent * beta
    direction: ClassVar[int]  # the first step bounds the deviations times this

    def __init__(self, problem: Problem, options: Any, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        self.own_errors = options.studentize

    def resampling(self, n_draws: int) -> Resampling:
        """Use the ordinary bootstrap's weights."""
        return Resampling.multinomial(self.problem.sampling.dependence, n_draws, self.settings.seed)

    @abstractmethod
    def _slack(self, t: Array, critical: Array) -> Array:
        """Give what the second step adds to each deviation, given the first's critical value."""

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """The moment and the sign of each inequality."""
        equality = self.problem.equality
        return (
            np.append(np.arange(len(equality)), np.flatnonzero(equality)),
            np.repeat([1.0, -1.0], [len(equality), equality.sum()]),
        )

    def _drawn(self, points: Array, among: Array | None) -> Resampled:
        """Take the draws of some inequalities, with the deviations fully studentised."""
        moment, sign = self.sides if among is None else (each[among] for each in self.sides)
        plain = among is None and not self.problem.equality.any()
        t, z, ratio = self.draws.at(points, None if plain else moment)
        if (sign < 0).any():
            t, z = t * sign[:, None, None], z * sign[:, None, None]
        if ratio is not None:
            z *= ratio
        return Resampled(t, z, ratio)

    def _first(self, z: Array) -> Array:
        return z.max(axis=0) if self.direction > 0 else -z.min(axis=0)

    def _moved(self, drawn: Resampled, critical: Array) -> Array:
        slack = self._slack(drawn.t, critical[:, None])
        if drawn.ratio is None:
            return drawn.deviation + slack
        moved = slack * drawn.ratio
        moved += drawn.deviation
        return moved

    def steps(self, points: Array, among: Array | None = None) -> _Steps:
        """Set up both steps for all inequalities, or only `among`."""
        kind = getattr(self.options, "statistic", "max")
        if kind == "max" and len(points) == 1 and self.draws.width > CHUNK:
            first, drawn = self._contenders(points, among)
        else:
            drawn = self._drawn(points, among)
            first = self._first(drawn.deviation)
        if isinstance(self.statistic, QuasiLikelihoodRatio):
            return _Steps(first, self._distances(points, drawn, self.statistic))

        def second(critical: Array) -> Array:
            moved = self._moved(drawn, critical)
            if kind == "max":
                return np.maximum(moved.max(axis=0), 0)
            return np.square(np.maximum(moved, 0, out=moved), out=moved).sum(axis=0)

        return _Steps(first, second)

    def _distances(
        self, points: Array, drawn: Resampled, statistic: QuasiLikelihoodRatio
    ) -> Callable[[Array], Array]:
        """Prepare the QLR statistic, with each draw's own correlation if it is studentised."""
        (moment, sign), n_draws = self.sides, self.draws.n_draws
        if self.own_errors:
            root, regular = matrix_root(
                np.concatenate([self.draws.own_correlations(point) for point in points])
            )
        else:
            root, regular = matrix_root(statistic.correlation(points))
        owner = np.arange(len(points) * n_draws) // (1 if self.own_errors else n_draws)
        root, regular = root[:, moment] * sign[:, None], regular & (sign > 0).all()

        def second(critical: Array) -> Array:
            moved = self._moved(drawn, critical).reshape(len(moment), -1).T
            return squared_distances(
                moved, root, regular, owner, np.zeros(len(moment), dtype=bool)
            ).reshape(len(points), -1)

        return second

    def _contenders(self, point: Array, among: Array | None) -> tuple[Array, Resampled]:
        """Read very many inequalities in parts, keeping only what can be some draw's maximum.

        The first step's critical value lies between those of the levels 0 and `beta_ratio`. An
        inequality that is kept whole even at the lower one is finished in the first pass.
        """
        moment, sign = self.sides
        t, n_draws = self.problem.t_values(point)[0][moment] * sign, self.draws.n_draws
        order = np.arange(len(t)) if among is None else among
        order = order[np.argsort(-t[order], kind="stable")]
        first, floor, again = np.full((1, n_draws), -np.inf), np.zeros(n_draws), []
        for part in chunks(len(order), n_draws, 200_000):
            z = self._drawn(point, order[part]).deviation
            first = np.maximum(first, self._first(z))
            if self._slack(
                t[order[part][-1:]], upper_quantile(first, self.options.beta_ratio)
            ).any():
                again.append(order[part])
            else:
                floor = np.maximum(floor, z.max(axis=0)[0])
        low, high = upper_quantile(first, self.options.beta_ratio), first.max(axis=1)
        # Each entry is a draw, a t value, a deviation and a ratio. The floor covers the rest.
        entries = [np.zeros((4, 0))]
        for index in again:
            drawn = self._drawn(point, index)
            floor = np.maximum(floor, self._moved(drawn, low).max(axis=0)[0])
            j, draw = np.nonzero(self._moved(drawn, high)[:, 0] > floor)
            ratio = np.ones(len(j)) if drawn.ratio is None else drawn.ratio[j, 0, draw]
            entries.append(np.array([draw, drawn.t[j, 0, 0], drawn.deviation[j, 0, draw], ratio]))
        kept = np.hstack(entries)
        kept = kept[:, np.argsort(kept[0], kind="stable")]
        draw = kept[0].astype(int)
        place = np.arange(len(draw)) - np.searchsorted(draw, draw)
        packed = np.zeros((3, place.max(initial=-1) + 2, 1, n_draws))
        packed[0], packed[1], packed[2] = -DROPPED, floor, 1.0
        packed[:, place, 0, draw] = kept[1:]
        return first, Resampled(*packed)

    def critical_values(self, steps: _Steps, alpha: float) -> Array:
        """Run both steps, (6) and (7), or (10) and (11)."""
        beta = self.options.beta_ratio * alpha
        return upper_quantile(
            steps.second(upper_quantile(steps.first, beta)), alpha - self.spent * beta
        )

    def _pvalues(self, steps: _Steps, statistic: Array) -> Array:
        """Find the smallest level that rejects, by bisection on the first step's quantile."""
        ratio, n_draws = self.options.beta_ratio, self.draws.n_draws
        ordered, every = np.sort(steps.first, axis=1)[:, ::-1], np.arange(len(statistic))
        low, high = np.zeros_like(every), np.full_like(every, allowed_above(n_draws, ratio))
        pvalue = np.ones(len(statistic))
        while (low <= high).any():
            above = np.clip((low + high) // 2, 0, n_draws - 1)
            share = (steps.second(ordered[every, above]) >= statistic[:, None] - TIE).mean(axis=1)
            for_first, for_second = above / (n_draws * ratio), share / (1 - self.spent * ratio)
            pvalue = np.minimum(pvalue, np.maximum(for_first, for_second))
            rising = for_first < for_second
            low = np.where(rising, above + 1, low)
            high = np.minimum(
                np.where(rising, high, above - 1), (pvalue * n_draws * ratio).astype(int)
            )
        return pvalue

    def _statistics(self, points: Array) -> Array:
        return self.statistic(self.problem.t_values(points).T, points)

    def compare(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Give the statistics and their critical values."""
        critical = [
            self.critical_values(self.steps(points[part]), alpha) for part in self.parts(points)
        ]
        return self._statistics(points), np.concatenate(critical)

    def _inequalities(self, points: Array) -> Array:
        t = self.problem.t_values(points)
        return t[:, self.sides[0]] * self.sides[1] if self.problem.equality.any() else t

    def _level(self, alpha: float, points: Array, bound: bool) -> Array:
        """Give the critical values, or lower bounds from the few most violated inequalities."""
        if not bound or not self.n_draws:
            return self.compare(points, alpha)[1] - SAFETY
        t = self._inequalities(points)
        worst, result = t.argmax(axis=1), np.zeros(len(points))
        for j in np.unique(worst[t.max(axis=1) > 0]):
            these = worst == j
            among = np.argsort(-t[these].mean(axis=0), kind="stable")[:6]
            result[these] = self.critical_values(self.steps(points[these], among), alpha)
        return result - SAFETY * (result > 0)

    @property
    def _ascends(self) -> bool:
        return isinstance(self.statistic, Largest) and self.problem.smooth

    def search(
        self, target: Scalar, chart: Chart, seeds: Array, alpha: float, reach: tuple[float, float]
    ) -> AcceptedSet:
        """Use the form of the max statistic where the moments are smooth."""
        if not self._ascends:
            return super().search(target, chart, seeds, alpha, reach)
        return Ascent(
            self._inequalities,
            partial(self._level, alpha),
            target,
            chart,
            seeds,
            reach,
            self.search_tolerance,
        )

    def most_accepted(self, chart: Chart, seeds: Array, alpha: float) -> Array:
        """Use the form of the max statistic where the moments are smooth."""
        if not self._ascends:
            return super().most_accepted(chart, seeds, alpha)
        return least_excess(
            self._inequalities, partial(self._level, alpha), chart, seeds, 2 * self.search_tolerance
        )

    def verdicts(self, points: Array, alpha: float) -> Verdicts:
        """Test each point."""
        statistic, (critical, pvalue) = self._statistics(points), np.empty((2, len(points)))
        for part in self.parts(points):
            steps = self.steps(points[part])
            critical[part], pvalue[part] = (
                self.critical_values(steps, alpha),
                self._pvalues(steps, statistic[part]),
            )
        return Verdicts.decide(statistic, critical, pvalue, alpha)

    def stepdown(self, point: Array, alpha: float) -> tuple[Array, Array]:
        """Reject, then repeat with the inequalities that are left (remark 2.2).

        Returns the last critical value that each moment met, and the round that rejected it, or 0.
        """
        (moment, sign), t = self.sides, self.problem.t_values(point)[0]
        left, critical, rounds = (
            np.arange(len(moment)),
            np.zeros(len(t)),
            np.zeros(len(t), dtype=int),
        )
        while len(left):
            critical[moment[left]] = value = self.critical_value_among(point, left, alpha)
            rejected = moment[left][t[moment[left]] * sign[left] > value + TIE]
            if not len(rejected):
                break
            rounds[rejected] = rounds.max() + 1
            left = left[rounds[moment[left]] == 0]
        return critical, rounds

    def critical_value_among(self, point: Array, among: Array, alpha: float) -> float:
        """Give the critical value of some of the inequalities."""
        return float(self.critical_values(self.steps(point, among), alpha)[0])


@dataclass(frozen=True)
class RomanoShaikhWolfOptions(NoOptions):
    """beta is `beta_ratio` times alpha. Without `studentize` the test is the paper's RSW2."""

    beta_ratio: float = 0.1
    studentize: bool = True
    statistic: str = "max"

    def __post_init__(self) -> None:
        checks.between("beta_ratio", self.beta_ratio, 0, 1)
        checks.choice("studentize", self.studentize, (True, False))
        checks.choice("statistic", self.statistic, STATISTICS)


class RomanoShaikhWolf(TwoStep):
    """The test (8): each mean is moved to the top of its confidence interval, or to zero."""

    label = "RSW"
    options_type = RomanoShaikhWolfOptions
    spent, direction = 1, -1

    def _slack(self, t: Array, critical: Array) -> Array:
        return np.clip(t + critical, DROPPED, 0)  # (7)


@dataclass(frozen=True)
class ChernozhukovChetverikovKatoOptions(NoOptions):
    """beta is `beta_ratio` times alpha. Without `studentize` the test is the paper's CCK2."""

    beta_ratio: float = 0.02
    studentize: bool = False
    critical_value: str = "bootstrap"

    def __post_init__(self) -> None:
        checks.between("beta_ratio", self.beta_ratio, 0, 0.5)
        checks.choice("studentize", self.studentize, (True, False))
        checks.choice("critical_value", self.critical_value, ("bootstrap", "self_normalized"))


class ChernozhukovChetverikovKato(TwoStep):
    """The test (11): inequalities below minus twice the first critical value are dropped."""

    label = "CCK"
    options_type = ChernozhukovChetverikovKatoOptions
    spent, direction = 2, 1

    def __new__(
        cls, problem: Problem | None = None, options: Any = None, *_: Any
    ) -> ChernozhukovChetverikovKato:
        """Pick the subclass for the kind of critical value."""
        drawn = options is None or options.critical_value == "bootstrap"
        return super().__new__(cls if drawn else SelfNormalized)

    def _slack(self, t: Array, critical: Array) -> Array:
        return np.where(t > -2 * critical, 0.0, DROPPED)


class SelfNormalized(ChernozhukovChetverikovKato):
    """The same two steps, with a bound in place of each bootstrap quantile."""

    def __init__(self, problem: Problem, options: Any, settings: Settings) -> None:
        if settings.n_draws is not None or options.studentize:
            raise InputError(
                "critical_value='self_normalized' draws nothing, so it takes neither n_draws nor "
                "studentize."
            )
        super().__init__(problem, options, settings)
        self.n_draws = None
        self._size = problem.units / problem.sampling.dependence.window

    def _bound(self, count: Array | int, level: Array | float) -> Array:
        z = -special.ndtri(level / np.maximum(count, 1))
        room = 1 - np.minimum(z, 1e10) ** 2 / self._size
        return np.where(
            room > 0, np.maximum(z, 0) / np.sqrt(np.maximum(room, 1e-300)), np.inf
        ) * np.greater(count, 0)

    def check_level(self, alpha: float) -> None:
        """Refuse a sample too small for the bound to exist."""
        count = self.problem.given + self.problem.given_equalities
        z = -special.ndtri(self.options.beta_ratio * alpha / count)
        if z**2 >= self._size:
            raise InputError(
                f"The self-normalized critical value needs more than {z**2:.1f} independent "
                f"observations "
                f"for {count:,} inequalities at this level, and there are {self._size:.0f}. "
                "Use critical_value='bootstrap'."
            )

    def _critical(self, t: Array, alpha: Array | float) -> Array:
        beta = self.options.beta_ratio * np.asarray(alpha)
        kept = (t > -2 * self._bound(t.shape[1], beta)[..., None]).sum(axis=1)
        return self._bound(kept, alpha - 2 * beta)

    def compare(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Give the statistics and their critical values."""
        t = self._inequalities(points)
        return np.maximum(t.max(axis=1), 0), self._critical(t, alpha)

    def verdicts(self, points: Array, alpha: float) -> Verdicts:
        """Test each point, finding the p-value by bisection on its logarithm."""
        t = self._inequalities(points)
        statistic = np.maximum(t.max(axis=1), 0)
        low, high = np.full(len(t), -700.0), np.zeros(len(t))
        for _ in range(50):
            middle = (low + high) / 2
            rejects = statistic > self._critical(t, np.exp(middle)) + TIE
            low, high = np.where(rejects, low, middle), np.where(rejects, middle, high)
        return Verdicts.decide(statistic, self._critical(t, alpha), np.exp(high), alpha)

    def critical_value_among(self, point: Array, among: Array, alpha: float) -> float:
        """Give the critical value of some of the inequalities."""
        return float(self._critical(self._inequalities(point)[:, among], alpha)[0])
