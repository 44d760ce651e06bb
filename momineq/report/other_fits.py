"""Fits of statsmodels, linearmodels and pyfixest, as columns beside our own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..support.labels import named_coefficients
from .record import Facts, Heading, Record, Row
from .reporting import WHOLE, Parts, Recorded

_NAMES = {"feols": "OLS", "fepois": "Poisson", "IV-2SLS": "2SLS", "IV2SLS": "2SLS"}


@dataclass(frozen=True, eq=False)
class OtherFit(Recorded):
    """A fit's estimates, with the intervals that its own package gives at the level `alpha`."""

    results: Any
    alpha: float

    @property
    def _is_pyfixest(self) -> bool:
        return hasattr(self.results, "confint")

    @property
    def _estimates(self) -> pd.Series:
        values = self.results.coef() if self._is_pyfixest else self.results.params
        if np.ndim(values) != 1:
            raise InputError("A fit with several equations cannot be one column of a table.")
        if isinstance(values, pd.Series):
            return values
        return named_coefficients(values, self.results.model)

    @property
    def param_names(self) -> list[str]:
        """The coefficients' names."""
        return list(map(str, self._estimates.index))

    @property
    def method(self) -> str:
        """The estimator's name."""
        results = self.results
        if self._is_pyfixest:
            name = "2SLS" if results._is_iv else results._method
        else:
            own = getattr(results, "method", None) if hasattr(results, "cov_config") else None
            name = own or type(results.model).__name__
        return _NAMES.get(name, name)

    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        results, alpha = self.results, self.alpha if alpha is None else alpha
        details: Facts = ()
        if self._is_pyfixest:
            ends, nobs = results.confint(alpha=alpha), results._N
            covariance = "cluster" if results._is_clustered else results._vcov_type_detail
            details = (("Absorbed", results._fixef.replace("+", ", ")),) if results._fixef else ()
        else:
            by_alpha = hasattr(results, "cov_params")  # linearmodels takes the coverage
            ends, nobs = results.conf_int(alpha if by_alpha else 1 - alpha), results.nobs
            covariance = getattr(results, "cov_type", None) or getattr(results, "_cov_type", None)
        rows = [
            Row(
                name,
                (value, value),
                [(lower, upper)],
                (-np.inf, np.inf),
                np.nan,
                np.nan,
                np.nan,
                (),
            )
            for name, value, (lower, upper) in zip(
                self.param_names, self._estimates, np.asarray(ends), strict=True
            )
        ]
        heading = Heading("", None, covariance, float(nobs))
        return Record(
            heading, self.method, "", alpha, rows, np.nan, 0, None,
            details=details, shows="Estimate", minor=(),
        ).only(names)  # fmt: skip


def as_columns(results: Any) -> list[Recorded]:
    """Check a list of results. Other packages' fits take the level of ours, if that is one."""
    given = results if isinstance(results, Sequence) and not isinstance(results, str) else [results]
    for each in given or [results]:
        other = hasattr(each, "confint") or (hasattr(each, "params") and hasattr(each, "conf_int"))
        if not isinstance(each, Recorded) and not other:
            raise InputError(
                "Give a list of results: ours, or fits of statsmodels, linearmodels or pyfixest, "
                f"not {type(each).__name__}."
            )
    levels = {getattr(each, "alpha", 0.05) for each in given if isinstance(each, Recorded)}
    alpha = levels.pop() if len(levels) == 1 else 0.05
    return [each if isinstance(each, Recorded) else OtherFit(each, alpha) for each in given]
