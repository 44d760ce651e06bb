"""The plots that need further tests. This chooses where to test, and `report.plots` draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from ..exceptions import InputError, suggest
from ..inference.answers import TIE, TestBatch
from ..inference.base import Method
from ..numerics.base import Array
from ..numerics.space import ParameterFunction
from ..support import checks
from ..support.notes import one_question
from ..support.workers import call
from .answers import Answers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BESIDE = 1e-3  # how far to either side of an endpoint to test, as a share of the plot's width
# For each round of the search for a hull: the number of rays, and of bisections along each.
_RAYS = (8, 6), (12, 6), (64, 8)
_LONGEST = 40.0  # a set that reaches past this many times its usual radius is taken as unbounded


def _index(names: list[str], name: Any) -> int:
    """Give a parameter's position, or refuse a name that is none."""
    if not isinstance(name, str) or name not in names:
        raise InputError(
            f"{name!r} is not a parameter.{suggest(name, names)} The parameters are {names}."
        )
    return names.index(name)


def _span(
    answers: Answers, name: str, alpha: float, pad: float
) -> tuple[Array, list[tuple[float, float]], tuple[float, float]]:
    """Choose a range that shows a confidence set. Also return that set and the identified set.

    The range goes past a finite endpoint by `pad` times the set's width, and stops at the
    parameter's bounds.
    """
    pieces = answers.sets([name], alpha)[0].pieces
    (interval,) = answers.identified_intervals([name])
    target = answers.text.target(name)
    method = answers.method
    names = answers.text.names
    points = np.where(np.isfinite(interval.points), interval.points, method.estimate.centre)
    unit = method.estimate.scaling.unit(target, points)
    ends = np.concatenate([np.ravel(pieces), target(interval.points)])
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    width = max(np.ptp(finite), 4 * unit)
    span = np.array(
        [
            finite.min() - width * (1 if -np.inf in ends else pad),
            finite.max() + width * (1 if np.inf in ends else pad),
        ]
    )
    if name in names:
        space = method.estimate.scaling.space
        j = names.index(name)
        span = span if space.pinned[j] else np.clip(span, space.lower[j], space.upper[j])
    return span, pieces, (interval.lower, interval.upper)


@one_question()
def pvalue(answers: Answers, name: str, alpha: float, ax: Axes | None) -> Figure:
    """Plot the p-value on an even grid, with further points on both sides of every endpoint."""
    from ..report import plots  # matplotlib is optional

    span, pieces, identified = _span(answers, name, alpha, 0.25)
    ends = np.append(pieces, identified)
    ends = ends[np.isfinite(ends)]
    values = np.concatenate(
        [
            np.linspace(span[0], span[1], 100),
            ends,
            ends - _BESIDE * np.ptp(span),
            ends + _BESIDE * np.ptp(span),
        ]
    )
    values = np.unique(np.clip(values, *span))
    tests = answers.values([name], values[:, None], alpha)
    return plots.pvalue_curve(name, values, tests.pvalue, alpha, identified, pieces, ax)


@one_question()
def confidence_set(answers: Answers, names: Sequence[str], alpha: float, ax: Axes | None) -> Figure:
    """Plot a joint confidence set of two parameters.

    If the identified set is convex and bounded, the confidence set's convex hull is drawn where it
    can be found. Otherwise the set is shaded from tests on a grid.
    """
    from ..report import plots  # matplotlib is optional

    index = [_index(answers.text.names, name) for name in names]
    if index[0] == index[1]:
        raise InputError("x and y must be two different parameters.")
    method = answers.method
    box = np.array([_span(answers, name, alpha, 0.3)[0] for name in names]).T
    space = method.estimate.scaling.space
    ranges = [(each.lower, each.upper) for each in answers.identified_intervals(names)]
    is_convex = np.isfinite(ranges).all() and space.is_polyhedron and method.estimate.is_convex
    outline = call(_outline, method, index, box, 36 if is_convex else 6)
    if is_convex and (hull := _hull(answers, names, alpha, outline)) is not None:
        return plots.joint_hull(names, hull, alpha, outline, ax)
    points, tests = _grid(answers, names, alpha, box)
    # The contour at zero of this margin is the set's edge. It is negative where the test accepts.
    margin = np.clip(
        np.sqrt(tests.statistic) - np.sqrt(np.minimum(tests.critical_value, 1e300)), -3, 3
    )
    margin = np.where(tests.pvalue > alpha, np.minimum(margin, -1e-6), margin)
    inside = None if is_convex else tests.statistic < TIE
    return plots.joint_set(names, points, margin, alpha, outline, inside, ax)


def _hull(answers: Answers, names: Sequence[str], alpha: float, outline: Array) -> Array | None:
    """Find the corners of the set's convex hull, by bisection on rays from its middle.

    A critical value that jumps gives the set spikes and islands, which say nothing to a reader.
    Return None if the set is empty, unbounded or flat, or if its middle is rejected.
    """
    sets = [each.pieces for each in answers.sets(names, alpha)]
    if not all(sets):
        return None
    widths = np.array([pieces[-1][1] - pieces[0][0] for pieces in sets])
    middle = outline.mean(axis=0)
    if not (np.isfinite(widths).all() and widths.all()):
        return None
    if answers.values(names, middle[None], alpha).pvalue[0] <= alpha:
        return None
    shape = np.diag(widths / 2)
    edges = middle[None]
    for count, halvings in _RAYS:  # the first rays give the shape by which the others are spread
        angles = 2 * np.pi * (np.arange(count) + 0.3) / count
        rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ shape
        if (lengths := _accepted_lengths(answers, names, alpha, middle, rays, halvings)) is None:
            return None
        edges = np.vstack([edges, middle + lengths[:, None] * rays])
        spread = np.cov(((np.vstack([edges, outline[::6]]) - middle) / widths).T)
        shape = np.linalg.cholesky(2 * spread + 1e-6 * np.eye(2)).T * widths
    scaled = (edges - middle) / widths
    if np.linalg.svd(scaled, compute_uv=False)[-1] < 1e-3:
        return None
    return edges[scipy.spatial.ConvexHull(scaled).vertices]


def _accepted_lengths(
    answers: Answers, names: Sequence[str], alpha: float, start: Array, rays: Array, halvings: int
) -> Array | None:
    """Give the multiple of each ray at which the test starts to reject. None if one never does."""

    def accepts(lengths: Array, index: Array) -> Array:
        points = start + lengths[index, None] * rays[index]
        return answers.values(names, points, alpha).pvalue > alpha

    # Double each ray until its tip is rejected, and then bisect.
    inner = np.zeros(len(rays))
    outer = np.full(len(rays), 1.5)
    still_accepted = np.arange(len(rays))
    while len(still_accepted := still_accepted[accepts(outer, still_accepted)]):
        if outer.max() > _LONGEST:
            return None
        inner[still_accepted] = outer[still_accepted]
        outer[still_accepted] *= 2
    for _ in range(halvings):
        halfway = (inner + outer) / 2
        is_accepted = accepts(halfway, np.arange(len(rays)))
        inner = np.where(is_accepted, halfway, inner)
        outer = np.where(is_accepted, outer, halfway)
    return inner


def _grid(
    answers: Answers, names: Sequence[str], alpha: float, box: Array
) -> tuple[Array, TestBatch]:
    """Test a coarse grid, widen it until it holds the set, and refine it along the boundary.

    `box` holds the lower and the upper corner, as rows. Return the points and their tests.
    """
    space = answers.method.estimate.scaling.space
    index = [answers.text.names.index(name) for name in names]
    size = 41 if len(answers.text.names) == 2 else 13

    # Move out each side of the box that an accepted point touches, up to three times.
    for attempt in range(4):
        nodes = np.indices((size, size)).reshape(2, -1).T * 8.0  # in steps of the finest grid
        tests = answers.values(names, box[0] + nodes / nodes.max() * np.ptp(box, axis=0), alpha)
        accepted = nodes[tests.pvalue > alpha]
        touches_edge = np.array(
            [(accepted == 0).any(axis=0), (accepted == nodes.max()).any(axis=0)]
        )
        wider = np.clip(
            box + touches_edge * [[-0.3], [0.3]] * np.ptp(box, axis=0),
            space.lower[index],
            space.upper[index],
        )
        if attempt == 3 or (wider == box).all() or space.pinned[index].any():
            break
        box = wider
    unit = np.ptp(box, axis=0) / nodes.max()
    last = nodes.max()

    # Halve each square whose corners disagree on being in the confidence or the identified set.
    steps = (8, 4, 2) if size > 13 else (8, 4)
    for step in steps:
        memberships = zip(tests.pvalue > alpha, tests.statistic < TIE, strict=True)
        states = dict(zip(map(tuple, nodes), memberships, strict=True))
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * step
        boundary_squares = [
            node
            for node in nodes
            if (node % step == 0).all()
            and (node < last).all()
            and len({states.get(tuple(each), states[tuple(node)]) for each in node + corners}) > 1
        ]
        finer = {
            tuple(each)
            for node in boundary_squares
            for each in node + np.indices((3, 3)).reshape(2, -1).T * step / 2
        }
        if new := sorted(finer - states.keys()):
            tests = TestBatch.join(
                [tests, answers.values(names, box[0] + np.array(new) * unit, alpha)]
            )
            nodes = np.vstack([nodes, new])
    return box[0] + nodes * unit, tests


def _outline(method: Method, index: list[int], box: Array, count: int) -> Array:
    """Find the identified set's extreme points in many directions, in order around it."""
    sides = []
    for angle in np.pi * (np.arange(count) + 0.1) / count:
        slope = np.zeros(len(method.estimate.centre))
        slope[index] = np.array([np.cos(angle), np.sin(angle)]) / np.ptp(box, axis=0)
        sides.append(method.estimate.interval(ParameterFunction.linear(slope)).points[:, index])
    return np.swapaxes(sides, 0, 1).reshape(-1, 2)


def posterior(
    param_names: list[str], particles: Callable[[], pd.DataFrame], params: Any, axes: Any
) -> Figure:
    """Plot the particles. `particles` is called only once the arguments have been checked."""
    names = param_names if params is None else checks.listed_names("params", params)
    from ..report import plots  # matplotlib is optional

    index = [_index(param_names, name) for name in names]
    if axes is not None and np.prod(checks.shape(axes)) != len(names) + 1:
        raise InputError(
            f"ax must hold {len(names) + 1} axes: one for each parameter, and one for the Q-Q plot."
        )
    frame = particles()
    return plots.posterior(
        frame.iloc[:, index],
        frame.iloc[:, -2].to_numpy(),
        frame.iloc[:, -1].to_numpy(),
        None if axes is None else list(np.ravel(axes)),
    )
