"""The rows of two arms, weighted by their strata and split into cells.

Strata are the blocks of the randomisation, and only weight the rows. Cells each have their own cut.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....data.cells import Instrument
from ....exceptions import InputError, listing
from ....moments.layout import RowWeights
from ....numerics.base import Array, nonzero
from ..reading import Experiment
from .cell import Arm, Cell

LEAST_ROWS = 10  # a cell with fewer rows in either arm is pooled with the other such cells


@dataclass(frozen=True, eq=False)
class Split:
    """The cells of one arm and the control."""

    cells: list[Cell]
    balance: Array  # (rows,): the factor that strata put on a row's weight, or 0 in another arm
    pooled: int  # how many of the user's cells share one cut


def split(data: Experiment, rows: RowWeights, arm: int, trim: str) -> Split:
    """Weight and split the rows of one arm and of the control, whose code is zero."""
    used = np.flatnonzero(np.isin(data.treatment.codes, (0, arm)))
    is_treated = data.treatment.codes[used] == arm
    shares = rows.shares[used]
    strata = data.strata or data.cells
    stratum = _codes(strata, used)
    _require_both_arms(strata, stratum, is_treated, "stratum" if data.strata else "cell")

    # The small cells are pooled into the first of them.
    stated_cell = _codes(data.cells, used)
    sizes = _by_arm(stated_cell, is_treated, rows.counts[used])
    is_small = (sizes.min(axis=1) < LEAST_ROWS) & sizes.any(axis=1)
    cell = np.where(is_small[stated_cell], is_small.argmax(), stated_cell)
    _require_both_arms(data.cells, cell, is_treated, "cell")

    # Reweight the rows, so that the chance of treatment is the same in every stratum of a cell.
    balance = np.zeros(rows.size)
    balance[used] = _arm_share(cell, is_treated, shares) / _arm_share(stratum, is_treated, shares)
    # Sort the rows by cell, with each cell's control before its treated arm.
    groups = 2 * cell + is_treated
    order = np.argsort(groups.astype(np.min_scalar_type(groups.max())), kind="stable")
    arms = [
        Arm(
            index,
            data.outcome[index],
            rows.shares[index] * balance[index],
            None if rows.frequency is None else rows.frequency[index],
        )
        for index in np.split(used[order], np.flatnonzero(np.diff(groups[order])) + 1)
    ]
    cells = [Cell(*pair, trim) for pair in zip(arms[::2], arms[1::2], strict=True)]
    return Split(cells, balance, int(is_small.sum()))


def _codes(labels: Instrument | None, used: Array) -> Array:
    return np.zeros(len(used), dtype=int) if labels is None else labels.codes[used]


def _by_arm(groups: Array, is_treated: Array, weights: Array | None = None) -> Array:
    """Sum some weights in the control and the treated arm of each group: (groups, 2)."""
    return np.bincount(2 * groups + is_treated, weights, 2 * groups.max() + 2).reshape(-1, 2)


def _arm_share(groups: Array, is_treated: Array, shares: Array) -> Array:
    """Give the share that each row's arm has in its group."""
    masses = _by_arm(groups, is_treated, shares)
    return (masses / nonzero(masses.sum(axis=1, keepdims=True)))[groups, 1 * is_treated]


def _require_both_arms(
    labels: Instrument | None, groups: Array, is_treated: Array, what: str
) -> None:
    lacks = np.count_nonzero(_by_arm(groups, is_treated), axis=1) == 1
    if labels is not None and lacks.any():
        lacking = labels.levels[np.flatnonzero(lacks)].tolist()
        lacking = [f"{each:.15g}" if isinstance(each, float) else each for each in lacking]
        raise InputError(
            f"Every {what} needs both arms, but {labels.name} has only one arm in "
            f"{listing(lacking)}. Join those to others, or leave them out."
        )
