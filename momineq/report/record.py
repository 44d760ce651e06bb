"""The numbers and notes of a summary, with no data and no code behind them.

They are saved as they stand: see `storage` before changing a field.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..support import checks
from .hypothesis_test import HypothesisTest
from .table import Given

Interval = tuple[float, float]  # the lower and the upper endpoint
# The labels of two facts that a summary shows, and that a comparison of several fits leaves out.
AUTO_REASON = "Chosen as"
CREDIT = "Bounds"
Facts = tuple[tuple[str, str], ...]  # labels, each with its text


@dataclass(frozen=True)
class Heading:
    """What a summary says about the model."""

    title: str
    outcome: str | None
    covariance: str | None
    nobs: float
    inequalities: int | None = None
    equalities: int | None = None
    cells: int | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Row:
    """One parameter. Its test is of the value 0, and is NaN where the bounds rule that out."""

    name: str
    identified: Interval
    pieces: list[Interval]
    bounds: Interval
    statistic: float
    critical_value: float
    pvalue: float
    notes: tuple[str, ...]
    corrected: Interval | None = None  # the hull of the 50% confidence set, if it was computed

    @staticmethod
    def hull(pieces: Sequence[Interval]) -> Interval:
        """Give the ends of some pieces, or NaN if there are none."""
        return (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)

    @property
    def interval(self) -> Interval:
        """The confidence interval."""
        return self.hull(self.pieces)


@dataclass(frozen=True)
class Record:
    """Everything in one summary."""

    heading: Heading
    method: str
    covers: str
    alpha: float
    rows: list[Row]
    spec_pvalue: float
    seed: int
    n_draws: int | None
    why_empty: str = ""
    estimated: bool = False  # each row's identified set is a point estimate
    details: Facts = ()  # further facts for the heading
    # What tables show first: "Identified set", "Corrected set" or "Estimate".
    shows: str = "Identified set"
    # The notes that tables leave out. It is None in older files, whose tables print every note.
    minor: tuple[str, ...] | None = None
    # Whether tables put the departures from the papers in one sentence, and drop columns to fit in
    # one panel. It is False in older files, so that they print as they did when they were saved.
    is_concise: bool = False

    @property
    def first(self) -> str:
        """The heading of the first column."""
        return "Estimate" if self.estimated else self.shows

    def shown(self, row: Row) -> Interval:
        """Give the set in a row's first column: the corrected set or the identified set."""
        return row.corrected if self.shows == "Corrected set" and row.corrected else row.identified

    @property
    def is_rejected(self) -> bool:
        """Whether the specification test rejects the model."""
        return self.spec_pvalue <= self.alpha

    @property
    def level(self) -> str:
        """The confidence level, as text."""
        return f"{100 * (1 - self.alpha):.6g}%"

    def row(self, name: str) -> Row | None:
        """Find a parameter's row."""
        return next((row for row in self.rows if row.name == name), None)

    def only(self, names: Sequence[str] | None) -> Record:
        """Keep the rows of these parameters, in this order. None keeps all."""
        if names is None:
            return self
        return replace(self, rows=[row for row in map(self.row, names) if row])

    def renamed(self, old: str, new: str) -> Record:
        """Give one parameter another name."""
        rows = [replace(row, name=new) if row.name == old else row for row in self.rows]
        return replace(self, rows=rows)

    def frame(self) -> pd.DataFrame:
        """Tabulate the rows."""
        columns = ["set_lower", "set_upper", "lower", "upper", "statistic", "critical_value"]
        values = [
            (*row.identified, *row.interval, row.statistic, row.critical_value, row.pvalue)
            for row in self.rows
        ]
        frame = pd.DataFrame(values, [row.name for row in self.rows], [*columns, "pvalue"], float)
        if self.estimated:  # both ends of the set are the estimate
            return frame.iloc[:, 1:].rename(columns={"set_upper": "estimate"})
        return frame

    @staticmethod
    def check_names(xname: Any, names: Sequence[str]) -> list[str]:
        """Read the user's replacements for the parameters' names."""
        if xname is None:
            return list(names)
        if isinstance(xname, dict) or not checks.is_list(xname) or len(xname) != len(names):
            raise InputError(f"xname must be a list with a name for each of {list(names)}.")
        return [Given(name) for name in xname]


@dataclass(frozen=True)
class SavedSet:
    """The confidence set of a parameter or an expression."""

    name: str
    alpha: float
    pieces: list[Interval]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Snapshot:
    """What is saved of a fit: its answers so far. The first record is at the fit's own level."""

    settings: dict[str, Any]
    records: list[Record]
    sets: list[SavedSet]
    tests: list[HypothesisTest]
    llf: float | None
    warnings: tuple[str, ...] = ()  # the notes, wherever they stand, that are also warnings
    estimand: str | None = None
    corrected: list[Interval] | None = None
