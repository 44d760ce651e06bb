"""Normal vectors restricted to ``y >= floor``, with some rows ``y == floor``, drawn row by row.

This is the simulator of Geweke, Hajivassiliou and Keane. Uniform variables are turned into a draw
that satisfies the restrictions, and an importance weight. A row that the earlier ones determine,
or nearly do, is made a further limit on the last of those rather than a draw of its own, which
keeps the weights even when two rows bound a thin slab.
"""

from __future__ import annotations

import numpy as np
import scipy

from .base import Array, apply

_EXACT = 1e-10  # a row with this share of its variance left over is determined by the earlier ones
_NEARLY = 0.1
_THINNEST = 1e-5  # two opposite inequalities with no room between them get this much


class Orthant:
    """A plan for drawing, made from a typical correlation matrix and the order of the rows.

    Parameters
    ----------
    correlation : ndarray
        The covariance at a typical place, with a diagonal near one.
    equality : ndarray
        Which rows are equalities.
    tightness : ndarray
        Rows with more of it are drawn first.
    """

    def __init__(self, correlation: Array, equality: Array, tightness: Array) -> None:
        size = len(equality)
        # A step function may have no variance at the typical place, and some elsewhere.
        correlation = correlation + np.diag(np.diag(correlation) <= 0)
        pivots: list[int] = []
        innovations: list[int] = []
        self._weights = np.zeros((size, size))  # of each limiting row on the pivots
        self._limits: dict[int, list[tuple[int, Array]]] = {}  # each with the pivots it needs
        for j in map(int, np.lexsort([-tightness, ~equality])):
            weights = np.linalg.solve(correlation[np.ix_(pivots, pivots)], correlation[pivots, j])
            left = 1 - weights @ correlation[pivots, j] / max(correlation[j, j], 1e-300)
            exact = left < _EXACT
            weights[np.abs(weights) < (1e-7 if exact else 0.15)] = 0.0
            last = pivots[np.flatnonzero(weights)[-1]] if weights.any() else None
            if not exact and (left > _NEARLY or last is None or equality[last]):
                pivots.append(j)
            elif last is not None and not equality[j]:
                self._weights[j, pivots] = weights
                self._limits.setdefault(last, []).append((j, np.flatnonzero(self._weights[j])))
                innovations += [j] * (not exact)
            else:
                self._weights[j, pivots] = weights
        first = [j for j in pivots if equality[j]]
        self._order = first + innovations + pivots[len(first) :]
        self._free, self._equality = innovations, equality
        self._transform = (np.eye(size) - self._weights)[self._order]
        self.n_latent, self.rank = len(self._order) - len(first), len(self._order)

    def root(self, covariance: Array) -> Array:
        """Factor a stack of covariances in the plan's order."""
        matrix = self._transform @ covariance @ self._transform.T
        diagonal = np.einsum("bii->bi", matrix)
        diagonal += 1e-12 * diagonal + 1e-14 * diagonal.max(axis=1, keepdims=True, initial=1e-100)
        return np.linalg.cholesky(matrix)

    def draw(
        self, floor: Array, root: Array, uniform: Array, scale: Array, rows: bool = True
    ) -> tuple[Array, Array, Array]:
        """Give the draws (points, rows), their squared Mahalanobis lengths, and their log weights.

        The weights are for the density ``exp(-length / 2)`` over ``y / scale``. `root` holds one
        matrix for each point, or one for all. Without `rows` the draws have no columns.
        """
        count = len(floor)
        floor, uniform = floor.T.copy(), np.clip(uniform.T, 1e-15, 1 - 1e-15, order="C")
        z, y = np.zeros((self.rank, count)), np.zeros_like(floor)
        log_weight, used = np.zeros(count), len(self._free)
        for place, j in enumerate(self._order):
            if j in self._free:  # no limit binds an innovation, so all are drawn at once
                if j == self._free[0]:
                    block = slice(place, place + used)
                    z[block] = -scipy.special.ndtri(uniform[:used])
                    part, known = root[:, block, : block.stop], z[: block.stop]
                    y[self._free] = part[0] @ known if len(root) == 1 else apply(part, known.T).T
                    spreads = np.einsum("bii->bi", root[:, block, block])
                    log_weight += np.log(spreads / scale[:, self._free]).sum(axis=1)
                continue
            row, spread = root[:, place, :place], root[:, place, place]
            centre = row[0] @ z[:place] if len(root) == 1 else np.einsum("bi,ib->b", row, z[:place])
            low, high = floor[j], None
            for other, pivots in self._limits.get(j, ()):
                # So far y[other] holds only its innovation, and y[j] is zero.
                weights = self._weights[other]
                limit = (floor[other] - y[other] - weights[pivots] @ y[pivots]) / weights[j]
                if weights[j] > 0:
                    low = np.maximum(low, limit)
                else:
                    high = limit if high is None else np.minimum(high, limit)
            if self._equality[j]:
                z[place] = (floor[j] - centre) / spread
                beyond = np.maximum(low - floor[j], 0 if high is None else floor[j] - high) / spread
                log_weight -= z[place] ** 2 / 2 + 1e3 * np.maximum(beyond - 1e-6, 0)
            else:
                z[place], log_mass = _truncated(
                    (low - centre) / spread,
                    None if high is None else (high - centre) / spread,
                    uniform[used],
                )
                log_weight += log_mass + np.log(spread / scale[:, j])
                used += 1
            y[j] = centre + spread * z[place]
        drawn = y + self._weights @ y if rows else y[:0]
        return drawn.T, np.einsum("ib,ib->b", z, z), log_weight


def _truncated(low: Array, high: Array | None, uniform: Array) -> tuple[Array, Array]:
    """Give quantiles of the standard normal on an interval, and the log of its mass there."""
    if high is None:
        mass = scipy.special.ndtr(-np.minimum(low, 30))
        beyond = np.maximum(low - 30, 0)  # the far tail is flat against its edge
        return beyond - scipy.special.ndtri(mass * uniform), np.log(mass) - beyond * (
            30 + beyond / 2
        )
    # An empty interval is penalised rather than ruled out, so that tempering can find the way in.
    overlap = np.maximum(low - high - 1e-6, 0)
    flip = low + high < 0
    near = np.where(flip, -high, low)
    far = np.maximum(np.where(flip, -low, high), near + _THINNEST)
    log_near = scipy.special.log_ndtr(-near)
    share = -np.expm1(np.minimum(scipy.special.log_ndtr(-far) - log_near, -1e-300))
    z = -scipy.special.ndtri_exp(log_near + np.log1p(-share * np.where(flip, uniform, 1 - uniform)))
    return np.where(flip, -z, z), log_near + np.log(share) - 1e3 * overlap
