"""The variance of a survey: from its strata and sampling units, or its replicate weights."""

from collections.abc import Iterator

import numpy as np
import scipy

from ..exceptions import InputError
from ..moments.dependence import Correction, Dependence, Deviations, Independent
from ..moments.layout import Layout
from ..numerics.base import Array, chunks
from .clusters import Clustered, unbiasing

_FEW_PSUS = 10  # with fewer effective PSUs, their number limits the replicates' degrees of freedom


class _Survey(Dependence):
    """What both kinds share: a design's degrees of freedom, and a variance that needs no factor."""

    resamples = False
    by_design = True
    design_df: float
    given_df: float | None = None  # the user's, which then serves every estimate

    def df(self, effective: float) -> float:
        """Give the design's degrees of freedom, or fewer if the estimate rests on few units."""
        if self.given_df is not None:
            return self.given_df
        return max(min(self.design_df, effective - 1), 1.0) if self.correction is True else np.inf

    def factor(self, effective: float, overall: float, fitted: int, absorbed: bool) -> float:
        """Make up for absorbed levels, and for resting on fewer units than a mean of all rows."""
        factor = 1.0
        if self.correction and absorbed:
            factor = (self.nobs - 1) / max(self.nobs - fitted, 1)
        if self.correction is True:
            factor *= max(unbiasing(effective) / unbiasing(overall), 1.0)
        return factor


class Stratified(_Survey):
    """Linearisation: the totals of the primary sampling units (PSUs), centred in their stratum.

    Parameters
    ----------
    layout : Layout
        The rows in use.
    psu : ndarray
        The PSU of each row, as 0, 1, 2 and so on.
    stratum : ndarray
        The stratum of each of those PSUs.
    sampled, fraction : ndarray
        For each stratum: its number of PSUs, with those that have no row in use, and what share of
        its population they are.
    correction : bool or "standard"
        Whether tests allow for the degrees of freedom.
    df : float, optional
        Replaces the design's degrees of freedom.
    single : {"center", "average", "certainty"}
        A stratum with one PSU is centred at the mean of all, gets the other strata's average
        variance, or gets none.
    """

    unit_name = "PSUs"

    def __init__(
        self,
        layout: Layout,
        psu: Array,
        stratum: Array,
        sampled: Array,
        fraction: Array,
        correction: Correction,
        df: float | None = None,
        single: str = "center",
    ) -> None:
        super().__init__(layout, correction)
        self.given_df = df
        self._psus = Clustered(layout, psu)
        self._stratum = stratum
        self._sampled = sampled
        self._gain = np.sqrt((1 - fraction) * sampled / np.maximum(sampled - 1, 1))
        if single in ("average", "certainty"):
            lonely = (sampled == 1) & (fraction < 1)
            self._gain *= ~lonely * (np.mean(~lonely) ** -0.5 if single == "average" else 1.0)
        used = np.bincount(stratum, minlength=len(sampled))
        self._unused = sampled - used
        self.units = int(sampled.sum())
        self.design_df = int((sampled - 1)[used > 0].sum())
        self.multiplicity = np.ones(len(stratum) + len(sampled))

    def _totals(self, deviations: Deviations, width: int) -> Iterator[tuple[Array, Array]]:
        """Pair blocks of the PSUs' totals with their strata."""
        start = 0
        for block in self._psus.scores(deviations, width):
            if count := block.shape[-1]:
                yield block, self._stratum[start : start + count]
                start += count

    def _stratum_means(self, deviations: Deviations, width: int) -> Array:
        """Average the PSUs' totals: (..., moments, strata). A single PSU is not centred."""
        sums: Array = np.zeros(())
        for block, stratum in self._totals(deviations, width):
            count = len(stratum)
            adding = scipy.sparse.csr_array(
                (np.ones(count), (stratum, np.arange(count))), shape=(len(self._sampled), count)
            )
            sums = sums + (adding @ block.reshape(-1, count).T).T.reshape(*block.shape[:-1], -1)
        return np.where(self._sampled > 1, sums / self._sampled, 0.0)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield the centred totals, and then one score for each stratum's PSUs with no rows."""
        means = self._stratum_means(deviations, width)
        for block, stratum in self._totals(deviations, width):
            yield (block - means[..., stratum]) * self._gain[stratum]
        yield -means * self._gain * np.sqrt(self._unused)

    def unit_totals(self, deviations: Deviations, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the PSUs' totals. A pair is not centred, which would make it symmetric."""
        is_pair = self._sampled == 2
        means = self._stratum_means(deviations, width) * ~is_pair
        gain = self._gain / np.where(is_pair, np.sqrt(2), 1)
        for block, stratum in self._totals(deviations, width):
            yield (block - means[..., stratum]) * gain[stratum], np.ones(len(stratum))

    @property
    def clusters(self) -> list[Array]:
        """The PSU of each row of the data."""
        return self._psus.clusters


class Replicated(_Survey):
    """Each replicate's mean less the sample's, times the root of its `scale`, is a score."""

    unit_name = "replicates"

    def __init__(
        self,
        layout: Layout,
        replicates: Array,
        scale: Array,
        correction: Correction,
        df: float | None = None,
    ) -> None:
        super().__init__(layout, correction)
        self.units = len(replicates)
        self.given_df = df
        ratios = replicates if layout.rows.sampling is None else replicates / layout.rows.sampling
        # As in R's survey, the degrees of freedom come from the rank on the rows in use.
        sizes = np.linalg.eigvalsh(ratios @ ratios.T)
        self.design_df = int((sizes > 1e-10 * sizes[-1]).sum()) - 1
        if self.design_df < 1:
            raise InputError(
                "The replicate weights do not vary between the rows in use, as when those all lie "
                "in one PSU, so no variance can be estimated."
            )
        # Rows whose weights always move together are one PSU.
        marks = np.random.default_rng(0).random(len(ratios)) @ ratios
        psus = np.unique(np.round(marks / np.abs(marks).max(), 9), return_inverse=True)[1]
        self._psus = [psus] if 2 * psus.max() < len(psus) else []
        self._sampled = Clustered(layout, psus) if self._psus else Independent(layout)
        # A PSU whose weights never vary was taken with certainty.
        self._varies = np.bincount(psus, np.ptp(ratios, axis=0) > 1e-9 * np.abs(ratios).max()) > 0
        self.multiplicity = np.ones(self.units)
        if self._frequency is not None:
            replicates = replicates * self._frequency
        shares = np.array([np.bincount(self._row_of, each) / each.sum() for each in replicates])
        if layout.weights is not None:
            shares /= layout.weights  # the deviations carry these already
        self._loadings = shares.T * (self.nobs * np.sqrt(scale))  # (distinct rows, replicates)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield all the replicates' scores."""
        parts = chunks(len(self._counts), width)
        yield np.asarray(sum(deviations(part) @ self._loadings[part] for part in parts))

    def unit_totals(self, deviations: Deviations, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the totals of the PSUs, if the weights show them, and otherwise the rows."""
        start = 0
        for block, counts in self._sampled.unit_totals(deviations, width):
            stop = start + len(counts)
            yield block, counts * self._varies[start:stop] if self._psus else counts
            start = stop

    @property
    def clusters(self) -> list[Array]:
        """The PSU of each row of the data, if the weights show it."""
        return self._psus

    def df(self, effective: float) -> float:
        """Give the design's degrees of freedom, unless the estimate rests on very few PSUs."""
        return super().df(effective if effective < _FEW_PSUS or not self._psus else np.inf)

    def factor(self, effective: float, overall: float, fitted: int, absorbed: bool) -> float:
        """Make up for absorbed levels. A replicate's own estimate allows for a small domain."""
        return super().factor(overall if self._psus else effective, overall, fitted, absorbed)
