"""Parameters that are bounded by functions of estimates from elsewhere."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.covariance_spec import CovarianceSpec
from ..data.estimates import Estimates
from ..data.sample import Sample
from ..exceptions import InputError
from ..formula.moments.delta_method import compile_on_estimates
from ..formula.restrictions import ParameterText
from ..methods import choose
from ..moments.estimates import NormalLimit
from ..numerics.base import Array
from .base import Fit, FitArguments
from .moments import StatedMoments


class EstimateMoments(StatedMoments):
    """A formula over estimates that are about normal. Its rows are stand-ins for their noise."""

    def __init__(self, formula: str, estimates: Estimates, bounds: Any, constraints: Any) -> None:
        self._estimates = estimates
        specification = compile_on_estimates(formula, self._estimates, bounds)
        specification = replace(specification, notes=[*specification.notes, *estimates.notes])
        rows = specification.moments.layout.rows
        sample = Sample(None, rows.size, np.arange(rows.size), rows, is_real=False)
        text = ParameterText(specification.parameters.names)
        super().__init__(specification, text, constraints, sample)

    @property
    def nobs(self) -> int | None:
        """The number of observations behind the estimates, if it is known."""
        return self._estimates.nobs

    @property
    def size(self) -> str:
        """The number of moments."""
        return f"{len(self.relations):,} moments; from estimates"

    def observations(self, point: Array) -> Array:
        """Evaluate the moments at the estimates, which gives one row."""
        return super().observations(point)[:1]

    def covariance(self, cov_type: str, keywords: dict[str, Any]) -> CovarianceSpec:
        """Take the covariance as given. With no `nobs`, the sample is taken to be large."""
        df = self._estimates.df
        label = "given" if np.isinf(df) else f"given, {df:,.6g} df"
        return CovarianceSpec(partial(NormalLimit, units=self.nobs or 10**6, df=df), label)

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Refuse a method that needs more than the estimates and their covariance."""
        options = choose(method or "rcc", arguments.options)[1]
        if method == "subsampling" or getattr(options, "critical_value", "") == "self_normalized":
            raise InputError(
                f"Method {method!r} needs rows here, and estimates have none. Use 'rcc'."
            )
        if self.nobs is None and (method == "numboot" or getattr(options, "kappa", 0) is None):
            instead = "" if method == "numboot" else ", or `kappa` to fit"
            raise InputError(
                f"Method {method!r} needs the sample size. Pass `nobs` to from_estimates{instead}."
            )
        return super().fit(method, arguments)
