"""SPUR1, a test that is robust to misspecification.

Andrews and Kwon, "Misspecified Moment Inequality Models: Inference and Diagnostics", as coded for
Canay, Illanes and Velez, "A User's Guide for Inference in Models Defined by Moment Inequalities".
It covers the values that satisfy every inequality after the least common relaxation.

1. R is the least value of the largest t value, and the statistic is ``(max t - R)+``.
2. Each draw's noise in R is A*, the least of `_relaxation` where the statistic is at most kappa.
3. At the value tested, keep the inequalities that are near the largest.
4. The critical value is the quantile of ``(largest kept noise - A*)+``.
"""

from dataclasses import dataclass, field

import numpy as np

from ..inference.base import MethodInfo, Question
from ..inference.options import SharedOptions, option
from ..inference.resampled import ProjectedMethod, default_kappa
from ..numerics.base import Array
from ..numerics.search.optimiser import EvolutionStrategy
from ..numerics.search.projection import ProjectionSearch
from ..numerics.solvers.random_search import minimise_together
from ..numerics.space import ParameterFunction
from ..support import checks
from ..support.notes import Note

_LEAST_SPREAD = 1e-6  # a floor on the standard deviation of a moment's draws
_POOL = 150  # points for each parameter, at which every draw's relaxation is tried


@dataclass(frozen=True)
class SpurOptions(SharedOptions):
    """The options of SPUR1. `kappa` is by default ``sqrt(log n)``.

    `most_spread` caps the standard deviations in step 3. The cap is not in the paper. Without it,
    rare events keep inequalities that are very slack.
    """

    kappa: float | None = option(None)
    most_spread: float = field(default=3.0, metadata={"published": np.inf})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.most_spread != np.inf:
            checks.between("most_spread", self.most_spread, 0)


def _spread(draws: Array) -> Array:
    """Give the standard deviation over the draws, which are on the last axis."""
    return np.maximum(draws.std(axis=-1, keepdims=True), _LEAST_SPREAD)


class Spur(ProjectedMethod):
    """The test SPUR1. With nothing hypothesised it is the plain test of the largest t value."""

    info = MethodInfo("SPUR1", "Andrews and Kwon", SpurOptions, recentred=True)
    options: SpurOptions
    bootstraps = True
    studentizes = True

    @property
    def kappa(self) -> float:
        """The tuning parameter."""
        return self.options.kappa or default_kappa(self.problem)

    def _resampled(self, points: Array) -> tuple[Array, Array]:
        """Give the sample's and the resamples' t values, with an equality as two inequalities.

        The shapes are (inequalities, points, 1) and (inequalities, points, draws).
        """
        t, deviation, ratio = self.draws.at(points)
        drawn = t + deviation if ratio is None else (t + deviation) * ratio
        twice = self.problem.equality
        return np.concatenate([t, -t[twice]]), np.concatenate([drawn, -drawn[twice]])

    def _statistic(self, points: Array) -> Array:
        """Step 1: give the largest t value less its minimum over all parameters: (points,)."""
        return np.maximum(self.statistic.at(points) - self.misfit.least, 0)

    def _relaxation(self, points: Array) -> Array:
        """Give each draw's noise in the relaxation that each point needs: (points, draws)."""
        t, drawn = self._resampled(points)
        kappa = self.kappa
        noise = drawn - t
        violated = np.maximum(t, 0)
        tolerance = kappa * _spread(np.maximum(drawn, 0) - np.maximum(drawn.max(axis=0), 0))
        moved = t + kappa * np.where(noise <= 0, 1, -1) * _spread(drawn)
        change = np.maximum(moved + noise, 0) - np.maximum(moved, 0)
        behind = violated - self.misfit.least - tolerance
        candidate = (behind <= 0) & (violated >= violated.max(axis=0) - tolerance)
        relaxation = np.maximum(
            np.where(candidate, change, np.inf).min(axis=0), (change + behind).max(axis=0)
        )
        return np.where(self._statistic(points)[:, None] <= kappa, relaxation, np.inf)

    def prepare(self) -> None:
        """Step 2: find A* for each draw. The search is wide, as too high a value over-rejects.

        There is no grid of parameter values. All the draws share one random search, which starts
        from a pool of points where the statistic is at most kappa.
        """
        super().prepare()
        scaling = self.problem.scaling
        best = self.misfit.points
        size = len(self.problem.centre)
        # Find each parameter's extremes in the set where the statistic is at most kappa.
        edge = [best]
        for j in np.flatnonzero(~scaling.space.pinned).tolist():
            near = ProjectionSearch(
                EvolutionStrategy(lambda at: self._statistic(at) - self.kappa),
                ParameterFunction.coordinate(j, size),
                scaling,
                best,
                (1e3, 1e3),
                1e-2,
            )
            edge.append(near.run(gaps=False).accepted[[0, -1]])
        corners = np.vstack(edge)
        # Fill that set with random points on the lines between those extremes.
        rng = np.random.default_rng(0)
        pairs = rng.integers(len(corners), size=(2, _POOL * scaling.size))
        share = rng.random((_POOL * scaling.size, 1))
        between, inside = scaling.repair(
            share * corners[pairs[0]] + (1 - share) * corners[pairs[1]]
        )
        self._least_relaxation = minimise_together(
            lambda at: np.concatenate([self._relaxation(at[part]) for part in self.parts(at)]),
            scaling,
            np.vstack([corners, between[inside]]),
            self.kappa,
            lambda least: np.arange(len(least)),
        )[1]

    def statistic_and_draws(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics and their draws: steps 3 and 4."""
        t, drawn = self._resampled(points)
        if question.restrictions == 0:
            # The specification test is not recentred: it is plain moment selection.
            selected = np.where(t >= -self.kappa, drawn - t, 0)
            return np.maximum(t.max(axis=0)[:, 0], 0), selected.max(axis=0)
        spread = np.minimum(
            _spread(drawn - np.maximum(drawn.max(axis=0), 0)), self.options.most_spread
        )
        kept = np.maximum(t.max(axis=0), 0) - t <= self.kappa * spread
        largest = np.where(kept, drawn - t, -np.inf).max(axis=0)
        return self._statistic(points), np.maximum(largest - self._least_relaxation, 0)

    def starts(
        self, target: ParameterFunction, question: Question
    ) -> tuple[Array, tuple[float, float]]:
        """Start from the best fit too."""
        points, reach = super().starts(target, question)
        return np.vstack([self.misfit.points, points]), reach

    def departures(self) -> list[Note]:
        """Say so if the cap on the standard deviations binds at the best fit."""
        drawn = self._resampled(self.misfit.points[:1])[1]
        capped = _spread(drawn - np.maximum(drawn.max(axis=0), 0)).max() > self.options.most_spread
        text = self.info.departure("the threshold for keeping a slack inequality is capped")
        notes = [Note(f"{text}.")] if capped else []
        return notes + super().departures()
