"""The interface that methods see, whichever way the moments are evaluated."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..numerics.base import Array, chunks, nonzero
from .dependence import Dependence, Independent
from .layout import Layout
from .neighbours import Conditioning

_HUGE = 1e8  # the t value of a moment that is violated and has no variance


@dataclass(frozen=True)
class Sampling:
    """Which variance to estimate. With `conditioning` it is conditional on the instruments."""

    dependence: Dependence
    conditioning: Conditioning | None = None

    def scores(self, values: Array, layout: Layout) -> Iterator[Array]:
        """Turn (..., statements, rows) into blocks (..., moments, scores).

        The outer products of the scores sum to n^2 times the covariance of the means.
        """
        width = layout.size * int(np.prod(values.shape[:-2]))
        given = self.conditioning
        if given is None:
            mean = layout.means(values)[..., None]

            def centred(rows: Array | slice) -> Array:
                block = layout.spread(values[..., rows], rows)
                block -= mean
                return block

            yield from self.dependence.scores(centred, width)
        elif isinstance(self.dependence, Independent):
            contrasts = given.contrasts(values)
            for part in chunks(contrasts.shape[-1], width):
                yield layout.spread(contrasts[..., part], given.owner[part])
        else:
            residuals = given.residuals(values)
            centre = (layout.means(residuals) / layout.shares)[..., None]

            def within_cell(rows: Array | slice) -> Array:
                inside = layout.member[:, rows][layout.cell]
                return (residuals[..., rows][..., layout.statement, :] - centre) * inside

            yield from self.dependence.scores(within_cell, width)


class Covariance(ABC):
    """The covariance of the sample means. A variance that is only rounding error is zero."""

    @abstractmethod
    def variance(self, points: Array) -> Array:
        """Give the diagonal: (points, moments)."""

    @abstractmethod
    def matrix(self, points: Array) -> Array:
        """Give the whole matrix: (points, moments, moments)."""


@dataclass(frozen=True)
class FixedCovariance(Covariance):
    """One matrix at every parameter value."""

    value: Array

    def variance(self, points: Array) -> Array:
        """Give the diagonal: (points, moments)."""
        return np.tile(np.diag(self.value), (len(points), 1))

    def matrix(self, points: Array) -> Array:
        """Give the whole matrix: (points, moments, moments)."""
        return np.tile(self.value, (len(points), 1, 1))


class Moments(ABC):
    """Moment functions of the rows and the parameters."""

    layout: Layout

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Evaluate the statements: (points, statements, rows)."""

    @abstractmethod
    def mean(self, points: Array) -> Array:
        """Give the sample means: (points, moments)."""

    @abstractmethod
    def covariance(self, sampling: Sampling) -> Covariance:
        """Prepare the covariance of the sample means."""

    @abstractmethod
    def varies(self, probes: Array) -> Array:
        """Say which moments vary over their cell in more than the conditioning variables."""

    def some_values(self, points: Array, statements: Array) -> Array:
        """Evaluate some of the statements: (points, those statements, rows)."""
        return self.values(points)[:, statements]

    def slopes(self, points: Array, index: Array, steps: Array) -> Array:
        """Give the means' slopes in parameters that enter linearly: (points, moments, index)."""
        moved = shifted(points, index, steps)
        means = self.mean(moved.reshape(-1, points.shape[1])).reshape(*moved.shape[:2], -1)
        return ((means[1:] - means[0]) / steps[:, None, None]).transpose(1, 2, 0)

    def select(self, keep: Array | slice) -> Self:
        """Keep some of the moments."""
        chosen = copy.copy(self)
        chosen.layout = self.layout.select(keep)
        return chosen

    def observations(self, point: Array) -> Array:
        """Evaluate every moment at every observation: (observations, moments)."""
        return self.layout.spread(self.values(point[None])[0]).T[self.layout.row_of]


def shifted(points: Array, index: Array, steps: Array) -> Array:
    """Stack the points, and then the points moved along each indexed axis."""
    moved = np.repeat(points[None], 1 + len(index), axis=0)
    moved[1 + np.arange(len(index)), :, index] += steps[:, None]
    return moved


def varies_in_cells(values: Array, layout: Layout) -> Array:
    """Say which of (..., statements, rows) take two values in each moment's cell."""
    result = np.zeros((*values.shape[:-2], layout.size), dtype=bool)
    for cell in np.unique(layout.cell):
        rows, moments = layout.member[cell], layout.cell == cell
        inside = values if rows.all() else values[..., rows]
        low, high = inside.min(axis=-1), inside.max(axis=-1)
        differs = high - low > 1e-14 * np.maximum(np.abs(low), np.abs(high))
        result[..., moments] = differs[..., layout.statement[moments]]
    return result


def without_rounding(matrix: Array, floor: Array) -> Array:
    """Zero the rows and columns whose variance is at most `floor`."""
    real = np.einsum("bii->bi", matrix) > floor
    return matrix if real.all() else matrix * real[:, :, None] * real[:, None, :]


def studentise(mean: Array, error: Array) -> Array:
    """Divide by the standard errors. A moment with none is exact: it holds, or fails hugely."""
    if error.all():
        return mean / error
    return np.where(
        error > 0, mean / nonzero(error), _HUGE * np.sign(mean) * (np.abs(mean) > 1e-300)
    )
