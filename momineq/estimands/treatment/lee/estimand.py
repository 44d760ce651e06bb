"""Lee's bounds for one treated arm, or for several that are each compared with the control."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....data.covariance_spec import CovarianceSpec
from ....data.frames import Table
from ....data.sample import Sample
from ....exceptions import InputError, listing
from ....formula.restrictions import ParameterText
from ....numerics.base import Array, nonzero
from ....numerics.space import ParameterSpace
from ....report.record import Facts
from ....support.notes import Note
from ...base import Estimand
from ...bounds.covariance import ScoreCovariance
from ...bounds.estimand import BoundsEstimand
from ...bounds.inequalities import Inequalities, ScoredEstimand
from ...bounds.scores import Bounds, BoundsEstimator, BoundsWithScores
from ..reading import Experiment, around_the_arms, read_experiment
from .comparison import Comparison

_NAME = "Lee bounds"  # the estimand's name in the results
# What each value of `trim` assumes of the treatment.
_ASSUMED = {
    "auto": "moves everyone's response the same way",
    "treated": "never stops anyone from responding",
    "control": "never makes anyone respond",
}
# Shown if everyone responds.
_ALL_SEEN = Note(
    "No outcome is missing, so nothing is trimmed. If unseen outcomes are coded as numbers, such "
    "as 0 or -99, or their rows were removed, give them as missing values."
)
# The error for a function of several arms' effects.
_DIFFERENT_PEOPLE = (
    "The arms' effects cannot be combined: each is for those who would respond in that arm and in "
    "the control, and those are different people. To compare two arms, fit their rows alone, with "
    "one of them as the control."
)


def lee_bounds(
    formula: Any, strata: Any, cells: Any, trim: str, context: Mapping[str, Any], table: Table
) -> Estimand:
    """Read the experiment, and compare each treated arm with the control."""
    data = read_experiment(formula, table, cells, context, "log_wage ~ treat", strata, True)
    if data.instrument or data.bins:
        raise InputError(
            "Lee bounds take no instrument, and `cells` must be a column's name or labels. To "
            "cut a covariate, use pd.qcut."
        )
    treatment = data.treatment
    if not data.arms and treatment.levels.tolist() != [0, 1]:
        raise InputError(
            f"The treatment {treatment.name!r} must be binary, with 0 and 1 or False and True, "
            f"but its values are {listing(treatment.levels.tolist(), 6)}. To compare each value "
            f"with the first, write C({treatment.name})."
        )
    comparisons = [
        Comparison(name, data, table.weights, arm, trim)
        for arm, name in enumerate(data.arms or [treatment.name], 1)
    ]
    stated = _stated(data, trim)
    if len(comparisons) == 1:
        return OneArm(data, table, comparisons[0], stated)
    return SeveralArms(data, table, comparisons, stated)


def _stated(data: Experiment, trim: str) -> list[Note]:
    """State the assumptions in words."""
    if data.strata and data.cells:
        assumed = "treatment is random within strata, and within cells"
    elif data.strata:
        assumed = "treatment is random within strata, and"
    elif data.cells:
        assumed = "within cells treatment is random, and"
    else:
        assumed = "treatment is random, and"
    text = (
        "The effect is for those who would respond in either arm. It assumes that "
        f"{assumed} {_ASSUMED[trim]}."
    )
    notes = [Note(text)]
    if data.control:
        notes.append(Note(f"Each arm is compared with {data.control}."))
    return notes if np.isnan(data.outcome).any() else [*notes, _ALL_SEEN]


def _groups(data: Experiment) -> Facts:
    """Give the numbers of strata and of cells, for the summary's heading."""
    named = ("Strata", data.strata), ("Cells", data.cells)
    return tuple((label, f"{len(each.levels):,}") for label, each in named if each)


class OneArm(ScoredEstimand):
    """The average effect for those who would respond in either arm."""

    bounds_may_cross = False
    name = _NAME

    def __init__(
        self, data: Experiment, table: Table, comparison: Comparison, stated: list[Note]
    ) -> None:
        self._data = data
        self._comparison = comparison
        self.sample = Sample.of(table)
        self.outcome = data.names[0]
        self.text = ParameterText([comparison.name])
        self.bounds = {comparison.name: (-np.inf, np.inf)}
        self.contrast = comparison.contrast
        self.described = stated + comparison.notes

    @cached_property
    def residuals(self) -> Array:  # type: ignore[override]
        """The outcome less its arm's mean."""
        return around_the_arms(self._data.outcome, self._data.treatment.codes)

    @property
    def behind(self) -> Array:
        """The respondents' weights in the comparison."""
        return self._comparison.behind

    @property
    def facts(self) -> Facts:
        """Also give the response rates, and the numbers of strata and cells."""
        return (*super().facts, *self._comparison.facts, *_groups(self._data))

    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """State that the effect lies between the bounds."""
        bounds = self._comparison.bounds(estimator, guard)
        stated = Inequalities.between(
            bounds.labels, bounds.values, bounds.upper, bounds.scores, bounds.notes
        )
        return replace(stated, moves=bounds.moves)


class _EachArm(BoundsWithScores):
    """The bounds of every comparison, under one covariance."""

    def __init__(self, arms: SeveralArms, cov_spec: CovarianceSpec, guard: bool) -> None:
        self._comparisons = arms.comparisons
        self.rows = arms.sample.weights
        self.residuals = arms.residuals
        self._estimator = ScoreCovariance(self.rows, partial(getattr, arms, "residuals"), cov_spec)
        self._trimmed = [each.bounds(self._estimator, guard) for each in self._comparisons]
        self.centre = np.array(
            [self.bounds(axis).ends.mean() for axis in np.eye(len(arms.text.names))]
        )
        self.scale = nonzero(
            np.array([np.linalg.norm(each.scores, axis=1).max() for each in self._trimmed])
            / np.sqrt(self.rows.size * self.rows.nobs)
        )

    def bounds(self, direction: Array) -> Bounds:
        """Bound a multiple of one arm's effect."""
        (arm,) = np.flatnonzero(direction)
        trimmed = self._trimmed[arm]
        comparison = self._comparisons[arm]
        scale = direction[arm]
        return Bounds(
            scale * trimmed.values,
            trimmed.upper == (scale > 0),
            scale * trimmed.scores,
            comparison.contrast[None],
            notes=tuple(self._estimator.few_units(comparison.behind[None])),
            moves=None if trimmed.moves is None else abs(scale) * trimmed.moves,
        )

    def relations(self, parameter: str) -> list[str]:
        """Name the inequalities on one arm's effect."""
        names = [each.name for each in self._comparisons]
        return self._trimmed[names.index(parameter)].labels

    def notes(self, estimator: BoundsEstimator, names: Sequence[str]) -> list[Note]:
        """Gather the comparisons' notes."""
        return _by_arm(names, [each.notes for each in self._trimmed])


class SeveralArms(BoundsEstimand):
    """The same effect for each arm. A question takes only the bounds of the arms that it names."""

    name = _NAME

    def __init__(
        self, data: Experiment, table: Table, comparisons: list[Comparison], stated: list[Note]
    ) -> None:
        names = [each.name for each in comparisons]
        self._data = data
        self.comparisons = comparisons
        notes = [*table.notes, *stated, *map(_response, comparisons)]
        notes += _by_arm(names, [each.notes for each in comparisons])
        self.sample = replace(Sample.of(table), notes=notes)
        self.outcome = data.names[0]
        self.text = ParameterText(names, uncombined=_DIFFERENT_PEOPLE)
        self.space = ParameterSpace(np.full(len(names), -np.inf), np.full(len(names), np.inf))
        self.residuals = around_the_arms(data.outcome, data.treatment.codes)

    @cached_property
    def source_of_bounds(self) -> BoundsWithScores:  # type: ignore[override]
        """The bounds under the default covariance."""
        return self.source_for(self.covariance("robust", {}), True)

    def source_for(self, cov_spec: CovarianceSpec, guard: bool) -> BoundsWithScores:
        """Estimate the bounds, whose safeguards depend on the covariance."""
        return _EachArm(self, cov_spec, guard)

    @property
    def facts(self) -> Facts:
        """Also give the numbers of strata and cells."""
        return (*super().facts, *_groups(self._data))


def _response(comparison: Comparison) -> Note:
    treated, control, trimmed = (value for _, value in comparison.facts)
    return Note(
        f"{comparison.name}: {treated} respond, against {control} of the controls. The trimmed "
        f"share is {trimmed}."
    )


def _by_arm(names: Sequence[str], notes: list[list[Note]]) -> list[Note]:
    """Give each note once, and name its arms unless it bears on them all."""
    arms: dict[Note, list[str]] = {}
    for name, of_arm in zip(names, notes, strict=True):
        for note in of_arm:
            arms.setdefault(note, []).append(name)
    return [
        note if len(named) == len(names) else replace(note, text=f"{', '.join(named)}: {note.text}")
        for note, named in arms.items()
    ]
