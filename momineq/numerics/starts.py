"""Starting points for searches over a region."""

from __future__ import annotations

import numpy as np

from .base import Array, Batched, nonzero
from .linear import LinearProgram
from .region import Chart, Constraint, Region, Scalar

_HAIR = 1e-9  # in units: a wall with no more room than this binds


def scatter(
    chart: Chart, centres: Array, count: int, rng: np.random.Generator, far: bool = True
) -> Array:
    """Draw points of the region: most near the centres, some far, some anywhere in the box."""
    region = chart.region
    direction = rng.standard_normal((count, chart.size))
    direction /= nonzero(np.linalg.norm(direction, axis=1, keepdims=True))
    radius = np.where(
        rng.random(count) < 0.8,
        rng.uniform(0.5, 7, count),
        np.exp(rng.uniform(1, 14 if far else 3.5, count)),
    )
    points = (
        centres[np.arange(count) % len(centres)] + (radius[:, None] * direction) @ chart.basis.T
    )
    finite = np.isfinite(region.lower) & np.isfinite(region.upper)
    anywhere = count // 6
    points[:anywhere, finite] = (
        rng.uniform(0, 1, (anywhere, finite.sum())) * (region.upper[finite] - region.lower[finite])
        + region.lower[finite]
    )
    points, inside = chart.repair(points)
    return points[inside]


def spread_out(points: Array, score: Array, chart: Chart, count: int, apart: float = 1.0) -> Array:
    """Index up to `count` points of low score that are not close to each other."""
    chosen: list[int] = []
    score = np.minimum(score, 1e300)
    while len(chosen) < count and len(score) and score.min() < np.inf:
        chosen.append(int(score.argmin()))
        distance = np.linalg.norm((points - points[chosen[-1]]) @ chart.inverse.T, axis=1)
        score = np.where(distance <= apart, np.inf, score)
    return np.array(chosen, dtype=int)


def far_apart(points: Array, chart: Chart, count: int) -> Array:
    """Keep the first point, and then each time the one farthest from those kept."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        steps = (points - points[chosen[-1]]) @ chart.inverse.T
        distance = np.minimum(distance, np.linalg.norm(steps, axis=1))
        if distance.max() <= 1:
            break
        chosen.append(int(distance.argmax()))
    return points[np.sort(chosen)]


def separate_valleys(score: Batched, points: Array, chart: Chart, room: float) -> Array:
    """Keep the first point, and others within `room` of the best that a ridge sets apart."""
    points = far_apart(points, chart, 30)
    values, kept = score(points), [0]
    for i in np.flatnonzero(values <= values.min() + room):
        if i:
            j = kept[np.linalg.norm((points[kept] - points[i]) @ chart.inverse.T, axis=1).argmin()]
            between = points[j] + np.array([[0.19], [0.5], [0.83]]) * (points[i] - points[j])
            inside = chart.region.contains(between, chart.scale).all()
            if not inside or score(between).max() > max(values[i], values[j]) + 0.5:
                kept.append(int(i))
    return points[kept]


def feasible(chart: Chart, points: Array) -> Array:
    """Move points into the region, or find others in it. None are returned if it is empty."""
    region = chart.region
    if (region.lower > region.upper).any():
        return points[:0]
    moved, inside = chart.repair(points)
    if inside.any() or not chart.size:
        return moved[inside]
    if not region.is_polyhedron:
        return scatter(chart, moved, 500, np.random.default_rng(0))[:10]
    axes = np.diag(chart.scale)[:, ~region.pinned]
    values, normals, equality = chart.linearise(moved[:1], axes)
    program = LinearProgram(normals[0], np.where(equality, -values[0], -np.inf), -values[0])
    _, step = program.minimise(np.zeros(axes.shape[1]))
    if step is None:
        return points[:0]
    moved, inside = chart.repair(moved[:1] + axes @ step)
    return moved[inside]


def box_limits(region: Region, target: Scalar) -> Array:
    """Bound a function over the region's box."""
    if target.slope is None:
        return np.array([-np.inf, np.inf])
    used = target.uses
    terms = np.sort(target.slope[used] * [region.lower[used], region.upper[used]], axis=0)
    return target.constant + terms.sum(axis=1)


def limits(chart: Chart, target: Scalar, inside: Array) -> tuple[float, float]:
    """Bound a function over the region, given a point in it. Exact if all is linear."""
    region = chart.region
    ends = box_limits(region, target)
    if target.slope is not None and region.constraints and region.is_polyhedron and chart.size:
        values, normals, equality = chart.linearise(inside[None])
        room = np.maximum(-values[0], 0)
        program = LinearProgram(
            normals[0], np.where(equality, 0.0, -np.inf), np.where(equality, 0.0, room)
        )
        for side, sign in enumerate((1, -1)):
            end = (
                target(inside[None])[0]
                + sign * program.minimise(sign * target.slope @ chart.basis)[0]
            )
            if np.isfinite(end) and sign * (end - ends[side]) > 1e-7 * chart.unit(target, inside):
                ends[side] = end
    return float(ends[0]), float(ends[1])


def tightened(chart: Chart, points: Array) -> Region:
    """Turn the walls of a polyhedron that bind all over it into equalities, given points in it."""
    region = chart.region
    if not region.constraints or not region.is_polyhedron or not chart.size:
        return region
    axes = np.eye(len(chart.scale))
    walls = [each.value for each in region.constraints if not each.equality] + [
        Scalar.linear(sign * axes[j], -sign * bound[j])
        for sign, bound in ((-1, region.lower), (1, region.upper))
        for j in np.flatnonzero(np.isfinite(bound) & ~region.pinned)
    ]
    tight = []
    for wall in walls:
        hair = _HAIR * np.abs(np.asarray(wall.slope)) @ chart.scale
        if wall(points).min() > -hair and limits(chart, wall, points[0])[0] > -hair:
            tight.append(Constraint(wall, True))
    return region.restrict(tight)
