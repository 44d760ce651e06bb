"""The set of numbers at which a margin is at most zero, found without a given grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .base import Array

FAR = 1e8  # a value accepted this many steps away shows that the set is unbounded


@dataclass(frozen=True)
class Readings:
    """What a scan learns at each of some values."""

    margin: Array  # at most zero where the value is accepted; about one per step elsewhere
    hopeless: Array  # so far from accepted that the scan need not look closely nearby
    state: Array  # (values, anything): what the scan's `doubt` function needs


# Takes the states at the two ends of some gaps, and whether both ends are accepted. Says where
# the opposite decision might hold in between.
Doubt = Callable[[Array, Array, Array], Array]


class _Line:
    """The readings so far, in order of value."""

    def __init__(self, read: Callable[[Array], Readings], first: Array) -> None:
        self._read = read
        self.values = np.unique(first)
        found = read(self.values)
        self.margin, self.hopeless, self.state = found.margin, found.hopeless, found.state

    def add(self, values: Array) -> bool:
        """Read the values that are new, and say whether there were any."""
        values = np.setdiff1d(values, self.values)
        if not len(values):
            return False
        found = self._read(values)
        order = np.argsort(np.concatenate([self.values, values]))
        self.values = np.concatenate([self.values, values])[order]
        self.margin = np.concatenate([self.margin, found.margin])[order]
        self.hopeless = np.concatenate([self.hopeless, found.hopeless])[order]
        self.state = np.concatenate([self.state, found.state])[order]
        return True


def scan(
    read: Callable[[Array], Readings],
    seeds: Array,
    step: float,
    lower: float,
    upper: float,
    *,
    doubt: Doubt | None = None,
    density: int = 8,
    tolerance: float = 1e-6,
    reach: tuple[float, float] = (FAR, FAR),
    frugal: bool = False,
) -> list[tuple[float, float]]:
    """Return the accepted pieces of ``[lower, upper]``. Each finite end is an accepted value.

    Parameters
    ----------
    read : callable
        Gives the `Readings` of an array of values.
    seeds : ndarray
        Values likely to be accepted. The scan works outwards from the least and the greatest.
    step : float
        A distance over which the margin changes by about one.
    lower, upper : float
        Limits, which may be infinite.
    doubt : callable, optional
        Points out the gaps between readings that need a closer look.
    density : int
        Readings between the last hopeless value and the nearest seed, on each side.
    tolerance : float
        Accuracy of the ends, in steps.
    reach : pair of float
        How many steps below and above the seeds the scan looks.
    frugal : bool
        Read as few values as possible, at the price of more calls.
    """
    seeds = np.clip(seeds, lower, upper)
    left, right = seeds.min(), seeds.max()
    near = np.array([2.0, 4.0] if frugal else [1.0, 2.0, 4.0, 8.0]) * step
    inside = np.linspace(left, right, 2 + density // 2) if right - left > 0.1 * step else [left]
    line = _Line(
        read, np.clip(np.concatenate([seeds, inside, left - near, right + near]), lower, upper)
    )
    sparse = np.array([30.0, np.inf] if frugal else [4.0, 64.0, 4096.0, np.inf])
    for _ in range(40):
        further = [
            _further(line, left, -step, reach[0], lower, sparse),
            _further(line, right, step, reach[1], upper, sparse),
        ]
        if not line.add(np.concatenate(further)):
            break

    hopeful = np.flatnonzero(~line.hopeless)
    if len(hopeful):
        first = line.values[max(hopeful[0] - 1, 0)]
        last = line.values[min(hopeful[-1] + 1, len(line.values) - 1)]
        # Even near the seeds, and geometric far from them.
        outward = [
            edge
            + np.sign(end - edge)
            * 8
            * step
            * np.sinh(np.linspace(0, np.arcsinh(abs(end - edge) / (8 * step)), density + 1)[1:-1])
            for edge, end in ((left, first), (right, last))
        ]
        line.add(np.clip(np.concatenate(outward), lower, upper))

    for turn in range(200):
        style = "both" if not frugal else "middle" if turn % 4 == 3 else "secant"
        if not line.add(_next_values(line, left, right, step, tolerance, doubt, style)):
            break
    accepted = np.concatenate([[False], line.margin <= 0, [False]])
    values = line.values.copy()
    values[0] = values[0] if np.isfinite(lower) else -np.inf
    values[-1] = values[-1] if np.isfinite(upper) else np.inf
    starts, stops = accepted[1:-1] & ~accepted[:-2], accepted[1:-1] & ~accepted[2:]
    return list(zip(values[starts].tolist(), values[stops].tolist(), strict=True))


def _further(
    line: _Line, edge: float, step: float, reach: float, bound: float, sparse: Array
) -> Array:
    """Choose values further from `edge`: close together while there is hope, and sparse after."""
    end = 0 if step < 0 else -1
    last = bound if np.isfinite(bound) else edge + max(reach, 8.0) * step
    gone = max((line.values[end] - edge) / step, 1.0)
    distances = gone * (sparse if line.hopeless[end] else np.array([2.0, 4.0, 8.0])[: len(sparse)])
    return np.where(distances >= min(reach, (last - edge) / step), last, edge + step * distances)


def _next_values(
    line: _Line,
    left: float,
    right: float,
    step: float,
    tolerance: float,
    doubt: Doubt | None,
    style: str,
) -> Array:
    """Choose where to read next: at changes of decision, in doubtful gaps, valleys and peaks."""
    values, margin = line.values, np.minimum(line.margin, 1e30)
    accepted, width = margin <= 0, np.diff(values)
    away = np.maximum(np.maximum(left - values[1:], values[:-1] - right), 0)
    unit = step + 0.05 * away
    kept = np.flatnonzero(accepted)
    for start, stop in zip(kept[:-1][np.diff(kept) > 1], kept[1:][np.diff(kept) > 1], strict=True):
        # A hole may be far steeper than the step suggests.
        height = np.clip(margin[start:stop].max(), 1e-3, 10)
        unit[start:stop] = np.minimum(unit[start:stop], (values[stop] - values[start]) / height)
    wide = width > np.maximum(tolerance * unit, 4 * np.spacing(np.abs(values[1:])))
    middle = values[:-1] + width / 2
    change = accepted[1:] != accepted[:-1]

    # A close pair around the secant's root traps a smooth crossing; the middle copes with a jump.
    at = np.flatnonzero(change & wide)
    root = values[at] + width[at] * margin[at] / (margin[at] - margin[at + 1])
    spread = np.maximum(
        width[at] * np.minimum(0.1, 0.05 * width[at] / unit[at]), 0.4 * tolerance * unit[at]
    )
    pair = np.clip([root - spread, root + spread], values[at], values[at + 1])
    inward = np.clip(middle[at], pair[0], pair[1])

    def cut(gaps: Array) -> Array:
        shares = np.arange(1, 4) / 4 if style == "both" else np.array([0.5])
        return (values[gaps, None] + width[gaps, None] * shares).ravel()

    chosen = {"both": [cut(at), *pair], "middle": [cut(at)], "secant": [inward]}[style]

    # A gap from a hopeless value to a hopeful one may hide an island, so it is kept short.
    edge = (line.hopeless[1:] != line.hopeless[:-1]) & ~change & (width > unit + 0.2 * away)
    chosen.append(middle[edge])
    if doubt is not None:
        at = np.flatnonzero(~change & wide & (width > 1e-4 * unit))
        chosen.append(cut(at[doubt(line.state[at], line.state[at + 1], accepted[at])]))

    # A rejected value that is lower than both neighbours may lie beside a narrow accepted piece.
    rise = np.diff(margin)
    valley = (rise[:-1] < 0) & (rise[1:] >= 0) & ~accepted[1:-1]
    steepest = np.maximum(-rise[:-1] / width[:-1], rise[1:] / width[1:])
    valley &= margin[1:-1] < steepest * np.maximum(width[:-1], width[1:])
    at = np.flatnonzero(valley)
    at = np.concatenate([at, at + 1])
    chosen.append(middle[at[wide[at] & (width[at] > 1e-2 * unit[at])]])

    # An accepted value that is higher than both may lie beside a hole, as with a weak instrument.
    peak = (rise[:-1] > 0) & (rise[1:] < 0) & accepted[1:-1]
    at = np.flatnonzero(peak & (np.maximum(rise[:-1], -rise[1:]) > 0.01))
    at = np.concatenate([at, at + 1])
    chosen.append(cut(at[wide[at] & (width[at] > 1e-4 * unit[at])]))
    return np.concatenate(chosen)
