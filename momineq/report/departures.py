"""The departures from the papers, gathered into one sentence for a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..support.notes import departure, read_departure
from .record import Record

# The size in a note which says that standard errors were widened. Its group is the percentage.
_WIDER = re.compile(r"(?<=standard errors are )(?:up to (\d+)%|under 1%)(?= wider)")


class Departure(NamedTuple):
    """One way in which a column departs from its method's paper."""

    column: str
    paper: str
    difference: str


def is_gathered(record: Record, note: str) -> bool:
    """Say whether a note is a departure that the table puts into its one sentence on them."""
    return record.is_concise and read_departure(note) is not None


def departures(record: Record, names: Sequence[str], column: str = "") -> list[Departure]:
    """List the departures that a table of these rows mentions, with the rows that each bears on."""
    names_by_note: dict[str, list[str]] = {note: list(names) for note in record.heading.notes}
    for name, row in zip(names, record.rows, strict=True):
        for note in row.notes:
            names_by_note.setdefault(note, []).append(name)
    listed = []
    for note, bears_on in names_by_note.items():
        parsed = read_departure(note)
        if parsed and record.is_concise and note not in (record.minor or ()):
            paper, difference = parsed
            where = "" if len(bears_on) >= len(names) else f" (for {', '.join(bears_on)})"
            listed.append(Departure(column, paper, difference + where))
    return listed


def in_one_sentence(listed: Sequence[Departure], columns: Sequence[str]) -> list[str]:
    """Write one sentence on all the departures, in a list that is empty if there are none.

    It spells out a departure that all the departing columns share, or that widens standard errors.
    For the others it names the columns, whose own notes have the detail.
    """
    departing = _columns(listed)
    alike: dict[str, list[Departure]] = {}
    for each in listed:
        alike.setdefault(without_size(each.difference), []).append(each)
    clauses = []
    others: list[Departure] = []
    for group in sorted(alike.values(), key=lambda group: bool(_WIDER.search(group[0].difference))):
        difference = max((each.difference for each in group), key=widening)
        if _columns(group) == departing:
            clauses.append(difference)
        elif _WIDER.search(difference):
            clauses.append(f"for {_and(_columns(group))}, {difference}")
        else:
            others += group
    if not clauses and not others:
        return []

    papers = list(dict.fromkeys(each.paper for each in listed))
    start = "" if len(departing) == len(columns) else f"{', '.join(departing)}: "
    if len(papers) == 1 and not others:
        return [f"{start}{departure(papers[0], '; '.join(clauses))}."]
    advice = "as_published=True follows the papers"
    if others:
        differing = [column for column in departing if column in _columns(others)]
        verb = "differ" if len(differing) > 1 else "differs"
        advice = f"results.notes has the detail, and {advice}"
        if not clauses:
            return [f"{_and(differing)} {verb} from the papers ({advice})."]
        clauses.append(f"{_and(differing)} {verb} further")
    return [f"{start}Unlike in the papers, {'; '.join(clauses)} ({advice})."]


def without_size(note: str) -> str:
    """Remove the percentage from a note on wider standard errors, so that such notes match."""
    return _WIDER.sub("", note)


def widening(note: str) -> int:
    """Give the percentage by which a note says that standard errors are at most wider, or 0."""
    match = _WIDER.search(note)
    return int(match[1] or 0) if match else 0


def _columns(listed: Sequence[Departure]) -> list[str]:
    """List the columns that have any of these departures, each once."""
    return list(dict.fromkeys(each.column for each in listed))


def _and(names: Sequence[str]) -> str:
    """Join names as in "a, b and c"."""
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
