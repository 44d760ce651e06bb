"""Functions of the parameters that the user names in `derived`, such as a counterfactual.

Searches follow a function's slopes, and a simulated one is a staircase that has none. So a function
that steps is read on a fine lattice, and interpolated linearly in between.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..exceptions import InputError, listing
from ..moments.function import as_numbers
from ..numerics.base import Array, nonzero
from ..numerics.space import ParameterSpace
from ..support.unchanged import Remembered

_SPACING = 0.25  # of the lattice, in each parameter's standard errors
_MOST_KEPT = 200_000  # values of the function, above which its cache is emptied


class Derived:
    """Calls ``function(theta)`` for a formula, which passes one array for each parameter."""

    def __init__(
        self, name: str, function: Callable[[Array], Any], estimate: Callable[[], Any] | None = None
    ) -> None:
        self.name = name
        self.function = function
        self._estimate = estimate
        self._known: dict[bytes, float] = {}

    def exact(self, points: Array) -> Array:
        """Evaluate the function itself at each point."""
        if len(self._known) > _MOST_KEPT:
            self._known = {}
        rows = np.ascontiguousarray(points)
        keys = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()  # each row's bytes
        for place, key in enumerate(keys):
            if key not in self._known:
                self._known[key] = self._one(rows[place])
        return np.array([self._known[key] for key in keys])

    def remembered(self, point: Array) -> Remembered:
        """Keep the value at one point, by which a later change of the function shows."""
        what = f"The derived function {self.name!r}"
        return Remembered(what, partial(self._uncached_value, point), self.name)

    def _uncached_value(self, point: Array) -> Array:
        try:
            return np.array([self._one(point)])
        except InputError:
            raise
        except (ArithmeticError, ValueError):  # the point is ours, and may be outside its domain
            return np.array([np.nan])

    def _one(self, point: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                answer = self.function(point.copy())
        except OverflowError:  # math.exp raises it at a search's far points, where NumPy's does not
            return np.nan
        except Exception as error:
            error.add_note(f"Raised by the derived function {self.name!r} at {point.tolist()}.")
            raise
        value = as_numbers(answer, f"The result of the derived function {self.name!r}")
        if value.size != 1:
            raise InputError(
                f"The derived function {self.name!r} must return one number, not the shape "
                f"{value.shape}."
            )
        return float(value.ravel()[0])

    @cached_property
    def _lattice(self) -> tuple[ParameterSpace, Array, Array] | None:
        """The box, an origin and the spacings, if the function steps near the estimate."""
        if self._estimate is None or not (estimate := self._estimate()).scaling.size:
            return None
        scaling = estimate.scaling
        space = estimate.scaling.space
        noise = np.random.default_rng(0).standard_normal((12, scaling.size))
        points = space.clip(estimate.centre + 2 * noise @ scaling.basis.T)
        # A smooth function changes over a tiny step at most points, and a step function does not.
        if (
            self.exact(space.clip(points + 1e-7 * noise[::-1] @ scaling.basis.T))
            != self.exact(points)
        ).mean() > 0.5:
            return None
        spacing = _SPACING * nonzero(np.linalg.norm(scaling.basis, axis=1))
        width = space.upper - space.lower
        bounded = np.isfinite(width) & (width > 0)  # then the lattice holds both bounds
        spacing[bounded] = width[bounded] / np.ceil(width[bounded] / spacing[bounded])
        origin = np.where(
            np.isfinite(space.lower),
            space.lower,
            np.where(np.isfinite(space.upper), space.upper, estimate.centre),
        )
        return space, origin, spacing

    @property
    def steps(self) -> bool:
        """Whether it is interpolated."""
        return self._lattice is not None

    def __call__(self, *columns: Array) -> Array:
        """Evaluate elementwise."""
        stacked = np.stack(np.broadcast_arrays(*columns), axis=-1)
        points = stacked.reshape(-1, len(columns))
        if self._lattice is None:
            return self.exact(points).reshape(stacked.shape[:-1])
        # Kuhn's triangulation: walk from the corner below, along the largest remainders first.
        space, origin, spacing = self._lattice
        corner, rest = np.divmod((points - origin) / spacing, 1)
        rank = np.argsort(np.argsort(-rest, axis=1, kind="stable"), axis=1)
        vertices = corner[:, None] + (rank[:, None] < np.arange(len(columns) + 1)[:, None])
        values = self.exact(
            space.clip(origin + spacing * vertices.reshape(-1, len(columns)))
        ).reshape(len(points), -1)
        interpolated = values[:, 0] + np.vecdot(-np.sort(-rest, axis=1), np.diff(values, axis=1))
        return interpolated.reshape(stacked.shape[:-1])


def read_derived(derived: Any, names: Sequence[str]) -> dict[str, Callable[[Array], Any]]:
    """Check the user's argument."""
    derived = {} if derived is None else derived
    if not isinstance(derived, Mapping) or not all(
        isinstance(name, str) and callable(each) for name, each in derived.items()
    ):
        raise InputError(
            "derived must map names to functions of the parameters, such as "
            "{'total': lambda theta: theta[0] + theta[1]}."
        )
    if taken := [name for name in derived if name in names]:
        raise InputError(f"derived names {listing(taken)}, which is a parameter already.")
    return dict(derived)
