"""The bootstrap draws of a profiled test, each of which is a minimisation over the null.

Only the draws near the quantile matter to a test, so the rest are left at upper bounds.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..numerics.base import Array, chunks
from ..numerics.search.starts import scatter
from ..numerics.solvers.random_search import minimise_together
from ..numerics.space import Scaling
from ..resampling.draws import Draws, HeldDraws, Resampled
from .answers import TIE
from .least import Minimum
from .linearised_draws import LinearisedDraws
from .resampled import IN_CACHE, allowed_above, upper_quantile
from .statistics import MMMStatistic, Statistic

_UNDERSHOOT = 1e-7  # a draw is solved to this much below a threshold, so that it is clearly under


class ProfiledDraws:
    """The draws ``min(cap, minimum over the null) - shift`` of a profiled statistic: (draws,).

    `values` starts as upper bounds. A draw is minimised only when it could affect a quantile, and
    only until it is clearly below that. ``solve(index, goal)`` minimises the draws in `index`, and
    may stop each once it is below its goal.
    """

    def __init__(
        self,
        bounds: Array,
        solve: Callable[[Array, Array], Array] | None,
        cap: Array | float = np.inf,
        shift: Array | float = 0.0,
    ) -> None:
        self._solve = solve
        self._shift = np.broadcast_to(shift, bounds.shape)
        self.values = np.minimum(bounds, cap) - shift
        self._floor = np.full(len(bounds), np.inf if solve else -np.inf)  # exact if above this

    def settle(self, threshold: float, among: Array | None = None) -> None:
        """Minimise each draw that may reach `threshold`, until it is exact or below that."""
        wanted = (self.values >= threshold) & (self.values > 0) & (self._floor > threshold)
        index = np.flatnonzero(wanted) if among is None else among[wanted[among]]
        if len(index) and self._solve:
            goal = np.maximum(threshold + self._shift[index] - _UNDERSHOOT, 0)
            minima = self._solve(index, goal)
            self.values[index] = np.minimum(self.values[index], minima - self._shift[index])
            stopped = self.values[index] < threshold
            self._floor[index] = np.where(stopped, threshold, -np.inf)

    def settle_for(self, statistic: float, alpha: float) -> None:
        """Make exact the draws that a statistic's p-value and critical value depend on."""
        # One pass is enough if the quantile turns out to be above a guess.
        guess = min(0.6 * self.quantile(alpha), statistic - TIE if statistic > 0 else np.inf)
        self.settle(guess)
        if self.quantile(alpha) < guess:
            self.settle(self.lower_quantile(alpha))

    def settled_quantile(self, alpha: float) -> float:
        """Give the quantile, by minimising only the draws that can reach it."""
        self.settle(self.lower_quantile(alpha))
        return self.quantile(alpha)

    def quantile(self, alpha: float) -> float:
        """Give the quantile of the values so far, which is an upper bound on the true quantile."""
        return float(upper_quantile(self.values, alpha))

    def lower_quantile(self, alpha: float, floor: float = 0.0) -> float:
        """Give a lower bound on the quantile, by minimising the draws with the highest bounds.

        If that bound would be under `floor` we give zero, which saves minimising to the end.
        """
        above = allowed_above(len(self.values), alpha)
        top = np.argsort(-self.values, kind="stable")[: 2 * above + 20]
        self.settle(floor, top)
        bound = float(np.sort(self.values[top])[-1 - above])
        return bound if bound >= floor else 0.0


class SmallerQuantile(ProfiledDraws):
    """Combines two sets of draws so that every quantile is the smaller of their two quantiles."""

    def __init__(self, exact: Array, other: ProfiledDraws) -> None:
        self._exact = np.sort(exact)
        self._other = other

    @property
    def values(self) -> Array:  # type: ignore[override]
        """The smaller of the two at each rank."""
        return np.minimum(self._exact, np.sort(self._other.values))

    def settle(self, threshold: float, among: Array | None = None) -> None:
        """Make exact every draw that is at least `threshold`."""
        self._other.settle(threshold, among)

    def lower_quantile(self, alpha: float, floor: float = 0.0) -> float:
        """Bound the quantile from below, or give zero for a bound under `floor`."""
        exact_quantile = float(upper_quantile(self._exact, alpha))
        return (
            min(exact_quantile, self._other.lower_quantile(alpha, floor))
            if exact_quantile >= floor
            else 0.0
        )


def has_linearised_draws(statistic: Statistic) -> bool:
    """Say whether held draws are minimised by `LinearisedDraws`."""
    problem = statistic.problem
    is_nonlinear = problem.has_slopes and not problem.structure.is_linear
    return is_nonlinear and isinstance(statistic, MMMStatistic)


class PenalisedDraws:
    """Evaluates and minimises the statistic of each draw's ``deviation + t / kappa``.

    `is_exact` is as in `LinearisedDraws`, and `width` is how many numbers one point's draws take.
    """

    def __init__(
        self,
        statistic: Statistic,
        source: Draws | HeldDraws,
        kappa: float,
        width: int,
        is_exact: bool,
    ) -> None:
        self._is_exact = is_exact
        self._statistic = statistic
        self._source = source
        self._kappa = kappa
        self._width = width

    def _shifted(self, drawn: Resampled) -> Array:
        values = drawn.deviation + drawn.t / self._kappa
        return values if drawn.ratio is None else values * drawn.ratio

    def at(self, points: Array) -> Array:
        """Evaluate every draw at every point: (points, draws)."""
        batches = (points[part] for part in chunks(len(points), self._width, IN_CACHE))
        return np.concatenate(
            [self._statistic(self._shifted(self._source.at(batch)), batch) for batch in batches]
        )

    def solve(
        self,
        index: Array,
        starts: Array,
        scaling: Scaling,
        goal: Array | float = 0.0,
        hard: bool = False,
    ) -> tuple[Array, Array]:
        """Minimise the draws in `index` together, each from its own start, down to `goal`."""
        source = self._source
        slopes = self._source.derivatives
        return self._statistic.minimise(
            lambda at, which: self._shifted(source.paired(at, index[which])),
            starts,
            scaling,
            goal,
            hard,
            (lambda at, which: slopes(at, index[which], self._kappa)) if slopes else None,
        )

    def minimised(
        self, minimum: Minimum, cap: Array | float = np.inf, shift: Array | float = 0.0
    ) -> ProfiledDraws:
        """Set up each draw's minimisation over the null.

        A curved null also has a minimum over its tangent plane, and each draw is the larger of the
        two.
        """
        bounds, solve = self._search(minimum, cap, shift)
        if minimum.flat is None or minimum.flat.scaling is minimum.scaling:
            return ProfiledDraws(bounds, solve, cap, shift)
        searches = (bounds, solve), self._search(minimum.flat, cap, shift)

        def larger(index: Array, goal: Array) -> Array:
            least = np.array([bounds[index] for bounds, _ in searches])
            for minima, (_, solve) in zip(least, searches, strict=True):
                if solve and (todo := minima > goal).any():
                    minima[todo] = np.minimum(minima[todo], solve(index[todo], goal[todo]))
            return least.max(axis=0)

        return ProfiledDraws(np.maximum(bounds, searches[1][0]), larger, cap, shift)

    def least_of_each(self, minimum: Minimum) -> Array:
        """Minimise every draw fully, from each separate local minimum of the sample: (draws,).

        A test that subtracts these would reject too often if they were too large.
        """
        source = self._source
        scaling = minimum.scaling
        problem = self._statistic.problem
        least = self.at(minimum.others).min(axis=0)
        if isinstance(source, HeldDraws) and has_linearised_draws(self._statistic):
            for fit in np.unique(np.vstack([minimum.minimisers[:1], problem.modes[1:]]), axis=0):
                draws = LinearisedDraws(problem, source, self._kappa, scaling, fit, self._is_exact)
                least = np.minimum(least, draws.solve_all())
            return least
        rng = np.random.default_rng(0)
        around = scatter(scaling, minimum.others, 30 * scaling.size, rng, far=False)
        pool = np.vstack([minimum.others, around])
        starts, least = minimise_together(self.at, scaling, pool, 3 * self._kappa, np.flatnonzero)
        fits = [np.tile(point, (len(least), 1)) for point in minimum.others[:3]]
        for start in [starts, *fits] if problem.smooth else []:
            if len(todo := np.flatnonzero(least > 0)):
                _, values = self.solve(todo, start[todo], scaling, hard=True)
                least[todo] = np.minimum(least[todo], values)
        return least

    def _search(
        self, minimum: Minimum, cap: Array | float, shift: Array | float
    ) -> tuple[Array, Callable[[Array, Array], Array] | None]:
        """Start each draw from the one of the sample's minimisers at which it is lowest.

        Returns the draws' values there, which are upper bounds, and the `solve` of `ProfiledDraws`.
        That is None if the null is a single point.
        """
        source = self._source
        problem = self._statistic.problem
        bounds = self.at(minimum.others)
        scaling = minimum.scaling
        if not scaling.size:
            return bounds.min(axis=0), None
        if isinstance(source, HeldDraws) and has_linearised_draws(self._statistic):
            draws = LinearisedDraws(
                problem, source, self._kappa, scaling, minimum.minimisers[0], self._is_exact
            )
            return bounds.min(axis=0), draws.solve
        if not problem.smooth:
            # Step functions have no slopes, so the draws share one random search.
            def highest(least: Array) -> Array:
                return np.argsort(shift - np.minimum(least, cap), kind="stable")[: len(least) // 4]

            @cache
            def pooled() -> Array:
                draws = self.at
                radius = 3 * self._kappa
                return minimise_together(
                    draws, scaling, minimum.others, radius, highest, problem.low_budget
                )[1]

            return bounds.min(axis=0), lambda index, _: pooled()[index]
        starts = minimum.others[bounds.argmin(axis=0)]
        least = bounds.min(axis=0)
        moves = minimum.moves
        # Also try each draw's minimiser from the last null that was tested.
        if moves is not None and len(known := np.flatnonzero(moves.any(axis=1))):
            points, inside = scaling.repair(minimum.anchor + moves[known])
            values = self._statistic(self._shifted(source.paired(points, known)), points)
            better = inside & (values < least[known])
            least[known[better]] = values[better]
            # Such a start may lead to another local minimum than the test finds.
            if problem.is_linear and scaling.space.is_polyhedron:
                starts[known[better]] = points[better]

        def solve(index: Array, goal: Array) -> Array:
            points, values = self.solve(index, starts[index], scaling, goal)
            if moves is not None:
                moves[index] = points - minimum.anchor
            return values

        return least, solve
