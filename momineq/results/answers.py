"""Putting questions to a method. Each is computed once, and warns whenever it is asked."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import EmptySetWarning, InputError
from ..formula.restrictions import Hypothesis, ParameterText
from ..inference import misfit
from ..inference.answers import ConfidenceSet, TestBatch
from ..inference.base import Method, Question
from ..inference.estimate import IdentifiedInterval, SetEstimate
from ..numerics.base import Array, chunks
from ..numerics.budget import CallBudget, OutOfCalls, metered
from ..numerics.space import Constraint, ParameterFunction
from ..support.notes import Note, about, announce, one_question
from ..support.unchanged import Remembered
from ..support.workers import Workers, call

_UNSETTLED = Note("A search did not converge, so the set may be too small", warn=True)
_BETWEEN = Note(
    "Not rejected, since values on both sides are accepted, though the search found no accepted "
    "vector at this one"
)
_FIRST_STAGE = 60  # calls for each parameter, without which no best fit is found


class Metered:
    """A method, and the calls that its shared work took, which count towards each answer."""

    def __init__(self, method: Method, reserved: int) -> None:
        self.method = method
        self._settings = method.settings
        self._reserved = reserved  # calls that check the function before each question
        self._shared: CallBudget | None = None

    def prepare(self, search: bool) -> list[Note]:
        """Give the notes on all answers. With `search`, first do the work that they share."""
        method, limit = self.method, self._settings.max_calls
        least = min(0.8 * limit, _FIRST_STAGE * (1 + len(self._settings.names)))

        def work() -> list[Note]:
            if not search:
                return method.notes()
            method.prepare()
            return [*method.notes(), *method.notes_at(), *method.estimate.notes()]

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

    def stays_here(self, task: tuple[Callable[..., Any], Any, Question]) -> bool:
        """Say whether a task shares its search with others, and so gains nothing from workers."""
        ask, subject, question = task
        return (
            ask not in (_identified, _rejects)
            and self._settings.max_calls == np.inf
            and self._run(lambda: self.method.solves_together(subject, question), np.inf)[0]
        )

    def _copy(self) -> Method:
        """Copy the method's caches, so that work which is cut short reaches no other answer."""
        other = copy.copy(self.method)
        for name, value in vars(self.method).items():
            if isinstance(value, dict | SetEstimate):
                vars(other)[name] = copy.copy(value)
        return other

    def _run(self, work: Callable[[], Any], limit: float) -> tuple[Any, CallBudget]:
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


# An answer is kept under its kind, its subject and its level: ("set", "x", 0.05). The specification
# test has the subject "".
Key = tuple[str, str, float]

# Points in one task. They are fixed, so that n_jobs cannot change any rounding.
_POINTS, _WHOLE_VALUES, _SEARCHED_VALUES = 2_000, 500, 20


class Answers:
    """The answers of one fit so far. Every question passes through here, and so do its warnings."""

    def __init__(
        self,
        method: Method,
        text: ParameterText,
        workers: Workers,
        remembered: Sequence[Remembered] = (),
    ) -> None:
        self.method = method
        self.text = text
        self.workers = workers
        self._remembered = remembered
        self.known: dict[Key, Any] = {}
        self._metered = Metered(method, sum(not each.name for each in remembered))
        self._notes: list[Note] | None = None
        self._turn = threading.RLock()  # threads share the count of calls, so they take turns

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_turn": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _turn=threading.RLock())

    def check_functions(self, subjects: str = "") -> None:
        """Before any new work, make sure that the user's functions are still the same."""
        for each in self._remembered:
            if each.name in subjects:
                call(each.check)

    def _run(self, job: Callable[..., Any], tasks: Sequence[Any], title: str) -> Iterator[Any]:
        with self._turn:
            yield from self.workers.run(job, self._metered, tasks, title)

    def prepare(self, specification: bool = False, search: bool = True) -> list[Note]:
        """Do the work that all questions share. Announce and return the notes that bear on all."""
        with self._turn:
            if self._notes is None and search:
                self.check_functions()
                (self._notes,) = self._run(Metered.prepare, [True], "Reading the data")
            notes = call(self._metered.prepare, False) if self._notes is None else self._notes
        announce(note for note in notes if note.on_specification or not specification)
        return notes

    def _ask(
        self, subjects: Sequence[tuple[Key, Any]], title: str, hints: Array | None = None
    ) -> list[Any]:
        """Answer the questions that are new, keeping each as soon as it is finished."""
        direct = all(
            kind == "test" and misfit.direct_point(self.method, subject) is not None
            for (kind, _, _), subject in subjects
        )
        new = {key: subject for key, subject in subjects if key not in self.known}
        if new:
            self.check_functions(" ".join(name for _, name, _ in new))
        self.prepare(all(name == "" for (_, name, _), _ in subjects), search=not direct)
        slow = [subject for (kind, _, _), subject in new.items() if kind in ("set", "test")]
        announce([note for subject in slow for note in self.method.advice(subject)], at_once=True)
        tasks = {
            key: (_ASK[key[0]], subject, self._question(key[2], hints))
            for key, subject in new.items()
        }
        with self._turn:
            for key, task in list(tasks.items()) if self.workers.n_jobs != 1 else ():
                if call(self._metered.stays_here, task):
                    self.known[key] = call(self._metered.answer, tasks.pop(key))
        answers = self._run(Metered.answer, list(tasks.values()), title)
        for answer, key in zip(answers, tasks, strict=True):
            self.known[key] = answer
        return [self.known[key] for key, _ in subjects]

    def _question(self, alpha: float, hints: Array | None = None) -> Question:
        return Question(alpha, self.method.options.recenter, hints=hints)

    def _targets(self, names: Sequence[str]) -> list[ParameterFunction]:
        for name in names:
            if not isinstance(name, str):
                raise InputError(
                    f"A parameter is given by its name or an expression, not {name!r}. "
                    f"The parameters are {self.text.names}."
                )
        return [self.text.target(name) for name in names]

    def _each(self, kind: str, names: Sequence[str], alpha: float, title: str) -> list[Any]:
        pairs = zip(names, self._targets(names), strict=True)
        return self._ask([((kind, name, alpha), target) for name, target in pairs], title)

    def identified_intervals(self, names: Sequence[str]) -> list[IdentifiedInterval]:
        """Find the range of each name or expression over the sample identified set."""
        return self._identified_intervals(
            list(zip(names, self._targets(names), strict=True)), "set"
        )

    def _identified_intervals(
        self, asked: Sequence[tuple[str, ParameterFunction]], kind: str
    ) -> list[IdentifiedInterval]:
        """Where the moments hold nowhere, keep each range within its own confidence interval."""
        identified_intervals = self._ask(
            [(("identified", key, 0.0), each) for key, each in asked], "Identified set"
        )
        for (key, _), interval in zip(asked, identified_intervals, strict=True):
            announce(about(key if kind == "set" else "the prediction", interval.notes))
        if call(getattr, self.method.estimate, "holds"):
            return identified_intervals
        alpha, found = self.method.settings.alpha, []
        for (key, target), interval in zip(asked, identified_intervals, strict=True):
            question, ends = (kind, key, alpha), {interval.lower, interval.upper}
            if question in self.known or self._rejects(key, target, ends, alpha):
                (own,) = self._ask([(question, target)], "Confidence sets")
                if own.pieces:
                    lower, upper = np.clip(
                        [interval.lower, interval.upper], own.pieces[0][0], own.pieces[-1][1]
                    )
                    interval = replace(interval, lower=float(lower), upper=float(upper))
            found.append(interval)
        return found

    def _rejects(
        self, key: str, target: ParameterFunction, values: set[float], alpha: float
    ) -> bool:
        asked = [
            (("end", f"{key} at {value!r}", alpha), target.equals(value))
            for value in values
            if np.isfinite(value)
        ]
        return any(self._ask(asked, "Identified set"))

    @one_question()
    def corrected(self, names: Sequence[str]) -> list[tuple[float, float]]:
        """Give the hull of each name's 50% confidence set and its identified set."""
        found, halves = [], self._each("half", names, 0.5, "Corrected set")
        for name, inner, half in zip(names, self.identified_intervals(names), halves, strict=True):
            announce(about(name, half.notes))
            ends = [inner.lower, inner.upper, *np.ravel(half.pieces).tolist()]
            found.append((min(ends), max(ends)))
        return found

    def sets(self, names: Sequence[str], alpha: float) -> list[ConfidenceSet]:
        """Find the confidence set of each name or expression."""
        with one_question():
            sets = self._each("set", names, alpha, "Confidence sets")
            self._announce_sets(names, sets, alpha)
        return sets

    def linear(
        self, slopes: Array, alpha: float
    ) -> tuple[list[IdentifiedInterval], list[ConfidenceSet]]:
        """Find the range and the confidence set of each row of `slopes` times the parameters."""
        asked = [(repr(slope.tolist()), ParameterFunction.linear(slope)) for slope in slopes]
        with one_question():
            identified_intervals = self._identified_intervals(asked, "prediction")
            sets = self._ask(
                [(("prediction", key, alpha), each) for key, each in asked], "Predictions"
            )
            self._announce_sets(["the prediction"] * len(sets), sets, alpha)
        return identified_intervals, sets

    def _announce_sets(
        self, names: Sequence[str], sets: Sequence[ConfidenceSet], alpha: float
    ) -> None:
        for name, found in zip(names, sets, strict=True):
            announce(about(name, found.notes))
        if empty := [name for name, found in zip(names, sets, strict=True) if not found.pieces]:
            text = (
                f"The {100 * (1 - alpha):g}% confidence set of {', '.join(dict.fromkeys(empty))} "
                f"is empty: the data reject every value.{misfit.why_empty(self.method)}"
            )
            announce([Note(text, warn=True, category=EmptySetWarning)])

    def tests(self, hypotheses: Sequence[Hypothesis], alpha: float) -> list[TestBatch]:
        """Test some hypotheses."""
        with one_question():
            asked = [(("test", each.key, alpha), each.constraints) for each in hypotheses]
            found = [
                self._second_look(hypothesis, decision, alpha)
                for hypothesis, decision in zip(hypotheses, self._ask(asked, "Tests"), strict=True)
            ]
            for hypothesis, decision in zip(hypotheses, found, strict=True):
                announce(about(hypothesis.subject or hypothesis.text, decision.notes))
        return found

    def _second_look(self, hypothesis: Hypothesis, decision: TestBatch, alpha: float) -> TestBatch:
        """Test again where a search narrowly missed a point that the interval's search accepts."""
        if not (
            hypothesis.subject and decision.searched and alpha / 10 < decision.pvalue[0] <= alpha
        ):
            return decision
        (found,) = self._each("set", [hypothesis.subject], alpha, "Confidence sets")
        if not any(lower <= hypothesis.value <= upper for lower, upper in found.pieces):
            return decision
        asked = ("test", f"{hypothesis.key} from the set", alpha), hypothesis.constraints
        (again,) = self._ask([asked], "Tests", found.accepted_near(hypothesis.value))
        if again.pvalue[0] > alpha:
            return again
        accepted = TestBatch.decide(again.statistic, again.statistic, again.pvalue, alpha, again.df)
        return accepted.noting(*again.notes, _BETWEEN)

    @one_question()
    def points(self, points: Array, alpha: float) -> TestBatch:
        """Test whole parameter vectors."""
        self.check_functions()
        tasks = [points[part] for part in chunks(len(points), 1, _POINTS)]
        self.prepare(search=len(points) > 1 or not misfit.tests_directly(self.method))
        return self._batches(misfit.test_points, tasks, alpha, "Testing points")

    @one_question()
    def values(self, names: Sequence[str], values: Array, alpha: float) -> TestBatch:
        """Test that some names or expressions equal each row of `values`."""
        size = _WHOLE_VALUES if len(names) == len(self.text.names) else _SEARCHED_VALUES
        targets = self._targets(names)
        self.check_functions(" ".join(names))
        tasks = [(targets, values[part]) for part in chunks(len(values), 1, size)]
        self.prepare()
        return self._batches(misfit.test_values, tasks, alpha, "Testing values", ", ".join(names))

    def _batches(
        self,
        test: Callable[..., TestBatch],
        parts: Sequence[Any],
        alpha: float,
        title: str,
        subject: str = "",
    ) -> TestBatch:
        tasks = [(test, part, self._question(alpha)) for part in parts]
        found = TestBatch.join(list(self._run(Metered.answer, tasks, title)))
        announce(about(subject, found.notes))
        return found


def _identified(method: Method, target: ParameterFunction, _: Question) -> IdentifiedInterval:
    return method.estimate.interval(target)


def _half_set(method: Method, target: ParameterFunction, question: Question) -> ConfidenceSet:
    """Find the 50% set. Its notes would repeat those of the interval."""
    return ConfidenceSet(method.conf_set(target, question).pieces)


def _rejects(method: Method, null: Constraint, question: Question) -> bool:
    return bool(method.test([null], question).pvalue[0] <= question.alpha)


_ASK: dict[str, Callable[..., Any]] = {
    "identified": _identified,
    "end": _rejects,
    "test": misfit.test,
    "set": misfit.conf_set,
    "half": _half_set,
    "prediction": misfit.conf_set,
}
