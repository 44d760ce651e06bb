"""Inverting a test along one line, with no grid given in advance.

The test supplies a margin, which is at most zero where it accepts. We step outwards from values
that are likely to be accepted until the test clearly rejects. We then look more closely wherever
the decision changes, and wherever it may change and change back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..base import Array
from ..budget import current, record_nonconvergence, while_calls_last

# A value accepted this many steps away shows that the set is unbounded. Ten times farther out, a
# variance that does not grow is lost to rounding beside those that do.
FAR = 1e6
_MOST_EVALUATIONS = 3000  # a margin that needs more is noise, and each turn would double them


@dataclass(frozen=True)
class Evaluations:
    """What the test says at each of some values."""

    margin: Array  # at most zero where the value is accepted; about one per step elsewhere
    clearly_rejected: Array  # so far from accepted that the search need not look closely nearby
    state: Array  # (values, anything): what the search's `JumpGuide` needs


class JumpGuide(Protocol):
    """Tells the search where a test's critical value may jump."""

    def smooth(self, state: Array) -> Array:
        """Give the part of each margin that never jumps."""

    def may_cross(self, left: Array, right: Array, accepted: Array) -> Array:
        """Say which gaps may hide the opposite decision, from the states at their two ends."""

    def jumps(self, values: Array, state: Array, gaps: Array) -> Array:
        """Guess where the margin jumps in each of these gaps, or give NaN if it does not."""


class _Line:
    """The evaluations so far, in order of value.

    With `singly` they are made one at a time, so that none is lost if the calls run out.
    """

    def __init__(self, read: Callable[[Array], Evaluations], first: Array, singly: bool) -> None:
        self._read = read
        self._singly = singly
        self.values = np.unique(first)
        evaluations = read(self.values)
        self.margin = evaluations.margin
        self.clearly_rejected = evaluations.clearly_rejected
        self.state = evaluations.state

    def add(self, values: Array) -> bool:
        """Read the values that are new, and say whether there were any."""
        values = np.array(sorted(set(values.tolist()).difference(self.values.tolist())))
        if not len(values):
            return False
        if self._singly and len(values) > 1:
            return all(self.add(value) for value in values[:, None])
        new = self._read(values)
        order = np.argsort(np.concatenate([self.values, values]))
        self.values = np.concatenate([self.values, values])[order]
        self.margin = np.concatenate([self.margin, new.margin])[order]
        self.clearly_rejected = np.concatenate([self.clearly_rejected, new.clearly_rejected])[order]
        self.state = np.concatenate([self.state, new.state])[order]
        return True


def invert_test(
    read: Callable[[Array], Evaluations],
    seeds: Array,
    step: float,
    lower: float,
    upper: float,
    *,
    guide: JumpGuide | None = None,
    density: int = 8,
    tolerance: float = 1e-6,
    reach: tuple[float, float] = (FAR, FAR),
    low_budget: bool = False,
) -> list[tuple[float, float]]:
    """Return the accepted pieces of ``[lower, upper]``. Each finite end is an accepted value.

    Parameters
    ----------
    read : callable
        Gives the `Evaluations` of an array of values.
    seeds : ndarray
        Values likely to be accepted. The search works outwards from the least and the greatest.
    step : float
        A distance over which the margin changes by about one.
    lower, upper : float
        Limits, which may be infinite.
    guide : JumpGuide, optional
        Points out the gaps between evaluations that need a closer look.
    density : int
        Readings between the last clearly rejected value and the nearest seed, on each side.
    tolerance : float
        Accuracy of the ends, in steps.
    reach : pair of float
        How many steps below and above the seeds the search looks.
    low_budget : bool
        Read as few values as possible, at the price of more calls.
    """
    seeds = np.clip(seeds, lower, upper)
    left = seeds.min()
    right = seeds.max()
    near = np.array([2.0, 4.0] if low_budget else [2.0, 4.0, 8.0, 16.0]) * step
    inside = (
        np.linspace(left, right, 2 + max(density // 2, 1)) if right - left > 0.1 * step else [left]
    )
    first = np.clip(np.concatenate([inside, left - near, right + near]), lower, upper)
    limited = (budget := current()) is not None and budget.limit < np.inf
    line = _Line(read, seeds if limited else np.append(seeds, first), limited)
    sparse = np.array([30.0, np.inf] if low_budget else [4.0, 64.0, 4096.0, np.inf])
    filled = looked = False
    with while_calls_last():
        # Step outwards on both sides, as far as the limits or the reach.
        line.add(first)
        for _ in range(40):
            more = np.append(
                _further(line, left, -step, reach[0], lower, sparse),
                _further(line, right, step, reach[1], upper, sparse),
            )
            if not filled and (
                line.clearly_rejected[[0, -1]].all() or np.isin(more, line.values).all()
            ):
                more = np.append(more, _fill(line, left, right, step, density))
                filled = True
            if not line.add(np.clip(more, lower, upper)):
                break
        looked = True
        # Look more closely between the values read, until no gap needs it.
        for turn in range(200):
            gaps = _Gaps(line, guide, left, right, step, tolerance, low_budget)
            closer = [
                gaps.crossings(blind=turn % 4 == 3),
                gaps.valleys(),
                gaps.holes(),
                gaps.jumps(),
            ]
            if not line.add(np.concatenate(closer)):
                break
            if len(line.values) > _MOST_EVALUATIONS:
                record_nonconvergence()
                break
        else:
            record_nonconvergence()
    # Each run of accepted values is a piece. One that reaches the last value may be unbounded.
    accepted = np.concatenate([[False], line.margin <= 0, [False]])
    values = line.values.copy()
    values[0] = values[0] if np.isfinite(lower) or not looked else -np.inf
    values[-1] = values[-1] if np.isfinite(upper) or not looked else np.inf
    starts = accepted[1:-1] & ~accepted[:-2]
    stops = accepted[1:-1] & ~accepted[2:]
    return list(zip(values[starts].tolist(), values[stops].tolist(), strict=True))


def _further(
    line: _Line, edge: float, step: float, reach: float, bound: float, sparse: Array
) -> Array:
    """Choose the next values beyond `edge`: close together until the test clearly rejects."""
    end = 0 if step < 0 else -1
    last = bound if np.isfinite(bound) else edge + max(reach, 8.0) * step
    gone = max((line.values[end] - edge) / step, 1.0)
    distances = gone * (
        sparse if line.clearly_rejected[end] else np.array([2.0, 4.0, 8.0])[: len(sparse)]
    )
    return np.where(distances >= min(reach, (last - edge) / step), last, edge + step * distances)


def _fill(line: _Line, left: float, right: float, step: float, density: int) -> Array:
    """Choose values between the seeds and the first clear rejections, further apart further out."""
    near_accepted = np.flatnonzero(~line.clearly_rejected)
    if not len(near_accepted):
        return np.zeros(0)
    ends = line.values[
        [max(near_accepted[0] - 1, 0), min(near_accepted[-1] + 1, len(line.values) - 1)]
    ]
    stretch = np.arcsinh((ends - [left, right]) / (8 * step))
    shares = np.arange(1, density)[:, None] / density
    return np.ravel([left, right] + 8 * step * np.sinh(shares * stretch))


class _Gaps:
    """Chooses the next values to test, between those that have been tested."""

    def __init__(
        self,
        line: _Line,
        guide: JumpGuide | None,
        left: float,
        right: float,
        step: float,
        tolerance: float,
        low_budget: bool,
    ) -> None:
        self._line = line
        self._guide = guide
        self._low_budget = low_budget
        self._values = values = line.values
        self._margin = margin = np.minimum(line.margin, 1e30)
        self._smooth = np.minimum(guide.smooth(line.state), 1e30) if guide else margin
        self._accepted = accepted = margin <= 0
        self._width = values[1:] - values[:-1]
        self._rise = margin[1:] - margin[:-1]
        self._change = accepted[1:] != accepted[:-1]
        self._away = np.maximum(np.maximum(left - values[1:], values[:-1] - right), 0)
        self._unit = unit = step + 0.05 * self._away
        kept = accepted.nonzero()[0]
        self._weak = (
            len(kept) > 1 and max(left - values[kept[0]], values[kept[-1]] - right) > 50 * step
        )
        for j in np.flatnonzero(np.diff(kept) > 1) if self._weak else ():
            # The step is long for lack of information, and a hole is far steeper than it suggests.
            start, stop = kept[j : j + 2]
            height = np.clip(margin[start:stop].max(), 1e-3, 10)
            unit[start:stop] = np.minimum(unit[start:stop], (values[stop] - values[start]) / height)
        self._finest = np.maximum(tolerance * unit, 4 * np.spacing(np.abs(values[1:])))
        self._open = self._width > self._finest
        if low_budget:  # stop at a reading that is close enough
            close = accepted & (margin > -tolerance)
            self._open &= ~((close[1:] | close[:-1]) & (self._width < 0.1 * unit))

    def _cut(self, gaps: Array, parts: int = 2) -> Array:
        if not len(gaps):
            return np.zeros(0)
        shares = np.arange(1, parts) / parts
        return (self._values[gaps, None] + self._width[gaps, None] * shares).ravel()

    def _wider(self, gaps: Array, units: float) -> Array:
        return gaps[self._open[gaps] & (self._width[gaps] > units * self._unit[gaps])]

    def _around(self, gaps: Array, places: Array, share: Array | float) -> Array:
        """Give a value on either side of a place in each gap: (2, gaps)."""
        spread = np.maximum(share * self._width[gaps], 0.4 * self._finest[gaps])
        return np.array(
            [
                np.maximum(places - spread, self._values[gaps]),
                np.minimum(places + spread, self._values[gaps + 1]),
            ]
        )

    def crossings(self, blind: bool) -> Array:
        """Bracket each change of decision by interpolation. With `blind`, also cut evenly."""
        gaps = (self._change & self._open).nonzero()[0]
        roots, errors = np.array([self._root(gap) for gap in gaps.tolist()]).reshape(-1, 2).T
        if self._low_budget:
            return (
                self._cut(gaps)
                if blind
                else np.clip(self._cut(gaps), *self._around(gaps, roots, 0.0))
            )
        share = np.minimum(0.1, 0.05 * self._width[gaps] / self._unit[gaps])
        share = np.minimum(share, errors / self._width[gaps])
        unsure = gaps if blind else gaps[errors > 1e-3 * self._width[gaps]]
        beside = self._around(gaps, roots, share).ravel()
        return np.append(beside[~np.isnan(beside)], self._cut(unsure, 4 if blind else 2))

    def _root(self, gap: int) -> tuple[float, float]:
        """Guess where the margin is zero in a gap, and the error of the guess if that is known.

        The secant is through the two evaluations nearby that are closest to zero, or else through
        the ends. With a guide, jumps are taken out, and a third reading gives the curvature. The
        guess is NaN if only a jump can explain the change.
        """
        near = slice(max(gap - 1, 0), gap + 3)
        x = self._values[near].tolist()
        y = self._margin[near].tolist()
        first = gap - near.start
        if self._guide:
            smooth = self._smooth[near]
            shifts = smooth - self._margin[near]
            for shift in shifts[first : first + 2]:
                y = np.where(
                    np.abs(shifts - shift) < 0.05, self._margin[near], smooth - shift
                ).tolist()
                if (y[first] > 0) != (y[first + 1] > 0):
                    break
            else:
                return np.nan, np.inf
        order = sorted(range(len(x)), key=lambda k: abs(y[k]))
        for i, j in (order[:2], (first, first + 1)):
            if y[i] != y[j]:
                slope = (x[j] - x[i]) / (y[j] - y[i])
                root = x[i] - slope * y[i]
                if x[first] < root < x[first + 1]:
                    break
        if self._guide and len(set(y)) == len(y) > 2:
            k = next(each for each in order if each not in (i, j))
            bend = ((x[k] - x[j]) / (y[k] - y[j]) - slope) / (y[k] - y[i]) * y[i] * y[j]
            if x[first] < root + bend < x[first + 1]:
                return root + bend, 0.3 * abs(bend)
        return root, np.inf

    def jumps(self) -> Array:
        """Look at the jumps in gaps whose decision changes, or may change and change back."""
        if not (guide := self._guide):
            return np.zeros(0)
        state = self._line.state
        same = self._wider((~self._change).nonzero()[0], 1e-4)
        same = same[guide.may_cross(state[same], state[same + 1], self._accepted[same])]
        gaps = np.append(same, (self._change & self._open).nonzero()[0])
        places = guide.jumps(self._values, state, gaps)
        is_located = (self._values[gaps] < places) & (places < self._values[gaps + 1])
        share = np.minimum(0.01, 0.1 * self._width[gaps] / self._unit[gaps])
        beside = self._around(gaps[is_located], places[is_located], share[is_located]).ravel()
        return np.concatenate(
            [beside, self._cut(same), self._cut(same[~is_located[: len(same)]], 4)]
        )

    def valleys(self) -> Array:
        """Look for accepted values beside each local minimum of the margin among rejected ones."""
        clearly_rejected = self._line.clearly_rejected
        width = self._width
        rise = self._smooth[1:] - self._smooth[:-1]  # a guide sees to the valleys that jumps make
        edge = (clearly_rejected[1:] != clearly_rejected[:-1]) & ~self._change
        edge &= width > self._unit + 0.2 * self._away
        at = ((rise[:-1] < 0) & (rise[1:] >= 0) & ~self._accepted[1:-1]).nonzero()[0]
        if len(at):
            steepest = np.maximum(-rise[at] / width[at], rise[at + 1] / width[at + 1])
            at = at[self._margin[at + 1] < steepest * np.maximum(width[at], width[at + 1])]
            at = self._wider(np.append(at, at + 1), 1e-2)
        return self._cut(np.append(edge.nonzero()[0], at))

    def holes(self) -> Array:
        """Look for rejected values beside a local maximum, as a weak instrument may leave them."""
        if not self._weak:
            return np.zeros(0)
        up = self._rise[:-1]
        down = -self._rise[1:]
        peak = (np.minimum(up, down) > 0) & (np.maximum(up, down) > 0.01) & self._accepted[1:-1]
        at = peak.nonzero()[0]
        return self._cut(self._wider(np.append(at, at + 1), 1e-4), 2 if self._low_budget else 4)
