"""Minimising over linear nuisance parameters exactly, by a quadratic program.

The program is (24) of Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and
Subvector Inference in Moment Inequality Models", with the further rows of their appendix A.3.2.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.base import Array, chunks
from ..numerics.polyhedron import Polyhedra, matrix_root
from ..numerics.region import Chart, Constraint, Region, Scalar
from ..support import progress
from .problem import Problem
from .statistics import with_hidden_equalities
from .units import steepness

_STEEPEST = 1e3


def eliminable(problem: Problem, region: Region, held: Array) -> Array:
    """Mark the parameters that enter linearly, with slopes that carry no sampling error."""
    structure = problem.structure
    known = structure.fixed if problem.sampling.conditioning is None else structure.exogenous
    candidates = structure.affine & known & ~held
    for constraint in region.constraints:
        if constraint.value.slope is None:
            candidates &= ~constraint.value.uses
    return candidates & ~structure.needs[:, candidates].any(axis=1)


@dataclass(frozen=True)
class Programs:
    """The sets ``offset + root @ z + free @ u <= 0``, with `z` standard normal and `u` free.

    The first five fields are as in `Polyhedra`.
    """

    offset: Array
    root: Array
    free: Array
    equality: Array
    regular: Array
    units: Array  # what each row was divided by

    def balanced(self) -> Polyhedra:
        """Scale the rows and columns for the solver."""
        return Polyhedra.balanced(self.offset, self.root, self.free, self.equality, self.regular)


class Elimination:
    """A problem in which some parameters are left to the quadratic program.

    In the points that it takes, the eliminated coordinates are idle. If `carried` is given, one
    of them (`slot`) holds the value that this linear function, or ratio of two, must take.
    """

    def __init__(
        self, problem: Problem, region: Region, eliminated: Array, carried: Scalar | None = None
    ) -> None:
        self.problem, self._region = problem, region
        self._eliminated, self._carried = eliminated, carried
        self.slot = -1 if carried is None else int((eliminated & carried.uses).argmax())
        # Bounds and constraints on eliminated parameters are rows without noise.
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
        equality = [*problem.equality, *(each.equality for each in rows)]
        if carried is not None:
            equality.append(True)
        self.equality = np.array(equality, dtype=bool)

    def outer(self, points: Array) -> Array:
        """Turn whole parameter vectors into the points that `programs` takes."""
        result = np.where(self._eliminated, self.problem.centre, points)
        if self._carried is not None:
            result[:, self.slot] = np.nan_to_num(self._carried(points), posinf=0.0, neginf=0.0)
        return np.where(self._region.pinned, self._region.lower, result)

    def chart(self, seeds: Array) -> Chart:
        """Make the chart of the coordinates that are left to search."""
        problem, region, idle = self.problem, self._region, self._eliminated.copy()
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

    def programs(self, points: Array) -> Programs:
        """Set up each point's quadratic program."""
        progress.tick()
        problem, index = self.problem, np.flatnonzero(self._eliminated)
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
            # A row with a tiny standard error would swamp the others' slopes in the solver.
            if (shrink := np.maximum(steepness(free[:1]) / _STEEPEST, 1)).max() > 1:
                offset, units = offset / shrink, units * shrink
                root, free = root / shrink[:, :, None], free / shrink[:, :, None]
        if slopes.shape[1]:
            shape = len(points), slopes.shape[1]
            offset = np.hstack([offset, constants + np.einsum("bij,bj->bi", slopes, points)])
            free = np.concatenate(
                [free, np.broadcast_to(slopes[:, :, index], (*shape, len(index)))], axis=1
            )
            root = np.concatenate([root, np.zeros((*shape, root.shape[2]))], axis=1)
            units = np.hstack([units, np.ones(shape)])
        return Programs(offset, root, free, self.equality, regular, units)

    def parts(self, points: Array) -> list[slice]:
        """Cut points into batches whose programs fit in memory."""
        return list(chunks(len(points), max(self.problem.width, 4 * len(self.equality) ** 2)))
