"""The slope of a regressor that is seen only in brackets.

The model is Manski and Tamer's, "Inference on Regressions with Interval Data on a Regressor or
Outcome". The mean of y is ``b v + controls``, and given v and the controls, the bracket says
nothing more about y. These bounds on b are ours. They are wider than the paper's, and need no
cells.

1. Take the controls out of the brackets' midpoints, which leaves z. That is an instrument for v.
2. So ``b = E[z y] / E[z v]``, where ``E[z v]`` lies within ``E[|z| half]`` of ``E[z z]``.
3. Divide by ``E[z z]``. With b0 the midpoints' slope and ``rho = E[|z| half] / E[z z]``, that is

       |b0 - b| <= rho |b|.

Both b0 and rho are slopes on the midpoints, of y and of ``sign(z) half``, with OLS's scores.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NoReturn

import numpy as np

from ..covariance.tails import unseen_in_a_group
from ..data.frames import Table
from ..data.sample import Sample
from ..exceptions import InputError, counted
from ..formula.regression.absorb import ABSORBED, COLLINEAR
from ..formula.regression.bracketed import BracketedRegression, read_bracketed
from ..formula.restrictions import ParameterText, refuse_unestimated
from ..formula.source import Source
from ..moments.layout import RowWeights
from ..moments.parameters import Parameters
from ..numerics.base import Array
from ..numerics.solvers.qr import independent, qr_factor
from ..report.record import Facts
from ..support.notes import Note, sentences
from .base import Estimand
from .bounds.covariance import ScoreCovariance
from .bounds.estimand import BoundsEstimand
from .bounds.inequalities import Inequalities, ScoredEstimand
from .bounds.scores import Bounds, BoundsWithScores
from .predictor import Predictor

_WIDE = 0.5  # warn above this rho, at which the set's far end is three times its near one
_COARSENESS = "Coarseness of brackets"  # the label of rho in the summary's heading


def bracketed_regressor(source: Source, table: Table) -> Estimand:
    """Read the formula, and build the slope's estimand for closed or for open brackets."""
    regression = read_bracketed(source.formula, table, source.absorb, source.names)
    kind = OpenSlope if np.isinf(regression.ends).any() else BoundedSlope
    return kind(regression, source, table)


class _Slope(Estimand):
    """What the models with closed and with open brackets share: the parameter, rows and notes."""

    name = "bracketed regressor"

    def __init__(self, regression: BracketedRegression, source: Source, table: Table) -> None:
        term = regression.sides.term
        reasons = {
            name: (
                f"{name!r} is a control, and the model has only the slope of {term}. Other values "
                "within the brackets would give the controls other coefficients. To bound those "
                "too, write a moment formula."
            )
            for name in regression.names
        }
        refuse_unestimated(source.bounds if isinstance(source.bounds, Mapping) else (), reasons)
        self.text = ParameterText([term], source.functions, reasons)
        self.sample = Sample.of(table)
        self.outcome = regression.sides.outcome
        self.absorbs = regression.effects is not None
        self._effects = regression.effects
        self._parameters = Parameters.from_bounds(
            {} if source.bounds is None else source.bounds, [term]
        )
        assumption = (
            f"The bounds assume a linear mean, and that given the exact value and the controls, "
            f"the bracket says nothing more about {self.outcome}. If the line is only approximate, "
            "they bound an instrumental-variables slope, which need not be that of OLS."
        )
        self.described = [Note(assumption)]

    @property
    def facts(self) -> Facts:
        """Also name any absorbed factors."""
        absorbed = [("Absorbed", self._effects.describe())] if self._effects else []
        return (*super().facts, *absorbed)

    def regressors_at(self, data: object) -> NoReturn:
        """Refuse to predict."""
        raise InputError(
            "predict needs the controls' coefficients, which this model does not estimate. To "
            "bound those too, write a moment formula."
        )


class BoundedSlope(_Slope, ScoredEstimand):
    """The slope, where every bracket has two edges."""

    bounds_may_cross = False
    corrects_skewness = False  # the outcome is exact, and OLS has no such correction

    def __init__(self, regression: BracketedRegression, source: Source, table: Table) -> None:
        super().__init__(regression, source, table)
        box = self._parameters.box
        self.bounds = {self.text.names[0]: (box.lower[0], box.upper[0])}
        self.constraints = self.text.constraints(source.constraints)
        rows = table.weights
        self._midpoints = midpoints = _on_midpoints(regression, rows)
        slope = np.eye(len(midpoints.inverse))[-1:]
        (z,) = midpoints.weights(slope)  # step 1's z, divided by E[z z]
        # Step 2: the deviation from the midpoint that raises E[z v] most.
        worst = np.sign(z) * np.diff(regression.ends, axis=0)[0] / 2
        self._slope = float(midpoints.centre[-1])
        self._rho = float(z * worst @ rows.shares)
        self._scores = np.vstack([midpoints.scores(slope, y) for y in (regression.outcome, worst)])
        self.contrast = z if rows.sampling is None else z * rows.sampling
        self.residuals = midpoints.residuals
        self.described += sentences(unseen_in_a_group(z, midpoints.ends, rows.counts))
        self.described += self._wide_bracket_warnings()
        _ = self.system  # screen the moments now, so that a fault shows early

    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """Step 3: state the two inequalities, in the terms b and ``|b|``."""
        b = self.text.names[0]
        if not self._rho:
            values = np.array([[self._slope], [-1.0]])
            loadings = np.array([[[1.0]], [[0.0]]])
            names = [f"{b} == the midpoints' slope"]
            return Inequalities(names, values, loadings, self._scores[:1], np.array([True]))
        signs = np.array([1.0, -1.0])
        values = np.array([signs * self._slope, -signs, [-self._rho] * 2])
        loadings = np.zeros((3, 2, 2))
        loadings[0, :, 0] = signs
        loadings[2, :, 1] = -1.0
        names = [f"lower bound <= {b}", f"{b} <= upper bound"]
        return Inequalities(names, values, loadings, self._scores, terms=_with_absolute_value)

    def correction(self, estimator: ScoreCovariance) -> tuple[float, float]:
        """Correct for a small sample as the regression on midpoints would."""
        count = estimator.count(self.contrast)
        factor = self._midpoints.variance_factor(estimator, self.contrast, count)
        return factor, estimator.dependence.df(count)

    @property
    def equalities_alone(self) -> bool:  # type: ignore[override]
        """Whether the brackets have no width."""
        return not self._rho

    @property
    def facts(self) -> Facts:
        """Also give rho."""
        return (*super().facts, (_COARSENESS, f"{self._rho:.2f}"))

    def _wide_bracket_warnings(self) -> list[Note]:
        if self._rho <= _WIDE:
            return []
        if self._rho < 1:
            cause = "the bounds say little beyond the slope's sign"
        else:
            cause = (
                "the exact values could be unrelated to the midpoints, given the controls. That "
                "makes the slope unbounded"
            )
        text = (
            f"The brackets are so wide (coarseness {self._rho:.2f}) that {cause}. If one bracket "
            "is far wider than the others, leave it out with `subset`, or lower its cap if you can "
            "defend that."
        )
        if self._rho >= 1:
            text += " If you know the slope's sign, state it in `bounds`."
        return [Note(text, warn=True)]


def _with_absolute_value(points: Array) -> Array:
    """Give the terms b and ``|b|``, in which the inequalities are linear: (points, 2)."""
    return np.hstack([points, np.abs(points)])


def _on_midpoints(regression: BracketedRegression, rows: RowWeights) -> Predictor:
    """Step 1: regress the outcome on the controls and the midpoints, which come last."""
    effects = regression.effects
    middle = regression.ends.mean(axis=0)
    if effects:
        middle = middle - middle @ rows.shares
    lengths = np.append(regression.spreads, np.sqrt(middle**2 @ rows.shares))
    columns = np.vstack([regression.controls, effects.demean(middle) if effects else middle])
    factor = qr_factor(columns, rows.shares)
    # A control that repeats the others changes nothing, so it is left out.
    kept = independent(factor, lengths, ABSORBED if effects else COLLINEAR)
    if len(columns) - 1 not in kept:
        raise InputError(
            f"The midpoints of {regression.sides.term} do not vary once the controls and any fixed "
            "effects are held fixed, so the data say nothing about its slope."
        )
    if len(kept) < len(columns):
        columns = columns[kept]
        factor = np.asarray(np.linalg.qr(factor[:, kept], mode="r"))
    ends = np.array([regression.outcome] * 2)
    return Predictor(ends, columns, factor, rows, None, effects, regression.sides.edges)


class OpenSlope(_Slope, BoundsEstimand):
    """The slope, where some bracket is open. The data then do not bound it."""

    def __init__(self, regression: BracketedRegression, source: Source, table: Table) -> None:
        super().__init__(regression, source, table)
        self.space, _ = self._parameters.restrict(self.text.constraints(source.constraints))
        is_open = np.isinf(regression.ends)
        edge = regression.sides.edges[int(is_open[1].any())]
        rows = counted(int(is_open.any(axis=0).sum()), "row")
        text = (
            f"{edge} is infinite (an open bracket) in {rows}. Such a bracket has no midpoint and "
            "no width, so the slope is unbounded. A cap, as from np.clip, can bound it, and "
            "the higher the cap the wider the bounds. Or leave that bracket out with `subset`."
        )
        notes = [*self.described, Note(text)]
        self.source_of_bounds = _NoBounds(table.weights, regression.outcome, notes)
        self.described.append(Note(text, warn=True))

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows and on the open bracket."""
        return self.sample.notes + self.described


class _NoBounds(BoundsWithScores):
    """Infinite bounds on one parameter."""

    may_be_skewed = False

    def __init__(self, rows: RowWeights, outcome: Array, notes: list[Note]) -> None:
        self.rows = rows
        self.centre = np.zeros(1)
        self.scale = np.ones(1)
        self.residuals = outcome - outcome @ rows.shares
        self._notes = notes

    def bounds(self, direction: Array) -> Bounds:
        ends = np.array([-np.inf, np.inf])
        size = self.rows.size
        return Bounds(ends, ends > 0, np.zeros((2, size)), np.ones((1, size)))

    def notes(self, *_: object) -> list[Note]:
        return self._notes
