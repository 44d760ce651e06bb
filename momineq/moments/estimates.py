"""Estimates with a covariance, as moments. Every method then serves them as it stands."""

from collections.abc import Sequence

import numpy as np

from ..exceptions import InputError
from ..numerics.base import Array, nonzero
from ..numerics.solvers.qp import matrix_root
from .dependence import Independent
from .layout import Layout, RowWeights
from .separable import Affine, SeparableMoments

_ROUNDED = 1e-5  # the error in a correlation from a covariance that is stored to six digits
_COARSEST = 0.01  # the most negative eigenvalue that coarser rounding may excuse


class NormalLimit(Independent):
    """Stand-in rows for a normal limit, which came from a sample of so many independent units."""

    resamples = False

    def __init__(self, layout: Layout, units: int, df: float = np.inf) -> None:
        super().__init__(layout)
        self.units, self._df = units, df

    def df(self, effective: float) -> float:
        """Give the covariance's own degrees of freedom."""
        return self._df


def normal_moments(
    names: Sequence[str], equality: Array, estimates: Array, slopes: Array, covariance: Array
) -> SeparableMoments:
    """Build the moments ``estimates + theta @ slopes``, on stand-in rows with that covariance."""
    size, root = len(names), covariance_root(covariance)
    # Each column of the root gives two opposite rows, so the noise has mean zero.
    noise = np.hstack([root, -root]) * (2 * size / np.sqrt(2))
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
    limit = max(
        _ROUNDED * np.sqrt(len(cov)), min(float(np.linalg.norm(_rounding(cov) / scale)), _COARSEST)
    )
    if values[0] < -limit or cov[errors == 0].any():
        raise InputError(
            "cov is not positive semi-definite, so it is not a covariance matrix: on "
            f"the correlation scale its smallest eigenvalue is {values[0]:.3g}. Two-way clusters "
            "can cause that: then pass the fitted results, whose covariance is repaired, or set "
            "the negative eigenvalues to zero yourself."
        )
    if values[0] >= 0:
        return cov
    # Rounding has moved the zero eigenvalues to either side, by about as much.
    values[values < min(-10 * values[0], limit)] = 0.0
    return (vectors * values) @ vectors.T * np.outer(errors, errors)


def _rounding(values: Array) -> Array:
    """Give half a unit of the last digit, if all the values stop at one decimal or one digit."""
    size = np.floor(np.log10(nonzero(np.abs(values))))
    for digits in range(2, 7):
        for unit in (
            10.0 ** (size.max(where=values != 0, initial=-300) + 1 - digits + 0 * size),
            10.0 ** (size + 1 - digits),
        ):
            if np.abs(values / unit - np.round(values / unit)).max() < 1e-6:
                return unit / 2
    return 0 * values


def covariance_root(covariance: Array) -> Array:
    """Factor a covariance, which may be singular, whatever the units of its rows."""
    errors = nonzero(np.sqrt(np.diag(covariance)))
    return errors[:, None] * matrix_root((covariance / np.outer(errors, errors))[None])[0][0]
