"""Estimators for staggered adoption, aggregated by event time with their joint covariance."""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..numerics.base import Array, nonzero
from .fitted import Clustering, Fitted, read_fitted

_NO_JOINT = (
    "{} holds a standard error for each period, but no joint covariance, which the restrictions "
    "need. {}"
)
_OTHER_ESTIMATORS = (
    "Pass the fit itself, such as that of pyfixest's event_study(..., estimator='saturated'), or "
    "give the estimates as a Series with `cov`, as from a bootstrap over the units."
)


def read_staggered(results: Any) -> Fitted | None:
    """Read pyfixest's or diff-diff's results for staggered adoption. Others give None."""
    if isinstance(results, pd.DataFrame):
        if {"Std. Error", "se", "std_error"} & set(results.columns):
            raise InputError(_NO_JOINT.format("This table", _OTHER_ESTIMATORS))
        return None
    if isinstance(results, pd.Series):
        return None
    if type(results).__name__ == "LPDID":
        raise InputError(_NO_JOINT.format("pyfixest's lpdid", _OTHER_ESTIMATORS))
    if getattr(results, "_method", None) == "saturated":
        return _sun_abraham(results)
    if hasattr(results, "event_study_effects") or hasattr(results, "vcov_index"):
        return _diff_diff(results)
    return None


def _sun_abraham(results: Any) -> Fitted:
    """Average the cohorts' estimates with their shares of the rows at each event time."""
    fitted = read_fitted(results)
    data = getattr(results, "_data", None)
    if fitted is None or data is None:
        raise InputError("This fit has lost its data, which give the cohorts' shares. Fit again.")
    # Each label ends in an event time and a cohort.
    cells = [
        tuple(map(float, re.findall(r"-?\d+(?:\.\d+)?", label)[-2:]))
        for label in fitted.params.index
    ]
    treated = data[data["first_treated_period"] > 0]
    shares = treated.groupby("rel_time")["first_treated_period"].value_counts(normalize=True)
    periods = np.unique([time for time, _ in cells])
    weights = np.array(
        [[shares[cell] * (cell[0] == period) for cell in cells] for period in periods]
    )
    clustering = own = fitted.clustering
    if own is not None:
        clustering = replace(own, variances=lambda mix: own.variances(mix @ weights))
    return replace(
        fitted,
        params=pd.Series(weights @ fitted.params.to_numpy(), periods),
        cov=weights @ fitted.cov @ weights.T,
        clustering=clustering,
        collinear=tuple(periods[weights.sum(axis=1) < 1 - 1e-9]),  # a cohort's term was dropped
        source="Sun and Abraham's estimates are averaged with the cohorts' shares, taken as known.",
    )


def _diff_diff(results: Any) -> Fitted:
    """Read diff-diff's aggregate by event time, and ask for it if the fit has none yet."""
    if getattr(results, "base_period", None) == "varying":
        raise InputError(
            "These estimates have a varying base period, so each early one is a change from the "
            "period before, and not from one reference. Fit again with base_period='universal'."
        )
    table = results
    if getattr(results, "event_study_effects", True) is None and hasattr(results, "aggregate"):
        table = results.aggregate("event_study")
    if hasattr(table, "vcov_index"):
        effects = dict(zip(table.event_time, table.att, strict=True))
        cov = table.vcov
        periods = table.vcov_index
    else:
        effects = {time: each["effect"] for time, each in (table.event_study_effects or {}).items()}
        cov = getattr(table, "event_study_vcov", None)
        periods = getattr(table, "event_study_vcov_index", None)
    if cov is None or periods is None:
        remedy = "Fit CallawaySantAnna with n_bootstrap=0, or give the estimates with `cov`."
        raise InputError(_NO_JOINT.format("This result", remedy))
    clustering = _cohorts(results, list(periods))
    stated = [
        getattr(results, name, None) for name in ("event_study_df", "df_inference", "df_survey")
    ]
    stated.append(None if clustering is None else clustering.count - 1)
    df = next((float(each) for each in stated if isinstance(each, Real)), None)
    ahead = getattr(results, "anticipation", 0) or 0
    return Fitted(
        pd.Series({time: effects[time] for time in periods}),
        cov,
        getattr(results, "n_obs", None),
        df,
        clustering,
        start=-ahead if ahead else None,
        source=f"The fit allows for anticipation, so effects start at {-ahead}." if ahead else "",
    )


def _cohorts(results: Any, periods: list[Any]) -> Clustering | None:
    """Count the units behind Callaway and Sant'Anna's estimates, if the result holds its cells."""
    cells = getattr(results, "group_time_effects", None)
    if not cells or not getattr(results, "panel", True):
        return None
    cohorts = sorted({cohort for cohort, _ in cells})
    sizes = np.zeros((len(cohorts), len(periods)))
    for (cohort, time), cell in cells.items():
        if time - cohort in periods:
            sizes[cohorts.index(cohort), periods.index(time - cohort)] = cell.get("n_treated") or 0
    controls = max(int(results.n_control_units), 1)
    counts = [*sizes.max(axis=1).astype(int), controls]
    units = np.vstack([(sizes > 0) / nonzero(sizes.sum(axis=0)), [1 / controls] * len(periods)])
    count = int(getattr(results, "n_clusters", None) or sum(counts))

    def variances(weights: Array) -> list[Array]:
        own = units * weights  # a unit's weight in each period; its base period has minus their sum
        return [np.repeat(np.vecdot(own, own) + own.sum(axis=1) ** 2, counts), np.ones(count)]

    return Clustering(count, variances)
