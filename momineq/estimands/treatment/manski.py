"""Bounds on mean potential outcomes, and so on an average treatment effect.

Manski, "Nonparametric Bounds on Treatment Effects"; Manski and Pepper, "Monotone Instrumental
Variables: With an Application to the Returns to Schooling"; Balke and Pearl, "Bounds on Treatment
Effects from Studies with Imperfect Compliance", in the form of Richardson and Robins.

The inequalities are on each mean, and not on the effect. That takes far fewer, and makes the
specification test see all that the model implies.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy

from ...data.frames import Table
from ...data.sample import Sample
from ...exceptions import InputError, counted
from ...formula.restrictions import ParameterText
from ...numerics.base import Array, nonzero
from ...numerics.space import Constraint, ParameterFunction
from ...report.record import Facts
from ...support.labels import label_text
from ...support.notes import Note
from ..bounds.covariance import ScoreCovariance
from ..bounds.inequalities import Inequalities, ScoredEstimand
from .manski_input import DIRECTIONS, Assumptions, check_experiment, contrasted, strata_and_values
from .maxima import Best, Side
from .reading import around_the_arms, difference_in_means, read_experiment
from .smooth import Smooth, jacobian, total

# A bound on one mean is the best of some sums, as in `maxima`. Up to these numbers of sums, each is
# an inequality. Sums that outnumber their candidates are nearly copies, which slows every method.
_FEW_SUMS = 32  # if they outnumber the candidates
_MOST_SUMS = 128  # otherwise, or without the guards
_MOST_IN_A_CELL = 1_000  # the most candidate bounds in one cell of the covariates
_MOST_IN_ALL = 10_000  # the most candidate bounds in all those cells together
_MOST_SCORES = 200_000_000  # the most candidate bounds in one cell, times the rows
# Discloses the correction for optimism.
_MOVED = Note(
    "Each bound is the best of many sums, so tests move it outwards by what choosing that one on "
    "the same rows adds."
)
_THIN = 5  # effective rows, up to which a cell takes the pooled variance on top of its own
# The warning for cells that are thin on average.
_TOO_THIN = Note(
    f"Each value of the instrument has fewer than {_THIN} effective rows in a typical cell, so the "
    "estimated set is far too narrow, and the interval is unreliable. Use fewer cells or values.",
    warn=True,
)
_BELOW, _AT, _ABOVE = range(3)  # where a row's treatment lies, beside the one in question


class Manski(ScoredEstimand):
    """The average treatment effect, and the two mean potential outcomes behind it."""

    name = "Manski bounds"

    def __init__(
        self,
        formula: Any,
        cells: Any,
        assumptions: Assumptions,
        context: Mapping[str, Any],
        table: Table,
    ) -> None:
        data = read_experiment(formula, table, cells, context, "y ~ college | afqt")
        self.sample = Sample.of(table)
        self.outcome = data.names[0]
        self._assumptions = assumptions
        rows = table.weights
        check_experiment(data, assumptions, table)
        if assumptions.instrument == "independent":
            self._assumptions = assumptions = replace(assumptions, support=(0.0, 1.0))
        self._support = assumptions.support or (-np.inf, np.inf)
        treatment = data.treatment
        self._arms = contrasted(treatment, assumptions.contrast)
        names = [
            treatment.name,
            *(f"E[{self.outcome}({label_text(treatment.levels[arm])})]" for arm in self._arms),
        ]
        width = self._support[1] - self._support[0]
        is_rise = self._arms[0] > self._arms[1]  # the contrast is of more treatment with less
        if not assumptions.response:
            effect = (-width, width)
        elif (assumptions.response == "increasing") == is_rise:
            effect = (0, width)
        else:
            effect = (-width, 0)
        self.text = ParameterText(names)
        self.bounds = dict(zip(names, [effect, self._support, self._support], strict=True))
        is_difference = Constraint(ParameterFunction.linear(np.array([1.0, -1.0, 1.0])), True)
        self.constraints = [("{} == {} - {}".format(*names), is_difference)]
        strata, values, notes = strata_and_values(data, assumptions.instrument, rows)

        # The rows are grouped by stratum, by value of the instrument, and by the treatment's place:
        # below both compared values (0), at the lower (1), between (2), at the higher (3) or above.
        low, high = sorted(self._arms)
        place = np.searchsorted([low - 0.5, low + 0.5, high - 0.5, high + 0.5], treatment.codes)
        self._shape = strata.max() + 1, values.max() + 1, 5
        _require_room(self._shape, assumptions.instrument, rows.size)
        self._group = np.ravel_multi_index((strata, values, place), self._shape)
        unseen = np.isnan(data.outcome)
        self._groups = np.arange(np.prod(self._shape)).reshape(self._shape)
        # Every bound is a smooth function of the means (3, groups) of these features times a
        # group's indicator. Feature 0 marks a seen outcome, 1 a missing one, and 2 is the outcome.
        self._features = np.array([~unseen, unseen, np.where(unseen, 0.0, data.outcome)])
        self._means = np.array(
            [
                np.bincount(self._group, each * rows.shares, np.prod(self._shape))
                for each in self._features
            ]
        )
        in_first, in_second = (treatment.codes == arm for arm in self._arms)
        self.contrast = difference_in_means(in_first, in_second, rows)
        self.residuals = around_the_arms(data.outcome, place)
        first, second = (label_text(treatment.levels[arm]) for arm in self._arms)
        # One note for each assumption, so that a table of several models prints each just once.
        within = ", within cells," if strata.any() else ""
        texts = [
            f"The effect is of {treatment.name} = {first} against {second}, on average over "
            "everyone.",
            *(
                f"It assumes{within} that {each}."
                for each in assumptions.describe(treatment.name, data.names[-1])
            ),
        ]
        self.described = [*map(Note, texts), *notes]
        if unseen.any():
            self.described.append(
                Note(f"The {unseen.sum():,} missing outcomes may lie anywhere in the support.")
            )
        # The keys are a mean's place among the parameters, and 1 for its lower or -1 for its upper
        # bound.
        self._sides = {
            (place, sign): self._side(arm, sign)
            for (place, arm), sign in product(enumerate(self._arms, 1), (1, -1))
        }
        has_both = assumptions.response and assumptions.selection
        self.bounds_may_cross = bool(assumptions.instrument or has_both)
        moves = self._by_default[1].moves
        self.biased_inwards = assumptions.instrument in DIRECTIONS or bool(np.any(moves))

    @property
    def facts(self) -> Facts:
        """Also name the assumptions, for a table that compares them."""
        assumptions = self._assumptions
        named = (
            ("Response", assumptions.response),
            ("Selection", assumptions.selection),
            ("Instrument", assumptions.instrument),
        )
        return (*super().facts, *((label, value) for label, value in named if value))

    def _mean(
        self, features: list[int], stratum: Any, value: Any = slice(None), places: Any = slice(None)
    ) -> Smooth:
        """Sum the means of some features over some groups."""
        groups = self._groups[stratum, value, places].ravel()
        index = (np.array(features)[:, None] * self._groups.size + groups).ravel()
        return Smooth(float(self._means.ravel()[index].sum()), dict.fromkeys(index.tolist(), 1.0))

    def _at_support_end(self, share: Smooth, sign: int) -> Smooth:
        """Multiply a share of the rows by the support's lower end, or upper if `sign` is -1."""
        if share.value and self._assumptions.support is None:
            raise InputError(
                "These bounds need `support`, the least and greatest values that the outcome "
                "could take, such as support=(0, 1). The sample's own range would be too narrow."
            )
        return share * (self._support[sign < 0] if share.value else 0.0)

    def _in_cell(self, arm: int, sign: int, stratum: int, value: int) -> Smooth:
        """Bound a mean potential outcome in one cell: below, or with a negative `sign` above."""
        place = 1 + 2 * (arm == max(self._arms))
        assumptions = self._assumptions
        places = {
            _BELOW: slice(0, place),
            _AT: slice(place, place + 1),
            _ABOVE: slice(place + 1, 5),
        }
        share = {where: self._mean([0, 1], stratum, value, each) for where, each in places.items()}

        def outcomes(where: int) -> Smooth:
            unseen = self._mean([1], stratum, value, places[where])
            return self._mean([2], stratum, value, places[where]) + self._at_support_end(
                unseen, sign
            )

        parts = [outcomes(_AT)]
        for where, side in ((_BELOW, 1), (_ABOVE, -1)):
            # Rows with another treatment have an unseen potential outcome. Monotone selection
            # bounds it by the mean of those with this treatment, and monotone response by their
            # own outcome, each in one direction only. Otherwise the support bounds it.
            useful_response, useful_selection = DIRECTIONS[:: side * sign]
            by_selection = (
                assumptions.selection in ("random", useful_selection) and share[_AT].value > 0
            )
            if by_selection and share[where].value:
                parts.append(share[where] * (parts[0] / share[_AT]))
            elif assumptions.response == useful_response:
                parts.append(outcomes(where))
            else:
                parts.append(self._at_support_end(share[where], sign))
        return total(parts) / total(share.values())

    def _in_stratum(self, arm: int, sign: int, stratum: int) -> list[Best]:
        """Give the cells of one stratum, each with its candidates for one side of a mean."""
        kind = self._assumptions.instrument
        shares = [self._mean([0, 1], stratum, value) for value in range(self._shape[1])]
        values = [value for value, share in enumerate(shares) if share.value]
        cell_bounds = {value: self._in_cell(arm, sign, stratum, value) for value in values}
        if kind not in DIRECTIONS:
            candidates = [
                (f"cell {value + 1}" if kind else "", cell_bounds[value]) for value in values
            ]
            if kind == "independent":
                candidates += self._pairs(arm, sign, stratum, values)
            return [Best(total(shares), candidates)]
        # The running maximum: each cell takes its own bound, or the one that the cell before took.
        order = values if (kind == "increasing") == (sign > 0) else values[::-1]
        return [
            Best(shares[value], [(str(value + 1), cell_bounds[value])], place > 0)
            for place, value in enumerate(order)
        ]

    def _pairs(
        self, arm: int, sign: int, stratum: int, values: list[int]
    ) -> list[tuple[str, Smooth]]:
        """Give Balke and Pearl's further bounds, for each ordered pair of cells."""
        this_arm = 3 if arm == max(self._arms) else 1  # the places of the two treatments
        other_arm = 4 - this_arm

        def chance(value: int, place: int, outcome: int) -> Smooth:
            """Give the chance of a treatment and an outcome, at one value of the instrument."""
            ones = self._mean([2], stratum, value, place)
            return (
                ones if outcome else self._mean([0], stratum, value, place) - ones
            ) / self._mean([0], stratum, value)

        candidates = []
        is_upper = int(sign < 0)
        for a, b in itertools.permutations(values, 2):
            summed = (
                chance(a, this_arm, is_upper)
                + chance(a, other_arm, 0)
                + chance(b, this_arm, is_upper)
                + chance(b, other_arm, 1)
            )
            candidates.append(
                (f"cells {a + 1} and {b + 1}", summed if is_upper else Smooth(1.0, {}) - summed)
            )
        return candidates

    def _side(self, arm: int, sign: int) -> Side:
        """Gather the candidates for the lower bound on one mean, or upper if `sign` is -1."""
        strata = [self._in_stratum(arm, sign, each) for each in range(self._shape[0])]
        return Side(sign, strata, self._assumptions.instrument in DIRECTIONS)

    def _is_inside(self, bound: Smooth, sign: int) -> bool:
        """Say whether a bound is tighter than the support's end, which is imposed anyway."""
        gain = sign * (bound.value - self._support[sign < 0]) if np.isfinite(bound.value) else 0.0
        return gain > 1e-12 * abs(bound.value)

    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """State the bounds on each mean: every sum if they are few, and otherwise the best."""
        names = []
        bounds = []
        slopes = []
        labels = []
        moves = []
        for (place, sign), side in self._sides.items():
            name = self.text.names[place]
            text = f"lower bound <= {name}" if sign > 0 else f"{name} <= upper bound"
            is_listed = _is_listed(side, guard)
            for label, bound in side.every_sum() if is_listed else [("", side.best_sum())]:
                if self._is_inside(bound, sign):
                    names.append(f"{text} [{label}]" if label else text)
                    bounds.append(bound * sign)
                    slopes.append(-sign * np.eye(3)[place])
                    labels.append((2 * place + (sign > 0), label))
                    moves.append(0.0 if is_listed else self._optimism(side, estimator))
        if not names:
            raise InputError("With this support and these assumptions the data bound neither mean.")
        values = np.column_stack([[each.value for each in bounds], slopes]).T
        loadings, scores = self._spanning_scores(bounds)
        return Inequalities(
            names,
            values,
            np.array([loadings, *[0 * loadings] * 3]),
            scores,
            notes=self._optimism_notes() if any(moves) else [],
            cells=self._pools(labels),
            moves=np.array(moves),
        )

    def _optimism(self, side: Side, estimator: ScoreCovariance) -> float:
        """Give the inward bias of a side's best sum, as in `maxima`.

        A thin cell's own rows understate its noise, so a variance pooled over all cells is added
        there.
        """
        strata = side.candidates()
        covariances = [
            estimator.covariance(self._scores(jacobian(candidates, self._means.size)))
            for candidates in strata
        ]
        thinness = [
            np.array([self._thinness_of(each) for each in candidates]) for candidates in strata
        ]
        expected = sum(each @ (1 - each) for each in thinness)
        pooled = sum(map(np.trace, covariances)) / expected if expected > 0 else 0.0
        return side.optimism(
            covariance + np.diag(pooled * each * np.minimum(_THIN * each, 1))
            for covariance, each in zip(covariances, thinness, strict=True)
        )

    @cached_property
    def _thinness(self) -> Array:
        """One over the effective rows, for each stratum and value of the instrument."""
        rows = self.sample.weights
        cell = self._group // self._shape[2]
        squares = np.bincount(cell, rows.shares**2 / rows.counts)
        return squares / nonzero(np.bincount(cell, rows.shares)) ** 2

    def _thinness_of(self, bound: Smooth) -> float:
        """Give the thinness of the thinnest cell that a bound depends on."""
        cells = {j % self._groups.size // self._shape[2] for j in bound.gradient}
        return max((self._thinness[j] for j in cells), default=0.0)

    def _optimism_notes(self) -> list[Note]:
        thinness = self._thinness[self._group // self._shape[2]] @ self.sample.weights.shares
        return [_MOVED, _TOO_THIN] if thinness > 1 / _THIN else [_MOVED]

    def _pools(self, labels: list[tuple[int, str]]) -> tuple[Array, Array]:
        """Give `Inequalities.cells`: which inequalities state one bound in several cells.

        Each of `labels` has a number for an inequality's mean and side, and the name of its cells.
        """
        rows = self._means[:2].reshape(2, *self._shape).sum(axis=(0, 1, 3))
        shares = {f"cell {value + 1}": share for value, share in enumerate(rows)}
        alone = 1 + max(bound for bound, _ in labels)
        pools = [bound if label in shares else alone + j for j, (bound, label) in enumerate(labels)]
        return np.array(pools), np.array([shares.get(label, 1.0) for _, label in labels])

    @cached_property
    def _by_row(self) -> scipy.sparse.csr_array:
        """Each row's part in each of the means: (means, rows)."""
        count = len(self._group)
        index = np.arange(3)[:, None] * self._groups.size + self._group
        entries = self._features.ravel(), (index.ravel(), np.tile(np.arange(count), 3))
        return scipy.sparse.csr_array(entries, shape=(self._means.size, count))

    def _spanning_scores(self, bounds: list[Smooth]) -> tuple[Array, Array]:
        """Give the bounds' loadings on a few combinations that span them, with their scores."""
        size = np.repeat(nonzero(np.abs(self._features).max(axis=1)), self._groups.size)
        gradients = jacobian(bounds, self._means.size).toarray()
        left, lengths, right = np.linalg.svd(gradients * size, full_matrices=False)
        real = lengths > 1e-12 * lengths[0]
        return left[:, real] * lengths[real], self._scores(right[real] / size)

    def _scores(self, combinations: Any) -> Array:
        """Give the scores of some combinations of the means."""
        scores = combinations @ self._by_row
        scores = scores if isinstance(scores, np.ndarray) else scores.toarray()
        scores -= (combinations @ self._means.ravel())[:, None]
        if (sampling := self.sample.weights.sampling) is not None:
            scores *= sampling
        return scores


def _is_listed(side: Side, guard: bool) -> bool:
    """Say whether each sum of one side gets its own inequality, as it must without `guard`."""
    if not guard and side.sums > _MOST_SUMS:
        raise InputError(
            f"With as_published=True or guard=False each bound is tested as the best of its "
            f"{side.sums:,} sums, and the limit is {_MOST_SUMS}. Leave that option out, or use "
            "fewer cells."
        )
    return side.sums <= (_FEW_SUMS if guard and side.multiplies else _MOST_SUMS)


def _require_room(shape: tuple[int, int, int], kind: str | None, rows: int) -> None:
    """Refuse too many bounds, before any is computed."""
    strata, values, _ = shape
    in_one = values**2 if kind == "independent" else values
    most = max(min(_MOST_IN_A_CELL, _MOST_SCORES // rows), _MOST_SUMS)
    if in_one > most or (kind and strata * in_one > _MOST_IN_ALL):
        raise InputError(
            f"The instrument's {values:,} values give {in_one:,} bounds in each of "
            f"{counted(strata, 'cell')}. The limits are {most:,} in one and {_MOST_IN_ALL:,} in "
            "all. Use fewer cells, or group the instrument's values."
        )
