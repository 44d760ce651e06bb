"""What every method starts from: the best-fitting parameter values, and units for searching.

The best fit minimises the sum of the squared violations, each in standard errors. `best_fit`
searches for it. Around it we choose coordinates in which a unit step, or *search unit*, moves the t
values by about one. That makes the tolerance of every later search free of the data's units.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..moments.base import FixedCovariance
from ..numerics.base import Array
from ..numerics.search.starts import feasible, spread_out
from ..numerics.solvers.least_squares import minimise_squares
from ..numerics.space import ParameterSpace, Scaling
from ..support import progress
from .best_fit import ZERO, BestFit, BestFitSearch, Minima, SearchHints
from .search.source import (
    FORMULA,
    MOSTLY_LINEAR,
    SIMULATED,
    SMOOTH_FUNCTION,
    SMOOTH_STEP,
    STEP_FUNCTION,
    Effort,
)
from .studentised import Guards, Studentised
from .units import steepness

SAME_MINIMUM = 1e-6  # minima that differ by less than this share are one
_MANY_LINEAR = 8  # with this many linear parameters, starts that vary them are not worth it


class Problem(Studentised):
    """Studentised moments, with the best fit from which every search starts."""

    def __init__(self, *args: Any, hints: SearchHints | None = None) -> None:
        super().__init__(*args)
        self.hints = hints or SearchHints()

    @cached_property
    def plain(self) -> Problem:
        """The problem without the correction for skewness, which only tests see."""
        if self.skew is None:
            return self
        shared = self._all, self.structure, self.space, self.probes, self.vce, self._notes
        guards = partial(Guards, self._guards.padding)
        plain = Problem(*shared, self._noise, guards, hints=self.hints)
        vars(plain)["_usable"] = self._usable
        return plain

    @property
    def scaling(self) -> Scaling:
        """Coordinates in which a unit step moves the t values by about one."""
        return self._fit.scaling

    @property
    def minimisers(self) -> Array:
        """The points that fit the sample moments as well as any: (points, parameters)."""
        values = self._fit.values
        return self._fit.points[values <= values[0] * (1 + SAME_MINIMUM) + ZERO]

    @property
    def errors(self) -> Array:
        """The moments' standard errors at the centre: (moments,)."""
        return self._fit.errors

    @property
    def centre(self) -> Array:
        """The best fit, which is the first of the minimisers: (parameters,)."""
        return self._fit.points[0]

    @property
    def modes(self) -> Array:
        """One point from each separate local minimum that a test might accept, the best first."""
        return self._minima.modes

    @property
    def smooth(self) -> bool:
        """Whether the moments have useful derivatives. Indicators of the parameters do not."""
        return self._minima.smooth

    @property
    def corners(self) -> Array:
        """Well-fitting points at which the moments jump. A search would seldom hit them."""
        return self._minima.corners

    @property
    def low_budget(self) -> bool:
        """Whether the moments are a user's step function, so that searches must make few calls."""
        return self.hints.expensive and not self.smooth

    @property
    def has_slopes(self) -> bool:
        """Whether the trust-region search is used. A step formula is left to CMA-ES."""
        return self.smooth or self.hints.expensive

    @property
    def effort(self) -> Effort:
        """The settings of the trust-region search that suit this kind of model."""
        if not self.hints.expensive:
            return MOSTLY_LINEAR if self._solved.any() else FORMULA
        rough = SIMULATED if self.holds_errors else STEP_FUNCTION
        effort = SMOOTH_FUNCTION if self.smooth else rough
        if self.space.is_polyhedron:
            return effort
        return replace(effort, starts=FORMULA.starts, nearness=0.1)  # the set may have many tips

    @property
    def holds_errors(self) -> bool:
        """Whether that search reuses standard errors between tests, as they are costly."""
        return self.hints.simulated and self.hints.expensive

    @property
    def _fit(self) -> BestFit:
        return self._minima.fit

    def weighted(self, points: Array, _: object = None) -> Array:
        """Divide the means by their standard errors at the centre: (points, moments)."""
        progress.tick()
        return self.moments.mean(points) / self.errors

    @property
    def _search(self) -> BestFitSearch:
        return BestFitSearch(self, self.hints, self._solved)

    @cached_property
    def _minima(self) -> Minima:
        if self.is_linear or self.plain is self:
            return self._search.run()
        # The correction for skewness is small, so one search serves both problems.
        minima = self.plain._minima
        errors = self.errors_near(minima.fit.points[0])
        return minima._replace(fit=minima.fit._replace(errors=errors))

    @cached_property
    def _solved(self) -> Array:
        """Mark the linear parameters, if they are many.

        The fit is convex in them, so they make no second valley, and no start varies them.
        """
        linear = self.structure.linear_among(~self.space.pinned & ~self.space.curved)
        return linear & (linear.sum() >= _MANY_LINEAR)

    @cached_property
    def stretch(self) -> float:
        """The factor by which a very steep inequality shortens the search units."""
        if not self.structure.is_linear or not self.scaling.size:
            return 1.0
        slopes = self.slopes / self.errors[:, None]
        # A row that `_scaling` has discounted is far longer than one, and sets no unit.
        counts = np.linalg.norm(slopes @ self.scaling.basis, axis=1) < 2
        return max(float(steepness(slopes)[counts].max(initial=1.0)) / 1e3, 1.0)

    def frozen(self) -> Problem:
        """Copy the problem, with the covariance held at its value at the centre."""
        other = copy.copy(self)
        fixed = FixedCovariance(self.covariance.matrix(self.centre[None])[0])
        vars(other).update(covariance=fixed, _minima=self._minima)
        return other

    def scaling_at(
        self, point: Array, space: ParameterSpace, errors: Array | None = None
    ) -> Scaling:
        """Make a scaling for a place where the slopes or errors differ from those at the centre."""
        if self.low_budget or len(self.corners):
            return Scaling(space, self.scaling.sensitivity)
        return self._search.scaling_at(
            point, self.errors_near(point) if errors is None else errors, space
        )

    def starts_within(self, scaling: Scaling) -> Array:
        """Move the modes, and then the other best fits, into a smaller space.

        Far from the set the t values level off, and give a search no slope. So a point that fits
        badly is also improved with the standard errors held.
        """
        starts = feasible(scaling, np.vstack([self.modes, self.minimisers]))
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        if not (len(starts) and scaling.size and self.smooth):
            return starts
        if self._search.violation(self.t_values(starts)).min() < self._search.room:
            return starts
        improved, _ = minimise_squares(
            self.weighted,
            self._search.best_of(self.weighted, starts, scaling, 1 if self.hints.expensive else 3),
            self.equality,
            scaling,
            step=SMOOTH_STEP,
            tolerance=1e-2,
            iterations=15,
        )
        return np.vstack([starts, improved])

    def best_fits(self, scaling: Scaling) -> Array:
        """Find points that fit well within a smaller space. There are none if that is empty."""
        starts = feasible(scaling, np.vstack([self.minimisers[:8], self.modes]))
        if not len(starts) or not scaling.size:
            return starts[:1]
        if self.structure.is_linear and scaling.space.is_polyhedron:
            points = self._search.solve_linear(scaling, starts[:1], self.errors, False)
            # Far from the centre, some moments are so much noisier that they hardly count.
            errors = self.errors_near(starts[0])
            if np.ptp(np.log(errors / self.errors)) > np.log(5):
                points = np.vstack(
                    [points, self._search.solve_linear(scaling, starts[:1], errors, False)]
                )
            return points
        if len(self.corners):
            corners = feasible(scaling, self.corners)
            starts = np.vstack(
                [starts, self._search.best_of(self.weighted, corners, scaling, 8, apart=0.1)]
            )
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        points, values = self._search.minimise(
            self.weighted, scaling, starts, self.smooth, wide=True
        )
        return points[spread_out(points, values, scaling, 5 + len(self.modes))]
