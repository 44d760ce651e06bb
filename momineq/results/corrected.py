"""The corrected set. It is an estimate, so no choice of method, draws or seed may move it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..estimands.base import Fit
from ..exceptions import InputError
from ..report.record import Interval
from ..support.notes import Note, about, announce, one_question
from ..support.workers import call
from .answers import Answers

# The methods that are tried in turn. None is the model's default, which draws nothing. The last one
# runs with any number of moments, at the seed 0.
_METHODS = None, "rcc", "rsw"
# The note on a corrected set that had to be recentred.
_RECENTRED = Note("The 50% confidence set is empty, so the corrected set is the recentred one")


class Corrected(NamedTuple):
    """One function's corrected set."""

    ends: Interval
    notes: tuple[Note, ...]
    source: str  # the 50% set that it comes from, in words


class CorrectedSets:
    """Finds the corrected sets of a fit, by the first method that can run."""

    def __init__(self, fit: Fit, answers: Answers) -> None:
        self._fit = fit
        self._fit_answers = answers
        self._by_method: dict[str | None, Answers] = {}  # by the name of the method that gives them
        self.known: dict[str, Corrected] = {}

    @one_question()
    def __call__(self, names: Sequence[str]) -> list[Corrected]:
        """Give the corrected set of each name or expression."""
        self._fit_answers.prepare()
        self._fit_answers.forms(names)
        if new := [name for name in names if name not in self.known]:
            with one_question(warn=False):  # another method's warnings are no concern of this fit
                self.known.update(zip(new, self._by_any_method(new), strict=True))
        for name in names:
            announce(about(name, self.known[name].notes))
        return [self.known[name] for name in names]

    def _by_any_method(self, names: Sequence[str]) -> list[Corrected]:
        """Compute the corrected sets by the first of `_METHODS` that accepts the model."""
        for method in _METHODS[:-1]:
            try:
                return _corrected(self._answers_of(method), names)
            except InputError:  # any cause that is not the method's own is raised again below
                continue
        return _corrected(self._answers_of(_METHODS[-1]), names)

    def _answers_of(self, method: str | None) -> Answers:
        """Set up a method, or reuse the user's fit if it is that method and draws nothing."""
        if self._fit.by_method is None:
            return self._fit_answers
        if method not in self._by_method:
            fit = self._fit.by_method(method)
            is_same_fit = fit.name == self._fit.name and not fit.method.n_draws
            other = Answers(fit, self._fit_answers.workers, advises=False)
            self._by_method[method] = self._fit_answers if is_same_fit else other
        return self._by_method[method]


def _corrected(answers: Answers, names: Sequence[str]) -> list[Corrected]:
    """Give the hull of each name's 50% confidence set and its identified set."""
    method = answers.method
    halves = dict(zip(names, answers.half_sets(names), strict=True))

    # Where the sample moments hold nowhere, an empty 50% set gives way to the recentred one.
    may_recentre = not (method.options.recenter or call(getattr, method.estimate, "holds"))
    empty = [name for name in names if may_recentre and not halves[name].pieces]
    for name, half in zip(empty, answers.half_sets(empty, recentred=True), strict=True):
        halves[name] = half.noting(_RECENTRED)

    is_recentred = method.options.recenter and not call(getattr, method.estimate, "holds")
    kind = "recentred 50%" if is_recentred else "50%"
    source = f"{method.info.label}'s {kind} confidence set"
    sets = []
    for name, identified in zip(names, answers.identified_intervals(names), strict=True):
        ends = [identified.lower, identified.upper, *np.ravel(halves[name].pieces).tolist()]
        sets.append(Corrected((min(ends), max(ends)), halves[name].notes, source))
    return sets
