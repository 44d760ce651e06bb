"""Estimates with a covariance, as moments on stand-in rows. Every method serves those as it stands.

A covariance may have few degrees of freedom. A test that has a reference distribution takes them
there. The others have their standard errors widened until the normal's two-sided 5% point is that
of Student's t.
"""

from collections.abc import Sequence

import numpy as np
import scipy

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
        self.units = units
        self._df = df

    def df(self, effective: float) -> float:
        """Give the covariance's own degrees of freedom."""
        return self._df


def widening(df: Array | float, alpha: float = 0.05) -> Array:
    """Give the ratio of Student's two-sided critical value to the normal's."""
    finite = np.isfinite(df)
    level = 1 - alpha / 2
    student = scipy.special.stdtrit(np.where(finite, df, 1), level)
    return np.where(finite, student / scipy.special.ndtri(level), 1.0)


def df_or_widening(df: Array, taken: float, takes_df: bool) -> tuple[float, Array]:
    """Allow for each estimate's degrees of freedom `df`, in the test or in the standard errors.

    A test that `takes_df` gets those `taken`. Returns its degrees of freedom, and the factor on
    each standard error that makes up for the rest.
    """
    of_test = taken if takes_df else np.inf
    return of_test, np.maximum(widening(df) / widening(of_test), 1)


def stand_in_rows(values: Array, root: Array, centre_row: bool = False) -> Array:
    """Make rows (..., rows) whose mean is `values`, and has the covariance ``root @ root.T``.

    Each column of the root gives two opposite rows. With `centre_row`, the values come first.
    """
    centre = np.zeros((*root.shape[:-1], int(centre_row)))
    noise = np.concatenate([centre, root, -root], axis=-1)
    return values[..., None] + noise * (noise.shape[-1] / np.sqrt(2))


def normal_moments(
    names: Sequence[str], equality: Array, values: Array, root: Array
) -> SeparableMoments:
    """Build the moments ``values[0] + theta @ values[1:]``, on stand-in rows.

    `values` is (1 + parameters, moments). The estimation error of its first entries is `root` times
    standard normals, and the rest are known.
    """
    terms, size = values.shape
    noise = stand_in_rows(np.zeros(root.shape[:2]), root)
    # Known values multiply one further feature, so that a large one adds no rounding to the noise.
    features = np.concatenate([noise, np.ones_like(noise[:1])])
    coefficients = np.zeros((terms, len(features), size))
    coefficients[np.arange(len(root)), np.arange(len(root))] = 1.0
    coefficients[:, -1] = values
    return SeparableMoments(
        Layout.plain(names, equality, RowWeights(features.shape[2])),
        features,
        Affine(coefficients[0], coefficients[1:]),
        np.vstack([root.any(axis=2), np.zeros(size, dtype=bool)]),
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
