"""Intervals and tests from the draws of an estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing, suggest
from ..inference.requirements import require_draws
from ..methods.hong_li.perturbation import ROUNDING, quantile
from ..numerics.base import Array
from ..report.hypothesis_test import HypothesisTest
from ..report.record import Heading, Record, Row
from ..report.recorded import WHOLE, Parts
from ..report.reporting import Reporting
from ..support import checks

_LABEL = "Numerical bootstrap"  # the method's name in tables and tests
# The tail in which each alternative rejects: 1 for the upper, -1 for the lower, and 0 for both.
_ALTERNATIVES = {"two-sided": 0, "greater": 1, "larger": 1, "less": -1, "smaller": -1}
_PRECISION = 1e-15  # the relative rounding error of a float


@dataclass(frozen=True)
class Run:
    """The draws and settings of one numerical bootstrap. See `storage` before changing a field."""

    names: list[str]
    estimate: list[float]
    perturbed: list[list[float]]  # draws by parameters
    rate: list[float]
    step: float
    nobs: int
    clusters: int | None
    weights: str
    alpha: float
    seed: int
    notes: tuple[str, ...]


class NumericalBootstrapResults(Reporting):
    """The results of :func:`numerical_bootstrap`.

    Attributes
    ----------
    step : float
        The step that was used.
    nobs : int
        The number of rows.
    n_draws : int
        The number of draws.
    alpha : float
        The level of answers that are not given another.
    seed : int
        Given as `rng`, it repeats the draws.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.step = run.step
        self.nobs = run.nobs
        self.alpha = run.alpha
        self.seed = run.seed
        self._estimate = np.array(run.estimate)
        self._perturbed = np.array(run.perturbed)
        self._rate = np.array(run.rate)
        self.n_draws = len(run.perturbed)

    @property
    def param_names(self) -> list[str]:
        """The parameters' names."""
        return list(self._run.names)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._run.estimate, index=self.param_names, name="estimate")

    @property
    def rate(self) -> float | pd.Series:
        """The rate of convergence: a number, or a Series if the estimated rates differ."""
        rates = self._run.rate
        return (
            rates[0]
            if len(set(rates)) == 1
            else pd.Series(rates, index=self.param_names, name="rate")
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The draws ``(estimate* - estimate) / step^(2 rate)``, one column for each parameter."""
        return pd.DataFrame(self._scaled(self._estimate), columns=self.param_names)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value for each parameter being 0."""
        return self.summary_frame()["pvalue"]

    def _scaled(self, centre: Array | float) -> Array:
        """Give ``(estimate* - centre) / step^(2 rate)``: (draws, parameters)."""
        return (self._perturbed - centre) / self.step ** (2 * self._rate)

    def _level(self, alpha: float | None) -> float:
        alpha = self.alpha if alpha is None else checks.level(alpha)
        require_draws(self.n_draws, alpha)
        return alpha

    def conf_int(
        self, alpha: float | None = None, side: Literal["both", "lower", "upper"] = "both"
    ) -> pd.DataFrame:
        """Compute intervals: the estimate minus quantiles of the draws over ``n^rate``.

        Parameters
        ----------
        alpha : float, optional
            The significance level. By default that of the run.
        side : {"both", "lower", "upper"}
            An equal-tailed interval, a lower bound ``[a, inf)``, or an upper bound ``(-inf, b]``.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.
        """
        checks.choice("side", side, ("both", "lower", "upper"))
        tail = self._level(alpha) / (2 if side == "both" else 1)
        errors = self._scaled(self._estimate) / self.nobs**self._rate
        lower = -np.inf if side == "upper" else self._estimate - quantile(errors, 1 - tail)
        upper = np.inf if side == "lower" else self._estimate - quantile(errors, tail)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.param_names)

    def test(
        self,
        value: Any = 0.0,
        alternative: Literal["two-sided", "greater", "less", "larger", "smaller"] = "two-sided",
        recenter: bool = True,
        alpha: float | None = None,
    ) -> HypothesisTest | pd.DataFrame:
        """Test that a parameter has a given value (Hong and Li's supplement, section 7).

        Parameters
        ----------
        value : float, array_like or dict
            The value under the null: one for all parameters, one each, or ``{name: value}``.
        alternative : {"two-sided", "greater", "less"}
            Where the parameter lies if the null is false. statsmodels' ``"larger"`` and
            ``"smaller"`` are taken too.
        recenter : bool, default True
            Centre the draws at the estimate. If False they are centred at `value`, which tends
            to have less power.
        alpha : float, optional
            The significance level. By default that of the run.

        Returns
        -------
        HypothesisTest or DataFrame
            For one parameter a test, and for several a row of its fields for each. The statistic
            is ``n^rate (estimate - value)``, with its sign turned towards the tail that is tested.
        """
        side = _ALTERNATIVES[checks.choice("alternative", alternative, _ALTERNATIVES)]
        alpha = self._level(alpha)
        checks.choice("recenter", recenter, (True, False))
        values = self._values(value)
        tests = [self._test(j, each, side, recenter, alpha) for j, each in values.items()]
        if len(tests) == 1:
            return tests[0]
        frame = pd.DataFrame(map(asdict, tests), index=[self.param_names[j] for j in values])
        return frame[["statistic", "critical_value", "pvalue", "reject"]]

    def _values(self, value: Any) -> dict[int, float]:
        """Read the values under the null, each keyed by its parameter's position."""
        names = self.param_names
        if isinstance(value, Mapping | pd.Series):
            for name in set(value.keys()) - set(names):
                raise InputError(
                    f"{name!r} is not a parameter.{suggest(name, names)} The parameters are "
                    f"{names}."
                )
            values = {names.index(name): each for name, each in value.items()}
            is_complete = True  # a dict may name only some of the parameters
        else:
            is_scalar = len(checks.shape(value)) == 0
            values = dict(enumerate([value] * len(names) if is_scalar else value))
            is_complete = len(values) == len(names)
        are_finite = (
            isinstance(each, Real) and np.isfinite(float(each)) for each in values.values()
        )
        if not (values and is_complete and all(are_finite)):
            raise InputError(
                f"value must be a finite number, or one for each of {names}, not {value!r}."
            )
        return {j: float(each) for j, each in values.items()}

    def _test(
        self, j: int, value: float, side: int, recenter: bool, alpha: float
    ) -> HypothesisTest:
        """Test that parameter `j` equals `value`. `side` is as in `_ALTERNATIVES`."""
        statistic = self.nobs ** self._rate[j] * (self._estimate[j] - value)
        draws = self._scaled(self._estimate if recenter else value)[:, j]
        tie_tolerance = (
            ROUNDING * np.abs(draws).max() + _PRECISION * abs(value) * self.nobs ** self._rate[j]
        )

        # A two-sided test takes the tail with fewer draws beyond the statistic, at half the level.
        tails = 1 if side else 2
        tail_shares = {
            sign: np.mean(sign * draws >= sign * statistic - tie_tolerance) for sign in (1, -1)
        }
        sign = side or min(tail_shares, key=tail_shares.__getitem__)
        critical = sign * quantile(draws, 1 - alpha / tails if sign > 0 else alpha / tails)
        reject = sign * statistic > critical + tie_tolerance
        pvalue = min(tails * tail_shares[sign], 1.0)

        # Ties could set the critical value or the p-value against the decision, so both are
        # clipped.
        return HypothesisTest(
            float(sign * statistic),
            float(critical if reject else max(critical, sign * statistic)),
            float(min(pvalue, alpha) if reject else max(pvalue, np.nextafter(alpha, 1))),
            bool(reject),
            None,
            alpha,
            f"{self.param_names[j]} {('=', '<=', '>=')[side]} {value:.10g}",
            _LABEL,
        )

    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        run = self._run
        alpha = self._level(alpha)
        rows = []
        for j, (lower, upper) in enumerate(self.conf_int(alpha).to_numpy().tolist()):
            test = self._test(j, 0.0, 0, True, alpha)
            point = (run.estimate[j],) * 2
            numbers = test.statistic, test.critical_value, test.pvalue
            rows.append(Row(run.names[j], point, [(lower, upper)], (-np.inf, np.inf), *numbers, ()))
        clusters = f"{run.clusters:,} clusters" if run.clusters else None
        heading = Heading("Numerical Bootstrap Results", None, clusters, run.nobs, notes=run.notes)
        shown_rates = run.rate if np.ptp(run.rate) else run.rate[:1]
        rates = ", ".join(f"{rate:.3g}" for rate in shown_rates)
        details = (("Weights", run.weights), ("Step", f"{run.step:.4g}"), ("Rate", rates))
        record = Record(
            heading, _LABEL, "each parameter", alpha, rows, np.nan, run.seed, self.n_draws
        )
        return replace(record, estimated=True, details=details).only(names)

    def _contents(self) -> tuple[str, Any]:
        return "numerical bootstrap", self._run

    def __repr__(self) -> str:
        names = listing(self.param_names, 8)
        return f"<{type(self).__name__}: parameters {names}; {self.n_draws:,} draws>"
