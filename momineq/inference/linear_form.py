"""The dense form of a linear model, which is built once for each fit."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from ..moments.separable import SeparableMoments
from ..numerics.base import Array, apply
from ..numerics.solvers.qp import matrix_root
from ..numerics.space import ParameterFunction
from ..resampling.draws import Draws
from .problem import Problem

_STEP = 32.0  # standard errors over which the variances' quadratic form is read off
_FIXED = 1e-11  # variances that change by less over that step are constant
_NO_VARIANCE = 1e-20  # a floor, so that rounding in a mean never looks like a t value
_MOST_NUMBERS = 20_000_000  # that the form, or its draws, may hold
_ROOM = 1.3  # far values count as rejected if their squared t exceeds this times the critical value


class LinearForm:
    """A linear model in the coordinates x of its `Scaling`, with u = (1, x).

    The means are ``offsets + slopes @ x`` and the variances ``u @ variances[j] @ u``, both in units
    of the standard errors at the centre. The parameter space is ``normals @ x <= room``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.scaling = problem.scaling
        self.size = problem.scaling.size
        self.offsets = problem.weighted(problem.centre[None])[0]
        self.slopes = problem.slopes / problem.errors[:, None] @ self.scaling.basis
        values, normals, equality = self.scaling.linearise(problem.centre[None])
        bounding = ~equality & normals[0].any(axis=1)
        self.normals = normals[0, bounding]
        self.room = np.maximum(-values[0, bounding], 0)

    @classmethod
    def of(cls, problem: Problem) -> LinearForm | None:
        """Build the form, if the model is linear, of moderate size and evenly scaled."""
        if not (problem.is_linear and isinstance(problem.moments, SeparableMoments)):
            return None
        size = problem.scaling.size
        moments = len(problem.equality)
        if not size or moments * max((size + 1) ** 2, moments) > _MOST_NUMBERS / 10:
            return None
        exact = not problem.covariance.variance(problem.centre[None]).all()
        return None if exact or problem.stretch > 1 else cls(problem)

    def points(self, x: Array) -> Array:
        """Turn coordinates (points, size) into parameter vectors."""
        return self.problem.centre + x @ self.scaling.basis.T

    def coordinates(self, points: Array) -> Array:
        """Invert `points`."""
        return (points - self.problem.centre) @ self.scaling.inverse.T

    def direction(self, target: ParameterFunction) -> tuple[Array, float, float]:
        """Write a linear function as ``origin + unit * (direction @ x)``. Returns those three."""
        slope = np.asarray(target.slope) @ self.scaling.basis
        unit = float(np.linalg.norm(slope))
        return slope / (unit or 1.0), float(target(self.problem.centre[None])[0]), unit

    @cached_property
    def variances(self) -> Array:
        """The variances' quadratic forms: (moments, 1 + size, 1 + size)."""
        # Evaluate at the sum of each pair of axes, and take differences for the coefficients.
        left, right = np.triu_indices(self.size + 1)
        axes = np.eye(self.size + 1, self.size, -1)  # the origin, and then each axis
        sampled = self.problem.covariance.variance(self.points(_STEP * (axes[left] + axes[right])))
        table = np.empty((len(self.offsets), self.size + 1, self.size + 1))
        table[:, left, right] = table[:, right, left] = (
            sampled.T / self.problem.errors[:, None] ** 2
        )
        centre = table[:, :1, :1].copy()
        once = table[:, :1, 1:].copy()
        table[:, 1:, 1:] = (table[:, 1:, 1:] - once - once.mT + centre) / (2 * _STEP**2)
        linear = (once - centre)[:, 0] / _STEP - _STEP * np.einsum("kii->ki", table[:, 1:, 1:])
        table[:, 0, 1:] = table[:, 1:, 0] = linear / 2
        return table

    @cached_property
    def is_fixed(self) -> bool:
        """Whether the covariance is the same at every parameter value."""
        moved = self.points(_STEP * np.vstack([np.eye(self.size), -np.eye(self.size)]))
        return bool(
            np.abs(self.problem.covariance.variance(moved) / self.problem.errors**2 - 1).max()
            < _FIXED
        )

    @cached_property
    def _strength(self) -> float:
        """The least mean squared t value that the moments reach, far away in any direction."""
        if self.is_fixed:
            return np.inf
        signal = self.slopes.T @ self.slopes + 1e-12 * np.eye(self.size)
        noise = scipy.linalg.eigh(self.variances[:, 1:, 1:].sum(axis=0), signal, eigvals_only=True)
        return float(1 / max(noise[-1], 1e-300))

    def rejects_far_values(self, critical_root: Array | float) -> Array:
        """Say whether far values are rejected, as they may not be with thin cells."""
        return np.asarray(self._strength > _ROOM * np.square(critical_root))

    @cached_property
    def root(self) -> Array:
        """The root of the correlation matrix at the centre: (moments, rank)."""
        problem = self.problem
        matrix = problem.covariance.matrix(problem.centre[None]) / np.outer(
            problem.errors, problem.errors
        )
        root = matrix_root(matrix)[0][0]
        return root[:, root.any(axis=0)]

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """The moment and the sign of each inequality. An equality is two."""
        equality = self.problem.equality
        moment = np.append(np.arange(len(equality)), np.flatnonzero(equality))
        return moment, np.where(np.arange(len(moment)) < len(equality), 1.0, -1.0)

    def t_values(self, x: Array) -> tuple[Array, Array, Array]:
        """Give the t values, signed standard errors and gradients.

        The first two have the shape (points, sides), and the last (points, sides, size).
        """
        u = np.column_stack([np.ones(len(x)), x])
        moment, sign = self.sides
        half = (u @ self.variances.reshape(-1, self.size + 1).T).reshape(len(u), -1, self.size + 1)
        errors = np.sqrt(np.maximum(apply(half, u), _NO_VARIANCE))
        t = (self.offsets + x @ self.slopes.T) / errors
        gradients = (self.slopes - half[:, :, 1:] * (t / errors)[:, :, None]) / errors[:, :, None]
        if len(moment) == len(self.offsets):
            return t, errors, gradients
        return t[:, moment] * sign, errors[:, moment] * sign, gradients[:, moment] * sign[:, None]

    def noise(self, draws: Draws) -> Array | None:
        """Give the draws as linear forms in u, (1 + size, draws, sides), if they fit in memory."""
        if draws.n_draws * len(self.sides[0]) * 2 * (self.size + 1) > _MOST_NUMBERS:
            return None
        points = self.points(np.eye(self.size + 1, self.size, -1))
        errors = np.sqrt(self.problem.covariance.variance(points)) / self.problem.errors
        at_axes = draws.at(points).deviation.transpose(1, 2, 0) * errors[:, None]
        at_axes[1:] -= at_axes[0]
        return np.ascontiguousarray(at_axes[:, :, self.sides[0]])
