"""The perturbed measures ``P + step * G``, and the choice of the step and the rate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...exceptions import InputError
from ...numerics.base import Array, chunks
from ...resampling.weights import Gaussian, Multinomial
from ...support.workers import Workers
from .estimator import Estimator

# Each use of the seed has its own stream.
_MAIN, _OUTER, _INNER = range(3)
_MOST_TASKS = 40
ROUNDING = 1e-9  # in a count of draws, or as a share of the largest draw
EXACT = 1e-12  # in a share of the sample, or of its resamples


def quantile(draws: Array, share: float) -> Array:
    """Give the least draw (first axis) with at least this share of the draws at or below it."""
    return np.sort(draws, axis=0)[max(int(np.ceil(share * len(draws) - ROUNDING)) - 1, 0)]


@dataclass(frozen=True, eq=False)
class Perturbation:
    """An estimator, and the way that its weights are drawn."""

    estimator: Estimator
    cluster: Array | None  # of each row
    wild: bool
    seed: int

    @property
    def units(self) -> int:
        """The number of rows, or of clusters."""
        return self.estimator.nobs if self.cluster is None else int(self.cluster.max()) + 1

    def step_for(self, power: float) -> float:
        """Give ``n^(-power)``, or with clusters the step that is as many times the ordinary one."""
        return float(self.units**-power * np.sqrt(self.units / self.estimator.nobs))

    def blocks(self, n_draws: int) -> list[slice]:
        """Cut the draws into blocks that fit in memory. Each has its own seed."""
        return list(chunks(n_draws, max(self.estimator.nobs, 40_000)))

    def _measure(self, counts: Array) -> Array:
        rows = counts if self.cluster is None else counts[..., self.cluster]
        return rows / rows.sum(axis=-1, keepdims=True)

    def _direction(self, counts: Array, size: int, key: tuple[int, ...]) -> Array:
        """Draw ``G / sqrt(n)`` around the sample that holds each unit `counts` times."""
        base = self._measure(counts)
        if not self.wild:
            return (
                self._measure(
                    Multinomial(counts, size, (self.seed, *key), self.units).columns(0, self.units)
                )
                - base
            )
        noise = Gaussian(counts, size, (self.seed, *key), self.units).columns(0, self.units)
        noise = noise if self.cluster is None else noise[:, self.cluster]
        return (noise - base * noise.sum(axis=1, keepdims=True)) / self.estimator.nobs

    def estimates(
        self,
        step: float,
        blocks: list[slice],
        counts: Array | None = None,
        outer: int | None = None,
    ) -> Array:
        """Evaluate the estimator on some blocks of draws, around the sample or a resample of it."""
        counts = np.ones(self.units) if counts is None else counts
        found = []
        within = "" if outer is None else f" within resample {outer + 1} of the double bootstrap"
        for block in blocks:
            key = (_MAIN, block.start) if outer is None else (_INNER, outer, block.start)
            weights = self._direction(counts, block.stop - block.start, key) * (
                step * np.sqrt(self.estimator.nobs)
            )
            weights += self._measure(counts)
            # Rounding must not make a weight negative.
            weights[np.abs(weights) < EXACT / self.estimator.nobs] = 0.0

            def name(j: int, start: int = block.start) -> str:
                return f"draw {start + j + 1}{within}"

            found.append(self.estimator(weights, 1 / step**2, name))
        return np.vstack(found)

    def run(self, step: float, n_draws: int, workers: Workers, title: str = "Draws") -> Array:
        """Evaluate the estimator on every draw: (draws, parameters)."""
        blocks = self.blocks(n_draws)
        tasks = [
            (step, blocks[part]) for part in chunks(len(blocks), 1, -(-len(blocks) // _MOST_TASKS))
        ]
        return np.vstack(list(workers.run(_estimates, self, tasks, title)))

    def estimate_rate(self, n_draws: int, workers: Workers) -> Array:
        """Compare the draws' spread at two steps (supplement, section 8), for each parameter."""
        steps, spreads = [self.step_for(1 / 4), self.step_for(1 / 8)], []
        for step in steps:
            draws = self.run(step, n_draws, workers, "Estimating the rate")
            spreads.append(quantile(draws, 0.95) - quantile(draws, 0.05))
        if not (spreads[1] > spreads[0]).all() or not spreads[0].all():
            name = self.estimator.names[
                int(((spreads[1] <= spreads[0]) | (spreads[0] == 0)).argmax())
            ]
            raise InputError(
                f"The rate of {name!r} cannot be estimated, since its draws do not spread out "
                "as the step grows. Give `rate` as a number."
            )
        return np.log(spreads[1] / spreads[0]) / (2 * np.log(steps[1] / steps[0]))

    def covers(self, step: float, rate: Array, alpha: float, n_inner: int, outer: int) -> Array:
        """Say whether the interval from one resample covers the sample's estimate."""
        estimator = self.estimator
        counts = Multinomial(
            np.ones(self.units), 1, (self.seed, _OUTER, outer), self.units
        ).columns(0, self.units)[0]
        centre = estimator(
            self._measure(counts)[None],
            estimator.nobs,
            lambda _: f"resample {outer + 1} of the double bootstrap",
        )[0]
        errors = (self.estimates(step, self.blocks(n_inner), counts, outer) - centre) / (
            step**2 * estimator.nobs
        ) ** rate
        error, room = centre - estimator.estimate, ROUNDING * np.abs(errors).max(axis=0)
        return (quantile(errors, alpha / 2) - room <= error) & (
            error <= quantile(errors, 1 - alpha / 2) + room
        )

    def choose_step(
        self, rate: Array, alpha: float, sizes: tuple[int, int], workers: Workers
    ) -> tuple[float, float]:
        """Run the double bootstrap of section 5. Returns the step and its least coverage.

        It is the first of ``n^(-1/2), n^(-1/3), ..., n^(-1/15)`` that reaches the nominal coverage
        for every parameter, or else the one that comes closest.
        """
        best = (0.0, -1.0)
        for root in range(2, 16):
            step = self.step_for(1 / root)
            tasks = [
                (step, rate, alpha, sizes[1], range(start, min(start + 10, sizes[0])))
                for start in range(0, sizes[0], 10)
            ]
            covered = np.vstack(
                list(workers.run(_covers, self, tasks, f"Trying the step n^(-1/{root})"))
            )
            best = max(best, (step, float(covered.mean(axis=0).min())), key=lambda each: each[1])
            if best[1] >= 1 - alpha - EXACT:
                break
        return best


def _estimates(perturbation: Perturbation, task: tuple[float, list[slice]]) -> Array:
    return perturbation.estimates(*task)


def _covers(perturbation: Perturbation, task: tuple[float, Array, float, int, range]) -> Array:
    return np.array([perturbation.covers(*task[:4], outer) for outer in task[4]])
