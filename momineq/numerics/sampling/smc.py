"""Adaptive sequential Monte Carlo, over all particles at once.

The algorithm of appendices A.1 and A.5 of Chen, Christensen and Tamer, "Monte Carlo Confidence Sets
for Identified Sets": correction, selection and mutation along the path from a starting
distribution to the target. The temperatures and the number of moves are chosen as it runs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy

from ..base import Array, Batched, NumericalFailure

# Takes positions and latent variables. Gives, for each particle, the log densities of the
# start and of the target, up to constants, and then any further numbers to keep.
Densities = Callable[[Array, Array], Array]
# Draws independent latent variables for some particles. The densities are relative to theirs.
Latent = Callable[[int, np.random.Generator], Array]

_KEPT = 0.6  # share of the effective sample size that one step of tempering keeps
_ACCEPTANCE = 0.35  # the acceptance rate that the random walk and the latent moves are tuned to
_BLOCK = 6  # coordinates that one random-walk move changes
_MOST_STAGES = 300  # the most steps of tempering
# A stage's moves end once the particles' correlation with where it began is below these.
_STAGE_MEMORY = 0.5  # before the last stage
_LEAST_MEMORY = 0.05  # at the last stage, beyond what sampling noise explains
_SPARING_MEMORY = 0.3  # at the last stage, if the target is expensive
# The normal scores at the knots of `_Marginals`, and the distance between them.
_SCORES, _SPACING = np.linspace(-3, 3, 25, retstep=True)


@dataclass
class Particles:
    """Weighted particles, and how the sampler fared."""

    x: Array
    latent: Array
    # (particles, 2 or more): the log densities of the start and the target, then any other numbers
    evaluations: Array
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


def sample(
    densities: Densities,
    x: Array,
    rng: np.random.Generator,
    count: int | None = None,
    draw_latent: Latent = lambda count, _: np.zeros((count, 0)),
    is_expensive: bool = False,
) -> Particles:
    """Carry draws `x` from the starting distribution to the target.

    With a larger `count`, they are resampled to so many before the last stage's moves. That is for
    a target with one mode, since few particles would misjudge the shares of several. If the target
    `is_expensive`, the last stage's moves stop sooner.
    """
    latent = draw_latent(len(x), rng)
    particles = Particles(x, latent, densities(x, latent), np.full(len(x), 1 / len(x)))
    mover = _Mover(densities, draw_latent, particles, rng, 3 if count else 1)
    temperature = 0.0
    while temperature < 1:
        gain = particles.evaluations[:, 1] - particles.evaluations[:, 0]
        if particles.stages == _MOST_STAGES or np.isfinite(gain).sum() <= 2 * x.shape[1]:
            raise NumericalFailure(
                "the sampler could not find where the quasi-posterior has its mass"
            )
        step = _next_step(gain, 1 - temperature)
        temperature = 1.0 if step >= 1 - temperature else temperature + step
        particles.weights = scipy.special.softmax(step * gain)
        particles.stages += 1
        particles.effective_size = float(1 / (particles.weights @ particles.weights))
        size = count if count and temperature == 1 else len(x)
        if temperature < 1 or particles.effective_size < 0.9 * size or not particles.weights.all():
            # Systematic resampling, which has less noise than multinomial.
            chosen = np.searchsorted(
                np.cumsum(particles.weights), (rng.random() + np.arange(size)) / size
            )
            chosen = np.minimum(chosen, np.flatnonzero(particles.weights)[-1])
            particles.x = particles.x[chosen]
            particles.latent = particles.latent[chosen]
            particles.evaluations = particles.evaluations[chosen]
            particles.weights = np.full(size, 1 / size)
        least = _LEAST_MEMORY + 2 / np.sqrt(size)
        last = max(least, _SPARING_MEMORY) if is_expensive else least
        mover.mutate(temperature, last if temperature == 1 else _STAGE_MEMORY)
    return particles


def confined(
    propose: Callable[[int], Array], allowed: Batched, x: Array, rng: np.random.Generator
) -> Array:
    """Draw from a normal distribution that is truncated to a small region, given points in it.

    This is Murray, Adams and MacKay's "Elliptical Slice Sampling".
    """
    centre = propose(50 * len(x)).mean(axis=0)
    for _ in range(20 + 2 * x.shape[1] ** 2):
        other = propose(len(x)) - centre
        todo = np.arange(len(x))
        high = rng.uniform(0, 2 * np.pi, len(x))
        low = high - 2 * np.pi
        for _ in range(25):
            angle = rng.uniform(low, high)
            new = (
                centre
                + np.cos(angle)[:, None] * (x[todo] - centre)
                + np.sin(angle)[:, None] * other[todo]
            )
            good = allowed(new)
            x[todo[good]] = new[good]
            low = np.where(angle < 0, angle, low)[~good]
            high = np.where(angle < 0, high, angle)[~good]
            if not len(todo := todo[~good]):
                break
    return x


def _next_step(gain: Array, most: float) -> float:
    """Find the rise in temperature that keeps the wanted share of the effective sample size."""
    gain = gain[np.isfinite(gain)]
    gain = gain - gain.max()

    def kept(step: float) -> float:
        weights = np.exp(step * gain)
        return float(weights.sum() ** 2 / (weights @ weights) / len(gain))

    if kept(most) >= _KEPT:
        return most
    low = np.log(1e-30)
    high = np.log(most)
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if kept(np.exp(middle)) >= _KEPT else (low, middle)
    return float(np.exp(high))


class _Mover:
    """Metropolis-Hastings moves, tuned on the particles."""

    def __init__(
        self,
        densities: Densities,
        draw_latent: Latent,
        particles: Particles,
        rng: np.random.Generator,
        walk_every: int,
    ) -> None:
        self._densities = densities
        self._draw_latent = draw_latent
        self._particles = particles
        self._rng = rng
        self._walk_every = walk_every  # sweeps: with one mode, the other moves mix faster
        self._scale = 1.0
        self._refresh = 1.0
        self._share = 0.5

    def mutate(self, temperature: float, memory: float) -> None:
        """Run Metropolis-Hastings sweeps until the correlation with the start is below `memory`."""
        particles = self._particles
        rng = self._rng
        count, size = particles.x.shape
        last = temperature == 1
        before = self._marks()
        rates = dict[str, list[float]]()

        def move(kind: str, x: Array, latent: Array, correction: Array | float = 0.0) -> float:
            proposed = self._densities(x, latent)
            with np.errstate(invalid="ignore"):  # outside the support both densities are zero
                change = (proposed[:, :2] - particles.evaluations[:, :2]) @ [
                    1 - temperature,
                    temperature,
                ]
            taken = np.flatnonzero(change + correction > -rng.standard_exponential(count))
            particles.x[taken] = x[taken]
            particles.latent[taken] = latent[taken]
            particles.evaluations[taken] = proposed[taken]
            rates.setdefault(kind, []).append(len(taken) / count)
            return rates[kind][-1]

        for sweep in range(60 if last else 12):
            if size:
                fresh, correction = _fitted_proposal(particles.x, 1.0, rng)
                jumped = move("independence", fresh, particles.latent, correction)
                # With many parameters a whole new draw seldom fits, but part of one still does.
                for _ in range(3 if jumped < 0.25 and size > _BLOCK else 0):
                    fresh, correction = _fitted_proposal(particles.x, self._share, rng)
                    rate = move("autoregressive", fresh, particles.latent, correction)
                    self._share = min(self._share * np.exp(2 * (rate - 0.3)), 1.0)
                values, vectors = np.linalg.eigh(
                    np.atleast_2d(np.cov(particles.x[:: 1 + count // 2000].T))
                )
                root = vectors * np.sqrt(np.maximum(values, 0))
                blocks = np.array_split(rng.permutation(size), -(-size // _BLOCK))
                walks = sweep == 0 or (jumped < 0.5 and sweep % self._walk_every == 0)
                for block in blocks if walks else ():
                    step = (
                        rng.standard_normal((count, len(block)))
                        @ root[:, block].T
                        / np.sqrt(len(block))
                    )
                    # Mixing in short steps serves a target with several narrow modes.
                    length = self._scale * np.where(rng.random((count, 1)) < 0.25, 0.2, 1.5)
                    rate = move("random walk", particles.x + length * step, particles.latent)
                    self._scale *= np.exp(2 * (rate - _ACCEPTANCE))
            if particles.latent.size:
                latent = np.where(
                    rng.random(particles.latent.shape) < self._refresh,
                    self._draw_latent(count, rng),
                    particles.latent,
                )
                rate = move("slacks", particles.x, latent)
                self._refresh = min(1.0, self._refresh * np.exp(2 * (rate - _ACCEPTANCE)))
            particles.memory = float(np.abs((before * self._marks()).mean(axis=1)).max(initial=0))
            if particles.memory < memory:
                break
        particles.acceptance = {kind: float(np.mean(values)) for kind, values in rates.items()}

    def _marks(self) -> Array:
        """Standardise the positions and the first number kept, to measure how far they move."""
        marks = np.array([*self._particles.x.T, *self._particles.evaluations.T[2:3]])
        spread = marks.std(axis=1, keepdims=True)
        return (marks - marks.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, np.inf)


def _fitted_proposal(x: Array, share: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Propose from the particles' marginal distributions, joined by normal dependence.

    That fits flat tops and piles against a bound, which a normal proposal would miss. Each half of
    the particles uses a fit to the other, since a fit to their own positions drains the tails. The
    new normal scores take a `share` of fresh noise. Also returns the Hastings correction.
    """
    # Resampled copies are neighbours, so they stay together.
    halves = np.array_split(x.T, 2, axis=1)
    fits = [_Marginals(half) for half in halves[::-1]]
    scored = [fit.scores(half) for fit, half in zip(fits, halves, strict=True)]
    fresh = []
    correction = []
    for fit, (scores, old_slopes), (others, _) in zip(fits, scored, scored[::-1], strict=True):
        others = np.clip(others, -4, 4)
        root = np.linalg.cholesky(
            1.1 * others @ others.T / others.shape[1] + 1e-6 * np.eye(len(others))
        )
        white = np.linalg.inv(root) @ scores
        noise = rng.standard_normal(scores.shape)
        noise = np.sqrt(1 - share**2) * white + share * noise
        positions, new_slopes = fit.positions(root @ noise)
        fresh.append(positions)
        correction.append(((noise**2 - white**2) / 2 + new_slopes - old_slopes).sum(axis=0))
    return np.hstack(fresh).T, np.concatenate(correction)


class _Marginals:
    """Makes each coordinate piecewise linear in its normal score. Arrays are (size, particles)."""

    def __init__(self, x: Array) -> None:
        x = np.sort(x, axis=1)
        knots = x[:, np.round(scipy.special.ndtr(_SCORES) * (x.shape[1] - 1)).astype(int)]
        knots[:, [0, -1]] = 1.5 * x[:, [0, -1]] - 0.5 * knots[:, [1, -2]]
        knots += (1e-9 * np.ptp(knots, axis=1, keepdims=True) + 1e-12) * _SCORES  # keeps them apart
        self._starts = knots[:, :-1].copy()
        self._slopes = np.maximum(np.diff(knots, axis=1), 1e-300) / _SPACING
        self._logs = np.log(self._slopes)
        self._first = np.arange(len(x))[:, None] * self._slopes.shape[1]

    def scores(self, x: Array) -> tuple[Array, Array]:
        """Give the scores at some positions, and the log slopes there."""
        piece = np.array(
            [starts[1:].searchsorted(row) for starts, row in zip(self._starts, x, strict=True)]
        )
        at = self._first + piece
        scores = _SCORES[piece] + (x - self._starts.take(at)) / self._slopes.take(at)
        return scores, self._logs.take(at)

    def positions(self, scores: Array) -> tuple[Array, Array]:
        """Give the positions at some scores, and the log slopes there."""
        piece = np.clip((scores - _SCORES[0]) / _SPACING, 0, len(_SCORES) - 2).astype(int)
        at = self._first + piece
        x = self._starts.take(at) + (scores - _SCORES[piece]) * self._slopes.take(at)
        return x, self._logs.take(at)
