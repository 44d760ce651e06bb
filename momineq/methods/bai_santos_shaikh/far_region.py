"""Accepted values that lie far from the rest, in a linear model.

Far away a t value levels off, while a resample that misses a cell's few distinct rows has almost no
variance, and so a huge t value. The critical value can then exceed the statistic without end.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from ...inference.answers import ConfidenceSet
from ...inference.linear_form import LinearForm
from ...numerics.base import Array
from ...numerics.space import ParameterFunction
from ...support.notes import Note

_FAR = 1e4  # how far out the test is run, in standard errors
# A statistic accepted above this multiple of Bonferroni's critical value is suspect.
_INFLATED = 1.3
_TRIED = 60  # directions in each round
_KEPT = 6  # the best of them, which go on to the next round
_ROUNDS = 8  # of the random search over directions
# The warning for a set that inflated critical values leave unbounded.
_NO_VARIANCE = Note(
    "The test accepts values without end, because some resamples of a cell with few rows, or few "
    "unusual rows, have almost no variance. Join thin cells with `cells`, or use studentize=False",
    warn=True,
)


def with_far_region(
    interval: ConfidenceSet,
    target: ParameterFunction,
    form: LinearForm,
    compare: Callable[[Array], tuple[Array, Array]],
    alpha: float,
) -> ConfidenceSet:
    """Look for directions in which far values are accepted, and extend the set along them.

    It warns if the set is unbounded and the critical values are inflated.
    """
    if not interval.pieces or target.slope is None or len(form.room) >= 2 * form.size:
        return interval
    rng = np.random.default_rng(0)
    bonferroni = -scipy.special.ndtri(alpha / len(form.sides[0]))
    tried = rng.standard_normal((20 * _TRIED, form.size))
    pieces = interval.pieces
    inflated = compare(form.problem.centre[None])[1][0] > 2 * bonferroni
    for turn in range(_ROUNDS):
        tried = _FAR * tried / np.linalg.norm(tried, axis=1, keepdims=True)
        if not len(tried := tried[(tried @ form.normals.T <= form.room).all(axis=1)]):
            break
        if not turn:  # start with the directions whose largest t value is least
            tried = tried[np.argsort(form.t_values(tried)[0].max(axis=1))[:_TRIED]]
        statistic, critical = compare(form.points(tried))
        if (accepted := statistic <= critical).any():
            inflated |= bool((statistic[accepted] > _INFLATED * bonferroni).any())
            pieces = _extended(
                pieces, target(form.points(tried[accepted])), form.direction(target)[2]
            )
        # Perturb the directions that come nearest to being accepted.
        best = tried[np.argsort(statistic / np.maximum(critical, 1e-3))[:_KEPT]]
        moved = best.repeat(_TRIED // _KEPT, axis=0)
        tried = np.vstack([best, moved + _FAR * 0.3 * 0.7**turn * rng.standard_normal(moved.shape)])
    endless = np.isinf([pieces[0][0], pieces[-1][1]]).any()
    notes = [_NO_VARIANCE] if endless and inflated else []
    return replace(interval, pieces=pieces).noting(*notes)


def _extended(
    pieces: list[tuple[float, float]], values: Array, unit: float
) -> list[tuple[float, float]]:
    """Open each end beyond which far values are accepted. Where those begin is not sought."""
    pieces = list(pieces)
    room = 1e-3 * _FAR * unit
    if values.min() < pieces[0][0] - room:
        pieces[0] = -np.inf, pieces[0][1]
    if values.max() > pieces[-1][1] + room:
        pieces[-1] = pieces[-1][0], np.inf
    return pieces
