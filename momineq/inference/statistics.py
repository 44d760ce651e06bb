"""Test statistics: how far a vector of t values is from satisfying the moments.

The moments run along the first axis of every array here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ..numerics.base import Array, apply, chunks, in_chunks, nonzero
from ..numerics.search.sizes import Distance, Largest, Size, SumOfSquares
from ..numerics.search.starts import scatter
from ..numerics.solvers.least_squares import Residuals, hinge, minimise_squares
from ..numerics.solvers.qp import Polyhedra, matrix_root, project
from ..numerics.space import Constraint, ParameterFunction, Scaling
from .problem import Problem
from .search.source import TValues

# Takes points and the problem that each belongs to; gives t values (moments, points).
Values = Callable[[Array, Array], Array]

DROPPED = -1e4  # added to a t value, it takes that inequality out of any statistic
_LEVEL_ACCURACY = 1e-6  # of the least largest violation, in standard errors
_INFEASIBLE = 1e4  # the residual, in standard errors, that stands for an infinite statistic
_NO_VARIANCE = 1e-12  # an eigenvalue below this share of the largest is rounding
# A sum of moments with no variance is a constraint only if it is larger somewhere.
_RESTRICTS = 1e-5


def _stopping_rule(hard: bool) -> dict[str, Any]:
    """Choose the tolerance of a minimisation.

    The sample's statistic is minimised `hard`. A draw need not be, since leaving it too high only
    raises the critical value.
    """
    return {"tolerance": 1e-8, "iterations": 40} if hard else {"tolerance": 1e-5, "iterations": 15}


class Statistic(ABC):
    """A function of t values that is zero when all the moments hold."""

    degree: ClassVar[int] = 2  # multiplying the t values by c multiplies it by c to this power
    size_kind: ClassVar[type[Size]]

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def __call__(self, t: Array, points: Array) -> Array:
        """Evaluate at (moments, points) or (moments, points, draws). `t` may be overwritten."""

    @abstractmethod
    def minimise(
        self,
        values: Values,
        starts: Array,
        scaling: Scaling,
        goal: Array | float = 0.0,
        hard: bool = True,
        derivatives: Residuals | None = None,
    ) -> tuple[Array, Array]:
        """Minimise one smooth problem from each start, stopping early at `goal`.

        `derivatives` of the values, (points, moments, parameters), may save finite differences.
        """

    def root(self, value: Array) -> Array:
        """Put a value on the scale of a t value: its square root, if the statistic is quadratic."""
        return np.maximum(value, 0) ** (1 / self.degree)

    def at(self, points: Array) -> Array:
        """Evaluate the sample's statistic at some parameter values: (points,)."""
        return self(self.problem.t_values(points).T, points)

    @property
    def size(self) -> Size:
        """The statistic's root, as the trust-region search measures it."""
        return self.size_kind(self.problem.equality)

    @cached_property
    def source(self) -> TValues:
        """The t values and their slopes, as that search reads them."""
        problem = self.problem
        return TValues(problem, problem.effort, self.size_kind is Distance, problem.holds_errors)

    def restrict(self, scaling: Scaling) -> Scaling:
        """Leave out the part of a space on which the statistic is known to be infinite."""
        return scaling

    def _violations(self, t: Array) -> Array:
        """Replace the equalities' t values by their absolute values, in place."""
        equality = self.problem.equality
        if equality.any():
            t[equality] = np.abs(t[equality])
        return t


class MMMStatistic(Statistic):
    """The modified method of moments statistic: the sum of the squared violations."""

    size_kind = SumOfSquares

    def __call__(self, t: Array, points: Array) -> Array:
        """Evaluate at (moments, points) or (moments, points, draws). `t` may be overwritten."""
        violated = np.maximum(self._violations(t), 0, out=t)
        return np.einsum("k...,k...->...", violated, violated)

    def minimise(
        self,
        values: Values,
        starts: Array,
        scaling: Scaling,
        goal: Array | float = 0.0,
        hard: bool = True,
        derivatives: Residuals | None = None,
    ) -> tuple[Array, Array]:
        """Minimise one smooth problem from each start, stopping early at `goal`."""
        return minimise_squares(
            lambda at, index: values(at, index).T,
            starts,
            self.problem.equality,
            scaling,
            goal=goal,
            derivatives=derivatives,
            **_stopping_rule(hard),
        )


class MaxStatistic(Statistic):
    """The max statistic: the largest violation."""

    degree = 1
    size_kind = Largest

    def __call__(self, t: Array, points: Array) -> Array:
        """Evaluate at (moments, points) or (moments, points, draws). `t` may be overwritten."""
        return np.maximum(self._violations(t).max(axis=0), 0)

    def minimise(
        self,
        values: Values,
        starts: Array,
        scaling: Scaling,
        goal: Array | float = 0.0,
        hard: bool = True,
        derivatives: Residuals | None = None,
    ) -> tuple[Array, Array]:
        """Minimise the largest violation, by raising a threshold until no violation need exceed it.

        The least sum of squared violations above a threshold has a convex root, which reaches zero
        at the answer. We find that zero by Newton's method.
        """
        equality = self.problem.equality
        todo = np.arange(len(starts))
        points, inside = scaling.repair(starts)
        best = points.copy()
        least = np.where(inside, self(values(points, todo), points), np.inf)
        threshold = np.zeros(len(starts)) + goal
        todo = todo[inside & (least > goal)]
        for _ in range(20):
            if not len(todo):
                break

            def excess(at: Array, index: Array, todo: Array = todo) -> Array:
                t = values(at, todo[index])
                return (np.concatenate([t, -t[equality]]) - threshold[todo[index]]).T

            no_equalities = np.zeros(len(equality) + equality.sum(), dtype=bool)
            points[todo], squares = minimise_squares(
                excess, points[todo], no_equalities, scaling, goal=1e-16, **_stopping_rule(hard)
            )
            above = np.maximum(excess(points[todo], np.arange(len(todo))), 0)
            largest = np.minimum(
                above.max(axis=1) + threshold[todo], self(values(points[todo], todo), points[todo])
            )
            better = largest < least[todo]
            best[todo[better]] = points[todo[better]]
            least[todo[better]] = largest[better]
            # Newton's step on the root of the sum of squares.
            threshold[todo] += squares / nonzero(above.sum(axis=1))
            todo = todo[least[todo] - threshold[todo] > _LEVEL_ACCURACY]
        return best, least


class QLRStatistic(Statistic):
    """The QLR statistic: the squared Mahalanobis distance of the t values from the null."""

    size_kind = Distance

    def correlation(self, points: Array) -> Array:
        """Give the correlation matrices, with zeros for a moment that has no variance."""
        covariance = self.problem.covariance.matrix(points)
        error = nonzero(np.sqrt(np.einsum("bii->bi", covariance)))
        return covariance / (error[:, :, None] * error[:, None, :])

    def at(self, points: Array) -> Array:
        """Evaluate the sample's statistic, in batches whose correlation matrices fit in memory."""
        width = max(self.problem.width, len(self.problem.equality) ** 2)
        return in_chunks(super().at, points, width)

    def __call__(self, t: Array, points: Array) -> Array:
        """Evaluate at (moments, points) or (moments, points, draws)."""
        if not len(points):
            return np.zeros(t.shape[1:])
        root, regular = matrix_root(self.correlation(points))
        owner = np.repeat(np.arange(len(points)), int(np.prod(t.shape[2:])))
        distance = squared_distances(
            t.reshape(len(t), len(owner)).T, root, regular, owner, self.problem.equality
        )
        return distance.reshape(t.shape[1:])

    def minimise(
        self,
        values: Values,
        starts: Array,
        scaling: Scaling,
        goal: Array | float = 0.0,
        hard: bool = True,
        derivatives: Residuals | None = None,
    ) -> tuple[Array, Array]:
        """Minimise the statistic by least squares on the violation, once that is decorrelated."""
        equality = self.problem.equality

        def whitened(at: Array, index: Array) -> Array:
            t = values(at, index).T
            result = np.empty((len(at), len(equality)))
            for part in chunks(len(at), 4 * len(equality) ** 2):
                root, regular = matrix_root(self.correlation(at[part]))
                projection = project(
                    Polyhedra.balanced(t[part], root, root[:, :, :0], equality, regular)
                )
                z = projection.z
                if not regular.all():  # only the symmetric root moves continuously with the point
                    left, _, right = np.linalg.svd(root)
                    z = apply(left @ right, z)
                empty = np.isinf(projection.squared_distance)[:, None]
                result[part] = np.where(
                    empty, _INFEASIBLE * (1 + np.abs(hinge(t[part], equality))), z
                )
            return result

        points, least = minimise_squares(
            whitened, starts, np.ones_like(equality), scaling, goal=goal, **_stopping_rule(hard)
        )
        return points, np.where(least < _INFEASIBLE**2, least, np.inf)

    def restrict(self, scaling: Scaling) -> Scaling:
        """Impose the exact restrictions that a singular covariance implies."""
        return with_hidden_equalities(
            self.problem, scaling, self.problem.minimisers, np.zeros(0, dtype=int)
        )


STATISTICS: dict[str, type[Statistic]] = {
    "mmm": MMMStatistic,
    "max": MaxStatistic,
    "qlr": QLRStatistic,
}


def squared_distances(
    t: Array, root: Array, regular: Array, owner: Array, equality: Array
) -> Array:
    """Give the QLR statistic of each row of `t`, whose correlation has the root ``root[owner]``."""
    result = np.empty(len(t))
    for part in chunks(len(t), 4 * root.shape[1] * root.shape[2]):
        roots = root[owner[part]]
        problems = Polyhedra.balanced(
            t[part], roots, roots[:, :, :0], equality, regular[owner[part]]
        )
        result[part] = project(problems).squared_distance
    return result


def with_hidden_equalities(
    problem: Problem, scaling: Scaling, seeds: Array, eliminated: Array
) -> Scaling:
    """Turn each combination of equalities that has no variance into an exact constraint.

    Such a combination must hold exactly, and a search that did not know of it would never land on
    the surface where it does. Those that involve `eliminated` parameters are left to the quadratic
    program.
    """
    equality = problem.equality
    if equality.sum() < 2 or not scaling.size:
        return scaling
    points = scatter(scaling, scaling.space.clip(seeds), 6, np.random.default_rng(0), far=False)
    if not len(points):
        return scaling
    errors = problem.errors[equality]
    total = problem.covariance.matrix(points).sum(axis=0)[np.ix_(equality, equality)] / np.outer(
        errors, errors
    )
    if len(eliminated):
        slopes = problem.moments.slopes(points, eliminated, problem.scaling.scale[eliminated])
        slopes = slopes[:, equality] / errors[:, None]
        slopes = slopes / nonzero(np.linalg.norm(slopes, axis=1, keepdims=True))
        total += (slopes @ slopes.mT).sum(axis=0)
    # Find the combinations that have no variance at any of these points.
    values, vectors = np.linalg.eigh(total)
    weights = vectors[:, values < _NO_VARIANCE * values[-1]]
    # Leave out those whose mean is zero everywhere, since they restrict nothing.
    _, sizes, mixes = np.linalg.svd(
        problem.weighted(points)[:, equality] @ weights, full_matrices=False
    )
    sums = []
    for mix in mixes[sizes > _RESTRICTS] @ weights.T:
        value = ParameterFunction(
            ~scaling.space.pinned, function=partial(_sum_of_equalities, problem, mix)
        )
        if problem.structure.is_linear:
            slope = mix / errors @ problem.slopes[equality]
            value = ParameterFunction.linear(slope, float(value(points[:1])[0] - slope @ points[0]))
        sums.append(Constraint(value, equality=True))
    return scaling.within(sums)


def _sum_of_equalities(problem: Problem, weights: Array, points: Array) -> Array:
    return problem.weighted(points)[:, problem.equality] @ weights
