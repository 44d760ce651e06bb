"""The projection of a test of the largest t value, as in `rsw`, for a linear model.

At a given critical value an end is a linear program. The critical value itself changes a little
from point to point, so the program's rows are then tilted by its slope.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ...numerics.base import Array, apply
from ...numerics.solvers.lp import small_program
from ...numerics.space import Constraint
from ..answers import TestBatch
from ..base import Question
from ..linear_form import LinearForm
from ..projection import PROJECTED
from ..resampled import ProjectedMethod
from ..search.largest import slack_weights
from .ends import Ends, LinearSearch

_ACCURACY = 0.01  # of an end, in standard errors; the critical value is rough on a finer scale
_ROUNDS = 3  # of climbing towards higher critical values
_OVERSHOOT = 0.25  # standard errors past the critical value, from which there is still a way back
# The radius, and the jitter in the tilt, of each step that a round tries.
_STEPS = (6.0, 0.0), (2.0, 0.0), (0.7, 0.0), (3.0, 0.15), (1.0, 0.15)
_FAR_TILTS = 3  # further steps, towards places where a slack inequality binds
_FAR = 10.0  # the radius of those steps
_TILTED = 9  # with more parameters, tilting gains nothing
# Thin cells give an end local maxima, so the general search takes over if the t values level off
_ROUGH = 1.5  # below this multiple of the critical value,
_THIN = 5.0  # or below this, as with about 25 rows.


class LinearProjection(LinearSearch):
    """Inverts the test of `method`."""

    def __init__(self, form: LinearForm, method: ProjectedMethod) -> None:
        super().__init__(form, method.estimate)
        self._method = method
        self._radii = (3.0, 1.5, 0.75) if form.size <= _TILTED else ()

    def _points(self, x: Array) -> Array:
        return self.form.scaling.space.clip(self.form.points(x))

    def _critical(self, x: Array, alpha: float) -> Array:
        return self._method.compare(self.form.points(x), Question(alpha))[1]

    def _tilts(self, x: Array, critical: Array, alpha: float) -> Array:
        """Give the critical value's slopes over unit steps, which average out the draws' noise."""
        moved = (x[:, None] + np.eye(x.shape[1])).reshape(-1, x.shape[1])
        return self._critical(moved, alpha).reshape(x.shape) - critical[:, None]

    def _far_tilts(self, x: Array, alpha: float) -> Array:
        """Give tilts toward places where a slack inequality binds: (tilts, ends, size)."""
        t, _, gradients = self.form.t_values(x)
        tilts = np.zeros((_FAR_TILTS, *x.shape))
        for j, point in enumerate(self.form.points(x)):
            if nearby := self._method.nearby_critical_values(point, alpha):
                weights = list(slack_weights(nearby, t[j], nearby.at(t[j][None])[0]))
                for tilt, row_weights in zip(tilts, weights[1:], strict=False):
                    tilt[j] = row_weights @ gradients[j]
        return tilts

    def _program(
        self, x: Array, cost: Array, rows: Array, room: Array, radius: float, held: Array
    ) -> Array | None:
        """Solve for a step from `x`, and any further variables, in the box and the space."""
        form = self.form
        more = len(cost) - len(x)
        limiting = np.vstack([np.eye(len(x)), held, form.normals])
        rows = np.vstack([np.hstack([limiting, np.zeros((len(limiting), more))]), rows])
        high = np.concatenate([np.full(len(x), radius), [0], form.room - form.normals @ x, room])
        low = np.where(np.arange(len(high)) <= len(x), -high, -np.inf)
        solution = small_program(cost, rows, low, high, 1e-5 * np.eye(len(cost)))
        return None if solution is None else solution[0][: len(x)]

    def _push(
        self,
        ends: Ends,
        index: Array,
        level: Array,
        tilts: Array | None = None,
        radius: float = 100.0,
    ) -> Array:
        """Move some ends until the largest t value is `level`, and say which arrived.

        Each step is a linear program. With `tilts`, the level is taken to change at those slopes as
        the point moves.
        """
        start = ends.x[index]
        steps = np.zeros((len(index), self.form.size))
        arrived = np.ones(len(index), dtype=bool)
        for _ in range(2):  # the standard errors move a little, so linearise again
            t, _, gradients = self.form.t_values(start + steps)
            room = level[:, None] - t + apply(gradients, steps)
            gradients -= 0 if tilts is None else tilts[:, None]
            for j, direction in enumerate(ends.directions[index]):
                for reach in (radius, 4 * radius, 16 * radius):  # the way back may be longer
                    step = self._program(
                        start[j], -direction, gradients[j], room[j], reach, 0 * direction
                    )
                    if step is not None:
                        break
                arrived[j] = step is not None
                steps[j] = 0 if step is None else step
        ends.x[index] = start + steps
        return arrived

    def search(self, ends: Ends, alpha: float) -> None:
        """Move the ends to their critical values."""
        every = np.arange(len(ends.x))
        rough = np.zeros(len(ends.x), dtype=bool)

        def read(index: Array) -> tuple[Array, Array]:
            size = self.form.t_values(ends.x[index])[0].max(axis=1)
            critical = self._critical(ends.x[index], alpha)
            rough[index] |= ~self.form.rejects_far_values(np.maximum(_ROUGH * critical, _THIN))
            ends.record(index, size, critical)
            return size, critical

        level = np.full(len(every), -scipy.special.ndtri(alpha / len(self.form.sides[0])))
        for _ in range(2 if self._radii else 1):
            self._push(ends, every, level)
            level = read(every)[1]
        if self._radii:
            level = self._climb(ends, level, alpha)
        climbed = ends.x.copy()

        def push(index: Array, level: Array) -> Array:
            if not self._radii:
                return self._push(ends, index, level)
            ends.x[index] = climbed[index]  # or repeated steps would slide back down
            return self._push(ends, index, level, radius=0.25)

        ends.move_to_critical_values(push, read, level - _ACCURACY / 2, _ACCURACY)
        ends.best[rough] = np.nan

    def _climb(self, ends: Ends, level: Array, alpha: float) -> Array:
        """Move each end to where a larger critical value lets it go farther. Give those values.

        The critical value has kinks, so each round tries several steps, some with a jittered tilt.
        """
        every = np.arange(len(ends.x))
        best = ends.x.copy()

        def pushed(level: Array, tilts: Array | None, radius: float) -> Array:
            ends.x[:] = best
            self._push(ends, every, level, tilts, radius)
            return ends.x.copy()

        # How far an end moves for each unit of its critical value.
        moved = pushed(level + 0.2, None, 2.0) - pushed(level - 0.2, None, 2.0)
        rate = np.clip(np.vecdot(moved, ends.directions) / 0.4, 0.3, 30)
        best_reach = np.full(len(every), -np.inf)
        tried = [best.copy()]
        rng = np.random.default_rng(0)
        for turn in range(_ROUNDS):
            if turn == 1:
                tried += [pushed(level, each, _FAR) for each in self._far_tilts(best, alpha)]
            tilts = self._tilts(best, level, alpha)
            tried += [
                pushed(level, tilts + jitter * rng.normal(size=tilts.shape), radius)
                for radius, jitter in _STEPS
            ]
            for step in tried:
                critical = self._critical(step, alpha)
                # A long step misjudges the standard errors, so it is brought back to its level.
                ends.x[:] = step
                self._push(ends, every, critical, radius=0.5)
                x = ends.x.copy()
                critical = self._critical(x, alpha)
                room = critical - self.form.t_values(x)[0].max(axis=1)
                # Only half of any room is counted on, since the critical value may fall again.
                reach = np.vecdot(x, ends.directions) + rate * np.minimum(room, room / 2)
                better = (reach > best_reach) & ((room > -_OVERSHOOT) | np.isinf(best_reach))
                best[better] = x[better]
                level = np.where(better, critical, level)
                best_reach = np.where(better, reach, best_reach)
            tried = []
        ends.x[:] = best
        return level

    def _lowest(self, x: Array, held: Array, tilt: Array | float, radius: float) -> Array:
        """Step to where the largest t value, less the tilt, is least."""
        (t,), _, (gradients,) = self.form.t_values(x[None])
        rows = np.column_stack([gradients - tilt, -np.ones(len(t))])
        step = self._program(x, np.eye(len(x) + 1)[-1], rows, -t, radius, held)
        return x if step is None else x + step

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch | None:
        """Test one value of a linear function, at the point with the largest p-value."""
        if (asked := self.one_value(null)) is None or (
            solved := self.ends(asked[0], question.alpha)
        ) is None:
            return None
        x, held = self.start_at(*asked)
        ends, place = solved
        # The line from the estimated set to an end's point is accepted, or very nearly.
        outer = ends.best[
            2 * place + int(held @ x > held @ ends.best[2 * place : 2 * place + 2].mean(axis=0))
        ]
        inner = self.form.coordinates(self.estimate.interval(asked[0]).points).mean(axis=0)
        line = inner + (outer - inner) * (held @ (x - inner)) / ((held @ (outer - inner)) or 1.0)
        tried = [line] if (self.form.normals @ line <= self.form.room + 1e-9).all() else []
        # Minimise the largest t value, unless the start is known to be in the estimated set.
        if self.form.t_values(x[None])[0].max() > 0 or len(self.form.room):
            for _ in range(6):
                before = x
                x = self._lowest(x, held, 0.0, 30.0)
                if np.abs(x - before).max() < 0.05:
                    break
        best = self._best([x, *tried], question)
        # Unless the p-value is extreme, step towards higher critical values.
        if 0.002 < best.pvalue[0] < 0.99:
            for radius in self._radii:
                level = float(best.pvalue[0])
                tilt = self._tilts(x[None], self._critical(x[None], level), level)[0]
                x = self._lowest(self._lowest(x, held, tilt, radius), held, tilt, 0.1)
                best = max(best, self._best([x], question), key=lambda each: each.pvalue[0])
        return best.noting(PROJECTED)

    def _best(self, tried: list[Array], question: Question) -> TestBatch:
        """Test some points, and give the test with the largest p-value."""
        points = self._points(np.array(tried))
        tests = self._method.test_points(points, question).at(points)
        return tests.take([int(np.lexsort([tests.statistic, -tests.pvalue])[0])])
