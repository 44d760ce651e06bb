"""The distribution of a squared distance whose covariance is known, or estimated."""

import numpy as np
import scipy

from ..numerics.base import Array

_AS_KNOWN = 1e7  # degrees of freedom, beyond which rounding outweighs the gap to chi-squared


def quantile(rank: Array | int, alpha: Array | float, df: float = np.inf) -> Array:
    """Give the statistic with upper tail `alpha`, which is 0 at rank zero.

    It is chi-squared, or Hotelling's T squared if the covariance has `df` degrees of freedom.
    """
    r = np.maximum(rank, 1)
    alpha = np.minimum(alpha, 1.0)
    if df > _AS_KNOWN:
        value = scipy.special.chdtri(r, alpha)
    else:
        denominator_df = np.maximum(df - r + 1, 1)
        value = (denominator_df + r - 1) * (
            1 / scipy.special.betaincinv(denominator_df / 2, r / 2, alpha) - 1
        )
    return np.where(np.greater(rank, 0), value, 0.0)


def upper_tail(rank: Array | int, statistic: Array, df: float) -> Array:
    """Give the p-value of a statistic, which inverts `quantile`."""
    r = np.maximum(rank, 1)
    if df > _AS_KNOWN:
        return scipy.special.chdtrc(r, statistic)
    denominator_df = np.maximum(df - r + 1, 1)
    return scipy.special.fdtrc(
        r, denominator_df, statistic * denominator_df / ((denominator_df + r - 1) * r)
    )
