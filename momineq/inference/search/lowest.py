"""The points of a space at which a statistic is least, or a test comes nearest to accepting."""

from __future__ import annotations

import numpy as np

from ...numerics.base import Array
from ...numerics.budget import while_calls_last
from ...numerics.search.kicks import by_reading, kick
from ...numerics.search.sizes import Size
from ...numerics.search.starts import scatter, spread_out
from ...numerics.search.trust_region import Search, TrustRegion
from ...numerics.space import Scaling
from .critical import CriticalValue
from .source import Residuals

_DETOURS = 3  # the most detours in a row
_FAR_OUT = 10.0  # a statistic whose root is above this need not be minimised precisely
_RIVAL = 1.0  # a local minimum that is higher by less may make up for it by its critical value


def descend(
    region: TrustRegion,
    source: Residuals,
    measure: Size,
    seeds: Array,
    tolerance: float,
    kept: int = 0,
) -> list[Search]:
    """Minimise the size from the best of some points of the space. The lowest search comes first.

    The first `kept` seeds are starts in any case, since each may lie in a valley of its own.
    """
    effort = source.effort
    scaling = region.scaling
    like = source.read(seeds[:1]) if source.holds_errors else None

    def sizes_at(points: Array) -> Array:
        readings = region.read(points, like and like * len(points)) if len(points) else []
        return np.array([measure.measure(each)[0] for each in readings])

    sizes = sizes_at(seeds)
    if sizes.min() > 0:
        rng = np.random.default_rng(0)
        best = seeds[spread_out(seeds, sizes, scaling, effort.starts)]
        more = scatter(scaling, best, effort.scattered * scaling.size, rng, far=False)
        seeds = np.vstack([seeds, more])
        sizes = np.append(sizes, sizes_at(more))
        chosen = spread_out(seeds, sizes, scaling, effort.starts, apart=2.0)
        required = np.arange(min(kept, 2 * effort.starts, len(seeds)))
        chosen = np.union1d(chosen[: max(effort.starts - len(required), 1)], required)
    else:
        chosen = np.flatnonzero(sizes == 0)[: effort.starts]
    searches = [Search(seeds[j], measure) for j in chosen[np.argsort(sizes[chosen], kind="stable")]]
    for search in searches:
        search.radius = 4.0
    for search in searches[1:]:
        region.follow(search, searches[0])
    region.start(searches)
    with while_calls_last():
        region.run(searches, tolerance)
        region.renew(searches)
    return sorted(searches, key=lambda each: each.size)


def least_size(
    source: Residuals,
    measure: Size,
    scaling: Scaling,
    seeds: Array,
    tolerance: float,
    kept: int = 0,
) -> Array:
    """Give the local minimisers that some seeds lead to, and any better points near the best."""
    region = TrustRegion(source, scaling)
    searches = descend(region, source, measure, seeds, tolerance, kept)
    best = searches[0]
    if source.effort.nearness and not source.effort.kicks and 0 < best.size < _FAR_OUT:
        with while_calls_last():  # a function's slopes are reused, which stops it just short
            region.move(best, best.point, best.model.reading)
            best.leader = None
            region.run([best], tolerance / 20)
    points = np.array([each.point for each in searches])
    if not source.effort.kicks or not searches[0].size:
        return points
    with while_calls_last():
        rng = np.random.default_rng(0)
        rooms = by_reading(lambda at: -measure.measure(at)[0])
        (kicked,) = kick(region, searches[:1], [rooms], rng)
        return np.vstack([kicked, points])
    return points


def most_accepted(critical: CriticalValue, scaling: Scaling, seeds: Array, kept: int = 0) -> Array:
    """Give the points at which a joint test's statistic is least above its critical value."""
    source = critical.source
    tolerance = source.effort.tolerance / 10
    region = TrustRegion(source, scaling)
    searches = descend(region, source, critical.measure, seeds, tolerance, kept)
    points = np.array([each.point for each in searches])
    if not searches[0].size:
        return points[:1]
    sizes = np.array([each.size for each in searches])
    rivals = [searches[j] for j in spread_out(points, sizes, scaling, 3)]
    rivals = [each for each in rivals if each.size < sizes[0] + _RIVAL]
    # From the lowest minima, take detours to higher critical values.
    reached = list(rivals)
    with while_calls_last():
        for _ in range(_DETOURS):
            rivals = [new for each in rivals if (new := critical.detour(each, scaling))]
            region.run(rivals, tolerance)
            region.renew(rivals)
            reached += rivals
    points = np.array([each.point for each in reached])
    with while_calls_last():
        if source.effort.kicks:
            sizes, values = critical.compare(points, [])
            best = (sizes - values).argmin()
            if sizes[best] < values[best] + 3 * _RIVAL:
                room = critical.rooms(reached[best], values[best])
                (kicked,) = kick(region, [reached[best]], [room], np.random.default_rng(0))
                return np.vstack([points, kicked])
    return points
