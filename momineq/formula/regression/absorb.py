"""Fixed effects in a regression: their labels, and the regressors that they leave nothing of."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...data.columns import plain
from ...data.fixed_effects import FixedEffects, without_singletons
from ...data.frames import Table
from ...exceptions import InputError, listing
from ...moments.layout import RowWeights, label_rows
from ...numerics.base import Array
from ...numerics.solvers.qr import independent, qr_factor
from ...support.notes import Note
from .design import Design
from .python import MAX_TERMS

COLLINEAR = 1e-11  # a column is collinear if it adds a smaller share of its length to the others
ABSORBED = 1e-7  # the same after absorbing fixed effects, which is less exact
# Finds the reference category in a name such as ``C(g, Treatment('a'))``.
_BASE = re.compile(r"(?:Treatment|treatment)\((?:(?:reference|base) ?= ?)?['\"]?(.+?)['\"]?\)")


def effect_labels(name: str, table: Table) -> pd.Series:
    """Give a factor's labels on all rows. "state^year" has one for each pair of values."""
    if name in table.names or "^" not in name:
        return table.labels(name, "absorb")
    parts = {part.strip(): table.labels(part.strip(), "absorb") for part in name.split("^")}
    for part, column in parts.items():
        table.check_labels(table.used(column), part)
    codes = [pd.factorize(column)[0] for column in parts.values()]
    labels = pd.Series(label_rows(codes, len(table.frame))[0], table.frame.index)
    return labels.mask(np.min(codes, axis=0) < 0)


def read_effects(columns: Mapping[str, pd.Series], table: Table) -> FixedEffects:
    """Code the factors, and drop the rows that their own level fits exactly."""
    for name, column in columns.items():
        table.check_labels(table.used(column), name)

    def codes() -> dict[str, Array]:
        return {
            name: pd.factorize(plain(table.used(column), name, as_labels=True))[0]
            for name, column in columns.items()
        }

    factors = codes()
    kept = without_singletons(list(factors.values()), table.weights.frequency)
    if not kept.any():
        raise InputError(
            f"Every row is alone in a level of {listing(columns)}, so absorb leaves nothing."
        )
    if not kept.all():
        text = (
            f"Rows that are alone in an absorbed level (singletons) are dropped: {(~kept).sum():,}."
        )
        table.keep(kept, Note(text))
        factors = codes()
    return FixedEffects(factors, table.weights)


def _columns(design: Design, kept: list[int]) -> Design:
    return replace(
        design,
        names=[design.names[j] for j in kept],
        values=design.values if len(kept) == len(design.names) else design.values[kept],
        variables=[design.variables[j] for j in kept],
        factors=[design.factors[j] for j in kept],
    )


def absorbing(design: Design, rows: RowWeights, effects: FixedEffects) -> tuple[Design, Array]:
    """Take the fixed effects, and with them the intercept, out. Also give the columns' spreads."""
    design = _columns(design, [j for j, factors in enumerate(design.factors) if factors != ["1"]])
    values = np.empty_like(design.values)
    spreads = np.empty(len(design.names))
    for j, original in enumerate(design.values):
        column = original - original[0]
        column -= column @ rows.shares
        values[j] = effects.demean(column)
        spreads[j] = np.sqrt(column**2 @ rows.shares)
    return replace(design, values=values), spreads


def without_absorbed(
    design: Design, rows: RowWeights, effects: FixedEffects
) -> tuple[Design, list[str]]:
    """Absorb the fixed effects, and drop the regressors that they leave nothing of.

    Where they absorb the sum of one term's columns, as with ``treated:C(year)``, its reference
    category is dropped. Any other collinearity is refused, since dropping a column would change
    what the others mean.
    """
    design, spreads = absorbing(design, rows, effects)
    if not 0 < len(names := design.names) <= MAX_TERMS:
        return design, []
    factor = qr_factor(design.values, rows.shares)
    kept = np.flatnonzero(np.linalg.norm(factor, axis=0) > ABSORBED * spreads).tolist()
    if not kept:
        raise InputError(
            f"The regressor {names[0]!r} is collinear with the fixed effects of "
            f"{listing(effects.factors)}, which absorb it, and no other regressor is left."
        )
    while dependence := first_dependence(
        np.asarray(np.linalg.qr(factor[:, kept], mode="r")), spreads[kept], ABSORBED
    ):
        last, others = dependence
        group = [kept[j] for j in (*others, last)]
        term = [j for j in kept if design.factors[j] == design.factors[group[0]]]
        if group != term or (reference := _reference([names[j] for j in group])) is None:
            raise collinear([names[j] for j in kept], last, others, " and the fixed effects")
        kept.remove(group[reference])
    return _columns(design, kept), [name for j, name in enumerate(names) if j not in kept]


def _reference(names: list[str]) -> int | None:
    """Find the reference category among one term's columns: the named one, or else the first."""
    if any("[T." in name for name in names):
        return None  # the reference is left out already, so a second would be arbitrary
    if not (base := _BASE.search(names[0])):
        return 0
    return next(
        (j for j, name in enumerate(names) if re.search(rf"\[{re.escape(base[1])}(\.0)?\]", name)),
        None,
    )


def first_dependence(
    factor: Array, lengths: Array, tolerance: float
) -> tuple[int, list[int]] | None:
    """Find the first column that is a combination of earlier ones, and list those.

    `factor` is the columns' triangular factor. The result is None if they are independent.
    """
    if not (left := set(range(len(lengths))) - set(independent(factor, lengths, tolerance))):
        return None
    last = min(left)
    weights = np.linalg.solve(factor[:last, :last], factor[:last, last]) * lengths[:last]
    return last, np.flatnonzero(np.abs(weights) > ABSORBED * lengths[last]).tolist()


def collinear(names: list[str], last: int, others: list[int], also: str = "") -> InputError:
    """Describe a collinear regressor."""
    parts = listing([names[j] for j in others], 10)
    reason = f"is a linear combination of {parts}" if others else "is always zero"
    return InputError(
        f"The regressors are collinear: {names[last]!r} {reason}{also}. Drop one of them."
    )
