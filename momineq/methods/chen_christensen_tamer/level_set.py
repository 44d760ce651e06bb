"""The searches for step 3: the values of a function whose profile Q is at most a critical value.

They work with the square root of Q, which is about a distance in standard errors. `least` is the
criterion's least value, and `critical_root` the square root of the critical value.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...inference.answers import TIE
from ...inference.base import Method
from ...inference.search.ends import Range
from ...inference.searched_sets import group_of, range_in_group, ranges_from
from ...numerics.base import Array
from ...numerics.search.inversion import Evaluations, invert_test
from ...numerics.search.starts import limits
from ...numerics.space import ParameterFunction
from .criterion import Criterion

_AT_BOTTOM = 1e-3  # a root of Q below this is zero, but for the search's error
_END_SAFETY = 1e-6  # standard errors that keep an endpoint accepted when it is solved again
_END_ACCURACY = 1e-4  # of an endpoint, in standard errors
_LEAST_CRITICAL_ROOT = 0.1  # below this the set is the identified set, or nearly
_USEFUL_START = 100  # a minimiser whose Q is higher does not serve as a later start


def by_trust_region(
    method: Method,
    criterion: Criterion,
    least: float,
    target: ParameterFunction,
    critical_root: float,
    alpha: float,
    alone: bool,
) -> Range | None:
    """Move the function outwards along the contour of Q. None if this search does not serve.

    The parameters share one search, unless the function is `alone` in having this critical value,
    as under procedure 2.
    """
    if criterion.scaling.size < 2 or critical_root < _LEAST_CRITICAL_ROOT or target.is_rough():
        return None
    if (critical := criterion.at_most(least + critical_root**2 - TIE)) is None:
        return None
    group = [target] if alone else group_of(method, target)
    search = partial(
        ranges_from, critical, criterion.scaling, criterion.starts, criterion.valleys, alpha
    )
    terms = (alpha, critical_root)
    return range_in_group(method, target, group, terms, search, not criterion.expensive)


def by_profile(
    criterion: Criterion,
    least: float,
    profile: Callable[[ParameterFunction, float], float],
    target: ParameterFunction,
    critical_root: float,
) -> list[tuple[float, float]]:
    """Evaluate the profile Q value by value, and give the intervals on which it is accepted."""
    identified = criterion.interval(target)
    profile_at = (
        _warm_started(criterion, least, target) if criterion.local else partial(profile, target)
    )

    def evaluate(values: Array) -> Evaluations:
        # Work outwards from the best fit, so that each minimiser can start the next search.
        order = np.argsort(np.abs(values - target(criterion.centre[None])), kind="stable")
        root = np.sqrt([profile_at(value) for value in values[order]])[order.argsort()]
        margin = np.where(
            root > _AT_BOTTOM, root - critical_root + _END_SAFETY, -critical_root - TIE
        )
        margin[np.abs(root**2 - critical_root**2) < TIE / 2] = -TIE  # a step at the critical value
        return Evaluations(margin, margin > 1, margin[:, None])

    unit = criterion.scaling.unit(target, criterion.modes)
    seeds = _seeds(criterion, target, identified.points, unit)
    if not len(seeds):
        return []
    return invert_test(
        evaluate,
        seeds,
        unit,
        *limits(criterion.scaling, target, criterion.modes[0]),
        density=2,
        tolerance=_END_ACCURACY * (50 if criterion.local else 1),
        reach=identified.reach,
        low_budget=True,
    )


def _seeds(criterion: Criterion, target: ParameterFunction, ends: Array, unit: float) -> Array:
    """Give values that the set may hold: at the identified set's `ends`, and at local minima."""
    others = np.unique(target(criterion.others))
    if len(others) > 30:
        others = np.append(others[:15], others[-15:])
    seeds = np.append(target(np.vstack([ends, criterion.modes[:6]])), others)
    seeds = np.sort(seeds[np.isfinite(seeds)])
    is_apart = np.diff(seeds, prepend=-np.inf) > 0.1 * unit
    is_outermost = np.isin(seeds, others[[0, -1]] if len(others) else [])
    return seeds[is_apart | is_outermost]


def _warm_started(
    criterion: Criterion, least: float, target: ParameterFunction
) -> Callable[[float], float]:
    """Give a profile Q whose local searches start from the minimisers at nearby values."""
    solved = [*criterion.modes]

    def profile(value: float) -> float:
        starts = np.array(solved)[np.argsort(np.abs(target(np.array(solved)) - value))[:2]]
        if len(starts) > 1 and (gap := np.diff(target(starts))[0]):
            # Also extrapolate along the line through the nearest two.
            on_line = starts[0] + (value - target(starts)[0]) / gap * (starts[1] - starts[0])
            starts = np.vstack([starts[0], on_line])
        restricted, minimisers = criterion.least([target.equals(value)], starts)
        if restricted < least + _USEFUL_START:
            solved.extend(minimisers)
        return max(restricted - least, 0.0)

    return profile
