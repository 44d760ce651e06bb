"""A regression as moments on cells: its linear mean lies between the edges' means in every cell."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..data.cells import Cells, coordinates, make_cells
from ..exceptions import InputError, listing
from ..formula.regression.reading import Regression, open_brackets
from ..moments.base import Specification
from ..moments.layout import Layout, Structure, distinct_rows
from ..moments.neighbours import Conditioning
from ..moments.separable import Affine, SeparableMoments
from ..numerics.base import Array
from ..support.notes import Note
from .base import Fit, FitArguments, RegressionEstimand
from .moments import MomentEstimand
from .screening import Screened, screen

_FLAT = 1e-9  # a singular value of the cells' mean regressors below this counts as zero
_MOVES = 1e-6  # a coefficient is unbounded if more than this share of it lies in such a direction


class ConditionalMean(RegressionEstimand, MomentEstimand):
    """The coefficients of a mean that is linear in the regressors."""

    name = "conditional_mean"

    @cached_property
    def grid(self) -> Cells:
        """The cells that the instruments are cut into."""
        regression = self.regression
        return make_cells(
            regression.instruments,
            regression.rows,
            len(self.text.names),
            regression.bins,
            regression.labelled,
        )

    def screened(self, as_published: bool) -> Screened:
        """Give each cell two inequalities."""
        specification = compile_cells(self.regression, self.grid)
        constraints = self.text.constraints(self.source.constraints)
        return screen(specification, constraints, as_published=as_published)

    @property
    def equalities_alone(self) -> bool:
        """Whether the outcome is exact, which makes each cell's two inequalities an equality."""
        return bool(np.array_equal(*self.regression.ends))

    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Offer the best linear predictor as a second remedy for misfit."""
        settings = replace(arguments.settings, remedy="recenter=True or estimand='best_linear'")
        return super().fit(method, replace(arguments, settings=settings))


def cell_means(regression: Regression, grid: Cells) -> Array:
    """Give the regressors' means in each cell, times the root of its share: (cells, regressors)."""
    shares = regression.rows.shares
    by_partition = []
    for partition in grid.partitions:
        sums = [
            np.bincount(partition.codes, column * shares) for column in regression.design.values
        ]
        by_partition.append(
            np.array(sums).T / np.sqrt(np.bincount(partition.codes, shares))[:, None]
        )
    return np.vstack(by_partition)


def compile_cells(regression: Regression, grid: Cells) -> Specification:
    """State ``E[lower edge] <= E[x]'b <= E[upper edge]`` in each cell, as two moments."""
    pieces = regression.pieces
    design = regression.design
    exogenous = regression.exogenous
    # Identical rows are stored once, and `first` picks one of each.
    columns = [*regression.ends, *design.values, *(each.codes for each in regression.given)]
    row_of, first = distinct_rows(columns, regression.rows)
    ends = regression.ends.take(first, 1)
    regressors = design.values.take(first, 1)
    member = grid.member(first)
    size = len(design.names)
    # A side is void in a cell where some bracket is open, since its mean is infinite there.
    is_open = np.isinf(ends)
    void = np.array([member.compress(rows, 1).any(axis=1) for rows in is_open])
    statement, cell = np.nonzero(~void)
    if not len(cell):
        raise InputError(
            "Every cell has a bracket that is open below and one that is open above, "
            "so the data say nothing. Cap the open brackets, or use finer cells."
        )
    texts = [f"{pieces[0]} <= xb", f"xb <= {pieces[1]}"]
    names = [f"{texts[s]} [{grid.names[c]}]" for s, c in zip(statement, cell, strict=True)]
    layout = Layout(
        np.array(names, dtype=object),
        np.zeros(len(cell), dtype=bool),
        statement,
        cell,
        member,
        row_of,
        regression.rows,
    )

    # Each moment is ``sign * (edge - x'b)``: the features (edge, x) times ``sign * (1, -b)``.
    features = np.empty((1 + size, 2, len(first)))
    features[0] = np.where(is_open, 0.0, ends)
    features[1:] = regressors[:, None]
    for side, rows in enumerate(is_open):  # these rows are in no moment, but may be neighbours
        features[0, side, rows] = _stand_in(ends, side)[rows]
    signs = np.array([1.0, -1.0])
    coefficients = Affine(
        np.eye(1 + size)[0][:, None] * signs, -np.eye(1 + size)[1:, :, None] * signs
    )
    # Given the instruments, only the edges and the endogenous regressors are random.
    noisy = np.repeat(np.append(True, ~exogenous)[:, None], 2, axis=1)
    constant = (np.ptp(regressors, axis=1) == 0) & member.all()
    conditioning = Conditioning(
        coordinates(regression.given, first), regressors[exogenous], layout.counts
    )
    notes = grid.notes + _unbounded_by_cells(regression, grid)
    if void.any():
        cause = open_brackets(pieces, (is_open @ layout.counts) * void.any(axis=1))
        voided = "an inequality" if void.any(axis=1).all() else "its inequality"
        text = (
            f"{cause}, which voids {voided} in {void.any(axis=0).sum()} of {len(member)} "
            "cells. To use it there, state a cap."
        )
        notes.append(Note(text, warn=True))
    return Specification(
        regression.parameters,
        SeparableMoments(layout, features, coefficients, noisy),
        Structure.linear(constant, exogenous),
        relations=np.full(layout.size, "<=", dtype=object),
        conditioning=conditioning,
        cells=len(member),
        binned=grid.binned,
        outcome=regression.outcome,
        cellwise=np.all(
            [np.ptp(regressors.compress(rows, 1), axis=1) == 0 for rows in member], axis=0
        ),
        notes=notes,
    )


def _stand_in(ends: Array, side: int) -> Array:
    """Give a finite edge for open brackets: the other edge, or else a typical one."""
    finite = ends[side][np.isfinite(ends[side])]
    return np.where(
        np.isfinite(ends[1 - side]), ends[1 - side], np.median(finite) if len(finite) else 0.0
    )


def _unbounded_by_cells(regression: Regression, grid: Cells) -> list[Note]:
    """Warn of coefficients that can move without moving the mean of any coarse cell."""
    if not grid.binned:
        return []
    inverse = np.linalg.inv(regression.factor)
    _, singular_values, directions = np.linalg.svd(cell_means(regression, grid) @ inverse)
    free = inverse @ directions[np.count_nonzero(singular_values > _FLAT) :].T
    moving = np.linalg.norm(free, axis=1) > _MOVES * np.linalg.norm(inverse, axis=1)
    if not moving.any():
        return []
    text = (
        "The cells, and not the brackets, leave these coefficients unbounded: "
        f"{listing(np.array(regression.design.names)[moving], 12)}. The {len(grid.names)} cells "
        "cannot tell their regressors apart. Use finer cells, or estimand='best_linear'."
    )
    return [Note(text, warn=True)]
