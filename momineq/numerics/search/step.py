"""One step of the trust-region search: a quadratic program in a linear model of the moments.

It minimises ``size^2 / 2 - price * gain`` in a box. The price is then set so that the size equals
the level that is sought.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np

from ..base import Array
from .sizes import NO_LIMIT, Reading, Size

_MOST_PRICES = 8  # that are tried for one step
_RIDGE = 1e-4  # picks the shortest of equally good steps
_USUAL_RADIUS = 5.0  # in a larger box the ridge shrinks, so that it does not hold a long step back


class Walls(NamedTuple):
    """The bounds and constraints, as ``distances + normals @ step <= 0``."""

    distances: Array
    normals: Array
    equality: Array


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The moments, a function to maximise, and the parameter space, near one point."""

    reading: Reading
    slopes: Array  # (moments, size)
    gradient: Array  # of the function, and zero if there is none
    walls: Walls


class Step(NamedTuple):
    """A solution of the program."""

    move: Array
    size: float  # that the linear model predicts
    price: float
    multipliers: Array  # of the moments
    wall_multipliers: Array


class StepProgram:
    """The program for one step, which can be solved at several prices.

    `curvature` is that of the size, beyond what the linear model gives.
    """

    def __init__(
        self, model: LinearModel, size: Size, level: float, radius: float, curvature: Array
    ) -> None:
        self._level = level
        self._radius = radius
        self._model = model
        t = model.reading.t
        count = model.slopes.shape[1]
        reach = radius * np.abs(model.slopes).sum(axis=1)
        self._rows = rows = size.rows(model.reading, t + reach, t - reach, level)
        offsets = t[rows.moments] * rows.signs + rows.shift
        binding = model.slopes[rows.moments[offsets > 0]]
        self._steepest = float(np.linalg.norm(binding, axis=1).max(initial=0.0))

        distances, normals, is_equality = model.walls
        lengths = np.abs(normals).sum(axis=1)
        self._near = near = (lengths > 0) & (is_equality | (distances + radius * lengths > 0))
        room = np.where(is_equality, -distances, np.maximum(-distances, 0))[near]
        balance = np.zeros((0, len(rows.least))) if rows.balance is None else rows.balance

        first_wall = len(offsets)
        first_balance = first_wall + len(room)
        matrix = np.zeros((first_balance + len(balance), count + len(rows.least)))
        matrix[:first_wall, :count] = model.slopes[rows.moments] * rows.signs[:, None]
        matrix[:first_wall, count:] = rows.loads
        matrix[first_wall:first_balance, :count] = normals[near]
        matrix[first_balance:, count:] = balance
        box = np.full(count, radius)
        zeros = np.zeros(len(balance))
        high = np.concatenate([box, np.full(len(rows.least), NO_LIMIT), -offsets, room, zeros])
        wall_low = np.where(is_equality[near], room, -NO_LIMIT)
        low = np.concatenate([-box, rows.least, rows.low - offsets, wall_low, zeros])

        ridge = _RIDGE * min(1.0, _USUAL_RADIUS / radius) ** 2
        hessian = np.zeros((matrix.shape[1],) * 2)
        hessian[:count, :count] = max(level, 1e-3) * (curvature + ridge * np.eye(count))
        hessian[count:, count:] = rows.square
        self._cost = np.zeros(len(hessian))
        self._direction = model.gradient / (np.linalg.norm(model.gradient) or 1.0)
        self._solver = daqp.Model()
        status, _ = self._solver.setup(
            hessian, self._cost, matrix, high, low, np.zeros(len(high), np.intc)
        )
        self._is_ready = status > 0

    def at_price(self, price: float) -> Step | None:
        """Solve the program, or give None if the solver finds no solution."""
        if not self._is_ready:
            return None
        rows = self._rows
        count = len(self._direction)
        self._cost[:count] = -price * self._direction
        self._solver.update(f=self._cost)
        x, _, status, info = self._solver.solve()
        if status < 1 or not np.isfinite(x.sum()):
            return None
        z = x[count:]
        on_rows = info["lam"][len(x) :]
        first_wall = len(rows.moments)
        multipliers = np.bincount(
            rows.moments, on_rows[:first_wall] * rows.signs, len(self._model.reading.t)
        )
        on_walls = np.zeros(len(self._near))
        on_walls[self._near] = on_rows[first_wall : first_wall + self._near.sum()]
        size = float(np.sqrt(max(z @ rows.square @ z, 0.0)))
        return Step(x[:count].copy(), size, price, multipliers, on_walls)

    def to_level(self, price: float) -> Step | None:
        """Find the price at which the size is the level, or as near as it can be."""
        level = self._level
        least = 1e-3 * level / max(self._radius, 1.0)
        most = level * max(30.0, 3 * self._steepest)  # far from the centre a unit may be very long
        price = min(max(price, least), most)
        too_low = 0.0
        too_high = np.inf
        last_price = last_size = 0.0
        step = None
        for _ in range(_MOST_PRICES):
            if (step := self.at_price(price)) is None:
                return None
            is_short = step.size < level
            if abs(step.size - level) < 5e-6 * level or price == (most if is_short else least):
                break
            if is_short:
                too_low = price
            else:
                too_high = price
            # While the same rows bind, the squared size is linear in the squared price.
            slope = (step.size**2 - last_size**2) / (price**2 - last_price**2 or 1.0)
            wanted = price**2 + (level**2 - step.size**2) / max(slope, 1e-9)
            last_price = price
            last_size = step.size
            price = min(max(max(wanted, 0.0) ** 0.5, price / 10, least), 10 * price, most)
            if not too_low < price < too_high:
                price = (max(too_low, least) * min(too_high, most)) ** 0.5
        return step
