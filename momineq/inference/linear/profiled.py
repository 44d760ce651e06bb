"""A profiled sum of squares with held noise, as in `mr` and `numboot`, for a linear model.

Each draw is then a small convex problem. All endpoints, and all tests that a coefficient is zero,
are solved in one batch, and only the draws that can reach the quantile are minimised.

Throughout, `x` (points, size) is in the coordinates of `LinearForm`, and `held` (points, size) is
the direction in which each point's null keeps it from moving.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from ...numerics.base import Array, apply, chunks
from ...numerics.search.starts import limits
from ...numerics.solvers.hinges import least_hinges
from ...numerics.space import Constraint, ParameterFunction
from ..answers import TIE, TestBatch
from ..base import Question
from ..best_fit import ZERO
from ..linear_form import LinearForm
from ..profile import ProfiledTest
from ..resampled import IN_CACHE, allowed_above, compare_with_draws
from .ends import Ends, LinearSearch

_STIFF = 1e3  # the weight of the parameter space's constraints, beside that of a t value
_ACCURACY = 2e-3  # of an end, in standard errors
_NEAR_THE_END = 0.5  # a test within so many standard errors of its critical value is checked
_MANY = 6  # with more parameters, Nesterov's cheap steps come before Newton's
_CHEAP_STEPS = 12  # the number of those steps
_DEEP = 10.0  # standard errors of slack, past which more does not count towards the middle
_MIDDLE_STEPS = 5  # the most steps towards the middle of a flat minimum
_MIDDLE_ACCURACY = 0.2  # a shorter step towards it is the last, in standard errors
_SPARE = 15  # draws that are minimised at first, beyond those above the quantile


class LinearProfile(LinearSearch):
    """Inverts the test of `method`, whose draws' `noise` is (1 + size, draws, sides)."""

    def __init__(self, form: LinearForm, method: ProfiledTest, noise: Array) -> None:
        super().__init__(form, method.estimate)
        self._method = method
        self._noise = noise
        self._slopes = np.vstack([form.slopes[form.sides[0]], form.normals])
        self._equality = form.problem.equality[form.sides[0]]
        self._zero_tests: dict[float, TestBatch] = {}

    def _outside(self, x: Array) -> Array:
        """Give the constraints' violations, weighted so heavily that they act as walls."""
        return _STIFF * (x @ self.form.normals.T - self.form.room)

    def _residuals(self, x: Array) -> tuple[Array, Array]:
        """Give the t values and the stiff constraints (points, rows), and their gradients."""
        t, _, gradients = self.form.t_values(x)
        if not len(normals := self.form.normals):
            return t, gradients
        stiff = np.broadcast_to(_STIFF * normals, (len(x), *normals.shape))
        return np.hstack([t, self._outside(x)]), np.concatenate([gradients, stiff], axis=1)

    def _step(self, x: Array, held: Array) -> tuple[Array, Array, Array]:
        """Take a Gauss-Newton step. Also give the statistic's root, and its slope along `held`."""
        t, gradients = self._residuals(x)
        value, step = least_hinges(
            gradients, np.ones_like(t), t, held, np.full(len(x), 1e-14), 0 * x
        )
        violated = np.maximum(t + apply(gradients, step), 0)
        root = np.sqrt(value)
        return step, root, np.vecdot(violated, apply(gradients, held)) / np.maximum(root, 1e-100)

    def _push(self, ends: Ends, index: Array, level: Array) -> Array:
        """Move some ends until the profiled statistic's root is `level`. Say which arrived."""
        todo = np.arange(len(index))
        for turn in range(40):
            moving = index[todo]
            held = ends.directions[index[todo]]
            step, root, slope = self._step(ends.x[moving], held)
            move = np.where(
                root > 1e-4, np.clip((level[todo] - root) / np.maximum(slope, 1e-3), -3, 3), 1.0
            )
            move = np.minimum(move, ends.farthest[moving] - np.vecdot(ends.x[moving], held))
            # Along a flat minimum the steps need not shrink, and they change nothing.
            done = (np.abs(move * np.maximum(slope, 1e-3)) < 2e-4) & (
                np.abs(root - self._root(ends.x[moving])) < 2e-4
            )
            done &= (root > 1e-4) | (move < 1e-9)
            damping = 1 if turn < 10 else 0.5
            ends.x[moving] += (step * damping + move[:, None] * held) * ~done[:, None]
            if not len(todo := todo[~done]):
                break
        return ~np.isin(np.arange(len(index)), todo)

    def _root(self, x: Array) -> Array:
        """Give the statistic's root, with the constraints' violations added."""
        return np.linalg.norm(np.maximum(self._residuals(x)[0], 0), axis=1)

    def _central(self, x: Array, held: Array) -> Array:
        """Move to the middle of a flat minimum, as `least.centred` does for any other model."""
        t, _ = self._residuals(x)
        flat = np.flatnonzero((t > 1e-6).sum(axis=1) < self.form.size)
        if not len(flat) or self.form.size < 2:
            return x
        count = len(self._equality)
        violations = np.maximum(t[flat], 0)
        weights = np.where(np.arange(t.shape[1] + count) < count, _STIFF, 1.0)
        middle = x[flat]
        todo = np.arange(len(flat))
        for _ in range(_MIDDLE_STEPS):  # the standard errors move, so one step is not enough
            t, gradients = self._residuals(middle[todo])
            offsets = np.hstack([t - violations[todo], t[:, :count] + _DEEP]) * weights
            rows = np.concatenate([gradients, gradients[:, :count]], axis=1)
            _, step = least_hinges(
                rows,
                np.tile(weights, (len(todo), 1)),
                offsets,
                held[flat[todo]],
                np.zeros(len(todo)),
                0 * middle[todo],
            )
            middle[todo] += step
            if not len(todo := todo[np.abs(step).max(axis=1) > _MIDDLE_ACCURACY]):
                break
        is_level = self._root(middle) < self._root(x[flat]) + _ACCURACY
        x = x.copy()
        x[flat[is_level]] = middle[is_level]
        return x

    def _draws(
        self, x: Array, held: Array, question: Question, moves: Array, pvalues: bool = False
    ) -> tuple[Array, Array]:
        """Give the statistics at some central minimisers, and their sorted draws (points, draws).

        Only the draws at or above the quantile are exact, and with `pvalues` those above the
        statistic. `moves` (points, draws, size) holds each draw's last minimiser, which gives a
        good upper bound. It is updated, and is NaN at first.
        """
        t, errors, _ = self.form.t_values(x)
        kappa = self._method.kappa
        count = self._noise.shape[1]
        statistic = np.square(np.maximum(t, 0)).sum(axis=1)
        statistic[statistic <= ZERO] = 0.0
        # Each draw's t values at x, ``deviation + t / kappa``: (points, draws, sides).
        noise = np.tensordot(np.column_stack([np.ones(len(x)), x]), self._noise, 1)
        noise /= errors[:, None]
        other_draws, shift = self._method.linear_terms(statistic, t, noise, self._equality)
        noise += t[:, None] / kappa
        weights = 1 / (kappa * errors)
        outside = self._outside(x)
        if np.isnan(moves).any():
            moves[:] = self._first_moves(noise, weights * (t > -kappa / 2), held)
            if self.form.size > _MANY and not outside.size:
                for j in range(len(x)):
                    self._improve(moves[j], noise[j], weights[j], held[j])
        if outside.size:
            noise = np.concatenate([noise, np.repeat(outside[:, None], count, axis=1)], axis=2)
            weights = np.hstack([weights, np.full_like(outside, _STIFF)])
            # A move that leaves the parameter space is no bound, so it is shortened.
            rise = _STIFF * moves @ self.form.normals.T
            overshoot = (rise / np.maximum(-outside, 1e-3)[:, None]).max(axis=2)
            moves /= np.maximum(overshoot, 1)[:, :, None]
        # Each draw's value after its move is an upper bound on its minimum.
        moved = moves @ (weights[:, :, None] * self._slopes).mT
        moved += noise
        np.maximum(moved, 0, out=moved)
        values = np.einsum("ebk,ebk->eb", moved, moved)

        def solve(end: Array, draw: Array, goal: Array) -> None:
            for part in chunks(len(end), self.form.size**2 + len(self._slopes), IN_CACHE):
                e = end[part]
                b = draw[part]
                values[e, b], moves[e, b] = least_hinges(
                    self._slopes, weights[e], noise[e, b], held[e], goal[e] + 1e-12, moves[e, b]
                )

        # Minimise the draws with the highest bounds, which gives a floor under the quantile.
        above = allowed_above(count, question.alpha)
        top = np.argpartition(-values, (size := min(above + _SPARE, count)) - 1, axis=1)[:, :size]
        solve(np.repeat(np.arange(len(x)), size), top.ravel(), np.zeros(len(x)))
        floor = np.sort(np.take_along_axis(values, top, 1), axis=1)[:, -1 - above]
        if pvalues:
            floor = np.where(statistic > 0, np.minimum(floor, statistic + shift - 1e-7), floor)
        if question.with_draws:  # every draw must be exact
            floor *= 0
        # Minimise the other draws only until they are below that floor.
        todo = values > floor[:, None] + 1e-12
        np.put_along_axis(todo, top, False, 1)
        end, draw = np.nonzero(todo)
        solve(end, draw, floor)
        ordered = np.sort(values, axis=1) - shift[:, None]
        return statistic, ordered if other_draws is None else np.minimum(
            ordered, np.sort(other_draws, axis=1)
        )

    def _first_moves(self, offsets: Array, weights: Array, held: Array) -> Array:
        """Guess every draw's minimiser by one regression, on the rows that nearly bind."""
        size = self.form.size
        rows = (
            weights[:, :, None]
            * self._slopes[: weights.shape[1]]
            @ (np.eye(size) - held[:, :, None] * held[:, None])
        )
        gram = rows.mT @ rows
        gram += (1e-3 * np.einsum("bii->b", gram)[:, None, None] / size + 1e-12) * np.eye(size)
        moves = np.linalg.solve(gram, rows.mT)
        return -offsets @ (moves - held[:, :, None] * (held[:, None] @ moves)).mT

    def _improve(self, moves: Array, offsets: Array, weights: Array, held: Array) -> None:
        """Take Nesterov's steps on one point's draws, which cost far less than Newton's."""
        rows = weights[:, None] * self._slopes @ (np.eye(len(held)) - np.outer(held, held))
        near = rows[offsets.max(axis=0) > 0]
        descent = rows @ np.linalg.pinv(near.T @ near + 0.05 * rows.T @ rows, 1e-10, True)
        ahead = moves.copy()
        for turn in range(_CHEAP_STEPS):
            residuals = ahead @ rows.T
            residuals += offsets
            new = ahead - 1.3 * np.maximum(residuals, 0, out=residuals) @ descent
            ahead = new + turn / (turn + 3) * (new - moves)
            moves[:] = new

    def _no_moves(self, count: int) -> Array:
        return np.full((count, self._noise.shape[1], self.form.size), np.nan)

    def search(self, ends: Ends, alpha: float) -> None:
        """Move the ends to their critical values."""
        moves = self._no_moves(len(ends.x))

        def read(index: Array) -> tuple[Array, Array]:
            their_moves = moves[index]
            held = ends.directions[index]
            x = self._central(ends.x[index], held)
            statistic, draws = self._draws(x, held, Question(alpha), their_moves)
            moves[index] = their_moves
            return np.sqrt(statistic), np.sqrt(
                np.maximum(draws[:, -1 - allowed_above(draws.shape[1], alpha)], 0)
            )

        level = np.maximum(self._root(ends.x) + 0.5, 0.7 - scipy.special.ndtri(alpha / 2))
        ends.x += (
            ends.directions
            * np.clip(ends.farthest - np.vecdot(ends.x, ends.directions), 0, 1)[:, None]
        )
        ends.move_to_critical_values(partial(self._push, ends), read, level, _ACCURACY)

    def _minimised(self, x: Array, held: Array) -> Array:
        """Minimise the statistic, first with the standard errors held at the centre's."""
        signs = np.append(self.form.sides[1], np.full(len(self.form.room), _STIFF))
        offsets = (
            np.append(self.form.offsets[self.form.sides[0]], -self.form.room) + x @ self._slopes.T
        )
        weights = np.tile(signs, (len(x), 1))
        x = (
            x
            + least_hinges(
                self._slopes, weights, offsets * weights, held, np.full(len(x), 1e-14), 0 * x
            )[1]
        )
        # Then take Gauss-Newton steps, each with a line search.
        least = self._root(x)
        lengths = np.array([2, 1, 0.3, 0.05, 0])[:, None, None]
        todo = np.flatnonzero(least > 1e-6)
        for _ in range(40):
            if not len(todo):
                break
            tried = x[todo] + lengths * self._step(x[todo], held[todo])[0]
            roots = self._root(tried.reshape(-1, x.shape[1])).reshape(len(tried), -1)
            going = roots.min(axis=0) < least[todo] * (1 - 1e-7)
            x[todo] = tried[roots.argmin(axis=0), np.arange(len(todo))]
            least[todo] = roots.min(axis=0)
            todo = todo[going]
        return x

    def _tests(self, starts: Sequence[tuple[Array, Array]], question: Question) -> TestBatch:
        x, held = map(np.array, zip(*starts, strict=True))
        return self._tests_at(self._minimised(x, held), held, question)

    def _tests_at(self, x: Array, held: Array, question: Question) -> TestBatch:
        x = self._central(x, held)
        statistics, draws = self._draws(x, held, question, self._no_moves(len(x)), True)
        tests = compare_with_draws(statistics, draws, question.alpha).at(self.form.points(x))
        return replace(tests, draws=np.maximum(draws[0], 0)) if question.with_draws else tests

    def test(self, null: Sequence[Constraint], question: Question) -> TestBatch | None:
        """Test one value of a linear function, or the specification."""
        alpha = question.alpha
        if not null:
            if not self.parameters or not self.estimate.holds:
                return None
            middle = np.mean(
                [self.estimate.interval(parameter).points for parameter in self.parameters],
                axis=(0, 1),
            )
            return self._tests(
                [(self.form.coordinates(middle), np.zeros(self.form.size))], question
            )
        if (asked := self.one_value(null)) is None:
            return None
        target, value = asked
        group, place = self.group(target)
        if value or group is not self.parameters or question.with_draws:
            decision = self._tests([self.start_at(target, value)], question)
        else:  # a table tests every parameter against zero, so those tests share one batch
            if alpha not in self._zero_tests:
                values = [
                    np.clip(0, *limits(self.form.scaling, parameter, self.form.problem.centre))
                    for parameter in group
                ]
                self._zero_tests[alpha] = self._tests(
                    list(map(self.start_at, group, values)), question
                )
            decision = self._zero_tests[alpha].take([place])
        if not self.form.rejects_far_values(np.sqrt(decision.critical_value[0])):
            return None
        return self._like_the_interval(decision, target, value, question)

    def _like_the_interval(
        self, decision: TestBatch, target: ParameterFunction, value: float, question: Question
    ) -> TestBatch | None:
        """Near an end, keep the test from contradicting the interval.

        Where the statistic's minimum is flat, the two may have drawn at different minimisers. So
        the test is run again from the end's minimiser. If they still disagree, the end's critical
        value is taken.
        """
        alpha = question.alpha
        (statistic,) = decision.statistic
        (critical,) = decision.critical_value
        if not statistic or abs(np.sqrt(statistic) - np.sqrt(critical)) > _NEAR_THE_END:
            return decision
        if (solved := self.ends(target, alpha)) is None:
            return None
        ends, place = solved
        lower, upper = ends.intervals[place]
        if (inside := lower <= value <= upper) == (statistic <= critical):
            return decision
        end = 2 * place + int(value > (lower + upper) / 2)
        held = ends.directions[[end]]
        distance = (value - ends.origins[end]) / ends.units[end] - ends.best[end] @ held[0]
        x = ends.best[end] + distance * held
        again = self._tests_at(
            x if abs(distance) < _ACCURACY else self._minimised(x, held), held, question
        )
        if inside == (again.pvalue[0] > alpha):
            return again
        end_critical = ends.sizes[end] ** 2
        end_critical = (
            max(end_critical, statistic) if inside else min(end_critical, statistic - 2 * TIE)
        )
        return decision.against(end_critical, alpha)
