"""The interface that methods see, whichever way the moments are evaluated."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..numerics.base import Array, Batched, chunks, nonzero
from ..numerics.space import Constraint
from ..support.notes import Note
from ..support.unchanged import Remembered
from .dependence import Dependence, Deviations, Independent
from .layout import Layout, Structure
from .neighbours import Conditioning
from .parameters import Parameters

_HUGE = 1e8  # the t value of a moment that is violated and has no variance


@dataclass(frozen=True, eq=False)
class VarianceEstimator:
    """Which variance to estimate."""

    dependence: Dependence
    conditioning: Conditioning | None = None  # makes it conditional on the instruments
    cell_means: bool = False  # each moment is a weighted mean within its cell, and is centred there
    scale: Array | None = None  # (cells,): the small-sample correction of the scores
    widened: Array | None = None  # (cells,): the part of that which stands in for Student's t
    df: float = np.inf  # of the covariance, for a test that allows for them itself

    @property
    def centres_in_cells(self) -> bool:
        """Whether a cell's share of the sample is taken as given."""
        return self.cell_means or self.conditioning is not None

    @property
    def scores_are_rows(self) -> bool:
        """Whether there is one score for each distinct row, computed from that row alone."""
        return self.conditioning is None and type(self.dependence) is Independent

    def fitted(self, values: Callable[[], Array], layout: Layout) -> VarianceEstimator:
        """Fit the dependence to the statements. It may call `values` for them at a few points."""
        dependence = self.dependence.fitted(
            lambda other: replace(self, dependence=other).scores(values(), layout)
        )
        return replace(self, dependence=dependence.labelled(layout.names))

    def scores(self, values: Array, layout: Layout) -> Iterator[Array]:
        """Turn (..., statements, rows) into blocks (..., moments, scores).

        The outer products of the scores sum to n^2 times the covariance of the means.
        """
        for block in self._uncorrected(values, layout):
            yield block if self.scale is None else block * self.scale[layout.cell, None]

    def products_by_cell(self, values: Array, layout: Layout) -> Array | None:
        """Sum the scores' outer products, (terms, moments, terms, moments), cell by cell.

        A score that is centred in its cell is zero outside its cell, so many separate cells cost no
        more than few.
        """
        if not (
            self.centres_in_cells
            and isinstance(self.dependence, Independent)
            and layout.is_partition
        ):
            return None
        if self.conditioning is None:
            contrasts = values
            owner = np.arange(values.shape[-1])
            means = layout.means(values) / layout.shares
            weights = layout.mass / np.sqrt(layout.counts)
        else:
            contrasts = self.conditioning.contrasts(values)
            owner = self.conditioning.owner
        total = np.zeros((len(values), layout.size) * 2)
        cells = np.empty(layout.member.shape[1], np.min_scalar_type(len(layout.member)))
        terms = np.arange(len(values))
        for cell in range(len(layout.member)):
            cells[layout.rows_in(cell)] = cell
        order = np.argsort(cells[owner], kind="stable")
        ends = np.cumsum(np.bincount(cells[owner]))
        for cell, inside in enumerate(np.split(order, ends[:-1])):
            met = layout.cell == cell
            block = contrasts.take(inside, axis=-1)[:, layout.statement[met]]
            if self.conditioning is None:
                block = (block - means[:, met, None]) * weights[inside]
            total[np.ix_(terms, met, terms, met)] += np.tensordot(block, block, (2, 2))
        scale = np.ones(layout.size) if self.scale is None else self.scale[layout.cell]
        return total * scale[:, None, None] * scale

    def _uncorrected(self, values: Array, layout: Layout) -> Iterator[Array]:
        """Yield blocks of scores (..., moments, scores), before any small-sample correction."""
        width = layout.size * int(np.prod(values.shape[:-2]))
        conditioning = self.conditioning
        if conditioning is not None and isinstance(self.dependence, Independent):
            contrasts = conditioning.contrasts(values)
            for part in chunks(contrasts.shape[-1], width):
                yield layout.spread(contrasts[..., part], conditioning.owner[part])
            return
        deviations = self.deviations(values, layout)
        yield from self.dependence.for_moments(layout.names).scores(deviations, width)

    def deviations(self, values: Array, layout: Layout) -> Deviations:
        """Give a function that returns the centred and weighted moments on any block of rows.

        `values` is (..., statements, rows), and each block is (..., moments, those rows).
        """
        if self.conditioning is not None:
            values = self.conditioning.residuals(values)
        mean = layout.means(values)

        def centred(rows: Array | slice) -> Array:
            if self.centres_in_cells:
                block = values[..., rows].take(layout.statement, axis=-2)
                block -= (mean / layout.shares)[..., None]
                if not layout.whole.all():
                    block *= layout.member[:, rows][layout.cell]
            else:
                block = layout.spread(values[..., rows], rows)
                block -= mean[..., None]
            if layout.weights is not None:
                block *= layout.weights[rows]
            return block

        return centred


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
    offset: Batched | None = None  # what is added to the means at some points, and to no row

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Evaluate the statements: (points, statements, rows)."""

    @abstractmethod
    def _mean(self, points: Array) -> Array:
        """Average the rows: (points, moments)."""

    def mean(self, points: Array) -> Array:
        """Give the sample means, with any offset: (points, moments)."""
        mean = self._mean(points)
        return mean if self.offset is None else mean + self.offset(points)

    @abstractmethod
    def covariance(self, vce: VarianceEstimator) -> Covariance:
        """Prepare the covariance of the sample means."""

    @abstractmethod
    def varies(self, probes: Array) -> Array:
        """Say which moments vary over their cell in more than the conditioning variables."""

    def some_values(self, points: Array, statements: Array) -> Array:
        """Evaluate some of the statements: (points, those statements, rows)."""
        return self.values(points)[:, statements]

    def changes(self, point: Array, others: Array) -> Array:
        """Give the statements' changes from one point to others: (others, statements, rows)."""
        values = self.values(np.vstack([point, others]))
        return values[1:] - values[0]

    def slopes(self, points: Array, index: Array, steps: Array) -> Array:
        """Give the means' slopes in parameters that enter linearly: (points, moments, index)."""
        moved = shifted(points, index, steps)
        means = self.mean(moved.reshape(-1, points.shape[1])).reshape(*moved.shape[:2], -1)
        return ((means[1:] - means[0]) / steps[:, None, None]).transpose(1, 2, 0)

    def select(self, keep: Array | slice) -> Self:
        """Keep some of the moments. Any offset is added afterwards."""
        assert self.offset is None
        chosen = copy.copy(self)
        chosen.layout = self.layout.select(keep)
        return chosen

    def moved(self, offset: Batched) -> Self:
        """Add an offset to the means."""
        other = copy.copy(self)
        other.offset = offset
        return other

    def in_cells(self, layout: Layout) -> Self:
        """Give the same moments with another layout, outside whose cells they are already zero."""
        other = copy.copy(self)
        other.layout = layout
        return other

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
        rows = layout.rows_in(cell)
        moments = layout.cell == cell
        inside = values if len(rows) == values.shape[-1] else values.take(rows, axis=-1)
        low = inside.min(axis=-1)
        high = inside.max(axis=-1)
        differs = high - low > 1e-14 * np.maximum(np.abs(low), np.abs(high))
        result[..., moments] = differs[..., layout.statement[moments]]
    return result


def without_rounding(matrix: Array, floor: Array) -> Array:
    """Zero the rows and columns whose variance is at most `floor`."""
    has_variance = np.einsum("bii->bi", matrix) > floor
    return (
        matrix
        if has_variance.all()
        else matrix * has_variance[:, :, None] * has_variance[:, None, :]
    )


def studentise(mean: Array, error: Array) -> Array:
    """Divide by the standard errors. A moment with none is exact: it holds, or fails hugely."""
    if error.all():
        return mean / error
    return np.where(
        error > 0, mean / nonzero(error), _HUGE * np.sign(mean) * (np.abs(mean) > 1e-300)
    )


@dataclass(frozen=True, eq=False)
class Specification:
    """What a formula or a function compiles to."""

    parameters: Parameters
    moments: Moments
    structure: Structure
    relations: Array  # (moments,), as the user wrote them
    # The moments that are free of sampling error, as restrictions on the parameters.
    exact: dict[int, Constraint] = field(default_factory=dict)
    conditioning: Conditioning | None = None  # if every statement has the same instruments
    cells: int | None = None
    binned: bool = False  # the cells are coarser than the instruments
    outcome: str | None = None
    # (parameters,): the coefficient is one number in each cell. It comes with `conditioning`.
    cellwise: Array | None = None
    may_hide_cells: bool = False  # the user may have multiplied the moments by cells' indicators
    # (moments,): the variance on the null's boundary, where the sample may show far less.
    null_variance: Array | None = None
    expensive: bool = False  # each point is a call of the user's function
    steps: Array | None = None  # rows of a normal and a level: the planes where a comparison turns
    notes: list[Note] = field(default_factory=list)  # its warnings are raised when it is built
    noise: tuple[Batched, ...] = ()  # the sources of `OutsideNoise`
    errors: tuple[str, ...] = ()  # what the summary calls those, and any that act on the rows
    only_noise: tuple[int, ...] = ()  # moments that have that noise, and none from the rows
    first_stage_df: float = np.inf  # of the last source in `noise`, if that is a first stage
    shocks: float = np.inf  # the number of simulation draws
    remembered: tuple[Remembered, ...] = ()  # of the user's functions that answers will call

    def with_noise(self, source: Batched, name: str) -> Specification:
        """Count a further source of error. No parameter that moves it can then be eliminated."""
        probes = self.parameters.probes(3)
        size = len(self.parameters.names)
        # Mark the parameters that do not change the noise's loadings.
        steady = np.zeros(size, dtype=bool)
        loadings = source(probes[:1])
        if self.structure.affine.any():
            moved = source(np.where(np.eye(size, dtype=bool), probes[1], probes[0]))
            steady = np.abs(moved - loadings).max(axis=(1, 2)) <= 1e-6 * np.abs(loadings).max()
        noisy = loadings[0].any(axis=1) | (
            source(probes[1:2])[0].any(axis=1) if self.exact else False
        )
        return replace(
            self,
            structure=replace(
                self.structure,
                fixed=self.structure.fixed & steady,
                exogenous=self.structure.exogenous & steady,
            ),
            cellwise=None if self.cellwise is None else self.cellwise & steady,
            exact={j: each for j, each in self.exact.items() if not noisy[j]},
            only_noise=(*self.only_noise, *(j for j in self.exact if noisy[j])),
            noise=(*self.noise, source),
            errors=(*self.errors, name),
        )

    @property
    def signs(self) -> Array:
        """The sign that turns each stored moment into the user's: -1 for ``>=``, and else 1."""
        return np.where(self.relations == ">=", -1.0, 1.0)
