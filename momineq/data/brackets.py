"""Turning a column of brackets, as a survey codes them, into their edges."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..moments.function import as_numbers
from ..numerics.base import Array
from ..support.labels import without_blanks
from .columns import cleaned
from .frames import as_frame
from .labels_to_edges import Unreadable, decimal_marks, read_label

_LONGEST = 200  # characters in a label
_MOST_SHOWN = 10


def brackets(
    values: Any, *, edges: Any = None, lower: float = -np.inf, upper: float = np.inf
) -> pd.DataFrame:
    """Give the lower and upper edge of each bracket.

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

    Raises
    ------
    InputError
        If a label cannot be read, or could be read in two ways.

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
        codes, levels = column.cat.codes.to_numpy(), list(column.cat.categories)
        table = _between(_read_edges(edges), levels)
    else:
        codes, found = pd.factorize(column)
        levels = list(found)
        table = _of_labels(levels) if edges is None else _of_codes(levels, _read_edges(edges))
    closed = np.where(np.isinf(table), [lower, upper], table)
    if wrong := [level for level, (low, high) in zip(levels, closed, strict=True) if low > high]:
        raise InputError(f"lower={lower:g} and upper={upper:g} leave nothing of {listing(wrong)}.")
    closed = np.vstack([closed, [np.nan, np.nan]])  # the code -1 is missing
    return pd.DataFrame(closed[codes], index=column.index, columns=["lo", "hi"])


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
    texts = [level for level in levels if isinstance(level, str) and len(level) <= _LONGEST]
    if levels and all(
        isinstance(each, Real) or re.fullmatch(r"\s*\d+(\.0)?\s*", str(each)) for each in levels
    ):
        raise InputError(
            f"The values {listing(levels)} are plain numbers, which may be codes. Give the "
            "brackets' "
            "edges as `edges`."
        )
    marks, table, faults = set().union(*map(decimal_marks, texts)), [], []
    for level in levels:
        try:
            table.append(_of_label(level, marks))
        except Unreadable as reason:
            faults.append(f"{repr(level)[:_LONGEST]}, as {reason}")
    if faults:
        more = f"; and {len(faults) - _MOST_SHOWN:,} more" if len(faults) > _MOST_SHOWN else ""
        raise InputError(
            f"Labels that cannot be read as brackets: {'; '.join(faults[:_MOST_SHOWN])}{more}. "
            "Rewrite them, make them missing, or give `edges`."
        )
    return np.array(table, dtype=float).reshape(-1, 2)


def _of_label(level: Any, marks: set[str]) -> tuple[float, float]:
    if isinstance(level, pd.Interval) and isinstance(level.left, Real):
        return float(level.left), float(level.right)
    if isinstance(level, str) and len(level) <= _LONGEST:
        return read_label(level, marks)
    if isinstance(level, Real):
        raise Unreadable("it is a plain number, which may be a code")
    raise Unreadable("it is no label")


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


def _between(table: Array, levels: list[Any]) -> Array:
    if len(levels) != len(table):
        raise InputError(
            f"edges makes {len(table)} brackets, but there are {len(levels)} categories: "
            f"{listing(levels, 12)}. Give one edge more than there are brackets, and make any "
            "category that is no bracket missing."
        )
    return table


def _of_codes(levels: list[Any], table: Array) -> Array:
    """Place codes, which need not all occur, among the brackets."""
    if not all(isinstance(each, Real) and float(each) % 1 == 0 for each in levels):
        raise InputError(
            "With edges, values must be whole-number codes or ordered categories, not "
            f"{listing(levels)}. "
            "Use pd.Categorical(values, categories=[...], ordered=True)."
        )
    codes, count = np.array(levels, dtype=np.int64), len(table)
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
