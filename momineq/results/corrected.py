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

# The default method draws nothing. The last one runs with any number of moments, at the seed 0.
_METHODS = None, "rcc", "rsw"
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
        self._own = answers
        self._answers: dict[str | None, Answers] = {}
        self.known: dict[str, Corrected] = {}

    @one_question()
    def __call__(self, names: Sequence[str]) -> list[Corrected]:
        """Give the corrected set of each name or expression."""
        self._own.prepare()
        self._own.forms(names)
        if new := [name for name in names if name not in self.known]:
            with one_question(warn=False):  # another method's warnings are no concern of this fit
                self.known.update(zip(new, self._by_any_method(new), strict=True))
        for name in names:
            announce(about(name, self.known[name].notes))
        return [self.known[name] for name in names]

    def _by_any_method(self, names: Sequence[str]) -> list[Corrected]:
        for method in _METHODS[:-1]:
            try:
                return _corrected(self._answers_of(method), names)
            except InputError:  # any cause that is not the method's own is raised again below
                continue
        return _corrected(self._answers_of(_METHODS[-1]), names)

    def _answers_of(self, method: str | None) -> Answers:
        if self._fit.by_method is None:
            return self._own
        if method not in self._answers:
            fit = self._fit.by_method(method)
            is_own = fit.name == self._fit.name and not fit.method.n_draws
            other = Answers(fit, self._own.workers, advises=False)
            self._answers[method] = self._own if is_own else other
        return self._answers[method]


def _corrected(answers: Answers, names: Sequence[str]) -> list[Corrected]:
    """Give the hull of each name's 50% confidence set and its identified set."""
    method = answers.method
    halves = dict(zip(names, answers.half_sets(names), strict=True))
    may_recentre = not (method.options.recenter or call(getattr, method.estimate, "holds"))
    empty = [name for name in names if may_recentre and not halves[name].pieces]
    for name, half in zip(empty, answers.half_sets(empty, recentred=True), strict=True):
        halves[name] = half.noting(_RECENTRED)

    is_recentred = method.options.recenter and not call(getattr, method.estimate, "holds")
    source = f"{method.info.label}'s {'recentred ' * is_recentred}50% confidence set"
    sets = []
    for name, inner in zip(names, answers.identified_intervals(names), strict=True):
        ends = [inner.lower, inner.upper, *np.ravel(halves[name].pieces).tolist()]
        sets.append(Corrected((min(ends), max(ends)), halves[name].notes, source))
    return sets
