"""Missing values in a moment formula: which are used, and so which rows are dropped.

A missing value is not used where ``where`` chooses the other side, where it is multiplied by a
column's exact zero, or inside ``isna``. Those that are left are replaced by a value from another
row, which then makes no difference.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.columns import is_missing, plain
from ...data.frames import Table, partly_used
from ...numerics.base import Array
from .program import operation
from .tree import FUNCTIONS, Node, missing_flag, walk

_WHERE = FUNCTIONS["where"][0]  # the function behind ``where`` in a formula
Uses = dict[str, Array]  # for each column, the rows in which its value matters


def settle(
    whole: Node,
    table: Table,
    others: Mapping[str, pd.Series],
    as_arrays: Callable[[dict[str, pd.Series]], dict[str, Array]],
) -> tuple[dict[str, pd.Series], dict[str, Array]]:
    """Drop the rows that use a missing value. Give the columns without gaps, and isna's values."""
    names = sorted(whole.columns)
    before = table.rows
    missing = {name: is_missing(table.used(table.whole(name))) for name in names}
    uses = {name: np.ones(len(before), dtype=bool) for name in names}
    flags = {flag: np.zeros(len(before)) for node in walk([whole]) if (flag := missing_flag(node))}
    if any(gap.any() for gap in missing.values()):
        columns = as_arrays({name: _filled(table, name, uses[name]) for name in names})
        uses, flags = _trace(whole, columns, missing)

    gaps = table.gaps(others)
    dropped = np.any([np.zeros(len(before), dtype=bool), *gaps.values()], axis=0)
    used_gaps = {name: missing[name] & uses[name] for name in names}
    # The columns whose gaps are most often used go first, as they may account for the others'.
    for name in sorted(
        names, key=lambda name: -used_gaps[name].sum() / max(missing[name].sum(), 1)
    ):
        if (used_gaps[name] & ~dropped).any():
            if (missing[name] & ~used_gaps[name] & ~dropped).any():
                table.notes.append(partly_used(name))
            used_gaps[name] = missing[name]
            dropped |= used_gaps[name]
    table.drop(used_gaps | gaps, names)
    kept = np.searchsorted(before, table.rows)
    series = {name: _filled(table, name, uses[name][kept]) for name in names}
    for name, column in series.items():
        table.check_labels(column, name)
    return series, {flag: values[kept] for flag, values in flags.items()}


def _filled(table: Table, name: str, matters: Array) -> pd.Series:
    """Give a plain column, with its gaps filled from a row in which its value matters."""
    whole = table.whole(name)
    column = table.used(whole)
    if (gaps := is_missing(column)).all():
        return pd.Series(np.ones(len(column)))
    if gaps.any():
        source = (~gaps * (1 + matters)).argmax()
        column = column.iloc[np.where(gaps, source, np.arange(len(gaps)))]
    return plain(column, name, whole=whole)


def _trace(
    whole: Node, columns: Mapping[str, Array], missing: Mapping[str, Array]
) -> tuple[Uses, dict[str, Array]]:
    """Work up the tree, finding where each column matters, and the value of each ``isna``."""
    size = len(next(iter(missing.values())))
    nowhere = np.zeros(size, dtype=bool)
    everywhere = np.ones(size, dtype=bool)
    uses: dict[Node, Uses] = {}
    values: dict[Node, Any] = {}  # of the nodes that are free of parameters
    zero: dict[Node, Array] = {}  # where a node is known to be exactly zero
    flags = {}

    def unknown(node: Node) -> Array:
        return np.any(
            [nowhere, *(missing[name] & rows for name, rows in uses[node].items())], axis=0
        )

    for node in walk([whole]):
        args = node.args
        matters = [everywhere] * len(node.args)
        zero[node] = nowhere
        if node.op == "multiply":
            zero[node] = np.any([zero[arg] for arg in args], axis=0)
            matters = [~zero[node]] * len(args)
        elif node.op in ("divide", "negate"):
            zero[node] = zero[args[0]]
            matters = [~zero[node]] * len(args)
        elif node.op == "call" and node.value is _WHERE and args[0] in values:
            chosen = np.broadcast_to(values[args[0]] != 0, size)
            undecided = unknown(args[0])
            matters = [everywhere, chosen | undecided, ~chosen | undecided]
        elif flag := missing_flag(node):
            flags[flag] = unknown(args[0]).astype(float)
            matters = [nowhere]

        uses[node] = {node.value: everywhere} if node.op == "column" else {}
        for arg, rows in zip(args, matters, strict=True):
            for name, used_in_arg in uses[arg].items():
                uses[node][name] = uses[node].get(name, nowhere) | (used_in_arg & rows)
        if not node.parameters and not node.expects:
            values[node] = _value(node, [values[arg] for arg in args], columns, flags)
            if node.columns and np.asarray(values[node]).dtype.kind == "f":
                zero[node] = zero[node] | ((values[node] == 0) & ~unknown(node))
    return uses[whole], flags


def _value(
    node: Node, args: list[Any], columns: Mapping[str, Array], flags: Mapping[str, Array]
) -> Any:
    if node.op == "column":
        return columns[node.value]
    if flag := missing_flag(node):
        return flags[flag]
    with np.errstate(all="ignore"):  # values that are not finite get their own error later
        return operation(node)(*args) if args else node.value
