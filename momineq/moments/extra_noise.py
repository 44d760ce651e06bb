"""Noise in the moments' means that does not come from the rows.

A first stage, simulation draws and the pseudo-counts of rare shares each give loadings L on
independent standard normals. The covariance gains ``L @ L.T``, and every bootstrap draw gains L
times a normal draw, so all methods count them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.base import Array, Batched, LastCallCache, in_chunks, nonzero
from .base import Covariance


@dataclass(frozen=True, eq=False)
class ExtraNoise:
    """Some sources of noise. Each takes points, and gives loadings (points, moments, normals)."""

    sources: tuple[Batched, ...]
    kept: Array | None = None  # the moments in use, if not all

    def __call__(self, points: Array) -> Array:
        """Give all the loadings side by side."""
        found = np.concatenate([each(points) for each in self.sources], axis=2)
        return found if self.kept is None else found[:, self.kept]

    def select(self, keep: Array | slice) -> ExtraNoise:
        """Keep some of the moments."""
        if isinstance(keep, slice):
            return self
        return ExtraNoise(
            self.sources, np.flatnonzero(keep) if self.kept is None else self.kept[keep]
        )


@dataclass(frozen=True, eq=False)
class AffineLoadings:
    """Loadings ``constant + points @ slopes``, which cost nothing to evaluate."""

    constant: Array  # (moments, normals)
    slopes: Array | None = None  # (parameters, moments, normals)

    @classmethod
    def read_off(cls, source: Batched, points: Array) -> AffineLoadings:
        """Fit loadings that are known to be affine, from their values at points that span."""
        found, middle = source(points), points.mean(axis=0)
        spread = nonzero(np.ptp(points, axis=0))
        slopes = np.tensordot(
            np.linalg.pinv((points - middle) / spread) / spread[:, None], found, 1
        )
        slopes *= (
            np.abs(slopes) * spread[:, None, None] > 1e-8 * np.abs(found).max(axis=(0, 2))[:, None]
        )
        return cls(found.mean(axis=0) - np.tensordot(middle, slopes, 1), slopes)

    def __call__(self, points: Array) -> Array:
        """Evaluate: (points, moments, normals)."""
        if self.slopes is None:
            return np.broadcast_to(self.constant, (len(points), *self.constant.shape))
        return self.constant + np.tensordot(points, self.slopes, 1)


class NoisyCovariance(Covariance):
    """The rows' covariance, plus that of the extra noise."""

    def __init__(self, rows: Covariance, noise: ExtraNoise) -> None:
        self.rows, self.noise = rows, LastCallCache(noise)

    def variance(self, points: Array) -> Array:
        """Give the diagonal: (points, moments)."""
        return in_chunks(self._variance, points, 50_000)

    def _variance(self, points: Array) -> Array:
        loadings = self.noise(points)
        return self.rows.variance(points) + np.vecdot(loadings, loadings)

    def matrix(self, points: Array) -> Array:
        """Give the whole matrix: (points, moments, moments)."""
        loadings = self.noise(points)
        return self.rows.matrix(points) + loadings @ loadings.mT
