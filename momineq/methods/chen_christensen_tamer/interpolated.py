"""Sampling on an interpolation of a smooth function's moments, which is not in the paper.

A sampler reads a hundred thousand points, and they serve only to give a critical value. So it reads
them from a spline through a few hundred true ones. Pilot runs add points to the spline, until it
predicts the true quasi-posterior at new particles. The statistic is never interpolated.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.base import Array
from ...numerics.interpolation import Spline, terms_needed
from ...numerics.search.starts import far_apart
from ...numerics.space import ParameterFunction
from .moment_criterion import MomentCriterion, Readings
from .posterior import Posterior

PILOT = 600  # particles in each pilot run
_MOST_MOMENTS = 40  # with more moments, no spline is tried
_MOST_PARAMETERS = 10  # nor is one with more parameters
_MANY_NUMBERS = 200  # a formula that evaluates more numbers at each point is worth a spline
_SIMULATED = 4.0  # a simulated moment is rough, so it is allowed this multiple of the errors below
_ROUNDS = 8  # the most pilot runs
_CHECKED = 4  # particles for each parameter at which a pilot run checks the spline
# Errors of this size move a critical value by about their square, well below its simulation error.
_LENGTH_ERROR = 0.1  # allowed in the criterion's root, in standard errors
_DENSITY_ERROR = 0.25  # allowed in the log density


class InterpolatedCriterion(MomentCriterion):
    """A criterion whose particles are read from a spline."""

    expensive = True
    smooth = True

    def __init__(self, true: MomentCriterion, points: Array, values: Array) -> None:
        vars(self).update(vars(true))
        self.spline = Spline(true.scaling, points, values)

    @property
    def _width(self) -> int:
        return 3 * len(self.equality) ** 2

    def read(self, points: Array) -> Readings:
        """Evaluate the spline, and unpack the columns that `_packed` made."""
        size = len(self.equality)
        rank = self.degrees_of_freedom
        t, log_errors, log_spreads, below = np.split(
            self.spline(points), np.cumsum([size, size, rank]), axis=1
        )
        errors = np.exp(log_errors.clip(-50, 50))
        root = np.tile(np.eye(rank), (len(points), 1, 1))
        root[:, *np.tril_indices(rank, -1)] = below
        root *= np.exp(log_spreads.clip(-50, 50))[:, :, None]
        return Readings(t * errors, root, errors)

    def features(self, points: Array) -> Array:
        """Give the t values."""
        return self.spline(points)[:, : len(self.equality)]


def _packed(criterion: MomentCriterion, points: Array) -> Array:
    """Give the columns to interpolate: t values, log standard errors and the covariance's root.

    These change slowly even where a mean and its standard error explode.
    """
    means, root, errors = criterion.read(points)
    root = np.broadcast_to(root, (len(points), *root.shape[1:]))
    errors = np.broadcast_to(errors, means.shape)
    spreads = np.einsum("bii->bi", root)
    below = (root / spreads[:, :, None])[:, *np.tril_indices(root.shape[1], -1)]
    return np.hstack([means / errors, np.log(errors), np.log(spreads), below])


def _first_points(criterion: MomentCriterion, rng: np.random.Generator) -> Array:
    """Spread some points over the identified set, and a few standard errors around it."""
    scaling = criterion.scaling
    size = len(scaling.scale)
    ends = [criterion.interval(ParameterFunction.coordinate(j, size)).points for j in range(size)]
    known = np.vstack([criterion.modes, *ends])
    count = terms_needed(scaling.size) + 6 * scaling.size
    steps = rng.standard_normal((8 * count, scaling.size)) * 2 / np.sqrt(scaling.size)
    first, second = rng.choice(known, (2, len(steps)))
    around = first + rng.random((len(steps), 1)) ** 2 * (second - first) + steps @ scaling.basis.T
    around, inside = scaling.repair(around)
    return far_apart(np.vstack([known[:1], around[inside]]), scaling, count, apart=0.0)


def interpolated(
    true: MomentCriterion, pilot: Callable[[MomentCriterion], Posterior]
) -> MomentCriterion:
    """Give an interpolated criterion that passed its check, or else the true one."""
    scaling = true.scaling
    is_small = len(true.equality) <= _MOST_MOMENTS and scaling.size <= _MOST_PARAMETERS
    is_flat = scaling.space.is_polyhedron or not scaling.space.equality.any()
    problem = true.problem
    reads_rows = getattr(problem.moments, "width", 0) > _MANY_NUMBERS
    has_trend = true.smooth or problem.holds_errors
    if not ((true.expensive or reads_rows) and has_trend and is_small and is_flat):
        return true
    lenience = 1.0 if true.smooth else _SIMULATED
    rng = np.random.default_rng(0)
    points = _first_points(true, rng)
    if len(points) <= terms_needed(scaling.size):
        return true
    values = _packed(true, points)
    for _ in range(_ROUNDS):
        criterion = InterpolatedCriterion(true, points, values)
        posterior = pilot(criterion)
        # Some particles are typical, and the others are those that the spline knows least about.
        count = _CHECKED * scaling.size + 4
        typical = rng.choice(len(posterior.points), count, p=posterior.weights)
        typical = typical[np.unique(posterior.points[typical], axis=0, return_index=True)[1]]
        checked = posterior.points[typical]
        latent = posterior.particles.latent[typical]
        density, length = criterion.draw(checked, latent)
        true_density, true_length = true.draw(checked, latent)
        new = np.vstack([checked, _farthest(posterior.points, points, true, count // 2)])
        points = np.vstack([points, new])
        values = np.vstack([values, _packed(true, new)])
        length_error = np.sqrt(np.mean((np.sqrt(length) - np.sqrt(true_length)) ** 2))
        error = max(length_error / _LENGTH_ERROR, np.std(density - true_density) / _DENSITY_ERROR)
        if error < lenience:
            return InterpolatedCriterion(true, points, values)
    return true


def _farthest(candidates: Array, known: Array, criterion: MomentCriterion, count: int) -> Array:
    """Choose, one by one, the candidates farthest from all points known so far."""
    inverse = criterion.scaling.inverse.T
    distance = np.linalg.norm((candidates[:, None] - known) @ inverse, axis=2).min(axis=1)
    chosen = []
    for _ in range(count):
        chosen.append(candidates[distance.argmax()])
        distance = np.minimum(distance, np.linalg.norm((candidates - chosen[-1]) @ inverse, axis=1))
    return np.array(chosen)
