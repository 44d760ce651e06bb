"""The questions that a fit answers, whether it is live or was saved."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..report.hypothesis_test import HypothesisTest
from ..report.record import Row
from ..report.reporting import Reporting
from ..support import checks
from ..support.habits import no_member, with_advice
from ..support.notes import Note, announce, one_question
from .statsmodels_text import restrictions


class SetResults(Reporting):
    """Intervals and tests for parameters that the data may only bound."""

    alpha: float

    @abstractmethod
    def _level(self, alpha: float | None) -> float:
        """Check a level, or give that of the fit."""

    @abstractmethod
    def _pieces(self, names: list[str], alpha: float) -> list[list[tuple[float, float]]]:
        """Give the confidence set of each name or expression."""

    @abstractmethod
    def _band_level(self, names: list[str], alpha: float) -> float:
        """Give the level at which the intervals of some names cover all of them at once."""

    @abstractmethod
    def _test(self, hypothesis: Any, alpha: float) -> HypothesisTest:
        """Test a hypothesis, or the specification if it is None."""

    @abstractmethod
    def _zero_tests(self, alpha: float) -> list[Any]:
        """Test that each parameter is 0, or give None where that is out of its bounds."""

    def __getattr__(self, name: str) -> Any:
        raise no_member(self, name, "results")

    @with_advice
    def conf_int(
        self, alpha: float | None = None, params: Any = None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Compute confidence intervals: the hull of the values that are not rejected.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default that of the fit.
        params : list of str, optional
            Names, or expressions such as ``"x + w"`` and ``"t1 / t2"``. By default all parameters.
        simultaneous : bool, default False
            Cover all of `params` at once, and not each alone. That takes Bonferroni's level, unless
            the intervals already project one joint test. ``attrs["note"]`` says which.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``: infinite if the set is unbounded, and NaN, with an
            :class:`EmptySetWarning`, if it is empty.
        """
        if isinstance(alpha, str | list):
            raise InputError(f"The first argument is alpha. Write conf_int(params={alpha!r}).")
        if params is None:
            names = self.param_names
        elif isinstance(params, Sequence | pd.Index | np.ndarray) and checks.is_list(params):
            names = list(params)
        else:
            names = [params]
        alpha = self._level(alpha)
        checks.choice("simultaneous", simultaneous, (False, True))
        with one_question():
            level = self._band_level(names, alpha) if simultaneous else alpha
            ends = [Row.hull(each) for each in self._pieces(names, level)]
        frame = pd.DataFrame(ends, index=names, columns=["lower", "upper"], dtype=float)
        if simultaneous:
            frame.attrs["note"] = (
                f"Each interval is at Bonferroni's level, alpha={level:.3g}."
                if level < alpha
                else "The intervals cover all at once as they stand."
            )
        return frame

    def conf_set(self, param: str, alpha: float | None = None) -> list[tuple[float, float]]:
        """List the pieces of a confidence interval that are not rejected.

        Parameters
        ----------
        param : str
            A name or an expression.
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        list of (float, float)
            The pieces in order, each as ``(lower, upper)``.
        """
        return self._pieces([param], self._level(alpha))[0]

    def test(self, hypothesis: Any, alpha: float | None = None) -> HypothesisTest:
        """Test a hypothesis about some or all of the parameters.

        Parameters
        ----------
        hypothesis : str or dict
            A dict of values, or text: ``"x = 0"``, ``"x - w = 1"``, ``"x <= 0"`` or
            ``"x = 0, w = 0"``.
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        HypothesisTest
        """
        # To `_test`, None means the specification, which a user must ask of `spec_test`.
        return self._test("" if hypothesis is None else hypothesis, self._level(alpha))

    @with_advice
    def wald_test(
        self, hypothesis: Any, alpha: float | None = None, *, scalar: bool = True
    ) -> HypothesisTest:
        """Test some restrictions jointly, as statsmodels states them, by this fit's own method.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple
            Text such as ``"x = 0"``, ``"(x = 0), (w = 0)"`` or ``"x, w"``, where a term alone is
            equal to 0. Or a matrix R, for ``R b = 0``, or a pair ``(R, q)``. An array's columns are
            in the order of ``param_names``, and a frame's are matched by label.
        alpha : float, optional
            The significance level. By default that of the fit.
        scalar : bool, default True
            Taken as statsmodels takes it. The statistic is always one number.

        Returns
        -------
        HypothesisTest
            What :meth:`test` returns.
        """
        checks.choice("scalar", scalar, (False, True))
        return self.test(", ".join(restrictions(hypothesis, self._coefficients)), alpha)

    @with_advice
    def f_test(self, hypothesis: Any, alpha: float | None = None) -> HypothesisTest:
        """Test some restrictions jointly. It is :meth:`wald_test` under its other name.

        The statistic is the method's own, and is not divided by the number of restrictions.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple
            As for :meth:`wald_test`.
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        HypothesisTest
        """
        return self.wald_test(hypothesis, alpha)

    @with_advice
    def t_test(self, hypothesis: Any, alpha: float | None = None) -> HypothesisTest:
        """Test one restriction, as statsmodels states it, by this fit's own method.

        Parameters
        ----------
        hypothesis : str, array_like or tuple
            As for :meth:`wald_test`. Several restrictions are tested jointly, with a warning,
            since statsmodels would test each alone.
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        HypothesisTest
        """
        test = self.wald_test(hypothesis, alpha)
        if len(restrictions(hypothesis, self._coefficients)) > 1:
            text = (
                "These restrictions are tested jointly, where statsmodels' t_test would test each "
                "alone. Call t_test for each, or wald_test for the joint test."
            )
            announce([Note(text, warn=True)])
        return test

    @property
    def _coefficients(self) -> list[str]:
        """The names of a restriction matrix's columns."""
        return self.param_names

    def spec_test(self, alpha: float | None = None) -> HypothesisTest:
        """Test that some parameter value satisfies the model.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default that of the fit.

        Returns
        -------
        HypothesisTest
        """
        return self._test(None, self._level(alpha))

    def _zero_series(self, field: str) -> pd.Series:
        """Give one field of the tests that each parameter is 0."""
        values = [getattr(test, field, np.nan) for test in self._zero_tests(self.alpha)]
        return pd.Series(values, index=self.param_names, name=field, dtype=float)

    @property
    def statistics(self) -> pd.Series:
        """The statistic for each parameter being 0. NaN where 0 is out of its bounds."""
        return self._zero_series("statistic")

    @property
    def critical_values(self) -> pd.Series:
        """The critical value for each parameter being 0. NaN where 0 is out of its bounds."""
        return self._zero_series("critical_value")

    @property
    def pvalues(self) -> pd.Series:
        """The p-value for each parameter being 0. NaN where 0 is out of its bounds."""
        return self._zero_series("pvalue")
