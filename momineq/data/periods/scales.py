"""The ways in which a period is written: as a number, as a date, or as one of a fit's own names.

A scale turns such a text into a time on a line, on which equal periods are equally far apart.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from ...numerics.base import Array
from ...support.labels import label_text

NUMBER = r"[-+−]?\d+(?:\.\d+)?"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MONTH = r"(?P<month>1[0-2]|0?[1-9])"
_DAY = r"(?P<day>3[01]|[12]\d|0?[1-9])"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_CLOCK = r"(?:[ t](?P<hour>\d\d):(?P<minute>\d\d)(?::[\d.]+)?(?:[-+]\d\d:?\d\d)?)?"
_GAP = r"[-_ /:.]?"
# Each way to write a date. Where two fit one text, the first is preferred.
_FORMS = (
    ("day", rf"{_YEAR}[-/._]{_MONTH}[-/._]{_DAY}{_CLOCK}(?:/\d{{4}}-\d\d-\d\d)?"),
    ("day", rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}"),
    ("day", rf"{_NAME} {_DAY},? {_YEAR}"),
    ("day", rf"{_YEAR}, {_MONTH}, {_DAY}"),  # as in datetime.date(2020, 6, 1)
    ("month first", rf"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}"),
    ("day first", rf"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}"),
    ("season", rf"{_YEAR}[-/–](?P<next>\d{{4}}|\d\d)"),
    ("month", rf"{_YEAR}(?:[-/]|{_GAP}m|_(?=\d\d)){_MONTH}"),
    ("month", rf"{_MONTH}[-/]{_YEAR}"),
    ("month", rf"{_NAME}{_GAP}{_YEAR}"),
    ("month", rf"{_YEAR}{_GAP}{_NAME}"),
    ("quarter", rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])"),
    ("quarter", rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}"),
    ("quarter", rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}"),
    ("half", rf"{_YEAR}{_GAP}h(?P<half>[12])"),
    ("week", rf"{_YEAR}{_GAP}w(?P<week>\d\d?)"),
)
# These are numbers too, and are dates only if all of a family's numbers are.
_COMPACT = (
    ("day", rf"{_YEAR}(?=\d{{4}}$){_MONTH}(?=\d\d$){_DAY}"),
    ("month", rf"{_YEAR}(?=\d\d$){_MONTH}"),
)
DATE = "(?i:" + "|".join(re.sub(r"\?P<\w+>", "?:", form) for _, form in _FORMS) + r")(?!\d)"
_EPOCH = datetime(2000, 1, 1)


@dataclass(frozen=True)
class Scale:
    """Periods that are plain numbers."""

    def time(self, text: str) -> float | None:
        """Give the time that a text means, or None if it is no period."""
        return float(text.replace("−", "-")) if re.fullmatch(NUMBER, text) else None

    def name(self, time: float) -> str:
        """Write a time."""
        return label_text(time)


@dataclass(frozen=True)
class Ranks(Scale):
    """Periods that a fit lists in order of time."""

    names: Sequence[str]

    def time(self, text: str) -> float | None:
        """Give a period's place in the list."""
        return float(self.names.index(text)) if text in self.names else None

    def name(self, time: float) -> str:
        """Give the period at a place."""
        return self.names[int(time)]


@dataclass(frozen=True)
class Dates(Scale):
    """Dates of one `form`, counted in months if they are whole months apart, or else in days."""

    form: str
    in_months: bool

    def time(self, text: str) -> float | None:
        """Count from a fixed date. A date in another form is taken if it has one reading."""
        readings = _readings(text)
        if self.form not in readings and len(set(readings.values())) != 1:
            return None
        date = readings.get(self.form) or next(iter(readings.values()))
        if self.in_months:
            return 12.0 * date.year + date.month - 1
        return (date - _EPOCH) / timedelta(days=1)

    def name(self, time: float) -> str:
        """Write a date in the standard way, such as 2020-06 or 2020Q2."""
        if not self.in_months:
            return str(_EPOCH + timedelta(days=time)).removesuffix(" 00:00:00")
        year, month = divmod(round(time), 12)
        rest = {
            "season": f"-{(year + 1) % 100:02}",
            "quarter": f"Q{month // 3 + 1}",
            "half": f"H{month // 6 + 1}",
        }
        return f"{year}{rest.get(self.form, f'-{month + 1:02}')}"


def scale_of(texts: Sequence[str]) -> Scale | None:
    """Find the one way to read some periods. Gives None if there is none, or more than one.

    A text such as 03/04/2020 has two readings. The one that leaves fewer gaps is taken.
    """
    readings = [_readings(text) for text in texts]
    forms = [form for form in readings[0] if all(form in each for each in readings)]
    if not forms:
        return Scale() if all(re.fullmatch(NUMBER, text) for text in texts) else None
    scales = [Dates(form, _whole_months([each[form] for each in readings])) for form in forms]
    places = [_places([scale.time(text) or 0.0 for text in texts]) for scale in scales]
    best = int(np.argmin([each.max() for each in places]))
    tied = [each for each in places if np.isclose(each.max(), places[best].max())]
    return scales[best] if all(np.allclose(each, places[best]) for each in tied) else None


def _places(times: Sequence[float]) -> Array:
    """Count the shortest steps from the first time to each."""
    distinct = np.unique(times)
    return (np.array(times) - distinct[0]) / min(np.diff(distinct), default=1.0)


def _whole_months(dates: Sequence[datetime]) -> bool:
    """Say whether dates fall on the same day of their months, or all on the last."""
    if len({date.time() for date in dates}) > 1:
        return False
    month_ends = all(pd.Timestamp(date).is_month_end for date in dates)
    return month_ends or len({date.day for date in dates}) == 1


def _readings(text: str) -> dict[str, datetime]:
    """Give the first moment of the period that a text means, under each form that fits it."""
    readings = {}
    for form, pattern in (*_FORMS, *_COMPACT):
        if (match := re.fullmatch(pattern, text.lower())) and (date := _date(match.groupdict())):
            readings[form] = date
    return readings


def _date(parts: dict[str, str | None]) -> datetime | None:
    """Make a date from the parts of its text. One that does not exist gives None."""
    numbers = {key: int(text) for key, text in parts.items() if text and key != "name"}
    year = numbers["year"]
    if "next" in numbers and numbers["next"] not in (year + 1, (year + 1) % 100):
        return None
    month = numbers.get("month", 1)
    if name := parts.get("name"):
        month = _MONTHS.index(name) + 1
    month += 3 * (numbers.get("quarter", 1) - 1) + 6 * (numbers.get("half", 1) - 1)
    clock = numbers.get("hour", 0), numbers.get("minute", 0)
    try:
        if "week" in numbers:
            return datetime.fromisocalendar(year, numbers["week"], 1)
        return datetime(year, month, numbers.get("day", 1), *clock)
    except ValueError:
        return None
