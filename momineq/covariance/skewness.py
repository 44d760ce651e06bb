"""A correction for skewness: each average is tested as if the sample had missed one far row.

A sample that lacks its share of a long tail, such as a capped top bracket, has both a low mean and
a low variance, so its test rejects too often. Let k be the residuals' third moment over their
variance. That is about the distance to the cap where a cap dominates, and zero under symmetry. An
average of m rows is moved outwards by ``J = k / (m + 1)``, and its variance gains ``J^2``.

The idea is that of Fay and Feuer, "Confidence Intervals for Directly Standardized Rates". The use
of k, and the limits below, are ours and come from simulation. The estimated set is never moved.
"""

from __future__ import annotations

import numpy as np

from ..exceptions import counted
from ..moments.dependence import Dependence
from ..moments.layout import Layout
from ..numerics.base import Array, nonzero
from ..support.notes import Note
from .effective import EffectiveUnits

_SKEWED = 0.8, 1.2  # the correction comes in over this range of skewness; an exponential has 2
_CANCELS = 0.05  # opposite moves that cancel but for this share are one move
_FEW_CAPPED, _DOMINANT = 8, 0.3  # so few rows, whose widths make up this share of the variance


def far_residual(residuals: Array, shares: Array, rows: Array | float) -> Array:
    """Give k for each series of `residuals` (series, rows), in an average of so many `rows`.

    It is at most 0.4 of the size at which one row would double that average's variance.
    """
    squares = residuals**2
    spread = np.sqrt(squares @ shares)
    skewness = (squares * residuals) @ shares / nonzero(spread) ** 3
    most = 0.4 * np.sqrt(rows)
    return spread * np.clip(skewness, -most, most) * np.interp(np.abs(skewness), _SKEWED, [0, 1])


def far_rows(residuals: Array, layout: Layout, dependence: Dependence) -> Array:
    """Give what each cell's far row adds to the moments' means: (cells, moments).

    `residuals` (statements, distinct rows) are the statements less what the instruments explain.
    Their skewness is pooled over the cells, since one cell says little about a tail.
    """
    cells, shares = len(layout.member), layout.mass / layout.nobs
    means, inside = np.zeros((2, len(residuals), cells))
    means[layout.statement, layout.cell] = layout.means(residuals) / layout.shares
    inside[layout.statement, layout.cell] = 1.0
    count = inside @ layout.member  # the cells of each statement that hold each row
    centred = (residuals - means @ layout.member / nonzero(count)) * (count > 0)
    rounding = np.abs(centred).max(axis=1) <= 1e-12 * np.abs(residuals).max(axis=1)
    centred[rounding] = 0.0
    if not far_residual(centred, shares, np.inf).any():
        return np.zeros((cells, layout.size))
    weights = np.ones(layout.rows.size) if layout.rows.sampling is None else layout.rows.sampling
    effective = EffectiveUnits(dependence.clusters, layout.rows, centred[:20, layout.row_of])
    rows = np.array(
        [effective.independent_rows(weights * each[layout.row_of]) for each in layout.member]
    )
    sizes = (
        far_residual(centred, shares, rows[:, None])
        * ((layout.member @ shares) / (rows + 1))[:, None]
    )
    own = (sizes * inside.T)[:, layout.statement]
    if layout.is_partition:
        return own * (np.arange(cells)[:, None] == layout.cell)
    # Cells that overlap obey exact relations, which a far row must obey too.
    overlap = 1.0 * layout.member @ layout.member.T
    return own * (overlap @ np.linalg.pinv(overlap, 1e-10, True))[:, layout.cell]


def shifts(far: Array, layout: Layout) -> Array:
    """Give what the far rows add to the means. An inequality is only ever relaxed.

    The exception is an outcome whose two edges are equally skewed, as when it is exact. Both then
    move the same way, so that the bracket does not widen.
    """
    moves = far.sum(axis=0)
    together = abs(moves.sum()) <= _CANCELS * np.abs(moves).sum()
    return np.where(layout.equality | together, moves, np.minimum(moves, 0))


def few_under_the_cap(widths: Array, residuals: Array, counts: Array) -> list[Note]:
    """Warn where a few very wide brackets decide a bound, which the correction cannot mend.

    `residuals` (2, rows) are those of the two edges, and `counts` says how often each row was seen.
    """
    wide = widths > widths.max() / 2
    rows, variance = counts[wide].sum(), (residuals**2 @ counts).max()
    if (
        not 0 < rows < min(_FEW_CAPPED, counts.sum() / 10)
        or widths[wide] ** 2 @ counts[wide] <= _DOMINANT * variance
    ):
        return []
    text = (
        f"A bound rests on {counted(int(rows), 'row')} with a very wide bracket, as under a far "
        "cap, so its interval may be too short. Use a nearer cap, or the median (quantile=0.5)."
    )
    return [Note(text, warn=True)]
