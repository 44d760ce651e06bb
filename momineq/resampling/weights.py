"""Random weights on the units of a sample: rows, clusters or blocks of a time series.

The weights are a matrix of draws by units. It is made in fixed, separately seeded pieces, so it
is the same however it is read, and it is kept only if it is small.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..numerics.base import Array, chunks

_KEPT = 20_000_000  # the most numbers in a matrix of weights that is kept whole


class Weights(ABC):
    """Draws by units.

    Parameters
    ----------
    multiplicity : ndarray
        How many equal units each column stands for.
    n_draws : int
        The number of rows.
    seed : int or tuple of int
        The seed, and after it any numbers that pick one of its streams.
    size : int
        How many units one draw takes.
    """

    def __init__(
        self, multiplicity: Array, n_draws: int, seed: int | tuple[int, ...], size: int
    ) -> None:
        self.multiplicity = multiplicity
        self.n_draws = n_draws
        self.size = size
        self._seed = seed
        self._pieces = list(chunks(len(multiplicity), n_draws))
        self._held: dict[int, Array] = {}

    def _rng(self, *key: int) -> np.random.Generator:
        seed, *stream = self._seed if isinstance(self._seed, tuple) else (self._seed,)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*stream, *key)))

    @abstractmethod
    def _make(self, index: int) -> Array:
        """Make one piece: the total weight of each column, in each draw."""

    def spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Cut some columns at the pieces' edges, so that reading them copies nothing."""
        length = self._pieces[0].stop
        edges = range(start - start % length + length, stop, length)
        return list(pairwise([start, *edges, stop]))

    def columns(self, start: int, stop: int) -> Array:
        """Give some of the columns. The caller must not change them."""
        length = self._pieces[0].stop
        parts = []
        for index in range(start // length, (stop - 1) // length + 1):
            piece = self._held.get(index)
            if piece is None:
                if self.n_draws * len(self.multiplicity) > _KEPT:
                    self._held = {}
                self._held[index] = piece = self._make(index).astype(float, copy=False)
            parts.append(piece[:, max(start - index * length, 0) : stop - index * length])
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_held": {}}


class Gaussian(Weights):
    """Independent standard normal multipliers."""

    def _make(self, index: int) -> Array:
        multiplicity = self.multiplicity[self._pieces[index]]
        return self._rng(0, index).standard_normal((self.n_draws, len(multiplicity))) * np.sqrt(
            multiplicity
        )

    def normal(self, width: int) -> Array:
        """Draw standard normals directly, for a caller that needs only sums of multipliers."""
        return self._rng(1).standard_normal((self.n_draws, width))


class Multinomial(Weights):
    """How often each unit is taken, when units are drawn with replacement."""

    @cached_property
    def _totals(self) -> Array:
        sums = np.array([self.multiplicity[piece].sum() for piece in self._pieces])
        return self._rng(1).multinomial(self.size, sums / sums.sum(), self.n_draws)

    def _make(self, index: int) -> Array:
        multiplicity = self.multiplicity[self._pieces[index]]
        totals = self._totals[:, index]
        rng = self._rng(0, index)
        width = len(multiplicity)
        units = int(multiplicity.sum())
        if units > 4 * width:
            return rng.multinomial(totals, multiplicity / units)
        taken = rng.integers(0, units, totals.sum())
        if (multiplicity != 1).any():
            taken = np.repeat(np.arange(width), multiplicity.astype(int))[taken]
        taken += np.repeat(width * np.arange(self.n_draws), totals)
        return np.bincount(taken, minlength=self.n_draws * width).reshape(-1, width)


class Subsample(Weights):
    """Which units are taken, when they are drawn without replacement."""

    @cached_property
    def _taken(self) -> Array:
        """The column of each unit that each draw takes."""
        rng = self._rng(1)
        units = int(self.multiplicity.sum())
        kind = np.int32 if units < 2**31 else np.int64
        taken = np.sort(rng.integers(0, units, (self.n_draws, self.size), dtype=kind), axis=1)
        while (repeated := taken[:, 1:] == taken[:, :-1]).any():
            taken[:, 1:][repeated] = rng.integers(0, units, repeated.sum())
            taken.sort(axis=1)
        return np.searchsorted(np.cumsum(self.multiplicity), taken, side="right").astype(np.int32)

    def _make(self, index: int) -> Array:
        piece = self._pieces[index]
        width = piece.stop - piece.start
        draw, place = np.nonzero((self._taken >= piece.start) & (self._taken < piece.stop))
        cell = draw * width + self._taken[draw, place] - piece.start
        return np.bincount(cell, minlength=self.n_draws * width).reshape(-1, width)


class BlockSubsample(Weights):
    """Which units are taken, when a draw is one unbroken stretch of them."""

    def _make(self, index: int) -> Array:
        start = self._rng(1).integers(0, len(self.multiplicity) - self.size + 1, (self.n_draws, 1))
        unit = np.arange(self._pieces[index].start, self._pieces[index].stop)
        return (unit >= start) & (unit < start + self.size)
