"""The conditional chi-squared test of a batch of normal means against polyhedra.

Equation numbers are those of Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and
Subvector Inference in Moment Inequality Models".
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from ...inference.base import Verdicts
from ...numerics import cone
from ...numerics.base import Array, nonzero
from ...numerics.polyhedron import Polyhedra, project

UNREFINED = (
    "The refinement would need too many vertices, so the plain CC test, which is valid "
    "and slightly conservative, is used"
)
_ZERO = 1e-10
_RANK_TOL = 1e-7


def quantile(df: Array | int, alpha: Array | float) -> Array:
    """Give the chi-squared value with upper tail `alpha`, which is 0 with no degrees of freedom."""
    return np.where(
        np.greater(df, 0), special.chdtri(np.maximum(df, 1), np.minimum(alpha, 1.0)), 0.0
    )


@lru_cache(maxsize=64)
def root_quantiles(most: int, alpha: float) -> Array:
    """Tabulate the square roots of the critical values for 0 to `most` degrees of freedom."""
    return np.sqrt(quantile(np.arange(most + 1), alpha))


class ChiSquared:
    """The tests ``offset + root @ z + free @ u <= 0 for some u``, with `z` standard normal.

    Parameters
    ----------
    offset, root, free, equality, regular : ndarray
        As in `Polyhedra`.
    refine : bool
        Whether to refine the level when the rank is one.
    units : ndarray, optional
        What each row was divided by. Problems that differ only in that share their vertices.
    """

    def __init__(
        self,
        offset: Array,
        root: Array,
        free: Array,
        equality: Array,
        regular: Array,
        refine: bool,
        units: Array | None = None,
    ) -> None:
        self.problems = Polyhedra.balanced(offset, root, free, equality, regular)
        self.solution = project(self.problems)
        distance = self.solution.squared_distance
        self.statistic = np.where(distance > _ZERO, distance, 0.0)  # (17), (24)
        self._free, self._refine = free, refine
        self._units = np.ones_like(offset) if units is None else units
        self.unrefined = False

    def rank_of(self, rows: Array, index: Array) -> Array:
        """Give the rank, once `u` is eliminated, of some rows that all bind."""
        problems = self.problems
        noisy, free = problems.noisy[index], problems.free[index] * rows[:, :, None]
        total = (rows & noisy).sum(axis=1)
        if not noisy.all():
            total += _matrix_rank(free * ~noisy[:, :, None])
        singular = ~problems.regular[index]
        if singular.any():
            root = problems.root[index[singular]] * rows[singular][:, :, None]
            total[singular] = _matrix_rank(np.concatenate([root, free[singular]], axis=2))
        return total - _matrix_rank(free)

    def rank(self, index: Array, roots: Array | None = None) -> Array:
        """Give the rank of the active inequalities, (34) and (43).

        It lies between the ranks of the rows with a positive multiplier and of the rows with no
        slack. A linear program settles it where those differ, unless the decision against the
        table of critical values `roots` is the same either way.
        """
        support, active = self.solution.support[index], self.solution.active[index]
        rank = self.rank_of(support, index)
        unsure = np.flatnonzero((support != active).any(axis=1))
        if not len(unsure):
            return rank
        most = self.rank_of(active[unsure], index[unsure])
        if not self.problems.free.shape[2]:
            rank[unsure] = most
            return rank
        open_ = most > rank[unsure]
        if roots is not None:
            size = np.sqrt(self.statistic[index[unsure]])
            open_ &= (
                (size > 0)
                & (size <= roots[most])
                & ((size > roots[rank[unsure]]) | (rank[unsure] == 1))
            )
        for i in unsure[open_]:
            rows = active[i].copy()
            rows[active[i]] = cone.widest_support(
                self.problems.free[index[i]][active[i]], support[i][active[i]]
            )
            rank[i] = self.rank_of(rows[None], index[i : i + 1])[0]
        return rank

    def level_factor(self, index: Array) -> Array:
        """Give ``2 Phi(tau)``, (36) to (38), for problems of rank one with a positive statistic."""
        problems, solution = self.problems, self.solution
        factor = np.ones(len(index))
        if not self._refine or not len(index):
            return factor
        # An active equality is two opposite inequalities, which makes tau zero.
        equalities = np.broadcast_to(problems.equality, (len(index), len(problems.equality)))
        wanted = np.flatnonzero(self.rank_of(equalities, index) == 0)
        index = index[wanted]
        normal = -solution.z[index] / np.sqrt(solution.squared_distance[index])[:, None]
        root, slack = problems.root[index], solution.slack[index]
        if not problems.free.shape[2]:
            factor[wanted] = 2 * special.ndtr(_tau(root, slack, normal))
            return factor
        for j, i in enumerate(index):
            rays = self._rays(i)
            if rays is None:
                self.unrefined = True
            else:
                factor[wanted[j]] = 2 * special.ndtr(
                    _tau(rays @ root[j], rays @ slack[j], normal[j])
                )
        return factor

    def _rays(self, i: int) -> Array | None:
        """Give the rows' weights in each inequality that is left once `u` is eliminated, (27)."""
        raw = self._free[i] * self._units[i][:, None]
        raw = raw / nonzero(np.abs(raw).max(axis=0))
        sizes = nonzero(np.abs(raw).max(axis=1))
        key = np.round(raw / sizes[:, None], 13) + 0.0
        rays = _vertices(key.tobytes(), key.shape, self.problems.equality.tobytes())
        if rays is None:
            return None
        rays = rays * (self._units[i] / sizes / self.problems.row_scale[i])
        return rays / nonzero(np.abs(rays * self.problems.noisy[i]).sum(axis=1, keepdims=True))

    @cached_property
    def _everything(self) -> tuple[Array, Array]:
        finite = np.flatnonzero(np.isfinite(self.statistic))
        rank, factor = np.zeros(len(self.statistic), dtype=int), np.ones(len(self.statistic))
        rank[finite] = self.rank(finite)
        single = np.flatnonzero((rank == 1) & (self.statistic > 0))
        factor[single] = self.level_factor(single)
        return rank, factor

    def verdicts(self, alpha: float) -> Verdicts:
        """Give each problem's statistic, critical value, p-value and rank."""
        rank, factor = self._everything
        critical = quantile(rank, alpha * factor)
        pvalue = np.where(
            self.statistic > 0, special.chdtrc(np.maximum(rank, 1), self.statistic) / factor, 1.0
        )
        found = Verdicts.decide(self.statistic, critical, pvalue, alpha, rank.astype(float))
        return replace(found, warnings=(UNREFINED,) * self.unrefined)


def _tau(root: Array, slack: Array, normal: Array) -> Array:
    """Evaluate (36): how inactive the other inequalities are, given the active one's normal."""
    length = np.linalg.norm(root, axis=-1)
    gap = length - np.einsum("...ij,...j->...i", root, normal)
    counts = (gap > 1e-9 * length) & (length > _RANK_TOL)
    return np.where(counts, np.maximum(slack, 0) / np.where(counts, gap, 1.0), np.inf).min(
        axis=-1, initial=np.inf
    )


def _matrix_rank(matrices: Array) -> Array:
    if not matrices.size:
        return np.zeros(len(matrices), dtype=int)
    if matrices.shape[2] == 1:
        return (np.abs(matrices).max(axis=(1, 2)) > _RANK_TOL).astype(int)
    if matrices.shape[2] <= 8:
        gram = matrices.mT @ matrices
        if gram.max() <= 2:  # rounding in the squares is then far below the tolerance
            return (np.linalg.eigvalsh(gram) > _RANK_TOL**2).sum(axis=1)
    return (np.linalg.svd(matrices, compute_uv=False) > _RANK_TOL).sum(axis=1)


@lru_cache(maxsize=8)
def _vertices(key: bytes, shape: tuple[int, int], signed: bytes) -> Array | None:
    """Enumerate the vertices for one matrix of slopes. An equality's weight may be negative."""
    free, equality = np.frombuffer(key).reshape(shape), np.frombuffer(signed, dtype=bool)
    basis, values, _ = np.linalg.svd(free, full_matrices=False)
    free = basis[:, values > 1e-11 * values.max(initial=0)] * np.any(free, axis=1, keepdims=True)
    rays = cone.extreme_rays(np.vstack([free, -free[equality]]))
    if rays is None:
        return None
    rays[:, np.flatnonzero(equality)] -= rays[:, len(free) :]
    return rays[:, : len(free)]
