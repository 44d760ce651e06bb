"""Whether categories rise, by the numbers in their labels alone, in any language."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from .label import normalised

_DIGITS = r"\d+(?:[.,' ]\d{3}(?!\d))*(?:[.,]\d+)?"
_SIGNED = re.compile(rf"(?:(?<![\w])-)?{_DIGITS}")
_MOST_GRADES = 20  # single numbers up to this may count from the top, as "class 1" does

Numbers = tuple[float, ...]


def rising_order(levels: Sequence[Any]) -> list[Any] | None:
    """Give the order in which the labels' numbers rise, if they show that this one is wrong.

    The words are not understood, and one may be a scale or a unit. So only labels in the same words
    are compared, unless the numbers of all the labels join end to end.
    """
    texts = {level: normalised(level) for level in levels if isinstance(level, str)}
    texts = {level: text for level, text in texts.items() if _SIGNED.search(text)}
    shapes = [_SIGNED.sub("#", text) for text in texts.values()]
    # A point or comma may part thousands or decimals, and a hyphen may be a minus sign.
    readings = [
        [_numbers(text, decimal_mark, signed) for text in texts.values()]
        for decimal_mark in ("", ".", ",")
        for signed in (False, True)
    ]
    if _joins(readings[0]):
        is_wrong = not _rises(readings[0])
    else:
        is_wrong = all(_falls_in_same_words(numbers, shapes) for numbers in readings)
    rising = [level for _, level in sorted(zip(readings[0], texts, strict=True))]
    return rising if is_wrong else None


def _numbers(text: str, decimal_mark: str, signed: bool) -> Numbers:
    """Give a label's first and last number. With no `decimal_mark`, three digits are thousands."""
    values = []
    for digits in _SIGNED.findall(text):
        # Three decimals are not written with a last zero.
        if not decimal_mark or digits.count(decimal_mark) != 1 or re.search(r"\d\d0$", digits):
            digits = re.sub(r"[.,](?=\d{3}(?!\d))", "", digits)
        whole, _, rest = re.sub("[ ']", "", digits).replace(",", ".").rpartition(".")
        value = float(f"{whole.replace('.', '')}.{rest}" if whole else rest)
        values.append(value if signed else abs(value))
    return values[0], values[-1]


def _rises(numbers: Sequence[Numbers]) -> bool:
    return all(first <= second for first, second in pairwise(numbers))


def _falls_in_same_words(numbers: Sequence[Numbers], shapes: Sequence[str]) -> bool:
    for shape in set(shapes):
        alike = [each for each, own in zip(numbers, shapes, strict=True) if own == shape]
        are_grades = shape.count("#") == 1 and max(alike)[0] <= _MOST_GRADES
        if not _rises(alike) and not (are_grades and _rises(alike[::-1])):
            return True
    return False


def _joins(numbers: Sequence[Numbers]) -> bool:
    """Say whether each bracket, in rising order, starts about where the one before it ends."""
    if not any(low < high for low, high in numbers):
        return False
    gaps = [above[0] - below[1] for below, above in pairwise(sorted(numbers))]
    return all(0 <= gap <= 1 for gap in gaps) and all(low <= high for low, high in numbers)


def may_be_sorted_as_text(levels: Sequence[Any]) -> bool:
    """Say whether labels are in alphabetical order, with no numbers or letters that confirm it."""
    if not all(isinstance(level, str) for level in levels) or list(levels) != sorted(levels):
        return False
    if all(re.match(r"\(?(\d{1,2}[.):]|[^\W\d]([.):]|$))", level) for level in levels):
        return False  # they are numbered or lettered, as in "a. low"
    if not all(_SIGNED.search(normalised(level)) for level in levels):
        return len(levels) > 2
    numbers = [_numbers(normalised(level), "", True) for level in levels]
    return not all(first < second for first, second in pairwise(numbers))
