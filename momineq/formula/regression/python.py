"""The Python in a regression formula, evaluated so that a missing value stays missing.

Columns keep their index, time zone and methods. An operation sees only the rows in which its
operands are present, unless it is one that deals with missing values or with other rows.
"""

import ast
import builtins
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...data.columns import refuse_numbers_as_text
from ...data.frames import Table, explain_missing_column
from ...exceptions import InputError, suggest
from ...numerics.base import Array
from ...support.labels import covers
from ...support.notes import Note
from . import rowwise
from .sides import INTERVAL_REGRESSOR

MAX_TERMS = 500  # the most regressors in a formula
_QUOTED = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'""")  # a name in backquotes, or text in quotes
_ACCESSORS = ("dt", "str", "cat")  # pandas' accessors, as in ``t.dt.year``
_BASES = {"poly", "bs", "cr", "cs", "cc"}  # formulaic's polynomial and spline bases
_CHOOSING = {"where", "mask"}  # functions that choose between two values in each row
# Functions of which only the first argument has rows.
_LOOKING_UP = {"map", "replace", "isin", "cut"}
# Functions that may overflow on integers.
_MULTIPLYING = {"power", "pow", "square", "multiply", "mul", "prod", "cumprod"}
# Functions that must see the missing values, or the other rows.
_TAKING_GAPS = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num", "replace"),
    *("combine_first", "fmax", "fmin", "nanmax", "nanmin", "nansum", "nanmean"),
    *("shift", "lag", "diff", "pct_change", "roll", "ffill", "bfill", "interpolate"),
    *("groupby", "rolling", "expanding", "ewm"),
}
# Python's own names that a formula may use as values.
_PYTHONS = {"inf": np.inf, "int": int, "float": float, "bool": bool, "str": str}
# A function from any other package counts as the user's.
_LIBRARIES = ("numpy", "pandas", "scipy", "formulaic", "builtins")


@dataclass
class Evaluated:
    """One expression on the selected rows."""

    values: Any = None
    columns: set[str] = field(default_factory=set)  # of the data
    borrowed: set[str] = field(default_factory=set)  # the caller's arrays
    rowwise: bool = True  # it is a function of those, in its own row, and they are all present
    chooses: bool = False  # it takes some values from one expression and some from another
    category: str | None = None  # the variable, if it is C(variable)
    undefined: Array | bool = False  # rows in which arithmetic, and no missing value, gave NaN

    @property
    def gaps(self) -> Array:
        """The rows in which it is missing."""
        return rowwise.gaps(self.values) & ~np.asarray(self.undefined)


class Interpreter:
    """Evaluates expressions. `state` holds what transformations such as ``center`` have learnt."""

    def __init__(self, table: Table, context: Mapping[str, Any], state: dict[str, Any]) -> None:
        self._table = table
        self._context = context
        self._state = state
        self.index = table.frame.index[table.selected]
        self._current = Evaluated()
        self._aliases = dict[str, str]()

    def variable(self, name: str, as_labels: bool = False) -> Evaluated:
        """Look up a name."""
        self._current = Evaluated()
        self._aliases = {}
        self._current.values = self._on_rows(self._name(name, as_labels), name)
        return self._current

    def expression(self, text: str) -> Evaluated:
        """Evaluate some Python, in which names may be in backquotes."""
        self._current = Evaluated()
        self._aliases = {}

        def alias(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            self._aliases[name := f"_quoted_{len(self._aliases)}"] = match[1]
            return name

        node = ast.parse(f"({_QUOTED.sub(alias, text)})", mode="eval").body
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C" and node.args:
            self._current.category = self._plain_name(node.args[0])
        values = self._on_rows(self._visit(node), text)
        if np.isscalar(values):
            values = pd.Series(values, index=self.index)
        if not rowwise.has_rows(values, len(self.index)):
            raise InputError(
                f"{text.strip()!r} in the formula does not give one value for each row."
            )
        self._current.values = values
        return self._current

    def _plain_name(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            return getattr(node.args[0], "value", None)
        return self._aliases.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def _name(self, name: str, as_labels: bool) -> Any:
        table = self._table
        if name in table.names:
            self._current.columns.add(name)
            whole = table.whole(name)
            column = rowwise.usable(
                whole if len(whole) == len(self.index) else whole.iloc[table.selected]
            )
            if column.dtype == object and not as_labels:
                refuse_numbers_as_text(whole.dropna(), name)
            return column
        for names in (self._context, TRANSFORMS, _PYTHONS):
            if name in names:
                value = names[name]
                if isinstance(value, np.ndarray | list) and np.shape(value) == (len(table.frame),):
                    self._current.borrowed.add(name)
                    return self._selected(value, name)
                if isinstance(value, pd.Series) and self._is_a_column(value):
                    self._current.borrowed.add(name)
                return value
        hint = explain_missing_column(name, table.frame) or suggest(name, table.names)
        raise InputError(f"The formula uses {name!r}, which is not a column of data.{hint}")

    def _is_a_column(self, value: pd.Series | Array) -> bool:
        if len(value) in (len(self._table.frame), len(self.index)):
            return True
        return isinstance(value, pd.Series) and covers(value, self.index)

    def _selected(self, value: Any, what: str) -> pd.Series:
        return rowwise.usable(self._table.aligned(value, what).iloc[self._table.selected])

    def _on_rows(self, value: Any, what: str) -> Any:
        """Line a column that came from outside the data up with the selected rows."""
        if type(value) is pd.Series and value.index.equals(self.index):
            return value
        flat = type(value) in (pd.Series, np.ndarray, pd.Categorical) and value.ndim == 1
        if not flat or not self._is_a_column(value):
            return value
        if type(value) is not pd.Series and len(value) == len(self.index):
            return pd.Series(value, index=self.index)
        return self._selected(value, what)

    def _visit(self, node: ast.expr, as_labels: bool = False) -> Any:
        match node:
            case ast.Name():
                return self._name(self._aliases.get(node.id, node.id), as_labels)
            case ast.List() | ast.Tuple():
                items = [self._visit(each, as_labels) for each in node.elts]
                return items if isinstance(node, ast.List) else tuple(items)
            case ast.UnaryOp():
                return self._apply(
                    rowwise.OPERATORS[type(node.op)], [self._visit(node.operand)], node
                )
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Compare(ops=[symbol]) if type(symbol) in rowwise.OPERATORS:
                sides = node.left, node.comparators[0]
                with_text = any(isinstance(getattr(side, "value", None), str) for side in sides)
                operands = [self._visit(side, with_text) for side in sides]
                return self._apply(rowwise.OPERATORS[type(symbol)], operands, node)
            case ast.Attribute():
                owner, path = self._owner(node)
                if path[0] in _ACCESSORS and len(path) == 2:
                    return self._apply(lambda column: _follow(column, path), [owner], node)
                return self._outside(_follow(owner, path), owner)
            case ast.Subscript():
                owner = self._visit(node.value, True)
                return self._outside(owner[self._visit(node.slice, True)], owner)
            case ast.Call():
                return self._call(node)
        return self._as_python(node)

    def _outside(self, value: Any, owner: Any) -> Any:
        """Note a column that was taken out of one of the caller's objects."""
        if isinstance(value, pd.Series | np.ndarray) and not isinstance(owner, pd.Series):
            self._current.rowwise = False
        return value

    def _owner(self, node: ast.Attribute) -> tuple[Any, tuple[str, ...]]:
        """Evaluate what stands before ``.name``, or before ``.dt.name``."""
        if isinstance(node.value, ast.Attribute) and node.value.attr in _ACCESSORS:
            return self._visit(node.value.value, True), (node.value.attr, node.attr)
        return self._visit(node.value, True), (node.attr,)

    def _as_python(self, node: ast.expr) -> Any:
        """Leave anything else, such as a lambda, to Python."""
        known = (self._table.names, self._context, TRANSFORMS)
        scope = {
            each.id: self._visit(each, True)
            for each in ast.walk(node)
            if isinstance(each, ast.Name)
            and any(self._aliases.get(each.id, each.id) in names for names in known)
        }
        if isinstance(node, ast.Slice):
            return slice(
                *(each and self._visit(each) for each in (node.lower, node.upper, node.step))
            )
        return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)

    def _arithmetic(self, node: ast.BinOp) -> Any:
        operands = [self._visit(node.left), self._visit(node.right)]
        if isinstance(node.op, ast.BitXor) and not any(map(rowwise.is_boolean, operands)):
            text = (
                f"In {self._text(node)!r}, ^ is Python's bitwise exclusive or, and not a power. "
                "Write ** for a power."
            )
            if not all(map(rowwise.is_whole, operands)):
                raise InputError(text)
            self._table.notes.append(Note(text, warn=True))
        function = rowwise.OPERATORS[type(node.op)]
        if isinstance(node.op, ast.Pow | ast.Mult):
            function = rowwise.without_overflow(function)
        return self._apply(function, operands, node, arithmetic=True)

    def _text(self, node: ast.expr) -> str:
        return re.sub(
            r"_quoted_\d+", lambda match: f"`{self._aliases[match[0]]}`", ast.unparse(node)
        )

    def _function(self, node: ast.expr) -> tuple[Callable[..., Any], str, list[Any]]:
        """Give what is called, its name, and the column that it is a method of, if any."""
        if isinstance(node, ast.Attribute):
            owner, path = self._owner(node)
            if isinstance(owner, pd.Series):
                return lambda column, *a, **k: _follow(column, path)(*a, **k), node.attr, [owner]
            return _follow(owner, path), node.attr, []
        if not isinstance(node, ast.Name):
            return self._visit(node), "", []
        for names in (self._context, TRANSFORMS, vars(builtins)):
            if callable(names.get(node.id)):
                return names[node.id], node.id, []
        if node.id == "interval":
            raise InputError(INTERVAL_REGRESSOR)
        raise NameError(f"there is no function {node.id!r}")

    def _call(self, node: ast.Call) -> Any:
        if (quoted := self._plain_name(node)) is not None:
            return self._name(quoted, as_labels=False)
        function, name, owner = self._function(node.func)
        module = getattr(function, "__module__", None) or "numpy"  # a ufunc has none
        is_users = not owner and module.split(".")[0] not in _LIBRARIES
        if not owner and not is_users and name in self._context:  # imported under any name
            name = getattr(function, "__name__", name)
        as_labels = bool(owner) or is_users or name in ("C", "hashed", "to_numeric", "to_datetime")
        args = owner + [self._visit(each, as_labels) for each in node.args]
        keywords = {str(each.arg): self._visit(each.value, True) for each in node.keywords}
        if name in _BASES and not is_users:
            _check_degree(self._text(node), args, keywords)
        if name in _LOOKING_UP:  # only the first argument has rows
            function = _with_rest(function, args[1:], keywords)
            args = args[:1]
        elif keywords:
            function = _with_keywords(function, list(keywords))
            args = [*args, *keywords.values()]

        if name in ("C", "I") or (name in _TAKING_GAPS | _CHOOSING and not is_users):
            args = [self._on_rows(each, self._text(node)) for each in args]
            if name in ("C", "I"):
                return function(*args)
            self._current.rowwise = False
            if name in _CHOOSING:
                self._current.chooses = True
                return rowwise.choose(function, args, len(owner), self.index)
            return function(*map(rowwise.with_nan, args))
        stateful = self._function_state(node, name)
        if stateful is not None:
            return self._apply(lambda *a: function(*a, _state=stateful), args, node)
        if is_users:
            return self._call_users_function(function, args, node)
        arithmetic = isinstance(function, np.ufunc)
        if name in _MULTIPLYING:
            function = rowwise.without_overflow(function)
        return self._apply(function, args, node, arithmetic, method=bool(owner))

    def _function_state(self, node: ast.Call, name: str) -> dict[str, Any] | None:
        function = self._context.get(name, TRANSFORMS.get(name))
        if isinstance(node.func, ast.Name) and getattr(
            function, "__is_stateful_transform__", False
        ):
            return self._state.setdefault(self._text(node), {})
        return None

    def _call_users_function(
        self, function: Callable[..., Any], args: list[Any], node: ast.expr
    ) -> Any:
        """Let the user's function see missing values, if it can give them back or fill them."""
        args = [self._on_rows(each, self._text(node)) for each in args]
        if rowwise.any_gaps(args, len(self.index)).any():
            try:
                result = function(*map(rowwise.with_nan, args))
            except (TypeError, ValueError):
                result = None  # it cannot take them. Any other fault is raised again just below.
            if getattr(getattr(result, "dtype", None), "kind", "") == "f":
                self._current.rowwise = False
                return result
        return self._apply(function, args, node)

    def _apply(
        self,
        function: Callable[..., Any],
        args: list[Any],
        node: ast.expr,
        arithmetic: bool = False,
        method: bool = False,
    ) -> Any:
        """Call a function on the rows in which its arguments are present."""
        args = [self._on_rows(each, self._text(node)) for each in args]
        if not method and not isinstance(node, ast.Attribute):
            args = rowwise.in_seconds(args)
        gaps = rowwise.any_gaps(args, len(self.index))
        if gaps.any():
            result = rowwise.spread(function(*rowwise.take(args, ~gaps)), ~gaps, self.index)
        else:
            result = function(*args)
        if arithmetic and rowwise.has_rows(result, len(gaps)):
            self._current.undefined = self._current.undefined | (rowwise.gaps(result) & ~gaps)
        return result


def _follow(owner: Any, path: tuple[str, ...]) -> Any:
    for name in path:
        owner = getattr(owner, name)
    return owner


def _with_rest(
    function: Callable[..., Any], rest: list[Any], keywords: dict[str, Any]
) -> Callable[..., Any]:
    return lambda *first: function(*first, *rest, **keywords)


def _with_keywords(function: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
    """Let the keywords' values follow the other arguments, so that all are treated alike."""

    def call(*args: Any, **more: Any) -> Any:
        split = len(args) - len(names)
        return function(*args[:split], **dict(zip(names, args[split:], strict=True)), **more)

    return call


def _check_degree(text: str, args: list[Any], keywords: dict[str, Any]) -> None:
    """Refuse a basis, such as ``poly(x, 9999)``, before its columns are made."""
    sizes = [*args[1:2], keywords.get("degree"), keywords.get("df")]
    degree = max((each for each in sizes if isinstance(each, int | np.integer)), default=0)
    if degree > MAX_TERMS:
        raise InputError(f"{text!r} would give {degree:,} regressors; the limit is {MAX_TERMS}.")
