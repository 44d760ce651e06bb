"""Absorbing fixed effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..exceptions import SolverError
from ..moments.dependence import Dependence
from ..moments.layout import RowWeights
from ..numerics.base import Array

_TOLERANCE = 1e-11  # of the solver, relative to the column
_QUICK, _MOST = 60, 20_000  # iterations with the simple preconditioner, and with the strong one


def without_singletons(factors: Sequence[Array], frequency: Array | None) -> Array:
    """Mark the rows that are left when those alone in a level are dropped, again and again."""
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
    """Factors, each as the codes 0, 1, 2 and so on of every row, by name."""

    def __init__(self, factors: dict[str, Array], rows: RowWeights) -> None:
        self.factors, self._shares = factors, rows.shares
        self.levels = {name: int(codes.max()) + 1 for name, codes in factors.items()}
        self._solver: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_solver": None}

    def fitted(self, dependence: Dependence) -> int:
        """Count the levels as pyfixest does: a constant, and the rest unless clusters nest them."""
        return 1 + sum(
            self.levels[name] - 1
            for name, codes in self.factors.items()
            if not any(_nested(codes, labels) for labels in dependence.clusters)
        )

    def demean(self, column: Array) -> Array:
        """Give the residuals of one column's weighted regression on the levels."""
        first, *others = self.factors.values()
        means = np.bincount(first, column * self._shares) / np.bincount(first, self._shares)
        column = column - means[first]
        if not others or not column.any():
            return column
        import within  # only several factors need it

        size = np.abs(column).max()
        found = self._chosen_solver().solve(column / size, within.LsmrOptions(_TOLERANCE, _MOST))
        if not found.converged:
            raise SolverError(
                f"The fixed effects of {list(self.factors)} could not be absorbed in {_MOST:,} "
                "iterations. Their levels are linked by too few rows."
            )
        return size * np.asarray(found.demeaned)

    def _chosen_solver(self) -> Any:
        """Choose on a fixed column, so that no answer depends on the order of the questions."""
        import within

        if self._solver is None:
            codes = np.array(list(self.factors.values()), dtype=np.uint32).T
            weights = self._shares / self._shares.mean() if np.ptp(self._shares) else None
            kinds = within.PreconditionerConfig
            solver = within.Solver(codes, weights=weights, preconditioner=kinds.Diagonal())
            trial = np.random.default_rng(0).standard_normal(len(codes))
            if not solver.solve(trial, within.LsmrOptions(_TOLERANCE, _QUICK)).converged:
                solver = within.Solver(codes, weights=weights, preconditioner=kinds.Additive())
            self._solver = solver
        return self._solver
