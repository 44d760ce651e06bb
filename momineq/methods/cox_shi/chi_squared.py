"""The conditional chi-squared test, in the paper's steps and with its equation numbers.

1. The statistic is the squared distance from the sample moments to the null: (17), or (24) with
   nuisance parameters eliminated.
2. Its degrees of freedom are the rank of the inequalities that are active there: (34) and (43).
3. If that rank is one, RCC raises the level by how inactive the others are: (36) to (38).
4. The test rejects if the statistic exceeds that quantile of the chi-squared. With few clusters,
   which the paper does not treat, Hotelling's distribution takes its place.

Every test runs through these steps. The searches for an interval's ends have fast paths, which the
steps name, and which check their ends with this test.
"""

from functools import lru_cache
from typing import Literal

import numpy as np
import scipy

from ...inference.answers import TestBatch
from ...inference.best_fit import ZERO
from ...inference.elimination import Elimination, Programs
from ...inference.hotelling import quantile, upper_tail
from ...inference.recentring import Recentring, decide_recentred
from ...numerics.base import Array, nonzero
from ...numerics.solvers import cone
from ...numerics.solvers.lp import LinearProgram
from ...numerics.solvers.qp import project
from ...support.notes import Note

QUICK_VERTICES = 3_000  # the most vertices listed by default, as more take longer than the test
# The note on a bounded refinement, keyed by whether the paper's exact one was asked for.
BOUNDED = {
    False: Note(
        "Unlike in Cox and Shi, the refinement is bounded by a linear program, which is slightly "
        "conservative (as_published=True follows the paper)"
    ),
    True: Note(
        "Cox and Shi's refinement is too large to compute exactly even under as_published=True, "
        "so it is bounded by a linear program, which is slightly conservative"
    ),
}
# None is the plain test. Both others are RCC, and differ in how many vertices they will list.
Refinement = Literal["quick", "published"] | None
_FAR_TAU = 10.0  # a cap on tau, beyond which the normal distribution function is one
_RANK_TOL = 1e-7  # a singular value of rows of length one that is smaller is rounding
_PARALLEL = 1e-9  # a row whose cosine with the active one is this close to one is that row
_SPAN_TOL = 1e-11  # a direction of the slopes below this share of the largest is rounding


def test_each(
    elimination: Elimination,
    points: Array,
    alpha: float,
    refinement: Refinement,
    recentring: Recentring | None,
) -> TestBatch:
    """Test some points: section 3.1 if nothing is eliminated, and section 3.2 otherwise."""
    df = elimination.problem.vce.df
    tests = [
        ChiSquared(elimination.programs(points[part]), refinement).decisions(alpha, df, recentring)
        for part in elimination.parts(points)
    ]
    return TestBatch.join(tests).at(points)


class ChiSquared:
    """The tests of a batch of programs. With a `refinement` they are RCC, and otherwise CC."""

    def __init__(self, programs: Programs, refinement: Refinement) -> None:
        """Step 1: find the statistic.

        To find the ends of a linear model's interval, `inference.linear.quadratic` follows it along
        a line, and `faces` minimises it for given active inequalities.
        """
        self.problems = programs.balanced()
        self.solution = project(self.problems)
        distance = self.solution.squared_distance
        self.statistic = np.where(distance > ZERO, distance, 0.0)
        self._free = programs.free
        self._units = programs.units
        self._refinement = refinement
        self.notes: tuple[Note, ...] = ()

    def rank(self, index: Array, roots: Array | None = None) -> Array:
        """Step 2: give the rank of the active inequalities, (34) and (43).

        It lies between the ranks of the rows with a positive multiplier and of the rows with no
        slack. A linear program settles it where those differ, unless the decision against the table
        of critical values `roots` is the same either way.

        The fast searches predict the rank in `QuadraticPath.stretches`, `Faces.rank` and `ranks`.
        """
        support = self.solution.support[index]
        active = self.solution.active[index]
        rank = self.rank_of(support, index)
        unsure = np.flatnonzero((support != active).any(axis=1))
        if not len(unsure):
            return rank
        most = self.rank_of(active[unsure], index[unsure])
        if not self.problems.free.shape[2]:
            rank[unsure] = most
            return rank
        undecided = most > rank[unsure]
        if roots is not None:
            size = np.sqrt(self.statistic[index[unsure]])
            undecided &= (
                (size > 0)
                & (size <= roots[most])
                & ((size > roots[rank[unsure]]) | (rank[unsure] == 1))
            )
        for i in unsure[undecided]:
            rows = active[i].copy()
            rows[active[i]] = cone.widest_support(
                self.problems.free[index[i]][active[i]], support[i][active[i]]
            )
            rank[i] = self.rank_of(rows[None], index[i : i + 1])[0]
        return rank

    def level_factor(self, index: Array) -> Array:
        """Step 3: give ``2 Phi(tau)`` for problems of rank one with a positive statistic.

        Where the vertices are too many to list, `_least_tau` is a fast path that bounds tau.
        """
        problems = self.problems
        solution = self.solution
        factor = np.ones(len(index))
        if not self._refinement or not len(index):
            return factor
        # An active equality is two opposite inequalities, which makes tau zero.
        equalities = np.broadcast_to(problems.equality, (len(index), len(problems.equality)))
        wanted = np.flatnonzero(self.rank_of(equalities, index) == 0)
        index = index[wanted]
        normal = -solution.z[index] / np.sqrt(solution.squared_distance[index])[:, None]
        root = problems.root[index]
        slack = solution.slack[index]
        if not problems.free.shape[2]:
            factor[wanted] = 2 * scipy.special.ndtr(_tau(root, slack, normal))
            return factor
        for j, i in enumerate(index):
            rays = self._rays(i)
            if rays is None:
                tau = self._least_tau(i, normal[j])
                self.notes = (BOUNDED[self._refinement == "published"],)
            else:
                tau = float(_tau(rays @ root[j], rays @ slack[j], normal[j]))
            factor[wanted[j]] = 2 * scipy.special.ndtr(tau)
        return factor

    def decisions(
        self, alpha: float, df: float = np.inf, recentring: Recentring | None = None
    ) -> TestBatch:
        """Step 4: give each problem's statistic, critical value, p-value and rank.

        A search needs only the decision, which `search.Inversion._read` makes without p-values.
        """
        statistic = self.statistic
        rank = np.zeros(len(statistic), dtype=int)
        factor = np.ones(len(statistic))
        finite = np.flatnonzero(np.isfinite(statistic))
        rank[finite] = self.rank(finite)
        single = np.flatnonzero((rank == 1) & (statistic > 0))
        factor[single] = self.level_factor(single)

        def plain(value: Array) -> TestBatch:
            critical = quantile(rank, alpha * factor, df)
            tail = upper_tail(rank, value, df)
            pvalue = np.where(value > 0, tail / factor, 1.0)
            return TestBatch.decide(value, critical, pvalue, alpha, rank.astype(float))

        tests = decide_recentred(recentring, statistic, plain, alpha)
        return tests.noting(*self.notes)

    def rank_of(self, rows: Array, index: Array) -> Array:
        """Give the rank, once `u` is eliminated, of some rows that all bind."""
        problems = self.problems
        noisy = problems.noisy[index]
        free = problems.free[index] * rows[:, :, None]
        total = (rows & noisy).sum(axis=1)
        if not noisy.all():
            total += _matrix_rank(free * ~noisy[:, :, None])
        singular = ~problems.regular[index]
        if singular.any():
            root = problems.root[index[singular]] * rows[singular][:, :, None]
            total[singular] = _matrix_rank(np.concatenate([root, free[singular]], axis=2))
        return total - _matrix_rank(free)

    def _rays(self, i: int) -> Array | None:
        """Give the rows' weights in each inequality that is left once `u` is eliminated, (27)."""
        raw = self._free[i] * self._units[i][:, None]
        raw = raw / nonzero(np.abs(raw).max(axis=0))
        sizes = nonzero(np.abs(raw).max(axis=1))
        # Problems that differ only in their rows' units share their vertices.
        key = np.round(raw / sizes[:, None], 13) + 0.0
        most = cone.MAX_RAYS if self._refinement == "published" else QUICK_VERTICES
        rays = _vertices(key.tobytes(), key.shape, self.problems.equality.tobytes(), most)
        if rays is None:
            return None
        rays = rays * (self._units[i] / sizes / self.problems.row_scale[i])
        return rays / nonzero(np.abs(rays * self.problems.noisy[i]).sum(axis=1, keepdims=True))

    def _least_tau(self, i: int, normal: Array) -> float:
        """Bound tau from below by one linear program, which is not in the paper.

        A vertex h has ``h @ free = 0``, so ``root - free @ M`` may replace `root` for any M. By the
        triangle inequality the denominator of (36) is then at most ``h @ w``, where w holds each
        row's own. So tau is at least any t for which ``slack - free @ u >= t w`` has a solution u.
        We choose M so that w is zero on the active rows.
        """
        root = self.problems.root[i]
        free = self.problems.free[i]
        equality = self.problems.equality
        active = self.solution.support[i]
        slack = np.maximum(self.solution.slack[i], 0)
        root = root - free @ np.linalg.pinv(free[equality], _RANK_TOL) @ root[equality]
        if equality.any():
            free = free @ scipy.linalg.null_space(free[equality], _RANK_TOL)
        root = root - free @ np.linalg.pinv(free[active], _RANK_TOL) @ root[active]
        w = np.linalg.norm(root, axis=1) - root @ normal
        matrix = np.column_stack([free, np.where(w > _RANK_TOL, w, 0.0)])[~equality]
        last = np.arange(matrix.shape[1]) == free.shape[1]
        ends = np.where(last, 0.0, -np.inf), np.where(last, _FAR_TAU, np.inf)
        program = LinearProgram(matrix, np.full(len(matrix), -np.inf), slack[~equality], *ends)
        return max(-program.minimise(-1.0 * last)[0], 0.0)


@lru_cache(maxsize=64)
def root_quantiles(most: int, alpha: float, df: float) -> Array:
    """Tabulate the square roots of the critical values for the ranks 0 to `most`."""
    return np.sqrt(quantile(np.arange(most + 1), alpha, df))


def _tau(root: Array, slack: Array, normal: Array) -> Array:
    """Evaluate (36): how inactive the other inequalities are, given the active one's normal."""
    length = np.linalg.norm(root, axis=-1)
    gap = length - np.einsum("...ij,...j->...i", root, normal)
    counts = (gap > _PARALLEL * length) & (length > _RANK_TOL)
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
def _vertices(key: bytes, shape: tuple[int, int], signed: bytes, most: int) -> Array | None:
    """Enumerate the vertices for one matrix of slopes. An equality's weight may be negative."""
    free = np.frombuffer(key).reshape(shape)
    equality = np.frombuffer(signed, dtype=bool)
    basis, values, _ = np.linalg.svd(free, full_matrices=False)
    free = basis[:, values > _SPAN_TOL * values.max(initial=0)] * np.any(
        free, axis=1, keepdims=True
    )
    rays = cone.extreme_rays(np.vstack([free, -free[equality]]), most)
    if rays is None:
        return None
    rays[:, np.flatnonzero(equality)] -= rays[:, len(free) :]
    return rays[:, : len(free)]
