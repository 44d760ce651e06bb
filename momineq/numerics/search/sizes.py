"""The root of each test statistic, written as a small quadratic program in the t values.

Each is ``size = min |z|`` subject to ``t + root @ z <= 0``. The root is the identity for the sum of
squares, a root of the correlation for the QLR statistic, and a column of -1 for the largest t
value. With t linear in a step, the best step is then one quadratic program too.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

from ..base import Array

NO_LIMIT = 1e30  # DAQP's infinity
LEAST_MULTIPLIER = 0.01  # of a row that is held binding
_UNREACHABLE = 1e6  # stands for an infinite size


@dataclass(frozen=True, eq=False)
class Reading:
    """The moments at one point."""

    t: Array
    errors: Array | None = None
    correlation: Array | None = None
    root: Array | None = None  # of the correlation


class Rows(NamedTuple):
    """The constraints ``low <= signs * (t + slopes @ step)[moments] + loads @ z <= 0``.

    The size is the root of ``z @ square @ z``, and `z` is at least `least`.
    """

    moments: Array
    signs: Array
    loads: Array
    low: Array
    square: Array
    least: Array
    shift: Array | float = 0.0  # added to the signed t values
    balance: Array | None = None  # rows for which ``balance @ z == 0``


class Size(ABC):
    """How far some t values are from satisfying the moments, on the scale of a t value."""

    def __init__(self, equality: Array) -> None:
        self.equality = equality

    @abstractmethod
    def measure(self, reading: Reading) -> tuple[float, Array | None]:
        """Give the size, and the moments' multipliers if they are unique."""

    @abstractmethod
    def rows(self, reading: Reading, highest: Array, lowest: Array, level: float) -> Rows:
        """State the size for a step, over which each t value stays between two limits."""

    def holds(self, multipliers: Array | None) -> bool:
        """Say whether a point is one of those that `rows` allows."""
        return True

    def _low(self, moments: Array) -> Array:
        return np.where(self.equality[moments], 0.0, -NO_LIMIT)


class SumOfSquares(Size):
    """The length of the violations."""

    def measure(self, reading: Reading) -> tuple[float, Array]:
        """Give the size and the violations."""
        violations = np.where(self.equality, reading.t, np.maximum(reading.t, 0))
        return float(np.sqrt(violations @ violations)), violations

    def rows(self, reading: Reading, highest: Array, lowest: Array, level: float) -> Rows:
        """Give each moment that may be violated a variable of its own."""
        moments = np.flatnonzero(self.equality | (highest > 0))
        identity = np.eye(len(moments))
        free = np.full(len(moments), -NO_LIMIT)
        return Rows(moments, np.ones(len(moments)), identity, self._low(moments), identity, free)


class Distance(Size):
    """The Mahalanobis distance from the null."""

    def measure(self, reading: Reading) -> tuple[float, Array]:
        """Project the t values on the null."""
        t = reading.t
        root = reading.root
        assert root is not None
        if not self.equality.any() and t.max() <= 0:
            return 0.0, np.zeros(len(t))
        width = root.shape[1]
        low = np.where(self.equality, -t, -NO_LIMIT)
        z, _, status, info = daqp.solve(
            np.eye(width), np.zeros(width), root, -t, low, np.zeros(len(t), np.intc)
        )
        if status < 1:
            return _UNREACHABLE + float(t.max()), np.zeros(len(t))
        return float(np.sqrt(z @ z)), info["lam"]

    def rows(self, reading: Reading, highest: Array, lowest: Array, level: float) -> Rows:
        """Keep the moments that may bind. A projection moves none by more than the size."""
        assert reading.root is not None
        moments = np.flatnonzero(self.equality | (highest + level + 1 > 0))
        width = reading.root.shape[1]
        return Rows(
            moments,
            np.ones(len(moments)),
            reading.root[moments],
            self._low(moments),
            np.eye(width),
            np.full(width, -NO_LIMIT),
        )


class DistanceOnFace(Distance):
    """The same distance, among the points whose projection makes exactly the rows of `face` bind.

    The variables are those rows' multipliers. They must be at right angles to the columns of
    `free`, which are the slopes in parameters that the statistic itself minimises over.
    """

    def __init__(self, equality: Array, face: Array, free: Array) -> None:
        super().__init__(equality)
        self.face = face
        self._free = free

    def rows(self, reading: Reading, highest: Array, lowest: Array, level: float) -> Rows:
        """Hold the face's rows at zero, and the others below it."""
        assert reading.correlation is not None
        face = self.face
        moments = np.flatnonzero(face | (highest + level + 1 > 0))
        on_face = reading.correlation[face][:, face]
        return Rows(
            moments,
            np.ones(len(moments)),
            -reading.correlation[moments][:, face],
            np.where(face[moments], 0.0, -NO_LIMIT),
            on_face + 1e-7 * np.eye(len(on_face)),
            np.where(self.equality[face], -NO_LIMIT, LEAST_MULTIPLIER),
            balance=self._free[face].T,
        )

    def holds(self, multipliers: Array | None) -> bool:
        """Say whether each inequality of the face binds."""
        assert multipliers is not None
        return bool((multipliers[self.face & ~self.equality] > LEAST_MULTIPLIER / 10).all())


class Largest(Size):
    """The largest t value, where an equality counts as two inequalities.

    A critical value may fall as inequalities become slack. To allow for that, each one adds its
    weight times its distance below `floor` to the size.
    """

    def __init__(self, equality: Array, weights: Array | None = None, floor: float = 0.0) -> None:
        super().__init__(equality)
        self.moments = np.append(np.arange(len(equality)), np.flatnonzero(equality))
        self.signs = np.repeat([1.0, -1.0], [len(equality), equality.sum()])
        self._weights = np.zeros(len(self.moments)) if weights is None else weights
        self._floor = floor

    def sides(self, t: Array) -> Array:
        """Give each inequality's t value, along the last axis."""
        return t[..., self.moments] * self.signs

    def measure(self, reading: Reading) -> tuple[float, None]:
        """Give the size."""
        t = self.sides(reading.t)
        return max(float(t.max() + self._weights @ np.maximum(self._floor - t, 0)), 0.0), None

    def rows(self, reading: Reading, highest: Array, lowest: Array, level: float) -> Rows:
        """Take the size as the first variable, and then each weighted distance below the floor."""
        most = np.where(self.signs > 0, highest[self.moments], -lowest[self.moments])
        near = np.flatnonzero(most > 0)
        weighted = np.flatnonzero(self._weights > 0)
        sides = np.append(near, weighted)
        count = len(weighted)
        loads = np.zeros((len(sides), 1 + count))
        loads[: len(near), 0] = -1.0
        loads[: len(near), 1:] = self._weights[weighted]
        loads[len(near) :, 1:] = -np.eye(count)
        is_near = np.arange(len(sides)) < len(near)
        return Rows(
            self.moments[sides],
            self.signs[sides] * np.where(is_near, 1.0, -1.0),
            loads,
            np.full(len(sides), -NO_LIMIT),
            np.diag(np.append(1.0, np.full(count, 1e-6))),
            np.append(-NO_LIMIT, np.zeros(count)),
            np.where(is_near, 0.0, self._floor),
        )
