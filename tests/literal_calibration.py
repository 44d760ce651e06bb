"""The calibrated level, one linear program at a time."""

import numpy as np
from scipy.optimize import brentq, linprog


def one_draw(offsets, slopes, box, walls=None, room=None):
    """The least c with offsets + slopes @ step <= c."""
    rows = np.column_stack([slopes, -np.ones(len(slopes))])
    right = -offsets
    if walls is not None:
        rows = np.vstack([rows, np.c_[walls, 0 * room]])
        right = np.append(right, room)
    return linprog(np.eye(len(box) + 1)[-1], rows, right, bounds=[*box, (None, None)]).fun


def root_search(offsets, slopes, box, alpha):
    """The authors' way: Brent's method on the share of draws whose program is feasible.

    As in their code, a draw that is feasible at one level is not solved again at a higher one.
    """
    passes = np.full(len(offsets), np.inf)
    fails = np.full(len(offsets), -np.inf)

    def shortfall(level):
        for b in np.flatnonzero((fails < level) & (level < passes)):
            feasible = (
                linprog(np.zeros(len(box)), slopes, level - offsets[b], bounds=box).status == 0
            )
            (passes if feasible else fails)[b] = level
        return np.mean(passes <= level) - (1 - alpha)

    highest = offsets.max()
    return 0.0 if shortfall(0.0) >= 0 else brentq(shortfall, 0, highest, xtol=1e-4)
