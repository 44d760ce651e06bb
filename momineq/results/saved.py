"""Results that were saved, and reopening them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import pandas as pd

from ..exceptions import EmptySetWarning, InputError, NeedsDataError, listing
from ..report import storage
from ..report.hypothesis_test import SPECIFICATION, HypothesisTest
from ..report.record import Record, Snapshot
from ..report.recorded import WHOLE, Parts
from ..support import checks
from ..support.notes import Note, announce, one_question
from .bootstrap import NumericalBootstrapResults, Run
from .event_study import EventStudyResults, Study
from .set_results import SetResults

_OPERATOR = re.compile(r"[-+*/^]")  # text that holds one may be an expression
# The members of a live fit that a saved file cannot provide.
_NEED_DATA = (
    "model",
    "test_points",
    "moment_table",
    "posterior",
    "predict",
    "misspecification_index",
    "plot_pvalue",
    "plot_confidence_set",
    "plot_posterior",
)


def load(
    path: str | os.PathLike[str],
) -> SavedResults | NumericalBootstrapResults | EventStudyResults:
    """Reopen results written by ``save``. Reading a file runs no code from it.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    SavedResults, NumericalBootstrapResults or EventStudyResults
        It prints, compares and plots its intervals, and repeats the answers that were saved.
    """
    contents = storage.read(
        path, {"fit": Snapshot, "numerical bootstrap": Run, "event study": Study}
    )
    if isinstance(contents, Study):
        return EventStudyResults(contents)
    if isinstance(contents, Snapshot):
        return SavedResults(contents)
    return NumericalBootstrapResults(contents)


class SavedResults(SetResults):
    """A fit without its data. A question that it had not answered raises an error that says so.

    Attributes
    ----------
    method : str
        The method's name.
    alpha : float
        The level of the fit.
    seed : int
        Given to ``fit`` as `rng`, it repeats the draws.
    n_draws : int or None
        The number of draws.
    nobs : float
        The number of observations.
    estimand : str or None
        What a regression bounds.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        record = snapshot.records[0]
        self.method = snapshot.settings["method"]
        self.alpha = record.alpha
        self.seed = record.seed
        self.n_draws = record.n_draws
        self.nobs = record.heading.nobs
        self.estimand = snapshot.estimand
        if self.estimand is None and record.heading.outcome:
            self.estimand = "conditional_mean"  # older files know no other estimand of a regression

    @property
    def param_names(self) -> list[str]:
        """The parameters' names."""
        return [row.name for row in self._snapshot.records[0].rows]

    @property
    def settings(self) -> dict[str, Any]:
        """The method, level, covariance, draws, seed and options of the fit."""
        return dict(self._snapshot.settings)

    @property
    def identified_set(self) -> pd.DataFrame:
        """Each parameter's range over the sample identified set, as ``lower`` and ``upper``."""
        return self.summary_frame().iloc[:, :2].set_axis(["lower", "upper"], axis=1)

    @property
    def corrected_set(self) -> pd.DataFrame:
        """The hull of each parameter's 50% confidence set and its identified set."""
        if self._snapshot.corrected is None:
            _needs_data("`corrected_set`")
        return pd.DataFrame(self._snapshot.corrected, self.param_names, ["lower", "upper"], float)

    def _level(self, alpha: float | None) -> float:
        return self.alpha if alpha is None else checks.level(alpha)

    def _announce(self, notes: Iterable[str] = (), subject: str = "") -> None:
        """Raise the fit's warnings, and those among an answer's notes."""
        warned = self._snapshot.warnings
        heading = self._snapshot.records[0].heading
        announce(Note(text, warn=text in warned) for text in heading.notes)
        announce(Note(text, warn=text in warned, subject=subject) for text in notes)

    @one_question()
    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        for record in self._snapshot.records:
            if record.alpha == self._level(alpha):
                for row in record.only(names).rows:
                    self._announce(row.notes, row.name)
                return record.only(names)
        _needs_data(f"The summary at alpha={alpha}")

    @one_question()
    def _pieces(self, names: list[str], alpha: float) -> list[list[tuple[float, float]]]:
        saved = {each.name: each for each in self._snapshot.sets if each.alpha == alpha}
        for name in names:
            if name not in saved:
                _needs_data(f"The confidence set of {name!r} at alpha={alpha}")
            self._announce(saved[name].notes, name)
            if not saved[name].pieces:
                text = (
                    f"The confidence set of {name} is empty.{self._snapshot.records[0].why_empty}"
                )
                announce([Note(text, warn=True, category=EmptySetWarning)])
        return [list(saved[name].pieces) for name in names]

    def _band_level(self, names: list[str], alpha: float) -> float:
        return alpha if len(set(names)) < 2 else _needs_data("A simultaneous band")

    def _refuse(self, name: Any) -> None:
        if isinstance(name, str) and _OPERATOR.search(name):
            _needs_data(f"The row of {name!r}")

    def _zero_tests(self, alpha: float) -> list[Any]:
        # A row has the same `statistic`, `critical_value` and `pvalue` as its test.
        return list(self._record(alpha).rows)

    def _test(self, hypothesis: Any, alpha: float) -> HypothesisTest:
        """Look up a saved test by its level and its text."""
        if isinstance(hypothesis, Mapping | pd.Series):
            hypothesis = ", ".join(
                f"{name} = {checks.between(name, value, -float('inf')):.15g}"
                for name, value in hypothesis.items()
            )
        if hypothesis is not None and not isinstance(hypothesis, str):
            raise InputError(f"A hypothesis is text or a dict, not {hypothesis!r}.")
        wanted = _bare(SPECIFICATION if hypothesis is None else hypothesis)
        matches = [
            each
            for each in self._snapshot.tests
            if each.alpha == alpha and _bare(each.hypothesis) == wanted
        ]
        if not matches:
            _needs_data(f"The test of {hypothesis or 'the specification'!r} at alpha={alpha}")
        self._announce(matches[0].notes, matches[0].hypothesis)
        return matches[0]

    def _contents(self) -> tuple[str, Any]:
        return "fit", self._snapshot

    def __getattr__(self, name: str) -> Any:
        if name == "llf" and self._snapshot.llf is not None:
            return self._snapshot.llf
        return _needs_data(f"`{name}`") if name in _NEED_DATA else super().__getattr__(name)

    def __repr__(self) -> str:
        names = listing(self.param_names, 8)
        return f"<{type(self).__name__}: method {self.method!r}; parameters {names}>"


def _bare(hypothesis: str) -> str:
    """Take out spaces, needless backticks, and the ".0" that ends a whole number on a right side.

    A name that holds an operator keeps its backticks, or it would match the expression.
    """
    unquoted = re.sub(
        r"`([^`]*)`", lambda name: name[0] if _OPERATOR.search(name[1]) else name[1], hypothesis
    )
    return re.sub(r"(?<=\d)\.0(?=,|$)", "", "".join(unquoted.split()))


def _needs_data(what: str) -> NoReturn:
    """Raise the error for an answer that the file does not hold."""
    raise NeedsDataError(
        f"{what} was not saved, and needs the data, which a saved file does not hold. "
        "Fit the model again, with rng=results.seed for the same draws."
    )
