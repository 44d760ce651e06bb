"""The moment formula: statements such as ``E[y * d] <= mu``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing, suggest
from ..moments.base import Moments
from ..moments.general import GeneralMoments
from ..moments.layout import Layout, Structure, distinct_rows
from ..moments.neighbours import Conditioning
from ..moments.rows import RowWeights
from ..moments.separable import Affine, SeparableMoments
from ..moments.space import Finite, Parameters
from ..moments.specification import Specification
from ..numerics.base import Array, Batched
from ..numerics.region import Constraint, Scalar
from . import algebra
from .cells import (
    Cells,
    Instrument,
    coordinates,
    labelled_instrument,
    make_cells,
    read_cells_argument,
)
from .columns import numbers
from .frames import Table, explain_missing_column
from .missing import settle
from .parser import Parser, Relation, Scope
from .tree import Node, Program, Stacked, add, multiply, walk


@dataclass(frozen=True, eq=False)
class _Statement:
    relation: Relation
    node: Node
    instruments: dict[str, Node]  # by their text, sorted
    given: frozenset[str]  # the instruments that are plain columns

    @classmethod
    def of(cls, relation: Relation) -> _Statement:
        node, text = relation.node, relation.text
        if (place := algebra.nonlinear_expectation(node)) is not None:
            raise InputError(
                f"In {text!r}, E[...] terms must enter linearly, but {place.text!r} does "
                "not. Multiply out: E[a] / E[b] <= t is E[a - t * b] <= 0 if E[b] > 0."
            )
        sets = [
            {arg.value if arg.op == "column" else arg.text: arg for arg in each.args[1:]}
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
        return not feature.columns <= self.given


def compile_statements(
    formula: str, table: Table, bounds: Any, cells: Any, functions: Mapping[str, Callable[..., Any]]
) -> Specification:
    """Compile a moment formula."""
    if bounds is None:
        raise InputError(
            "A moment formula needs `bounds`, whose keys name the parameters: for "
            "example bounds={'mu': (0, 1)}. Either end may be infinite."
        )
    parameters = Parameters.from_bounds(bounds)
    scope = Scope(
        parameters.names,
        table.names,
        functions,
        has_data=True,
        explain=partial(explain_missing_column, frame=table.frame),
    )
    statements = [_Statement.of(each) for each in Parser(formula, scope, "formula").statements()]
    nodes = [each.node for each in statements]
    whole = add(nodes)
    if not whole.expects or not whole.columns:
        raise InputError("The formula has no statement about the data, such as 'E[y] <= mu'.")
    if unused := [name for name in parameters.names if name not in whole.parameters]:
        raise InputError(
            f"bounds names {listing(unused)}, which no moment uses. Remove it from "
            "bounds, or check the formula's spelling."
        )

    bins, labels = read_cells_argument(cells, table)
    if table.missing == "open":
        raise InputError(
            'missing="open" is for the edges of a regression. In a moment formula, use isna.'
        )
    series, flags = settle(whole, table, labels, partial(_arrays, roots=nodes, table=table))
    columns = _arrays(series, nodes, table) | flags
    instruments = {
        text: _instrument(text, node, series, columns, table)
        for each in statements
        for text, node in each.instruments.items()
    }
    labelled = labelled_instrument(labels, table)
    if cells is not None and not instruments:
        raise InputError("`cells` has no effect, since no E[...] conditions on an instrument.")
    grids = {
        key: make_cells(
            [instruments[text] for text in key],
            table.weights,
            len(parameters.names),
            bins,
            labelled if key else None,
        )
        for key in dict.fromkeys(tuple(each.instruments) for each in statements)
    }

    keys = [*columns.values(), *([] if labelled is None else [labelled.codes])]
    row_of, first = distinct_rows(keys, table.weights)
    columns = {name: values[first] for name, values in columns.items()}
    layout = _layout(statements, grids, first, row_of, table.weights)
    terms = [algebra.separate(node) for node in nodes]
    data = _Data(parameters, columns, statements, table, row_of, len(first))
    moments, exogenous = data.moments(layout, terms)

    noisy = [
        each
        for each, parts in zip(statements, terms, strict=True)
        if any(each.is_noisy(term.feature) for term in parts)
    ]
    shared = {tuple(each.instruments) for each in noisy}
    conditioning = None
    if len(shared) == 1 and (key := shared.pop()):
        given = [instruments[text] for text in key] + ([] if labelled is None else [labelled])
        conditioning = Conditioning(coordinates(given, first), exogenous, layout.counts)
    used = [grid for key, grid in grids.items() if key]
    structure, binned = _structure(statements, parameters.names), any(grid.binned for grid in used)
    return Specification(
        parameters,
        moments,
        structure,
        relations=np.array([each.relation.symbol for each in statements], dtype=object)[
            layout.statement
        ],
        exact={
            j: _as_constraint(moments, j, statements[s].node, parameters)
            for j, s in enumerate(layout.statement)
            if statements[s] not in noisy
        },
        conditioning=conditioning,
        cells=sum(len(grid.names) for grid in used) or None,
        binned=binned,
        cellwise=structure.fixed if binned else structure.exogenous,
        steps=_steps(nodes, parameters.names, columns, len(first)),
        notes=list(dict.fromkeys(note for grid in used for note in grid.notes)),
    )


def _arrays(series: dict[str, pd.Series], roots: list[Node], table: Table) -> dict[str, Array]:
    """Give the columns as arrays, and check that text is only compared or conditioned on."""
    arrays = {}
    for name, column in series.items():
        values = numbers(column)
        if values is None and column.dtype.kind == "M":
            values = column.astype(str).to_numpy(dtype=object)  # ISO dates sort as text
        arrays[name] = column.astype(str).to_numpy(dtype=object) if values is None else values

    def is_text(node: Node) -> bool:
        return node.op == "text" or (node.op == "column" and arrays[node.value].dtype == object)

    for node in walk(roots):
        texts = [
            arg for arg in (node.args[:1] if node.op == "expect" else node.args) if is_text(arg)
        ]
        if texts and (node.op != "compare" or len(texts) == 1):
            example = next(
                (f", such as {arrays[arg.value][0]!r}" for arg in texts if arg.columns), ""
            )
            raise InputError(
                f"In {node.text or texts[0].text!r}, {texts[0].text} is text{example}, where a "
                "number is needed. Text can only be compared with text, as in "
                "(g == 'a'), or be conditioned on."
            )
        if len(texts) == 2 and {arg.op for arg in texts} == {"text", "column"}:
            name, literal = (arg.value for arg in sorted(texts, key=lambda arg: arg.op))
            levels = pd.unique(arrays[name])
            known = table.whole(name).dropna().astype(str).unique()
            if node.value in ("==", "!=") and literal not in levels and literal not in known:
                raise InputError(
                    f"In {node.text!r}, column {name!r} never equals {literal!r}."
                    f"{suggest(literal, levels[:1000])} Its values are {listing(levels)}."
                )
            if node.value not in ("==", "!=") and series[name].dtype.kind != "M":
                raise InputError(f"In {node.text!r}, text can only be compared with == or !=.")
    return arrays


def _instrument(
    text: str, node: Node, series: dict[str, pd.Series], columns: dict[str, Array], table: Table
) -> Instrument:
    values = (
        series[node.value] if node.op == "column" else pd.Series(Program([node], [], columns)()[0])
    )
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(
            f"The instrument {text!r} is not finite in "
            f"{table.where(~np.isfinite(values.to_numpy()))}."
        )
    return Instrument.of(text, values)


def _layout(
    statements: list[_Statement],
    grids: dict[tuple[str, ...], Cells],
    first: Array,
    row_of: Array,
    rows: RowWeights,
) -> Layout:
    sizes = [len(grid.names) for grid in grids.values()]
    starts = dict(zip(grids, np.cumsum([0, *sizes]), strict=False))
    names, statement, cell = [], [], []
    for index, each in enumerate(statements):
        key = tuple(each.instruments)
        for j, label in enumerate(grids[key].names):
            names.append(f"{each.relation.text} [{label}]" if key else each.relation.text)
            statement.append(index)
            cell.append(starts[key] + j)
    equality = np.array([each.relation.symbol == "==" for each in statements])[statement]
    member = np.vstack([grid.member(first) for grid in grids.values()])
    return Layout(
        np.array(names, dtype=object),
        equality,
        np.array(statement),
        np.array(cell),
        member,
        row_of,
        rows,
    )


def _as_constraint(moments: Moments, index: int, node: Node, parameters: Parameters) -> Constraint:
    """Restate a moment that has no sampling error as a constraint."""
    one = moments.select(np.array([index]))
    uses = np.array([name in node.parameters for name in parameters.names], dtype=bool)
    value = Scalar(uses, function=partial(_only_mean, one))
    if algebra.is_affine(node):
        start, slope = parameters.start()[None], np.zeros(len(uses))
        slope[uses] = one.slopes(start, np.flatnonzero(uses), np.ones(uses.sum()))[0, 0]
        value = Scalar.linear(slope, float(value(start)[0] - start[0] @ slope))
    return Constraint(value, bool(one.layout.equality[0]))


def _steps(
    roots: list[Node], names: tuple[str, ...], columns: dict[str, Array], rows: int
) -> Array | None:
    """Find the planes of parameter values at which a comparison with the data turns."""
    gaps = [
        add([node.args[0], Node("negate", node.args[1:])])
        for node in walk(roots)
        if node.op == "compare" and node.parameters
    ]
    if not (gaps := [gap for gap in gaps if algebra.is_affine(gap)]):
        return None
    function = Stacked(Program(gaps, names, columns), (len(gaps) * rows,), rows)
    constant, slopes = algebra.affine_parts(function, len(names))
    return np.column_stack([slopes.T, -constant])


def _only_mean(moments: Moments, points: Array) -> Array:
    return moments.mean(points)[:, 0]


def _structure(statements: list[_Statement], names: tuple[str, ...]) -> Structure:
    size = len(names)
    affine, fixed, exogenous = np.ones((3, size), dtype=bool)
    needs = np.zeros((size, size), dtype=bool)
    for each in statements:
        for name in each.node.parameters:
            j, found = names.index(name), algebra.coefficient_names(each.node, name)
            affine[j] &= found is not None
            found = each.node.parameters if found is None else found
            needs[j] |= [other in found for other in names]
            # A cell's indicator multiplies the coefficient, so that makes it data too.
            fixed[j] &= not (found & each.node.columns or each.instruments)
            exogenous[j] &= found & each.node.columns <= each.given
    return Structure(affine, needs, fixed & affine, exogenous & affine)


@dataclass(frozen=True)
class _Data:
    """Evaluates the statements' terms on the distinct rows."""

    parameters: Parameters
    columns: dict[str, Array]
    statements: list[_Statement]
    table: Table
    row_of: Array
    size: int

    def moments(self, layout: Layout, terms: list[list[algebra.Term]]) -> tuple[Moments, Array]:
        """Build the moments. Also return the features that use only conditioning columns."""
        merged = [
            self._merge(each, parts) for each, parts in zip(self.statements, terms, strict=True)
        ]
        exogenous = np.array(
            [values for parts in merged for values, _, noisy in parts if not noisy]
        )
        exogenous = exogenous.reshape(-1, self.size)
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
        features, flags = np.zeros((*shape, self.size)), np.zeros(shape, dtype=bool)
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
        return Finite(Stacked(program, shape, rows), self.parameters, labels, axis)

    def _merge(
        self, statement: _Statement, terms: list[algebra.Term]
    ) -> list[tuple[Array, Node, bool]]:
        """Evaluate the features, dropping those that are zero and joining those that are equal."""
        terms = [term for term in terms if not term.feature.parameters]
        found: dict[tuple[bytes, bool], tuple[Array, list[Node]]] = {}
        for term, values in zip(
            terms, Program([term.feature for term in terms], [], self.columns)(), strict=True
        ):
            values = np.broadcast_to(values, self.size) + 0.0
            if not np.isfinite(values).all():
                raise InputError(
                    f"In {statement.relation.text!r}, {term.feature.text or 'a term'} is not "
                    f"finite in "
                    f"{self.table.where(~np.isfinite(values)[self.row_of])}. Drop or recode those "
                    f"rows."
                )
            if values.any():
                key = values.tobytes(), statement.is_noisy(term.feature)
                found.setdefault(key, (values, []))[1].append(term.coefficient)
        return [(values, add(parts), noisy) for (_, noisy), (values, parts) in found.items()]
