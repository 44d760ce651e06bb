"""The effect that an event study bounds: that of one period, or a weighted sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.periods import Periods
from ...exceptions import InputError, listing, suggest
from ...numerics.base import Array
from ...support import checks
from ...support.labels import label_text
from ...support.notes import Note


@dataclass(frozen=True, eq=False)
class Target:
    """The weights on the treated periods' effects, with a name and notes for the summary."""

    weights: Array
    name: str
    notes: Sequence[Note] = ()


def read_target(target: Any, periods: Periods) -> Target:
    """Read a period, "mean", or weights in a list or a dict. None is the first treated period."""
    after = periods.names[2]
    is_period = isinstance(target, str | tuple) and periods.place_after(target) is not None
    if isinstance(target, str) and target == "mean" and not is_period:
        return Target(np.full(len(after), 1 / len(after)), "mean effect")
    if isinstance(target, Mapping | pd.Series):
        weights = _weights(list(target.items()), periods)
        return Target(weights, "weighted effect", [_stated(weights, after)])
    is_list = isinstance(target, list | tuple) or (isinstance(target, np.ndarray) and target.ndim)
    if is_list and not is_period:
        return _of_list(list(target), periods)
    weights = _weights([(after[0] if target is None else target, 1.0)], periods)
    return Target(weights, after[int(weights.argmax())])


def _of_list(target: list[Any], periods: Periods) -> Target:
    """Read weights in order of time. Warn if they look like a list of periods, as `post` is."""
    after = periods.names[2]
    if len(target) != len(after):
        raise InputError(
            f"As a list, target holds a weight for each of the {len(after)} periods in post, "
            f"{listing(after, 12)}. To name some periods, use a dict of weights."
        )
    weights = _weights(list(zip(after, target, strict=True)), periods)
    notes = [_stated(weights, after)]
    are_periods = {periods.place_after(weight) for weight in weights} == set(range(len(after)))
    count_up = len(weights) > 2 and weights[0] in (0, 1) and (np.diff(weights) == 1).all()
    if (are_periods or count_up) and weights.tolist() != [1]:
        text = (
            f"target=[{', '.join(map(label_text, weights))}] is taken as weights, but looks like a "
            "list of periods. For their average pass target='mean'. For these weights, pass a dict "
            "by period."
        )
        notes.append(Note(text, warn=True))
    return Target(weights, "weighted effect", notes)


def _weights(by_period: list[tuple[Any, Any]], periods: Periods) -> Array:
    after = periods.names[2]
    weights = np.zeros(len(after))
    for period, weight in by_period:
        if (place := periods.place_after(period)) is None:
            label = label_text(period)
            raise InputError(
                f"target names {label!r}, which is not in post.{suggest(label, after)} It is one "
                f"of {listing(after, 12)}, 'mean', or a list or dict of weights."
            )
        weights[place] += checks.between(f"target[{period!r}]", weight, -np.inf)
    if not weights.any():
        raise InputError("target has no weight other than zero.")
    return weights


def _stated(weights: Array, names: list[str]) -> Note:
    terms = [
        f"{weight:.4g} on period {name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return Note(f"The target's weights are {', '.join(terms)}.")
