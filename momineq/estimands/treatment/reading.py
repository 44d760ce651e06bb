"""Reading ``outcome ~ treatment | instrument``, where a missing outcome is data."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.cells import Instrument, labelled_instrument, read_cells_argument
from ...data.columns import plain
from ...data.frames import Table
from ...exceptions import InputError
from ...formula.regression.absorb import effect_labels
from ...formula.regression.design import Evaluator
from ...formula.regression.sides import split_formula
from ...moments.layout import RowWeights
from ...numerics.base import Array, nonzero


@dataclass(frozen=True, eq=False)
class Experiment:
    """An outcome, with NaN where it is unseen, a treatment, and perhaps an instrument and cells."""

    names: list[str]  # of the outcome, the treatment and any instrument
    outcome: Array
    treatment: Instrument
    instrument: Instrument | None
    cells: Instrument | None
    bins: int | None


def split_sides(formula: Any, example: str) -> list[str]:
    """Split a formula into the outcome, the right side, and what follows ``|`` if anything does."""
    if (
        not isinstance(formula, str)
        or formula.count("~") != 1
        or not all(each.strip() for each in formula.split("~"))
    ):
        raise InputError(f"formula must be text such as {example!r}, not {formula!r:.80}.")
    outcome, right = formula.split("~")
    return split_formula(f"interval({outcome}, {outcome}) ~ {right}")[1:]


def read_experiment(
    formula: Any, table: Table, cells: Any, context: Mapping[str, Any], example: str
) -> Experiment:
    """Evaluate the formula. Rows that lack the treatment, the instrument or a cell are dropped."""
    pieces, evaluator = split_sides(formula, example), Evaluator(table, context, {})
    for piece in pieces[1:]:
        if re.search(r"[+*:]", re.sub(r"`[^`]*`|\(.*\)", "", piece)):
            raise InputError(
                "This model takes one treatment, at most one instrument and no controls, but the "
                f"formula has {piece!r}. To condition on covariates, pass their labels as `cells`."
            )
    names = [piece.strip("`") if piece.strip("`") in table.names else piece for piece in pieces]
    if (
        isinstance(cells, list | tuple)
        and 0 < len(cells) < len(table.frame)
        and all(each in table.names for each in cells)
    ):
        cells = effect_labels("^".join(cells), table)
    bins, labels = read_cells_argument(cells, table)
    evaluator.read_edge(pieces[0])
    columns = {name: table.labels(name, "The formula") for name in names[1:] if name in table.names}
    evaluator.drop(
        {name: evaluator.read_edge(name) for name in names[1:] if name not in columns},
        labels | columns,
    )
    outcome = evaluator.edge(pieces[0])
    if np.isinf(outcome).any():
        raise InputError(
            f"The outcome {names[0]!r} is infinite in {table.where(np.isinf(outcome))}, as the "
            "logarithm of zero is. If those outcomes are unseen, make them missing."
        )

    def variable(name: str) -> Instrument:
        if name not in columns:
            return Instrument.of(name, pd.Series(evaluator.edge(name)))
        column = plain(table.used(columns[name]), name)
        ordered = column.dtype.kind in "biufM" or bool(getattr(column.dtype, "ordered", False))
        return Instrument(name, column, ordered)

    treatment, *instrument = map(variable, names[1:])
    return Experiment(
        names,
        outcome,
        treatment,
        instrument[0] if instrument else None,
        labelled_instrument(labels, table),
        bins,
    )


def difference_in_means(first: Array, second: Array, rows: RowWeights) -> Array:
    """Give each row's weight in the difference between the means of two marked groups."""
    weights = first / (first @ rows.shares) - second / (second @ rows.shares)
    return weights if rows.sampling is None else weights * rows.sampling


def around_the_arms(outcome: Array, arms: Array) -> Array:
    """Give the outcome less its arm's mean, and zero where it is unseen."""
    seen = ~np.isnan(outcome)
    filled = np.where(seen, outcome, 0.0)
    return seen * (filled - (np.bincount(arms, filled) / nonzero(np.bincount(arms, seen)))[arms])
