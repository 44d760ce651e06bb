"""The parameters: their names and bounds, and guards for functions of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..exceptions import InputError, listing, suggest
from ..numerics.base import Array, Batched
from ..numerics.search.starts import feasible, tightened
from ..numerics.space import Constraint, ParameterSpace, Scaling
from ..support import checks

_GENEROUS = 50.0  # bounds further apart than this say nothing of a parameter's size
_LARGEST = 1e90  # a larger value counts as infinite; its cube, summed over rows, is still finite
_HUGE = 1e30  # stands for an infinite moment
Restrictions = Sequence[tuple[str, Constraint]]  # each with its text


class Parameters:
    """Names and bounds. `space` is where the moments must be finite: `restrict` narrows it."""

    def __init__(self, names: tuple[str, ...], box: ParameterSpace) -> None:
        self.names = names
        self.box = box
        self.space = box
        self.interior = self.start()

    @classmethod
    def from_bounds(cls, bounds: object, names: Sequence[str] | None = None) -> Parameters:
        """Read the user's `bounds`. Without `names`, its keys are the parameters."""
        if not isinstance(bounds, Mapping):
            raise InputError(
                "bounds must map each parameter's name to (lower, upper), such as "
                f"{{'mu': (0, 1)}}, not {type(bounds).__name__}. Either end may be infinite."
            )
        names = tuple(bounds if names is None else names)
        lower = np.full(len(names), -np.inf)
        upper = np.full(len(names), np.inf)
        for name, pair in bounds.items():
            if not isinstance(name, str):
                raise InputError(f"Parameter names in bounds must be text, not {name!r}.")
            if name not in names:
                raise InputError(
                    f"bounds names {name!r}, which is not a parameter."
                    f"{suggest(name, names)} The parameters are {list(names)}."
                )
            lower[names.index(name)], upper[names.index(name)] = _read_pair(name, pair)
        return cls(names, ParameterSpace(lower, upper))

    def describe(self, point: Array) -> str:
        """Write a point as ``a=1, b=2``."""
        return ", ".join(
            f"{name}={value:.6g}" for name, value in zip(self.names, point, strict=True)
        )

    def start(self) -> Array:
        """Give a point well inside the box: its middle, or near zero where it is unbounded."""
        return self._place(np.full((1, len(self.names)), 0.5), np.zeros((1, 1)))[0]

    def probes(self, count: int) -> Array:
        """Give fixed points all over the box, reaching further out on unbounded sides."""
        share = np.random.default_rng(0).uniform(0.02, 0.98, (count, len(self.names)))
        size = np.geomspace(0.1, 10, count)[:, None]
        probes = self._place(share, size)
        if generous(self.box).any():  # such bounds say nothing of a parameter's size
            probes[1::2] = self.box.clip(self._unbounded()._place(share, size)[1::2])
        return np.vstack([self.start(), probes[1:]])

    def _unbounded(self) -> Parameters:
        """Drop each generous bound that is far from zero, or the farther one if both are."""
        lower = self.box.lower
        upper = self.box.upper
        nearest = self.box.clip(np.zeros(len(lower)))
        is_wide = generous(self.box)
        lower = np.where(is_wide & (nearest - lower > _GENEROUS / 2), -np.inf, lower)
        upper = np.where(is_wide & (upper - nearest > _GENEROUS / 2), np.inf, upper)
        return Parameters(self.names, ParameterSpace(lower, upper))

    def restrict(
        self, constraints: Restrictions, exact: Restrictions = ()
    ) -> tuple[ParameterSpace, Array]:
        """Cut the box by constraints and exact moments. Also return points spread over the rest."""
        self.space, probes = self._cut(constraints)
        middle = probes.mean(axis=0)
        convex = self.space.contains(middle[None], 1 + np.abs(middle))[0]
        self.interior = middle if convex else probes[0]
        return self._cut([*constraints, *exact]) if exact else (self.space, probes)

    def allows(self, restrictions: Restrictions) -> bool:
        """Say whether some value within the bounds satisfies the restrictions."""
        return bool(len(self._inside(self.box.restrict(each for _, each in restrictions))))

    def _cut(self, restrictions: Restrictions) -> tuple[ParameterSpace, Array]:
        """Restrict the box, and give points inside it. If there are none, name the conflict."""
        space = self.box.restrict(each for _, each in restrictions)
        if len(probes := self._inside(space)):
            if not space.constraints or not space.is_polyhedron:
                return space, probes
            space = tightened(_rough_scaling(space, probes[0]), probes, _near_zero(space))
            return space, space.clip(probes)
        needed = list(restrictions)
        for restriction in restrictions:  # leave out those that are not part of the conflict
            rest = [each for each in needed if each is not restriction]
            if not len(self._inside(self.box.restrict(each for _, each in rest))):
                needed = rest
        raise InputError(
            "No parameter value within the bounds satisfies the constraints "
            f"{listing(dict.fromkeys(text for text, _ in needed), 10)}."
        )

    def _inside(self, space: ParameterSpace) -> Array:
        if not self.names or (space.lower > space.upper).any():
            return np.zeros((int(not self.names), len(self.names)))
        probes = Parameters(self.names, space).probes(12)
        return feasible(_rough_scaling(space, probes[0]), probes) if space.constraints else probes

    def _place(self, share: Array, size: Array) -> Array:
        """Place points at a `share` of the way across the box, or within `size` if it is open."""
        lower = self.box.lower
        upper = self.box.upper
        free = size * (2 * share - 1)
        low = np.nan_to_num(lower, neginf=0.0)
        high = np.nan_to_num(upper, posinf=0.0)
        depth = np.where(size > 0, size * share, 1.0)
        return np.select(
            [np.isfinite(upper - lower), (lower < free) & (free < upper), np.isfinite(lower)],
            [low + share * (high - low), free, low + depth * np.maximum(1e-3 * np.abs(low), 1)],
            high - depth * np.maximum(1e-3 * np.abs(high), 1),
        )


def generous(box: ParameterSpace) -> Array:
    """Mark the finite bounds that reach far beyond the probes of an unbounded parameter."""
    width = box.upper - box.lower
    return np.isfinite(width) & (width > _GENEROUS)


def _rough_scaling(space: ParameterSpace, point: Array) -> Scaling:
    width = space.upper - space.lower
    scale = np.where(np.isfinite(width) & (width > 0), width, np.maximum(np.abs(point), 1.0))
    return Scaling(space, np.diag(10 / scale))


def _near_zero(space: ParameterSpace) -> Array:
    """Give some points of the space that are as small as it allows, whatever its bounds."""
    size = len(space.lower)
    points = space.clip(np.random.default_rng(0).normal(size=(12, size)))
    moved, inside = Scaling(space, np.eye(size)).repair(points)
    return moved[inside]


def completed(starts: Array, space: ParameterSpace, default: Array) -> Array:
    """Fill the gaps in a user's starts, and refuse those outside the parameter space."""
    filled = np.where(np.isnan(starts), default, starts)
    scaling = _rough_scaling(space, default)
    moved, inside = scaling.repair(filled)
    # A start that is rounded, or incomplete, may miss a constraint.
    far = np.abs(np.nan_to_num(moved - starts)) > 0.01 * scaling.scale
    if (
        bad := ~inside
        | (far.any(axis=1) & ~np.isnan(starts).any(axis=1))
        | (space.clip(filled) != filled).any(axis=1)
    ).any():
        raise InputError(
            f"start {starts[bad.argmax()].tolist()} is outside the bounds or constraints."
        )
    return moved


def spread_over(box: ParameterSpace, point: Array, count: int) -> Array:
    """Give fixed points: half all over the box, and half within a few times a point's own size."""
    rng = np.random.default_rng(0)
    share = (rng.random((count, len(point))).argsort(axis=0) + 0.5) / count  # a Latin hypercube
    size = np.where(point == 0, 1.0, np.abs(point)) * np.geomspace(1.5, 30, count)[:, None]
    near = ParameterSpace(
        np.maximum(box.lower, np.minimum(-size, box.upper - size)),
        np.minimum(box.upper, np.maximum(size, box.lower + size)),
    )
    whole = np.isfinite(box.upper - box.lower) & (np.arange(count) % 2 == 0)[:, None]
    low = np.where(whole, box.lower, near.lower)
    high = np.where(whole, box.upper, near.upper)
    return low + share * (high - low)


def magnitudes(box: ParameterSpace) -> Array:
    """Give points at every order of magnitude from zero, or from the nearest corner of the box."""
    rungs = 10.0 ** np.arange(-12, 13)[:, None]
    return np.unique(box.clip(box.clip(0 * box.pinned) + np.vstack([-rungs, [0], rungs])), axis=0)


def _read_pair(name: str, pair: object) -> tuple[float, float]:
    """Check one parameter's ``(lower, upper)``, in which None means unbounded."""
    ends = []
    if isinstance(pair, tuple | list | np.ndarray) and checks.shape(pair) == (2,):
        ends = list(pair)
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise InputError(f"bounds[{name!r}] must be two numbers, (lower, upper), not {pair!r}.")
    lower = -np.inf if ends[0] is None else float(ends[0])
    upper = np.inf if ends[1] is None else float(ends[1])
    if lower > upper:
        raise InputError(
            f"bounds[{name!r}] is in the wrong order: the lower bound {lower:g} is "
            f"above the upper bound {upper:g}. Write ({upper:g}, {lower:g})."
        )
    if not (lower <= upper and lower < np.inf and upper > -np.inf):
        raise InputError(
            f"bounds[{name!r}] is {pair!r}, which contains no number. "
            "Use float('inf') for a side that is unbounded."
        )
    return lower, upper


@dataclass(frozen=True)
class Finite:
    """Wraps a function of the parameters, and refuses NaN and infinity among its values.

    Two kinds of point take the nearest finite value towards the middle instead. One is on or past
    the edge of the parameter space, so that ``log(p)`` may have the bounds (0, 1). The other is so
    far out that the function overflows, as ``exp(b)`` does. A moment that jumps to an infinite
    violation rejects its point.
    """

    function: Batched
    parameters: Parameters
    labels: Sequence[str]
    axis: int  # of the result, along which the labels run
    equality: Array | None = None  # of each label, where the values are the moments' rows

    def __call__(self, points: Array) -> Array:
        """Evaluate the function."""
        values = self.function(points)
        if not values.size or (values.max() < _LARGEST and values.min() > -_LARGEST):
            return values
        failed = np.flatnonzero(~(_sizes(values) < _LARGEST))
        nearest, excused = self._retreat(points[failed])
        if excused.all():
            values = values.copy()
            values[failed] = nearest
            return values
        clips = self.equality is not None and not np.isnan(values[failed[~excused]]).any()
        if clips and _sizes(self.function(self.parameters.probes(12))).min() < _LARGEST:
            values = values.copy()
            values[failed] = np.where(
                excused[:, None, None], nearest, self._clipped(values[failed])
            )
            return values
        first = failed[excused.argmin()]
        bad = np.argwhere(~(np.abs(values[first]) < _LARGEST))[0]
        value = values[first][tuple(bad)]
        where = f" at {self.parameters.describe(points[first])}" if points.shape[1] else ""
        raise InputError(
            f"{self.labels[bad[self.axis - 1]]!r} is {'NaN' if np.isnan(value) else f'{value:g}'}"
            f"{where}. It must be finite for every row and all parameter values within the "
            "bounds: look for missing values in the data, or narrow the bounds."
        )

    def _clipped(self, values: Array) -> Array:
        """Make an infinite violation huge in every row, so that no variance hides it."""
        assert self.equality is not None
        violated = np.where(self.equality[:, None], np.abs(values), values) >= _LARGEST
        return np.where(violated.any(axis=2, keepdims=True), _HUGE, values.clip(-_HUGE, _HUGE))

    def _retreat(self, points: Array) -> tuple[Array, Array]:
        """Bisect towards the middle. Give the last finite values, and which points may use them."""
        space = self.parameters.space
        middle = self.parameters.interior
        ray = points - middle
        values = self.function(middle + (1 - 1e-10) * ray).copy()
        good = np.where(_sizes(values) < _LARGEST, 1 - 1e-10, 1e-20)  # shares of the ray
        bad = np.ones(len(points))

        def overflows() -> Array:
            return (_sizes(values) > 1e60) & (_sizes(values) < _LARGEST)

        while len(todo := np.flatnonzero((bad > good * (1 + 2e-10)) & ~overflows())):
            share = np.sqrt(good[todo] * bad[todo])
            trial = self.function(middle + share[:, None] * ray[todo])
            finite = _sizes(trial) < _LARGEST
            values[todo[finite]] = trial[finite]
            good[todo[finite]] = share[finite]
            bad[todo[~finite]] = share[~finite]
        beyond = middle + (1 + 1e-6) * bad[:, None] * ray
        outside = ~space.contains(beyond, 1e-3 * (1 + np.abs(middle)))
        return values, overflows() | (outside & (_sizes(values) < _LARGEST))


def _sizes(values: Array) -> Array:
    return np.abs(values).reshape(len(values), -1).max(axis=1)
