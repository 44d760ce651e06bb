"""Counting the calls of a user's function, and recording whether the searches converged."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .base import Array

_MOST_BYTES = 128e6  # the most bytes of the function's values that a fit remembers
_MOST_POINTS = 100_000  # the most points at which it remembers them


class OutOfCalls(Exception):
    """The user's function may not be called again for this answer."""


class EvaluationCache:
    """The values of the user's function so far. The least recently used are dropped first."""

    def __init__(self) -> None:
        self._values: OrderedDict[bytes, Array] = OrderedDict()
        self._bytes = 0

    def __getstate__(self) -> dict[str, Any]:
        return {"_values": OrderedDict(), "_bytes": 0}

    def get(self, key: bytes) -> Array | None:
        """Look a point up."""
        if (value := self._values.get(key)) is not None:
            self._values.move_to_end(key)
        return value

    def put(self, key: bytes, value: Array) -> None:
        """Keep a point's value."""
        self._values[key] = value
        self._bytes += value.nbytes
        while self._bytes > _MOST_BYTES or len(self._values) > _MOST_POINTS:
            self._bytes -= self._values.popitem(last=False)[1].nbytes


@dataclass
class CallBudget:
    """The calls that one answer has made, and may make.

    A point that an earlier answer evaluated is counted too, although it is read from the cache. So
    the order of the questions cannot change an answer.
    """

    memory: EvaluationCache
    limit: float = np.inf
    calls: int = 0
    ran_out: bool = False
    settled: bool = True
    seen: set[bytes] = field(default_factory=set)  # the points that are paid for

    def charge(self, calls: int = 1) -> None:
        """Count some calls, or refuse them."""
        if self.calls + calls > self.limit:
            self.ran_out = True
            raise OutOfCalls
        self.calls += calls

    def evaluate(
        self, function: Callable[[Array], Array], point: Array, name: str, calls: int = 1
    ) -> Array:
        """Give the named function's value, from memory if it is there."""
        key = name.encode() + point.tobytes()
        value = self.memory.get(key)
        if self.limit < np.inf and (value is None or key not in self.seen):
            self.charge(calls)
            self.seen.add(key)
        if value is None:
            value = function(point)
            self.memory.put(key, value)
        return value


# The budget of the answer that is being computed.
_CURRENT: ContextVar[CallBudget | None] = ContextVar("effort", default=None)


def current() -> CallBudget | None:
    """Give the budget of the answer that is being computed, if there is one."""
    return _CURRENT.get()


@contextmanager
def metered(
    memory: EvaluationCache, limit: float, before: CallBudget | None
) -> Iterator[CallBudget]:
    """Count calls within a block, starting from the count of the shared work `before`."""
    budget = (
        replace(before, limit=limit, seen=set(before.seen)) if before else CallBudget(memory, limit)
    )
    token = _CURRENT.set(budget)
    try:
        yield budget
    finally:
        _CURRENT.reset(token)


def while_calls_last() -> AbstractContextManager[None]:
    """Leave a block early when the calls run out, so that a search returns its best so far."""
    return suppress(OutOfCalls)


def record_nonconvergence() -> None:
    """Record that a search stopped while it was still improving, which becomes a warning."""
    if budget := current():
        budget.settled = False
