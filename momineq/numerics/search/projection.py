"""Projection: the range of a function over the points that a test accepts.

A point is accepted where a margin is at most zero. The set may be disconnected, and the margin may
jump. We find one accepted point, maximise and minimise the function from several starts, and then
look for gaps between the two ends.
"""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..budget import record_nonconvergence, while_calls_last
from ..space import Constraint, ParameterFunction, Scaling
from .inversion import FAR
from .optimiser import EvolutionStrategy, SearchState
from .starts import box_limits, feasible, scatter, spread_out

_GAP = 0.005  # narrower gaps, as a share of the whole range, are not looked for
_BEYOND = 0.01  # an end is checked this share of the range beyond it
_ROUNDS = 2  # the fewest climbs for each end
_ATTEMPTS = 12  # the most climbs for each end


@dataclass(frozen=True)
class ProjectedRange:
    """The pieces of the range, and accepted points spread over them, in order of value."""

    pieces: list[tuple[float, float]]
    accepted: Array
    values: Array


class ProjectionSearch:
    """Finds the range of `target` over the accepted points of a parameter space.

    Parameters
    ----------
    optimiser : EvolutionStrategy
        Holds the margin, and finds the ends.
    target : ParameterFunction
        The function whose range is wanted.
    scaling : Scaling
        The space and its units.
    seeds : ndarray
        Points likely to be in the set or near it.
    reach : pair of float
        An accepted point this many units below, or above, shows that the range is unbounded.
    tolerance : float
        Accuracy of the ends, in the scaling's units.
    """

    def __init__(
        self,
        optimiser: EvolutionStrategy,
        target: ParameterFunction,
        scaling: Scaling,
        seeds: Array,
        reach: tuple[float, float] = (FAR, FAR),
        tolerance: float = 1e-4,
    ) -> None:
        seeds, inside = scaling.repair(seeds)
        self._seeds = seeds[inside] if inside.any() else seeds
        self._state = SearchState(target, scaling, self._seeds, reach, tolerance)
        self._optimiser = optimiser
        optimiser.begin(self._state)

    @np.errstate(over="ignore")  # a function such as exp is huge at a far point
    def run(self, gaps: bool = True) -> ProjectedRange:
        """Find the range of the target, and with `gaps` also the rejected intervals within it."""
        lower = np.inf
        upper = -np.inf
        holes = []
        self._try(self._seeds)
        with while_calls_last():
            if self._find_one():
                lower, upper = self._ends(self._state.scaling, np.array([-1.0, 1.0]))
                if self._is_accepted_beyond(lower, upper):
                    lower, upper = self._ends(self._state.scaling, np.array([-1.0, 1.0]))
                holes = self._holes(lower, upper) if gaps else []
        if not len(self._state.accepted()[0]):
            return ProjectedRange([], self._seeds[:0], np.zeros(0))
        points, values = self._state.accepted()
        lower = min(lower, values.min())
        upper = max(upper, values.max())
        edges = [lower, *(edge for hole in sorted(holes) for edge in hole), upper]
        order = np.argsort(values)
        marks = np.concatenate(
            [
                np.linspace(values.min(), values.max(), 200),
                np.quantile(values, np.linspace(0, 1, 50)),
                edges,
            ]
        )
        index = np.minimum(np.searchsorted(values[order], marks), len(order) - 1)
        chosen = order[np.unique(index)]
        return ProjectedRange(
            [(float(a), float(b)) for a, b in zip(edges[::2], edges[1::2], strict=True)],
            points[chosen],
            values[chosen],
        )

    def _find_one(self) -> bool:
        """Search for an accepted point, and say whether one was found."""
        state = self._state
        scaling = state.scaling
        count = 150 * max(state.scaling.size, 1)
        self._optimiser.evaluate(scatter(scaling, self._seeds, count, state.rng))
        if not len(state.accepted()[0]) and len(state.points):
            starts = spread_out(state.points, state.margins, scaling, 6)
            self._try(
                self._optimiser.least_margin(scaling, state.points[starts], 1.0, state.tolerance)[0]
            )
        accepted = state.accepted()[0]
        state.centre = accepted[0] if len(accepted) else self._seeds[0]
        return bool(len(accepted))

    def _is_accepted_beyond(self, lower: float, upper: float) -> bool:
        """Try points a little beyond each end, where moments that step may leave an island."""
        state = self._state
        if state.target.slope is None or not 0 < upper - lower < np.inf:
            return False
        rng = np.random.default_rng(0)
        points, values = state.accepted()
        for sign, end in ((-1, lower), (1, upper)):
            near = points[spread_out(points, -sign * values, state.scaling, 4)]
            value = end + sign * _BEYOND * (upper - lower)
            section = state.scaling.within([state.target.equals(value)])
            if section.size and len(starts := feasible(section, near)):
                self._try(scatter(section, starts, 150 * section.size, rng, far=False))
        values = state.accepted()[1]
        return bool(values.min() < lower or values.max() > upper)

    def _try(self, points: Array) -> None:
        points, inside = self._state.scaling.repair(points)
        self._optimiser.evaluate(points[inside])

    def _ends(self, scaling: Scaling, signs: Array) -> list[float]:
        """Maximise ``sign * target`` for each sign, restarting until that gains nothing."""
        state = self._state
        best = np.full(len(signs), -np.inf)
        origin = state.target(state.centre[None])[0]
        open_ = np.ones(len(signs), dtype=bool)
        worth = max(0.01, 5 * state.tolerance) * state.unit
        ceiling = signs * box_limits(scaling.space, state.target)[(signs > 0).astype(int)]
        for attempt in range(_ATTEMPTS):
            inside = scaling.space.contains(state.points, scaling.scale)
            points = state.points[inside]
            margins = state.margins[inside]
            values = np.clip(np.nan_to_num(state.target(points)), -1e300, 1e300)
            starts = []
            directions = []
            for side, sign in enumerate(signs):
                height = np.where(margins <= 0, sign * values, -np.inf)
                top = int(height.argmax())
                gain = height[top] - best[side]
                best[side] = height[top]
                endless = best[side] - sign * origin > state.far[sign]
                open_[side] &= best[side] < ceiling[side]
                open_[side] &= not endless and (attempt < _ROUNDS or gain > worth)
                if open_[side]:
                    score = np.maximum(margins, (best[side] - sign * values) / state.unit)
                    score[top] = -np.inf
                    chosen = spread_out(points, score, scaling, 4, apart=0.5)
                    starts.append(points[chosen])
                    directions.append(np.full(len(chosen), sign))
            if not starts or not scaling.size:
                break
            tops = self._optimiser.climb(
                scaling,
                np.concatenate(starts),
                np.concatenate(directions),
                dict(zip(signs, best, strict=True)),
                rival=attempt > 0,
            )
            self._optimiser.evaluate(scatter(scaling, tops, 60 * scaling.size, state.rng))
            stretch = 2.0 ** np.array([0.1, 0.3, 1, 2, 4, 8, 16, 24, np.log2(FAR) + 4])
            leaders = (
                points[:0]
                if not len(tops)
                else tops[[state.target(tops).argmin(), state.target(tops).argmax()]]
            )
            self._try(
                (state.centre + stretch[:, None, None] * (leaders - state.centre)).reshape(
                    -1, len(state.centre)
                )
            )
        else:
            record_nonconvergence()
        endless = best - signs * origin > [state.far[sign] for sign in signs]
        return list(signs * np.where(endless, np.inf, best))

    def _holes(self, lower: float, upper: float) -> list[tuple[float, float]]:
        """Find the gaps: take the widest one between accepted values, and fill it or confirm it."""
        state = self._state
        origin = state.target(state.centre[None])[0]
        holes: list[tuple[float, float]] = []
        points, values = state.accepted()
        if np.isfinite(upper - lower) and upper > lower:
            # The likeliest path between the ends runs through the middle of the set.
            ends = [values.argmin(), values.argmax()]
            self._join(
                state.centre[None].repeat(2, axis=0),
                points[ends],
                1.3 * np.abs(values[ends] - origin) / (_GAP * (upper - lower)),
            )
        for _ in range(60):
            points, values = state.accepted()
            order = np.argsort(values)
            points = points[order]
            values = values[order]
            # Unbounded ranges are compared on a scale that shrinks far values.
            marks = (
                values
                if np.isfinite(upper - lower)
                else np.arctan((values - origin) / (10 * state.unit))
            )
            width = np.diff(marks)
            for start, stop in holes:
                width[(values[:-1] >= start) & (values[1:] <= stop)] = 0.0
            wide = np.flatnonzero(
                width > max(_GAP * (marks[-1] - marks[0]), 1e-9 * np.abs(marks).max())
            )
            if not len(wide):
                break
            at = wide[width[wide].argmax()]
            self._join(
                points[wide], points[wide + 1], 2 * width[wide] / (_GAP * (marks[-1] - marks[0]))
            )
            start = values[at]
            stop = values[at + 1]
            accepted = state.accepted()[1]
            inner = np.sort(
                np.concatenate([[start, stop], accepted[(accepted > start) & (accepted < stop)]])
            )
            if np.diff(inner).max() > 0.7 * (stop - start):
                widest = np.diff(inner).argmax()
                holes += self._hole_at(inner[widest : widest + 2].mean(), points[at : at + 2])
        return holes

    def _join(self, starts: Array, stops: Array, counts: Array) -> None:
        """Test about `counts` evenly spaced points on each segment from `starts` to `stops`."""
        shares = [np.linspace(0, 1, int(count) + 3)[1:-1, None] for count in counts]
        self._try(
            np.vstack(
                [a + share * (b - a) for a, b, share in zip(starts, stops, shares, strict=True)]
            )
        )

    def _hole_at(self, value: float, beside: Array) -> list[tuple[float, float]]:
        """Search where the target equals `value`. If all is rejected, find the hole's ends."""
        state = self._state
        level = state.target.minus(value)
        section = state.scaling.within([state.target.equals(value)])
        points = state.points
        margins = state.margins
        score = np.nan_to_num(np.abs(level(points)) / state.unit, nan=np.inf) + np.maximum(
            margins, 0
        )
        starts = np.concatenate([beside, points[spread_out(points, score, section, 3)]])
        best, least = self._optimiser.least_margin(section, starts, 0.5, max(state.tolerance, 1e-3))
        if least.min() <= 0:
            self._optimiser.evaluate(best[least <= 0])
            return []
        for sign, side in ((1.0, level), (-1.0, -level)):
            half = state.scaling.within([Constraint(side)])
            points, values = state.accepted()
            inside = sign * (value - values) > 0
            near = points[inside][spread_out(points[inside], -sign * values[inside], half, 20, 2.0)]
            self._optimiser.evaluate(scatter(half, near, 400 * half.size, state.rng, far=False))
            self._ends(half, np.array([sign]))
        accepted = state.accepted()[1]
        start = accepted[accepted <= value].max()
        stop = accepted[accepted >= value].min()
        return [(start, stop)] if min(value - start, stop - value) > 1e-3 * state.unit else []
