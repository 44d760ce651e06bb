"""Another package's fitted results, read by their attributes, so that no package is imported."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..numerics.base import Array, nonzero
from ..support.labels import named_coefficients


@dataclass(frozen=True, eq=False)
class Clustering:
    """The clusters behind some estimates. `count` is that of the kind that has fewest.

    For weights on the estimates, `variances` gives, for each kind of cluster, what each cluster
    would add to the variance of the weighted sum if all rows had independent and equal errors.
    """

    count: int
    variances: Callable[[Array], list[Array]]
    two_way: bool = False

    def effective(self, weights: Array) -> float:
        """Count the equal clusters that a weighted sum of the estimates is worth.

        The measure is that of Carter, Schnepel and Steigerwald.
        """
        return min(float(each.sum() ** 2 / (each @ each)) for each in self.variances(weights))


@dataclass(frozen=True, eq=False)
class Fitted:
    """What is read of a fit. `df` is the degrees of freedom of `cov`, if the fit has any."""

    params: Any
    cov: Any
    nobs: int | None = None
    df: float | None = None
    clustering: Clustering | None = None
    collinear: tuple[Any, ...] = ()  # the labels of estimates that are arbitrary
    start: float | None = None  # the first period with an effect, where the fit states it
    source: str = ""  # a sentence on how the estimates were aggregated


def read_fitted(results: Any) -> Fitted | None:
    """Read the results of statsmodels, linearmodels or pyfixest. Anything else gives None."""
    if isinstance(results, pd.Series | pd.DataFrame | Mapping):
        return None
    if hasattr(results, "_vcov") and hasattr(results, "coef"):
        return _pyfixest(results)
    if not hasattr(results, "params"):
        return None
    return _statsmodels(results) if hasattr(results, "cov_params") else _linearmodels(results)


def _pyfixest(results: Any) -> Fitted:
    groups = getattr(results, "_cluster_df", None) if results._is_clustered else None
    design = None if results._is_iv else getattr(results, "_X", None)
    return Fitted(
        results.coef(),
        results._vcov,
        int(results._N),
        _positive(getattr(results, "_df_t", None)),
        _clustering(groups, design, len(results._clustervar) if results._is_clustered else 0),
    )


def _statsmodels(results: Any) -> Fitted:
    params = results.params
    model = getattr(results, "model", None)
    if isinstance(params, np.ndarray) and params.ndim == 1:
        params = named_coefficients(params, model)
    collinear: tuple[Any, ...] = ()
    if isinstance(params, pd.Series) and hasattr(results, "normalized_cov_params"):
        collinear = tuple(params.index[_arbitrary(results, len(params))])
    design: Any = getattr(model, "wexog", None)
    design = getattr(model, "exog", None) if design is None else design
    if np.shape(design)[1:] != np.shape(params):
        design = None
    clustering = _clustering((getattr(results, "cov_kwds", None) or {}).get("groups"), design)
    df = getattr(results, "df_resid_inference", None)
    if df is None and getattr(results, "use_t", False):
        df = getattr(results, "df_resid", None)
    df = clustering.count - 1 if clustering else _positive(df)
    return Fitted(params, results.cov_params(), _nobs(results), df, clustering, collinear)


def _linearmodels(results: Any) -> Fitted:
    # A panel model keeps its clusters and its demeaned regressors in the covariance estimator.
    estimator = getattr(getattr(results, "_deferred_cov", None), "__self__", None)
    groups = getattr(results, "cov_config", {}).get("clusters")
    clustering = _clustering(
        getattr(estimator, "_clusters", groups), getattr(estimator, "_x", None)
    )
    df = getattr(results, "df_resid", None) if getattr(results, "_debiased", False) else None
    df = clustering.count - 1 if clustering else _positive(df)
    return Fitted(results.params, getattr(results, "cov", None), _nobs(results), df, clustering)


def _nobs(results: Any) -> int | None:
    nobs = getattr(results, "nobs", None)
    return None if nobs is None else int(nobs)


def _positive(df: Any) -> float | None:
    return float(df) if df is not None and df > 0 else None


def _clustering(groups: Any, design: Any, ways: int = 2) -> Clustering | None:
    """Read the clusters' labels. With no regressors to look at, the clusters count as equal."""
    if groups is None:
        return None
    columns = np.transpose(groups) if isinstance(groups, tuple) else groups
    labels = [pd.factorize(each)[0] for _, each in pd.DataFrame(columns).iloc[:, :ways].items()]

    @cache
    def bread() -> Array:
        return np.linalg.pinv(np.transpose(design) @ design, hermitian=True)

    def variances(weights: Array) -> list[Array]:
        if design is None or len(design) != len(labels[0]):
            return [np.ones(each.max() + 1) for each in labels]
        rows = design @ (bread() @ weights)
        return [np.bincount(each, rows**2) for each in labels]

    return Clustering(min(int(each.max()) + 1 for each in labels), variances, len(labels) > 1)


def _arbitrary(results: Any, size: int) -> Array:
    """Place the coefficients that collinear regressors leave open. statsmodels drops none."""
    model = results.model
    exog = getattr(results.model, "exog", None)
    if (getattr(model, "rank", None) or 0) >= size:
        return np.zeros(0, dtype=int)
    if isinstance(exog, np.ndarray) and exog.ndim == 2 and exog.shape[1] <= size:
        matrix = np.asarray(np.linalg.qr(exog, mode="r"))
        tolerance = 1e-11
    elif getattr(model, "rank", None) and results.normalized_cov_params is not None:
        # The data has been removed. The pseudo-inverse of X'X has the null space of X.
        matrix = np.asarray(results.normalized_cov_params)
        tolerance = 1e-10
    else:
        return np.zeros(0, dtype=int)
    _, sizes, directions = np.linalg.svd(matrix / nonzero(np.linalg.norm(matrix, axis=0)))
    free = directions[np.count_nonzero(sizes > tolerance * sizes[0]) :]
    return np.flatnonzero(np.linalg.norm(free, axis=0) > 1e-6)
