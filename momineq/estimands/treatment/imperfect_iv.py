"""Bounds on one endogenous regressor's coefficient b, from instruments that may be invalid.

Conley, Hansen and Rossi, "Plausibly Exogenous", bound an instrument's direct effect. Nevo and
Rosen, "Identification with Imperfect Instruments", sign its correlation with the error. Both are
linear in b once the controls are partialled out. We never divide by the first stage, so weak
instruments do no harm.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...covariance.tails import unseen_in_a_group
from ...data.frames import Table
from ...data.sample import Sample
from ...exceptions import InputError, counted, listing
from ...formula.regression.absorb import ABSORBED, first_dependence
from ...formula.regression.design import Evaluator
from ...formula.regression.reading import read_regression
from ...formula.restrictions import ParameterText
from ...moments.function import as_numbers
from ...numerics.base import Array, nonzero
from ...numerics.solvers.qr import orthonormal, qr_factor
from ...report.record import Facts
from ...support import checks
from ...support.notes import Note, sentences
from ..bounds.covariance import ScoreCovariance
from ..bounds.inequalities import Inequalities, ScoredEstimand
from .reading import split_sides, summed_outcomes


class ImperfectInstruments(ScoredEstimand):
    """The coefficient of the endogenous regressor."""

    name = "imperfect IV"

    def __init__(
        self,
        formula: Any,
        direct_effect: Any,
        correlation: str | None,
        less_endogenous: bool,
        absorb: tuple[str, ...],
        context: Mapping[str, Any],
        table: Table,
    ) -> None:
        pieces = split_sides(formula, "y ~ x + w | z + w")
        if len(pieces) < 3:
            raise InputError(
                "The formula needs its instruments and controls after |, as in 'y ~ x + w | z + w'."
            )
        regression, evaluator = read_regression(
            "interval({0}, {0}) ~ {1} | {2}".format(*pieces), table, None, None, absorb, context
        )
        design = regression.design
        rows = table.weights
        self._effects = regression.effects
        endogenous = [design.names[j] for j in np.flatnonzero(~regression.exogenous)]
        after_bar = evaluator.design(pieces[2])
        regressors = evaluator.design(pieces[1]) if absorb else design
        self._instruments = [
            name for name in after_bar.names if name not in regressors.names and name != "Intercept"
        ]
        if len(endogenous) != 1 or not self._instruments:
            raise InputError(
                "This model needs one endogenous regressor and an instrument for it, but the "
                f"formula has {len(endogenous)} endogenous ({listing(endogenous) or 'none'}) and "
                f"{len(self._instruments)} excluded. List the controls after | too."
            )
        self.sample = Sample.of(table)
        self.outcome = pieces[0]
        self.absorbs = bool(absorb)
        self.text = ParameterText(endogenous, unestimated=regression.absorbed)
        self.bounds = {endogenous[0]: (-np.inf, np.inf)}
        # The endogenous regressor and then the instruments, before anything is partialled out.
        self._raw = np.array(
            [
                regressors.values[regressors.names.index(endogenous[0])],
                *(after_bar.values[after_bar.names.index(name)] for name in self._instruments),
            ]
        )
        for name, values in zip(self._instruments, self._raw[1:], strict=True):
            if not np.ptp(values) and (absorb or "Intercept" in design.names or correlation):
                raise InputError(f"The instrument {name!r} has only one value.")
        # Partial the fixed effects and the controls out of x, the instruments and y.
        columns = np.vstack([self._raw, regression.ends[:1]])
        controls = design.values[regression.exogenous]
        if self._effects:
            columns = np.array([self._effects.demean(each) for each in columns])
        if len(controls):
            basis = orthonormal(controls, qr_factor(controls, rows.shares))
            columns = columns - (columns * rows.shares) @ basis.T @ basis
        self._x = columns[0]
        self._z = columns[1:-1]
        self._y = columns[-1]
        self._n_coefficients = len(design.names)
        spreads = np.sqrt(
            np.square(self._raw[1:] - (self._raw[1:] @ rows.shares)[:, None]) @ rows.shares
        )
        # Nevo and Rosen take each instrument alone, so theirs may be collinear with each other.
        groups = (
            [slice(None)] if correlation is None else [slice(j, j + 1) for j in range(len(spreads))]
        )
        for group in groups:
            if dependent := first_dependence(
                qr_factor(self._z[group], rows.shares), nonzero(spreads[group]), ABSORBED
            ):
                raise InputError(
                    f"The instrument {self._instruments[group][dependent[0]]!r} is collinear with "
                    "the controls, the fixed effects or the other instruments."
                )
        self._weights = np.ones(rows.size) if rows.sampling is None else rows.sampling
        # Effective rows are counted for the instrument whose weights are the most concentrated.
        self.contrast = max(
            self._z * self._weights, key=lambda each: (each**4).sum() / (each @ each) ** 2
        )
        shares = rows.shares
        self.residuals = self._y - self._x * (self._x * self._y @ shares) / (self._x**2 @ shares)
        if correlation is None:
            self._stated, text = self._from_direct_effect(direct_effect)
            self.bounds_may_cross = len(self._instruments) > 1
        else:
            self._stated, text = self._from_correlation(correlation, less_endogenous)
        self.described = [
            Note(f"The effect is taken to be the same for everyone. It assumes that {text}.")
        ]
        if pieces[0] not in table.names:
            self.described += summed_outcomes(pieces[0])
        self.described += sentences(unseen_in_a_group(self.contrast, regression.ends, rows.counts))
        if unseen := int(Evaluator(table.requiring({}), context, {}).read_edge(pieces[0]).sum()):
            self.described.append(
                Note(
                    f"The outcome is missing in {counted(unseen, 'row')}, which are dropped. That "
                    "assumes that it is missing at random.",
                    warn=True,
                )
            )

    def correction(self, estimator: ScoreCovariance) -> tuple[float, float]:
        """Also allow for the absorbed levels, as a regression does."""
        dependence = estimator.dependence
        factor, df = estimator.correction(self.contrast)
        absorbed = self._effects.fitted(dependence) if self._effects else 0
        if dependence.correction == "standard" or absorbed:
            factor = max(
                factor,
                dependence.factor(
                    df + 1,
                    estimator.effective.overall,
                    self._n_coefficients + absorbed,
                    absorbed > 0,
                ),
            )
        return factor, df

    def _from_direct_effect(self, direct_effect: Any) -> tuple[Inequalities, str]:
        """State ``low <= reduced form - b * first stage <= high`` for each instrument.

        Also returns the assumption in words.
        """
        shares = self.sample.weights.shares
        count = len(self._instruments)
        ends = _ranges(direct_effect, self._instruments)
        influence = np.linalg.solve(self._z * shares @ self._z.T, self._z)
        y_and_x = np.array([self._y, self._x])
        coefficients = y_and_x * shares @ influence.T  # (2, instruments)
        scores = (y_and_x - coefficients @ self._z)[:, None] * influence * self._weights
        names = []
        values = []
        loadings = []
        equality = []
        for (j, name), (side, sign) in product(enumerate(self._instruments), enumerate((-1, 1))):
            is_point = ends[j, 0] == ends[j, 1]
            if np.isfinite(ends[j, side]) and not (is_point and side == 0):
                names.append(
                    f"direct effect of {name} {'==' if is_point else '<=' if side else '>='} "
                    f"{ends[j, side]:g}"
                )
                values.append(
                    sign * np.array([coefficients[0, j] - ends[j, side], -coefficients[1, j]])
                )
                loadings.append(sign * np.eye(2 * count)[[j, count + j]] * [[1], [-1]])
                equality.append(is_point)
        if not names:
            raise InputError("direct_effect has no finite end, so it bounds nothing.")
        text = " and ".join(
            f"the direct effect of {name} on {self.outcome} lies between {low:g} and {high:g}"
            for name, (low, high) in zip(self._instruments, ends, strict=True)
        )
        return Inequalities(
            names,
            np.array(values).T,
            np.stack(loadings, axis=1),
            scores.reshape(2 * count, -1),
            np.array(equality),
        ), text

    def _from_correlation(
        self, correlation: str, less_endogenous: bool
    ) -> tuple[Inequalities, str]:
        """State ``0 <= c(z) <= c(x)``, or the reverse, with ``c(v) = cov(v, y - b x) / sd(v)``.

        Without `less_endogenous`, c(z) and c(x) are only signed. Also returns the assumption in
        words.
        """
        shares = self.sample.weights.shares
        count = len(self._raw)
        x = self.text.names[0]
        squares = np.square(self._raw - (self._raw @ shares)[:, None])
        squares /= (variances := squares @ shares)[:, None]
        products = (
            np.array([self._y, -self._x])[:, None]
            * np.vstack([self._x, self._z])
            / np.sqrt(variances)[:, None]
        )
        values = products @ shares  # (2, variables): the constant of each c(v), and its slope in b
        # By the delta method, as each sd(v) is estimated too.
        scores = (products - values[:, :, None] * (1 + squares) / 2) * self._weights
        # Each inequality is a combination of c(x) and the c(z), which is at most zero.
        axes = np.eye(count)
        symbol = ">=" if correlation == "positive" else "<="
        rows = {
            f"corr({name}, error) {symbol} 0": -axes[1 + j]
            for j, name in enumerate(self._instruments)
        }
        if less_endogenous:
            rows |= {
                f"corr({x}, error) {symbol} corr({name}, error)": axes[1 + j] - axes[0]
                for j, name in enumerate(self._instruments)
            }
        else:
            rows[f"corr({x}, error) {symbol} 0"] = -axes[0]
        mix = np.array(list(rows.values())) * (1 if correlation == "positive" else -1)
        loadings = np.array([np.hstack([mix, 0 * mix]), np.hstack([0 * mix, mix])])
        text = (
            f"{x} and {', '.join(self._instruments)} have no "
            f"{'negative' if correlation == 'positive' else 'positive'} correlation with the error"
        )
        if less_endogenous:
            text += f", and that no instrument is more correlated with it than {x} is"
        stated = Inequalities(list(rows), values @ mix.T, loadings, scores.reshape(2 * count, -1))
        return stated, text

    def inequalities(self, estimator: ScoreCovariance, guard: bool) -> Inequalities:
        """State the inequalities on b."""
        return self._stated

    @property
    def facts(self) -> Facts:
        """Also name the instruments and any absorbed factors."""
        absorbed = [("Absorbed", self._effects.describe())] if self._effects else []
        return (*super().facts, ("Instruments", ", ".join(self._instruments)), *absorbed)


def _ranges(pairs: Any, names: list[str]) -> Array:
    """Read `direct_effect`: one pair, or a dict or list with a pair for each instrument."""
    if isinstance(pairs, pd.DataFrame | pd.Series):
        pairs = _by_label(pairs, names)
    if isinstance(pairs, Mapping):
        if set(pairs) != set(names):
            raise InputError(
                f"direct_effect names {listing(pairs)}, but the instruments are {listing(names)}. "
                "Give a pair for each."
            )
        pairs = [pairs[name] for name in names]
    elif len(checks.shape(pairs)) == 1:
        pairs = [pairs] * len(names)
    ends = as_numbers(pairs, "direct_effect")
    if ends.shape != (len(names), 2) or not (ends[:, 0] <= ends[:, 1]).all():
        raise InputError(
            "direct_effect must be (low, high), or a dict of such pairs by instrument, not "
            f"{pairs!r}."
        )
    return ends


def _by_label(pairs: pd.DataFrame | pd.Series, names: list[str]) -> Any:
    """Read a frame with a row or a column for each instrument, or a Series of pairs."""
    if isinstance(pairs, pd.Series):
        return pairs.to_dict() if set(pairs.index) & set(names) else pairs.tolist()
    if set(pairs.columns) & set(names):
        pairs = pairs.T
    if isinstance(pairs.index, pd.RangeIndex):  # it has no labels
        return pairs.to_numpy()
    return dict(zip(pairs.index, pairs.to_numpy().tolist(), strict=True))
