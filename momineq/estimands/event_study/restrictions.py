"""Restrictions on how far parallel trends may fail, as moment inequalities.

Rambachan and Roth, "A More Credible Approach to Parallel Trends". The estimates are the effects
plus a trend, which is zero in the reference period. The target is a weighted sum of the effects.

1. Difference the trend, once or twice. P holds the rows that reach past the reference period, and
   B those before it.
2. Each restriction bounds ``|P trend|``: by M, or by M times the largest of ``|B trend|``. The
   second is a union of polyhedra, one for each row of B and each sign.
3. With ``L'P`` equal to the target's weights on the effects, the effects drop out of just T + 2
   sums of a polyhedron's rows: (L+, L-), (L-, L+) and each pair of opposite rows.
4. A sign or a monotone restriction adds T rows, and the effects are then nuisance parameters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...moments.estimates import widening
from ...numerics.base import Array
from ...numerics.solvers.lp import LinearProgram

# The order of the differences, and whether the bound is relative to those before treatment.
RESTRICTIONS = {"relative": (1, True), "smoothness": (2, False), "relative_smoothness": (2, True)}
BIASES = {"positive": 1, "negative": -1}  # the sign of the trend after treatment
SLOPES = {"increasing": 1, "decreasing": -1}  # the sign of the trend's changes after treatment


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """``E[y] - theta * shift + nuisance @ others <= 0``, for some values of the other effects."""

    y: Array
    shift: Array
    nuisance: Array  # (rows, effects - 1)
    root: Array  # of the covariance of y

    def at(self, values: Array) -> Array:
        """Give the rows at some values of the target."""
        return self.y - values[:, None] * self.shift


@dataclass(frozen=True, eq=False)
class EventStudy:
    """Estimates in order of time, the root of their covariance, and the effects' weights.

    `bias` and `slope` are the signs of the trend and of its changes after treatment, or 0.
    """

    estimates: Array
    root: Array
    weights: Array
    restriction: str
    df: float = np.inf
    bias: int = 0
    slope: int = 0

    @property
    def relative(self) -> bool:
        """Whether M is a ratio, and has no units."""
        return RESTRICTIONS[self.restriction][1]

    @property
    def has_shape(self) -> bool:
        """Whether step 4 applies."""
        return bool(self.bias or self.slope)

    @cached_property
    def differences(self) -> tuple[Array, Array, Array]:
        """Steps 1 and 3: B and P, each (differences, periods), and L, which is (effects,)."""
        after = len(self.weights)
        size = len(self.estimates)
        rows = np.diff(np.eye(size + 1), RESTRICTIONS[self.restriction][0], axis=0)
        rows = np.delete(rows, size - after, axis=1)
        return rows[:-after], rows[-after:], np.linalg.solve(rows[-after:, -after:].T, self.weights)

    @cached_property
    def rows(self) -> Array:
        """Steps 2 and 4: P, -P and the shape's rows, as weights on the trend (rows, periods)."""
        after = self.differences[1]
        later = np.eye(len(self.estimates))[-len(after) :]
        signs = (self.bias, later), (self.slope, np.diff(later, axis=0, prepend=0))
        return np.vstack([after, -after, *(-sign * rows for sign, rows in signs if sign)])

    @cached_property
    def is_singular(self) -> bool:
        """Whether some weighted sum of the estimates has no variance."""
        unit = self.root / np.linalg.norm(self.root, axis=1, keepdims=True)
        return bool(np.linalg.matrix_rank(unit, 1e-6) < len(unit))

    @cached_property
    def error(self) -> float:
        """The standard error of the ordinary estimate."""
        return float(np.linalg.norm(self.weights @ self.root[-len(self.weights) :]))

    def ordinary(self, alpha: float) -> tuple[float, float, float]:
        """Give the estimate and its interval under parallel trends."""
        centre = float(self.weights @ self.estimates[-len(self.weights) :])
        reach = -float(scipy.special.ndtri(alpha / 2) * widening(self.df, alpha)) * self.error
        return centre, centre - reach, centre + reach

    def estimated_set(self, bound: float) -> tuple[float, float]:
        """Give the target's range if the estimates had no noise. It is NaN if there is none."""
        before, after, mix = self.differences
        largest = bound * (np.abs(before @ self.estimates).max() if self.relative else 1.0)
        if not self.has_shape:
            centre = mix @ after @ self.estimates
            reach = largest * np.abs(mix).sum()
            return float(centre - reach), float(centre + reach)
        # With a shape restriction the ends are linear programs, solved in standard errors.
        count = len(after)
        limits = largest * self._bounded_by_m
        room = (limits - self.rows @ self.estimates) / self.error
        effects = LinearProgram(-self.rows[:, -count:], np.full(len(room), -np.inf), room)
        lower, upper = (sign * effects.minimise(sign * self.weights)[0] for sign in (1, -1))
        return (lower * self.error, upper * self.error) if lower < np.inf else (np.nan, np.nan)

    @cached_property
    def _bounded_by_m(self) -> Array:
        """Mark the rows that M bounds."""
        return 1.0 * (np.arange(len(self.rows)) < 2 * len(self.weights))

    @cached_property
    def vertices(self) -> Array:
        """Step 3: the weights on the rows of P and -P. Only the first two involve the target."""
        mix = self.differences[2]
        above = np.maximum(mix, 0)
        below = np.maximum(-mix, 0)
        return np.vstack([[*above, *below], [*below, *above], np.tile(np.eye(len(mix)), 2)])

    @cached_property
    def _candidates_for_largest(self) -> Array:
        """Step 2: the rows of B and -B, with the largest estimates first.

        Each row gives one polyhedron. If M is not relative there is one polyhedron, with a row of
        zeros.
        """
        before = self.differences[0]
        if not self.relative:
            return np.zeros((1, len(self.estimates)))
        signed = np.vstack([before, -before])
        return signed[np.argsort(-signed @ self.estimates, kind="stable")]

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """The roots of the covariances of the rows, and of the candidates for the largest."""
        return self.rows @ self.root, self._candidates_for_largest @ self.root

    @cached_property
    def _effects(self) -> tuple[Array, Array]:
        """Split the effects' slopes in the rows into the target's and the others'."""
        slopes = self.rows[:, -len(self.weights) :]
        weights = self.weights
        others = scipy.linalg.null_space(weights[None])
        return slopes @ weights / (weights @ weights), -slopes @ others

    def _limits(self, bound: float) -> Array:
        """Give each polyhedron's estimated bound on ``|P trend|``."""
        return bound * (
            self._candidates_for_largest @ self.estimates if self.relative else np.ones(1)
        )

    def polyhedron(self, bound: float, index: int) -> Polyhedron:
        """Step 2: give one polyhedron."""
        of_rows, of_largest = self._roots
        y = self.rows @ self.estimates - self._limits(bound)[index] * self._bounded_by_m
        root = of_rows - bound * np.outer(self._bounded_by_m, of_largest[index])
        return Polyhedron(y, *self._effects, root)

    def outer_sets(self, bound: float, reach: float) -> Array:
        """Give the values at which no sum of step 3 fails by `reach` of its rows' standard errors.

        The result is (polyhedra, 2): a lower and an upper end, which are NaN if no value qualifies.
        """
        _, after, mix = self.differences
        of_rows = self._roots[0][: 2 * len(mix)]
        of_largest = bound * self._roots[1]
        # The variance of each row less its bound: (polyhedra, rows).
        variances = (
            np.vecdot(of_rows, of_rows)
            - 2 * of_largest @ of_rows.T
            + np.vecdot(of_largest, of_largest)[:, None]
        )
        slack = reach * np.sqrt(variances.clip(min=0)) + self._limits(bound)[:, None]
        slack = slack @ self.vertices.T
        ends = mix @ after @ self.estimates + slack[:, :2] * [-1, 1]
        ends[slack[:, 2:].min(axis=1) < 0] = np.nan
        return ends if bound else ends[:1]
