"""Adaptive sequential Monte Carlo, over all particles at once.

The algorithm of appendices A.1 and A.5 of Chen, Christensen and Tamer, "Monte Carlo Confidence Sets
for Identified Sets": correction, selection and mutation along the path from a starting
distribution to the target. The temperatures and the number of moves are chosen as it runs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from .base import Array, NumericalFailure

# Takes positions and uniform latent variables. Gives, for each particle, the log densities of the
# start and of the target, up to constants, and then any further numbers to keep.
Densities = Callable[[Array, Array], Array]

_KEPT = 0.6  # share of the effective sample size that one step of tempering keeps
_ACCEPTANCE = 0.35
_BLOCK = 6  # coordinates that one random-walk move changes
_MOST_STAGES = 300


@dataclass
class Cloud:
    """Weighted particles, and how the sampler fared."""

    x: Array
    latent: Array
    found: Array  # what `Densities` gave
    weights: Array
    stages: int = 0
    effective_size: float = 0.0  # of the last stage's weights, before any resampling
    acceptance: dict[str, float] = field(default_factory=dict)  # by kind of move, at the last stage
    memory: float = 1.0  # the largest correlation with where the last stage began


def weighted_quantile(values: Array, weights: Array, share: float | Array) -> Array:
    """Give the least value with at least this share of the weight at or below it, (28)."""
    order = np.argsort(values, kind="stable")
    place = np.searchsorted(np.cumsum(weights[order]), np.asarray(share) - 1e-12)
    return values[order][np.minimum(place, len(order) - 1)]


def sample(densities: Densities, x: Array, n_latent: int, rng: np.random.Generator) -> Cloud:
    """Carry draws `x` from the starting distribution to the target."""
    latent = rng.random((len(x), n_latent))
    cloud = Cloud(x, latent, densities(x, latent), np.full(len(x), 1 / len(x)))
    mover, temperature = _Mover(densities, cloud, rng), 0.0
    while temperature < 1:
        gain = cloud.found[:, 1] - cloud.found[:, 0]
        if cloud.stages == _MOST_STAGES or np.isfinite(gain).sum() <= 2 * x.shape[1]:
            raise NumericalFailure(
                "the sampler could not find where the quasi-posterior has its mass"
            )
        step = _next_step(gain, 1 - temperature)
        temperature = 1.0 if step >= 1 - temperature else temperature + step
        cloud.weights, cloud.stages = special.softmax(step * gain), cloud.stages + 1
        cloud.effective_size = float(1 / (cloud.weights @ cloud.weights))
        if temperature < 1 or cloud.effective_size < 0.9 * len(x) or not cloud.weights.all():
            # Systematic resampling, which has less noise than multinomial.
            chosen = np.searchsorted(
                np.cumsum(cloud.weights), (rng.random() + np.arange(len(x))) / len(x)
            )
            chosen = np.minimum(chosen, np.flatnonzero(cloud.weights)[-1])
            cloud.x, cloud.latent, cloud.found = (
                cloud.x[chosen],
                cloud.latent[chosen],
                cloud.found[chosen],
            )
            cloud.weights = np.full(len(x), 1 / len(x))
        mover.mutate(temperature)
    return cloud


def _next_step(gain: Array, most: float) -> float:
    """Find the rise in temperature that keeps the wanted share of the effective sample size."""
    gain = gain[np.isfinite(gain)]
    gain = gain - gain.max()

    def kept(step: float) -> float:
        weights = np.exp(step * gain)
        return float(weights.sum() ** 2 / (weights @ weights) / len(gain))

    if kept(most) >= _KEPT:
        return most
    low, high = np.log(1e-30), np.log(most)
    for _ in range(25):
        middle = (low + high) / 2
        low, high = (middle, high) if kept(np.exp(middle)) >= _KEPT else (low, middle)
    return float(np.exp(high))


class _Mover:
    """Metropolis-Hastings moves, tuned on the particles."""

    def __init__(self, densities: Densities, cloud: Cloud, rng: np.random.Generator) -> None:
        self._densities, self._cloud, self._rng = densities, cloud, rng
        self._scale, self._refresh = 1.0, 1.0

    def mutate(self, temperature: float) -> None:
        """Sweep until the particles have forgotten where they were."""
        cloud, rng = self._cloud, self._rng
        (count, size), last = cloud.x.shape, temperature == 1
        before, rates = self._marks(), dict[str, list[float]]()

        def move(kind: str, x: Array, latent: Array, correction: Array | float = 0.0) -> float:
            found = self._densities(x, latent)
            with np.errstate(invalid="ignore"):  # outside the support both densities are zero
                change = (found[:, :2] - cloud.found[:, :2]) @ [1 - temperature, temperature]
            taken = np.log(rng.random(count)) < change + correction
            cloud.x[taken], cloud.latent[taken], cloud.found[taken] = (
                x[taken],
                latent[taken],
                found[taken],
            )
            rates.setdefault(kind, []).append(float(taken.mean()))
            return rates[kind][-1]

        for sweep in range(60 if last else 12):
            if size:
                copula = _Copula(cloud.x, rng)
                fresh = copula.draw(count)
                jumped = move(
                    "independence",
                    fresh,
                    cloud.latent,
                    copula.log_density(cloud.x) - copula.log_density(fresh),
                )
                values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(cloud.x.T)))
                root = vectors * np.sqrt(np.maximum(values, 0))
                blocks = np.array_split(rng.permutation(size), -(-size // _BLOCK))
                for block in blocks if jumped < 0.5 or sweep == 0 else ():
                    step = (
                        rng.standard_normal((count, len(block)))
                        @ root[:, block].T
                        / np.sqrt(len(block))
                    )
                    # Mixing in short steps serves a target with several narrow modes.
                    length = self._scale * np.where(rng.random((count, 1)) < 0.25, 0.2, 1.5)
                    self._scale *= np.exp(
                        2
                        * (move("random walk", cloud.x + length * step, cloud.latent) - _ACCEPTANCE)
                    )
            if cloud.latent.size:
                latent = np.where(
                    rng.random(cloud.latent.shape) < self._refresh,
                    rng.random(cloud.latent.shape),
                    cloud.latent,
                )
                self._refresh = min(
                    1.0, self._refresh * np.exp(2 * (move("slacks", cloud.x, latent) - _ACCEPTANCE))
                )
            cloud.memory = float(np.abs((before * self._marks()).mean(axis=0)).max(initial=0))
            if cloud.memory < (0.05 + 2 / np.sqrt(count) if last else 0.5):
                break
        cloud.acceptance = {kind: float(np.mean(values)) for kind, values in rates.items()}

    def _marks(self) -> Array:
        """Standardise the positions and the first number kept, to measure how far they move."""
        marks = np.column_stack([self._cloud.x, self._cloud.found[:, 2:3]])
        spread = marks.std(axis=0)
        return (marks - marks.mean(axis=0)) / np.where(spread > 0, spread, np.inf)


class _Copula:
    """A proposal with the particles' own marginal distributions and normal dependence.

    It fits flat tops and piles against a bound, which a normal proposal would miss.
    """

    _SHARES = special.ndtr(np.concatenate([[-4.0], np.linspace(-2.6, 2.6, 21), [4.0]]))

    def __init__(self, x: Array, rng: np.random.Generator) -> None:
        self._rng = rng
        self._shares = np.concatenate([[0.0], self._SHARES[1:-1], [1.0]])
        knots = np.quantile(x, self._shares, axis=0)
        knots[[0, -1]] += 0.5 * (knots[[0, -1]] - knots[[1, -2]])
        self._knots = (
            knots + (1e-9 * np.ptp(knots, axis=0) + 1e-12) * np.linspace(-1, 1, len(knots))[:, None]
        )
        scores = self._scores(x)[0]
        self._root = np.linalg.cholesky(
            1.1 * scores.T @ scores / len(x) + 1e-6 * np.eye(x.shape[1])
        )

    def _scores(self, x: Array) -> tuple[Array, Array]:
        """Give normal scores, and the log of the marginal densities."""
        share, log_density = np.empty_like(x), np.zeros(len(x))
        for j, knots in enumerate(self._knots.T):
            share[:, j] = np.interp(x[:, j], knots, self._shares)
            piece = np.clip(np.searchsorted(knots, x[:, j]) - 1, 0, len(knots) - 2)
            log_density += np.log(np.diff(self._shares) / np.maximum(np.diff(knots), 1e-300))[piece]
        return special.ndtri(np.clip(share, 1e-15, 1 - 1e-15)), log_density

    def draw(self, count: int) -> Array:
        share = special.ndtr(self._rng.standard_normal((count, len(self._root))) @ self._root.T)
        return np.column_stack(
            [np.interp(share[:, j], self._shares, knots) for j, knots in enumerate(self._knots.T)]
        )

    def log_density(self, x: Array) -> Array:
        scores, marginal = self._scores(x)
        white = scores @ np.linalg.inv(self._root).T
        return marginal + (np.vecdot(scores, scores) - np.vecdot(white, white)) / 2
