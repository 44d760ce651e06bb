"""The lines that pass between two order statistics in every cell of a quantile regression.

A line passes if at least `k` lower edges are at or below it, and at most `m` upper edges are below
it. Where the regressors are constant in each cell, that is a polyhedron. Otherwise the search
branches on the coefficients of those that vary. Over a box of them each row's edge is moved as far
as the box allows, which gives a polyhedron that holds every line in the box that passes. So
stopping early leaves an end too far out, and never too far in.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple

import numpy as np

from ...inference.estimate import IdentifiedInterval
from ...inference.problem import SearchHints
from ...numerics.base import Array
from ...numerics.search.starts import feasible
from ...numerics.solvers.lp import LinearProgram
from ...numerics.space import Constraint, ParameterFunction, ParameterSpace, Scaling
from .cells import TOUCHES, QuantileCells
from .many_boxes import bound_boxes, dual_vertices, least_over_boxes

_ACCURACY = 1e-4  # of an end, in about standard errors
_WORK = 3e7  # a search's budget, counted in rows read
_PER_PROGRAM = 4_000  # what one linear program costs of that budget
_LEAST_PROGRAMS = 300  # linear programs that the budget allows, however many the rows
# Half-widths of the boxes that are searched in turn, in the outcome's spread over a regressor's.
_BOXES = (20.0, 1e3, 1e5)
_AROUND = (1.0, 2.0, 3.0)  # standard errors of a count, at which other methods' searches start
_WHOLE = 1e-9  # the rounding allowed when a count is compared with n * tau
_GAP = 0.01  # the accuracy of an end with many boxes at once, in about standard errors
_TOGETHER = 6  # times the budget that is allowed with many boxes at once
_DIGITS = 11  # of an end, beyond which the solver's rounding begins


class Ranks(NamedTuple):
    """For each cell, the least count `k` of lower edges, and the most `m` of upper edges."""

    least: Array
    most: Array


@dataclass(frozen=True)
class LowerBound:
    """A lower bound on a linear function over the lines that pass: ``inf`` if none does."""

    value: float
    point: Array | None
    settled: bool = True  # the bound is the least value itself


class QuantileBranchAndBound:
    """Minimises linear functions of the coefficients over the lines that pass."""

    def __init__(self, model: QuantileCells, space: ParameterSpace) -> None:
        self.model = model
        self.space = space
        x = model.regressors
        self._spread = model.spread
        self.means = (
            np.array([x[:, rows] @ model.mass[rows] for rows in model.cells]) / model.sizes[:, None]
        )
        self.varying = np.flatnonzero(
            np.any([np.ptp(x[:, rows], axis=1) > 0 for rows in model.cells], axis=0)
        )
        # For each cell, the varying regressors less their means there: (varying, rows).
        self._within = [
            x[np.ix_(self.varying, rows)] - mean[self.varying, None]
            for rows, mean in zip(model.cells, self.means, strict=True)
        ]
        # How far a unit of each varying coefficient moves the line at a typical row.
        self._reach = np.abs(np.hstack(self._within)).mean(axis=1)
        self._ends = [model.ends[:, rows] for rows in model.cells]
        self._is_weighted = model.rows.sampling is not None or model.rows.frequency is not None
        self.scale = np.linalg.norm(np.linalg.inv(model.factor), axis=1) * self._spread
        self.scaling = Scaling(space, model.factor * np.sqrt(model.rows.nobs) / self._spread)
        work = sum(map(len, model.cells)) * (1 + len(self.varying) / 4) + _PER_PROGRAM
        self.budget = max(int(_WORK / work), _LEAST_PROGRAMS)

    @property
    def is_polyhedron(self) -> bool:
        """Whether every regressor is constant in each cell."""
        return not len(self.varying)

    @property
    def sample_ranks(self) -> Ranks:
        """The ranks at which the sample moments hold."""
        middle = self.model.sizes * self.model.tau
        return Ranks(middle - _WHOLE, middle + _WHOLE)

    def _order_statistic(self, values: Array, cell: int, rank: float, beyond: bool) -> float:
        """Give the least value at which the count reaches `rank`, or with `beyond` exceeds it."""
        if rank <= 0 and not beyond:
            return -np.inf
        if self._is_weighted:
            order = np.argsort(values)
            totals = np.cumsum(self.model.mass[self.model.cells[cell]][order])
            place = int(np.searchsorted(totals, rank, side="right" if beyond else "left"))
            return values[order[place]] if place < len(values) else np.inf
        place = int(rank) if beyond else int(np.ceil(rank)) - 1
        return np.partition(values, place)[place] if place < len(values) else np.inf

    def _limits(self, ranks: Ranks, low: Array, high: Array) -> Array:
        """Bound the line's height at each cell's mean regressors: (2, cells).

        The limits hold for every passing line whose varying coefficients lie between `low` and
        `high`.
        """
        limits = np.empty((2, len(self._ends)))
        middle = (low + high) / 2
        half = (high - low) / 2
        for cell, ((lo, hi), within) in enumerate(zip(self._ends, self._within, strict=True)):
            if len(middle):
                moved = middle @ within
                room = half @ np.abs(within)
                lo = lo - moved - room
                hi = hi - moved + room
            limits[0, cell] = self._order_statistic(lo, cell, ranks.least[cell], beyond=False)
            limits[1, cell] = self._order_statistic(hi, cell, ranks.most[cell], beyond=True)
        return limits

    def distance(self, points: Array, ranks: Ranks) -> Array:
        """Say by how much each line fails to pass, in about standard errors."""
        excess = np.empty(len(points))
        for j, point in enumerate(points):
            low, high = self._limits(ranks, point[self.varying], point[self.varying])
            excess[j] = np.max([low - self.means @ point, self.means @ point - high])
        in_spreads = np.maximum(excess / self._spread, -1.0) - TOUCHES / 2
        return in_spreads * np.sqrt(self.model.rows.nobs)

    def least(
        self, slope: Array, ranks: Ranks, null: Sequence[Constraint] = (), effort: float = 1.0
    ) -> LowerBound:
        """Minimise ``slope @ b`` over the lines that pass and satisfy the null.

        Nonlinear constraints are ignored. A slope of zero asks only whether any line passes.
        `effort` multiplies the budget.
        """
        space = self.space.restrict(null)
        if (space.lower > space.upper).any():
            return LowerBound(np.inf, None)
        program = _Program(self, space, slope)
        varying = self.varying
        if self.is_polyhedron:
            return LowerBound(*program.solve(self._limits(ranks, np.zeros(0), np.zeros(0))))
        centre = space.clip(self.model.level)[varying]
        # Widen the box while the solution touches its side. If it always does, there is no bound.
        for width in _BOXES:
            low = np.maximum(centre - width * self.scale[varying], space.lower[varying])
            high = np.minimum(centre + width * self.scale[varying], space.upper[varying])
            arguments = program, ranks, low, high, int(self.budget * effort)
            bound, box = self._branch_together(*arguments) or self._branch(*arguments)
            touches = ((box[0] == low) & (low > space.lower[varying])) | (
                (box[1] == high) & (high < space.upper[varying])
            )
            if not slope.any() or np.isinf(bound.value) or not touches.any():
                return bound
        return LowerBound(-np.inf, None, bound.settled)

    def _branch_together(
        self, program: _Program, ranks: Ranks, low: Array, high: Array, budget: int
    ) -> tuple[LowerBound, tuple[Array, Array]] | None:
        """Do the work of `_branch` on many boxes at once, as `many_boxes` describes.

        This needs at least two varying coefficients, unweighted rows, and few dual vertices.
        Otherwise, or if the answer fails its checks, the result is None.
        """
        places = np.array([np.ceil(ranks.least) - 1, ranks.most]).astype(int)
        if (
            len(low) < 2
            or self._is_weighted
            or places.min() < 0
            or (places >= self.model.sizes).any()
            or not program.duals
        ):
            return None
        # For each cell and side, ``(1, middle, half) @ table`` gives the moved edges of `_limits`.
        tables = [
            [
                np.vstack([edge, -within, sign * np.abs(within)])
                for edge, sign in zip(ends.clip(-1e150, 1e150), (-1, 1), strict=True)
            ]
            for ends, within in zip(self._ends, self._within, strict=True)
        ]

        def bound(middle: Array, half: Array) -> Array:
            u = np.column_stack([np.ones(len(middle)), middle, half])
            limits = np.empty((len(middle), 2, len(tables)))
            for (side, cell), place in np.ndenumerate(places):
                edges = u @ tables[cell][side]
                edges.partition(place, axis=1)
                limits[:, side, cell] = edges[:, place]
            return program.bounds(limits, middle - half, middle + half)

        unit = self.scaling.unit(ParameterFunction.linear(program.slope), self.model.level[None])
        narrow = _ACCURACY * self._spread / np.sqrt(self.model.rows.nobs)
        value, box, settled = least_over_boxes(
            bound, low, high, self._reach, narrow, _GAP * unit, _TOGETHER * budget
        )
        if value == np.inf:
            return LowerBound(value, None), box
        point = program.solve(self._limits(ranks, *box), *box)[1]
        at_edge = (np.minimum(box[0] - low, high - box[1]) < 0.01 * (high - low)).any()
        if point is None or at_edge or abs(value - program.slope @ point) > 1e4 * unit:
            return None
        return LowerBound(value, point, settled), box

    def _branch(
        self, program: _Program, ranks: Ranks, low: Array, high: Array, budget: int
    ) -> tuple[LowerBound, tuple[Array, Array]]:
        """Split the box with the least bound, until that is narrow. Also return that box."""
        accuracy = _ACCURACY * self._spread / np.sqrt(self.model.rows.nobs)
        tie = (
            _ACCURACY
            * self.scaling.unit(ParameterFunction.linear(program.slope), self.model.level[None])
            / 10
        )
        # A heap of (rounded bound, width, order of entry, bound, point, low, high).
        boxes: list[tuple[float, float, int, float, Array | None, Array, Array]] = []
        order = count()

        def add(low: Array, high: Array) -> None:
            value, point = program.solve(self._limits(ranks, low, high), low, high)
            if value < np.inf:  # among equal bounds the narrowest box goes first
                width = (high - low) @ self._reach
                heapq.heappush(
                    boxes, (np.floor(value / tie), width, next(order), value, point, low, high)
                )

        add(low, high)
        for _ in range(budget // 2):
            if not boxes or boxes[0][1] <= accuracy:
                break
            *_, low, high = heapq.heappop(boxes)
            side = np.arange(len(low)) == ((high - low) * self._reach).argmax()
            add(low, np.where(side, (low + high) / 2, high))
            add(np.where(side, (low + high) / 2, low), high)
        if not boxes:
            return LowerBound(np.inf, None), (low, high)
        _, width, _, _, point, low, high = boxes[0]
        return LowerBound(min(box[3] for box in boxes), point, width <= accuracy), (low, high)

    def interval(
        self, target: ParameterFunction, ranks: Ranks, effort: float = 1.0
    ) -> tuple[IdentifiedInterval | None, bool]:
        """Bound a linear function, or give None if no line passes. Also say if that is exact."""
        slope = np.asarray(target.slope)
        ends = [self.least(sign * slope, ranks, effort=effort) for sign in (1, -1)]
        if any(each.value == np.inf for each in ends):
            return None, True
        points = [each.point for each in ends]
        if any(point is None for point in points):
            inside = self.least(0 * slope, ranks, effort=effort).point
            if inside is None:
                return None, True
            points = [inside if point is None else point for point in points]
        digits = _DIGITS - int(np.log10(np.abs(slope) @ self.scale))
        lower, upper = (
            round(target.constant + sign * each.value, digits) + 0.0
            for sign, each in zip((1, -1), ends, strict=True)
        )
        settled = all(each.settled for each in ends)
        return IdentifiedInterval(lower, max(lower, upper), np.array(points)), settled

    def corners(self, all_ranks: Sequence[Ranks]) -> Array:
        """Give the lines that take each coefficient furthest, at each of some ranks."""
        size = len(self.scale)
        points = [np.zeros((0, len(self.scale)))]
        for ranks in all_ranks:
            for j in range(size):
                if interval := self.interval(
                    ParameterFunction.coordinate(j, size), ranks, effort=0.1
                )[0]:
                    points.append(interval.points)
        return np.vstack(points)


def search_hints(lines: QuantileBranchAndBound, probes: Array) -> tuple[Array, SearchHints]:
    """Give starting points for the other methods: the corners of the set, and of wider sets."""
    model = lines.model
    scaling = lines.scaling
    middle = model.sizes * model.tau
    error = np.sqrt(model.sizes * model.tau * (1 - model.tau))
    wider = [Ranks(middle - z * error, middle + z * error) for z in _AROUND]
    corners = lines.corners([lines.sample_ranks, *wider])
    inner = corners[: 2 * len(scaling.scale)]
    starts = np.vstack([inner.mean(axis=0), inner]) if len(inner) else model.level[None]
    starts = feasible(scaling, starts)
    hints = SearchHints(corners=corners, interval=partial(_exact_interval, lines))
    return (starts if len(starts) else probes), hints


def _exact_interval(
    lines: QuantileBranchAndBound, target: ParameterFunction
) -> IdentifiedInterval | None:
    """Give a linear function's estimated set, or None if branch and bound cannot settle it."""
    if target.slope is None or not lines.space.is_polyhedron:
        return None
    interval, settled = lines.interval(target, lines.sample_ranks, effort=0.5)
    return interval if settled else None


class _Program:
    """The linear program of one search, in units of the outcome's spread around a flat line."""

    def __init__(self, lines: QuantileBranchAndBound, space: ParameterSpace, slope: Array) -> None:
        self.slope = slope
        self._space = space
        self._varying = lines.varying
        self._origin = lines.model.level
        self._scale = lines.scale
        self._spread = lines.model.spread
        self._heights = lines.means @ self._origin
        linear = [each for each in space.constraints if each.value.slope is not None]
        rows = np.array([each.value.slope for each in linear]).reshape(-1, len(slope)) * self._scale
        lengths = np.linalg.norm(rows, axis=1)
        room = -np.array([each.value(self._origin[None])[0] for each in linear]) / lengths
        self._fixed = np.array([np.where([each.equality for each in linear], room, -np.inf), room])
        matrix = np.vstack([lines.means * self._scale / self._spread, rows / lengths[:, None]])
        self._rows = matrix
        self._program = LinearProgram(matrix, np.zeros(len(matrix)), np.zeros(len(matrix)))

    def solve(
        self, limits: Array, low: Array | None = None, high: Array | None = None
    ) -> tuple[float, Array | None]:
        """Minimise with the line between `limits` in the cells, and within a box."""
        if (
            (limits[0] > limits[1]).any()
            or (limits[0] == np.inf).any()
            or (limits[1] == -np.inf).any()
        ):
            return np.inf, None
        box = np.array([self._space.lower, self._space.upper])
        if low is not None:
            box[:, self._varying] = np.array([low, high])
        rows = np.hstack([(limits - self._heights) / self._spread, self._fixed])
        self._program.move(*rows, *((box - self._origin) / self._scale))
        value, step = self._program.minimise(self.slope * self._scale)
        if step is None:
            return value, None
        point = np.clip(self._origin + self._scale * step, *box)
        return float(self.slope @ point), point

    @cached_property
    def _limited(self) -> Array:
        """The coefficients that a box or a bound limits."""
        bounded = np.isfinite([self._space.lower, self._space.upper]).any(axis=0)
        return np.union1d(self._varying, np.flatnonzero(bounded))

    @cached_property
    def duals(self) -> tuple[Array, Array] | None:
        """The dual vertices and rays, if they are few enough to list."""
        rows = np.vstack([self._rows, np.eye(len(self.slope))[self._limited]])
        return dual_vertices(rows, self.slope * self._scale)

    def bounds(self, limits: Array, low: Array, high: Array) -> Array:
        """Give what `solve` would for many boxes, whose `limits` are (boxes, 2, cells)."""
        box = np.tile([self._space.lower, self._space.upper], (len(low), 1, 1))
        box[:, 0, self._varying] = low
        box[:, 1, self._varying] = high
        parts = (
            (limits - self._heights) / self._spread,
            np.tile(self._fixed, (len(low), 1, 1)),
            ((box - self._origin) / self._scale)[:, :, self._limited],
        )
        assert self.duals is not None
        return self.slope @ self._origin + bound_boxes(self.duals, np.concatenate(parts, axis=2))
