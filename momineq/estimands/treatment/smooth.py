"""Smooth functions of some means, with their gradients, for the delta method."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy


@dataclass(frozen=True, eq=False)
class Smooth:
    """A number, and its slope in each of the few means that it depends on."""

    value: float
    gradient: dict[int, float]

    def __add__(self, other: Smooth) -> Smooth:
        return total([self, other])

    def __sub__(self, other: Smooth) -> Smooth:
        return self + other * -1.0

    def __mul__(self, other: Smooth | float) -> Smooth:
        if not isinstance(other, Smooth):
            factor = other if math.isfinite(other) else 0.0
            slopes = {j: factor * slope for j, slope in self.gradient.items()}
            return Smooth(self.value * other, slopes)
        if not math.isfinite(self.value + other.value):
            return Smooth(self.value * other.value, {})
        return Smooth(self.value * other.value, (self * other.value + other * self.value).gradient)

    def __truediv__(self, other: Smooth) -> Smooth:
        return self * Smooth(1 / other.value, (other * (-1 / other.value**2)).gradient)


def total(parts: Iterable[Smooth]) -> Smooth:
    """Add some functions, with their gradients."""
    value = 0.0
    gradient: dict[int, float] = defaultdict(float)
    for part in parts:
        value += part.value
        for j, slope in part.gradient.items():
            gradient[j] += slope
    return Smooth(value, dict(gradient))


def jacobian(functions: Sequence[Smooth], size: int) -> scipy.sparse.csr_array:
    """Stack the functions' gradients as a sparse matrix (functions, size), for `size` means."""
    starts = np.cumsum([0, *(len(each.gradient) for each in functions)])
    columns = [j for each in functions for j in each.gradient]
    slopes = [slope for each in functions for slope in each.gradient.values()]
    return scipy.sparse.csr_array((slopes, columns, starts), shape=(len(functions), size))
