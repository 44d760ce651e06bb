"""A check that a user's function still gives what it gave.

Answers are computed when they are first asked for. By then a function that reads a loop variable,
or any other global, may describe another model.
"""

from collections.abc import Callable

import numpy as np

from ..exceptions import InputError
from ..numerics.base import Array
from .notes import current_question

# Two calls may differ by this share of the values' spread, as when the function runs a solver.
_NOISE = 1e-5
# They may also differ by this share of each value's size.
_ROUNDING = 1e-10


class Remembered:
    """A function's value at one point, kept in order to check that it does not change.

    The value's last axis runs over the rows, if there are any. `what` describes the function in the
    error. A function with a `name` is checked only for questions that use that name.
    """

    def __init__(self, what: str, evaluate: Callable[[], Array], name: str = "") -> None:
        self.name = name
        self._checked_for: object | None = None
        self._what = what
        self._evaluate = evaluate
        self._value = evaluate().copy()
        # A function that draws its own random numbers never repeats itself, so it has no check.
        self._repeats = self._is_same(evaluate())

    def _is_same(self, value: Array) -> bool:
        """Say whether a new value equals the kept one, up to noise and rounding."""
        if value.shape != self._value.shape:
            return False
        finite = np.where(np.abs(self._value) < 1e100, self._value, 0.0)
        tolerance = _NOISE * finite.std(axis=-1, keepdims=True) + _ROUNDING * np.abs(finite)
        return bool(
            np.isclose(value, self._value, rtol=_ROUNDING, atol=tolerance, equal_nan=True).all()
        )

    def check(self) -> None:
        """Refuse to go on if the function has changed. Each question evaluates it just once."""
        question = current_question()
        if not self._repeats or (question is not None and question is self._checked_for):
            return
        if not self._is_same(self._evaluate()):
            raise changed(self._what)
        self._checked_for = question


def changed(what: str) -> InputError:
    """Make the error which says that a function has changed, and how to prevent that."""
    return InputError(
        f"{what} has changed: it no longer gives the value that it gave at first. Answers are "
        "computed when you ask for them, so they would describe another model. If it reads a loop "
        "variable or a global, bind that value, as with a default `width=width`, or "
        "ask for the answers inside the loop."
    )
