"""Evaluating expression trees at a batch of parameter values."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from ...moments.layout import label_rows
from ...numerics.base import Array
from ...numerics.bivariate import bvncdf
from .tree import COMPARISONS, Node, missing_flag, walk


def _fold(binary: Callable[[Any, Any], Any], *args: Any) -> Any:
    return reduce(binary, args)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    if not all(map(np.size, args)):  # np.vectorize, for one, refuses empty arrays
        return np.zeros(np.broadcast_shapes(*map(np.shape, args)))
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


_Rows = tuple[Array, Array]  # the distinct rows, and each row's place among them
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


def _repeats(
    node: Node, columns: Mapping[str, Any], known: dict[frozenset[str], _Rows | None]
) -> _Rows | None:
    """Give the rows at which an expression differs, and each row's place among them, if few."""
    if not node.columns or any(missing_flag(each) for each in walk([node])):
        return None
    if node.columns not in known:
        used = [columns[name] for name in sorted(node.columns)]
        labels, first = label_rows(used, len(used[0]))
        known[node.columns] = (first, labels) if 2 * len(first) <= len(labels) else None
    return known[node.columns]


def _at_distinct_rows(function: Callable[..., Any], rows: _Rows, *inputs: Any) -> Any:
    """Call a function once for each distinct row, and copy the answers to the others."""
    cut = [each[..., rows[0]] if np.shape(each)[-1:] > (1,) else each for each in inputs]
    values = function(*cut)
    return np.broadcast_to(values, (*np.shape(values)[:-1], len(rows[0])))[..., rows[1]]


def _bvncdf_together(
    slots: list[Any], steps: Sequence[_Step], repeats: Mapping[int, tuple[Array, Array]]
) -> None:
    """Fill the slots of some calls of bvncdf, at distinct rows. Small inputs of one shape stack."""
    groups: dict[Any, list[tuple[int, list[Any]]]] = {}
    for slot, _, places in steps:
        inputs = [slots[i] for i in places]
        if slot in repeats:
            wide = [np.shape(each)[-1:] > (1,) for each in inputs]
            inputs = [
                each[..., repeats[slot][0]] if cut else each
                for each, cut in zip(inputs, wide, strict=True)
            ]
        shapes = tuple(map(np.shape, inputs))
        small = all(len(shape) == 2 and shape[0] * shape[1] < 2000 for shape in shapes)
        groups.setdefault(shapes if small else slot, []).append((slot, inputs))
    for group in groups.values():
        stacked = map(np.array, zip(*(inputs for _, inputs in group), strict=True))
        values = bvncdf(*stacked) if len(group) > 1 else [bvncdf(*group[0][1])]
        for (slot, _), value in zip(group, values, strict=True):
            slots[slot] = value[..., repeats[slot][1]] if slot in repeats else value


class Program:
    """Several expressions as one list of steps, with everything free of parameters done once."""

    def __init__(
        self, roots: Sequence[Node], parameters: Sequence[str], columns: Mapping[str, Any]
    ) -> None:
        self._slots: list[Any] = []
        self._steps: list[_Step] = []
        self._inputs: list[tuple[int, int]] = []  # the slot and the place of each parameter
        self._repeats: dict[int, tuple[Array, Array]] = {}  # distinct rows, and each row's place
        slot_of: dict[Node, int] = {}
        known: dict[tuple[Any, ...], int] = {}
        distinct: dict[frozenset[str], _Rows | None] = {}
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
                    function = operation(node)
                    rows = (
                        _repeats(node, columns, distinct) if node.op in ("call", "power") else None
                    )
                    if rows and node.value is bvncdf:
                        self._repeats[known[key]] = rows
                    elif rows:
                        function = partial(_at_distinct_rows, function, rows)
                    self._steps.append((known[key], function, inputs))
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
                    _bvncdf_together(slots, joint, self._repeats)
        return [slots[slot] for slot in self._outputs]


class Stacked:
    """Evaluates expressions into one array of shape (points, *shape)."""

    def __init__(self, program: Program, shape: tuple[int, ...], rows: int = 1) -> None:
        self._program = program
        self._shape = shape
        self._rows = rows

    def __call__(self, points: Any) -> Any:
        """Evaluate at each row of `points`."""
        values = self._program(points)
        result = np.empty((len(points), len(values), self._rows))
        for j, value in enumerate(values):
            result[:, j] = value
        return result.reshape(len(points), *self._shape)
