"""One function's confidence set, from a search that it may share with the other parameters."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from ..numerics.base import Array
from ..numerics.budget import record_nonconvergence
from ..numerics.search.starts import feasible
from ..numerics.space import ParameterFunction, Scaling
from .base import Method, MomentMethod, Question
from .search.critical import CriticalValue
from .search.ends import EndsSearch, Finder, Range

_FEW_VALUES = 3  # a step function with fewer distinct values at its starts gets more starts

# Gives points near a function's set, and how many units to search below and above them.
Starts = Callable[[ParameterFunction], tuple[Array, tuple[float, float]]]


def group_of(method: Method, target: ParameterFunction) -> list[ParameterFunction]:
    """Give the functions that are solved with this one.

    They never depend on what was asked before, and so neither does an answer. `max_calls` counts
    the calls of one answer, so under it nothing is shared.
    """
    parameters = method.estimate.space.free_parameters
    is_shared = target.key in [parameter.key for parameter in parameters]
    return parameters if is_shared and method.settings.max_calls == np.inf else [target]


def ranges_from(
    critical: CriticalValue,
    scaling: Scaling,
    starts: Starts,
    valleys: Array,
    alpha: float,
    group: Sequence[ParameterFunction],
    find: Finder | None = None,
) -> list[Range]:
    """Find the confidence sets of a group. There are none if no start lies in the space."""
    points, reach = zip(*map(starts, group), strict=True)
    seeds = feasible(scaling, np.vstack(points))
    if not len(seeds):
        return []
    seeds = seeds[np.sort(np.unique(seeds, axis=0, return_index=True)[1])]
    search = EndsSearch(critical, scaling, group, np.array(reach), find, is_estimate=alpha >= 0.5)
    return search.run(seeds, feasible(scaling, valleys))


def range_in_group(
    method: Method,
    target: ParameterFunction,
    group: Sequence[ParameterFunction],
    terms: Hashable,
    search: Callable[[Sequence[ParameterFunction]], list[Range]],
    may_give_up: bool,
) -> Range | None:
    """Give one function's result from its group's search, which is cached under `terms`.

    With `may_give_up`, the caller has a slower search to fall back on, so a doubtful result is
    None.
    """
    keys = [function.key for function in group]
    if (ranges := method.ranges.get((terms, *keys))) is None:
        ranges = search(group)
        if target.slope is not None:
            method.ranges[terms, *keys] = ranges
    if not ranges:
        return None
    interval = ranges[keys.index(target.key)]
    if may_give_up:
        may_have_poles = target.slope is None and np.isinf(interval.image.pieces).any()
        return interval if interval.has_converged and not may_have_poles else None
    if not interval.has_converged:
        record_nonconvergence()
    return interval


def searched_range(
    method: MomentMethod,
    critical: CriticalValue,
    scaling: Scaling,
    target: ParameterFunction,
    question: Question,
    *,
    may_give_up: bool,
    alone: bool = False,
    find: Finder | None = None,
) -> Range | None:
    """Find a function's confidence set. With `alone`, its test serves no other function."""
    problem = method.problem
    group = [target] if alone else group_of(method, target)
    terms = question.alpha, question.recenter, critical.first_level

    def starts(function: ParameterFunction) -> tuple[Array, tuple[float, float]]:
        points, reach = method.starts(function, question)
        if function.is_rough() and not alone and len(np.unique(function(points))) < _FEW_VALUES:
            # Such a function has no slope to follow, so it starts from the parameters' ends.
            for parameter in problem.space.free_parameters:
                if interval := searched_range(
                    method, critical, scaling, parameter, question, may_give_up=False, find=find
                ):
                    points = np.vstack([points, interval.image.accepted])
        return points, reach

    search = partial(
        ranges_from, critical, scaling, starts, problem.modes, question.alpha, find=find
    )
    return range_in_group(method, target, group, terms, search, may_give_up)
