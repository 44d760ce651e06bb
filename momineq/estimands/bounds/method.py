"""Any method, applied to bounds that are estimated directly.

Which bounds are used depends on the question:

1. A linear function of the parameters has its own bounds, and the method tests those alone.
2. The null that a ratio of linear functions takes some value is linear, and is tested as in 1.
3. Several linear equalities go to the estimand's joint test, if it has one. Any other linear
   hypothesis uses the bounds of each of its restrictions.
4. A nonlinear function uses the bounds of each parameter in it, and its set is a projection.

The model's own bounds and constraints are not imposed on the estimates. They only cut the answers.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...covariance.skewness import Correction
from ...covariance.small_sample import design_notes
from ...exceptions import InputError, listing
from ...inference.answers import ConfidenceSet, TestBatch
from ...inference.base import Method, MomentMethod, Question, Settings
from ...inference.options import SharedOptions
from ...inference.projection import PROJECTED, SAFETY
from ...inference.requirements import require_room
from ...numerics.base import Array
from ...numerics.nulls import canonical
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note, of_one_answer
from .bounded_set import BoundedSet, unbounded_space
from .directions import in_directions, in_used_parameters
from .ratios import ratio_set
from .scores import EstimatedBounds

_MOST_DRAWS_KEPT = 300_000  # draws held by the cached methods, above which the cache is emptied
_PER_DRAW = 100  # numbers that a joint test of a few coefficients holds for each draw
# Shown if a function's estimated set lies wholly outside the parameter space.
_EXCLUDED = Note(
    "The model's bounds exclude the sample's set, so the nearest value is shown for it"
)
# Shown if a constraint may exclude a part of the estimated set.
_CONSTRAINED = Note(
    "The constraints are not imposed on the estimates, and only rule out hypotheses that break "
    "them. To impose them, use estimand='conditional_mean', or write them into the formula."
)

# Tests that some linear functions (functions, parameters) equal each row of values, at a level.
Joint = Callable[[Array, Array, float], TestBatch]


class BoundsMethod(Method):
    """Puts each question to the method `kind`, on the bounds that the question needs."""

    estimate: BoundedSet
    options: SharedOptions
    has_dear_intervals = True  # so a clear rejection is not checked against the interval

    def __init__(
        self,
        estimate: BoundedSet,
        kind: type[MomentMethod],
        options: SharedOptions,
        settings: Settings,
        if_cut: str = "",
        joint: Joint | None = None,
    ) -> None:
        self._joint = joint
        self._if_cut = if_cut
        self._cached_methods: dict[tuple[bytes, bool], tuple[MomentMethod | None, list[Note]]] = {}
        self.estimate = estimate
        self._kind = kind
        self.options = options
        self.settings = settings
        require_room(settings.n_draws or 0, _PER_DRAW)
        # A stand-in problem lets the method check its options before any data is read.
        ends = np.array([0.0, 1.0])
        zeros = np.zeros(2, dtype=int)
        unit_interval = EstimatedBounds(
            ends, ends > 0, zeros, np.eye(2), zeros + np.inf, ends[None], [], []
        )
        problem = unit_interval.problem(
            unbounded_space(1), estimate.estimator.dependence.units, kind.info.takes_df
        )
        assert problem is not None
        self._example_method = kind(problem, options, settings)
        self.info = replace(kind.info, has_spec_test=False)
        self.n_draws = self._example_method.n_draws

    def check_level(self, alpha: float) -> None:
        """Refuse a level at which the method cannot work."""
        self._example_method.check_level(alpha)

    def prepare(self) -> None:
        """Estimate what all the bounds share."""
        _ = self.estimate.centre

    def _method(
        self, directions: Array, cut: bool = False
    ) -> tuple[MomentMethod | None, list[Note]]:
        """Give the method for the bounds on ``directions @ theta``, and its notes.

        The method is None if no bound is usable. It is cached, so that an interval and its test use
        the same draws.
        """
        if (key := ((directions + 0.0).tobytes(), cut)) not in self._cached_methods:
            if len(self._cached_methods) * max(self.n_draws or 0, 1000) > _MOST_DRAWS_KEPT:
                self._cached_methods = {}
            self._cached_methods[key] = self._set_up(directions, cut)
        return self._cached_methods[key]

    def _set_up(self, directions: Array, cut: bool) -> tuple[MomentMethod | None, list[Note]]:
        """Set the method up on the bounds of some linear functions, which are its parameters."""
        bounds = self.estimate.estimator(directions)
        problem = self.estimate.problem(directions, cut, self.options.guard)
        if problem is None:
            return None, bounds.notes
        names = tuple(
            self.settings.names[each.argmax()] if np.count_nonzero(each) == 1 else ""
            for each in directions
        )
        method = self._kind(
            problem, self.options.only_for(names), replace(self.settings, names=names)
        )
        method.prepare()
        warnings = of_one_answer(note for note in method.notes() if note.warn)
        return method, [*bounds.notes, *warnings, *(bounds.tails if self.options.guard else ())]

    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Invert the method's test, and cut the result to the parameter space."""
        if self.estimate.is_ratio(target):
            return self._ratio_set(target, question)
        directions, (reduced,) = in_directions([target], self.estimate.centre)
        linear = reduced.slope is not None
        method, notes = self._method(directions, cut=not linear)
        uncut = method.conf_set(reduced, question) if method else ConfidenceSet([(-np.inf, np.inf)])
        low, high = self.estimate.limits(target)
        pieces = [
            (max(lower, low), min(upper, high))
            for lower, upper in uncut.pieces
            if lower <= high and upper >= low
        ]
        if linear:
            ends = reduced(self.estimate.estimator(directions).ends.T)
            if ends.min() > high or ends.max() < low:
                notes = [*notes, _EXCLUDED]
        elif len(directions) > 1:
            notes = [*notes, PROJECTED]
        return ConfidenceSet(pieces, uncut.notes).noting(*notes)

    def _ratio_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Invert the test of ``numerator - value * denominator = 0``, as Fieller does."""
        notes: dict[Note, None] = {}

        def margin(null: Constraint) -> float:
            test = self.test([null], question)
            notes.update(dict.fromkeys(test.notes))
            distance = np.sqrt(test.statistic[0]) - np.sqrt(test.critical_value[0])
            return float(distance + SAFETY if test.statistic[0] else min(distance, -1e-3))

        pieces = ratio_set(target, self.estimate.scaling, self.estimate.centre, margin)
        return ConfidenceSet(pieces, tuple(notes))

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test the restrictions on the bounds of the functions that they restrict."""
        if not null:
            raise InputError(
                "These bounds exist whatever the data are, so there is no specification test. In a "
                "regression, to test that a bracketed outcome's mean is linear, "
                "use estimand='conditional_mean'."
            )
        if not self.estimate.allows(null):
            return TestBatch.impossible()
        if self._joint and self._is_joint(null):
            values = np.array([[-each.value.constant for each in null]])
            return self._joint(np.array([e.value.slope for e in null]), values, question.alpha)
        method, reduced, notes = self._on_bounds(null)
        return (method.test(reduced, question) if method else _accepted(1)).noting(*notes)

    def _is_joint(self, null: Sequence[Constraint]) -> bool:
        """Say whether the joint test takes a null: two or more independent linear equalities."""
        is_linear = all(each.equality and each.value.slope is not None for each in null)
        return bool(self._joint) and is_linear and 1 < len(null) == len(canonical(null))

    def deciding_point(self, null: Sequence[Constraint], decision: TestBatch) -> Array | None:
        """Give no vector unless the null names one, since a test takes only the bounds it needs."""
        space = self.estimate.space.restrict(null)
        return space.lower if space.pinned.all() else None

    def draws_behind(
        self, null: Sequence[Constraint], question: Question, decision: TestBatch
    ) -> Array | None:
        """Give the draws of the method that tested the bounds."""
        if self._is_joint(null):
            return None
        method, reduced, _ = self._on_bounds(null)
        return method.draws_behind(reduced, question, decision) if method else None

    def _on_bounds(
        self, null: Sequence[Constraint]
    ) -> tuple[MomentMethod | None, list[Constraint], list[Note]]:
        """Give the method for a null's bounds, the null in that method's parameters, and notes."""
        directions, values = in_directions([each.value for each in null], self.estimate.centre)
        reduced = [
            Constraint(value, each.equality) for value, each in zip(values, null, strict=True)
        ]
        linear = all(value.slope is not None for value in values)
        if not linear:
            uses = np.any([each.value.uses for each in null], axis=0)
            reduced = [
                replace(
                    new,
                    source=old.source
                    and in_used_parameters(old.source, uses, self.estimate.centre),
                )
                for new, old in zip(reduced, null, strict=True)
            ]
        elif not all(each.equality for each in null):  # the limits close the open sides
            for direction, axis in zip(directions, np.eye(len(directions)), strict=True):
                low, high = self.estimate.limits(ParameterFunction.linear(direction))
                reduced += [
                    Constraint(ParameterFunction.linear(sign * axis, -sign * end))
                    for sign, end in ((-1, low), (1, high))
                    if np.isfinite(end)
                ]
        method, notes = self._method(directions, cut=not linear)
        return method, reduced, notes if linear or len(directions) == 1 else [*notes, PROJECTED]

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Test whole vectors: jointly, or else on the two inequalities of every coefficient."""
        axes = np.eye(points.shape[1])
        if self._joint and len(axes) > 1:
            return self._joint(axes, points, question.alpha)
        method, notes = self._method(axes)
        tests = method.test_points(points, question) if method else _accepted(len(points))
        return tests.noting(*notes)

    def test_values(
        self, targets: Sequence[ParameterFunction], values: Array, question: Question
    ) -> TestBatch:
        """Test many values of the same functions, with one set-up where that is possible.

        It is possible for independent linear functions in a model with no constraints.
        """
        space = self.estimate.space
        if space.constraints or any(each.slope is None for each in targets):
            return super().test_values(targets, values, question)
        null = [each.equals(0.0) for each in targets]
        if len(canonical(null)) < len(null):
            return super().test_values(targets, values, question)
        if self._joint and self._is_joint(null):
            slopes = np.array([each.slope for each in targets])
            tests = self._joint(slopes, values - [e.constant for e in targets], question.alpha)
        else:
            directions, reduced = in_directions(targets, self.estimate.centre)
            method, notes = self._method(directions)
            tests = (
                method.test_values(reduced, values, question) if method else _accepted(len(values))
            ).noting(*notes)
        # Values that the parameter space excludes point to a last, impossible test.
        low, high = np.array([self.estimate.limits(each) for each in targets]).T
        inside = np.all((low <= values) & (values <= high), axis=1)
        index = np.where(inside, np.arange(len(values)), len(values))
        return TestBatch.join([tests, TestBatch.impossible()]).take(index)

    def notes(self) -> list[Note]:
        """Describe the estimand, the variance and the draws."""
        estimator = self.estimate.estimator
        of_estimand = estimator.source.notes(estimator, self.settings.names)
        shared = [*design_notes(estimator.dependence), *self._example_method.departures()]
        cut = [*self._cut_warnings(), *self._constraint_notes()]
        return [*of_estimand, *self._skewness_notes(), *cut, *shared, *self.options.describe()]

    def _skewness_notes(self) -> list[Note]:
        """Disclose the correction for skewness, by its largest effect on one parameter."""
        estimator = self.estimate.estimator
        if not (self.options.guard and estimator.source.may_be_skewed):
            return []
        corrections = [
            estimator(axis[None]).correction for axis in np.eye(len(self.settings.names))
        ]
        return Correction.joined(each for each in corrections if each).notes(self.info.departure)

    def _cut_warnings(self) -> list[Note]:
        """Warn of the parameters whose estimated set reaches beyond their stated bounds."""
        if not self._if_cut:
            return []
        space = self.estimate.space
        cut = []
        for j in np.flatnonzero(np.isfinite([space.lower, space.upper]).any(axis=0)):
            lower, upper = self.estimate.estimator(np.eye(len(space.lower))[[j]]).ends[0]
            if lower < space.lower[j] or upper > space.upper[j]:
                cut.append(self.settings.names[j])
        return [Note(self._if_cut % listing(cut), warn=True)] if cut else []

    def _constraint_notes(self) -> list[Note]:
        """Say so if a constraint on several parameters may exclude a part of the estimated set."""
        for each in self.estimate.space.constraints:
            if each.value.slope is None:
                return [replace(_CONSTRAINED, warn=bool(self._if_cut))]
            ends = self.estimate.estimator(each.value.slope[None]).ends[0] + each.value.constant
            if ends[1] > 0 or (each.equality and ends[0] < 0):
                is_broken = ends[0] > 0 or ends[1] < 0
                return [replace(_CONSTRAINED, warn=bool(self._if_cut or is_broken))]
        return []

    def tuning(self) -> dict[str, Any]:
        """Give the method's tuning parameters."""
        return self._example_method.tuning()


def _accepted(count: int) -> TestBatch:
    """Accept `count` hypotheses, for use where no bound restricts them."""
    return TestBatch(np.zeros(count), np.zeros(count), np.ones(count), np.full(count, np.nan))
