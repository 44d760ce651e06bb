"""Expression trees, the functions that they may call, and their evaluation."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from ..numerics.bivariate import bvncdf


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
        self.op, self.args, self.value, self.text = op, tuple(args), value, text
        empty: frozenset[str] = frozenset()
        self.parameters: frozenset[str] = empty.union(
            [value] if op == "parameter" else (), *(arg.parameters for arg in args)
        )
        self.columns: frozenset[str] = empty.union(
            [value] if op == "column" else (), *(arg.columns for arg in args)
        )
        self.expects: bool = op == "expect" or any(arg.expects for arg in args)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)


ONE = Node("number", value=1.0, text="1")


def add(terms: Sequence[Node]) -> Node:
    """Build a sum."""
    if not terms:
        return Node("number", value=0.0, text="0")
    return terms[0] if len(terms) == 1 else Node("add", terms)


def multiply(factors: Iterable[Node]) -> Node:
    """Build a product, leaving out factors of one."""
    kept = [factor for factor in factors if factor is not ONE]
    return Node("multiply", kept) if len(kept) > 1 else kept[0] if kept else ONE


def walk(roots: Iterable[Node]) -> list[Node]:
    """List each node once, arguments first."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen:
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
    "logistic": (special.expit, 1, 1),
    "normcdf": (special.ndtr, 1, 1),
    "bvncdf": (bvncdf, 3, 3),
}

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _fold(binary: Callable[[Any, Any], Any], *args: Any) -> Any:
    return reduce(binary, args)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    return np.asarray(function(*args), dtype=float)


def _compare(symbol: str, *args: Any) -> Any:
    result = np.asarray(COMPARISONS[symbol](*args), dtype=float)
    for arg in args:  # an undefined number must not turn into "false"
        if np.asarray(arg).dtype.kind == "f" and np.isnan(arg).any():
            result = np.where(np.isnan(arg), np.nan, result)
    return result


def _first(*args: Any) -> Any:
    return args[0]


def operation(node: Node) -> Callable[..., Any]:
    """Give the function that takes a node's arguments to its value."""
    if node.op in ("add", "multiply"):
        binary = np.add if node.op == "add" else np.multiply
        return binary if len(node.args) == 2 else partial(_fold, binary)
    if node.op in ("call", "compare"):
        return partial(_call if node.op == "call" else _compare, node.value)
    # The row function of E[...] is its integrand.
    return {"negate": np.negative, "divide": np.divide, "power": np.power}.get(node.op, _first)


_Step = tuple[int, Callable[..., Any], list[int]]  # its slot, its function, and its inputs' slots


def _in_rounds(steps: Sequence[_Step]) -> list[tuple[list[_Step], list[_Step]]]:
    """Order the steps so that calls of bvncdf, which has a large overhead, come together."""
    rounds: list[tuple[list[_Step], list[_Step]]] = []
    ready: dict[int, int] = {}
    for step in steps:
        place = max(ready.get(each, 0) for each in step[2])
        joint = getattr(step[1], "args", ())[:1] == (bvncdf,)
        if place == len(rounds):
            rounds.append(([], []))
        rounds[place][joint].append(step)
        ready[step[0]] = place + joint
    return rounds


def _bvncdf_together(slots: list[Any], steps: Sequence[_Step]) -> None:
    """Fill the slots of some calls of bvncdf. Those with small inputs of one shape are stacked."""
    groups: dict[Any, list[_Step]] = {}
    for step in steps:
        shapes = tuple(np.shape(slots[i]) for i in step[2])
        small = all(len(shape) == 2 and shape[0] * shape[1] < 2000 for shape in shapes)
        groups.setdefault(shapes if small else step[0], []).append(step)
    for group in groups.values():
        inputs = [[slots[step[2][k]] for step in group] for k in range(3)]
        found = (
            bvncdf(*map(np.array, inputs))
            if len(group) > 1
            else [bvncdf(*(each[0] for each in inputs))]
        )
        for step, value in zip(group, found, strict=True):
            slots[step[0]] = value


class Program:
    """Several expressions as one list of steps, with everything free of parameters done once."""

    def __init__(
        self, roots: Sequence[Node], parameters: Sequence[str], columns: Mapping[str, Any]
    ) -> None:
        self._slots: list[Any] = []
        self._steps: list[_Step] = []
        self._inputs: list[tuple[int, int]] = []  # the slot and the place of each parameter
        slot_of: dict[Node, int] = {}
        known: dict[tuple[Any, ...], int] = {}
        for node in walk(roots):
            inputs = [slot_of[arg] for arg in node.args]
            key = (node.op, id(node.value) if node.op == "call" else node.value, *inputs)
            if key not in known:
                known[key] = len(self._slots)
                self._slots.append(
                    None if node.parameters else self._constant(node, inputs, columns)
                )
                if node.op == "parameter":
                    self._inputs.append((known[key], parameters.index(node.value)))
                elif node.parameters:
                    self._steps.append((known[key], operation(node), inputs))
            slot_of[node] = known[key]
        self._outputs = [slot_of[root] for root in roots]
        needed = set(self._outputs).union(*(step[2] for step in self._steps))
        self._slots = [value if slot in needed else None for slot, value in enumerate(self._slots)]
        self._rounds = _in_rounds(self._steps)

    def _constant(self, node: Node, inputs: list[int], columns: Mapping[str, Any]) -> Any:
        if node.op in ("number", "text"):
            return node.value
        if node.op == "column":
            return columns[node.value]
        if (flag := missing_flag(node)) and flag in columns:
            return columns[flag]
        with np.errstate(all="ignore"):  # callers check the results
            return operation(node)(*[self._slots[i] for i in inputs])

    def __call__(self, points: Any = None) -> list[Any]:
        """Evaluate each expression, as something that broadcasts to (points, rows)."""
        slots = self._slots.copy()
        for slot, place in self._inputs:
            slots[slot] = points[:, place, None].copy()
        with np.errstate(all="ignore"):
            for plain, joint in self._rounds:
                for slot, function, inputs in plain:
                    slots[slot] = function(*[slots[i] for i in inputs])
                if joint:
                    _bvncdf_together(slots, joint)
        return [slots[slot] for slot in self._outputs]


class Stacked:
    """Evaluates expressions into one array of shape (points, *shape)."""

    def __init__(self, program: Program, shape: tuple[int, ...], rows: int = 1) -> None:
        self._program, self._shape, self._rows = program, shape, rows

    def __call__(self, points: Any) -> Any:
        """Evaluate at each row of `points`."""
        values = self._program(points)
        result = np.empty((len(points), len(values), self._rows))
        for j, value in enumerate(values):
            result[:, j] = value
        return result.reshape(len(points), *self._shape)
