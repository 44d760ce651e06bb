"""The formula ``y ~ interval(lo, hi) + controls``, on its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.fixed_effects import FixedEffects
from ...data.frames import Table
from ...exceptions import InputError
from ...numerics.base import Array
from .absorb import absorbing, effect_labels, read_effects
from .design import Evaluator
from .reading import check_brackets, edge_gaps
from .sides import BracketedSides, split_bracketed


@dataclass(frozen=True, eq=False)
class BracketedRegression:
    """An outcome, one regressor in brackets, and the controls."""

    sides: BracketedSides
    outcome: Array  # (rows,)
    ends: Array  # (2, rows)
    names: list[str]  # of the controls
    controls: Array  # (controls, rows), with any fixed effects taken out
    spreads: Array  # (controls,): their lengths before that
    effects: FixedEffects | None


def read_bracketed(
    formula: str, table: Table, absorb: tuple[str, ...], context: Mapping[str, Any]
) -> BracketedRegression:
    """Evaluate the formula."""
    sides = split_bracketed(formula)
    absorbed = {name: effect_labels(name, table) for name in absorb}
    evaluator = Evaluator(table, context, {})
    gaps = {sides.outcome: evaluator.read_edge(sides.outcome)}
    edges = [evaluator.read_edge(each) for each in sides.edges]
    gaps |= evaluator.read_terms(sides.controls)
    evaluator.drop(edge_gaps(edges, sides.edges, table, gaps, "regressor") | gaps, absorbed)
    effects = read_effects(absorbed, table) if absorb else None

    outcome = evaluator.edge(sides.outcome)
    if np.isinf(outcome).any():
        raise InputError(
            f"The outcome {sides.outcome!r} is infinite in {table.where(np.isinf(outcome))}. Drop "
            "or recode those rows."
        )
    ends = np.array([evaluator.edge(each) for each in sides.edges])
    ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
    check_brackets(ends, sides.edges, table, "Correct or drop those rows.")

    design = evaluator.design(sides.controls)
    names = design.names
    if effects:
        design, spreads = absorbing(design, table.weights, effects)
    else:
        spreads = np.sqrt(design.values**2 @ table.weights.shares)
    return BracketedRegression(sides, outcome, ends, names, design.values, spreads, effects)
