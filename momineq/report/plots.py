"""Drawing. Everything here takes plain numbers, and shows users' text as it is written."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..exceptions import InputError, MissingExtraError
from ..numerics.base import Array
from ..numerics.sampling.smc import weighted_quantile
from .record import Interval, Record

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
except ImportError as error:
    raise MissingExtraError(
        "Plots need matplotlib. Install it, or momineq with the extra 'plot'."
    ) from error

# Options of a text that keep matplotlib from reading it as mathematics.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_GREY = "0.25"  # the colour of reference lines, and of legend keys that belong to no one model
# Dashes and markers tell models apart without colour.
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^vPX"


def _axes(ax: Axes | None, height: float = 3.8) -> tuple[Figure, Axes]:
    """Check the user's axes, or make a new figure of this height in inches."""
    if ax is None:
        ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be matplotlib's Axes, not {type(ax).__name__}.")
    figure = ax.get_figure(root=True)
    assert figure is not None
    vars(figure)["_repr_mimebundle_"] = partial(_leave_to_the_cell, figure)
    return figure, ax


def _leave_to_the_cell(figure: Figure, **_: Any) -> dict[str, Any]:
    """Close a figure that is a notebook cell's result, or pyplot would then show it again."""
    if "inline" in plt.get_backend():
        plt.close(figure)
    return {}


def _legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """Put a legend above the axes. Its labels are set afterwards, so that they stay literal."""
    legend = ax.legend(
        [handle for handle, _ in entries],
        [" "] * len(entries),
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=2 if len(entries) == 4 else min(len(entries), 3),
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **_LITERAL)


def _range(ends: Array) -> tuple[float, float]:
    """Give limits for an axis that shows the finite ends."""
    ends = ends[np.isfinite(ends)]
    low, high = (ends.min(), ends.max()) if len(ends) else (0.0, 0.0)
    pad = 0.1 * ((high - low) or abs(high) or 1.0)
    return low - pad, high + pad


def intervals(
    records: Sequence[Record], names: Sequence[str] | None, labels: dict[str, str], ax: Axes | None
) -> Figure:
    """Draw each confidence set as a line, and each identified set as a bar on it.

    `records` and `names` have an entry for each model. `labels` maps each parameter to its label.
    """
    figure, ax = _axes(ax, 1.2 + len(labels) * (0.3 + 0.2 * len(records)))
    rows = [row for record in records for row in record.only(list(labels)).rows]
    ends = np.array(
        [
            end
            for row in rows
            for pair in (row.corrected or row.identified, *row.pieces)
            for end in pair
        ]
    )
    low, high = _range(ends)
    by_model = names is not None and len(labels) == 1  # the axis then names the models
    model_keys = []
    for j, record in enumerate(records):
        style = 0 if by_model else j
        colour = f"C{style}"
        dashes = _DASHES[style % 4]
        marker = _MARKERS[style % 7]
        model_keys.append(Line2D([], [], color=colour, ls=dashes, marker=marker, lw=1.3))
        for place, row in enumerate(map(record.row, labels)):
            if row is None:
                continue
            # The models' lines are spread around their parameter's tick.
            offset = (j - (len(records) - 1) / 2) * 0.8 / (len(records) + 1)
            y = j if by_model else place + offset
            for piece in row.pieces:
                shown = np.clip(piece, low, high)
                ax.plot(shown, [y, y], color=colour, lw=1.3, ls=dashes)
                for end, x, arrow in zip(piece, shown, "<>", strict=True):
                    ax.plot(
                        x,
                        y,
                        "|" if np.isfinite(end) else arrow,
                        color=colour,
                        ms=7 if np.isfinite(end) else 5,
                        mew=1.3,
                        clip_on=False,
                    )
            estimated_set = np.clip(record.shown(row), low, high)
            if estimated_set[1] - estimated_set[0] > 0.005 * (high - low):
                ax.plot(estimated_set, [y, y], color=colour, lw=5.5, solid_capstyle="butt")
                if names and not by_model:  # not in the middle, which would look like an estimate
                    ax.plot(estimated_set, [y, y], marker, color=colour, mfc="white", ms=6)
            else:
                ax.plot(estimated_set[0], y, marker, color=colour, ms=5)
            if not row.pieces:
                ax.annotate(
                    "empty",
                    (estimated_set[1], y),
                    (6, 0),
                    textcoords="offset points",
                    va="center",
                    color=colour,
                )

    # The axes, and then the legend.
    if low < 0 < high:
        ax.axvline(0, color="0.75", lw=0.8, zorder=0)
    ticks = list(labels.values())
    if by_model and names:
        ax.set_xlabel(ticks[0], **_LITERAL)
        ticks = list(names)
        names = None
    ax.set(xlim=(low, high), ylim=(len(ticks) - 0.5, -0.5))
    ax.set_yticks(range(len(ticks)), ticks, **_LITERAL)
    ax.tick_params(axis="y", length=0)
    key_colour = _GREY if names else "C0"
    levels = " / ".join(dict.fromkeys(record.level for record in records))
    set_keys = []
    for heading in sorted({record.first for record in records}, reverse=True):
        if heading == "Estimate":
            handle = Line2D([], [], color=key_colour, marker="o", ls="")
        else:
            handle = Line2D([], [], color=key_colour, lw=5.5, solid_capstyle="butt")
        set_keys.append((handle, heading))
    _legend(
        ax,
        [
            *zip(model_keys, names or (), strict=False),
            *set_keys,
            (Line2D([], [], color=key_colour, lw=1.3), f"{levels} confidence set"),
        ],
    )
    return figure


def pvalue_curve(
    name: str,
    values: Array,
    pvalues: Array,
    alpha: float,
    identified: Interval,
    pieces: Sequence[Interval],
    ax: Axes | None,
) -> Figure:
    """Draw the p-value against the value tested."""
    figure, ax = _axes(ax)
    span = values.min(), values.max()
    band = ax.axvspan(*np.clip(identified, *span), color="C0", alpha=0.15, lw=1)
    ax.plot(values, pvalues, color="C0")
    ax.axhline(alpha, color=_GREY, lw=0.8, ls=":")
    for piece in pieces:
        ax.plot(np.clip(piece, *span), [alpha, alpha], color="C1", lw=2.5, solid_capstyle="butt")
    ax.set(xlim=span, ylim=(0, 1.03), ylabel="P-value")
    ax.set_xlabel(name, **_LITERAL)
    _legend(
        ax,
        [
            (band, "Identified set"),
            (Line2D([], [], color="C1", lw=2.5), f"{100 * (1 - alpha):.6g}% confidence set"),
        ],
    )
    return figure


def joint_set(
    names: Sequence[str],
    points: Array,
    margin: Array,
    alpha: float,
    outline: Array,
    inside: Array | None,
    ax: Axes | None,
) -> Figure:
    """Shade where the margin is at most zero, with the identified set on top.

    `outline` holds extreme points of the identified set. They are joined up unless `inside`, which
    marks the points in it, is given because it may not be convex.
    """
    from matplotlib.tri import Triangulation

    figure, ax = _axes(ax, 4.8)
    low = points.min(axis=0)
    high = points.max(axis=0)
    # Triangulate in the unit square, so that the parameters' units do not shape the triangles.
    mesh = Triangulation(
        points[:, 0], points[:, 1], Triangulation(*((points - low) / (high - low)).T).triangles
    )
    if (margin <= 0).any():
        ax.tricontourf(mesh, margin, levels=[-np.inf, 0], colors="C0", alpha=0.22)
        if (margin > 0).any():
            ax.tricontour(mesh, margin, levels=[0], colors="C0", linewidths=1.2)
    else:
        ax.text(0.5, 0.92, "No point is accepted", transform=ax.transAxes, ha="center")
    if inside is not None and inside.sum() > 10:
        ax.tricontourf(mesh, inside * 1.0, levels=[0.5, 2], colors="C0")
    else:
        _identified_set(ax, outline, high - low, is_convex=inside is None)
    _label_joint_set(ax, names, low, high, f"{100 * (1 - alpha):.6g}% joint confidence set")
    return figure


def joint_hull(
    names: Sequence[str], hull: Array, alpha: float, outline: Array, ax: Axes | None
) -> Figure:
    """Shade the convex hull of a joint confidence set, with the convex identified set on top."""
    figure, ax = _axes(ax, 4.8)
    ax.fill(*hull.T, facecolor=("C0", 0.22), edgecolor="C0", lw=1.2)
    shown = np.vstack([hull, outline])
    low = shown.min(axis=0) - 0.1 * np.ptp(shown, axis=0)
    high = shown.max(axis=0) + 0.1 * np.ptp(shown, axis=0)
    _identified_set(ax, outline, high - low, is_convex=True)
    label = f"{100 * (1 - alpha):.6g}% joint confidence set (convex hull)"
    _label_joint_set(ax, names, low, high, label)
    return figure


def _identified_set(ax: Axes, outline: Array, widths: Array, is_convex: bool) -> None:
    """Fill the identified set's outline, or mark its points if it is tiny or not convex."""
    is_tiny = (np.ptp(outline, axis=0) < 0.01 * widths).all()
    if is_convex and not is_tiny:
        ax.fill(*outline.T, color="C0", lw=1.5)
    else:
        ax.plot(*outline.T, "o", color="C0", ms=5 if is_tiny else 3)


def _label_joint_set(ax: Axes, names: Sequence[str], low: Array, high: Array, label: str) -> None:
    """Set the limits, the axes' names and the legend of a joint confidence set."""
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_xlabel(names[0], **_LITERAL)
    ax.set_ylabel(names[1], **_LITERAL)
    shade = Patch(facecolor=("C0", 0.22), edgecolor="C0")
    _legend(ax, [(Patch(color="C0"), "Identified set"), (shade, label)])


def posterior(
    particles: pd.DataFrame, criterion: Array, weights: Array, axes: Sequence[Axes] | None
) -> Figure:
    """Draw a histogram of each parameter, and the criterion's quantiles against a chi-squared's."""
    count = particles.shape[1] + 1
    if axes is None:
        most_columns = 3 if count <= 9 else 4
        columns = 2 if count == 4 else min(count, most_columns)
        rows = -(-count // columns)  # rounded up
        grid = plt.subplots(
            rows, columns, figsize=(2.6 * columns, 2.2 * rows), layout="constrained", squeeze=False
        )[1].ravel()
        for each in grid:
            each.spines[["top", "right"]].set_visible(False)
        for each in grid[count:]:
            each.remove()
        axes = list(grid[:count])
    axes = [_axes(each)[1] for each in np.array(axes, dtype=object).flat]
    for ax, (name, values) in zip(axes, particles.items(), strict=False):
        ax.hist(values, bins=30, weights=weights, density=True, color="C0")
        ax.set_xlabel(str(name), **_LITERAL)
        ax.set_yticks([])
        ax.locator_params(axis="x", nbins=4)

    # The Q-Q plot, against the chi-squared whose mean is nearest to the criterion's.
    shares = (np.arange(200) + 0.5) / 200
    df = max(round(float(criterion @ weights)), 1)
    expected = scipy.special.chdtri(df, 1 - shares)
    figure, ax = _axes(axes[count - 1])
    ax.plot(expected, expected, color="0.6", lw=0.8)
    ax.plot(expected, weighted_quantile(criterion, weights, shares), ".", color="C0", ms=3)
    ax.set(xlabel=f"Chi-squared quantile, {df} df", ylabel="QLR quantile")
    return figure


def sensitivity(
    intervals: pd.DataFrame,
    sets: Array,
    ordinary: Sequence[float] | None,
    breakdown: tuple[float, float],
    target: str,
    level: str,
    ax: Axes | None,
) -> Figure:
    """Draw an interval at each value, and to their left the ordinary estimate, if there is one.

    `breakdown` holds the breakdown value and the null that the interval reaches there.
    """
    figure, ax = _axes(ax)
    values = intervals.index.to_numpy()
    breakdown_value, null = breakdown
    low, high = _range(np.r_[intervals.to_numpy().ravel(), sets.ravel(), ordinary or [], null])
    # The mean distance between the values, or for a single one its own size.
    step = np.ptp(values) / (len(values) - 1) if len(values) > 1 else (abs(values[0]) or 1.0)
    ticks = np.sort(values)[:: 1 + (len(values) - 1) // 10]
    names = [f"{each:.4g}" for each in ticks]
    entries = []
    ax.axhline(null, color=_GREY, lw=0.8, ls=":")
    if ordinary:
        left = min(values.min(), breakdown_value) - step
        ax.plot([left, left], ordinary[1:], color="C1", lw=1.3, marker="_", ms=9)
        entries.append((ax.plot(left, ordinary[0], "o", color="C1", ms=5)[0], "Parallel trends"))
        ticks = np.append(left, ticks)
        names = ["Ordinary", *names]
    for value, interval, identified in zip(values, intervals.to_numpy(), sets, strict=True):
        shown = np.clip(interval, low, high)
        identified = np.clip(identified, low, high)
        (line,) = ax.plot([value, value], shown, color="C0", lw=1.3)
        for end, y, arrow in zip(interval, shown, "v^", strict=True):
            ax.plot(value, y, arrow if np.isinf(end) else "_", color="C0", ms=7, clip_on=False)
        (bar,) = ax.plot([value, value], identified, color="C0", lw=5.5, solid_capstyle="butt")
        if identified[1] - identified[0] < 0.005 * (high - low):
            ax.plot(value, identified[0], "o", color="C0", ms=5)
    entries += [(bar, "Identified set"), (line, f"{level} interval")]
    if np.isfinite(breakdown_value):
        mark = Line2D([], [], ls="")  # one that is far to the right would squeeze the intervals
        if breakdown_value <= values.max() + max(np.ptp(values), step):
            mark = ax.axvline(breakdown_value, color=_GREY, lw=1, ls="--", zorder=1)
        entries.append((mark, f"Breakdown value, {breakdown_value:.3g}"))
    ax.set_xticks(ticks, names)
    ax.set_ylim(low, high)
    ax.set_xlabel(str(intervals.index.name), **_LITERAL)
    ax.set_ylabel(target, **_LITERAL)
    _legend(ax, entries)
    return figure
