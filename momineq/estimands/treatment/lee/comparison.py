"""One arm against the control: the average of the cells' bounds, with its scores."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....covariance.tails import unseen_in_a_group
from ....exceptions import InputError, counted
from ....inference.base import MethodInfo
from ....moments.dependence import Independent
from ....moments.layout import RowWeights
from ....numerics.base import Array
from ....report.record import Facts
from ....support.notes import Note, sentences
from ...bounds.covariance import ScoreCovariance
from ..reading import Experiment, difference_in_means
from .cell import Cell
from .strata import LEAST_ROWS, split

_CLOSE = 2.0  # response rates are close if their gap is within this many standard errors
_FEW_VALUES = 12  # an outcome with at most this many values gets an inequality for each cut
_SIGNS = (1, -1)  # of the outcome, for the lower and for the upper bound
_departure = MethodInfo("", "Lee").departure  # words a departure from Lee's paper
# Discloses the correction for the cells' optimism.
_MOVED = Note(
    _departure("tests move each bound outwards, as each cell's cut is chosen on its own rows") + "."
)
# The warning for an optimism above one standard error.
_TOO_NARROW = Note(
    "With these cells the estimated set is too narrow, by more than a standard error. That happens "
    "where a cell is small, or its response rates are close. The interval allows for it. If the "
    "cells are the blocks of the randomisation, give them as strata= instead.",
    warn=True,
)


@dataclass(frozen=True, eq=False)
class Trimmed:
    """The estimated bounds on one arm's effect. Each side may have several."""

    labels: list[str]
    values: Array  # (bounds,)
    upper: Array  # (bounds,)
    scores: Array  # (bounds, rows)
    notes: list[Note]
    moves: Array | None = None  # (bounds,): how far outwards tests take each one


class Comparison:
    """The effect `name` of the arm with the code `arm`, for those who would respond in either."""

    def __init__(self, name: str, data: Experiment, rows: RowWeights, arm: int, trim: str) -> None:
        self.name = name
        self._data = data
        self._rows = rows
        self._trim = trim
        self._split = split(data, rows, arm, trim)
        self._cells = [cell for cell in self._split.cells if cell.least.rate > 0]
        if not self._cells:
            raise InputError(
                f"No outcome {data.names[0]!r} is seen in one of the arms of {name}, so there is "
                "nothing to compare."
            )
        codes = data.treatment.codes
        self.contrast = difference_in_means(codes == arm, codes == 0, rows) * self._split.balance

    @property
    def behind(self) -> Array:
        """The respondents' weights in the comparison, used to warn if an arm has few of them."""
        return self.contrast * ~np.isnan(self._data.outcome)

    @property
    def _has_cells(self) -> bool:
        return len(self._split.cells) > 1

    @cached_property
    def notes(self) -> list[Note]:
        """What a reader should know of the arms and the cells, whatever the covariance."""
        outcome = self._data.outcome[None]
        notes = sentences(unseen_in_a_group(self.contrast, outcome, self._rows.counts))
        if (pooled := self._split.pooled) > 1:
            text = f"The {pooled:,} cells with under {LEAST_ROWS} rows in an arm share one cut."
            if self._trim == "auto":
                text += (
                    " That assumes one direction of response in them all, which they are too small "
                    "to show. If they are the blocks of the randomisation, give them as strata= "
                    "instead. Otherwise state `trim`."
                )
            notes.append(Note(text, warn=self._trim == "auto"))
        if empty := len(self._split.cells) - len(self._cells):
            notes.append(Note(f"Cells in which an arm has no respondent get no weight: {empty:,}."))
        if against := [cell for cell in self._cells if not cell.trims]:
            place = counted(len(against), "cell") if self._has_cells else "the sample"
            text = (
                f"The response rates contradict trim={self._trim!r} in {place}, so nothing is "
                "trimmed there."
            )
            notes.append(Note(text, warn=any(abs(cell.gap) > 3 * cell.error for cell in against)))
        return notes

    @property
    def facts(self) -> Facts:
        """Both response rates, and the share of the respondents that is trimmed."""
        cells = self._split.cells
        control, treated = (
            sum(cell.arms[j].rate * cell.arms[j].mass for cell in cells)
            / sum(cell.arms[j].mass for cell in cells)
            for j in (0, 1)
        )
        trimmed = sum(cell.mass * abs(cell.gap) * cell.trims for cell in cells)
        respond = sum(cell.mass * (cell.least.rate + abs(cell.gap)) for cell in cells)
        return (
            ("Response, treated", f"{treated:.1%}"),
            ("Response, control", f"{control:.1%}"),
            ("Trimmed share", f"{trimmed / respond:.1%}"),
        )

    def bounds(self, estimator: ScoreCovariance, guard: bool) -> Trimmed:
        """Estimate the bounds. With `guard` they take the steps that are not in Lee's paper."""
        labels = [f"lower bound <= {self.name}", f"{self.name} <= upper bound"]
        gap_effect = self._gap_design_effect(estimator)
        errors = [cell.error * np.sqrt(gap_effect) for cell in self._cells]
        # For each cell: the gap's standard error if the rates are close, and otherwise zero.
        close = [
            error if guard and abs(cell.gap) < _CLOSE * error else 0.0
            for cell, error in zip(self._cells, errors, strict=True)
        ]
        if guard and not any(close) and len(cuts := self._few_values()):
            return self._at_each_cut(cuts, labels)

        notes = []
        if any(close):
            where = f" in {counted(sum(map(bool, close)), 'cell')}" if self._has_cells else ""
            text = _departure(f"the standard errors allow for response rates that are close{where}")
            notes.append(Note(f"{text}."))
        both = [self._averaged(sign, close) for sign in _SIGNS]
        values, scores = map(np.array, zip(*both, strict=True))
        moves = None
        if guard and self._has_cells:
            variances = np.diag(estimator.covariance(scores))
            moves = self._moves(
                np.maximum(self._design_effects(estimator, scores), max(gap_effect, 1))
            )
            notes.append(_MOVED)
            if (moves**2 > variances).any():
                notes.append(_TOO_NARROW)
        return Trimmed(labels, values, np.array([False, True]), scores, notes, moves)

    def _scores(self, parts: list[tuple[Cell, list[Array]]]) -> Array:
        """Put each arm's influence function in its rows, and weight them."""
        scores = np.zeros(self._rows.size)
        for cell, influence in parts:
            for arm, of_arm in zip(cell.arms, influence, strict=True):
                scores[arm.index] = of_arm
        scores *= self._split.balance
        return scores if self._rows.sampling is None else scores * self._rows.sampling

    @cached_property
    def _weights(self) -> Array:
        """Each cell's share of the whole sample, counting only those who respond in either arm."""
        return np.array([cell.mass * cell.least.rate for cell in self._cells])

    def _averaged(self, sign: int, close: list[float]) -> tuple[float, Array]:
        """Average the cells' bounds, by their shares of those who always respond."""
        bounds = [cell.bound(sign, each) for cell, each in zip(self._cells, close, strict=True)]
        whole = self._weights.sum()
        value = self._weights @ [of_cell for of_cell, _ in bounds] / whole
        parts = []
        for cell, weight, (of_cell, influence) in zip(
            self._cells, self._weights, bounds, strict=True
        ):
            of_weight = [  # the weights are estimates too
                cell.least.rate + (arm is cell.least) * cell.mass * (arm.seen - arm.rate) / arm.mass
                for arm in cell.arms
            ]
            pairs = zip(influence, of_weight, strict=True)
            parts.append((cell, [(weight * a + (of_cell - value) * b) / whole for a, b in pairs]))
        return sign * value, sign * self._scores(parts)

    def _moves(self, design_effects: Array) -> Array:
        """Average the cells' optimism, for the lower and the upper bound."""
        totals = [
            sum(cell.mass * cell.optimism(sign, effect) for cell in self._cells)
            for sign, effect in zip(_SIGNS, design_effects, strict=True)
        ]
        return np.array(totals) / self._weights.sum()

    def _design_effects(self, estimator: ScoreCovariance, scores: Array) -> Array:
        """Give how many times the dependence between rows raises some estimates' variances."""
        independent = scores**2 @ self._rows.counts / self._rows.nobs**2
        if type(estimator.dependence) is Independent or not independent.all():
            return np.ones(len(scores))
        return np.diag(estimator.covariance(scores)) / independent

    def _gap_design_effect(self, estimator: ScoreCovariance) -> float:
        """Give the design effect of the sum of the cells' gaps in the response rates."""
        parts = [
            (
                cell,
                [(arm.seen - arm.rate) / arm.mass * (2 * j - 1) for j, arm in enumerate(cell.arms)],
            )
            for cell in self._cells
        ]
        return float(self._design_effects(estimator, self._scores(parts)[None])[0])

    def _few_values(self) -> Array:
        """Give the trimmed arm's values, if they are so few that its quantile jumps."""
        cell = self._cells[0]
        arm = cell.arms[cell.high]
        values = arm.outcome[arm.seen]
        if self._has_cells or not (cell.trims and cell.gap):
            return values[:0]
        if len(np.unique(values[:1000])) > _FEW_VALUES:
            return values[:0]
        return values[:0] if len(distinct := np.unique(values)) > _FEW_VALUES else distinct

    def _at_each_cut(self, cuts: Array, labels: list[str]) -> Trimmed:
        """Give one bound on each side for every cut."""
        (cell,) = self._cells
        names = []
        values = []
        scores = []
        for sign, label in zip(_SIGNS, labels, strict=True):
            for cut in cuts.tolist():
                signed = (sign if cell.high else -sign) * cut
                value, influence = cell.cutting(cell.high, sign, cut=signed)
                names.append(f"{label} [cut at {cut:g}]")
                values.append(sign * value)
                scores.append(sign * self._scores([(cell, influence)]))
        note = Note(_departure("each of the outcome's few values is tried as the cut") + ".")
        upper = np.repeat([False, True], len(cuts))
        return Trimmed(names, np.array(values), upper, np.array(scores), [note])
