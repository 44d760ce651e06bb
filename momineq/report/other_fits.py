"""Other packages' fits, as columns beside our own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

from ..exceptions import InputError
from ..fits import Fitted, read_fit
from ..fits.record import degrees_of_freedom
from ..numerics.base import Array
from .record import Facts, Heading, Record, Row
from .recorded import WHOLE, Combination, Parts, Recorded


@dataclass(frozen=True, eq=False)
class OtherFit(Recorded):
    """A fit's estimates, with the intervals that its own package gives at the level `alpha`."""

    fitted: Fitted
    alpha: float
    combinations: Mapping[str, Combination] = field(default_factory=dict)

    @property
    def param_names(self) -> list[str]:
        """The names of the coefficients that a table shows."""
        fitted = self.fitted
        return [str(label) for label in fitted.params.index if label not in fitted.rescaled]

    @property
    def _names(self) -> list[str]:
        """The names of all the estimates."""
        return list(map(str, self.fitted.params.index))

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self.fitted.estimator

    def _knows(self, name: Any) -> bool:
        return name in self.param_names or name in self.combinations

    def _with_combinations(self, combinations: Mapping[str, Combination]) -> Recorded:
        names = set(self.param_names)
        estimable = {name: each for name, each in combinations.items() if each[0].keys() <= names}
        return replace(self, combinations=estimable)

    @property
    def _df(self) -> list[float]:
        """Each coefficient's degrees of freedom, which are infinite if the fit states none."""
        fitted = self.fitted
        stated = (fitted.own_df.get(label) for label in fitted.params.index)
        return [
            degrees_of_freedom(fitted.df, coefficient_df) or np.inf for coefficient_df in stated
        ]

    def _ends(self, alpha: float) -> Array:
        """Give the package's own intervals, or Student's where it has none: (coefficients, 2)."""
        fitted = self.fitted
        if fitted.conf_int:
            return np.asarray(fitted.conf_int(alpha))
        margins = scipy.stats.t.ppf(1 - alpha / 2, self._df) * np.sqrt(np.diag(fitted.cov))
        return fitted.params.to_numpy()[:, None] + np.outer(margins, [-1, 1])

    def _pvalues(self) -> Array:
        """Give the package's own p-values, or Student's where it has none."""
        fitted = self.fitted
        if fitted.pvalues:
            return np.broadcast_to(fitted.pvalues(), len(fitted.params))
        t_values = fitted.params.to_numpy() / np.sqrt(np.diag(fitted.cov))
        return 2 * scipy.stats.t.sf(np.abs(t_values), self._df)

    def _combined(self, name: str, ends: Array, alpha: float) -> Row:
        """Estimate a linear expression, with the critical value of the coefficients' intervals."""
        weights, constant = self.combinations[name]
        slopes = np.array([weights.get(each, 0.0) for each in self._names])
        used = np.flatnonzero(slopes)
        covariance = np.asarray(self.fitted.cov)[np.ix_(used, used)]
        critical = np.mean(np.ptp(ends[used], axis=1) / 2 / np.sqrt(np.diag(covariance)))
        error = np.sqrt(slopes[used] @ covariance @ slopes[used])
        value = slopes[used] @ self.fitted.params.to_numpy()[used] + constant
        # A fit with clusters may use the normal distribution, though it has degrees of freedom.
        df = min(self._df[j] for j in used)
        is_normal = np.isclose(critical, scipy.stats.norm.isf(alpha / 2))
        pvalue = 2 * scipy.stats.t.sf(abs(value) / error, np.inf if is_normal else df)
        return _row(name, value, value + critical * error * np.array([-1, 1]), pvalue)

    def _record(
        self, alpha: float | None = None, names: Sequence[str] | None = None, parts: Parts = WHOLE
    ) -> Record:
        fitted = self.fitted
        alpha = self.alpha if alpha is None else alpha
        ends = self._ends(alpha)
        pvalues = self._pvalues() if parts.tests else np.full(len(ends), np.nan)
        shown = set(self.param_names)
        every_row = map(_row, self._names, fitted.params, ends, pvalues)
        rows = [row for row in every_row if row.name in shown]
        expressions = [name for name in self.combinations if name not in shown]
        rows += [self._combined(name, ends, alpha) for name in expressions]
        facts = {
            "Absorbed": ", ".join(fitted.absorbed),
            "Weights": fitted.weights,
            "Frequency weights": fitted.freq_weights,
        }
        details: Facts = tuple((label, value) for label, value in facts.items() if value)
        nobs = np.nan if fitted.nobs is None else float(fitted.nobs)
        return Record(
            Heading("", None, fitted.covariance, nobs), self.method, "", alpha, rows, np.nan, 0,
            None, details=details, shows="Estimate", minor=(),
        ).only(names)  # fmt: skip


def _row(name: str, value: float, ends: Array, pvalue: float) -> Row:
    """Make the row of a point estimate with its interval."""
    interval = float(ends[0]), float(ends[1])
    return Row(name, (value, value), [interval], (-np.inf, np.inf), np.nan, np.nan, pvalue, ())


def as_columns(results: Any) -> list[Recorded]:
    """Turn a list of results into columns.

    Other packages' fits take the level that our results share, and 5% if they share none.
    """
    listed = (
        results if isinstance(results, Sequence) and not isinstance(results, str) else [results]
    )
    levels = {getattr(each, "alpha", 0.05) for each in listed if isinstance(each, Recorded)}
    alpha = levels.pop() if len(levels) == 1 else 0.05
    return [_as_column(each, alpha) for each in listed or [results]]


def _as_column(results: Any, alpha: float) -> Recorded:
    """Keep our own results as they are, and wrap another package's fit."""
    if isinstance(results, Recorded):
        return results
    if (fitted := read_fit(results)) is None:
        raise InputError(
            "Give a list of results: ours, or fits of statsmodels, linearmodels or pyfixest, "
            f"not {type(results).__name__}."
        )
    if fitted.cov is None and fitted.conf_int is None:
        raise InputError(f"A fit cannot be shown with its intervals. {fitted.lacks}")
    return OtherFit(fitted, alpha)
