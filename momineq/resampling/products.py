"""Resampled products of many features, which give each bootstrap draw its own variances."""

from collections.abc import Iterator

import numpy as np

from ..moments.base import VarianceEstimator
from ..moments.layout import Layout, label_rows
from ..numerics.base import CHUNK, Array, chunks
from .weights import Weights

_MOST_PATTERNS = 16  # more would spare few products, and take long to add up


def resampled_products(
    basis: Array, layout: Layout, vce: VarianceEstimator, weights: Weights
) -> Array:
    """Sum the products of independent rows' scores in each draw: (moments, pairs of terms, draws).

    The basis is (terms, statements, rows). It is multiplied first and centred afterwards, so that
    cells which overlap, and the two sides of a bracket, can share their products.
    """
    terms = len(basis)
    length = basis.shape[2]
    left, right = np.triu_indices(terms)
    totals = np.zeros((layout.size, len(left), weights.n_draws))
    centres = layout.means(basis) / (layout.shares if vce.centres_in_cells else 1)
    families = _families(basis, layout)
    unit = np.eye(terms)
    for rows in chunks(length, max(weights.n_draws, len(left)), 4 * CHUNK):
        drawn = weights.columns(rows.start, rows.stop).T.copy()
        if layout.weights is not None:
            drawn *= layout.weights[rows, None] ** 2
        whole = drawn.sum(axis=0)
        for family in families:
            for k, sums, place in _uncentred(basis[..., rows], layout, family, rows, drawn):
                # (x - m)(y - n) = xy - m (y - n / 2) - n (x - m / 2)
                centre = centres[:, k, None]
                mass = sums[0] if vce.centres_in_cells else whole
                shifts = centre[left] * unit[right] + centre[right] * unit[left]
                totals[k] += sums[place[left + 1, right + 1]]
                totals[k] -= shifts @ (sums[place[0, 1:]] - centre * mass / 2)
    if vce.scale is not None:
        totals *= vce.scale[layout.cell, None, None] ** 2
    return totals


def _families(basis: Array, layout: Layout) -> list[Array]:
    """Pair the statements that differ only in their last term. Others stand alone."""
    families: list[list[int]] = []
    for each in np.unique(layout.statement):
        last = families[-1] if families else []
        if len(last) == 1 and np.array_equal(basis[:-1, last[0]], basis[:-1, each]):
            last.append(each)
        else:
            families.append([each])
    return [np.array(family) for family in families]


def _uncentred(
    basis: Array, layout: Layout, family: Array, rows: slice, drawn: Array
) -> Iterator[tuple[int, Array, Array]]:
    """Yield a family's moments, each with its cell's sums of products (products, draws).

    With them comes the place among the products of each pair, of a constant and then the terms.
    """
    terms = len(basis)
    moments = np.flatnonzero(np.isin(layout.statement, family))
    features = np.vstack([np.ones(len(drawn)), basis[:-1, family[0]], basis[-1, family]])
    left, right = np.triu_indices(len(features))
    place = np.zeros((len(features),) * 2, dtype=int)
    place[left, right] = np.arange(len(left))
    products = (features[left] * features[right]).T.copy()
    cells = np.unique(layout.cell[moments])
    for cell, sums in zip(
        cells, _by_cell(products, drawn, layout.member[cells, rows]), strict=True
    ):
        for k in moments[layout.cell[moments] == cell]:
            of_moment = np.append(
                np.arange(terms), terms + family.searchsorted(layout.statement[k])
            )
            yield k, sums, place[np.ix_(of_moment, of_moment)]


def _by_cell(values: Array, drawn: Array, member: Array) -> Iterator[Array]:
    """Yield ``values.T @ drawn`` over the rows of each cell.

    Cells are taken several at a time, and rows that are in the same ones are summed once for all.
    """
    start = 0
    while start < len(member):
        stop = start + 1
        pattern, first = label_rows([member[start]], len(values))
        while stop < min(len(member), start + _MOST_PATTERNS):
            finer = label_rows([pattern, member[stop]], len(values))
            if len(finer[1]) > _MOST_PATTERNS:
                break
            stop = stop + 1
            pattern, first = finer
        inside = member[start:stop, first]
        used = np.flatnonzero(inside.any(axis=0))
        sums = np.empty((len(used), values.shape[1], drawn.shape[1]))
        for each, out in zip(used, sums, strict=True):
            np.matmul(values[pattern == each].T, drawn[pattern == each], out=out)
        yield from np.tensordot(inside[:, used].astype(float), sums, 1)
        start = stop
