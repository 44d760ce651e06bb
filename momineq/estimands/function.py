"""Moments from the user's own function: its cells, its first stage and its simulation draws."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.cells import Cells, Instrument, coordinates, make_cells
from ..data.columns import plain
from ..data.first_stage import FirstStage
from ..data.sample import Sample
from ..exceptions import InputError, counted, listing
from ..moments.base import Moments, Specification
from ..moments.extra_noise import AffineLoadings
from ..moments.function import UserFunction, plain_layout, read_weights
from ..moments.general import GeneralMoments
from ..moments.layout import Layout, Structure
from ..moments.neighbours import Conditioning
from ..moments.parameters import Finite, Parameters, magnitudes
from ..moments.read_off import partly_linear, read_linear, wholly_linear
from ..moments.simulated import Simulated, read_shocks
from ..numerics.base import Array, Batched
from ..support import checks
from ..support.notes import Note
from .first_stage import with_first_stage


@dataclass(frozen=True, eq=False)
class FunctionArguments:
    """The arguments of `MomentInequalityModel` that say what its function means."""

    relation: Any
    names: Sequence[str] | None
    linear: bool | Sequence[str]
    vectorized: bool
    weights: Mapping[str, Any]
    cells: Any = None
    first_stage: Any = None
    shocks: Any = None


def from_function(
    function: Callable[..., Any], data: Any, parameters: Parameters, arguments: FunctionArguments
) -> tuple[Specification, Sample]:
    """Turn the user's function into moments, on the model's own copy of the data."""
    linear = read_linear(arguments.linear, parameters.names)
    is_linear = bool(linear.all() and arguments.linear)
    checks.choice("vectorized", arguments.vectorized, (False, True))
    stage = FirstStage.read(arguments.first_stage)
    keywords = dict[str, Any]()
    batches: list[Any] = []
    notes: list[Note] = []
    if arguments.shocks is not None:
        batches, notes = read_shocks(arguments.shocks)
    if stage:
        keywords["first_stage"] = stage.values(stage.estimates.labels)
    if batches:
        keywords["shocks"] = batches[0]
    # The shape of the function's value gives the numbers of rows and of moments.
    user = UserFunction(function, data, parameters, arguments.vectorized, keywords=keywords)
    assert user.shape is not None
    rows, kept = read_weights(user.data, user.shape[0], arguments.weights)
    sample = Sample.on_rows(user.data, kept, rows, arguments.weights)
    columns, relations = plain_layout(
        rows,
        user.shape[1],
        arguments.relation,
        user.columns if arguments.names is None else arguments.names,
    )
    layout, conditioning, grid = _in_cells(columns, arguments.cells, sample)
    signs = np.where(relations == ">=", -1.0, 1.0)

    def build(user: UserFunction) -> tuple[Moments, Structure, Batched]:
        """Give the moments, how the parameters enter them, and the function signed as ``<= 0``."""
        signed = (
            Simulated(user, batches, layout, signs, kept) if batches else _Signed(user, signs, kept)
        )
        finite = Finite(signed, parameters, columns.names.tolist(), 1, columns.equality)
        if is_linear:
            return *wholly_linear(finite, columns, layout, parameters), signed
        if linear.any():
            return *partly_linear(finite, columns, layout, parameters, linear), signed
        return GeneralMoments(layout, finite), Structure.unknown(len(parameters.names)), signed

    moments, structure, signed = build(user)
    if (
        unused := listing(_unused_parameters(signed if batches else user, parameters))
    ) and is_linear:
        raise InputError(f"bounds names {unused}, which no moment uses. Remove it from bounds.")
    if unused:
        notes.append(
            Note(
                f"No moment changes with {unused} at the values tried. Check the function.",
                warn=True,
            )
        )
    specification = Specification(
        parameters,
        moments,
        structure,
        relations[layout.statement],
        conditioning=conditioning,
        cells=len(layout.member) if grid else None,
        cellwise=structure.exogenous,
        may_hide_cells=grid is None,
        expensive=not (is_linear or arguments.vectorized),
        notes=notes + (grid.notes if grid else []),
        remembered=() if is_linear else (user.remembered(),),
    )
    # Add the noise that is not in the rows: that of the simulation draws, and of a first stage.
    if isinstance(signed, Simulated):
        source = signed.loadings
        count = sum(map(len, batches))
        probes = parameters.probes(len(parameters.names) + 3)
        specification = specification.with_noise(
            AffineLoadings.read_off(source, probes) if is_linear else source,
            f"simulation ({count:,} draws)",
        )
        specification = replace(specification, shocks=count)
    if stage:

        def moments_at(values: pd.Series) -> Moments:
            return build(user.given(repr(values.tolist()), first_stage=values))[0]

        specification = with_first_stage(
            specification, moments_at, stage, stage.estimates.labels, sample
        )
    return specification, sample


def _in_cells(
    columns: Layout, cells: Any, sample: Sample
) -> tuple[Layout, Conditioning | None, Cells | None]:
    """Make each column a moment in each cell, as ``E[... | cell]`` does."""
    if cells is None:
        return columns, None, None
    name = cells if isinstance(cells, str) else "cell"
    labels = sample.labels(cells, "cells").iloc[sample.rows]
    if gaps := int(labels.isna().sum()):
        raise InputError(
            f"cells is missing in {counted(gaps, 'row')}. Fill in those labels, or leave the rows "
            "out."
        )
    instrument = Instrument.of(name, plain(labels, name, as_labels=True), as_labels=True)
    grid = make_cells([instrument], columns.rows, 0, labels=instrument)
    every = np.arange(len(labels))
    statement, cell = np.divmod(np.arange(columns.size * len(grid.names)), len(grid.names))
    names = [f"{columns.names[s]} [{grid.names[c]}]" for s, c in zip(statement, cell, strict=True)]
    layout = Layout(
        np.array(names, dtype=object),
        columns.equality[statement],
        statement,
        cell,
        grid.member(every),
        every,
        columns.rows,
    )
    return (
        layout,
        Conditioning(coordinates([instrument], every), np.zeros((0, len(every))), layout.counts),
        grid,
    )


def _unused_parameters(function: Batched, parameters: Parameters) -> list[str]:
    """Name the free parameters that change no value of the function."""
    # A step function may be flat over nearly all of a wide box.
    probes = np.vstack([parameters.probes(12), magnitudes(parameters.box)[[0, -1]]])
    probes = np.vstack([probes, probes[:1]])
    unused = np.flatnonzero(~parameters.box.pinned).tolist()
    for point, other in zip(probes, probes[::-1], strict=True):
        if unused:
            base = function(point[None])
            axes = np.eye(len(point), dtype=bool)
            moved = {j: np.where(axes[j], other, point)[None] for j in unused}
            unused = [j for j in unused if np.array_equal(function(moved[j]), base, equal_nan=True)]
    return [parameters.names[j] for j in unused]


@dataclass(frozen=True)
class _Signed:
    """The moments as ``<= 0``, at the rows that are kept."""

    function: Batched
    signs: Array
    kept: Array

    def __call__(self, points: Array) -> Array:
        values = self.function(points)
        values = values if self.kept.all() else values[..., self.kept]
        return values if (self.signs > 0).all() else values * self.signs[:, None]
