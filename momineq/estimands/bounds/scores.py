"""Bounds that are estimated directly, each with its scores, and their covariance.

A new kind of bound subclasses `BoundsWithScores`. The methods, the covariances, the tables and the
saved files then serve it as they stand.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...covariance.skewness import Correction, Powers, faded
from ...covariance.tails import has_heavy_tail, heavy_tail_warning, long_side
from ...data.covariance_spec import CovarianceSpec
from ...inference.problem import Problem
from ...moments.base import VarianceEstimator
from ...moments.dependence import Dependence
from ...moments.estimates import NormalLimit, covariance_root, df_or_widening, normal_moments
from ...moments.layout import RowWeights, Structure
from ...numerics.base import Array
from ...numerics.space import ParameterSpace
from ...report.record import Facts
from ...support.notes import Note
from .covariance import ScoreCovariance

# The warning for a finite bound with no variance.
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
    # (candidates, bounds): values of J, as in `covariance.skewness`, for independent rows. With
    # None, J is estimated from the scores.
    far: Array | None = None
    moves: Array | None = None  # (bounds,): how far outwards tests take each one, for its bias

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
    may_be_skewed = True  # the correction for skewness may act
    may_be_heavy = True  # a bound may have a heavy tail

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
    correction: Correction | None = None  # for skewness, to the bounds as inequalities ``<= 0``
    tails: Sequence[Note] = ()  # warnings of tails that are too heavy for that correction
    moves: Array | float = 0.0  # as in `Bounds`

    def problem(
        self, space: ParameterSpace, units: int, takes_df: bool, guard: bool = False
    ) -> Problem | None:
        """State ``lower <= theta <= upper`` as moments, with one parameter for each function.

        Bounds that are infinite or have no variance are left out, and the result is None if none is
        left. With `guard`, the bounds are corrected for their bias and for skewness.
        """
        size = len(self.ends)
        used = np.isfinite(self.values) & (np.diag(self.covariance) > 0)
        has_two_bounds = np.bincount(self.function, used) == 2
        is_equality = (has_two_bounds & (self.ends[:, 0] == self.ends[:, 1]))[self.function]
        used &= ~(is_equality & self.upper)  # two equal bounds make one equality
        if not used.any():
            return None
        # Sign the bounds, so that each inequality reads ``values - signs * theta <= 0``.
        function = self.function[used]
        signs = np.where(self.upper[used], -1.0, 1.0)
        values = signs * self.values[used]
        covariance = self.covariance[np.ix_(used, used)]

        # A test with degrees of freedom takes the fewest, which leaves nothing to widen.
        df, scale = df_or_widening(self.df[used], self.df.min(), takes_df)
        factors = np.outer(scale, scale)
        if guard:
            values = values - (self.moves * used)[used] * ~is_equality[used]
        if guard and self.correction is not None and self.correction.acts:
            values = values + self.correction.shift[used] * ~is_equality[used]
            added = self.correction.spread[used] / self.correction.errors[used]
            factors += np.outer(added, added)  # this noise has the bounds' own correlation

        moments = normal_moments(
            ["upper bound" if each else "lower bound" for each in self.upper[used]],
            is_equality[used],
            np.vstack([values, -signs * (function == np.arange(size)[:, None])]),
            covariance_root(covariance * factors * np.outer(signs, signs))[None],
        )
        vce = VarianceEstimator(NormalLimit(moments.layout, units), df=df)
        # Searches start at the mean of each function's bounds.
        totals = np.bincount(function, signs * values, size)
        start = space.clip(totals / np.maximum(np.bincount(function, minlength=size), 1))
        known = np.ones(size, dtype=bool)
        return Problem(moments, Structure.linear(known, known), space, start[None], vce)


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
        """Estimate the bounds, their covariance and their correction for skewness."""
        each_function = [self.source.bounds(direction) for direction in directions]
        # Each bound has its own small-sample factor and degrees of freedom.
        factors = []
        dfs = []
        notes: list[Note] = []
        for bounds in each_function:
            is_finite = np.isfinite(bounds.values)
            factor, df = np.array([self.correction(each) for each in bounds.weights]).T
            factors.append(np.broadcast_to(factor, is_finite.shape))
            dfs.append(np.broadcast_to(df, is_finite.shape))
            notes += bounds.notes
            notes += self.few_units(bounds.weights) if is_finite.any() else []
        # The covariance is joint over all the functions' bounds. An infinite bound has no scores.
        values = np.concatenate([bounds.values for bounds in each_function])
        upper = np.concatenate([bounds.upper for bounds in each_function])
        scores = np.vstack([bounds.scores for bounds in each_function])
        scores[~np.isfinite(values)] = 0.0
        covariance, fitted = self.corrected_covariance(scores, np.concatenate(factors))
        notes += fitted.notes
        errors = np.sqrt(np.diag(covariance))
        if (np.isfinite(values) & (errors == 0)).any():
            notes.append(_CONSTANT)

        correction = None
        tails = []
        if self.source.may_be_skewed:
            signs = np.where(upper, -1.0, 1.0)
            far = self._far(each_function, scores, fitted)
            correction = Correction.of(faded(signs * far, errors), errors, False)
            if self.source.may_be_heavy:
                tails = self._heavy_tails(scores * signs[:, None], fitted)
        return EstimatedBounds(
            values,
            upper,
            np.repeat(np.arange(len(directions)), [len(each.values) for each in each_function]),
            covariance,
            np.concatenate(dfs),
            np.array([bounds.ends for bounds in each_function]),
            [bounds.points for bounds in each_function],
            notes,
            correction,
            tails,
            np.concatenate(
                [np.zeros(len(b.values)) if b.moves is None else b.moves for b in each_function]
            ),
        )

    def of_lower_bound(self, direction: Array, error: float) -> tuple[Correction, list[Note]]:
        """Give the correction for skewness to a function's lower bound, and any tail warning.

        The function must have just one lower bound, and `error` is its standard error.
        """
        bounds = self.source.bounds(direction)
        far = self._far([bounds], bounds.scores, self.dependence)[:, ~bounds.upper]
        errors = np.array([error])
        tails = []
        if self.source.may_be_heavy:
            tails = self._heavy_tails(bounds.scores[~bounds.upper], self.dependence)
        return Correction.of(faded(far, errors), errors, False), tails

    def _powers(self, scores: Array, fitted: Dependence) -> Powers:
        """Sum the powers of the scores (bounds, rows) over the independent units."""
        totals = fitted.unit_totals(lambda rows: scores[:, rows].copy(), len(scores))
        return Powers.of(totals).of_means(fitted.nobs)

    def _far(self, each_function: list[Bounds], scores: Array, fitted: Dependence) -> Array:
        """Give each bound's values of J, as in `covariance.skewness`: (candidates, bounds)."""
        if each_function[0].far is None:
            return self._powers(scores, fitted).far[None]
        return np.hstack(
            [
                np.asarray(bounds.far) * self.effective.design_effect(bounds.weights[0])
                for bounds in each_function
            ]
        )

    def _heavy_tails(self, scores: Array, fitted: Dependence) -> list[Note]:
        """Warn if some scores have a heavy tail on the side that could cause a false rejection.

        The scores (bounds, rows) are signed as inequalities ``<= 0``.
        """
        rows = self.source.rows
        weights = 1.0 if rows.sampling is None else rows.sampling
        sides = long_side(self._powers(scores, fitted), False)
        is_heavy = any(
            has_heavy_tail(side * of_bound / weights, rows.counts, fitted.clusters)
            for side, of_bound in zip(sides, scores, strict=True)
            if side
        )
        return [heavy_tail_warning()] if is_heavy else []
