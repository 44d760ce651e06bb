"""The tests, applied to a model. Every nuisance parameter must be eliminated exactly."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...exceptions import InputError, listing
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import MethodInfo, MomentMethod, Question, Settings
from ...inference.elimination import Elimination, eliminable
from ...inference.problem import Problem
from ...inference.projection import PointTest, invert_after_elimination
from ...inference.requirements import require_draws, require_invertible, require_room
from ...inference.statistics import MaxStatistic
from ...numerics.base import Array
from ...numerics.search.inversion import Evaluations
from ...numerics.space import Constraint, ParameterFunction
from .hybrid import Dual, HybridOptions, ListedVertices, SimplexVertices

_DRAWS = 10_000  # the default number of least favourable draws
# Each variant's name in a summary.
_LABELS = {
    "hybrid": "ARP hybrid",
    "conditional": "ARP conditional",
    "least_favorable": "ARP least favourable",
}
_CLEARLY_REJECTED = 8.0  # a larger statistic could pass only at a tie between two vertices


class AndrewsRothPakes(MomentMethod):
    """The tests of the paper's section 3."""

    info = MethodInfo("ARP", "Andrews, Roth and Pakes", HybridOptions, conditional=True)
    options: HybridOptions

    def __init__(self, problem: Problem, options: HybridOptions, settings: Settings) -> None:
        super().__init__(problem, options, settings)
        require_invertible(problem, "Method 'arp'", inverts=False)
        self.statistic = MaxStatistic(problem)
        space = problem.space
        linear = bool((eliminable(problem, space, space.pinned) | space.pinned).all())
        self.info = replace(self.info, label=_LABELS[options.variant], has_spec_test=linear)
        if options.variant != "conditional":
            self.n_draws = settings.n_draws or _DRAWS
            require_room(self.n_draws, problem.given)
        elif settings.n_draws is not None:
            raise InputError("variant='conditional' draws nothing, so it takes no n_draws.")

    def check_level(self, alpha: float) -> None:
        """Refuse a level that the draws are too few to resolve."""
        require_draws(self.n_draws, alpha / (10 if self.options.variant == "hybrid" else 1))

    @cached_property
    def _noise(self) -> Array:
        shape = self.n_draws or 0, len(self.problem.equality)
        return np.random.default_rng(self.settings.seed).standard_normal(shape)

    def _require_eliminated(self, left: Array, searched: Array) -> None:
        """Refuse if the elimination has `left` any parameter but the one that is searched over."""
        if left.sum() > searched.any() or (left & ~searched).any():
            names = np.array(self.settings.names)[
                left & ~searched if (left & ~searched).any() else left
            ]
            raise InputError(
                "Method 'arp' needs every nuisance parameter to enter linearly, with a coefficient "
                f"that has no sampling error. That fails for {listing(names)}. Use method='rcc' or "
                "'mr'."
            )

    def tests(
        self, reduced: Elimination, points: Array, question: Question, duals: dict[bytes, Dual]
    ) -> tuple[TestBatch, Array]:
        """Test some points. `duals` caches the last dual program, with its draws.

        Also returns (points, 2), for a search: the label of the best vertex, and the statistic
        above which a point is clearly rejected.
        """
        decisions = []
        guides = []
        alpha = question.alpha
        least = self.misfit.least if self.recentring(question) else 0.0
        for point in points:
            rows = reduced.programs(point[None]).balanced()
            # An equality is two inequalities.
            y, root, slopes = (
                np.concatenate([array, -array[rows.equality]])
                for array in (rows.offset[0], _symmetric(rows.root[0]), rows.free[0])
            )
            key = (np.round(np.hstack([root, slopes]), 10) + 0.0).tobytes()
            if key not in duals:
                duals.clear()
                has_no_nuisance = not slopes.shape[1] and root.any(axis=1).all()
                duals[key] = (
                    ListedVertices(np.eye(len(y)), root, self._noise)
                    if has_no_nuisance
                    else SimplexVertices(slopes, root, self._noise)
                )
            dual = duals[key]
            decision, label = dual.test(y[None], alpha, self.options.variant)
            if least and decision.pvalue[0] <= alpha:  # recentred, every inequality is relaxed
                relaxed = dual.test((y - least * dual.errors)[None], alpha, self.options.variant)[0]
                critical = relaxed.critical_value + least
                decision = TestBatch.decide(
                    decision.statistic, critical, np.maximum(relaxed.pvalue, decision.pvalue), alpha
                )
            clearly_rejected = (
                dual.cap(alpha) + 1 if self.options.variant == "hybrid" else _CLEARLY_REJECTED
            )
            decisions.append(decision)
            guides.append([label[0], clearly_rejected + least])
        return TestBatch.join(decisions), np.array(guides)

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Test whole parameter vectors, which leaves no nuisance parameter."""
        whole = Elimination(self.problem, self.problem.space, np.zeros(points.shape[1], dtype=bool))
        return self.tests(whole, points, question, {})[0]

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test the constraints, as further rows with no noise."""
        if not self.estimate.allows(null):
            return TestBatch.impossible()
        problem = self.problem
        space = self.problem.space.restrict(null)
        reduced = Elimination(problem, space, eliminable(problem, space, space.pinned))
        self._require_eliminated(~reduced.eliminated & ~space.pinned, np.zeros_like(space.pinned))
        duals: dict[bytes, Dual] = {}
        point = reduced.outer(problem.centre[None])
        decision, _ = self.tests(reduced, point, question.about(null), duals)
        if not question.with_draws:
            return decision
        (dual,) = duals.values()
        return replace(decision, draws=dual.draws)

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Invert the test of ``target == value``."""

        def test_of(reduced: Elimination) -> PointTest:
            left = ~reduced.eliminated & ~self.problem.space.pinned
            self._require_eliminated(left, target.uses & (reduced.slot < 0))
            return _Inversion(self, reduced, question.about(target))

        return invert_after_elimination(self, target, question, test_of)


def _symmetric(root: Array) -> Array:
    """Turn a root into the symmetric one, so that the same normals give draws that move smoothly.

    Eigenvectors flip and swap between nearby points, and the critical value would jitter.
    """
    left, _, right = np.linalg.svd(root[: root.shape[1]])
    return root @ (left @ right).T


class _Inversion(PointTest):
    """Presents the test to a search. A short piece may pass where the best vertex changes."""

    def __init__(self, method: AndrewsRothPakes, reduced: Elimination, question: Question) -> None:
        self.problem = method.problem
        self.statistic = method.statistic
        self._tests = partial(method.tests, reduced, duals={})
        self._question = question
        self.guide = self if method.options.variant != "least_favorable" else None

    def decisions(self, points: Array, alpha: float) -> TestBatch:
        return self._tests(points, self._question.at(alpha))[0]

    def evaluate(self, points: Array, alpha: float) -> Evaluations:
        tests, guides = self._tests(points, self._question.at(alpha))
        size = np.minimum(tests.statistic, 1e30)
        margin = np.where(size > 0, size - tests.critical_value, -1.0)
        return Evaluations(margin, size > guides[:, 1], np.column_stack([size, guides]))

    def smooth(self, state: Array) -> Array:
        return state[:, 0]

    def may_cross(self, left: Array, right: Array, accepted: Array) -> Array:
        """Mark the neighbours between which the best vertex changes, and the decision could."""
        lowest, highest = np.sort([left[:, 0], right[:, 0]], axis=0)
        near_accepted = lowest < np.maximum(left[:, 2], right[:, 2])
        return (left[:, 1] != right[:, 1]) & np.where(accepted, highest > 1, near_accepted)

    def jumps(self, values: Array, state: Array, gaps: Array) -> Array:
        return np.full(len(gaps), np.nan)
