"""The results of a moment inequality model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..estimands.base import Fit
from ..estimands.bounds.method import BoundsMethod
from ..exceptions import InputError
from ..inference.answers import TestBatch
from ..methods.chen_christensen_tamer.procedures import MonteCarlo
from ..numerics.base import Array
from ..report.hypothesis_test import HypothesisTest, changed
from ..report.record import Row
from ..support.habits import with_advice
from ..support.notes import one_question
from ..support.workers import Workers, call
from .fitted import Results

# The two errors of `moment_table` for a test that has no parameter vector.
_NO_THETA = (
    "That test has no `theta`, since under estimand='best_linear' it takes only the bounds of the "
    "function that it tests. Give a value for each parameter, or use estimand='conditional_mean'."
)
_NO_POINT = (
    "That test has no `theta`: the bounds or constraints rule its hypothesis out, or it was loaded "
    "from a file."
)


class MomentInequalityResults(Results):
    """The results of :meth:`MomentInequalityModel.fit`.

    Attributes
    ----------
    estimand : {"conditional_mean", "best_linear", "conditional_quantile"} or None
        What a regression bounds, and None for another model. Where ``"auto"`` took the best linear
        predictor, `spec_test`, `moment_table`, `test_points` and `posterior` answer for the cells.
    """

    def __init__(self, model: Any, fit: Fit, workers: Workers) -> None:
        super().__init__(model, fit, workers)
        assert fit.diagnostics is not None
        self.estimand = fit.estimand
        self._diagnostics = fit.diagnostics

    @cached_property
    def _cells(self) -> MomentInequalityResults | None:
        """The conditional mean's fit on cells, if ``"auto"`` took the best linear predictor."""
        cells = self._diagnostics.cells
        return (
            MomentInequalityResults(self.model, cells(), self._answers.workers) if cells else None
        )

    def _run(self, job: Callable[[Any, float], Any], title: str) -> Any:
        """Call ``job(method, alpha)``, for a procedure that only some methods have."""
        self._answers.check_functions()
        self._answers.prepare()
        (result,) = self._answers.workers.run(job, self._method, [self.alpha], title)
        return result

    @cached_property
    def misspecification_index(self) -> float:
        """Andrews and Kwon's index, in standard deviations of one row.

        It is the least amount by which all the inequalities must be relaxed for the sample moments
        to hold somewhere. A negative value means that all of them can be slack at once.
        """
        self._answers.check_functions()
        return call(self._diagnostics.misspecification_index)

    def _test(self, hypothesis: Any, alpha: float) -> HypothesisTest:
        """Test a hypothesis. The specification is tested on the cells, if there is such a fit."""
        if hypothesis is not None or not self._cells:
            return super()._test(hypothesis, alpha)
        test = self._cells._test(None, alpha)
        test = changed(test, notes=(*test.notes, "This tests the linear mean, on its cells"))
        self._tests_so_far["", alpha] = test
        return test

    def _test_points(self, points: Array, alpha: float) -> TestBatch:
        return (self._cells or self)._answers.points(points, alpha)

    def _sampler(self) -> MonteCarlo:
        if self._cells:
            return self._cells._sampler()
        if isinstance(self._method, BoundsMethod):
            raise InputError(
                f"Under estimand={self.estimand!r} there is no posterior of all parameters."
            )
        return super()._sampler()

    @with_advice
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
        alpha = self._level(alpha)
        regressors, index = self._diagnostics.regressors_at(frame)
        missing = np.isnan(regressors).any(axis=1)
        asked = ~missing & regressors.any(axis=1)  # x'b is exactly 0 where x is
        distinct, place = np.unique(regressors[asked], axis=0, return_inverse=True)
        identified_intervals, sets = self._answers.linear(distinct, alpha)
        ends = [
            (interval.lower, interval.upper, *Row.hull(confidence_set.pieces))
            for interval, confidence_set in zip(identified_intervals, sets, strict=True)
        ]
        table = np.zeros((len(regressors), 4))
        table[missing] = np.nan
        table[asked] = np.reshape(ends, (-1, 4))[place.ravel()]
        return pd.DataFrame(
            table, index=index, columns=["set_lower", "set_upper", "lower", "upper"]
        )

    def moment_table(self, theta: Any) -> pd.DataFrame:
        """Show how each moment fares at one parameter value.

        Parameters
        ----------
        theta : dict, Series, array_like or HypothesisTest
            A value for each parameter, or a test of this fit, whose ``theta`` is taken.

        Returns
        -------
        DataFrame
            For each moment: its ``relation`` to zero, ``mean``, ``std_err``, ``t`` and ``status``.
            That is ``"violated"`` or ``"slack"`` if the mean is on the wrong or the right side of
            zero by more than a one-moment test at the fit's level allows, and ``"binding"``
            otherwise. A moment with no standard error is ``"left out"``, or is judged exactly if
            it involves no data.
        """
        if isinstance(theta, HypothesisTest) and (theta := theta.theta) is None:
            raise InputError(_NO_THETA if isinstance(self._method, BoundsMethod) else _NO_POINT)
        if self._cells:
            return self._cells.moment_table(theta)
        return call(self._diagnostics.moment_table, self._text.point(theta))
