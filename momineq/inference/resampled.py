"""What the methods that resample have in common: their draws, and quantiles of them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..moments.draws import Draws, Resampling
from ..numerics.base import Array, chunks
from ..numerics.region import Constraint, Scalar
from ..numerics.scan import Readings
from .base import TIE, ConfidenceSet, MomentMethod, Settings, Verdicts, require_invertible
from .problem import Problem
from .projection import PointTest, confidence_set, most_favourable
from .statistics import STATISTICS

DEFAULT_DRAWS = 1_000


def allowed_above(n_draws: int, level: float) -> int:
    """Count the draws that may lie above the quantile with upper tail `level`."""
    return min(int(n_draws * level + 1e-9), n_draws - 1)


def upper_quantile(draws: Array, level: float) -> Array:
    """Give the least draw (last axis) with a share of at least ``1 - level`` at or below it."""
    place = draws.shape[-1] - 1 - allowed_above(draws.shape[-1], level)
    return np.partition(draws, place, axis=-1)[..., place]


def verdicts_from(statistic: Array, draws: Array, alpha: float) -> Verdicts:
    """Compare statistics (points,) with their draws (points, draws)."""
    draws = np.maximum(draws, 0)
    pvalue = (draws >= statistic[:, None] - TIE).mean(axis=1)
    return Verdicts.decide(statistic, upper_quantile(draws, alpha), pvalue, alpha)


class ResamplingMethod(MomentMethod):
    """A method whose critical values come from one set of draws."""

    own_errors = False  # each draw is studentised by its own standard errors

    def __init__(self, problem: Problem, options: Any, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        self.n_draws = settings.n_draws or DEFAULT_DRAWS
        name = getattr(options, "statistic", "max")
        if name == "qlr":
            require_invertible(problem, "statistic='qlr'")
        self.statistic = STATISTICS[name](problem)

    @abstractmethod
    def resampling(self, n_draws: int) -> Resampling:
        """Choose the weights."""

    @cached_property
    def draws(self) -> Draws:
        """The draws of the moments."""
        problem, resampling = self.problem, self.resampling(self.n_draws or DEFAULT_DRAWS)
        return Draws.of(
            problem.moments, problem.covariance, problem.sampling, resampling, self.own_errors
        )

    def parts(self, points: Array) -> list[slice]:
        """Cut points into batches whose draws fit in the processor's cache."""
        return list(chunks(len(points), self.draws.width, 250_000))

    def prepare(self) -> None:
        """Make the draws."""
        super().prepare()
        if self.n_draws:
            self.draws.prepare()

    def check_level(self, alpha: float) -> None:
        """Refuse a level that the draws are too few to resolve."""
        if self.n_draws and alpha * self.n_draws < 1 - 1e-9:
            raise InputError(
                f"{self.n_draws:,} draws cannot resolve alpha={alpha:g}. Fit with n_draws "
                f"of at least {int(np.ceil(1 / alpha)):,}, and better {int(np.ceil(50 / alpha)):,}."
            )

    def notes(self) -> list[str]:
        """Also name the options that are not at their defaults."""
        return super().notes() + self.options.describe()


class ProjectedMethod(ResamplingMethod, PointTest):
    """A test of whole parameter vectors, whose marginal answers are projections."""

    tolerance = 1e-5
    search_tolerance = 2e-3  # far below the simulation error of a critical value

    @abstractmethod
    def compare(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Give the statistics and their critical values."""

    @property
    def smallest_pvalue(self) -> float:  # type: ignore[override]
        """The p-value below which all look alike."""
        return 0.5 / self.n_draws if self.n_draws else 1e-12

    def readings(self, points: Array, alpha: float) -> Readings:
        """Say how far each point is from being accepted."""
        statistic, critical = map(self.statistic.root, self.compare(points, alpha))
        margin = np.minimum(statistic, 1e30) - np.minimum(critical, 1e20)
        # A statistic of zero is accepted even where the critical value is zero too.
        return Readings(
            np.where(statistic > 0, margin, np.minimum(margin, -1e-3)), margin > 2, margin[:, None]
        )

    def test_points(self, points: Array, alpha: float) -> Verdicts:
        """Test whole parameter vectors."""
        return self.verdicts(points, alpha)

    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> Verdicts:
        """Test the point with the largest p-value."""
        chart = self.statistic.restrict(self.chart.within(null))
        seeds = self.problem.best_fits(chart)
        return most_favourable(
            self, chart, seeds if hints is None else np.vstack([seeds, hints]), alpha
        )

    def conf_set(self, target: Scalar, alpha: float) -> ConfidenceSet:
        """Project the joint confidence set."""
        extent = self.extent(target)
        return confidence_set(
            self,
            target,
            self.statistic.restrict(self.chart),
            self.seeds(extent),
            alpha,
            extent.reach,
        )
