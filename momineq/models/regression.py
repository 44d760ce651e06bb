"""A regression's two estimands, and the choice between them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..data.cells import Cells, clearly_too_many
from ..data.covariance_spec import CovarianceSpec
from ..data.frames import Table
from ..estimands.auto import against_cells, predictor_of
from ..estimands.best_linear import Predictor
from ..estimands.conditional_mean import cells_of, compile_cells
from ..estimands.moment_system import MomentSystem
from ..estimands.quantile.branch_and_bound import QuantileBranchAndBound
from ..estimands.quantile.cells import compile_quantile, quantile_cells, quantile_grid
from ..exceptions import InputError
from ..formula.regression.reading import read_regression
from ..formula.restrictions import ParameterText
from ..formula.source import Source

_MOST_INSTRUMENTS = 2e8  # numbers that "auto" may spend on the instruments' columns


class Estimands:
    """A regression formula, compiled to cells or to a predictor when each is needed.

    Attributes
    ----------
    predictor : Predictor or None
        None where the best linear predictor will not be taken.
    quantile : float or None
        The quantile, if that is what the regression states.
    reason : str or None
        Why ``"auto"`` takes it even without clusters, if it does.
    """

    def __init__(self, source: Source, table: Table) -> None:
        self.regression, evaluator = read_regression(
            source.formula, table, source.bounds, source.cells, source.absorb, source.names
        )
        regression, self._source = self.regression, source
        self.text = ParameterText(regression.parameters.names, source.functions)
        self.space = regression.parameters.restrict(self.text.constraints(source.constraints))[0]
        self.predictor: Predictor | None = None
        self.reason: str | None = None
        self.quantile = source.quantile
        self.has_cells = source.estimand != "best_linear"
        restricted = (
            source.cells is not None or source.bounds or self.text.constraints(source.constraints)
        )
        if not self.has_cells:
            self.predictor = predictor_of(regression, evaluator)
        elif (
            source.estimand == "auto"
            and not (restricted or self.quantile)
            and np.isfinite(regression.ends).all()
        ):
            try:
                self.predictor = predictor_of(regression, evaluator, _MOST_INSTRUMENTS)
            except InputError:
                return  # there is no 2SLS, and the cells may yet bound the coefficients
            self.reason = against_cells(regression, self._grid_if_any(), self.predictor)

    @cached_property
    def grid(self) -> Cells:
        """The cells."""
        return (quantile_grid if self.quantile else cells_of)(self.regression)

    def _grid_if_any(self) -> Cells | None:
        if clearly_too_many(self.regression.instruments):
            return None
        try:
            return self.grid
        except InputError:  # too many cells, which is raised again if they are ever asked for
            return None

    @cached_property
    def cells(self) -> MomentSystem:
        """The moments of the conditional mean, or quantile."""
        if self.quantile:
            found = compile_quantile(self.regression, self.grid, self.lines.model)
            return MomentSystem(found, self.text, self._source.constraints, self.lines)
        return MomentSystem(
            compile_cells(self.regression, self.grid), self.text, self._source.constraints
        )

    @cached_property
    def lines(self) -> QuantileBranchAndBound:
        """The lines of a quantile regression."""
        assert self.quantile is not None
        return QuantileBranchAndBound(
            quantile_cells(self.regression, self.grid, self.quantile), self.space
        )

    def against_cells(self, cov_spec: CovarianceSpec) -> str | None:
        """Say why ``"auto"`` takes the best linear predictor for this covariance, if it does."""
        if self.predictor is None or self.reason or not self.has_cells:
            return self.reason
        if 3 * (moments := 2 * len(self.grid.names)) > cov_spec.clusters:
            return (
                f"the cells' {moments} moments exceed a third of the {cov_spec.clusters:,} clusters"
            )
        return None
