"""The quasi-posterior (6): its box, its prior, and particles from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ...exceptions import InputError
from ...numerics import smc
from ...numerics.base import Array
from ...numerics.region import Chart, Region, Scalar
from .criterion import Criterion

_OUTSIDE = 1e-4  # the box holds the confidence set at this level
_MANY, _SCOUTS = 8, 2000  # with so many parameters, so many particles go through the tempering


@dataclass(frozen=True)
class Posterior:
    """Weighted particles."""

    points: Array
    criterion: Array  # with the slacks, and before its least value is subtracted
    cloud: smc.Cloud
    chart: Chart  # of the box that they were drawn in

    @property
    def weights(self) -> Array:
        """The weights, which sum to one."""
        return self.cloud.weights


def choose_box(criterion: Criterion, least: float) -> tuple[Region, Array]:
    """Replace infinite bounds by ones well outside the confidence set.

    Also returns points that span the identified set.
    """
    chart, size = criterion.chart, len(criterion.chart.scale)
    bounds, spanning = np.array([chart.region.lower, chart.region.upper]), [criterion.modes]
    level = float(scipy.special.chdtri(max(criterion.degrees_of_freedom, 1), _OUTSIDE))
    for j in np.flatnonzero(~chart.region.pinned).tolist():
        target = Scalar.coordinate(j, size)
        extent, unit = criterion.extent(target), chart.unit(target, criterion.modes)
        spanning.append(extent.points)
        for side, (sign, end) in enumerate([(-1, extent.lower), (1, extent.upper)]):
            if np.isinf(bounds[side, j]):
                edge = sign * (sign * np.vstack(spanning)[:, j]).max()
                room = unit * (2 * np.sqrt(level) if np.isfinite(end) else 100)
                for _ in range(4 if np.isfinite(end) else 0):  # widen while the set reaches it
                    if criterion.least([target.equals(edge + sign * room)])[0] - least > level:
                        break
                    room *= 3
                bounds[side, j] = edge + sign * room
    return Region(bounds[0], bounds[1], chart.region.constraints), np.vstack(spanning)


def sample_posterior(
    criterion: Criterion, least: float, prior: Mapping[int, Any], start: str, count: int, seed: int
) -> Posterior:
    """Draw particles, starting from a normal approximation (A.5) or from the prior (A.1)."""
    box, spanning = choose_box(criterion, least)
    chart, rng = Chart(box, criterion.chart.sensitivity), np.random.default_rng(seed)
    origin = spanning[0]
    curved = any(each.equality and each.value.slope is None for each in box.constraints)

    def place(x: Array) -> tuple[Array, Array]:
        """Give the parameters at some coordinates, and the log prior there."""
        points = origin + x @ chart.basis.T
        if curved:  # the density sits on a surface: spread it evenly to either side
            moved, inside = chart.repair(points)
            log_prior = -(((moved - points) @ chart.inverse.T) ** 2).sum(axis=1) / 2
            inside &= np.all((points >= box.lower) & (points <= box.upper), axis=1)
            points = moved
        else:
            points = np.where(box.pinned, origin, points)
            inside, log_prior = box.contains(points, chart.scale), np.zeros(len(x))
        for j, distribution in prior.items():
            log_prior += distribution.logpdf(points[:, j])
        return points, np.where(inside & (log_prior < np.inf), log_prior, -np.inf)

    propose, log_start = (
        _normal_start(chart, spanning - origin, rng)
        if start == "normal"
        else _prior_start(chart, origin, prior, rng)
    )

    def densities(x: Array, latent: Array) -> Array:
        points, log_prior = place(x)
        found, inside = np.full((len(x), 3), -np.inf), np.isfinite(log_prior)
        if inside.any():
            log_likelihood, value = criterion.draw(points[inside], latent[inside])
            found[inside] = np.column_stack(
                [log_start(x[inside], log_prior[inside]), log_prior[inside] + log_likelihood, value]
            )
        return found

    def allowed(x: Array) -> Array:
        return np.isfinite(place(x)[1])

    x = np.zeros((0, chart.size))
    for _ in range(300 if start == "prior" else 30):
        more = propose(count)
        x = np.vstack([x, more[allowed(more)]])
        if len(x) >= count:
            break
    else:
        inside = np.vstack([x, (spanning.mean(axis=0) - origin) @ chart.inverse.T])
        if start == "prior" or not len(inside := inside[allowed(inside)]):
            raise InputError(
                "The sampler's starting draws almost never fall where the bounds, the constraints "
                "and the prior allow. Check that the prior covers the values that fit the data."
            )
        x = smc.confined(propose, allowed, rng.choice(inside, count), rng)
    scouts = max(_SCOUTS, 100 * chart.size)
    if criterion.one_valley and not prior and chart.size >= _MANY and count >= 2 * scouts:
        cloud = smc.sample(densities, x[:scouts], rng, count, criterion.latent)
    else:
        cloud = smc.sample(densities, x[:count], rng, None, criterion.latent)
    return Posterior(place(cloud.x)[0], cloud.found[:, 2], cloud, chart)


_Start = tuple[Callable[[int], Array], Callable[[Array, Array], Array]]


def _normal_start(chart: Chart, spanning: Array, rng: np.random.Generator) -> _Start:
    """Cover the identified set, and a few standard errors around it."""
    known = spanning @ chart.inverse.T
    centre = (known.min(axis=0) + known.max(axis=0)) / 2
    root = np.linalg.cholesky(
        2 * np.eye(chart.size) + (known - centre).T @ (known - centre) / len(known)
    )
    whiten = np.linalg.inv(root).T

    def log_density(x: Array, _: Array) -> Array:
        return -(((x - centre) @ whiten) ** 2).sum(axis=1) / 2

    return lambda count: centre + rng.standard_normal((count, chart.size)) @ root.T, log_density


def _prior_start(
    chart: Chart, origin: Array, prior: Mapping[int, Any], rng: np.random.Generator
) -> _Start:
    box = chart.region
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
        return (points - origin) @ chart.inverse.T

    return propose, lambda _, log_prior: log_prior
