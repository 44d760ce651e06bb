"""Turning a column of brackets, as a survey codes them, into their edges."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, listing
from ...moments.function import as_numbers
from ...numerics.base import Array
from ...support.labels import without_blanks
from ...support.notes import Note, announce
from ..columns import cleaned
from ..frames import as_frame
from .label import normalised
from .order import may_be_sorted_as_text, rising_order
from .tiling import LONGEST, overlapping, read_labels
from .words import NO_ANSWER

_MOST_SHOWN = 10


def brackets(
    values: Any, *, edges: Any = None, lower: float = -np.inf, upper: float = np.inf
) -> pd.DataFrame:
    """Give the lower and upper edge of each bracket.

    The labels are read together, so that they tile the line. Thus "10 to under $20,000" starts at
    10,000 if it follows "Less than $10,000", and so does "Less than $20,000".

    Parameters
    ----------
    values : Series or array_like
        Labels such as ``"$10,000 - 14,999"``, ``"under 5k"``, ``"25000 or more"`` or
        ``"(10, 20]"``, or pandas intervals. With `edges`, codes or ordered categories.
    edges : array_like, optional
        The brackets' edges in rising order, one more than there are brackets.
    lower, upper : float, optional
        Close the open ends.

    Returns
    -------
    DataFrame
        Columns ``lo`` and ``hi``, with the index of `values`. Missing stays missing.
        ``attrs["brackets"]`` shows the edges that each label was given.

    Raises
    ------
    InputError
        If a label cannot be read, could be read in two ways, or contradicts `edges`.

    Examples
    --------
    >>> import momineq as mi
    >>> mi.brackets(["under 5k", "$5,000 - 14,999", None, "15000 or more"], lower=0)
            lo       hi
    0      0.0   5000.0
    1   5000.0  14999.0
    2      NaN      NaN
    3  15000.0      inf
    """
    for name, end in (("lower", lower), ("upper", upper)):
        if not isinstance(end, Real) or np.isnan(float(end)):
            raise InputError(f"{name} must be a number, not {end!r}.")
    column = without_blanks(cleaned(_as_column(values)))
    if isinstance(column.dtype, pd.CategoricalDtype) and edges is not None and column.cat.ordered:
        table = _read_edges(edges)
        column = _without_emptied(column, len(table))
        codes = column.cat.codes.to_numpy()
        levels = list(column.cat.categories)
        _check_against_labels(table, levels)
    else:
        codes, distinct = pd.factorize(column)
        levels = list(distinct)
        table = _of_labels(levels) if edges is None else _of_codes(levels, _read_edges(edges))
    closed = np.where(np.isinf(table), [lower, upper], table)
    if wrong := [level for level, (low, high) in zip(levels, closed, strict=True) if low > high]:
        raise InputError(f"lower={lower:g} and upper={upper:g} leave nothing of {listing(wrong)}.")
    every = np.vstack([closed, [np.nan, np.nan]])  # the code -1 is missing
    frame = pd.DataFrame(every[codes], index=column.index, columns=["lo", "hi"])
    frame.attrs["brackets"] = {
        str(levels[j]): closed[j].tolist() for j in np.lexsort(closed.T[::-1])
    }
    return frame


def _as_column(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    if type(values).__module__.startswith("polars") and hasattr(values, "to_frame"):
        return as_frame(values.to_frame()).iloc[:, 0]
    if (
        isinstance(values, str | dict | set)
        or not hasattr(values, "__len__")
        or getattr(values, "ndim", 1) != 1
    ):
        raise InputError(f"values must be one column of brackets, not {type(values).__name__}.")
    column = pd.Series(values if hasattr(values, "dtype") else list(values))
    if column.dtype == object and not all(map(pd.api.types.is_hashable, column)):
        raise InputError("values must be one column of brackets, not a table.")
    return column


def _of_labels(levels: list[Any]) -> Array:
    if levels and all(
        isinstance(each, Real) or re.fullmatch(r"\s*\d+(\.0)?\s*", str(each)) for each in levels
    ):
        raise InputError(
            f"The values {listing(levels)} are plain numbers, which may be codes. Give the "
            "brackets' edges as `edges`."
        )
    table, reasons = read_labels(levels)
    if faults := [f"{repr(levels[j])[:LONGEST]}, as {reasons[j]}" for j in sorted(reasons)]:
        more = f"; and {len(faults) - _MOST_SHOWN:,} more" if len(faults) > _MOST_SHOWN else ""
        raise InputError(
            f"Labels that cannot be read as brackets: {'; '.join(faults[:_MOST_SHOWN])}{more}. "
            "Rewrite them, make them missing, or give `edges`."
        )
    if pair := overlapping(levels, table):
        text = (
            f"The brackets {pair[0]!r} and {pair[1]!r} overlap. They are read as written, which is "
            "right if they come from different surveys, and wrong if one is mistyped."
        )
        announce([Note(text, warn=True)])
    return table


def _read_edges(edges: Any) -> Array:
    values = as_numbers(edges, "edges")
    if (
        values.ndim != 1
        or len(values) < 2
        or not (values[:-1] <= values[1:]).all()
        or np.isinf(values[1:-1]).any()
    ):
        raise InputError(f"edges must be two or more numbers in rising order, not {edges!r}.")
    return np.column_stack([values[:-1], values[1:]])


def _without_emptied(column: pd.Series, count: int) -> pd.Series:
    """Leave `count` categories. pandas keeps one such as "Refused" after its rows are blanked."""
    levels = list(column.cat.categories)
    if len(levels) == count:
        return column
    empty = [level for level in levels if not (column == level).any()]
    no_answers = [level for level in empty if re.search(NO_ANSWER, normalised(str(level)))]
    if len(levels) - len(no_answers) == count:
        return column.cat.remove_categories(no_answers)
    remedy = "make any category that is no bracket missing"
    if empty and len(levels) > count:
        remedy = (
            f"drop any category that is no bracket. No row has {listing(empty)}: "
            "values.cat.remove_unused_categories() drops all of those"
        )
    raise InputError(
        f"edges makes {count} brackets, but there are {len(levels)} categories: "
        f"{listing(levels, 12)}. Give one edge more than there are brackets, and {remedy}."
    )


def _check_against_labels(table: Array, levels: list[Any]) -> None:
    """Refuse edges that contradict the categories' own labels. Rescaled or logged edges pass."""
    own = read_labels(levels)[0]
    known = np.flatnonzero(own[:, 0] < own[:, 1])
    rising = rising_order(levels) if len(known) < len(levels) else None
    if (own[known[1:], 1] < own[known[:-1], 1]).any():
        rising = [levels[j] for j in known[np.argsort(own[known, 1])]]
    if rising:
        raise InputError(
            f"The categories are in the order {listing(levels, 12)}, as when they are sorted as "
            f"text, but their labels rise as {listing(rising, 12)}. Reorder them, or leave out "
            "`edges`."
        )
    if len(known) < len(levels) and may_be_sorted_as_text(levels):
        text = (
            f"The categories {listing(levels, 12)} are in alphabetical order, and take the edges "
            "so. If that is not their rising order, reorder them. If it is, pass their codes."
        )
        announce([Note(text, warn=True)])
    inner = known[(known > 0) & (own[known, 0] > 1)]
    written = own[inner, 0]
    given = table[inner, 0]
    if len(inner) < 2:
        return
    rescaled = np.abs(given - np.median(given / written) * written) <= 0.02 * np.abs(given)
    close = np.abs(given - written) <= 1
    logged = [np.ptp(given - log(written)) < 0.05 for log in (np.log, np.log10)]
    if not (rescaled.all() or close.all() or any(logged)):
        raise InputError(
            f"edges contradicts the labels {listing([levels[j] for j in inner[~close]], 12)}. "
            "Leave it out to read the labels, or pass plain codes to ignore them."
        )


def _of_codes(levels: list[Any], table: Array) -> Array:
    """Place codes, which need not all occur, among the brackets."""
    if not all(isinstance(each, Real) and float(each) % 1 == 0 for each in levels):
        raise InputError(
            "With edges, values must be whole-number codes or ordered categories, not "
            f"{listing(levels)}. "
            "Use pd.Categorical(values, categories=[...], ordered=True)."
        )
    codes = np.array(levels, dtype=np.int64)
    count = len(table)
    if not len(codes):
        return table[:0]
    if len(codes) == count and len(set(np.diff(np.sort(codes)))) <= 1:
        return table[np.argsort(np.argsort(codes))]
    firsts = [first for first in (0, 1) if first <= codes.min() and codes.max() < first + count]
    if len(firsts) != 1:
        fault = "could count from 0 or from 1" if firsts else "do not match them"
        raise InputError(
            f"edges makes {count} brackets, and the codes {listing(sorted(codes.tolist()), 12)} "
            f"{fault}. "
            "Make any code that is no bracket missing, or list them all with "
            "pd.Categorical(values, categories=[...], ordered=True)."
        )
    return table[codes - firsts[0]]
