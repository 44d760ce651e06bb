"""A user's function that is declared affine, in all of its parameters or in some.

Its intercept and slopes are read off at a few points, and checked at others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..exceptions import InputError, suggest
from ..numerics.base import Array, Batched
from .general import GeneralMoments
from .layout import Layout, Structure
from .parameters import Parameters
from .separable import Affine, SeparableMoments

_STRAIGHT = 1e-10  # a share of the terms' sizes, by which rounding may leave the line
_CONSTANT = 1e-14  # the same, for a slope that is one number


def read_linear(linear: object, names: Sequence[str]) -> Array:
    """Read the argument `linear`, and mark the parameters that it declares."""
    if isinstance(linear, bool | np.bool_ | int) and linear in (0, 1):
        return np.full(len(names), bool(linear))
    is_list = isinstance(linear, list | tuple | set) and all(isinstance(x, str) for x in linear)
    if not is_list:
        raise InputError(
            "linear must be True, False or a list of parameters' names, such as "
            f"{list(names[-1:])}, not {linear!r}."
        )
    assert isinstance(linear, list | tuple | set)
    for name in linear:
        if name not in names:
            raise InputError(
                f"linear names {name!r}, which is not a parameter.{suggest(name, names)} The "
                f"parameters are {list(names)}."
            )
    return np.array([name in linear for name in names], dtype=bool)


def _step(
    function: Batched, origin: Array, base: Array, j: int, room: float
) -> tuple[float, Array]:
    """Give a step in one parameter that stands well above the values' rounding, and its effect."""
    level = np.abs(base).max(axis=1)
    length = max(1.0, abs(origin[j]))
    for _ in range(4):
        point = origin.copy()
        point[j] += np.sign(room) * min(length, abs(room))
        change = function(point[None])[0] - base
        moved = np.abs(change).max(axis=1)
        wanted = (level[moved > 0] / moved[moved > 0]).max(initial=0) if moved.any() else 1e12
        if wanted < 10 or length >= abs(room):
            break
        length *= 2.0 ** np.ceil(np.log2(wanted))
    return point[j] - origin[j], change


def _steps(
    function: Batched, parameters: Parameters, origin: Array, linear: Array
) -> tuple[Array, Array, Array]:
    """Give the values at `origin`, and each linear parameter's step and its effect on them."""
    box = parameters.box
    base = function(origin[None])[0]
    steps = np.zeros(len(origin))
    changes = np.zeros((len(origin), *base.shape))
    for j in np.flatnonzero(linear & ~box.pinned).tolist():
        room = max(box.upper[j] - origin[j], box.lower[j] - origin[j], key=abs)
        steps[j], changes[j] = _step(function, origin, base, j, room)
    return base, steps, changes


def _levelled(change: Array, base: Array) -> Array:
    """Make exactly constant, in place, each effect that varies over the rows only by rounding.

    `change` is (..., columns, rows). Returns which effects are constant.
    """
    size = np.abs(base).max(axis=-1) + np.abs(change).max(axis=-1)
    is_constant: Array = np.ptp(change, axis=-1) <= _CONSTANT * size
    change[is_constant] = np.median(change[is_constant], axis=-1, keepdims=True)
    return is_constant


def _far_and_near(parameters: Parameters) -> Array:
    """Give the points at which a line is checked."""
    probes = parameters.probes(8)
    far = parameters.box.clip(1e3 * np.vstack([probes[-2:], -probes[-2:]]))
    return np.vstack([probes, far])


def _require_line(
    gaps: Array, terms: Array, names: Array, parameters: Parameters, point: Array, linear: Array
) -> None:
    """Refuse columns whose `gaps` (columns, rows) from the line are more than rounding."""
    wrong = np.abs(gaps).max(axis=1) > _STRAIGHT * terms
    if not wrong.any():
        return
    declared = [name for name, each in zip(parameters.names, linear, strict=True) if each]
    if linear.all():
        argument = "True"
        which = "the parameters"
        remedy = "Use linear=False, or list the parameters that are linear."
    else:
        argument = str(declared)
        which = "those parameters together"
        remedy = "Leave out the ones that are not linear."
    raise InputError(
        f"linear={argument}, but moment {names[wrong.argmax()]!r} is not affine in {which}: it "
        f"leaves the straight line at {parameters.describe(point)}. {remedy}"
    )


def wholly_linear(
    function: Batched, columns: Layout, layout: Layout, parameters: Parameters
) -> tuple[SeparableMoments, Structure]:
    """Read off a function that is affine in all its parameters. It is never called again."""
    size = len(parameters.names)
    every = np.ones(size, dtype=bool)
    origin = parameters.box.clip(np.zeros(size))
    base, steps, changes = _steps(function, parameters, origin, every)
    fixed: Array = np.all(_levelled(changes, base), axis=1)
    features = np.concatenate([base[None], changes])
    features[1:] /= np.where(steps == 0, 1.0, steps)[:, None, None]
    slope = np.repeat(np.eye(size, 1 + size, 1)[:, :, None], columns.size, axis=2)
    constant = np.repeat(np.append(1.0, -origin)[:, None], columns.size, axis=1)
    noisy = np.ones(features.shape[:2], dtype=bool)
    moments = SeparableMoments(layout, features, Affine(constant, slope), noisy)

    sizes = np.abs(features).max(axis=2)
    for point in _far_and_near(parameters):
        gaps = function(point[None])[0] - moments.values(point[None])[0]
        terms = np.append(1.0, np.abs(point - origin)) @ sizes
        _require_line(gaps, terms, columns.names, parameters, point, every)
    if layout is columns:
        return moments, Structure.linear(fixed, fixed)
    in_cells = _is_constant_in_cells(np.concatenate([base[None], changes]), layout)
    return moments, Structure.linear(fixed & layout.whole.all(), in_cells)


@dataclass(frozen=True, eq=False)
class PartlyLinear:
    """Evaluates a function from its line in the `linear` parameters, at each value of the others.

    A line takes one call for each such parameter, one for its intercept, and one for a check.
    """

    function: Batched
    parameters: Parameters
    names: Array  # of the columns
    linear: Array  # (parameters,)
    origin: Array  # where the linear parameters' steps start
    steps: Array

    def line(self, point: Array, checked_at: Array | None = None) -> Array:
        """Give the values at the origin, and each step's effect: (1 + steps, columns, rows)."""
        start = np.where(self.linear, self.origin, point)
        moves = np.diag(self.steps)[self.steps != 0]
        if checked_at is None:  # uneven shares of the steps, so that no two bends cancel
            checked_at = start + np.linspace(0.31, 0.83, len(moves)) @ moves
        checked_at = np.where(self.linear, checked_at, point)
        values = self.function(np.vstack([start, start + moves, checked_at]))
        line = values[:-1].copy()
        line[1:] -= line[0]
        _levelled(line[1:], line[0])
        shares = self._shares(checked_at[None])[0]
        gaps = values[-1] - np.tensordot(shares, line, 1)
        # Each effect carries the rounding of the intercept that was taken from it.
        sizes = np.abs(line).max(axis=2)
        terms = np.abs(shares) @ (sizes + 1e-3 * sizes[0])
        _require_line(gaps, terms, self.names, self.parameters, checked_at, self.linear)
        return line

    def _shares(self, points: Array) -> Array:
        """Give the weights on `line` at each point: 1, and then its offset in each step's units."""
        moving = self.steps != 0
        shares = (points - self.origin)[:, moving] / self.steps[moving]
        return np.column_stack([np.ones(len(points)), shares])

    def __call__(self, points: Array) -> Array:
        """Evaluate: (points, columns, rows)."""
        if not len(points):
            return self.function(points)
        _, first, group = np.unique(
            points[:, ~self.linear], axis=0, return_index=True, return_inverse=True
        )
        values = np.zeros(0)
        for place, j in enumerate(first):
            line = self.line(points[j])
            if not place:
                values = np.empty((len(points), *line.shape[1:]))
            on_line = group.ravel() == place
            values[on_line] = np.tensordot(self._shares(points[on_line]), line, 1)
        return values


def partly_linear(
    function: Batched, columns: Layout, layout: Layout, parameters: Parameters, linear: Array
) -> tuple[GeneralMoments, Structure]:
    """Set up a function that is affine in the marked parameters, given the others."""
    probes = parameters.probes(8)
    origin = np.where(linear, parameters.box.clip(np.zeros(len(linear))), probes[1])
    steps = _steps(function, parameters, origin, linear)[1]
    lines = PartlyLinear(function, parameters, columns.names, linear, origin, steps)

    is_fixed = np.ones(np.count_nonzero(steps), dtype=bool)
    is_cellwise = is_fixed.copy()
    for j, checked_at in enumerate(_far_and_near(parameters)):
        line = lines.line(probes[j % len(probes)], checked_at)
        is_fixed &= (np.ptp(line[1:], axis=2) == 0).all(axis=1)
        is_cellwise &= _is_constant_in_cells(line, layout)
    fixed = linear.copy()
    exogenous = linear.copy()
    fixed[steps != 0] = is_fixed & layout.whole.all()
    exogenous[steps != 0] = is_cellwise
    needs = np.repeat(~linear[None], len(linear), axis=0)  # a slope may depend on the others
    return GeneralMoments(layout, lines), Structure(linear, needs, fixed, exogenous)


def _is_constant_in_cells(line: Array, layout: Layout) -> Array:
    """Say which steps of a line have the same effect on all rows of a cell, but for rounding."""
    room = _CONSTANT * (np.abs(line[0]).max(axis=1) + np.abs(line[1:]).max(axis=2))
    is_constant = np.ones(len(line) - 1, dtype=bool)
    for cell in np.unique(layout.cell):
        is_constant &= (np.ptp(line[1:][..., layout.rows_in(cell)], axis=2) <= room).all(axis=1)
    return is_constant
