"""Weighted least squares on tall data, through a triangular factor."""

from __future__ import annotations

import numpy as np
import scipy

from .base import Array, chunks

_IN_CACHE = 100_000  # numbers


def triangle(columns: Array, shares: Array) -> Array:
    """Give the square, upper triangular R with ``R'R = (columns * shares) @ columns.T``."""
    size = len(columns)
    factor = np.zeros((size, size))
    for part in chunks(len(shares), size, max(_IN_CACHE, 8 * size**2)):
        stacked = np.hstack([factor.T, columns[:, part] * np.sqrt(shares[part])]).T
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))
    return factor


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
    chosen, basis = [], np.zeros((0, len(factor)))
    for j, column in enumerate(factor.T):
        for _ in range(2):  # once more removes the rounding of the first pass
            column = column - (basis @ column) @ basis
        if (length := np.linalg.norm(column)) > tolerance * lengths[j]:
            chosen.append(j)
            basis = np.vstack([basis, column / length])
    return chosen
