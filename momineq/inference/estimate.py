"""The estimated identified set, as every method and the results see it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics.base import Array
from ..numerics.search.inversion import FAR
from ..numerics.search.starts import feasible
from ..numerics.space import Constraint, ParameterFunction, ParameterSpace, Scaling
from ..support.notes import Note


class SetEstimate(ABC):
    """The parameter values that fit the sample, and the parameter space around them."""

    @property
    @abstractmethod
    def scaling(self) -> Scaling:
        """The parameter space, in units of about one standard error."""

    @property
    @abstractmethod
    def centre(self) -> Array:
        """A parameter vector that fits the data as well as any."""

    @abstractmethod
    def interval(self, target: ParameterFunction) -> IdentifiedInterval:
        """Find the range of a function of the parameters over the set."""

    @property
    def space(self) -> ParameterSpace:
        """The bounds and constraints."""
        return self.scaling.space

    @property
    def holds(self) -> bool:
        """Whether the sample moments hold somewhere. If not, the set is where they fail least."""
        return True

    @property
    def is_convex(self) -> bool:
        """Whether the set is known to be convex, given a convex parameter space."""
        return False

    def allows(self, null: Sequence[Constraint]) -> bool:
        """Say whether the bounds and constraints leave room for a hypothesis."""
        return bool(len(feasible(self.scaling.within(null), self.centre[None])))

    def notes(self) -> list[Note]:
        """Say what a reader should know about the set."""
        return []

    def counts(self) -> dict[str, Any]:
        """Count the inequalities and equalities in use, for the summary's heading."""
        return {}

    def facts(self) -> tuple[tuple[str, str], ...]:
        """Give further labels and values for the summary's heading."""
        return ()

    def why_empty(self) -> str:
        """Explain an empty confidence set, in sentences that each follow a space."""
        return ""


_NEAR = 1e3  # standard errors to look along a side on which the set itself is unbounded


@dataclass(frozen=True)
class IdentifiedInterval:
    """The range of a function of the parameters over the estimated identified set.

    `points` (2, parameters) are members of the set at its two ends, or towards an infinite one.
    """

    lower: float
    upper: float
    points: Array
    notes: tuple[Note, ...] = ()
    stretch: float = 1.0  # multiplies `reach`, where a steep inequality makes the units short

    @classmethod
    def of(cls, target: ParameterFunction, points: Array) -> IdentifiedInterval:
        """Give a function's range over some points."""
        points = points[np.argsort(target(points), kind="stable")[[0, -1]]]
        lower, upper = target(points).tolist()
        return cls(lower, upper, points)

    @property
    def reach(self) -> tuple[float, float]:
        """How many standard errors away, below and above, an accepted value counts as infinite."""
        below, above = self.stretch * np.where(np.isfinite([self.lower, self.upper]), FAR, _NEAR)
        return below, above
