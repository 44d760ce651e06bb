"""How observations depend on each other: not at all, within clusters, or over time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..numerics.base import Array, chunks
from .layout import Layout

# Gives the centred moments (..., moments, rows) at some distinct rows.
Deviations = Callable[[Array | slice], Array]


class Dependence(ABC):
    """Turns centred rows into scores, whose outer products sum to n^2 times the covariance."""

    def __init__(self, layout: Layout) -> None:
        self._row_of, self._counts = layout.row_of, layout.counts
        self.units = layout.nobs  # rows, or clusters
        self.multiplicity = layout.counts  # how many units each score stands for
        self.window = 1  # how many successive scores share a row

    @abstractmethod
    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield blocks (..., moments, scores). `width` is the numbers that one row takes."""


class Independent(Dependence):
    """Independent observations."""

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield each distinct row, weighted by the root of its count."""
        for part in chunks(len(self._counts), width):
            block = deviations(part)
            if len(self._counts) < len(self._row_of):
                block *= np.sqrt(self._counts[part])
            yield block


class Clustered(Dependence):
    """Observations that are independent between clusters, labelled 0, 1, 2 and so on."""

    def __init__(self, layout: Layout, labels: Array) -> None:
        super().__init__(layout)
        self._labels, self.units = labels, int(labels.max()) + 1
        self.multiplicity = np.ones(self.units)

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """Each pair of a cluster and a distinct row, with its count, in order of cluster."""
        pairs, counts = np.unique(
            self._labels * len(self._counts) + self._row_of, return_counts=True
        )
        return *np.divmod(pairs, len(self._counts)), counts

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


class Serial(Dependence):
    """A time series in the order of its rows, with Newey and West's (Bartlett) weights."""

    def __init__(self, layout: Layout, lags: int) -> None:
        super().__init__(layout)
        self.window, self.multiplicity = lags + 1, np.ones(layout.nobs + lags)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield moving sums: rows `j` apart share ``lags + 1 - j`` of them, as the weights ask."""
        window, length = self.window, len(self._row_of)
        for part in chunks(length + window - 1, width):
            time = np.arange(part.start - window, part.stop)
            rows = deviations(self._row_of[np.clip(time, 0, length - 1)])
            total = np.cumsum(rows * ((time >= 0) & (time < length)), axis=-1)
            yield (total[..., window:] - total[..., :-window]) / np.sqrt(window)
