"""Bounds that are estimated directly, each with its scores, and their covariance.

A new kind of bound subclasses `BoundsWithScores`. The methods, the covariances, the tables and the
saved files then serve it as they stand.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...covariance.small_sample import widening
from ...data.covariance_spec import CovarianceSpec
from ...inference.problem import Problem
from ...moments.base import VarianceEstimator
from ...moments.estimates import NormalLimit, normal_moments
from ...moments.layout import RowWeights, Structure
from ...numerics.base import Array
from ...numerics.space import ParameterSpace
from ...report.record import Facts
from ...support.notes import Note
from .covariance import ScoreCovariance

_CONSTANT = Note(
    "A bound does not vary in the sample, so it has no standard error, and is left out", warn=True
)


@dataclass(frozen=True)
class Bounds:
    """The bounds on one linear function of the parameters. Each side may have several.

    A bound's estimation error is about the mean of its scores over the observations. So a score is
    the row's influence function, times its sampling weight if there is one.
    """

    values: Array  # (bounds,), which may be infinite
    upper: Array  # (bounds,): True for an upper bound
    scores: Array  # (bounds, rows)
    weights: Array  # (bounds or 1, rows): each row's part in a bound, to count effective clusters
    points: Array | None = None  # (2, parameters) that reach the two ends, given several parameters
    notes: tuple[Note, ...] = ()
    far: Array | None = None  # (bounds,): the outward move that corrects for skewness

    @property
    def ends(self) -> Array:
        """The greatest lower bound and the least upper bound. They may cross."""
        lower = self.values.max(where=~self.upper, initial=-np.inf)
        return np.array([lower, self.values.min(where=self.upper, initial=np.inf)])


class BoundsWithScores(ABC):
    """An estimator of bounds.

    Attributes
    ----------
    rows : RowWeights
        The weights of the rows.
    centre, scale : ndarray
        A parameter vector between the bounds, and rough standard errors, as units for a search.
    residuals : ndarray
        The outcome less its fit (rows,), from which the correlation in a cluster is estimated.
    """

    rows: RowWeights
    centre: Array
    scale: Array
    residuals: Array
    is_skewed = False  # its bounds may carry the correction for skewness

    @abstractmethod
    def bounds(self, direction: Array) -> Bounds:
        """Bound ``direction @ theta``."""

    def relations(self, parameter: str) -> list[str]:
        """Name the inequalities on one parameter, in the order of its bounds."""
        return [f"lower bound <= {parameter}", f"{parameter} <= upper bound"]

    def variance_factor(self, estimator: BoundsEstimator, weights: Array, count: float) -> float:
        """Give the small-sample factor on the variance of a bound with `count` effective units."""
        return estimator.dependence.factor(count, estimator.effective.overall, 1, False)

    def notes(self, estimator: BoundsEstimator, names: Sequence[str]) -> list[Note]:
        """Say what bears on all the answers. `names` are the parameters'."""
        return []

    def facts(self, estimator: BoundsEstimator) -> Facts:
        """Give further lines of the summary's heading, which may depend on the covariance."""
        return ()


@dataclass(frozen=True)
class EstimatedBounds:
    """The bounds on some linear functions, one function after another, with their covariance."""

    values: Array  # (bounds,)
    upper: Array  # (bounds,)
    function: Array  # (bounds,): which function each belongs to
    covariance: Array  # (bounds, bounds)
    df: Array  # (bounds,)
    ends: Array  # (functions, 2)
    points: list[Array | None]  # as in `Bounds`, for each function
    notes: list[Note]
    far: Array  # (bounds,): as in `Bounds`, but zero where there is none

    def problem(
        self, space: ParameterSpace, units: int, takes_df: bool, guard: bool = False
    ) -> Problem | None:
        """State ``lower <= theta <= upper`` for each function. None if no bound says anything."""
        if guard and self.far.any():
            moved = replace(
                self,
                values=self.values + self.far,
                covariance=self.covariance + np.diag(self.far**2 * (np.diag(self.covariance) > 0)),
            )
            return moved.problem(space, units, takes_df)
        size, used = len(self.ends), np.isfinite(self.values) & (np.diag(self.covariance) > 0)
        pair = np.bincount(self.function, used) == 2
        point = (pair & (self.ends[:, 0] == self.ends[:, 1]))[self.function]
        used &= ~(point & self.upper)  # two bounds that are one make an equality
        if not used.any():
            return None
        function, signs = self.function[used], np.where(self.upper[used], -1.0, 1.0)
        scale = signs if takes_df else signs * widening(self.df[used])
        moments = normal_moments(
            ["upper bound" if each else "lower bound" for each in self.upper[used]],
            point[used],
            signs * self.values[used],
            -signs * (function == np.arange(size)[:, None]),
            self.covariance[np.ix_(used, used)] * np.outer(scale, scale),
        )
        df = self.df.min() if takes_df else np.inf
        vce = VarianceEstimator(NormalLimit(moments.layout, units), df=df)
        totals, counts = (np.bincount(function, each, size) for each in (self.values[used], None))
        start, known = space.clip(totals / np.maximum(counts, 1)), np.ones(size, dtype=bool)
        return Problem(moments, Structure.linear(known, known), space, start[None], vce)

    @property
    def raised(self) -> float:
        """The largest factor by which the correction for skewness raises a variance."""
        variance = np.diag(self.covariance)
        return 1 + float((self.far**2 / np.where(variance > 0, variance, np.inf)).max())


class BoundsEstimator(ScoreCovariance):
    """Estimates some bounds and their covariance, under one kind of dependence between rows."""

    def __init__(self, source: BoundsWithScores, cov_spec: CovarianceSpec) -> None:
        self.source = source
        super().__init__(source.rows, partial(getattr, source, "residuals"), cov_spec)
        self._known: dict[bytes, EstimatedBounds] = {}

    def __call__(self, directions: Array) -> EstimatedBounds:
        """Estimate the bounds on each row of `directions` times the parameters."""
        if (key := directions.tobytes()) not in self._known:
            self._known[key] = self._estimate(directions)
        return self._known[key]

    def variance_factor(self, weights: Array, count: float) -> float:
        """Let the source of the bounds choose the small-sample factor."""
        return self.source.variance_factor(self, weights, count)

    def _estimate(self, directions: Array) -> EstimatedBounds:
        found, scores, df, notes, far = [], [], [], [], []
        for direction in directions:
            bounds = self.source.bounds(direction)
            factor, own = np.array([self.correction(each) for each in bounds.weights]).T
            scores.append(bounds.scores * (np.sqrt(factor) * np.isfinite(bounds.values))[:, None])
            df.append(np.broadcast_to(own, len(bounds.values)))
            notes += [
                *bounds.notes,
                *self.few_units(
                    bounds.weights[: len(bounds.weights) * np.isfinite(bounds.values).any()]
                ),
            ]
            found.append((bounds.values, bounds.upper, bounds.ends, bounds.points))
            far.append(
                np.zeros(len(bounds.values))
                if bounds.far is None
                else bounds.far * self.effective.design_effect(bounds.weights[0])
            )
        values, upper, ends, points = zip(*found, strict=True)
        function = np.repeat(np.arange(len(values)), list(map(len, values)))
        every, (covariance, fitted) = (
            np.concatenate(values),
            self.fitted_covariance(np.vstack(scores)),
        )
        notes += fitted.notes
        if (np.isfinite(every) & (np.diag(covariance) == 0)).any():
            notes.append(_CONSTANT)
        sides, dfs = np.concatenate(upper), np.concatenate(df)
        return EstimatedBounds(
            every,
            sides,
            function,
            covariance,
            dfs,
            np.array(ends),
            list(points),
            notes,
            np.concatenate(far),
        )
