"""Estimates with a covariance, as moments. Every method then serves them as it stands."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..numerics.base import Array, nonzero
from ..numerics.polyhedron import matrix_root
from .dependence import Independent
from .layout import Layout
from .rows import RowWeights
from .separable import Affine, SeparableMoments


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
