"""The values that a function takes over an accepted set, found by search from several starts.

The set is where a margin is at most zero. It may be disconnected, and the margin may jump.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..base import Array, Batched
from ..budget import record_nonconvergence, while_calls_last
from ..solvers.cmaes import CMAES, minimise
from ..solvers.surrogate import Surrogate
from ..space import Constraint, ParameterFunction, Scaling
from .inversion import FAR
from .starts import box_limits, feasible, scatter, spread_out

_GAP = 0.005  # narrower gaps, as a share of the whole range, are not looked for
_LOW_BUDGET_GAP = 0.04
_CHECKED = 0.01  # an end is checked this share of the range beyond it
_ATTEMPTS = 12
_MOST_READ = 40_000  # points in one round of climbing


# Takes a space and starts, and gives points.
Beyond = Callable[[Scaling, Array], Array]


@dataclass(frozen=True)
class ProjectedRange:
    """The pieces of the range, and accepted points spread over them, in order of value."""

    pieces: list[tuple[float, float]]
    accepted: Array
    values: Array


class ProjectionSearch:
    """A search over ``{point in the space : margin(point) <= 0}``.

    Parameters
    ----------
    margin : callable
        Batched. Outside the set it should grow by about one for each unit of the scaling.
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
    surrogate : Surrogate, optional
        Predicts an expensive margin. The search is then narrower too.
    """

    attempts = 2  # the fewest rounds of climbing

    def __init__(
        self,
        margin: Batched,
        target: ParameterFunction,
        scaling: Scaling,
        seeds: Array,
        reach: tuple[float, float] = (FAR, FAR),
        tolerance: float = 1e-4,
        surrogate: Surrogate | None = None,
    ) -> None:
        self._surrogate, self._breadth = surrogate, 4 if surrogate is None else 1
        self._islands = (4, 0.5) if surrogate is None else (3, 6.0)  # how many, and how far apart
        self._margin, self._target, self._scaling = margin, target, scaling
        self._rng, self._tolerance = np.random.default_rng(0), tolerance
        self._points: list[Array] = []
        self._margins: list[Array] = []
        seeds, inside = scaling.repair(seeds)
        self._seeds = seeds = seeds[inside] if inside.any() else seeds
        self._unit = scaling.unit(target, seeds)
        bounded = np.isfinite(box_limits(scaling.space, target))
        self._far = dict(
            zip((-1.0, 1.0), np.where(bounded, np.inf, reach) * self._unit, strict=True)
        )

    def image(self, gaps: bool = True, beyond: Beyond | None = None) -> ProjectedRange:
        """Find the range of the target, and with `gaps` also the holes in it.

        `beyond` is another search, which checks each end: it looks for good points in a section.
        """
        lower, upper, holes = np.inf, -np.inf, []
        self._try(self._seeds)
        with while_calls_last():
            if self._find_one():
                lower, upper = self._ends(self._scaling, np.array([-1.0, 1.0]))
                lower, upper = self._checked(lower, upper, beyond)
                holes = self._holes(lower, upper) if gaps else []
        if not len(self._accepted()[0]):
            return ProjectedRange([], self._seeds[:0], np.zeros(0))
        points, values = self._accepted()
        lower, upper = min(lower, values.min()), max(upper, values.max())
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
        """Look around, and say whether some point is accepted."""
        scaling, count = self._scaling, 150 * self._breadth // 4 * max(self._scaling.size, 1)
        self._explore(scatter(scaling, self._seeds, count, self._rng))
        if not len(self._accepted()[0]) and len(self._points[0]):
            starts = spread_out(self._points[0], self._margins[0], scaling, 2 + self._breadth)
            self._try(self._least(scaling, self._points[0][starts], 1.0, self._tolerance)[0])
        found = self._accepted()[0]
        self._centre = found[0] if len(found) else self._seeds[0]
        return bool(len(found))

    def _least(
        self, scaling: Scaling, starts: Array, spread: float, tolerance: float
    ) -> tuple[Array, Array]:
        return minimise(
            lambda x, _: self._margin(x),
            scaling,
            starts,
            spread=spread,
            tolerance=tolerance,
            goal=0.0,
            surrogate=self._surrogate,
        )

    def _checked(self, lower: float, upper: float, beyond: Beyond | None) -> tuple[float, float]:
        """Search just past each end, and climb on from whatever is accepted there."""
        ends, scaling = {-1.0: lower, 1.0: upper}, self._scaling
        step = max(_CHECKED * (upper - lower), 10 * self._tolerance * self._unit)
        for sign in ends if beyond and np.isfinite(step) else ():
            for _ in range(8):
                points, values = self._accepted()
                section = scaling.within([self._target.equals(ends[sign] + sign * step)])
                starts = feasible(section, points[spread_out(points, -sign * values, scaling, 4)])
                if not len(starts) or beyond is None:
                    break
                self._try(
                    beyond(section, self._promising(section, starts)) if section.size else starts
                )
                if (sign * self._accepted()[1]).max() < sign * ends[sign] + step / 2:
                    break
                (ends[sign],) = self._ends(scaling, np.array([sign]))
                if np.isinf(ends[sign]):
                    break
            else:
                record_nonconvergence()
        return ends[-1.0], ends[1.0]

    def _promising(self, section: Scaling, starts: Array) -> Array:
        """Add to some starts the best of points near them, and of their crosses with far ones."""
        rng, accepted = self._rng, self._accepted()[0]
        own, other = (rng.choice(each, 50 * section.size) for each in (starts, accepted))
        crosses = np.where(rng.random(own.shape) < 0.5, own, other)
        more = np.vstack([feasible(section, crosses), scatter(section, starts, 60, rng, far=False)])
        return np.vstack([starts, more[spread_out(more, self._read(more), section, 4)]])

    def lowest(self) -> Array:
        """Find the accepted point with the least value, when some seed is accepted."""
        self._try(self._seeds)
        self._centre = self._accepted()[0][0]
        with while_calls_last():
            self._explore(scatter(self._scaling, self._seeds, 50 * self._scaling.size, self._rng))
            self._ends(self._scaling, np.array([-1.0]))
        points, values = self._accepted()
        return points[values.argmin()]

    def _read(self, points: Array) -> Array:
        """Evaluate the margin at points of the space, and remember them."""
        margins = self._margin(points) if len(points) else np.zeros(0)
        margins = np.where(np.isnan(self._target(points)), np.inf, margins)
        self._points.append(points)
        self._margins.append(margins)
        if self._surrogate:
            self._surrogate.learn(points, margins)
        return margins

    def _explore(self, points: Array) -> None:
        """Look at scattered points."""
        self._read(points)

    def _try(self, points: Array) -> None:
        points, inside = self._scaling.repair(points)
        self._read(points[inside])

    def _accepted(self) -> tuple[Array, Array]:
        self._points, self._margins = (
            [np.concatenate(self._points)],
            [np.concatenate(self._margins)],
        )
        points = self._points[0][self._margins[0] <= 0]
        return points, np.clip(self._target(points), -1e300, 1e300)

    def _ends(self, scaling: Scaling, signs: Array) -> list[float]:
        """Maximise ``sign * target`` for each sign, restarting until that gains nothing."""
        best = np.full(len(signs), -np.inf)
        origin = self._target(self._centre[None])[0]
        open_, worth = np.ones(len(signs), dtype=bool), max(0.01, 5 * self._tolerance) * self._unit
        constraints = signs * box_limits(scaling.space, self._target)[(signs > 0).astype(int)]
        for attempt in range(_ATTEMPTS):
            self._accepted()
            inside = scaling.space.contains(self._points[0], scaling.scale)
            points, margins = self._points[0][inside], self._margins[0][inside]
            values = np.clip(np.nan_to_num(self._target(points)), -1e300, 1e300)
            starts, directions = [], []
            for side, sign in enumerate(signs):
                height = np.where(margins <= 0, sign * values, -np.inf)
                top = int(height.argmax())
                gain, best[side] = height[top] - best[side], height[top]
                endless = best[side] - sign * origin > self._far[sign]
                open_[side] &= best[side] < constraints[side]
                open_[side] &= not endless and (attempt < self.attempts or gain > worth)
                if open_[side]:
                    score = np.maximum(margins, (best[side] - sign * values) / self._unit)
                    score[top] = -np.inf
                    chosen = spread_out(points, score, scaling, *self._islands)
                    starts.append(points[chosen])
                    directions.append(np.full(len(chosen), sign))
            if not starts or not scaling.size:
                break
            tops = self._climb(
                scaling,
                np.concatenate(starts),
                np.concatenate(directions),
                dict(zip(signs, best, strict=True)),
                rival=attempt > 0,
            )
            if self.attempts == 1:  # only what the wider look below gains calls for another round
                best = np.maximum(best, (signs[:, None] * self._target(tops)).max(axis=1))
            self._explore(scatter(scaling, tops, 15 * self._breadth * scaling.size, self._rng))
            stretch = 2.0 ** np.array([0.1, 0.3, 1, 2, 4, 8, 16, 24, np.log2(FAR) + 4])
            leaders = (
                points[:0]
                if not len(tops)
                else tops[[self._target(tops).argmin(), self._target(tops).argmax()]]
            )
            self._try(
                (self._centre + stretch[:, None, None] * (leaders - self._centre)).reshape(
                    -1, len(self._centre)
                )
            )
        else:
            record_nonconvergence()
        endless = best - signs * origin > [self._far[sign] for sign in signs]
        return list(signs * np.where(endless, np.inf, best))

    def _climb(
        self,
        scaling: Scaling,
        starts: Array,
        signs: Array,
        records: dict[float, float],
        rival: bool,
    ) -> Array:
        """Send a population from each start, and return the best point of each.

        The fitness is the larger of the margin and the shortfall from the level to beat, so it is
        negative exactly at accepted points that beat it (the method of centres). The level is
        the population's own best, or with `rival` the best of all.
        """
        distance = np.linalg.norm((starts - self._centre) @ scaling.inverse.T, axis=1)
        populations = CMAES(
            scaling, starts, 0.5 + (0.1 if self._surrogate else 0.01) * distance, self._rng
        )
        record = np.array([records[sign] for sign in signs])
        level = record.copy() if rival else np.minimum(signs * self._target(starts), record)
        tops, waited = starts.copy(), np.zeros(len(starts))
        far = signs * self._target(self._centre[None]) + [self._far[sign] for sign in signs]
        patience = 20 + 6 * scaling.size
        for _ in range(
            min(100 + 80 * scaling.size, _MOST_READ // (len(starts) * populations.population) + 200)
        ):
            points, read, moved = populations.sample()
            label, margins = populations.label, np.full(read.shape, np.inf)
            values = self._target(points.reshape(-1, points.shape[2])).reshape(read.shape)
            height = signs[label, None] * np.clip(np.nan_to_num(values), -1e150, 1e150)
            unit = np.maximum(self._unit, height.std(axis=1))
            if self._surrogate:
                short = (level[label, None] - height) / unit[:, None]
                margins, read = self._surrogate.screen(points, read, partial(np.maximum, short))
            margins[read] = self._read(points[read])
            reached = np.where(read & (margins <= 0), height, -np.inf)
            winner = np.arange(len(label)), reached.argmax(axis=1)
            gain = reached[winner] - level[label]
            tops[label[gain > 0]] = points[winner][gain > 0]
            level[label] = np.maximum(level[label], reached[winner])
            waited[label] = np.where(gain > self._tolerance * self._unit, 0, waited[label] + 1)
            for sign in records:
                record[signs == sign] = max(
                    records[sign], level[signs == sign].max(initial=-np.inf)
                )
            fitness = np.maximum(margins, (level[label, None] - height) / unit[:, None])
            populations.update(fitness + 0.1 * moved / (1 + populations.spread[:, None]))
            behind = (record[label] - level[label]) / self._unit + np.maximum(
                fitness.min(axis=1), 0
            )
            # Near a pole of the target, a tiny population still spans a wide range of values.
            spread = np.maximum(populations.spread, height.std(axis=1) / self._unit)
            if not populations.keep(
                (spread > self._tolerance)
                & (populations.spread < 1e3 * FAR)
                & (behind < 8 * spread)
                & (waited[label] < patience)
                & (record[label] <= far[label])
            ):
                break
        return tops

    def _holes(self, lower: float, upper: float) -> list[tuple[float, float]]:
        """Fill the widest gap between accepted values, or confirm it, until none is wide."""
        origin, gap = (
            self._target(self._centre[None])[0],
            _LOW_BUDGET_GAP if self._surrogate else _GAP,
        )
        holes: list[tuple[float, float]] = []
        points, values = self._accepted()
        if (
            np.isfinite(upper - lower) and upper > lower
        ):  # the middle of the set is the likeliest path
            ends = [values.argmin(), values.argmax()]
            self._join(
                self._centre[None].repeat(2, axis=0),
                points[ends],
                1.3 * np.abs(values[ends] - origin) / (gap * (upper - lower)),
            )
        for _ in range(60):
            points, values = self._accepted()
            order = np.argsort(values)
            points, values = points[order], values[order]
            # Unbounded ranges are compared on a scale that shrinks far values.
            marks = (
                values
                if np.isfinite(upper - lower)
                else np.arctan((values - origin) / (10 * self._unit))
            )
            width = np.diff(marks)
            for start, stop in holes:
                width[(values[:-1] >= start) & (values[1:] <= stop)] = 0.0
            wide = np.flatnonzero(
                width > max(gap * (marks[-1] - marks[0]), 1e-9 * np.abs(marks).max())
            )
            if not len(wide):
                break
            at = wide[width[wide].argmax()]
            self._join(
                points[wide], points[wide + 1], 2 * width[wide] / (gap * (marks[-1] - marks[0]))
            )
            start, stop = values[at], values[at + 1]
            found = self._accepted()[1]
            inner = np.sort(
                np.concatenate([[start, stop], found[(found > start) & (found < stop)]])
            )
            if np.diff(inner).max() > 0.7 * (stop - start):
                widest = np.diff(inner).argmax()
                holes += self._hole_at(inner[widest : widest + 2].mean(), points[at : at + 2])
        return holes

    def _join(self, starts: Array, stops: Array, counts: Array) -> None:
        """Read about `counts` points along each of some segments."""
        shares = [np.linspace(0, 1, int(count) + 3)[1:-1, None] for count in counts]
        self._try(
            np.vstack(
                [a + share * (b - a) for a, b, share in zip(starts, stops, shares, strict=True)]
            )
        )

    def _hole_at(self, value: float, beside: Array) -> list[tuple[float, float]]:
        """Search where the target equals `value`. If all is rejected, find the hole's ends."""
        level = self._target.minus(value)
        section = self._scaling.within([self._target.equals(value)])
        points, margins = self._points[0], self._margins[0]
        score = np.nan_to_num(np.abs(level(points)) / self._unit, nan=np.inf) + np.maximum(
            margins, 0
        )
        starts = np.concatenate([beside, points[spread_out(points, score, section, 3)]])
        best, least = self._least(section, starts, 0.5, max(self._tolerance, 1e-3))
        if least.min() <= 0:
            self._read(best[least <= 0])
            return []
        for sign, side in ((1.0, level), (-1.0, -level)):
            half = self._scaling.within([Constraint(side)])
            points, values = self._accepted()
            inside = sign * (value - values) > 0
            near = points[inside][spread_out(points[inside], -sign * values[inside], half, 20, 2.0)]
            self._explore(
                scatter(half, near, 100 * self._breadth * half.size, self._rng, far=False)
            )
            self._ends(half, np.array([sign]))
        found = self._accepted()[1]
        start, stop = found[found <= value].max(), found[found >= value].min()
        return [(start, stop)] if min(value - start, stop - value) > 1e-3 * self._unit else []
