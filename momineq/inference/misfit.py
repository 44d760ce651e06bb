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

_UNCHECKED = Note(
    "Whether the model's misfit decides this test is not checked, as that needs a search. "
    "recenter=True allows for it"
)

_CLEAR = 1.0  # standard errors: no other point of a null has a critical value that much higher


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
    """Bound the roots of the recentred test's critical values, given the plain test's."""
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
    found: TestBatch,
    again: Callable[[Question, Array], TestBatch],
    question: Question,
) -> TestBatch:
    """Test the rejected hypotheses `again` with recentring, and warn if any is then accepted."""
    rejected = np.flatnonzero((found.pvalue <= question.alpha) & np.isfinite(found.statistic))
    if not len(rejected) or (other := _recentred(method, question)) is None:
        return found
    if found.searched and isinstance(method, MomentMethod):
        roots = method.statistic.root(found.statistic[rejected])
        critical = method.statistic.root(found.critical_value[rejected])
        if (roots > _lifted(method, critical, other) + _CLEAR).all():
            return found
    if not (again(other, rejected).pvalue > question.alpha).any():
        return found
    text = (
        "The model's misfit, and not the value tested, decides this rejection, which recentring "
        f"would not make. Use {method.settings.remedy}"
    )
    return found.noting(Note(text, warn=True))


def tests_directly(method: Method) -> bool:
    """Say whether one whole vector of a user's function is tested with no search before it."""
    return method.settings.is_black_box and not (method.options.recenter or method.info.recentred)


def direct_point(method: Method, null: Sequence[Constraint]) -> Array | None:
    """Give the one vector that a hypothesis names, if it is to be tested with no search."""
    if not tests_directly(method):
        return None
    own = method.estimate.space
    named = ParameterSpace(*np.where(own.pinned, own.lower, [[-np.inf], [np.inf]])).restrict(null)
    return named.lower[None] if null and named.pinned.all() and not named.constraints else None


def test(method: Method, null: Sequence[Constraint], question: Question) -> TestBatch:
    """Test a hypothesis."""
    if (point := direct_point(method, null)) is not None:
        return test_points(method, point, question).at(point)
    found = method.test(null, question)
    if not null or question.recenter:
        return found
    if method.settings.is_black_box and not method.estimate.scaling.within(null).size:
        return found.noting(_UNCHECKED)
    with while_calls_last():
        return _checked(
            method, found, lambda other, _: method.test(null, other), question.about(null)
        )
    return found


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
    found = test_anywhere(method, points, question)
    if method.settings.is_black_box and len(points) == 1:
        is_tested = tests_directly(method) and np.isfinite(found.statistic[0])
        notes = method.notes_at(points) if is_tested else []
        return found.noting(*of_one_answer(notes), _UNCHECKED)
    return _checked(
        method, found, lambda other, rows: test_anywhere(method, points[rows], other), question
    )


def test_values(
    method: Method, asked: tuple[Sequence[ParameterFunction], Array], question: Question
) -> TestBatch:
    """Test many values of some functions. Only the two least rejected are checked for misfit."""
    targets, values = asked
    found = method.test_values(*asked, question)

    def again(other: Question, rows: Array) -> TestBatch:
        least = rows[np.argsort(found.statistic[rows])[:2]]
        return method.test_values(targets, values[least], other)

    return _checked(method, found, again, question)


def conf_set(method: Method, target: ParameterFunction, question: Question) -> ConfidenceSet:
    """Find a confidence set. Tests beyond its ends show if the recentred one is much longer."""
    watch = Undefined(target)
    try:
        found = watch.checked(method.conf_set(watch.target, question), method, question)
    except OutOfCalls:  # before any value was judged: only the best fit is known
        best = method.estimate.centre[None]
        values = target(best)[method.test_points(best, question).pvalue > question.alpha].tolist()
        return ConfidenceSet([(value, value) for value in values])
    with while_calls_last():
        return _checked_length(method, found, target, question)
    return found


def _checked_length(
    method: Method, found: ConfidenceSet, target: ParameterFunction, question: Question
) -> ConfidenceSet:
    if not found.pieces or not _may_recentre(method):
        return found
    ends = found.pieces[0][0], found.pieces[-1][1]
    more = (ends[1] - ends[0]) * (1 / method.info.short_share - 1)
    if not np.isfinite(more):
        return found
    beyond = np.array(ends) + np.array([-0.5, 0.5]) * more
    if (
        not method.may_recentre_to(target, beyond, question)
        or (other := _recentred(method, question)) is None
    ):
        return found
    if found.critical_roots and isinstance(method, MomentMethod):
        # Beyond an end, the statistic's root rises at least as fast as on the way to it.
        roots = np.array(found.critical_roots)
        lowest = method.statistic.root(np.array(method.misfit.least))
        halfway_out = roots + (roots - lowest) * (1 / method.info.short_share - 1) / 2
        if (halfway_out > _lifted(method, roots, other.about(target))).all():
            return found

    def reaches(side: int, share: float) -> bool:
        value = ends[side] + (2 * side - 1) * share * more
        return method.accepts(target.equals(value), other)

    halfway = [side for side in (0, 1) if reaches(side, 0.5)]
    if len(halfway) < 2 and not any(reaches(side, 1.0) for side in halfway):
        return found
    text = (
        "The model's misfit, and not precision, makes this interval short: the recentred one is "
        f"much longer. Use {method.settings.remedy}"
    )
    return found.noting(Note(text, warn=True))
