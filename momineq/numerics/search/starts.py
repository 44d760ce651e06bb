"""Starting points for searches over a space."""

from dataclasses import replace

import numpy as np

from ..base import Array, Batched, nonzero
from ..solvers.lp import LinearProgram
from ..space import Constraint, ParameterFunction, ParameterSpace, Scaling

_TINY = 1e-9  # in units: a constraint with no more room than this binds
_BLURRED = 1e-6  # share of a point's size, by which a repair may miss a constraint


def scatter(
    scaling: Scaling, centres: Array, count: int, rng: np.random.Generator, far: bool = True
) -> Array:
    """Draw points of the space: most near the centres, some far, some anywhere in the box."""
    space = scaling.space
    direction = rng.standard_normal((count, scaling.size))
    direction /= nonzero(np.linalg.norm(direction, axis=1, keepdims=True))
    radius = np.where(
        rng.random(count) < 0.8,
        rng.uniform(0.5, 7, count),
        np.exp(rng.uniform(1, 14 if far else 3.5, count)),
    )
    points = (
        centres[np.arange(count) % len(centres)] + (radius[:, None] * direction) @ scaling.basis.T
    )
    finite = np.isfinite(space.lower) & np.isfinite(space.upper)
    anywhere = count // 6
    points[:anywhere, finite] = (
        rng.uniform(0, 1, (anywhere, finite.sum())) * (space.upper[finite] - space.lower[finite])
        + space.lower[finite]
    )
    points, inside = scaling.repair(points)
    return points[inside]


def spread_out(
    points: Array, score: Array, scaling: Scaling, count: int, apart: float = 1.0
) -> Array:
    """Choose up to `count` points with low scores that are `apart` units from each other."""
    chosen: list[int] = []
    score = np.minimum(score, 1e300)
    while len(chosen) < count and len(score) and score.min() < np.inf:
        chosen.append(int(score.argmin()))
        distance = np.linalg.norm((points - points[chosen[-1]]) @ scaling.inverse.T, axis=1)
        score = np.where(distance <= apart, np.inf, score)
    return np.array(chosen, dtype=int)


def far_apart(points: Array, scaling: Scaling, count: int, apart: float = 1.0) -> Array:
    """Keep the first point, and then each time the one farthest from those kept."""
    chosen = [0]
    distance = np.full(len(points), np.inf)
    while len(chosen) < count:
        steps = (points - points[chosen[-1]]) @ scaling.inverse.T
        distance = np.minimum(distance, np.linalg.norm(steps, axis=1))
        if distance.max() <= apart:
            break
        chosen.append(int(distance.argmax()))
    return points[np.sort(chosen)]


def separate_valleys(score: Batched, points: Array, scaling: Scaling, room: float) -> Array:
    """Keep one point from each local minimum whose score is within `room` of the best.

    Two points belong to different minima if the score rises on the line between them.
    """
    points = far_apart(points, scaling, 30)
    values = score(points)
    kept = [0]
    for i in np.flatnonzero(values <= values.min() + room):
        if i:
            j = kept[
                np.linalg.norm((points[kept] - points[i]) @ scaling.inverse.T, axis=1).argmin()
            ]
            between = points[j] + np.array([[0.19], [0.5], [0.83]]) * (points[i] - points[j])
            inside = scaling.space.contains(between, scaling.scale).all()
            if not inside or score(between).max() > max(values[i], values[j]) + 0.5:
                kept.append(int(i))
    return points[kept]


def beyond_ridges(score: Batched, points: Array, bottom: Array, scaling: Scaling) -> Array:
    """Keep the points from which the score does not fall all the way to `bottom`.

    This is the hill-valley test of Ursem, "Multinational Evolutionary Algorithms".
    """
    lines = points + np.array([0.0, 0.15, 0.5])[:, None, None] * (bottom - points)
    on_lines, inside = scaling.repair(np.vstack(lines))
    scores = np.where(inside, score(on_lines), np.nan).reshape(len(lines), -1)
    return points[~(scores[1:] <= scores[:-1]).all(axis=0)]


def feasible(scaling: Scaling, points: Array) -> Array:
    """Move points into the space, or find others in it. None are returned if it is empty."""
    space = scaling.space
    if not len(points) or (space.lower > space.upper).any():
        return points[:0]
    moved, inside = scaling.repair(points)
    if inside.any() or not scaling.size:
        return moved[inside]
    if not space.is_polyhedron:
        if len(crossings := _crossings(scaling, moved)):
            return crossings
        return scatter(scaling, moved, 500, np.random.default_rng(0))[:10]
    axes = np.diag(scaling.scale)[:, ~space.pinned]
    values, normals, equality = scaling.linearise(moved[:1], axes)
    program = LinearProgram(normals[0], np.where(equality, -values[0], -np.inf), -values[0])
    _, step = program.minimise(np.zeros(axes.shape[1]))
    if step is None:
        return points[:0]
    moved, inside = scaling.repair(moved[:1] + axes @ step)
    return moved[inside]


def _crossings(scaling: Scaling, points: Array) -> Array:
    """Bisect towards points across a curved equality, which may be too flat to have a slope."""
    space = scaling.space
    curved = [each for each in space.constraints if each.equality and each.value.slope is None]
    if len(curved) != 1:
        return points[:0]
    value = curved[0].value
    others = tuple(each for each in space.constraints if each is not curved[0])
    around = scatter(
        Scaling(replace(space, constraints=others), scaling.sensitivity),
        points,
        60,
        np.random.default_rng(0),
    )
    sign = np.sign(value(points[:1]))
    across = around[sign * value(around) <= 0]
    far = across[np.argsort(np.linalg.norm((across - points[0]) @ scaling.inverse.T, axis=1))[:3]]
    near = np.repeat(points[:1], len(far), axis=0)
    halvings = 30 if len(far) else 0
    for _ in range(halvings):
        middle = (near + far) / 2
        crossed = (sign * value(middle) <= 0)[:, None]
        near = np.where(crossed, near, middle)
        far = np.where(crossed, middle, far)
    moved, inside = scaling.repair(far)
    return moved[inside]


def box_limits(space: ParameterSpace, target: ParameterFunction) -> Array:
    """Bound a function over the space's box."""
    if target.slope is None:
        return np.array([-np.inf, np.inf])
    used = target.uses
    terms = np.sort(target.slope[used] * [space.lower[used], space.upper[used]], axis=0)
    return target.constant + terms.sum(axis=1)


def limits(scaling: Scaling, target: ParameterFunction, inside: Array) -> tuple[float, float]:
    """Bound a function over the space, given a point in it. Exact if all is linear."""
    space = scaling.space
    ends = box_limits(space, target)
    if target.slope is not None and space.constraints and space.is_polyhedron and scaling.size:
        values, normals, equality = scaling.linearise(inside[None])
        room = np.maximum(-values[0], 0)
        program = LinearProgram(
            normals[0], np.where(equality, 0.0, -np.inf), np.where(equality, 0.0, room)
        )
        for side, sign in enumerate((1, -1)):
            end = (
                target(inside[None])[0]
                + sign * program.minimise(sign * target.slope @ scaling.basis)[0]
            )
            if np.isfinite(end) and sign * (end - ends[side]) > 1e-7 * scaling.unit(target, inside):
                ends[side] = end
    return float(ends[0]), float(ends[1])


def tightened(scaling: Scaling, points: Array, small: Array) -> ParameterSpace:
    """Turn each linear constraint that binds on the whole space into an equality.

    In a huge box a narrow band looks closed. So `small` are further points in the space, as near
    zero as it allows, which are known more precisely.
    """
    space = scaling.space
    if not space.constraints or not space.is_polyhedron or not scaling.size:
        return space
    axes = np.eye(len(scaling.scale))
    constraints = [each.value for each in space.constraints if not each.equality] + [
        ParameterFunction.linear(sign * axes[j], -sign * bound[j])
        for sign, bound in ((-1, space.lower), (1, space.upper))
        for j in np.flatnonzero(np.isfinite(bound) & ~space.pinned)
    ]
    tight = []
    for constraint in constraints:
        sizes = np.abs(np.asarray(constraint.slope))
        tiny = _TINY * sizes @ scaling.scale
        has_room = (constraint(small) < -_BLURRED * (1 + np.abs(small)) @ sizes).any()
        if has_room or constraint(points).min() <= -tiny:
            continue
        if limits(scaling, constraint, points[0])[0] > -tiny:
            tight.append(Constraint(constraint, True))
    return space.restrict(tight)
