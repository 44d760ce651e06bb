"""Checking the data of Manski's bounds against the assumptions, and cutting the instrument."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.cells import Instrument
from ...data.frames import Table
from ...exceptions import InputError, listing
from ...moments.layout import RowWeights
from ...numerics.base import Array
from ...support import checks
from ...support.notes import Note
from .reading import Experiment

DIRECTIONS = ("increasing", "decreasing")  # the values of a monotone assumption
_BINS = 5  # the default number of bins for an instrument with many values
_FEW_VALUES = 12  # the most values that an instrument keeps without bins, unless it is monotone
_WORDS = {"increasing": "worse", "decreasing": "better"}  # for describing monotone selection


@dataclass(frozen=True)
class Assumptions:
    """The arguments of `ManskiBounds.from_formula`."""

    support: tuple[float, float] | None
    response: str | None
    selection: str | None
    instrument: str | None
    contrast: Any

    def describe(self, treatment: str, instrument: str) -> list[str]:
        """State each assumption in words."""
        words = []
        if self.support:
            words.append(f"the outcome lies between {self.support[0]:g} and {self.support[1]:g}")
        if self.response:
            words.append(
                f"more {treatment} never {'lowers' if self.response == 'increasing' else 'raises'} "
                "anyone's outcome"
            )
        if self.selection == "random":
            words.append(f"{treatment} is assigned at random")
        elif self.selection:
            words.append(
                f"those with more {treatment} would do no {_WORDS[self.selection]} on average "
                f"under the same {treatment}"
            )
        if self.instrument in DIRECTIONS:
            words.append(
                "mean potential outcomes never "
                f"{'fall' if self.instrument == 'increasing' else 'rise'} with {instrument}"
            )
        elif self.instrument:
            outcomes = (
                "mean potential outcomes" if self.instrument == "mean" else "potential outcomes"
            )
            words.append(f"{outcomes} do not depend on {instrument}")
        return words


def check_experiment(data: Experiment, assumptions: Assumptions, table: Table) -> None:
    """Refuse data that the assumptions cannot apply to."""
    outcome = data.outcome
    treatment = data.treatment
    instrument = data.instrument
    if (instrument is None) != (assumptions.instrument is None):
        raise InputError(
            "An instrument goes after | in the formula, as in 'y ~ d | z', and `instrument` says "
            "what is assumed of it: 'mean', 'increasing', 'decreasing' or 'independent'. Give "
            "both, or neither."
        )
    if (
        assumptions.support
        and (
            outside := (outcome < assumptions.support[0]) | (outcome > assumptions.support[1])
        ).any()
    ):
        raise InputError(
            f"The outcome {data.names[0]!r} lies outside support={assumptions.support} in "
            f"{table.where(outside)}."
        )
    monotone = [
        (treatment, assumptions.response or assumptions.selection in DIRECTIONS),
        (instrument, assumptions.instrument in DIRECTIONS),
    ]
    for variable, assumed in monotone:
        if variable and assumed and not variable.ordered:
            raise InputError(
                f"A monotone assumption needs an order of {variable.name!r}. Make it numeric, or "
                "an ordered categorical."
            )
    if instrument and len(instrument.levels) < 2:
        raise InputError(f"The instrument {instrument.name!r} has only one value.")
    if assumptions.instrument == "independent":
        if (
            len(treatment.levels) != 2
            or not np.isin(outcome, (0, 1)).all()
            or assumptions.support not in (None, (0, 1))
        ):
            raise InputError(
                "instrument='independent' needs a binary treatment, and an outcome of 0s and 1s "
                "with none missing. Otherwise use 'mean'."
            )
        if assumptions.response or assumptions.selection:
            raise InputError(
                "instrument='independent' does not go with `response` or `selection`. Use 'mean'."
            )


def contrasted(treatment: Instrument, contrast: Any) -> tuple[int, int]:
    """Give the places, among the treatment's values, of the two that are compared."""
    levels = treatment.levels.tolist()
    if contrast is None and len(levels) == 2 and treatment.ordered:
        return 1, 0
    if (
        not isinstance(contrast, tuple | list)
        or checks.shape(contrast) != (2,)
        or contrast[0] == contrast[1]
        or not all(each in levels for each in contrast)
    ):
        raise InputError(
            f"contrast must name two values of {treatment.name!r}, as (treated, compared with), "
            f"not {contrast!r}. Its values are {listing(levels, 12)}."
        )
    return levels.index(contrast[0]), levels.index(contrast[1])


def strata_and_values(
    data: Experiment, kind: str | None, rows: RowWeights
) -> tuple[Array, Array, list[Note]]:
    """Code each row's stratum of covariates, and its value or bin of the instrument."""
    one_group = np.zeros(rows.size, dtype=int)
    instrument = data.instrument
    cells = data.cells
    if instrument is None:
        if data.bins:
            raise InputError("A number as `cells` cuts the instrument, and the formula has none.")
        return one_group if cells is None else cells.codes, one_group, []
    if cells and (grouped := pd.Series(cells.codes).groupby(instrument.codes)).nunique().max() == 1:
        # Each value of the instrument has one label, so the labels group its values. A monotone
        # instrument needs each label to cover one run of adjacent values.
        runs = np.cumsum(np.diff(grouped.first(), prepend=-1) != 0) - 1
        if kind not in DIRECTIONS or runs[-1] + 1 == len(cells.levels):
            return (
                one_group,
                runs[instrument.codes] if kind in DIRECTIONS else cells.codes,
                [Note(f"`cells` groups the values of {instrument.name}.")],
            )
    strata = one_group if cells is None else cells.codes
    bins = data.bins or _BINS
    most = data.bins or (_BINS if kind in DIRECTIONS else _FEW_VALUES)
    if len(instrument.levels) <= most or not instrument.ordered:
        return strata, instrument.codes, []
    # Cut the instrument at its quantiles, and keep tied values in one bin.
    below = np.cumsum(np.bincount(instrument.codes, rows.frequency))
    edges = np.searchsorted(
        below, np.floor((below[-1] - 1) * np.arange(1, bins) / bins + 1e-9), side="right"
    )
    values = np.unique(np.searchsorted(edges, instrument.codes), return_inverse=True)[1]
    return (
        strata,
        values,
        [Note(f"{instrument.name} is cut at quantiles into {values.max() + 1} cells.")],
    )
