"""Procedure 2's draws: the profile ratio over each particle's equivalence set, (10) to (13)."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from scipy import special

from ...numerics.base import Array, in_chunks
from ...numerics.quasi_newton import slopes_where_finite
from ...numerics.ranges import push_up
from ...numerics.region import Scalar
from .criterion import Criterion
from .posterior import Posterior

_FLAT_DIRECTION = 0.01  # standard errors that a unit step moves the reduced form by, at most
_NODES = (-5, -2.8, -2.3, -1.95, -1.65, -1.2, -0.6, 0)  # normal quantiles, dense near usual levels
_HUGE = 1e150  # an end whose square is still finite
_RULED_OUT = 1e12  # stands for an infinite ratio, which cannot be interpolated


class EquivalenceSets:
    """The parameter values that fit as each particle does. `profile` gives the profile ratio."""

    def __init__(
        self, criterion: Criterion, posterior: Posterior, profile: Callable[[Scalar, float], float]
    ) -> None:
        self.criterion, self.posterior, self._profile = criterion, posterior, profile
        self._highest: dict[Hashable, Array] = {}

    @cached_property
    def reduced_forms(self) -> tuple[Array, Array]:
        """Each particle's reduced form, and whether its equivalence set is more than itself."""
        criterion, posterior = self.criterion, self.posterior
        equality, chart = criterion.equality, posterior.chart

        def loose(points: Array) -> Array:
            slopes = slopes_where_finite(
                criterion.features,
                points,
                criterion.features(points),
                chart,
                1e-5 if criterion.smooth else 1.0,
            )
            return (
                np.linalg.svd(slopes[:, equality] @ chart.basis, compute_uv=False)[:, -1]
                < _FLAT_DIRECTION
            )

        forms = criterion.reduced_form(posterior.points, posterior.cloud.latent)
        if equality.sum() < chart.size:
            return forms, np.ones(len(forms), dtype=bool)
        return forms, in_chunks(loose, posterior.points, 4 * len(equality) * len(chart.scale))

    def ranges(self, target: Scalar) -> Array:
        """Give the range of a function over each particle's equivalence set: (particles, 2)."""
        criterion, posterior = self.criterion, self.posterior
        forms, loose = self.reduced_forms
        ranges, own = np.tile(target(posterior.points)[:, None], 2), forms[loose]
        if not loose.any():
            return ranges
        for side, signed in enumerate((-target, target)):
            ranges[loose, side] = target(
                push_up(
                    lambda at, index: criterion.features(at) - own[index],
                    criterion.equality,
                    posterior.points[loose],
                    signed,
                    posterior.chart,
                    criterion.smooth,
                )
            )
        return ranges

    def highest(self, target: Scalar) -> Array:
        """Give each particle's (13): the highest that the profile curve gets over its range."""
        if target.slope is not None:  # the same draws serve every multiple and shift
            target = Scalar.linear(target.slope / target.slope[target.uses][0])
        if target.key not in self._highest:
            self._highest[target.key] = self._read_off_curve(target)
        return self._highest[target.key]

    def _read_off_curve(self, target: Scalar) -> Array:
        ranges = np.clip(np.nan_to_num(self.ranges(target)), -_HUGE, _HUGE)
        extent, shares = self.criterion.extent(target), special.ndtr(np.array(_NODES))
        lower, upper = np.quantile(ranges[:, 0], shares), np.quantile(ranges[:, 1], 1 - shares)
        nodes = np.concatenate(
            [lower, upper, np.linspace(lower[-1], upper[-1], 7), [extent.lower, extent.upper]]
        )
        nodes = np.unique(np.clip(nodes, ranges.min(), ranges.max()))
        # The root of the curve is close to linear on either side of its flat bottom.
        height = np.sqrt(np.minimum([self._profile(target, node) for node in nodes], _RULED_OUT))
        inside = (ranges[:, :1] <= nodes) & (nodes <= ranges[:, 1:])
        return (
            np.maximum(np.interp(ranges, nodes, height).max(axis=1), (inside * height).max(axis=1))
            ** 2
        )
