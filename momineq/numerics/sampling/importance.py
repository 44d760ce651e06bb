"""Adaptive importance sampling, for a target with one mode.

The proposal is a normal that is refitted to the weighted draws, with a quarter of them spread wider
so that the weights stay bounded in the tails (Hesterberg's defensive mixture).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from ..base import Array
from .smc import Latent, Particles

_LARGEST = 14  # dimensions, past which the weights are too uneven
_PILOT = 1_500  # draws in each stage that fits the proposal, and the fewest in a later batch
_MOST_DRAWS = 32  # the most draws for each particle that is asked for
_LEAST_PRECISION = 4  # after those draws, a quarter of the precision will do
_MOST_STAGES = 25  # the most stages that fit the proposal
_MOST_BATCHES = 20  # the most batches of draws after those stages
_TAIL = 0.05  # the quantile whose precision decides when to stop


def importance_sample(
    densities: Callable[[Array, Array], Array],
    mean: Array,
    covariance: Array,
    draw_latent: Latent,
    count: int,
    rng: np.random.Generator,
    repeats: int = 1,
) -> Particles | None:
    """Draw `count` particles of equal weight, or None if the proposal never fits well enough.

    `densities` gives each point's log density and a statistic, (points, 2). We draw until that
    statistic's upper quantile is as precise as from `count` independent particles. Each position
    comes `repeats` times in a row, with fresh latent variables.
    """
    size = len(mean)
    wide = 1 + 3 / len(mean)
    settled = 0
    if size > _LARGEST:
        return None

    def draw(number: int) -> tuple[Array, Array, Array, Array]:
        z = rng.standard_normal((number, size))
        root = np.linalg.cholesky(covariance)
        z[: number // 4] *= wide
        half = np.repeat(np.vecdot(z, z) / 2, repeats)
        x = np.repeat(mean + z @ root.T, repeats, axis=0)
        latent = draw_latent(len(x), rng)
        proposal = np.logaddexp(np.log(3) - half, -size * np.log(wide) - half / wide**2)
        evaluated = densities(x, latent)
        return x, latent, evaluated[:, 0] - proposal + np.log(np.diag(root)).sum(), evaluated[:, 1]

    def refitted(x: Array, weights: Array) -> tuple[Array, Array]:
        centred = x - weights @ x
        return weights @ x, 1.05 * (centred.T * weights) @ centred + 1e-10 * np.eye(size)

    # Refit the proposal, until two stages have needed no flattening of the weights.
    stages = 0
    while settled < 2:
        x, _, log, _ = draw(_PILOT)
        stages += 1
        if stages > _MOST_STAGES or np.isfinite(log[::repeats]).sum() < 10 * size + 100:
            return None
        power = 1.0  # flatten the weights until enough draws count
        x = x[::repeats]
        log = np.logaddexp.reduce(log.reshape(-1, repeats), axis=1)
        while (weights := scipy.special.softmax(power * log)) @ weights > 0.01 and power > 1e-9:
            power /= 2
        mean, covariance = refitted(x, weights)
        if power == 1:
            settled += 1
    # Draw in batches, until the quantile is precise enough.
    batches = []
    number = max(count // 2, _PILOT)
    for _ in range(_MOST_BATCHES):
        batches.append(draw(number))
        x, log, values = (np.concatenate([each[j] for each in batches]) for j in (0, 2, 3))
        order = np.argsort(-values)
        weights = scipy.special.softmax(log)[order]
        is_above = np.arange(len(x)) <= np.searchsorted(np.cumsum(weights), _TAIL)
        errors = np.bincount(order // repeats, weights * (is_above - _TAIL))
        # How many times more draws are needed.
        short = errors @ errors * count / (_TAIL * (1 - _TAIL))
        drawn = len(x) // repeats
        if short <= 1 or drawn >= _MOST_DRAWS * count:
            break
        if len(batches) < 4:
            mean, covariance = refitted(x[order], weights)
        most = min(drawn, _MOST_DRAWS * count - drawn + 1)
        number = int(np.clip(1.05 * (short - 1) * drawn, _PILOT, most))
    if short > _LEAST_PRECISION:
        return None
    # Systematic resampling in the statistic's order adds next to no noise to its quantiles.
    places = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(count)) / count)
    chosen = order[np.minimum(places, np.flatnonzero(weights)[-1])][::-1]
    latent = np.concatenate([each[1] for each in batches])[chosen]
    kept = np.column_stack([np.zeros(count), log[chosen], values[chosen]])
    return Particles(
        x[chosen],
        latent,
        kept,
        np.full(count, 1 / count),
        stages + 1,
        float(1 / (weights @ weights)),
        {},
        0.0,
    )
