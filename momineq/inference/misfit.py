"""A method's answers, with a warning wherever the model's misfit decides them.

If the sample moments hold nowhere, a rejection is tested again with recentring, and so are values
beyond the ends of an interval.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..numerics.base import Array
from ..numerics.budget import OutOfCalls, while_calls_last
from ..numerics.space import Constraint, ParameterFunction, ParameterSpace
from ..support.notes import Note, of_one_answer
from .answers import ConfidenceSet, TestBatch
from .base import Method, MomentMethod, Question, test_anywhere
from .undefined import Undefined

# For one whole vector of a user's function, where the check would need a search.
_UNCHECKED = Note(
    "Not checked: whether misspecification caused this rejection. recenter=True allows for it"
)

_CLEAR = 1.0  # standard errors past the recentred critical value, beyond which no check is needed


def _may_recentre(method: Method) -> bool:
    """Say whether recentring is off, and might change an answer."""
    return not (method.options.recenter or method.info.recentred or method.estimate.holds)


def _recentred(method: Method, question: Question) -> Question | None:
    """Give the recentred question, unless that is the same one, or cannot be answered."""
    if not _may_recentre(method) or (
        isinstance(method, MomentMethod) and np.isinf(method.misfit.least)
    ):
        return None
    return replace(question, recenter=True)


def _lifted(method: MomentMethod, roots: Array, question: Question) -> Array:
    """Give upper bounds on the roots of the recentred critical values, from the plain ones."""
    if (recentring := method.recentring(question)) is None:  # it recentres in a way of its own
        return np.full_like(roots, np.inf)
    statistic = method.statistic
    allowed = recentring.allowed(roots**statistic.degree, question.alpha)
    return statistic.root(recentring.misfit.least + allowed)


def why_empty(method: Method) -> str:
    """Explain an empty confidence set, and name the remedy if there is one."""
    remedy = f" To get an interval, use {method.settings.remedy}." if _may_recentre(method) else ""
    return method.estimate.why_empty() + remedy


def of_rejection(method: Method, pvalue: float, alpha: float) -> list[Note]:
    """Warn if the specification test rejects, unless the method itself has."""
    if pvalue > alpha or (method.info.warns_of_rejection and alpha <= method.settings.alpha):
        return []
    remedy = f" Consider {method.settings.remedy}." if _may_recentre(method) else ""
    text = f"The specification test rejects the model (p-value {pvalue:.3f})"
    return [Note(f"{text}, so the intervals may mislead.{remedy}", warn=True)]


def _checked(
    method: Method,
    tests: TestBatch,
    again: Callable[[Question, Array], TestBatch],
    question: Question,
) -> TestBatch:
    """Test the rejected hypotheses `again` with recentring, and warn if any is then accepted."""
    rejected = np.flatnonzero((tests.pvalue <= question.alpha) & np.isfinite(tests.statistic))
    if not len(rejected) or (recentred := _recentred(method, question)) is None:
        return tests
    if tests.searched and isinstance(method, MomentMethod):
        roots = method.statistic.root(tests.statistic[rejected])
        critical = method.statistic.root(tests.critical_value[rejected])
        if (roots > _lifted(method, critical, recentred) + _CLEAR).all():
            return tests
    if not (again(recentred, rejected).pvalue > question.alpha).any():
        return tests
    text = (
        "The model's misfit, and not the value tested, decides this rejection, which recentring "
        f"would not make. Use {method.settings.remedy}"
    )
    return tests.noting(Note(text, warn=True))


def tests_directly(method: Method) -> bool:
    """Say whether one whole vector of a user's function is tested with no search before it."""
    return method.settings.is_black_box and not (method.options.recenter or method.info.recentred)


def direct_point(method: Method, null: Sequence[Constraint]) -> Array | None:
    """Give the one vector that a hypothesis names, if it is to be tested with no search."""
    if not tests_directly(method):
        return None
    space = method.estimate.space
    named = ParameterSpace(*np.where(space.pinned, space.lower, [[-np.inf], [np.inf]])).restrict(
        null
    )
    return named.lower[None] if null and named.pinned.all() and not named.constraints else None


def test(method: Method, null: Sequence[Constraint], question: Question) -> TestBatch:
    """Test a hypothesis."""
    if (point := direct_point(method, null)) is not None:
        return test_points(method, point, question).at(point)
    decision = method.test(null, question)
    if not null or question.recenter:
        return decision
    if method.settings.is_black_box and not method.estimate.scaling.within(null).size:
        return decision.noting(_UNCHECKED)
    with while_calls_last():
        return _checked(
            method,
            decision,
            lambda recentred, _: method.test(null, recentred),
            question.about(null),
        )
    return decision


def deciding_point(
    method: Method, tested: tuple[Sequence[Constraint], TestBatch], _: Question
) -> Array | None:
    """Give the parameter vector that decided a test. An impossible null has none."""
    null, decision = tested
    if (point := direct_point(method, null)) is not None:
        return point[0]
    if np.isinf(decision.statistic[0]) and not method.estimate.allows(null):
        return None
    return method.deciding_point(null, decision)


def draws_behind(
    method: Method, tested: tuple[Sequence[Constraint], TestBatch], question: Question
) -> Array | None:
    """Give the simulated statistics behind a test's critical value."""
    null, decision = tested
    return method.draws_behind(null, question, decision) if decision.statistic[0] < np.inf else None


def test_points(method: Method, points: Array, question: Question) -> TestBatch:
    """Test whole parameter vectors."""
    tests = test_anywhere(method, points, question)
    if method.settings.is_black_box and len(points) == 1:
        is_tested = tests_directly(method) and np.isfinite(tests.statistic[0])
        notes = method.notes_at(points) if is_tested else []
        return tests.noting(*of_one_answer(notes), _UNCHECKED)
    return _checked(
        method,
        tests,
        lambda recentred, rows: test_anywhere(method, points[rows], recentred),
        question,
    )


def test_values(
    method: Method, asked: tuple[Sequence[ParameterFunction], Array], question: Question
) -> TestBatch:
    """Test many values of some functions. Only the two least rejected are checked for misfit."""
    targets, values = asked
    tests = method.test_values(*asked, question)

    def again(recentred: Question, rows: Array) -> TestBatch:
        least = rows[np.argsort(tests.statistic[rows])[:2]]
        return method.test_values(targets, values[least], recentred)

    return _checked(method, tests, again, question)


def conf_set(method: Method, target: ParameterFunction, question: Question) -> ConfidenceSet:
    """Find a confidence set. Tests beyond its ends show if the recentred one is much longer."""
    watch = Undefined(target)
    try:
        interval = watch.checked(method.conf_set(watch.target, question), method, question)
    except OutOfCalls:  # before any value was judged: only the best fit is known
        best = method.estimate.centre[None]
        values = target(best)[method.test_points(best, question).pvalue > question.alpha].tolist()
        return ConfidenceSet([(value, value) for value in values])
    with while_calls_last():
        return _checked_length(method, interval, target, question)
    return interval


def _checked_length(
    method: Method, interval: ConfidenceSet, target: ParameterFunction, question: Question
) -> ConfidenceSet:
    """Warn if the interval is shorter than `short_share` of the recentred one.

    To save a search, we run recentred tests at a few values beyond its ends. It is short if both
    ends could move out by half the extra length, or one by all of it.
    """
    if not interval.pieces or not _may_recentre(method):
        return interval
    ends = interval.pieces[0][0], interval.pieces[-1][1]
    extra_length = (ends[1] - ends[0]) * (1 / method.info.short_share - 1)
    if not np.isfinite(extra_length):
        return interval
    beyond = np.array(ends) + np.array([-0.5, 0.5]) * extra_length
    if (
        not method.may_recentre_to(target, beyond, question)
        or (recentred := _recentred(method, question)) is None
    ):
        return interval
    if interval.critical_roots and isinstance(method, MomentMethod):
        # Beyond an end, the statistic's root rises at least as fast as on the way to it.
        roots = np.array(interval.critical_roots)
        lowest = method.statistic.root(np.array(method.misfit.least))
        halfway_out = roots + (roots - lowest) * (1 / method.info.short_share - 1) / 2
        if (halfway_out > _lifted(method, roots, recentred.about(target))).all():
            return interval

    def reaches(side: int, share: float) -> bool:
        value = ends[side] + (2 * side - 1) * share * extra_length
        return method.accepts(target.equals(value), recentred)

    halfway = [side for side in (0, 1) if reaches(side, 0.5)]
    if len(halfway) < 2 and not any(reaches(side, 1.0) for side in halfway):
        return interval
    text = (
        "The model's misfit, and not precision, makes this interval short: the recentred one is "
        f"much longer. Use {method.settings.remedy}"
    )
    return interval.noting(Note(text, warn=True))
