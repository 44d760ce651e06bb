"""The notes under a table: whatever a reader needs in order to understand its intervals."""

import math
from collections.abc import Sequence
from itertools import pairwise

from ..exceptions import counted
from .departures import departures, in_one_sentence, is_gathered
from .numbers import number_format, show
from .record import Interval, Record, Row

_TESTS = "Tests are of the hypothesis that the parameter is 0"  # the first note's opening
_MOST_GAPS = 3  # the most gaps of a confidence set that one note lists
_WIDE_GAP = 0.1  # a table leaves out gaps that are narrower than this share of the interval
# Why a table shows the corrected set: where the sample moments hold somewhere, and where they do
# not. Each takes the name of the 50% confidence set.
BIASED = "The corrected set is %s, which offsets the inward bias of the estimated bounds."
CORRECTED = (
    "No value satisfies all the sample moments, so the corrected set is shown: %s, which offsets "
    "the inward bias of the estimated bounds."
)


def _gaps(row: Row, gaps: list[Interval]) -> str:
    """List the widest gaps of a confidence set in order, and count the rest."""
    shown = []
    widest = sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_GAPS]
    for gap in sorted(widest):
        spec = number_format([row.identified, row.interval])
        if show(gap[0], spec) == show(gap[1], spec):  # a narrow gap needs more digits
            spec = number_format([gap])
        shown.append(f"({show(gap[0], spec)}, {show(gap[1], spec)})")
    rest = len(gaps) - _MOST_GAPS
    return ", ".join(shown) + (f" and {counted(rest, 'narrower gap')}" if rest > 0 else "")


def _shape_notes(record: Record, row: Row, name: str, everything: bool) -> list[str]:
    """Describe a set's gaps, and explain a test of 0 that seems to contradict the interval."""
    gaps = [(left[1], right[0]) for left, right in pairwise(row.pieces)]
    notes = []
    lower, upper = row.interval
    wide = [gap for gap in gaps if gap[1] - gap[0] >= _WIDE_GAP * (upper - lower)]
    if math.isinf(upper - lower):  # an unbounded set has no width to compare with, so all count
        wide = gaps
    if listed := gaps if everything or record.minor is None else wide:
        notes.append(
            f"The confidence set of {name} is disconnected: the interval is its hull, and the test "
            f"rejects {_gaps(row, listed)}."
        )
    if record.minor is None:  # an older file prints as it did
        return notes
    if any(start < 0 < stop for start, stop in gaps) or (
        row.pvalue <= record.alpha and lower <= 0 <= upper
    ):
        notes.append(f"Zero lies in a gap of the confidence set of {name}, so the test rejects it.")
    elif row.pvalue > record.alpha and not lower <= 0 <= upper:
        notes.append(f"The test accepts {name} = 0, which the search for its interval missed.")
    return notes


def interval_notes(record: Record, names: Sequence[str], everything: bool = False) -> list[str]:
    """Describe empty, unbounded and disconnected sets, ends at a bound, and how each was found."""
    names_by_note: dict[str, list[str]] = {}
    notes = []
    for name, row in zip(names, record.rows, strict=True):
        for note in printed(record, row.notes, everything):
            names_by_note.setdefault(note, []).append(name)
        for side, end, bound in zip(("lower", "upper"), row.interval, row.bounds, strict=True):
            if math.isinf(end):
                names_by_note.setdefault(f"Unbounded {'below' if end < 0 else 'above'}", []).append(
                    name
                )
            elif end == bound:
                names_by_note.setdefault(f"The {side} end is the parameter's bound", []).append(
                    name
                )
        notes += _shape_notes(record, row, name, everything)
    if empty := [name for name, row in zip(names, record.rows, strict=True) if not row.pieces]:
        notes.insert(
            0,
            f"The confidence set is empty, as the data reject every value: "
            f"{', '.join(empty)}.{record.why_empty}",
        )
    for note, bears_on in names_by_note.items():
        is_of_all = len(bears_on) == len(names) > 2
        notes.append(f"{note}: {'every parameter' if is_of_all else ', '.join(bears_on)}.")
    return notes


def printed(record: Record, notes: Sequence[str], everything: bool = False) -> list[str]:
    """Keep the notes that a table prints word for word, or all of them with `everything`."""
    if everything:
        return list(notes)
    minor = record.minor or ()
    return [note for note in notes if note not in minor and not is_gathered(record, note)]


def drawn(record: Record) -> str:
    """Give the number of draws and their seed, if there are any."""
    return f"{record.n_draws:,} draws, seed {record.seed}" if record.n_draws else ""


def summary_notes(record: Record, names: Sequence[str], everything: bool = False) -> list[str]:
    """List the notes under one summary, or with `everything` also those that it leaves out."""
    untested = any(math.isnan(row.pvalue) for row in record.rows)
    notes = []
    if untested:
        notes.append(f"{_TESTS}, and are blank where its bounds rule that out.")
    elif everything or record.minor is None:
        notes.append(f"{_TESTS}.")
    notes += interval_notes(record, names, everything)
    notes += printed(record, record.heading.notes, everything)
    if not everything:
        notes += in_one_sentence(departures(record, names), [""])
    if record.n_draws:
        notes.append(f"{drawn(record)}.")
    return notes
