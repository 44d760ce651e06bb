"""Observations that are independent between clusters, of one kind or of two."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ..moments.dependence import Correction, Dependence, Deviations
from ..moments.layout import Layout
from ..numerics.base import Array, chunks, nonzero


class Clustered(Dependence):
    """Observations that are independent between clusters, labelled 0, 1, 2 and so on."""

    def __init__(self, layout: Layout, labels: Array, correction: Correction = False) -> None:
        super().__init__(layout, correction)
        self._labels = labels
        self.units = int(labels.max()) + 1
        self.multiplicity = np.ones(self.units)
        self.unit_name = "clusters" if self.units < self.nobs else "rows"

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """Each pair of a cluster and a distinct row, with its count, in order of cluster."""
        pairs, pair_of = np.unique(
            self._labels * len(self._counts) + self._row_of, return_inverse=True
        )
        return *np.divmod(pairs, len(self._counts)), np.bincount(pair_of, self._frequency)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield the sum over each cluster."""
        cluster, row, count = self._pairs
        carried: Array | float = 0.0
        for part in chunks(len(row), width):
            starts = np.flatnonzero(np.diff(cluster[part], prepend=-1))
            block = np.add.reduceat(deviations(row[part]) * count[part], starts, axis=-1)
            block[..., 0] += carried
            # A cluster that runs on into the next chunk carries its sum over.
            unfinished = part.stop < len(row) and cluster[part.stop] == cluster[part.stop - 1]
            carried = block[..., -1] if unfinished else 0.0
            yield block[..., :-1] if unfinished else block

    @property
    def clusters(self) -> list[Array]:
        """The cluster of each row of the data."""
        return [self._labels]

    def df(self, effective: float) -> float:
        """Give one degree of freedom less than the effective clusters."""
        return max(effective - 1, 1.0) if self.correction is True else np.inf

    def factor(self, effective: float, overall: float, fitted: int, absorbed: bool) -> float:
        """Give ``G / (G - 1)`` times ``(n - 1) / (n - k)``, with G effective or else actual."""
        if not self.correction:
            return 1.0
        clusters = effective if self.correction is True else self.units
        return unbiasing(clusters) * (self.nobs - 1) / max(self.nobs - fitted, 1)


def unbiasing(clusters: float) -> float:
    """Give ``G / (G - 1)``, which makes up for centring at the clusters' own mean."""
    return clusters / (clusters - 1) if clusters > 2 else 2.0


_RANK_TOL = 1e-8  # a singular value of scores of length one that is smaller is rounding
# The least share of the sum of the two one-way variances that the two-way variance may be. It is a
# half in a population with no negative correlation in a cluster.
_LEAST_SHARE = 0.5
# The same floor, unless the default small-sample correction is made.
_LEAST_SHARE_UNCORRECTED = 0.01


class TwoWay(Dependence):
    """Observations that are independent unless they share one of two clusters.

    The covariance is Cameron, Gelbach and Miller's: the two one-way covariances, less that of their
    intersections. Scores cannot be subtracted, so `fitted` shrinks the one-way scores to give it.
    """

    unit_name = "clusters"
    resamples = False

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
        """Put the one-way scores of both kinds of cluster side by side."""
        blocks = [self._scale(way) * block for way in self._ways for block in scores_under(way)]
        return np.concatenate(blocks, axis=-1)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield the shrunken sums over the clusters of both kinds."""
        sums = self._joined(lambda way: way.scores(deviations, width))
        assert self._shrink is not None
        directions, amounts = self._shrink
        yield sums - (sums @ directions.T * amounts) @ directions

    def unit_totals(self, deviations: Deviations, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the sums over the clusters of both kinds, unshrunken."""
        for way in self._ways:
            yield from way.unit_totals(deviations, width)

    def fitted(self, scores_under: Callable[[Dependence], Iterator[Array]]) -> Self:
        """Find how far to shrink the one-way scores, so that they give the two-way covariance.

        The sum of the one-way covariances counts the intersections twice. Each direction is shrunk
        by the share of its variance that they make up, down to a floor.
        """
        sums = self._joined(scores_under).reshape(-1, len(self.multiplicity))
        lengths = nonzero(np.linalg.norm(sums, axis=1, keepdims=True))
        left, sizes, right = np.linalg.svd(sums / lengths, full_matrices=False)
        has_variance = sizes > _RANK_TOL
        whiten = (left[:, has_variance] / sizes[has_variance] / lengths).T
        # The intersections' covariance, where the sum of the one-way covariances is the identity.
        counted_twice = np.zeros((has_variance.sum(),) * 2)
        for block in scores_under(self._both):
            if block.size:
                block = self._scale(self._both) * whiten @ block.reshape(len(sums), -1)
                counted_twice += block @ block.T
        shares, vectors = np.linalg.eigh(counted_twice)
        least = _LEAST_SHARE if self.correction is True else _LEAST_SHARE_UNCORRECTED
        fitted = copy.copy(self)
        fitted._shrink = vectors.T @ right[has_variance], 1 - np.sqrt(np.maximum(1 - shares, least))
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
