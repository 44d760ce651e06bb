"""Reading the user's table: the rows in use, their weights, and the usual import mistakes."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..exceptions import InputError, counted, listing, suggest
from ..moments.layout import RowWeights
from ..numerics.base import Array
from ..support import checks
from ..support.labels import EXACT, aligned, as_series, near_duplicates
from ..support.notes import Note
from .columns import cleaned, is_missing, numbers, plain, read_ids


def as_frame(data: Any) -> pd.DataFrame:
    """Copy a pandas or polars frame, a record array or a dict of arrays into a DataFrame."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 on, a shallow copy is safe from the user's later changes.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        frame = as_frame(data.to_pandas())
        for name in getattr(data, "column_names", ()):  # Arrow turns ids beside nulls into floats
            if frame[name].dtype.kind == "f" and frame[name].abs().max() >= EXACT:
                frame[name] = as_series(data[name]).to_numpy()
        return frame
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            if isinstance(data, Mapping):
                data = {key: _from_list(each) for key, each in data.items()}
            return pd.DataFrame(data, copy=True)
        except ValueError as error:
            raise InputError(
                f"data must have one-dimensional columns of one length: {error}"
            ) from None
    raise InputError(f"data must be a DataFrame or a dict of arrays, not {type(data).__name__}.")


def _from_list(values: Any) -> Any:
    """Convert a list that contains None without rounding long ids. Leave anything else alone."""
    has_none = isinstance(values, list | tuple) and any(each is None for each in values)
    return as_series(values).to_numpy() if has_none else values


def _from_polars(column: Any) -> Any:
    """Convert a polars column, and keep an Enum's order of levels and any long ids."""
    is_enum = str(column.dtype).startswith("Enum")
    levels = getattr(column.dtype, "categories", None) if is_enum else None
    values = column.to_numpy(writable=True)
    if (
        column.dtype.is_integer()
        and column.null_count()
        and np.nanmax(np.abs(values), initial=0) >= EXACT
    ):
        return np.array(column.to_list(), dtype=object)  # floats would merge long ids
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
    """The user's data, and the rows of it that a model uses.

    `selected` holds the positions of the rows in the subset, and `rows` those that are still in
    use. `weights` maps "weights" and "freq_weights" to the user's arguments. It is None for a table
    of rows to predict at.
    """

    def __init__(
        self,
        data: Any,
        subset: Any = None,
        missing: str = "drop",
        weights: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(missing, str) or missing not in ("drop", "raise", "open"):
            raise InputError(
                f"missing must be 'drop' or 'raise', or 'open' for edges, not {missing!r}."
            )
        self.frame = as_frame(data)
        self.missing = missing
        self._fitted = weights is not None
        self._cleaned: dict[str, pd.Series] = {}
        self.names = [name for name in self.frame.columns if isinstance(name, str)]
        self.rows = self.selected = np.arange(len(self.frame))
        if subset is not None:
            self.rows = self.selected = self._subset(subset)
        self.notes: list[Note] = []  # on the rows that are left out
        self.required: dict[str, pd.Series] = {}  # further columns that a row must have
        if not len(self.rows):
            raise InputError("data has no rows." if subset is None else "subset leaves no rows.")
        self.given = dict(weights or {})  # the weights, as the user gave them
        self._weights = {
            name: self.aligned(values, name)
            for name, values in self.given.items()
            if values is not None
        }
        self.weights = RowWeights(len(self.rows))  # of the rows in use

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.frame.index[self.rows]

    def _subset(self, subset: Any) -> Array:
        """Give the places of the rows that a mask or some labels select."""
        if checks.shape(subset)[1:] == (0,):
            raise InputError("subset must be a boolean mask or a list of row labels.")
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
        unknown = [
            label
            for label in labels
            if not types.is_hashable(label) or label not in self.frame.index
        ]
        if unknown or (len(labels) == len(self.frame) > 2 and set(labels) <= {0, 1}):
            raise InputError(
                "subset must be a boolean mask or a list of row labels"
                + (f"; {listing(unknown)} label no row." if unknown else ", not 0s and 1s.")
            )
        return np.flatnonzero(self.frame.index.isin(labels))

    def aligned(self, values: Any, what: str) -> pd.Series:
        """Line up a column name, a Series or an array with all the rows of the user's data."""
        if isinstance(values, str):
            return self.whole(values, what)
        return cleaned(aligned(values, self.frame.index, [self.selected, self.rows], what))

    def labels(self, values: Any, what: str) -> pd.Series:
        """Line up the labels of clusters, cells or fixed effects with all the rows."""
        return read_ids(self.aligned(values, what))

    def whole(self, name: str, what: str = "The formula") -> pd.Series:
        """Give a column on all rows, by its name. `what` says who asked for it, for the error."""
        if name not in self.names:
            raise InputError(
                f"{what} names {name!r}, which is not a column."
                f"{explain_missing_column(name, self.frame) or suggest(name, self.names)}"
            )
        if self.names.count(name) > 1:
            raise InputError(
                f"data has {self.names.count(name)} columns called {name!r}. Rename them."
            )
        if name not in self._cleaned:
            self._cleaned[name] = cleaned(self.frame[name])
        return self._cleaned[name]

    def requiring(self, columns: dict[str, pd.Series]) -> Table:
        """Start again from the selected rows, and also drop those that lack these columns."""
        other = copy.copy(self)
        other.rows = self.selected
        other.notes = []
        other.required = columns
        return other

    def gaps(self, others: Mapping[str, pd.Series]) -> dict[str, Array]:
        """Mark the rows in use that are missing in each of `others`, and each required column."""
        columns = dict(others) | self.required
        return {name: is_missing(self.used(column)) for name, column in columns.items()}

    def drop(self, gaps: Mapping[str, Array], used: Iterable[str]) -> None:
        """Leave out the rows in which something is missing, and then those with no weight.

        It warns if one of the columns `used` thereby stops varying.
        """
        counts = ", ".join(f"{name!r} in {gap.sum():,}" for name, gap in gaps.items() if gap.any())
        if counts:
            self._drop_gaps(np.any(list(gaps.values()), axis=0), counts, used)
        sampling, frequency = (self._weight(name) for name in ("weights", "freq_weights"))
        self.weights, kept = RowWeights.read(len(self.rows), sampling, frequency)
        if self.weights.nobs < 2 and self._fitted:
            raise InputError("Only one row is left, and a variance needs at least two.")
        if not kept.all():
            self.rows = self.rows[kept]
            self.notes.append(zero_weights(kept))

    def _drop_gaps(self, dropped: Array, counts: str, used: Iterable[str]) -> None:
        """Drop the rows that are marked in `dropped`. `counts` describes them, for messages."""
        if self.missing == "raise":
            raise InputError(
                f"Values are missing ({counts} rows). Pass missing='drop' to leave those rows out."
            )
        if dropped.all():
            raise InputError(
                f"No rows are left once missing values are dropped ({counts} of {len(dropped):,} "
                "rows)."
            )
        columns = {name: self.used(self.whole(name)) for name in used}
        constant = [
            name for name, each in columns.items() if _varies(each) and not _varies(each[~dropped])
        ]
        self.rows = self.rows[~dropped]
        self.notes.append(
            Note(f"{dropped.sum():,} rows with missing values are dropped ({counts}).")
        )
        if constant:
            text = (
                f"Dropping the rows with missing values ({counts}) leaves {listing(constant)} "
                "constant, so it selects the sample. If those values are unseen outcomes, bound "
                "them instead."
            )
            self.notes.append(Note(text, warn=True))

    def _weight(self, name: str) -> Array | None:
        """Give one kind of weight on the rows in use, with NaN if missing. None if not given."""
        if name not in self._weights:
            return None
        column = self._weights[name].iloc[self.rows]
        values = np.full(len(column), np.nan)
        known = ~is_missing(column)
        shown = self.given[name] if isinstance(self.given[name], str) else name
        known_values = numbers(plain(column[known], shown)) if known.any() else np.zeros(0)
        if known_values is None:
            raise InputError(
                f"{name} must hold numbers, but {shown!r} has values such as "
                f"{column[known].iloc[0]!r}."
            )
        values[known] = known_values
        return values

    def keep(self, kept: Array, note: Note) -> None:
        """Leave out further rows, and say why."""
        self.weights = self.weights.select(kept)
        self.rows = self.rows[kept]
        self.notes.append(note)

    def used(self, column: pd.Series) -> pd.Series:
        """Cut a whole column to the rows in use."""
        return column if len(column) == len(self.rows) else column.iloc[self.rows]

    def check_labels(self, column: pd.Series, name: str) -> None:
        """Warn if some labels in use are nearly equal."""
        self.notes += [
            note for note in near_duplicates(column, repr(name)) if note not in self.notes
        ]

    def where(self, mask: Array) -> str:
        """Count the marked rows and name the first few."""
        count = int(mask.sum())
        first = listing(self.index[mask][:5].tolist()) + (", ..." if count > 5 else "")
        return f"{counted(count, 'row')} (labelled {first})"


def _varies(column: pd.Series) -> bool:
    """Say whether a column has two different values, apart from missing ones."""
    values = column.dropna()
    return bool(len(values)) and bool((values != values.iloc[0]).any())


def partly_used(name: str) -> Note:
    """Warn that a column's missing values matter in some rows and not in others."""
    text = (
        f"Missing values of {name!r} would be used in some rows and not in others. All those rows "
        "are dropped, since keeping just some would select the sample, and the bounds may be far "
        "too narrow. Make the formula treat every missing value as unseen, for example with isna."
    )
    return Note(text, warn=True)


def zero_weights(kept: Array) -> Note:
    """Count the rows that are left out for lack of weight."""
    return Note(f"Rows with a weight of zero are left out: {(~kept).sum():,}.")
