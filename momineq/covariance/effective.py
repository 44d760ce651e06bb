"""How many clusters stand behind an estimate, and how far its variance is biased.

An estimate here is a weighted sum of the rows. Both answers come from a working model in which all
rows have one variance, and two rows of a cluster have one correlation, after Imbens and Kolesar.
The variance itself assumes neither.
"""

from functools import cached_property

import numpy as np

from ..moments.layout import RowWeights
from ..numerics.base import Array

_LEAST_SHARE = 1e-2  # the least share of the variance that is taken to remain in the residuals


class Clusters:
    """One kind of cluster, with the correlation in it of some residuals (columns, rows)."""

    def __init__(self, labels: Array, rows: RowWeights, residuals: Array) -> None:
        self._labels = labels
        self._rows = rows
        self._counts = rows.counts
        self.correlation = max(map(self._correlation, residuals), default=0.0)
        self._fit: tuple[Array, Array] | None = None

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._labels, values * self._counts)

    def _correlation(self, residuals: Array) -> float:
        """Estimate the correlation between two residuals of one cluster.

        Each cluster counts equally, so that the largest ones, which the fit follows, do not decide.
        """
        sizes = self._sums(np.ones(1))
        squares = self._sums(residuals**2)
        if not (pairs := sizes > 1).any() or not squares.any():
            return 0.0
        products = (self._sums(residuals) ** 2 - squares)[pairs] / (sizes * (sizes - 1))[pairs]
        return float(np.clip(products.mean() / np.mean(squares / sizes), 0, 1))

    def effective(self, weights: Array, correlated: bool) -> float:
        """Count the equal clusters that the estimate is worth, with or without the correlation."""
        variances = self._sums(weights**2)
        if correlated:
            variances += self.correlation * (self._sums(weights) ** 2 - variances)
        return float(variances.sum() ** 2 / (variances @ variances))

    def design_effect(self, weights: Array) -> float:
        """Give the estimate's variance over what it would be with independent rows, or one."""
        together = np.sum(self._sums(weights) ** 2) / self._sums(weights**2).sum()
        return max(float(1 + self.correlation * (together - 1)), 1.0)

    def unbiasing(self, weights: Array, basis: Array) -> float:
        """Give the factor that makes a regression's cluster-robust variance unbiased.

        That is the true variance over the mean of its estimate, under the working model. `basis`
        (regressors, rows) is orthonormal in the rows' shares.
        """
        sampling = np.ones(1) if self._rows.sampling is None else self._rows.sampling
        shares = sampling / self._rows.nobs  # of one observation

        def project(values: Array) -> Array:
            return np.column_stack([self._sums(values * column) for column in basis])

        if self._fit is None:  # the same for every estimate of one regression
            self._fit = (basis * (shares**2 * self._counts)) @ basis.T, project(shares)
        of_rows, of_clusters = self._fit

        # A cluster's score is its own errors' sum, less `pull` times the error of the coefficients.
        pull = project(weights)
        sums = self._sums(weights)
        squares = self._sums(weights**2).sum()
        shared = pull * shares if self._rows.sampling is None else project(weights * shares)
        lost_rows = np.sum(2 * pull * shared - pull @ of_rows * pull)
        lost_clusters = np.sum(
            2 * sums[:, None] * pull * of_clusters - pull @ (of_clusters.T @ of_clusters) * pull
        )
        mix = np.array([1 - self.correlation, self.correlation])
        share = 1 - mix @ [lost_rows, lost_clusters] / (mix @ [squares, sums @ sums] or 1.0)
        return float(1 / np.clip(share, _LEAST_SHARE, 1))


class EffectiveUnits:
    """The effective units of a sample: clusters of the kind that has fewest, or else rows."""

    def __init__(self, labels: list[Array], rows: RowWeights, residuals: Array) -> None:
        self.kinds = [Clusters(each, rows, residuals) for each in labels]
        self._rows = rows

    def __call__(self, weights: Array, correlated: bool = True) -> float:
        """Count the effective units behind an estimate with these weights on the rows."""
        if self.kinds:
            return min(kind.effective(weights, correlated) for kind in self.kinds)
        squares = weights**2
        totals = squares if self._rows.frequency is None else squares * self._rows.frequency
        return float(totals.sum() ** 2 / (totals @ squares))

    def design_effect(self, weights: Array) -> float:
        """Give how many times the correlation in clusters raises a weighted sum's variance."""
        return max((kind.design_effect(weights) for kind in self.kinds), default=1.0)

    @cached_property
    def overall(self) -> float:
        """The number of effective units behind a mean of all rows."""
        rows = self._rows
        return self(np.ones(rows.size) if rows.sampling is None else rows.sampling)
