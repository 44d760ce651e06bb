"""Restrictions on how far parallel trends may fail, as moment inequalities.

Rambachan and Roth, "A More Credible Approach to Parallel Trends". The estimates are the effects
plus a trend, which is zero in the reference period. The target is a weighted sum of the effects.

1. Difference the trend, once or twice. P holds the rows that reach past the reference period, and
   B those before it.
2. Each restriction bounds ``|P trend|``: by M, or by M times the largest of ``|B trend|``. The
   second is a union of polyhedra, one for each row of B and each sign.
3. With ``L'P`` equal to the target's weights on the effects, the effects drop out of just T + 2
   sums of a polyhedron's rows: (L+, L-), (L-, L+) and each pair of opposite rows.
4. Under smoothness the fixed-length interval instead takes the best estimator of bounded bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...numerics.base import Array

# The order of the differences, and whether the bound is relative to those before treatment.
RESTRICTIONS = {"relative": (1, True), "smoothness": (2, False), "relative_smoothness": (2, True)}


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """``E[y] - theta * shift <= 0``, but for effects that `EventStudy.vertices` remove."""

    y: Array
    shift: Array
    root: Array  # of the covariance of y

    def at(self, values: Array) -> Array:
        """Give the rows at some values of the target."""
        return self.y - values[:, None] * self.shift


@dataclass(frozen=True, eq=False)
class EventStudy:
    """Estimates in order of time, the root of their covariance, and the effects' weights."""

    estimates: Array
    root: Array
    weights: Array
    restriction: str

    @property
    def relative(self) -> bool:
        """Whether M is a ratio, and has no units."""
        return RESTRICTIONS[self.restriction][1]

    @cached_property
    def _differences(self) -> tuple[Array, Array, Array]:
        """Steps 1 and 3: B, P and L."""
        after, size = len(self.weights), len(self.estimates)
        rows = np.diff(np.eye(size + 1), RESTRICTIONS[self.restriction][0], axis=0)
        rows = np.delete(rows, size - after, axis=1)
        return rows[:-after], rows[-after:], np.linalg.solve(rows[-after:, -after:].T, self.weights)

    @property
    def error(self) -> float:
        """The standard error of the ordinary estimate."""
        return float(np.linalg.norm(self.weights @ self.root[-len(self.weights) :]))

    def ordinary(self, alpha: float) -> tuple[float, float, float]:
        """Give the estimate and its interval under parallel trends."""
        centre = float(self.weights @ self.estimates[-len(self.weights) :])
        reach = -float(scipy.special.ndtri(alpha / 2)) * self.error
        return centre, centre - reach, centre + reach

    def estimated_set(self, bound: float) -> tuple[float, float]:
        """Give the target's range if the estimates had no noise."""
        before, after, mix = self._differences
        largest = bound * (np.abs(before @ self.estimates).max() if self.relative else 1.0)
        centre, reach = mix @ after @ self.estimates, largest * np.abs(mix).sum()
        return float(centre - reach), float(centre + reach)

    @cached_property
    def vertices(self) -> Array:
        """Step 3: the weights on a polyhedron's rows. Only the first two involve the target."""
        mix = self._differences[2]
        above, below = np.maximum(mix, 0), np.maximum(-mix, 0)
        return np.vstack([[*above, *below], [*below, *above], np.tile(np.eye(len(mix)), 2)])

    def polyhedra(self, bound: float) -> list[Polyhedron]:
        """Step 2: list the polyhedra, those with the widest estimated sets first."""
        before, after, _ = self._differences
        both = np.vstack([after, -after])
        shift = both[:, -len(self.weights) :] @ self.weights / (self.weights @ self.weights)
        if not self.relative or not bound:
            return [Polyhedron(both @ self.estimates - bound, shift, both @ self.root)]
        signed = np.vstack([before, -before])
        rows = (
            both - bound * each
            for each in signed[np.argsort(-signed @ self.estimates, kind="stable")]
        )
        return [Polyhedron(each @ self.estimates, shift, each @ self.root) for each in rows]

    def fixed_length(self, bound: float, alpha: float) -> tuple[float, float]:
        """Step 4: add to the estimator the multiple w of B that makes the interval shortest."""
        before, after, mix = self._differences
        own, others = mix @ after @ self.root, before @ self.root

        def half_length(parts: Array) -> tuple[float, Array]:
            loading = own + np.subtract(*parts.reshape(2, -1)) @ others
            spread = max(float(np.linalg.norm(loading)), 1e-12 * self.error)
            ratio = bound * (np.abs(mix).sum() + parts.sum()) / spread
            critical = _folded_quantile(ratio, alpha)
            by_bias = np.tanh(critical * ratio)
            by_weight = (critical - ratio * by_bias) * others @ loading / spread
            slopes = by_bias * bound + np.append(by_weight, -by_weight)
            return spread * critical / self.error, slopes / self.error

        best = np.zeros(2 * len(before))
        if len(before):
            steadiest = np.linalg.lstsq(others.T, -own)[0]
            found = [
                scipy.optimize.minimize(
                    half_length,
                    start,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=[(0, None)] * len(best),
                    options={"ftol": 1e-13, "gtol": 1e-9, "maxcor": 40},
                )
                for start in (best, np.append(steadiest, -steadiest).clip(min=0))
            ]
            best = min(found, key=lambda each: each.fun).x  # any weights give a valid interval
        centre = (mix @ after + np.subtract(*best.reshape(2, -1)) @ before) @ self.estimates
        reach = half_length(best)[0] * self.error
        return float(centre - reach), float(centre + reach)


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
