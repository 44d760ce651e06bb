"""Recentring: a value is judged by how much worse it fits than the best one does.

The papers test a value together with the model, so a model that is a little wrong has every value
rejected, or all but a few. Recentred, the largest violation is reduced by its least value, as in
Andrews and Kwon, "Misspecified Moment Inequality Models: Inference and Diagnostics". A quadratic
statistic must also exceed its least value by a margin, which is not from a paper.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError
from ..numerics.base import Array
from ..numerics.solvers.least_squares import hinge
from .answers import TestBatch
from .hotelling import quantile, upper_tail
from .least import exact_minimum, least_statistic
from .problem import Problem
from .statistics import MMMStatistic, QLRStatistic, Statistic

# Under misfit the estimated weights move the best fit too. With normal data that adds least / n to
# the variance of its error, and three times that leaves room for heavier tails.
_WEIGHTS_NOISE = 3.0
_STEP = 0.01  # the step of a finite difference, in standard errors


@dataclass(frozen=True)
class Misfit:
    """A statistic's least value over all parameters, and how much noisier that makes the test."""

    least: float
    points: Array  # the minimisers if a search found them, and else the best fit
    gain: float | None  # multiplies the chi-squared margin; None for the largest violation
    slope_noise: float = 0.0  # the share by which noisy slopes raise the best fit's variance

    @classmethod
    def of(cls, problem: Problem, statistic: Statistic) -> Misfit:
        """Solve one quadratic program where that is enough, and search elsewhere."""
        points = problem.centre[None]
        gain = 1.0
        exact = isinstance(statistic, QLRStatistic)
        if exact and (solved := exact_minimum(problem, problem.space, points)) is not None:
            least = solved
        elif fit := least_statistic(statistic, []):
            least = fit.value
            points = fit.minimisers
        else:
            least = np.inf
        if isinstance(statistic, MMMStatistic):  # it ignores the violated moments' correlation
            violated = (problem.t_values(points[:1])[0] > 0) | problem.equality
            correlation = QLRStatistic(problem).correlation(points[:1])[0]
            gain = np.linalg.eigvalsh(correlation[np.ix_(violated, violated)]).max(initial=1.0)
        gain *= 1 + _WEIGHTS_NOISE * least / problem.units
        noise = _slope_noise(problem, points[:1]) if 0 < least < np.inf else 0.0
        return cls(least, points, gain * (1 + noise) if statistic.degree == 2 else None, noise)


def largest_gain(problem: Problem, least: float) -> float:
    """Bound `Misfit.gain` for the QLR statistic, given a value that its least cannot exceed."""
    noise = _slope_noise(problem, problem.centre[None]) if 0 < least < np.inf else 0.0
    return (1 + _WEIGHTS_NOISE * least / problem.units) * (1 + 2 * noise)


def _slope_noise(problem: Problem, point: Array) -> float:
    """Give the variance that noisy slopes add to the best fit, over its variance without them.

    The best fit solves ``slopes' violations = 0``. Where the violations are not zero, an error in
    the slopes moves it too: Hall and Inoue, "The Large Sample Behaviour of the Generalized Method
    of Moments Estimator in Misspecified Models".
    """
    scaling = problem.scaling
    moments = problem.moments
    if problem.structure.fixed.all() or not problem.smooth or not scaling.size:
        return 0.0
    errors = problem.errors_near(point[0])
    t = hinge(problem.t_values(point)[0], problem.equality)
    points = problem.space.clip(
        point + _STEP * np.vstack([np.zeros(len(scaling.scale)), scaling.basis.T])
    )
    values = moments.values(points)
    means = moments.mean(points)
    slopes = ((means[1:] - means[0]) / errors / _STEP)[:, t != 0]  # (directions, violated moments)
    blocks = problem.vce.scores((values[1:] - values[0]) / _STEP, moments.layout)
    scores = [(t / errors) @ block / problem.nobs for block in blocks]  # (directions, units)
    added = sum(block_scores @ block_scores.T for block_scores in scores)
    sizes, vectors = np.linalg.eigh(slopes @ slopes.T)
    whiten = vectors[:, sizes > 1e-4] / np.sqrt(sizes[sizes > 1e-4])
    noise = float(np.linalg.eigvalsh(whiten.T @ added @ whiten).max(initial=0))
    return noise if noise > 1e-6 else 0.0


@dataclass(frozen=True)
class Recentring:
    """The recentred test of a null hypothesis that makes so many restrictions."""

    misfit: Misfit
    restrictions: int
    df: float  # of the covariance

    def __post_init__(self) -> None:
        if not np.isfinite(self.misfit.least):
            raise InputError(
                "The moments cannot be recentred for this statistic: a sum of them that has no "
                "variance fails at every parameter value. Use method='rsw' with recenter=True."
            )

    def excess(self, statistic: Array) -> Array:
        """Give the statistic less its least value."""
        return np.maximum(statistic - self.misfit.least, 0)

    def smallest(self, statistic: float) -> float:
        """Give the least value of the statistic whose p-value `decisions` will need."""
        return max(statistic - self.misfit.least, 0) / (self.misfit.gain or 1.0)

    def allowed(self, critical: Array, alpha: float) -> Array:
        """Give the largest accepted excess over the least value, from the plain critical value."""
        if self.misfit.gain is None:
            return critical
        margin = np.minimum(critical, quantile(self.restrictions, alpha, self.df))
        return np.maximum(critical - self.misfit.least, self.misfit.gain * margin)

    def decisions(
        self, statistic: Array, plain: Callable[[Array], TestBatch], alpha: float
    ) -> TestBatch:
        """Run the recentred test. `plain` runs the ordinary test on any values of the statistic."""
        uncentred = plain(statistic)
        excess = self.excess(statistic) / (self.misfit.gain or 1.0)
        pvalue = plain(excess).pvalue
        if self.misfit.gain is not None:
            pvalue = np.minimum(pvalue, upper_tail(self.restrictions, excess, self.df))
        critical = self.misfit.least + self.allowed(uncentred.critical_value, alpha)
        tests = TestBatch.decide(
            statistic, critical, np.maximum(uncentred.pvalue, pvalue), alpha, uncentred.df
        )
        return tests.noting(*uncentred.notes)


def decide_recentred(
    recentring: Recentring | None,
    statistic: Array,
    plain: Callable[[Array], TestBatch],
    alpha: float,
) -> TestBatch:
    """Run the test `plain` on some statistics, in its recentred form if there is a `recentring`."""
    return plain(statistic) if recentring is None else recentring.decisions(statistic, plain, alpha)
