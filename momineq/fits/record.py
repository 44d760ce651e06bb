"""The one record of what is read from another package's fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..numerics.base import Array
from ..support.notes import Note

COLLINEAR = "the regressors are collinear. Leave a category out, and fit again"
NO_JOINT_COVARIANCE = (
    "{} holds a standard error for each period, but no joint covariance. Use an estimator that "
    "gives one, such as Callaway and Sant'Anna's or Sun and Abraham's, and pass the fit itself. "
    "Or give the estimates with `cov`, as from a bootstrap over the units."
)
_NO_REFERENCE = (
    "{} The restrictions compare changes from one reference period, so they would take a smooth "
    "trend for an effect. {}"
)
_OTHER_ESTIMATORS = (
    "Use a regression on the periods' dummies, Sun and Abraham's estimator, or Callaway and "
    "Sant'Anna's with base_period='universal'."
)
UNTREATED_ROWS = (
    "This is a two-stage or imputation estimator. Its effects are measured against all the "
    "untreated periods at once, and its early estimates in another way."
)


def unnamed_weights(weights: Any) -> str:
    """Name some weights for a table. Packages store ones where there are none."""
    return "" if weights is None or np.all(np.asarray(weights) == 1) else "given"


def without_reference(reason: str, remedy: str = _OTHER_ESTIMATORS) -> Timeline:
    """Describe an event study whose estimates are known not to share a reference period."""
    return Timeline(refusal=_NO_REFERENCE.format(reason, remedy))


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a fit states of its event study. A regression leaves the periods to its labels.

    Attributes
    ----------
    periods : sequence
        All periods in order of time, with the reference. They are the estimates' labels.
    reference : optional
        The period from which every estimate is a change.
    treated : sequence
        The periods in which there may be an effect.
    refusal : str
        Why the estimates share no reference period, if that is known.
    is_checked : bool
        False if it is not known whether they share one.
    """

    periods: Sequence[Any] = ()
    reference: Any = None
    treated: Sequence[Any] = ()
    refusal: str = ""
    is_checked: bool = True

    @classmethod
    def in_event_time(cls, estimated: Sequence[Any], reference: Any, start: float = 0) -> Timeline:
        """Describe periods that are counted from treatment, whose effects begin at `start`."""
        periods = sorted({*estimated, reference} - {None})
        return cls(periods, reference, [period for period in periods if period >= start])


@dataclass(frozen=True, eq=False)
class Clustering:
    """The clusters behind some estimates. `count` is that of the kind that has fewest.

    For weights on the estimates, `variances` gives, for each kind of cluster, what each cluster
    would add to the variance of the weighted sum if all rows had independent and equal errors.
    """

    count: int
    variances: Callable[[Array], list[Array]]
    two_way: bool = False
    is_counted_only: bool = False  # nothing is known of them but their number

    @classmethod
    def of_equal(cls, counts: Sequence[int]) -> Clustering:
        """Describe clusters of which only the number is known, for each kind of cluster."""
        ones = [np.ones(count) for count in counts]
        return cls(min(counts), lambda _: ones, len(counts) > 1, is_counted_only=True)

    @classmethod
    def of_regression(cls, groups: Any, design: Any) -> Clustering:
        """Read one or two columns of labels. With no `design`, the clusters count as equal."""
        columns = pd.DataFrame(np.transpose(groups) if isinstance(groups, tuple) else groups)
        codes = [pd.factorize(column)[0] for _, column in columns.iloc[:, :2].items()]
        equal = cls.of_equal([int(each.max()) + 1 for each in codes])
        if design is None or len(design) != len(columns):
            return equal

        @cache
        def bread() -> Array:
            return np.linalg.pinv(np.transpose(design) @ design, hermitian=True)

        def variances(weights: Array) -> list[Array]:
            row_weights = design @ (bread() @ weights)
            return [np.bincount(each, row_weights**2) for each in codes]

        return replace(equal, variances=variances, is_counted_only=False)

    def of_averages(self, shares: Array) -> Clustering:
        """Describe the clusters behind ``shares @ estimates``."""
        return replace(self, variances=lambda weights: self.variances(weights @ shares))

    def effective(self, weights: Array) -> float:
        """Count the equal clusters that a weighted sum of the estimates is worth.

        The measure is that of Carter, Schnepel and Steigerwald.
        """
        return min(float(each.sum() ** 2 / (each @ each)) for each in self.variances(weights))


@dataclass(frozen=True, eq=False)
class Fitted:
    """What is read of a fit.

    Attributes
    ----------
    params : Series
        The estimates, by label.
    cov : array_like or None
        Their joint covariance. Where the fit has none, `lacks` says so, and what to do.
    df : float or None
        The degrees of freedom of `cov`. An estimate may have fewer, in `own_df`.
    arbitrary : mapping
        The labels of estimates that mean nothing, each with the reason.
    dropped : sequence of str
        The terms that the package left out as collinear.
    levels : mapping
        For each factor, as the labels write it, its levels in the data.
    absorbed : sequence of str
        The fixed effects.
    weights, freq_weights : str
        The column of weights, or "given" if it has no name. Empty if there are none.
    rescaled : sequence
        The labels of estimates that the package's own summary shows on another scale.
    estimator, covariance : str
        Their names, for a table.
    conf_int : callable, optional
        Gives the package's own intervals at a significance level: (estimates, 2).
    pvalues : callable, optional
        Gives the package's own p-values of 0.
    by_event_time : callable, optional
        Averages estimates that are by cohort and period, and gives the record of those averages.
    notes, on_df : sequence of Note
        On choices that were made in reading, and on degrees of freedom that may be too many.
    """

    params: pd.Series
    cov: Any
    nobs: int | None = None
    df: float | None = None
    own_df: Mapping[Any, float] = field(default_factory=dict)
    clustering: Clustering | None = None
    arbitrary: Mapping[Any, str] = field(default_factory=dict)
    dropped: Sequence[str] = ()
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    absorbed: Sequence[str] = ()
    weights: str = ""
    freq_weights: str = ""
    rescaled: Sequence[Any] = ()
    estimator: str = ""
    covariance: str | None = None
    conf_int: Callable[[float], Any] | None = None
    pvalues: Callable[[], Any] | None = None
    timeline: Timeline = Timeline()
    by_event_time: Callable[[], Fitted] | None = None
    lacks: str = "cov is needed: the covariance matrix of the estimates."
    notes: Sequence[Note] = ()
    on_df: Sequence[Note] = ()


def one_equation(params: Any) -> None:
    """Refuse estimates that are a table."""
    if np.ndim(params) != 1:
        raise InputError(
            "This fit has several equations or models. Give the estimates of one, with their "
            "covariance."
        )


def degrees_of_freedom(*stated: Any) -> float | None:
    """Give the least of some degrees of freedom. None, NaN and zero mean that there are none."""
    return min((float(df) for df in stated if df is not None and df > 0), default=None)


def cohort_shares(cells: Sequence[tuple[Any, Any]], sizes: Sequence[float]) -> pd.DataFrame:
    """Give the weights (event times, cells) that average the cohorts at each event time.

    Each cell is a cohort and an event time.
    """
    times = np.array([time for _, time in cells])
    periods = np.unique(times[np.array(sizes) > 0])
    weights = (periods[:, None] == times) * np.array(sizes, dtype=float)
    return pd.DataFrame(weights / weights.sum(axis=1, keepdims=True), periods)
