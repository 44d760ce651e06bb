"""Minimising over linear nuisance parameters exactly, by a quadratic program.

The program is (24) of Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and
Subvector Inference in Moment Inequality Models", with the further rows of their appendix A.3.2.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from ..numerics.base import Array, chunks, nonzero
from ..numerics.solvers.qp import Polyhedra, matrix_root, project
from ..numerics.space import Constraint, ParameterFunction, ParameterSpace, Scaling
from ..support import progress
from .problem import Problem
from .statistics import with_hidden_equalities
from .units import steepness

_STEEPEST = 1e3  # a row whose slopes exceed this multiple of the median is scaled down


def eliminable(problem: Problem, space: ParameterSpace, held: Array) -> Array:
    """Mark the parameters that a quadratic program can minimise over exactly: (parameters,).

    Such a parameter enters linearly, with a slope that has no sampling error, and is not `held`.
    One that is linear only because others are held counts only if nothing is then left to project.
    Otherwise each parameter's interval would project a test of its own.
    """
    linear = _linear(problem, space, held)
    if (linear | held).all():
        return linear
    return linear & _linear(problem, space, problem.space.pinned)


def _linear(problem: Problem, space: ParameterSpace, held: Array) -> Array:
    """Mark the parameters that enter linearly with a known slope, once the `held` are fixed."""
    structure = problem.structure
    known = structure.fixed if problem.vce.conditioning is None else structure.exogenous
    return structure.linear_among(known & ~held & ~space.curved)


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
        """Rescale the rows and columns, so that the solver's tolerances suit any units."""
        return Polyhedra.balanced(self.offset, self.root, self.free, self.equality, self.regular)


class Elimination:
    """A problem in which the quadratic program minimises over some of the parameters.

    The points that it takes have a coordinate for every parameter, but the `eliminated` ones are
    ignored. To test a linear combination or a ratio, pass it as `carried`. The coordinate `slot`
    then holds the value that it must take.
    """

    def __init__(
        self,
        problem: Problem,
        space: ParameterSpace,
        eliminated: Array,
        carried: ParameterFunction | None = None,
    ) -> None:
        self.problem = problem
        self._space = space
        self.eliminated = eliminated
        self._carried = carried
        self.slot = -1 if carried is None else int((eliminated & carried.uses).argmax())
        # Bounds and constraints on eliminated parameters are rows without noise.
        axes = np.eye(len(eliminated))
        rows = [
            constraint
            for constraint in space.constraints
            if (constraint.value.uses & eliminated).any()
        ]
        for j in np.flatnonzero(eliminated):
            rows += [
                Constraint(ParameterFunction.linear(sign * axes[j], -sign * bound))
                for sign, bound in ((-1, space.lower[j]), (1, space.upper[j]))
                if np.isfinite(bound)
            ]
        self._slopes = np.array([constraint.value.slope for constraint in rows]).reshape(
            len(rows), len(eliminated)
        )
        self._constants = np.array([constraint.value.constant for constraint in rows])
        equality = [*problem.equality, *(constraint.equality for constraint in rows)]
        if carried is not None:
            equality.append(True)
        self.equality = np.array(equality, dtype=bool)

    @property
    def searched(self) -> int:
        """How many coordinates are left to search over."""
        return int((~self.eliminated & ~self._space.pinned).sum()) + (self._carried is not None)

    def directions(self) -> Array:
        """Give the moves over which the program minimises: (parameters, directions)."""
        axes = np.eye(len(self.eliminated))[:, self.eliminated]
        if self._carried is None:
            return axes
        slope = self._carried.equals(float(self._carried(self.problem.centre[None])[0])).value.slope
        return axes @ scipy.linalg.null_space(np.nan_to_num(np.asarray(slope) @ axes)[None])

    def outer(self, points: Array) -> Array:
        """Turn whole parameter vectors into the points that `programs` takes."""
        result = np.where(self.eliminated, self.problem.centre, points)
        if self._carried is not None:
            result[:, self.slot] = np.nan_to_num(self._carried(points), posinf=0.0, neginf=0.0)
        return np.where(self._space.pinned, self._space.lower, result)

    def scaling(self, seeds: Array) -> Scaling:
        """Give the space and the units of the coordinates that are left to search over."""
        problem = self.problem
        space = self._space
        idle = self.eliminated.copy()
        lower, upper = (
            np.where(idle, problem.centre, bound) for bound in (space.lower, space.upper)
        )
        # How each remaining coordinate moves with unit steps, when the eliminated ones adjust.
        moves = Scaling(
            ParameterSpace(
                np.where(space.pinned, lower, -np.inf), np.where(space.pinned, upper, np.inf)
            ),
            problem.scaling.sensitivity,
        ).basis
        if self._carried is not None:
            idle[self.slot] = False
            lower[self.slot] = -np.inf
            upper[self.slot] = np.inf
            top, bottom = self._carried.ratio or (self._carried, None)
            slope = np.asarray(top.slope)
            if bottom is not None:
                size = max(
                    abs(bottom(problem.centre[None])[0]), problem.scaling.unit(bottom, seeds)
                )
                slope = (slope - seeds[0, self.slot] * np.asarray(bottom.slope)) / size
            moves[self.slot] = slope @ moves
        moving = ~idle & ~space.pinned
        sensitivity = np.diag(1 / problem.scaling.scale)
        if moving.any():
            sensitivity[np.ix_(moving, moving)] = np.linalg.inv(
                np.linalg.qr(moves[moving].T, mode="r")
            ).T
        kept = tuple(
            constraint
            for constraint in space.constraints
            if not (constraint.value.uses & self.eliminated).any()
        )
        scaling = Scaling(ParameterSpace(lower, upper, kept), sensitivity)
        if self._carried is not None:
            return scaling
        return with_hidden_equalities(problem, scaling, seeds, np.flatnonzero(self.eliminated))

    def programs(self, points: Array) -> Programs:
        """Set up each point's quadratic program. Its rows are the moments, then the constraints."""
        progress.tick()
        problem = self.problem
        index = np.flatnonzero(self.eliminated)
        slopes = self._slopes[None]
        constants = self._constants[None]
        if self._carried is not None:
            # ``top / bottom == value`` is the linear row ``top - value * bottom == 0``.
            value = points[:, self.slot, None]
            top, bottom = self._carried.ratio or (
                self._carried,
                ParameterFunction.linear(np.zeros(points.shape[1]), 1.0),
            )
            slope = np.asarray(top.slope) - value * np.asarray(bottom.slope)
            slopes = np.concatenate(
                [np.repeat(slopes, len(points), axis=0), slope[:, None]], axis=1
            )
            constants = np.hstack(
                [np.repeat(constants, len(points), axis=0), top.constant - value * bottom.constant]
            )
        if len(index):
            points = np.where(self.eliminated, problem.centre, points)
        # The moments' rows, each divided by its standard error.
        covariance = problem.covariance.matrix(points)
        mean = problem.moments.mean(points)
        units = np.sqrt(covariance.diagonal(0, 1, 2))
        if not units.all():
            units = np.where(units > 0, units, problem.errors)
        root, regular = matrix_root(covariance / (units[:, :, None] * units[:, None, :]))
        offset = mean / units
        free = np.zeros((*mean.shape, 0))
        if len(index):
            free = (
                problem.moments.slopes(points, index, problem.scaling.scale[index])
                / units[:, :, None]
            )
            # A row with a tiny standard error would swamp the others' slopes in the solver.
            if (shrink := np.maximum(steepness(free[:1]) / _STEEPEST, 1)).max() > 1:
                offset = offset / shrink
                units = units * shrink
                root = root / shrink[:, :, None]
                free = free / shrink[:, :, None]
        # The constraints' rows, which have no noise.
        if slopes.shape[1]:
            shape = len(points), slopes.shape[1]
            offset = np.hstack([offset, constants + np.einsum("bij,bj->bi", slopes, points)])
            free = np.concatenate(
                [free, np.broadcast_to(slopes[:, :, index], (*shape, len(index)))], axis=1
            )
            root = np.concatenate([root, np.zeros((*shape, root.shape[2]))], axis=1)
            units = np.hstack([units, np.ones(shape)])
        return Programs(offset, root, free, self.equality, regular, units)

    def solved(self, point: Array) -> Array:
        """Give a point whose eliminated parameters minimise the statistic."""
        point = self.outer(point[None])[0]
        programs = self.programs(point[None])
        balanced = programs.balanced()
        solution = project(balanced)
        # The solver works in a basis of its own, so read the moves off the rows' slack.
        moved = -solution.slack[0] / balanced.row_scale[0] - programs.root[0] @ solution.z[0]
        units = self.problem.scaling.scale[self.eliminated]
        slopes = programs.free[0] * units
        lengths = nonzero(np.linalg.norm(slopes, axis=1))
        needed = (moved - programs.offset[0]) / lengths
        steps = np.linalg.lstsq(slopes / lengths[:, None], needed)[0]
        point[self.eliminated] += steps * units
        return point

    def parts(self, points: Array) -> list[slice]:
        """Cut points into batches whose programs fit in memory."""
        return list(chunks(len(points), max(self.problem.width, 4 * len(self.equality) ** 2)))


def completed(problem: Problem, null: Sequence[Constraint], point: Array) -> Array:
    """Set the parameters that a test of the null eliminates to their minimisers."""
    space = problem.space.restrict(null)
    eliminated = eliminable(problem, space, space.pinned)
    return Elimination(problem, space, eliminated).solved(point) if eliminated.any() else point


def eliminated_for(problem: Problem, target: ParameterFunction) -> Elimination:
    """Eliminate all that can be, for tests of one function's values."""
    space = problem.space
    parts = target.ratio or (target,)
    linear = target.axis is None and all(part.slope is not None for part in parts)
    eliminated = eliminable(problem, space, space.pinned | (target.uses & (not linear)))
    return Elimination(
        problem, space, eliminated, target if (eliminated & target.uses).any() else None
    )
