"""The questions that every method answers, and the form of its answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ..exceptions import InputError, listing, suggest
from ..moments.estimates import Normal
from ..numerics.base import Array
from ..numerics.extremes import Image
from ..numerics.region import Chart, Constraint, Scalar
from ..numerics.starts import feasible
from ..support import checks
from ..support.notes import Note
from .identified import Extent, IdentifiedSet
from .problem import Problem

_FIT_KEYWORDS = ("alpha", "cov_type", "cov_kwds", "n_draws", "rng", "n_jobs", "progress")
TIE = 1e-9  # a statistic must exceed its critical value by more than this to reject
MAX_INVERTED = 2_000  # moments whose whole covariance matrix may be formed
_MOST_DRAWN = 1e8  # numbers (800 MB) that one set of draws may hold
_ALWAYS_ALLOWED = 20_000  # draws; with very many moments, these are read in parts


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that all methods share."""

    alpha: float
    n_draws: int | None
    seed: int
    names: tuple[str, ...]

    @classmethod
    def read(cls, alpha: Any, n_draws: Any, rng: Any, names: Sequence[str]) -> Settings:
        """Check the user's arguments, and fix the seed."""
        draws = None if n_draws is None else checks.whole_number("n_draws", n_draws, 20, 10_000_000)
        return cls(checks.level(alpha), draws, checks.fix_seed(rng), tuple(names))


@dataclass(frozen=True)
class Verdicts:
    """Tests of a batch of hypotheses. `df` is NaN where the method has no degrees of freedom."""

    statistic: Array
    critical_value: Array
    pvalue: Array
    df: Array
    notes: tuple[Note, ...] = ()
    searched: bool = False  # the test rests on a search, which hints may help

    @classmethod
    def impossible(cls, count: int = 1) -> Verdicts:
        """Reject hypotheses that contradict the bounds or constraints."""
        return cls(np.full(count, np.inf), np.zeros(count), np.zeros(count), np.full(count, np.nan))

    @classmethod
    def join(cls, parts: Sequence[Verdicts]) -> Verdicts:
        """Put batches end to end."""
        arrays = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("statistic", "critical_value", "pvalue", "df")
        )
        statistic, critical_value, pvalue, df = arrays
        return cls(
            statistic,
            critical_value,
            pvalue,
            df,
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        )

    @classmethod
    def decide(
        cls, statistic: Array, critical: Array, pvalue: Array, alpha: float, df: Array | None = None
    ) -> Verdicts:
        """Make the p-value agree with the critical value, whatever rounding has done to either."""
        tie = (statistic > critical) & (statistic <= critical + TIE)
        critical = np.where(tie, statistic, critical)
        pvalue = np.where(
            statistic > critical,
            np.minimum(pvalue, alpha),
            np.clip(pvalue, np.nextafter(alpha, 1), 1.0),
        )
        return cls(
            statistic, critical, pvalue, np.full(len(statistic), np.nan) if df is None else df
        )

    def take(self, index: Array | list[int]) -> Verdicts:
        """Pick some of the tests."""
        return Verdicts(
            self.statistic[index],
            self.critical_value[index],
            self.pvalue[index],
            self.df[index],
            self.notes,
        )

    def noting(self, *notes: Note) -> Verdicts:
        """Add notes."""
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of one function of the parameters that are not rejected."""

    pieces: list[tuple[float, float]]
    notes: tuple[Note, ...] = ()  # the summary names the parameters that each applies to
    image: Image | None = field(default=None, repr=False)  # what a search found on the way

    def noting(self, *notes: Note) -> ConfidenceSet:
        """Add notes."""
        return replace(self, notes=tuple(dict.fromkeys(self.notes + notes)))

    def witnesses_near(self, value: float) -> Array | None:
        """Give accepted points at which the function is close to a value."""
        if self.image is None:
            return None
        return self.image.witnesses[
            np.argsort(np.abs(self.image.values - value), kind="stable")[:6]
        ]


@dataclass(frozen=True)
class NoOptions:
    """The options of a method that has none. Other methods' options extend this class."""

    @classmethod
    def read(cls, method: str, given: dict[str, Any]) -> Self:
        """Build the options from keywords, refusing unknown ones."""
        names = [each.name for each in fields(cls)]
        for name in given.keys() - names:
            known = (
                f"Its options are {', '.join(names)}." if names else "It has no options of its own."
            )
            raise InputError(
                f"Method {method!r} has no option {name!r}."
                f"{suggest(name, [*names, *_FIT_KEYWORDS])} {known}"
            )
        return cls(**given)

    def only_for(self, names: Sequence[str]) -> Self:
        """Leave out whatever the options say about other parameters than these."""
        return self

    def changed(self) -> dict[str, Any]:
        """Give the options that are not at their defaults."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {each.name: value for each, value in values if value != each.default}

    def describe(self) -> list[Note]:
        """Write a note on the options that are not at their defaults."""
        shown = [
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in self.changed().items()
        ]
        return [Note(f"Options: {', '.join(shown)}.")] if shown else []


class Method(ABC):
    """A way of testing hypotheses about the parameters, and of inverting those tests."""

    label: str
    options_type: ClassVar[type[NoOptions]] = NoOptions
    options: NoOptions
    covers = "each parameter"
    has_spec_test = True
    n_draws: int | None = None  # None for a method that draws nothing

    @property
    @abstractmethod
    def chart(self) -> Chart:
        """The parameter space, with units for searching it."""

    @property
    @abstractmethod
    def centre(self) -> Array:
        """A point that fits the data as well as any."""

    @abstractmethod
    def extent(self, target: Scalar) -> Extent:
        """Find the range of a function over the sample identified set."""

    @abstractmethod
    def test(
        self, null: Sequence[Constraint], alpha: float, hints: Array | None = None
    ) -> Verdicts:
        """Test that the parameters satisfy some constraints. `hints` are points to search from."""

    @abstractmethod
    def test_points(self, points: Array, alpha: float) -> Verdicts:
        """Test whole parameter vectors, all of them in the parameter space."""

    @abstractmethod
    def conf_set(self, target: Scalar, alpha: float) -> ConfidenceSet:
        """Find the values of a function of the parameters that are not rejected."""

    def test_values(self, targets: Sequence[Scalar], values: Array, alpha: float) -> Verdicts:
        """Test that some functions of the parameters equal each row of `values`."""
        chart, axes = self.chart, [target.axis for target in targets]
        plain = all(
            each.slope is not None and each.slope.sum() == 1 and not each.constant
            for each in targets
        )
        if plain and None not in axes and len(set(axes)) == len(chart.scale):
            return self.test_anywhere(values[:, np.argsort(np.array(axes))], alpha)
        return Verdicts.join(
            [
                self.test(
                    [each.equals(value) for each, value in zip(targets, row, strict=True)], alpha
                )
                for row in values
            ]
        )

    def test_anywhere(self, points: Array, alpha: float) -> Verdicts:
        """Test whole parameter vectors, rejecting those outside the parameter space."""
        inside = self.chart.region.contains(points, self.chart.scale)
        parts = [self.test_points(points[inside], alpha)] if inside.any() else []
        order = np.argsort(np.argsort(~inside, kind="stable"))
        return Verdicts.join([*parts, Verdicts.impossible(int((~inside).sum()))]).take(order)

    def check_level(self, alpha: float) -> None:  # noqa: B027
        """Refuse a level at which the method cannot work."""

    def prepare(self) -> None:
        """Do the work that all questions share, before they are sent to other processes."""
        _ = self.chart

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
        return bool(len(feasible(self.chart.within(null), self.centre[None])))


class MomentMethod(Method):
    """A method for moment inequalities."""

    conditional: ClassVar[bool] = False  # uses the conditional variance where the model has one
    takes_df: ClassVar[bool] = False  # allows for the covariance's degrees of freedom itself

    def __init__(self, problem: Problem, options: NoOptions, settings: Settings) -> None:
        self.problem, self.options, self.settings = problem, options, settings

    @property
    def chart(self) -> Chart:
        """The parameter space, with units for searching it."""
        return self.problem.chart

    @property
    def centre(self) -> Array:
        """A point that fits the data as well as any."""
        return self.problem.centre

    @cached_property
    def identified(self) -> IdentifiedSet:
        """The sample identified set."""
        return IdentifiedSet(self.problem)

    def extent(self, target: Scalar) -> Extent:
        """Find the range of a function over the sample identified set."""
        return self.identified.extent(target)

    def seeds(self, extent: Extent) -> Array:
        """Give points that any test is likely to accept, the most central first."""
        return np.vstack([extent.points.mean(axis=0), extent.points, self.problem.anchors[:6]])

    def notes(self) -> list[Note]:
        """Give the problem's notes, and say if the sample moments hold nowhere."""
        notes = self.problem.notes
        if self.chart.size and self.identified.is_empty:
            notes.append(
                Note(
                    "The sample moments hold at no parameter value, so the identified set shown is "
                    "where their squared violations, in standard errors, are least."
                )
            )
        return notes

    def counts(self) -> dict[str, Any]:
        """Count the moments in use."""
        equality = self.problem.equality
        return {"inequalities": int((~equality).sum()), "equalities": int(equality.sum())}

    def why_empty(self) -> str:
        """Name the moments in conflict."""
        conflicts = self.identified.conflicts
        return f" The moments in conflict are {listing(conflicts, 6)}." if conflicts else ""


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


def require_invertible(problem: Problem, what: str) -> None:
    """Refuse when the moments are too many for their covariance matrix to be estimated."""
    kind = problem.unit_name
    if problem.given > MAX_INVERTED:
        raise InputError(
            f"{what} needs the covariance matrix of the moments, and is limited to "
            f"{MAX_INVERTED:,} of them; there are {problem.given:,}. Use method='rsw'."
        )
    if 3 * problem.given > problem.units and not isinstance(problem.sampling.dependence, Normal):
        raise InputError(
            f"{what} inverts the covariance of the moments, which is unreliable when they exceed a "
            f"third of the {kind}: there are {problem.given:,} moments and {problem.units:,} "
            f"{kind}. Use method='rsw', fewer cells or, for a regression, "
            "estimand='best_linear'."
        )
