"""The user's estimator at the perturbed measures ``P + step * G``, and the step and the rate."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...moments.function import as_numbers
from ...numerics.base import Array, chunks
from ...resampling.weights import Gaussian, Multinomial
from ...support import copies
from ...support.workers import Workers


def count_rows(data: Any) -> int:
    """Count the observations in a table, an array, or a dict or tuple of columns."""
    parts = [data]
    if isinstance(data, Mapping):
        parts = list(data.values())
    elif isinstance(data, tuple):
        parts = list(data)
    if isinstance(data, list | tuple) and data and all(np.isscalar(part) for part in data):
        parts = [data]
    elif (
        isinstance(data, list)
        and data
        and len(data) < 10
        and all(hasattr(part, "shape") for part in data)
    ):
        parts = data
    parts = [part for part in parts if isinstance(getattr(part, "shape", ()), tuple)]
    lengths = {
        part.shape[0] if getattr(part, "shape", ()) else len(part)
        for part in parts
        if getattr(part, "shape", ()) or isinstance(part, list | tuple)
    }
    if len(lengths) != 1:
        raise InputError(
            "data must be a table, an array, or a dict or tuple of arrays that all have one row "
            f"for each observation; here the lengths are {sorted(lengths) or 'unknown'}."
        )
    if (rows := lengths.pop()) < 2:
        raise InputError(f"data has {rows} rows, and a bootstrap needs at least two.")
    return int(rows)


class Estimator:
    """Calls ``estimator(data, weights)`` on a private copy of the data.

    Attributes
    ----------
    names : list of str
        The parameters' names.
    estimate : ndarray
        Its value on the sample.
    """

    def __init__(self, function: Callable[..., Any], data: Any, vectorized: bool) -> None:
        if not callable(function):
            raise InputError("estimator must be callable as estimator(data, weights).")
        self.nobs = count_rows(data)
        self._function = function
        self._data = copies.own_copy(data)
        self._vectorized = vectorized
        try:
            self._takes_size = "size" in inspect.signature(function).parameters
        except ValueError:  # a built-in without a signature declares nothing
            self._takes_size = False
        self.names: list[str] = []
        before = copies.marks(self._data)
        self.estimate = self(
            np.full((1, self.nobs), 1 / self.nobs), self.nobs, lambda _: "the sample"
        )[0]
        if copies.has_changed(self._data, before):
            raise InputError(
                "The estimator changes its `data` argument, so each draw would depend on "
                "the earlier ones. Have it work on a copy."
            )

    def __call__(self, weights: Array, size: float, name: Callable[[int], str]) -> Array:
        """Evaluate at each row of `weights`. `name` says which draw a row is."""
        if self._vectorized:
            values = self._call(weights, size, name, 0)
        else:
            values = np.vstack([self._call(row, size, name, j) for j, row in enumerate(weights)])
        if not np.isfinite(values).all():
            draw, column = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"The estimator gave "
                f"{'NaN' if np.isnan(values[draw, column]) else values[draw, column]} "
                f"for {self.names[column]!r} on {name(draw)}.{_hint(weights[draw])}"
            )
        return values

    def _call(self, weights: Array, size: float, name: Callable[[int], str], first: int) -> Array:
        count = len(weights) if weights.ndim == 2 else 1
        try:
            with np.errstate(all="ignore"):  # non-finite values get their own error
                answer = self._function(
                    self._data, weights.copy(), **({"size": size} if self._takes_size else {})
                )
        except Exception as error:
            if count > 1:
                for j in range(count):  # find the draw at fault
                    self._call(weights[j : j + 1], size, name, first + j)
            where = name(first) + (f" and the {count - 1} after it" if count > 1 else "")
            raise InputError(
                f"The estimator failed on {where}: {type(error).__name__}: {error}.{_hint(weights)}"
            ) from error
        return self._read(answer, count, name(first))

    def _read(self, answer: Any, count: int, where: str) -> Array:
        """Check the estimator's result, and give it as (count, parameters) in the names' order."""
        if isinstance(answer, Mapping):
            answer = pd.DataFrame(answer) if self._vectorized else pd.Series(answer)
        labels = getattr(answer, "columns" if self._vectorized else "index", None)
        values = as_numbers(answer, f"The estimator's result on {where}")
        if (
            values.ndim > 1 + self._vectorized
            or not values.size
            or (self._vectorized and values.shape[:1] != (count,))
        ):
            wanted = (
                f"one row for each of the {count} rows of weights"
                if self._vectorized
                else "a number or a flat array"
            )
            raise InputError(
                f"The estimator returned shape {values.shape} on {where}, but must return {wanted}."
            )
        values = values.reshape(count, -1)
        if isinstance(labels, pd.Index):
            names = [str(label) for label in labels]
        elif values.shape[1] == 1:
            names = ["theta"]
        else:
            names = [f"theta{j}" for j in range(values.shape[1])]
        self.names = self.names or names
        if names != self.names and sorted(names) == sorted(set(self.names)):
            return values[:, [names.index(name) for name in self.names]]
        if names != self.names:
            raise InputError(
                f"The estimator returned {names} on {where}, but {self.names} on the sample."
            )
        return values


def _hint(weights: Array) -> str:
    """Explain a failure that negative weights may have caused."""
    if weights.min() >= 0:
        return ""
    return " Some of its weights are negative, as is usual here: the estimator must allow that."


# Each use of the seed has its own stream.
_MAIN, _OUTER, _INNER = range(3)
_MOST_TASKS = 40  # the most tasks into which the draws are cut for the workers
ROUNDING = 1e-9  # the error allowed in a count of draws, or as a share of the largest draw
EXACT = 1e-12  # the error allowed in a share of the sample, or of its resamples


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
        """Turn each row's or cluster's count into row weights that sum to one."""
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
        values = []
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

            values.append(self.estimator(weights, 1 / step**2, name))
        return np.vstack(values)

    def run(self, step: float, n_draws: int, workers: Workers, title: str = "Draws") -> Array:
        """Evaluate the estimator on every draw: (draws, parameters)."""
        blocks = self.blocks(n_draws)
        tasks = [
            (step, blocks[part]) for part in chunks(len(blocks), 1, -(-len(blocks) // _MOST_TASKS))
        ]
        return np.vstack(list(workers.run(_estimates, self, tasks, title)))

    def estimate_rate(self, n_draws: int, workers: Workers) -> Array:
        """Compare the draws' spread at two steps (supplement, section 8), for each parameter."""
        steps = [self.step_for(1 / 4), self.step_for(1 / 8)]
        spreads = []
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
        error = centre - estimator.estimate
        room = ROUNDING * np.abs(errors).max(axis=0)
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
