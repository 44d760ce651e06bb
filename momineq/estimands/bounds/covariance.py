"""The covariance of estimates that have scores, and its correction for few clusters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ...covariance.effective import EffectiveUnits
from ...covariance.small_sample import FEW_EFFECTIVE, behind_name
from ...data.covariance_spec import CovarianceSpec
from ...moments.dependence import Dependence
from ...moments.layout import Layout, RowWeights
from ...numerics.base import Array
from ...support.notes import Note

_CANCELLED = 1e-18  # a variance below this share of the sum of squared scores is a rounded zero
_FEW_ROWS = 15  # effective rows, below which robust errors are noticeably too small


class ScoreCovariance:
    """Turns scores into a covariance, under one kind of dependence between rows.

    `residuals` gives the outcome less its fit, from which the correlation in a cluster is
    estimated.
    """

    def __init__(
        self, rows: RowWeights, residuals: Callable[[], Array], cov_spec: CovarianceSpec
    ) -> None:
        self._rows = rows
        self._residuals = residuals
        self.dependence = cov_spec.on(Layout.plain([], np.zeros(0, dtype=bool), rows))

    def covariance(self, scores: Array) -> Array:
        """Give the covariance of the estimates that have these scores (estimates, rows)."""
        return self.fitted_covariance(scores)[0]

    def fitted_covariance(self, scores: Array) -> tuple[Array, Dependence]:
        """Give the covariance, and the dependence with any bandwidth chosen for these scores."""

        def sums(dependence: Dependence) -> Iterator[Array]:
            return dependence.scores(lambda rows: scores[:, rows].copy(), len(scores))

        total = np.zeros((len(scores), len(scores)))
        fitted = self.dependence.fitted(sums)
        for block in sums(fitted):
            total += block @ block.T
        has_variance = np.diag(total) > _CANCELLED * np.einsum("kn,kn->k", scores, scores)
        return total * np.outer(has_variance, has_variance) / self.dependence.nobs**2, fitted

    def corrected_covariance(self, scores: Array, factors: Array) -> tuple[Array, Dependence]:
        """Give `fitted_covariance`, with each variance times its small-sample factor."""
        return self.fitted_covariance(scores * np.sqrt(factors)[:, None])

    @cached_property
    def effective(self) -> EffectiveUnits:
        """Counts the effective clusters, or rows, behind a weighted sum."""
        return EffectiveUnits(self.dependence.clusters, self._rows, self._residuals()[None])

    def variance_factor(self, weights: Array, count: float) -> float:
        """Give the small-sample factor on the variance of a sum with `count` effective units."""
        return self.dependence.factor(count, self.effective.overall, 1, False)

    def correction(self, weights: Array) -> tuple[float, float]:
        """Give the factor on the variance of a weighted sum, and its degrees of freedom."""
        count = self.count(weights)
        return self.variance_factor(weights, count), self.dependence.df(count)

    def count(self, weights: Array) -> float:
        """Count the effective units behind a weighted sum, or give infinity if no test uses it."""
        return self.effective(weights) if np.isfinite(self.dependence.df(2)) else np.inf

    def few_units(self, weights: Array) -> list[Note]:
        """Warn if any of some weighted sums (sums, rows) rests on few rows or clusters."""
        count = min((self.effective(each, correlated=False) for each in weights), default=np.inf)
        name = behind_name(self.dependence)
        if count < FEW_EFFECTIVE:
            text = (
                f"Tests may reject too often, as the bounds rest on fewer than 5 effective {name}"
            )
            return [Note(text, warn=True)]
        text = (
            f"The bounds rest on fewer than {_FEW_ROWS} effective {name}, so the interval may be a "
            "little short"
        )
        return [Note(text)] if count < _FEW_ROWS and np.isinf(self.dependence.df(count)) else []
