"""An event study's intervals: Rambachan and Roth's polyhedra, put to a test or to fixed length."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...inference.base import Question, Settings
from ...inference.options import SharedOptions
from ...inference.problem import Problem
from ...methods.andrews_roth_pakes.hybrid import ListedVertices
from ...methods.cox_shi.method import RefinedConditional
from ...moments.base import VarianceEstimator
from ...moments.estimates import NormalLimit, normal_moments
from ...moments.layout import Structure
from ...numerics.base import Array
from ...numerics.search.inversion import Evaluations, invert_test
from ...numerics.space import ParameterFunction, ParameterSpace
from .restrictions import EventStudy, Polyhedron

Pieces = list[tuple[float, float]]
_SAFETY = 1e-9  # keeps an end accepted when it is tested again


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One event study and one method. `variant` is that of ``"arp"``."""

    study: EventStudy
    method: str
    variant: str
    settings: Settings

    @cached_property
    def _noise(self) -> Array:
        shape = len(self.study.estimates), self.settings.n_draws or 0
        return np.random.default_rng(self.settings.seed).standard_normal(shape).T

    def _rcc(self, rows: Polyhedron) -> RefinedConditional:
        """Set RCC up on the inequalities that are left once the other effects are eliminated."""
        vertices = self.study.vertices[:3]  # the rest repeat the third
        vertices = vertices[
            : 2 + bool(np.abs(vertices[2] @ rows.root).max() > 1e-12 * self.study.error)
        ]
        root, size, known = vertices @ rows.root, len(vertices), np.ones(1, dtype=bool)
        slopes = np.array([[-1.0, 1.0, 0.0][:size]])
        moments = normal_moments(
            ["row"] * size, np.zeros(size, dtype=bool), vertices @ rows.y, slopes, root @ root.T
        )
        line, start = ParameterSpace(np.array([-np.inf]), np.array([np.inf])), vertices[:1] @ rows.y
        vce = VarianceEstimator(NormalLimit(moments.layout, 10**6))
        problem = Problem(moments, Structure.linear(known, known), line, start[None], vce)
        return RefinedConditional(problem, SharedOptions(), self.settings)

    def _pieces(self, rows: Polyhedron, alpha: float) -> Pieces:
        if self.method == "rcc":
            return (
                self._rcc(rows).conf_set(ParameterFunction.coordinate(0, 1), Question(alpha)).pieces
            )
        dual, vertices = (
            ListedVertices(self.study.vertices, rows.root, self._noise),
            self.study.vertices,
        )
        heights, units = vertices @ rows.y, vertices @ dual.errors

        def read(values: Array) -> Evaluations:
            found = dual.test(rows.at(values), alpha, self.variant)[0]
            margin = np.where(
                found.statistic > 0, found.statistic - found.critical_value + _SAFETY, -1
            )
            return Evaluations(margin, margin > 2, margin[:, None])

        # The conditional test also accepts just around each place where two vertices tie.
        level = np.max(heights[2:] / np.maximum(units[2:], 1e-300), initial=0.0)
        middle = (heights[0] * units[1] - heights[1] * units[0]) / units[:2].sum()
        seeds = np.array([middle, heights[0] - level * units[0], level * units[1] - heights[1]])
        step = np.linalg.norm(vertices[:2] @ rows.root, axis=1).max() or self.study.error
        return invert_test(read, seeds, step, -np.inf, np.inf, tolerance=1e-8)

    def conf_set(self, bound: float, alpha: float) -> Pieces:
        """Give the values that some polyhedron accepts."""
        if self.method == "fixed_length":
            return [self.study.fixed_length(bound, alpha)]
        joined: Pieces = []
        for lower, upper in sorted(
            piece for rows in self.study.polyhedra(bound) for piece in self._pieces(rows, alpha)
        ):
            if joined and lower <= joined[-1][1]:
                lower, before = joined.pop()
                upper = max(upper, before)
            joined.append((lower, upper))
        return joined

    def _holds_zero(self, bound: float, alpha: float) -> bool:
        if self.method == "fixed_length":
            lower, upper = self.study.fixed_length(bound, alpha)
            return lower <= 0 <= upper
        return any(self._accepts_zero(rows, alpha) for rows in self.study.polyhedra(bound))

    def _accepts_zero(self, rows: Polyhedron, alpha: float) -> bool:
        if self.method == "rcc":
            return bool(
                self._rcc(rows).test_points(np.zeros((1, 1)), Question(alpha)).pvalue[0] > alpha
            )
        dual, y = ListedVertices(self.study.vertices, rows.root, self._noise), rows.y[None]
        # The hybrid rejects whatever the conditional test rejects at half the level, with no draws.
        if self.variant == "hybrid" and dual.test(y, alpha, "conditional")[0].pvalue[0] < alpha / 2:
            return False
        return bool(dual.test(y, alpha, self.variant)[0].pvalue[0] > alpha)

    def breakdown(self, alpha: float) -> float:
        """Find the least M whose set holds zero."""
        unit = 1.0 if self.study.relative else self.study.error
        return _least(lambda bound: self._holds_zero(bound, alpha), unit)


def _least(holds: Callable[[float], bool], unit: float) -> float:
    """Scan upwards from zero, and then bisect."""
    low = 0.0
    if holds(low):
        return low
    for high in unit * np.append(np.geomspace(1e-3, 1e2, 60), np.geomspace(2e2, 1e12, 33)):
        if holds(high):
            for _ in range(18):
                middle = (low + high) / 2
                low, high = (low, middle) if holds(middle) else (middle, high)
            return float(high)
        low = high
    return np.inf
