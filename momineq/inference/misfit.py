"""A method's answers, with a warning wherever the model's misfit decides them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..numerics.base import Array
from ..numerics.budget import OutOfCalls, while_calls_last
from ..numerics.space import Constraint, ParameterFunction, ParameterSpace
from ..support.notes import Note
from .answers import ConfidenceSet, TestBatch
from .base import Method, MomentMethod

_UNCHECKED = Note(
    "Whether the model's misfit decides this test is not checked, as that needs a search. "
    "recenter=True allows for it"
)


def _other(method: Method) -> Method | None:
    """Give the recentred method, unless the moments are in no doubt or cannot be recentred."""
    other = method.recentred()
    misfit = getattr(other, "misfit", None)
    return None if misfit is not None and np.isinf(misfit.least) else other


def _checked(
    method: Method, found: TestBatch, again: Callable[[Method, Array], TestBatch], alpha: float
) -> TestBatch:
    """Test the rejected hypotheses `again` with recentring, and warn if any then stands."""
    rejected = np.flatnonzero((found.pvalue <= alpha) & np.isfinite(found.statistic))
    if not len(rejected) or (other := _other(method)) is None:
        return found
    if not (again(other, rejected).pvalue > alpha).any():
        return found
    text = (
        "The model's misfit, and not the value tested, decides this rejection, which recentring "
        f"would not make. Use {method.remedies()}"
    )
    return found.noting(Note(text, warn=True))


def direct_point(method: Method, null: Sequence[Constraint]) -> Array | None:
    """Give the one vector that a hypothesis names, if it is to be tested with no search."""
    if not method.tests_directly:
        return None
    assert isinstance(method, MomentMethod)
    own = method.problem.space
    named = ParameterSpace(*np.where(own.pinned, own.lower, [[-np.inf], [np.inf]])).restrict(null)
    return named.lower[None] if null and named.pinned.all() and not named.constraints else None


def test(
    method: Method, null: Sequence[Constraint], alpha: float, hints: Array | None
) -> TestBatch:
    """Test a hypothesis."""
    if (point := direct_point(method, null)) is not None:
        return test_points(method, point, alpha)
    found = method.test(null, alpha, hints)
    if not null or method.options.recenter:
        return found
    if method.settings.is_black_box and not method.scaling.within(null).size:
        return found.noting(_UNCHECKED)
    with while_calls_last():
        return _checked(method, found, lambda other, _: other.test(null, alpha, hints), alpha)
    return found


def test_points(method: Method, points: Array, alpha: float) -> TestBatch:
    """Test whole parameter vectors."""
    found = method.test_anywhere(points, alpha)
    if method.settings.is_black_box and len(points) == 1:
        return found.noting(_UNCHECKED)
    return _checked(
        method, found, lambda other, rows: other.test_anywhere(points[rows], alpha), alpha
    )


def test_values(
    method: Method, targets: Sequence[ParameterFunction], values: Array, alpha: float
) -> TestBatch:
    """Test many values of some functions. Only the least rejected are checked."""
    found = method.test_values(targets, values, alpha)

    def again(other: Method, rows: Array) -> TestBatch:
        return other.test_values(
            targets, values[rows[np.argsort(found.statistic[rows])[:2]]], alpha
        )

    return _checked(method, found, again, alpha)


def conf_set(method: Method, target: ParameterFunction, alpha: float) -> ConfidenceSet:
    """Find a confidence set. Tests beyond its ends show if the recentred one is much longer."""
    try:
        found = method.conf_set(target, alpha)
    except OutOfCalls:  # before any value was judged: only the best fit is known
        best = method.centre[None]
        values = target(best)[method.test_points(best, alpha).pvalue > alpha].tolist()
        return ConfidenceSet([(value, value) for value in values])
    with while_calls_last():
        return _checked_length(method, found, target, alpha)
    return found


def _checked_length(
    method: Method, found: ConfidenceSet, target: ParameterFunction, alpha: float
) -> ConfidenceSet:
    if not found.pieces or (other := _other(method)) is None:
        return found
    ends = found.pieces[0][0], found.pieces[-1][1]
    more = (ends[1] - ends[0]) * (1 / method.shorter - 1)
    if not np.isfinite(more):
        return found

    def reaches(side: int, share: float) -> bool:
        value = ends[side] + (2 * side - 1) * share * more
        return other.accepts(target.equals(value), alpha)

    halfway = [side for side in (0, 1) if reaches(side, 0.5)]
    if len(halfway) < 2 and not any(reaches(side, 1.0) for side in halfway):
        return found
    text = (
        "The model's misfit, and not precision, makes this interval short: the recentred one is "
        f"much longer. Use {method.remedies()}"
    )
    return found.noting(Note(text, warn=True))
