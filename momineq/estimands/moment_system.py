"""A model's moments with their parameter space, and the problem that they pose to a method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..covariance.guards import (
    Padding,
    by_cell,
    cell_variances,
    matching_floor,
    unseen_events,
    widening_note,
)
from ..covariance.hac import HAC
from ..covariance.shares import Shares, hidden_cells
from ..covariance.skewness import far_rows, few_under_the_cap, shifts
from ..covariance.small_sample import corrected, takes_cell_means
from ..data.covariance_spec import CovarianceSpec
from ..exceptions import InputError, listing
from ..formula.restrictions import ParameterText
from ..inference.base import MethodInfo
from ..inference.problem import Problem, SearchHints
from ..inference.studentised import is_proportional
from ..moments.base import Moments, Specification, VarianceEstimator, studentise, varies_in_cells
from ..moments.dependence import Independent
from ..moments.extra_noise import AffineLoadings, ExtraNoise
from ..moments.general import GeneralMoments
from ..moments.layout import Structure
from ..moments.parameters import completed, magnitudes
from ..numerics.base import Array
from ..numerics.search.steps import JumpPlanes
from ..numerics.space import Constraint, ParameterFunction
from ..support.notes import Note
from ..support.workers import call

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
        if known is None and isinstance(moments, GeneralMoments) and np.isinf(specification.shocks):
            self._look_further(~self.used & ~exact)
        elif np.isfinite(specification.shocks) and specification.cells:
            # A simulated chance steps with the parameters even where its outcome is unseen.
            self.used &= varies_in_cells(moments.values(self._probes[:4]), moments.layout).any(
                axis=0
            )
        exact |= self._without_noise()
        self._in_cells = specification.conditioning is not None
        if not self._in_cells and specification.may_hide_cells and self.used.sum() > 1:
            self._find_cells()
        self.used[list(specification.only_noise)] = True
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

    def _find_cells(self) -> None:
        """Treat moments that were multiplied by cells' indicators as conditional ones."""
        moments = self.specification.moments
        if (first := moments.values(self._probes[:1])).all():
            return
        values = np.concatenate([first, moments.values(self._probes[1:4])])[
            :, moments.layout.statement
        ]
        if layout := hidden_cells(values * self.used[:, None], moments.layout):
            moments = moments.in_cells(layout)
            self.specification, self._in_cells = replace(self.specification, moments=moments), True
            self.used &= varies_in_cells(
                values, replace(layout, statement=np.arange(layout.size))
            ).any(axis=0)

    @cached_property
    def _shares(self) -> Shares:
        """The moments that are shares. A regression's are left to the correction for skewness."""
        moments, specification = self._moments, self.specification
        if specification.outcome is not None:
            return Shares(np.zeros((moments.layout.size, 0)), *np.zeros((3, 0)))
        return Shares.of(moments.values(self._probes[:2]), moments.layout)

    def _noise(self, guard: bool) -> ExtraNoise | None:
        """Gather the noise from outside the rows."""
        specification = self.specification
        sources, rare = specification.noise, guard and self._in_cells
        if (rare or np.isfinite(specification.shocks)) and (
            own := self._shares.loadings(rare, specification.shocks)
        ).size:
            whole = np.zeros((len(self.used), own.shape[1]))
            whole[self.used] = own
            sources += (AffineLoadings(whole),)
        return ExtraNoise(sources).select(self.used) if sources else None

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
        specification, layout = self.specification, self._moments.layout
        vce, structure, notes = self._variance(cov_spec, kind)
        floors, scores = np.ones(len(layout.member)), np.zeros((0, layout.size))
        null = specification.null_variance
        least = null[self.used] if guard and null is not None else np.zeros(layout.size)
        if least.any():
            notes.append(_thin_tail_note(kind))
        if (
            guard
            and vce.conditioning is not None
            and len(floors) > 1
            and isinstance(vce.dependence, Independent)
        ):
            floors = matching_floor(self._residuals, layout, vce.conditioning)
            notes += widening_note(kind.departure, "distant neighbours in matching", floors.max())
        unseen = kind if guard and self._hints.corners is None else None
        noise = self._noise(guard)
        if rare := guard and self._in_cells and self._shares.loadings(True).size:
            notes.append(
                Note(kind.departure("a rare share's variance gains that of two more events") + ".")
            )
        if (
            rare or (self._in_cells and specification.conditioning is None)
        ) and not vce.centres_in_cells:
            vce = replace(vce, cell_means=True)
        if starts is not None:
            starts = completed(starts, self._space, self._probes[0])

        def build(scores: Array, floors: Array, **more: Any) -> Problem:
            scale, padding = (1.0 if vce.scale is None else vce.scale) * np.sqrt(floors), None
            if kind.conditional:
                padding = partial(
                    self._padding, Padding((scale / scale.min()) ** 2, scores, least), unseen
                )
                scale = np.full_like(scale, scale.min())
            scaled = replace(vce, scale=None if (scale == 1).all() else scale)
            return self._build(scaled, structure, notes, padding, starts, noise=noise, **more)

        plain = build(scores, floors)
        if not (guard and specification.corrects_skewness and (far := self._far_rows(vce)).any()):
            return plain
        raised = self._raised(far)
        notes = [
            *notes,
            *widening_note(kind.departure, "a skewed outcome", raised.max()),
            *self._few_capped(),
        ]
        if not kind.conditional:  # its draws must see the added variance too
            floors = floors * by_cell(raised, layout)
            if floors.max() > _RAISED and specification.conditioning is not None:
                vce = replace(vce, cell_means=True)
        moments = self._moments.moved(shifts(far, layout))
        return build(far, floors, moments=moments, plain=plain)

    def _padding(self, padding: Padding, kind: MethodInfo | None) -> Padding:
        """Add the guard for unseen outcomes, which must evaluate the moments."""
        if kind is None or not len(scores := unseen_events(self._moments, self._probes)):
            return padding
        notes = widening_note(
            kind.departure, "an outcome that is unseen", self._raised(scores).max()
        )
        return replace(padding, scores=np.vstack([padding.scores, scores]), notes=notes)

    def _variance(
        self, cov_spec: CovarianceSpec, kind: MethodInfo
    ) -> tuple[VarianceEstimator, Structure, list[Note]]:
        """Choose the variance, with its correction for few clusters."""
        specification, structure, moments = (
            self.specification,
            self.specification.structure,
            self._moments,
        )
        layout, vce = moments.layout, VarianceEstimator(cov_spec.on(moments.layout))
        if kind.conditional and specification.conditioning is not None:
            if layout.weights is None and not vce.dependence.by_design:
                vce = replace(vce, conditioning=specification.conditioning)
            else:  # the weights are random, so only a coefficient that is one number has no noise
                vce = replace(vce, cell_means=True)
                assert specification.cellwise is not None
                structure = replace(structure, fixed=specification.cellwise)
        elif specification.conditioning is not None and takes_cell_means(vce, layout):
            vce = replace(vce, cell_means=True)
        size = len(structure.fixed)
        points = self._probes[: size + 2]  # which span the noise at all parameter values
        if isinstance(vce.dependence, HAC):
            points = self._reference[None]
        elif vce.conditioning is not None and structure.exogenous.all():
            points = points[:1]
        vce = vce.fitted(lambda: moments.values(points), layout)
        vce, notes = corrected(vce, layout, max(size, 1), kind.takes_df, lambda: self._residuals)
        return (
            vce,
            structure,
            notes + [replace(each, text=f"{each.text}.") for each in vce.dependence.notes],
        )

    def _build(
        self,
        vce: VarianceEstimator,
        structure: Structure,
        notes: Sequence[Note] = (),
        padding: Callable[[], Padding] | None = None,
        starts: Array | None = None,
        moments: Moments | None = None,
        plain: Problem | None = None,
        noise: ExtraNoise | None = None,
    ) -> Problem:
        parts = moments or self._moments, structure, self._space, self._probes, vce, notes, padding
        return Problem(*parts, noise, hints=replace(self._hints, starts=starts), plain=plain)

    def _far_rows(self, vce: VarianceEstimator) -> Array:
        """Give the correction for skewness. Unconditional moments take it only for plain bounds."""
        layout, unconditional = self._moments.layout, self.specification.conditioning is None
        if unconditional and (
            not self.specification.structure.fixed.all() or layout.equality.all()
        ):
            return np.zeros((0, layout.size))
        if not unconditional and self._shares.moments.all():
            return np.zeros((0, layout.size))
        far = far_rows(self._at_reference, layout, vce.dependence)
        if not unconditional:  # shares have a guard of their own
            far *= ~np.isin(layout.statement, layout.statement[self._shares.moments])
        if unconditional and far.any():  # a share, and an equality, keep their usual intervals
            ends = [end(self._at_reference, axis=1, keepdims=True) for end in (np.min, np.max)]
            binary = np.any([self._at_reference == end for end in ends], axis=0).all(axis=1)
            far *= ~layout.equality & ~binary[layout.statement]
        return far

    @cached_property
    def _at_reference(self) -> Array:
        same = np.array_equal(self._reference, self._probes[0])
        return self._residuals if same else self._residuals_at(self._reference)

    def _raised(self, scores: Array) -> Array:
        """Give the factor by which some added scores raise each moment's variance."""
        layout = self._moments.layout
        if not len(scores):
            return np.ones(layout.size)
        residuals = self._residuals if self.specification.expensive else self._at_reference
        squares = (layout.member @ (layout.mass**2 / layout.counts))[layout.cell] / layout.nobs**2
        plain = cell_variances(residuals, layout) * squares
        return 1 + (scores**2).sum(axis=0) / np.where(plain > 0, plain, np.inf)

    def _few_capped(self) -> list[Note]:
        """Look at each pair of statements that are the two sides of a bracket."""
        values, notes = self._moments.values(self._probes[[0, -1]]), []
        for j in range(min(values.shape[1] - 1, 20)):
            widths = -values[:, j : j + 2].sum(axis=1)
            if np.abs(widths[0] - widths[1]).max() <= 1e-6 * widths[0].max():
                sides, counts = self._at_reference[j : j + 2], self._moments.layout.counts
                notes += few_under_the_cap(
                    widths[0], sides - (sides @ counts)[:, None] / counts.sum(), counts
                )
        return notes

    @cached_property
    def _moments(self) -> Moments:
        """The moments that have a variance."""
        moments = self.specification.moments
        return moments if self.used.all() else moments.select(self.used)

    def _residuals_at(self, point: Array) -> Array:
        values, given = self._moments.values(point[None])[0], self.specification.conditioning
        return values if given is None else given.residuals(values)

    @cached_property
    def _residuals(self) -> Array:
        """The statements (statements, rows) at the first probe, less their exogenous fit."""
        return self._residuals_at(self._probes[0])

    @cached_property
    def _reference(self) -> Array:
        """A parameter vector at which to measure skewness and persistence: one that fits."""
        moments, probes = self._moments, self._probes
        if self.specification.structure.fixed.all():
            return probes[0]
        change = self._residuals_at(probes[-1]) - self._residuals
        if (np.ptp(change, axis=1) <= 1e-9 * np.ptp(self._residuals, axis=1)).all():
            return probes[0]  # the noise is the same at every value
        problem = self._build(
            VarianceEstimator(Independent(moments.layout)), self.specification.structure
        )
        if self.specification.expensive:  # a search would not count towards max_calls
            return probes[problem.criterion(probes).argmin()]
        return call(getattr, problem, "centre")


def _thin_tail_note(kind: MethodInfo) -> Note:
    if kind.conditional:
        return Note(
            kind.departure(
                "a cell with few rows beyond the quantile has at least the binomial variance"
            )
            + "."
        )
    text = (
        "Some cell has few rows beyond the quantile, so an interval may stop at the sample's "
        "extreme value, and be too short. method='rcc' allows for that."
    )
    return Note(text, warn=True)
