"""The work behind one answer, within the user's limit on calls. It may run in another process."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..inference import misfit
from ..inference.answers import ConfidenceSet
from ..inference.base import Method, Question
from ..inference.estimate import IdentifiedInterval, SetEstimate
from ..inference.plain_forms import PlainForm
from ..numerics.budget import CallBudget, OutOfCalls, metered, while_calls_last
from ..numerics.space import Constraint
from ..support.notes import Note

# The warning on an answer whose search stopped while it was still improving.
_UNSETTLED = Note("A search did not converge, so the set may be too small", warn=True)
# The shared work gets half of `max_calls`, or more if it would otherwise have under this many calls
# for each parameter, which the search for the best fit needs.
_CALLS_PER_PARAMETER = 60
# How far the search for a linear function's endpoint may fall short, as a share of the interval.
_MAY_MISS = 0.1


class Metered:
    """A method whose calls of the user's function are counted against `max_calls`.

    The calls of the work that all questions share count towards each answer. `if_misfit` holds the
    notes to add if no value satisfies the sample moments.
    """

    def __init__(self, method: Method, reserved: int, if_misfit: Sequence[Note]) -> None:
        self._if_misfit = if_misfit
        self.method = method
        self._settings = method.settings
        self._reserved = reserved  # calls that check the function before each question
        self._shared: CallBudget | None = None

    def prepare(self, search: bool) -> list[Note]:
        """Give the notes on all answers. With `search`, first do the work that they share."""
        method = self.method
        limit = self._settings.max_calls
        least_calls = min(0.8 * limit, _CALLS_PER_PARAMETER * (1 + len(self._settings.names)))

        def work() -> list[Note]:
            if not search:
                return method.notes()
            method.prepare()
            misfit_notes = () if not self._if_misfit or method.estimate.holds else self._if_misfit
            return [*method.notes(), *method.notes_at(), *method.estimate.notes(), *misfit_notes]

        notes, budget = self._run(work, max(limit / 2, least_calls))
        self._shared = budget if search else self._shared
        return notes

    def answer(self, task: tuple[Callable[..., Any], Any, Question]) -> Any:
        """Call ``ask(method, subject, question)``, and add a warning if a search stopped early."""
        ask, subject, question = task
        limit = self._settings.max_calls
        method = self._copy() if limit < np.inf else self.method
        result, budget = self._run(lambda: ask(method, subject, question), limit)
        if not hasattr(result, "notes") or (budget.settled and not budget.ran_out):
            return result
        if budget.ran_out and getattr(result, "pieces", None) == []:
            raise self._too_few()
        text = (
            f"The search stopped at max_calls={limit:,}, so an interval may be too short, and a "
            "test may reject wrongly"
        )
        note = Note(text, warn=True) if budget.ran_out else _UNSETTLED
        return replace(result, notes=(*result.notes, note))

    def stays_here(self, task: tuple[Callable[..., Any], Any, Question]) -> bool:
        """Say whether a task shares its search with others, and so gains nothing from workers."""
        ask, subject, question = task
        return (
            ask not in (identified, rejects)
            and self._settings.max_calls == np.inf
            and self._run(lambda: self.method.solves_together(plain(subject), question), np.inf)[0]
        )

    def _copy(self) -> Method:
        """Copy the method's caches, so that work which is cut short reaches no other answer."""
        other = copy.copy(self.method)
        for name, value in vars(self.method).items():
            if isinstance(value, dict | SetEstimate):
                vars(other)[name] = copy.copy(value)
        return other

    def _run(self, work: Callable[[], Any], limit: float) -> tuple[Any, CallBudget]:
        """Do some work within a limit on calls. Return its result and the record of its calls."""
        with metered(self._settings.memory, limit - self._reserved, self._shared) as budget:
            try:
                return work(), budget
            except OutOfCalls:
                raise self._too_few() from None

    def _too_few(self) -> InputError:
        return InputError(
            f"max_calls={self._settings.max_calls:,} ran out before there was any answer. Raise "
            "it, or give a `start` that fits the data."
        )


def plain(subject: Any) -> Any:
    """Give a question's subject as the method sees it."""
    return subject.plain if isinstance(subject, PlainForm) else subject


def identified(method: Method, form: PlainForm, _: Question) -> IdentifiedInterval:
    """Find a function's range over the estimated set.

    Here and below, the plain form is tried first. The function as the user wrote it is searched
    only if the link between the two is not monotone on the result.
    """
    estimate = method.estimate
    return form.interval(estimate.interval(form.plain)) or estimate.interval(form.given)


def conf_set(method: Method, form: PlainForm, question: Question) -> ConfidenceSet:
    """Find a function's confidence set."""
    confidence_set = form.conf_set(misfit.conf_set(method, form.plain, question))
    confidence_set = confidence_set or misfit.conf_set(method, form.given, question)
    with while_calls_last():
        return _reaching_zero(method, form, confidence_set, question)
    return confidence_set  # the calls ran out during that last check


def _reaching_zero(
    method: Method, form: PlainForm, confidence_set: ConfidenceSet, question: Question
) -> ConfidenceSet:
    """Extend a set to zero, if its search stopped just short and the test accepts zero."""
    is_curved = form.plain.slope is None
    if not confidence_set.pieces or not (confidence_set.image or is_curved):
        return confidence_set
    lower = confidence_set.pieces[0][0]
    upper = confidence_set.pieces[-1][1]
    distance = max(lower, -upper)
    # The search for a nonlinear function's endpoint may fall short by the interval's whole width.
    may_miss = (upper - lower) * (1.0 if is_curved else _MAY_MISS)
    if not 0 < distance < may_miss < np.inf:
        return confidence_set
    if not method.accepts(form.equals(0.0), question):
        return confidence_set
    ends = np.ravel(confidence_set.pieces)
    ends[0 if lower > 0 else -1] = 0.0
    return replace(
        confidence_set, pieces=[(first, last) for first, last in ends.reshape(-1, 2).tolist()]
    )


def half_set(method: Method, form: PlainForm, question: Question) -> ConfidenceSet:
    """Find the 50% confidence set, without its notes, which would repeat the interval's."""
    through_link = form.conf_set(method.conf_set(form.plain, question))
    return ConfidenceSet((through_link or method.conf_set(form.given, question)).pieces)


def recentred_half_set(method: Method, form: PlainForm, question: Question) -> ConfidenceSet:
    """Find the recentred 50% set."""
    return half_set(method, form, replace(question, recenter=True))


def rejects(method: Method, null: Constraint, question: Question) -> bool:
    """Say whether the test rejects one constraint."""
    return bool(method.test([null], question).pvalue[0] <= question.alpha)


# The function that answers each kind of question. The kind is the first part of an answer's key.
ASK: dict[str, Callable[..., Any]] = {
    "identified": identified,
    "end": rejects,
    "test": misfit.test,
    "set": conf_set,
    "half": half_set,
    "recentred half": recentred_half_set,
    "prediction": conf_set,
}
