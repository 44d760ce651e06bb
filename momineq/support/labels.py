"""Lining labelled inputs up with the rows, and pointing out labels that are nearly equal."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..numerics.base import Array
from . import checks
from .notes import Note, announce

EXACT = 2**53  # floats hold every whole number below this
_MOST_SHOWN = 3  # the most groups of similar labels in a warning, and the most labels of each
# Punctuation that carries meaning: between digits, as a sign, as a grade's minus, or as a per cent.
_MEANT = re.compile(r"(?<=\d)[^\w](?=\d)|(?<![^\W])[-.](?=\d)|-$|[%#*]")


def label_text(label: Any) -> str:
    """Write a label as text, so that 2004, 2004.0 and "2004" come out the same."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label)) if whole else str(label)


def has_default_labels(index: pd.Index) -> bool:
    """Say whether an index only counts from zero, and so may never have been meant as labels."""
    return index.equals(pd.RangeIndex(len(index)))


def covers(values: pd.Series | pd.DataFrame, labels: pd.Index) -> bool:
    """Say whether some values have exactly one entry for each of these labels."""
    index = values.index
    return index.nlevels == labels.nlevels and index.is_unique and bool(labels.isin(index).all())


def as_series(values: Any) -> pd.Series:
    """Make a Series of any library's array. Long ids stay exact, even if some are missing."""
    values = values.to_pylist() if hasattr(values, "to_pylist") else list(values)
    series = pd.Series(values)
    if series.dtype.kind == "f" and series.abs().max() >= EXACT:
        return pd.Series(values, dtype=object)
    return series


def _exact(series: pd.Series) -> pd.Series:
    """Keep long integers from turning into floats when missing values are added."""
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu"
    return series.convert_dtypes() if plain and series.abs().max() >= EXACT else series


def aligned(values: Any, index: pd.Index, selections: Sequence[Array], what: str) -> pd.Series:
    """Line a Series or an array up with all the rows of a table. Rows that it lacks are missing.

    The values may be for all rows, or for one of `selections`. Those are arrays of row positions,
    with the smallest selection last. `what` names the argument in messages.
    """
    if len(checks.shape(values)) != 1:
        raise InputError(f"{what} must be a column's name or have one value for each row.")

    # A Series that has the label of every row in use is matched by label.
    if isinstance(values, pd.Series):
        series = values
        if values.index.equals(index):
            return values
        if covers(values, index[selections[-1]]):
            return _exact(values).reindex(index)
    elif hasattr(values, "dtype") and not hasattr(values, "to_list"):
        series = pd.Series(values)
    else:
        series = as_series(values)

    # Otherwise match by position, with the first set of rows that has the right length.
    for rows in (np.arange(len(index)), *selections):
        if len(series) == len(rows):
            if not has_default_labels(series.index) and not series.index.equals(index[rows]):
                text = (
                    f"The index of {what} does not match that of the data, so its values are taken "
                    "in their order. If that is right, pass them as an array."
                )
                announce([Note(text, warn=True)])
            if len(rows) == len(index):
                return series.set_axis(index)
            return _exact(series).set_axis(rows).reindex(range(len(index))).set_axis(index)

    # Last, a Series may have labels for only some of the rows.
    if (
        not has_default_labels(series.index)
        and covers(series, series.index)
        and series.index.isin(index).all()
    ):
        return _exact(series).reindex(index)
    raise InputError(f"{what} has {len(series):,} values, but data has {len(index):,} rows.")


def in_order(values: Any, labels: pd.Index | None, what: str, axis: int = 0) -> Any:
    """Put a labelled input in the order of `labels`. One with no labels stays as it is."""
    if labels is None or not isinstance(values, pd.Series | pd.DataFrame) or axis >= values.ndim:
        return values
    current = values.axes[axis]
    if current.equals(labels):
        return values
    if (
        current.is_unique
        and labels.is_unique
        and len(current) == len(labels)
        and labels.isin(current).all()
    ):
        return values.take(current.get_indexer(labels), axis=axis)
    if has_default_labels(current) or has_default_labels(labels):
        return values
    raise InputError(
        f"{what} has the labels {listing(current, 8)}, where {listing(labels, 8)} are needed, each "
        "once. To ignore labels, pass an array."
    )


def without_blanks(labels: pd.Series) -> pd.Series:
    """Take empty text, which is Stata's missing string, as no label."""
    if labels.dtype.kind in "biufMm":
        return labels
    blank = [
        each for each in labels.dropna().unique() if isinstance(each, str) and not each.strip()
    ]
    return labels.mask(labels.isin(blank)) if blank else labels


def near_duplicates(labels: pd.Series, name: str) -> list[Note]:
    """Warn of labels that differ only in case, spacing, punctuation or Unicode form."""
    if labels.dtype.kind in "biufMm":
        return []
    alike: dict[str, list[str]] = {}
    for label in labels.dropna().unique():
        if isinstance(label, str) and (key := _essence(label)):
            alike.setdefault(key, []).append(str(label))
    if not (groups := [group for group in alike.values() if len(group) > 1]):
        return []
    shown = "; ".join(" and ".join(_visible(group)) for group in groups[:_MOST_SHOWN])
    if len(groups) > _MOST_SHOWN:
        shown += f"; and {len(groups) - _MOST_SHOWN:,} more"
    text = (
        f"{name} has labels that differ only in case, spacing, punctuation or Unicode form, and "
        f"are taken as different: {shown}."
    )
    return [Note(text, warn=True)]


def _essence(label: str) -> str:
    """Reduce a label to what matters: no case, spacing, or punctuation without meaning."""
    text = unicodedata.normalize("NFKC", label).casefold().strip()
    if text.isalnum():
        return text
    text = "".join("-" if unicodedata.category(each) == "Pd" else each for each in text)
    text = re.sub(r"(?<=\d)\s*([^\w\s])\s*(?=\d)", r"\1", text)
    meant = {match.start() for match in _MEANT.finditer(text)}
    return "".join(
        each
        for at, each in enumerate(text)
        if at in meant or unicodedata.category(each)[0] not in "PZC"
    )


def _visible(group: list[str]) -> list[str]:
    """Quote labels, with escapes where they would otherwise look the same."""
    same = len({unicodedata.normalize("NFC", each) for each in group}) < len(group)
    return [ascii(each) if same else repr(each) for each in group[:_MOST_SHOWN]]
