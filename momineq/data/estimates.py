"""Another package's estimates and their covariance, read by label."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing, suggest
from ..moments.estimates import checked_covariance
from ..moments.function import as_numbers
from ..numerics.base import Array, nonzero
from ..support.labels import has_default_labels
from .frames import as_frame


@dataclass(frozen=True, eq=False)
class Estimates:
    """Labelled estimates. Only those that are used must be finite and have a covariance."""

    labels: list[str]
    values: Array
    cov: Array
    nobs: int | None = None
    collinear: frozenset[str] = frozenset()

    @classmethod
    def read(cls, estimates: Any, cov: Any) -> Estimates:
        """Read a Series, dict or array with its covariance, or a fitted model's results."""
        fitted, nobs, collinear = _of_results(estimates), None, frozenset[str]()
        if fitted is not None:
            estimates, own, nobs, collinear = fitted
            cov = own if cov is None else cov
        elif isinstance(estimates, Mapping):
            estimates = pd.Series(
                list(estimates.values()),
                index=pd.Index(list(estimates), dtype=object, tupleize_cols=False),
            )
        elif isinstance(estimates, list | tuple | np.ndarray) and np.ndim(estimates) == 1:
            estimates = pd.Series(estimates)
        if not isinstance(estimates, pd.Series) or not len(estimates):
            raise InputError(
                "estimates must be a Series or a dict of numbers, or the results of one model from "
                f"statsmodels, linearmodels or pyfixest, not {type(estimates).__name__}."
            )
        if cov is None:
            raise InputError("cov is needed: the covariance matrix of the estimates.")
        labels = _texts(estimates.index, "estimates")
        return cls(
            labels, as_numbers(estimates, "estimates"), aligned_matrix(cov, labels), nobs, collinear
        )

    def take(self, wanted: Sequence[str]) -> tuple[Array, Array]:
        """Give some of the estimates and their covariance, or say why they cannot be used."""
        for label in wanted:
            if label not in self.labels:
                raise InputError(
                    f"No estimate has the label {label!r}.{suggest(label, self.labels)} It may "
                    "have been omitted, or dropped as collinear. "
                    f"The labels are {listing(self.labels, 12)}."
                )
        index = [self.labels.index(label) for label in wanted]
        values, cov = self.values[index], self.cov[np.ix_(index, index)]
        bad = ~np.isfinite(values + np.diag(cov))
        bad = bad if bad.any() else ~np.isfinite(cov).all(axis=0)
        if bad.any():
            raise InputError(
                f"The estimate or covariance of {listing(np.array(wanted)[bad])} is missing or "
                "infinite, as for a term that was omitted or collinear."
            )
        if collinear := [label for label in wanted if label in self.collinear]:
            raise InputError(
                f"The regressors are collinear, so the estimates of {listing(collinear)} are "
                "arbitrary. Leave a category out, and fit again."
            )
        return values, checked_covariance(cov)


def label_text(label: Any) -> str:
    """Write a label as text, so that 2004, 2004.0 and "2004" are one."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label)) if whole else str(label)


def _texts(index: pd.Index, what: str) -> list[str]:
    labels = pd.Index([label_text(each) for each in index])
    if not labels.is_unique:
        raise InputError(f"{what} has repeated labels: {listing(labels[labels.duplicated()])}.")
    return labels.tolist()


def aligned_matrix(cov: Any, labels: list[str], what: str = "cov") -> Array:
    """Put a square matrix in the estimates' order. A frame may hold further labels."""
    if isinstance(cov, Mapping):
        cov = pd.DataFrame(cov)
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


def _of_results(results: Any) -> tuple[pd.Series, Any, int | None, frozenset[str]] | None:
    """Read fitted results by their attributes, so that no package is imported."""
    if isinstance(results, pd.Series | pd.DataFrame | Mapping):
        return None
    if hasattr(results, "_vcov") and hasattr(results, "coef"):  # pyfixest
        return results.coef(), results._vcov, int(results._N), frozenset()
    if not hasattr(results, "params"):
        return None
    params, model, nobs = (
        results.params,
        getattr(results, "model", None),
        getattr(results, "nobs", None),
    )
    if isinstance(params, np.ndarray) and params.ndim == 1:
        names = getattr(model, "exog_names", None) or []
        params = pd.Series(params, index=names if len(names) == len(params) else None)
    cov = results.cov_params() if hasattr(results, "cov_params") else getattr(results, "cov", None)
    collinear = frozenset[str]()
    if isinstance(params, pd.Series) and hasattr(results, "normalized_cov_params"):
        collinear = frozenset(map(label_text, params.index[_arbitrary(results, len(params))]))
    return params, cov, None if nobs is None else int(nobs), collinear


def _arbitrary(results: Any, size: int) -> Array:
    """Place the coefficients that collinear regressors leave open. statsmodels drops none."""
    model, exog = results.model, getattr(results.model, "exog", None)
    if (getattr(model, "rank", None) or 0) >= size:
        return np.zeros(0, dtype=int)
    if isinstance(exog, np.ndarray) and exog.ndim == 2 and exog.shape[1] <= size:
        matrix, tolerance = np.asarray(np.linalg.qr(exog, mode="r")), 1e-11
    elif getattr(model, "rank", None) and results.normalized_cov_params is not None:
        # The data has been removed. The pseudo-inverse of X'X has the null space of X.
        matrix, tolerance = np.asarray(results.normalized_cov_params), 1e-10
    else:
        return np.zeros(0, dtype=int)
    _, sizes, directions = np.linalg.svd(matrix / nonzero(np.linalg.norm(matrix, axis=0)))
    free = directions[np.count_nonzero(sizes > tolerance * sizes[0]) :]
    return np.flatnonzero(np.linalg.norm(free, axis=0) > 1e-6)
