"""The derivative-free optimiser of a projection, which serves any set."""

import numpy as np

from ..base import Array, Batched
from ..solvers.cmaes import CMAES, minimise
from ..space import ParameterFunction, Scaling
from .inversion import FAR
from .starts import box_limits

_MOST_READ = 40_000  # points in one round of climbing


class SearchState:
    """The problem of one projection, and every point that has been evaluated for it.

    `unit` is the change in the target over a unit step. An accepted value that is more than
    ``far[sign]`` from that at `centre`, the first accepted point, shows that side to be unbounded.
    """

    def __init__(
        self,
        target: ParameterFunction,
        scaling: Scaling,
        seeds: Array,
        reach: tuple[float, float],
        tolerance: float,
    ) -> None:
        self.target = target
        self.scaling = scaling
        self.tolerance = tolerance
        self.rng = np.random.default_rng(0)
        self.unit = scaling.unit(target, seeds)
        self.centre = seeds[0]
        distances = np.where(np.isfinite(box_limits(scaling.space, target)), np.inf, reach)
        self.far = dict(zip((-1.0, 1.0), distances * self.unit, strict=True))
        self._points = [seeds[:0]]
        self._margins = [np.zeros(0)]

    def add(self, points: Array, margins: Array) -> Array:
        """Remember some margins. A point at which the target is undefined counts as rejected."""
        self._points.append(points)
        self._margins.append(np.where(np.isnan(self.target(points)), np.inf, margins))
        return self._margins[-1]

    @property
    def points(self) -> Array:
        """The points so far: (points, dimension)."""
        self._points = [np.concatenate(self._points)]
        return self._points[0]

    @property
    def margins(self) -> Array:
        """Their margins, which are at most zero where they are accepted: (points,)."""
        self._margins = [np.concatenate(self._margins)]
        return self._margins[0]

    def accepted(self) -> tuple[Array, Array]:
        """Give the accepted points so far, and the target's value at each."""
        points = self.points[self.margins <= 0]
        return points, np.clip(self.target(points), -1e300, 1e300)


class EvolutionStrategy:
    """Maximises a function over ``{point : margin(point) <= 0}`` by CMA-ES.

    That needs no derivatives, so that jumps and flat spots do not stop it.
    Outside that set, `margin` should grow by about one for each unit step.
    """

    def __init__(self, margin: Batched) -> None:
        self.margin = margin

    def begin(self, state: SearchState) -> None:
        """Attach the optimiser to one search."""
        self._state = state

    def evaluate(self, points: Array) -> Array:
        """Evaluate the margin at points of the parameter space, and remember them."""
        return self._state.add(points, self.margin(points) if len(points) else np.zeros(0))

    def least_margin(
        self, scaling: Scaling, starts: Array, spread: float, tolerance: float
    ) -> tuple[Array, Array]:
        """Minimise the margin until a point is accepted. Returns the points and their margins."""
        return minimise(
            lambda x, _: self.margin(x),
            scaling,
            starts,
            spread=spread,
            tolerance=tolerance,
            goal=0.0,
        )

    def climb(
        self,
        scaling: Scaling,
        starts: Array,
        signs: Array,
        records: dict[float, float],
        rival: bool,
    ) -> Array:
        """Send a population from each start, and return the best point of each.

        `records` has the best value so far for each sign. `rival` is set from the second round on.
        The fitness is the larger of the margin and the shortfall from the value to beat, so it is
        negative exactly at accepted points that beat it (the method of centres). That value is
        the population's own best, or with `rival` the best of all.
        """
        state = self._state
        distance = np.linalg.norm((starts - state.centre) @ scaling.inverse.T, axis=1)
        populations = CMAES(scaling, starts, 0.5 + 0.01 * distance, state.rng)
        record = np.array([records[sign] for sign in signs])
        to_beat = record.copy() if rival else np.minimum(signs * state.target(starts), record)
        tops = starts.copy()
        waited = np.zeros(len(starts))
        far = signs * state.target(state.centre[None]) + [state.far[sign] for sign in signs]
        patience = 20 + 6 * scaling.size
        for _ in range(
            min(100 + 80 * scaling.size, _MOST_READ // (len(starts) * populations.population) + 200)
        ):
            points, read, moved = populations.sample()
            label = populations.label
            margins = np.full(read.shape, np.inf)
            values = state.target(points.reshape(-1, points.shape[2])).reshape(read.shape)
            height = signs[label, None] * np.clip(np.nan_to_num(values), -1e150, 1e150)
            unit = np.maximum(state.unit, height.std(axis=1))
            margins[read] = self.evaluate(points[read])
            reached = np.where(read & (margins <= 0), height, -np.inf)
            winner = np.arange(len(label)), reached.argmax(axis=1)
            gain = reached[winner] - to_beat[label]
            tops[label[gain > 0]] = points[winner][gain > 0]
            to_beat[label] = np.maximum(to_beat[label], reached[winner])
            waited[label] = np.where(gain > state.tolerance * state.unit, 0, waited[label] + 1)
            for sign in records:
                record[signs == sign] = max(
                    records[sign], to_beat[signs == sign].max(initial=-np.inf)
                )
            fitness = np.maximum(margins, (to_beat[label, None] - height) / unit[:, None])
            populations.update(fitness + 0.1 * moved / (1 + populations.spread[:, None]))
            behind = (record[label] - to_beat[label]) / state.unit + np.maximum(
                fitness.min(axis=1), 0
            )
            # Near a pole of the target, a tiny population still spans a wide range of values.
            spread = np.maximum(populations.spread, height.std(axis=1) / state.unit)
            if not populations.keep(
                (spread > state.tolerance)
                & (populations.spread < 1e3 * FAR)
                & (behind < 8 * spread)
                & (waited[label] < patience)
                & (record[label] <= far[label])
            ):
                break
        return tops
