"""One function's confidence set, from a search that it may share with the other parameters."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..numerics.budget import record_nonconvergence
from ..numerics.search.starts import feasible
from ..numerics.space import ParameterFunction, Scaling
from .base import MomentMethod, Question
from .search.critical import CriticalValue
from .search.ends import EndsSearch, Finder, Range


def group_of(method: MomentMethod, target: ParameterFunction) -> list[ParameterFunction]:
    """Give the functions that are solved with this one.

    They never depend on what was asked before, and so neither does an answer. `max_calls` counts
    the calls of one answer, so under it nothing is shared.
    """
    parameters = method.problem.parameters
    is_shared = target.key in [each.key for each in parameters]
    return parameters if is_shared and method.settings.max_calls == np.inf else [target]


def searched_range(
    method: MomentMethod,
    critical: CriticalValue,
    scaling: Scaling,
    target: ParameterFunction,
    question: Question,
    *,
    alone: bool = False,
    find: Finder | None = None,
) -> Range | None:
    """Find a function's confidence set. With `alone`, its test serves no other function.

    Gives None if the search is in doubt, and the model is cheap enough for a slower one.
    """
    group = [target] if alone else group_of(method, target)
    keys = [each.key for each in group]
    key: Hashable = *keys, question.alpha, question.recenter, critical.first_level
    if (ranges := method.ranges.get(key)) is None:
        starts = [method.starts(each, question) for each in group]
        seeds = feasible(scaling, np.vstack([points for points, _ in starts]))
        if not len(seeds):
            return None
        seeds = seeds[np.sort(np.unique(seeds, axis=0, return_index=True)[1])]
        search = EndsSearch(critical, scaling, group, np.array([r for _, r in starts]), find)
        ranges = search.run(seeds, feasible(scaling, method.problem.modes))
        if target.slope is not None:
            method.ranges[key] = ranges
    own: Range = ranges[keys.index(target.key)]
    if not method.problem.hints.expensive:
        may_have_poles = target.slope is None and np.isinf(own.image.pieces).any()
        return own if own.has_converged and not may_have_poles else None
    if not own.has_converged:
        record_nonconvergence()
    return own
