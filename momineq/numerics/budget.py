"""What one answer costs: calls of the user's function, and whether its searches settled."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .base import Array

_MOST_BYTES, _MOST_POINTS = 128e6, 100_000  # that a fit remembers


class OutOfCalls(Exception):
    """The user's function may not be called again for this answer."""


class EvaluationCache:
    """The function's values at the points that a fit has evaluated. The longest unused go first."""

    def __init__(self) -> None:
        self._values: OrderedDict[bytes, Array] = OrderedDict()
        self._bytes = 0

    def __getstate__(self) -> dict[str, Any]:
        return {"_values": OrderedDict(), "_bytes": 0}

    def get(self, key: bytes) -> Array | None:
        """Look a point up."""
        if (found := self._values.get(key)) is not None:
            self._values.move_to_end(key)
        return found

    def put(self, key: bytes, value: Array) -> None:
        """Keep a point's value."""
        self._values[key], self._bytes = value, self._bytes + value.nbytes
        while self._bytes > _MOST_BYTES or len(self._values) > _MOST_POINTS:
            self._bytes -= self._values.popitem(last=False)[1].nbytes


@dataclass
class CallBudget:
    """The account of one answer.

    A point that another answer evaluated is charged too, so the order of questions cannot matter.
    """

    memory: EvaluationCache
    limit: float = np.inf
    calls: int = 0
    ran_out: bool = False
    settled: bool = True
    seen: set[bytes] = field(default_factory=set)  # the points that are paid for

    def charge(self) -> None:
        """Count one call, or refuse it."""
        if self.calls + 1 > self.limit:
            self.ran_out = True
            raise OutOfCalls
        self.calls += 1

    def evaluate(self, function: Callable[[Array], Array], point: Array, name: str) -> Array:
        """Give the named function's value, from memory if it is there."""
        key = name.encode() + point.tobytes()
        value = self.memory.get(key)
        if self.limit < np.inf and (value is None or key not in self.seen):
            self.charge()
            self.seen.add(key)
        if value is None:
            value = function(point)
            self.memory.put(key, value)
        return value


_CURRENT: ContextVar[CallBudget | None] = ContextVar("effort", default=None)


def current() -> CallBudget | None:
    """Give the account of the answer being worked on, if there is one."""
    return _CURRENT.get()


@contextmanager
def metered(
    memory: EvaluationCache, limit: float, before: CallBudget | None
) -> Iterator[CallBudget]:
    """Open an account, which starts where that of the shared work `before` ended."""
    budget = (
        replace(before, limit=limit, seen=set(before.seen)) if before else CallBudget(memory, limit)
    )
    token = _CURRENT.set(budget)
    try:
        yield budget
    finally:
        _CURRENT.reset(token)


def while_calls_last() -> AbstractContextManager[None]:
    """End a search with its best so far when the calls run out. The account records that."""
    return suppress(OutOfCalls)


def record_nonconvergence() -> None:
    """Record that a search stopped while it was still gaining."""
    if budget := current():
        budget.settled = False
