"""A regression of a quantile: its cells, and its moments for the methods that take any."""

from __future__ import annotations

import numpy as np

from ...data.cells import Cells, joint_cells, make_cells
from ...formula.regression.reading import Regression
from ...moments.layout import Layout, Structure, distinct_rows
from ...moments.specification import Specification
from .moments import TOUCHES, Crossings, QuantileCells, QuantileMoments

_FEWEST_ROWS = 5  # in the average cell; the counts of fewer can reject nothing


def quantile_grid(regression: Regression) -> Cells:
    """Cut the instruments into cells. Continuous ones get few bins, as each cell costs level."""
    size, bins = len(regression.design.names), regression.bins
    continuous = sum(each.continuous for each in regression.instruments)
    if bins is None and continuous and regression.labelled is None:
        varying = sum(bool(variables) for variables in regression.design.variables)
        discrete = sum(
            len(each.levels) - 1 for each in regression.instruments if not each.continuous
        )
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
    design, disjoint = regression.design, len(grid.partitions) == 1
    return QuantileCells(
        tau, regression.ends, design.values, regression.factor, regression.rows, cells, disjoint
    )


def compile_quantile(regression: Regression, grid: Cells, model: QuantileCells) -> Specification:
    """Give each cell its two inequalities."""
    codes = [partition.codes for partition in grid.partitions]
    row_of, first = distinct_rows([*model.ends, *model.regressors, *codes], regression.rows)
    ends, member = model.ends[:, first], grid.member(first)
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
        notes=grid.notes,
    )
