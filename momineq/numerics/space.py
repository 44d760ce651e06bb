"""The parameter space, functions on it, and the units in which searches move."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .base import Array, Batched, apply, nonzero, solve


@dataclass(frozen=True, eq=False)
class ParameterFunction:
    """A real function of the parameters: ``slope @ theta + constant``, or else `function`."""

    uses: Array  # (dimension,): the coordinates that it depends on
    slope: Array | None = None
    constant: float = 0.0
    function: Batched | None = None
    # The numerator and the denominator, if `function` is a ratio.
    ratio: tuple[ParameterFunction, ParameterFunction] | None = None
    # Says whether it is simulated, so that only long differences show its slope.
    is_rough: Callable[[], bool] = bool

    @classmethod
    def linear(cls, slope: Array, constant: float = 0.0) -> ParameterFunction:
        """Build an affine function."""
        return cls(slope != 0, slope, constant)

    @classmethod
    def coordinate(cls, index: int, size: int) -> ParameterFunction:
        """Build the function that picks one coordinate."""
        return cls.linear((np.arange(size) == index).astype(float))

    @property
    def axis(self) -> int | None:
        """The only coordinate that an affine function uses, if there is just one."""
        if self.slope is None or self.uses.sum() != 1:
            return None
        return int(self.uses.argmax())

    @property
    def key(self) -> Hashable:
        """A key for caches. Equal affine functions have equal keys."""
        return self if self.slope is None else ((self.slope + 0.0).tobytes(), self.constant)

    def __call__(self, points: Array) -> Array:
        """Evaluate at each row of `points`."""
        if self.function is not None:
            return self.constant + self.function(points)
        return self.constant + points @ np.asarray(self.slope)

    def minus(self, value: float) -> ParameterFunction:
        """Subtract a number."""
        return replace(self, constant=self.constant - value, ratio=None)

    def equals(self, value: float) -> Constraint:
        """State that the function equals a value. A ratio is multiplied out, to remove its pole."""
        if self.ratio is None:
            return Constraint(self.minus(value), True, self, value)
        top, bottom = self.ratio
        if top.slope is None or bottom.slope is None:
            level = ParameterFunction(
                self.uses, function=lambda points: top(points) - value * bottom(points)
            )
        else:
            level = ParameterFunction.linear(
                top.slope - value * bottom.slope, top.constant - value * bottom.constant
            )
        return Constraint(level, True, self, value)

    def __neg__(self) -> ParameterFunction:
        if self.slope is not None:
            return ParameterFunction.linear(-self.slope, -self.constant)
        return ParameterFunction(
            self.uses, function=lambda points: -self(points), is_rough=self.is_rough
        )


@dataclass(frozen=True, eq=False)
class Constraint:
    """``value(point) <= 0``, or ``== 0``."""

    value: ParameterFunction
    equality: bool = False
    source: ParameterFunction | None = None  # the function that `equals` fixed
    level: float | None = None  # and its value


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Bounds on each parameter, and further constraints. Equal bounds pin a parameter."""

    lower: Array
    upper: Array
    constraints: tuple[Constraint, ...] = ()

    def restrict(self, constraints: Iterable[Constraint]) -> ParameterSpace:
        """Add constraints. Those on a single coordinate become bounds."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        rest = list(self.constraints)
        for constraint in constraints:
            value = constraint.value
            axis = constraint.value.axis
            if axis is None or value.slope is None:
                rest.append(constraint)
                continue
            edge = -value.constant / value.slope[axis] + 0.0
            if constraint.equality or value.slope[axis] > 0:
                upper[axis] = min(upper[axis], edge)
            if constraint.equality or value.slope[axis] < 0:
                lower[axis] = max(lower[axis], edge)
        return ParameterSpace(lower, upper, tuple(rest))

    @cached_property
    def pinned(self) -> Array:
        """Which coordinates cannot move."""
        return self.lower == self.upper

    @cached_property
    def free_parameters(self) -> list[ParameterFunction]:
        """The coordinates that can move, each as a function of the parameters."""
        free = np.flatnonzero(~self.pinned).tolist()
        return [ParameterFunction.coordinate(j, len(self.lower)) for j in free]

    @cached_property
    def equality(self) -> Array:
        """Which constraints are equalities."""
        return np.array([each.equality for each in self.constraints], dtype=bool)

    @property
    def curved(self) -> Array:
        """Mark the parameters that a nonlinear constraint uses."""
        uses = [each.value.uses for each in self.constraints if each.value.slope is None]
        return np.any([np.zeros(len(self.lower), dtype=bool), *uses], axis=0)

    @property
    def is_polyhedron(self) -> bool:
        """Whether every constraint is affine."""
        return all(each.value.slope is not None for each in self.constraints)

    @cached_property
    def _affine(self) -> tuple[Array, Array]:
        """Slopes and constants of the constraints; zero slopes for the nonlinear ones."""
        slopes = np.zeros((len(self.constraints), len(self.lower)))
        for row, each in zip(slopes, self.constraints, strict=True):
            row[:] = 0.0 if each.value.slope is None else each.value.slope
        return slopes, np.array([each.value.constant for each in self.constraints])

    def values(self, points: Array) -> Array:
        """Evaluate the constraints: (points, constraints). Undefined values count as violated."""
        slopes, constants = self._affine
        values = points @ slopes.T + constants
        for j, each in enumerate(self.constraints):
            if each.value.slope is None:
                values[:, j] = np.maximum(np.fmin(each.value(points), 1e30), -1e30)
        return values

    def gradients(self, points: Array, steps: Array, values: Array | None = None) -> Array:
        """Differentiate the constraints: (points or 1, constraints, dimension).

        A caller that has their `values` at the points passes them, to save an evaluation.
        """
        slopes = self._affine[0][None]
        if self.is_polyhedron:
            return slopes
        curved = np.array([each.value.slope is None for each in self.constraints])
        values = self.values(points) if values is None else values
        differenced = jacobian(self.values, points, values, steps, self)
        return np.where(curved[:, None], differenced, slopes)

    def clip(self, points: Array) -> Array:
        """Move points into the box."""
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def contains(self, points: Array, scale: Array) -> Array:
        """Say which points are inside, allowing for rounding in coordinates of this `scale`."""
        inside = np.all((points >= self.lower) & (points <= self.upper), axis=1)
        if not self.constraints:
            return inside
        points = self.clip(points)
        values = self.values(points)
        excess = np.where(self.equality, np.abs(values), values)
        if (excess <= 0).all():
            return inside
        blur = 1e-8 * scale + 1e-14 * np.abs(points)
        room = apply(np.abs(self.gradients(points, 1e-5 * scale, values)), blur)
        return inside & np.all((excess <= room) & (excess < 1e29), axis=1)


def jacobian(
    function: Batched, points: Array, values: Array, steps: Array, box: ParameterSpace
) -> Array:
    """Take forward differences that stay in the box: (points, values, dimension).

    `function` is called once, on the points repeated for each free coordinate in turn.
    """
    count, size = points.shape
    moving = np.flatnonzero(box.lower < box.upper)
    result = np.zeros((count, values.shape[1], size))
    if len(moving):
        steps = np.maximum(steps, 1e-13 * np.abs(points))
        ahead = box.upper - points >= np.minimum(steps, points - box.lower)
        target = box.clip(points + np.where(ahead, steps, -steps))[:, moving].T
        moved = np.repeat(points[None], len(moving), axis=0)
        moved[np.arange(len(moving)), :, moving] = target
        change = function(moved.reshape(-1, size)).reshape(len(moving), *values.shape) - values
        result[:, :, moving] = (change / (target - points[:, moving].T)[:, :, None]).transpose(
            1, 2, 0
        )
    return result


class Scaling:
    """Coordinates on a parameter space in which a unit step is about one standard error.

    A step `x` moves the parameters by ``basis @ x``. It never changes a pinned parameter or a
    linear equality, so there are `size` coordinates, which may be fewer than the parameters.

    Parameters
    ----------
    space : ParameterSpace
        Where points must stay.
    sensitivity : ndarray
        Shape (rows, dimension). The length of a step is ``|sensitivity @ step|``.
    """

    STIFFNESS = 1e10  # weight of a squared constraint against a squared step

    def __init__(self, space: ParameterSpace, sensitivity: Array) -> None:
        self.space = space
        self.sensitivity = sensitivity
        self.scale = 1 / np.linalg.norm(sensitivity, axis=0)  # a unit step along each axis
        directions = np.diag(self.scale)[:, ~space.pinned]
        flat = [
            c.value.slope for c in space.constraints if c.equality and c.value.slope is not None
        ]
        self._across = np.zeros((len(self.scale), 0))
        if flat and directions.size:
            normals = np.array(flat) @ directions
            normals /= nonzero(np.linalg.norm(normals, axis=1, keepdims=True))
            _, values, vectors = np.linalg.svd(normals)
            rank = int((values > 1e-12).sum())
            self._across = directions @ vectors[:rank].T
            directions = directions @ vectors[rank:].T
        qr_factor = np.linalg.qr(sensitivity @ directions, mode="r")
        self.basis = directions @ np.linalg.inv(qr_factor)  # (dimension, size)
        self.inverse = (sensitivity @ self.basis).T @ sensitivity  # steps to coordinates
        self.size = self.basis.shape[1]

    def slopes(self, function: Batched, points: Array, values: Array, step: float) -> Array:
        """Take forward differences in the scaling's coordinates: (points, values, size).

        Along the axes they would cancel where those are nearly parallel, as with a regressor far
        from zero. `function` is called as in `jacobian`.
        """
        space = self.space
        if self._skewed:
            moves = step * self.basis.T[:, None]
            ahead = (space.clip(points + moves) == points + moves).all(axis=2, keepdims=True)
            moved = points + np.where(ahead, moves, -moves)
            if (space.clip(moved) == moved).all():
                change = function(np.vstack(moved)).reshape(self.size, *values.shape) - values
                return (change / np.where(ahead, step, -step)).transpose(1, 2, 0)
        return jacobian(function, points, values, step * self.scale, space) @ self.basis

    @cached_property
    def _skewed(self) -> bool:
        return bool(np.abs(self.basis / self.scale[:, None]).max(initial=0) > 1e3)

    def unit(self, target: ParameterFunction, points: Array) -> float:
        """Give a function's typical change over a unit step: roughly, its standard error."""
        if target.slope is not None:
            return float(np.linalg.norm(target.slope @ self.basis)) or 1.0
        with np.errstate(invalid="ignore", over="ignore"):
            values = target(points)[:, None]
            steps = 1e-3 * self.scale
            slopes = jacobian(lambda x: target(x)[:, None], points, values, steps, self.space)
            slopes = slopes[:, 0] @ self.basis
            lengths = np.linalg.norm(slopes, axis=1)
        lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
        return float(np.quantile(lengths, 0.5, method="lower")) if len(lengths) else 1.0

    def towards(self, points: Array, constraints: Iterable[Constraint]) -> Array:
        """Take the shortest step that would satisfy further constraints, if they were linear."""
        wanted = ParameterSpace(self.space.lower, self.space.upper, tuple(constraints))
        values = np.clip(wanted.values(points), -1e20, 1e20)
        binding = wanted.equality | (values > 0)
        slopes = wanted.gradients(points, 1e-5 * self.scale) @ self.basis * binding[:, :, None]
        return points - apply(np.linalg.pinv(slopes), values * binding) @ self.basis.T

    def within(self, constraints: Iterable[Constraint]) -> Scaling:
        """Add constraints, keeping the units."""
        return Scaling(self.space.restrict(constraints), self.sensitivity)

    def holding(self, slopes: Array) -> Scaling:
        """Keep only the directions that leave some linear functions (`slopes`) fixed."""
        other = copy.copy(self)
        rows = slopes @ self.basis
        _, values, vectors = np.linalg.svd(
            rows / nonzero(np.linalg.norm(rows, axis=1, keepdims=True))
        )
        kept = vectors[int((values > 1e-10).sum()) :]
        other.basis = self.basis @ kept.T
        other.inverse = kept @ self.inverse
        other.size = len(kept)
        return other

    @cached_property
    def _bound_rows(self) -> tuple[Array, Array]:
        """The finite bounds, as rows of ``normals @ point + constants <= 0``."""
        space = self.space
        axes = np.eye(len(self.scale))
        constants = np.concatenate([space.lower, -space.upper])
        keep = np.isfinite(constants) & ~np.tile(space.pinned, 2)
        return np.vstack([-axes, axes])[keep], constants[keep]

    def linearise(self, points: Array, basis: Array | None = None) -> tuple[Array, Array, Array]:
        """Linearise the bounds and constraints at some points.

        Returns their signed distances (points, rows), their unit normals (points or 1, rows, size),
        and which rows are equalities.
        """
        normals, constants = self._bound_rows
        if not len(normals) and not self.space.constraints:
            size = self.size if basis is None else basis.shape[1]
            return points[:, :0], np.zeros((1, 0, size)), np.zeros(0, dtype=bool)
        constraint_values = self.space.values(points)
        values = np.hstack([points @ normals.T + constants, constraint_values])
        gradients = self.space.gradients(points, 1e-5 * self.scale, constraint_values)
        constraints = np.broadcast_to(normals, (len(gradients), *normals.shape))
        whole = np.concatenate([constraints, gradients], axis=1)
        gradients = whole @ (self.basis if basis is None else basis)
        length = np.linalg.norm(gradients, axis=2)
        fixed = length <= 1e-12 * (np.abs(whole) @ self.scale)  # no move changes these
        length = np.where(fixed, np.inf, length)
        equality = np.concatenate([np.zeros(len(normals), dtype=bool), self.space.equality])
        return values / length, gradients / length[:, :, None], equality

    def repair(self, points: Array) -> tuple[Array, Array]:
        """Move points to nearby ones that satisfy the constraints. Also say which arrived."""
        space = self.space
        if not space.constraints:
            return space.clip(points), np.full(len(points), (space.lower <= space.upper).all())
        points = np.where(space.pinned, space.lower, points)
        basis = np.hstack([self.basis, self._across])
        inside = np.zeros(len(points), dtype=bool)
        todo = np.arange(len(points))
        held = None
        for attempt in range(40):
            clipped = space.clip(points[todo])
            inside[todo] = done = space.contains(clipped, self.scale)
            if attempt % 8 == 0 and not space.is_polyhedron:
                points[todo] = clipped  # a curved constraint may be undefined outside the box
            points[todo[done]] = clipped[done]
            todo = todo[~done]
            if not len(todo) or not basis.size:
                break
            values, normals, equality = self.linearise(points[todo], basis)
            # Rows stay held once violated, or the steps would zigzag into a corner. Holding too
            # many can make them contradict each other, so they are let go now and then.
            fresh = (values > 0) | equality
            held = fresh if held is None or attempt % 4 == 0 else held[~done] | fresh
            pulled = (normals * held[:, :, None]).mT
            system = pulled @ normals + np.eye(basis.shape[1]) / self.STIFFNESS
            steps = solve(system, apply(pulled, np.clip(values, -1e15, 1e15))) @ basis.T
            if not steps.any():  # the constraints are flat here, so no further attempt would move
                break
            points[todo] -= steps
        return space.clip(points), inside


def with_constraints(slopes: Array, space: ParameterSpace, point: Array) -> Array:
    """Add a row for each constraint that ties a parameter with no slope of its own to others.

    That parameter then takes its unit from the others, and not from its bounds.
    """
    if not space.constraints or np.all(slopes.any(axis=0) | space.pinned):
        return slopes
    steps = 1e-6 * np.maximum(np.abs(point), 1e-3)
    normals = space.gradients(point[None], steps)[0] * ~space.pinned
    normals = normals[np.argsort(~space.equality, kind="stable")]
    for _ in range(len(normals)):  # one definition may rest on another
        lengths = np.linalg.norm(slopes, axis=0)
        for normal in normals:
            size = np.linalg.norm(normal * (lengths > 0) / nonzero(lengths))
            if 0 < size < np.inf and normal[lengths == 0].any():
                slopes = np.vstack([slopes, normal / size])
                break
    return slopes


def regularised(slopes: Array, space: ParameterSpace, usual: Array, flat: float) -> Array:
    """Turn slopes into a scaling's sensitivity, with which no unit step is absurdly long.

    A unit is at most a third of `usual` along an axis that is bounded or has no slope. Directions
    whose scaled singular value is below `flat` get a unit 100 times that of the axes.
    """
    limited = np.isfinite(space.upper - space.lower) | ~slopes.any(axis=0)
    slopes = np.vstack(
        [slopes, np.diag(np.where(limited & (~space.pinned | ~slopes.any(axis=0)), 3 / usual, 0.0))]
    )
    lengths = np.linalg.norm(slopes, axis=0)
    _, values, vectors = np.linalg.svd(slopes / lengths, full_matrices=False)
    return np.where(values < flat, 1e-2, values)[:, None] * vectors * lengths
