"""The confidence set of a linear model with a fixed covariance, by following the statistic's path.

On each stretch the rank is constant, so ends and gaps are roots of quadratics. Only the refinement
at rank one needs a search. Every end is then checked by the test itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...inference.linear.ends import Ends
from ...inference.linear.quadratic import QuadraticPath
from ...inference.linear_form import LinearForm
from ...numerics.base import Array, nonzero

_INSIDE = 2e-7  # standard errors by which an end is moved in, so that it stays accepted
_ACCURACY = 2e-6  # of an end that the refinement decides, in standard errors
_AT_LIMIT = 2e-4  # an end this close to the parameter space's edge is that edge
_BEYOND = 2e-3  # a value this far past an end must be rejected


def along_the_path(
    ends: Ends, form: LinearForm, margins: Callable[[Array], Array], roots: Array, least: float
) -> list[tuple[float, float]] | None:
    """Give the pieces of one function's confidence set, or None if they cannot be vouched for.

    Parameters
    ----------
    ends : Ends
        The function's two ends, which stand where the statistic is least.
    form : LinearForm
        The model.
    margins : callable
        Runs the test at some values of the function, and gives the roots of their statistics less
        those of their critical values.
    roots, least : ndarray, float
        The root of the critical value for each rank, and the least that refinement can make it.
    """
    starts = np.vecdot(ends.x, ends.directions)
    pieces = [(-starts[0], starts[1])] if starts.sum() > 1e-9 else []
    searched = []

    def read(values: Array) -> Array:
        return margins(np.clip(ends.origins[1] + ends.units[1] * values, *ends.limits))

    # Walk outwards on each side, and keep the accepted part of each stretch.
    for side, sign in enumerate((-1.0, 1.0)):
        path = QuadraticPath(form, ends.directions[side])
        stretches = path.stretches(
            starts[side], roots[min(form.root.shape[1], len(roots) - 1)], ends.farthest[side]
        )
        if stretches is None:
            return None
        for stretch in stretches:
            low, high = stretch.within(roots[stretch.rank] if stretch.rank else np.inf)
            low = max(low, stretch.start)
            high = min(high, stretch.stop)
            if stretch.rank == 1 and least < roots[1] and low < high:
                sure = stretch.within(least)
                if sure[0] > low or (sure[1] < high and (sure[1] < low or high == stretch.stop)):
                    return None  # the refinement decides at a stretch's edge, where it changes fast
                if sure[1] < high:
                    searched.append((len(pieces), side, sign * sure[1], sign * high))
            if low < high:
                pieces.append((min(sign * low, sign * high), max(sign * low, sign * high)))
    # Solve for the ends that the refinement decides.
    table = np.array(pieces).reshape(-1, 2)
    crossings: Array | None = np.zeros(0)
    if searched:
        place, column, inner, outer = map(np.array, zip(*searched, strict=True))
        if (crossings := _crossings(read, inner, outer, roots[1] - least)) is None:
            return None
        table[place, column] = crossings
    joined = _joined(table)
    if not len(joined):
        return None
    # Check with the test itself that the other ends are accepted, and values beyond them rejected.
    outwards = np.tile([-1.0, 1.0], len(joined))
    edges = joined.ravel()
    at_limit = outwards * edges > np.tile(ends.farthest, len(joined)) - _AT_LIMIT
    known = np.isin(edges, np.asarray(crossings))
    edges = edges - outwards * _INSIDE * ~known
    beyond = (edges + outwards * _BEYOND)[[0, -1]][~(at_limit | known)[[0, -1]]]
    if not known.all():
        checked = read(np.append(edges[~known], beyond))
        if (checked[: (~known).sum()] > 0).any() or (checked[(~known).sum() :] <= 0).any():
            return None
    values = np.where(
        at_limit, np.tile(ends.limits, len(joined)), ends.origins[1] + ends.units[1] * edges
    )
    return [(lower, upper) for lower, upper in values.reshape(-1, 2).tolist()]


def _crossings(
    read: Callable[[Array], Array], inner: Array, outer: Array, rise: float
) -> Array | None:
    """Find by the secant method where the margin turns positive, between two values.

    The statistic's root grows by `rise` from `inner`, which is accepted, to `outer`.
    """
    low = np.zeros(len(inner))  # along that root
    high = np.full(len(inner), rise)
    at = low + _ACCURACY / 2
    last = np.full((2, len(inner)), np.nan)
    todo = np.arange(len(inner))
    for _ in range(40):
        now = at[todo]
        gap = read(inner[todo] + (outer - inner)[todo] * now / rise) + _ACCURACY / 2
        accepted = gap <= _ACCURACY / 2
        low[todo] = np.where(accepted, now, low[todo])
        high[todo] = np.where(accepted, high[todo], now)
        secant = (gap - last[1, todo]) / nonzero(now - last[0, todo])
        last[:, todo] = now, gap
        new = np.minimum(now - gap / np.where(secant > 0.1, secant, 1.0), rise - _ACCURACY / 2)
        at[todo] = np.where(
            (low[todo] < new) & (new < high[todo]), new, (low[todo] + high[todo]) / 2
        )
        if not len(
            todo := todo[(np.abs(gap) > _ACCURACY / 2) & (high[todo] - low[todo] > _ACCURACY)]
        ):
            return inner + (outer - inner) * np.where(low > 0, low, -_ACCURACY / 2) / rise
    return None


def _joined(pieces: Array) -> Array:
    """Merge the intervals (pieces, 2) that touch, and drop those of no length."""
    joined: list[list[float]] = []
    for low, high in sorted(pieces.tolist()):
        if joined and low <= joined[-1][1] + _INSIDE:
            joined[-1][1] = max(high, joined[-1][1])
        else:
            joined.append([low, high])
    return np.array([piece for piece in joined if piece[1] - piece[0] > 2 * _INSIDE])
