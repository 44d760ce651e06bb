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
    function: Callable[..., Any], data: Any, parameters: Parameters, given: FunctionArguments
) -> tuple[Specification, Sample]:
    """Compile the user's function, on the model's own copy of the data."""
    linear = read_linear(given.linear, parameters.names)
    is_linear = bool(linear.all() and given.linear)
    checks.choice("vectorized", given.vectorized, (False, True))
    stage = FirstStage.read(given.first_stage)
    keywords = dict[str, Any]()
    batches, notes = ([], []) if given.shocks is None else read_shocks(given.shocks)
    if stage:
        keywords["first_stage"] = stage.values(stage.estimates.labels)
    if batches:
        keywords["shocks"] = batches[0]
    user = UserFunction(function, data, parameters, given.vectorized, keywords=keywords)
    assert user.shape is not None
    rows, kept = read_weights(user.data, user.shape[0], given.weights)
    sample = Sample.on_rows(user.data, kept, rows, given.weights)
    columns, relations = plain_layout(
        rows, user.shape[1], given.relation, user.columns if given.names is None else given.names
    )
    layout, conditioning, grid = _in_cells(columns, given.cells, sample)
    signs = np.where(relations == ">=", -1.0, 1.0)

    def build(user: UserFunction) -> tuple[Moments, Structure, Batched]:
        signed = (
            Simulated(user, batches, layout, signs, kept) if batches else _Signed(user, signs, kept)
        )
        guarded = Finite(signed, parameters, columns.names.tolist(), 1, columns.equality)
        if is_linear:
            return *wholly_linear(guarded, columns, layout, parameters), signed
        if linear.any():
            return *partly_linear(guarded, columns, layout, parameters, linear), signed
        return GeneralMoments(layout, guarded), Structure.unknown(len(parameters.names)), signed

    moments, structure, signed = build(user)
    if (idle := listing(_idle(signed if batches else user, parameters))) and is_linear:
        raise InputError(f"bounds names {idle}, which no moment uses. Remove it from bounds.")
    if idle:
        notes.append(
            Note(
                f"No moment changes with {idle} at the values tried. Check the function.", warn=True
            )
        )
    found = Specification(
        parameters,
        moments,
        structure,
        relations[layout.statement],
        conditioning=conditioning,
        cells=len(layout.member) if grid else None,
        cellwise=structure.exogenous,
        may_hide_cells=grid is None,
        expensive=not (is_linear or given.vectorized),
        notes=notes + (grid.notes if grid else []),
        remembered=() if is_linear else (user.remembered(),),
    )
    if isinstance(signed, Simulated):
        source = signed.loadings
        count = sum(map(len, batches))
        probes = parameters.probes(len(parameters.names) + 3)
        found = found.with_noise(
            AffineLoadings.read_off(source, probes) if is_linear else source,
            f"simulation ({count:,} draws)",
        )
        found = replace(found, shocks=count)
    if stage:

        def moments_at(values: pd.Series) -> Moments:
            return build(user.given(repr(values.tolist()), first_stage=values))[0]

        found = with_first_stage(found, moments_at, stage, stage.estimates.labels, sample)
    return found, sample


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


def _idle(function: Batched, parameters: Parameters) -> list[str]:
    """Name the free parameters that change no value of the function."""
    # A step function may be flat over nearly all of a wide box.
    probes = np.vstack([parameters.probes(12), magnitudes(parameters.box)[[0, -1]]])
    probes = np.vstack([probes, probes[:1]])
    left = np.flatnonzero(~parameters.box.pinned).tolist()
    for point, other in zip(probes, probes[::-1], strict=True):
        if left:
            base = function(point[None])
            axes = np.eye(len(point), dtype=bool)
            moved = {j: np.where(axes[j], other, point)[None] for j in left}
            left = [j for j in left if np.array_equal(function(moved[j]), base, equal_nan=True)]
    return [parameters.names[j] for j in left]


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
