"""The moments and their slopes, as the trust-region search reads them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...moments.base import studentise
from ...numerics.base import Array, Batched, chunks, nonzero
from ...numerics.search.sizes import Reading
from ...numerics.space import Scaling
from ...support import progress
from ..studentised import Studentised

SMOOTH_STEP = 1e-4  # the step of a finite difference, in standard errors
NONSMOOTH_STEP = 2.0  # the same, for moments that jump
_HUGE = 1e8  # t values are clipped to this size
_RIDGE = 1e-8  # gives a singular correlation a root, which moves smoothly with the point


@dataclass(frozen=True)
class Effort:
    """How hard a search tries. Lengths are in standard errors."""

    step: float  # of a finite difference
    reuse: float  # slopes serve within this distance of where they were taken
    rounds: int  # the most steps in one run
    tolerance: float  # the least gain that is worth a step
    starts: int  # of a minimisation
    scattered: int  # random points for each parameter, among which further starts are sought
    rays: int = 6  # points that are tried beyond each end
    kicks: int = 0  # the most rounds of random steps from each end
    nearness: float = 0.0  # a search has met its leader at this share of their first distance


# The effort for each kind of model: a formula, one with many linear parameters, and a user's smooth
# or step function. A formula's points are cheap, and a function's are not.
FORMULA = Effort(SMOOTH_STEP, 0.05, 60, 2e-3, starts=4, scattered=20)
MOSTLY_LINEAR = replace(FORMULA, starts=2, scattered=1)
SMOOTH_FUNCTION = Effort(SMOOTH_STEP, 0.4, 40, 4e-3, starts=2, scattered=3, rays=2, nearness=0.5)
STEP_FUNCTION = Effort(5.0, 1.0, 12, 0.04, starts=2, scattered=2, rays=1, kicks=25, nearness=0.3)
# Shared draws make many small steps, and each test takes a call for each batch of them.
SIMULATED = replace(STEP_FUNCTION, kicks=5)


class Residuals:
    """Any function of the parameters whose values are on the scale of t values."""

    holds_errors = False

    def __init__(self, function: Batched, effort: Effort) -> None:
        self._function = function
        self.effort = effort
        self.step = effort.step
        self.reuse = effort.reuse
        self.rounds = effort.rounds
        self.is_rough = effort.kicks > 0
        self.nearness = effort.nearness

    def values(self, points: Array) -> Array:
        """Evaluate: (points, rows)."""
        return self._function(points).clip(-_HUGE, _HUGE)

    def read(self, points: Array, like: Sequence[Reading] | None = None) -> list[Reading]:
        """Evaluate at each point. `like` matters only to `TValues`."""
        return [Reading(t) for t in self.values(points)]

    def slopes(
        self,
        points: Array,
        readings: Sequence[Reading],
        duals: Array,
        scaling: Scaling,
        step: float,
    ) -> Array:
        """Take finite differences: (points, moments, size)."""
        return scaling.slopes(self.values, points, np.array([each.t for each in readings]), step)


class TValues(Residuals):
    """A model's t values, and if `correlated` their correlation too.

    Under simulation a standard error takes a call for each batch of draws, and a mean only one. So
    with `holds_errors` the steps of a search keep the errors of the last exact reading.
    """

    def __init__(
        self, problem: Studentised, effort: Effort, correlated: bool, holds_errors: bool
    ) -> None:
        super().__init__(problem.t_values, effort)
        self._problem = problem
        self._correlated = correlated
        self.holds_errors = holds_errors

    def read(self, points: Array, like: Sequence[Reading] | None = None) -> list[Reading]:
        """Evaluate at each point."""
        if like is not None and self.holds_errors:
            t = self._over(points, np.array([reading.errors for reading in like]))
            return [replace(reading, t=values) for reading, values in zip(like, t, strict=True)]
        t, errors, correlation = self._exact(points, self._correlated and self._fixed is None)
        if not self._correlated:
            return list(map(Reading, t, errors))
        if self._fixed is not None:
            return [Reading(*pair, *self._fixed) for pair in zip(t, errors, strict=True)]
        return list(map(Reading, t, errors, correlation, _root(correlation)))

    def slopes(
        self,
        points: Array,
        readings: Sequence[Reading],
        duals: Array,
        scaling: Scaling,
        step: float,
    ) -> Array:
        """Take finite differences: (points, moments, size)."""
        t = np.array([each.t for each in readings])

        def repeated(values: Array, at: Array) -> Array:
            return np.tile(values, (len(at) // len(values), 1))

        if self.holds_errors:
            errors = np.array([each.errors for each in readings])
            return scaling.slopes(lambda at: self._over(at, repeated(errors, at)), points, t, step)
        if not self._correlated or self._fixed is not None:
            return super().slopes(points, readings, duals, scaling, step)

        # By the envelope theorem, a change in the correlation acts like this change in t.
        def shifted(t: Array, correlation: Array, duals: Array) -> Array:
            return t - np.vecdot(correlation, duals[:, None]) / 2

        def moved(at: Array) -> Array:
            t, _, correlation = self._exact(at, True)
            return shifted(t, correlation, repeated(duals, at))

        here = shifted(t, np.array([each.correlation for each in readings]), duals)
        return scaling.slopes(moved, points, here, step)

    def _over(self, points: Array, errors: Array) -> Array:
        """Divide the means by given standard errors."""
        progress.tick()
        return (self._problem.moments.mean(points) / errors).clip(-_HUGE, _HUGE)

    def _exact(self, points: Array, correlated: bool) -> tuple[Array, Array, Array]:
        """Give the t values, the standard errors, and if asked the correlations."""
        progress.tick()
        problem = self._problem
        count = len(problem.equality)
        t = np.empty((len(points), count))
        errors = np.empty_like(t)
        correlation = np.empty((len(points) * correlated, count, count))
        for part in chunks(len(points), max(problem.width, correlated * count**2)):
            if correlated:
                matrix = problem.covariance.matrix(points[part])
                errors[part] = np.sqrt(np.einsum("bii->bi", matrix))
                scale = nonzero(errors[part])
                correlation[part] = matrix / (scale[:, :, None] * scale[:, None])
            else:
                errors[part] = np.sqrt(problem.covariance.variance(points[part]))
            t[part] = studentise(problem.moments.mean(points[part]), errors[part])
        if self.holds_errors and not errors.all():
            errors = np.where(errors > 0, errors, problem.largest_errors)
        return t.clip(-_HUGE, _HUGE), errors, correlation

    @cached_property
    def _fixed(self) -> tuple[Array, Array] | None:
        """The correlation and its root, if no parameter moves the noise."""
        problem = self._problem
        if not (problem.structure.fixed | problem.space.pinned).all():
            return None
        correlation = self._exact(problem.probes[:1], True)[2]
        return correlation[0], _root(correlation)[0]


def _root(correlation: Array) -> Array:
    """Give the Cholesky factors of some correlation matrices, with a small ridge added."""
    identity = np.eye(correlation.shape[-1])
    try:
        return np.linalg.cholesky(correlation + _RIDGE * identity)
    except np.linalg.LinAlgError:  # far out, rounding can leave a correlation indefinite
        lacking = np.maximum(-np.linalg.eigvalsh(correlation)[..., :1, None], 0)
        return np.linalg.cholesky(correlation + (2 * lacking + _RIDGE) * identity)
