"""How observations depend on each other: not at all, within clusters, or over time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal, Self

import numpy as np

from ..numerics.base import Array, chunks
from .layout import Layout

# Gives the centred moments (..., moments, rows) at some distinct rows.
Deviations = Callable[[Array | slice], Array]


# True corrects for the effective number of clusters. "standard" takes other packages' factors.
Correction = bool | Literal["standard"]


class Dependence(ABC):
    """Turns centred rows into scores, whose outer products sum to n^2 times the covariance."""

    unit_name = "rows"
    resamples = True  # its scores are a sample of units, which a bootstrap can draw from
    by_design = False  # the sample's design, and not a model, gives the variance

    def __init__(self, layout: Layout, correction: Correction = False) -> None:
        self._row_of, self._frequency, self._counts = (
            layout.row_of,
            layout.rows.frequency,
            layout.counts,
        )
        self.nobs, self.correction = layout.nobs, correction
        self.units = layout.nobs  # rows, or clusters
        self.multiplicity = layout.counts  # how many units each score stands for
        self.window = 1  # how many successive scores share a row

    @abstractmethod
    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield blocks (..., moments, scores). `width` is the numbers that one row takes."""

    def fitted(self, scores_under: Callable[[Dependence], Iterator[Array]]) -> Self:
        """Adapt to the moments, given a way to find their scores. Only two-way clusters need to."""
        return self

    @property
    def clusters(self) -> list[Array]:
        """The cluster of each row of the data, for each kind of cluster."""
        return []

    def df(self, effective: float) -> float:
        """Give the degrees of freedom of a variance that rests on so many effective units."""
        return np.inf

    def factor(self, effective: float, overall: float, fitted: int, absorbed: bool) -> float:
        """Give the small-sample factor on a variance, after `fitted` parameters.

        The estimate rests on `effective` units, and a mean of all rows on `overall`.
        """
        if self.correction == "standard" or (self.correction and absorbed):
            return self.nobs / max(self.nobs - fitted, 1)
        return 1.0


class Independent(Dependence):
    """Independent observations."""

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield each distinct row, weighted by the root of its count."""
        for part in chunks(len(self._counts), width):
            block = deviations(part)
            if len(self._counts) < self.nobs:
                block *= np.sqrt(self._counts[part])
            yield block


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


class Serial(Dependence):
    """A time series in the order of its rows, with Newey and West's (Bartlett) weights."""

    def __init__(self, layout: Layout, lags: int, correction: Correction = False) -> None:
        super().__init__(layout, correction)
        if self._frequency is not None:
            self._row_of = np.repeat(self._row_of, self._frequency.astype(int))
        self.window, self.multiplicity = lags + 1, np.ones(layout.nobs + lags)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield moving sums: rows `j` apart share ``lags + 1 - j`` of them, as the weights ask."""
        window, length = self.window, len(self._row_of)
        for part in chunks(length + window - 1, width):
            time = np.arange(part.start - window, part.stop)
            rows = deviations(self._row_of[np.clip(time, 0, length - 1)])
            total = np.cumsum(rows * ((time >= 0) & (time < length)), axis=-1)
            yield (total[..., window:] - total[..., :-window]) / np.sqrt(window)
