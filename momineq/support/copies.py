"""The private copy of a user's data, and the check that their function leaves it as it was."""

import copy
import hashlib
from collections.abc import Hashable, Iterator, Mapping
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_DEPTH = 4  # the most levels of nested containers that are fingerprinted
_MOST_ITEMS = 10_000  # the most items of one container that are fingerprinted

# A fingerprint of each piece of some data, keyed by the path of keys that leads to it.
Marks = dict[tuple[Hashable, ...], Any]


def own_copy(data: Any) -> Any:
    """Copy deeply. Whatever cannot be copied, such as a module or an open file, is shared."""
    try:
        return copy.deepcopy(data)
    except TypeError:
        if type(data) is dict:
            return {key: own_copy(value) for key, value in data.items()}
        return type(data)(map(own_copy, data)) if type(data) in (list, tuple) else data


def marks(data: Any) -> Marks:
    """Fingerprint the numbers, arrays and tables in some data, so that a change can be seen."""
    return dict(_marks(data, ()))


def has_changed(data: Any, before: Marks) -> bool:
    """Say whether anything marked has changed. What is new, such as a cache, is harmless."""
    now = marks(data)
    return any(now.get(place) != mark for place, mark in before.items())


def _marks(data: Any, place: tuple[Hashable, ...]) -> Iterator[tuple[tuple[Hashable, ...], Any]]:
    """Yield the path and the fingerprint of each piece of `data`, which lies at `place`."""
    if isinstance(data, pd.Series):
        yield from _marks(data.to_numpy(), place)
    elif isinstance(data, np.ndarray):
        is_raw_bytes = data.dtype.kind != "O"
        content = (
            data.tobytes() if is_raw_bytes else repr(data.ravel()[:_MOST_ITEMS].tolist()).encode()
        )
        yield place, (data.shape, hashlib.blake2b(content).digest())
    elif isinstance(data, pd.DataFrame):
        for j, (name, column) in enumerate(data.items()):
            yield from _marks(column, (*place, j, repr(name)))
    elif isinstance(data, Number | str):
        yield place, repr(data)
    elif len(place) < _DEPTH and not isinstance(data, ModuleType | FunctionType | type):
        if isinstance(data, list | tuple):
            yield place, len(data)
            items = list(enumerate(data[:_MOST_ITEMS]))
        else:
            members = data if isinstance(data, Mapping) else getattr(data, "__dict__", {})
            private = not isinstance(data, Mapping)  # an object's own caches may fill as it is used
            items = [each for each in members.items() if not (private and each[0].startswith("_"))]
        for key, value in items[:_MOST_ITEMS]:
            yield from _marks(value, (*place, key))
