"""A trust-region search that moves many points at once to a level of a statistic.

A search maximises a function among the points where the statistic's root, its `Size`, is at most a
level. With no function it minimises the size. Each step solves one `StepProgram`, and all searches
step together, so that a round evaluates the model at one batch of points. The method is sequential
quadratic programming: Nocedal and Wright, "Numerical Optimization", chapter 18.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..base import Array, nonzero
from ..space import ParameterFunction, Scaling
from ..tangent import Tangent
from .pool import Pool
from .sizes import Reading, Size
from .step import LinearModel, Step, StepProgram, Walls

_FIRST_CURVATURE = 0.01  # times the identity, before a search has learnt any curvature
_LONG = 30.0  # units: over longer steps the differences lengthen too, or rounding would spoil them
_SHORT = 1e-2  # units: the longest usual difference of a smooth target
_ON_A_BOUND = 1e-6  # units: a point this near a bound is moved onto it
_CLEARLY_REJECTED = 5.0  # a least size above this is sought less closely
_MET = 1.0  # units: a search this near a known solution would only repeat it


class Source(Protocol):
    """What gives the moments and their slopes. Lengths are in units of about a standard error."""

    step: float  # of a finite difference
    reuse: float  # slopes serve within this distance of where they were taken
    rounds: int  # the most steps in one run
    nearness: float  # a search has met its leader at this share of their first distance
    is_rough: bool  # the moments step
    holds_errors: bool  # a reading that is `like` another keeps that one's standard errors

    def read(self, points: Array, like: Sequence[Reading] | None = None) -> list[Reading]:
        """Read the moments at each point."""

    def slopes(
        self,
        points: Array,
        readings: Sequence[Reading],
        duals: Array,
        scaling: Scaling,
        step: float,
    ) -> Array:
        """Differentiate the t values: (points, moments, size). `duals` are their multipliers."""


class Search:
    """One point on its way to the greatest `target` within `level`, or else to the least size.

    `unit` is the target's usual change over a unit step. A search stops once the target passes
    `ceiling`, or once it comes near its `leader`, another search, and does no better.
    """

    model: LinearModel
    size: float
    multipliers: Array | None

    def __init__(
        self,
        point: Array,
        measure: Size,
        target: ParameterFunction | None = None,
        level: float = 0.0,
        unit: float = 1.0,
    ) -> None:
        self.point = point
        self.measure = measure
        self.target = target
        self.level = level
        self.unit = unit
        self.ceiling = np.inf
        self.leader: Search | None = None
        self.first_gap = 0.0  # its distance from the leader at the start
        self.height = 0.0  # the target's value
        self.first_height = 0.0
        self.radius = 2.0
        self.price = 2.0
        self.curvature = np.zeros((0, 0))
        self.slopes_point = point  # where the slopes were taken
        self.is_stalled = False  # its last round of kicks did not move it
        self.is_improving = False  # its last run ended before it had converged

    def read(self, reading: Reading) -> None:
        """Measure the size at a reading."""
        self.size, self.multipliers = self.measure.measure(reading)

    def branch(self, measure: Size, level: float, radius: float) -> Search:
        """Copy the search, to go on from here by another measure."""
        other = copy.copy(self)
        other.measure = measure
        other.level = level
        other.radius = radius
        other.leader = None
        other.read(self.model.reading)
        return other

    def plan(self) -> Step | None:
        """Solve for the next step."""
        level = self.size if self.target is None else self.level
        program = StepProgram(self.model, self.measure, level, self.radius, self.curvature)
        return program.at_price(0.0) if self.target is None else program.to_level(self.price)

    @property
    def merit(self) -> float:
        """The target in units, less any size above the level."""
        return self.height / self.unit - max(self.size - self.level, 0.0)

    @property
    def rate(self) -> float:
        """About how much the target gains for each further unit of the level."""
        steps = np.clip(max(self.size, self.level, 1e-3) / max(self.price, 1e-12), 0.3, 20)
        return float(steps * np.linalg.norm(self.model.gradient))


class TrustRegion:
    """Moves searches over the space of `scaling`."""

    def __init__(self, source: Source, scaling: Scaling) -> None:
        self.source = source
        self.scaling = scaling
        self._pool = Pool(scaling) if source.is_rough else None

    def read(self, points: Array, like: Sequence[Reading] | None = None) -> list[Reading]:
        """Read the moments at each point."""
        readings = self.source.read(points, like)
        if self._pool:
            for point, reading in zip(points, readings, strict=True):
                self._pool.add(point, reading.t * _errors(reading))
        return readings

    def start(self, searches: Sequence[Search]) -> None:
        """Read the moments and their slopes where some new searches stand."""
        if not searches:
            return
        points = np.array([each.point for each in searches])
        distinct, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
        place = place.ravel()  # NumPy 2.0.0 gives it two axes
        readings = self.read(distinct)
        for search, j in zip(searches, place, strict=True):
            search.read(readings[j])
        slopes = self._slopes([searches[j] for j in first], readings)
        walls = self._walls(distinct)
        for search, j, height in zip(searches, place, heights(searches, points), strict=True):
            search.height = search.first_height = height
            search.curvature = _FIRST_CURVATURE * np.eye(self.scaling.size)
            search.model = LinearModel(readings[j], slopes[j], self._gradient(search), walls[j])

    def move(self, search: Search, point: Array, reading: Reading) -> None:
        """Put a search at a point that has been read."""
        search.point = search.slopes_point = point
        search.height = heights([search], point[None])[0]
        search.read(reading)
        (slopes,) = self._slopes([search], [reading])
        (walls,) = self._walls(point[None])
        search.model = LinearModel(reading, slopes, self._gradient(search), walls)

    def turned(self, search: Search, like: Search, radius: float) -> Search:
        """Copy a search, to go on from where it is towards another one's target."""
        other = search.branch(search.measure, search.level, radius)
        other.target = like.target
        other.unit = like.unit
        other.ceiling = like.ceiling
        other.height = other.first_height = heights([other], other.point[None])[0]
        other.model = replace(other.model, gradient=self._gradient(other))
        return other

    def follow(self, search: Search, leader: Search) -> None:
        """Let a search stop once it comes near another, and take long steps until then."""
        search.leader = leader
        search.first_gap = self.distance(search.point, leader.point)
        search.radius = max(search.radius, search.first_gap / 4)

    def renew(self, searches: Sequence[Search]) -> None:
        """Make the standard errors exact where some searches stand, if the source held them."""
        if not self.source.holds_errors or not searches:
            return
        readings = self.read(np.array([each.point for each in searches]))
        for search, reading in zip(searches, readings, strict=True):
            old = search.model.reading.errors
            assert old is not None
            slopes = search.model.slopes * (old / reading.errors)[:, None]
            search.model = replace(search.model, reading=reading, slopes=slopes)
            search.read(reading)

    def run(self, searches: Sequence[Search], tolerance: float) -> None:
        """Move the searches until no step promises more than `tolerance` units."""
        going = list(searches)
        for search in going:
            search.is_improving = False
        rounds = self.source.rounds
        for turn in range(rounds):
            planned = [(each, step) for each in going if (step := self._sure(each, tolerance))]
            going = [search for search, _ in planned]
            if not going:
                return
            if turn <= rounds - rounds // 4:
                before = {search: search.merit for search in going}
            self._take(planned)
        for search in going:
            has_gained = search.merit > before[search] + 10 * tolerance
            search.is_improving = has_gained and self._next(search, 10 * tolerance) is not None

    def distance(self, point: Array, other: Array) -> float:
        """Give the distance between two points, in units."""
        return float(np.linalg.norm(self.scaling.inverse @ (point - other)))

    def has_met(self, search: Search, other: Search) -> bool:
        """Say whether a search is so near another that it would only repeat that one's steps."""
        is_behind = search.target is not None or search.size >= other.size
        near = max(_MET, self.source.nearness * search.first_gap)
        return is_behind and self.distance(search.point, other.point) < near

    def placed(self, points: Array) -> tuple[Array, Array]:
        """Move points into the space, and onto any bound that they all but touch."""
        space = self.scaling.space
        near = _ON_A_BOUND * self.scaling.scale
        points = np.where(points - space.lower < near, space.lower, points)
        points = np.where(space.upper - points < near, space.upper, points)
        return self.scaling.repair(points)

    def _sure(self, search: Search, tolerance: float) -> Step | None:
        """Plan the next step. Before giving up above the level, try again with fresh slopes."""
        step = self._next(search, tolerance)
        is_above = search.target is not None and search.size > search.level + tolerance
        if step or not is_above or search.slopes_point is search.point or self._is_over(search):
            return step
        self.move(search, search.point, search.model.reading)
        return self._next(search, tolerance)

    def _is_over(self, search: Search) -> bool:
        """Say whether a search has no need to go on, whatever its slopes."""
        if search.height > search.ceiling or (search.target is None and not search.size):
            return True
        return search.leader is not None and self.has_met(search, search.leader)

    def _next(self, search: Search, tolerance: float) -> Step | None:
        """Plan a search's next step, or give None if it is finished."""
        if self._is_over(search):
            return None
        length = float(np.linalg.norm(search.model.gradient))
        steepness = max(length / search.unit, 1.0)  # large near a pole of the target
        if search.radius * steepness < tolerance:
            return None
        if (step := search.plan()) is None:  # a face may lie beyond the box
            search.radius = 4 * search.radius + 0.5
            if (step := search.plan()) is None:
                return None
        travelled = abs(search.height - search.first_height) / search.unit
        gain = abs(search.model.gradient @ step.move) / (length or 1.0) * steepness
        is_top = gain <= tolerance * max(1.0, travelled / 10)
        allowed = min(tolerance, (search.level or search.size) / 2) / 2
        if search.target is None:
            allowed *= max(1.0, search.size / _CLEARLY_REJECTED) ** 2
        is_level = abs(search.size - step.size) < max(allowed, 1e-9)
        return None if is_top and is_level and search.measure.holds(search.multipliers) else step

    def _take(self, planned: Sequence[tuple[Search, Step]]) -> None:
        """Try each step, keep those that are good enough, and take new slopes where needed."""
        searches = [search for search, _ in planned]
        moves = np.array([step.move for _, step in planned])
        here = np.array([each.point for each in searches])
        points, inside = self.placed(here + moves @ self.scaling.basis.T)
        points[~inside] = here[~inside]
        readings = self.read(points, [each.model.reading for each in searches])
        reached = np.where(inside, heights(searches, points), np.nan)
        walls = self._walls(points)
        stale = []
        for j, (search, step) in enumerate(planned):
            before = search.model
            is_fresh = search.slopes_point is search.point
            size, multipliers = search.measure.measure(readings[j])
            is_kept, is_poor = self._judge(search, step, size, reached[j], is_fresh)
            if is_kept:
                search.point = points[j]
                search.height = reached[j]
                search.price = step.price
                search.model = replace(before, reading=readings[j], walls=walls[j])
                search.size = size
                search.multipliers = multipliers
            drift = self.distance(search.point, search.slopes_point)
            if (drift > self.source.reuse or (is_poor and drift)) and not self._is_over(search):
                stale.append((search, step, before))
            elif not drift:
                search.slopes_point = search.point
        self._relinearise(stale)

    def _judge(
        self, search: Search, step: Step, size: float, height: float, is_fresh: bool
    ) -> tuple[bool, bool]:
        """Compare a step's gain with the model's prediction, and resize the trust region.

        Return whether the step is kept, and whether it gained under a tenth of the prediction.
        """
        pull = step.price / (np.linalg.norm(search.model.gradient) or 1.0)
        promised = (search.size**2 - step.size**2) / 2 + pull * search.model.gradient @ step.move
        gained = (search.size**2 - size**2) / 2 + pull * (height - search.height)
        ratio = gained / promised if promised > 0 else 0.5
        if np.isnan(gained):
            ratio = -np.inf
        if search.target is not None:
            is_far_out = size > max(search.level + 1.5, search.size)
            if is_far_out or size > search.size > search.level + 0.3:
                ratio = min(ratio, -2.0)  # no price excuses this

        length = float(np.abs(step.move).max())
        is_poor = ratio < 0.1
        if is_poor and is_fresh:
            search.radius = min(search.radius, 2 * length) / (2 if ratio > -1 else 4)
        elif ratio > 0.6:
            search.radius = max(search.radius, (4 if ratio > 0.95 else 2) * length)
        if length > _LONG / 3 and ratio > 0.6:
            bent = step.move @ search.curvature @ step.move
            search.curvature = search.curvature * np.clip(2 * (size - step.size) / bent, 0.05, 1)
        # An end may lose a little for a step, since the next one returns to a curved boundary.
        return bool(ratio > (0 if search.target is None else -1)), bool(is_poor)

    def _relinearise(self, stale: Sequence[tuple[Search, Step, LinearModel]]) -> None:
        """Take new slopes, and learn the curvature from their change."""
        if not stale:
            return
        searches = [each[0] for each in stale]
        slopes = self._slopes(searches, [each.model.reading for each in searches])
        for (search, step, before), new_slopes in zip(stale, slopes, strict=True):
            search.model = new = replace(
                search.model, slopes=new_slopes, gradient=self._gradient(search)
            )
            move = self.scaling.inverse @ (search.point - search.slopes_point)
            search.slopes_point = search.point
            pull = step.price / (np.linalg.norm(before.gradient) or 1.0)
            change = step.multipliers @ (new.slopes - before.slopes)
            change += step.wall_multipliers @ (new.walls.normals - before.walls.normals)
            change -= pull * (new.gradient - before.gradient)
            if step.size > 1e-4 and move @ move > 1e-12:
                search.curvature = _damped_bfgs(search.curvature, move, change / step.size)

    def _slopes(self, searches: Sequence[Search], readings: Sequence[Reading]) -> Array:
        """Give the slopes of each search's t values: (searches, moments, size).

        They are regressed on the pool of points if there is one, and else come from the source.
        """
        if self._pool:
            pairs = zip(searches, readings, strict=True)
            return np.array([self._regressed(self._pool, *pair) for pair in pairs])
        count = len(readings[0].t)
        points = np.array([each.point for each in searches])
        duals = np.array(
            [np.zeros(count) if each.multipliers is None else each.multipliers for each in searches]
        )
        steps = np.array([self._difference(each) for each in searches])
        slopes = np.empty((len(points), count, self.scaling.size))
        for step in np.unique(steps):
            these = np.flatnonzero(steps == step)
            their_readings = [readings[j] for j in these.tolist()]
            slopes[these] = self.source.slopes(
                points[these], their_readings, duals[these], self.scaling, step
            )
        return slopes

    def _regressed(self, pool: Pool, search: Search, reading: Reading) -> Array:
        """Take slopes from the pool, with new points where it has too few."""
        if len(points := pool.wanted(search.point, self._difference(search))):
            self.read(points, [reading] * len(points))
        errors = _errors(reading)
        return pool.slopes(search.point, reading.t * errors) / errors[:, None]

    def _difference(self, search: Search) -> float:
        return self.source.step * max(1.0, search.radius / _LONG)

    def _gradient(self, search: Search) -> Array:
        """Give the gradient of a search's target, in units. It is zero if there is no target."""
        target = search.target
        if target is None:
            return np.zeros(self.scaling.size)
        if target.slope is not None:
            return target.slope @ self.scaling.basis
        if target.is_rough():
            tangent = Tangent.at(target, self.scaling, search.point)
            return np.zeros(self.scaling.size) if tangent is None else tangent.gradient
        with np.errstate(all="ignore"):
            slopes = self.scaling.slopes(
                lambda points: target(points)[:, None],
                search.point[None],
                np.array([[search.height]]),
                min(self.source.step, _SHORT) * max(1.0, search.radius / _LONG),
            )
        return np.nan_to_num(slopes[0, 0], posinf=0.0, neginf=0.0).clip(-1e100, 1e100)

    def _walls(self, points: Array) -> list[Walls]:
        distances, normals, equality = self.scaling.linearise(points)
        normals = np.broadcast_to(normals, (len(points), *normals.shape[1:]))
        return [Walls(*each, equality) for each in zip(distances, normals, strict=True)]


def heights(searches: Sequence[Search], points: Array) -> Array:
    """Give each search's target at its own point. It is zero where there is no target."""
    values = np.zeros(len(points))
    with np.errstate(all="ignore"):
        for j, search in enumerate(searches):
            if search.target is not None:
                values[j] = search.target(points[j : j + 1])[0]
    return values.clip(-1e100, 1e100)


def _errors(reading: Reading) -> Array:
    return np.ones_like(reading.t) if reading.errors is None else nonzero(reading.errors)


def _damped_bfgs(curvature: Array, move: Array, change: Array) -> Array:
    """Update a curvature by Powell's rule, which keeps it positive."""
    bent = curvature @ move
    old = move @ bent
    new = move @ change
    if not np.isfinite(new) or old <= 0:
        return curvature
    if new < 0.2 * old:
        change = bent + 0.8 * old / (old - new) * (change - bent)
    return curvature + np.outer(change, change) / (move @ change) - np.outer(bent, bent) / old
