"""Reading a column's labels together: the reading under which they tile the line.

A label alone can leave open whether its lower edge shares the upper one's thousands, what its point
means, and whether its first number only counts the labels. The other labels settle that, or else
it is refused. Gaps are allowed, since a sample need not hold every bracket.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...numerics.base import Array
from .label import Reading, Unreadable, decimal_marks, normalised, read_label, units_of

LONGEST = 200  # characters in a label
_NUMBERED = re.compile(r"(\d{1,2})(?: - ?|- | (?=\D))(.+)")
_USUAL_CODE = re.compile(r"9+[6-9]|7{2,}|8{2,}")  # of "refused" and "don't know"
_NEAR = 3  # a plain number is a bracket only if it is this close to another bracket

Faults = dict[int, str]  # why some labels are refused, by their place


def read_labels(levels: Sequence[Any]) -> tuple[Array, Faults]:
    """Give the edges (labels, 2) of some distinct labels. Those with a fault have NaN."""
    texts = {
        j: normalised(level)
        for j, level in enumerate(levels)
        if isinstance(level, str) and len(level) <= LONGEST
    }
    texts, faults = _without_numbering(texts)
    units = {j: units_of(text) for j, text in texts.items()}
    if len(every := set().union(*units.values())) > 1:
        mixed = f"the labels mix {' and '.join(sorted(every))}"
        faults |= {j: mixed for j, own in units.items() if own}
    marks = set().union(*map(decimal_marks, texts.values()))
    table, more = _under(levels, texts, marks)
    if more and not marks:  # the point may be all that is unclear
        tried = [_under(levels, texts, {mark}) for mark in ".,"]
        flaws = [_flaws(each) if not wrong else (np.inf, np.inf) for each, wrong in tried]
        if flaws[0] != flaws[1] and min(flaws) == (0, 0):
            table, more = tried[flaws.index((0, 0))]
    faults = more | faults
    table[list(faults)] = np.nan
    return _ladders_tiled(table), faults


def _ladders_tiled(table: Array) -> Array:
    """Start each of several "less than" labels where the one below it ends.

    That is done only if no other bracket then overlaps them, as one from another survey would. A
    ladder of "or more" labels is read likewise, but only where no label gives both its edges.
    """
    low, high = table.T
    is_below = (low == -np.inf) & np.isfinite(high)
    is_above = (high == np.inf) & np.isfinite(low)
    tiled = table.copy()
    tops = np.unique(high[is_below])
    tiled[is_below, 0] = np.append(-np.inf, tops)[np.searchsorted(tops, high[is_below])]
    if len(tops) < 2 and not (np.isfinite(high - low) & (low < high)).any():
        bottoms = np.unique(low[is_above])
        tiled[is_above, 1] = np.append(bottoms, np.inf)[np.searchsorted(bottoms, low[is_above]) + 1]
    is_range = low < high
    repeats = len(np.unique(tiled[is_range], axis=0)) < len(np.unique(table[is_range], axis=0))
    return table if repeats or _flaws(tiled[is_range])[0] else tiled


def _readable(text: str) -> Reading | None:
    try:
        return read_label(text, {"."})
    except Unreadable:
        return None


def _without_numbering(texts: dict[int, str]) -> tuple[dict[int, str], Faults]:
    """Take off first numbers that only count the labels, as in "2 - $5,000 to $9,999"."""
    numbered = {j: match for j, text in texts.items() if (match := _NUMBERED.fullmatch(text))}
    rest = {j: each for j, match in numbered.items() if (each := _readable(match[2]))}
    needed = [j for j, each in rest.items() if each.low < each.high and not _readable(texts[j])]
    if len(needed) >= min(2, len(texts) - 1) and needed and len(numbered) == len(texts):
        return {j: match[2] for j, match in numbered.items()}, {}
    open_below = [j for j, each in rest.items() if each.low == -np.inf and " - " in texts[j]]
    if len(open_below) == 1:
        (j,) = open_below
        if int(numbered[j][1]) == 1 and (rest[j].money[1] or rest[j].high >= 100):
            return texts, {j: "its first number could be its lower edge, or only number it"}
    return texts, {}


def _under(levels: Sequence[Any], texts: dict[int, str], marks: set[str]) -> tuple[Array, Faults]:
    """Read the labels with these decimal marks."""
    readings = {}
    faults = {}
    for j, level in enumerate(levels):
        if j in texts:
            try:
                readings[j] = read_label(texts[j], marks)
            except Unreadable as reason:
                faults[j] = str(reason)
        elif isinstance(level, pd.Interval) and isinstance(level.left, Real):
            readings[j] = Reading(float(level.left), float(level.right))
        else:
            number = isinstance(level, Real)
            faults[j] = "it is a plain number, which may be a code" if number else "it is no label"
    table = np.full((len(levels), 2), np.nan)
    for j, each in readings.items():
        table[j] = each.low, each.high
    for j, low in _lower_edges(readings).items():
        table[j, 0] = np.nan if low is None else low
        if low is None:
            each = readings[j]
            faults[j] = f"its lower edge could be {each.low:,.15g} or {each.shared[-1]:,.15g}"
    return table, faults | _codes(readings, table)


def _lower_edges(readings: dict[int, Reading]) -> dict[int, float | None]:
    """Settle whether each lower edge shares the upper one's scale. None if that stays open."""
    brackets = [each for each in readings.values() if not each.bare or not each.high]
    edges: dict[int, float | None] = {}
    # Do labels with a suffix (True), and those without, share it? The settled ones show that.
    shares: dict[bool, set[bool]] = {False: set(), True: set()}
    unsettled = {}
    for j, each in readings.items():
        if not each.shared:
            shares[each.suffix] |= {False} if each.spelt_out else set()
            continue
        below = [other for other in brackets if other.high < each.high]
        last = max(below, key=lambda other: other.high, default=Reading(-np.inf, -np.inf))
        free = [low for low in (each.low, *each.shared) if low >= last.high]
        touching = [low for low in free if low <= last.high + max(last.step, 1) * (1 + 1e-9)]
        if len(chosen := touching or free) == 1:
            edges[j] = chosen[0]
            shares[each.suffix].add(chosen[0] != each.low)
        else:
            unsettled[j] = bool(free)
    for j, fits in unsettled.items():
        edges[j] = _by_custom(readings[j], shares[readings[j].suffix] if fits else set())
    return edges


def _by_custom(each: Reading, others_share: set[bool]) -> float | None:
    """Choose a lower edge that no neighbour settles, as the lowest bracket's often is."""
    from_one = each.low == 1 and all(each.money)  # as in "$1 - $4,999"
    if others_share == {True} and not from_one:
        return each.shared[0] if len(each.shared) == 1 else None
    if each.suffix and others_share == {False} and each.low == 1 and each.money[0]:
        return each.low
    if each.suffix:  # "10-20k" is the custom
        return None if others_share or from_one or each.low >= 1000 else each.shared[0]
    if others_share:
        return each.low if others_share == {False} else None
    # Alone, it is read as written, unless it would make an ordinary bracket in thousands too.
    ordinary = each.high % 500 in (0, 499) and each.high <= 5 * each.shared[0] and each.low != 1
    return None if ordinary or each.money == (False, True) else each.low


def _codes(readings: dict[int, Reading], table: Array) -> Faults:
    """Refuse plain numbers, unless they continue the ranges, as in "1", "2", "3-5"."""
    left = {j: each.low for j, each in readings.items() if each.bare}
    ranges = table[[j for j in readings if j not in left]]
    money = any(any(each.money) for each in readings.values())
    kept = list(ranges.ravel())
    while True:
        near = [
            j
            for j, value in left.items()
            if not ((ranges[:, 0] < value) & (value < ranges[:, 1])).any()
            and (
                not value
                or (
                    not money
                    and any(abs(value - edge) <= _NEAR for edge in kept)
                    and (
                        not _USUAL_CODE.fullmatch(f"{value:g}")
                        or value - 3 in kept[ranges.size :]
                        or value + 3 in kept[ranges.size :]
                        or value + 1 in ranges[:, 0]
                    )
                )
            )
        ]
        if not near:
            return dict.fromkeys(left, "it is a plain number, which may be a code")
        kept += [left.pop(j) for j in near]


def _flaws(table: Array) -> tuple[float, float]:
    """Count the overlaps and the gaps between neighbouring brackets."""
    table = np.unique(table, axis=0)
    room = table[1:, 0] - table[:-1, 1]
    return int((room < 0).sum()), int((room > 1).sum())


def overlapping(levels: Sequence[Any], table: Array) -> list[Any]:
    """Give two brackets that are written alike and overlap, as after a typing error, or none."""
    last: dict[str, int] = {}
    for j in np.lexsort(table.T[::-1]):
        if isinstance(levels[j], str):
            style = re.sub(r"\d+(?:[.,]\d+)*", "#", levels[j])
            before = last.get(style, j)
            last[style] = j
            if table[j, 0] < table[before, 1] and (table[j] != table[before]).any():
                return [levels[before], levels[j]]
    return []
