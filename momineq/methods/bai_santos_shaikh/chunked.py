"""The draws of the max statistic, for inequalities that are too many to hold at once."""

from typing import Protocol

import numpy as np

from ...inference.resampled import upper_quantile
from ...inference.statistics import DROPPED
from ...numerics.base import Array, chunks
from ...resampling.draws import Draws, Resampled

_PART = 200_000  # numbers read at a time, which fit in the processor's cache


class Stepped(Protocol):
    """The members of `TwoStep` that are used here."""

    @property
    def draws(self) -> Draws:
        """The draws of the moments."""

    def inequalities(self, points: Array) -> Array:
        """Give the t value of each inequality."""

    def drawn(self, points: Array, among: Array | None) -> Resampled:
        """Take the draws of some inequalities."""

    def first_step(self, deviations: Array) -> Array:
        """Give each draw's worst deviation."""

    def slack(self, t: Array, critical: Array) -> Array:
        """Give what the second step adds to each deviation."""

    def moved(self, drawn: Resampled, critical: Array) -> Array:
        """Give the second step's t values."""


def chunked_max(
    test: Stepped, point: Array, among: Array | None, beta_ratio: float
) -> tuple[Array, Resampled]:
    """Give both steps' draws for very many inequalities, reading them a few at a time.

    We keep only the entries that can be some draw's maximum. The first step's critical value lies
    between its values at the levels 0 and `beta_ratio`. An inequality that binds even at the lower
    one is finished in the first pass, and the others are read again.
    """
    t = test.inequalities(point)[0]
    n_draws = test.draws.n_draws
    order = np.arange(len(t)) if among is None else among
    order = order[np.argsort(-t[order], kind="stable")]
    first = np.full((1, n_draws), -np.inf)
    floor = np.zeros(n_draws)
    again = []
    # First pass: the first step's draws, and each draw's maximum over the inequalities that bind.
    for part in chunks(len(order), n_draws, _PART):
        z = test.drawn(point, order[part]).deviation
        first = np.maximum(first, test.first_step(z))
        if test.slack(t[order[part][-1:]], upper_quantile(first, beta_ratio)).any():
            again.append(order[part])
        else:
            floor = np.maximum(floor, z.max(axis=0)[0])
    low = upper_quantile(first, beta_ratio)
    high = first.max(axis=1)
    # Each entry is a draw, a t value, a deviation and a ratio. The floor covers the rest.
    entries = [np.zeros((4, 0))]
    for index in again:
        drawn = test.drawn(point, index)
        floor = np.maximum(floor, test.moved(drawn, low).max(axis=0)[0])
        j, draw = np.nonzero(test.moved(drawn, high)[:, 0] > floor)
        ratio = np.ones(len(j)) if drawn.ratio is None else drawn.ratio[j, 0, draw]
        entries.append(np.array([draw, drawn.t[j, 0, 0], drawn.deviation[j, 0, draw], ratio]))
    # Pack each draw's entries into a few rows, padded with its floor.
    kept = np.hstack(entries)
    kept = kept[:, np.argsort(kept[0], kind="stable")]
    draw = kept[0].astype(int)
    place = np.arange(len(draw)) - np.searchsorted(draw, draw)
    packed = np.zeros((3, place.max(initial=-1) + 2, 1, n_draws))
    packed[0] = -DROPPED
    packed[1] = floor
    packed[2] = 1.0
    packed[:, place, 0, draw] = kept[1:]
    return first, Resampled(*packed)
