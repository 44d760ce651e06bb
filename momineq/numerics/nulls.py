"""One way to write some linear equalities, whichever way they were given."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .base import Array
from .space import Constraint, ParameterFunction

_CANCELLED = 1e-11  # a sum below this share of its terms is zero


def canonical(null: Sequence[Constraint]) -> list[Constraint]:
    """Put the linear equalities in reduced row echelon form, and leave the rest as they are."""
    linear = [each for each in null if each.equality and each.value.slope is not None]
    others = [each for each in null if each not in linear]
    if not linear or (len(null) == 1 and (source := null[0].source) and source.slope is None):
        return list(null)  # a ratio's test must know the function whose interval it belongs to
    rows = _echelon(np.array([np.r_[each.value.slope, each.value.constant] for each in linear]))
    if not rows[:, :-1].any(axis=1).all():
        return list(null)  # they contradict each other
    lines = [ParameterFunction.linear(row[:-1]).equals(0.0 - row[-1]) for row in rows]
    return [*lines, *others]


def _echelon(rows: Array) -> Array:
    """Run Gauss-Jordan elimination, and drop the rows that repeat others."""
    rows = rows.copy()
    sizes = np.abs(rows)  # of the terms behind each entry
    rank = 0
    for column in range(rows.shape[1]):
        if rank == len(rows) or not rows[rank:, column].any():
            continue
        largest = np.maximum(np.abs(rows[rank:, :-1]).max(axis=1), 1e-300)
        pivot = rank + int((np.abs(rows[rank:, column]) / largest).argmax())
        rows[[rank, pivot]] = rows[[pivot, rank]]
        sizes[[rank, pivot]] = sizes[[pivot, rank]]
        sizes[rank] /= abs(rows[rank, column])
        rows[rank] /= rows[rank, column]
        multiples = np.where(np.arange(len(rows)) == rank, 0.0, rows[:, column])
        rows -= np.outer(multiples, rows[rank])
        sizes += np.outer(np.abs(multiples), sizes[rank])
        rows[np.abs(rows) < _CANCELLED * sizes] = 0.0
        rank += 1
    return rows[:rank] + 0.0
