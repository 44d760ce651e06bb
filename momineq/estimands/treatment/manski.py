"""Bounds on mean potential outcomes, and so on an average treatment effect.

Manski, "Nonparametric Bounds on Treatment Effects"; Manski and Pepper, "Monotone Instrumental
Variables: With an Application to the Returns to Schooling"; Balke and Pearl, "Bounds on Treatment
Effects from Studies with Imperfect Compliance", in the form of Richardson and Robins.

The inequalities are on each mean, and not on the effect. That takes far fewer, and makes the
specification test see all that the model implies.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ...data.estimates import label_text
from ...data.frames import Table
from ...data.sample import Sample
from ...exceptions import InputError
from ...formula.restrictions import ParameterText
from ...numerics.base import Array, nonzero
from ...report.record import Facts
from ...support.notes import Note
from ..bounds.covariance import ScoreCovariance
from ..bounds.inequalities import Inequalities, ScoredEstimand
from .manski_input import DIRECTIONS, Assumptions, check_experiment, contrasted, strata_and_values
from .reading import around_the_arms, difference_in_means, read_experiment
from .smooth import Smooth, total

_MOST_SUMS = 128  # on one side of one mean
_BELOW, _AT, _ABOVE = range(3)  # where a row's treatment lies, beside the one in question


class Manski(ScoredEstimand):
    """The average treatment effect, and the two mean potential outcomes behind it."""

    name = "Manski bounds"

    def __init__(
        self, formula: Any, cells: Any, given: Assumptions, context: Mapping[str, Any], table: Table
    ) -> None:
        data = read_experiment(formula, table, cells, context, "y ~ college | afqt")
        self.sample, self.outcome, self._given, rows = (
            Sample.of(table),
            data.names[0],
            given,
            table.weights,
        )
        check_experiment(data, given, table)
        if given.instrument == "independent":
            self._given = given = replace(given, support=(0.0, 1.0))
        self._support, treatment = given.support or (-np.inf, np.inf), data.treatment
        self._arms = contrasted(treatment, given.contrast)
        names = [
            treatment.name,
            *(f"E[{self.outcome}({label_text(treatment.levels[arm])})]" for arm in self._arms),
        ]
        reach, higher = self._support[1] - self._support[0], self._arms[0] > self._arms[1]
        effect = (
            (-reach, reach)
            if not given.response
            else (0, reach)
            if (given.response == "increasing") == higher
            else (-reach, 0)
        )
        self.text, self.bounds = (
            ParameterText(names),
            dict(zip(names, [effect, self._support, self._support], strict=True)),
        )
        self.constraints = ["`{}` == `{}` - `{}`".format(*names)]
        strata, values, notes = strata_and_values(data, given.instrument, rows)
        # A group is a stratum, a value of the instrument, and a treatment or those between two.
        low, high = sorted(self._arms)
        place = np.searchsorted([low - 0.5, low + 0.5, high - 0.5, high + 0.5], treatment.codes)
        self._shape = strata.max() + 1, values.max() + 1, 5
        self._group, unseen = (
            np.ravel_multi_index((strata, values, place), self._shape),
            np.isnan(data.outcome),
        )
        self._features = np.array([~unseen, unseen, np.where(unseen, 0.0, data.outcome)])
        self._means = np.array(
            [
                np.bincount(self._group, each * rows.shares, np.prod(self._shape))
                for each in self._features
            ]
        )
        self.contrast = difference_in_means(*(treatment.codes == arm for arm in self._arms), rows)  # type: ignore[call-arg]
        self.residuals, self.biased_inwards = (
            around_the_arms(data.outcome, place),
            given.instrument in DIRECTIONS,
        )
        first, second = (label_text(treatment.levels[arm]) for arm in self._arms)
        # One note for each assumption, so that a table of several models prints each just once.
        within = ", within cells," * bool(strata.any())
        texts = [
            f"The effect is of {treatment.name} = {first} against {second}, on average over "
            "everyone.",
            *(
                f"It assumes{within} that {each}."
                for each in given.describe(treatment.name, data.names[-1])
            ),
        ]
        self.described = [*map(Note, texts), *notes]
        if unseen.any():
            self.described.append(
                Note(f"The {unseen.sum():,} missing outcomes may lie anywhere in the support.")
            )
        self._stated = self._state()

    @property
    def facts(self) -> Facts:
        """Also name the assumptions, for a table that compares them."""
        given = self._given
        named = (
            ("Response", given.response),
            ("Selection", given.selection),
            ("Instrument", given.instrument),
        )
        return (*super().facts, *((label, value) for label, value in named if value))

    def _mean(
        self, features: list[int], stratum: Any, value: Any = slice(None), places: Any = slice(None)
    ) -> Smooth:
        """Sum the means of some features over some groups."""
        gradient = np.zeros((3, *self._shape))
        for feature in features:
            gradient[feature, stratum, value, places] = 1.0
        return Smooth(float(gradient.ravel() @ self._means.ravel()), gradient.ravel())

    def _at_the_end(self, share: Smooth, sign: int) -> Smooth:
        """Give some rows the support's lower end, or with a negative `sign` its upper end."""
        if share.value and self._given.support is None:
            raise InputError(
                "These bounds need `support`, the least and greatest values that the outcome "
                "could take, such as support=(0, 1). The sample's own range would be too narrow."
            )
        return share * (self._support[sign < 0] if share.value else 0.0)

    def _in_cell(self, arm: int, sign: int, stratum: int, value: int) -> Smooth:
        """Bound a mean potential outcome in one cell: below, or with a negative `sign` above."""
        own, given = 1 + 2 * (arm == max(self._arms)), self._given
        places = {_BELOW: slice(0, own), _AT: slice(own, own + 1), _ABOVE: slice(own + 1, 5)}
        share = {where: self._mean([0, 1], stratum, value, each) for where, each in places.items()}

        def outcomes(where: int) -> Smooth:
            unseen = self._mean([1], stratum, value, places[where])
            return self._mean([2], stratum, value, places[where]) + self._at_the_end(unseen, sign)

        parts = [outcomes(_AT)]
        for where, side in ((_BELOW, 1), (_ABOVE, -1)):
            # The direction under which such a row's own outcome bounds the one in question.
            telling, other = DIRECTIONS[:: side * sign]
            by_selection = given.selection in ("random", other) and share[_AT].value > 0
            if by_selection and share[where].value:
                parts.append(share[where] * (parts[0] / share[_AT]))
            elif given.response == telling:
                parts.append(outcomes(where))
            else:
                parts.append(self._at_the_end(share[where], sign))
        return total(parts) / total(share.values())

    def _in_stratum(self, arm: int, sign: int, stratum: int) -> list[tuple[str, Smooth]]:
        """List the bounds on one side of a mean in one stratum, each with a label."""
        kind, shares = (
            self._given.instrument,
            [self._mean([0, 1], stratum, value) for value in range(self._shape[1])],
        )
        values = [value for value, share in enumerate(shares) if share.value]
        cells = {value: self._in_cell(arm, sign, stratum, value) for value in values}
        if kind not in DIRECTIONS:
            found = [(f"cell {value + 1}" if kind else "", cells[value]) for value in values]
            return found + (
                self._pairs(arm, sign, stratum, values) if kind == "independent" else []
            )
        # The running maximum is the largest of the sums in which each cell uses its own bound, or
        # the one that its forerunner used.
        order, found = values if (kind == "increasing") == (sign > 0) else values[::-1], []
        for fresh in product((True, False), repeat=len(order) - 1):
            used = order[:1]
            for value, own in zip(order[1:], fresh, strict=True):
                used.append(value if own else used[-1])
            mean = total(
                shares[value] * cells[each] for value, each in zip(order, used, strict=True)
            ) / total(shares)
            found.append(("cells " + " ".join(str(each + 1) for each in sorted(used)), mean))
        return found

    def _pairs(
        self, arm: int, sign: int, stratum: int, values: list[int]
    ) -> list[tuple[str, Smooth]]:
        """Give Balke and Pearl's further bounds, for each ordered pair of cells."""
        own, other = (3, 1) if arm == max(self._arms) else (1, 3)

        def chance(value: int, place: int, outcome: int) -> Smooth:
            ones = self._mean([2], stratum, value, place)
            return (
                ones if outcome else self._mean([0], stratum, value, place) - ones
            ) / self._mean([0], stratum, value)

        found, j = [], int(sign < 0)
        for a, b in itertools.permutations(values, 2):
            g = chance(a, own, j) + chance(a, other, 0) + chance(b, own, j) + chance(b, other, 1)
            found.append(
                (f"cells {a + 1} and {b + 1}", g if j else Smooth(1 - g.value, -g.gradient))
            )
        return found

    def _state(self) -> Inequalities:
        names, values, gradients, labels = [], [], [], []
        strata = range(self._shape[0])
        shares = [self._mean([0, 1], stratum) for stratum in strata]
        for (place, arm), sign in product(enumerate(self._arms, 1), (1, -1)):
            options, name = (
                [self._in_stratum(arm, sign, stratum) for stratum in strata],
                self.text.names[place],
            )
            if (count := math.prod(map(len, options))) > _MOST_SUMS:
                raise InputError(
                    f"Each bound would be the best of {count:,} sums, and the limit is "
                    f"{_MOST_SUMS}. Use fewer cells, or fewer values of the instrument."
                )
            for chosen in product(*options):
                bound = total(
                    share * each for share, (_, each) in zip(shares, chosen, strict=True)
                ) / total(shares)
                # A bound at or past the support's end says nothing that the parameter space does
                # not.
                if np.isfinite(bound.value) and sign * (
                    bound.value - self._support[sign < 0]
                ) > 1e-12 * abs(bound.value):
                    label = "; ".join(text for text, _ in chosen if text)
                    names.append(
                        (f"lower bound <= {name}" if sign > 0 else f"{name} <= upper bound")
                        + (f" [{label}]" if label else "")
                    )
                    values.append(sign * np.append(bound.value, -np.eye(3)[place]))
                    gradients.append(sign * bound.gradient)
                    labels.append((2 * place + (sign > 0), label))
        if not names:
            raise InputError("With this support and these assumptions the data bound neither mean.")
        stated = self._with_scores(names, np.array(values).T, np.array(gradients))
        return replace(stated, cells=self._pools(labels))

    def _pools(self, labels: list[tuple[int, str]]) -> tuple[Array, Array]:
        """Say which inequalities are one bound in the instrument's cells, with the cells' shares.

        `labels` number each one's mean and side, and name its cells.
        """
        rows = self._means[:2].reshape(2, *self._shape).sum(axis=(0, 1, 3))
        shares = {f"cell {value + 1}": share for value, share in enumerate(rows)}
        alone = 1 + max(bound for bound, _ in labels)
        pools = [bound if label in shares else alone + j for j, (bound, label) in enumerate(labels)]
        return np.array(pools), np.array([shares.get(label, 1.0) for _, label in labels])

    def _with_scores(self, names: list[str], values: Array, gradients: Array) -> Inequalities:
        """Find the scores of a few combinations that span all the gradients."""
        size = np.repeat(nonzero(np.abs(self._features).max(axis=1)), self._means.shape[1])
        left, lengths, right = np.linalg.svd(gradients * size, full_matrices=False)
        real, sampling = lengths > 1e-12 * lengths[0], self.sample.weights.sampling
        basis = (right[real] / size).reshape(real.sum(), 3, -1)
        scores = sum(basis[:, j, self._group] * feature for j, feature in enumerate(self._features))
        scores = scores - np.tensordot(basis, self._means, 2)[:, None]
        loadings = np.zeros((*values.shape, real.sum()))
        loadings[0] = left[:, real] * lengths[real]
        return Inequalities(
            names, values, loadings, scores if sampling is None else scores * sampling
        )

    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """State the bounds on each mean."""
        return self._stated
