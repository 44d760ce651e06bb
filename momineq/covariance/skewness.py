"""The correction for skewness: each average is tested as if the sample had missed a far row.

A sample that lacks its share of a long tail has both a low mean and a low variance, so its test
rejects too often. An average is a sum of scores, one for each row or cluster. J is the sum of their
cubes over the sum of their squares. It is one event for a rare share, about one capped row for a
capped mean, and zero under symmetry.

1. The variance gains ``2 J^2``, as in Agresti and Coull, "Approximate Is Better than 'Exact' for
   Interval Estimation of Binomial Proportions". That noise has the moments' own correlation.
2. An inequality is relaxed by J if its long tail points that way, as in Fay and Feuer, "Confidence
   Intervals for Directly Standardized Rates". Nothing is tightened, and no equality is moved.
3. One cell says little about a tail. So J is also pooled over a statement's cells, and the larger
   of the two counts.

The combination and the limits below are ours. The estimated set is never moved.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..moments.base import VarianceEstimator
from ..moments.dependence import Dependence, Independent
from ..moments.extra_noise import ExtraNoise
from ..moments.layout import Layout
from ..numerics.base import Array, chunks, nonzero
from ..numerics.solvers.qp import matrix_root
from ..support.notes import Note
from .guards import is_slight, widened_by

FADES_IN = 0.02, 0.04  # J in standard errors: it counts for nothing below, and in full above
_MOST_POOLED = 0.3  # pooled standard errors, so that one cell's outlier cannot swamp the others
_ROUNDING = 1e-13  # a spread below this share of the values is no noise
_IN_CACHE = 50_000  # numbers in a block that fits the processor's cache
_JITTER = 1e-14  # on the diagonal of a correlation matrix, which may be singular


class Powers(NamedTuple):
    """The sums of the squares and of the cubes of some averages' scores: (..., averages) each."""

    second: Array
    third: Array

    @classmethod
    def of(cls, totals: Iterable[tuple[Array, Array]]) -> Powers:
        """Sum over blocks (..., averages, units) of scores, each with its units' counts."""
        second = third = np.zeros(())
        for block, counts in totals:
            squares = block * block
            second = second + squares @ counts
            third = third + (squares * block) @ counts
        return cls(second, third)

    def of_means(self, nobs: int) -> Powers:
        """Turn the powers of sums into those of means."""
        return Powers(self.second / nobs**2, self.third / float(nobs) ** 3)

    def pooled(self, statement: Array) -> Powers:
        """Sum over the moments of each one's statement."""
        return Powers(_pooled(self.second, statement), _pooled(self.third, statement))

    @property
    def far(self) -> Array:
        """J: the sum of the cubes over the sum of the squares."""
        return self.third / nonzero(self.second)


@dataclass(frozen=True, eq=False)
class Correction:
    """The change to moments that are stored as ``<= 0``. Each field is (..., moments)."""

    shift: Array  # added to the mean, and never positive
    spread: Array  # the standard deviation of the added noise
    errors: Array  # the standard errors before the change

    @classmethod
    def of(cls, candidates: Array, errors: Array, equality: Array | bool) -> Correction:
        """Size the correction from some values of J: (candidates, ..., moments).

        The shift is the most negative of them, and the noise comes from the largest in size.
        """
        candidates = candidates * (errors > 0)
        shift = np.where(equality, 0.0, candidates.min(axis=0, initial=0))
        return cls(shift, np.sqrt(2) * np.abs(candidates).max(axis=0), errors)

    @classmethod
    def joined(cls, parts: Iterable[Correction]) -> Correction:
        """Put the changes to several sets of moments side by side."""
        return cls(*np.hstack([[each.shift, each.spread, each.errors] for each in parts]))

    def divided(self, scale: Array) -> Correction:
        """Give the correction for the same moments, each divided by a positive number."""
        return Correction(self.shift / scale, self.spread / scale, self.errors / scale)

    @property
    def acts(self) -> bool:
        """Whether it changes anything."""
        return bool(self.spread.any())

    def notes(self, departure: Callable[[str], str]) -> list[Note]:
        """Disclose the change, by its largest effect."""
        if not self.acts:
            return []
        factor = 1 + float((self.spread / nonzero(self.errors)).max()) ** 2
        text = f"moments are corrected for skewness, and standard errors are {widened_by(factor)}"
        return [Note(f"{departure(text)}.", minor=is_slight(factor))]


class Skew(ExtraNoise):
    """The correction as a method uses it: noise for the covariance, and a shift of the means."""

    stream = 3
    notes: Sequence[Note] = ()  # those that hold at every parameter value

    @abstractmethod
    def shift(self, points: Array) -> Array:
        """Give what is added to the means: (points, moments)."""

    def notes_at(self, points: Array) -> list[Note]:
        """Give the notes that hold only at some points."""
        return []


class ConstantSkew(Skew):
    """A correction that is the same at every parameter value."""

    is_constant = True

    def __init__(self, shift: Array, loadings: Array, notes: Sequence[Note] = ()) -> None:
        self._shift = shift[None]
        self._loadings = loadings[None]
        self._variance = np.vecdot(loadings, loadings)[None]
        self.notes = notes

    @cached_property
    def _matrix(self) -> Array:
        return self._loadings @ self._loadings.mT

    def shift(self, points: Array) -> Array:
        """Give what is added to the means."""
        return self._shift

    def loadings(self, points: Array) -> Array:
        """Give the noise's loadings."""
        return self._loadings

    def variance(self, points: Array) -> Array:
        """Give its variances."""
        return self._variance

    def matrix(self, points: Array) -> Array:
        """Give its covariance."""
        return self._matrix

    def select(self, keep: Array | slice) -> Self:
        """Keep some of the moments."""
        return type(self)(self._shift[0, keep], self._loadings[0, keep], self.notes)


def faded(far: Array, errors: Array) -> Array:
    """Take J to zero where it is small, smoothly, so that symmetric data keep the paper's test."""
    low, high = FADES_IN
    way = np.clip((np.abs(far) / nonzero(errors) - low) / (high - low), 0, 1)
    return far * way**2 * (3 - 2 * way)


def _pooled(values: Array, statement: Array) -> Array:
    """Sum (..., moments) over the moments of each one's statement."""
    totals = np.zeros((statement.max() + 1, *values.shape[:-1]))
    np.add.at(totals, statement, np.moveaxis(values, -1, 0))
    return np.moveaxis(totals[statement], 0, -1)


def correct(powers: Powers, statement: Array, shares: Array, equality: Array) -> Correction:
    """Size the correction by steps 1 to 3, from the powers of each moment's scores.

    Each moment is one `statement` in one cell, and `shares` are those cells' shares of the rows.
    """
    errors = np.sqrt(powers.second)
    candidates = [faded(powers.far, errors)]
    if np.bincount(statement).max() > 1:
        pooled = powers.pooled(statement)
        pooled_errors = np.sqrt(pooled.second * shares / _pooled(shares, statement))
        limited = np.clip(pooled.far, -_MOST_POOLED * pooled_errors, _MOST_POOLED * pooled_errors)
        candidates.append(faded(limited, pooled_errors))
    return Correction.of(np.array(candidates), errors, equality)


def powers_in_cells(values: Array, layout: Layout, dependence: Dependence) -> Powers:
    """Sum the powers of each moment's scores, centred in its cell.

    `values` are the statements, (..., statements, rows).
    """
    if type(dependence) is Independent:
        second, third = _of_rows(values, layout)
    else:
        deviations = VarianceEstimator(dependence, cell_means=True).deviations(values, layout)
        width = layout.size * int(np.prod(values.shape[:-2]))
        totals = dependence.for_moments(layout.names).unit_totals(deviations, width)
        second, third = Powers.of(totals)
    size = np.maximum(values.max(axis=-1), -values.min(axis=-1))[..., layout.statement]
    is_real = second > (_ROUNDING * size) ** 2 * layout.nobs
    return Powers(second * is_real, third * is_real).of_means(layout.nobs)


def _of_rows(values: Array, layout: Layout) -> Array:
    """Sum the powers of independent rows cell by cell, so that many cells cost no more than one."""
    sums = np.empty((2, *values.shape[:-2], layout.size))
    for cell in np.unique(layout.cell):
        rows = slice(None) if layout.member[cell].all() else layout.rows_in(cell)
        inside = values[..., rows]
        shares = layout.mass[rows] / layout.mass[rows].sum()
        moments = np.flatnonzero(layout.cell == cell)
        for part in chunks(len(moments), inside[..., 0, :].size, _IN_CACHE):
            scores = inside.take(layout.statement[moments[part]], axis=-2)
            scores -= (scores @ shares)[..., None]
            if layout.weights is not None:
                scores *= layout.weights[rows]
            sums[..., moments[part]] = Powers.of([(scores, layout.counts[rows])])
    return sums


def centred_in_cells(values: Array, layout: Layout) -> Array:
    """Take from each row of (..., statements, rows) its cell's mean, or its cells' average one.

    A row that is in none of a statement's cells becomes zero.
    """
    means = layout.means(values) / layout.shares
    total = np.zeros_like(values)
    count = np.zeros(values.shape[-2:])
    for cell in np.unique(layout.cell):
        met = layout.cell == cell
        block: tuple[Array | slice, ...] = layout.statement[met], slice(None)
        if not layout.member[cell].all():
            block = np.ix_(layout.statement[met], layout.rows_in(cell))
        total[(..., *block)] += means[..., met, None]
        count[block] += 1
    return (values - total / nonzero(count)) * (count > 0)


def noise_loadings(spread: Array, values: Array, layout: Layout, dependence: Dependence) -> Array:
    """Give noise of this `spread` the moments' correlation in cells: (points, moments, normals).

    `values` are the statements, (points, statements, rows).
    """
    vce = VarianceEstimator(dependence, cell_means=True)
    units = len(dependence.multiplicity)
    if units <= 4 * layout.size:  # the scores themselves are then the cheaper root
        loadings = np.zeros((*spread.shape, units))
        acting = np.flatnonzero(spread.any(axis=0))
        for part in chunks(len(acting), len(values) * len(layout.counts)) if len(acting) else ():
            index = acting[part]
            scores = np.concatenate(list(vce.scores(values, layout.select(index))), axis=-1)
            scores *= (spread[:, index] / nonzero(np.sqrt(np.vecdot(scores, scores))))[..., None]
            loadings[:, index] = scores
        return loadings
    return spread[..., None] * _root_of_correlation(_covariance_in_cells(values, layout, vce))


def within_relations(
    loadings: Array, values: Array, layout: Layout, dependence: Dependence
) -> Array:
    """Project some noise, so that it obeys the exact linear relations among the moments.

    Otherwise the faintest noise would raise the covariance's rank, and a chi-squared test's degrees
    of freedom with it.
    """
    vce = VarianceEstimator(dependence, cell_means=True)
    covariance = _covariance_in_cells(values, layout, vce)
    errors = nonzero(np.sqrt(np.einsum("bii->bi", covariance)))[..., None]
    root, is_regular = matrix_root(covariance / (errors * errors.mT))
    if is_regular.all():
        return loadings
    basis = root / nonzero(np.linalg.norm(root, axis=1, keepdims=True))
    projected = errors * (basis @ (basis.mT @ (loadings / errors)))
    return np.where(is_regular[:, None, None], loadings, projected)


def _covariance_in_cells(values: Array, layout: Layout, vce: VarianceEstimator) -> Array:
    """Sum the scores' outer products: (points, moments, moments)."""
    many_cells = len(values) == 1 and len(layout.member) > 1
    if many_cells and (by_cell := vce.products_by_cell(values, layout)) is not None:
        return by_cell[:, :, 0]
    return np.asarray(sum(block @ block.mT for block in vce.scores(values, layout)))


def _root_of_correlation(covariance: Array) -> Array:
    """Give Cholesky's factor of each covariance's correlation. It moves smoothly with the data."""
    errors = nonzero(np.sqrt(np.einsum("...ii->...i", covariance)))
    correlation = covariance / (errors[..., :, None] * errors[..., None, :])
    np.einsum("...ii->...i", correlation)[:] = 1 + _JITTER * errors.shape[-1]
    return np.linalg.cholesky(correlation)
