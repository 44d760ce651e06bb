"""What a search needs in order to invert the test, whose critical value jumps with the rank.

The decisions are those of `chi_squared`. This module tells a search where to look, and skips the
ranks and refinements that cannot change a decision.
"""

from functools import partial

import numpy as np

from ...inference.answers import TestBatch
from ...inference.elimination import Elimination
from ...inference.hotelling import quantile
from ...inference.projection import PointTest
from ...inference.recentring import Recentring
from ...inference.search.critical import CriticalValue
from ...inference.statistics import QLRStatistic
from ...numerics.base import Array
from ...numerics.search.inversion import Evaluations
from ...numerics.search.sizes import Distance
from .chi_squared import ChiSquared, Refinement, root_quantiles, test_each
from .ranks import RankCriticalValue

_BAND = 1e-6  # in standard errors: this far past the plain critical value, refine all the same
_TILT = 0.02  # keeps a detour's margin positive, and sloping towards accepted points


class Inversion(PointTest):
    """Presents the test to a search, and tells it where the critical value may jump."""

    def __init__(
        self,
        elimination: Elimination,
        refinement: Refinement,
        alpha: float,
        recentring: Recentring | None,
    ) -> None:
        self._recentring = recentring
        self._elimination = elimination
        self._refinement = refinement
        self._alpha = alpha
        self._equality = elimination.equality
        self._df = elimination.problem.vce.df
        self.guide = self
        self.problem = elimination.problem
        self.statistic = QLRStatistic(self.problem)
        self._typical: tuple[ChiSquared, int] | None = None  # a problem whose ranks stand for all

    def decisions(self, points: Array, alpha: float) -> TestBatch:
        """Test each point."""
        decisions = test_each(self._elimination, points, alpha, self._refinement, self._recentring)
        self.notes = self.notes or decisions.notes
        return decisions

    def roots(self, points: Array, alpha: float) -> tuple[Array, Array]:
        """Test whole parameter vectors, whose eliminated coordinates do not count."""
        return super().roots(self._elimination.outer(points), alpha)

    def critical_value(self, alpha: float) -> CriticalValue | None:
        """Describe the test to the trust-region search, unless little is left to search over."""
        reduced = self._elimination
        if not self.problem.has_slopes or (reduced.eliminated.any() and reduced.searched < 2):
            return None
        least = self._recentring.misfit.least if self._recentring else 0.0
        return RankCriticalValue(
            self.statistic.source,
            Distance(self.problem.equality),
            partial(self.roots, alpha=alpha),
            np.sqrt(least + self._roots(alpha) ** 2),
            reduced.directions(),
        )

    def _read(self, points: Array, alpha: float) -> tuple[Array, Array, Array, ChiSquared]:
        """Give the root of the statistic, the rank and the margin, with no needless work."""
        solved = ChiSquared(self._elimination.programs(points), self._refinement)
        excess = self._recentring.excess(solved.statistic) if self._recentring else solved.statistic
        roots = self._roots(alpha)
        size = np.sqrt(excess)
        rank = np.minimum(
            solved.solution.support.sum(axis=1), self._elimination.problem.moments.layout.size
        )
        close = np.flatnonzero((size > 0) & (size <= roots[-1] + 1))
        rank[close] = solved.rank(close, None if self._recentring else roots)
        critical = roots[np.maximum(rank, 1)]
        band = np.flatnonzero(
            (rank == 1) & (size > self._floor(alpha)) & (size <= roots[1] + _BAND)
        )
        if len(band):
            level = np.minimum(alpha * solved.level_factor(band), 1.0)
            critical[band] = self._lifted(np.sqrt(quantile(1, level, self._df)), alpha)
            self.notes = self.notes or solved.notes
        return size, rank, size - critical, solved

    def _roots(self, alpha: float) -> Array:
        """Give the roots of the critical values, for each rank from zero up."""
        return self._lifted(root_quantiles(len(self._equality), alpha, self._df), alpha)

    def _lifted(self, roots: Array, alpha: float) -> Array:
        """Turn the roots of critical values into the roots of their recentred counterparts."""
        return np.sqrt(self._recentring.allowed(roots**2, alpha)) if self._recentring else roots

    def _floor(self, alpha: float) -> float:
        """Give the root of the least critical value."""
        level = min(2 * alpha, 1.0) if self._refinement else alpha
        return float(self._lifted(root_quantiles(1, level, self._df), alpha)[1])

    def evaluate(self, points: Array, alpha: float) -> Evaluations:
        """Give each point's margin. Its state is the statistic's root and the rows' multipliers."""
        margins = []
        states = []
        for part in self._elimination.parts(points):
            size, _, margin, solved = self._read(points[part], alpha)
            margins.append(margin)
            solution = solved.solution
            self._typical = self._typical or (solved, int(size.argmin()))
            binding = np.where(self._equality, 1.0, solution.dual * solution.support)
            states.append(np.column_stack([size, binding]))
        state = np.concatenate(states)
        return Evaluations(np.concatenate(margins), state[:, 0] > self._roots(alpha)[-1], state)

    def smooth(self, state: Array) -> Array:
        """Give the root of the statistic."""
        return state[:, 0]

    def may_cross(self, left: Array, right: Array, accepted: Array) -> Array:
        """Say between which neighbouring values the decision may change and then change back.

        The rank in between is at least that of the rows that bind at both, and at most that of the
        rows that bind at either.
        """
        roots = self._roots(self._alpha)
        sizes = (left[:, 0], right[:, 0])
        left = left[:, 1:] > 0
        right = right[:, 1:] > 0
        at = np.flatnonzero((left != right).any(axis=1) & (np.minimum(*sizes) <= roots[-1]))
        doubtful = np.zeros(len(left), dtype=bool)
        accepted = accepted[at]
        if len(at) and self._typical:
            rows = np.where(accepted[:, None], left[at] & right[at], left[at] | right[at])
            rank = self._typical[0].rank_of(rows, np.full(len(at), self._typical[1]))
            lowest = np.where(rank > 1, roots[rank], self._floor(self._alpha))
            doubtful[at] = np.where(
                accepted, np.maximum(*sizes)[at] > lowest, np.minimum(*sizes)[at] <= roots[rank]
            )
        return doubtful

    def jumps(self, values: Array, state: Array, gaps: Array) -> Array:
        """Predict where the rank drops in each gap, by extrapolating a multiplier to zero."""
        near, other = np.array([[gaps, gaps + 1], [gaps + 1, gaps]])  # from either side
        far = np.clip(2 * near - other, 0, len(values) - 1)
        dual = state[:, 1:]
        leaving = (dual[near] > 0) & (dual[other] == 0)
        steps = dual[near] / np.maximum(dual[far] - dual[near], 1e-100)
        least = steps.min(axis=2, where=leaving, initial=1e200)
        places = values[near] + least * (values[near] - values[far])
        places[~leaving.any(axis=2) | (far == near)] = np.nan
        return np.where(np.isnan(places[1]), places[0], places[1])

    def margin(self, points: Array, alpha: float) -> Array:
        """Give margins that also guide a search towards points where more inequalities bind.

        The critical value is higher there, so such a point may be accepted though its neighbours
        are not.
        """
        roots = self._roots(alpha)
        margins = []
        for part in self._elimination.parts(points):
            size, rank, margin, solved = self._read(points[part], alpha)
            slack = np.sort(
                np.where(solved.solution.active, np.inf, solved.solution.slack), axis=1
            )[:, :4]
            higher = roots[
                np.minimum(rank[:, None] + np.arange(1, 1 + slack.shape[1]), len(roots) - 1)
            ]
            detour = (np.maximum(size[:, None] - higher, 0) + np.cumsum(slack, axis=1)).min(axis=1)
            margins.append(
                np.where(margin > 0, np.minimum(margin, detour + _TILT * margin), margin)
            )
        return np.concatenate(margins)
