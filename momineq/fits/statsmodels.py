"""The results of statsmodels."""

from typing import Any

import numpy as np
import pandas as pd

from ..numerics.base import Array, nonzero
from .record import COLLINEAR, Clustering, Fitted, degrees_of_freedom, one_equation, unnamed_weights

_NAMES = {"IV2SLS": "2SLS", "PHReg": "Cox"}


def read_statsmodels(results: Any) -> Fitted | None:
    """Read the results of any model with one equation."""
    if not hasattr(results, "params"):
        return None
    model = getattr(results, "model", None)
    params = _labelled(results.params, model)
    name = type(model).__name__
    if not hasattr(results, "cov_params") or getattr(results, "cov_params_default", 0) is None:
        lacks = "This fit has no covariance, as after fit_regularized."
        return Fitted(params, None, _nobs(results), estimator=name, lacks=lacks)

    clustering = _clustering(results, len(params))
    df: Any
    if clustering:
        df = clustering.count - 1
    else:
        df = getattr(results, "df_resid_inference", None)
        if df is None and getattr(results, "use_t", False):
            df = getattr(results, "df_resid", None)
    return Fitted(
        params,
        results.cov_params(),
        _nobs(results),
        degrees_of_freedom(df),
        clustering=clustering,
        arbitrary=dict.fromkeys(params.index[_collinear(results, len(params))], COLLINEAR),
        levels=_levels(model),
        # The `weights` of a GLM or an RLM are those of its last iteration.
        weights=unnamed_weights(
            getattr(model, "weights" if name in ("WLS", "GEE") else "var_weights", None)
        ),
        freq_weights=unnamed_weights(getattr(model, "freq_weights", None)),
        # A mixed model's variances are relative to that of its residual.
        rescaled=list(params.index[results.k_fe :]) if name == "MixedLM" else (),
        estimator=_NAMES.get(name, name),
        covariance=getattr(results, "cov_type", None),
        conf_int=getattr(results, "conf_int", None),
        pvalues=lambda: getattr(results, "pvalues", np.nan),
    )


def _labelled(params: Any, model: Any) -> pd.Series:
    """Label the coefficients of a fit on arrays, if its model names each of them."""
    one_equation(params)
    if isinstance(params, pd.Series):
        return params
    names = getattr(model, "exog_names", None) or []
    return pd.Series(params, index=names if len(names) == len(params) else None)


def _levels(model: Any) -> dict[str, list[Any]]:
    """Give the levels of a formula's factors, whether patsy or formulaic built them."""
    data = getattr(model, "data", None)
    spec: Any = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if hasattr(spec, "factor_infos"):
        factors = spec.factor_infos.items()
        return {factor.name(): list(info.categories or ()) for factor, info in factors}
    states = getattr(spec, "encoder_state", {}).items()
    return {name: list(state.get("categories", ())) for name, (_, state) in states}


def _nobs(results: Any) -> int | None:
    """Count the observations. Some results, such as Cox's regression, leave that to the model."""
    if (nobs := getattr(results, "nobs", None)) is not None:
        return int(nobs)
    outcome = getattr(getattr(results, "model", None), "endog", None)
    return None if outcome is None else len(outcome)


def _clustering(results: Any, size: int) -> Clustering | None:
    groups = (getattr(results, "cov_kwds", None) or {}).get("groups")
    if groups is None:
        return None
    model = getattr(results, "model", None)
    design: Any = getattr(model, "wexog", None)
    if design is None:
        design = getattr(model, "exog", None)
    return Clustering.of_regression(groups, design if np.shape(design)[1:] == (size,) else None)


def _collinear(results: Any, size: int) -> Array:
    """Place the coefficients that collinear regressors leave open. statsmodels drops none."""
    none = np.zeros(0, dtype=int)
    if not hasattr(results, "normalized_cov_params"):
        return none
    rank = getattr(results.model, "rank", None) or 0
    exog = getattr(results.model, "exog", None)
    if rank >= size:
        return none
    if isinstance(exog, np.ndarray) and exog.ndim == 2 and exog.shape[1] <= size:
        matrix = np.asarray(np.linalg.qr(exog, mode="r"))
        tolerance = 1e-11
    elif rank and results.normalized_cov_params is not None:
        # The data has been removed. The pseudo-inverse of X'X has the null space of X.
        matrix = np.asarray(results.normalized_cov_params)
        tolerance = 1e-10
    else:
        return none
    _, sizes, directions = np.linalg.svd(matrix / nonzero(np.linalg.norm(matrix, axis=0)))
    free = directions[np.count_nonzero(sizes > tolerance * sizes[0]) :]
    return np.flatnonzero(np.linalg.norm(free, axis=0) > 1e-6)
