"""What an event study's summary says of its restriction and of its covariance."""

import numpy as np

from ...covariance.small_sample import FEW_EFFECTIVE
from ...data.estimates import Estimates
from ...data.periods import Periods
from ...numerics.base import Array
from ...support.notes import Note
from .intervals import Sensitivity

# Each restriction in words.
_MEANINGS = {
    "relative": "the trend changes between periods by at most M times its largest earlier change",
    "smoothness": "the trend's slope changes between periods by at most M",
    "relative_smoothness": "the trend's slope changes by at most M times its largest past change",
}
# Fewer effective clusters than this are always too few.
_FEW = 10
# The limit rises to this if the clusters are unequal. Placebo tests reject over 8% with 10 treated
# states of 51, which are worth 15 equal clusters.
_FEW_IF_UNEQUAL = 20
# So many weights, fitted to a covariance from 50 clusters, take coverage under 90%.
_MANY_WEIGHTS = 10
_UNCHECKED = Note("Not checked: whether only a few clusters are treated, which this fit hides.")


def restriction_notes(analysis: Sensitivity, bounds: list[float], sets: Array) -> list[Note]:
    """State the restriction that the method uses, and warn if the early estimates contradict it.

    `sets` holds the estimated identified set at each M in `bounds`: (bounds, 2), and NaN if empty.
    """
    study = analysis.study
    restricts_pre_periods = (
        analysis.method == "fixed_length" and len(analysis.fixed_length.early) > 0
    )
    when = (
        "Before and after the reference period"
        if restricts_pre_periods
        else "After the reference period"
    )
    shape = ""
    if study.bias:
        shape += f", and the trend is not {'negative' if study.bias > 0 else 'positive'}"
    if study.slope:
        subject = "it" if study.bias else "the trend"
        shape += f", and {subject} never {'falls' if study.slope > 0 else 'rises'}"
    notes = [Note(f"{when}, {_MEANINGS[study.restriction]}{shape}.")]

    empty = np.isnan(sets[:, 0])
    empty_at = ", ".join(f"{bound:.6g}" for bound in np.array(bounds)[empty])
    if not restricts_pre_periods:
        text = f"At M = {empty_at}, no trend that continues the early estimates has that shape."
        return [*notes, Note(text)] if empty.any() else notes

    # Compare M with the largest change of slope among the estimates before treatment.
    largest_change = np.abs(analysis.fixed_length.early @ study.estimates).max()
    if (np.array(bounds)[~empty] < largest_change * (1 - 1e-9) - 1e-9 * study.error).any():
        text = (
            f"The early estimates' slope changes by up to {largest_change:.3g}. For a smaller M, "
            "the set is that of the nearest estimates that obey it."
        )
        notes.append(Note(text))
    if empty.any():
        text = (
            f"The early estimates contradict M = {empty_at} at the 1% level: their slope changes "
            f"by up to {largest_change:.3g}. Do not report the interval there. Use a larger M, or "
            "method='arp', which restricts the trend only after the reference period."
        )
        notes.append(Note(text, warn=True))
    return notes


def covariance_notes(
    analysis: Sensitivity, bounds: list[float], estimates: Estimates, periods: Periods
) -> list[Note]:
    """Warn where the covariance is too noisy for the intervals to hold their level."""
    study = analysis.study
    notes = []
    # The estimator is the target's weighted sum of effects, unless the interval is of fixed length.
    estimator_weights = np.append(np.zeros(len(periods.before)), study.weights)
    if study.is_singular and estimates.is_repaired:
        notes.append(Note("The covariance is singular."))
    elif study.is_singular:
        text = (
            "The covariance is singular, as when there are fewer clusters than periods, so the "
            "intervals may be too short. Use fewer periods."
        )
        notes.append(Note(text, warn=True))
    if analysis.method == "fixed_length":
        best = analysis.fixed_length.estimator(min(bounds), analysis.settings.alpha)
        estimator_weights = best.weights
        df_is_unstated = estimates.fitted.df is None and np.isinf(study.df)
        if best.fitted >= _MANY_WEIGHTS and df_is_unstated:
            text = (
                f"The interval fits {best.fitted} weights to a covariance that is taken as known, "
                "and is too short if that comes from few clusters. Give `df`, the clusters less "
                "one, or df=np.inf if the covariance is precise."
            )
            notes.append(Note(text, warn=True))
    if np.isfinite(study.df):
        text = (
            f"Standard errors are widened for the covariance's {study.df:,.6g} degrees of freedom, "
            "which the paper takes as infinite."
        )
        notes.append(Note(text))
    return notes + _few_clusters(estimates, periods, estimator_weights)


def _few_clusters(estimates: Estimates, periods: Periods, estimator_weights: Array) -> list[Note]:
    """Say if few effective clusters stand behind the estimator, or else behind single periods."""
    clustering = estimates.fitted.clustering
    if clustering is None:
        return [_UNCHECKED] if estimates.fitted.timeline.periods else []
    # Each period's re-based estimate, as weights on the fit's coefficients: (periods,
    # coefficients).
    period_weights = periods.rebasing @ (
        np.array(periods.labels)[:, None] == np.array(estimates.labels)
    )
    effective = clustering.effective(estimator_weights @ period_weights)
    if effective < max(_FEW, min(_FEW_IF_UNEQUAL, 0.8 * clustering.count)):
        text = (
            f"The estimate rests on only {effective:.1f} effective clusters of {clustering.count}, "
            "as when few are treated, so the intervals may be too short. "
            f"df={max(round(effective) - 2, 1)} allows for part of that."
        )
        return [Note(text, warn=bool(estimates.df_of(periods.labels) > effective))]
    if clustering.is_counted_only:
        return [_UNCHECKED]
    names = [*periods.names[0], *periods.names[2]]
    thin = [
        name
        for name, each in zip(names, period_weights, strict=True)
        if clustering.effective(each) < FEW_EFFECTIVE
    ]
    text = (
        f"Fewer than 5 effective clusters stand behind the periods {', '.join(thin)}, so their "
        "standard errors are too small. `pre` and `post` can leave them out."
    )
    return [Note(text)] if thin else []
