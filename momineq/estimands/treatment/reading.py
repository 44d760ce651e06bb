"""Reading ``outcome ~ treatment | instrument``, where a missing outcome is data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ...data.cells import Instrument, labelled_instrument, read_cells_argument
from ...data.columns import is_missing, plain
from ...data.frames import Table
from ...exceptions import InputError
from ...formula.regression.design import Evaluator
from ...formula.regression.sides import split_formula
from ...moments.layout import RowWeights
from ...numerics.base import Array, nonzero
from ...support import checks
from ...support.labels import label_text
from ...support.notes import Note

_BY_CHANCE = 1e-3  # a p-value of Fisher's exact test, below which dropped rows are not at random


@dataclass(frozen=True, eq=False)
class Experiment:
    """An outcome, with NaN where it is unseen, a treatment, and perhaps an instrument and cells."""

    names: list[str]  # of the outcome, the treatment and any instrument
    outcome: Array
    treatment: Instrument
    instrument: Instrument | None
    cells: Instrument | None
    bins: int | None
    strata: Instrument | None = None
    # Under C(arm): the treated arms' names, whose codes start at one, and the control in words.
    arms: Sequence[str] = ()
    control: str = ""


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


def summed_outcomes(outcome: str) -> list[Note]:
    """Warn of ``y1 + y2 ~ d``, which pyfixest reads as two outcomes."""
    terms = _outside_brackets(outcome).split("+")
    if sum(bool(re.fullmatch(r"\s*[^\W\d][\w.]*\s*", each)) for each in terms) < max(len(terms), 2):
        return []
    text = (
        f"The outcome {outcome!r} is taken as one sum, and not as several outcomes. For the sum, "
        f"write I({outcome}). For several outcomes, fit each one in a loop."
    )
    return [Note(text, warn=True)]


def _outside_brackets(text: str) -> str:
    """Write a backquoted name, or whatever stands in brackets, as one letter."""
    text = re.sub(r"`[^`]*`", "x", text)
    while (shorter := re.sub(r"[(\[][^()\[\]]*[)\]]", "x", text)) != text:
        text = shorter
    return text


def read_experiment(
    formula: Any,
    table: Table,
    cells: Any,
    context: Mapping[str, Any],
    example: str,
    strata: Any = None,
    takes_arms: bool = False,
) -> Experiment:
    """Evaluate the formula. Rows that lack the treatment, the instrument or a cell are dropped."""
    pieces = split_sides(formula, example)
    evaluator = Evaluator(table, context, {})
    for piece in pieces[1:]:
        if re.search(r"[+*:]", _outside_brackets(piece)):
            raise InputError(
                "This model takes one treatment, at most one instrument and no controls, but the "
                f"formula has {piece!r}. To condition on covariates, pass their labels as `cells`."
            )
    names = [piece.strip("`") if piece.strip("`") in table.names else piece for piece in pieces]
    in_cells = _Groups(cells, table, "cells")
    in_strata = _Groups(strata, table, "strata")
    # Find the missing values. Only a missing outcome keeps its row.
    is_unseen = evaluator.read_edge(pieces[0])
    columns = {name: table.labels(name, "The formula") for name in names[1:] if name in table.names}
    has_arms = takes_arms and _names_arms(names[1], table)
    gaps = evaluator.read_terms(names[1]) if has_arms else {}
    gaps |= {
        name: evaluator.read_edge(name) for name in names[1 + has_arms :] if name not in columns
    }
    is_assigned = ~np.any([*gaps.values(), *table.requiring({}).gaps(columns).values()], axis=0)
    _require_weights(table, is_unseen & is_assigned)
    before = table.rows
    evaluator.drop(gaps, in_cells.columns | in_strata.columns | columns)
    is_kept = np.isin(before, table.rows)
    # Rows with no treatment were never in the study, unless they are all who did not respond.
    studied = is_assigned | (not (is_unseen & is_assigned).any())
    table.notes += _selected_on_response(is_unseen[studied], is_kept[studied])
    if names[0] not in table.names:
        table.notes += summed_outcomes(pieces[0])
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

    arms: list[str] = []
    control = ""
    if has_arms:
        treatment, arms, control = _arms(names[1], evaluator, table)
    else:
        treatment = variable(names[1])
    return Experiment(
        names,
        outcome,
        treatment,
        variable(names[2]) if names[2:] else None,
        in_cells.labels(),
        in_cells.bins,
        in_strata.labels(),
        arms,
        control,
    )


class _Groups:
    """The argument `cells` or `strata`: a column, several columns, labels or a number of bins."""

    def __init__(self, argument: Any, table: Table, what: str) -> None:
        self._table = table
        self.bins = None
        is_list = isinstance(argument, list | tuple) and 0 < len(argument) < len(table.frame)
        if (
            is_list
            and all(isinstance(each, str) for each in argument)
            and set(argument) & {*table.names}
        ):
            self.columns = {name: table.labels(name, what) for name in argument}
        elif what == "cells" or argument is None:
            self.bins, self.columns = read_cells_argument(argument, table)
        elif isinstance(argument, str) or len(checks.shape(argument)) == 1:
            self.columns = {
                argument if isinstance(argument, str) else what: table.labels(argument, what)
            }
        else:
            raise InputError(
                "strata must be a column's name, a list of names, or one label for each row, not "
                f"{argument!r:.80}."
            )

    def labels(self) -> Instrument | None:
        """Label the rows in use. Several columns give labels such as ``(north, 2)``."""
        each = [
            labelled_instrument({name: column}, self._table)
            for name, column in self.columns.items()
        ]
        parts = [part for part in each if part]
        if len(parts) < 2:
            return parts[0] if parts else None
        distinct, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
        values = zip(
            *(part.levels[places] for part, places in zip(parts, distinct, strict=True)),
            strict=True,
        )
        texts = np.array([f"({', '.join(map(label_text, each))})" for each in values], dtype=object)
        column = pd.Categorical(texts[codes.ravel()], categories=pd.unique(texts))
        return Instrument(f"({', '.join(self.columns)})", pd.Series(column), False)


def _names_arms(text: str, table: Table) -> bool:
    """Say whether a treatment is ``C(...)``. ``C(d)`` of 0s and 1s is the same as ``d``."""
    if text in table.names or not text.startswith("C("):
        return False
    name = text[2:-1].strip().strip("`")
    if name not in table.names:
        return True
    values = set(table.used(table.whole(name)).dropna().unique())
    return not values <= {0, 1}


def _arms(text: str, evaluator: Evaluator, table: Table) -> tuple[Instrument, list[str], str]:
    """Code the control as zero, and the other arms from one. Also name those, and the control."""
    design = evaluator.design(text)
    dummies = np.asarray(design.values[1:])
    if not len(dummies) or not np.isin(dummies, (0, 1)).all() or dummies.sum(axis=0).max() > 1:
        raise InputError(
            f"{text} must have a control and at least one other arm, with no other coding. To "
            "choose the control, write C(arm, Treatment('control'))."
        )
    codes = np.arange(1, len(dummies) + 1) @ dummies.astype(int)
    names = list(design.names[1:])
    if not (sizes := np.bincount(codes, minlength=len(names) + 1)).all():
        raise InputError(f"No row is left in {['the control', *names][sizes.argmin()]}.")
    columns = sorted(set().union(*design.variables, *design.factors) & {*table.names})
    control = "the level that is left out"
    if len(columns) == 1:
        values = table.used(table.whole(columns[0]))[codes == 0].unique()
        control = f"{columns[0]} = {label_text(values[0])}" if len(values) == 1 else control
    return Instrument.of(text, pd.Series(codes)), names, control


def _require_weights(table: Table, is_unseen: Array) -> None:
    """Refuse weights that are missing for those who did not respond."""
    for name, values in table.given.items():
        if values is not None:
            lacks = is_missing(table.used(table.aligned(values, name))) & is_unseen
            if lacks.any():
                raise InputError(
                    f"{name} is missing where the outcome is, in {table.where(lacks)}. The bounds "
                    "are about those people, so do not leave them out or give them a weight of "
                    "zero. Use weights from the baseline, which everyone has."
                )


def _selected_on_response(is_unseen: Array, is_kept: Array) -> list[Note]:
    """Warn if the rows that are left out hold too many of those who did not respond."""
    lost = int((is_unseen & ~is_kept).sum())
    if not lost:
        return []
    counts = len(is_kept), int(is_unseen.sum()), int((~is_kept).sum())
    if scipy.stats.hypergeom.sf(lost - 1, *counts) > _BY_CHANCE and lost < counts[1]:
        return []
    text = (
        f"The rows that are left out hold {lost:,} of the {counts[1]:,} missing outcomes. The "
        "bounds are about those people, so they may be far too narrow. Take the treatment, "
        "weights, clusters, strata and cells from the baseline."
    )
    return [Note(text, warn=True)]


def difference_in_means(first: Array, second: Array, rows: RowWeights) -> Array:
    """Give each row's weight in the difference between the means of two marked groups."""
    weights = first / (first @ rows.shares) - second / (second @ rows.shares)
    return weights if rows.sampling is None else weights * rows.sampling


def around_the_arms(outcome: Array, arms: Array) -> Array:
    """Give the outcome less its arm's mean, and zero where it is unseen."""
    seen = ~np.isnan(outcome)
    filled = np.where(seen, outcome, 0.0)
    return seen * (filled - (np.bincount(arms, filled) / nonzero(np.bincount(arms, seen)))[arms])
