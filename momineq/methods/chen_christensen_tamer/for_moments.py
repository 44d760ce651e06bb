"""The procedures for a moment inequality model, with the fast paths that only moments allow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from ...inference.answers import TestBatch
from ...inference.base import MomentMethod, Question, Settings
from ...inference.elimination import completed
from ...inference.estimate import SetEstimate
from ...inference.identified import IdentifiedSet
from ...inference.linear.ends import Ends, is_bounded
from ...inference.linear.quadratic import QuadraticPath
from ...inference.linear_form import LinearForm
from ...inference.options import SharedOptions
from ...inference.problem import Problem
from ...inference.requirements import require_invertible
from ...numerics.base import Array
from ...numerics.search.starts import feasible
from ...numerics.space import Constraint, ParameterFunction
from ...support.notes import Note
from .criterion import Criterion
from .equivalence import EquivalenceSets
from .interpolated import PILOT, InterpolatedCriterion, interpolated
from .moment_criterion import MomentCriterion
from .options import MomentOptions
from .posterior import Posterior, sample_one_mode
from .procedures import MonteCarlo

_REPEATS = 4  # sets of slacks for each parameter value of a nonlinear model, as they are cheap
_MOVING_ERRORS = 0.1  # weighting="optimal" warns if standard errors change by a larger share


class MomentMonteCarlo(MonteCarlo, MomentMethod):
    """The procedures on a GMM criterion. Q is zero at the best fit, so no set is empty."""

    info = replace(
        MonteCarlo.info,
        options=MomentOptions,
        has_spec_test=True,
        conditional=True,
        warns_of_rejection=True,
    )
    options: MomentOptions
    specification_test: ClassVar[type[MomentMethod]]  # another method, since it has none itself

    def __init__(self, problem: Problem, options: MomentOptions, settings: Settings) -> None:
        require_invertible(problem, "Method 'qlr_mc'")
        MomentMethod.__init__(self, problem, options, settings)
        MonteCarlo.__init__(self, None, options, settings)

    @cached_property
    def criterion(self) -> MomentCriterion:  # type: ignore[override]
        """The GMM criterion."""
        return MomentCriterion(
            self.problem.frozen() if self.options.weighting == "optimal" else self.problem
        )

    @cached_property
    def estimate(self) -> SetEstimate:  # type: ignore[override]
        """The values at which the sample moments hold."""
        plain = self.problem.plain
        return self.criterion if plain is self.problem else IdentifiedSet(plain)

    @cached_property
    def _convex(self) -> LinearForm | None:
        """The model's form, if the criterion is convex: linear moments with a fixed covariance."""
        form = LinearForm.of(self.criterion.problem)
        return form if form and form.is_fixed and form.size == self.criterion.scaling.size else None

    @cached_property
    def equivalence(self) -> EquivalenceSets:
        """The particles' equivalence sets."""
        return EquivalenceSets(
            self.sampled_criterion, self.posterior, self.profile, bool(self._convex)
        )

    @cached_property
    def sampled_criterion(self) -> MomentCriterion:
        """What the sampler evaluates: a spline, if the moments are slow and it fits them."""
        if self.options.as_published:
            return self.criterion
        return interpolated(self.criterion, partial(self._sample, count=PILOT))

    def _sample(self, criterion: Criterion, count: int) -> Posterior:
        """Try importance sampling, which is quicker, before the sampler of appendix A."""
        repeats = self._repeats
        posterior = repeats and sample_one_mode(criterion, count, self.settings.seed, repeats)
        return posterior or super()._sample(criterion, count)

    @property
    def _repeats(self) -> int | None:
        """The sets of slacks for each parameter value, or None if importance sampling is unfit."""
        problem = self.problem
        if self.options.prior or self.options.start != "normal":
            return None
        if self._convex:
            return 1
        is_nonlinear = problem.smooth and not problem.structure.is_linear
        if not is_nonlinear or len(problem.modes) > 1 or problem.space.equality.any():
            return None
        return 1 if problem.equality.all() else _REPEATS

    def _convex_interval(
        self, target: ParameterFunction, critical_root: float
    ) -> tuple[float, float] | None:
        """Find step 3's endpoints by Newton's method, if the criterion is convex."""
        if (
            not (form := self._convex)
            or not is_bounded(form, self.criterion, target)
            or critical_root < 0.01
        ):
            return None
        ends = Ends.of(form, self.criterion, [target])
        criterion_root = np.sqrt(self.least + critical_root**2) - 1e-6
        for j, direction in enumerate(ends.directions):
            reach = QuadraticPath(form, direction).reach(
                ends.x[j] @ direction, criterion_root, ends.farthest[j]
            )
            if reach is None:
                return None
            ends.best[j] = reach * direction
        lower, upper = ends.intervals[0].tolist()
        return lower, upper

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test that the identified set meets the null."""
        if null:
            return super().test(null, question)
        other = self._specification
        text = f"This is the {other.info.label} test, as the QLR criterion has none of its own"
        return other.test([], question).noting(Note(text))

    @cached_property
    def _specification(self) -> MomentMethod:
        settings = replace(self.settings, n_draws=None)
        return self.specification_test(self.problem, SharedOptions(), settings)

    def deciding_point(self, null: Sequence[Constraint], decision: TestBatch) -> Array | None:
        """Give the criterion's minimiser. A quadratic program may have left some parameters out."""
        if not null:
            return self._specification.deciding_point(null, decision)
        if decision.points is None:
            start = feasible(self.criterion.scaling.within(null), self.problem.centre[None])
            decision = decision.at(completed(self.criterion.problem, null, start[0])[None])
        return super().deciding_point(null, decision)

    def notes(self) -> list[Note]:
        """Also warn of a rejected model, and of fixed weights that fit only part of the set."""
        notes = self.problem.notes + MonteCarlo.notes(self)
        notes.append(
            Note(f"The specification test is {self.specification_test.info.label}'s.", minor=True)
        )
        if self._has_particles and isinstance(self.sampled_criterion, InterpolatedCriterion):
            count = len(self.sampled_criterion.spline.points)
            text = f"the sampler reads the moments from a spline through {count} of their values"
            notes.append(Note(f"{self.info.departure(text)}."))
        if not self.estimate.holds and self._spec_pvalue <= self.settings.alpha:
            text = (
                f"The data reject the model (p-value {self._spec_pvalue:.3f}), so its identified "
                "set may be empty: these sets are for the values that fit it least badly."
            )
            notes.append(Note(text + self.estimate.why_empty(), warn=True, on_specification=False))
        if self.options.weighting == "optimal" and self._variance_moves:
            text = (
                f"The moments' standard errors change by more than {_MOVING_ERRORS:.0%} over the "
                "identified set, so weighting='optimal' is not valid here. Use the default "
                "weighting."
            )
            notes.append(Note(text, warn=True, on_specification=False))
        return notes

    @cached_property
    def _spec_pvalue(self) -> float:
        return float(self.test([], Question(self.settings.alpha)).pvalue[0])

    @cached_property
    def _variance_moves(self) -> bool:
        """Whether the standard errors differ between the best fit and the identified set's ends."""
        problem = self.problem
        size = len(self.problem.centre)
        axes = (ParameterFunction.coordinate(j, size) for j in range(size))
        points = np.vstack(
            [problem.centre, *(self.estimate.interval(axis).points for axis in axes)]
        )
        errors = np.sqrt(problem.covariance.variance(points))
        return bool((np.abs(errors - errors[0]) > _MOVING_ERRORS * errors[0]).any())
