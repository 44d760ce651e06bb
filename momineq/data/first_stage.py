"""Reading estimates from a first stage, with their covariance or their scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..fits import read_fit
from ..moments.estimates import covariance_root
from ..moments.function import as_numbers
from ..numerics.base import Array
from ..support.labels import has_default_labels, label_text
from ..support.notes import Note, announce
from .estimates import Estimates, as_fitted
from .frames import as_frame
from .sample import Sample

_FORMS = ({"estimates", "cov"}, {"estimates", "cov", "df"}, {"estimates", "scores"})


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Estimates that the moments depend on. Either their covariance or `scores` gives their error.

    There is one column of scores for each estimate, which sums to its error. A Series is lined up
    with the data by its index, and an array is in the order of the rows.
    """

    estimates: Estimates
    scores: list[pd.Series | Array] | None = None

    @classmethod
    def read(cls, given: Any) -> FirstStage | None:
        """Read fitted results, or a dict of the estimates and their `cov` or `scores`."""
        if given is None:
            return None
        if not isinstance(given, Mapping) and read_fit(given) is not None:
            return cls(Estimates.read(given, None))
        keys = list(given.keys()) if isinstance(given, Mapping | pd.Series) else None
        if keys is None or set(keys) not in _FORMS:
            raise InputError(
                "first_stage must be fitted results, or a dict with the keys 'estimates' and "
                f"either 'cov' or 'scores', not {keys or type(given).__name__}. Without one of "
                "those its error is unknown. With 'cov' it may also have 'df'."
            )
        try:
            if "cov" in keys:
                return cls(Estimates.read(given["estimates"], given["cov"], given.get("df")))
            size = len(as_fitted(given["estimates"]).params)
            estimates = Estimates.read(given["estimates"], np.eye(size))
        except InputError as error:
            raise InputError(f"In first_stage, {error}") from None
        return cls(estimates, _columns(given["scores"], estimates.labels))

    def directions(self, labels: Sequence[str], sample: Sample) -> tuple[Array, Array | None]:
        """Factor the error of some estimates as ``root @ z``, where z is about standard normal.

        Returns the root (labels, normals), and with scores each row's part in z (normals, rows).
        """
        if self.scores is None:
            root = covariance_root(self.estimates.take(labels)[1])
            return root[:, root.any(axis=0)], None
        columns = [self.scores[self.estimates.labels.index(label)] for label in labels]
        announce(_may_be_in_order(columns[0], sample.index))
        whole = np.array(
            [as_numbers(sample.whole(each, "first_stage's scores"), "scores") for each in columns]
        )
        scores = whole[:, sample.rows]
        counts = sample.weights.frequency
        if not np.isfinite(scores).all():
            raise InputError(
                "first_stage's scores are missing or infinite in some rows that are in use."
            )
        if np.nansum(np.delete(whole, sample.rows, axis=1) ** 2) > 0:
            raise InputError(
                "first_stage has scores on rows that the model leaves out, so their part of its "
                "error would be lost. Estimate both stages on the same rows."
            )
        root = covariance_root((scores * (1 if counts is None else counts)) @ scores.T)
        root = root[:, root.any(axis=0)]
        return root, np.linalg.lstsq(root, scores)[0]

    def values(self, labels: Sequence[str]) -> pd.Series:
        """Give some of the estimates."""
        return pd.Series(self.estimates.take(labels)[0], list(labels))


def _may_be_in_order(scores: pd.Series | Array, index: pd.Index | None) -> list[Note]:
    """Warn of scores whose index only counts from zero, beside data that has been sorted."""
    if not isinstance(scores, pd.Series) or index is None or not has_default_labels(scores.index):
        return []
    if index.is_monotonic_increasing or not index.isin(scores.index).all():
        return []
    text = (
        "first_stage's scores are matched to the data by index, but theirs only counts from zero, "
        "and the data is in another order. If they are in the rows' order, pass an array. If the "
        "index is right, pass scores.loc[data.index]."
    )
    return [Note(text, warn=True)]


def _columns(scores: Any, labels: list[str]) -> list[pd.Series | Array]:
    """Give a column of scores for each label. Only what the user gave an index has one."""
    what = "first_stage's scores"
    columns: list[Any]
    if isinstance(scores, pd.Series):
        columns = [scores.copy()]
    elif hasattr(scores, "columns") or isinstance(scores, Mapping):
        if not isinstance(scores, pd.DataFrame | Mapping):  # polars and Arrow have no index
            scores = {name: column.to_numpy() for name, column in as_frame(scores).items()}
        by_name = {
            label_text(name): each.copy() if isinstance(each, pd.Series) else as_numbers(each, what)
            for name, each in scores.items()
        }
        absent = [label for label in labels if label not in by_name]
        if absent and list(by_name) != [str(j) for j in range(len(by_name))]:
            raise InputError(f"{what} lack a column for {listing(absent)}.")
        columns = list(by_name.values()) if absent else [by_name[label] for label in labels]
    else:
        if scores is None:
            raise InputError(f"{what} must be an array of the shape (rows, {len(labels)}).")
        array = as_numbers(scores, what)
        columns = list(array.T) if array.ndim == 2 else [array]
    if len(columns) != len(labels) or any(column.ndim != 1 for column in columns):
        raise InputError(
            f"{what} must have the shape (rows, {len(labels)}), with a column for each estimate, "
            f"not {(*columns[0].shape, len(columns)) if columns else 'be empty'}."
        )
    return columns
