"""Where procedures 2 and 3 cover too rarely, so that the default takes procedure 1."""

from typing import NamedTuple

import numpy as np

from ...numerics.base import Array
from ...numerics.space import ParameterFunction
from ...numerics.tangent import Tangent
from .criterion import Criterion

_REACH = 2.0  # units, over which a function's bend is measured
_BIASED = 0.25  # standard errors of bias; a 5% test rejects 7% at 0.4


class Fault(NamedTuple):
    """The cause, in the words of the default's note and in those of a warning."""

    why: str
    where: str


_TIES = Fault(
    "inequalities tie at an end of the set",
    "Inequalities tie, or nearly, at an end of the identified set",
)
_CURVED = Fault(
    "the function curves within a standard error", "The function curves within a standard error"
)


def fault_of(criterion: Criterion, target: ParameterFunction) -> Fault | None:
    """Look at both ends of a function's identified set."""
    if criterion.has_ties(target):
        return _TIES
    if target.slope is not None:
        return None
    interval = criterion.interval(target)
    is_biased = any(abs(_bias(criterion, target, end)) > _BIASED for end in interval.points)
    return _CURVED if is_biased else None


def _bias(criterion: Criterion, target: ParameterFunction, point: Array) -> float:
    """Give the mean by which noise along its level set moves a function, in standard errors.

    Only the directions that the data pin down from both sides have such noise.
    """
    tangent = Tangent.at(target, criterion.scaling, point)
    if tangent is None:
        return 0.0
    steps = _REACH * tangent.directions
    bends = (tangent.departures(steps) + tangent.departures(-steps)) / 2
    steps = steps[np.abs(bends) > _BIASED / 100]
    bends = bends[np.abs(bends) > _BIASED / 100]
    if not len(steps):
        return 0.0
    values = criterion.value(np.vstack([point, point + steps, point - steps]))
    rises = (values[1:] - values[0]).reshape(2, -1)
    is_pinned = rises.min(axis=0) > _REACH**2 / 4
    # A step that raises the criterion by q is the root of q standard errors long.
    return float((bends[is_pinned] / rises.mean(axis=0)[is_pinned]).sum())
