"""Absorbing fixed effects."""

import multiprocessing
import os
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..exceptions import SolverError
from ..moments.dependence import Dependence
from ..moments.layout import RowWeights
from ..numerics.base import Array

_TOLERANCE = 1e-11  # the solver's tolerance, relative to the column
_QUICK = 60  # the diagonal preconditioner is kept if it converges within this many iterations
_MOST = 20_000  # the most iterations for one column


# A forked process has none of its parent's threads, and within-py would wait for them for ever.
_threads_are_lost = "within" in sys.modules and multiprocessing.parent_process() is not None


def _after_fork() -> None:
    """Record, in a forked process, whether within-py was loaded by its parent."""
    global _threads_are_lost
    _threads_are_lost = "within" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def without_singletons(factors: Sequence[Array], frequency: Array | None) -> Array:
    """Mark the rows that remain once singletons are dropped, repeatedly until none is left."""
    counts = np.ones(len(factors[0])) if frequency is None else frequency.copy()
    while True:
        alone = np.any([np.bincount(codes, counts)[codes] == 1 for codes in factors], axis=0)
        if not (alone & (counts > 0)).any():
            return counts > 0
        counts[alone] = 0.0


def _nested(codes: Array, clusters: Array) -> bool:
    """Say whether each level of a factor lies within one cluster."""
    cluster_of = np.empty(codes.max() + 1, dtype=clusters.dtype)
    cluster_of[codes] = clusters
    return bool((cluster_of[codes] == clusters).all())


class FixedEffects:
    """The fixed effects to absorb. `factors` maps each name to every row's level: 0, 1, 2, ..."""

    def __init__(self, factors: dict[str, Array], rows: RowWeights) -> None:
        self.factors = factors
        self._shares = rows.shares
        self.levels = {name: int(codes.max()) + 1 for name, codes in factors.items()}
        self._solver: Any = None
        # A factor is redundant if another is nested in it, as people are in households.
        self._needed = dict(factors)
        for name in sorted(factors, key=self.levels.__getitem__):
            if any(
                _nested(codes, factors[name])
                for other, codes in self._needed.items()
                if other != name
            ):
                del self._needed[name]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solver": None}

    def describe(self) -> str:
        """List the factors with their numbers of levels, for a summary."""
        return ", ".join(f"{name} ({count:,})" for name, count in self.levels.items())

    def fitted(self, dependence: Dependence) -> int:
        """Count the parameters: a constant, and the levels less one of each factor.

        A factor that is nested in the clusters, or is redundant, does not count.
        """
        return 1 + sum(
            self.levels[name] - 1
            for name, codes in self._needed.items()
            if not any(_nested(codes, labels) for labels in dependence.clusters)
        )

    def demean(self, column: Array) -> Array:
        """Give the residuals of one column's weighted regression on the levels."""
        first, *others = self._needed.values()
        means = np.bincount(first, column * self._shares) / np.bincount(first, self._shares)
        column = column - means[first]
        if not others or not column.any():
            return column
        if _threads_are_lost:
            return self._demean_alone(column)
        import within  # only several factors need it

        size = np.abs(column).max()
        solution = self._chosen_solver().solve(column / size, within.LsmrOptions(_TOLERANCE, _MOST))
        if not solution.converged:
            raise self._failure()
        return size * np.asarray(solution.demeaned)

    def _demean_alone(self, column: Array) -> Array:
        """Solve the same least squares problem on this thread, by SciPy's LSMR."""
        root = np.sqrt(self._shares)
        rows = np.arange(len(column))
        blocks = [
            scipy.sparse.csr_array(
                (root / np.sqrt(np.bincount(codes, self._shares))[codes], (rows, codes))
            )
            for codes in self._needed.values()
        ]
        levels = scipy.sparse.hstack(blocks, format="csr")
        effects, stop, *_ = scipy.sparse.linalg.lsmr(
            levels,
            root * column,
            atol=_TOLERANCE / 100,
            btol=_TOLERANCE / 100,
            conlim=0,
            maxiter=_MOST,
        )
        if stop == 7:  # out of iterations
            raise self._failure()
        return column - levels @ effects / root

    def _failure(self) -> SolverError:
        """Make the error for a solver that did not converge."""
        return SolverError(
            f"The fixed effects of {list(self.factors)} could not be absorbed in {_MOST:,} "
            "iterations. Their levels are linked by too few rows."
        )

    def _chosen_solver(self) -> Any:
        """Build the solver once, with the cheap preconditioner if that converges quickly.

        It is tried on a fixed column, so that no answer depends on the order of the questions.
        """
        import within

        if self._solver is None:
            codes = np.array(list(self._needed.values()), dtype=np.uint32).T
            weights = self._shares / self._shares.mean() if np.ptp(self._shares) else None
            kinds = within.PreconditionerConfig
            solver = within.Solver(codes, weights=weights, preconditioner=kinds.Diagonal())
            trial = np.random.default_rng(0).standard_normal(len(codes))
            if not solver.solve(trial, within.LsmrOptions(_TOLERANCE, _QUICK)).converged:
                solver = within.Solver(codes, weights=weights, preconditioner=kinds.Additive())
            self._solver = solver
        return self._solver
