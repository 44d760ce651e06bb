"""Values with one entry for each row: columns, matrices, and formulaic's dicts of columns."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from pandas.api import types

from ...data.columns import is_missing
from ...numerics.base import Array

_LARGEST_WHOLE = 2.0**62  # a product of integers beyond this may wrap round
# The function behind each of Python's operators.
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def usable(column: pd.Series) -> pd.Series:
    """Give a column NumPy's widest types. Whole numbers and booleans with gaps stay nullable."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = column.dtype.kind
    if kind not in "biufMm":
        column = column.astype(object)
        inferred = types.infer_dtype(column)
        if inferred in ("date", "datetime"):
            return pd.to_datetime(column)
        numeric = dict.fromkeys(["floating", "mixed-integer-float", "decimal", "empty"], "f")
        kind = {"integer": "i", "boolean": "b", **numeric}.get(inferred, "O")
    if kind in "OMm":
        return column
    if kind == "f":
        if column.dtype == np.float64:
            return column
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), index=column.index)
    if column.hasnans:
        return column.astype("boolean" if kind == "b" else "Int64")
    return column.astype(bool if kind == "b" else np.int64)


def with_nan(value: Any) -> Any:
    """Turn nullable whole numbers into floats, whose gaps NumPy understands."""
    return (
        value.astype(float) if isinstance(getattr(value, "dtype", None), pd.Int64Dtype) else value
    )


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to each array in a value, keeping formulaic's wrapping."""
    if isinstance(value, FactorValues):
        return FactorValues(
            _each(function, value.__wrapped__), metadata=value.__formulaic_metadata__
        )
    if isinstance(value, dict):
        return {key: _each(function, each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_each(function, each) for each in value)
    arrays = pd.Series | pd.DataFrame | pd.Categorical | np.ndarray
    return function(value) if isinstance(value, arrays) and value.ndim else value


def arrays(value: Any) -> list[Any]:
    """List the arrays in a value."""
    collected: list[Any] = []

    def note(array: Any) -> Any:
        collected.append(array)
        return array

    _each(note, value)
    return collected


def has_rows(value: Any, size: int) -> bool:
    """Say whether a value has one entry for each of `size` rows."""
    return {len(each) for each in arrays(value)} == {size}


def gaps(value: Any) -> Array:
    """Mark the rows in which a value is missing."""
    return any_gaps(value, len(arrays(value)[0]))


def any_gaps(values: Any, size: int) -> Array:
    """Mark the rows in which any of some values, where they have rows, is missing."""
    is_gap = np.zeros(size, dtype=bool)
    for each in arrays(values):
        if len(each) == size:
            missing = is_missing(each) if isinstance(each, pd.Series) else np.asarray(pd.isna(each))
            is_gap |= missing.reshape(size, -1).any(axis=1)
    return is_gap


def take(values: Any, kept: Array, column: Callable[[pd.Series], pd.Series] = usable) -> Any:
    """Cut values to the marked rows, and pass their columns through `column`."""

    def cut(each: Any) -> Any:
        if len(each) != len(kept):
            return each
        each = each if kept.all() else each[kept]
        return column(each) if isinstance(each, pd.Series) else each

    return _each(cut, values)


def spread(value: Any, kept: Array, index: pd.Index) -> Any:
    """Undo `take`, leaving the other rows missing."""
    places = np.flatnonzero(kept)

    def widen(each: Any) -> Any:
        if len(each) != len(places):
            return each
        table = pd.Series(each) if each.ndim == 1 else pd.DataFrame(each)
        if each.ndim == 1 and table.dtype.kind in "biu":
            table = table.astype("boolean" if table.dtype.kind == "b" else "Int64")
        table = table.set_axis(places).reindex(range(len(kept))).set_axis(index)
        return table.to_numpy() if each.ndim > 1 and isinstance(each, np.ndarray) else table

    return _each(widen, value)


def choose(function: Callable[..., Any], args: list[Any], place: int, index: pd.Index) -> Any:
    """Call ``where`` or ``mask``. A row is missing if its condition, or the value chosen, is."""
    unknown = any_gaps(args[place], len(index))
    args = [with_nan(each) for each in args]
    if unknown.any():
        args[place] = args[place].astype(float).fillna(0).astype(bool)
    args = [
        each.astype(float) if str(getattr(each, "dtype", "")) == "boolean" else each
        for each in args
    ]
    chosen = function(*args)
    return spread(take(chosen, ~unknown), ~unknown, index) if unknown.any() else chosen


def in_seconds(args: list[Any]) -> list[Any]:
    """Turn durations into seconds, unless they meet a date or another duration."""
    kinds = [getattr(getattr(each, "dtype", None), "kind", "") for each in args]
    timed = sum(
        kind in ("m", "M") or hasattr(each, "days") or hasattr(each, "year")
        for kind, each in zip(kinds, args, strict=True)
    )
    if timed != 1 or "m" not in kinds:
        return args
    return [
        each.dt.total_seconds() if kind == "m" and isinstance(each, pd.Series) else each
        for kind, each in zip(kinds, args, strict=True)
    ]


def is_boolean(value: Any) -> bool:
    """Say whether a number or a column is true or false."""
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def is_whole(value: Any) -> bool:
    """Say whether a number or a column is of an integer type."""
    return type(value) is int or getattr(getattr(value, "dtype", None), "kind", "O") in "iu"


def without_overflow(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a product or a power of integers give floats where integers cannot hold it."""

    def call(*args: Any) -> Any:
        if not all(is_whole(each) or is_boolean(each) for each in args) or not any(
            map(is_whole, args)
        ):
            return function(*args)
        exact = function(
            *(each.astype(float) if hasattr(each, "astype") else float(each) for each in args)
        )
        whole = np.all((np.abs(exact) < _LARGEST_WHOLE) & (exact % 1 == 0))
        negative = any(np.any(each < 0) for each in args[1:])  # NumPy refuses such powers
        if whole and negative:
            return exact.astype(np.int64) if hasattr(exact, "astype") else int(exact)
        return function(*args) if whole else exact

    return call
