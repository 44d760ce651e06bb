"""The covariance matrix adaptation evolution strategy (CMA-ES), with several populations at once.

The constants are the defaults of Hansen, "The CMA Evolution Strategy: A Tutorial". The method uses
only the order of the values, so jumps and flat spots do not stop it.
"""

from collections.abc import Callable

import numpy as np

from ..base import Array, apply
from ..budget import while_calls_last
from ..space import Scaling

# Takes points, and the start that each belongs to.
Objective = Callable[[Array, Array], Array]


class CMAES:
    """Populations that search a space, each from its own start.

    Parameters
    ----------
    scaling : Scaling
        The space, and the units of `spread`.
    starts : ndarray
        Shape (populations, dimension).
    spread : float or ndarray
        The first standard deviation of each population.
    rng : Generator
        The source of the samples.
    """

    def __init__(
        self, scaling: Scaling, starts: Array, spread: float | Array, rng: np.random.Generator
    ) -> None:
        count = len(starts)
        size = scaling.size
        self.scaling = scaling
        self._rng = rng
        self.population = 8 + 2 * size
        self.label = np.arange(count)  # which of the first populations each remaining one is
        self._centre = starts.copy()
        self._sigma = np.broadcast_to(spread, count).astype(float)
        self._shape = np.tile(np.eye(size), (count, 1, 1))
        self._sigma_path, self._shape_path = np.zeros((2, count, size))
        self.spread = self._sigma.copy()  # the longest axis of each population
        weights = np.log((self.population + 1) / 2) - np.log(np.arange(1, self.population // 2 + 1))
        self._weights = weights / weights.sum()

    def sample(self) -> tuple[Array, Array, Array]:
        """Draw a generation.

        Returns its points (populations, population, dimension), moved into the space; which of them
        got there; and how far each was moved, in the scaling's units.
        """
        scaling = self.scaling
        values, vectors = np.linalg.eigh(self._shape)
        lengths = np.sqrt(np.maximum(values, 1e-16 * values[:, -1:]))
        self.spread = self._sigma * lengths[:, -1]
        normal = self._rng.standard_normal((len(self.label), self.population, scaling.size))
        self._white = normal @ vectors.mT
        self._steps = (normal * lengths[:, None, :]) @ vectors.mT
        raw = self._centre[:, None] + (self._sigma[:, None, None] * self._steps) @ scaling.basis.T
        points, inside = scaling.repair(raw.reshape(-1, raw.shape[2]))
        points = points.reshape(raw.shape)
        moved = np.linalg.norm((points - raw) @ scaling.inverse.T, axis=2)
        return points, inside.reshape(moved.shape), moved

    def update(self, fitness: Array) -> None:
        """Move each population towards its points of lowest fitness."""
        weights = self._weights
        size = self.scaling.size
        mass = 1 / (weights @ weights)
        best = np.argsort(fitness, axis=1, kind="stable")[:, : len(weights), None]
        steps = np.take_along_axis(self._steps, best, axis=1)
        step = weights @ steps
        white = weights @ np.take_along_axis(self._white, best, axis=1)
        self._centre += apply(self.scaling.basis, self._sigma[:, None] * step)

        c_sigma = (mass + 2) / (size + mass + 5)
        c_path = (4 + mass / size) / (size + 4 + 2 * mass / size)
        c_one = 2 / ((size + 1.3) ** 2 + mass)
        c_rank = min(1 - c_one, 2 * (mass - 1.75 + 1 / mass) / ((size + 2) ** 2 + mass))
        self._sigma_path *= 1 - c_sigma
        self._sigma_path += np.sqrt(c_sigma * (2 - c_sigma) * mass) * white
        self._shape_path *= 1 - c_path
        self._shape_path += np.sqrt(c_path * (2 - c_path) * mass) * step
        self._shape = (
            (1 - c_one - c_rank) * self._shape
            + c_one * self._shape_path[:, :, None] * self._shape_path[:, None, :]
            + c_rank * (steps.mT * weights) @ steps
        )
        expected = np.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
        growth = np.linalg.norm(self._sigma_path, axis=1) / expected - 1
        self._sigma *= np.exp(np.minimum(c_sigma / (1 + c_sigma) * growth, 1.0))

    def keep(self, wanted: Array) -> bool:
        """Retire the other populations, and say whether any remain."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and name != "_weights":  # one entry a population
                setattr(self, name, value[wanted])
        return bool(len(self.label))


def minimise(
    function: Objective,
    scaling: Scaling,
    starts: Array,
    *,
    spread: float | Array = 1.0,
    tolerance: float = 1e-4,
    goal: float = -np.inf,
    shared: bool = True,
) -> tuple[Array, Array]:
    """Return the best point and value that each start leads to.

    With `shared`, the starts belong to one problem: the search ends when any reaches `goal`, and
    drops those that cannot win.
    """
    best, inside = scaling.repair(starts)
    least = np.where(inside, function(best, np.arange(len(best))), np.inf)
    if not scaling.size:
        return best, least
    populations = CMAES(scaling, best, spread, np.random.default_rng(0))
    patience = 15 + 5 * scaling.size
    waited = np.zeros(len(best))
    with while_calls_last():
        for _ in range(100 + 60 * scaling.size):
            if shared and least.min() <= goal:
                break
            points, inside, moved = populations.sample()
            label = populations.label
            values = np.full(inside.shape, np.inf)
            if inside.any():
                values[inside] = function(points[inside], label[inside.nonzero()[0]])
            winner = np.arange(len(label)), values.argmin(axis=1)
            better = values[winner] < least[label]
            waited[label] = np.where(
                values[winner] < least[label] - tolerance, 0, waited[label] + 1
            )
            best[label[better]] = points[winner][better]
            least[label[better]] = values[winner][better]
            populations.update(values + 0.1 * moved)
            going = (
                (populations.spread > tolerance)
                & (populations.spread < 1e9)
                & (least[label] > goal)
            )
            if shared:
                going &= least[label] <= least.min() + 10 * populations.spread
            if not populations.keep(going & (waited[label] < patience)):
                break
    return best, least
