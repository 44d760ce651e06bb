"""The set of numbers at which a margin is at most zero, found without a given grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .base import Array

FAR = 1e8  # a value accepted this many steps away shows that the set is unbounded


@dataclass(frozen=True)
class Readings:
    """What a scan learns at each of some values."""

    margin: Array  # at most zero where the value is accepted; about one per step elsewhere
    hopeless: Array  # so far from accepted that the scan need not look closely nearby
    state: Array  # (values, anything): what the scan's `Guide` needs


class Guide(Protocol):
    """What a test knows about where its margin jumps."""

    def doubt(self, left: Array, right: Array, accepted: Array) -> Array:
        """Say, from the states at their ends, which gaps may hold the opposite decision."""

    def jumps(self, values: Array, state: Array, gaps: Array) -> Array:
        """Guess where the margin jumps in each of these gaps, or give NaN if it does not."""


class _Line:
    """The readings so far, in order of value."""

    def __init__(self, read: Callable[[Array], Readings], first: Array) -> None:
        self._read = read
        self.values = np.unique(first)
        found = read(self.values)
        self.margin, self.hopeless, self.state = found.margin, found.hopeless, found.state

    def add(self, values: Array) -> bool:
        """Read the values that are new, and say whether there were any."""
        values = np.array(sorted(set(values.tolist()).difference(self.values.tolist())))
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
    guide: Guide | None = None,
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
    guide : Guide, optional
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
    near = np.array([2.0, 4.0] if frugal else [2.0, 4.0, 8.0, 16.0]) * step
    inside = np.linspace(left, right, 2 + density // 2) if right - left > 0.1 * step else [left]
    line = _Line(
        read, np.clip(np.concatenate([seeds, inside, left - near, right + near]), lower, upper)
    )
    sparse = np.array([30.0, np.inf] if frugal else [4.0, 64.0, 4096.0, np.inf])
    filled = False
    for _ in range(40):
        more = np.append(
            _further(line, left, -step, reach[0], lower, sparse),
            _further(line, right, step, reach[1], upper, sparse),
        )
        if not filled and (line.hopeless[[0, -1]].all() or np.isin(more, line.values).all()):
            more, filled = np.append(more, _fill(line, left, right, step, density)), True
        if not line.add(np.clip(more, lower, upper)):
            break

    for turn in range(200):
        style = (
            ("middle" if frugal else "both") if turn % 4 == 3 else "secant" if frugal else "pair"
        )
        if not line.add(_next_values(line, left, right, step, tolerance, guide, style)):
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


def _fill(line: _Line, left: float, right: float, step: float, density: int) -> Array:
    """Choose values out to the first hopeless ones: even near the seeds, and geometric far away."""
    hopeful = np.flatnonzero(~line.hopeless)
    if not len(hopeful):
        return np.zeros(0)
    ends = line.values[[max(hopeful[0] - 1, 0), min(hopeful[-1] + 1, len(line.values) - 1)]]
    stretch = np.arcsinh((ends - [left, right]) / (8 * step))
    shares = np.arange(1, density)[:, None] / density
    return np.ravel([left, right] + 8 * step * np.sinh(shares * stretch))


def _next_values(
    line: _Line,
    left: float,
    right: float,
    step: float,
    tolerance: float,
    guide: Guide | None,
    style: str,
) -> Array:
    """Choose where to read next: at changes of decision, in doubtful gaps, valleys and peaks."""
    values, margin = line.values, np.minimum(line.margin, 1e30)
    accepted, width = margin <= 0, np.diff(values)
    away = np.maximum(np.maximum(left - values[1:], values[:-1] - right), 0)
    unit = step + 0.05 * away
    kept = np.flatnonzero(accepted)
    weak = len(kept) > 1 and max(left - values[kept[0]], values[kept[-1]] - right) > 50 * step
    for j in np.flatnonzero(np.diff(kept) > 1) if weak else ():
        # Where the step is long for lack of information, a hole is far steeper than it suggests.
        start, stop = kept[j : j + 2]
        height = np.clip(margin[start:stop].max(), 1e-3, 10)
        unit[start:stop] = np.minimum(unit[start:stop], (values[stop] - values[start]) / height)
    wide = width > np.maximum(tolerance * unit, 4 * np.spacing(np.abs(values[1:])))
    if style in ("middle", "secant"):  # readings are dear: stop at one that is close enough
        close = accepted & (margin > -tolerance)
        wide &= ~((close[1:] | close[:-1]) & (width < 0.1 * unit))
    middle = values[:-1] + width / 2
    change = accepted[1:] != accepted[:-1]

    # A close pair around the secant's root traps a smooth crossing; the middle copes with a jump.
    at = np.flatnonzero(change & wide)
    root = values[at] + width[at] * margin[at] / (margin[at] - margin[at + 1])
    spread = np.maximum(
        width[at] * np.minimum(0.1, 0.05 * width[at] / unit[at]), 0.4 * tolerance * unit[at]
    )
    sides = np.array([[-1.0], [1.0]])
    pair = np.clip(root + sides * spread, values[at], values[at + 1])

    def cut(gaps: Array) -> Array:
        shares = np.array([0.5]) if style in ("middle", "secant") else np.arange(1, 4) / 4
        return (values[gaps, None] + width[gaps, None] * shares).ravel()

    chosen = {
        "both": [cut(at), *pair],
        "pair": [*pair, middle[at] if guide else cut(at)],
        "middle": [cut(at)],
        "secant": [np.clip(middle[at], pair[0], pair[1])],
    }[style]
    if guide is not None:
        same = np.flatnonzero(~change & wide & (width > 1e-4 * unit))
        same = same[guide.doubt(line.state[same], line.state[same + 1], accepted[same])]
        gaps = np.append(at, same)
        places = guide.jumps(values, line.state, gaps)
        found = (values[gaps] < places) & (places < values[gaps + 1])
        near = np.maximum(0.01 * width[gaps], 0.4 * tolerance * unit[gaps])
        beside = np.clip(places + sides * near, values[gaps], values[gaps + 1])
        chosen += [*beside[:, found], middle[same], cut(same[~found[len(at) :]])]

    # A gap from a hopeless value to a hopeful one may hide an island, so it is kept short.
    edge = (line.hopeless[1:] != line.hopeless[:-1]) & ~change & (width > unit + 0.2 * away)
    chosen.append(middle[edge])

    # A rejected value that is lower than both neighbours may lie beside a narrow accepted piece.
    rise = np.diff(margin)
    valley = (rise[:-1] < 0) & (rise[1:] >= 0) & ~accepted[1:-1]
    steepest = np.maximum(-rise[:-1] / width[:-1], rise[1:] / width[1:])
    valley &= margin[1:-1] < steepest * np.maximum(width[:-1], width[1:])
    at = np.flatnonzero(valley)
    at = np.concatenate([at, at + 1])
    chosen.append(middle[at[wide[at] & (width[at] > 1e-2 * unit[at])]])

    # An accepted value that is higher than both may lie beside a hole, as with a weak instrument.
    peak = (rise[:-1] > 0) & (rise[1:] < 0) & accepted[1:-1] & weak
    at = np.flatnonzero(peak & (np.maximum(rise[:-1], -rise[1:]) > 0.01))
    at = np.concatenate([at, at + 1])
    chosen.append(cut(at[wide[at] & (width[at] > 1e-4 * unit[at])]))
    return np.concatenate(chosen)
