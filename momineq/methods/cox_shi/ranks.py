"""The critical value as the trust-region search sees it. It rises with the rank.

So a point may be accepted because one more inequality binds there, though its neighbours are not.
A detour makes slack inequalities bind one by one, for as long as the added degree of freedom pays.
"""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np
import scipy

from ...inference.search.critical import FINE, JointCriticalValue, Roots
from ...inference.search.source import FORMULA, Residuals
from ...numerics.base import Array
from ...numerics.search.kicks import Room
from ...numerics.search.sizes import LEAST_MULTIPLIER, Distance, DistanceOnFace, Reading
from ...numerics.search.step import Step
from ...numerics.search.trust_region import Search
from ...numerics.space import Scaling

_RADIUS = 8.0  # the longest first step of a detour, in search units
_BINDS = 1e-6  # an inequality binds if its multiplier is larger
_RANK_TOL = 1e-5  # a smaller eigenvalue does not count towards a rank
_MOST_FACES = 40  # the most faces, or sets of binding rows, that one detour tries
_MANY_MOMENTS = 50  # with more moments, half as many faces are tried
_NEAREST = 4  # how many slack inequalities are tried as further binding ones
_FARTHEST = 6.0  # their greatest distance from binding, in search units
_SETBACK = 0.4  # standard errors that a face may lose on the way to a better one
_WORTH = 0.005  # the least gain for which another face is preferred, in search units
_HELD_BACK = 0.05  # a larger gain on the search's own face shows that it stopped early


class _Face(NamedTuple):
    """A set of binding rows, with the step that it allows and that step's predicted gain."""

    rows: Array
    score: float
    step: Step
    search: Search


class RankCriticalValue(JointCriticalValue):
    """`by_rank` has the critical value for each rank. The statistic minimises over `eliminated`.

    That is a basis of directions in the parameters: (parameters, directions).
    """

    far_points = 2

    def __init__(
        self, source: Residuals, measure: Distance, roots: Roots, by_rank: Array, eliminated: Array
    ) -> None:
        usual = int(measure.equality.sum()) - eliminated.shape[1] + 3
        super().__init__(source, measure, by_rank[np.clip(usual, 1, len(by_rank) - 1)], roots)
        self.fineness = FINE if source.effort is FORMULA else 1.0
        self._by_rank = by_rank
        self._eliminated = eliminated

    def _level(self, rank: int) -> float:
        return float(self._by_rank[min(max(rank, 1), len(self._by_rank) - 1)])

    def _binding(self, multipliers: Array | None) -> Array:
        assert multipliers is not None
        return self.measure.equality | (multipliers > _BINDS)

    def room(self, search: Search, critical: float) -> Room:
        """Count each inequality that starts or stops binding as a degree of freedom."""
        rank = int(np.abs(self._by_rank - critical).argmin())
        count = self._binding(search.multipliers).sum()

        def room(reading: Reading) -> float:
            size, multipliers = self.measure.measure(reading)
            change = self._binding(multipliers).sum() - count
            return critical + self._level(rank + change) - self._level(rank) - size

        return room

    def _free(self, search: Search, scaling: Scaling) -> Array:
        """Give the slopes in the eliminated directions that no bound or constraint blocks."""
        model = search.model
        if not self._eliminated.size:
            return model.slopes[:, :0]
        others = scipy.linalg.null_space((self._eliminated / scaling.scale[:, None]).T)
        held = others.T @ (scaling.basis / scaling.scale[:, None])
        blocked = model.walls.normals[model.walls.distances > -1e-5]
        return model.slopes @ scipy.linalg.null_space(np.vstack([held, blocked]), 1e-9)

    def detour(self, search: Search, scaling: Scaling) -> Search | None:
        """Search the faces of the linear model, the best first, and propose a better one."""
        equality = self.measure.equality
        if equality.all() or search.size > self._by_rank[-1] + 1:
            return None
        correlation = search.model.reading.correlation
        assert correlation is not None
        free = self._free(search, scaling)
        length = float(np.linalg.norm(search.model.gradient))
        rate = search.rate / length if length else 1.0
        repeated = equality.sum() - _rank(correlation[equality][:, equality])

        def solved(rows: Array) -> _Face | None:
            rank = _rank(correlation[rows][:, rows])
            if not rank or rank < rows.sum() - repeated:
                return None
            level = self._level(rank - _rank(free[rows] @ free[rows].T)) - _WORTH / 2
            branch = search.branch(DistanceOnFace(equality, rows, free), level, _RADIUS)
            if (step := branch.plan()) is None:
                return None
            gain = search.model.gradient @ step.move / (length or 1.0)
            room = level - step.size
            if length and room > -_WORTH:
                return _Face(rows, gain, step, branch)
            return _Face(rows, room if not length else gain + 3 * rate * room, step, branch)

        rows = self._binding(search.multipliers)
        if (first := solved(rows)) is None:
            return None
        best = first
        seen = {rows.tobytes()}
        queue = [(-first.score, 0, first)]
        most = _MOST_FACES // (2 if len(rows) > _MANY_MOMENTS else 1)
        while queue and len(seen) < most:
            face = heapq.heappop(queue)[2]
            if face.score < best.score - _SETBACK * rate:
                break
            for j in self._neighbours(face):
                rows = face.rows ^ (np.arange(len(rows)) == j)
                if rows.tobytes() in seen:
                    continue
                seen.add(rows.tobytes())
                if other := solved(rows):
                    heapq.heappush(queue, (-other.score, len(seen), other))
                    best = other if other.score > best.score + _WORTH else best
        # The plain search may have stopped where one of its own face's rows was about to leave.
        has_room = first.score > _WORTH and first.step.size < first.search.level - _HELD_BACK
        is_new = best is not first or (length and (first.score > _HELD_BACK or has_room))
        if not is_new or (length and best.step.size > best.search.level + _SETBACK):
            return None
        return best.search

    def _neighbours(self, face: _Face) -> list[int]:
        """Give the slack rows that are nearest to binding, and those held binding at a cost."""
        model = face.search.model
        rows = face.rows
        assert model.reading.correlation is not None
        cross = model.reading.correlation[:, rows]
        among_binding = cross[rows] + 1e-7 * np.eye(rows.sum())
        moved = model.reading.t + model.slopes @ face.step.move
        multipliers = np.linalg.solve(among_binding, moved[rows])
        slack = cross @ multipliers - moved
        slopes = model.slopes - cross @ np.linalg.solve(among_binding, model.slopes[rows])
        away = np.where(rows, np.inf, slack / np.linalg.norm(slopes, axis=1).clip(1e-9))
        nearest = np.argsort(away, kind="stable")[:_NEAREST]
        is_forced = ~self.measure.equality[rows] & (multipliers < 1.05 * LEAST_MULTIPLIER)
        return [*nearest[away[nearest] < _FARTHEST], *np.flatnonzero(rows)[is_forced][:2]]


def _rank(gram: Array) -> int:
    return int((np.linalg.eigvalsh(gram) > _RANK_TOL).sum()) if gram.size else 0
