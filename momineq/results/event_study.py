"""The results of an event study's sensitivity analysis."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..exceptions import NeedsDataError
from ..report import storage
from ..report.numbers import number_format, show, show_interval
from ..report.record import Interval, Row
from ..report.table import Numeric, Table
from ..support import checks
from ..support.notes import Note, announce

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..report.summary import Summary

_MEANINGS = {
    "relative": "the trend changes between periods by at most M times its largest earlier change",
    "smoothness": "the trend's slope changes between periods by at most M",
    "relative_smoothness": "the trend's slope changes by at most M times its largest past change",
}


@dataclass(frozen=True)
class Study:
    """What is saved of an event study. See `storage` before changing a field."""

    restriction: str
    method: str
    target: str
    periods: tuple[int, int]
    alpha: float
    seed: int
    n_draws: int | None
    ordinary: tuple[float, float, float]  # the estimate, and its interval under parallel trends
    bounds: list[float]
    identified: list[Interval]
    pieces: list[list[Interval]]
    warnings: tuple[str, ...]
    breakdown: float | None = None


class EventStudyResults:
    """The results of :func:`event_study_bounds`, or of :func:`load`.

    Attributes
    ----------
    alpha : float
        The significance level.
    seed : int
        Given as `rng`, it repeats the draws.
    """

    def __init__(
        self,
        study: Study,
        sets: Callable[[float], list[list[Interval]]] | None = None,
        breakdown: Callable[[], float] | None = None,
    ) -> None:
        self._study, self._sets, self._breakdown = study, sets, breakdown
        self.alpha, self.seed = study.alpha, study.seed
        if sets is None:
            announce(Note(text, warn=True) for text in study.warnings)

    def _frame(self, ends: list[Interval]) -> pd.DataFrame:
        index = pd.Index(self._study.bounds, name="M")
        return pd.DataFrame(ends, index=index, columns=["lower", "upper"], dtype=float)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Give the confidence interval for each M: the hull of the values that are not rejected.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default that of the analysis.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, indexed by M.
        """
        pieces = self._study.pieces
        if alpha is not None and checks.level(alpha) != self.alpha:
            if self._sets is None:
                raise NeedsDataError(f"The intervals at alpha={alpha} were not saved.")
            pieces = self._sets(alpha)
        return self._frame([Row.hull(each) for each in pieces])

    @property
    def identified_set(self) -> pd.DataFrame:
        """The target's range for each M, if the estimates had no noise."""
        return self._frame(self._study.identified)

    @property
    def _whole(self) -> Study:
        if self._study.breakdown is None and self._breakdown:
            self._study = replace(self._study, breakdown=self._breakdown())
        return self._study

    @property
    def breakdown(self) -> float:
        """The least M, listed or not, whose confidence set holds zero."""
        found = self._whole.breakdown
        return np.nan if found is None else found

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):.6g}%"

    def summary(self) -> Summary:
        """Tabulate the sets and intervals, with the ordinary interval and the breakdown value.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        from ..report.summary import (
            Summary,  # statsmodels takes a moment to import
            exact_cells,  # statsmodels takes a moment to import
        )

        study, (estimate, *ordinary) = self._whole, self._study.ordinary
        labels = ["Parallel trends", *(f"M = {bound:.6g}" for bound in study.bounds)]
        sets = [(estimate, estimate), *study.identified]
        intervals = [(ordinary[0], ordinary[1]), *map(Row.hull, study.pieces)]
        spec, rows = number_format(intervals), list(zip(labels, sets, intervals, strict=True))
        shown = [
            [label, Numeric(show_interval(inner, spec)), Numeric(show_interval(outer, spec))]
            for label, inner, outer in rows
        ]
        shown[0][1] = Numeric(show(estimate, spec))
        facts = [
            ("Target", study.target),
            ("Restriction", study.restriction),
            ("Method", study.method),
            ("Periods before / after", "{} / {}".format(*study.periods)),
            ("Breakdown value of M", f"{self.breakdown:.4g}"),
            *([("Draws", f"{study.n_draws:,}, seed {study.seed}")] if study.n_draws else []),
        ]
        notes = [
            f"After the reference period, {_MEANINGS[study.restriction]}.",
            "The breakdown value is the least M whose confidence set holds 0.",
            *(
                f"At {label} the confidence set has gaps, and the interval is its hull."
                for label, each in zip(labels[1:], study.pieces, strict=True)
                if len(each) > 1
            ),
            *study.warnings,
        ]
        header = ["", "Identified set", f"{self._level} interval"]
        table = Table(
            "Sensitivity to Parallel Trends", header, [[*shown[:1]], [*shown[1:]]], facts, notes
        )
        exact = [[label, *exact_cells([*inner, *outer])] for label, inner, outer in rows]
        header = ["", "set_lower", "set_upper", "lower", "upper"]
        return Summary(table, replace(table, header=header, sections=[[*exact]]))

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the intervals against M, beside the ordinary interval.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        Figure
        """
        from ..report import plots  # matplotlib is optional

        study = self._study
        return plots.sensitivity(
            np.array(study.bounds),
            self.conf_int().to_numpy(),
            np.array(study.identified),
            study.ordinary,
            study.target,
            self._level,
            ax,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as JSON, which :func:`momineq.load` reopens.

        Parameters
        ----------
        path : str or path-like
            Where to write. An existing file is replaced only once the new one is complete.
        """
        target = storage.writable(path)
        storage.write(target, "event study", self._whole)

    def __repr__(self) -> str:
        study = self._study
        return (
            f"<{type(self).__name__}: {study.restriction} restriction on {study.target}. "
            "Call summary() for the table.>"
        )
