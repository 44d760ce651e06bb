"""Normal vectors restricted to ``y >= floor``, with some rows ``y == floor``, drawn row by row.

This is the simulator of Geweke, Hajivassiliou and Keane. Random variables are turned into a draw
that satisfies the restrictions, and an importance weight. A row that the earlier ones determine,
or nearly do, is made a further limit on the last of those rather than a draw of its own, which
keeps the weights even when two rows bound a thin slab.
"""

import numpy as np
import scipy

from ..base import Array, apply

_EXACT = 1e-10  # a row with this share of its variance left over is determined by the earlier ones
_NEARLY = 0.1  # a row with at most this share left over may become a limit on an earlier one
_THINNEST = 1e-5  # two opposite inequalities with no room between them get this much
_FARTHEST = 30.0  # standard deviations: a tail much farther out underflows


class GHKSimulator:
    """Draws truncated normal vectors, in an order that is fixed from one typical covariance.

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
        limits: dict[int, list[int]] = {}  # the rows that limit each pivot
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
                limits.setdefault(last, []).append(j)
                if not exact:
                    innovations.append(j)
            else:
                self._weights[j, pivots] = weights
        self._fixed = int(equality[pivots].sum())  # they come first
        self._order = pivots[: self._fixed] + innovations + pivots[self._fixed :]
        self._pivots = pivots
        self._free = innovations
        self._equality = equality
        self._transform = (np.eye(size) - self._weights)[self._order]
        self._limits = {j: np.array(rows) for j, rows in limits.items()}
        self.rank = len(self._order)

    def latent(self, count: int, rng: np.random.Generator) -> Array:
        """Draw the randomness of some points: normal for each innovation, and then uniform."""
        latent = np.clip(rng.random((count, self.rank - self._fixed)), 1e-15, 1 - 1e-15)
        latent[:, : len(self._free)] = -scipy.special.ndtri(latent[:, : len(self._free)])
        return latent

    def root(self, covariance: Array) -> Array:
        """Factor a stack of covariances in the plan's order."""
        matrix = self._transform @ covariance @ self._transform.T
        diagonal = np.einsum("bii->bi", matrix)
        diagonal += 1e-12 * diagonal + 1e-14 * diagonal.max(axis=1, keepdims=True, initial=1e-100)
        return np.linalg.cholesky(matrix)

    def draw(
        self, floor: Array, root: Array, latent: Array, scale: Array, rows: bool = True
    ) -> tuple[Array, Array, Array]:
        """Give the draws (points, rows), their squared Mahalanobis lengths, and their log weights.

        The weights are for the density ``exp(-length / 2)`` over ``y / scale``. `root` holds one
        matrix for each point, or one for all. Without `rows` the draws have no columns.
        """
        count = len(floor)
        free = self._free
        start = self._fixed
        floor = floor.T.copy()
        uniform = iter(latent[:, len(free) :].T.copy())
        z = np.zeros((self.rank, count))
        drawn = np.zeros((len(self._pivots), count))
        centres = np.zeros_like(z)  # what the first `known` of z add to each row
        known = 0
        log_weight = np.zeros(count)
        innovations = z[:0]
        for place, j in enumerate(self._order):
            if start <= place < start + len(free):
                if place == start:  # no limit binds an innovation, so all are drawn at once
                    known = start + len(free)
                    z[start:known] = latent[:, : len(free)].T
                    centres = _times(root[:, :, :known], z[:known])
                    spreads = np.einsum("bii->bi", root)[:, start:known]
                    log_weight += np.log(spreads / scale[:, free]).sum(axis=1)
                    innovations = centres[start:known]
                    floor[free] -= innovations
                continue
            spread = root[:, place, place]
            pivot = place - len(innovations)
            centre = centres[place] + _times(root[:, [place], known:place], z[known:place])[0]
            low, high = self._interval(j, floor, drawn[:pivot])
            if self._equality[j]:
                z[place] = (floor[j] - centre) / spread
                beyond = np.maximum(low - floor[j], 0 if high is None else floor[j] - high) / spread
                log_weight -= z[place] ** 2 / 2 + 1e3 * np.maximum(beyond - 1e-6, 0)
            else:
                z[place], log_mass = _truncated(
                    (low - centre) / spread,
                    None if high is None else (high - centre) / spread,
                    next(uniform),
                )
                log_weight += log_mass + np.log(spread / scale[:, j])
            drawn[pivot] = centre + spread * z[place]
        y = np.zeros((len(floor) * rows, count))
        if rows:
            y[self._pivots] = drawn
            y[free] = innovations
            y += self._weights @ y
        return y.T, np.einsum("ib,ib->b", z, z), log_weight

    def _interval(self, j: int, floor: Array, earlier: Array) -> tuple[Array, Array | None]:
        """Give the range that a pivot's floor, and the rows that limit it, leave to it."""
        if (others := self._limits.get(j)) is None:
            return floor[j], None
        on_pivot = self._weights[others, j]
        limits = floor[others]
        limits -= self._weights[others][:, self._pivots[: len(earlier)]] @ earlier
        limits /= on_pivot[:, None]
        low = np.maximum(floor[j], limits[on_pivot > 0].max(axis=0, initial=-np.inf))
        return low, limits[on_pivot < 0].min(axis=0) if (on_pivot < 0).any() else None


def _times(matrices: Array, columns: Array) -> Array:
    """Multiply each column by its own matrix of a stack, or all by the only one."""
    return matrices[0] @ columns if len(matrices) == 1 else apply(matrices, columns.T).T


def _truncated(low: Array, high: Array | None, uniform: Array) -> tuple[Array, Array]:
    """Give quantiles of the standard normal on an interval, and the log of its mass there."""
    if high is None:
        return _upper_tail(low, None, uniform)
    flip = low + high < 0  # only the upper tail keeps its digits
    near = np.where(flip, -high, low)
    width = np.maximum(high - low, _THINNEST)
    z, log_mass = _upper_tail(near, width, np.where(flip, 1 - uniform, uniform))
    # An empty interval is penalised rather than ruled out, so that tempering can find the way in.
    return np.where(flip, -z, z), log_mass - 1e3 * np.maximum(low - high - 1e-6, 0)


def _upper_tail(low: Array, width: Array | None, uniform: Array) -> tuple[Array, Array]:
    """Give quantiles of the standard normal on ``[low, low + width]``, and its log mass there.

    It works with upper tail probabilities, and `uniform` counts from the top. A `width` of None
    means that there is no upper limit.
    """
    near = np.minimum(low, _FARTHEST)
    above = 0.0 if width is None else scipy.special.ndtr(-near - width)
    mass = scipy.special.ndtr(-near) - above
    z = -scipy.special.ndtri(above + mass * uniform)
    log_mass = np.log(mass)
    if low.max() <= _FARTHEST:
        return z, log_mass
    beyond = low - near  # the far tail is flat against its edge
    return z + beyond, log_mass - beyond * (_FARTHEST + beyond / 2)
