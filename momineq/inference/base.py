"""The questions that every method answers."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..exceptions import InputError, listing
from ..moments.estimates import NormalLimit
from ..numerics.base import Array
from ..numerics.budget import CallBudget, EvaluationCache
from ..numerics.search.starts import feasible
from ..numerics.space import Constraint, ParameterFunction, Scaling
from ..support import checks
from ..support.notes import Note
from .answers import TIE, ConfidenceSet, TestBatch
from .identified import IdentifiedInterval, IdentifiedSet
from .options import Options, SharedOptions
from .problem import Problem
from .recentring import Misfit, Recentring
from .statistics import Statistic

MAX_INVERTED = 2_000  # moments whose whole covariance matrix may be formed
NOWHERE = Note(
    "The sample moments hold at no parameter value, so the identified set shown is where their "
    "squared violations, in standard errors, are least, or else the nearest value in the interval."
)
_MOST_DRAWN = 1e8  # numbers (800 MB) that one set of draws may hold
_ALWAYS_ALLOWED = 20_000  # draws; with very many moments, these are read in parts


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `fit` that all methods share."""

    alpha: float
    n_draws: int | None
    seed: int
    names: tuple[str, ...]
    is_mean: bool = False  # the model is a regression's conditional mean
    is_black_box: bool = False  # it is a user's function, each call of which may be expensive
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
        return cls(
            checks.level(alpha),
            draws,
            checks.fix_seed(rng),
            tuple(names),
            starts=None if start is None else checks.starts(start, names),
            max_calls=np.inf
            if max_calls is None
            else checks.whole_number("max_calls", max_calls, 1),
        )


class Method(ABC):
    """A way of testing hypotheses about the parameters, and of inverting those tests."""

    label: str
    options: Options
    settings: Settings
    shorter = 0.8  # an interval is much shorter than the recentred one below this share
    covers = "each parameter"
    has_spec_test = True
    shared: CallBudget | None = None  # what `prepare` cost
    n_draws: int | None = None  # None for a method that draws nothing

    @property
    @abstractmethod
    def scaling(self) -> Scaling:
        """The parameter space, with units for searching it."""

    @property
    @abstractmethod
    def centre(self) -> Array:
        """A point that fits the data as well as any."""

    @abstractmethod
    def interval(self, target: ParameterFunction) -> IdentifiedInterval:
        """Find the range of a function over the sample identified set."""

    @abstractmethod
    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> TestBatch:
        """Test that the parameters satisfy some constraints. `hints` are points to search from."""

    @abstractmethod
    def test_points(self, points: Array, alpha: float) -> TestBatch:
        """Test whole parameter vectors, all of them in the parameter space."""

    @abstractmethod
    def conf_set(self, target: ParameterFunction, alpha: float) -> ConfidenceSet:
        """Find the values of a function of the parameters that are not rejected."""

    def test_values(
        self, targets: Sequence[ParameterFunction], values: Array, alpha: float
    ) -> TestBatch:
        """Test that some functions of the parameters equal each row of `values`."""
        scaling, axes = self.scaling, [target.axis for target in targets]
        plain = all(
            each.slope is not None and each.slope.sum() == 1 and not each.constant
            for each in targets
        )
        if plain and None not in axes and len(set(axes)) == len(scaling.scale):
            return self.test_anywhere(values[:, np.argsort(np.array(axes))], alpha)
        return TestBatch.join(
            [
                self.test(
                    [each.equals(value) for each, value in zip(targets, row, strict=True)], alpha
                )
                for row in values
            ]
        )

    def accepts(self, null: Constraint, alpha: float) -> bool:
        """Decide a test. A method may do that faster than it finds the p-value."""
        return bool(self.test([null], alpha).pvalue[0] > alpha)

    def test_anywhere(self, points: Array, alpha: float) -> TestBatch:
        """Test whole parameter vectors, rejecting those outside the parameter space."""
        inside = self.contains(points)
        parts = [self.test_points(points[inside], alpha)] if inside.any() else []
        order = np.argsort(np.argsort(~inside, kind="stable"))
        return TestBatch.join([*parts, TestBatch.impossible(int((~inside).sum()))]).take(order)

    def contains(self, points: Array) -> Array:
        """Say which points are in the parameter space."""
        return self.scaling.space.contains(points, self.scaling.scale)

    @property
    def tests_directly(self) -> bool:
        """Whether one whole vector of a user's function is tested with no search before it."""
        return False

    def forked(self) -> Self:
        """Copy the method, so that the work of an answer that is cut short reaches no other."""
        return copy.copy(self)

    @property
    def holds(self) -> bool:
        """Whether the sample moments hold somewhere."""
        return True

    def recentred(self) -> Method | None:
        """Give the same method with `recenter`, sharing its work, if that may differ."""
        if self.options.recenter or self.holds:
            return None
        other = copy.copy(self)
        other.options = replace(self.options, recenter=True)
        return other

    def remedies(self) -> str:
        """Name what to do about misfit."""
        return "recenter=True" + (" or estimand='best_linear'" if self.settings.is_mean else "")

    def check_level(self, alpha: float) -> None:  # noqa: B027
        """Refuse a level at which the method cannot work."""

    def prepare(self) -> None:
        """Do the work that all questions share, before they are sent to other processes."""
        _ = self.scaling

    def notes(self) -> list[Note]:
        """Say what bears on all the answers. Every question raises the warnings among these."""
        return []

    def counts(self) -> dict[str, Any]:
        """Correct the summary's heading, where the method has left something out."""
        return {}

    def details(self) -> tuple[tuple[str, str], ...]:
        """Give further facts for the summary's heading."""
        return ()

    def why_empty(self) -> str:
        """Explain an empty confidence set."""
        return ""

    def allows(self, null: Sequence[Constraint]) -> bool:
        """Say whether the bounds and constraints leave room for a hypothesis."""
        return bool(len(feasible(self.scaling.within(null), self.centre[None])))


class MomentMethod(Method):
    """A method for moment inequalities."""

    options_type: ClassVar[type[SharedOptions]] = SharedOptions
    options: SharedOptions
    statistic: Statistic
    restrictions: int | None = None  # that the question at hand makes; None for a whole vector
    conditional: ClassVar[bool] = False  # uses the conditional variance where the model has one
    takes_df: ClassVar[bool] = False  # allows for the covariance's degrees of freedom itself

    def __init__(self, problem: Problem, options: SharedOptions, settings: Settings) -> None:
        self.problem, self.options, self.settings = problem, options, settings
        self._kept: dict[Any, Any] = {}  # work that its copies share

    @property
    def scaling(self) -> Scaling:
        """The parameter space, with units for searching it."""
        return self.problem.scaling

    @property
    def centre(self) -> Array:
        """A point that fits the data as well as any."""
        return self.problem.centre

    @cached_property
    def identified(self) -> IdentifiedSet:
        """The sample identified set."""
        return IdentifiedSet(self.problem)

    def interval(self, target: ParameterFunction) -> IdentifiedInterval:
        """Find the range of a function over the sample identified set."""
        return self.identified.interval(target)

    @property
    def holds(self) -> bool:
        """Whether the sample moments hold somewhere."""
        return not (self.scaling.size and self.identified.is_empty)

    @property
    def misfit(self) -> Misfit:
        """The least value of the statistic, which is sought once for a fit."""
        if "misfit" not in self._kept:
            self._kept["misfit"] = Misfit.of(self.problem, self.statistic)
        return self._kept["misfit"]

    @property
    def recentring(self) -> Recentring | None:
        """How the question at hand is recentred, if it is. The specification test never is."""
        if not self.options.recenter or self.restrictions == 0 or self.holds:
            return None
        return Recentring(self.misfit, self.restrictions or self.scaling.size, self.problem.vce.df)

    def contains(self, points: Array) -> Array:
        """Say which points are in the parameter space, with no search where that is expensive."""
        if self.settings.is_black_box:
            return self.problem.space.contains(points, 1e-3 + np.abs(points).min(axis=0))
        return super().contains(points)

    @property
    def tests_directly(self) -> bool:
        """Whether one whole vector of a user's function is tested with no search before it."""
        return self.settings.is_black_box and not self.options.recenter

    def forked(self) -> Self:
        """Copy the method, so that the work of an answer that is cut short reaches no other."""
        other = copy.copy(self)
        other._kept, other.identified = dict(self._kept), copy.copy(self.identified)
        return other

    def restricting(self, count: int) -> Self:
        """Set up for a question that makes so many restrictions."""
        other = copy.copy(self)
        other.restrictions = count
        return other

    def span(self, target: ParameterFunction) -> IdentifiedInterval:
        """Give the range from which a confidence set is sought. An expensive one is not worked out."""
        if not self.problem.hints.expensive or (
            self.problem.smooth and self.settings.max_calls == np.inf
        ):
            return self.interval(target)
        return IdentifiedInterval.of(target, self.problem.minimisers)

    def seeds(self, interval: IdentifiedInterval) -> Array:
        """Give points that any test is likely to accept, the most central first."""
        problem = self.problem
        seeds = [
            interval.points.mean(axis=0),
            interval.points,
            problem.minimisers[:6],
            problem.modes,
        ]
        return np.vstack([self.misfit.points, *seeds] if self.recentring else seeds)

    def notes(self) -> list[Note]:
        """Give the problem's notes."""
        return self.problem.notes

    def counts(self) -> dict[str, Any]:
        """Count the moments in use."""
        equality = self.problem.equality
        return {"inequalities": int((~equality).sum()), "equalities": int(equality.sum())}

    def why_empty(self) -> str:
        """Name the moments in conflict."""
        conflicts = self.identified.conflicts
        named = f" The moments in conflict are {listing(conflicts, 6)}." if conflicts else ""
        return named + (f" To get an interval, use {self.remedies()}." if self.recentred() else "")


def require_draws(n_draws: int | None, alpha: float, noun: str = "draws") -> None:
    """Refuse a level that the draws are too few to resolve."""
    if n_draws and alpha * n_draws < 1 - TIE:
        raise InputError(
            f"{n_draws:,} {noun} cannot resolve alpha={alpha:g}. Raise n_draws to at least "
            f"{int(np.ceil(1 / alpha)):,}, and better {int(np.ceil(50 / alpha)):,}."
        )


def require_room(n_draws: int, width: float) -> None:
    """Refuse, before they are made, draws of `width` numbers each that would not fit in memory."""
    if n_draws > _ALWAYS_ALLOWED and n_draws * width > _MOST_DRAWN:
        raise InputError(
            f"n_draws={n_draws:,} would take too much memory for this model. The limit is "
            f"{max(int(_MOST_DRAWN / width), _ALWAYS_ALLOWED):,}."
        )


def require_invertible(problem: Problem, what: str, inverts: bool = True) -> None:
    """Refuse when the moments are too many for their covariance matrix to be estimated."""
    kind = problem.unit_name
    if problem.given > MAX_INVERTED:
        raise InputError(
            f"{what} needs the covariance matrix of the moments, and is limited to "
            f"{MAX_INVERTED:,} of them; there are {problem.given:,}. Use method='rsw'."
        )
    if (
        inverts
        and 3 * problem.given > problem.units
        and not isinstance(problem.vce.dependence, NormalLimit)
    ):
        raise InputError(
            f"{what} inverts the covariance of the moments, which is unreliable when they exceed a "
            f"third of the {kind}: there are {problem.given:,} moments and {problem.units:,} "
            f"{kind}. Use method='rsw', fewer cells or, for a regression, "
            "estimand='best_linear'."
        )
