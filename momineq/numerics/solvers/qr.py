"""Weighted least squares on tall data, through a triangular factor."""

import numpy as np
import scipy

from ..base import Array, chunks

_IN_CACHE = 100_000  # numbers in a block that fits the processor's cache
_TALL = 200_000  # rows, from which a matrix is factored in blocks


def qr_factor(columns: Array, shares: Array) -> Array:
    """Give the square, upper triangular R with ``R'R = (columns * shares) @ columns.T``."""
    size = len(columns)
    factor = np.zeros((size, size))
    for part in chunks(len(shares), size, max(_IN_CACHE, 8 * size**2)):
        stacked = np.hstack([factor.T, columns[:, part] * np.sqrt(shares[part])]).T
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    return factor


def tall_qr(matrices: Array) -> tuple[Array, Array]:
    """Factor a stack of tall matrices, by blocks of rows if they far outgrow the cache."""
    rows, size = matrices.shape[1:]
    if rows < _TALL:
        return np.linalg.qr(matrices)
    count = -(-rows // max(_IN_CACHE // (4 * size), 8 * size))
    blocks = [np.linalg.qr(part) for part in np.array_split(matrices, count, axis=1)]
    turns, factor = np.linalg.qr(np.concatenate([block.R for block in blocks], axis=1))
    turned = zip(blocks, np.split(turns, count, axis=1), strict=True)
    return np.concatenate([turn.mT @ block.Q.mT for block, turn in turned], axis=2).mT, factor


def orthonormal(columns: Array, factor: Array) -> Array:
    """Give the columns' orthonormal basis, ``inverse(R') @ columns``."""
    basis = np.empty_like(columns)
    for part in chunks(columns.shape[1], len(columns), _IN_CACHE):
        basis[:, part] = scipy.linalg.solve_triangular(
            factor, columns[:, part], trans="T", check_finite=False
        )
    return basis


def independent(factor: Array, lengths: Array, tolerance: float) -> list[int]:
    """Pick, in order, the columns that add more than a share of their length to those before."""
    if (np.abs(np.diag(factor)) > tolerance * lengths).all():
        return list(range(len(factor)))
    chosen = []
    basis = np.zeros((0, len(factor)))
    for j, column in enumerate(factor.T):
        for _ in range(2):  # once more removes the rounding of the first pass
            column = column - (basis @ column) @ basis
        if (length := np.linalg.norm(column)) > tolerance * lengths[j]:
            chosen.append(j)
            basis = np.vstack([basis, column / length])
    return chosen
