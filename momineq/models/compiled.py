"""A model's moments with their parameter space, and the problem that they pose to a method."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..exceptions import InputError, listing
from ..formula.restrictions import ParameterText
from ..inference.base import MomentMethod
from ..inference.order_statistics import Lines, landmarks
from ..inference.problem import Problem
from ..moments.base import Sampling
from ..moments.dependence import Independent
from ..moments.guards import Padding, matching_floor, tail_floor
from ..moments.layout import Layout
from ..moments.small_sample import corrected
from ..moments.specification import Specification
from ..numerics.base import Array
from ..support.notes import Note
from .dependence import Scheme


class Compiled:
    """A specification whose constraints are read, and whose moments are checked for a variance."""

    def __init__(
        self,
        specification: Specification,
        text: ParameterText,
        constraints: Any,
        lines: Lines | None = None,
    ) -> None:
        self.specification, moments = specification, specification.moments
        self._region, self._probes = specification.parameters.space(
            text.constraints(constraints),
            [(moments.layout.names[j], each) for j, each in specification.exact.items()],
        )
        self._landmarks = None
        if lines is not None:
            self._probes, self._landmarks = landmarks(lines, self._probes)
        exact = np.isin(np.arange(moments.layout.size), list(specification.exact))
        self.used = moments.varies(self._probes) & ~exact
        silent = ~self.used & ~exact
        names = listing(moments.layout.names[silent])
        if not self.used.any():
            raise InputError(
                f"No moment varies in the sample, so none has a standard error: {names}."
            )
        self.notes = list(specification.notes)
        if specification.binned:
            outer = (
                "The cells are coarser than the instruments, so the identified set is an outer set."
            )
            self.notes.append(Note(outer))
        if silent.any():
            left_out = (
                "Moments left out because they do not vary in the sample, or in their cell, and so "
                f"have no standard error: {names}."
            )
            self.notes.append(Note(left_out, warn=True))

    def problem(self, scheme: Scheme, kind: type[MomentMethod], guard: bool) -> Problem:
        """Set up what a method starts from."""
        specification, structure = self.specification, self.specification.structure
        moments = specification.moments
        if not self.used.all():
            moments = moments.select(self.used)
        layout = moments.layout
        sampling = Sampling(scheme.on(layout))
        if kind.conditional and specification.conditioning is not None:
            if layout.weights is None and not sampling.dependence.by_design:
                sampling = replace(sampling, conditioning=specification.conditioning)
            else:  # the weights are random, so only a coefficient that is one number has no noise
                sampling = replace(sampling, cell_means=True)
                assert specification.cellwise is not None
                structure = replace(structure, fixed=specification.cellwise)
        spanning = self._probes[: len(structure.fixed) + 2]
        sampling = sampling.fitted(lambda: moments.values(spanning), layout)
        fitted = max(len(structure.fixed), 1)
        sampling, notes = corrected(
            sampling, layout, fitted, kind.takes_df, lambda: self._residuals
        )

        scale = np.ones(len(layout.member)) if sampling.scale is None else sampling.scale
        padding = None
        if guard:
            floors, more = self._floors(sampling, layout)
            scale, notes = scale * np.sqrt(floors), notes + more
        if kind.conditional:
            probes = self._probes if guard and self._landmarks is None else None
            padding = partial(Padding.of, (scale / scale.min()) ** 2, moments, probes)
            scale = np.full_like(scale, scale.min())
        sampling = replace(sampling, scale=None if (scale == 1).all() else scale)
        return Problem(
            moments,
            structure,
            self._region,
            self._probes,
            sampling,
            notes,
            self._landmarks,
            padding,
        )

    def _floors(self, sampling: Sampling, layout: Layout) -> tuple[Array, list[Note]]:
        """Give the guards' factor on each cell's variance."""
        floors, notes = np.ones(len(layout.member)), list[Note]()
        if self.specification.conditioning is None or len(floors) == 1:
            return floors, notes
        if (floors := tail_floor(self._residuals, layout)).max() > 1:
            notes.append(
                Note("The outcome is skewed, so low variances are raised towards the pooled one.")
            )
        if sampling.conditioning is not None and isinstance(sampling.dependence, Independent):
            floors = floors * matching_floor(self._residuals, layout, sampling.conditioning)
        return floors, notes

    @cached_property
    def _residuals(self) -> Array:
        values, given = (
            self.specification.moments.values(self._probes[:1])[0],
            self.specification.conditioning,
        )
        return values if given is None else given.residuals(values)
