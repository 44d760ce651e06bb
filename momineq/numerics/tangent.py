"""The tangent plane of a function's level set, and how far the function bends away from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .base import Array, nonzero
from .space import ParameterFunction, Scaling

_STEP = 0.25  # the step of a central difference, in the scaling's units
_LONG_STEP = 3.0  # a simulated function shows its slope only over this step
_RANDOM_DIRECTIONS = 12  # directions in the plane that are tried besides its axes


@dataclass(frozen=True, eq=False)
class Tangent:
    """A function of the parameters near one point. Lengths are in the units of `scaling`."""

    function: ParameterFunction
    scaling: Scaling
    point: Array
    value: float
    gradient: Array  # in the scaling's coordinates

    @classmethod
    def at(cls, function: ParameterFunction, scaling: Scaling, point: Array) -> Tangent | None:
        """Take central differences. Give None where the function has no slope."""
        length = _LONG_STEP if function.is_rough() else _STEP
        steps = length * scaling.basis.T
        points = scaling.space.clip(point + np.vstack([steps, -steps]))
        with np.errstate(all="ignore"):
            value = function(point[None])[0]
            changes = function(points) - value
        known = np.isfinite(changes)
        if not known.any():
            return None
        # A bound may have cut some steps short.
        moves = (points[known] - point) @ scaling.inverse.T
        gradient = np.linalg.lstsq(moves, changes[known])[0]
        if length * np.linalg.norm(gradient) <= 1e-6 * np.abs(changes[known]).max():
            return None
        return cls(function, scaling, point, float(value), gradient)

    @property
    def line(self) -> ParameterFunction:
        """The linear function with the same value and slopes."""
        slope = self.gradient @ self.scaling.inverse
        return ParameterFunction.linear(slope, self.value - float(slope @ self.point))

    @property
    def directions(self) -> Array:
        """Unit steps in the plane, at right angles to each other: (steps, parameters)."""
        return np.linalg.svd(self.gradient[None])[2][1:] @ self.scaling.basis.T

    def departures(self, steps: Array) -> Array:
        """Give how far the level set is from the ends of some steps. It is NaN outside the box."""
        points = self.point + steps
        inside = (self.scaling.space.clip(points) == points).all(axis=1)
        changes = np.full(len(steps), np.nan)
        with np.errstate(all="ignore"):
            changes[inside] = self.function(points[inside]) - self.value
        return changes / np.linalg.norm(self.gradient)

    def largest_departure(self, radius: float) -> float:
        """Give about the farthest that the level set gets from the plane, within a radius."""
        directions = self.directions
        mixes = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, len(directions)))
        mixes /= nonzero(np.linalg.norm(mixes, axis=1, keepdims=True))
        directions = np.vstack([directions, mixes @ directions])
        steps = np.vstack([share * radius * directions for share in (-1, -0.5, 0.5, 1)])
        departures = np.abs(self.departures(steps))
        return float(departures[np.isfinite(departures)].max(initial=0))
