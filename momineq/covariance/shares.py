"""Moments that are shares of a cell: finding their cells, and guarding the rare ones.

A rare share's variance is often far too small, and vanishes in a resample that misses its few
events. So it gains that of two more events, ``2 / n^2`` in a cell of n rows, as in Agresti and
Coull, "Approximate Is Better than 'Exact' for Interval Estimation of Binomial Proportions". Unlike
in their interval, the mean is not moved.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..moments.layout import Layout
from ..numerics.base import Array

_RARE = 20, 40  # events in a cell: the addition fades out over this range
_EXACT = 1e-9  # a share of a jump that is rounding


@dataclass(frozen=True, eq=False)
class Shares:
    """The events that some moments count. An event's lower and upper bounds share its noise."""

    jumps: Array  # (moments, events): by how much a row in the event moves the moment's statement
    counts: Array  # (events,): the rows in the event, or outside it if those are fewer
    rows: Array  # (events,): the effective rows of its cell
    masses: Array  # (events,): its cell's share of the sample

    @classmethod
    def of(cls, values: Array, layout: Layout) -> Shares:
        """Find the moments that take two levels in their cell. `values` has a few points."""
        events: dict[tuple[int, bytes], tuple[int, float, float, float]] = {}
        found = []
        for cell in np.unique(layout.cell):
            rows, moments = layout.rows_in(cell), np.flatnonzero(layout.cell == cell)
            inside = values[:, layout.statement[moments]][..., rows]
            inside = inside - inside[..., :1]
            jump = inside[0, np.arange(len(moments)), np.abs(inside[0]).argmax(axis=1)]
            event = np.abs(inside[0]) > np.abs(jump)[:, None] / 2
            steady = (np.abs(inside - event * jump[:, None]) <= _EXACT * np.abs(jump)[:, None]).all(
                axis=(0, 2)
            )
            counts, mass = layout.counts[rows], layout.mass[rows]
            size = mass.sum() ** 2 / (mass**2 / counts).sum()
            for j in np.flatnonzero(steady & (jump != 0)):
                fewer = min(counts[event[j]].sum(), counts[~event[j]].sum())
                own = events.setdefault(
                    (cell, event[j].tobytes()), (len(events), fewer, size, mass.sum() / layout.nobs)
                )
                found.append((moments[j], own[0], jump[j]))
        jumps = np.zeros((layout.size, len(events)))
        for moment, place, size in found:
            jumps[moment, place] = size
        return cls(jumps, *np.reshape(list(events.values()), (-1, 4)).T[1:])

    @property
    def moments(self) -> Array:
        """Which moments are shares."""
        return np.asarray(self.jumps.any(axis=1))

    def loadings(self, rare: bool, draws: float = np.inf) -> Array:
        """Give the noise (moments, events) of two more events: if `rare`, and among the `draws`."""
        variance = rare * 2 * np.interp(self.counts, _RARE, [1, 0]) / self.rows**2 + 2 / draws**2
        return (self.jumps * np.sqrt(variance) * self.masses)[:, variance > 0]


def hidden_cells(values: Array, layout: Layout) -> Layout | None:
    """Find the cells of moments that were multiplied by indicators, if one has an unseen outcome.

    Such a moment is constant in its cell, so it varies only with the indicator, and its t value
    says how many rows the cell has. `values` are (points, moments, rows).
    """
    if len(layout.member) > 1 or layout.size < 2 or values[0].all():
        return None
    support = (values != 0).any(axis=0)
    proper = support.any(axis=1) & ~support.all(axis=1)
    high, low = (
        end(values, axis=2, where=support, initial=start)
        for end, start in ((np.max, -np.inf), (np.min, np.inf))
    )
    level = proper & (high - low <= 1e-14 * np.abs(high)).all(axis=0)
    if not level.any() or not len(varied := np.unique(support[proper & ~level], axis=0)):
        return None
    member, found = support | ~proper[:, None], False
    for j in np.flatnonzero(level):
        holding = varied[(varied >= support[j]).all(axis=1)]
        apart = varied[~(varied & support[j]).any(axis=1)]
        # Its rows are a cell if another moment has the same, or if the others' cells leave just
        # them.
        fills = (
            not len(holding)
            and len(apart)
            and (apart.any(axis=0) | support[level].any(axis=0)).all()
        )
        if (holding == support[j]).all(axis=1).any() or fills:
            found = True
        else:
            member[j] = holding[holding.sum(axis=1).argmin()] if len(holding) else True
    cells, cell = np.unique(member, axis=0, return_inverse=True)
    return replace(layout, member=cells, cell=cell.ravel()) if found else None
