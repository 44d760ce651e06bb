"""The regression formula: ``interval(lo, hi) ~ regressors | instruments``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..exceptions import InputError, listing
from ..moments.layout import Layout, Structure, label_rows
from ..moments.neighbours import Conditioning
from ..moments.separable import Affine, SeparableMoments
from ..moments.space import Parameters
from ..moments.specification import Specification
from ..numerics.base import Array, nonzero
from ..support.notes import Note
from .cells import coordinates, labelled_instrument, make_cells, read_cells_argument
from .design import MAX_TERMS, Design, Evaluator
from .frames import Table
from .parser import MAX_LENGTH, MAX_NESTING

_QUOTE_OR_COMMENT = re.compile(r"`[^`\n]*`|\"[^\"\n]*\"|'[^'\n]*'|#[^\n]*")


def _masked(formula: str) -> str:
    """Blank out quotes and comments, keeping every position."""
    return _QUOTE_OR_COMMENT.sub(lambda match: " " * len(match[0]), formula)


def is_regression(formula: str) -> bool:
    """Say whether there is a ``~`` outside quotes and comments."""
    return "~" in _masked(formula)


def _split(text: str, symbol: str) -> list[str]:
    """Split at a symbol that is outside quotes and brackets."""
    pieces, depth, start = [], 0, 0
    for at, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_NESTING:
            raise InputError(f"The formula is nested more than {MAX_NESTING} levels deep.")
        if character == symbol and depth == 0:
            pieces.append(text[start:at])
            start = at + 1
    return [*pieces, text[start:]]


def _pieces(formula: str) -> list[str]:
    """Give lo, hi, the regressors, and the instruments if there are any."""
    if len(formula) > MAX_LENGTH:
        raise InputError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_LENGTH:,}."
        )
    formula = _QUOTE_OR_COMMENT.sub(lambda m: "" if m[0][0] == "#" else m[0], formula)
    sides = _split(formula.replace("\n", " "), "~")
    outcome = re.fullmatch(r"\s*interval\s*\((.*)\)\s*", sides[0])
    ends, right = _split(outcome[1], ",") if outcome else [], _split(sides[-1], "|")
    if len(sides) != 2 or len(ends) != 2 or len(right) > 2 or not all(map(str.strip, ends + right)):
        raise InputError(
            "A regression formula reads 'interval(lo, hi) ~ regressors', or '... ~ regressors | "
            f"instruments', not {formula.strip()[:200]!r}. For an outcome y that is seen exactly, "
            "write interval(y, y)."
        )
    return [piece.strip() for piece in ends + right]


def compile_regression(
    formula: str, table: Table, bounds: Any, cells: Any, context: Mapping[str, Any]
) -> Specification:
    """Compile a regression formula."""
    pieces = _pieces(formula)
    bins, labels = read_cells_argument(cells, table)
    evaluator = Evaluator(pieces, table, context, labels)
    ends = np.array([evaluator.expression(piece) for piece in pieces[:2]])
    _check_brackets(ends, pieces, table)
    design = evaluator.design(pieces[2])
    parameters = Parameters.from_bounds({} if bounds is None else bounds, design.names)

    factors = list(dict.fromkeys(factor for each in design.factors for factor in each))
    exogenous = np.ones(len(design.names), dtype=bool)
    if len(pieces) == 4:
        factors = evaluator.factors(pieces[3])
        known = evaluator.variables_of(factors)
        exogenous = np.array(
            [
                variables <= known
                and all(f in factors or f == "1" or evaluator.variables_of([f]) for f in own)
                for variables, own in zip(design.variables, design.factors, strict=True)
            ]
        )
    instruments = given = evaluator.instruments(factors)
    if len(pieces) == 4:  # an exogenous regressor may tell apart more than the instruments do
        given = evaluator.instruments(
            list(
                dict.fromkeys(
                    factors
                    + [factor for j in np.flatnonzero(exogenous) for factor in design.factors[j]]
                )
            )
        )
    labelled = labelled_instrument(labels, table)
    given = given if labelled is None else [*given, labelled]
    nobs, size = len(table.rows), len(design.names)
    grid = make_cells(instruments, nobs, size, bins, labelled)

    row_of, first = label_rows([*ends, *design.values, *(each.codes for each in given)], nobs)
    ends, regressors, member = ends[:, first], design.values[:, first], grid.member(first)
    _check_rank(design, regressors)
    # A side is void in a cell where some bracket is open, since its mean is infinite there.
    open_ = np.isinf(ends)
    void = np.array([member[:, rows].any(axis=1) for rows in open_])
    statement, cell = np.nonzero(~void)
    if not len(cell):
        raise InputError(
            "Every cell has a bracket that is open below and one that is open above, "
            "so the data say nothing. Cap the open brackets, or use finer cells."
        )
    texts = [f"{pieces[0]} <= xb", f"xb <= {pieces[1]}"]
    names = [f"{texts[s]} [{grid.names[c]}]" for s, c in zip(statement, cell, strict=True)]
    layout = Layout(
        np.array(names, dtype=object),
        np.zeros(len(cell), dtype=bool),
        statement,
        cell,
        member,
        row_of,
    )

    features = np.empty((1 + size, 2, len(first)))
    features[0], features[1:] = np.where(open_, 0.0, ends), regressors[:, None]
    for side, rows in enumerate(open_):  # these rows are in no moment, but may be neighbours
        features[0, side, rows] = _stand_in(ends, side)[rows]
    signs = np.array([1.0, -1.0])
    coefficients = Affine(
        np.eye(1 + size)[0][:, None] * signs, -np.eye(1 + size)[1:, :, None] * signs
    )
    noisy = np.repeat(np.append(True, ~exogenous)[:, None], 2, axis=1)
    constant = (np.ptp(regressors, axis=1) == 0) & member.all()
    conditioning = Conditioning(coordinates(given, first), regressors[exogenous], layout.counts)
    notes = grid.notes
    for side in np.flatnonzero(void.any(axis=1)).tolist():
        text = (
            f"{pieces[side]} is infinite (an open bracket) in "
            f"{int(layout.counts[open_[side]].sum()):,} rows, which voids its inequality in "
            f"{void[side].sum()} of {len(member)} cells. To use it there, state a cap."
        )
        notes.append(Note(text, warn=True))
    return Specification(
        parameters,
        SeparableMoments(layout, features, coefficients, noisy),
        Structure.linear(constant, exogenous),
        relations=np.full(layout.size, "<=", dtype=object),
        conditioning=conditioning,
        cells=len(member),
        binned=grid.binned,
        outcome=f"[{pieces[0]}, {pieces[1]}]",
        notes=notes,
    )


def _stand_in(ends: Array, side: int) -> Array:
    """Give a finite edge for open brackets: the other edge, or else a typical one."""
    finite = ends[side][np.isfinite(ends[side])]
    return np.where(
        np.isfinite(ends[1 - side]), ends[1 - side], np.median(finite) if len(finite) else 0.0
    )


def _check_brackets(ends: Array, pieces: list[str], table: Table) -> None:
    low, high = ends
    if (low > high).any():
        hint = "Swap them in the formula." if (low >= high).all() else "Correct or drop those rows."
        raise InputError(
            f"{pieces[0]!r} is above {pieces[1]!r} in {table.where(low > high)}. {hint}"
        )
    if (wrong := (low == np.inf) | (high == -np.inf)).any():
        raise InputError(
            f"{pieces[0]!r} is +inf or {pieces[1]!r} is -inf in {table.where(wrong)}. "
            "An open bracket has -inf below or +inf above."
        )


def _check_rank(design: Design, regressors: Array) -> None:
    names = design.names
    if not names or len(names) > MAX_TERMS:
        raise InputError(f"The formula has {len(names)} regressors, but needs 1 to {MAX_TERMS}.")
    scaled = regressors / nonzero(np.linalg.norm(regressors, axis=1, keepdims=True))
    triangle = np.asarray(np.linalg.qr(scaled.T, mode="r"))
    pivots = np.zeros(len(names))
    pivots[: len(triangle)] = np.abs(np.diag(triangle))
    if pivots.min() < 1e-11:
        last = int((pivots < 1e-11).argmax())
        weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
        others = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-7]
        reason = f"is a linear combination of {listing(others, 10)}" if others else "is always zero"
        raise InputError(
            f"The regressors are collinear: {names[last]!r} {reason}. Drop one of them."
        )
