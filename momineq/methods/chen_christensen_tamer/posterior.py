"""The quasi-posterior (6): its box, its prior, and particles from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ...exceptions import InputError
from ...numerics.base import Array
from ...numerics.sampling import smc
from ...numerics.sampling.importance import importance_sample
from ...numerics.space import ParameterFunction, ParameterSpace, Scaling
from .criterion import Criterion

_OUTSIDE = 1e-4  # the prior's box holds the chi-squared confidence set at this significance level
_MANY = 8  # with this many parameters, only some particles go through the tempering
_SCOUTS = 2000  # the least number of those particles
_BETTER_FIT = 1e-3  # a particle must beat the least criterion by this much, or it is rounding


@dataclass(frozen=True)
class Posterior:
    """Weighted particles. `points` has the shape (particles, parameters)."""

    points: Array
    criterion: Array  # with the slacks, and before its least value is subtracted
    particles: smc.Particles
    scaling: Scaling  # of the box that they were drawn in

    @property
    def weights(self) -> Array:
        """The weights, which sum to one."""
        return self.particles.weights


def better_starts(posterior: Posterior, criterion: Criterion, least: float) -> Array | None:
    """Give the best particles if they fit better than `least`, which is then not the minimum."""
    best = posterior.points[np.argsort(posterior.criterion, kind="stable")[:4]]
    if posterior.criterion.min() > least - _BETTER_FIT:
        return None
    if criterion.value(best).min() > least - _BETTER_FIT:
        return None  # only an interpolation was lower
    return best


def choose_box(criterion: Criterion, least: float) -> tuple[ParameterSpace, Array]:
    """Bound the parameter space for the prior, well outside the confidence set.

    Also returns points that span the identified set.
    """
    scaling = criterion.scaling
    size = len(criterion.scaling.scale)
    bounds = np.array([scaling.space.lower, scaling.space.upper])
    spanning = [criterion.modes]
    level = float(scipy.special.chdtri(max(criterion.degrees_of_freedom, 1), _OUTSIDE))
    for j in np.flatnonzero(~scaling.space.pinned).tolist():
        target = ParameterFunction.coordinate(j, size)
        interval = criterion.interval(target)
        unit = scaling.unit(target, criterion.modes)
        spanning.append(interval.points)
        for side, (sign, end) in enumerate([(-1, interval.lower), (1, interval.upper)]):
            if np.isinf(bounds[side, j]):
                edge = sign * (sign * np.vstack(spanning)[:, j]).max()
                room = unit * (2 * np.sqrt(level) if np.isfinite(end) else 100)
                if np.isfinite(end):
                    for _ in range(4):  # widen while the set reaches it
                        if criterion.least([target.equals(edge + sign * room)])[0] - least > level:
                            break
                        room *= 3
                bounds[side, j] = edge + sign * room
    return ParameterSpace(bounds[0], bounds[1], scaling.space.constraints), np.vstack(spanning)


def sample_posterior(
    criterion: Criterion, least: float, prior: Mapping[int, Any], start: str, count: int, seed: int
) -> Posterior:
    """Draw particles, starting from a normal approximation (A.5) or from the prior (A.1)."""
    box, spanning = choose_box(criterion, least)
    scaling = Scaling(box, criterion.scaling.sensitivity)
    rng = np.random.default_rng(seed)
    origin = spanning[0]
    has_curved_equality = any(
        constraint.equality and constraint.value.slope is None for constraint in box.constraints
    )

    def place(x: Array) -> tuple[Array, Array]:
        """Give the parameters at some coordinates, and the log prior there."""
        points = origin + x @ scaling.basis.T
        if has_curved_equality:  # the density sits on a surface: spread it evenly to either side
            moved, inside = scaling.repair(points)
            log_prior = -(((moved - points) @ scaling.inverse.T) ** 2).sum(axis=1) / 2
            inside &= np.all((points >= box.lower) & (points <= box.upper), axis=1)
            points = moved
        else:
            points = np.where(box.pinned, origin, points)
            inside = box.contains(points, scaling.scale)
            log_prior = np.zeros(len(x))
        for j, distribution in prior.items():
            log_prior += distribution.logpdf(points[:, j])
        return points, np.where(inside & (log_prior < np.inf), log_prior, -np.inf)

    propose, log_start = (
        _normal_start(scaling, spanning - origin, rng)
        if start == "normal"
        else _prior_start(scaling, origin, prior, rng)
    )

    def densities(x: Array, latent: Array) -> Array:
        """Give (particles, 3): the log start density, the log posterior, and the criterion."""
        points, log_prior = place(x)
        table = np.full((len(x), 3), -np.inf)
        inside = np.isfinite(log_prior)
        if inside.any():
            log_likelihood, value = criterion.draw(points[inside], latent[inside])
            table[inside] = np.column_stack(
                [log_start(x[inside], log_prior[inside]), log_prior[inside] + log_likelihood, value]
            )
        return table

    def allowed(x: Array) -> Array:
        return np.isfinite(place(x)[1])

    # Draw starting particles until enough of them satisfy the constraints.
    x = np.zeros((0, scaling.size))
    for _ in range(300 if start == "prior" else 30):
        more = propose(count)
        x = np.vstack([x, more[allowed(more)]])
        if len(x) >= count:
            break
    else:
        inside = np.vstack([x, (spanning.mean(axis=0) - origin) @ scaling.inverse.T])
        if start == "prior" or not len(inside := inside[allowed(inside)]):
            raise InputError(
                "The sampler's starting draws almost never fall where the bounds, the constraints "
                "and the prior allow. Check that the prior covers the values that fit the data."
            )
        x = smc.confined(propose, allowed, rng.choice(inside, count), rng)
    # Temper them towards the quasi-posterior.
    scouts = max(_SCOUTS, 100 * scaling.size)
    if criterion.one_valley and not prior and scaling.size >= _MANY and count >= 2 * scouts:
        particles = smc.sample(densities, x[:scouts], rng, count, criterion.latent)
    else:
        particles = smc.sample(
            densities, x[:count], rng, None, criterion.latent, criterion.expensive
        )
    return Posterior(place(particles.x)[0], particles.evaluations[:, 2], particles, scaling)


def sample_one_mode(criterion: Criterion, count: int, seed: int, repeats: int) -> Posterior | None:
    """Draw particles by importance sampling, under a flat prior. None if that does not serve.

    The identified set must be bounded, so that the quasi-posterior needs no box. Each parameter
    value is drawn with `repeats` sets of slacks.
    """
    scaling = criterion.scaling
    origin = criterion.modes[0]
    size = len(criterion.scaling.scale)
    intervals = [criterion.interval(ParameterFunction.coordinate(j, size)) for j in range(size)]
    if not np.isfinite([interval.upper - interval.lower for interval in intervals]).all():
        return None
    endpoints = (
        np.vstack([interval.points for interval in intervals]) - origin
    ) @ scaling.inverse.T
    spread = 2 * np.eye(scaling.size) + np.atleast_2d(np.cov(endpoints.T)) / 2

    def place(x: Array) -> Array:
        return np.where(scaling.space.pinned, origin, origin + x @ scaling.basis.T)

    def densities(x: Array, latent: Array) -> Array:
        """Give (particles, 2): the log quasi-likelihood, and the criterion."""
        points = place(x)
        table = np.full((len(x), 2), -np.inf)
        if (inside := scaling.space.contains(points, scaling.scale)).any():
            table[inside] = np.column_stack(criterion.draw(points[inside], latent[inside]))
        return table

    rng = np.random.default_rng(seed)
    particles = importance_sample(
        densities, endpoints.mean(axis=0), spread, criterion.latent, count, rng, repeats
    )
    return (
        None
        if particles is None
        else Posterior(place(particles.x), particles.evaluations[:, 2], particles, scaling)
    )


# A function that draws starting particles, and one that gives their log density.
_Start = tuple[Callable[[int], Array], Callable[[Array, Array], Array]]


def _normal_start(scaling: Scaling, spanning: Array, rng: np.random.Generator) -> _Start:
    """Give a normal starting distribution that covers the identified set, with room to spare."""
    known = spanning @ scaling.inverse.T
    centre = (known.min(axis=0) + known.max(axis=0)) / 2
    root = np.linalg.cholesky(
        2 * np.eye(scaling.size) + (known - centre).T @ (known - centre) / len(known)
    )
    whiten = np.linalg.inv(root).T

    def log_density(x: Array, _: Array) -> Array:
        return -(((x - centre) @ whiten) ** 2).sum(axis=1) / 2

    return lambda count: centre + rng.standard_normal((count, scaling.size)) @ root.T, log_density


def _prior_start(
    scaling: Scaling, origin: Array, prior: Mapping[int, Any], rng: np.random.Generator
) -> _Start:
    """Give the prior itself, cut to the box, as the starting distribution."""
    box = scaling.space
    if box.equality.any():
        raise InputError(
            "start='prior' cannot be used with equality constraints. Use start='normal'."
        )

    def propose(count: int) -> Array:
        share = rng.random((count, len(origin)))
        points = box.lower + share * (box.upper - box.lower)
        for j, distribution in prior.items():
            low, high = distribution.cdf([box.lower[j], box.upper[j]])
            points[:, j] = (
                box.lower[j]
                if box.pinned[j]
                else distribution.ppf(low + share[:, j] * (high - low))
            )
        return (points - origin) @ scaling.inverse.T

    return propose, lambda _, log_prior: log_prior
