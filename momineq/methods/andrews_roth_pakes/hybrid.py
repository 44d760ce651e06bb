"""The tests of ``E[y] + X d <= 0`` for some d, where y is normal with the root `root`.

1. The statistic eta is the greatest ``g'y`` over the vertices g of ``g >= 0, X'g = 0, s'g = 1``,
   where s holds the standard errors.
2. The least favourable critical value is its quantile when y has the mean zero.
3. Given that g wins, eta is a normal that is truncated to [Vlo, Vup]. That is the conditional test.
4. The hybrid first runs step 2 at kappa, a tenth of alpha, and then step 3 with Vup capped there.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...inference.answers import TIE, TestBatch
from ...inference.options import SharedOptions, option
from ...inference.resampled import allowed_above
from ...numerics.base import Array, NumericalFailure, nonzero
from ...numerics.solvers.lp import LinearProgram, least_maxima

_FIRST_STAGE = 0.1  # the hybrid's kappa, as a share of alpha
_FAR = 40.0  # standard deviations, beyond which a truncation changes nothing
_PARALLEL = 1e-9  # a vertex whose slope in eta is this close to one never crosses the winner
_NO_NOISE = 1e-14  # a smaller variance of eta is rounding
_SOLVED = 1e-6  # the relative error that a linear program may leave
_BOX = 1e4  # the bound on a draw's nuisance parameters, in standard errors


@dataclass(frozen=True)
class HybridOptions(SharedOptions):
    """`variant` picks the hybrid test (step 4), the conditional (3) or the least favourable (2)."""

    variant: str = option("hybrid", ("hybrid", "conditional", "least_favorable"))


class Dual(ABC):
    """The dual linear program of step 1, for one matrix X and one covariance.

    `root` (rows, columns) is a root of the covariance, and `noise` (draws, columns) is standard
    normal.
    """

    def __init__(self, root: Array, noise: Array) -> None:
        self.root = root
        self.errors = np.linalg.norm(root, axis=1)
        self._noise = noise

    @abstractmethod
    def solve(self, y: Array) -> Array:
        """Step 1: give eta, its standard deviation, Vlo, Vup and the best vertex's label.

        The shape is (5, points). `SimplexVertices` solves the linear program. Where there is no
        nuisance parameter and every row has noise, `ListedVertices` is the fast path.
        """

    @abstractmethod
    def _etas(self, noise: Array) -> Array:
        """Give eta for each draw of ``y = root @ noise``."""

    @cached_property
    def draws(self) -> Array:
        """Step 2: eta's least favourable draws, in order.

        `SimplexVertices` solves all the draws' linear programs at once, with `least_maxima`.
        """
        return np.sort(self._etas(self._noise[:, : self.root.shape[1]]).clip(min=0))

    def least_favourable(self, level: float) -> float:
        """Give the quantile of those draws."""
        return float(self.draws[-1 - allowed_above(len(self.draws), level)])

    def cap(self, alpha: float) -> float:
        """Step 4: give the eta above which the hybrid rejects at once."""
        return self.least_favourable(_FIRST_STAGE * alpha)

    def test(self, y: Array, alpha: float, variant: str) -> tuple[TestBatch, Array]:
        """Test each row of `y` (points, rows). Also returns the label of each one's best vertex."""
        eta, spread, low, high, label = self.solve(y)
        eta = np.where(eta > TIE, eta, 0.0)
        if variant != "conditional":
            above = 1 - np.searchsorted(self.draws, eta - TIE) / len(self.draws)
        if variant == "least_favorable":
            critical = np.full(len(eta), self.least_favourable(alpha))
            pvalue = above
        elif variant == "conditional":
            critical, pvalue = truncated(eta, spread, low, high, alpha)
        else:
            kappa = _FIRST_STAGE * alpha
            cap = self.cap(alpha)
            level = (alpha - kappa) / (1 - kappa)
            critical, pvalue = truncated(
                eta, spread, np.minimum(low, cap), np.minimum(high, cap), level
            )
            pvalue = np.where(eta > cap, above, kappa + (1 - kappa) * pvalue)
        pvalue = np.where(eta > 0, pvalue, 1.0)
        return TestBatch.decide(eta, np.maximum(critical, 0), pvalue, alpha), label


def truncated(
    eta: Array, spread: Array, low: Array, high: Array, level: float
) -> tuple[Array, Array]:
    """Step 3: give the critical values and p-values, from logs of the normal's upper tail."""
    noisy = (spread**2 > _NO_NOISE) & np.isfinite(eta)
    # The logs of the normal's upper tail at eta, Vlo and Vup.
    at_eta, at_low, at_high = (
        scipy.special.log_ndtr(-np.clip(value / nonzero(spread), -1e100, 1e100))
        for value in (eta, low, high)
    )
    at_eta = np.clip(at_eta, at_high, at_low)
    gap = np.minimum(at_high - at_low, -1e-300)
    critical = -spread * scipy.special.ndtri_exp(at_low + np.log(level + (1 - level) * np.exp(gap)))
    pvalue = np.exp(at_eta - at_low) * np.expm1(np.minimum(at_high - at_eta, 0)) / np.expm1(gap)
    tied = (high - low < TIE) & (eta <= high + TIE)  # eta could have had no other value
    critical = np.where(tied, high, np.clip(critical, low, high))
    pvalue = np.where(tied, 1, pvalue)
    return np.where(noisy, critical, 0.0), np.where(noisy, pvalue, 0.0)


class ListedVertices(Dual):
    """The dual program, where all its vertices (vertices, rows) are known, in any scale."""

    def __init__(self, vertices: Array, root: Array, noise: Array) -> None:
        super().__init__(root, noise)
        sizes = vertices @ self.errors
        self._vertices = vertices[sizes > 0] / sizes[sizes > 0, None]
        self._loadings = self._vertices @ root

    def _etas(self, noise: Array) -> Array:
        return (self._loadings @ noise.T).max(axis=0)

    def solve(self, y: Array) -> Array:
        """Find the best vertex, and the values of eta at which another would overtake it."""
        values = y @ self._vertices.T
        best = values.argmax(axis=1)
        eta = values.max(axis=1)
        variance = np.vecdot(self._loadings, self._loadings)[best]
        slope = self._loadings[best] @ self._loadings.T / nonzero(variance)[:, None]
        room = 1 - slope
        crossing = (values - slope * eta[:, None]) / np.where(np.abs(room) > _PARALLEL, room, 1.0)
        low = crossing.max(axis=1, where=room > _PARALLEL, initial=-np.inf)
        high = crossing.min(axis=1, where=room < -_PARALLEL, initial=np.inf)
        return np.array([eta, np.sqrt(variance), low, high, best])


class SimplexVertices(Dual):
    """The dual program, solved by the simplex method. Rows with no noise hold exactly."""

    def __init__(self, slopes: Array, root: Array, noise: Array) -> None:
        super().__init__(root, noise)
        self._slopes = slopes
        right = np.append(np.zeros(slopes.shape[1]), 1.0)
        matrix = np.vstack([slopes.T, self.errors])
        size = len(slopes)
        self._program = LinearProgram(matrix, right, right, np.zeros(size), np.full(size, np.inf))

    def _etas(self, noise: Array) -> Array:
        noisy = self.errors > 0
        box = np.full(self._slopes.shape[1], _BOX)
        if not noisy.any():  # as at values so far away that the noise is lost to rounding
            return np.zeros(len(noise))
        errors = self.errors[noisy, None]
        constraints = self._slopes[~noisy]
        offsets = noise @ (self.root[noisy] / errors).T
        slopes = self._slopes[noisy] / errors
        return least_maxima(offsets, slopes, -box, box, constraints, np.zeros(len(constraints)))

    def solve(self, y: Array) -> Array:
        """Solve each row."""
        return np.array([self._one(row) for row in y]).T

    def _one(self, y: Array) -> tuple[float, ...]:
        """Give the five numbers of `solve` for one vector y."""
        value, vertex = self._program.minimise(-y)
        if vertex is None:  # no vertex accepts, and exact rows that conflict reject
            eta = np.inf if value < 0 or self._conflict(y) else -np.inf
            return eta, 0.0, -np.inf, np.inf, -1.0
        eta = -value
        loading = vertex @ self.root
        variance = loading @ loading
        # A number that identifies the rows with a positive weight.
        label = float(np.log(np.flatnonzero(vertex > TIE) + np.pi).sum())
        if eta <= TIE or variance <= _NO_NOISE:
            return eta, np.sqrt(variance), -np.inf, np.inf, label
        slope = self.root @ loading / variance
        reach = _FAR * np.sqrt(variance)
        low, high = (self._crossing(y - slope * eta, slope, eta, end) for end in (-reach, reach))
        return eta, np.sqrt(variance), low, high, label

    def _conflict(self, y: Array) -> bool:
        """Say whether no nuisance parameter satisfies the rows with no noise."""
        slopes = self._slopes[self.errors == 0]
        y = y[self.errors == 0]
        if not slopes.size:
            return bool((y > TIE).any())
        program = LinearProgram(slopes, np.full(len(y), -np.inf), -y)
        return program.minimise(np.zeros(slopes.shape[1]))[1] is None

    def _crossing(self, rest: Array, slope: Array, eta: float, reach: float) -> float:
        """Find Vlo or Vup: the furthest eta, up to `reach` away, at which the vertex is best."""
        place = eta + reach
        for turn in range(200):
            value, other = self._program.minimise(-(rest + slope * place))
            if other is None:
                break
            lead = (-value - place) / (1 + abs(place) + np.abs(other) @ np.abs(rest))
            parallel = abs(room := 1 - other @ slope) < _PARALLEL
            # A parallel vertex has the same lead at eta, so that can only be the solver's error.
            if lead <= (_SOLVED if parallel else TIE):
                return place if turn else reach * np.inf
            if parallel:
                break
            place = other @ rest / room
        raise NumericalFailure("the truncation of the conditional test was not found")
