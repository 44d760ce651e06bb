"""Moments from the user's own function, or from an array of values."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, suggest
from ..numerics import budget
from ..numerics.base import Array
from ..support import checks, copies, progress
from ..support.labels import aligned, has_default_labels, in_order
from ..support.unchanged import Remembered
from .base import Specification
from .layout import Layout, RowWeights, Structure
from .parameters import Parameters
from .separable import Affine, SeparableMoments

_RELATIONS = ("<=", ">=", "==")  # how a moment's mean may compare with zero


class UserFunction:
    """Calls ``function(theta, data)`` on a private copy of the data, and checks what it returns.

    The result has shape (points, columns, rows); a one-dimensional answer is one column.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        data: Any,
        parameters: Parameters,
        vectorized: bool,
        role: str = "moment",
        probes: Array | None = None,
        keywords: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(function):
            hint = " For a formula, use from_formula." if isinstance(function, str) else ""
            raise InputError(f"The {role} function must be callable as f(theta, data).{hint}")
        self._function = function
        self.data = copies.own_copy(data)
        self._parameters = parameters
        self.vectorized = vectorized
        self._role = role
        self._keywords = dict(keywords or {})
        self.name = role
        _require_keywords(function, self._keywords)
        self.columns: list[str] | None = None
        self.shape: tuple[int, ...] | None = None
        before = copies.marks(self.data)
        # An odd batch size shows up a vectorised function that mixes up its axes.
        tried = (parameters.probes(3) if probes is None else probes)[:3]
        self(tried)
        self._odd_point = tried[-1:] + 1e-3 * (tried[:1] - tried[-1:])
        if copies.has_changed(self.data, before):
            raise InputError(
                f"The {role} function changes its `data` argument, so its value would "
                "depend on earlier calls. Have it work on a copy."
            )

    def __call__(self, points: Array) -> Array:
        """Evaluate at each row of `points`."""
        if not len(points) and self.shape is not None:
            return np.empty((0, *self.shape[::-1]))
        with np.errstate(all="ignore"):  # non-finite values get their own error
            account = budget.current()
            if self.vectorized:
                if account:
                    account.charge()
                return np.ascontiguousarray(self._call(points, (len(points),)).mT)
            if account is None:
                return np.stack([self._one(point) for point in points])
            return np.stack([account.evaluate(self._one, point, self.name) for point in points])

    def remembered(self) -> Remembered:
        """Keep the function's value at one point, in order to notice if it changes later."""
        return Remembered(f"The {self._role} function", partial(self.uncounted, self._odd_point))

    def given(self, name: str, **keywords: Any) -> UserFunction:
        """Copy the function with other keywords. `name` keeps their values apart in the cache."""
        other = copy.copy(self)
        other._keywords = self._keywords | keywords
        other.name = f"{self.name} {name}"
        return other

    def uncounted(self, points: Array) -> Array:
        """Evaluate, and leave it to the caller to count and remember the calls."""
        with np.errstate(all="ignore"):
            if self.vectorized:
                return self._call(points, (len(points),)).mT
            return np.stack([self._one(point) for point in points])

    def _one(self, point: Array) -> Array:
        progress.tick()
        return self._call(point, ()).T

    def _call(self, theta: Array, lead: tuple[int, ...]) -> Array:
        """Call the user's function once, and check that it keeps `theta` and has the right shape.

        `lead` is the shape that comes before the rows: the number of points, if it is vectorised.
        """
        passed = theta.copy()
        try:
            answer = self._function(
                passed,
                self.data,
                **{name: copy.copy(each) for name, each in self._keywords.items()},
            )
        except Exception as error:
            error.add_note(f"Raised by the {self._role} function{self._at(theta)}.")
            raise
        if passed.tobytes() != theta.tobytes():
            raise InputError(
                f"The {self._role} function changes its `theta` argument"
                f"{self._at(theta)}. Have it work on a copy."
            )
        if self.shape is None and hasattr(answer, "columns"):
            self.columns = [str(name) for name in answer.columns]
        values = as_numbers(
            answer,
            f"The result of the {self._role} function{self._at(theta)}"
            if self.shape is None
            else f"The result of the {self._role} function",
        )
        shape = values.shape
        if values.ndim == len(lead) + 1:
            values = values[..., None]
        if self.shape is None and values.ndim == len(lead) + 2 and values.size:
            self.shape = self._first_shape(values.shape[len(lead) :])
        if values.shape != (*lead, *(self.shape or (-1,))):
            axes = ("points by " if lead else "") + (
                {"moment": "rows by moments", "score": "rows by parameters"}.get(self._role, "rows")
            )
            wanted = f", here {(*lead, *self.shape)}" if self.shape else ""
            raise InputError(
                f"The {self._role} function returned shape {shape}{self._at(theta)}. "
                f"It must return {axes}{wanted}."
            )
        return values

    def _first_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Guess the shape that was meant, if the answer looks transposed or averaged."""
        rows = getattr(self.data, "shape", (None,))[:1]
        if isinstance(self.data, dict) and self.data:
            shapes = [
                (len(each),) if isinstance(each, list) else getattr(each, "shape", ())
                for each in self.data.values()
            ]
            lengths = {shape[:1] if isinstance(shape, tuple) else () for shape in shapes}
            rows = lengths.pop() if len(lengths) == 1 else (None,)
        if rows and rows[0] is not None and shape[0] != rows[0]:
            if shape[1] == rows[0]:
                return shape[::-1]
            if shape[0] == 1 or (shape[1] == 1 and shape[0] < min(10, rows[0])):
                return rows[0], max(shape)
        return shape

    def _at(self, theta: Array) -> str:
        first = np.atleast_2d(theta)[0]
        return f" at {self._parameters.describe(first)}" if len(first) else ""


def _require_keywords(function: Callable[..., Any], names: Iterable[str]) -> None:
    for name in names:
        accepted = inspect.signature(function).parameters
        if name not in accepted and all(
            each.kind != each.VAR_KEYWORD for each in accepted.values()
        ):
            raise InputError(
                f"With `{name}`, the function must take that keyword: f(theta, data, {name})."
            )


def as_numbers(values: Any, what: str) -> Array:
    """Convert to a new array of floats, or say why that is impossible."""
    try:
        if hasattr(values, "dtypes") and hasattr(values, "iloc"):
            kinds = values.dtypes if values.ndim == 2 else [values.dtype]
            if all(kind.kind in "biuf" for kind in kinds):
                return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        array = np.asarray(values)
        if array.dtype.kind == "O" and not any(isinstance(x, str | None) for x in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} is not an array of real numbers: it has type {array.dtype}.")
    return array.astype(float, order="F")  # so that each column lies together


def column_of(data: Any, values: Any, what: str) -> Any:
    """Look up a column's name in data of any kind, or line a Series up with its rows."""
    if isinstance(values, str):
        names = list(getattr(data, "columns", data if isinstance(data, Mapping) else ()))
        if values not in names:
            raise InputError(
                f"{what} names {values!r}, which is not a column.{suggest(values, names)}"
            )
        return data[values]
    index = index_of(data)
    if isinstance(values, pd.Series) and index is not None:
        return aligned(values, index, [np.arange(len(index))], what)
    return values


def index_of(data: Any) -> pd.Index | None:
    """Find the rows' labels: those of a table, or those that all its labelled columns share."""
    if isinstance(data, Mapping):
        parts = list(data.values())
    elif isinstance(data, tuple | list):
        parts = list(data)
    else:
        parts = [data]
    indexes = [part.index for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    return indexes[0] if indexes and all(each.equals(indexes[0]) for each in indexes) else None


def read_weights(data: Any, size: int, arguments: Mapping[str, Any]) -> tuple[RowWeights, Array]:
    """Read `weights` and `freq_weights`. Also return which rows have some weight."""
    sampling, frequency = (
        None
        if arguments[name] is None
        else as_numbers(column_of(data, arguments[name], name), name)
        for name in ("weights", "freq_weights")
    )
    return RowWeights.read(size, sampling, frequency)


def from_values(
    values: Any, relation: object, weights: Mapping[str, Any]
) -> tuple[Specification, Array]:
    """Compile an array of rows by moments, which has no parameters. Also return the rows kept."""
    data = values
    for name, column in weights.items():
        if isinstance(column, str):  # that column is no moment
            column_of(data, column, name)
            values = values[[each for each in values.columns if each != column]]
    names = [str(name) for name in values.columns] if hasattr(values, "columns") else None
    array = as_numbers(values, "values")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size:
        raise InputError(f"values must be an array of rows by moments, not of shape {array.shape}.")
    rows, kept = read_weights(data, len(array), weights)
    array = array if kept.all() else array[kept]
    layout, relations = plain_layout(rows, array.shape[1], relation, names)
    if not np.isfinite(array.min() + array.max()):
        bad = ~np.isfinite(array)
        column = int(bad.any(axis=0).argmax())
        raise InputError(
            f"Moment {layout.names[column]!r} is missing or infinite in "
            f"{bad[:, column].sum()} rows of values. Drop or fill those rows first."
        )
    array *= np.where(relations == ">=", -1.0, 1.0)
    one = np.ones((1, layout.size))
    moments = SeparableMoments(
        layout, array.T[None], Affine(one, np.zeros((0, *one.shape))), one > 0
    )
    return Specification(Parameters.from_bounds({}), moments, Structure.unknown(0), relations), kept


def plain_layout(
    rows: RowWeights, size: int, relation: Any, names: Sequence[str] | None
) -> tuple[Layout, Array]:
    """Check `relation` and the names, and lay out one moment for each column."""
    if isinstance(names, list | tuple) and isinstance(relation, pd.Series):
        relation = (
            in_order(relation.rename(str), pd.Index(list(map(str, names))), "relation")
            if not has_default_labels(relation.index)
            else relation
        )
    listed = checks.is_list(relation) and not isinstance(relation, Mapping | set)
    symbols = list(relation) if listed else [relation] * size
    unknown = [each for each in symbols if not isinstance(each, str) or each not in _RELATIONS]
    if unknown:
        raise InputError(
            f"relation must be '<=', '>=' or '==' (against zero), or a list with one "
            f"for each moment, not {unknown[0]!r}."
        )
    relations = np.array(symbols, dtype=object)
    if len(relations) != size:
        raise InputError(f"relation has {len(relations)} entries, but there are {size} moments.")
    names = [f"m{j + 1}" for j in range(size)] if names is None else names
    if not checks.is_list(names) or len(names) != size:
        raise InputError(f"moment_names must be a list with a name for each of the {size} moments.")
    if rows.nobs < 2:
        raise InputError(f"The moments have {rows.nobs} row, and a variance needs at least two.")
    return Layout.plain([str(name) for name in names], relations == "==", rows), relations
