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

_MOST_INSTRUMENTS = 2e8  # the most entries that "auto" allows in the matrix of instruments
_MOST_LOSS = 2.0  # the largest factor by which the cells may raise a coefficient's variance
_FLAT = 1e-9  # a singular value of the cells' mean regressors below this counts as zero
# Shown if "auto" chose the conditional mean, and its sample moments hold nowhere.
_NOT_LINEAR = Note(
    "estimand='auto' took the mean to be linear, but no line fits every cell of this sample. To "
    "bound what OLS would give, state estimand='best_linear'. To keep the linear mean, state "
    "estimand='conditional_mean'.",
    warn=True,
    on_specification=False,
)


def estimand_of(source: Source, table: Table) -> Estimand:
    """Build the estimand that a formula and its options ask for, on the rows of a table."""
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

    Of the outcome, the rule asks only whether it is exact and whether a bracket is open. It does
    not depend on the outcome's other values, on the parameters' bounds or on the method.
    """

    def __init__(
        self, regression: Regression, source: Source, table: Table, evaluator: Evaluator
    ) -> None:
        super().__init__(regression, source, table)
        self._best_linear: BestLinear | None = None
        self._why_cells = self._reason_for_cells()
        if self._why_cells is None:
            try:
                predictor = predictor_of(regression, evaluator, _MOST_INSTRUMENTS)
                self._best_linear = BestLinear(regression, source, table, predictor, chosen=True)
            except InputError:  # the cells may yet bound the coefficients
                self._why_cells = "no 2SLS exists"
        self._why_not_cells = (
            self._reason_against_cells(self._best_linear.predictor) if self._best_linear else None
        )

    def _reason_for_cells(self) -> str | None:
        """Give the reason why the model needs the conditional mean, or None if there is none."""
        if self.source.cells is not None:
            return "cells are given"
        if self.text.constraints(self.source.constraints) and not self.equalities_alone:
            return "constraints are given"
        return None if np.isfinite(self.regression.ends).all() else "a bracket is open"

    def _reason_against_cells(self, predictor: Predictor) -> str | None:
        """Give the reason to prefer the best linear predictor under any covariance, or None."""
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
        if regression.exogenous.all():  # with instruments keep the cells, as they may be weak
            if cut := [name for name in grid.cut if name in used]:
                return f"cells would cut {min(cut)}"
            if grid.merged:
                return "some cells are thin"
        # In the regressors' orthonormal basis, OLS has unit variance in every direction, and the
        # regression on the cells' means has one over the squared singular value.
        inverse = predictor.inverse
        _, singular_values, directions = np.linalg.svd(
            cell_means(regression, grid) @ inverse, full_matrices=False
        )
        if len(singular_values) < len(inverse) or singular_values.min() < _FLAT:
            return "cells are too coarse"
        variances_from_cells = np.square(inverse @ directions.T / singular_values).sum(axis=1)
        is_imprecise = (variances_from_cells > _MOST_LOSS * np.square(inverse).sum(axis=1)).any()
        return "cells lose precision" if is_imprecise else None

    @property
    def size(self) -> str:
        """The number of rows, and of moments if they are used."""
        return f"{self.nobs:,} rows" if self._why_not_cells else super().size

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows, and on the cells if they are used."""
        return self.sample.notes if self._why_not_cells else super().warnings

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Choose the estimand, which may depend on the number of clusters, and give the reason."""
        against = self._why_not_cells
        if (
            self._best_linear
            and not against
            and 6 * len(self.grid.names) > arguments.cov_spec.clusters
        ):
            against = "too few clusters"  # at two a cell, the moments exceed a third of them
        if self._best_linear is None or against is None:
            usual = "a cell for each value" if not self.grid.binned else "there are instruments"
            fit = replace(super().fit(method, arguments), if_misfit=(_NOT_LINEAR,))
            return _with_reason(fit, self._why_cells or usual)
        fit = self._best_linear.fit(method, arguments)
        assert fit.diagnostics is not None
        cells = partial(self._on_cells, method, arguments)
        index = partial(self.index, arguments.cov_spec)
        diagnostics = replace(fit.diagnostics, misspecification_index=index, cells=cells)
        return _with_reason(replace(fit, diagnostics=diagnostics), against)

    def _on_cells(self, method: str | None, arguments: FitArguments) -> Fit:
        """Fit the conditional mean after all, for the questions about the whole model."""
        announce(self.system.notes if self._why_not_cells else [])  # the model has held these back
        return super().fit(method, arguments)


def _with_reason(fit: Fit, reason: str) -> Fit:
    """Add the reason for the choice to the summary's heading, just after the estimand."""
    return replace(fit, facts=(fit.facts[0], (AUTO_REASON, reason), *fit.facts[1:]))
