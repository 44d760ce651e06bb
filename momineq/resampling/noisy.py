"""Draws of moments that also have noise from outside the rows."""

from __future__ import annotations

import numpy as np

from ..moments.base import studentise
from ..moments.extra_noise import NoisyCovariance
from ..numerics.base import Array, nonzero
from .draws import Draws, Resampled


class NoisyDraws(Draws):
    """The rows' draws, plus the extra noise's loadings times normal draws."""

    covariance: NoisyCovariance

    def __init__(self, rows: Draws, covariance: NoisyCovariance, seed: int) -> None:
        super().__init__(rows.moments, covariance, rows.vce, rows.resampling, rows.own)
        self._rows, self._seed, self._normals = rows, seed, np.zeros((0, 0))

    def prepare(self) -> None:
        """Compile the rows' draws."""
        self._rows.prepare()

    def _parts(self, points: Array, which: Array | None) -> tuple[Array, Array, Array]:
        """Give t values and the rows' share of the standard errors, and studentised loadings."""
        loadings, rows = self.covariance.noise(points), self.covariance.rows.variance(points)
        if len(self._normals) != loadings.shape[2]:
            self._normals = np.random.default_rng([self._seed, 2]).standard_normal(
                (loadings.shape[2], self.n_draws)
            )
        errors = np.sqrt(rows + np.vecdot(loadings, loadings))
        t, kept = (
            studentise(self.moments.mean(points), errors),
            slice(None) if which is None else which,
        )
        scaled = (loadings / nonzero(errors)[:, :, None]).transpose(1, 0, 2)
        return t.T[kept], (np.sqrt(rows) / nonzero(errors)).T[kept], scaled[kept]

    @staticmethod
    def _joined(t: Array, share: Array, drawn: Resampled, added: Array) -> Resampled:
        """Add the noise. A draw's own variance gains what the sample's does."""
        ratio = (
            None if drawn.ratio is None else (np.square(share / drawn.ratio) + 1 - share**2) ** -0.5
        )
        return Resampled(t, share * drawn.deviation + added, ratio)

    def at(self, points: Array, which: Array | None = None) -> Resampled:
        """Take every draw at every point, for all moments or only `which`."""
        t, share, loadings = self._parts(points, which)
        return self._joined(
            t[..., None], share[..., None], self._rows.at(points, which), loadings @ self._normals
        )

    def paired(self, points: Array, draws: Array) -> Resampled:
        """Take one draw at each point."""
        t, share, loadings = self._parts(points, None)
        return self._joined(
            t, share, self._rows.paired(points, draws), np.vecdot(loadings, self._normals.T[draws])
        )

    def own_correlations(self, point: Array) -> Array:
        """Give each draw's own correlation matrix, with the sample's standard errors."""
        _, share, loadings = (each[:, 0] for each in self._parts(point[None], None))
        return self._rows.own_correlations(point) * np.outer(share, share) + loadings @ loadings.T
