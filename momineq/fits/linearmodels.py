"""The results of linearmodels."""

from typing import Any

import pandas as pd

from .record import Clustering, Fitted, degrees_of_freedom, one_equation, unnamed_weights

_NAMES = {"IV-2SLS": "2SLS", "IV2SLS": "2SLS"}


def read_linearmodels(results: Any) -> Fitted | None:
    """Read the results of a panel, instrumental-variable or absorbing regression."""
    if not hasattr(results, "params"):
        return None
    one_equation(results.params)
    model = getattr(results, "model", None)
    clustering = _clustering(results)
    df: Any
    if clustering:
        df = clustering.count - 1
    else:
        df = results.df_resid if getattr(results, "_debiased", False) else None
    name = getattr(results, "method", None) if hasattr(results, "cov_config") else None
    name = name or type(model).__name__
    nobs = getattr(results, "nobs", None)

    def conf_int(alpha: float) -> Any:
        return results.conf_int(1 - alpha)  # linearmodels takes the coverage

    return Fitted(
        pd.Series(results.params),
        getattr(results, "cov", None),
        None if nobs is None else int(nobs),
        degrees_of_freedom(df),
        clustering=clustering,
        absorbed=_absorbed(model),
        weights=_weights(model),
        estimator=_NAMES.get(name, name),
        covariance=getattr(results, "cov_type", None) or getattr(results, "_cov_type", None),
        conf_int=conf_int if hasattr(results, "conf_int") else None,
        pvalues=lambda: getattr(results, "pvalues", float("nan")),
    )


def _clustering(results: Any) -> Clustering | None:
    # A panel model keeps its clusters and its demeaned regressors in the covariance estimator.
    estimator = getattr(getattr(results, "_deferred_cov", None), "__self__", None)
    groups = getattr(estimator, "_clusters", getattr(results, "cov_config", {}).get("clusters"))
    if groups is None:
        return None
    return Clustering.of_regression(groups, getattr(estimator, "_x", None))


def _weights(model: Any) -> str:
    """Name the weights, which panel models hold as `dataframe`, and the others as `ndarray`."""
    weights = getattr(model, "weights", None)
    return unnamed_weights(getattr(weights, "dataframe", getattr(weights, "ndarray", None)))


def _absorbed(model: Any) -> list[str]:
    """Name the effects of PanelOLS, by the levels of its index, or those of AbsorbingLS."""
    if type(model).__name__ == "AbsorbingLS":
        return [] if model._absorb is None else [str(name) for name in model._absorb.columns]
    names = []
    if getattr(model, "entity_effects", False):
        names.append(model.dependent.index.names[0] or "entity")
    if getattr(model, "time_effects", False):
        names.append(model.dependent.index.names[1] or "time")
    if getattr(model, "other_effects", False):
        names.extend(model._other_effect_cats.dataframe.columns)
    return [str(name) for name in names]
