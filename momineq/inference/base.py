"""The interface of a method, and what the methods for moment inequalities share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.base import Array
from ..numerics.budget import EvaluationCache
from ..numerics.nulls import canonical
from ..numerics.space import Constraint, ParameterFunction
from ..support import checks
from ..support.notes import Note, departure
from .answers import ConfidenceSet, TestBatch
from .estimate import IdentifiedInterval, SetEstimate
from .identified import IdentifiedSet
from .least import least_statistic
from .linear_form import LinearForm
from .options import Options, SharedOptions
from .problem import Problem
from .recentring import Misfit, Recentring
from .requirements import require_draws
from .search.ends import Range
from .statistics import Statistic

_NOISY_SLOPES = 0.2  # the share of added variance at which a 5% test that ignores it rejects 7%
_FITS_NOTED = 4  # the most best fits at which the correction for skewness is reported


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `fit` that all methods share."""

    alpha: float
    n_draws: int | None
    seed: int
    names: tuple[str, ...]
    remedy: str = "recenter=True"  # what warnings of misfit advise
    is_black_box: bool = False  # the model is a user's function, whose calls may be expensive
    starts: Array | None = None  # the user's, with NaN for a value that is not given
    max_calls: float = np.inf
    memory: EvaluationCache = field(default_factory=EvaluationCache)

    @classmethod
    def read(
        cls,
        alpha: Any,
        n_draws: Any,
        rng: Any,
        names: Sequence[str],
        start: Any = None,
        max_calls: Any = None,
    ) -> Settings:
        """Check the user's arguments, and fix the seed."""
        draws = None if n_draws is None else checks.whole_number("n_draws", n_draws, 20, 10_000_000)
        starts = None if start is None else checks.starts(start, names)
        calls = np.inf if max_calls is None else checks.whole_number("max_calls", max_calls, 1)
        level = checks.level(alpha)
        seed = checks.fix_seed(rng)
        return cls(level, draws, seed, tuple(names), starts=starts, max_calls=calls)


@dataclass(frozen=True, eq=False)
class Question:
    """The terms on which one test or confidence set is asked for.

    Attributes
    ----------
    alpha : float
        The significance level.
    recenter : bool
        Judge a value by how much worse it fits than the best one. See `recentring`.
    subject : sequence of Constraint, ParameterFunction or None
        The null hypothesis, or the function whose confidence set is sought. None for whole vectors.
    hints : ndarray or None
        Points from which a search should also start.
    with_draws : bool
        Finish every draw, though only those near the quantile matter, and hand them over.
    """

    alpha: float
    recenter: bool = False
    subject: Sequence[Constraint] | ParameterFunction | None = None
    hints: Array | None = None
    with_draws: bool = False

    @property
    def restrictions(self) -> int | None:
        """How many restrictions are tested: 0 in the specification test, and None for a vector."""
        if self.subject is None:
            return None
        return 1 if isinstance(self.subject, ParameterFunction) else len(self.subject)

    def about(self, subject: Sequence[Constraint] | ParameterFunction) -> Question:
        """Ask the same of a null hypothesis or a function."""
        return replace(self, subject=subject)

    def at(self, alpha: float) -> Question:
        """Ask the same at another level."""
        return replace(self, alpha=alpha)


@dataclass(frozen=True)
class MethodInfo:
    """What the rest of the package needs to know about a method."""

    label: str
    paper: str  # its authors, as a note names them
    options: type[Options] = SharedOptions
    covers: str = "each parameter"
    has_spec_test: bool = True
    recentred: bool = False  # it allows for misfit whatever `recenter` says
    conditional: bool = False  # it uses the variance given the instruments, where there is one
    takes_df: bool = False  # it allows for the covariance's degrees of freedom itself
    warns_of_rejection: bool = False  # its own notes say if the specification test rejects
    # An interval with less than this share of the recentred one's length is short through misfit.
    short_share: float = 0.8

    def departure(self, difference: str) -> str:
        """Write the sentence that discloses a departure from the paper, with no full stop."""
        return departure(self.paper, difference)


class Method(ABC):
    """A way of testing hypotheses about the parameters, and of inverting those tests.

    A new method sets `info`, and writes `test`, `test_points` and `conf_set`. It may keep answers,
    but none may depend on which questions came before it.
    """

    info: MethodInfo
    options: Options
    settings: Settings
    estimate: SetEstimate
    n_draws: int | None = None  # None for a method that draws nothing
    ranges: dict[Hashable, list[Range]]  # the results of searches that several intervals share

    @abstractmethod
    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch:
        """Test that the parameters satisfy some constraints, or with none, the specification."""

    @abstractmethod
    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Test whole parameter vectors (points, parameters), all of them in the parameter space."""

    @abstractmethod
    def conf_set(self, target: ParameterFunction, question: Question) -> ConfidenceSet:
        """Find the values of a function of the parameters that are not rejected."""

    def deciding_point(self, null: Sequence[Constraint], decision: TestBatch) -> Array | None:
        """Give the parameter vector in a null that decided its test, if the model has one."""
        return None if decision.points is None else decision.points[0]

    def draws_behind(
        self, null: Sequence[Constraint], question: Question, decision: TestBatch
    ) -> Array | None:
        """Give the simulated statistics behind a test's critical value, if there are any."""
        return self.test(null, replace(question, with_draws=True)).draws if self.n_draws else None

    def prepare(self) -> None:
        """Do the work that all questions share, before they are sent to other processes."""
        _ = self.estimate.scaling

    def solves_together(
        self, subject: Sequence[Constraint] | ParameterFunction, question: Question
    ) -> bool:
        """Say whether one search answers this and similar questions, so workers would repeat it."""
        return False

    @property
    def has_dear_intervals(self) -> bool:
        """Whether a clear rejection is left unchecked against the interval, to save time."""
        return self.settings.max_calls < np.inf

    def projects_one_test(self, targets: Sequence[ParameterFunction]) -> bool:
        """Say whether some functions' intervals project one joint set, and so cover all at once."""
        return False

    def notes(self) -> list[Note]:
        """Give the notes that apply to all answers. Every question raises their warnings."""
        return []

    def notes_at(self, points: Array | None = None) -> list[Note]:
        """Give the notes that apply at some parameter vectors: by default, the best fits."""
        return []

    def advice(self, subject: Sequence[Constraint] | ParameterFunction) -> list[Note]:
        """Give the notes to show before the search for a test or an interval begins."""
        return []

    def check_level(self, alpha: float) -> None:
        """Refuse a level at which the method cannot work."""
        require_draws(self.n_draws, alpha)

    def tuning(self) -> dict[str, Any]:
        """Give the values of options whose default is a rule, such as ``sqrt(log n)``."""
        return {}

    def accepts(self, null: Constraint, question: Question) -> bool:
        """Decide a test. A method may override this, if it can skip the p-value."""
        return bool(self.test([null], question).pvalue[0] > question.alpha)

    def may_recentre_to(self, target: ParameterFunction, values: Array, question: Question) -> bool:
        """Say whether recentring might accept some rejected values. A quick no saves work."""
        return True

    def test_values(
        self, targets: Sequence[ParameterFunction], values: Array, question: Question
    ) -> TestBatch:
        """Test that some functions of the parameters equal each row of `values`."""
        axes = [target.axis for target in targets]
        are_parameters = all(
            function.slope is not None and function.slope.sum() == 1 and not function.constant
            for function in targets
        )
        # If the functions are all the parameters, each row is a whole vector.
        if are_parameters and None not in axes and len(set(axes)) == len(self.settings.names):
            return test_anywhere(self, values[:, np.argsort(np.array(axes))], question)
        nulls = (
            [function.equals(value) for function, value in zip(targets, row, strict=True)]
            for row in values
        )
        return TestBatch.join([self.test(canonical(null), question) for null in nulls])


def test_anywhere(method: Method, points: Array, question: Question) -> TestBatch:
    """Test whole parameter vectors, rejecting those outside the parameter space."""
    estimate = method.estimate
    if method.settings.is_black_box:  # the standard errors' units would take a search
        inside = estimate.space.contains(points, 1e-3 + np.abs(points).min(axis=0))
    else:
        inside = estimate.scaling.space.contains(points, estimate.scaling.scale)
    parts = [method.test_points(points[inside], question)] if inside.any() else []
    order = np.argsort(np.argsort(~inside, kind="stable"))
    return TestBatch.join([*parts, TestBatch.impossible(int((~inside).sum()))]).take(order)


class MomentMethod(Method):
    """A method for moment inequalities. `problem` has the moments and their t values."""

    statistic: Statistic

    def __init__(self, problem: Problem, options: Options, settings: Settings) -> None:
        self.problem = problem
        self.options = options
        self.settings = settings
        self.ranges = {}

    @cached_property
    def estimate(self) -> SetEstimate:  # type: ignore[override]
        """The values at which the sample moments hold."""
        return IdentifiedSet(self.problem.plain)

    @cached_property
    def misfit(self) -> Misfit:
        """The least value of the statistic over the whole parameter space."""
        return Misfit.of(self.problem, self.statistic)

    @cached_property
    def form(self) -> LinearForm | None:
        """The model's dense form, if it is linear."""
        return LinearForm.of(self.problem)

    def deciding_point(self, null: Sequence[Constraint], decision: TestBatch) -> Array | None:
        """Give the test's own point, or else the statistic's minimiser."""
        if (point := super().deciding_point(null, decision)) is None:
            if (minimum := least_statistic(self.statistic, null)) is None:
                return None
            point = minimum.others[0]
        # A solver may leave it just outside the null.
        return self.problem.scaling.within(null).repair(point[None])[0][0]

    @property
    def has_dear_intervals(self) -> bool:
        """Also true of step functions, which are slow, and linear models, which need no check."""
        problem = self.problem
        return super().has_dear_intervals or not problem.smooth or problem.structure.is_linear

    @property
    def is_recentred(self) -> bool:
        """Whether `recenter` is on and has an effect, which needs the sample moments to fail."""
        return self.options.recenter and not (self.info.recentred or self.estimate.holds)

    def recentring(self, question: Question) -> Recentring | None:
        """Say how a question is recentred, if it is. The specification test never is."""
        count = question.restrictions
        if not question.recenter or self.info.recentred or count == 0 or self.estimate.holds:
            return None
        return Recentring(self.misfit, count or self.problem.scaling.size, self.problem.vce.df)

    def starts(
        self, target: ParameterFunction, question: Question
    ) -> tuple[Array, tuple[float, float]]:
        """Give points that any test is likely to accept, and how far to search beyond them.

        They come from the target's identified set, the most central first. When the moments are
        expensive to evaluate, we skip that set and start from the best-fitting values.
        """
        problem = self.problem
        if not problem.hints.expensive or (problem.smooth and self.settings.max_calls == np.inf):
            identified = self.estimate.interval(target)
        else:
            identified = IdentifiedInterval.of(target, problem.minimisers)
        best = [self.misfit.points] if self.recentring(question) else []
        near = [
            identified.points.mean(axis=0),
            identified.points,
            problem.minimisers[:6],
            problem.modes,
        ]
        return np.vstack([*best, *near]), identified.reach

    def notes(self) -> list[Note]:
        """Give the notes on the moments, on departures from the paper, and on the options."""
        return (
            self.problem.notes + self.departures() + self._noisy_slopes() + self.options.describe()
        )

    def notes_at(self, points: Array | None = None) -> list[Note]:
        """Disclose a correction for skewness that is sized at each parameter value."""
        skew = self.problem.skew
        if skew is None or skew.is_constant:
            return []
        return skew.notes_at(self.problem.minimisers[:_FITS_NOTED] if points is None else points)

    def _noisy_slopes(self) -> list[Note]:
        """Warn where recentring is known to reject too often."""
        if not self.is_recentred:
            return []
        text = (
            "The moments disagree, and their slopes are noisy, as with conflicting instruments. "
            "Recentred tests may then reject too often. method='spur' allows for that."
        )
        return [Note(text, warn=True)] if self.misfit.slope_noise > _NOISY_SLOPES else []

    def departures(self) -> list[Note]:
        """Say in which ways this fit differs from the method's paper, if any."""
        return []
