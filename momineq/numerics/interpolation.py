"""A smooth stand-in for an expensive function, which passes through the values read so far."""

from __future__ import annotations

import numpy as np
import scipy

from .base import Array, in_chunks
from .space import Scaling


def terms_needed(size: int) -> int:
    """Count the coefficients of a quadratic, since the spline needs more points than that."""
    return (size + 1) * (size + 2) // 2


class Spline:
    """A cubic spline with a quadratic trend, in coordinates where the points have unit spread."""

    def __init__(self, scaling: Scaling, points: Array, values: Array) -> None:
        self.points = points
        self.values = values
        self._origin = points.mean(axis=0)
        steps = (points - self._origin) @ scaling.inverse.T
        root = np.linalg.cholesky(steps.T @ steps / len(steps) + 1e-6 * np.eye(scaling.size))
        self._whiten = np.linalg.solve(root, scaling.inverse).T
        self._spline = scipy.interpolate.RBFInterpolator(
            self._coordinates(points), values, kernel="cubic", degree=2, smoothing=1e-9
        )

    def _coordinates(self, points: Array) -> Array:
        return (points - self._origin) @ self._whiten

    def __call__(self, points: Array) -> Array:
        """Interpolate: (points, values)."""
        width = max(self.values.shape)
        return in_chunks(lambda part: self._spline(self._coordinates(part)), points, width)
