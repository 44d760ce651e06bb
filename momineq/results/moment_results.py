"""The results of a moment inequality model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..estimands.bounds.method import BoundsMethod
from ..exceptions import InputError
from ..inference.answers import TestBatch
from ..inference.base import MomentMethod
from ..inference.least import misspecification_index
from ..inference.problem import Problem
from ..methods.chen_christensen_tamer.procedures import MonteCarlo
from ..moments.base import studentise
from ..numerics.base import Array
from ..report.hypothesis_test import HypothesisTest
from ..report.record import Row
from ..support.notes import one_question
from ..support.workers import call
from .fitted import Results


class MomentInequalityResults(Results):
    """The results of :meth:`MomentInequalityModel.fit`.

    Attributes
    ----------
    estimand : {"conditional_mean", "best_linear", "conditional_quantile"} or None
        What a regression bounds, and None for another model. Where ``"auto"`` took the best linear
        predictor, `spec_test`, `moment_table`, `test_points` and `posterior` answer for the cells.
    """

    estimand: str | None = None
    _fit_cells: Callable[[], MomentInequalityResults] | None = None

    _plain: Callable[[], Problem] | None = None

    @cached_property
    def misspecification_index(self) -> float:
        """Andrews and Kwon's index, in standard deviations of one row.

        It is the least amount by which all the inequalities must be relaxed for the sample moments
        to hold somewhere. A negative value means that all of them can be slack at once.
        """
        if self._plain is None:
            raise InputError(
                "The best linear predictor always exists, so it has no misspecification index."
            )
        if (nobs := self.model.nobs) is None:
            raise InputError("The index is in standard deviations of one row, so it needs `nobs`.")
        return call(misspecification_index, self._plain(), nobs)

    @cached_property
    def _cells(self) -> MomentInequalityResults:
        """The same fit on the model's own moments, if this one is not."""
        assert self._fit_cells is not None
        return self._fit_cells()

    @property
    def _defers(self) -> bool:
        """Whether questions about the whole model go to the cells that ``"auto"`` passed over."""
        return self.estimand == "best_linear" and self._fit_cells is not None

    def _test(self, hypothesis: Any, alpha: float) -> HypothesisTest:
        if hypothesis is not None or not self._defers:
            return super()._test(hypothesis, alpha)
        test = self._cells._test(None, alpha)
        test = replace(test, notes=(*test.notes, "This tests the linear mean, on its cells"))
        self._given["", alpha] = test
        return test

    def _test_points(self, points: Array, alpha: float) -> TestBatch:
        fit = self._cells if self._defers else self
        return fit._answers.points(points, alpha)

    def _sampler(self) -> MonteCarlo:
        if self._defers:
            return self._cells._sampler()
        if isinstance(self._method, BoundsMethod):
            raise InputError(
                "Under estimand='best_linear' there is no posterior of all parameters."
            )
        return super()._sampler()

    @one_question()
    def predict(self, frame: Any, alpha: float | None = None) -> pd.DataFrame:
        """Bound a regression's ``x'b`` at some rows. That is a mean, not one row's outcome.

        Parameters
        ----------
        frame : DataFrame
            The columns that the regressors use. A row with a missing value gets NaN.
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        DataFrame
            For each row: ``set_lower`` and ``set_upper`` (the identified set), and ``lower`` and
            ``upper`` (the interval, which covers that row alone).

        Examples
        --------
        >>> import momineq as mi
        >>> data = mi.datasets.anes_income.load_pandas().data.clip(upper=250)
        >>> model = mi.MomentInequalityModel.from_formula(
        ...     "interval(income_lo, income_hi) ~ college", data)
        >>> model.fit().predict({"college": [0, 1]}).columns.tolist()
        ['set_lower', 'set_upper', 'lower', 'upper']
        """
        alpha, (regressors, index) = self._level(alpha), self.model._built.regressors_at(frame)
        missing = np.isnan(regressors).any(axis=1)
        asked = ~missing & regressors.any(axis=1)  # x'b is exactly 0 where x is
        distinct, place = np.unique(regressors[asked], axis=0, return_inverse=True)
        identified_intervals, sets = self._answers.linear(distinct, alpha)
        ends = [
            (interval.lower, interval.upper, *Row.hull(found.pieces))
            for interval, found in zip(identified_intervals, sets, strict=True)
        ]
        table = np.zeros((len(regressors), 4))
        table[missing], table[asked] = np.nan, np.reshape(ends, (-1, 4))[place.ravel()]
        return pd.DataFrame(
            table, index=index, columns=["set_lower", "set_upper", "lower", "upper"]
        )

    def moment_table(self, theta: Any) -> pd.DataFrame:
        """Show how each moment fares at one parameter value.

        Parameters
        ----------
        theta : dict, Series or array_like
            A value for each parameter.

        Returns
        -------
        DataFrame
            For each moment: its ``relation`` to zero, ``mean``, ``std_err``, ``t`` and ``status``.
            That is ``"violated"`` or ``"slack"`` if the mean is on the wrong or the right side of
            zero by more than a one-moment test at the fit's level allows, and ``"binding"``
            otherwise. A moment with no standard error is ``"left out"``, or is judged exactly if
            it involves no data.
        """
        if self._fit_cells is not None:
            return self._cells.moment_table(theta)
        point = self._text.point(theta)
        if isinstance(self._method, BoundsMethod):
            mean, error = call(_of_bounds, self._method, point)
            equality, signs = np.zeros(len(mean), dtype=bool), np.ones(len(mean))
        else:
            assert isinstance(self._method, MomentMethod)
            specification = self.model._built.moments.specification
            mean, error = (
                specification.moments.mean(point[None])[0],
                self._errors(self._method, point),
            )
            equality, signs = specification.moments.layout.equality, specification.signs
        t = studentise(mean, np.nan_to_num(error))
        violated = np.where(
            equality,
            np.abs(t) > -scipy.special.ndtri(self.alpha / 2),
            t > -scipy.special.ndtri(self.alpha),
        )
        status = np.select(
            [np.isnan(error), violated, ~equality & (t < scipy.special.ndtri(self.alpha))],
            ["left out", "violated", "slack"],
            "binding",
        )
        return pd.DataFrame(
            {
                "relation": self.model.relations,
                "mean": signs * mean + 0.0,
                "std_err": error,
                "t": np.where(error > 0, signs * t, np.nan),
                "status": status,
            },
            index=self.model.moment_names,
        )

    def _errors(self, method: MomentMethod, point: Array) -> Array:
        """Give every moment's standard error, or NaN for one that is left out."""
        compiled, problem = self.model._built.moments, method.problem
        used, error = (
            np.flatnonzero(compiled.used)[problem.kept],
            np.full(len(compiled.used), np.nan),
        )
        error[used] = np.sqrt(problem.covariance.variance(point[None])[0])
        if problem.vce.widened is not None:
            error[used] /= problem.vce.widened[problem.moments.layout.cell]
        error[list(compiled.specification.exact)] = 0.0
        return error


def _of_bounds(method: BoundsMethod, point: Array) -> tuple[Array, Array]:
    """Give the means and standard errors of each coefficient's two inequalities."""
    found = [method.estimator(axis[None]) for axis in np.eye(len(point))]
    values, errors = (
        np.vstack([each.values for each in found]),
        np.vstack([each.errors for each in found]),
    )
    return ((values - point[:, None]) * [1, -1]).ravel(), np.where(
        errors > 0, errors, np.nan
    ).ravel()
