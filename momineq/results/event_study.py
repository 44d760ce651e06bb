"""The results of a sensitivity analysis: intervals under assumptions of growing strength."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..exceptions import NeedsDataError
from ..report import storage
from ..report.numbers import number_format, show, show_interval
from ..report.record import Facts, Heading, Interval, Record, Row
from ..report.recorded import WHOLE, Parts, Recorded
from ..report.table import Numeric, Table
from ..support import checks
from ..support.habits import no_member
from ..support.notes import Note, announce

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..report.summary import Summary

# The label of the row with the ordinary estimate and its interval.
_ORDINARY = "Parallel trends"
# Each restriction in words, for the files of releases whose notes did not state it.
_MEANINGS = {
    "relative": "the trend changes between periods by at most M times its largest earlier change",
    "smoothness": "the trend's slope changes between periods by at most M",
    "relative_smoothness": "the trend's slope changes by at most M times its largest past change",
}


@dataclass(frozen=True)
class Study:
    """What is saved of an event study, or of a sensitivity curve if `restriction` is empty.

    `identified` and `pieces` hold the identified set and the confidence set at each of `bounds`.
    See `storage` before changing a field.
    """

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
    notes: tuple[str, ...] | None = None  # other than the warnings
    facts: Facts = ()
    nobs: float = np.nan
    label: str = "M"  # the name of the `bounds`
    null: float = 0.0


class EventStudyResults(Recorded):
    """The results of :func:`event_study_bounds` or :func:`sensitivity`, also from :func:`load`.

    Below, M is the strength of the assumption: for :func:`sensitivity`, each of its values.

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
        self._study = study
        self._sets = sets
        self._breakdown = breakdown
        self.alpha = study.alpha
        self.seed = study.seed
        if sets is None:  # a loaded file repeats its warnings
            announce(Note(text, warn=True) for text in study.warnings)

    def __getattr__(self, name: str) -> Any:
        raise no_member(self, name, "event study")

    def _frame(self, ends: list[Interval]) -> pd.DataFrame:
        """Tabulate one interval for each M."""
        index = pd.Index(self._study.bounds, name=self._study.label)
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
        return self._frame([Row.hull(each) for each in self._pieces(alpha)])

    def _pieces(self, alpha: float | None) -> list[list[Interval]]:
        """Give the confidence set at each M. A level other than the saved one needs the data."""
        if alpha is None or checks.level(alpha) == self.alpha:
            return self._study.pieces
        if self._sets is None:
            raise NeedsDataError(f"The intervals at alpha={alpha} were not saved.")
        return self._sets(alpha)

    @property
    def identified_set(self) -> pd.DataFrame:
        """The target's range for each M, if the estimates had no noise. NaN is an empty set."""
        return self._frame(self._study.identified)

    @property
    def _with_breakdown(self) -> Study:
        """The study with its breakdown value, which is computed on first use."""
        if self._study.breakdown is None and self._breakdown:
            self._study = replace(self._study, breakdown=self._breakdown())
        return self._study

    @property
    def breakdown(self) -> float:
        """The least M, listed or not, whose confidence set holds zero, or the `null` given."""
        value = self._with_breakdown.breakdown
        return np.nan if value is None else value

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self.alpha):.6g}%"

    @property
    def param_names(self) -> list[str]:
        """The rows' names in a table: the ordinary estimate's, if there is one, and each M's."""
        study = self._study
        names = [f"{study.label} = {bound:.6g}" for bound in study.bounds]
        if len(set(names)) < len(names):
            names = [f"{study.label} = {bound!r}" for bound in study.bounds]
        return [_ORDINARY, *names] if study.restriction else names

    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        """Give a row for each M. The ordinary interval is known only at the analysis's level."""
        study = self._study
        level = self.alpha if alpha is None else checks.level(alpha)
        ends = list(zip(study.identified, self._pieces(level), strict=True))
        if study.restriction:
            estimate, lower, upper = study.ordinary
            ends.insert(0, ((estimate, estimate), [(lower, upper)]))
        rows = [
            Row(name, identified, pieces, (-np.inf, np.inf), np.nan, np.nan, np.nan, ())
            for name, (identified, pieces) in zip(self.param_names, ends, strict=True)
        ]
        if study.restriction and level != self.alpha:
            rows = rows[1:]
        details = [("Target", self._target), ("Restriction", study.restriction), *study.facts]
        if level == self.alpha and parts.specification:
            details.append((f"Breakdown value of {study.label}", f"{self.breakdown:.4g}"))
        heading = Heading("", None, None, study.nobs, notes=(*self._plain_notes, *study.warnings))
        facts = tuple(fact for fact in details if fact[1])
        return Record(
            heading, study.method, "", level, rows, np.nan, study.seed, study.n_draws,
            details=facts, minor=(),
        ).only(names)  # fmt: skip

    @property
    def _target(self) -> str:
        """The target's name in tables and plots."""
        name = self._study.target
        return (
            f"effect at {name}"
            if self._study.restriction and not name.endswith(" effect")
            else name
        )

    @property
    def _plain_notes(self) -> tuple[str, ...]:
        """The notes other than warnings. An older file has none, so its restriction is stated."""
        study = self._study
        if study.notes is None:
            return (f"After the reference period, {_MEANINGS[study.restriction]}.",)
        return study.notes

    def _breakdown_notes(self) -> list[str]:
        """Say what the breakdown value means, and where it is not exact."""
        study = self._with_breakdown
        breakdown = self.breakdown
        label = study.label
        null = f"{study.null:.6g}"
        if not study.restriction and np.isinf(breakdown):
            return [f"No interval holds {null}, so the breakdown value is beyond those tried."]
        if not study.restriction and breakdown == min(study.bounds):
            return [f"The interval holds {null} already at the least {label} that was tried."]
        notes = [f"The breakdown value is the least {label} whose confidence set holds {null}."]
        if not study.restriction and breakdown in study.bounds:
            notes.append("It could not be refined, since `build` takes only whole numbers.")
        ends = self.conf_int()[np.array(study.bounds) > breakdown]
        excludes = (ends["lower"] > study.null) | (ends["upper"] < study.null)
        if study.notes is not None and excludes.any():
            notes.append(f"The intervals are not nested, so a larger {label} may exclude it again.")
        return notes

    def summary(self) -> Summary:
        """Tabulate the sets and intervals, with the ordinary interval and the breakdown value.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        from ..report.summary import Summary, exact_cells  # statsmodels takes a moment to import

        study = self._with_breakdown
        rows = self._record().rows
        spec = number_format(row.interval for row in rows)
        shown = [
            [
                row.name,
                *(Numeric(show_interval(ends, spec)) for ends in (row.identified, row.interval)),
            ]
            for row in rows
        ]
        sections = [shown]
        if study.restriction:  # the ordinary estimate is one number, in a section of its own
            shown[0][1] = Numeric(show(study.ordinary[0], spec))
            sections = [shown[:1], shown[1:]]
        counts = "Periods before / after", "{} / {}".format(*study.periods)
        facts = [
            ("Target", self._target if study.notes is not None else study.target),
            ("Restriction", study.restriction),
            ("Method", study.method),
            *([counts] if study.notes is None else study.facts),
            (f"Breakdown value of {study.label}", f"{self.breakdown:.4g}"),
            ("Draws", f"{study.n_draws:,}, seed {study.seed}" if study.n_draws else ""),
        ]
        notes = [
            *self._plain_notes,
            *self._breakdown_notes(),
            *(
                f"At {row.name} the confidence set has gaps, and the interval is its hull."
                for row in rows
                if len(row.pieces) > 1
            ),
            *study.warnings,
        ]
        table = Table(
            "Sensitivity to Parallel Trends" if study.restriction else "Sensitivity Analysis",
            ["", "Identified set", f"{self._level} interval"],
            [[*section] for section in sections],
            [fact for fact in facts if fact[1]],
            notes,
        )
        exact = [[row.name, *exact_cells([*row.identified, *row.interval])] for row in rows]
        header = ["", "set_lower", "set_upper", "lower", "upper"]
        return Summary(table, replace(table, header=header, sections=[[*exact]]))

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the intervals against M, and mark the breakdown value.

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
        name = self._target
        if study.restriction:
            name = name[0].upper() + name[1:]
        return plots.sensitivity(
            self.conf_int(),
            np.array(study.identified),
            study.ordinary if study.restriction else None,
            (self.breakdown, study.null),
            name,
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
        storage.write(target, "event study", self._with_breakdown)

    def __repr__(self) -> str:
        study = self._study
        what = f"{study.restriction} restriction on" if study.restriction else "sensitivity of"
        return f"<{type(self).__name__}: {what} {study.target}. Call summary() for the table.>"
