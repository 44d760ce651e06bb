"""What a method tells the trust-region search: its statistic, and its critical value at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ...numerics.base import Array, Batched
from ...numerics.search.kicks import Room, Rooms, by_reading
from ...numerics.search.sizes import Size
from ...numerics.search.trust_region import Search
from ...numerics.space import ParameterFunction, Scaling
from .source import Residuals

FINE = 0.02  # the `fineness` of a test whose critical value has no simulation error

# Gives the statistic and the critical value at each of some points.
Roots = Callable[[Array], tuple[Array, Array]]


class CriticalValue(ABC):
    """A test at one level. Statistics and critical values are roots, on the scale of a t value."""

    # A joint test is of whole vectors, so a point that it accepts serves every function.
    is_joint = True
    fineness = 1.0  # multiplies the tolerance, so that an exact critical value gives exact ends
    lucky = True  # single moments decide the test, so that random steps (kicks) gain much
    far_points = 1  # how many far points, of those with the least statistic, are tested past an end

    def __init__(self, source: Residuals, measure: Size, first_level: float) -> None:
        self.source = source
        self.measure = measure
        self.first_level = first_level  # a guess at the critical value, best a little high

    @abstractmethod
    def compare(self, points: Array, targets: Sequence[ParameterFunction]) -> tuple[Array, Array]:
        """Give the statistic and the critical value at each point, for its function's interval."""

    def detour(self, search: Search, scaling: Scaling) -> Search | None:
        """Propose a search that goes where a higher critical value lets it do better."""
        return None

    def rooms(self, search: Search, critical: float) -> Rooms:
        """Give a function for the critical value less the statistic, exact if that is cheap."""
        if self.source.holds_errors or not self.is_joint:
            return by_reading(self.room(search, critical))

        def exact(points: Array, _: object) -> Array:
            sizes, critical = self.compare(points, [])
            return critical - sizes

        return exact

    def room(self, search: Search, critical: float) -> Room:
        """Estimate the critical value less the statistic near a search, where it is `critical`."""
        return lambda reading: critical - self.measure.measure(reading)[0]


class JointCriticalValue(CriticalValue):
    """A test of whole parameter vectors."""

    def __init__(self, source: Residuals, measure: Size, first_level: float, roots: Roots) -> None:
        super().__init__(source, measure, first_level)
        self._roots = roots

    def compare(self, points: Array, targets: Sequence[ParameterFunction]) -> tuple[Array, Array]:
        """Test each point."""
        return self._roots(points)


def fixed_critical_value(
    source: Residuals, measure: Size, value: float, sizes: Batched | None = None
) -> CriticalValue:
    """Give a critical value that is the same everywhere. `sizes` is the exact statistic."""

    def measured(points: Array) -> Array:
        return np.array([measure.measure(reading)[0] for reading in source.read(points)])

    def roots(points: Array) -> tuple[Array, Array]:
        return (sizes or measured)(points), np.full(len(points), value)

    critical = JointCriticalValue(source, measure, value, roots)
    critical.fineness = 1.0 if source.is_rough else FINE
    return critical
