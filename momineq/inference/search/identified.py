"""The range of some functions over the points where some residuals hold."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...numerics.base import Array
from ...numerics.budget import record_nonconvergence, while_calls_last
from ...numerics.search.inversion import FAR
from ...numerics.search.sizes import Largest, SumOfSquares
from ...numerics.search.starts import feasible, limits, spread_out
from ...numerics.search.trust_region import Search, TrustRegion, heights
from ...numerics.solvers.least_squares import minimise_squares
from ...numerics.space import ParameterFunction, Scaling
from ..estimate import IdentifiedInterval
from .critical import fixed_critical_value
from .ends import EndsSearch
from .source import Residuals

# The search first allows loose violations, and then tight ones. These are in standard errors.
_LOOSE = 0.05  # the violation that is allowed at first
_LOOSE_TOLERANCE = 5e-3  # of the search at that level
_TIGHT = 1e-4  # the violation that is allowed in the end
_TIGHT_TOLERANCE = 1e-6  # of the search at that level
_SPARING = 1e-3  # the same, where each point calls the user's function
_FURTHER_RUNS = 4  # the most extra runs of a search that is still gaining
_LONG = 100.0  # search units: a set that reaches farther is checked for having no end
_INSIDE = 1e-11  # a sum of squared violations that counts as none
_RIVAL = 0.2  # a search that is behind by less at the loose level goes on to the tight one


def smooth_ranges(
    source: Residuals,
    equality: Array,
    scaling: Scaling,
    targets: Sequence[ParameterFunction],
    members: Array,
) -> list[IdentifiedInterval]:
    """Find each function's range over the set where smooth residuals hold.

    Each end starts from the farthest of the set's known `members`. It moves out while small
    violations are allowed, and then steps back into the set.
    """
    region = TrustRegion(source, scaling)
    measure = SumOfSquares(equality)
    signed = [each for target in targets for each in (-target, target)]
    units = np.repeat([scaling.unit(each, members) for each in targets], 2)
    bounds = np.ravel([limits(scaling, each, members[0]) for each in targets])
    bounds *= np.tile([-1, 1], len(targets))
    tops = np.array([_values(each, members).max() for each in signed])
    usual = np.array([_values(each, members[:1])[0] for each in signed])
    far = FAR * np.maximum(units, np.abs(np.nan_to_num(usual, neginf=0)) / 100)
    endless = np.where(bounds < np.inf, np.inf, tops + far)

    def begin(j: int, points: Array, count: int, apart: float) -> list[Search]:
        depth = -_values(signed[j], points)
        chosen = spread_out(points, depth, scaling, count, apart)
        starts = points[chosen[np.isfinite(depth[chosen])]]
        searches = [Search(each, measure, signed[j], _LOOSE, units[j]) for each in starts]
        for search in searches:
            search.ceiling = endless[j]
        return searches

    def run(groups: Sequence[Sequence[Search]], tolerance: float, is_new: bool) -> None:
        searches = [each for group in groups for each in group]
        if is_new:
            region.start(searches)
        region.run(searches, tolerance)

    loose_tolerance = _LOOSE if source.nearness else _LOOSE_TOLERANCE
    in_set = members
    is_improving = False
    with while_calls_last():
        # Go out at the loose level: from the farthest member, and again from distant points.
        first = [begin(j, members, 1, 0.0) for j in range(len(signed))]
        run(first, loose_tolerance, is_new=True)
        others = np.vstack([members, *(each.point for group in first for each in group)])
        restarts: list[list[Search]] = [[] for _ in signed]
        for j, group in enumerate(first):
            if not group or group[0].height > min(bounds[j] - 1e-9 * units[j], endless[j]):
                continue
            apart = np.linalg.norm((others - group[0].point) @ scaling.inverse.T, axis=1)
            least = max(np.median(apart) / 2, 1.0)
            restarts[j] = begin(j, others[apart > least], source.effort.starts - 1, least)
            for search in restarts[j]:
                region.follow(search, group[0])
        run(restarts, loose_tolerance, is_new=True)

        # Take the best searches on to the tight level.
        best = [_rivals(region, [*one, *more]) for one, more in zip(first, restarts, strict=True)]
        searches = [each for group in best for each in group]
        for search in searches:
            search.level = _TIGHT
            search.price *= _TIGHT / _LOOSE
            search.radius = max(search.radius, 1.0)
            search.leader = None
        before = np.array([each.height for each in searches])
        run(best, _TIGHT_TOLERANCE if not source.nearness else _SPARING, is_new=False)
        for _ in range(_FURTHER_RUNS):  # a set with no end may take many steps to show it
            region.run([each for each in searches if each.is_improving], _TIGHT_TOLERANCE)
        if searches:
            in_set = np.vstack([members, _into_the_set(region, source, equality, searches)])
            gains = (np.array([each.height for each in searches]) - before) / [
                each.unit for each in searches
            ]
            is_improving = any(gains[[each.is_improving for each in searches]] > 1)
        # Check whether the ends that no bound limits are infinite.
        for j in np.flatnonzero(bounds == np.inf).tolist():
            point = in_set[_values(signed[j], in_set).argmax()]
            leaps = _leaps(source, equality, scaling, signed[j], point, usual[j], endless[j])
            in_set = np.vstack([in_set, *leaps])
    if is_improving:
        record_nonconvergence()

    ends = []
    for j, target in enumerate(signed):
        values = _values(target, in_set)
        height = values.max()
        point = in_set[values.argmax()]
        if height > endless[j]:
            height = np.inf
            point = members[0]
        elif height > bounds[j] - 1e-9 * units[j]:
            height = bounds[j]
        ends.append((np.nan if height == -np.inf else float(height), point))
    return [
        IdentifiedInterval(-lower + 0.0, upper, np.array([left, right]))
        for (lower, left), (upper, right) in zip(ends[::2], ends[1::2], strict=True)
    ]


def _leaps(
    source: Residuals,
    equality: Array,
    scaling: Scaling,
    target: ParameterFunction,
    point: Array,
    origin: float,
    endless: float,
) -> list[Array]:
    """Follow a long, curved set by holding the target ever farther out, and solving for the rest.

    Along ``a * b = 1``, the trust region's steps shrink before they show that there is no end.
    """
    points: list[Array] = []
    if target.slope is None:
        return points
    distance = _values(target, point[None])[0] - origin
    if not distance > _LONG * scaling.unit(target, point[None]):
        return points
    while origin + distance <= endless:
        distance *= 3
        section = scaling.within([target.equals(origin + distance)])
        if not (section.size and len(start := feasible(section, point[None]))):
            break
        (point, *_), values = minimise_squares(
            lambda at, _: source.values(at), start[:1], equality, section, step=1e-7, goal=1e-16
        )
        if not values[0] < _INSIDE:
            break
        points.append(point)
    return points


def _values(target: ParameterFunction, points: Array) -> Array:
    """Evaluate a function that is to be maximised, with minus infinity in place of NaN."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(target(points), nan=-np.inf, neginf=-np.inf).clip(max=1e100)


def _rivals(region: TrustRegion, searches: Sequence[Search]) -> list[Search]:
    """Keep the searches for one end that are about the highest, and apart from each other."""
    inside = [each for each in searches if each.size < 2 * _LOOSE] or list(searches[:1])
    kept: list[Search] = []
    for search in sorted(inside, key=lambda each: -each.height):
        is_new = not any(region.has_met(search, each) for each in kept)
        if is_new and (not kept or search.height > kept[0].height - _RIVAL * search.unit):
            kept.append(search)
    return kept


def _into_the_set(
    region: TrustRegion, source: Residuals, equality: Array, searches: Sequence[Search]
) -> Array:
    """Remove the violations that are left. Give the points for which that works."""
    slopes = np.array([each.model.slopes for each in searches]) @ region.scaling.inverse
    points, values = minimise_squares(
        lambda at, _: source.values(at),
        np.array([each.point for each in searches]),
        equality,
        region.scaling,
        step=1e-5,
        tolerance=1e-10,
        goal=1e-16,
        iterations=20,
        derivatives=(lambda _, index: slopes[index]) if source.nearness else None,
    )
    # Rounding leaves violations at a point so far away that it shows the set to have no end.
    is_endless = heights(searches, points) > [each.ceiling for each in searches]
    return points[(values < _INSIDE) | (is_endless & (values < _LOOSE**2))]


def rough_ranges(
    source: Residuals,
    equality: Array,
    scaling: Scaling,
    targets: Sequence[ParameterFunction],
    members: Array,
) -> list[IdentifiedInterval]:
    """Find each function's range over the set where step-function residuals hold.

    That is the confidence set of a test that compares one plus the largest residual with one.
    """

    def lifted(points: Array) -> Array:
        values = source.values(points)
        return 1 + np.hstack([values, -values[:, equality]])

    rows = Residuals(lifted, source.effort)
    measure = Largest(np.zeros(len(equality) + equality.sum(), dtype=bool))
    critical = fixed_critical_value(rows, measure, 1 + 1e-9)
    search = EndsSearch(
        critical, scaling, targets, np.full((len(targets), 2), FAR), is_estimate=True
    )
    intervals = []
    for target, searched in zip(targets, search.run(members, members[:1]), strict=True):
        known = IdentifiedInterval.of(target, np.vstack([members, searched.image.accepted]))
        ends = [known.lower, known.upper, *np.ravel(searched.image.pieces).tolist()]
        points = np.where(np.isinf([[min(ends)], [max(ends)]]), members[0], known.points)
        intervals.append(IdentifiedInterval(min(ends), max(ends), points))
    return intervals
