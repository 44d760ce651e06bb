"""Rambachan and Roth's fixed-length interval, under smoothness in every period.

With B, P and L as in `restrictions`, the estimator has the weights ``u = L'P + w'B``. Its bias is
at most ``M (sum|L| + sum|w|)``, which needs ``|B trend| <= M`` before treatment too. The weights w
are those that make the interval shortest.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ...inference.hotelling import upper_tail
from ...moments.estimates import widening
from ...numerics.base import Array
from .restrictions import EventStudy

_CONTRADICTED = 0.01  # the p-value below which the early estimates reject M


@dataclass(frozen=True, eq=False)
class Estimator:
    """An estimator that is linear in the event study's estimates, with its interval."""

    weights: Array  # u
    reach: float  # the interval's half-length
    fitted: int  # how many of w are not zero


@dataclass(frozen=True, eq=False)
class FixedLength:
    """The intervals of one event study."""

    study: EventStudy

    @cached_property
    def early(self) -> Array:
        """B, the differences before treatment: (differences, periods).

        It has no rows if the covariance is singular, since weights fitted to such a covariance
        could make the interval spuriously short.
        """
        before = self.study.differences[0]
        return before[:0] if self.study.is_singular else before

    def estimator(self, bound: float, alpha: float) -> Estimator:
        """Choose the weights, and allow for having fitted them to an estimated covariance."""
        study = self.study
        _, after, mix = self.study.differences
        # Compare w = 0 with the best w, whose interval is widened because w was fitted.
        candidates = []
        for multiples in (np.zeros(len(self.early)), self._shortest(bound, alpha)):
            weights = mix @ after + multiples @ self.early
            fitted = np.count_nonzero(multiples)
            if fitted and fitted + 2 > study.df:
                continue
            error = max(float(np.linalg.norm(weights @ study.root)), 1e-12 * study.error)
            error *= _allowance(study.df, int(fitted), alpha)
            bias = bound * (np.abs(mix).sum() + np.abs(multiples).sum())
            candidates.append(
                Estimator(weights, error * _folded_quantile(bias / error, alpha), int(fitted))
            )
        return min(candidates, key=lambda each: each.reach)

    def interval(self, bound: float, alpha: float) -> tuple[float, float]:
        """Give the confidence interval."""
        best = self.estimator(bound, alpha)
        centre = best.weights @ self.study.estimates
        return float(centre - best.reach), float(centre + best.reach)

    def _shortest(self, bound: float, alpha: float) -> Array:
        """Find the w that minimises the half-length.

        The search is over the positive and the negative parts of w, in which the bias is linear.
        """
        study = self.study
        _, after, mix = self.study.differences
        if not len(self.early):
            return np.zeros(0)
        base_loading = mix @ after @ study.root
        early_loadings = self.early @ study.root

        def half_length(parts: Array) -> tuple[float, Array]:
            loading = base_loading + np.subtract(*parts.reshape(2, -1)) @ early_loadings
            error = max(float(np.linalg.norm(loading)), 1e-12 * study.error)
            ratio = bound * (np.abs(mix).sum() + parts.sum()) / error
            critical = _folded_quantile(ratio, alpha)
            # The derivative of the folded normal's quantile in its mean.
            by_bias = np.tanh(critical * ratio)
            by_weight = (critical - ratio * by_bias) * early_loadings @ loading / error
            slopes = by_bias * bound + np.append(by_weight, -by_weight)
            return error * critical / study.error, slopes / study.error

        least_variance = np.linalg.lstsq(early_loadings.T, -base_loading)[0]
        if not bound:
            return least_variance
        solutions = [
            scipy.optimize.minimize(
                half_length,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=[(0, None)] * len(start),
                options={"ftol": 1e-13, "gtol": 1e-9, "maxcor": 40},
            )
            for start in (
                np.zeros(2 * len(early_loadings)),
                np.append(least_variance, -least_variance).clip(min=0),
            )
        ]
        best = min(solutions, key=lambda each: each.fun).x  # any weights give a valid interval
        return np.subtract(*best.reshape(2, -1))

    def estimated_set(self, bound: float) -> tuple[float, float]:
        """Estimate the identified set, or give NaN if the estimates before treatment reject M.

        If those estimates break the bound M, all estimates first move to the nearest ones that obey
        it. Distance is measured by the covariance, and the test of that distance is Cox and Shi's.
        """
        study = self.study
        changes = self.early @ study.estimates / study.error
        if (np.abs(changes) <= bound / study.error).all():
            return study.estimated_set(bound)
        # The least change of the standardised noise that moves the early changes by a given amount.
        noise = np.linalg.pinv(self.early @ study.root / study.error)
        allowed = np.zeros(len(changes))
        binding = len(changes)
        if limit := bound / study.error:
            nearest = scipy.optimize.lsq_linear(noise, noise @ changes, (-limit, limit), "bvls")
            allowed = nearest.x
            binding = int(np.count_nonzero(nearest.active_mask))
        step = noise @ (allowed - changes)
        if upper_tail(binding, step @ step, study.df) < _CONTRADICTED:
            return np.nan, np.nan
        return replace(study, estimates=study.estimates + study.root @ step).estimated_set(bound)


def _allowance(df: float, fitted: int, alpha: float) -> float:
    """Give the factor on a standard error whose weights were fitted to the covariance's noise.

    As in a regression on `fitted` covariates (Rao, "Least Squares Theory Using an Estimated
    Dispersion Matrix"), the estimated variance is too small by ``(df - fitted) / df``, the true one
    grows by ``(df - 1) / (df - fitted - 1)``, and ``df - fitted`` degrees of freedom are left.
    """
    if np.isinf(df) or not fitted:
        return float(widening(df, alpha))
    left = df - fitted
    return float(np.sqrt(df * (df - 1) / (left * (left - 1))) * widening(left, alpha))


def _folded_quantile(mean: float, alpha: float) -> float:
    """Solve ``P(|N(mean, 1)| > c) = alpha`` by Newton's method."""
    excess = -float(scipy.special.ndtri(alpha))
    for _ in range(30):
        tails = np.array([excess, excess + 2 * mean])
        step = (scipy.special.ndtr(-tails).sum() - alpha) / (
            np.exp(-(tails**2) / 2).sum() / np.sqrt(2 * np.pi)
        )
        excess += step
        if abs(step) < 1e-13:
            break
    return mean + excess
