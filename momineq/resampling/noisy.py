"""Draws of moments that also have noise from outside the rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..moments.base import Covariance, Moments, VarianceEstimator, studentise
from ..moments.extra_noise import NoisyCovariance
from ..numerics.base import Array, LastCallCache, nonzero
from .draws import CompiledDraws, Draws, Resampled, Resampling

_MOST_KEPT = 20_000_000  # the most numbers in the draws of a constant noise that are cached
_COSTLY = 1e8  # multiplications, from which a product is taken in single precision


def _product(loadings: Array, normals: Array) -> Array:
    """Multiply. Single precision halves the time, and is far finer than any quantile of draws."""
    if loadings.size * normals.shape[1] < _COSTLY:
        return loadings @ normals
    sizes = nonzero(np.sqrt(np.vecdot(loadings, loadings)))[:, None]
    unit_rows = np.divide(loadings, sizes, out=np.empty(loadings.shape, np.float32))
    return sizes * (unit_rows @ normals.astype(np.float32))


def draws_of(
    moments: Moments,
    covariance: Covariance,
    vce: VarianceEstimator,
    resampling: Resampling,
    own: bool,
    seed: int,
) -> Draws:
    """Resample the rows, and add each kind of extra noise that the covariance has."""
    if isinstance(covariance, NoisyCovariance):
        rest = draws_of(moments, covariance.rest, vce, resampling, own, seed)
        return NoisyDraws(rest, covariance, seed)
    return Draws.of(moments, covariance, vce, resampling, own)


class NoisyDraws(Draws):
    """Some draws, plus the extra noise's loadings times normal draws."""

    covariance: NoisyCovariance

    def __init__(self, rest: Draws, covariance: NoisyCovariance, seed: int) -> None:
        super().__init__(rest.moments, covariance, rest.vce, rest.resampling, rest.own)
        self._rest = rest
        self._noise = covariance.noise
        self._seed = seed
        self._normals = np.zeros((0, 0))
        self._constant: Array | None = None
        self._studentised = LastCallCache(self._studentise)  # the moments may be read in parts

    @property
    def stored(self) -> int:
        """The numbers that every batch of points reads."""
        return self._rest.stored

    def prepare(self) -> None:
        """Compile the other draws."""
        self._rest.prepare()

    def _normals_for(self, loadings: Array) -> Array:
        """Give the standard normals: (normals, draws)."""
        if len(self._normals) != loadings.shape[-1]:
            rng = np.random.default_rng([self._seed, self._noise.stream])
            self._normals = rng.standard_normal((loadings.shape[-1], self.n_draws))
        return self._normals

    def _constant_draws(self, points: Array, kept: Array | slice = slice(None)) -> Array:
        """Give the draws of a noise that is the same at all points: (kept moments, draws)."""
        loadings = self._noise.loadings(points)[0]
        normals = self._normals_for(loadings)
        if len(loadings) * self.n_draws > _MOST_KEPT:
            return _product(loadings[kept], normals)
        if self._constant is None:
            self._constant = _product(loadings, normals)
        return self._constant[kept]

    def _studentise(self, points: Array) -> Array:
        """Stack t values, standard errors, and the others' share of those: (3, moments, points)."""
        rest = self.covariance.rest.variance(points)
        errors = np.sqrt(rest + self._noise.variance(points))
        t = studentise(self.moments.mean(points), errors)
        share = np.where(errors > 0, np.sqrt(rest) / nonzero(errors), 1.0)
        return np.array([t.T, nonzero(errors).T, share.T])

    @staticmethod
    def _joined(t: Array, share: Array, drawn: Resampled, added: Array) -> Resampled:
        """Add the noise, in place. A draw's own variance gains what the sample's does."""
        deviation = drawn.deviation
        ratio = drawn.ratio
        deviation *= share
        deviation += added
        if ratio is not None:
            variance = np.square(np.divide(share, ratio, out=ratio), out=ratio)
            variance += 1 - share**2
            ratio = np.reciprocal(np.sqrt(variance, out=variance), out=variance)
        return Resampled(t, deviation, ratio)

    def at(self, points: Array, which: Array | None = None) -> Resampled:
        """Take every draw at every point, for all moments or only `which`."""
        drawn = self._rest.at(points, which)
        kept = slice(None) if which is None else which
        if not self._noise.variance(points)[:, kept].any():
            return drawn
        t, errors, share = self._studentised(points)[:, kept, :, None].copy()
        if self._noise.is_constant:
            added = self._constant_draws(points, kept)[:, None] / errors
        else:
            loadings = self._noise.loadings(points).transpose(1, 0, 2)[kept]
            added = (loadings / errors) @ self._normals_for(loadings)
        return self._joined(t, share, drawn, added)

    def paired(self, points: Array, draws: Array) -> Resampled:
        """Take one draw at each point."""
        drawn = self._rest.paired(points, draws)
        if not self._noise.variance(points).any():
            return drawn
        t, errors, share = self._studentised(points).copy()
        if self._noise.is_constant:
            added = self._constant_draws(points)[:, draws]
        else:
            loadings = self._noise.loadings(points).transpose(1, 0, 2)
            added = np.vecdot(loadings, self._normals_for(loadings).T[draws])
        return self._joined(t, share, drawn, added / errors)

    @property
    def derivatives(self) -> Callable[[Array, Array, float], Array] | None:
        """A constant noise only adds terms to the formula of compiled draws."""
        rest = self._rest
        if isinstance(rest, CompiledDraws) and rest.derivatives and self._noise.is_constant:
            return partial(self._derivatives, rest)
        return None

    def _derivatives(self, rest: CompiledDraws, points: Array, draws: Array, kappa: float) -> Array:
        added = self._constant_draws(points)[:, draws]
        return rest.quotient_rule(points, draws, kappa, added, self._noise.variance(points))

    def own_correlations(self, point: Array) -> Array:
        """Give each draw's own correlation matrix, with the sample's standard errors."""
        _, errors, share = self._studentised(point[None])[..., 0]
        added = self._noise.matrix(point[None])[0] / np.outer(errors, errors)
        return self._rest.own_correlations(point) * np.outer(share, share) + added
