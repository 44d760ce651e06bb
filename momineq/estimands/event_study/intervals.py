"""An event study's intervals, from tests of Rambachan and Roth's polyhedra or of fixed length.

Throughout, `bound` is their M, and the steps are those of `restrictions`. The confidence set is the
union of the sets that each polyhedron accepts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ...inference.base import Question, Settings
from ...inference.options import SharedOptions
from ...inference.problem import Problem
from ...methods.andrews_roth_pakes.hybrid import Dual, ListedVertices, SimplexVertices
from ...methods.cox_shi.method import RefinedConditional
from ...moments.base import VarianceEstimator
from ...moments.estimates import NormalLimit, covariance_root, normal_moments, widening
from ...moments.layout import Structure
from ...numerics.base import Array
from ...numerics.search.inversion import Evaluations, invert_test
from ...numerics.space import ParameterFunction, ParameterSpace
from .fixed_length import FixedLength
from .restrictions import EventStudy, Polyhedron

# The lower and upper ends of some intervals.
Pieces = list[tuple[float, float]]
_SAFETY = 1e-9  # keeps an end accepted when it is tested again
# Where to test a gap between accepted pieces, as shares of its width.
_PROBES = np.array([1e-7, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1 - 1e-7])


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The sensitivity analysis of one event study by one method.

    `variant` chooses among the tests of the method ``"arp"``.
    """

    study: EventStudy
    method: str
    variant: str
    settings: Settings

    @cached_property
    def fixed_length(self) -> FixedLength:
        """The fixed-length intervals."""
        return FixedLength(self.study)

    @cached_property
    def _noise(self) -> Array:
        """Standard normal draws, which all polyhedra share: (draws, periods)."""
        shape = len(self.study.estimates), self.settings.n_draws or 0
        return np.random.default_rng(self.settings.seed).standard_normal(shape).T

    def estimated_set(self, bound: float) -> tuple[float, float]:
        """Give the identified set of the restriction that the method uses."""
        fixed = self.method == "fixed_length"
        return (self.fixed_length if fixed else self.study).estimated_set(bound)

    def _outer_sets(self, bound: float, alpha: float) -> Array:
        """Give an interval that holds all that each polyhedron can accept: (polyhedra, 2).

        A polyhedron whose interval is already accepted need not be tested.
        """
        count = len(self.study.rows) if self.study.has_shape else 3
        if self.method == "rcc":
            reach = np.sqrt(scipy.special.chdtri(count, alpha))
        elif self.variant == "conditional":
            reach = 1e6  # it accepts any statistic at which two vertices tie
        else:  # Bonferroni's bound on the first stage, with room for the error of its draws
            reach = 0.5 - scipy.special.ndtri(alpha / 10 / count)
        return self.study.outer_sets(bound, reach * float(widening(self.study.df, alpha)))

    def _polyhedron(self, bound: float, index: int, alpha: float) -> Polyhedron:
        """Give one polyhedron, with errors widened so that normal critical values act as t's."""
        rows = self.study.polyhedron(bound, index)
        return replace(rows, root=rows.root * widening(self.study.df, alpha))

    def _vertices(self, rows: Polyhedron) -> Array:
        """Keep the four dual vertices that can decide the test.

        Two involve the target. The others are pairs of opposite rows, whose sums are all the same,
        so only those with the least and the greatest standard errors are needed.
        """
        vertices = self.study.vertices
        sizes = vertices[2:] @ np.linalg.norm(rows.root[: vertices.shape[1]], axis=1)
        return vertices[[0, 1, 2 + sizes.argmin(), 2 + sizes.argmax()]]

    def _dual(self, rows: Polyhedron) -> Dual:
        """Set up the dual of Andrews, Roth and Pakes's linear program for one polyhedron."""
        if self.study.has_shape:
            scale = self.study.error  # the solver's tolerances are absolute
            return SimplexVertices(rows.nuisance, rows.root / scale, self._noise)
        return ListedVertices(self._vertices(rows), rows.root / self.study.error, self._noise)

    def _rcc(self, rows: Polyhedron) -> RefinedConditional:
        """Set up RCC for one polyhedron. Its first parameter is the target.

        With no shape restriction, step 3 eliminates the other effects. Otherwise they are nuisance
        parameters.
        """
        y = rows.y
        root = rows.root
        slopes = np.vstack([-rows.shift, rows.nuisance.T])
        start = np.zeros(len(slopes))
        start[0] = self.study.ordinary(0.5)[0]
        if not self.study.has_shape:
            vertices = self.study.vertices[:3]
            noisy = np.abs(vertices[2] @ root).max() > 1e-12 * self.study.error
            y = vertices[: 2 + noisy] @ y
            root = vertices[: 2 + noisy] @ root
            slopes = np.array([[-1.0, 1.0, 0.0][: len(y)]])
            start = y[:1]
        moments = normal_moments(
            ["row"] * len(y),
            np.zeros(len(y), bool),
            np.vstack([y, slopes]),
            covariance_root(root @ root.T)[None],
        )
        known = np.ones(len(start), dtype=bool)
        endless = np.full(len(start), np.inf)
        vce = VarianceEstimator(NormalLimit(moments.layout, 10**6))
        space = ParameterSpace(-endless, endless)
        problem = Problem(moments, Structure.linear(known, known), space, start[None], vce)
        return RefinedConditional(problem, SharedOptions(), self.settings)

    def _rcc_set(self, rows: Polyhedron, alpha: float) -> Pieces:
        test = self._rcc(rows)
        target = ParameterFunction.coordinate(0, len(test.problem.centre))
        return test.conf_set(target, Question(alpha)).pieces

    def _seeds(self, rows: Polyhedron, bound: float) -> Array:
        """Give the values at which two vertices tie, since the conditional test accepts there."""
        vertices = self._vertices(rows)
        count = vertices.shape[1]
        heights = vertices @ rows.y[:count]
        units = vertices @ np.linalg.norm(rows.root[:count], axis=1)
        level = np.max(heights[2:] / np.maximum(units[2:], 1e-300), initial=0.0)
        middle = (heights[0] * units[1] - heights[1] * units[0]) / units[:2].sum()
        seeds = np.array([middle, heights[0] - level * units[0], level * units[1] - heights[1]])
        if self.study.has_shape:
            seeds = np.r_[seeds, self.study.estimated_set(bound), self.study.ordinary(0.5)[0]]
        return seeds[np.isfinite(seeds)]

    def _may_accept(self, rows: Polyhedron, values: Array, alpha: float) -> bool:
        """Say whether the hybrid test could accept any of some values.

        The check is the conditional test at a lower level, which needs no draws and accepts all
        that the hybrid does.
        """
        if self.variant != "hybrid":
            return True
        y = rows.at(values) / self.study.error
        return bool((self._dual(rows).test(y, alpha, "conditional")[0].pvalue > 0.9 * alpha).any())

    def _arp_set(self, rows: Polyhedron, seeds: Array, alpha: float) -> Pieces:
        """Invert Andrews, Roth and Pakes's test of one polyhedron, starting from `seeds`."""
        dual = self._dual(rows)
        error = self.study.error

        def read(values: Array) -> Evaluations:
            tests = dual.test(rows.at(values) / error, alpha, self.variant)[0]
            margin = np.where(
                tests.statistic > 0, tests.statistic - tests.critical_value + _SAFETY, -1
            )
            return Evaluations(margin, margin > 2, margin[:, None])

        vertices = self.study.vertices[:2]
        step = np.linalg.norm(vertices @ rows.root[: vertices.shape[1]], axis=1).max() or error
        return invert_test(read, seeds, step, -np.inf, np.inf, tolerance=1e-8)

    def conf_set(self, bound: float, alpha: float) -> Pieces:
        """Give the values that some polyhedron accepts."""
        if self.method == "fixed_length":
            return [self.fixed_length.interval(bound, alpha)]
        accepted: Pieces = []
        for index, (lower, upper) in enumerate(self._outer_sets(bound, alpha)):
            # A polyhedron matters only where it could add to what is already accepted.
            if not len(gaps := _left_out(lower, upper, accepted)):
                continue
            rows = self._polyhedron(bound, index, alpha)
            if self.method == "rcc":
                accepted = _union(accepted + self._rcc_set(rows, alpha))
                continue
            seeds = self._seeds(rows, bound)
            in_gap = ((gaps[:, :1] < seeds) & (seeds < gaps[:, 1:])).any(axis=0)
            probes = np.append(gaps[:, :1] + np.diff(gaps) * _PROBES, seeds[in_gap])
            if not accepted or self._may_accept(rows, probes, alpha):
                accepted = _union(accepted + self._arp_set(rows, seeds, alpha))
        return accepted

    def _holds_zero(self, bound: float, alpha: float) -> bool:
        """Say whether the confidence set holds zero, without finding its ends."""
        if self.method == "fixed_length":
            lower, upper = self.fixed_length.interval(bound, alpha)
            return lower <= 0 <= upper
        ends = self._outer_sets(bound, alpha)
        return any(
            self._accepts_zero(self._polyhedron(bound, index, alpha), alpha)
            for index in np.flatnonzero((ends[:, 0] <= 0) & (ends[:, 1] >= 0)).tolist()
        )

    def _accepts_zero(self, rows: Polyhedron, alpha: float) -> bool:
        if self.method == "rcc" and self.study.has_shape:
            return any(lower <= 0 <= upper for lower, upper in self._rcc_set(rows, alpha))
        if self.method == "rcc":
            test = self._rcc(rows).test_points(np.zeros((1, 1)), Question(alpha))
        elif self._may_accept(rows, np.zeros(1), alpha):
            test = self._dual(rows).test(rows.y[None] / self.study.error, alpha, self.variant)[0]
        else:
            return False
        return bool(test.pvalue[0] > alpha)

    def breakdown(self, alpha: float) -> float:
        """Find the least M whose set holds zero."""
        unit = 1.0 if self.study.relative else self.study.error
        bounds = np.append(np.geomspace(1e-3, 1e2, 60), np.geomspace(2e2, 1e12, 33))
        if self.study.has_shape:  # far out, a linear program loses the rows that M does not bound
            bounds = bounds[bounds < 1e4]
        return _least(lambda bound: self._holds_zero(bound, alpha), unit * bounds)


def _union(pieces: Pieces) -> Pieces:
    """Sort some intervals, and join those that overlap."""
    joined: Pieces = []
    for lower, upper in sorted(pieces):
        if joined and lower <= joined[-1][1]:
            lower, before = joined.pop()
            upper = max(upper, before)
        joined.append((lower, upper))
    return joined


def _left_out(lower: float, upper: float, pieces: Pieces) -> Array:
    """Give the parts (gaps, 2) of an interval that some sorted pieces do not cover."""
    gaps = np.clip(np.r_[lower, np.ravel(pieces), upper], lower, upper).reshape(-1, 2)
    return gaps[gaps[:, 0] < gaps[:, 1]]


def _least(holds: Callable[[float], bool], bounds: Array) -> float:
    """Find the least M at which `holds` is true: scan `bounds` upwards, and then bisect."""
    low = 0.0
    if holds(low):
        return low
    for high in bounds:
        if holds(high):
            for _ in range(18):
                middle = (low + high) / 2
                low, high = (low, middle) if holds(middle) else (middle, high)
            return float(high)
        low = high
    return np.inf
