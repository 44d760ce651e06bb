"""Moments that are sums of (function of a row) times (function of the parameters).

The rows are read once, into the means and covariances of the row functions. After that a
parameter value costs nothing that grows with the sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..numerics.base import Array, Batched, LastCallCache, in_chunks
from ..numerics.solvers.qr import tall_qr
from .base import Covariance, Moments, VarianceEstimator, shifted, varies_in_cells, without_rounding
from .layout import Layout

MANY_TERMS = 10  # from this many terms on, a bracket's two sides share their resampled products
_FEW = 1e7  # a number of multiplications that costs next to nothing


@dataclass(frozen=True)
class Affine:
    """Coefficients that are affine in the parameters."""

    constant: Array  # (terms, statements)
    slope: Array  # (parameters, terms, statements)

    @property
    def stacked(self) -> Array:
        """The constant, and then each slope."""
        return np.concatenate([self.constant[None], self.slope])

    def __call__(self, points: Array) -> Array:
        """Evaluate: (points, terms, statements)."""
        flat = points @ self.slope.reshape(len(self.slope), self.constant.size)
        return self.constant + flat.reshape(len(points), *self.constant.shape)


class SeparableMoments(Moments):
    """Statements ``sum over t of features[t] * coefficients(theta)[t]``.

    Parameters
    ----------
    layout : Layout
        The moments' cells and the rows' counts.
    features : ndarray
        Shape (terms, statements, rows).
    coefficients : callable
        Takes points, and returns (points, terms, statements).
    noisy : ndarray
        Shape (terms, statements). False where a feature uses only the conditioning variables.
    """

    def __init__(
        self, layout: Layout, features: Array, coefficients: Batched, noisy: Array
    ) -> None:
        self.layout = layout
        self.features = features
        self.coefficients = (
            coefficients if isinstance(coefficients, Affine) else LastCallCache(coefficients)
        )
        self.noisy = noisy
        self._means = layout.means(features)  # (terms, moments)
        self._line = None  # the means' intercepts and then their slopes, where they are affine
        if isinstance(coefficients, Affine):
            self._line = self._combine(coefficients.stacked)

    def select(self, keep: Array | slice) -> Self:
        """Keep some of the moments."""
        chosen = super().select(keep)
        chosen._means = self._means[:, keep]
        chosen._line = None if self._line is None else self._line[:, keep]
        return chosen

    def values(self, points: Array) -> Array:
        """Evaluate the statements: (points, statements, rows)."""
        coefficients = self.coefficients(points)
        if len(self.features) == 1:
            return coefficients[:, 0, :, None] * self.features
        return np.einsum("bts,tsu->bsu", coefficients, self.features)

    def some_values(self, points: Array, statements: Array) -> Array:
        """Evaluate some of the statements, without touching the others' rows."""
        coefficients = self.coefficients(points)[:, :, statements]
        return np.einsum("bts,tsu->bsu", coefficients, self.features[:, statements])

    def changes(self, point: Array, others: Array) -> Array:
        """Difference the coefficients, not the rows, so that large offsets cost no precision."""
        coefficients = self.coefficients(np.vstack([point, others]))
        return np.einsum("bts,tsu->bsu", coefficients[1:] - coefficients[0], self.features)

    def _mean(self, points: Array) -> Array:
        if self._line is not None:
            return self._line[0] + points @ self._line[1:]
        return in_chunks(
            lambda part: self._combine(self.coefficients(part)), points, self._means.size
        )

    def slopes(self, points: Array, index: Array, steps: Array) -> Array:
        """Difference the coefficients, not the means, so that large offsets cost no precision."""
        if self._line is not None:
            slopes = self._line[1 + index].T
            return np.broadcast_to(slopes, (len(points), *slopes.shape))
        moved = shifted(points, index, steps)
        coefficients = self.coefficients(moved.reshape(-1, points.shape[1]))
        coefficients = coefficients.reshape(*moved.shape[:2], *coefficients.shape[1:])
        return (self._combine(coefficients[1:] - coefficients[0]) / steps[:, None, None]).transpose(
            1, 2, 0
        )

    def _combine(self, coefficients: Array) -> Array:
        return np.einsum("...tk,tk->...k", coefficients[..., self.layout.statement], self._means)

    def varies(self, probes: Array) -> Array:
        """Say which moments have a noisy feature that varies over their cell."""
        terms = np.flatnonzero(self.noisy.any(axis=1))
        features = self.features if len(terms) == len(self.noisy) else self.features[terms]
        noisy = self.noisy[terms][:, self.layout.statement]
        return np.any(varies_in_cells(features, self.layout) & noisy, axis=0)

    def covariance(self, vce: VarianceEstimator) -> SeparableCovariance:
        """Prepare the covariance of the sample means."""
        return SeparableCovariance(self, vce)


class SeparableCovariance(Covariance):
    """A quadratic form in the coefficients.

    Each statement's features are first made orthonormal. Otherwise a large offset, which the
    coefficients cancel, would be squared before it is cancelled.
    """

    def __init__(self, moments: SeparableMoments, vce: VarianceEstimator) -> None:
        self.moments = moments
        self.layout = moments.layout
        self.vce = vce
        features = moments.features
        self._terms: Array | slice = slice(None)
        if vce.conditioning is not None:
            self._terms = np.flatnonzero(moments.noisy.any(axis=1))
            features = features[self._terms] * moments.noisy[self._terms][:, :, None]
        self._sizes = np.maximum(features.max(axis=2), -features.min(axis=2))
        if len(features) == 1:
            self.basis = features
            self._mixing = np.ones((features.shape[1], 1, 1))
        else:
            if vce.conditioning is None and self.layout.whole.all():
                # A constant has no noise.
                features = features - features.mean(axis=2, keepdims=True)
            # With the outcome last, the sides of a bracket share the rest of a long basis.
            order = slice(None, None, -1 if len(features) >= MANY_TERMS else 1)
            basis, mixing = tall_qr(features[order].transpose(1, 2, 0))
            self._mixing = np.ascontiguousarray(mixing[:, :, order])
            self.basis = np.ascontiguousarray(basis.transpose(2, 0, 1))  # (terms, statements, rows)

    def loadings(self, points: Array) -> tuple[Array, Array]:
        """Give the coefficients on the basis (points, terms, moments), and the rounding floor."""
        if self.affine is None:
            mixed, rounding = self._mix(self.moments.coefficients(points))
        else:
            padded = np.ones((len(points), 1 + points.shape[1]))
            padded[:, 1:] = points
            mixed = (padded @ self.affine[0]).reshape(-1, len(self.basis), self.layout.size)
            rounding = np.abs(padded) @ self.affine[1]
        spread = np.einsum("btk,tk->bk", np.abs(mixed), self._spreads)
        return mixed, 1e-14 * spread**2 + rounding**2

    def _mix(self, coefficients: Array) -> tuple[Array, Array]:
        """Move coefficients to the basis. Also give the standard error that rounding may cause."""
        raw = coefficients[:, self._terms]
        statement = self.layout.statement
        mixed = (raw.transpose(2, 0, 1) @ self._mixing.mT).transpose(1, 2, 0)[:, :, statement]
        size = np.einsum("bts,ts->bs", np.abs(raw), self._sizes)[:, statement]
        return mixed, size * (1e-14 / self.layout.nobs**0.5)

    @cached_property
    def affine(self) -> tuple[Array, Array] | None:
        """What `_mix` gives for the constant and for each slope, if the coefficients are affine."""
        coefficients = self.moments.coefficients
        if not isinstance(coefficients, Affine):
            return None
        mixed, rounding = self._mix(coefficients.stacked)
        return mixed.reshape(len(mixed), -1), rounding

    @cached_property
    def loading_slopes(self) -> Array:
        """The derivatives of affine loadings: (moments, terms, parameters)."""
        assert self.affine is not None
        return self.affine[0][1:].reshape(-1, len(self.basis), self.layout.size).T.copy()

    @cached_property
    def diagonal(self) -> Array:
        """Each moment's covariance of the basis: (terms, terms, moments)."""
        width = len(self.basis) * self.layout.size
        # With clusters, the one pass over the rows is most of the cost.
        summed = bool(self.vce.dependence.clusters)
        if width**2 * self.basis.shape[2] <= _FEW or (
            width <= 500 and (summed or self._by_cell is not None)
        ):
            return np.einsum("tksk->tsk", self.whole).copy()
        total = np.zeros((self.layout.size, len(self.basis), len(self.basis)))
        for block in self.vce.scores(self.basis, self.layout):
            block = block.transpose(1, 0, 2)
            total += block @ block.mT
        return total.transpose(1, 2, 0) / self.layout.nobs**2

    @cached_property
    def _spreads(self) -> Array:
        return np.sqrt(np.einsum("ttk->tk", self.diagonal))

    @cached_property
    def _by_cell(self) -> Array | None:
        """The sums for `whole`, where cells hold so small a share of the rows that it pays."""
        rows = self.basis.shape[2]
        width = len(self.basis) * self.layout.size
        if width**2 * rows <= _FEW or self.layout.shares.mean() > 0.2:
            return None
        return self.vce.products_by_cell(self.basis, self.layout)

    @cached_property
    def whole(self) -> Array:
        """The covariance of the basis: (terms, moments, terms, moments)."""
        if self._by_cell is not None:
            return self._by_cell / self.layout.nobs**2
        shape = len(self.basis), self.layout.size
        total = np.zeros((shape[0] * shape[1],) * 2)
        for block in self.vce.scores(self.basis, self.layout):
            block = block.reshape(len(total), -1)
            total += block @ block.T
        return total.reshape(shape * 2) / self.layout.nobs**2

    def variance(self, points: Array) -> Array:
        """Give the diagonal: (points, moments)."""
        width = len(self.basis) * self.layout.size
        return in_chunks(lambda part: self.variance_from(*self.loadings(part)), points, width)

    def variance_from(self, loadings: Array, floor: Array) -> Array:
        """Give the diagonal from what `loadings` returns."""
        half = loadings.transpose(2, 0, 1) @ self.diagonal.transpose(2, 0, 1)
        variance = np.einsum("kbt,btk->bk", half, loadings)
        return np.where(variance > floor, variance, 0.0)

    def matrix(self, points: Array) -> Array:
        """Give the whole matrix: (points, moments, moments)."""
        terms = len(self.basis)
        size = self.layout.size

        def evaluate(part: Array) -> Array:
            loadings, floor = self.loadings(part)
            rows = self.whole.reshape(terms, size, terms * size).transpose(1, 0, 2)
            half = (loadings.transpose(2, 0, 1) @ rows).reshape(size, len(part), terms, size)
            half *= np.ascontiguousarray(loadings)
            return without_rounding(half.sum(axis=2).transpose(1, 0, 2), floor)

        return in_chunks(evaluate, points, terms * size**2)
