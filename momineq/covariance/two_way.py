"""Two kinds of cluster at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from ..moments.dependence import Correction, Dependence, Deviations
from ..moments.layout import Layout
from ..numerics.base import Array, nonzero
from .clusters import Clustered, unbiasing

_RANK_TOL = 1e-8  # a singular value of scores of length one that is smaller is rounding
# The least share of the sum of the two one-way variances that the two-way variance may be. It is a
# half in a population with no negative correlation in a cluster.
_LEAST_SHARE, _LEAST_SHARE_UNCORRECTED = 0.5, 0.01


class TwoWay(Dependence):
    """Observations that are independent unless they share one of two clusters.

    The covariance is Cameron, Gelbach and Miller's: the two one-way covariances, less that of their
    intersections. Scores cannot be subtracted, so `fitted` shrinks the one-way scores to give it.
    """

    unit_name, resamples = "clusters", False

    def __init__(
        self, layout: Layout, labels: Sequence[Array], correction: Correction, own_factors: bool
    ) -> None:
        super().__init__(layout, correction)
        both = np.unique(labels[0] * (labels[1].max() + 1) + labels[1], return_inverse=True)[1]
        *self._ways, self._both = (Clustered(layout, each, correction) for each in (*labels, both))
        self._fewer = min(self._ways, key=lambda way: way.units)
        self.units = self._fewer.units
        self.multiplicity = np.ones(sum(way.units for way in self._ways))
        # statsmodels gives each of the three terms its own G / (G - 1), and pyfixest the largest.
        self._own_factors = own_factors and correction == "standard"
        self._shrink: tuple[Array, Array] | None = None  # directions among the scores, and by what

    def _scale(self, way: Clustered) -> float:
        return np.sqrt(unbiasing(way.units) / unbiasing(self.units)) if self._own_factors else 1.0

    def _joined(self, scores_under: Callable[[Dependence], Iterator[Array]]) -> Array:
        blocks = [self._scale(way) * block for way in self._ways for block in scores_under(way)]
        return np.concatenate(blocks, axis=-1)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield the shrunken sums over the clusters of both kinds."""
        sums = self._joined(lambda way: way.scores(deviations, width))
        assert self._shrink is not None
        directions, amounts = self._shrink
        yield sums - (sums @ directions.T * amounts) @ directions

    def fitted(self, scores_under: Callable[[Dependence], Iterator[Array]]) -> Self:
        """Find what share of each direction's variance the intersections count twice."""
        sums = self._joined(scores_under).reshape(-1, len(self.multiplicity))
        lengths = nonzero(np.linalg.norm(sums, axis=1, keepdims=True))
        left, sizes, right = np.linalg.svd(sums / lengths, full_matrices=False)
        real = sizes > _RANK_TOL
        whiten, twice = (left[:, real] / sizes[real] / lengths).T, np.zeros((real.sum(),) * 2)
        for block in scores_under(self._both):
            if block.size:
                block = self._scale(self._both) * whiten @ block.reshape(len(sums), -1)
                twice += block @ block.T
        shares, vectors = np.linalg.eigh(twice)
        least = _LEAST_SHARE if self.correction is True else _LEAST_SHARE_UNCORRECTED
        fitted = copy.copy(self)
        fitted._shrink = vectors.T @ right[real], 1 - np.sqrt(np.maximum(1 - shares, least))
        return fitted

    @property
    def clusters(self) -> list[Array]:
        """The two clusters of each row of the data."""
        return [way.clusters[0] for way in self._ways]

    def df(self, effective: float) -> float:
        """Give one degree of freedom less than the effective clusters."""
        return self._fewer.df(effective)

    def factor(self, effective: float, overall: float, fitted: int, absorbed: bool) -> float:
        """Give the factor of the kind that has fewer clusters."""
        return self._fewer.factor(effective, overall, fitted, absorbed)
