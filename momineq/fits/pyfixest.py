"""The results of pyfixest. It has no public names for most of what is read here."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..support.notes import Note
from .record import (
    COLLINEAR,
    NO_JOINT_COVARIANCE,
    UNTREATED_ROWS,
    Clustering,
    Fitted,
    Timeline,
    cohort_shares,
    degrees_of_freedom,
    without_reference,
)

_NAMES = {"feols": "OLS", "fepois": "Poisson"}
_REGRESSIONS = ("feols", "fepois", "feglm", "quantreg", "twfe", "saturated")  # by `_method`
_SATURATED_REFERENCE = -1  # the event time that the saturated event study omits


def read_pyfixest(results: Any) -> Fitted | None:
    """Read one regression, or one of the event studies that are built on a regression."""
    kind = type(results).__name__
    if kind == "FixestMulti":
        raise InputError(
            f"This result holds {len(results.to_list())} fits. Its to_list() gives them one by one."
        )
    if kind == "LPDID":
        raise InputError(NO_JOINT_COVARIANCE.format("pyfixest's lpdid"))
    if not hasattr(results, "coef") or not hasattr(results, "_N"):
        return None

    method = results._method
    absorbed = results._fixef.replace(" ", "").split("+") if results._fixef else []
    name = "2SLS" if results._is_iv else _NAMES.get(method, method)
    if not hasattr(results, "_vcov") or not len(results._coefnames):  # fixed effects alone
        nothing = pd.Series(dtype=float)
        return Fitted(nothing, np.zeros((0, 0)), int(results._N), absorbed=absorbed, estimator=name)

    clustering = _clustering(results)
    weights = getattr(results, "_weights_name", None) or ""
    are_counts = getattr(results, "_weights_type", None) == "fweights"
    fitted = Fitted(
        results.coef(),
        results._vcov,
        int(results._N),
        degrees_of_freedom(getattr(results, "_df_t", None)),
        clustering=clustering,
        dropped=list(getattr(results, "_collin_vars", None) or ()),
        levels=_levels(results),
        absorbed=absorbed,
        weights="" if are_counts else weights,
        freq_weights=weights if are_counts else "",
        estimator=name,
        covariance="cluster" if results._is_clustered else results._vcov_type_detail,
        conf_int=lambda alpha: results.confint(alpha=alpha),
        pvalues=results.pvalue,
        timeline=Timeline(is_checked=method.startswith(_REGRESSIONS)),
    )
    if method == "did2s":  # its second stage is fitted with no clusters, and then given them
        clustering = Clustering.of_equal(np.ravel(results._G).tolist())
        timeline = without_reference(UNTREATED_ROWS)
        return replace(fitted, df=clustering.count - 1.0, clustering=clustering, timeline=timeline)
    if method == "saturated":
        return replace(fitted, by_event_time=partial(_sun_abraham, results, fitted))
    return fitted


def _levels(results: Any) -> dict[str, list[Any]]:
    """Give the levels of the columns in ``i(...)`` and ``C(...)``, if the fit has kept its data."""
    data = getattr(results, "_data", pd.DataFrame())
    terms = set(re.findall(r"(\w+)::|(C\((\w+)\))", " ".join(results._coefnames)))
    columns = {in_i or whole: in_i or in_c for in_i, whole, in_c in terms}
    return {name: data[each].unique().tolist() for name, each in columns.items() if each in data}


def _clustering(results: Any) -> Clustering | None:
    if not results._is_clustered:
        return None
    ways = len(results._clustervar)
    groups = getattr(results, "_cluster_df", None)
    if groups is None:  # lean=True keeps only the numbers of clusters
        return Clustering.of_equal([int(count) for count in results._G[:ways]])
    design = None if results._is_iv else getattr(results, "_X", None)
    return Clustering.of_regression(groups.iloc[:, :ways], design)


def _sun_abraham(results: Any, fitted: Fitted) -> Fitted:
    """Average the cohorts' estimates with their shares of the rows at each event time."""
    data = getattr(results, "_data", None)
    if data is None:
        raise InputError("This fit has lost its data, which give the cohorts' shares. Fit again.")
    treated = data[data["first_treated_period"] > 0]
    rows = treated.groupby(["first_treated_period", "rel_time"]).size()
    notes = [
        Note("Sun and Abraham's estimates are averaged with the cohorts' shares, taken as known.")
    ]

    # A cohort that is not seen in the reference period has estimates of an arbitrary level.
    cohorts = rows.index.unique(0)
    unseen = [cohort for cohort in cohorts if (cohort, _SATURATED_REFERENCE) not in rows.index]
    if len(unseen) == len(cohorts):
        reason = "No cohort is seen at event time -1, which this estimator takes as its reference."
        remedy = "Number the periods 1, 2, 3 and so on, and fit again."
        return replace(fitted, timeline=without_reference(reason, remedy))
    if unseen:
        text = (
            f"The cohorts first treated in {listing(unseen)} are left out. They are not seen in "
            "the period before that, as when they are always treated, so they have no reference."
        )
        notes.append(Note(text, warn=True))
        rows = rows.drop(unseen, level=0)

    cells = [_cohort_and_time(label) for label in fitted.params.index]
    sizes = pd.Series([rows.get(cell, 0) for cell in cells])
    shares = cohort_shares(cells, sizes.tolist())
    estimated_rows = sizes.groupby([time for _, time in cells]).sum()
    all_rows = rows.groupby(level=1).sum()
    incomplete = [time for time in shares.index if estimated_rows[time] < all_rows[time]]
    weights = shares.to_numpy()
    return replace(
        fitted,
        params=shares @ fitted.params.to_numpy(),
        cov=weights @ fitted.cov @ weights.T,
        clustering=fitted.clustering and fitted.clustering.of_averages(weights),
        arbitrary=dict.fromkeys(incomplete, COLLINEAR),
        dropped=(),
        levels={},
        conf_int=None,
        pvalues=None,
        by_event_time=None,
        timeline=Timeline.in_event_time(shares.index.tolist(), _SATURATED_REFERENCE),
        notes=notes,
    )


def _cohort_and_time(label: str) -> tuple[float, float]:
    """Read a label such as ``rel_time::-2.0:first_treated_period::2005``."""
    time, cohort = re.findall(r"-?\d+(?:\.\d+)?", label)[-2:]
    return float(cohort), float(time)
