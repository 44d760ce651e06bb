"""Units for searching: how far the parameters must move to change the t values by about one."""

import numpy as np

from ..numerics.base import Array, Batched, nonzero
from ..numerics.space import ParameterSpace, Scaling, jacobian

STEEP = 30.0  # a moment whose slopes exceed this multiple of the median must not set the units


def steepness(slopes: Array) -> Array:
    """Give the least ratio of each moment's slopes to the median moment's: (..., moments)."""
    size = np.abs(slopes)
    count = (size > 0).sum(axis=-2, keepdims=True)
    place = np.minimum(size.shape[-2] - count + (count - 1) // 2, size.shape[-2] - 1)
    median = np.take_along_axis(np.sort(size, axis=-2), place, axis=-2)
    least = (size / nonzero(median)).min(axis=-1, where=size > 0, initial=np.inf)
    return np.where(np.isfinite(least), least, 0.0)


def secants(t: Batched, point: Array, space: ParameterSpace, usual: Array, longest: Array) -> Array:
    """Estimate the slopes (moments, parameters) over steps that move the t values by one to four.

    Steps that long span the flat parts of a step function.
    """
    base = t(point[None])
    steps = 0.01 * np.minimum(usual, np.maximum(np.abs(point), 1.0))  # whatever the bounds
    short = np.zeros_like(steps)
    long = np.full_like(steps, np.inf)
    slopes = np.zeros((base.shape[1], len(steps)))
    before = steps
    # For each parameter, bracket a good step between one too `short` and one too `long`.
    for _ in range(25):
        trial_slopes = jacobian(t, point[None], base, steps, space)[0]
        change = np.linalg.norm(trial_slopes, axis=0) * steps
        # Past a jump a much shorter step changes just as much, and the longer one is kept.
        jump = (steps < before / 2) & np.isclose(change, np.linalg.norm(slopes, axis=0) * before)
        jump &= change > 4
        slopes = np.where(jump, slopes, trial_slopes)
        steps = np.where(jump, before, steps)
        short = np.where(jump, steps, short)
        before = steps
        too_short = (change < 1) & (steps < longest) & ~space.pinned
        too_long = change > 4
        too_long &= steps > 1.2 * short  # a jump, which no shorter step spans
        if not (too_short | too_long).any():
            break
        short = np.where(too_short, steps, short)
        long = np.where(too_long, steps, long)
        guess = np.minimum(steps * np.clip(2 / np.maximum(change, 1e-9), 1e-4, 10), longest)
        between = np.sqrt(short * np.where(np.isfinite(long), long, 0.0))
        guess = np.where((guess <= short) | (guess >= long), between, guess)
        guess = np.where(long < 1.2 * short, long, guess)
        steps = np.where(too_short | too_long, guess, steps)
    return slopes


def is_smooth(mean: Batched, scaling: Scaling, centre: Array, count: int = 8) -> bool:
    """Say whether the means are smooth near a point: whether short and long differences agree."""
    noise = np.random.default_rng(0).standard_normal((count, len(centre)))
    points = scaling.space.clip(centre + noise * scaling.scale)
    means = mean(points)
    fine, coarse = (
        jacobian(mean, points, means, step * scaling.scale, scaling.space) for step in (1e-5, 0.2)
    )
    size = nonzero(np.abs(coarse * scaling.scale).max(axis=(0, 2)))[:, None]
    # A step function has slope zero, or now and then a huge one, over a tiny step.
    differs = np.abs(fine - coarse) * scaling.scale > 0.5 * np.maximum(
        np.abs(coarse) * scaling.scale, 0.1 * size
    )
    return bool(fine.any() and differs.mean(axis=0).max(initial=0) < 0.3)
