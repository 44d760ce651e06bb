"""Smooth functions of some means, with their gradients, for the delta method."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ...numerics.base import Array


@dataclass(frozen=True, eq=False)
class Smooth:
    """A number, and its gradient in the means."""

    value: float
    gradient: Array

    def __add__(self, other: Smooth) -> Smooth:
        return Smooth(self.value + other.value, self.gradient + other.gradient)

    def __sub__(self, other: Smooth) -> Smooth:
        return self + other * -1.0

    def __mul__(self, other: Smooth | float) -> Smooth:
        if isinstance(other, Smooth):
            if not np.isfinite(self.value + other.value):
                return Smooth(self.value * other.value, 0 * self.gradient)
            return Smooth(
                self.value * other.value, self.gradient * other.value + other.gradient * self.value
            )
        return Smooth(self.value * other, self.gradient * (other if np.isfinite(other) else 0))

    def __truediv__(self, other: Smooth) -> Smooth:
        return self * Smooth(1 / other.value, -other.gradient / other.value**2)


def total(parts: Iterable[Smooth]) -> Smooth:
    """Add up one or more."""
    return reduce(Smooth.__add__, parts)
