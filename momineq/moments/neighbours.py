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
from ..numerics.solvers.qr import qr_factor
from .layout import label_rows

_MOST_LINES = 256  # the most lines for `_along_lines`; their labels fit a byte, which sorts fast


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
        counts = self.counts
        size = len(self.counts)
        group, first = label_rows(list(self.coordinates), size)
        sizes = np.bincount(group, counts)
        averaging = scipy.sparse.csr_array((counts / sizes[group], (group, np.arange(size))))
        shared = np.flatnonzero(sizes[group] > 1)
        # Partners index the rows, followed by the group means.
        owner = shared
        partner = size + group[shared]
        weight = counts[shared] * sizes[group[shared]] / (sizes[group[shared]] - 1)
        alone = np.flatnonzero(sizes == 1)
        if len(alone) and len(first) > 1:
            lone, near = _nearest(self.coordinates.take(first, 1), sizes, alone)
            pairs = averaging[near].tocoo()  # every row of every tied neighbour
            lone = lone[pairs.row]
            mass = counts[pairs.col]
            owner = np.concatenate([owner, first[lone]])
            partner = np.concatenate([partner, pairs.col])
            weight = np.concatenate([weight, mass / np.bincount(lone, mass)[lone] / 2])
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
        partners = np.concatenate([values, means], axis=-1).take(partner, -1)
        return (values.take(owner, -1) - partners) * weight


def _whiten(variables: Array, counts: Array) -> Array:
    """Give the variables mean zero and identity covariance, dropping dependent ones."""
    shares = counts / counts.sum()
    variables = variables[np.ptp(variables, axis=1) > 0]
    centred = variables - (variables @ shares)[:, None]
    centred /= nonzero(np.sqrt(centred**2 @ shares))[:, None]
    if not len(centred):
        return centred
    _, values, vectors = np.linalg.svd(qr_factor(centred, shares))
    keep = values > 1e-9 * values[0]
    return (vectors[keep] / values[keep, None]) @ centred


def _nearest(coordinates: Array, counts: Array, wanted: Array) -> tuple[Array, Array]:
    """Pair each wanted point with all its nearest other points, by Mahalanobis distance."""
    points = _whiten(coordinates, counts)
    lone, near = _along_lines(coordinates, counts, points)
    left = np.zeros(len(counts), dtype=bool)
    left[wanted] = True
    is_wanted = left[lone]
    lone = lone[is_wanted]
    near = near[is_wanted]
    left[lone] = False
    if not left.any():
        return lone, near
    more = _by_tree(points.T, left)
    return np.append(lone, more[0]), np.append(near, more[1])


def _tied(distance: Array, least: Array) -> Array:
    return distance <= least * (1 + 1e-7) + 1e-13


def _along_lines(coordinates: Array, counts: Array, points: Array) -> tuple[Array, Array]:
    """Find the pairs that a sort settles, where all variables but one take few values.

    The points then lie on a few lines. Two points are at least as far apart as they are in the
    other variables alone, so a neighbour on the line that is nearer than any other line is nearest.
    """
    none = np.zeros(0, dtype=int)
    along = np.argmax([len(np.unique(row[:: 1 + len(row) // 1000])) for row in coordinates])
    others = np.delete(coordinates, along, axis=0)
    line, first = label_rows(list(others), len(counts))
    if len(first) > _MOST_LINES:
        return none, none
    lines = _whiten(others[:, first], np.bincount(line, counts))
    apart = np.linalg.norm(lines[:, :, None] - lines[:, None], axis=0)
    np.fill_diagonal(apart, np.inf)
    order = np.argsort(coordinates[along])
    order = order[np.argsort(line.astype(np.uint8)[order], kind="stable")]
    steps = np.linalg.norm(np.diff(points.take(order, 1)), axis=0)
    gaps = np.pad(np.where(np.diff(line[order]), np.inf, steps), 1, constant_values=np.inf)
    least = np.minimum(gaps[:-1], gaps[1:])
    settled = ~_tied(apart.min(), least)
    below, above = (np.flatnonzero(settled & _tied(gap, least)) for gap in (gaps[:-1], gaps[1:]))
    return order[np.append(below, above)], order[np.append(below - 1, above + 1)]


def _by_tree(points: Array, asked: Array) -> tuple[Array, Array]:
    """Pair each of the `asked` points with all its nearest others, by a k-d tree."""
    from scipy.spatial import KDTree

    order = np.argsort(points[:, 0])  # here and below, to keep neighbours close in memory
    points = points[order]
    asked = asked[order]
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    wanted = tree.indices[asked[tree.indices]]
    lone = []
    near = []
    count = 3
    # Ask for more neighbours until the last one is not tied with the nearest.
    while len(wanted):
        count = min(count, len(points))
        distance, index = tree.query(points[wanted], k=count)
        distance = np.where(index == wanted[:, None], np.inf, distance)
        tied = _tied(distance, distance.min(axis=1, keepdims=True))
        settled = ~(tied | np.isinf(distance))[:, -1] | (count == len(points))
        row, column = np.nonzero(tied & settled[:, None])
        lone.append(wanted[row])
        near.append(index[row, column])
        wanted = wanted[~settled]
        count = 4 * count
    return order[np.concatenate(lone)], order[np.concatenate(near)]
