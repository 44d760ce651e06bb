"""What a reader of an answer should know, and the one route by which it becomes a warning."""

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

from ..exceptions import MomineqWarning, listing

_OWN_FRAMES = ("momineq", "functools", "contextlib")  # a warning points past these packages
_MOST_SUBJECTS = 12  # that one warning lists
# Matches the sentence that `departure` writes. Authors' names begin with capitals, and the
# difference does not.
_DEPARTURE = re.compile(r"Unlike in (.+?), ([a-z].*) \(as_published=True follows the paper\)\.?")


@dataclass(frozen=True)
class Note:
    """A remark for the summary, which with `warn` is also raised as a warning.

    A note on a whole fit is a sentence. One on a single answer has no full stop, since the
    answer's `subject` follows it.
    """

    text: str
    warn: bool = False
    category: type[Warning] = MomineqWarning
    subject: str = ""
    on_specification: bool = True  # a note on a whole fit also bears on its specification test
    minor: bool = False  # it cannot change what a reader concludes, so tables leave it out


def departure(paper: str, difference: str) -> str:
    """Write the sentence that discloses a departure from a paper, with no full stop."""
    return f"Unlike in {paper}, {difference} (as_published=True follows the paper)"


def read_departure(text: str) -> tuple[str, str] | None:
    """Give the paper and the difference in a note from `departure`, or None for any other."""
    match = _DEPARTURE.fullmatch(text)
    return (match[1], match[2]) if match else None


def about(subject: str, notes: Iterable[Note]) -> list[Note]:
    """Say which answer some notes belong to."""
    return [replace(note, subject=subject) for note in notes]


def sentences(notes: Iterable[Note]) -> list[Note]:
    """Give some notes their full stops, so that they bear on a whole fit."""
    return [replace(note, text=f"{note.text}.") for note in notes]


def of_one_answer(notes: Iterable[Note]) -> list[Note]:
    """Take the full stops from some sentences, so that an answer's subject can follow each."""
    return [replace(note, text=note.text.rstrip(".")) for note in notes]


def texts(notes: Iterable[Note]) -> tuple[str, ...]:
    """Give each text once, with the warnings last."""
    return tuple(dict.fromkeys(note.text for note in sorted(notes, key=lambda note: note.warn)))


# The notes that the innermost `one_question` is holding back.
_pending: ContextVar[list[Note] | None] = ContextVar("pending", default=None)
# A token that identifies the outermost `one_question`.
_outermost: ContextVar[object | None] = ContextVar("outermost", default=None)


def current_question() -> object | None:
    """Give a token that stays the same throughout one call by the user, or None outside one."""
    return _outermost.get()


def announce(notes: Iterable[Note], at_once: bool = False) -> None:
    """Raise the warnings among some notes.

    Inside `one_question` they wait until it ends, unless `at_once`. Notes that differ only in their
    subject become one warning, which lists the subjects.
    """
    if (pending := _pending.get()) is not None and not at_once:
        pending.extend(notes)
        return
    if pending is not None:  # leave a silent copy, so that the question raises each just once
        notes = [each for each in notes if replace(each, warn=False) not in pending]
        pending.extend(replace(each, warn=False) for each in notes)
    subjects_by_note: dict[Note, list[str]] = {}
    for note in dict.fromkeys(notes):
        if note.warn:
            subjects = subjects_by_note.setdefault(replace(note, subject=""), [])
            if note.subject:
                subjects.append(note.subject)
    for note, subjects in subjects_by_note.items():
        warnings.warn(_sentence(note.text, subjects), note.category, stacklevel=_callers_level())


@contextmanager
def one_question(warn: bool = True) -> Iterator[list[Note]]:
    """Hold back the warnings of a question with several parts, so that each is raised once.

    It yields the notes so far. `warn` is False for a question whose warnings were already raised.
    """
    held: list[Note] = []
    token = _pending.set(held)
    mark = _outermost.set(_outermost.get() or object())
    try:
        yield held
    finally:
        _outermost.reset(mark)
        _pending.reset(token)
    if warn:
        announce(held)


def _sentence(text: str, subjects: list[str]) -> str:
    """End a warning with its subjects, if it has any, and a full stop."""
    if len(subjects) > _MOST_SUBJECTS:
        return f"{text}: {listing(subjects, _MOST_SUBJECTS)}."
    if subjects:
        return f"{text}: {', '.join(subjects)}."
    return text if text.endswith(".") else f"{text}."


def _callers_level() -> int:
    """Count the frames from `announce` to the first one outside the package."""
    frame = inspect.currentframe()
    level = 0
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OWN_FRAMES:
        frame = frame.f_back
        level = level + 1
    return level
