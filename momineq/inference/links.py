"""A function that is monotone in a linear one. Its answers are that one's, transformed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..numerics.base import Array
from ..numerics.space import ParameterFunction, ParameterSpace

# Where a link is checked, in standard errors to either side of the centre.
_GRID = np.geomspace(0.05, 1e4, 60)
_FAR = np.geomspace(1e4, 1e14, 11)  # the same, for finding a link's limit at an infinite end
_ROUNDING = 1e-12  # a monotone link may move the wrong way by this share of its value
_SETTLED = 1e-9  # a link has a finite limit if its last change is below this share of its range


class Link(ABC):
    """Takes the values of a linear function to those of the function that was asked about."""

    is_rising: bool

    @abstractmethod
    def image(self, lower: float, upper: float) -> tuple[float, float] | None:
        """Transform an interval. None if the link is not defined and monotone on all of it."""

    @abstractmethod
    def inverse(self, value: float) -> float | None:
        """Give the line's value at which the function has this one, if there is any."""


@dataclass(frozen=True)
class AffineLink(Link):
    """A multiple, and a shift."""

    slope: float
    constant: float

    @property
    def is_rising(self) -> bool:  # type: ignore[override]
        """Whether the multiple is positive."""
        return self.slope > 0

    def image(self, lower: float, upper: float) -> tuple[float, float]:
        """Transform an interval."""
        first, second = sorted(self.constant + self.slope * end for end in (lower, upper))
        return first, second

    def inverse(self, value: float) -> float:
        """Solve for the line's value."""
        return (value - self.constant) / self.slope


class CurvedLink(Link):
    """Any other link. It is read off `target`, on a path from `origin` that stays in the box.

    `unit` is about one standard error of `line`.
    """

    def __init__(
        self,
        target: ParameterFunction,
        line: ParameterFunction,
        box: ParameterSpace,
        origin: Array,
        unit: float,
    ) -> None:
        self._target = target
        self._line = line
        self._box = box
        self._origin = origin
        self._unit = unit
        self._middle = float(line(origin[None])[0])
        self._grid = self._middle + unit * np.concatenate([-_GRID[::-1], [0], _GRID])
        self._values = self(self._grid)
        self.is_rising = bool(self._values[len(_GRID) + 1] > self._values[len(_GRID) - 1])

    def __call__(self, values: Array) -> Array:
        """Evaluate at some values of the line. Beyond the box, the link is flat."""
        slope = np.asarray(self._line.slope)
        points = np.tile(self._origin, (len(values), 1))
        for j in np.flatnonzero(slope):
            moved = points[:, j] + (values - points @ slope) / slope[j]
            points[:, j] = moved.clip(self._box.lower[j], self._box.upper[j])
        with np.errstate(all="ignore"):
            return self._target(points)

    @property
    def is_monotone(self) -> bool:
        """Whether it is, on the one stretch where it is defined."""
        defined = np.flatnonzero(~np.isnan(self._values))
        return self._is_in_order(self._values[defined[0] : defined[-1] + 1])

    def _is_in_order(self, values: Array) -> bool:
        signed = (values if self.is_rising else -values).clip(-1e300, 1e300)
        return bool((np.diff(signed) >= -_ROUNDING * np.abs(signed[1:])).all())

    def image(self, lower: float, upper: float) -> tuple[float, float] | None:
        """Transform an interval. An infinite end becomes the function's limit."""
        far = self._middle + self._unit * np.concatenate([-_FAR[::-1], _FAR])
        first, last = np.clip([lower, upper], far[0], far[-1])
        places = np.concatenate([np.linspace(first, last, 41), self._grid, far])
        values = self(np.sort(places[(places >= first) & (places <= last)]))
        if not self._is_in_order(values):
            return None
        ends = [values[0], values[-1]]
        for side, end in enumerate((lower, upper)):
            if np.isinf(end) and np.isfinite(ends[side]):
                before = self(far[[1, -2][side]][None])[0]
                spread = abs(ends[side] - self._values[len(_GRID)])
                if abs(ends[side] - before) > _SETTLED * spread:
                    ends[side] = np.inf * np.sign(ends[side] - before)
        return float(min(ends)), float(max(ends))

    def inverse(self, value: float) -> float | None:
        """Bisect for the value that is nearest to the centre."""
        centre = len(_GRID)
        if (here := self._values[centre]) == value:
            return self._middle
        sign = np.sign(value - here)
        order = np.arange(centre, -1, -1)
        if (sign > 0) == self.is_rising:
            order = np.arange(centre, len(self._grid))
        is_short = sign * (self._values[order] - value) < 0
        if is_short.all():
            return None
        inner, outer = self._grid[order[is_short.argmin() + np.array([-1, 0])]]
        while inner != (middle := (inner + outer) / 2) != outer:
            if abs(outer - inner) < 1e-13 * self._unit:
                break
            is_inner = sign * (self(np.array([middle]))[0] - value) < 0
            inner = middle if is_inner else inner
            outer = outer if is_inner else middle
        if abs(outer) < 1e-11 * self._unit:
            outer = 0.0
        # A jump passes the value, and a function that only underflows to it never takes it.
        before, reached = self(np.array([outer + 1e-3 * (self._middle - outer), outer]))
        is_taken = abs(reached - value) <= 1e-6 * abs(here - value)
        return float(outer) if is_taken and abs(before - value) > 1e-9 * abs(here - value) else None
