"""Running one piece of work within `max_calls`, and saying when its searches were cut short."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..inference.base import Method, Question
from ..inference.estimate import SetEstimate
from ..numerics.budget import CallBudget, OutOfCalls, metered
from ..support.notes import Note

_UNSETTLED = Note("A search did not converge, so the set may be too small", warn=True)
_FIRST_STAGE = 60  # calls for each parameter, without which no best fit is found


class Metered:
    """A method, and the calls that its shared work took, which count towards each answer."""

    def __init__(self, method: Method) -> None:
        self.method, self._settings = method, method.settings
        self._shared: CallBudget | None = None

    def prepare(self, search: bool) -> list[Note]:
        """Give the notes on all answers. With `search`, first do the work that they share."""
        method, limit = self.method, self._settings.max_calls
        least = min(0.8 * limit, _FIRST_STAGE * (1 + len(self._settings.names)))

        def work() -> list[Note]:
            if not search:
                return method.notes()
            method.prepare()
            return [*method.notes(), *method.estimate.notes()]

        notes, budget = self._run(work, max(limit / 2, least))
        self._shared = budget if search else self._shared
        return notes

    def answer(self, task: tuple[Callable[..., Any], Any, Question]) -> Any:
        """Call ``ask(method, subject, question)``, and add a warning if a search stopped early."""
        (ask, subject, question), limit = task, self._settings.max_calls
        method = self._copy() if limit < np.inf else self.method
        found, budget = self._run(lambda: ask(method, subject, question), limit)
        if not hasattr(found, "notes") or (budget.settled and not budget.ran_out):
            return found
        if budget.ran_out and getattr(found, "pieces", None) == []:
            raise self._too_few()
        text = (
            f"The search stopped at max_calls={limit:,}, so an interval may be too short, and a "
            "test may reject wrongly"
        )
        note = Note(text, warn=True) if budget.ran_out else _UNSETTLED
        return replace(found, notes=(*found.notes, note))

    def _copy(self) -> Method:
        """Copy the method's caches, so that work which is cut short reaches no other answer."""
        other = copy.copy(self.method)
        for name, value in vars(self.method).items():
            if isinstance(value, dict | SetEstimate):
                vars(other)[name] = copy.copy(value)
        return other

    def _run(self, work: Callable[[], Any], limit: float) -> tuple[Any, CallBudget]:
        with metered(self._settings.memory, limit, self._shared) as budget:
            try:
                return work(), budget
            except OutOfCalls:
                raise self._too_few() from None

    def _too_few(self) -> InputError:
        return InputError(
            f"max_calls={self._settings.max_calls:,} ran out before there was any answer. Raise "
            "it, or give a `start` that fits the data."
        )
