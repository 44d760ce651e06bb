"""The choice of a procedure. The fallbacks here are not in the paper.

The default is procedure 2, which covers too rarely in three cases:

- Inequalities tie at an end of the identified set. The default is then procedure 1.
- The function curves within a standard error. The default is then procedure 1.
- The criterion is so flat that the prior sets the quantile. For one function, the default is then
  procedure 3.

If the user names a procedure, those cases give a warning instead. Procedure 1 is always taken for a
whole vector, and in place of procedure 3 for anything but a scalar.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ...inference.base import MethodInfo
from ...numerics.base import Array
from ...numerics.sampling.smc import weighted_quantile
from ...numerics.search.starts import limits
from ...numerics.space import ParameterFunction
from ...numerics.tangent import Tangent
from ...support.notes import Note
from .criterion import Criterion

_REACH = 2.0  # search units, over which a function's curvature is measured
_BIASED = 0.25  # the most bias allowed, in standard errors; a 5% test rejects 7% at 0.4
_LEAST_QUANTILE = 2.71  # the 95% quantile of Q with one binding inequality; more give more
_AT_LIMIT = 1e-3  # standard errors within which the identified set reaches a bound
# The note that names each procedure.
_DESCRIPTIONS = {
    1: "Procedure 1, the projection of the joint set, which is conservative",
    2: "Procedure 2, the profile set",
    3: "Procedure 3, the profile set with a chi-squared critical value",
}
# The warning of a flat criterion, and the default's note where it falls back on procedure 3.
_FLAT = "The criterion is too flat for the simulation to give a critical value"
_FOR_FLAT = "procedure 3 replaces procedure 2, since the criterion is too flat for it"

# Gives step 2's draws and their weights, from a procedure's number and the functions.
Draws = Callable[[int, Sequence[ParameterFunction]], tuple[Array, Array]]


class Fault(NamedTuple):
    """Why procedures 2 and 3 fail: `why` is for the default's note, and `where` for a warning."""

    why: str
    where: str


# The two faults.
_TIES = Fault(
    "inequalities tie at an end of the set",
    "Inequalities tie, or nearly, at an end of the identified set",
)
_CURVED = Fault(
    "the function curves within a standard error", "The function curves within a standard error"
)


class ProcedureChoice:
    """Chooses the procedure for each question, and remembers each function's fault."""

    def __init__(self, criterion: Criterion, info: MethodInfo) -> None:
        self._criterion = criterion
        self._info = info
        self._faults: dict[Hashable, Fault | None] = {}

    def choose(
        self, asked: int | str, targets: Sequence[ParameterFunction], draws: Draws
    ) -> tuple[int, list[Note]]:
        """Give the procedure for some functions, or with none for the whole vector, and notes."""
        is_scalar = len(targets) == 1
        fault = None if asked == 1 else next(filter(None, map(self._fault, targets)), None)
        if not targets or (fault and asked == "auto") or (asked == 3 and not is_scalar):
            chosen = 1
        else:
            chosen = 2 if asked == "auto" else int(asked)
        notes = [Note(_DESCRIPTIONS[chosen])]
        if fault and asked == "auto":
            notes = [
                Note(self._info.departure(f"procedure 1 replaces procedure 2, since {fault.why}"))
            ]
        elif fault:
            text = f"{fault.where}, where procedure {asked} may cover far too rarely"
            notes.append(Note(f"{text} (procedure 1 is safe)", warn=True))
        if chosen != 3 and _is_flat(self._criterion, targets, *draws(chosen, targets)):
            if asked == "auto" and is_scalar:
                return 3, [Note(self._info.departure(_FOR_FLAT))]
            notes.append(Note(f"{_FLAT} that covers often enough", warn=True))
        return chosen, notes

    def _fault(self, target: ParameterFunction) -> Fault | None:
        if target.key not in self._faults:
            self._faults[target.key] = fault_of(self._criterion, target)
        return self._faults[target.key]


def _is_flat(
    criterion: Criterion, targets: Sequence[ParameterFunction], draws: Array, weights: Array
) -> bool:
    """Detect weak identification, where the prior and not the data sets the draws' quantile."""
    noise = min(30 / np.sqrt(len(draws)), 0.8)  # three simulation errors of that quantile
    if weighted_quantile(draws, weights, 0.95) >= _LEAST_QUANTILE - noise:
        return False
    if len(targets) != 1:
        return True
    (target,) = targets
    # A set that fills the parameter's range needs no critical value.
    interval = criterion.interval(target)
    bounds = limits(criterion.scaling, target, criterion.centre)
    tolerance = _AT_LIMIT * criterion.scaling.unit(target, criterion.modes)
    return not np.allclose([interval.lower, interval.upper], bounds, rtol=0, atol=tolerance)


def fault_of(criterion: Criterion, target: ParameterFunction) -> Fault | None:
    """Say whether ties or curvature spoil either end of a function's identified set."""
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
