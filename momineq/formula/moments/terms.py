"""From statements to moments: their terms on the rows, and how the parameters enter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...exceptions import InputError, listing
from ...moments.base import Moments
from ...moments.general import GeneralMoments
from ...moments.layout import Layout, Structure
from ...moments.parameters import Finite, Parameters
from ...moments.separable import Affine, SeparableMoments
from ...numerics.base import Array, Batched
from ...numerics.space import Constraint, ParameterFunction
from . import algebra
from .parser import Relation
from .program import Program, Stacked
from .tree import FUNCTIONS, Node, add, instrument_key, multiply, walk


@dataclass(frozen=True, eq=False)
class Statement:
    """One relation of a formula, as an expression that is at most zero, or zero."""

    relation: Relation
    node: Node
    instruments: dict[str, Node]  # by their text, sorted
    given: frozenset[str]  # the instruments that are plain columns

    @classmethod
    def of(cls, relation: Relation) -> Statement:
        """Check a relation's use of E[...]."""
        node = relation.node
        text = relation.text
        for place in walk([node]):
            if not algebra.is_linear_in_means(place):
                _require_smooth(place, text)
        sets = [
            {instrument_key(arg): arg for arg in each.args[1:]}
            for each in walk([node])
            if each.op == "expect"
        ]
        if any(each.keys() != sets[0].keys() for each in sets):
            raise InputError(
                f"In {text!r}, the E[...] terms condition on different instruments. "
                "Give them the same ones, or write separate statements."
            )
        instruments = dict(sorted(sets[0].items())) if sets else {}
        given = frozenset(arg.value for arg in instruments.values() if arg.op == "column")
        if outside := algebra.columns_outside_expectations(node) - given:
            raise InputError(
                f"In {text!r}, column {listing(sorted(outside))} stands outside E[...]. "
                "Move it inside, or condition on it: E[... | column]."
            )
        return cls(relation, node, instruments, given)

    def is_noisy(self, feature: Node) -> bool:
        """Say whether a row function uses a column that is not conditioned on."""
        return not feature.columns <= self.given


def _require_smooth(place: Node, text: str) -> None:
    """Refuse a function of means that the delta method cannot serve."""
    if any(each.op == "expect" and each.parameters for each in walk([place])):
        raise InputError(
            f"In {text!r}, a mean that holds a parameter must enter linearly, but in "
            f"{place.text!r} it does not. Multiply out: E[a * t] / E[b] <= 1 is E[a * t - b] <= 0 "
            "if E[b] > 0."
        )
    kinked = [FUNCTIONS[name][0] for name in ("abs", "minimum", "maximum", "where")]
    if place.op == "compare" or (place.op == "call" and place.value in kinked):
        raise InputError(
            f"In {text!r}, means may enter only through smooth functions, and {place.text!r} is "
            "not smooth. Write separate statements: maximum(E[a], E[b]) <= t is E[a] <= t; E[b] "
            "<= t."
        )


def require_used(parameters: Parameters, whole: Node) -> None:
    """Refuse a parameter that no statement uses."""
    if unused := [name for name in parameters.names if name not in whole.parameters]:
        raise InputError(
            f"bounds names {listing(unused)}, which no moment uses. Remove it from "
            "bounds, or check the formula's spelling."
        )


def as_constraint(moments: Moments, index: int, node: Node, parameters: Parameters) -> Constraint:
    """Restate a moment that has no sampling error as a constraint."""
    one = moments.select(np.array([index]))
    uses = np.array([name in node.parameters for name in parameters.names], dtype=bool)
    value = ParameterFunction(uses, function=partial(_only_mean, one))
    if algebra.is_affine(node):
        start = parameters.start()[None]
        slope = np.zeros(len(uses))
        slope[uses] = one.slopes(start, np.flatnonzero(uses), np.ones(uses.sum()))[0, 0]
        value = ParameterFunction.linear(slope, float(value(start)[0] - start[0] @ slope))
    return Constraint(value, bool(one.layout.equality[0]))


def _only_mean(moments: Moments, points: Array) -> Array:
    return moments.mean(points)[:, 0]


def structure_of(statements: list[Statement], names: tuple[str, ...]) -> Structure:
    """Find out how each parameter enters."""
    size = len(names)
    affine, fixed, exogenous = np.ones((3, size), dtype=bool)
    needs = np.zeros((size, size), dtype=bool)
    for each in statements:
        for name in each.node.parameters:
            j = names.index(name)
            depends_on = algebra.coefficient_names(each.node, name)
            affine[j] &= depends_on is not None
            depends_on = each.node.parameters if depends_on is None else depends_on
            needs[j] |= [other in depends_on for other in names]
            # A cell's indicator multiplies the coefficient, so that makes it data too.
            fixed[j] &= not (depends_on & each.node.columns or each.instruments)
            exogenous[j] &= depends_on & each.node.columns <= each.given
    return Structure(affine, needs, fixed & affine, exogenous & affine)


@dataclass(frozen=True)
class Terms:
    """Evaluates the statements' terms on the distinct rows."""

    parameters: Parameters
    columns: dict[str, Array]
    statements: list[Statement]
    place: Callable[[Array], str]  # says where some rows are, and what to do about them
    size: int
    finish: Batched | None = None  # is applied to every row function

    def moments(self, layout: Layout, terms: list[list[algebra.Term]]) -> tuple[Moments, Array]:
        """Build the moments. Also return the features that use only conditioning columns."""
        merged = [
            self._merge(each, parts) for each, parts in zip(self.statements, terms, strict=True)
        ]
        exogenous = np.array(
            [values for parts in merged for values, _, noisy in parts if not noisy]
        )
        exogenous = exogenous.reshape(-1, self.size)
        # If a term does not separate, the rows must be evaluated at each parameter value.
        if any(term.feature.parameters for parts in terms for term in parts):
            noise = [
                add([multiply(term) for term in parts if each.is_noisy(term.feature)])
                for each, parts in zip(self.statements, terms, strict=True)
            ]
            shape = len(terms), self.size
            return GeneralMoments(
                layout,
                self._function([each.node for each in self.statements], shape, self.size, 1),
                self._function(noise, shape, self.size, 1),
            ), exogenous

        shape = max(1, *map(len, merged)), len(merged)
        features = np.zeros((*shape, self.size))
        flags = np.zeros(shape, dtype=bool)
        grid = [[add([])] * shape[1] for _ in range(shape[0])]
        for s, parts in enumerate(merged):
            for t, part in enumerate(sorted(parts, key=lambda part: not part[2])):
                features[t, s], grid[t][s], flags[t, s] = part
        nodes = [node for row in grid for node in row]
        coefficients = self._function(nodes, shape, 1, 2)
        if all(algebra.is_affine(node) for node in nodes):
            coefficients = Affine(*algebra.affine_parts(coefficients, len(self.parameters.names)))
        return SeparableMoments(layout, features, coefficients, flags), exogenous

    def _function(self, nodes: list[Node], shape: tuple[int, ...], rows: int, axis: int) -> Batched:
        program = Program(nodes, self.parameters.names, self.columns)
        labels = [each.relation.text for each in self.statements]
        equality = (
            np.array([each.relation.symbol == "==" for each in self.statements])
            if axis == 1
            else None
        )
        function = Finite(Stacked(program, shape, rows), self.parameters, labels, axis, equality)
        return partial(_finished, self.finish, function) if self.finish and axis == 1 else function

    def _merge(
        self, statement: Statement, terms: list[algebra.Term]
    ) -> list[tuple[Array, Node, bool]]:
        """Evaluate the features, dropping those that are zero and joining those that are equal."""
        terms = [term for term in terms if not term.feature.parameters]
        by_feature: dict[tuple[bytes, bool], tuple[Array, list[Node]]] = {}
        for term, values in zip(
            terms, Program([term.feature for term in terms], [], self.columns)(), strict=True
        ):
            values = np.broadcast_to(values, self.size) + 0.0
            if not np.isfinite(values).all():
                raise InputError(
                    f"In {statement.relation.text!r}, {term.feature.text or 'a term'} is not "
                    f"finite {self.place(~np.isfinite(values))}."
                )
            values = self.finish(values) if self.finish else values
            if values.any():
                key = values.tobytes(), statement.is_noisy(term.feature)
                by_feature.setdefault(key, (values, []))[1].append(term.coefficient)
        return [(values, add(parts), noisy) for (_, noisy), (values, parts) in by_feature.items()]


def _finished(finish: Batched, function: Batched, points: Array) -> Array:
    return finish(function(points))
