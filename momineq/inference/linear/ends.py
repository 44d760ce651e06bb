"""The routine that moves the ends of all intervals together to their critical values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...numerics.base import Array, nonzero
from ...numerics.search.starts import limits
from ...numerics.space import Constraint, ParameterFunction
from ..answers import ConfidenceSet
from ..estimate import SetEstimate
from ..linear_form import LinearForm

_MOST_READINGS = 16  # evaluations of its critical value, after which an unsettled end is given up


@dataclass
class Ends:
    """The lower and the upper end of some linear functions, one function after another.

    Each end is a search for the greatest ``direction @ x``, so lower ends have opposite directions.
    """

    directions: Array  # (ends, size)
    origins: Array  # (ends,): the function at the centre
    units: Array  # (ends,): its change over a unit step, which is negative for a lower end
    limits: Array  # (ends,): its bound in the parameter space
    x: Array  # (ends, size): where each search stands, at first in the identified set
    best: Array  # (ends, size): the farthest accepted point, or NaN
    sizes: Array  # (ends,): the statistic's root there

    @classmethod
    def of(
        cls, form: LinearForm, estimate: SetEstimate, targets: Sequence[ParameterFunction]
    ) -> Ends:
        """Start from the ends of the estimated set, which must be finite."""
        directions, origins, units = (
            np.repeat(each, 2, axis=0) for each in zip(*map(form.direction, targets), strict=True)
        )
        signs = np.tile([-1.0, 1.0], len(targets))
        x = form.coordinates(np.vstack([estimate.interval(each).points for each in targets]))
        ends = np.ravel([limits(form.scaling, each, form.problem.centre) for each in targets])
        return cls(
            directions * signs[:, None],
            origins,
            units * signs,
            ends,
            x,
            np.full_like(x, np.nan),
            np.zeros(len(x)),
        )

    @property
    def farthest(self) -> Array:
        """The greatest ``direction @ x`` that the parameter space allows."""
        return (self.limits - self.origins) / self.units

    def record(self, index: Array, size: Array, critical: Array) -> None:
        """Keep the points at which these searches stand, if they are accepted and farther out."""
        gain = np.vecdot(self.x[index] - self.best[index], self.directions[index])
        better = (size <= critical) & ~(gain <= 0)
        self.best[index[better]] = self.x[index[better]]
        self.sizes[index[better]] = size[better]

    def move_to_critical_values(
        self,
        push: Callable[[Array, Array], Array],
        read: Callable[[Array], tuple[Array, Array]],
        level: Array,
        tolerance: float,
    ) -> None:
        """Move all ends until each one's statistic equals its own critical value.

        ``push(index, level)`` moves those ends outwards until their statistic's root is `level`,
        and says which arrived. ``read(index)`` gives the roots of their statistics and critical
        values. A critical value changes slowly with the level, so a few secant steps suffice. An
        end that does not settle is left as NaN.
        """
        index = np.arange(len(level))
        level = level.copy()
        low = np.zeros(len(level))
        high = np.full(len(level), np.inf)
        last = np.full((2, len(level)), np.nan)
        for _ in range(_MOST_READINGS):
            arrived = push(index, level[index])
            self.best[index[~arrived]] = np.nan
            if not len(index := index[arrived]):
                return
            size, critical = read(index)
            self.record(index, size, critical)
            accepted = size <= critical
            gap = size - critical + tolerance / 2
            current = level[index]
            # Take a secant step in the level, or bisect if that leaves the bracket.
            low[index] = np.where(accepted, current, low[index])
            high[index] = np.where(accepted, high[index], current)
            slope = (gap - last[1, index]) / nonzero(current - last[0, index])
            last[:, index] = current, gap
            secant = np.minimum(current, size + tolerance) - gap / np.clip(
                np.nan_to_num(slope, nan=1.0), 0.5, 3
            )
            middle = np.minimum((low[index] + high[index]) / 2, low[index] + 0.5)
            level[index] = np.where((secant > low[index]) & (secant < high[index]), secant, middle)
            at_limit = (
                np.vecdot(self.x[index], self.directions[index]) > self.farthest[index] - 1e-6
            )
            settled = (accepted & (at_limit | (gap > -tolerance / 2))) | (
                high[index] - low[index] < tolerance
            )
            if not len(index := index[~settled]):
                return
        self.best[index] = np.nan

    @property
    def intervals(self) -> Array:
        """The accepted ends in the functions' own units: (functions, 2)."""
        reach = np.vecdot(self.best, self.directions)
        return np.where(
            reach > self.farthest - 1e-6, self.limits, self.origins + self.units * reach
        ).reshape(-1, 2)


class LinearSearch(ABC):
    """Finds the intervals of all parameters together, and keeps them for each level.

    The group that a function is solved with never depends on what was asked before, and so neither
    does its answer.
    """

    def __init__(self, form: LinearForm, estimate: SetEstimate) -> None:
        self.form = form
        self.estimate = estimate
        self._ends: dict[Hashable, Ends] = {}

    @abstractmethod
    def search(self, ends: Ends, alpha: float) -> None:
        """Move the ends to their critical values."""

    @cached_property
    def parameters(self) -> list[ParameterFunction]:
        """The parameters that are solved together."""
        size = len(self.form.problem.centre)
        return [
            parameter
            for j in range(size)
            if is_bounded(
                self.form, self.estimate, parameter := ParameterFunction.coordinate(j, size)
            )
        ]

    def group(self, target: ParameterFunction) -> tuple[list[ParameterFunction], int]:
        """Give the functions that are solved with this one, and its place among them."""
        keys = [each.key for each in self.parameters]
        return (self.parameters, keys.index(target.key)) if target.key in keys else ([target], 0)

    def ends(self, target: ParameterFunction, alpha: float) -> tuple[Ends, int] | None:
        """Give a function's group of ends and its place there, or None if they are in doubt."""
        if not is_bounded(self.form, self.estimate, target):
            return None
        group, place = self.group(target)
        if (key := (group[0].key, alpha)) not in self._ends:
            ends = Ends.of(self.form, self.estimate, group)
            self.search(ends, alpha)
            self._ends[key] = ends
        ends = self._ends[key]
        trusted = self.form.rejects_far_values(ends.sizes[2 * place : 2 * place + 2]).all()
        return (ends, place) if trusted and not np.isnan(ends.intervals[place]).any() else None

    def conf_set(self, target: ParameterFunction, alpha: float) -> ConfidenceSet | None:
        """Give a function's confidence interval. Gaps are not sought."""
        if (solved := self.ends(target, alpha)) is None:
            return None
        ends, place = solved
        lower, upper = ends.intervals[place].tolist()
        return ConfidenceSet([(lower, upper)])

    def serves(self, subject: Sequence[Constraint] | ParameterFunction, alpha: float) -> bool:
        """Say whether this search finds a function's interval in a batch, or can test a null."""
        if isinstance(subject, ParameterFunction):
            return len(self.group(subject)[0]) > 1 and self.ends(subject, alpha) is not None
        return self.one_value(subject) is not None

    def start_at(self, target: ParameterFunction, value: float) -> tuple[Array, Array]:
        """Give a point near the set where a function has this value, and its direction."""
        direction, origin, unit = self.form.direction(target)
        interval = self.estimate.interval(target)
        share = np.clip((value - interval.lower) / ((interval.upper - interval.lower) or 1.0), 0, 1)
        x = np.array([1 - share, share]) @ self.form.coordinates(interval.points)
        return x + direction * ((value - origin) / unit - direction @ x), direction

    def one_value(self, null: Sequence[Constraint]) -> tuple[ParameterFunction, float] | None:
        """Read a null as ``target == value``, or give None if this search cannot test it."""
        if len(null) != 1 or not null[0].equality or (slope := null[0].value.slope) is None:
            return None
        target = ParameterFunction.linear(slope)
        value = -null[0].value.constant + 0.0
        if not is_bounded(self.form, self.estimate, target):
            return None
        lower, upper = limits(self.form.scaling, target, self.form.problem.centre)
        return (target, value) if lower <= value <= upper else None


def is_bounded(form: LinearForm, estimate: SetEstimate, target: ParameterFunction) -> bool:
    """Say whether a function is linear, can move, and has a bounded identified set."""
    if (
        target.slope is None
        or form.direction(target)[2] < 1e-9 * np.abs(target.slope) @ form.scaling.scale
    ):
        return False
    interval = estimate.interval(target)
    return bool(np.isfinite(interval.upper - interval.lower))
