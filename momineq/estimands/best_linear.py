"""Bounds on what OLS or 2SLS would give on an outcome that is seen only in brackets.

Beresteanu and Molinari, "Asymptotic Properties for a Class of Partially Identified Models"; Stoye,
"Bounds on Generalized Linear Predictors with Incomplete Outcome Data"; Bontemps, Magnac and Maurin,
"Set Identified Linear Models".

A linear function c'b of the coefficients is a weighted mean of ``a * y``, where `a` depends only on
the regressors and instruments. It is greatest if y is the upper edge where a > 0 and the lower edge
where a < 0, and least the other way round. A bound's score is `a` times the residual of that y.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..data.fixed_effects import FixedEffects
from ..moments.layout import Layout
from ..moments.rows import RowWeights
from ..numerics.base import Array
from ..numerics.solvers.qr import orthonormal

# A smaller share of the largest |a| is a zero, after rounding or after an iterative solver.
_ZERO, _ZERO_ABSORBED = 1e-10, 1e-7
_NO_RESIDUAL = 1e-12  # scores below this share of the outcome's own terms are rounding


@dataclass(frozen=True)
class Bounds:
    """The lower and the upper bound on one linear function of the coefficients."""

    values: Array  # (2,), infinite where an open bracket decides
    coefficients: Array  # (2, coefficients): that reach each bound
    open_rows: Array  # (2, 2): for each bound, how many open lower and upper edges it takes
    scores: Array  # (2, rows), whose sums over independent units give the covariance
    weights: Array  # (rows,): of each row in the bounds, up to a scale


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of the regressors on the instruments."""

    basis: Array  # (instruments, rows), orthonormal
    loadings: Array  # (instruments, regressors)
    exogenous: Array  # (regressors,)


class Predictor:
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
    first_stage : FirstStage, optional
        For 2SLS.
    effects : FixedEffects, optional
        The absorbed factors.
    """

    def __init__(
        self,
        ends: Array,
        regressors: Array,
        factor: Array,
        rows: RowWeights,
        first_stage: FirstStage | None = None,
        effects: FixedEffects | None = None,
    ) -> None:
        self.ends, self._regressors, self.rows = ends, regressors, rows
        self.first_stage, self.effects = first_stage, effects
        self.inverse = scipy.linalg.solve_triangular(factor, np.eye(len(factor)))  # from basis to b
        self._factor = factor

    @cached_property
    def layout(self) -> Layout:
        """The rows, as a `Dependence` takes them."""
        return Layout.plain([], np.zeros(0, dtype=bool), self.rows)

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
    def _outcome(self) -> tuple[Array, Array]:
        """The brackets' middles and half-widths. An open edge stands at the other one."""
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
        return self._regress(self._outcome[0])

    @cached_property
    def scale(self) -> Array:
        """Rough standard errors of the coefficients, as units for a search."""
        spread = np.sqrt((self.middle[1] ** 2 + self._outcome[1] ** 2) @ self.rows.shares)
        return np.linalg.norm(self.inverse, axis=1) * (spread or 1.0) / np.sqrt(self.rows.nobs)

    def bounds(self, direction: Array) -> Bounds:
        """Bound ``direction @ b``."""
        (middle, half), (coefficients, residuals) = self._outcome, self.middle
        on_basis = direction @ self.inverse
        a = on_basis @ self.basis
        size = np.abs(a)
        a[size < (_ZERO if self.effects is None else _ZERO_ABSORBED) * size.max()] = 0.0

        # The regression is linear in y, so one more serves both bounds.
        sides = np.array([[-1.0], [1.0]])
        if self.is_exact:
            shift, moved = np.zeros_like(coefficients), np.zeros_like(residuals)
        else:
            shift, moved = self._regress(np.sign(a) * half)
        coefficients, residuals = coefficients + sides * shift, residuals + sides * moved
        scores = a * residuals
        if (stage := self.first_stage) and len(stage.basis) > len(direction) and not self.is_exact:
            # A chosen y need not meet the extra restrictions, so the first stage's error counts.
            fits = (residuals * self.rows.shares) @ stage.basis.T @ stage.basis
            scores += ((self.inverse @ on_basis) @ self._regressors - a) * fits
        scores[np.abs(scores).max(axis=1) < _NO_RESIDUAL * np.abs(a * middle).max()] = 0.0

        values, open_rows = coefficients @ direction, np.zeros((2, 2), dtype=int)
        if self._open.any():
            takes_lower = np.array([a > 0, a < 0])  # for each bound
            open_rows[:, 0] = (takes_lower & self._open[0]).sum(axis=1)
            open_rows[:, 1] = (takes_lower[::-1] & self._open[1]).sum(axis=1)
            values = np.where(open_rows.any(axis=1), sides[:, 0] * np.inf, values)
        if self.rows.sampling is not None:
            scores *= self.rows.sampling
            a *= self.rows.sampling
        return Bounds(values, coefficients, open_rows, scores, a / np.abs(a).max())

    def observations(self, point: Array) -> Array:
        """Give each coefficient's inequalities, with a bound plus its score: (rows, moments)."""
        columns = []
        for direction, value in zip(np.eye(len(point)), point, strict=True):
            bounds = self.bounds(direction)
            scores = (
                bounds.scores if self.rows.sampling is None else bounds.scores / self.rows.sampling
            )
            lower, upper = bounds.values[:, None] + scores
            columns += [lower - value, value - upper]
        return np.column_stack(columns)

    def relevance(self, j: int) -> tuple[Array, Array, Array]:
        """Give what the instruments explain of regressor `j`, beyond the other regressors' fits.

        Returns those coefficients on an orthonormal basis, their scores, and the rows' weights in
        one of them. With
        several endogenous regressors this is Sanderson and Windmeijer's conditional first stage.
        """
        assert self.first_stage is not None
        loadings, others = self.first_stage.loadings, np.arange(len(self.inverse)) != j
        rotation, factor = np.linalg.qr(loadings[:, others], mode="complete")
        used = int(others.sum())
        mix = np.ones(len(others))
        mix[others] = -np.linalg.solve(factor[:used], rotation[:, :used].T @ loadings[:, j])
        residuals = mix @ self._regressors - (loadings @ mix) @ self.first_stage.basis
        beyond = rotation[:, used:].T @ self.first_stage.basis
        if self.rows.sampling is not None:
            beyond *= self.rows.sampling
        return (
            rotation[:, used:].T @ loadings[:, j],
            beyond * residuals,
            beyond[0],
        )
