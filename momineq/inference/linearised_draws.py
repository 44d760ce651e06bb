"""The draws of a profiled sum of squares with held noise, for nonlinear moments.

Each draw is minimised on the moments' linear model, which costs no points. Only the draws that may
reach the quantile are then corrected, by evaluating the means at their minimisers. For a user's
function a quadratic model gives those means, and one that steps keeps the linear model.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..numerics.base import Array, Batched, nonzero
from ..numerics.search.sizes import Largest
from ..numerics.search.starts import far_apart
from ..numerics.solvers.hinges import least_hinges
from ..numerics.space import Scaling
from ..resampling.draws import HeldDraws
from .problem import Problem

_STIFF = 300.0  # the weight of a bound or constraint (a wall), beside that of a t value
_REACH = 8.0  # standard errors, before the multiplication by kappa, that a draw may move
_CURVED = 1.25  # the linear model is taken to understate a draw by at most this factor, at first
_CORRECTIONS = 4  # the most evaluations of the means for one draw
_MOST_CORRECTED = 130  # if more draws need correcting, only a sample of them is corrected
_SAMPLED = 70  # the size of that sample
_SETTLED = 0.01  # a correction that promises a smaller share of the draw is not made
_DESIGN = 100  # the quadratic model is fitted at points among the minimisers of so many draws
_HUGE = 1e8  # t values are clipped to this size


class LinearisedDraws:
    """Minimises ``deviation + t / kappa`` over the space of `scaling`, from the point `anchor`.

    With `is_exact`, even a user's function gives the means itself.
    """

    def __init__(
        self,
        problem: Problem,
        held: HeldDraws,
        kappa: float,
        scaling: Scaling,
        anchor: Array,
        is_exact: bool,
    ) -> None:
        self._is_exact = is_exact
        self._problem = problem
        self._held = held
        self._kappa = kappa
        self._scaling = scaling
        self._anchor = anchor
        self._sides = Largest(problem.equality).sides
        self._t = self._exact(anchor[None])[0]
        self._noise = self._sides(held.noise.T)  # (draws, inequalities)
        self._understated = _CURVED

    def _exact(self, points: Array) -> Array:
        """Give each inequality's ``t / kappa``."""
        return self._sides(self._held.t_values(points)).clip(-_HUGE, _HUGE) / self._kappa

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        """The slopes of the inequalities and then of the walls, and the walls' offsets."""
        scaling = self._scaling
        point = self._anchor[None]
        step = self._problem.effort.step
        slopes = self._kappa * scaling.slopes(self._exact, point, self._t[None], step)[0]
        (distances,), (normals,), is_equality = scaling.linearise(point)
        distances = np.minimum(distances, 0) / self._kappa
        near = distances > -_REACH
        axes = np.eye(scaling.size)
        walls = np.vstack([normals[near], -normals[is_equality]])
        offsets = np.append(distances[near], np.zeros(is_equality.sum()))
        return (
            np.vstack([slopes, _STIFF * walls, axes, -axes]),
            np.append(_STIFF * offsets, np.full(2 * scaling.size, -_REACH)),
        )

    def _minimise(self, offsets: Array, goal: Array, start: Array) -> tuple[Array, Array]:
        """Minimise draws on the linear model. Give their values and their moves."""
        slopes, walls = self._linear
        offsets = np.hstack([offsets, np.broadcast_to(walls, (len(offsets), len(walls)))])
        return least_hinges(slopes, np.ones_like(offsets), offsets, 0 * start, goal, start)

    @cached_property
    def _moves(self) -> Array:
        """Each draw's best move so far on the linear model. A regression gives the first."""
        count = len(self._t)
        slopes, walls = self._linear
        near = slopes[:count] * (self._t > -0.5)[:, None]
        gram = near.T @ near
        gram += (0.05 + 1e-12 * gram.trace()) * np.eye(self._scaling.size)
        moves = -(self._noise + self._t) @ np.linalg.solve(gram, near.T).T / 2
        # A move that leaves the space is shortened.
        rise = (moves @ slopes[count:].T) / np.maximum(-walls, 1e-3)
        return moves / np.maximum(rise.max(axis=1, keepdims=True), 1)

    def _placed(self, moves: Array) -> tuple[Array, Array]:
        """Turn moves into parameter vectors, and say which of those lie in the space."""
        return self._scaling.repair(self._anchor + self._kappa * moves @ self._scaling.basis.T)

    @cached_property
    def _means(self) -> Batched:
        """A function for each inequality's ``t / kappa``: the model, or a quadratic fit to it."""
        if self._is_exact or not self._problem.hints.expensive:
            return self._exact
        scaling = self._scaling
        slopes = self._linear[0][: len(self._t)]

        def steps(at: Array) -> Array:
            return (at - self._anchor) @ scaling.inverse.T / self._kappa

        offsets = self._noise + self._t
        # Evaluate the means where the largest draws have their minimisers.
        top = np.argsort(-_squares(offsets), kind="stable")[:_DESIGN]
        moves = self._minimise(offsets[top], np.zeros(len(top)), self._moves[top])[1]
        points, inside = self._placed(moves)
        left, right = np.triu_indices(scaling.size)
        points = far_apart(np.vstack([self._anchor, points[inside]]), scaling, len(left) + 3)[1:]

        def terms(x: Array) -> Array:
            return x[:, left] * x[:, right]

        # Regress what the linear model misses there on the products of the steps.
        x = steps(points)
        missed = self._exact(points) - self._t - x @ slopes.T if len(x) else offsets[:0]
        weights = 1 / nonzero(np.vecdot(x, x))[:, None]  # so that near points count as much
        design = terms(x) * weights
        gram = design.T @ design + 1e-3 * np.eye(design.shape[1])
        bends = np.linalg.solve(gram, design.T @ (missed * weights))
        return lambda at: self._t + steps(at) @ slopes.T + terms(steps(at)) @ bends

    def solve(self, index: Array, goal: Array) -> Array:
        """Minimise some draws, each until it is below its goal. The values are upper bounds."""
        offsets = self._noise[index] + self._t
        if not self._problem.smooth:  # its slopes are taken over about as far as a draw moves
            linear, _ = self._minimise(offsets, goal, self._moves[index])
            return np.minimum(_squares(offsets), linear)
        least = _squares(offsets)
        linear = np.zeros(len(index))
        is_corrected = np.zeros(len(index), dtype=bool)
        understated = 0.0
        # Correct each draw that could reach its goal, if the linear model understates it.
        while self._understated > 1.1 * understated and not is_corrected.all():
            understated = self._understated
            uncorrected = np.flatnonzero(~is_corrected)
            draws = index[uncorrected]
            limit = goal[uncorrected] / understated
            linear[uncorrected], self._moves[draws] = self._minimise(
                offsets[uncorrected], limit, self._moves[draws]
            )
            if len(chosen := uncorrected[linear[uncorrected] > limit]):
                least[chosen] = self._adjusted(
                    index[chosen], linear[chosen], goal[chosen], least[chosen]
                )
                is_corrected[chosen] = True
                # Where the means bend more than was thought, further draws may reach the goal.
                ratios = np.where(least[chosen] > goal[chosen], least[chosen] / linear[chosen], 1)
                self._understated = max(understated, min(np.quantile(ratios, 0.95), 5.0))
        return np.where(is_corrected, least, np.minimum(least, understated * linear))

    def solve_all(self) -> Array:
        """Minimise and correct every draw."""
        offsets = self._noise + self._t
        goal = np.zeros(len(offsets))
        if not self._problem.smooth:
            return self.solve(np.arange(len(goal)), goal)
        _, self._moves[:] = self._minimise(offsets, goal, self._moves)
        return self._corrected(np.arange(len(goal)), goal, _squares(offsets))

    def _adjusted(self, index: Array, linear: Array, goal: Array, least: Array) -> Array:
        """Correct some draws. If they are many, scale most of them like those of their size."""
        if len(index) <= _MOST_CORRECTED:
            return self._corrected(index, goal, least)
        order = np.argsort(-linear, kind="stable")
        places = np.linspace(0, 1, _SAMPLED) ** 2 * (len(order) - 1)  # dense among the largest
        sample = order[np.unique(places.round().astype(int))]
        corrected = self._corrected(index[sample], 0 * goal[sample], least[sample])
        roots = np.sqrt(linear)
        terms = np.column_stack([roots, linear])
        fit = np.linalg.lstsq(terms[sample], np.sqrt(corrected))[0]
        adjusted = np.minimum(least, (terms @ fit) ** 2)
        adjusted[sample] = corrected
        return adjusted

    def _corrected(self, index: Array, goal: Array, least: Array) -> Array:
        """Evaluate some draws at their minimisers, and go on with the model shifted to match."""
        slopes = self._linear[0][: len(self._t)]
        least = least.copy()
        moves = self._moves[index]
        best = np.zeros_like(moves)
        todo = np.arange(len(index))
        for turn in range(_CORRECTIONS):
            points, inside = self._placed(moves[todo])
            offsets = self._noise[index[todo]] + self._means(points)
            values = np.where(inside, _squares(offsets), np.inf)
            is_better = values < least[todo]
            least[todo[is_better]] = values[is_better]
            best[todo[is_better]] = moves[todo[is_better]]
            going = least[todo] > goal[todo]
            if turn == _CORRECTIONS - 1 or not going.any():
                break
            todo = todo[going]
            shifted = offsets[going] - moves[todo] @ slopes.T
            predicted, further = self._minimise(shifted, np.zeros(len(todo)), moves[todo])
            halfway = (moves[todo] + best[todo]) / 2
            moves[todo] = np.where(is_better[going, None], further, halfway)
            todo = todo[~is_better[going] | (predicted < (1 - _SETTLED) * least[todo])]
            if not len(todo):
                break
        return least


def _squares(values: Array) -> Array:
    """Give each row's sum of squared violations."""
    violations = np.maximum(values, 0)
    return np.vecdot(violations, violations)
