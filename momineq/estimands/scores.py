"""The scores of a model's moments, from which the correction for skewness is sized.

Most moments are means of rows, which are their own scores. Those on stand-in rows have an
`Influence` that holds the real ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..covariance.hac import HAC
from ..covariance.skewness import Correction, Powers, centred_in_cells, correct, powers_in_cells
from ..covariance.tails import (
    FEW_SPELLS,
    few_under_the_cap,
    has_heavy_tail,
    heavy_tail_warning,
    is_heavy_tailed,
    long_side,
    rests_on_few_spells,
)
from ..moments.dependence import Dependence
from ..moments.layout import RowWeights
from ..numerics.base import Array, LastCallCache
from ..support.notes import Note
from .screening import Screened

_MOST_CHECKED = 20  # the most statements whose rows are checked for a heavy tail or a far cap


class Scores(ABC):
    """The scores of the moments in use."""

    moves: Array | float = 0.0  # by how much tests relax each moment, for a bias of its own

    @abstractmethod
    def correction(self, points: Array) -> Correction:
        """Size the correction for skewness at each point: (points, moments)."""

    @abstractmethod
    def warnings(self, point: Array) -> list[Note]:
        """Warn of a tail that is too heavy for the correction."""


def _longest_tails(powers: Powers, statement: Array, equality: Array) -> list[tuple[int, float]]:
    """List a moment of each statement whose tail may be heavy, and the side of that tail.

    Only the `_MOST_CHECKED` statements with the longest tails are listed.
    """
    whole = powers.pooled(statement)
    sides = long_side(whole, equality)
    first = np.unique(statement, return_index=True)[1]
    first = first[sides[first] != 0]
    sizes = np.abs(whole.far[first]) / np.sqrt(whole.second[first])
    longest = np.sort(first[np.argsort(-sizes, kind="stable")[:_MOST_CHECKED]])
    return [(j, float(sides[j])) for j in longest.tolist()]


class RowScores(Scores):
    """The rows of moments that are sample means, centred in their cells."""

    def __init__(self, system: Screened, dependence: Dependence) -> None:
        self._system = system
        self._dependence = dependence
        self._powers = LastCallCache(self._sum_powers)

    def _sum_powers(self, points: Array) -> Array:
        values = self._system.residuals_at(points)
        return np.array(powers_in_cells(values, self._system.moments.layout, self._dependence))

    def correction(self, points: Array) -> Correction:
        """Size the correction for skewness at each point."""
        layout = self._system.moments.layout
        powers = Powers(*self._powers(points))
        return correct(powers, layout.statement, layout.shares, layout.equality)

    def warnings(self, point: Array) -> list[Note]:
        """Warn of a far cap, or else of a heavy tail."""
        return self._far_cap(point) or self._heavy_tails(point)

    def _far_cap(self, point: Array) -> list[Note]:
        """Warn if a few rows in a very wide bracket drive the bounds.

        Two adjacent statements are taken as the sides of a bracket if minus their sum, the
        bracket's width, is never negative and does not depend on the parameters.
        """
        moments = self._system.moments
        counts = moments.layout.counts
        first = np.arange(min(moments.layout.statement.max() + 1, _MOST_CHECKED))
        if len(first) < 2:
            return []
        here = moments.some_values(point[None], first)[0]
        elsewhere = moments.some_values(self._system.probes[-1:], first)[0]
        for j in first[:-1]:
            pair = slice(j, j + 2)
            widths = -here[pair].sum(axis=0)
            change = np.abs(widths + elsewhere[pair].sum(axis=0)).max()
            if max(change, -widths.min()) <= 1e-6 * widths.max():
                sides = self._system.residuals_at(point[None])[0, pair]
                sides = sides - (sides @ counts)[:, None] / counts.sum()
                if notes := few_under_the_cap(widths, sides, counts):
                    return notes
        return []

    def _heavy_tails(self, point: Array) -> list[Note]:
        """Name the moments that have a heavy tail, or warn if a series rests on few spells."""
        layout = self._system.moments.layout
        powers = Powers(*self._powers(point[None])[:, 0])
        if not (tails := _longest_tails(powers, layout.statement, layout.equality)):
            return []
        residuals = self._system.residuals_at(point[None])[0]
        names = []
        for j, side in tails:
            of_statement = np.flatnonzero(layout.statement == layout.statement[j])
            alone = replace(layout.select(of_statement), statement=np.zeros_like(of_statement))
            outwards = side * centred_in_cells(residuals[[layout.statement[j]]], alone)[0]
            # The moment whose cell holds the most extreme row.
            farthest = of_statement[
                layout.member[layout.cell[of_statement], outwards.argmax()].argmax()
            ]
            if has_heavy_tail(
                outwards[layout.row_of],
                layout.rows.counts,
                self._dependence.clusters,
                layout.member[layout.cell[farthest]][layout.row_of],
                among=len(residuals),
            ):
                names.append(layout.names[farthest])
            elif isinstance(self._dependence, HAC):
                whole = Powers(*(each[j] for each in powers.pooled(layout.statement)))
                if rests_on_few_spells(whole, outwards, layout.counts):
                    return [FEW_SPELLS]
        return [heavy_tail_warning(names)] if names else []


@dataclass(frozen=True, eq=False)
class Influence(Scores):
    """The real scores of moments that are linear in the parameters, and built on stand-in rows.

    With ``u = (1, theta)``, the moments' scores are ``u @ loadings @ scores``.
    """

    names: Array  # (moments,)
    equality: Array  # (moments,)
    loadings: Array  # (1 + parameters, moments, scores)
    scores: Array  # (scores, rows), with the sampling weights
    rows: RowWeights
    dependence: Dependence  # fitted to those scores
    # Moments with one label are one mean in several cells, each with its share of the rows.
    statement: Array
    shares: Array
    residuals: Array  # (rows,): the outcome less its fit
    moves: Array | float = 0.0

    def _mix(self, points: Array) -> Array:
        """Give the loadings at some points: (points, moments, scores)."""
        return self.loadings[0] + np.tensordot(points, self.loadings[1:], 1)

    def _powers(self, points: Array) -> Powers:
        """Sum the powers of the scores, each times its cell's share, as for a formula in cells."""
        mix = self._mix(points) * self.shares[:, None]
        width = max(len(self.scores), len(points) * len(self.names))
        totals = self.dependence.unit_totals(lambda rows: self.scores[:, rows].copy(), width)
        powers = Powers.of((mix @ block, counts) for block, counts in totals)
        return powers.of_means(self.rows.nobs)

    def correction(self, points: Array) -> Correction:
        """Size the correction for skewness at each point."""
        times_shares = correct(self._powers(points), self.statement, self.shares, self.equality)
        return times_shares.divided(self.shares)

    def warnings(self, point: Array) -> list[Note]:
        """Warn of a heavy tail."""
        powers = Powers(*(each[0] for each in self._powers(point[None])))
        tails = _longest_tails(powers, self.statement, self.equality)
        if not tails or not is_heavy_tailed(self.residuals, self.rows.counts):
            return []
        mix = self._mix(point[None])[0] * self.shares[:, None]
        weights = 1.0 if self.rows.sampling is None else self.rows.sampling
        names = []
        for j, side in tails:
            pooled = mix[self.statement == self.statement[j]].sum(axis=0)
            outwards = side * pooled @ self.scores / weights
            if has_heavy_tail(outwards, self.rows.counts, self.dependence.clusters):
                names.append(self.names[j])
        return [heavy_tail_warning(names)] if names else []
