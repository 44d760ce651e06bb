"""Exact inference on a linear quantile, by counting.

It follows the idea of Chernozhukov, Hansen and Jansson, "Finite Sample Inference for Quantile
Regression Models". The construction for brackets is not from a paper.

1. At the true line, the number of outcomes below it in a cell of n rows is Binomial(n, tau). That
   number lies between the counts of upper edges below the line and of lower edges at or below it.
2. Each of K independent cells gets the tail ``a = (1 - (1 - alpha)^(1/K)) / 2`` on either side.
3. A line is accepted if no count is in its tail. That keeps it between two order statistics.
4. An interval is the range of a coefficient over the accepted lines, so all hold at once.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from ...exceptions import InputError
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import Method, MethodInfo, Question, Settings
from ...inference.estimate import IdentifiedInterval, SetEstimate
from ...inference.options import Options
from ...inference.projection import PointTest, confidence_set, test_by_projection
from ...numerics.base import Array, chunks
from ...numerics.search.inversion import FAR, Evaluations
from ...numerics.search.starts import feasible
from ...numerics.space import Constraint, ParameterFunction, Scaling
from ...support.notes import Note
from .branch_and_bound import QuantileBranchAndBound, Ranks
from .cells import TOUCHES

_SMALLEST = 1e-300  # the smallest tail probability that is told apart from zero
_HALVINGS = 8  # bisections for a p-value, where each one needs a branch and bound
# Shown if the branch and bound ran out of its budget.
_STOPPED = Note(
    "The search stopped at its limit of work, so the answer is valid, but more conservative than "
    "it need be"
)
# Shown for a nonlinear function or constraint.
_SEARCHED = Note("Found by a search, as it is not linear")


class Binomial(Method):
    """The test of a quantile regression's counts."""

    info = MethodInfo(
        "Binomial",
        "Chernozhukov, Hansen and Jansson",
        Options,
        "all coefficients at once",
        short_share=0.25,
    )

    def __init__(self, lines: QuantileBranchAndBound, options: Options, settings: Settings) -> None:
        if settings.n_draws is not None:
            raise InputError("Method 'binomial' draws nothing, so it takes no n_draws.")
        self.lines = lines
        self._model = lines.model
        self.options = options
        self.settings = settings
        self.estimate = _PassingLines(self)

    @cached_property
    def _tails(self) -> list[tuple[int, Array, Array]]:
        """Step 1: tabulate each cell's binomial tails.

        Each table has its first count j, and from there on ``P(X <= j)`` and ``P(X >= j)``.
        """
        tau = self._model.tau
        tables = []
        for size in self._model.sizes.astype(np.int64):
            reach = 40 * np.sqrt(size * tau * (1 - tau)) + 200  # beyond it the tails underflow
            counts = np.arange(
                max(int(size * tau - reach), 0), min(int(size * tau + reach), size) + 1
            )
            below = scipy.special.betainc(size - counts, counts + 1, 1 - tau)
            above = scipy.special.betainc(counts, size - counts + 1, tau)
            tables.append(
                (
                    int(counts[0]),
                    np.where(counts < size, below, 1.0),
                    np.where(counts > 0, above, 1.0),
                )
            )
        return tables

    def tail(self, alpha: float) -> float:
        """Step 2: give the probability allowed in each tail. Overlapping cells use Bonferroni."""
        cells = len(self._model.cells)
        per_cell = -np.expm1(np.log1p(-alpha) / cells) if self._model.disjoint else alpha / cells
        return float(per_cell) / 2

    def _pvalue(self, tail: Array) -> Array:
        """Give the level alpha at which each of some tail probabilities is just allowed."""
        cells = len(self._model.cells)
        both = np.minimum(2 * tail, 1.0)
        with np.errstate(divide="ignore"):
            return (
                -np.expm1(cells * np.log1p(-both))
                if self._model.disjoint
                else np.minimum(cells * both, 1)
            )

    def ranks(self, tail: float) -> Ranks:
        """Step 3: give the least and the most counts whose tails are at least this."""
        least = [first + np.searchsorted(below, tail) for first, below, _ in self._tails]
        most = [
            first + np.searchsorted(-above, -tail, "right") - 1 for first, _, above in self._tails
        ]
        return Ranks(np.array(least), np.array(most))

    def _misfit(self, question: Question) -> float:
        """Give the least statistic, if it is to be subtracted."""
        return -scipy.special.ndtri(self.best[2]) if question.recenter else 0.0

    def _least_tail(self, question: Question) -> float:
        """Give the smallest tail probability that is accepted, after any recentring."""
        tail = self.tail(question.alpha)
        misfit = self._misfit(question)
        return (
            max(scipy.special.ndtr(scipy.special.ndtri(tail) - misfit), _SMALLEST)
            if misfit
            else tail
        )

    def accepting(self, question: Question) -> Ranks:
        """Give the counts that are accepted at a level."""
        return self.ranks(np.nextafter(self._least_tail(question), 1))

    def _decisions(self, tails: Array, alpha: float, misfit: float) -> TestBatch:
        """Decide from each line's smallest tail probability, reported as a normal deviate."""
        statistic = np.maximum(-scipy.special.ndtri(np.clip(tails, _SMALLEST, 0.5)), 0) + 0.0
        critical = np.full(len(tails), misfit - scipy.special.ndtri(self.tail(alpha)))
        tails = scipy.special.ndtr(misfit - statistic) if misfit else tails
        return TestBatch.decide(statistic, critical, self._pvalue(tails), alpha)

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Test each line by its smallest tail probability, over all cells and both sides."""
        model = self._model
        tails = np.ones(len(points))
        room = TOUCHES * self._model.spread
        for rows, (first, below, above) in zip(model.cells, self._tails, strict=True):
            lo, hi = model.ends[:, rows]
            mass = model.mass[rows]
            for part in chunks(len(points), len(rows)):
                line = points[part] @ model.regressors[:, rows]
                for table, counts in (
                    (below, (lo - room <= line) @ mass),
                    (above, (hi + room < line) @ mass),
                ):
                    places = np.clip(counts.astype(np.int64) - first, 0, len(table) - 1)
                    tails[part] = np.minimum(tails[part], table[places])
        return self._decisions(tails, question.alpha, self._misfit(question))

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Step 4: find the range of a function over the accepted lines."""
        ranks = self.accepting(question)
        if target.slope is None or not self.lines.scaling.space.is_polyhedron:
            return self.searched(target, ranks, question).noting(_SEARCHED)
        interval, settled = self.lines.interval(target, ranks)
        accepted = ConfidenceSet([(interval.lower, interval.upper)] if interval else [])
        return accepted if settled else accepted.noting(_STOPPED)

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test the line that suits the null best."""
        alpha = question.alpha
        hints = question.hints
        if not self.estimate.allows(null):
            return TestBatch.impossible()
        scaling = self.lines.scaling.within(null)
        if not scaling.space.is_polyhedron:
            seeds = self._seeds(self.accepting(question))
            seeds = seeds if hints is None else np.vstack([seeds, hints])
            return test_by_projection(_Passing(self, question), scaling, seeds, alpha).noting(
                _SEARCHED
            )
        (tail, _), _, settled = self._greatest_tail(
            null, self._least_tail(question) if null else self.tail(alpha)
        )
        decision = self._decisions(np.array([tail]), alpha, self._misfit(question) if null else 0.0)
        return decision if settled else decision.noting(_STOPPED)

    has_dear_intervals = True

    def projects_one_test(self, targets: Sequence[ParameterFunction]) -> bool:
        """Every interval is a range over the same accepted lines."""
        return True

    def deciding_point(self, null: Sequence[Constraint], decision: TestBatch) -> Array | None:
        """Give a line in the null whose least tail is greatest."""
        if decision.points is not None:
            return decision.points[0]
        _, ranks, _ = self._greatest_tail(null, self.tail(self.settings.alpha))
        point = self.lines.least(np.zeros(len(self.lines.scaling.scale)), ranks, null).point
        if point is None:
            return None
        return self.lines.scaling.within(null).repair(point[None])[0][0]

    # The searches for the best line and for nonlinear functions.

    @cached_property
    def _levels(self) -> Array:
        """Every value that a line's least tail can take, up to a half."""
        tails = np.concatenate([each for _, *both in self._tails for each in both])
        return np.unique(np.clip(tails, _SMALLEST, 0.5))

    def _greatest_tail(
        self, null: Sequence[Constraint], decisive: float
    ) -> tuple[tuple[float, float], Ranks, bool]:
        """Find, by bisection, the line in the null whose smallest tail probability is greatest.

        Returns upper and lower bounds on that probability, the ranks of the lower one, and whether
        the decision is certain. Where a search is cut short, the null gets the benefit of the
        doubt.
        """
        levels = self._levels
        zero_slope = np.zeros(len(self.lines.scaling.scale))
        low = 0
        high = len(levels) - 1
        settled = True
        # The first trial settles the decision, and the second tries the greatest level of all.
        first_trials = [int(np.searchsorted(levels, decisive, "right")), high]
        for turn in range(len(levels) if self.lines.is_polyhedron else _HALVINGS + 2):
            if low == high:
                break
            middle = first_trials[turn] if turn < 2 else (low + high + 1) // 2
            if low < middle <= high:
                bound = self.lines.least(
                    zero_slope, self.ranks(levels[middle]), null, 0.2 if turn else 1
                )
                low, high = (middle, high) if bound.value < np.inf else (low, middle - 1)
                settled = settled and (bound.settled or turn > 0)
        return (float(levels[high]), float(levels[low])), self.ranks(levels[low]), settled

    @cached_property
    def best(self) -> tuple[Ranks, bool, float]:
        """The identified set's ranks, whether the moments hold there, and its least tail."""
        zero_slope = np.zeros(len(self.lines.scaling.scale))
        ranks = self.lines.sample_ranks
        if self.lines.least(zero_slope, ranks).value < np.inf:
            return ranks, True, 0.5
        (_, low), ranks, _ = self._greatest_tail([], 0.25)
        return ranks, False, low

    def prepare(self) -> None:
        """Find the best fit."""
        _ = self.estimate.centre

    def _seeds(self, ranks: Ranks) -> Array:
        """Give starting points: the centre, the corners at some ranks, and the points halfway."""
        corners = self.lines.corners([ranks])
        return np.vstack([self.estimate.centre, (corners + self.estimate.centre) / 2, corners])

    def searched(
        self, target: ParameterFunction, ranks: Ranks, question: Question
    ) -> ConfidenceSet:
        """Find the range of a nonlinear function over the lines that pass at some ranks."""
        accepted = confidence_set(
            _Passing(self, question, ranks),
            target,
            self.lines.scaling,
            self._seeds(ranks),
            question.alpha,
            (FAR, FAR),
        )
        return ConfidenceSet(accepted.pieces, image=accepted.image)

    def notes(self) -> list[Note]:
        """Say what the intervals cover."""
        text = (
            "The intervals cover all coefficients at once, in a sample of any size, so each is "
            "conservative."
        )
        notes = [Note(text)]
        if self.options.as_published:
            notes.append(Note("For brackets this test has no published form."))
        return [*notes, *self.options.describe()]


class _Passing(PointTest):
    """The test as a search sees it. Without `ranks`, it uses those of the level asked for."""

    smallest_pvalue = 1e-12

    def __init__(self, method: Binomial, question: Question, ranks: Ranks | None = None) -> None:
        self._method = method
        self._question = question
        self._ranks = ranks

    def critical_value(self, alpha: float) -> None:
        return None

    def decisions(self, points: Array, alpha: float) -> TestBatch:
        return self._method.test_points(points, self._question.at(alpha))

    def evaluate(self, points: Array, alpha: float) -> Evaluations:
        margin = self._method.lines.distance(
            points, self._ranks or self._method.accepting(self._question.at(alpha))
        )
        return Evaluations(margin, margin > 2, margin[:, None])


class _PassingLines(SetEstimate):
    """The lines at which the sample moments hold, or else those with the greatest p-value."""

    def __init__(self, method: Binomial) -> None:
        self._method = method
        self.lines = method.lines

    @property
    def holds(self) -> bool:
        """Whether the sample moments hold somewhere."""
        return self._method.best[1]

    @property
    def scaling(self) -> Scaling:
        """The parameter space, with units for searching it."""
        return self.lines.scaling

    @cached_property
    def centre(self) -> Array:
        """A line that fits the data as well as any."""
        point = self.lines.least(np.zeros(len(self.scaling.scale)), self._method.best[0]).point
        return feasible(self.scaling, (self.lines.model.level if point is None else point)[None])[0]

    def interval(self, target: ParameterFunction) -> IdentifiedInterval:
        """Find the range of a function over the lines at which the sample moments hold."""
        if target.slope is not None and self.scaling.space.is_polyhedron:
            interval = self.lines.interval(target, self._method.best[0], effort=0.5)[0]
        elif image := self._method.searched(target, self._method.best[0], Question(0.5)).pieces:
            interval = IdentifiedInterval(
                image[0][0], image[-1][1], self.centre[None].repeat(2, axis=0)
            )
        else:
            interval = None
        value = float(target(self.centre[None])[0])
        return interval or IdentifiedInterval(value, value, self.centre[None].repeat(2, axis=0))

    def why_empty(self) -> str:
        """Explain an empty confidence set."""
        return " No line has that quantile in every cell."

    def notes(self) -> list[Note]:
        """Say so if the sample moments hold nowhere."""
        text = (
            "The sample moments hold at no parameter value, so identified_set is "
            "where the p-value is greatest."
        )
        return [] if self.holds else [Note(text, minor=True)]
