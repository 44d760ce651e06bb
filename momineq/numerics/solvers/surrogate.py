"""Local approximations of an expensive function, which tell a search where to evaluate it."""

from collections.abc import Callable

import numpy as np

from ..base import Array, Batched
from ..space import Scaling

_NEIGHBOURS = 60  # for each dimension, that a local model is fitted to
_READ = 2  # points of a generation that are evaluated


class Surrogate:
    """Approximates ``judge(features(x))`` by a local linear regression of the features on x.

    The features, which are t values, are nearly linear even where the function has kinks. Only the
    points of one search are used, so no answer depends on an earlier one.

    Parameters
    ----------
    features : callable
        Gives (points, features), for free at points just evaluated.
    judge : callable
        ``judge(features, point)`` gives the function, up to a constant, near an evaluated point.
    scaling : Scaling
        The units of distance.
    shortest : float
        The least distance over which slopes are taken.
    """

    def __init__(
        self,
        features: Batched,
        judge: Callable[[Array, Array], Array],
        scaling: Scaling,
        shortest: float,
    ) -> None:
        self._features, self._judge, self._scaling, self._shortest = (
            features,
            judge,
            scaling,
            shortest,
        )
        self.judged: Batched | None = None  # the judge's part of the function, if it has another
        self._known: list[Array] = []  # the points, their features and their values

    def learn(self, points: Array, values: Array) -> None:
        """Take in the function's values at some points."""
        finite = np.isfinite(values)
        if finite.any():
            points, values = points[finite], values[finite]
            rest = values - self.judged(points) if self.judged else 0 * values
            new = [points, np.column_stack([self._features(points), rest.clip(-20, 20)]), values]
            pairs = zip(self._known or [each[:0] for each in new], new, strict=True)
            self._known = [np.concatenate(pair) for pair in pairs]

    def guess(self, points: Array) -> Array:
        """Predict the function at a cloud of points."""
        (known, features, values), inverse = self._known, self._scaling.inverse.T
        middle = points.mean(axis=0)
        spread = np.linalg.norm((points - middle) @ inverse, axis=1).mean()
        distance = np.linalg.norm((known - middle) @ inverse, axis=1)
        near = np.argsort(distance, kind="stable")[: _NEIGHBOURS * self._scaling.size]
        anchor, scale = near[0], max(2 * spread, self._shortest, distance[near[0]]) or 1.0
        steps = np.column_stack([(known[near] - known[anchor]) @ inverse / scale, near * 0 + 1])
        weight = (1 + (distance[near, None] / scale) ** 2) ** -1.5
        slopes = np.linalg.lstsq(
            steps * weight, (features[near] - features[anchor]) * weight, rcond=1e-9
        )[0][:-1]
        moves = np.vstack([known[anchor], points]) - known[anchor]
        moved = features[anchor] + moves @ inverse / scale @ slopes
        judged = self._judge(moved[:, :-1], known[anchor]) + moved[:, -1]
        return values[anchor] + np.minimum(judged[1:], 1e30) - min(judged[0], 1e30)

    def screen(
        self, points: Array, inside: Array, rank: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Predict the function at each population, and choose the best few points to evaluate.

        `points` has the shape (populations, members, dimension). `rank` turns the function's values
        into a fitness, which is lowest for the best.
        """
        if not self._known or len(self._known[0]) <= 2 * self._scaling.size:
            return np.full(inside.shape, np.inf), inside
        guesses = np.where(inside, [self.guess(each) for each in points], np.inf)
        place = np.argsort(np.argsort(rank(guesses), axis=1, kind="stable"), axis=1)
        return guesses, inside & (place < _READ)
