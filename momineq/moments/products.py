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
    for each in np.unique(cell):
        inside, own, before = member[each], weights[member[each]], None
        for k in np.flatnonzero(cell == each):
            rows = scores[:, k].compress(inside, axis=1)
            same = np.zeros(len(rows), bool) if before is None else (rows == before).all(axis=1)
            new, before = ~(same[left] & same[right]), rows
            inner[new] = (rows[left[new]] * rows[right[new]]) @ own
            totals[k] += inner
            lengths = np.einsum("ti,ti->i", scores[:, k], scores[:, k]) * ~inside
            if lengths.any():
                vector = scores[:, k, lengths.argmax()] / np.sqrt(nonzero(lengths.max()))
                totals[k] += np.outer(vector[left] * vector[right], lengths @ weights)
