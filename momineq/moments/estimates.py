"""Estimates with a covariance, as moments. Every method then serves them as it stands."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..exceptions import InputError
from ..numerics.base import Array, nonzero
from ..numerics.polyhedron import matrix_root
from .dependence import Independent
from .layout import Layout
from .rows import RowWeights
from .separable import Affine, SeparableMoments

_ROUNDED = 1e-5  # the error in a correlation from a covariance that is stored to six digits


class Normal(Independent):
    """Stand-in rows for a normal limit, which came from a sample of so many independent units."""

    resamples = False

    def __init__(self, layout: Layout, units: int) -> None:
        super().__init__(layout)
        self.units = units


def normal_moments(
    names: Sequence[str], equality: Array, estimates: Array, slopes: Array, covariance: Array
) -> SeparableMoments:
    """Build the moments ``estimates + theta @ slopes``, on stand-in rows with that covariance."""
    size, errors = len(names), np.sqrt(np.diag(covariance))
    root = matrix_root((covariance / np.outer(nonzero(errors), nonzero(errors)))[None])[0][0]
    # Each column of the root gives two opposite rows, so the noise has mean zero.
    noise = np.hstack([root, -root]) * errors[:, None] * (2 * size / np.sqrt(2))
    coefficients = Affine(
        np.array([np.ones(size), estimates]), np.stack([np.zeros_like(slopes), slopes], axis=1)
    )
    return SeparableMoments(
        Layout.plain(names, equality, RowWeights(2 * size)),
        np.array([noise, np.ones_like(noise)]),
        coefficients,
        np.array([[True] * size, [False] * size]),
    )


def checked_covariance(cov: Array) -> Array:
    """Refuse a matrix that is no covariance, and take the rounding out of one that is singular."""
    errors = np.sqrt(np.abs(np.diag(cov)))
    scale = np.outer(nonzero(errors), nonzero(errors))
    if np.abs((cov - cov.T) / scale).max() > _ROUNDED:
        raise InputError("cov is not symmetric, so it is not a covariance matrix.")
    cov = (cov + cov.T) / 2
    values, vectors = np.linalg.eigh(cov / scale)
    limit = _ROUNDED * np.sqrt(len(cov))
    if values[0] < -limit or cov[errors == 0].any():
        raise InputError(
            "cov is not positive semi-definite, so it is not a covariance matrix: on "
            f"the correlation scale its smallest eigenvalue is {values[0]:.3g}."
        )
    if values[0] >= 0:
        return cov
    # Rounding has moved the zero eigenvalues to either side, by about as much.
    values[values < min(-10 * values[0], limit)] = 0.0
    return (vectors * values) @ vectors.T * np.outer(errors, errors)
