"""The conditional chi-squared test with linear nuisance parameters eliminated.

Section 3.2 of Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and Subvector
Inference in Moment Inequality Models".
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...inference.base import Verdicts
from ...inference.problem import Problem
from ...inference.projection import PointTest, most_favourable
from ...inference.statistics import with_hidden_equalities
from ...numerics.base import Array, chunks
from ...numerics.polyhedron import matrix_root
from ...numerics.region import Chart, Constraint, Region, Scalar
from ...numerics.scan import Readings
from .chi_squared import ChiSquared, root_quantiles


def test_region(
    problem: Problem,
    null: Sequence[Constraint],
    alpha: float,
    refine: bool,
    hints: Array | None = None,
) -> Verdicts:
    """Test constraints, which become further rows or else limits of the search."""
    chart = problem.chart.within(null)
    eliminated = eliminable(problem, chart.region, chart.region.pinned)
    test = Subvector(problem, chart.region, eliminated, refine)
    seeds = problem.centre[None]
    if not (eliminated | chart.region.pinned).all():
        seeds = (
            problem.best_fits(chart)
            if hints is None
            else np.vstack([problem.best_fits(chart), hints])
        )
    seeds = test.outer(seeds)
    return most_favourable(test, test.chart(seeds), seeds, alpha)


def eliminable(problem: Problem, region: Region, held: Array) -> Array:
    """Mark the parameters that enter linearly, with slopes that carry no sampling error."""
    structure = problem.structure
    known = structure.fixed if problem.sampling.conditioning is None else structure.exogenous
    candidates = structure.affine & known & ~held
    for constraint in region.constraints:
        if constraint.value.slope is None:
            candidates &= ~constraint.value.uses
    return candidates & ~structure.needs[:, candidates].any(axis=1)


class Subvector(PointTest):
    """The test of section 3.2, with some parameters eliminated.

    In the points that it takes, the eliminated coordinates are idle. If `carried` is given, one
    of them (`slot`) holds the value that this linear function, or ratio of two, must take.
    """

    def __init__(
        self,
        problem: Problem,
        region: Region,
        eliminated: Array,
        refine: bool,
        carried: Scalar | None = None,
        alpha: float = 0.05,
    ) -> None:
        self._problem, self._region, self._refine = problem, region, refine
        self._eliminated, self._carried, self._alpha = eliminated, carried, alpha
        self.slot = -1 if carried is None else int((eliminated & carried.uses).argmax())
        self.unrefined, self.guide = False, self
        self._typical: tuple[ChiSquared, int] | None = None  # a problem whose ranks stand for all
        # Bounds and constraints on eliminated parameters are rows without noise (A.3.2).
        axes = np.eye(len(eliminated))
        rows = [each for each in region.constraints if (each.value.uses & eliminated).any()]
        for j in np.flatnonzero(eliminated):
            rows += [
                Constraint(Scalar.linear(sign * axes[j], -sign * bound))
                for sign, bound in ((-1, region.lower[j]), (1, region.upper[j]))
                if np.isfinite(bound)
            ]
        self._slopes = np.array([each.value.slope for each in rows]).reshape(
            len(rows), len(eliminated)
        )
        self._constants = np.array([each.value.constant for each in rows])
        self._equality = np.concatenate(
            [problem.equality, [each.equality for each in rows], [True] * (carried is not None)]
        ).astype(bool)

    def outer(self, points: Array) -> Array:
        """Turn whole parameter vectors into the points that this test takes."""
        result = np.where(self._eliminated, self._problem.centre, points)
        if self._carried is not None:
            result[:, self.slot] = np.nan_to_num(self._carried(points), posinf=0.0, neginf=0.0)
        return np.where(self._region.pinned, self._region.lower, result)

    def chart(self, seeds: Array) -> Chart:
        """Make the chart of the coordinates that are left to search."""
        problem, region, idle = self._problem, self._region, self._eliminated.copy()
        lower, upper = (
            np.where(idle, problem.centre, bound) for bound in (region.lower, region.upper)
        )
        # How each remaining coordinate moves with unit steps, when the eliminated ones adjust.
        moves = Chart(
            Region(np.where(region.pinned, lower, -np.inf), np.where(region.pinned, upper, np.inf)),
            problem.chart.sensitivity,
        ).basis
        if self._carried is not None:
            idle[self.slot], lower[self.slot], upper[self.slot] = False, -np.inf, np.inf
            top, bottom = self._carried.ratio or (self._carried, None)
            slope = np.asarray(top.slope)
            if bottom is not None:
                size = max(abs(bottom(problem.centre[None])[0]), problem.chart.unit(bottom, seeds))
                slope = (slope - seeds[0, self.slot] * np.asarray(bottom.slope)) / size
            moves[self.slot] = slope @ moves
        moving = ~idle & ~region.pinned
        sensitivity = np.diag(1 / problem.chart.scale)
        if moving.any():
            sensitivity[np.ix_(moving, moving)] = np.linalg.inv(
                np.linalg.qr(moves[moving].T, mode="r")
            ).T
        kept = tuple(
            each for each in region.constraints if not (each.value.uses & self._eliminated).any()
        )
        chart = Chart(Region(lower, upper, kept), sensitivity)
        if self._carried is not None:
            return chart
        return with_hidden_equalities(problem, chart, seeds, np.flatnonzero(self._eliminated))

    def solve(self, points: Array) -> ChiSquared:
        """Solve each point's quadratic program, (24)."""
        problem, index = self._problem, np.flatnonzero(self._eliminated)
        slopes, constants = self._slopes[None], self._constants[None]
        if self._carried is not None:
            value = points[:, self.slot, None]
            top, bottom = self._carried.ratio or (
                self._carried,
                Scalar.linear(np.zeros(points.shape[1]), 1.0),
            )
            slope = np.asarray(top.slope) - value * np.asarray(bottom.slope)
            slopes = np.concatenate(
                [np.repeat(slopes, len(points), axis=0), slope[:, None]], axis=1
            )
            constants = np.hstack(
                [np.repeat(constants, len(points), axis=0), top.constant - value * bottom.constant]
            )
        if len(index):
            points = np.where(self._eliminated, problem.centre, points)
        covariance, mean = problem.covariance.matrix(points), problem.moments.mean(points)
        units = np.sqrt(covariance.diagonal(0, 1, 2))
        if not units.all():
            units = np.where(units > 0, units, problem.errors)
        root, regular = matrix_root(covariance / (units[:, :, None] * units[:, None, :]))
        offset, free = mean / units, np.zeros((*mean.shape, 0))
        if len(index):
            free = (
                problem.moments.slopes(points, index, problem.chart.scale[index])
                / units[:, :, None]
            )
        if slopes.shape[1]:
            shape = len(points), slopes.shape[1]
            offset = np.hstack([offset, constants + np.einsum("bij,bj->bi", slopes, points)])
            free = np.concatenate(
                [free, np.broadcast_to(slopes[:, :, index], (*shape, len(index)))], axis=1
            )
            root = np.concatenate([root, np.zeros((*shape, root.shape[2]))], axis=1)
            units = np.hstack([units, np.ones(shape)])
        return ChiSquared(offset, root, free, self._equality, regular, self._refine, units)

    def _parts(self, points: Array) -> list[slice]:
        return list(chunks(len(points), max(self._problem.width, 4 * len(self._equality) ** 2)))

    def verdicts(self, points: Array, alpha: float) -> Verdicts:
        """Test each point."""
        return Verdicts.join(
            [self.solve(points[part]).verdicts(alpha) for part in self._parts(points)]
        )

    def _read(self, points: Array, alpha: float) -> tuple[Array, Array, Array, ChiSquared]:
        """Give the root of the statistic, the rank and the margin, with no needless work."""
        solved = self.solve(points)
        roots, size = root_quantiles(len(self._equality), alpha), np.sqrt(solved.statistic)
        rank = np.minimum(solved.solution.support.sum(axis=1), self._problem.moments.layout.size)
        close = np.flatnonzero((size > 0) & (size <= roots[-1] + 1))
        rank[close] = solved.rank(close, roots)
        critical = roots[np.maximum(rank, 1)]
        band = np.flatnonzero((rank == 1) & (size > self._floor(alpha)) & (size <= roots[1] + 1e-6))
        if len(band):
            level = np.minimum(alpha * solved.level_factor(band), 1.0)
            critical[band] = np.sqrt(special.chdtri(1, level))
            self.unrefined |= solved.unrefined
        return size, rank, size - critical, solved

    def _floor(self, alpha: float) -> float:
        """Give the root of the least critical value."""
        return float(root_quantiles(1, min(alpha * (1 + self._refine), 1.0))[1])

    def readings(self, points: Array, alpha: float) -> Readings:
        """Say how far each point is from being accepted, and which rows bind there."""
        margins, states = [], []
        for part in self._parts(points):
            size, _, margin, solved = self._read(points[part], alpha)
            margins.append(margin)
            found = solved.solution
            self._typical = self._typical or (solved, int(size.argmin()))
            binding = np.where(self._equality, 1.0, found.dual * found.support)
            states.append(np.column_stack([size, binding]))
        state = np.concatenate(states)
        return Readings(
            np.concatenate(margins),
            state[:, 0] > root_quantiles(len(self._equality), alpha)[-1],
            state,
        )

    def smooth(self, state: Array) -> Array:
        """Give the root of the statistic."""
        return state[:, 0]

    def doubt(self, left: Array, right: Array, accepted: Array) -> Array:
        """Bound the rank between two readings by the rows that bind at either, and at both."""
        roots, sizes = root_quantiles(len(self._equality), self._alpha), (left[:, 0], right[:, 0])
        left, right = left[:, 1:] > 0, right[:, 1:] > 0
        at = np.flatnonzero((left != right).any(axis=1) & (np.minimum(*sizes) <= roots[-1]))
        doubtful, accepted = np.zeros(len(left), dtype=bool), accepted[at]
        if len(at) and self._typical:
            rows = np.where(accepted[:, None], left[at] & right[at], left[at] | right[at])
            rank = self._typical[0].rank_of(rows, np.full(len(at), self._typical[1]))
            lowest = np.where(rank > 1, roots[rank], self._floor(self._alpha))
            doubtful[at] = np.where(
                accepted, np.maximum(*sizes)[at] > lowest, np.minimum(*sizes)[at] <= roots[rank]
            )
        return doubtful

    def jumps(self, values: Array, state: Array, gaps: Array) -> Array:
        """Find where a multiplier reaches zero, from two readings at which it is positive."""
        near, other = np.array([[gaps, gaps + 1], [gaps + 1, gaps]])  # from either side
        far, dual = np.clip(2 * near - other, 0, len(values) - 1), state[:, 1:]
        leaving = (dual[near] > 0) & (dual[other] == 0)
        steps = dual[near] / np.maximum(dual[far] - dual[near], 1e-100)
        least = steps.min(axis=2, where=leaving, initial=1e200)
        places = values[near] + least * (values[near] - values[far])
        places[~leaving.any(axis=2) | (far == near)] = np.nan
        return np.where(np.isnan(places[1]), places[0], places[1])

    def margin(self, points: Array, alpha: float) -> Array:
        """Also count as close a point that would be accepted if nearly active rows were active."""
        roots, margins = root_quantiles(len(self._equality), alpha), []
        for part in self._parts(points):
            size, rank, margin, solved = self._read(points[part], alpha)
            slack = np.sort(
                np.where(solved.solution.active, np.inf, solved.solution.slack), axis=1
            )[:, :4]
            higher = roots[
                np.minimum(rank[:, None] + np.arange(1, 1 + slack.shape[1]), len(roots) - 1)
            ]
            detour = (np.maximum(size[:, None] - higher, 0) + np.cumsum(slack, axis=1)).min(axis=1)
            margins.append(np.where(margin > 0, np.minimum(margin, detour + 0.02 * margin), margin))
        return np.concatenate(margins)
