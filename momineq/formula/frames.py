"""Reading the user's table: its columns' types, missing rows, and the usual import mistakes."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..exceptions import InputError, counted, listing, suggest
from ..moments.rows import RowWeights
from ..numerics.base import Array
from ..support.notes import Note

_NUMBER = re.compile(r"[-+−(]?[$€£]?\s?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£)]?")
_BLANKS = {"", ".", "..", "-", "?", "na", "n/a", "nan", "null", "none", "missing", "inf", "-inf"}


def as_frame(data: Any) -> pd.DataFrame:
    """Copy a pandas or polars frame, a record array or a dict of arrays into a DataFrame."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 on, a shallow copy is safe from the user's later changes.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data, copy=True)
        except ValueError as error:
            raise InputError(
                f"data must have one-dimensional columns of one length: {error}"
            ) from None
    raise InputError(f"data must be a DataFrame or a dict of arrays, not {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    levels = (
        getattr(column.dtype, "categories", None) if str(column.dtype).startswith("Enum") else None
    )
    values = column.to_numpy(writable=True)
    return values if levels is None else pd.Categorical(values, categories=list(levels))


def explain_missing_column(name: str, frame: pd.DataFrame) -> str:
    """Guess why a column is absent, from the marks that a misread file leaves."""
    headers = [str(header) for header in frame.columns]
    for header in headers:
        if header != name and header.replace("ï»¿", "").strip(" \t\xa0\ufeff\"'") == name:
            return (
                f" The column is called {header!r}, with stray characters: try "
                "data.columns = data.columns.str.strip(), or another encoding."
            )
    for separator in (";", "\t", "|", ",", " "):
        if any(
            name in re.split(rf"[\s\"']*{re.escape(separator)}[\s\"']*", header.strip("\"'"))
            and separator in header
            for header in headers
        ) and (separator != " " or len(headers) == 1):
            return (
                f" The header {headers[0][:60]!r} holds several names: read the file again "
                f"with sep={separator!r}."
            )
    top = frame.head(10)
    cells = [*top.astype(str).to_numpy().ravel(), *(str(x) for x in top.index.to_flat_index())]
    if any(name in re.split(r"[^\w.]+", str(cell)) for cell in cells):
        return (
            " The name appears among the first rows, so the file probably has title lines "
            "above its header: read it again with skiprows."
        )
    if any(mark in header for header in headers for mark in ("Ã", "\x00", "\ufffd", "ÿþ")):
        return f" The headers {listing(headers)} look garbled: read the file with another encoding."
    return ""


class Table:
    """The rows that a model uses, and their place in the user's data."""

    def __init__(
        self,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        weights: Mapping[str, Any] | None = None,
    ) -> None:
        if missing not in ("drop", "raise"):
            raise InputError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        self.frame, self._missing = as_frame(data), missing
        self.names = [name for name in self.frame.columns if isinstance(name, str)]
        self.rows = np.arange(len(self.frame)) if subset is None else self._subset(subset)
        self.notes: list[Note] = []  # on the rows that are left out
        self._selected = self.rows
        self._required: dict[str, pd.Series] = {}
        if not len(self.rows):
            raise InputError("data has no rows." if subset is None else "subset leaves no rows.")
        self._weights = {
            name: self.aligned(values, name)
            for name, values in (weights or {}).items()
            if values is not None
        }
        self.weights = RowWeights(len(self.rows))  # of the rows in use

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.frame.index[self.rows]

    def _subset(self, subset: Any) -> Array:
        values = (
            self.aligned(subset, "subset")
            if isinstance(subset, pd.Series) and types.is_bool_dtype(subset)
            else pd.Series(np.asarray(subset).ravel())
        )
        if types.is_bool_dtype(values):
            if len(values) != len(self.frame):
                raise InputError(
                    f"subset has {len(values):,} entries, but data has {len(self.frame):,} rows."
                )
            return np.flatnonzero(values.to_numpy(dtype=bool, na_value=False))
        labels = list(subset) if types.is_list_like(subset) else [subset]
        unknown = [label for label in labels if label not in self.frame.index]
        if unknown or (len(labels) == len(self.frame) > 2 and set(labels) <= {0, 1}):
            raise InputError(
                "subset must be a boolean mask or a list of row labels"
                + (f"; {listing(unknown)} label no row." if unknown else ", not 0s and 1s.")
            )
        return np.flatnonzero(self.frame.index.isin(labels))

    def aligned(self, values: Any, what: str) -> pd.Series:
        """Line up a column name, a Series or an array with all the rows of the user's data."""
        if isinstance(values, str):
            return self._whole(values, what)
        index = self.frame.index
        reordered = isinstance(values, pd.Series) and not values.index.equals(index)
        if reordered and values.index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        if np.ndim(values) != 1:
            raise InputError(f"{what} must be a column's name or have one value for each row.")
        series = (
            values
            if isinstance(values, pd.Series)
            else pd.Series(
                values
                if hasattr(values, "dtype") and not hasattr(values, "to_list")
                else list(values)
            )
        )
        for rows in (
            np.arange(len(index)),
            getattr(self, "_selected", ()),
            getattr(self, "rows", ()),
        ):
            if len(series) == len(rows):
                spread = series.set_axis(rows)
                return spread if len(rows) == len(index) else spread.reindex(range(len(index)))
        raise InputError(f"{what} has {len(series):,} values, but data has {len(index):,} rows.")

    def _whole(self, name: str, what: str = "The formula") -> pd.Series:
        if name not in self.names:
            raise InputError(
                f"{what} names {name!r}, which is not a column."
                f"{explain_missing_column(name, self.frame) or suggest(name, self.names)}"
            )
        if self.names.count(name) > 1:
            raise InputError(
                f"data has {self.names.count(name)} columns called {name!r}. Rename them."
            )
        return self.frame[name]

    def requiring(self, columns: dict[str, pd.Series]) -> Table:
        """Start again from the selected rows, of which those that lack these will be dropped."""
        other = copy.copy(self)
        other.rows, other.notes, other._required = self._selected, [], columns
        return other

    def drop_missing(self, names: Iterable[str], others: Mapping[str, pd.Series]) -> None:
        """Leave out the rows in which any of these columns, or other values, is missing.

        The weights of the rest are then checked, and the rows with none are left out too.
        """
        self._drop_gaps({name: self._whole(name) for name in names} | dict(others) | self._required)
        sampling, frequency = (self._weight(name) for name in ("weights", "freq_weights"))
        self.weights, kept = RowWeights.read(len(self.rows), sampling, frequency)
        if not kept.all():
            self.rows = self.rows[kept]
            self.notes.append(Note(f"Rows with a weight of zero are left out: {(~kept).sum():,}."))

    def _weight(self, name: str) -> Array | None:
        if name not in self._weights:
            return None
        column = self._weights[name].iloc[self.rows]
        values, known = np.full(len(column), np.nan), ~_is_missing(column)
        found = numbers(plain(column[known], name)) if known.any() else np.zeros(0)
        if found is None:
            raise InputError(
                f"{name} must hold numbers, not values such as {column[known].iloc[0]!r}."
            )
        values[known] = found
        return values

    def keep(self, kept: Array, note: Note) -> None:
        """Leave out further rows, and say why."""
        self.rows, self.weights = self.rows[kept], self.weights.select(kept)
        self.notes.append(note)

    def _drop_gaps(self, columns: Mapping[str, pd.Series]) -> None:
        gaps = {name: _is_missing(self.used(column)) for name, column in columns.items()}
        counts = ", ".join(f"{name!r} in {gap.sum():,}" for name, gap in gaps.items() if gap.any())
        if not counts:
            return
        if self._missing == "raise":
            raise InputError(
                f"Values are missing ({counts} rows). Pass missing='drop' to leave those rows out."
            )
        keep = ~np.any(list(gaps.values()), axis=0)
        if not keep.any():
            raise InputError(
                f"No rows are left once missing values are dropped ({counts} of "
                f"{len(keep):,} rows)."
            )
        self.rows = self.rows[keep]
        self.notes.append(
            Note(f"{(~keep).sum():,} rows with missing values are dropped ({counts}).")
        )

    def used(self, column: pd.Series) -> pd.Series:
        """Cut a whole column to the rows in use."""
        return column if len(column) == len(self.rows) else column.iloc[self.rows]

    def column(self, name: str, as_labels: bool = False) -> pd.Series:
        """Give a column at the rows in use, as plain NumPy numbers, dates, text or categories."""
        whole = self._whole(name)
        return plain(self.used(whole), name, as_labels, whole)

    def where(self, mask: Array) -> str:
        """Count the marked rows and name the first few."""
        count = int(mask.sum())
        first = listing(self.index[mask][:5].tolist()) + (", ..." if count > 5 else "")
        return f"{counted(count, 'row')} (labelled {first})"


def _is_missing(column: pd.Series) -> Array:
    gaps = column.isna().to_numpy()
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        return gaps | np.isnan(column.to_numpy(dtype=float, na_value=np.nan))  # NaN beside NA
    return gaps


def plain(
    column: pd.Series, name: str, as_labels: bool = False, whole: pd.Series | None = None
) -> pd.Series:
    """Convert a column without gaps. Numbers stored as text are refused, unless `as_labels`.

    What made them text may be in a row that is not in use, so `whole` is searched for it.
    """
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind not in "biufMm":
        column = column.astype(object)
        kind = types.infer_dtype(column)
        if kind in ("floating", "mixed-integer-float", "decimal"):
            column = column.astype(float)
        elif kind in ("date", "datetime"):
            column = pd.to_datetime(column)
        elif kind in ("integer", "boolean"):
            column = column.infer_objects()
        else:
            if not as_labels:
                _refuse_numbers_as_text(column if whole is None else whole.dropna(), name)
            column = column if kind == "string" else column.map(str).astype(object)
            _refuse_padded_labels(column, name)
            return column
    kind = column.dtype.kind
    if kind == "M":
        return pd.Series(
            pd.to_datetime(
                column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column,
                utc=True,
            ).dt.tz_localize(None)
        )
    if kind == "m":
        return pd.Series(pd.to_timedelta(column).dt.total_seconds())
    return pd.Series(column.to_numpy(dtype={"b": bool, "f": float}.get(kind, np.int64)))


def _refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    counts = pd.concat([column.head(20_000), column.tail(100)]).map(str).value_counts()
    texts = [text for text in counts.index if text.strip().lower() not in _BLANKS]
    numeric = [text for text in texts if _NUMBER.fullmatch(text.strip())]
    if not numeric or len(numeric) < 0.6 * len(texts):
        return
    odd = [text for text in counts.index if not _is_float(text)]
    if any("," in text for text in numeric):
        cause = "Read the file with decimal=',' or thousands=','"
    elif odd:
        cause = f"If {listing(odd, 3)} marks a missing value, read the file with na_values"
    else:
        cause = "Convert it with pd.to_numeric"
    raise InputError(
        f"Column {name!r} holds numbers stored as text, such as {listing(odd or numeric, 3)}. "
        f"{cause}; if they are labels, use .astype('category')."
    )


def _refuse_padded_labels(column: pd.Series, name: str) -> None:
    seen: dict[str, str] = {}
    for label in column.unique():
        if (other := seen.setdefault(label.strip(), label)) != label:
            raise InputError(
                f"Column {name!r} has the labels {other!r} and {label!r}, which differ only in "
                "spaces. Use .str.strip(), or .astype('category') if they are meant to differ."
            )


def _is_float(text: str) -> bool:
    return re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", text) is not None


def numbers(column: pd.Series) -> Array | None:
    """Give a plain column as floats, or None if it does not hold numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.to_numpy(dtype=float) if column.cat.categories.dtype.kind in "biuf" else None
    return column.to_numpy(dtype=float) if column.dtype.kind in "biuf" else None
