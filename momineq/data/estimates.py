"""Another package's estimates and their covariance, read by label."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing, suggest
from ..fits import Fitted, read_fit
from ..fits.record import NO_JOINT_COVARIANCE, degrees_of_freedom
from ..moments.estimates import checked_covariance
from ..moments.function import as_numbers
from ..numerics.base import Array
from ..support import checks
from ..support.labels import has_default_labels, label_text
from ..support.notes import Note
from .frames import as_frame

_REPAIRED = Note(
    "The two-way clustered covariance is not positive semi-definite, so its negative eigenvalues "
    "are set to zero (Cameron, Gelbach and Miller). That happens when one way has few clusters; "
    "clustering by unit alone avoids it.",
    warn=True,
)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Labelled estimates. Only those that are used must be finite and have a covariance."""

    labels: list[str]
    values: Array
    cov: Array
    fitted: Fitted  # what else is known of them
    positional: bool = False  # they came with no labels
    is_repaired: bool = False  # the covariance had negative eigenvalues

    @classmethod
    def read(cls, estimates: Any, cov: Any, df: Any = None, nobs: Any = None) -> Estimates:
        """Read a Series, dict or array with its covariance, or a fitted model's results."""
        fitted = as_fitted(estimates)
        if cov is not None:  # the fit's clusters and degrees of freedom belong to its own
            fitted = replace(fitted, cov=cov, df=None, own_df={}, clustering=None)
        if fitted.cov is None:
            raise InputError(fitted.lacks)
        if df is not None:
            if isinstance(df, bool) or not isinstance(df, Real) or not float(df) >= 1:
                raise InputError(f"df must be a number of at least 1, or inf, not {df!r}.")
            fitted = replace(fitted, df=float(df), own_df={}, on_df=())
        if nobs is not None:
            fitted = replace(fitted, nobs=checks.whole_number("nobs", nobs, 2))
        index = fitted.params.index
        labels = _texts(index, "estimates")
        positional = isinstance(index, pd.RangeIndex) and has_default_labels(index)
        return cls(
            labels,
            as_numbers(fitted.params, "estimates"),
            aligned_matrix(fitted.cov, labels),
            fitted,
            positional or all(re.fullmatch(r"const|x\d+", label) for label in labels),
        )._repaired()

    def _repaired(self) -> Estimates:
        """Set a two-way clustered covariance's negative eigenvalues to zero, as fixest does."""
        clustering = self.fitted.clustering
        if not clustering or not clustering.two_way or not np.isfinite(self.cov).all():
            return self
        values, vectors = np.linalg.eigh(self.cov)
        if values[0] >= -1e-10 * values[-1]:
            return self
        return replace(self, cov=vectors * values.clip(min=0) @ vectors.T, is_repaired=True)

    @property
    def nobs(self) -> int | None:
        """The number of observations, if it is known."""
        return self.fitted.nobs

    @property
    def notes(self) -> list[Note]:
        """What was chosen or changed in reading the estimates."""
        repair = [_REPAIRED] if self.is_repaired else []
        return [*self.fitted.notes, *self.fitted.on_df, *repair]

    @property
    def df(self) -> float:
        """The covariance's degrees of freedom, which are infinite if it is taken as known."""
        return self.df_of(self.labels)

    def df_of(self, labels: Sequence[str]) -> float:
        """Give the least degrees of freedom of some estimates."""
        own = [df for label, df in self.fitted.own_df.items() if label_text(label) in labels]
        return degrees_of_freedom(self.fitted.df, *own) or np.inf

    def take(self, wanted: Sequence[str]) -> tuple[Array, Array]:
        """Give some of the estimates and their covariance, or say why they cannot be used."""
        for label in wanted:
            if label not in self.labels:
                raise InputError(
                    f"No estimate has the label {label!r}.{suggest(label, self.labels)} It may "
                    "have been omitted, or dropped as collinear. "
                    f"The labels are {listing(self.labels, 12)}."
                )
        reasons = {label_text(label): why for label, why in self.fitted.arbitrary.items()}
        if arbitrary := [label for label in wanted if label in reasons]:
            raise InputError(
                f"The estimates of {listing(arbitrary)} are arbitrary, since "
                f"{reasons[arbitrary[0]]}."
            )
        index = [self.labels.index(label) for label in wanted]
        values = self.values[index]
        cov = self.cov[np.ix_(index, index)]
        bad = ~np.isfinite(values + np.diag(cov))
        bad = bad if bad.any() else ~np.isfinite(cov).all(axis=0)
        if bad.any():
            raise InputError(
                f"The estimate or covariance of {listing(np.array(wanted)[bad])} is missing or "
                "infinite, as for a term that was omitted or collinear."
            )
        return values, checked_covariance(cov)


def as_fitted(estimates: Any) -> Fitted:
    """Read a fit, or plain estimates, which then have no covariance yet."""
    if isinstance(estimates, pd.DataFrame) and {"Std. Error", "se", "std_error"} & {*estimates}:
        raise InputError(NO_JOINT_COVARIANCE.format("This table"))
    fitted = estimates if isinstance(estimates, Fitted) else read_fit(estimates)
    if fitted is not None:
        fitted = fitted.by_event_time() if fitted.by_event_time else fitted
    elif isinstance(estimates, Mapping):
        index = pd.Index(list(estimates), dtype=object, tupleize_cols=False)
        fitted = Fitted(pd.Series(list(estimates.values()), index), None)
    elif isinstance(estimates, pd.Series):
        fitted = Fitted(estimates, None)
    elif isinstance(estimates, list | tuple | np.ndarray):
        values = as_numbers(estimates, "estimates")
        fitted = Fitted(pd.Series(values), None) if values.ndim == 1 else None
    if fitted is None or not len(fitted.params):
        raise InputError(
            "estimates must be a Series or a dict of numbers, the results of one model from "
            "statsmodels, linearmodels or pyfixest, or an event study of diff-diff, with at least "
            f"one estimate, not {type(estimates).__name__}."
        )
    return fitted


def _texts(index: pd.Index, what: str) -> list[str]:
    labels = pd.Index([label_text(each) for each in index])
    if not labels.is_unique:
        raise InputError(f"{what} has repeated labels: {listing(labels[labels.duplicated()])}.")
    return labels.tolist()


def aligned_matrix(cov: Any, labels: list[str], what: str = "cov") -> Array:
    """Put a square matrix in the estimates' order. A frame may hold further labels."""
    if isinstance(cov, Mapping):
        try:
            cov = pd.DataFrame(cov)
        except (TypeError, ValueError):
            raise InputError(f"As a dict, {what} must hold a column for each estimate.") from None
    elif not isinstance(cov, pd.DataFrame) and (
        hasattr(cov, "columns") and hasattr(cov, "to_pandas")
    ):
        cov = as_frame(cov)  # polars and Arrow have no index, so the rows go as the columns do
        if all(re.fullmatch(r"column_\d+", str(name)) for name in cov.columns):
            cov = cov.to_numpy()  # polars' names for columns that were given none
        elif len(cov) and cov.shape[1] == len(cov):
            cov = cov.set_axis(cov.columns)
    if (
        isinstance(cov, pd.DataFrame)
        and cov.shape[1] == len(cov) + 1
        and cov.iloc[:, 0].dtype.kind not in "biuf"
    ):
        cov = cov.set_index(cov.columns[0])  # the rows' labels, as a file holds them
    if isinstance(cov, pd.DataFrame):
        axes = [_texts(each, what) for each in cov.axes]
        places = [pd.Index(each).get_indexer(labels) for each in axes]
        unlabelled = [
            has_default_labels(each) and (place < 0).any()
            for each, place in zip(cov.axes, places, strict=True)
        ]
        for place, plain, own in zip(places, unlabelled, axes, strict=True):
            if not plain and (place < 0).any():
                raise InputError(
                    f"{what} lacks the label {labels[place.argmin()]!r}: it has {listing(own, 8)}. "
                    "To use its order, pass an array."
                )
        if not all(unlabelled) and (not any(unlabelled) or cov.shape[0] == cov.shape[1]):
            # An axis with no labels is in the order of the other.
            rows, columns = (places[1 - j if unlabelled[j] else j] for j in (0, 1))
            cov = cov.iloc[rows, columns]
    matrix = np.atleast_2d(as_numbers(cov, what))
    if matrix.shape != (len(labels),) * 2:
        raise InputError(
            f"{what} must be a {len(labels)} by {len(labels)} matrix, with a row for each "
            f"estimate, not of shape {np.shape(cov)}."
        )
    return matrix
