"""From a formula to its estimand, with the rule for ``estimand="auto"``."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..data.cells import Cells, clearly_too_many
from ..data.frames import Table
from ..exceptions import InputError
from ..formula.regression.reading import Regression, read_regression
from ..formula.source import Source
from ..support.notes import Note, announce
from .base import Estimand, Fit, FitArguments
from .best_linear import BestLinear, Predictor, predictor_of
from .conditional_mean import ConditionalMean, cell_means
from .moments import FormulaMoments
from .quantile.estimand import ConditionalQuantile

_MOST_INSTRUMENTS = 2e8  # numbers that "auto" may spend on the instruments' columns
_MOST_LOSS = 2.0  # times a coefficient's variance that the cells may cost
_FLAT = 1e-9  # the cells' means miss a direction if they have less of the regressors' spread in it


def estimand_of(source: Source, table: Table) -> Estimand:
    """Compile a formula on a table."""
    if source.estimand is None:
        return FormulaMoments(source, table)
    regression, evaluator = read_regression(
        source.formula, table, source.bounds, source.cells, source.absorb, source.names
    )
    if source.quantile:
        return ConditionalQuantile(regression, source, table)
    if source.estimand == "best_linear":
        return BestLinear(regression, source, table, predictor_of(regression, evaluator))
    cells = AutoRegression(regression, source, table)
    restricted = (
        source.cells is not None or source.bounds or cells.text.constraints(source.constraints)
    )
    if source.estimand == "auto" and not restricted and np.isfinite(regression.ends).all():
        try:
            predictor = predictor_of(regression, evaluator, _MOST_INSTRUMENTS)
        except InputError:
            return cells  # there is no 2SLS, and the cells may yet bound the coefficients
        cells.other = BestLinear(regression, source, table, predictor)
    return cells


class AutoRegression(ConditionalMean):
    """The conditional mean, or the `other` estimand where the cells would serve badly."""

    other: BestLinear | None = None

    @cached_property
    def _reason(self) -> str | None:
        """Why the cells serve badly under any covariance, if they do."""
        if self.other is None:
            return None
        try:
            grid = None if clearly_too_many(self.regression.instruments) else self.grid
        except InputError:  # too many cells, which is raised again if they are ever asked for
            grid = None
        return against_cells(self.regression, grid, self.other.predictor)

    @property
    def size(self) -> str:
        """The number of rows, and of moments if they are used."""
        return f"{self.nobs:,} rows" if self._reason else super().size

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows, and on the cells if they are used."""
        return self.sample.notes if self._reason else super().warnings

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Choose the estimand, which may depend on the number of clusters."""
        reason, clusters = self._reason, arguments.cov_spec.clusters
        if self.other and not reason and 3 * (moments := 2 * len(self.grid.names)) > clusters:
            reason = f"the cells' {moments} moments exceed a third of the {clusters:,} clusters"
        if self.other is None or reason is None:
            return super().fit(method, arguments)
        fit, note = (
            self.other.fit(method, arguments),
            f"The estimand is the best linear predictor, since {reason}.",
        )
        assert fit.diagnostics is not None
        cells, index = (
            partial(self._on_cells, method, arguments),
            partial(self.index, arguments.cov_spec),
        )
        return replace(
            fit,
            heading=self.heading(fit.heading.covariance, [Note(note)]),
            diagnostics=replace(fit.diagnostics, misspecification_index=index, cells=cells),
        )

    def _on_cells(self, method: str | None, arguments: FitArguments) -> Fit:
        announce(self.system.notes if self._reason else [])  # the model has held these back
        return super().fit(method, arguments)


def against_cells(regression: Regression, grid: Cells | None, predictor: Predictor) -> str | None:
    """Say why the cells would serve badly, if they would. The outcome's values play no part."""
    if grid is None or len(grid.partitions) > 1:
        return "joint cells cannot be formed"
    # In the regressors' orthonormal basis, the variance from the cells' means is 1 / sizes^2.
    inverse = predictor.inverse
    _, sizes, directions = np.linalg.svd(
        cell_means(regression, grid) @ inverse, full_matrices=False
    )
    if len(sizes) < len(inverse) or sizes.min() < _FLAT:
        return "the cells cannot tell the regressors apart"
    from_cells = np.square(inverse @ directions.T / sizes).sum(axis=1)
    if (from_cells > _MOST_LOSS * np.square(inverse).sum(axis=1)).any():
        return "the cells would more than double a coefficient's variance"
    low, high = ("".join(piece.split()) for piece in regression.pieces[:2])
    if low == high and grid.binned:
        return "the outcome is exact, and the cells would join distinct values"
    return None
