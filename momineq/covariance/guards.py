"""Guards against a variance that is too small because of what the sample happens to lack.

None of these is in the papers. ``guard=False`` and ``as_published=True`` turn them off.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..moments.base import Covariance, Moments
from ..moments.layout import Layout
from ..moments.neighbours import Conditioning
from ..moments.separable import SeparableMoments
from ..numerics.base import Array, nonzero
from ..support.notes import Note

_FAR_APART = 3  # with this many coordinates or more, a row's nearest neighbour is not near
_UNSEEN = 1.5  # rows' worth of standard error, so that two of them make the rule of three's 3 / n
_HARMLESS = 10.0  # an exact relation that is slack or broken by this many rows needs no guard
_EXACT = 1e-9  # a share of the largest eigenvalue, or of a jump, that is rounding
_MOST_EVENTS = 200  # a cell with more moments is not searched for an exact relation


def widened_by(factor: float) -> str:
    """Say how much wider standard errors are, if variances are up to `factor` times larger."""
    return "under 1% wider" if is_slight(factor) else f"up to {np.sqrt(factor) - 1:.0%} wider"


def is_slight(factor: float) -> bool:
    """Say whether a factor on variances is too small for a table to mention."""
    return bool(np.sqrt(factor) - 1 < 0.01)


def _cell_variances(residuals: Array, layout: Layout) -> Array:
    """Give each moment's variance within its cell: (moments,)."""
    first, second = layout.means(np.array([residuals, residuals**2])) / layout.shares
    return np.maximum(second - first**2, 0)


def _by_cell(ratios: Array, layout: Layout) -> Array:
    """Give each cell its moments' largest ratio, which keeps exact relations among them."""
    largest = np.ones(len(layout.member))
    np.maximum.at(largest, layout.cell, ratios)
    return largest


def matching_floor(residuals: Array, layout: Layout, conditioning: Conditioning) -> Array:
    """Give the factor that lifts each cell's matched variance to that of its own residuals.

    Among many instruments a row's neighbour is far off, and has a more typical variance.
    """
    if len(conditioning.coordinates) < _FAR_APART or 2 * conditioning.matched < layout.nobs:
        return np.ones(len(layout.member))
    squares = np.array(
        [
            np.bincount(conditioning.owner, each**2, len(layout.counts))
            for each in conditioning.contrasts(residuals)
        ]
    )
    matched = layout.means(squares / layout.counts) / layout.shares
    varies = matched > _EXACT * residuals.var(axis=1)[layout.statement]
    return _by_cell(
        np.where(varies, _cell_variances(residuals, layout) / nonzero(matched), 1), layout
    )


def unseen_events(moments: Moments, probes: Array) -> Array:
    """Give a score for each exact relation among the shares of some events: (scores, moments).

    Categories whose shares sum to one in the sample need not in the population. The score is that
    of a row or two that break the relation, which gives it a small variance.
    """
    layout = moments.layout
    all_scores = list[Array]()
    values = moments.values(probes[:1])[0]
    for cell in np.unique(layout.cell):
        index = np.flatnonzero(layout.cell == cell)
        rows = layout.rows_in(cell)
        if not 2 <= len(index) <= _MOST_EVENTS:
            continue
        inside = values[np.ix_(layout.statement[index], rows)]
        events = {
            j: event
            for j, of_moment in enumerate(inside)
            if (event := _event(moments, index[j], of_moment, rows)) is not None
        }
        if len(events) < 2:
            continue
        table = np.array(list(events.values()))
        index = index[list(events)]
        # Moments that count the same event, such as its two bounds, share one label.
        event_of = pd.factorize(pd.Series([event.tobytes() for event in table]))[0]
        first = np.unique(event_of, return_index=True)[1]
        if not len(relations := _relations(table[first])):
            continue
        jumps = np.array(
            [inside[j][event][0] - inside[j][~event][0] for j, event in events.items()]
        )
        # How many rows each relation is from holding. One that never moves matters only if close.
        gaps = layout.nobs * moments.mean(probes[:3])[:, index] / jumps @ _relations(table).T
        size = np.abs(gaps)
        rounding = _EXACT * layout.nobs
        if (
            (np.ptp(gaps, axis=0) > rounding) | ((size[0] > rounding) & (size[0] < _HARMLESS))
        ).any():
            scores = np.zeros((len(relations), layout.size))
            one_row = relations * np.abs(relations).max(axis=1, keepdims=True)  # breaks it by one
            scores[:, index] = _UNSEEN / layout.nobs * jumps * one_row[:, event_of]
            all_scores.extend(scores)
    return np.array(all_scores).reshape(-1, layout.size)


def _event(moments: Moments, moment: int, values: Array, rows: Array) -> Array | None:
    """Mark the rows of the event that a moment counts, if it takes just two values in its cell."""
    middle = (values.max() + values.min()) / 2
    jump = np.ptp(values)
    if not jump or (np.abs(np.abs(values - middle) - jump / 2) > _EXACT * jump).any():
        return None
    high = values > middle
    if isinstance(moments, SeparableMoments):  # a formula says which value is the event
        for feature in moments.features[:, moments.layout.statement[moment]][:, rows]:
            if np.array_equal(feature != 0, high) or np.array_equal(feature != 0, ~high):
                return feature != 0
    return high if high[0] else ~high  # otherwise an event and its opposite count as one


def _relations(events: Array) -> Array:
    """Give the combinations of some events (events, rows) that are constant."""
    centred = events - events.mean(axis=1, keepdims=True)
    sizes, vectors = np.linalg.eigh(centred @ centred.T)
    return vectors[:, sizes < _EXACT * sizes[-1]].T


@dataclass(frozen=True, eq=False)
class Padding:
    """What is added to a covariance that will be inverted.

    Rescaling cells that overlap would turn the exact relations among them into false ones. So each
    cell gets noise of its own instead.
    """

    cells: Array  # (cells,): the factor on each one's block
    scores: Array  # (scores, moments), whose outer products are added
    floor: Array  # (moments,): the least that each variance may be
    notes: Sequence[Note] = ()

    @classmethod
    def none(cls, layout: Layout) -> Padding:
        """Add nothing."""
        return cls(np.ones(len(layout.member)), np.zeros((0, layout.size)), np.zeros(layout.size))

    def plus(self, other: Padding) -> Padding:
        """Make both changes."""
        return Padding(
            self.cells * other.cells,
            np.vstack([self.scores, other.scores]),
            np.maximum(self.floor, other.floor),
            [*self.notes, *other.notes],
        )

    @property
    def acts(self) -> bool:
        """Whether it changes anything."""
        return bool(self.scores.any() or (self.cells != 1).any() or self.floor.any())

    def select(self, keep: Array | slice) -> Padding:
        """Keep some of the moments."""
        return Padding(self.cells, self.scores[:, keep], self.floor[keep])


class Padded(Covariance):
    """A covariance with its padding."""

    def __init__(self, plain: Covariance, layout: Layout, padding: Padding) -> None:
        same = layout.cell[:, None] == layout.cell
        self._plain = plain
        self._factor = np.where(same, padding.cells[layout.cell], padding.cells.min())
        self._added = padding.scores.T @ padding.scores
        self._floor = padding.floor

    def variance(self, points: Array) -> Array:
        """Give the diagonal: (points, moments)."""
        padded = self._plain.variance(points) * np.diag(self._factor) + np.diag(self._added)
        return np.maximum(padded, self._floor)

    def matrix(self, points: Array) -> Array:
        """Give the whole matrix: (points, moments, moments)."""
        padded = self._plain.matrix(points) * self._factor + self._added
        diagonal = np.einsum("bii->bi", padded)
        np.maximum(diagonal, self._floor, out=diagonal)
        return padded


def widening_note(departure: Callable[[str], str], cause: str, factor: float) -> list[Note]:
    """Disclose a guard that multiplies some variances by up to `factor`."""
    text = departure(f"standard errors are {widened_by(factor)} to allow for {cause}")
    return [Note(f"{text}.", minor=is_slight(factor))] if factor > 1 + 1e-9 else []
