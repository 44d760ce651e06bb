"""A linear quantile of a bracketed outcome: its cells, its moments, and the choice of a method.

In every cell, ``P(hi < x'b) <= tau <= P(lo <= x'b)``: Beresteanu and Sasaki, "Quantile Regression
with Interval Data". An open bracket needs no cap.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...data.cells import Cells, joint_cells, make_cells
from ...data.covariance_spec import CovarianceSpec
from ...data.frames import Table
from ...exceptions import InputError
from ...formula.regression.reading import Regression
from ...formula.source import Source
from ...inference.options import Options
from ...moments.base import Specification
from ...moments.general import GeneralMoments
from ...moments.layout import Layout, Structure, distinct_rows
from ...numerics.base import Array
from ...report.record import Facts
from ...support.notes import Note, announce
from ..base import Diagnostics, Fit, FitArguments, RegressionEstimand
from ..moments import MomentEstimand
from ..screening import Screened, screen
from .binomial import Binomial
from .branch_and_bound import QuantileBranchAndBound, search_hints
from .cells import TOUCHES, QuantileCells

_THIN_TAIL = 10  # with fewer rows expected beyond the quantile, a cell's variance gets a floor
_FEWEST_ROWS = 5  # the fewest rows in the average cell, as smaller counts can reject nothing


class ConditionalQuantile(RegressionEstimand, MomentEstimand):
    """The coefficients of a quantile that is linear in the regressors."""

    name = "conditional_quantile"

    def __init__(self, regression: Regression, source: Source, table: Table) -> None:
        super().__init__(regression, source, table)
        assert source.quantile is not None
        self.grid = quantile_grid(regression)
        self.lines = QuantileBranchAndBound(
            quantile_cells(regression, self.grid, source.quantile), self.space
        )

    def screened(self, as_published: bool) -> Screened:
        """Give each cell two inequalities, which the methods other than counting take."""
        specification = compile_quantile(self.regression, self.grid, self.lines.model)
        constraints = self.text.constraints(self.source.constraints)
        return screen(specification, constraints, partial(search_hints, self.lines), as_published)

    @property
    def size(self) -> str:
        """The number of rows. The moments are not compiled until a method needs them."""
        return f"{self.nobs:,} rows"

    @property
    def equalities_alone(self) -> bool:
        """A quantile is bounded by two inequalities, even where the outcome is exact."""
        return False

    @property
    def warnings(self) -> list[Note]:
        """The notes on the rows."""
        return self.sample.notes

    @property
    def facts(self) -> Facts:
        """Which quantile it is, and the weights."""
        return (("Estimand", f"quantile {self.source.quantile:g}"), *self.sample.facts)

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Count the rows by default, wherever that is exact, and otherwise test the moments."""
        reason = self._against_counting(arguments.cov_spec)
        if method == "binomial" and reason:
            raise InputError(f"Method 'binomial' {reason}. Use method='rcc', or any other.")
        if reason or method not in (None, "binomial"):
            announce(self.system.notes)
            return super().fit(method, arguments)
        chosen = Binomial(
            self.lines, Options.read("binomial", arguments.options), arguments.settings
        )
        heading = self.heading(None, self.grid.remarks, len(self.grid.names))
        table = partial(self._by_moments, arguments)
        index = partial(self.index, arguments.cov_spec)
        diagnostics = Diagnostics(table, index, self.regressors_at)
        fit = Fit("binomial", chosen, self.text, heading, diagnostics, self.name, self.facts)
        return replace(fit, is_refutable=self.is_refutable)

    def is_refutable(self, system: Screened | None = None) -> bool:
        """With a parameter for each cell, some line passes through every cell's quantile."""
        return len(self.grid.names) > len(self.text.names)

    def _against_counting(self, cov_spec: CovarianceSpec) -> str | None:
        """Say why the binomial test would not be exact, or give None if it would be."""
        if self.sample.weights.sampling is not None:
            return "counts rows, so it cannot serve sampling weights"
        if cov_spec.described:
            return "needs independent rows, so it cannot serve clusters, a survey or HAC"
        return None if self.regression.exogenous.all() else "cannot serve instruments"

    def _by_moments(self, arguments: FitArguments, point: Array) -> pd.DataFrame:
        """Give the moment table of the method ``"gms"``, since counting has none of its own."""
        diagnostics = self.fit("gms", replace(arguments, options={})).diagnostics
        assert diagnostics is not None
        return diagnostics.moment_table(point)


def quantile_grid(regression: Regression) -> Cells:
    """Cut the instruments into cells.

    Continuous instruments get few bins, because the binomial test divides its level among the
    cells.
    """
    size = len(regression.design.names)
    bins = regression.bins
    continuous = sum(each.continuous for each in regression.instruments)
    if bins is None and continuous and regression.labelled is None:
        varying = sum(bool(variables) for variables in regression.design.variables)
        discrete = sum(
            len(each.levels) - 1 for each in regression.instruments if not each.continuous
        )
        # Enough bins for the cells to identify the coefficients that discrete instruments do not.
        needed = max(1 + varying - discrete, 1)
        bins = max(3 if continuous == 1 else 2, int(np.ceil(needed ** (1 / continuous))))
    if regression.labelled is None:
        # Counts are exact in a cell of any size, and joining cells would cost a search.
        most = regression.rows.nobs // _FEWEST_ROWS
        if (joint := joint_cells(regression.instruments, regression.rows, bins, most)) is not None:
            return joint
    return make_cells(regression.instruments, regression.rows, size, bins, regression.labelled)


def quantile_cells(regression: Regression, grid: Cells, tau: float) -> QuantileCells:
    """List each cell's rows."""
    cells = [
        rows
        for partition in grid.partitions
        for rows in np.split(
            np.argsort(partition.codes, kind="stable"), np.cumsum(np.bincount(partition.codes))[:-1]
        )
    ]
    design = regression.design
    disjoint = len(grid.partitions) == 1
    return QuantileCells(
        tau, regression.ends, design.values, regression.factor, regression.rows, cells, disjoint
    )


def compile_quantile(regression: Regression, grid: Cells, model: QuantileCells) -> Specification:
    """Give each cell its two inequalities."""
    codes = [partition.codes for partition in grid.partitions]
    row_of, first = distinct_rows([*model.ends, *model.regressors, *codes], regression.rows)
    ends = model.ends[:, first]
    member = grid.member(first)
    # A side whose edges are all open in a cell holds at every line.
    statement, cell = np.nonzero(
        [member[:, np.isfinite(edges)].any(axis=1) for edges in ends[::-1]]
    )
    low, high = regression.pieces[:2]
    texts = [f"P({high} < xb) <= {model.tau:g}", f"{model.tau:g} <= P({low} <= xb)"]
    names = [f"{texts[s]} [{grid.names[c]}]" for s, c in zip(statement, cell, strict=True)]
    equality = np.zeros(len(cell), dtype=bool)
    layout = Layout(
        np.array(names, dtype=object), equality, statement, cell, member, row_of, regression.rows
    )
    crossings = Crossings(model.tau, ends, model.regressors[:, first], TOUCHES * model.spread)
    return Specification(
        regression.parameters,
        QuantileMoments(layout, crossings),
        Structure.unknown(len(model.regressors)),
        relations=np.full(layout.size, "<=", dtype=object),
        cells=len(member),
        binned=grid.binned,
        outcome=regression.outcome,
        null_variance=_null_variance(layout, model.tau),
        notes=grid.notes,
    )


def _null_variance(layout: Layout, tau: float) -> Array:
    """Give each moment's variance at the true line, or zero unless its cell's tail is thin."""
    squares = (layout.member @ (layout.mass**2 / layout.counts))[layout.cell] / layout.nobs**2
    thin = min(tau, 1 - tau) * layout.shares**2 / squares < _THIN_TAIL
    return tau * (1 - tau) * squares * thin


@dataclass(frozen=True)
class Crossings:
    """The two statements at some rows: ``1{hi < x'b} - tau`` and ``tau - 1{lo <= x'b}``."""

    tau: float
    ends: Array
    regressors: Array
    room: float

    def __call__(self, points: Array) -> Array:
        """Evaluate: (points, statements, rows)."""
        line = points @ self.regressors
        above = self.ends[1] + self.room < line
        reached = self.ends[0] - self.room <= line
        return np.stack([above - self.tau, self.tau - reached], axis=1)


class QuantileMoments(GeneralMoments):
    """Moments that step as the line passes an edge."""

    def varies(self, probes: Array) -> Array:
        """Keep every moment: each varies at some line, if not at these."""
        return np.ones(self.layout.size, dtype=bool)
