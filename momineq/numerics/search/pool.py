"""The slopes of a function that steps, by regression on the points that a search has read.

One difference of a simulated moment is mostly noise, whose variance grows with the step's length.
"""

from __future__ import annotations

import numpy as np

from ..base import Array
from ..space import Scaling

# In units of about one standard error:
_APART = 1.5  # a point nearer to another has much the same noise
_REACH = 10.0  # beyond this the function's bend outweighs the noise
_ENOUGH = 0.8  # of what one difference would say about a direction


class Pool:
    """Points and the function's values there."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        self._places = np.zeros((0, scaling.size))
        self._values: list[Array] = []

    def add(self, point: Array, values: Array) -> None:
        """Keep a point, unless another is near."""
        place = self._scaling.inverse @ point
        if np.linalg.norm(self._places - place, axis=1).min(initial=np.inf) > _APART:
            self._places = np.vstack([self._places, place])
            self._values.append(values)

    def _weighted_steps(self, point: Array) -> tuple[Array, Array]:
        steps = self._places - self._scaling.inverse @ point
        lengths = np.linalg.norm(steps, axis=1)
        weights = 1 / (lengths + _APART) / (1 + (lengths / _REACH) ** 4)
        return steps, steps * weights[:, None]

    def wanted(self, point: Array, length: float) -> Array:
        """Give points at this distance, in the directions that the pool says little about."""
        scaling = self._scaling
        steps, weighted = self._weighted_steps(point)
        sizes, axes = np.linalg.eigh(weighted.T @ steps)
        moves = length * axes.T[sizes < _ENOUGH * length] @ scaling.basis.T
        ahead, behind = (scaling.repair(point + sign * moves)[0] for sign in (1, -1))
        is_ahead = np.vecdot(ahead - point, moves) >= 0.9 * np.vecdot(point - behind, moves)
        return np.where(is_ahead[:, None], ahead, behind)

    def slopes(self, point: Array, values: Array) -> Array:
        """Regress the changes from a point on the steps: (values, size)."""
        steps, weighted = self._weighted_steps(point)
        gram = weighted.T @ steps + 1e-6 * np.eye(self._scaling.size)
        return np.linalg.solve(gram, weighted.T @ (np.array(self._values) - values)).T
