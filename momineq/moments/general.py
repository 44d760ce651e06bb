"""Moments whose rows must be evaluated afresh at each parameter value."""

from __future__ import annotations

import numpy as np

from ..numerics.base import Array, Batched, LastCallCache, chunks, in_chunks
from .base import Covariance, Moments, VarianceEstimator, varies_in_cells, without_rounding
from .layout import Layout


class GeneralMoments(Moments):
    """Any statements.

    Parameters
    ----------
    layout : Layout
        The moments' cells and the rows' counts.
    function : callable
        Takes points, and returns (points, statements, rows).
    noise : callable, optional
        The same, without the terms that use only the conditioning variables.
    """

    def __init__(self, layout: Layout, function: Batched, noise: Batched | None = None) -> None:
        # A batch's mean, variance and draws are asked for in turn.
        self._function = LastCallCache(function)
        self.noise = self._function if noise is None else LastCallCache(noise)
        self.layout = layout
        self.width = max(layout.size, layout.statement.max() + 1) * len(layout.counts)

    def values(self, points: Array) -> Array:
        """Evaluate the statements: (points, statements, rows)."""
        return self._function(points)

    def _mean(self, points: Array) -> Array:
        return in_chunks(lambda part: self.layout.means(self.values(part)), points, self.width)

    def varies(self, probes: Array) -> Array:
        """Say which moments vary over their cell at some probe."""
        varies = np.zeros(self.layout.size, dtype=bool)
        levels = []
        for part in [slice(0, 1), *chunks(len(probes), self.width)]:
            noise = self.noise(probes[part])
            varies |= varies_in_cells(noise, self.layout).any(axis=0)
            if varies.all():
                return varies
            levels.append(self.layout.means(noise))
        # A moment that steps between a few levels, like 1{y <= theta}, varies between the probes.
        steps = (np.diff(np.sort(np.concatenate(levels), axis=0), axis=0) > 0).sum(axis=0)
        return varies | ((steps > 0) & (steps < min(4, len(probes) - 1)))

    def covariance(self, vce: VarianceEstimator) -> GeneralCovariance:
        """Prepare the covariance of the sample means."""
        return GeneralCovariance(self, vce)


class GeneralCovariance(Covariance):
    """The covariance, from the rows at each point."""

    def __init__(self, moments: GeneralMoments, vce: VarianceEstimator) -> None:
        self.moments = moments
        self.layout = moments.layout
        self.vce = vce

    def _rows(self, points: Array) -> tuple[Array, Array]:
        """Give the rows that the variance comes from, and its rounding floor."""
        conditional = self.vce.conditioning is not None
        values = (self.moments.noise if conditional else self.moments.values)(points)
        size = np.maximum(values.max(axis=2), -values.min(axis=2))[:, self.layout.statement]
        return values, (1e-14 * size) ** 2 / self.layout.nobs

    def variance(self, points: Array) -> Array:
        """Give the diagonal: (points, moments)."""

        def evaluate(part: Array) -> Array:
            values, floor = self._rows(part)
            blocks = self.vce.scores(values, self.layout)
            variance = sum(np.vecdot(block, block) for block in blocks) / self.layout.nobs**2
            return np.where(variance > floor, variance, 0.0)

        return in_chunks(evaluate, points, self.moments.width)

    def matrix(self, points: Array) -> Array:
        """Give the whole matrix: (points, moments, moments)."""

        def evaluate(part: Array) -> Array:
            values, floor = self._rows(part)
            total = sum(block @ block.mT for block in self.vce.scores(values, self.layout))
            return without_rounding(np.asarray(total) / self.layout.nobs**2, floor)

        return in_chunks(evaluate, points, self.moments.width)
