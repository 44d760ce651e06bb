"""Observations that are independent between clusters."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..moments.dependence import Correction, Dependence, Deviations
from ..moments.layout import Layout
from ..numerics.base import Array, chunks


class Clustered(Dependence):
    """Observations that are independent between clusters, labelled 0, 1, 2 and so on."""

    def __init__(self, layout: Layout, labels: Array, correction: Correction = False) -> None:
        super().__init__(layout, correction)
        self._labels, self.units = labels, int(labels.max()) + 1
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
