"""Resampled products of many features, which give each bootstrap draw its own variances."""

from __future__ import annotations

import numpy as np

from ..numerics.base import Array, nonzero


def add_products_by_cell(
    totals: Array, scores: Array, weights: Array, member: Array, cell: Array
) -> None:
    """Add the products of scores (terms, moments, rows), times weights (rows, draws), to totals.

    The totals are (moments, pairs of terms, draws). Outside its cell a moment's scores are
    multiples of one vector, so only the cell's rows are multiplied. Terms that a cell's moments
    have in common, as the two sides of a bracket do, are multiplied once.
    """
    left, right = np.triu_indices(len(scores))
    inner = np.zeros(totals.shape[1:])
    lengths = np.einsum("tki,tki->ki", scores, scores) * ~member[cell]
    outside = lengths @ weights
    for each in np.unique(cell):
        inside, own, before = member[each], weights[member[each]], None
        for k in np.flatnonzero(cell == each):
            rows = scores[:, k].compress(inside, axis=1)
            same = np.zeros(len(rows), bool) if before is None else (rows == before).all(axis=1)
            new, before = ~(same[left] & same[right]), rows
            products = rows[left[new]]
            products *= rows[right[new]]
            inner[new] = products @ own
            totals[k] += inner
            vector = scores[:, k, lengths[k].argmax()] / np.sqrt(nonzero(lengths[k].max()))
            totals[k] += np.outer(vector[left] * vector[right], outside[k])
