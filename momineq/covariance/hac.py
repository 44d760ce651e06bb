"""The long-run variance of a time series.

Newey and West's Bartlett weights, after optional prewhitening: Andrews and Monahan, "An Improved
Heteroskedasticity and Autocorrelation Consistent Covariance Matrix Estimator". The automatic
bandwidth is that of Andrews (1991). Each moment is filtered by its own AR(1), whose coefficient has
Kendall's correction for bias.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from ..exceptions import counted
from ..moments.dependence import Correction, Dependence, Deviations
from ..moments.layout import Layout
from ..numerics.base import Array, chunks, nonzero
from ..support.notes import Note

_MOST_PERSISTENT = 0.97  # Andrews and Monahan's limit on the filter
_MEMORIES = 8  # times an AR(1)'s mean lag, over which a sum holds nearly all of a spell
# Warn if the lags capture less of the long-run variance: a 5% test then rejects 10%.
_TOO_LITTLE = 0.72


class HAC(Dependence):
    """A time series in the order of its rows. With no `lags`, `fitted` chooses them."""

    def __init__(
        self,
        layout: Layout,
        lags: int | None,
        prewhiten: bool = False,
        correction: Correction = False,
    ) -> None:
        super().__init__(layout, correction)
        if self._frequency is not None:
            self._row_of = np.repeat(self._row_of, self._frequency.astype(int))
        self._lags = lags
        self._prewhiten = prewhiten
        self._filter: Array | None = None  # (moments,): the AR(1) coefficients
        self._memory = 0  # lags over which the filter's dependence dies out
        self._by_name: dict[str, float] = {}
        self._use(lags or 0)

    def _use(self, lags: int) -> None:
        """Set the number of lags, and with it the number of moving sums."""
        self.window = lags + 1
        self.multiplicity = np.ones(self.nobs + lags)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield moving sums: rows `j` apart share ``lags + 1 - j`` of them, as the weights ask."""
        window = self.window
        length = len(self._row_of)
        for part in chunks(length + window - 1, width):
            # The first row follows the last, so that the filtered rows still sum to zero.
            time = np.arange(part.start - window - 1, part.stop)
            rows = deviations(self._row_of[time % length])
            before = rows[..., :-1]
            rows = rows[..., 1:]
            time = time[1:]
            if self._filter is not None:
                rows = (rows - self._filter[:, None] * before) / (1 - self._filter[:, None])
            total = np.cumsum(rows * ((time >= 0) & (time < length)), axis=-1)
            yield (total[..., window:] - total[..., :-window]) / np.sqrt(window)

    def unit_totals(self, deviations: Deviations, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield moving sums that hold whole spells. Each counts for only part of a unit."""
        spells = copy.copy(self)
        spells._use(max(self.window - 1, self._memory))
        for block in spells.scores(deviations, width):
            yield block * np.sqrt(spells.window), np.full(block.shape[-1], 1 / spells.window)

    def fitted(self, scores_under: Callable[[Dependence], Iterator[Array]]) -> Self:
        """Estimate the filters and the bandwidth, or check that the given lags are enough."""
        fitted = copy.copy(self)
        size = self.nobs
        fitted._use(0)
        first, second = _autocorrelations(scores_under(fitted))
        if self._lags is not None and not self._prewhiten:
            fitted._use(self._lags)
            fitted.notes = _too_few_lags(
                np.minimum(first, np.sqrt(second.clip(0))).max(), self._lags, size
            )
            return fitted
        notes = []
        remaining = first
        if self._prewhiten:
            unbiased = first + (1 + 3 * first) / size  # Kendall's correction
            fitted._filter = unbiased.clip(-_MOST_PERSISTENT, _MOST_PERSISTENT)
            rho = max(fitted._filter.max(), 0)
            fitted._memory = int(min(_MEMORIES * rho / (1 - rho), size // 10))
            remaining = _autocorrelations(scores_under(fitted))[0]
            if unbiased.max() > _MOST_PERSISTENT:
                text = "The series is close to a unit root, so tests may reject too often"
                notes.append(Note(text, warn=True))
        lags = _bandwidth(remaining, size) if self._lags is None else self._lags
        if self._lags is None:
            notes.append(Note(f"Andrews' rule gives the HAC variance {counted(lags, 'lag')}"))
        fitted._use(lags)
        fitted.notes = tuple(notes)
        return fitted

    def labelled(self, names: Array) -> Self:
        """Record which moment each filter belongs to."""
        if self._filter is not None:
            self._by_name = dict(zip(names, self._filter, strict=True))
        return self

    def for_moments(self, names: Array) -> Self:
        """Keep the filters of some moments."""
        if not self._by_name:
            return self
        other = copy.copy(self)
        other._filter = np.array([self._by_name[name] for name in names])
        return other


def _autocorrelations(blocks: Iterator[Array]) -> tuple[Array, Array]:
    """Give each moment's autocorrelations at the first two lags, from blocks of its series."""
    series = np.concatenate(list(blocks), axis=-1)
    series = series.reshape(-1, series.shape[-1])
    total = nonzero(np.vecdot(series, series))
    first, second = (np.vecdot(series[:, lag:], series[:, :-lag]) / total for lag in (1, 2))
    return first, second


def _bandwidth(rho: Array, size: int) -> int:
    """Give Andrews' number of lags for the Bartlett weights, (6.4), on standardised series."""
    rho = rho.clip(-_MOST_PERSISTENT, _MOST_PERSISTENT)
    long_run = ((1 + rho) / (1 - rho)) ** 2
    alpha = np.average(4 * rho**2 / (1 - rho**2) ** 2, weights=long_run)
    return int(min(1.1447 * (alpha * size) ** (1 / 3), max(size // 2 - 1, 0)))


def _too_few_lags(rho: float, lags: int, size: int) -> tuple[Note, ...]:
    """Warn if so many lags would miss much of the long-run variance of an AR(1)."""
    steps = np.arange(1, lags + 1)
    captured = (1 + 2 * (1 - steps / (lags + 1)) @ rho**steps) * (1 - rho) / (1 + rho)
    if captured >= _TOO_LITTLE or rho < 2.5 / np.sqrt(size):
        return ()
    text = (
        f"The series is too persistent for maxlags={lags} (its autocorrelation is {rho:.1f}), so "
        "tests may reject far too often. Leave maxlags out, or add 'prewhiten': True"
    )
    return (Note(text, warn=True),)
