"""The plots that ask a fit further questions: where to test, before anything is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import InputError, suggest
from ..inference.base import Method, MomentMethod, Verdicts
from ..numerics.base import Array, chunks
from ..numerics.region import Scalar
from ..report import plots
from ..support.workers import call

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .fitted import Results


def _index(results: Results, name: Any) -> int:
    names = results.param_names
    if name not in names:
        raise InputError(
            f"{name!r} is not a parameter.{suggest(name, names)} The parameters are {names}."
        )
    return names.index(name)


def _span(
    results: Results, name: str, alpha: float, pad: float
) -> tuple[Array, list[tuple[float, float]], tuple[float, float]]:
    """Choose a range that shows a confidence set. Also return that set and the identified set."""
    pieces, (extent,) = (
        results.conf_set(name, alpha),
        results._ask([("extent", name, 0.0)], "Identified set"),
    )
    target, method = results._text.target(name), results._method
    unit = method.chart.unit(target, extent.points)
    ends = np.concatenate([np.ravel(pieces), target(extent.points)])
    finite = ends[np.isfinite(ends)]
    width = max(np.ptp(finite), 4 * unit)
    span = np.array(
        [
            finite.min() - width * (1 if -np.inf in ends else pad),
            finite.max() + width * (1 if np.inf in ends else pad),
        ]
    )
    if name in results.param_names:
        region, j = method.chart.region, _index(results, name)
        span = span if region.pinned[j] else np.clip(span, region.lower[j], region.upper[j])
    return span, pieces, (extent.lower, extent.upper)


def _test_values(method: Method, task: tuple[Sequence[Scalar], Array, float]) -> Verdicts:
    return method.test_values(*task)


def _test(results: Results, targets: Sequence[Scalar], values: Array, alpha: float) -> Verdicts:
    whole = len(targets) == len(results.param_names)
    tasks = [
        (targets, values[part], alpha) for part in chunks(len(values), 1, 500 if whole else 20)
    ]
    return Verdicts.join(
        list(results._workers.run(_test_values, results._method, tasks, "Testing values"))
    )


def pvalue(results: Results, name: str, alpha: float, ax: Axes | None) -> Figure:
    """Test an even grid, and both sides of every end."""
    span, pieces, identified = _span(results, name, alpha, 0.25)
    ends = np.append(pieces, identified)
    ends = ends[np.isfinite(ends)]
    values = np.concatenate(
        [
            np.linspace(span[0], span[1], 100),
            ends,
            ends - 1e-3 * np.ptp(span),
            ends + 1e-3 * np.ptp(span),
        ]
    )
    values = np.unique(np.clip(values, *span))
    found = _test(results, [results._text.target(name)], values[:, None], alpha)
    return plots.pvalue_curve(name, values, found.pvalue, alpha, identified, pieces, ax)


def confidence_set(results: Results, names: Sequence[str], alpha: float, ax: Axes | None) -> Figure:
    """Test a coarse grid, widen it until it holds the set, and refine it along the boundary."""
    index = [_index(results, name) for name in names]
    if index[0] == index[1]:
        raise InputError("x and y must be two different parameters.")
    targets, method = [results._text.target(name) for name in names], results._method
    box = np.array([_span(results, name, alpha, 0.3)[0] for name in names]).T
    region = method.chart.region
    size = 41 if len(results.param_names) == 2 else 13
    for attempt in range(4):
        nodes = np.indices((size, size)).reshape(2, -1).T * 8.0  # in steps of the finest grid
        found = _test(results, targets, box[0] + nodes / nodes.max() * np.ptp(box, axis=0), alpha)
        accepted = nodes[found.pvalue > alpha]
        reached = np.array([(accepted == 0).any(axis=0), (accepted == nodes.max()).any(axis=0)])
        wider = np.clip(
            box + reached * [[-0.3], [0.3]] * np.ptp(box, axis=0),
            region.lower[index],
            region.upper[index],
        )
        if attempt == 3 or (wider == box).all() or region.pinned[index].any():
            break
        box = wider
    unit, last = np.ptp(box, axis=0) / nodes.max(), nodes.max()
    for step in (8, 4, 2)[: 3 if size > 13 else 2]:
        states = dict(
            zip(
                map(tuple, nodes),
                zip(found.pvalue > alpha, found.statistic < 1e-9, strict=True),
                strict=True,
            )
        )
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * step
        mixed = [
            node
            for node in nodes
            if (node % step == 0).all()
            and (node < last).all()
            and len({states.get(tuple(each), states[tuple(node)]) for each in node + corners}) > 1
        ]
        finer = {
            tuple(each)
            for node in mixed
            for each in node + np.indices((3, 3)).reshape(2, -1).T * step / 2
        }
        if new := sorted(finer - states.keys()):
            found = Verdicts.join(
                [found, _test(results, targets, box[0] + np.array(new) * unit, alpha)]
            )
            nodes = np.vstack([nodes, new])
    margin = np.clip(
        np.sqrt(found.statistic) - np.sqrt(np.minimum(found.critical_value, 1e300)), -3, 3
    )
    margin = np.where(found.pvalue > alpha, np.minimum(margin, -1e-6), margin)
    bounded = np.isfinite(results.identified_set.iloc[index]).all(axis=None)
    convex = (
        bounded
        and region.is_polyhedron
        and isinstance(method, MomentMethod)
        and method.problem.structure.is_linear
    )
    outline = call(_outline, method, index, box, 36 if convex else 6)
    return plots.joint_set(
        names,
        box[0] + nodes * unit,
        margin,
        alpha,
        outline,
        None if convex else found.statistic < 1e-9,
        ax,
    )


def _outline(method: Method, index: list[int], box: Array, count: int) -> Array:
    """Find the identified set's extreme points in many directions, in order around it."""
    sides = []
    for angle in np.pi * (np.arange(count) + 0.1) / count:
        slope = np.zeros(len(method.centre))
        slope[index] = np.array([np.cos(angle), np.sin(angle)]) / np.ptp(box, axis=0)
        sides.append(method.extent(Scalar.linear(slope)).points[:, index])
    return np.swapaxes(sides, 0, 1).reshape(-1, 2)


def posterior(results: Results, params: Any, axes: Any) -> Figure:
    """Pick the particles' columns to draw."""
    names = (
        results.param_names
        if params is None
        else [params]
        if isinstance(params, str)
        else list(params)
    )
    index = [_index(results, name) for name in names]
    if axes is not None and np.size(axes) != len(names) + 1:
        raise InputError(
            f"ax must hold {len(names) + 1} axes: one for each parameter, and one for the Q-Q plot."
        )
    frame = results.posterior
    return plots.posterior(
        frame.iloc[:, index],
        frame.iloc[:, -2].to_numpy(),
        frame.iloc[:, -1].to_numpy(),
        None if axes is None else list(np.ravel(axes)),
    )
