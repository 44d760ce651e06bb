"""The notes under a table: whatever a reader needs in order to understand its intervals."""

import math
from collections.abc import Sequence

from ..exceptions import counted
from .numbers import number_format, show
from .record import Record, Row

_MOST_GAPS = 3


def _gaps(row: Row) -> str:
    gaps = [(left[1], right[0]) for left, right in zip(row.pieces, row.pieces[1:], strict=False)]
    shown = []
    for gap in sorted(sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_GAPS]):
        spec = number_format([row.identified, row.interval])
        spec = spec if show(gap[0], spec) != show(gap[1], spec) else number_format([gap])
        shown.append(f"({show(gap[0], spec)}, {show(gap[1], spec)})")
    rest = len(gaps) - _MOST_GAPS
    return ", ".join(shown) + (f" and {counted(rest, 'narrower gap')}" if rest > 0 else "")


def interval_notes(record: Record, names: Sequence[str]) -> list[str]:
    """Describe empty, unbounded and disconnected sets, ends at a bound, and how each was found."""
    grouped: dict[str, list[str]] = {}
    notes = []
    for name, row in zip(names, record.rows, strict=True):
        for note in row.notes:
            grouped.setdefault(note, []).append(name)
        for side, end, bound in zip(("lower", "upper"), row.interval, row.bounds, strict=True):
            if math.isinf(end):
                grouped.setdefault(f"Unbounded {'below' if end < 0 else 'above'}", []).append(name)
            elif end == bound:
                grouped.setdefault(f"The {side} end is the parameter's bound", []).append(name)
        if len(row.pieces) > 1:
            notes.append(
                f"The confidence set of {name} is disconnected: the interval is its hull, "
                f"and the test rejects {_gaps(row)}."
            )
    if empty := [name for name, row in zip(names, record.rows, strict=True) if not row.pieces]:
        notes.insert(
            0,
            f"The confidence set is empty, as the data reject every value: "
            f"{', '.join(empty)}.{record.why_empty}",
        )
    everyone = len(names) > 2
    return notes + [
        f"{note}: {'every parameter' if everyone and len(own) == len(names) else ', '.join(own)}."
        for note, own in grouped.items()
    ]


def summary_notes(record: Record, names: Sequence[str]) -> list[str]:
    """List all the notes of one summary."""
    untested = any(math.isnan(row.pvalue) for row in record.rows)
    tests = "Tests are of the hypothesis that the parameter is 0" + (
        ", and are blank where its bounds rule that out." if untested else "."
    )
    drawn = [f"{record.n_draws:,} draws, seed {record.seed}."] if record.n_draws else []
    return [tests, *interval_notes(record, names), *record.heading.notes, *drawn]
