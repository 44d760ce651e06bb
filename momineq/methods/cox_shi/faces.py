"""The quadratic programs of a linear model, for given sets of binding rows.

With the covariance held at a nearby point, the points at which given rows bind form a polyhedron,
which we call a face, and the statistic is quadratic on it.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...inference.linear_form import LinearForm
from ...numerics.base import Array
from ...numerics.solvers.lp import small_program
from ...numerics.solvers.qp import matrix_root

_LEAST_MULTIPLIER = 1e-3  # so that a row still binds once the covariance is updated
_NEIGHBOURS = 12  # how many of the least slack rows are tried as further binding ones
_WORSE = 0.4  # standard errors: a set that falls further behind the best is not pursued
_MOST_SETS = 250  # the most sets of binding rows that one search tries
MARGIN = 1e-3  # standard errors by which the statistic's root stays under the critical value's
_RADIUS = 50.0  # standard errors that one search may move


class Face(NamedTuple):
    """The best point at which some rows bind."""

    x: Array
    size: float  # the statistic's root
    slack: Array  # (rows,)
    forced: Array  # (rows,): rows that bind only because they must
    price: float  # the rise in half the statistic for each step along the direction
    multipliers: Array  # (moments,), in the units of the form


class Faces:
    """The model's quadratic programs, with the covariance held at the point `x`.

    Given the `multipliers` there, they also allow for the covariance's slope.
    """

    def __init__(
        self, form: LinearForm, eliminated: Array, x: Array, multipliers: Array | None = None
    ) -> None:
        problem = form.problem
        self._x = x
        covariance = problem.covariance.matrix(form.points(x[None]))[0] / np.outer(
            problem.errors, problem.errors
        )
        errors = np.sqrt(np.diag(covariance))
        self._slopes = np.vstack([form.slopes / errors[:, None], form.normals])
        self.offsets = np.append(form.offsets / errors, -form.room) + self._slopes @ x
        self._correlation = np.pad(covariance / np.outer(errors, errors), (0, len(form.room)))
        self._free = self._slopes @ eliminated
        self.equality = np.pad(problem.equality, (0, len(form.room)))
        # A constraint on eliminated parameters has a multiplier, as a moment does.
        self.may_bind = (np.arange(len(self.offsets)) < len(errors)) | (
            np.abs(self._free) > 1e-9
        ).any(axis=1)
        self._errors = errors
        self._tilt = np.zeros(len(x))
        if multipliers is not None:  # by the envelope theorem the statistic falls at this rate
            scaled = multipliers / problem.errors
            moved = form.points(x + 0.01 * np.eye(len(x)))
            self._tilt = (
                problem.covariance.matrix(moved) @ scaled @ scaled
                - multipliers @ covariance @ multipliers
            ) / 0.01
        self._ranks: dict[bytes, int] = {}

    def rank(self, rows: Array) -> int:
        """Give the degrees of freedom where these rows bind."""
        if (key := rows.tobytes()) not in self._ranks:
            free = self._free[rows] @ self._free[rows].T
            both = np.linalg.eigvalsh(
                np.array([self._correlation[np.ix_(rows, rows)] + free, free])
            )
            self._ranks[key] = int(-np.diff((both > 1e-10).sum(axis=1))[0])
        return self._ranks[key]

    def best(
        self, rows: Array, direction: Array, price: float | None, step: float = 0.0
    ) -> Face | None:
        """Minimise half the statistic, less `price` for each step along `direction`.

        With no price, the point moves by just `step` along it. The variables are the move in x and
        the binding rows' multipliers.
        """
        size = len(direction)
        count = int(rows.sum())
        free = self._free[rows].T
        # The constraints, in order: bounds on the variables; every row holds, and the binding ones
        # with equality; the multipliers are orthogonal to the eliminated slopes; the step.
        matrix = np.zeros((size + count + len(rows) + len(free) + 1, size + count))
        matrix[: size + count] = np.eye(size + count)
        moments = matrix[size + count : size + count + len(rows)]
        moments[:, :size] = self._slopes
        moments[:, size:] = -self._correlation[:, rows]
        matrix[size + count + len(rows) : -1, size:] = free
        matrix[-1, :size] = direction
        along = (step, step) if price is None else (-np.inf, np.inf)
        floor = np.where(self.equality[rows], -np.inf, _LEAST_MULTIPLIER)
        low = np.concatenate(
            [
                np.full(size, -_RADIUS),
                floor,
                np.where(rows, -self.offsets, -np.inf),
                np.zeros(len(free)),
                along[:1],
            ]
        )
        high = np.concatenate(
            [
                np.full(size, _RADIUS),
                np.full(count, np.inf),
                -self.offsets,
                np.zeros(len(free)),
                along[1:],
            ]
        )
        curvature = 1e-7 * np.eye(size + count)
        curvature[size:, size:] += self._correlation[np.ix_(rows, rows)]
        cost = np.append(-(price or 0.0) * direction - self._tilt / 2, np.zeros(count))
        if (solved := small_program(cost, matrix, low, high, curvature)) is None:
            return None
        solution, dual = solved
        multipliers = solution[size:]
        forced = np.zeros_like(rows)
        forced[rows] = (multipliers < 2 * _LEAST_MULTIPLIER) & ~self.equality[rows]
        root = np.sqrt(
            np.maximum(
                multipliers @ curvature[size:, size:] @ multipliers - self._tilt @ solution[:size],
                0,
            )
        )
        whole = np.zeros(len(rows))
        whole[rows] = multipliers
        return Face(
            self._x + solution[:size],
            float(root),
            -self.offsets - moments @ solution,
            forced,
            -dual[-1] if price is None else price,
            whole[: len(self._errors)] / self._errors,
        )

    def farthest(
        self, rows: Array, direction: Array, size: float, price: float, beat: float = -np.inf
    ) -> Face | None:
        """Find the farthest point whose statistic's root is at most `size`, if it passes `beat`.

        It searches for the `price` at which `best` gives a point with just that root.
        """
        low = 0.0
        high = np.inf
        last = (0.0, 0.0)
        best = None
        for _ in range(12):
            if (face := self.best(rows, direction, price)) is None:
                return None
            # The statistic is convex along the direction, which bounds what can be reached.
            bound = face.x @ direction + (size**2 - face.size**2) / (2 * price)
            if bound < beat:
                return None
            if face.size <= size:
                low = price
                best = face
                if bound - face.x @ direction < MARGIN:
                    break
            else:
                high = price
            # While the same constraints hold, the statistic is linear in the price's square.
            square = face.size**2
            slope = (face.size**2 - last[1]) / (price**2 - last[0] ** 2)
            wanted = (
                price**2 + ((size - MARGIN / 10) ** 2 - square) / slope if slope > 1e-9 else np.nan
            )
            last = (price, square)
            new = np.sqrt(wanted) if wanted > 0 else np.nan
            if low < new < high:
                price = new
            elif high == np.inf:
                price = 8 * low
            else:
                price = np.sqrt(max(low, high / 64) * high)
        return best

    def search(
        self, rows: Array, judge: Callable[[Array, float], tuple[float, Face] | None]
    ) -> tuple[Array, Face] | None:
        """Find the rows with the highest score, trying each time the neighbours of the best so far.

        ``judge(rows, beat)`` gives a score and a face, or None if the score is under `beat`.
        """
        if (first := judge(rows, -np.inf)) is None:
            return None
        best = (first[0], rows, first[1])
        seen = {rows.tobytes()}
        queue = [(-first[0], 0, rows, first[1])]
        while queue and len(seen) < _MOST_SETS:
            score, _, rows, face = heapq.heappop(queue)
            if -score < best[0] - _WORSE:
                break
            # A neighbour adds one nearly binding row, or drops one that is forced to bind.
            nearest = np.argsort(
                np.where(rows | ~self.may_bind, np.inf, face.slack), kind="stable"
            )[: _NEIGHBOURS if len(rows) <= 2 * _NEIGHBOURS else _NEIGHBOURS // 2]
            for j in [
                *nearest[~rows[nearest] & self.may_bind[nearest]],
                *np.flatnonzero(face.forced),
            ]:
                other = rows ^ (np.arange(len(rows)) == j)
                if other.any() and other.tobytes() not in seen:
                    seen.add(other.tobytes())
                    if judged := judge(other, best[0] - _WORSE):
                        other_score, other_face = judged
                        heapq.heappush(queue, (-other_score, len(seen), other, other_face))
                        if other_score > best[0]:
                            best = (other_score, other, other_face)
        return best[1], best[2]

    def binding(self, direction: Array, step: float) -> tuple[Array, Array] | None:
        """Give the rows that bind where the statistic is least after a step, and that point."""
        root = matrix_root(self._correlation[None])[0][0]
        root = root[:, root.any(axis=0)]
        size = len(direction)
        matrix = np.vstack(
            [np.hstack([self._slopes, root]), np.append(direction, np.zeros(root.shape[1]))]
        )
        high = np.append(-self.offsets, step)
        curvature = np.diag(np.where(np.arange(matrix.shape[1]) < size, 1e-8, 1.0))
        solved = small_program(
            np.zeros(len(curvature)),
            matrix,
            np.where(np.append(self.equality, True), high, -np.inf),
            high,
            curvature,
        )
        if solved is None:
            return None
        solution, multipliers = solved
        rows = ((multipliers[:-1] > 1e-5) | self.equality) & self.may_bind
        return rows, self._x + solution[:size]

    def binding_here(self) -> Array:
        """Give the rows that bind at the point itself, with only the eliminated directions free."""
        root = matrix_root(self._correlation[None])[0][0]
        matrix = np.hstack([self._free, root])
        curvature = np.diag(np.where(np.arange(matrix.shape[1]) < self._free.shape[1], 1e-8, 1.0))
        high = np.where(self.may_bind, -self.offsets, np.inf)
        solved = small_program(
            np.zeros(len(curvature)),
            matrix,
            np.where(self.equality, high, -np.inf),
            high,
            curvature,
        )
        return self.equality | (solved[1] > 1e-5 if solved else False)
