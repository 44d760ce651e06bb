"""How observations depend on each other. `covariance` has the kinds other than independence."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Literal, Self

import numpy as np

from ..numerics.base import Array, chunks
from ..support.notes import Note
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
    notes: tuple[Note, ...] = ()  # on the choices of `fitted`, each with no full stop

    def __init__(self, layout: Layout, correction: Correction = False) -> None:
        self._row_of = layout.row_of
        self._frequency = layout.rows.frequency
        self._counts = layout.counts
        self.nobs = layout.nobs
        self.correction = correction
        self.units = layout.nobs  # rows, or clusters
        self.multiplicity = layout.counts  # how many units each score stands for
        self.window = 1  # how many successive scores share a row

    @abstractmethod
    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield blocks (..., moments, scores). `width` counts a row's numbers, to size them."""

    def unit_totals(self, deviations: Deviations, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the totals (..., moments, units) of the independent units, with their counts.

        They show the skewness of a mean, which scores may hide.
        """
        for block in self.scores(deviations, width):
            yield block, np.ones(block.shape[-1])

    def fitted(self, scores_under: Callable[[Dependence], Iterator[Array]]) -> Self:
        """Adapt to the moments, as two-way clusters and HAC do.

        ``scores_under(dependence)`` gives the moments' scores under any dependence.
        """
        return self

    def labelled(self, names: Array) -> Self:
        """Record the names of the moments that `fitted` saw, if it adapted to each separately."""
        return self

    def for_moments(self, names: Array) -> Self:
        """Give the dependence for the named moments, which are among those that `fitted` saw."""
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

    def unit_totals(self, deviations: Deviations, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield each distinct row, with its count."""
        for part in chunks(len(self._counts), width):
            yield deviations(part), self._counts[part]
