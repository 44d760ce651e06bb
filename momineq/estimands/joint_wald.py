"""The joint test of ``R b = r`` for the best linear predictor, whichever way the null is written.

``R b`` is a weighted sum ``A y`` of the outcomes, and each outcome lies somewhere in its bracket.

1. The statistic is the least Wald statistic ``(A y - r)' inverse(V) (A y - r)`` over those y.
2. It is solved twice. At first V is the midpoints' covariance, with each half-width added as noise.
   Then V is the covariance at the first solution.
3. The degrees of freedom are the restrictions, less the dimension of the face of the set that holds
   the solution. That is Cox and Shi's conditional chi-squared test, on the whole set.
4. The direction that decides the test is corrected for skewness, as its own bound would be.

With an exact outcome this is the robust Wald test. Cox and Shi take the set's shape as known, so
here the test's level rests on simulation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from ..inference.answers import TestBatch
from ..inference.hotelling import quantile, upper_tail
from ..numerics.base import Array
from ..numerics.solvers.nearest_point import Nearest, nearest_point
from ..support.notes import Note
from .bounds.scores import BoundsEstimator
from .predictor import Predictor

LABEL = "Joint Wald"  # the test's name in the results
# Names the test for an exact outcome.
_EXACT = Note("Under best_linear, every method runs the robust Wald test on a joint hypothesis")
# Names the test for a bracketed outcome.
_BRACKETED = Note(
    "Under best_linear, every method tests a joint hypothesis by the least Wald statistic over the "
    "brackets, with Cox and Shi's degrees of freedom"
)
_SKEWED = Note("The test is corrected for skewness (guard=False removes that)")  # discloses step 4
# The warning for a covariance that lacks full rank.
_SINGULAR = Note(
    "Some combinations of the restrictions have no standard error, as with too few clusters or a "
    "constant outcome, so they are not tested",
    warn=True,
)
# The warning that `_is_oversized` decides.
_FEW_ROWS = Note(
    "The joint test may reject far too often, as it has many restrictions for the rows behind each "
    "one. Join small groups, or test fewer restrictions.",
    warn=True,
)
_NO_VARIANCE = 1e-10  # an eigenvalue below this share of the largest counts as zero


@dataclass(frozen=True, eq=False)
class _Restrictions:
    """The restrictions in a basis that depends only on the space that they span."""

    basis: Array  # (restrictions, restrictions): from the given ones to these
    directions: Array  # (restrictions, coefficients)
    weights: Array  # (restrictions, rows): each row's part in A y
    factors: Array  # (restrictions,): for a small sample, on each variance
    df: float
    first_covariance: Array  # V for the first solution of step 2
    notes: tuple[Note, ...]


class JointTest:
    """Tests values of several linear functions of the coefficients."""

    def __init__(self, predictor: Predictor, estimator: BoundsEstimator, guard: bool) -> None:
        self._predictor = predictor
        self._estimator = estimator
        self._guard = guard and predictor.may_be_skewed

    def __call__(self, directions: Array, values: Array, alpha: float) -> TestBatch:
        """Test that ``directions @ b`` equals each row of `values`."""
        restrictions = self._restrictions(directions)
        gaps = restrictions.directions @ self._predictor.centre - values @ restrictions.basis.T
        notes = [_EXACT if self._predictor.is_exact else _BRACKETED, *restrictions.notes]
        if self._predictor.is_exact:
            whiten = _whitener(restrictions.first_covariance)
            statistics = np.square(gaps @ whiten.T).sum(axis=1)
            ranks = np.full(len(gaps), len(whiten))
            if len(whiten) < len(directions):
                notes.append(_SINGULAR)
        else:
            solved = [self._least_wald(restrictions, gap, notes) for gap in gaps]
            statistics, ranks = np.reshape(solved, (-1, 2)).T
        critical = quantile(ranks, alpha, restrictions.df)
        pvalues = np.where(statistics > 0, upper_tail(ranks, statistics, restrictions.df), 1.0)
        tests = TestBatch.decide(statistics, critical, pvalues, alpha, ranks.astype(float))
        return tests.noting(*notes).by(LABEL)

    def _restrictions(self, directions: Array) -> _Restrictions:
        """Rewrite the restrictions so that the weights' and the scores' covariances are diagonal.

        The small-sample factors and any bandwidth depend on the basis of the restrictions. This
        basis depends only on the space that they span, so the way that the null is written cannot
        matter.
        """
        predictor = self._predictor
        estimator = self._estimator
        rows = predictor.rows
        sampling = 1.0 if rows.sampling is None else rows.sampling
        middle, half = predictor.outcome
        # Make the restrictions orthonormal, and then rotate them to diagonalise the scores too.
        on_basis = directions @ predictor.inverse
        basis = np.linalg.inv(np.linalg.qr(on_basis.T, mode="r")).T
        weights = predictor.weights(basis @ directions) * sampling
        spread = (predictor.residuals**2 + half**2) * rows.counts
        _, rotation = scipy.linalg.eigh(
            (weights * spread) @ weights.T, (weights * rows.counts) @ weights.T / rows.nobs
        )
        basis = rotation.T @ basis
        directions = basis @ directions
        weights = rotation.T @ weights

        factors, dfs = np.array([estimator.correction(each) for each in weights]).T
        if estimator.dependence.correction and not predictor.is_exact:
            # The test's level was simulated with at least HC1's factor.
            factors = np.maximum(factors, rows.nobs / max(rows.nobs - len(predictor.inverse), 1))
        # Step 2's first V: the midpoints' covariance, plus the half-widths as noise.
        scores = predictor.scores(directions, middle)
        covariance, fitted = estimator.corrected_covariance(scores, factors)
        covariance += (weights * half**2 * rows.counts) @ weights.T / rows.nobs**2
        notes = (*estimator.few_units(weights), *fitted.notes)
        df = float(scipy.stats.hmean(dfs)) if np.isfinite(dfs).all() else np.inf
        if np.isinf(df) and _is_oversized([estimator.effective(each) for each in weights]):
            notes = (*notes, _FEW_ROWS)
        parts = weights * rows.counts / rows.nobs
        return _Restrictions(basis, directions, parts, factors, df, covariance, notes)

    def _least_wald(
        self, restrictions: _Restrictions, gap: Array, notes: list[Note]
    ) -> tuple[float, int]:
        """Give the statistic and its degrees of freedom, by steps 1 to 4.

        `gap` is ``A y - r`` at the midpoints. Any notes are appended to `notes`.
        """
        predictor = self._predictor
        whiten = _whitener(restrictions.first_covariance)
        nearest, outcome = self._nearest(restrictions, gap, whiten)
        if nearest.point.any():
            scores = predictor.scores(restrictions.directions, outcome)
            covariance, _ = self._estimator.corrected_covariance(scores, restrictions.factors)
            whiten = _whitener(covariance)
            nearest, _ = self._nearest(restrictions, gap, whiten)
        if len(whiten) < len(gap):
            notes.append(_SINGULAR)
        distance = float(np.linalg.norm(nearest.point))
        if distance and self._guard:
            # The null lies below this function's lower bound, whose standard error is one.
            direction = nearest.point / distance @ whiten @ restrictions.directions
            correction, tails = self._estimator.of_lower_bound(direction, 1.0)
            distance = max(distance + correction.shift[0], 0) / np.hypot(1, correction.spread[0])
            notes += tails
            if correction.acts:
                notes.append(_SKEWED)
        return distance**2, nearest.codimension

    def _nearest(
        self, restrictions: _Restrictions, gap: Array, whiten: Array
    ) -> tuple[Nearest, Array]:
        """Step 1: give the solution, and the outcomes that reach it."""
        middle, half = self._predictor.outcome
        weights = whiten @ restrictions.weights
        # An open bracket lets A y move without limit along a ray.
        side, row = np.nonzero(np.isinf(self._predictor.ends))
        signs = 2.0 * side - 1
        rays = weights[:, row] * signs
        # Drop the rays of rows whose weight in the restrictions is only rounding.
        rounding = self._predictor.zero * np.abs(weights).max(initial=0)
        rays *= np.abs(rays).max(axis=0, initial=0) > rounding
        is_wide = half > 0
        nearest = nearest_point(whiten @ gap, weights[:, is_wide] * half[is_wide], rays)
        outcome = middle.copy()
        outcome[is_wide] += half[is_wide] * nearest.sides
        np.add.at(outcome, row, signs * nearest.lengths)
        return nearest, outcome


def _is_oversized(counts: list[float]) -> bool:
    """Say whether a 5% test would reject over 10%, with these effective rows for each restriction.

    A squared robust t statistic from n rows has the mean n / (n - 3), and not one.
    """
    rows = np.maximum(counts, 4.0)
    inflation = np.mean(rows / (rows - 3))
    return bool(upper_tail(len(rows), quantile(len(rows), 0.05) / inflation, np.inf) > 0.1)


def _whitener(covariance: Array) -> Array:
    """Give W with ``W @ covariance @ W.T`` the identity, on the directions that have a variance."""
    sizes, vectors = np.linalg.eigh(covariance)
    kept = sizes > _NO_VARIANCE * sizes.max()
    return (vectors[:, kept] / np.sqrt(sizes[kept])).T
