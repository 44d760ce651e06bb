"""Array types and helpers that the numerical routines share."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]  # an array of any shape and type
Batched: TypeAlias = Callable[[Array], Array]  # a function of many points at once, one in each row

# Working arrays hold about this many numbers (16 MB).
CHUNK = 2_000_000


class NumericalFailure(ArithmeticError):
    """No solver produced an answer that passes its checks."""


def chunks(length: int, width: int, budget: int = CHUNK) -> Iterator[slice]:
    """Cut ``range(length)`` into slices whose items, `width` numbers each, fit the budget."""
    size = max(1, budget // max(1, width))
    for start in range(0, max(length, 1), size):
        yield slice(start, min(start + size, length))


def in_chunks(function: Batched, points: Array, width: int) -> Array:
    """Apply a batched function in pieces of bounded memory."""
    if len(points) * width <= CHUNK:
        return function(points)
    return np.concatenate([function(points[part]) for part in chunks(len(points), width)])


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve each system of a stack for its own right side."""
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def nonzero(scale: Array) -> Array:
    """Replace zeros by one, so that the array can divide."""
    return np.where(scale > 0, scale, 1.0)


class LastCallCache:
    """Wraps a batched function, and remembers its last result, which callers must not change."""

    def __init__(self, function: Batched) -> None:
        self.function = function
        self._last: tuple[bytes, int, Array] | None = None

    def __call__(self, points: Array) -> Array:
        """Evaluate the function, unless the points are those of the last call."""
        key = points.tobytes()
        last = self._last
        if last is None or last[0] != key or last[1] != len(points):
            self._last = last = key, len(points), self.function(points)
        return last[2]

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "_last": None}
