"""The moment formula: statements such as ``E[y * d] <= mu``."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...data.cells import (
    Cells,
    Instrument,
    coordinates,
    labelled_instrument,
    make_cells,
    read_cells_argument,
)
from ...data.columns import numbers
from ...data.frames import Table, explain_missing_column
from ...exceptions import InputError, listing, suggest
from ...moments.base import Specification
from ...moments.layout import Layout, RowWeights, distinct_rows
from ...moments.neighbours import Conditioning
from ...moments.parameters import Parameters
from ...numerics.base import Array
from . import algebra
from .means import Linearised
from .missing import settle
from .parser import Parser, Scope
from .program import Program, Stacked
from .terms import Statement, Terms, as_constraint, require_used, structure_of
from .tree import Node, add, walk


def compile_statements(
    formula: str,
    table: Table,
    bounds: Any,
    cells: Any,
    functions: Mapping[str, Callable[..., Any]],
    known: Mapping[str, float] | None = None,
) -> Specification:
    """Compile a moment formula, in which `known` names stand for numbers."""
    if bounds is None:
        raise InputError(
            "A moment formula needs `bounds`, whose keys name the parameters: for "
            "example bounds={'mu': (0, 1)}. Either end may be infinite."
        )
    # Parse the formula.
    parameters = Parameters.from_bounds(bounds)
    scope = Scope(
        parameters.names,
        table.names,
        functions,
        {name: Node("number", (), float(value), name) for name, value in (known or {}).items()},
        has_data=True,
        explain=partial(explain_missing_column, frame=table.frame),
    )
    parser = Parser(formula, scope, "formula")
    statements = [Statement.of(each) for each in parser.statements()]
    nodes = [each.node for each in statements]
    whole = add(nodes)
    if not whole.expects or not whole.columns:
        raise InputError("The formula has no statement about the data, such as 'E[y] <= mu'.")
    require_used(parameters, whole)

    # Read the columns, drop the rows with missing values, and cut the instruments into cells.
    bins, labels = read_cells_argument(cells, table)
    if table.missing == "open":
        raise InputError(
            'missing="open" is for the edges of a regression. In a moment formula, use isna.'
        )
    series, flags = settle(whole, table, labels, partial(_arrays, roots=nodes, table=table))
    columns = _arrays(series, nodes, table) | flags
    labelled_keys = {
        key for node in walk(nodes) if node.op == "expect" for key in node.value.labels
    }
    instruments = {
        text: _instrument(text, node, series, columns, table, text in labelled_keys)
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

    # Store identical rows once, linearise any function of means, and build the moments.
    keys = [*columns.values(), *([] if labelled is None else [labelled.codes])]
    row_of, first = distinct_rows(keys, table.weights)
    linearised = [
        Linearised(each, grids[tuple(each.instruments)], columns, table.weights, parameters)
        for each in statements
    ]
    statements = [each.statement for each in linearised]
    nodes = [each.statement.node for each in linearised]
    columns |= {name: values for each in linearised for name, values in each.columns.items()}
    columns = {name: values[first] for name, values in columns.items()}
    layout = _layout(statements, grids, first, row_of, table.weights)
    layout = replace(layout, events=tuple(rows for each in linearised for rows in each.events))
    layout = layout.select(np.concatenate([each.defined for each in linearised]))
    terms = [algebra.separate(node) for node in nodes]
    data = Terms(
        parameters,
        columns,
        statements,
        lambda rows: f"in {table.where(rows[row_of])}. Drop or recode those rows",
        len(first),
    )
    moments, exogenous = data.moments(layout, terms)

    # A conditional variance needs all the noisy statements to have the same instruments.
    noisy = [
        each
        for each, parts in zip(statements, terms, strict=True)
        if any(each.is_noisy(term.feature) for term in parts)
    ]
    shared = {tuple(each.instruments) for each in noisy}
    conditioning = None
    if len(shared) == 1 and (key := shared.pop()):
        conditioned_on = [instruments[text] for text in key] + (
            [] if labelled is None else [labelled]
        )
        conditioning = Conditioning(coordinates(conditioned_on, first), exogenous, layout.counts)
    used = [grid for key, grid in grids.items() if key]
    structure = structure_of(statements, parameters.names)
    binned = any(grid.binned for grid in used)
    noted: list[Any] = [parser, *used, *linearised]
    return Specification(
        parameters,
        moments,
        structure,
        relations=np.array([each.relation.symbol for each in statements], dtype=object)[
            layout.statement
        ],
        exact={
            j: as_constraint(moments, j, statements[s].node, parameters)
            for j, s in enumerate(layout.statement)
            if statements[s] not in noisy
        },
        conditioning=conditioning,
        cells=sum(len(grid.names) for grid in used) or None,
        binned=binned,
        cellwise=structure.fixed if binned else structure.exogenous,
        may_hide_cells=not instruments,
        steps=_steps(nodes, parameters.names, columns, len(first)),
        notes=list(dict.fromkeys(note for each in noted for note in each.notes)),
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
    text: str,
    node: Node,
    series: dict[str, pd.Series],
    columns: dict[str, Array],
    table: Table,
    as_labels: bool,
) -> Instrument:
    values = (
        series[node.value] if node.op == "column" else pd.Series(Program([node], [], columns)()[0])
    )
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise InputError(
            f"The instrument {text!r} is not finite in "
            f"{table.where(~np.isfinite(values.to_numpy()))}."
        )
    return Instrument.of(text, values, as_labels)


def _layout(
    statements: list[Statement],
    grids: dict[tuple[str, ...], Cells],
    first: Array,
    row_of: Array,
    rows: RowWeights,
) -> Layout:
    sizes = [len(grid.names) for grid in grids.values()]
    starts = dict(zip(grids, np.cumsum([0, *sizes]), strict=False))
    names = []
    statement = []
    cell = []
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
