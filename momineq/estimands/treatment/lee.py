"""Bounds on the effect for those whose outcome would be seen in either arm.

Lee, "Training, Wages, and Sample Selection: Estimating Sharp Bounds on Treatment Effects". The arm
that responds more is trimmed until its rate is the other's. Let S mark response, with the rates
s1 >= s0, and let q be the s0 / s1 quantile of the first arm's respondents. The lower bound is

    (E[S min(Y - q, 0) | first arm] - E[S (Y - q) | second arm]) / s0,

which splits ties exactly. The upper bound is the same for -Y. Any q gives a valid bound, and the
quantile maximises it, so the scores hold q fixed and need no density.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...covariance.tails import unseen_in_a_group
from ...data.frames import Table
from ...data.sample import Sample
from ...exceptions import InputError, counted, listing
from ...formula.restrictions import ParameterText
from ...inference.base import MethodInfo
from ...moments.dependence import Independent
from ...moments.layout import RowWeights
from ...numerics.base import Array
from ...report.record import Facts
from ...support.notes import Note, sentences
from ..bounds.covariance import ScoreCovariance
from ..bounds.inequalities import Inequalities, ScoredEstimand
from .reading import Experiment, around_the_arms, difference_in_means, read_experiment

_CLOSE, _LEAST_CUT = 2.0, 0.5  # standard errors of the gap in the rates
_FEW_VALUES = 12  # of the outcome, each of which then gives its own inequality
_SMALL_CELLS = 100  # rows on average, with fewer of which a stated direction covers too rarely
_SIGNS = (1, -1)  # of the outcome, for the lower and for the upper bound


class Arm:
    """The rows of one arm in one cell, with their `shares` of the whole sample."""

    def __init__(self, index: Array, outcome: Array, shares: Array, counts: Array | None) -> None:
        self.index, self.mass = index, shares.sum()
        self.seen, self.weights = ~np.isnan(outcome), shares / self.mass
        self.outcome = np.where(self.seen, outcome, 0.0)
        self.rate = float(self.weights @ self.seen)
        squares = np.square(self.weights * (self.seen - self.rate))
        self.rate_variance = float((squares if counts is None else squares / counts).sum())

    def quantile(self, sign: int, share: float) -> float:
        """Give the respondents' quantile of ``sign * outcome``, with no interpolation."""
        values, weights = sign * self.outcome[self.seen], self.weights[self.seen]
        weighted = {"weights": weights} if np.ptp(weights) else {}
        return float(
            np.quantile(values, np.clip(share - 1e-12, 0, 1), method="inverted_cdf", **weighted)
        )


def trimmed(high: Arm, low: Arm, sign: int, cut: float) -> tuple[float, Array, Array]:
    """Bound the mean of ``sign * outcome`` in `high` less that in `low` from below, at the cut q.

    Also gives the two arms' influence functions.
    """
    own = high.seen * np.minimum(sign * high.outcome - cut, 0)
    other = low.seen * (sign * low.outcome - cut)
    value = (own @ high.weights - other @ low.weights) / low.rate
    other += value * low.seen
    return (
        value,
        (own - own @ high.weights) / (low.rate * high.mass),
        (other @ low.weights - other) / (low.rate * low.mass),
    )


class Cell:
    """The control and the treated arm of one cell."""

    def __init__(self, control: Arm, treated: Arm, trim: str) -> None:
        self.arms, self.gap = (control, treated), treated.rate - control.rate
        self.allowed = {"auto": [1, 0], "treated": [1], "control": [0]}[trim]  # arms to trim
        self.mass, self.least = (
            control.mass + treated.mass,
            min(self.arms, key=lambda arm: arm.rate),
        )
        self.error = np.sqrt(control.rate_variance + treated.rate_variance)
        self.high = int(self.gap >= 0) if trim == "auto" else self.allowed[0]
        self.trims = self.arms[self.high].rate >= self.arms[1 - self.high].rate

    def cutting(
        self, high: int, sign: int, deepest: float = 0.0, cut: float | None = None
    ) -> tuple[float, list[Array]]:
        """Bound ``sign * effect`` from below, by trimming at least `deepest` of one arm."""
        first, second, own = self.arms[high], self.arms[1 - high], sign if high else -sign
        if cut is None:
            cut = first.quantile(own, 1 - max(first.rate - second.rate, deepest) / first.rate)
        value, *influence = trimmed(first, second, own, cut)
        return value, influence[:: -1 if high else 1]

    def bound(self, sign: int, close: float) -> tuple[float, list[Array]]:
        """Bound ``sign * effect`` from below, with each arm's influence function.

        A positive `close` is the standard error of a gap that may have either sign. The value then
        stays, and the influence is the noisier one among the directions that are allowed.
        """
        if self.trims:
            value, influence = self.cutting(self.high, sign)
        else:
            means = [arm.outcome @ arm.weights / arm.rate for arm in self.arms]
            value = sign * (means[1] - means[0])
            influence = [
                side * sign * arm.seen * (arm.outcome - mean) / (arm.rate * arm.mass)
                for side, arm, mean in zip((-1, 1), self.arms, means, strict=True)
            ]
        if close:
            tried = [self.cutting(high, sign, _LEAST_CUT * close)[1] for high in self.allowed]
            influence = max(
                tried,
                key=lambda each: sum(
                    np.square(own) @ arm.weights * arm.mass
                    for own, arm in zip(each, self.arms, strict=True)
                ),
            )
        return value, influence


class Lee(ScoredEstimand):
    """The average effect for those who would respond in either arm."""

    name = "Lee bounds"

    def __init__(
        self, formula: Any, cells: Any, trim: str, context: Mapping[str, Any], table: Table
    ) -> None:
        data = read_experiment(formula, table, cells, context, "log_wage ~ treat")
        if data.instrument or data.bins:
            raise InputError(
                "Lee bounds take no instrument, and `cells` must be a column's name or labels. To "
                "cut a covariate, use pd.qcut."
            )
        treatment, rows = data.treatment, table.weights
        if treatment.levels.tolist() != [0, 1]:
            raise InputError(
                f"The treatment {treatment.name!r} must be binary, with 0 and 1 or False and True, "
                f"but its values are {listing(treatment.levels.tolist(), 6)}. Recode it, or use "
                "ManskiBounds with `contrast`."
            )
        self.sample, self.outcome, self.text = (
            Sample.of(table),
            data.names[0],
            ParameterText([treatment.name]),
        )
        self.bounds, self._data, self._trim = {treatment.name: (-np.inf, np.inf)}, data, trim
        self._every = _cells(data, rows, trim)
        self._cells = [cell for cell in self._every if cell.least.rate > 0]
        if not self._cells:
            raise InputError(
                f"No outcome {self.outcome!r} is seen in one of the arms, so there is nothing to "
                "compare."
            )
        self.contrast = difference_in_means(treatment.codes == 1, treatment.codes == 0, rows)
        self.described = self._describe()

    @cached_property
    def residuals(self) -> Array:  # type: ignore[override]
        """The outcome less its arm's mean."""
        return around_the_arms(self._data.outcome, self._data.treatment.codes)

    def _describe(self) -> list[Note]:
        where = " within cells" if self._data.cells else ""
        way = {
            "auto": "moves everyone's response the same way",
            "treated": "never stops anyone from responding",
            "control": "never makes anyone respond",
        }[self._trim]
        notes = [
            Note(
                f"The effect is for those who would respond in either arm. It assumes that{where} "
                f"treatment is random, and {way}."
            )
        ]
        outcome = self._data.outcome[None]
        notes += sentences(unseen_in_a_group(self.contrast, outcome, self.sample.weights.counts))
        if empty := len(self._every) - len(self._cells):
            notes.append(Note(f"Cells in which an arm has no respondent get no weight: {empty:,}."))
        if against := sum(not cell.trims for cell in self._cells):
            clear = any(not cell.trims and abs(cell.gap) > 3 * cell.error for cell in self._cells)
            place = counted(against, "cell") if self._data.cells else "the sample"
            notes.append(
                Note(
                    f"The response rates contradict trim={self._trim!r} in {place}, so nothing is "
                    "trimmed there.",
                    warn=clear,
                )
            )
        if (
            self._trim != "auto"
            and len(self._every) > 1
            and self.sample.weights.nobs < _SMALL_CELLS * len(self._every)
        ):
            text = (
                f"With a stated direction and cells of under {_SMALL_CELLS} rows on average, the "
                "bounds are too narrow. Use trim='auto', or fewer cells."
            )
            notes.append(Note(text, warn=True))
        return notes

    @property
    def facts(self) -> Facts:
        """Also give both response rates, and the share of the respondents that is trimmed."""
        control, treated = (
            sum(cell.arms[j].rate * cell.arms[j].mass for cell in self._every)
            / sum(cell.arms[j].mass for cell in self._every)
            for j in (0, 1)
        )
        cut = [
            (cell.mass * abs(cell.gap) * cell.trims, cell.mass * (cell.least.rate + abs(cell.gap)))
            for cell in self._every
        ]
        facts = (
            ("Response, treated", f"{treated:.1%}"),
            ("Response, control", f"{control:.1%}"),
            ("Trimmed share", f"{np.divide(*np.sum(cut, axis=0)):.1%}"),
        )
        return (
            *super().facts,
            *facts,
            *[("Cells", f"{len(self._every):,}")] * bool(self._data.cells),
        )

    def _scores(self, parts: list[tuple[Cell, list[Array]]]) -> Array:
        """Put each arm's influence function in its rows, and weight them."""
        scores, sampling = np.zeros(self.sample.weights.size), self.sample.weights.sampling
        for cell, influence in parts:
            for arm, own in zip(cell.arms, influence, strict=True):
                scores[arm.index] = own
        return scores if sampling is None else scores * sampling

    def _averaged(self, sign: int, close: list[float]) -> tuple[float, Array]:
        """Average the cells' bounds, by their shares of those who always respond."""
        found = [cell.bound(sign, each) for cell, each in zip(self._cells, close, strict=True)]
        weights = np.array([cell.mass * cell.least.rate for cell in self._cells])
        value, parts = weights @ [each[0] for each in found] / weights.sum(), []
        for cell, weight, (own, influence) in zip(self._cells, weights, found, strict=True):
            least = cell.least  # the weights are estimates too
            of_weight = [
                least.rate + (arm is least) * cell.mass * (arm.seen - arm.rate) / arm.mass
                for arm in cell.arms
            ]
            parts.append(
                (
                    cell,
                    [
                        (weight * a + (own - value) * b) / weights.sum()
                        for a, b in zip(influence, of_weight, strict=True)
                    ],
                )
            )
        return sign * value, sign * self._scores(parts)

    def _gap_errors(self, estimator: ScoreCovariance) -> Array:
        """Give the standard error of each cell's gap, with the design effect of their sum."""
        errors = np.array([cell.error for cell in self._cells])
        if type(estimator.dependence) is Independent or not errors.any():
            return errors
        parts = [
            (
                cell,
                [
                    side * (arm.seen - arm.rate) / arm.mass
                    for side, arm in zip((-1, 1), cell.arms, strict=True)
                ],
            )
            for cell in self._cells
        ]
        return errors * np.sqrt(
            estimator.covariance(self._scores(parts)[None])[0, 0] / (errors @ errors)
        )

    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """State that the effect lies between the two bounds."""
        errors, name, notes = self._gap_errors(estimator), self.text.names[0], []
        close = [
            guard * error * (abs(cell.gap) < _CLOSE * error)
            for cell, error in zip(self._cells, errors, strict=True)
        ]
        departure, labels = (
            MethodInfo("", "Lee").departure,
            [f"lower bound <= {name}", f"{name} <= upper bound"],
        )
        if guard and not any(close) and len(cuts := self._few_values()):
            (cell,), signs = self._cells, np.repeat(_SIGNS, len(cuts))
            asked = list(zip(signs.tolist(), np.tile(cuts, 2).tolist(), strict=True))
            found = [
                cell.cutting(cell.high, sign, cut=(sign if cell.high else -sign) * cut)
                for sign, cut in asked
            ]
            scores = (
                np.array([self._scores([(cell, influence)]) for _, influence in found])
                * signs[:, None]
            )
            labels = [f"{labels[sign < 0]} [cut at {cut:g}]" for sign, cut in asked]
            note = Note(departure("each of the outcome's few values is tried as the cut") + ".")
            return Inequalities.between(
                labels, signs * [each[0] for each in found], signs < 0, scores, [note]
            )
        if any(close):
            where = f" in {counted(sum(map(bool, close)), 'cell')}" if self._data.cells else ""
            notes.append(
                Note(
                    departure(f"the standard errors allow for response rates that are close{where}")
                    + "."
                )
            )
        ends, scores = map(
            np.array, zip(*(self._averaged(sign, close) for sign in _SIGNS), strict=True)
        )
        return Inequalities.between(labels, ends, np.array([False, True]), scores, notes)

    def _few_values(self) -> Array:
        """Give the trimmed arm's values, if they are so few that its quantile jumps."""
        cell = self._cells[0]
        arm = cell.arms[cell.high]
        values = arm.outcome[arm.seen]
        if (
            self._data.cells
            or not (cell.trims and cell.gap)
            or len(np.unique(values[:1000])) > _FEW_VALUES
        ):
            return values[:0]
        return values[:0] if len(distinct := np.unique(values)) > _FEW_VALUES else distinct


def _cells(data: Experiment, rows: RowWeights, trim: str) -> list[Cell]:
    """Split the rows by cell and arm, and refuse a cell that lacks an arm."""
    groups, count = data.treatment.codes, 1 if data.cells is None else len(data.cells.levels)
    groups = groups if data.cells is None else 2 * data.cells.codes + groups
    sizes = np.bincount(groups, minlength=2 * count)
    if data.cells and not sizes.all():
        lacking = data.cells.levels[~sizes.reshape(-1, 2).all(axis=1)].tolist()
        lacking = [f"{each:.15g}" if isinstance(each, float) else each for each in lacking]
        raise InputError(
            f"Every cell needs both arms, but {data.cells.name} has only one arm in "
            f"{listing(lacking)}. Join those cells to others."
        )
    order = np.argsort(groups.astype(np.min_scalar_type(2 * count)), kind="stable")
    arms = [
        Arm(
            index,
            data.outcome[index],
            rows.shares[index],
            None if rows.frequency is None else rows.frequency[index],
        )
        for index in np.split(order, np.cumsum(sizes)[:-1])
    ]
    return [
        Cell(control, treated, trim) for control, treated in zip(arms[::2], arms[1::2], strict=True)
    ]
