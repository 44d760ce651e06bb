"""The form of an expression: whether it separates, and where it is linear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.base import Array, Batched
from .tree import FUNCTIONS, ONE, Node, add, multiply, walk

_MAX_TERMS = 200  # a product that expands to more is evaluated row by row instead
_WHERE = FUNCTIONS["where"][0]  # the function behind ``where`` in a formula
_ZERO = Node("number", value=0.0)  # the number zero, as a node


class Term(NamedTuple):
    """A function of the row times a function of the parameters.

    Where an expression does not separate, `feature` holds it whole, parameters included.
    """

    feature: Node
    coefficient: Node


def separate(root: Node) -> list[Term]:
    """Write the row function of an expression as a sum of terms."""
    done: dict[Node, list[Term]] = {}
    for node in walk([root]):
        terms = _separate(node, [done[arg] for arg in node.args])
        done[node] = _merge(terms) if len(terms) <= _MAX_TERMS else [Term(node, ONE)]
    return done[root]


def _separate(node: Node, parts: list[list[Term]]) -> list[Term]:
    if not node.columns:
        return [Term(ONE, node)]
    if node.op == "expect":
        return parts[0]
    if node.op == "add" and (node.parameters or node.expects):
        return [term for part in parts for term in part]
    if node.op == "negate":
        return [Term(feature, Node("negate", [factor])) for feature, factor in parts[0]]
    if not node.parameters and not node.expects:
        return [Term(node, ONE)]
    if node.op == "multiply":
        return _expand(node, parts)
    if node.op == "divide" and not node.args[1].columns:
        return [Term(f, Node("divide", [c, node.args[1]])) for f, c in parts[0]]
    if node.op == "divide" and not node.args[1].parameters:
        return [Term(Node("divide", [f, node.args[1]]), c) for f, c in parts[0]]
    if node.op == "power" and node.args[1].op == "number" and node.args[1].value in (1, 2, 3, 4):
        return _expand(node, parts[:1] * int(node.args[1].value))
    if node.op == "call" and node.value is _WHERE and not node.args[0].parameters:
        condition = node.args[0]
        return [Term(Node("call", [condition, f, _ZERO], _WHERE), c) for f, c in parts[1]] + [
            Term(Node("call", [condition, _ZERO, f], _WHERE), c) for f, c in parts[2]
        ]
    return [Term(node, ONE)]


def _expand(node: Node, factors: Sequence[list[Term]]) -> list[Term]:
    products: list[tuple[Term, ...]] = [()]
    for factor in factors:
        if len(products) * len(factor) > _MAX_TERMS:
            return [Term(node, ONE)]
        products = [(*product, term) for product in products for term in factor]
    return [
        Term(
            multiply(term.feature for term in product),
            multiply(term.coefficient for term in product),
        )
        for product in products
    ]


def _merge(terms: list[Term]) -> list[Term]:
    """Add up the coefficients of terms that share a feature."""
    coefficients: dict[Node, list[Node]] = {}
    for feature, coefficient in terms:
        coefficients.setdefault(feature, []).append(coefficient)
    return [Term(feature, add(parts)) for feature, parts in coefficients.items()]


def coefficient_names(root: Node, parameter: str) -> frozenset[str] | None:
    """Name what the parameter's coefficient depends on, or return None if it is not linear."""
    done: dict[Node, frozenset[str] | None] = {}
    for node in walk([root], holding=parameter):
        inside = [arg for arg in node.args if parameter in arg.parameters]
        others = [arg for arg in node.args if parameter not in arg.parameters]
        if node.op in ("parameter", "add", "negate", "expect"):
            scaling = []
        elif (node.op == "multiply" and len(inside) == 1) or (
            node.op == "divide" and node.args[1] in others
        ):
            scaling = others
        elif node.op == "call" and node.value is _WHERE and node.args[0] in others:
            scaling = [node.args[0]]
        else:
            done[node] = None
            continue
        by_argument = [done[arg] for arg in inside] + [
            arg.parameters | arg.columns for arg in scaling
        ]
        known = [names for names in by_argument if names is not None]
        done[node] = frozenset().union(*known) if len(known) == len(by_argument) else None
    return done.get(root, frozenset())


def is_affine(root: Node) -> bool:
    """Say whether an expression is affine in all its parameters at once."""
    by_parameter = (coefficient_names(root, name) for name in root.parameters)
    return all(names is not None and not names & root.parameters for names in by_parameter)


def affine_parts(function: Batched, size: int) -> tuple[Array, Array]:
    """Read the constant and the slopes (parameters first) off an affine function."""
    constant = function(np.zeros((1, size)))[0]
    step = 2.0**200  # so long that the constant's rounding cannot reach the slopes
    with np.errstate(invalid="ignore"):
        return constant, (function(step * np.eye(size)) - constant) / step


def is_linear_in_means(node: Node) -> bool:
    """Say whether one step is linear in those of its arguments that hold an E[...]."""
    count = sum(arg.expects for arg in node.args)
    return (
        not count
        or node.op in ("add", "negate")
        or (node.op == "multiply" and count == 1)
        or (node.op == "divide" and not node.args[1].expects)
    )


def columns_outside_expectations(root: Node) -> frozenset[str]:
    """Name the columns that stand outside every E[...]."""
    outside: dict[Node, frozenset[str]] = {}
    for node in walk([root]):
        parts = [] if node.op == "expect" else [outside[arg] for arg in node.args]
        outside[node] = frozenset().union(*parts) if node.expects else node.columns
    return outside[root]
