"""A model's moments with their parameter space, and the problem that they pose to a method."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..covariance.guards import Padding, matching_floor, tail_floor, widened_by
from ..covariance.small_sample import corrected, takes_cell_means
from ..data.covariance_spec import CovarianceSpec
from ..exceptions import InputError, listing
from ..formula.restrictions import ParameterText
from ..inference.base import MethodInfo
from ..inference.problem import Problem, SearchHints
from ..inference.studentised import is_proportional
from ..moments.base import Specification, VarianceEstimator, studentise
from ..moments.dependence import Independent
from ..moments.general import GeneralMoments
from ..moments.parameters import completed, magnitudes
from ..numerics.base import Array
from ..numerics.search.steps import JumpPlanes
from ..numerics.space import Constraint, ParameterFunction
from ..support.notes import Note

# An uncentred variance grows with the violation. Raised by more than this, it could hide any.
_RAISED = 2.0
_NEVER_ACCEPTED = 6.0  # a t value


class MomentSystem:
    """A model's moments and parameter space, once those with no variance are set aside."""

    def __init__(
        self,
        specification: Specification,
        text: ParameterText,
        constraints: Any,
        known: Callable[[Array], tuple[Array, SearchHints]] | None = None,
    ) -> None:
        self.specification, moments = specification, specification.moments
        self._restrictions = text.constraints(constraints)
        self._exact = [(moments.layout.names[j], each) for j, each in specification.exact.items()]
        self._space, self._probes = specification.parameters.restrict(
            self._restrictions, self._exact
        )
        self._hints, self.notes = (
            SearchHints(expensive=specification.expensive),
            list(specification.notes),
        )
        if known is not None:  # the estimand knows where searches should start
            self._probes, self._hints = known(self._probes)
        elif specification.steps is not None:
            self._hints = SearchHints(planes=JumpPlanes.of(specification.steps, self._space))
        exact = np.isin(np.arange(moments.layout.size), list(specification.exact))
        self.used = moments.varies(self._probes) & ~exact
        if known is None and isinstance(moments, GeneralMoments):
            self._look_further(~self.used & ~exact)
        exact |= self._without_noise()
        self.used &= ~exact
        silent = ~self.used & ~exact
        names = listing(moments.layout.names[silent])
        if not self.used.any():
            raise InputError(
                f"No moment varies in the sample, so none has a standard error: {names}."
            )
        if silent.any():
            left_out = (
                "Moments left out because they do not vary in the sample, or in their cell, and so "
                f"have no standard error: {names}."
            )
            self.notes.append(Note(left_out, warn=True))

    def _look_further(self, silent: Array) -> None:
        """Try more values for moments that seem constant, as a step is easily missed."""
        if not silent.any():
            return
        moments, planes, space = self.specification.moments, self._hints.planes, self._space
        tried = magnitudes(space) if planes is None else space.clip(planes.on_axes(self._probes[0]))
        tried = tried[:: 1 + len(tried) // 100]
        tried = tried[space.contains(tried, 1 + np.abs(self._probes[0]))]
        if not len(tried):
            return
        found = silent & moments.varies(np.vstack([self._probes[:1], tried]))
        if found.any():
            errors = moments.covariance(VarianceEstimator(Independent(moments.layout))).variance(
                tried
            )
            self._probes = np.vstack([self._probes, tried[np.unique(errors[:, found].argmax(0))]])
            self.used |= found

    def _without_noise(self) -> Array:
        """Make constraints of the equalities that are data times a function of the parameters.

        Their t value is the same wherever that function is not zero, so only its zeros can pass.
        """
        specification, moments = self.specification, self.specification.moments
        found = self.used & moments.layout.equality
        if found.sum() < 1 or self.used.sum() < 2 or not specification.structure.is_linear:
            return np.zeros_like(found)
        variance = moments.covariance(VarianceEstimator(Independent(moments.layout))).variance(
            self._probes
        )
        t = studentise(moments.mean(self._probes), np.sqrt(variance))
        found &= is_proportional(t) & (np.abs(t).max(axis=0) > _NEVER_ACCEPTED)
        if not found.any() or found.sum() == self.used.sum():
            return np.zeros_like(found)
        size, names = self._probes.shape[1], moments.layout.names
        slopes = moments.slopes(self._probes[:1], np.arange(size), np.ones(size))[0]
        constants = moments.mean(np.zeros((1, size)))[0]
        zeros = [
            (names[j], Constraint(ParameterFunction.linear(slopes[j], constants[j]), True))
            for j in np.flatnonzero(found)
        ]
        if not specification.parameters.allows([*self._restrictions, *self._exact, *zeros]):
            return np.zeros_like(found)
        self._space, self._probes = specification.parameters.restrict(
            self._restrictions, [*self._exact, *zeros]
        )
        self.used &= moments.varies(self._probes)
        text = (
            "Moments taken as exact restrictions, since the data only multiply them, as when an "
            f"event is never seen: {listing(names[found])}. If that event is merely rare, the "
            "intervals may be too short."
        )
        self.notes.append(Note(text, warn=True))
        return found

    def problem(
        self, cov_spec: CovarianceSpec, kind: MethodInfo, guard: bool, starts: Array | None = None
    ) -> Problem:
        """Choose the variance that a method needs, and set up the problem that it solves."""
        specification, structure = self.specification, self.specification.structure
        moments = specification.moments
        if not self.used.all():
            moments = moments.select(self.used)
        layout = moments.layout
        vce, floors = VarianceEstimator(cov_spec.on(layout)), np.ones(len(layout.member))
        guards_cells = guard and specification.conditioning is not None and len(floors) > 1
        if guards_cells:
            floors = tail_floor(self._residuals, layout)
        if kind.conditional and specification.conditioning is not None:
            if layout.weights is None and not vce.dependence.by_design:
                vce = replace(vce, conditioning=specification.conditioning)
            else:  # the weights are random, so only a coefficient that is one number has no noise
                vce = replace(vce, cell_means=True)
                assert specification.cellwise is not None
                structure = replace(structure, fixed=specification.cellwise)
        elif specification.conditioning is not None and (
            floors.max() > _RAISED or takes_cell_means(vce, layout)
        ):
            vce = replace(vce, cell_means=True)
        spanning = self._probes[: len(structure.fixed) + 2]
        vce = vce.fitted(lambda: moments.values(spanning), layout)
        fitted = max(len(structure.fixed), 1)
        vce, notes = corrected(vce, layout, fitted, kind.takes_df, lambda: self._residuals)

        scale = np.ones(len(layout.member)) if vce.scale is None else vce.scale
        notes = [*notes, *widening_note(kind, "a skewed outcome", floors.max())]
        given = vce.conditioning
        if guards_cells and given is not None and isinstance(vce.dependence, Independent):
            matched = matching_floor(self._residuals, layout, given)
            notes += widening_note(kind, "distant neighbours in matching", matched.max())
            floors = floors * matched
        scale, padding = scale * np.sqrt(floors), None
        if kind.conditional:
            probes = self._probes if guard and self._hints.corners is None else None
            padding = partial(
                Padding.of, kind.departure, (scale / scale.min()) ** 2, moments, probes
            )
            scale = np.full_like(scale, scale.min())
        vce = replace(vce, scale=None if (scale == 1).all() else scale)
        if starts is not None:
            starts = completed(starts, self._space, self._probes[0])
        hints = replace(self._hints, starts=starts)
        return Problem(
            moments, structure, self._space, self._probes, vce, notes, padding, hints=hints
        )

    @cached_property
    def _residuals(self) -> Array:
        values, given = (
            self.specification.moments.values(self._probes[:1])[0],
            self.specification.conditioning,
        )
        return values if given is None else given.residuals(values)


def widening_note(kind: MethodInfo, cause: str, factor: float) -> list[Note]:
    """Disclose a guard that multiplies some variances by up to `factor`."""
    text = kind.departure(f"standard errors are {widened_by(factor)} to allow for {cause}")
    return [Note(f"{text}.")] if factor > 1 + 1e-9 else []
