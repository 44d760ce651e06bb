"""From a formula to its estimand, with the rule for ``estimand="auto"``."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..data.cells import clearly_too_many
from ..data.frames import Table
from ..exceptions import InputError
from ..formula.regression.design import Evaluator
from ..formula.regression.reading import Regression, read_regression
from ..formula.source import BRACKETED_REGRESSOR, Source
from ..report.record import AUTO_REASON
from ..support.notes import Note, announce
from .base import Estimand, Fit, FitArguments
from .best_linear import BestLinear
from .bracketed_regressor import bracketed_regressor
from .conditional_mean import ConditionalMean, cell_means
from .moments import FormulaMoments
from .predictor import Predictor, predictor_of
from .quantile.estimand import ConditionalQuantile

_MOST_INSTRUMENTS = 2e8  # numbers that "auto" may spend on the instruments' columns
_MOST_LOSS = 2.0  # times a coefficient's variance that the cells may cost
_FLAT = 1e-9  # the cells' means miss a direction if they have less of the regressors' spread in it
_NOT_LINEAR = Note(
    "estimand='auto' took the mean to be linear, but no line fits every cell of this sample. To "
    "bound what OLS would give, state estimand='best_linear'. To keep the linear mean, state "
    "estimand='conditional_mean'.",
    warn=True,
    on_specification=False,
)


def estimand_of(source: Source, table: Table) -> Estimand:
    """Compile a formula on a table."""
    if source.estimand is None:
        return FormulaMoments(source, table)
    if source.estimand == BRACKETED_REGRESSOR:
        return bracketed_regressor(source, table)
    regression, evaluator = read_regression(
        source.formula, table, source.bounds, source.cells, source.absorb, source.names
    )
    if source.quantile:
        return ConditionalQuantile(regression, source, table)
    if source.estimand == "best_linear":
        return BestLinear(regression, source, table, predictor_of(regression, evaluator))
    if source.estimand == "conditional_mean":
        return ConditionalMean(regression, source, table)
    return AutoRegression(regression, source, table, evaluator)


class AutoRegression(ConditionalMean):
    """The conditional mean, or the best linear predictor where the cells would serve badly.

    The rule asks only whether the outcome is exact. It never looks further at the outcome's values,
    nor at the parameters' bounds or at the method.
    """

    def __init__(
        self, regression: Regression, source: Source, table: Table, evaluator: Evaluator
    ) -> None:
        super().__init__(regression, source, table)
        self._other: BestLinear | None = None
        self._reason = self._for_cells()
        if self._reason is None:
            try:
                predictor = predictor_of(regression, evaluator, _MOST_INSTRUMENTS)
                self._other = BestLinear(regression, source, table, predictor, chosen=True)
            except InputError:  # the cells may yet bound the coefficients
                self._reason = "no 2SLS exists"
        self._against = self._against_cells(self._other.predictor) if self._other else None

    def _for_cells(self) -> str | None:
        """Say what in the call asks for cells, if anything does."""
        if self.source.cells is not None:
            return "cells are given"
        if self.text.constraints(self.source.constraints) and not self.equalities_alone:
            return "constraints are given"
        return None if np.isfinite(self.regression.ends).all() else "a bracket is open"

    def _against_cells(self, predictor: Predictor) -> str | None:
        """Say why the cells would serve badly under any covariance, if they would."""
        regression = self.regression
        if self.equalities_alone:
            return "the outcome is exact"
        try:
            if clearly_too_many(regression.instruments) or len(self.grid.partitions) > 1:
                return "too many cells"
        except InputError:  # which is raised again if the cells are ever asked for
            return "too many cells"
        grid = self.grid
        used = set().union(*regression.design.variables, *regression.design.factors)
        if regression.exogenous.all():  # cells survive weak instruments, so those keep them
            if cut := [name for name in grid.cut if name in used]:
                return f"cells would cut {min(cut)}"
            if grid.merged:
                return "some cells are thin"
        # In the regressors' orthonormal basis, the variance from the cells' means is 1 / sizes^2.
        inverse = predictor.inverse
        _, sizes, directions = np.linalg.svd(
            cell_means(regression, grid) @ inverse, full_matrices=False
        )
        if len(sizes) < len(inverse) or sizes.min() < _FLAT:
            return "cells are too coarse"
        from_cells = np.square(inverse @ directions.T / sizes).sum(axis=1)
        is_imprecise = (from_cells > _MOST_LOSS * np.square(inverse).sum(axis=1)).any()
        return "cells lose precision" if is_imprecise else None

    @property
    def size(self) -> str:
        """The number of rows, and of moments if they are used."""
        return f"{self.nobs:,} rows" if self._against else super().size

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows, and on the cells if they are used."""
        return self.sample.notes if self._against else super().warnings

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Choose the estimand, which may depend on the number of clusters, and give the reason."""
        against = self._against
        if self._other and not against and 6 * len(self.grid.names) > arguments.cov_spec.clusters:
            against = "too few clusters"  # the moments exceed a third of them
        if self._other is None or against is None:
            usual = "a cell for each value" if not self.grid.binned else "there are instruments"
            fit = replace(super().fit(method, arguments), if_misfit=(_NOT_LINEAR,))
            return _with_reason(fit, self._reason or usual)
        fit = self._other.fit(method, arguments)
        assert fit.diagnostics is not None
        cells = partial(self._on_cells, method, arguments)
        index = partial(self.index, arguments.cov_spec)
        diagnostics = replace(fit.diagnostics, misspecification_index=index, cells=cells)
        return _with_reason(replace(fit, diagnostics=diagnostics), against)

    def _on_cells(self, method: str | None, arguments: FitArguments) -> Fit:
        announce(self.system.notes if self._against else [])  # the model has held these back
        return super().fit(method, arguments)


def _with_reason(fit: Fit, reason: str) -> Fit:
    return replace(fit, facts=(fit.facts[0], (AUTO_REASON, reason), *fit.facts[1:]))
