"""The event studies of diff-diff, by event time or by calendar period."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..numerics.base import Array, nonzero
from ..support.labels import label_text
from ..support.notes import Note
from .record import (
    NO_JOINT_COVARIANCE,
    UNTREATED_ROWS,
    Clustering,
    Fitted,
    Timeline,
    cohort_shares,
    degrees_of_freedom,
    without_reference,
)

# The estimators whose every estimate is a change from one period, given a universal base.
_WITH_REFERENCE = {
    "CallawaySantAnna",
    "ChaisemartinDHaultfoeuille",
    "ContinuousDiD",
    "DMLDiD",
    "MultiPeriodDiD",
    "StackedDiD",
    "StaggeredTripleDiff",
    "SunAbraham",
    "TwoWayFixedEffects",
    "WooldridgeDiD",
}
# Those whose estimates are not, each with the reason.
_WITHOUT_REFERENCE = {
    "ImputationDiD": UNTREATED_ROWS,
    "SpilloverDiD": UNTREATED_ROWS,
    "TwoStageDiD": UNTREATED_ROWS,
    "EfficientDiD": "The efficient estimator weights several early periods as its base.",
    "LWDiD": "Lee and Wooldridge's estimator removes the mean or trend of many early periods.",
    "DurationDiD": "The estimator for durations is fitted to all the early periods at once.",
}
# These estimators cluster by unit, or by groups of units, under these covariances.
_BY_UNIT = ("SunAbraham", "StackedDiD", "WooldridgeDiD")
_CLUSTERED = ("hc1", "hc2_bm")


@dataclass(frozen=True, eq=False)
class _Effects:
    """The estimates by period, with their covariance and degrees of freedom if those are held."""

    values: pd.Series
    cov: Any = None
    df: Any = None  # one number, or one for each period
    reference: Any = None


def read_diff_diff(results: Any) -> Fitted | None:
    """Read a result that holds an event study, or can aggregate its cohorts to one."""
    name = str(getattr(results, "source", None) or type(results).__name__).removesuffix("Results")
    if (effects := _effects(results, name)) is None:
        return None
    periods = effects.values.index.tolist()
    clustering = _cohorts_as_clusters(results, periods) or _arms_as_clusters(results, name)
    clusters = clustering.count if clustering else getattr(results, "n_clusters", None)
    own_df = effects.df if isinstance(effects.df, Mapping) else {}
    df = degrees_of_freedom(
        None if own_df else effects.df,
        getattr(results, "df_inference", None),
        getattr(results, "df_survey", None),
        getattr(getattr(results, "survey_metadata", None), "df_survey", None),
        clusters and clusters - 1,
    )
    return Fitted(
        effects.values,
        effects.cov,
        getattr(results, "n_obs", None),
        df,
        own_df=own_df,
        clustering=clustering,
        arbitrary=_without_base(results, name, effects),
        estimator=name,
        timeline=_timeline(results, name, effects),
        lacks=NO_JOINT_COVARIANCE.format("This result"),
        notes=_notes(results, name),
        on_df=_unknown_clusters(results, name),
    )


# The estimates, which the estimators hold in four ways.


def _effects(results: Any, name: str) -> _Effects | None:
    if hasattr(results, "vcov_index"):
        return _of_table(results)
    if name == "WooldridgeDiD":
        return _of_cells(results)
    if hasattr(results, "period_effects"):
        return _of_regression(results)
    if getattr(results, "event_study_effects", None) and not hasattr(
        results, "placebo_event_study"
    ):
        return _of_dict(results)
    if name == "LPDiD" or hasattr(results, "event_times"):
        raise InputError(NO_JOINT_COVARIANCE.format("This result"))
    if not hasattr(results, "aggregate"):
        return None
    try:
        return _of_table(results.aggregate("event_study"))
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"diff-diff could not give this fit's event study: {error}") from error


def _of_table(table: Any) -> _Effects:
    """Read diff-diff's EventStudyResults."""
    times = pd.Index(table.event_time)
    values = pd.Series(table.att, times)
    is_reference = np.asarray(getattr(table, "is_reference", np.zeros(len(times), dtype=bool)))
    df: Any = getattr(table, "df", None)
    return _Effects(
        values[~is_reference] if table.vcov is None else values.loc[list(table.vcov_index)],
        table.vcov,
        dict(zip(times, df, strict=True)) if np.ndim(df) else df,
        times[is_reference][0] if is_reference.sum() == 1 else None,
    )


def _of_dict(results: Any) -> _Effects:
    """Read `event_study_effects`, in which a reference period may stand with no observations."""
    rows = results.event_study_effects
    cov = getattr(results, "event_study_vcov", None)
    periods = getattr(results, "event_study_vcov_index", None)
    if cov is None or periods is None:
        cov = None
        periods = sorted(time for time, row in rows.items() if row.get("se", 1) > 0)
    bases = getattr(results, "reference_event_times", None) or [None]
    return _Effects(
        pd.Series({time: rows[time]["effect"] for time in periods}, dtype=float),
        cov,
        getattr(results, "event_study_df", None),
        getattr(results, "reference_period", bases[0]),
    )


def _of_regression(results: Any) -> _Effects:
    """Read MultiPeriodDiD, whose covariance is that of the whole regression."""
    periods = sorted(results.period_effects)
    cov = None
    if results.vcov is not None and results.interaction_indices:
        places = [results.interaction_indices[period] for period in periods]
        cov = np.asarray(results.vcov)[np.ix_(places, places)]
    values = pd.Series({period: results.period_effects[period].effect for period in periods})
    return _Effects(values, cov, getattr(results, "event_study_df", None), results.reference_period)


def _of_cells(results: Any) -> _Effects:
    """Average Wooldridge's cells as its own `aggregate` does, which would change the result."""
    keys = results._gt_keys or sorted(results.group_time_effects)
    cells = [(cohort, time - cohort) for cohort, time in keys]
    shares = cohort_shares(cells, [results._gt_weights[key] for key in keys])
    weights = shares.to_numpy()
    cov = None if results._gt_vcov is None else weights @ results._gt_vcov @ weights.T
    df = degrees_of_freedom(
        results._df_analytic_fallback, *(results._bm_per_cell_dof or {}).values()
    )
    values = shares @ np.array([results.group_time_effects[key]["att"] for key in keys])
    return _Effects(values, cov, df, _bases(results, "WooldridgeDiD")[0])


# Whether they share a reference period.


def _bases(results: Any, name: str) -> list[Any]:
    """Give the distinct event times that the cohorts take as their bases, or else [None]."""
    if name != "WooldridgeDiD" or not hasattr(results, "group_time_effects"):
        return list(getattr(results, "reference_event_times", None) or [None])
    # A cohort's base is its last early period, which has no cell.
    bases = {
        max(time for time in results.time_periods if time < cohort - results.anticipation) - cohort
        for cohort in {cohort for cohort, _ in results.group_time_effects}
    }
    return sorted(bases)


def _timeline(results: Any, name: str, effects: _Effects) -> Timeline:
    base_period = getattr(results, "base_period", None)
    if name == "EfficientDiD" and getattr(results, "pt_assumption", None) == "post":
        base_period = "universal"
    elif name in _WITHOUT_REFERENCE:
        return without_reference(_WITHOUT_REFERENCE[name])
    if name == "WooldridgeDiD" and not (effects.values.index < -results.anticipation).any():
        remedy = "Fit again by OLS with control_group='never_treated'."
        return without_reference(UNTREATED_ROWS, remedy)
    if base_period == "varying":
        reason = (
            "These estimates have a varying base period, so each early one is a change from the "
            "period before."
        )
        return without_reference(reason, "Fit again with base_period='universal'.")
    if len(bases := _bases(results, name)) > 1:
        reason = (
            f"The cohorts have different bases, at the event times {listing(map(int, bases))}, as "
            "when the panel lacks a period, or a cohort is first treated after it ends."
        )
        remedy = "Fit again on the cohorts that share a base, and code a late one as never treated."
        return without_reference(reason, remedy)

    periods = effects.values.index.tolist()
    if treated := getattr(results, "post_periods", None):
        every = sorted({*periods, effects.reference} - {None})
        timeline = Timeline(every, effects.reference, sorted(treated))
    elif getattr(results, "time_scale", "relative") == "relative":
        first = 1 if name == "ChaisemartinDHaultfoeuille" else 0
        start = first - (getattr(results, "anticipation", None) or 0)
        timeline = Timeline.in_event_time(periods, effects.reference, start)
    else:
        timeline = Timeline()
    return replace(timeline, is_checked=name in _WITH_REFERENCE or base_period == "universal")


def _without_base(results: Any, name: str, effects: _Effects) -> dict[Any, str]:
    """Give the periods to which a cohort contributes that is not seen in the reference period.

    The other estimators leave such a cohort out themselves.
    """
    if not hasattr(results, "time_periods") or effects.reference is None:
        return {}
    reference = effects.reference
    if name == "SunAbraham":
        # The regression drops one term of such a cohort, which shows it in an unbalanced panel too.
        by_cell = results.cohort_effects or {}
        cells = set(by_cell)
        unseen = {
            cohort
            for (cohort, _), cell in by_cell.items()
            if np.isnan(cell["effect"]) or cohort + reference not in results.time_periods
        }
    elif name == "StackedDiD":
        stacked = results.stacked_data
        treated = stacked[stacked["_D_sa"] == 1]
        cells = set(zip(treated["_sub_exp"], treated["_event_time"], strict=True))
        unseen = {cohort for cohort, _ in cells if (cohort, reference) not in cells}
    elif name == "WooldridgeDiD":
        # A cohort that lacks the reference takes the period before, which then has no cell either.
        cells = {(cohort, time - cohort) for cohort, time in results.group_time_effects}
        unseen = set()
        for cohort in {cohort for cohort, _ in cells}:
            earlier = [time for time in results.time_periods if time < cohort + reference]
            if earlier and (cohort, max(earlier) - cohort) not in cells:
                unseen.add(cohort)
    else:
        return {}
    reason = (
        f"the cohorts first treated in {listing(sorted(map(label_text, unseen)))} are not seen in "
        "the reference period, or next to it, as when they are always treated. Leave those units "
        "out, and fit again"
    )
    return {time: reason for cohort, time in cells if cohort in unseen}


# The clusters.


def _arms_as_clusters(results: Any, name: str) -> Clustering | None:
    """Count the treated and the control units, which is the most that the clusters can be."""
    if name not in _BY_UNIT or getattr(results, "vcov_type", None) not in _CLUSTERED:
        return None
    arms = np.array([results.n_treated_units, results.n_control_units])
    if not arms.all():
        return None
    count = int(getattr(results, "n_clusters", None) or arms.sum())
    return Clustering(count, lambda _: [np.repeat(1.0 / arms**2, arms), np.ones(count)])


def _notes(results: Any, name: str) -> list[Note]:
    notes = []
    if ahead := getattr(results, "anticipation", None):
        notes.append(Note(f"The fit allows for anticipation, so effects start at {-ahead}."))
    if name == "WooldridgeDiD":
        notes.append(Note("Wooldridge's cells are averaged with their rows, taken as known."))
    return notes


def _unknown_clusters(results: Any, name: str) -> list[Note]:
    """Say so if the fit may be clustered, and states only its residual degrees of freedom."""
    may_be_clustered = name in ("SunAbraham", "TwoWayFixedEffects", "StackedDiD") or getattr(
        results, "cluster_name", None
    )
    is_unknown = may_be_clustered and not getattr(results, "n_clusters", None)
    has_cluster_df = (
        getattr(results, "vcov_type", None) == "hc2_bm"
        or getattr(results, "df_convention", None) == "cluster"
        or getattr(results, "df_survey", None)
    )
    text = "The fit does not record its clusters. If they are few, pass them less one as `df`."
    return [Note(text)] if is_unknown and not has_cluster_df else []


def _cohorts_as_clusters(results: Any, periods: list[Any]) -> Clustering | None:
    """Count the units behind Callaway and Sant'Anna's estimates, if the result holds its cells."""
    cells = {
        (cohort, time - cohort): cell
        for (cohort, time), cell in (getattr(results, "group_time_effects", None) or {}).items()
        if time - cohort in periods and cell.get("n_treated") and cell.get("n_control")
    }
    if not cells or not getattr(results, "panel", True):
        return None
    cohorts = sorted({cohort for cohort, _ in cells})
    treated = np.zeros((len(cohorts), len(periods)))
    per_control = np.zeros_like(treated)
    for (cohort, time), cell in cells.items():
        place = cohorts.index(cohort), periods.index(time)
        treated[place] = cell["n_treated"]
        per_control[place] = cell["n_treated"] / cell["n_control"]

    # The controls may be the units that are not yet treated, so each period has its own number.
    # They are taken as nested sets, and split into blocks that serve the same periods.
    controls = np.round(treated.sum(axis=0) / nonzero(per_control.sum(axis=0)))
    block_ends = np.unique(controls)
    counts = np.append(treated.max(axis=1), np.diff(block_ends, prepend=0)).astype(int)
    unit_weights = np.vstack(
        [
            (treated > 0) / nonzero(treated.sum(axis=0)),
            (block_ends[:, None] <= controls) / nonzero(controls),
        ]
    )  # (cohorts and blocks, periods)
    units = int(treated.max(axis=1).sum() + results.n_control_units)
    if not results.n_control_units:  # the last cohort only serves as a control
        units = int(results.n_treated_units)
    count = int(getattr(results, "n_clusters", None) or units)

    def variances(weights: Array) -> list[Array]:
        by_period = unit_weights * weights
        at_base = by_period.sum(axis=1)  # a unit's base period has minus the sum of its weights
        return [np.repeat(np.vecdot(by_period, by_period) + at_base**2, counts), np.ones(count)]

    return Clustering(count, variances)
