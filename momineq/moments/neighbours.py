"""Contrasts between rows with the same, or nearly the same, conditioning variables.

They estimate the conditional variance: Cox and Shi's (28) where a value is repeated, and their
(51) where a row is alone at its value.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ..numerics.base import Array, nonzero
from .layout import label_rows


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The variables that every statement conditions on, for each distinct row."""

    coordinates: Array  # (variables, rows), with categories as indicators
    exogenous: Array  # (features, rows): what the moments are first regressed on
    counts: Array  # (rows,)

    @cached_property
    def _orthonormal(self) -> Array:
        return _whiten(self.exogenous, self.counts)

    def residuals(self, values: Array) -> Array:
        """Take residuals from a constant and the exogenous features, along the last axis."""
        shares = self.counts / self.counts.sum()
        values = values - (values @ shares)[..., None]
        return values - (values @ (self._orthonormal * shares).T) @ self._orthonormal

    @cached_property
    def _plan(self) -> tuple[scipy.sparse.csr_array, Array, Array, Array, Array]:
        """The matrix of group means; and each contrast's row, partner and weight."""
        counts, size = self.counts, len(self.counts)
        group, first = label_rows(list(self.coordinates), size)
        sizes = np.bincount(group, counts)
        averaging = scipy.sparse.csr_array((counts / sizes[group], (group, np.arange(size))))
        shared = np.flatnonzero(sizes[group] > 1)
        # Partners index the rows, followed by the group means.
        owner, partner = shared, size + group[shared]
        weight = counts[shared] * sizes[group[shared]] / (sizes[group[shared]] - 1)
        alone = np.flatnonzero(sizes == 1)
        if len(alone) and len(first) > 1:
            lone, near = _nearest(_whiten(self.coordinates, counts)[:, first].T, alone)
            links = scipy.sparse.csr_array((sizes[near], (lone, near)), shape=(len(first),) * 2)
            pairs = (links @ averaging).tocoo()  # every row of every tied neighbour, by count
            tied = np.bincount(pairs.row, pairs.data)[pairs.row]
            owner = np.concatenate([owner, first[pairs.row]])
            partner = np.concatenate([partner, pairs.col])
            weight = np.concatenate([weight, pairs.data / tied / 2])
        return averaging, owner, partner, np.sqrt(weight), alone

    @property
    def owner(self) -> Array:
        """The row whose cells each contrast belongs to."""
        return self._plan[1]

    @property
    def matched(self) -> int:
        """How many rows are alone at their value, and so matched to neighbours."""
        return len(self._plan[4])

    def contrasts(self, values: Array) -> Array:
        """Turn (..., rows) into (..., contrasts), whose squares sum to n times the variance."""
        averaging, owner, partner, weight, _ = self._plan
        values = self.residuals(values)
        flat = values.reshape(-1, values.shape[-1])
        means = (averaging @ flat.T).T.reshape(*values.shape[:-1], -1)
        return (
            values[..., owner] - np.concatenate([values, means], axis=-1)[..., partner]
        ) * weight


def _whiten(variables: Array, counts: Array) -> Array:
    """Give the variables mean zero and identity covariance, dropping dependent ones."""
    shares = counts / counts.sum()
    variables = variables[np.ptp(variables, axis=1) > 0]
    centred = variables - (variables @ shares)[:, None]
    centred /= nonzero(np.sqrt(centred**2 @ shares))[:, None]
    if not len(centred):
        return centred
    triangle = np.linalg.qr((centred * np.sqrt(shares)).T, mode="r")
    _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
    keep = values > 1e-9 * values[0]
    return (vectors[keep] / values[keep, None]) @ centred


def _nearest(points: Array, wanted: Array) -> tuple[Array, Array]:
    """Pair each wanted point with all its nearest other points."""
    from scipy.spatial import KDTree

    order = np.argsort(points[:, 0])  # here and below, to keep neighbours close in memory
    points, asked = points[order], np.isin(order, wanted)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    wanted = tree.indices[asked[tree.indices]]
    lone, near, count = [], [], 3
    while len(wanted):
        count = min(count, len(points))
        distance, index = tree.query(points[wanted], k=count)
        distance = np.where(index == wanted[:, None], np.inf, distance)
        tied = distance <= distance.min(axis=1, keepdims=True) * (1 + 1e-7) + 1e-13
        settled = ~(tied | np.isinf(distance))[:, -1] | (count == len(points))
        row, column = np.nonzero(tied & settled[:, None])
        lone.append(wanted[row])
        near.append(index[row, column])
        wanted, count = wanted[~settled], 4 * count
    return order[np.concatenate(lone)], order[np.concatenate(near)]
