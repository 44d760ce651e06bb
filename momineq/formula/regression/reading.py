"""The regression formula, ``interval(lo, hi) ~ regressors | instruments``, on its rows."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.cells import Instrument, labelled_instrument, read_cells_argument
from ...data.fixed_effects import FixedEffects
from ...data.frames import Table
from ...exceptions import InputError, counted, listing
from ...moments.layout import RowWeights
from ...moments.parameters import Parameters
from ...numerics.base import Array
from ...numerics.solvers.qr import qr_factor
from ...support.notes import Note
from ..restrictions import refuse_unestimated, why_absorbed
from .absorb import (
    COLLINEAR,
    collinear,
    effect_labels,
    first_dependence,
    read_effects,
    without_absorbed,
)
from .design import Design, Evaluator
from .python import MAX_TERMS
from .sides import split_formula

# Column names that suggest fixed effects, and not instruments.
_GROUP_NAME = re.compile(
    r"(.*[_.])?(id|nr|code|fips|firm|year|state|county|country|region|city|school|district|village"
    r"|industry|unit|group|person|individual|household|month|time|period|wave|fe)(_?(id|code))?",
    re.IGNORECASE,
)
# Calls that would centre each edge on its own.
_OWN_CENTRE = re.compile(r"\b(center|scale|standardize|mean|median)\(")


@dataclass(frozen=True, eq=False)
class Regression:
    """What both estimands start from."""

    pieces: list[str]  # lo, hi, the regressors, and any instruments
    parameters: Parameters
    ends: Array  # (2, rows)
    design: Design  # with any fixed effects taken out
    factor: Array  # the design's triangular factor
    exogenous: Array  # (regressors,)
    rows: RowWeights
    effects: FixedEffects | None
    instruments: list[Instrument]  # that cells are cut from
    given: list[Instrument]  # those, and whatever else tells rows apart
    bins: int | None
    labelled: Instrument | None  # the user's own cells
    state: dict[str, Any]  # of transformations such as center(x)
    absorbed: dict[str, str]  # the regressors that the fixed effects leave nothing of, and why

    @property
    def outcome(self) -> str:
        """The brackets' edges, as the formula writes them."""
        return f"[{self.pieces[0]}, {self.pieces[1]}]"

    def regressors_at(self, data: Any, context: Mapping[str, Any]) -> tuple[Array, pd.Index]:
        """Evaluate the regressors on other rows: (rows, regressors), NaN where one is missing."""
        table = Table(data)
        recipe = self.design.recipe
        evaluator = Evaluator(table, context, copy.deepcopy(self.state))
        evaluator.drop(evaluator.read_terms(self.pieces[2]), {})
        values = evaluator.repeat(self.pieces[2], recipe)
        regressors = np.full((len(table.frame), len(self.design.names)), np.nan)
        regressors[table.rows] = values[
            [recipe.column_names.index(name) for name in self.design.names]
        ].T
        if np.isinf(regressors).any():
            raise InputError(
                f"A regressor is infinite in {table.where(np.isinf(values).max(axis=0))}."
            )
        return regressors, table.frame.index


def read_regression(
    formula: str,
    table: Table,
    bounds: Any,
    cells: Any,
    absorb: tuple[str, ...],
    context: Mapping[str, Any],
) -> tuple[Regression, Evaluator]:
    """Evaluate a regression formula. Its evaluator can still give the instruments' columns."""
    # Evaluate every piece, and then drop the rows that have missing values.
    pieces = split_formula(formula)
    bins, labels = read_cells_argument(cells, table)
    absorbed = {name: effect_labels(name, table) for name in absorb}
    state: dict[str, Any] = {}
    evaluator = Evaluator(table, context, state)
    edges = [evaluator.read_edge(piece) for piece in pieces[:2]]
    terms = [evaluator.read_terms(piece) for piece in pieces[2:]]
    listed = list(terms[-1])
    gaps = terms[0] | terms[-1]
    evaluator.drop(edge_gaps(edges, pieces, table, gaps, "outcome") | gaps, labels | absorbed)
    effects = read_effects(absorbed, table) if absorb else None
    ends = np.array([evaluator.edge(piece) for piece in pieces[:2]])
    ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
    advice = (
        "Correct or drop those rows. If the bounds hold only on average, write a moment "
        f"formula, such as {_as_moments(pieces)!r}, and name its parameters in `bounds`."
    )
    check_brackets(ends, pieces, table, advice)
    design = evaluator.design(pieces[2])
    dropped = list[str]()
    if effects:
        design, dropped = without_absorbed(design, table.weights, effects)
    if dropped:
        text = f"Terms that the fixed effects absorb are dropped: {listing(dropped, 8)}."
        table.notes.append(Note(text))
        refuse_unestimated(bounds if isinstance(bounds, Mapping) else (), why_absorbed(dropped))
    factor = _checked(design, table.weights)

    # With instruments, a regressor is exogenous if it uses only variables that follow the bar.
    factors = in_regressors = list(
        dict.fromkeys(factor for each in design.factors for factor in each)
    )
    exogenous = np.ones(len(design.names), dtype=bool)
    if len(pieces) == 4:
        factors = listed
        known = evaluator.variables_of(factors)
        exogenous = np.array(
            [
                variables <= known
                and all(f in factors or f == "1" or evaluator.variables_of([f]) for f in terms)
                for variables, terms in zip(design.variables, design.factors, strict=True)
            ]
        )
    instruments = conditioning = evaluator.instruments(factors)
    if len(pieces) == 4:  # an exogenous regressor may tell apart more than the instruments do
        more = [factor for j in np.flatnonzero(exogenous) for factor in design.factors[j]]
        conditioning = evaluator.instruments(list(dict.fromkeys(factors + more)))
        if not absorb and not known & evaluator.variables_of(in_regressors):
            table.notes += _fixest_style(
                [each for each in instruments if each.name in factors], pieces[3]
            )
    labelled = labelled_instrument(labels, table)
    regression = Regression(
        pieces,
        Parameters.from_bounds({} if bounds is None else bounds, design.names),
        ends,
        design,
        factor,
        exogenous,
        table.weights,
        effects,
        instruments,
        conditioning if labelled is None else [*conditioning, labelled],
        bins,
        labelled,
        state,
        why_absorbed(dropped),
    )
    return regression, evaluator


def edge_gaps(
    edges: list[Array], pieces: list[str], table: Table, others: dict[str, Array], what: str
) -> dict[str, Array]:
    """Mark the rows that their edges drop, and say what becomes of those with just one."""
    one = (edges[0] != edges[1]) & ~np.any([np.zeros_like(edges[0]), *others.values()], axis=0)
    rows = counted(int(one.sum()), "row")
    if table.missing == "open":
        if one.any():
            table.notes.append(Note(f"One missing edge is read as an open bracket in {rows}."))
        return dict.fromkeys(pieces[:2], edges[0] & edges[1])
    if one.any():
        text = (
            f"Just one of {pieces[0]} and {pieces[1]} is missing in {rows}, and dropping those "
            f'selects on the {what}. If they are open brackets, pass missing="open".'
        )
        table.notes.append(Note(text, warn=True))
    return dict(zip(pieces[:2], edges, strict=True))


def _fixest_style(bare: list[Instrument], text: str) -> list[Note]:
    """Warn where the instruments, none of which is a regressor, look like fixed effects."""

    def names_groups(each: Instrument) -> bool:
        if _GROUP_NAME.fullmatch(each.name):
            return True
        if not each.ordered:
            return len(each.levels) > 2
        if each.column.dtype.kind == "f" and (each.column % 1).any():
            return False
        count = len(each.levels)
        runs = 1 + np.count_nonzero(np.diff(each.codes))
        return count > 25 or (count > 4 and (runs == count or not np.ptp(np.bincount(each.codes))))

    if not (groups := [each.name for each in bare if names_groups(each)]):
        return []
    warning = (
        f"What follows | is taken as instruments, not as fixed effects: {text}. For fixed effects, "
        f"write absorb={groups!r}. If instruments are meant, write them as C({groups[0]}), or "
        f"I({groups[0]}) for a number."
    )
    return [Note(warning, warn=True)]


def _as_moments(pieces: list[str]) -> str:
    """Write a regression as a moment formula, or a like one if its terms are not plain columns."""
    terms, given = (
        [term.strip() for term in pieces[j].split("+") if term.strip() != "1"] for j in (2, -1)
    )
    if not all(name.isidentifier() for name in terms + given):
        terms = given = ["x"]
    slopes = ["b"] if len(terms) == 1 else [f"b{j + 1}" for j in range(len(terms))]
    line = " + ".join(["a", *(f"{b} * {x}" for b, x in zip(slopes, terms, strict=True))])
    bar = f" | {', '.join(given)}" if given else ""
    if not set(terms) <= set(given):
        line = f"E[{line}{bar}]"
    return f"E[{pieces[0]}{bar}] <= {line} <= E[{pieces[1]}{bar}]"


def check_brackets(ends: Array, pieces: list[str], table: Table, advice: str) -> None:
    """Refuse edges that are out of order. `advice` is for the case that only some are."""
    low, high = ends
    if pieces[0] != pieces[1] and all(_OWN_CENTRE.search(each) for each in pieces[:2]):
        is_collapsed = np.allclose(low, high, rtol=0, atol=1e-9 * np.abs(low).mean())
        if (low > high).any() or (np.isfinite(ends).all() and is_collapsed):
            text = (
                f"{pieces[0]!r} and {pieces[1]!r} each seem to take their own centre, so the "
                "brackets lose their width. Shift and scale both edges by the same numbers."
            )
            if not is_collapsed:
                raise InputError(text)
            table.notes.append(Note(text, warn=True))
            ends[1] = low
    if (low > high).any():
        hint = "Swap them in the formula." if (low >= high).all() else advice
        raise InputError(
            f"{pieces[0]!r} is above {pieces[1]!r} in {table.where(low > high)}. {hint}"
        )
    if (wrong := (low == np.inf) | (high == -np.inf)).any():
        raise InputError(
            f"{pieces[0]!r} is +inf or {pieces[1]!r} is -inf in {table.where(wrong)}. "
            "An open bracket has -inf below or +inf above."
        )


def _checked(design: Design, rows: RowWeights) -> Array:
    """Factor the regressors, and refuse them if they are collinear."""
    names = design.names
    if not names or len(names) > MAX_TERMS:
        raise InputError(f"The formula has {len(names)} regressors, but needs 1 to {MAX_TERMS}.")
    factor = qr_factor(design.values, rows.shares)
    lengths = np.linalg.norm(factor, axis=0)
    if dependence := first_dependence(factor, lengths, COLLINEAR):
        raise collinear(names, *dependence)
    return factor


def open_brackets(edges: Sequence[str], counts: Array) -> str:
    """Say in how many rows the lower and the upper edge are infinite, as a warning begins."""
    pairs = zip(edges[:2], counts.astype(int).tolist(), strict=True)
    (edge, rows), *other = [(edge, counted(count, "row")) for edge, count in pairs if count]
    also = "".join(f", and {edge} in {rows}" for edge, rows in other)
    return f"{edge} is infinite (an open bracket) in {rows}{also}"
