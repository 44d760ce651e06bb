"""Bounds on what OLS or 2SLS would give on an outcome that is seen only in brackets.

Beresteanu and Molinari, "Asymptotic Properties for a Class of Partially Identified Models"; Stoye,
"Bounds on Generalized Linear Predictors with Incomplete Outcome Data"; Bontemps, Magnac and Maurin,
"Set Identified Linear Models".

A linear function c'b of the coefficients is a weighted mean of ``a * y``, where `a` depends only on
the regressors and instruments. It is greatest if y is the upper edge where a > 0 and the lower edge
where a < 0, and least the other way round. A bound's score is `a` times the residual of that y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..covariance.skewness import Powers
from ..covariance.tails import few_under_the_cap, is_heavy_tailed, unseen_in_a_group
from ..data.fixed_effects import FixedEffects
from ..exceptions import InputError, counted, listing
from ..formula.regression.absorb import ABSORBED, COLLINEAR, absorbing
from ..formula.regression.design import Evaluator
from ..formula.regression.reading import Regression, open_brackets
from ..inference.hotelling import upper_tail
from ..moments.layout import RowWeights
from ..numerics.base import Array
from ..numerics.solvers.qr import independent, orthonormal, qr_factor
from ..report.record import Facts
from ..support.notes import Note
from .bounds.covariance import ScoreCovariance
from .bounds.scores import Bounds, BoundsEstimator, BoundsWithScores

_ZERO = 1e-10  # a weight below this share of the largest |a| is a rounded zero
_ZERO_ABSORBED = 1e-7  # the same with fixed effects, which an iterative solver takes out
_DISAGREE = 0.01  # the p-value of Hansen's J test below which a warning is given
_WEAK = 10.0  # Staiger and Stock's rule for the first-stage F
_VERY_LARGE = 1e6  # a first-stage F above this is shown only as "over" it
_SMALL_LEVELS = 10  # mean rows in an absorbed level, below which clustering on it is suggested
_IRRELEVANT = 1e-9  # a first-stage fit that adds a smaller share of its regressor adds nothing
_REPEATED = 1e-9  # an instrument that adds a smaller share of its length repeats the others
_NO_RESIDUAL = 1e-12  # scores below this share of the outcome's own terms are rounding


@dataclass(frozen=True, eq=False)
class InstrumentFit:
    """The regression of the regressors on the instruments."""

    basis: Array  # (instruments, rows), orthonormal
    loadings: Array  # (instruments, regressors)
    exogenous: Array  # (regressors,)


class Predictor(BoundsWithScores):
    """The best linear predictor of a bracketed outcome.

    Parameters
    ----------
    ends : ndarray
        Shape (2, rows): the lower and the upper edges.
    regressors : ndarray
        Shape (coefficients, rows), with any fixed effects taken out.
    factor : ndarray
        The triangular factor of the regressors, or of their first-stage fits.
    rows : RowWeights
        The rows' weights.
    first_stage : InstrumentFit, optional
        For 2SLS.
    effects : FixedEffects, optional
        The absorbed factors.
    edges : sequence of str
        The names of the lower and the upper edge, for messages.
    """

    def __init__(
        self,
        ends: Array,
        regressors: Array,
        factor: Array,
        rows: RowWeights,
        first_stage: InstrumentFit | None,
        effects: FixedEffects | None,
        edges: Sequence[str],
    ) -> None:
        self.ends = ends
        self._regressors = regressors
        self.rows = rows
        self.first_stage = first_stage
        self.effects = effects
        self._edges = edges
        # Turns coefficients on the orthonormal basis into those on the regressors.
        self.inverse = scipy.linalg.solve_triangular(factor, np.eye(len(factor)))
        self._factor = factor

    @cached_property
    def basis(self) -> Array:
        """The orthonormal basis of the regressors, or of their first-stage fits."""
        if self.first_stage is None:
            return orthonormal(self._regressors, self._factor)
        return (self.first_stage.loadings @ self.inverse).T @ self.first_stage.basis

    @cached_property
    def _open(self) -> Array:
        return np.isinf(self.ends)

    @cached_property
    def outcome(self) -> tuple[Array, Array]:
        """The brackets' midpoints and half-widths. An open edge is replaced by the other edge."""
        low, high = np.where(self._open, self.ends[::-1], self.ends)
        if (unknown := self._open.all(axis=0)).any():
            low[unknown] = high[unknown] = 0.0 if unknown.all() else np.median(low[~unknown])
        return (low + high) / 2, (high - low) / 2

    @cached_property
    def is_exact(self) -> bool:
        """Whether every bracket is one number."""
        return bool((self.ends[0] == self.ends[1]).all())

    def _regress(self, outcome: Array) -> tuple[Array, Array]:
        """Give the coefficients and the residuals of one outcome."""
        if self.effects is not None:
            outcome = self.effects.demean(outcome)
        on_basis = self.basis @ (outcome * self.rows.shares)
        coefficients = self.inverse @ on_basis
        if self.first_stage is None:
            return coefficients, outcome - on_basis @ self.basis
        return coefficients, outcome - coefficients @ self._regressors

    @cached_property
    def middle(self) -> tuple[Array, Array]:
        """The coefficients and residuals of the brackets' middles."""
        return self._regress(self.outcome[0])

    @property
    def centre(self) -> Array:  # type: ignore[override]
        """The coefficients of the brackets' middles."""
        return self.middle[0]

    @property
    def residuals(self) -> Array:  # type: ignore[override]
        """The residuals of the brackets' middles."""
        return self.middle[1]

    @cached_property
    def scale(self) -> Array:  # type: ignore[override]
        """Rough standard errors of the coefficients, as units for a search."""
        spread = np.sqrt((self.middle[1] ** 2 + self.outcome[1] ** 2) @ self.rows.shares)
        return np.linalg.norm(self.inverse, axis=1) * (spread or 1.0) / np.sqrt(self.rows.nobs)

    @cached_property
    def _edge_residuals(self) -> Array:
        """The residuals of the lower and of the upper edges: (2, rows)."""
        return self.middle[1] + np.array([[-1], [1]]) * self._regress(self.outcome[1])[1]

    @cached_property
    def _far_residuals(self) -> Array:
        """J of `covariance.skewness` for each edge's residuals, on the scale of one row: (2,).

        It is capped at the widest bracket. So the correction shrinks to nothing as the brackets do,
        and an exact outcome gets the interval of OLS.
        """
        widest = 2 * self.outcome[1].max()
        return Powers.of([(self._edge_residuals, self.rows.shares)]).far.clip(-widest, widest)

    @property
    def may_be_skewed(self) -> bool:  # type: ignore[override]
        """Whether the correction for skewness may act."""
        return not self.is_exact

    @cached_property
    def _far_cap(self) -> list[Note]:
        """A warning, if a few rows in a very wide bracket drive the bounds."""
        return few_under_the_cap(2 * self.outcome[1], self._edge_residuals, self.rows.counts)

    @cached_property
    def may_be_heavy(self) -> bool:  # type: ignore[override]
        """Whether an edge has a heavy tail. A far cap has a warning of its own."""
        counts = self.rows.counts
        is_heavy = any(
            is_heavy_tailed(residuals, counts, edge)
            for residuals, edge in zip(self._edge_residuals, self.ends, strict=True)
        )
        return is_heavy and not self._far_cap

    @cached_property
    def _has_a_usual_value(self) -> bool:
        """Whether many rows share one bracket, as where an outcome is rare."""
        low = self.ends[0, :: 1 + self.rows.size // 1000]
        return bool(np.mean(low == np.median(low)) > 0.3)

    def _overidentification(self, estimator: BoundsEstimator) -> float:
        """Give the p-value of Hansen's J test, or one if there is no spare instrument."""
        if (stage := self.first_stage) is None or len(stage.basis) == len(self.inverse):
            return 1.0
        # The combinations of the instruments that are orthogonal to the first-stage fits.
        spare = (
            np.linalg.qr(stage.loadings, mode="complete").Q[:, len(self.inverse) :].T @ stage.basis
        )
        moments = spare * self.residuals
        weights = 1.0 if self.rows.sampling is None else self.rows.sampling
        means = moments @ self.rows.shares
        factor, df = estimator.correction(spare[0] * weights)
        covariance = factor * estimator.covariance((moments - means[:, None]) * weights)
        return float(upper_tail(len(means), means @ np.linalg.pinv(covariance) @ means, df))

    @property
    def zero(self) -> float:
        """The share of the largest weight below which a weight is rounding."""
        return _ZERO if self.effects is None else _ZERO_ABSORBED

    def weights(self, directions: Array) -> Array:
        """Give each row's `a` in some linear functions of the coefficients: (..., rows)."""
        a = directions @ self.inverse @ self.basis
        size = np.abs(a)
        a[size < self.zero * size.max(axis=-1, keepdims=True)] = 0.0
        return a

    def scores(self, directions: Array, outcome: Array) -> Array:
        """Give the scores of some linear functions, for one outcome: (functions, rows)."""
        return self._scores(directions, self.weights(directions), self._regress(outcome)[1])

    def _scores(self, directions: Array, a: Array, residuals: Array) -> Array:
        """Give `a` times the residuals, plus any first-stage term, times the sampling weights."""
        scores = a * residuals
        stage = self.first_stage
        if stage and len(stage.basis) > len(self.inverse) and not self.is_exact:
            # A chosen y need not meet the extra restrictions, so the first stage's error counts.
            fits = (residuals * self.rows.shares) @ stage.basis.T @ stage.basis
            scores += (directions @ self.inverse @ self.inverse.T @ self._regressors - a) * fits
        rounding = _NO_RESIDUAL * np.abs(a * self.outcome[0]).max(axis=-1)
        scores[np.abs(scores).max(axis=1) < rounding] = 0.0
        return scores if self.rows.sampling is None else scores * self.rows.sampling

    def bounds(self, direction: Array) -> Bounds:
        """Bound ``direction @ b``."""
        half = self.outcome[1]
        coefficients, residuals = self.middle
        a = self.weights(direction)

        # The extreme outcomes are ``midpoint -+ sign(a) * half``. The regression is linear in y, so
        # one more regression gives both bounds.
        sides = np.array([[-1.0], [1.0]])
        if self.is_exact:
            coefficient_change = np.zeros_like(coefficients)
            residual_change = np.zeros_like(residuals)
        else:
            coefficient_change, residual_change = self._regress(np.sign(a) * half)
        coefficients = coefficients + sides * coefficient_change
        scores = self._scores(direction, a, residuals + sides * residual_change)

        values = coefficients @ direction
        # A bound is infinite if it takes an open edge in any row.
        open_rows = np.zeros((2, 2), dtype=int)  # bounds by edges
        if self._open.any():
            takes_lower = np.array([a > 0, a < 0])  # for each bound
            open_rows[:, 0] = (takes_lower & self._open[0]).sum(axis=1)
            open_rows[:, 1] = (takes_lower[::-1] & self._open[1]).sum(axis=1)
            values = np.where(open_rows.any(axis=1), sides[:, 0] * np.inf, values)
        if self.rows.sampling is not None:
            a *= self.rows.sampling
        far = None
        if self.may_be_skewed:
            # J for the rows with the most negative and most positive a, each at the edge it takes.
            extremes = np.array([a.min(initial=0), a.max(initial=0)]) / self.rows.nobs
            low, high = np.outer(self._far_residuals, extremes)
            far = np.array([[high[0], low[0]], [low[1], high[1]]])
        notes: tuple[Note, ...] = (self._open_note(),) if open_rows.any() else ()
        if self._has_a_usual_value:
            notes += tuple(unseen_in_a_group(a, self.ends, self.rows.counts))
        return Bounds(
            values, sides[:, 0] > 0, scores, a[None] / np.abs(a).max(), coefficients, notes, far
        )

    def _open_note(self) -> Note:
        """Word one warning for every bound that an open bracket makes infinite."""
        cause = open_brackets(self._edges, self._open.sum(axis=1))
        text = f"{cause}. Unless you state a cap, that makes a lower or upper bound infinite"
        return Note(text, warn=True)

    def variance_factor(self, estimator: ScoreCovariance, weights: Array, count: float) -> float:
        """Correct for the fitted coefficients, and with clusters for each cluster's leverage."""
        dependence = estimator.dependence
        effective = estimator.effective
        absorbed = self.effects.fitted(dependence) if self.effects else 0
        if dependence.correction is True and effective.kinds and not dependence.by_design:
            factor = max(kind.unbiasing(weights, self.basis) for kind in effective.kinds)
            return factor * (dependence.nobs - 1) / max(dependence.nobs - max(absorbed, 1), 1)
        return dependence.factor(
            count, effective.overall, len(self.inverse) + absorbed, absorbed > 0
        )

    def first_stage_f(self, estimator: BoundsEstimator) -> dict[int, float]:
        """Give Montiel Olea and Pflueger's effective F, for each endogenous regressor by its place.

        With one excluded instrument it is the square of that instrument's robust t value.
        """
        stage = self.first_stage
        if stage is None:
            return {}
        f_statistics = {}
        for j in np.flatnonzero(~stage.exogenous).tolist():
            coefficients, scores, weights = self.relevance(j)
            noise = np.trace(estimator.covariance(scores)) * estimator.correction(weights)[0]
            f_statistics[j] = float(coefficients @ coefficients / noise) if noise else np.inf
        return f_statistics

    def facts(self, estimator: BoundsEstimator) -> Facts:
        """Report the weakest first stage."""
        if self.first_stage is None:
            return ()
        least = min(self.first_stage_f(estimator).values())
        shown = f"{least:,.1f}" if least < _VERY_LARGE else f"over {_VERY_LARGE:,.0f}"
        return (("First-stage F", shown),)

    def notes(self, estimator: BoundsEstimator, names: Sequence[str]) -> list[Note]:
        """Describe the estimand, and warn of a weak first stage."""
        regression = "OLS" if self.first_stage is None else "2SLS"
        dependence = estimator.dependence
        notes = [
            Note(f"The sets bound what {regression} would give on the exact outcome.", minor=True)
        ]
        for j, value in self.first_stage_f(estimator).items():
            if value < _WEAK:
                text = (
                    f"The instruments are weak for {names[j]}: its first-stage F is {value:.1f}, "
                    f"under {_WEAK:g}, so the intervals may be far too short."
                )
                if not self.effects:
                    text += " Those of estimand='conditional_mean' hold with weak instruments."
                notes.append(Note(text, warn=True))
        if not self.is_exact:
            notes += self._far_cap
        elif (pvalue := self._overidentification(estimator)) < _DISAGREE:
            text = (
                f"The instruments disagree (Hansen's J test, p-value {pvalue:.3f}). The usual 2SLS "
                "errors, which are shown, are then too small. Try each instrument alone."
            )
            notes.append(Note(text, warn=True))
        if self.effects and dependence.unit_name == "rows":
            name, levels = max(self.effects.levels.items(), key=lambda each: each[1])
            if dependence.nobs < _SMALL_LEVELS * levels:
                text = f"The levels of {name} have few rows each, so consider clustering on it."
                notes.append(Note(text))
        return notes

    def relevance(self, j: int) -> tuple[Array, Array, Array]:
        """Give what the instruments explain of regressor `j`, beyond the other regressors' fits.

        Returns the coefficients on an orthonormal basis, their scores, and the rows' weights in the
        first of them. With several endogenous regressors this is Sanderson and Windmeijer's
        conditional first stage.
        """
        assert self.first_stage is not None
        loadings = self.first_stage.loadings
        others = np.arange(len(self.inverse)) != j
        rotation, factor = np.linalg.qr(loadings[:, others], mode="complete")
        used = int(others.sum())
        # Regressor j less its 2SLS fit on the other regressors.
        mix = np.ones(len(others))
        mix[others] = -np.linalg.solve(factor[:used], rotation[:, :used].T @ loadings[:, j])
        residuals = mix @ self._regressors - (loadings @ mix) @ self.first_stage.basis
        beyond = rotation[:, used:].T @ self.first_stage.basis
        if self.rows.sampling is not None:
            beyond *= self.rows.sampling
        return (rotation[:, used:].T @ loadings[:, j], beyond * residuals, beyond[0])


def predictor_of(
    regression: Regression, evaluator: Evaluator, most_numbers: float = np.inf
) -> Predictor:
    """Set up OLS, or 2SLS on the terms after ``|`` and the exogenous regressors."""
    ends = regression.ends
    design = regression.design
    rows = regression.rows
    effects = regression.effects
    exogenous = regression.exogenous
    if exogenous.all():
        return Predictor(
            ends, design.values, regression.factor, rows, None, effects, regression.pieces
        )

    # The instruments are the exogenous regressors, and then the other terms after the bar.
    listed = evaluator.design(regression.pieces[3], most_numbers)
    if effects:
        listed, spreads = absorbing(listed, rows, effects)
    excluded = [j for j, name in enumerate(listed.names) if name not in design.names]
    columns = np.vstack([design.values[exogenous], listed.values[excluded]])
    n_exogenous = int(exogenous.sum())
    # Drop the instruments that repeat earlier ones.
    factor = qr_factor(columns, rows.shares)
    lengths = np.linalg.norm(factor, axis=0)
    lengths[:n_exogenous] *= COLLINEAR / ABSORBED  # these are known to be independent
    if effects:
        lengths[n_exogenous:] = spreads[excluded]
    chosen = independent(factor, lengths, ABSORBED if effects else _REPEATED)
    endogenous = listing(np.array(design.names)[~exogenous])
    if len(chosen) < len(exogenous):
        raise InputError(
            f"2SLS needs an instrument for each of {endogenous}, but the formula has "
            f"{counted(len(chosen) - n_exogenous, 'excluded instrument')}. List the exogenous "
            "regressors after | too. For fixed effects, use absorb."
        )
    # The first stage: each regressor's coefficients on an orthonormal basis of the instruments.
    columns = columns[chosen]
    basis = orthonormal(columns, qr_factor(columns, rows.shares))
    loadings = np.array([basis @ (column * rows.shares) for column in design.values]).T
    fitted = np.asarray(np.linalg.qr(loadings, mode="r"))
    if (np.abs(np.diag(fitted)) <= _IRRELEVANT * np.abs(np.diag(regression.factor))).any():
        raise InputError(
            f"The instruments explain nothing of {endogenous} beyond the other regressors, so "
            "2SLS does not exist. Use estimand='conditional_mean'."
        )
    stage = InstrumentFit(basis, loadings, exogenous)
    return Predictor(ends, design.values, fitted, rows, stage, effects, regression.pieces)
