"""Fits of statsmodels, linearmodels and pyfixest, as columns beside our own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..numerics.base import Array
from ..support.labels import named_coefficients
from .record import Facts, Heading, Interval, Record, Row
from .reporting import WHOLE, Combination, Parts, Recorded

_NAMES = {"feols": "OLS", "fepois": "Poisson", "IV-2SLS": "2SLS", "IV2SLS": "2SLS"}


@dataclass(frozen=True, eq=False)
class OtherFit(Recorded):
    """A fit's estimates, with the intervals that its own package gives at the level `alpha`."""

    results: Any
    alpha: float
    combinations: Mapping[str, Combination] = field(default_factory=dict)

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

    def _knows(self, name: Any) -> bool:
        return name in self.param_names or name in self.combinations

    def _with_combinations(self, combinations: Mapping[str, Combination]) -> Recorded:
        names = set(self.param_names)
        own = {name: each for name, each in combinations.items() if each[0].keys() <= names}
        return replace(self, combinations=own)

    def _combined(self, combination: Combination, ends: Array) -> tuple[float, Interval]:
        """Estimate a linear expression, with the critical value of the coefficients' intervals."""
        results = self.results
        if self._is_pyfixest:
            covariance = np.asarray(results._vcov)
        else:
            is_statsmodels = hasattr(results, "cov_params")
            covariance = np.asarray(results.cov_params() if is_statsmodels else results.cov)
        slopes = np.array([combination[0].get(name, 0.0) for name in self.param_names])
        used = np.flatnonzero(slopes)
        covariance = covariance[np.ix_(used, used)]
        critical = np.mean(np.ptp(ends[used], axis=1) / 2 / np.sqrt(np.diag(covariance)))
        margin = critical * np.sqrt(slopes[used] @ covariance @ slopes[used])
        value = slopes[used] @ self._estimates.to_numpy()[used] + combination[1]
        return float(value), (float(value - margin), float(value + margin))

    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        results = self.results
        alpha = self.alpha if alpha is None else alpha
        details: Facts = ()
        if self._is_pyfixest:
            ends = results.confint(alpha=alpha)
            nobs = results._N
            covariance = "cluster" if results._is_clustered else results._vcov_type_detail
            details = (("Absorbed", results._fixef.replace("+", ", ")),) if results._fixef else ()
        else:
            by_alpha = hasattr(results, "cov_params")  # linearmodels takes the coverage
            ends = results.conf_int(alpha if by_alpha else 1 - alpha)
            nobs = results.nobs
            covariance = getattr(results, "cov_type", None) or getattr(results, "_cov_type", None)
        ends = np.asarray(ends)
        pairs = zip(self._estimates, map(tuple, ends), strict=True)
        estimates = dict(zip(self.param_names, pairs, strict=True))
        for name, combination in self.combinations.items():
            estimates.setdefault(name, self._combined(combination, ends))
        rows = [
            Row(name, (value, value), [interval], (-np.inf, np.inf), np.nan, np.nan, np.nan, ())
            for name, (value, interval) in estimates.items()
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
