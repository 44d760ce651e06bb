"""Moments that are shares of a cell: finding their cells, and the noise of a simulated chance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..moments.layout import Layout
from ..numerics.base import Array

_EXACT = 1e-9  # a share of a jump that is rounding


def simulation_loadings(values: Array, layout: Layout, draws: float) -> Array:
    """Give each simulated chance the noise of two more draws in its event: (moments, events).

    A rare event may be in none of the draws, whose own noise is then zero. An event's lower and
    upper bounds share the noise. `values` are the statements at a few points.
    """
    columns: dict[tuple[int, bytes], Array] = {}
    for cell in np.unique(layout.cell):
        rows = layout.rows_in(cell)
        moments = np.flatnonzero(layout.cell == cell)
        inside = values[:, layout.statement[moments]][..., rows]
        inside = inside - inside[..., :1]
        jump = inside[0, np.arange(len(moments)), np.abs(inside[0]).argmax(axis=1)]
        event = np.abs(inside[0]) > np.abs(jump)[:, None] / 2
        is_level = np.abs(inside - event * jump[:, None]) <= _EXACT * np.abs(jump)[:, None]
        for j in np.flatnonzero(is_level.all(axis=(0, 2)) & (jump != 0)):
            column = columns.setdefault((cell, event[j].tobytes()), np.zeros(layout.size))
            column[moments[j]] = jump[j] * layout.shares[moments[j]] * np.sqrt(2) / draws
    return np.reshape(list(columns.values()), (-1, layout.size)).T


def hidden_cells(values: Array, layout: Layout) -> Layout | None:
    """Find the cells of moments that were multiplied by indicators, if one has an unseen outcome.

    Such a moment is constant in its cell, so it varies only with the indicator, and its t value
    says how many rows the cell has. `values` are (points, moments, rows).
    """
    if len(layout.member) > 1 or layout.size < 2 or values[0].all():
        return None
    # A moment's support is the rows where it is ever nonzero, which may be a cell.
    support = (values != 0).any(axis=0)
    is_partial = support.any(axis=1) & ~support.all(axis=1)
    high, low = (
        end(values, axis=2, where=support, initial=start)
        for end, start in ((np.max, -np.inf), (np.min, np.inf))
    )
    is_constant = is_partial & (high - low <= 1e-14 * np.abs(high)).all(axis=0)
    if not is_constant.any() or not len(
        varied := np.unique(support[is_partial & ~is_constant], axis=0)
    ):
        return None
    member = support | ~is_partial[:, None]
    has_constant_cell = False
    for j in np.flatnonzero(is_constant):
        holding = varied[(varied >= support[j]).all(axis=1)]
        apart = varied[~(varied & support[j]).any(axis=1)]
        # A constant moment's support is a cell if a varying moment has the same support, or if
        # it fills a gap between the others' cells.
        fills = (
            not len(holding)
            and len(apart)
            and (apart.any(axis=0) | support[is_constant].any(axis=0)).all()
        )
        if (holding == support[j]).all(axis=1).any() or fills:
            has_constant_cell = True
        else:
            member[j] = holding[holding.sum(axis=1).argmin()] if len(holding) else True
    cells, cell = np.unique(member, axis=0, return_inverse=True)
    return replace(layout, member=cells, cell=cell.ravel()) if has_constant_cell else None
