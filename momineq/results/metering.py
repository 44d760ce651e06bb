"""Running one piece of work within `max_calls`, and saying when its searches were cut short."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..inference.base import NOWHERE, Method, MomentMethod
from ..numerics.budget import CallBudget, OutOfCalls, metered
from ..support.notes import Note

_UNSETTLED = Note("A search did not converge, so the set may be too small", warn=True)
_FIRST_STAGE = 60  # calls for each parameter, without which no best fit is found


def prepare(method: Method, search: bool) -> list[Note]:
    """Do the work that all answers share, whose calls count towards each. Give the notes on all."""
    settings = method.settings
    least = min(0.8 * settings.max_calls, _FIRST_STAGE * (1 + len(settings.names)))

    def work() -> list[Note]:
        if not search:
            return method.notes()
        method.prepare()
        nowhere = isinstance(method, MomentMethod) and not method.holds
        return [*method.notes(), *([NOWHERE] if nowhere else [])]

    notes, budget = _run(method, work, max(settings.max_calls / 2, least))
    if search:
        method.shared = budget
    return notes


def answer(question: Callable[[Method, Any], Any], method: Method, task: Any) -> Any:
    """Put a question, and add a warning to its answer if a search stopped early."""
    limit = method.settings.max_calls
    own = method.forked() if limit < np.inf else method
    found, budget = _run(method, lambda: question(own, task), limit)
    ran_out = budget.ran_out
    if not hasattr(found, "notes") or (budget.settled and not ran_out):
        return found
    if ran_out and getattr(found, "pieces", None) == []:
        raise _too_few(method)
    text = (
        f"The search stopped at max_calls={limit:,}, so an interval may be too short, and a test "
        "may reject wrongly"
    )
    return replace(found, notes=(*found.notes, Note(text, warn=True) if ran_out else _UNSETTLED))


def _run(method: Method, work: Callable[[], Any], limit: float) -> tuple[Any, CallBudget]:
    with metered(method.settings.memory, limit, method.shared) as budget:
        try:
            return work(), budget
        except OutOfCalls:
            raise _too_few(method) from None


def _too_few(method: Method) -> InputError:
    return InputError(
        f"max_calls={method.settings.max_calls:,} ran out before there was any answer. Raise it, "
        "or give a `start` that fits the data."
    )
