"""The cache between the results and a method.

Each test or set is computed once. Its warnings are raised every time that it is asked for.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..estimands.base import Fit
from ..exceptions import EmptySetWarning, InputError
from ..formula.restrictions import Hypothesis
from ..inference import misfit
from ..inference.answers import ConfidenceSet, TestBatch
from ..inference.base import Question
from ..inference.estimate import IdentifiedInterval
from ..inference.plain_forms import PlainForm, plain_form, plain_null
from ..numerics.base import Array, chunks
from ..numerics.space import Constraint, ParameterFunction
from ..support.notes import Note, about, announce, one_question
from ..support.workers import Workers, call
from .tasks import ASK, Metered, plain

# The note on a test that is overruled, because its value lies inside the confidence set.
_BETWEEN = Note(
    "Not rejected, since values on both sides are accepted, though the search found no accepted "
    "vector at this one"
)

# An answer is kept under its kind, its subject and its level: ("set", "x", 0.05). The specification
# test has the subject "".
Key = tuple[str, str, float]

# How many points one task tests. The sizes are fixed, so that n_jobs cannot change any rounding.
_POINTS = 2_000  # whole parameter vectors
_WHOLE_VALUES = 500  # values of as many functions as there are parameters
_SEARCHED_VALUES = 20  # other values, each of which needs a search over the remaining parameters


class Answers:
    """The answers of one fit so far, which `known` holds by their `Key`.

    Every question passes through here, and so do its warnings. With `advises`, the method's advice
    on a slow search is shown before that search begins.
    """

    def __init__(self, fit: Fit, workers: Workers, advises: bool = True) -> None:
        self.method = fit.method
        self.text = fit.text
        self.workers = workers
        self._advises = advises
        self._remembered = fit.remembered
        self.known: dict[Key, Any] = {}
        self._forms: dict[str, PlainForm] = {}
        # Checking that the user's function is unchanged takes a call, which counts to `max_calls`.
        reserved = sum(not each.name for each in fit.remembered)
        self._metered = Metered(fit.method, reserved, fit.if_misfit)
        self._notes: list[Note] | None = None
        self._lock = threading.RLock()  # threads share the count of calls, so they take turns

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def check_functions(self, subjects: str = "") -> None:
        """Before any new work, make sure that the user's functions are still the same.

        A derived function is checked only if its name occurs in the text `subjects`.
        """
        for each in self._remembered:
            if each.name in subjects:
                call(each.check)

    def _run(self, job: Callable[..., Any], tasks: Sequence[Any], title: str) -> Iterator[Any]:
        with self._lock:
            yield from self.workers.run(job, self._metered, tasks, title)

    def prepare(self, specification: bool = False, search: bool = True) -> list[Note]:
        """Do the work that all questions share. Announce and return the notes on the whole fit.

        With `specification`, announce only those that bear on the specification test. Without
        `search`, skip the shared work, such as the search for the best fit.
        """
        with self._lock:
            if self._notes is None and search:
                self.check_functions()
                (self._notes,) = self._run(Metered.prepare, [True], "Reading the data")
            notes = call(self._metered.prepare, False) if self._notes is None else self._notes
        announce(note for note in notes if note.on_specification or not specification)
        return notes

    def _ask(
        self, subjects: Sequence[tuple[Key, Any]], title: str, hints: Array | None = None
    ) -> list[Any]:
        """Give the answer for each key and subject, and compute those that are not yet known.

        Each is kept as soon as it is finished. `title` labels the progress bar, and `hints` are
        parameter vectors from which searches also start.
        """
        # A test of one whole vector may need no search for the best fit.
        direct = all(
            kind == "test" and misfit.direct_point(self.method, subject) is not None
            for (kind, _, _), subject in subjects
        )
        new = {key: subject for key, subject in subjects if key not in self.known}
        if new:
            self.check_functions(" ".join(name for _, name, _ in new))
        is_specification = all(name == "" for (_, name, _), _ in subjects)
        self.prepare(is_specification, search=not direct)
        slow = [plain(subject) for key, subject in new.items() if key[0] in ("set", "test")]
        if self._advises:
            announce([note for each in slow for note in self.method.advice(each)], at_once=True)
        tasks = {
            key: (ASK[key[0]], subject, self._question(key[2], hints))
            for key, subject in new.items()
        }
        with self._lock:
            if self.workers.n_jobs != 1:  # tasks that share one search are run in this process
                for key, task in list(tasks.items()):
                    if call(self._metered.stays_here, task):
                        self.known[key] = call(self._metered.answer, tasks.pop(key))
        answers = self._run(Metered.answer, list(tasks.values()), title)
        for answer, key in zip(answers, tasks, strict=True):
            self.known[key] = answer
        return [self.known[key] for key, _ in subjects]

    def _question(self, alpha: float, hints: Array | None = None) -> Question:
        return Question(alpha, self.method.options.recenter, hints=hints)

    def forms(self, names: Sequence[str]) -> list[PlainForm]:
        """Read some names or expressions, each in its plainest form."""
        for name in names:
            if not isinstance(name, str):
                raise InputError(
                    f"A parameter is given by its name or an expression, not {name!r}. "
                    f"The parameters are {self.text.names}."
                )
            if name not in self._forms:
                target = self.text.target(name)
                self._prepare_to_probe([target], name)
                self._forms[name] = call(plain_form, target, self.method)
        return [self._forms[name] for name in names]

    def _prepare_to_probe(self, functions: Sequence[ParameterFunction], subject: str) -> None:
        """Find the estimate, around which a nonlinear function is probed."""
        if any(each.slope is None for each in functions):
            self.check_functions(subject)
            self.prepare()

    def _null(self, hypothesis: Hypothesis) -> list[Constraint]:
        """Give a hypothesis as constraints on the parameters, in their plainest form."""
        self._prepare_to_probe([each.value for each in hypothesis.constraints], hypothesis.key)
        return call(plain_null, hypothesis.constraints, self.method)

    def _each(self, kind: str, names: Sequence[str], alpha: float, title: str) -> list[Any]:
        """Ask one kind of question of each name or expression."""
        pairs = zip(names, self.forms(names), strict=True)
        return self._ask([((kind, name, alpha), form) for name, form in pairs], title)

    def identified_intervals(self, names: Sequence[str]) -> list[IdentifiedInterval]:
        """Find the range of each name or expression over the sample identified set."""
        return self._identified_intervals(list(zip(names, self.forms(names), strict=True)), "set")

    def _identified_intervals(
        self, asked: Sequence[tuple[str, PlainForm]], kind: str
    ) -> list[IdentifiedInterval]:
        """Find each function's range over the sample identified set.

        If no value satisfies the sample moments, the range is over the least violated ones, which
        the test may reject. It is then clipped to its confidence interval, whose key has this
        `kind`.
        """
        identified_intervals = self._ask(
            [(("identified", key, 0.0), each) for key, each in asked], "Identified set"
        )
        for (key, _), interval in zip(asked, identified_intervals, strict=True):
            announce(about(key if kind == "set" else "the prediction", interval.notes))
        if call(getattr, self.method.estimate, "holds"):
            return identified_intervals
        alpha = self.method.settings.alpha
        clipped = []
        for (key, target), interval in zip(asked, identified_intervals, strict=True):
            question = (kind, key, alpha)
            ends = {interval.lower, interval.upper}
            if question in self.known or self._rejects(key, target, ends, alpha):
                (confidence_set,) = self._ask([(question, target)], "Confidence sets")
                if confidence_set.pieces:
                    lower, upper = np.clip(
                        [interval.lower, interval.upper],
                        confidence_set.pieces[0][0],
                        confidence_set.pieces[-1][1],
                    )
                    interval = replace(interval, lower=float(lower), upper=float(upper))
            clipped.append(interval)
        return clipped

    def _rejects(self, key: str, target: PlainForm, values: set[float], alpha: float) -> bool:
        """Say whether the test rejects any of these finite values of a function."""
        asked = [
            (("end", f"{key} at {value!r}", alpha), target.equals(value))
            for value in values
            if np.isfinite(value)
        ]
        return any(self._ask(asked, "Identified set"))

    def half_sets(self, names: Sequence[str], recentred: bool = False) -> list[ConfidenceSet]:
        """Find the 50% confidence set of each name or expression."""
        return self._each("recentred half" if recentred else "half", names, 0.5, "Corrected set")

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
        asked = [
            (repr(slope.tolist()), plain_form(ParameterFunction.linear(slope), self.method))
            for slope in slopes
        ]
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
        """Raise the warnings of some confidence sets, and one more if any is empty."""
        for name, each in zip(names, sets, strict=True):
            announce(about(name, each.notes))
        if empty := [name for name, each in zip(names, sets, strict=True) if not each.pieces]:
            text = (
                f"The {100 * (1 - alpha):g}% confidence set of {', '.join(dict.fromkeys(empty))} "
                f"is empty: the data reject every value.{misfit.why_empty(self.method)}"
            )
            announce([Note(text, warn=True, category=EmptySetWarning)])

    def tests(self, hypotheses: Sequence[Hypothesis], alpha: float) -> list[TestBatch]:
        """Test some hypotheses."""
        with one_question():
            asked = [(("test", each.key, alpha), self._null(each)) for each in hypotheses]
            decisions = [
                self._second_look(hypothesis, decision, alpha)
                for hypothesis, decision in zip(hypotheses, self._ask(asked, "Tests"), strict=True)
            ]
            for hypothesis, decision in zip(hypotheses, decisions, strict=True):
                announce(about(hypothesis.subject or hypothesis.text, decision.notes))
        return decisions

    def _second_look(self, hypothesis: Hypothesis, decision: TestBatch, alpha: float) -> TestBatch:
        """Make a rejection agree with the confidence set, if the test's search missed a point.

        Where the set contains the rejected value, the test is run again from the accepted vectors
        near it. If it still rejects, it is overruled, with a note.
        """
        if not (hypothesis.subject and decision.searched and decision.pvalue[0] <= alpha):
            return decision
        if self.method.has_dear_intervals and decision.pvalue[0] <= alpha / 10:
            return decision  # so clear a rejection is not worth a slow interval
        (confidence_set,) = self._each("set", [hypothesis.subject], alpha, "Confidence sets")
        if not any(lower <= hypothesis.value <= upper for lower, upper in confidence_set.pieces):
            return decision
        asked = ("test", f"{hypothesis.key} from the set", alpha), self._null(hypothesis)
        (retest,) = self._ask([asked], "Tests", confidence_set.accepted_near(hypothesis.value))
        if retest.pvalue[0] > alpha:
            return retest
        return retest.against(retest.statistic[0], alpha).noting(_BETWEEN)

    def behind(
        self, ask: Callable[..., Any], hypothesis: Hypothesis, decision: TestBatch, alpha: float
    ) -> Array | None:
        """Compute a test's deciding vector or its draws, without repeating its warnings."""
        with one_question(warn=False):
            self.check_functions(hypothesis.key)
            task = ask, (self._null(hypothesis), decision), self._question(alpha)
            with self._lock:
                return call(self._metered.answer, task)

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
        forms = self.forms(names)
        self.check_functions(" ".join(names))
        targets, columns = zip(*map(PlainForm.of_values, forms, values.T), strict=True)
        values = np.column_stack(columns)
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
        """Run `test` on each part of the points, join the results and raise their warnings."""
        tasks = [(test, part, self._question(alpha)) for part in parts]
        decisions = TestBatch.join(list(self._run(Metered.answer, tasks, title)))
        announce(about(subject, decisions.notes))
        return decisions
