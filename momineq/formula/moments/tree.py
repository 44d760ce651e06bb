"""Expression trees, the functions that they may call, and their evaluation."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...numerics.bivariate import bvncdf


class Node:
    """One step of an expression.

    `op` is ``number``, ``text``, ``parameter``, ``column``, ``add``, ``multiply``, ``divide``,
    ``power``, ``negate``, ``compare``, ``call`` or ``expect``. The arguments of ``expect`` are its
    integrand and then its instruments. A definition used twice is one shared node, so every walk
    over a tree remembers the nodes that it has seen.
    """

    __slots__ = ("args", "columns", "depth", "expects", "op", "parameters", "text", "value")

    def __init__(
        self, op: str, args: Sequence[Node] = (), value: Any = None, text: str = ""
    ) -> None:
        self.op = op
        self.args = tuple(args)
        self.value = value
        self.text = text
        empty: frozenset[str] = frozenset()
        self.parameters: frozenset[str] = empty.union(
            [value] if op == "parameter" else (), *(arg.parameters for arg in args)
        )
        self.columns: frozenset[str] = empty.union(
            [value] if op == "column" else (), *(arg.columns for arg in args)
        )
        self.expects: bool = op == "expect" or any(arg.expects for arg in args)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)


class Given(NamedTuple):
    """The value of an ``expect`` node: how to read the conditions in ``E[... | conditions]``."""

    event: bool = False  # the integrand is ``where(event, y, 0)``, and the mean is y's in the event
    labels: frozenset[str] = frozenset()  # the instruments that were written as C(...)


def instrument_key(node: Node) -> str:
    """Name an instrument, so that one column is the same however it is quoted."""
    return str(node.value) if node.op == "column" else node.text


ONE = Node("number", value=1.0, text="1")  # the number one, which `multiply` leaves out


def add(terms: Sequence[Node]) -> Node:
    """Build a sum."""
    if not terms:
        return Node("number", value=0.0, text="0")
    return terms[0] if len(terms) == 1 else Node("add", terms)


def multiply(factors: Iterable[Node]) -> Node:
    """Build a product, leaving out factors of one."""
    kept = [factor for factor in factors if factor is not ONE]
    return Node("multiply", kept) if len(kept) > 1 else kept[0] if kept else ONE


def walk(roots: Iterable[Node], holding: str | None = None) -> list[Node]:
    """List each node once, arguments first. With `holding`, list only those with that parameter."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen and (holding is None or holding in node.parameters):
            for arg in node.args:
                visit(arg)
            seen[node] = None

    for root in roots:
        visit(root)
    return list(seen)


def _minimum(*values: Any) -> Any:
    return reduce(np.minimum, values)


def _maximum(*values: Any) -> Any:
    return reduce(np.maximum, values)


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def isna(value: Any) -> Any:
    """Say whether a value is undefined. For columns, `Program` is given the answer ready made."""
    return np.isnan(value)


def missing_flag(node: Node) -> str | None:
    """Name the column that holds the value of ``isna(...)``, if the node is that."""
    if node.op == "call" and node.value is isna and node.columns:
        return f"\0{id(node.args[0])}"  # no user's column has such a name
    return None


# SciPy's special functions are slow to import, so they are looked up at the first call.
def _logistic(x: Any) -> Any:
    return scipy.special.expit(x)


def _normcdf(x: Any) -> Any:
    return scipy.special.ndtr(x)


def _normpdf(x: Any) -> Any:
    return np.exp(-np.square(x) / 2) / np.sqrt(2 * np.pi)


# Each function, with the least and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    "log": (np.log, 1, 1),
    "exp": (np.exp, 1, 1),
    "sqrt": (np.sqrt, 1, 1),
    "abs": (np.abs, 1, 1),
    "minimum": (_minimum, 2, np.inf),
    "maximum": (_maximum, 2, np.inf),
    "where": (_where, 3, 3),
    "isna": (isna, 1, 1),
    "logistic": (_logistic, 1, 1),
    "normcdf": (_normcdf, 1, 1),
    "normpdf": (_normpdf, 1, 1),
    "bvncdf": (bvncdf, 3, 3),
}

# The function behind each symbol.
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
