"""The plainest form of a function of the parameters, found from its values alone.

So an expression and a `derived` function get one answer. In order, a function may be linear, a
ratio of two linear functions, or monotone in one. Any other may at least leave out some parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy

from ..numerics.base import Array, nonzero
from ..numerics.nulls import canonical
from ..numerics.search.starts import limits
from ..numerics.space import Constraint, ParameterFunction, ParameterSpace
from .answers import ConfidenceSet
from .base import Method
from .estimate import IdentifiedInterval, SetEstimate
from .links import AffineLink, CurvedLink, Link

_RADII = 1.0, 300.0  # the least and the greatest distance of a probe, in standard errors
_PROBES = 16  # points at which a candidate form is compared with the function
_AGREES = 1e-7  # the error allowed at a probe, as a share of the function's change
_ROUGHLY_AGREES = 1e-4  # the same, for a function that steps, as one that rounds its result does
_DIGITS = 10  # significant digits that a slope keeps, so that one such as 12 is exact


@dataclass(frozen=True, eq=False)
class PlainForm:
    """The user's function `given`, as a `link` of the function `plain`. No link means equal."""

    given: ParameterFunction
    plain: ParameterFunction
    link: Link | None = None

    def interval(self, plain_range: IdentifiedInterval) -> IdentifiedInterval | None:
        """Transform the plain function's range. None if the link is not monotone on it."""
        if self.link is None:
            return plain_range
        if (ends := self.link.image(plain_range.lower, plain_range.upper)) is None:
            return None
        points = plain_range.points if self.link.is_rising else plain_range.points[::-1]
        return replace(plain_range, lower=ends[0], upper=ends[1], points=points)

    def conf_set(self, plain_set: ConfidenceSet) -> ConfidenceSet | None:
        """Transform the plain function's confidence set. None if the link is not monotone on it."""
        if self.link is None:
            return plain_set
        pieces = [
            piece for plain_piece in plain_set.pieces if (piece := self.link.image(*plain_piece))
        ]
        if len(pieces) < len(plain_set.pieces):
            return None
        with np.errstate(all="ignore"):
            image = plain_set.image and replace(
                plain_set.image, values=self.given(plain_set.image.accepted)
            )
        return ConfidenceSet(sorted(pieces), plain_set.notes, image)

    def equals(self, value: float) -> Constraint:
        """State that the given function has a value."""
        plain_value = value if self.link is None else self.link.inverse(value)
        return self.given.equals(value) if plain_value is None else self.plain.equals(plain_value)

    def of_values(self, values: Array) -> tuple[ParameterFunction, Array]:
        """Give the plain function and its values, if the link takes all those of the given one."""
        plain_values = (
            values.tolist() if self.link is None else list(map(self.link.inverse, values))
        )
        return (
            (self.given, values)
            if None in plain_values
            else (self.plain, np.array(plain_values, dtype=float))
        )


def plain_form(target: ParameterFunction, method: Method) -> PlainForm:
    """Find a function's plainest form. A linear function's first slope is one."""
    if target.slope is not None:
        return _of_linear(target, target)
    has_linear_parts = target.ratio and all(each.slope is not None for each in target.ratio)
    if has_linear_parts or not method.estimate.scaling.size:
        return PlainForm(target, target)
    with np.errstate(all="ignore"):
        return _Probed(target, method.estimate).form()


def plain_null(null: Sequence[Constraint], method: Method) -> list[Constraint]:
    """Write each restriction in its plainest form, and the linear equalities in one way."""
    return canonical([_plain_constraint(each, method) for each in null])


def _plain_constraint(constraint: Constraint, method: Method) -> Constraint:
    if constraint.value.slope is not None:
        return constraint
    if constraint.source is not None and constraint.level is not None:
        return plain_form(constraint.source, method).equals(constraint.level)
    form = plain_form(constraint.value, method)
    if form.link is None:
        value = form.plain if constraint.equality else _without_pole(form.plain, method.estimate)
        return replace(constraint, value=value)
    if (root := form.link.inverse(0.0)) is None:
        return constraint
    value = form.plain.minus(root)
    return Constraint(value if form.link.is_rising else -value, constraint.equality)


def _without_pole(function: ParameterFunction, estimate: SetEstimate) -> ParameterFunction:
    """Give a function of the same sign as a ratio, since no search can cross a ratio's pole."""
    if function.ratio is None or any(each.slope is None for each in function.ratio):
        return function
    top, bottom = function.ratio
    low, high = limits(estimate.scaling, bottom, estimate.centre)
    if top.uses.any() and (low >= 0 or high <= 0):
        return top if low >= 0 else -top
    if not top.uses.any():
        return bottom if top.constant > 0 else -bottom
    return ParameterFunction(function.uses, function=partial(_product, top, bottom))


def _product(first: ParameterFunction, second: ParameterFunction, points: Array) -> Array:
    return first(points) * second(points)


def _where_defined(function: ParameterFunction, points: Array) -> Array:
    """Give NaN at the probes that a function refuses, as ``math.log`` does a negative number.

    An answer that needs such a point is left to a search, which raises the function's own error.
    """
    try:
        return function(points)
    except (ArithmeticError, ValueError):
        if len(points) == 1:
            return np.array([np.nan])
        return np.concatenate([_where_defined(function, point[None]) for point in points])


def _of_linear(function: ParameterFunction, line: ParameterFunction) -> PlainForm:
    """Write a function that equals `line` as a multiple and shift of one with first slope 1."""
    slope = np.asarray(line.slope)
    lead = float(slope[line.uses][0]) if line.uses.any() else 1.0
    if lead == 1 and not line.constant:
        return PlainForm(function, line)
    return PlainForm(
        function, ParameterFunction.linear(slope / lead), AffineLink(lead, line.constant)
    )


def _rounded(values: Array) -> Array:
    return np.array([float(f"{each:.{_DIGITS}g}") for each in values])


class _Probed:
    """A function's values near the estimate and far from it, all within the bounds."""

    def __init__(self, target: ParameterFunction, estimate: SetEstimate) -> None:
        space = estimate.space
        self._original = target
        self._target = ParameterFunction(target.uses, function=partial(_where_defined, target))
        self._tolerance = _ROUGHLY_AGREES if target.is_rough() else _AGREES
        self._scaling = estimate.scaling
        self._box = box = ParameterSpace(space.lower, space.upper)
        width = box.upper - box.lower
        errors = np.linalg.norm(estimate.scaling.basis, axis=1)
        self._steps = np.minimum(np.where(errors > 0, errors, estimate.scaling.scale), width / 8)
        self._origin = estimate.centre.clip(
            box.lower + 2 * self._steps, box.upper - 2 * self._steps
        )
        self._here = float(self._target(self._origin[None])[0])

        rng = np.random.default_rng(0)
        radii = np.geomspace(*_RADII, _PROBES)[:, None]
        probes = self._origin + radii * self._steps * rng.standard_normal((_PROBES, len(width)))
        is_bounded = np.isfinite(width)
        shares = rng.random((_PROBES // 4, is_bounded.sum()))
        probes[3::4, is_bounded] = box.lower[is_bounded] + shares * width[is_bounded]
        self._probes = box.clip(probes)
        self._values = self._target(self._probes)

    def form(self) -> PlainForm:
        """Try a linear form, then a ratio, and then a monotone function of a linear one."""
        target = self._original
        uses = target.uses & (self._steps > 0) if target.is_rough() else self._uses()
        if not uses.any() or not np.isfinite(self._here):
            return PlainForm(target, target)
        changes = np.zeros(len(uses))
        changes[uses] = self._target(self._origin + np.diag(self._steps)[uses]) - self._here
        plain = target if target.is_rough() else replace(target, uses=uses)
        if not np.isfinite(changes).all() or not changes.any():
            return PlainForm(target, plain)
        if line := self._linear(changes):
            return _of_linear(target, line)
        if target.is_rough():
            return PlainForm(target, plain)
        if ratio := self._ratio(uses, changes):
            return PlainForm(target, replace(plain, ratio=ratio))
        return self._monotone(changes) or PlainForm(target, plain)

    def _uses(self) -> Array:
        """Mark the parameters that change the function at some probe."""
        is_idle = self._target.uses & (self._steps > 0)
        candidates = is_idle.copy()
        for probe, other, value in zip(self._probes, self._probes[::-1], self._values, strict=True):
            if is_idle.any():
                moved = self._target(np.where(np.diag(is_idle)[is_idle], other, probe))
                is_idle[is_idle] = (moved == value) | (np.isnan(moved) & np.isnan(value))
        return candidates & ~is_idle

    def _agrees(self, guesses: Array, changes: Array) -> bool:
        """Say whether a form has the function's values at all the probes."""
        room = self._tolerance * (np.abs(self._values - self._here) + np.abs(changes).max())
        is_near = np.isfinite(self._values) & (np.abs(guesses - self._values) <= room)
        is_same = (guesses == self._values) | (np.isnan(guesses) & np.isnan(self._values))
        return bool((is_near | is_same).all())

    def _line(self, slope: Array, value: float) -> ParameterFunction:
        """Build the linear function that has this value at the origin."""
        slope = _rounded(slope)
        constant = value - slope @ self._origin
        size = abs(value) + np.abs(slope) @ (np.abs(self._origin) + self._steps)
        is_rounding = abs(constant) < 10.0 ** (1 - _DIGITS) * size
        return ParameterFunction.linear(slope, 0.0 if is_rounding else float(constant))

    def _linear(self, changes: Array) -> ParameterFunction | None:
        line = self._line(changes / nonzero(self._steps), self._here)
        return line if self._agrees(line(self._probes), changes) else None

    def _ratio(
        self, uses: Array, changes: Array
    ) -> tuple[ParameterFunction, ParameterFunction] | None:
        """Read a ratio off two steps along each axis. Its denominator is one at the origin."""
        back = np.zeros(len(uses))
        back[uses] = self._target(self._origin - np.diag(self._steps)[uses]) - self._here
        # A change is a / (1 + b) for a step forward, and -a / (1 - b) for a step back.
        below = (changes + back) / np.where(back == changes, 1.0, back - changes)
        above = changes * (1 + below) + self._here * below
        below[np.abs(below) < 1e-9] = 0.0
        above[np.abs(above) < 1e-9 * (np.abs(changes) + abs(self._here))] = 0.0
        if not below.any() or not np.isfinite([above, below]).all():
            return None
        steps = nonzero(self._steps)
        scale = (below / steps)[np.flatnonzero(below)[0]]
        top = self._line(above / steps / scale, self._here / scale)
        bottom = self._line(below / steps / scale, 1 / scale)
        guesses = top(self._probes) / bottom(self._probes)
        guesses = np.where(np.isfinite(self._values), guesses, self._values)  # at the pole
        return (top, bottom) if self._agrees(guesses, changes) else None

    def _monotone(self, changes: Array) -> PlainForm | None:
        """Try a monotone function of a linear one.

        The line's slopes come from the step along the steepest axis that changes the function as
        much as a step along each other axis does.
        """
        lead = int(np.abs(changes).argmax())
        way = np.diag(self._steps)[lead]
        slope = np.zeros(len(changes))
        for j in np.flatnonzero(changes):
            gap = partial(self._gap, way, changes[j])
            if not gap(-2.0) * gap(2.0) < 0:
                return None
            slope[j] = scipy.optimize.brentq(gap, -2.0, 2.0, xtol=1e-15) / self._steps[j]
        if not slope.any():
            return None
        line = ParameterFunction.linear(_rounded(slope / slope[np.flatnonzero(slope)[0]]))
        unit = self._scaling.unit(line, self._origin[None])
        link = CurvedLink(self._target, line, self._box, self._origin, unit)
        if not (link.is_monotone and self._agrees(link(line(self._probes)), changes)):
            return None
        return PlainForm(self._original, line, link)

    def _gap(self, way: Array, change: float, length: float) -> float:
        return float(self._target((self._origin + length * way)[None])[0]) - self._here - change
