"""Noise in the moments' means that does not come from the rows.

A first stage, simulation draws and the correction for skewness each give loadings L on independent
standard normals. The covariance gains ``L @ L.T``, and every bootstrap draw gains L times a normal
draw, so all methods count them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..numerics.base import Array, Batched, LastCallCache, in_chunks, nonzero
from .base import Covariance

_WIDTH = 50_000  # numbers that a source may hold for one point


class ExtraNoise(ABC):
    """One kind of noise. If it `is_constant`, each array has one entry that serves all points."""

    stream: int  # which of the seed's streams its normals come from
    is_constant = False

    @abstractmethod
    def loadings(self, points: Array) -> Array:
        """Give L: (points, moments, normals)."""

    @abstractmethod
    def variance(self, points: Array) -> Array:
        """Give the diagonal of ``L @ L.T``: (points, moments)."""

    def matrix(self, points: Array) -> Array:
        """Give ``L @ L.T``: (points, moments, moments)."""
        loadings = self.loadings(points)
        return loadings @ loadings.mT

    @abstractmethod
    def select(self, keep: Array | slice) -> Self:
        """Keep some of the moments."""


class OutsideNoise(ExtraNoise):
    """The noise of a first stage and of simulation draws. Each source gives its own loadings."""

    stream = 2

    def __init__(self, sources: tuple[Batched, ...], kept: Array) -> None:
        self._sources = sources
        self._kept = kept  # the places of the moments in use
        self._cached = LastCallCache(self._side_by_side)

    def _side_by_side(self, points: Array) -> Array:
        return np.concatenate([each(points) for each in self._sources], axis=2)[:, self._kept]

    def loadings(self, points: Array) -> Array:
        """Give all the sources' loadings side by side."""
        return self._cached(points)

    def variance(self, points: Array) -> Array:
        """Sum the squares of the loadings."""
        return in_chunks(lambda part: np.square(self.loadings(part)).sum(axis=2), points, _WIDTH)

    def select(self, keep: Array | slice) -> Self:
        """Keep some of the moments."""
        return type(self)(self._sources, self._kept[keep])


@dataclass(frozen=True, eq=False)
class AffineLoadings:
    """Loadings ``constant + points @ slopes``, which cost nothing to evaluate."""

    constant: Array  # (moments, normals)
    slopes: Array | None = None  # (parameters, moments, normals)

    @classmethod
    def read_off(cls, source: Batched, points: Array) -> AffineLoadings:
        """Fit loadings that are known to be affine, from their values at points that span."""
        loadings = source(points)
        middle = points.mean(axis=0)
        spread = nonzero(np.ptp(points, axis=0))
        slopes = np.tensordot(
            np.linalg.pinv((points - middle) / spread) / spread[:, None], loadings, 1
        )
        largest = np.abs(loadings).max(axis=(0, 2))[:, None]
        slopes *= np.abs(slopes) * spread[:, None, None] > 1e-8 * largest  # the rest is rounding
        return cls(loadings.mean(axis=0) - np.tensordot(middle, slopes, 1), slopes)

    def __call__(self, points: Array) -> Array:
        """Evaluate: (points, moments, normals)."""
        if self.slopes is None:
            return np.broadcast_to(self.constant, (len(points), *self.constant.shape))
        return self.constant + np.tensordot(points, self.slopes, 1)


@dataclass(frozen=True, eq=False)
class ScaledLoadings:
    """Another source's loadings, times a factor."""

    source: Batched
    factor: float

    def __call__(self, points: Array) -> Array:
        """Evaluate: (points, moments, normals)."""
        return self.factor * self.source(points)


class NoisyCovariance(Covariance):
    """A covariance, plus that of some extra noise."""

    def __init__(self, rest: Covariance, noise: ExtraNoise) -> None:
        self.rest = rest
        self.noise = noise

    def variance(self, points: Array) -> Array:
        """Give the diagonal: (points, moments)."""
        return self.rest.variance(points) + self.noise.variance(points)

    def matrix(self, points: Array) -> Array:
        """Give the whole matrix: (points, moments, moments)."""
        return self.rest.matrix(points) + self.noise.matrix(points)
