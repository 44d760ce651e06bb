"""What the three procedures need from a model."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ...inference.estimate import SetEstimate
from ...inference.search.critical import CriticalValue
from ...numerics.base import Array, Batched
from ...numerics.solvers import cmaes
from ...numerics.solvers.bfgs import minimise_smooth
from ...numerics.space import Constraint, ParameterFunction, Scaling


class Criterion(SetEstimate):
    """Minus twice n times the paper's L, as a function of the parameters that users see."""

    derivative: Batched | None = None  # the gradient of `value`, if the user gave scores
    local = False  # the parameters are so many that searches only go downhill from known points
    one_valley = False  # the quasi-posterior is known to have one mode
    expensive = False  # each point is a call of the user's function

    @property
    def centre(self) -> Array:
        """A parameter vector that fits the data as well as any."""
        return self.modes[0]

    @property
    @abstractmethod
    def modes(self) -> Array:
        """Points where the criterion is least or nearly so, the best first."""

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> int:
        """A bound on the dimension of the reduced form."""

    @abstractmethod
    def value(self, points: Array) -> Array:
        """Evaluate the criterion, minimised over any slacks."""

    @abstractmethod
    def least(self, null: Sequence[Constraint], hints: Array | None = None) -> tuple[float, Array]:
        """Minimise the criterion under some constraints. Returns the value and its minimisers."""

    def latent(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the random variables from which each particle's slacks are made: (count, slacks)."""
        return np.zeros((count, 0))

    @abstractmethod
    def draw(self, points: Array, latent: Array) -> tuple[Array, Array]:
        """Give the log quasi-likelihood of some particles, and their criterion with its slacks."""

    @abstractmethod
    def reduced_form(self, points: Array, latent: Array) -> Array:
        """Give each particle's reduced form, the paper's gamma, in about standard errors."""

    @abstractmethod
    def features(self, points: Array) -> Array:
        """Give the reduced form at some parameter values, before any slack is added.

        A value is equivalent to a particle if its features are at or below the particle's reduced
        form, and equal to it where `equality` says so.
        """

    @property
    @abstractmethod
    def equality(self) -> Array:
        """Which features must be equal."""

    @property
    @abstractmethod
    def smooth(self) -> bool:
        """Whether derivatives describe the features."""

    @property
    def others(self) -> Array:
        """Further points that a confidence set may hold, apart from the best."""
        return self.modes[1:]

    @property
    def valleys(self) -> Array:
        """One point from each separate valley of the criterion, the best first."""
        return self.modes

    @abstractmethod
    def at_most(self, value: float) -> CriticalValue | None:
        """Describe the set where the criterion is at most a value to the trust-region search."""

    @abstractmethod
    def starts(self, target: ParameterFunction) -> tuple[Array, tuple[float, float]]:
        """Give starts for that search, and how many standard errors away counts as infinite."""

    def lowest_from(self, starts: Array, scaling: Scaling) -> Array:
        """Minimise the criterion from each start, moving only in the directions of `scaling`."""
        if not self.smooth:
            return cmaes.minimise(
                lambda at, _: self.value(at), scaling, starts, tolerance=0.02, shared=False
            )[1]
        return minimise_smooth(self.value, starts, scaling, 25, self.derivative)[1]

    def has_ties(self, target: ParameterFunction) -> bool:
        """Say whether procedures 2 and 3 may fail at an end of the identified set."""
        return False

    def adopt(self, points: Array) -> None:
        """Record minimisers that are better than those found so far."""
