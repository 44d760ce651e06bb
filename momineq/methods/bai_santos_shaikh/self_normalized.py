"""Chernozhukov, Chetverikov and Kato's two steps with no draws."""

from functools import partial

import numpy as np
import scipy

from ...exceptions import InputError
from ...inference.answers import TIE, TestBatch
from ...inference.base import Question, Settings
from ...inference.problem import Problem
from ...inference.recentring import decide_recentred
from ...inference.search.largest import NearbyCriticalValues
from ...numerics.base import Array, nonzero
from .two_step import ChernozhukovChetverikovKato, TwoStepOptions

_LEAST_LOG_LEVEL = -700.0  # the exponential of less underflows


class SelfNormalized(ChernozhukovChetverikovKato):
    """The same two steps, with a bound in place of each bootstrap quantile."""

    def __init__(self, problem: Problem, options: TwoStepOptions, settings: Settings) -> None:
        if settings.n_draws is not None or options.studentize:
            raise InputError(
                "critical_value='self_normalized' draws nothing, so it takes neither n_draws nor "
                "studentize."
            )
        super().__init__(problem, options, settings)
        self.n_draws = None
        self._size = problem.units / problem.vce.dependence.window

    def _bound(self, count: Array | int, level: Array | float) -> Array:
        """Bound the quantile of the largest of `count` self-normalized sums."""
        z = -scipy.special.ndtri(level / np.maximum(count, 1))
        room = 1 - np.minimum(z, 1e10) ** 2 / self._size
        bound = np.where(room > 0, np.maximum(z, 0) / np.sqrt(nonzero(room)), np.inf)
        return np.where(np.greater(count, 0), bound, 0.0)

    def check_level(self, alpha: float) -> None:
        """Refuse a sample too small for the bound to exist."""
        count = self.problem.given + self.problem.given_equalities
        z = -scipy.special.ndtri(self.options.beta_ratio * alpha / count)
        if z**2 >= self._size:
            raise InputError(
                f"The self-normalized critical value needs more than {z**2:.1f} independent "
                f"observations for {count:,} inequalities at this level, and there are "
                f"{self._size:.0f}. Use critical_value='bootstrap'."
            )

    def _critical(self, t: Array, alpha: Array | float) -> Array:
        """Give the second step's critical values, from t values (points, inequalities)."""
        beta = self.options.beta_ratio * np.asarray(alpha)
        kept = (t > -2 * self._bound(t.shape[1], beta)[..., None]).sum(axis=1)
        return self._bound(kept, alpha - 2 * beta)

    def compare(self, points: Array, question: Question) -> tuple[Array, Array]:
        """Give the statistics and their critical values."""
        t = self.inequalities(points)
        return np.maximum(t.max(axis=1), 0), self._critical(t, question.alpha)

    def nearby_critical_values(self, point: Array, alpha: float) -> NearbyCriticalValues:
        """Give the critical value, which depends on the t values alone."""
        first = self._bound(len(self.sides[0]), self.options.beta_ratio * alpha)
        at = partial(self._critical, alpha=alpha)
        return NearbyCriticalValues(at, self.binding_from(float(first)))

    def test_points(self, points: Array, question: Question) -> TestBatch:
        """Test each point."""
        t = self.inequalities(points)
        alpha = question.alpha
        return decide_recentred(
            self.recentring(question),
            np.maximum(t.max(axis=1), 0),
            partial(self._by_bound, t, alpha),
            alpha,
        )

    def _by_bound(self, t: Array, alpha: float, statistic: Array) -> TestBatch:
        """Find the p-value by bisection on its logarithm."""
        low = np.full(len(t), _LEAST_LOG_LEVEL)
        high = np.zeros(len(t))
        for _ in range(50):
            middle = (low + high) / 2
            rejects = statistic > self._critical(t, np.exp(middle)) + TIE
            low = np.where(rejects, low, middle)
            high = np.where(rejects, middle, high)
        return TestBatch.decide(statistic, self._critical(t, alpha), np.exp(high), alpha)

    def critical_values_among(self, points: Array, among: Array, alpha: float) -> Array:
        """Give the critical values of some of the inequalities."""
        return self._critical(self.inequalities(points)[:, among], alpha)
