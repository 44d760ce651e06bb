"""The readings of one bracket's label, such as ``"$10,000 - 14,999"``."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal

from . import words

_MONEY = "¤"  # stands for any currency
_DIGITS = (
    r"(?:\d+(?:\.\d+)?e[-+]?\d{1,2}|\d{1,3}(?:[ ']\d{3}(?!\d))+(?:[.,]\d+)?|\d+(?:[.,]\d+)*|\.\d+"
    r"|\+?inf(?:inity)?|∞)"
)
_AMOUNT = re.compile(
    rf"(?P<sign>-)?(?:¤ ?)?(?P<inner>-)?(?P<digits>{_DIGITS})"
    rf"(?: ?(?P<scale>{'|'.join(sorted(words.SCALES, key=len, reverse=True))})(?![a-z])\.?)?"
    r"(?: ?(?:de |d')?¤)?"
)
_N = "(" + re.sub(r"\?P<\w+>", "?:", _AMOUNT.pattern) + ")"
_UNDER = f"(?:{words.UNDER})"
_BETWEEN = re.compile(
    rf"(?:(?:{words.OVER}|{words.FROM}) ?)?{_N},? ?"
    rf"(?:(?:{words.TO}|but|{words.AND}) ?{_UNDER}|{words.TO}|{_UNDER}) ?{_N}"
    rf"|(?:{words.BETWEEN}) {_N} (?:{words.AND}|-|to) {_UNDER}? ?{_N}|{_N} and {_N}"
)
_BELOW = re.compile(rf"(?:none or )?{_UNDER} ?{_N}|{_N},? (?:{words.OR_LESS})")
_ABOVE = re.compile(rf"(?:{words.OVER}) ?{_N}|(?:de )?{_N},? ?(?:{words.OR_MORE})")
_INTERVAL = re.compile(r"[(\[\]] ?(.+?) ?[)\]\[]")
_NUMBERING = re.compile(r"^(?:\d{1,2}[.):]|\d{1,2} ?=|\[\d{1,2}\]|\(\d{1,2}\)|[a-z][.)]) (?=\S)")
_OR_LOSS = re.compile(r",? \(?(?:or|including|incl\.) (?:a )?loss(?:es)?\)?$")
_RESTATED = re.compile(r"([^()\[\]]*[^()\[\] ]) ?\(([^()]*\d[^()]*)\)|([^\d:]+): (.*\d.*)")
_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


class Unreadable(Exception):
    """A label has no reading, or more than one. The message says which."""


@dataclass(frozen=True)
class Reading:
    """A label's edges.

    Attributes
    ----------
    low, high : float
        The edges as they are written.
    shared : tuple of float
        What the lower edge may be if it shares the upper one's thousands or suffix, as in "10-20k".
    step : float
        The least gap that the last written digit allows: 1 for "14,999", and 1,000 for "19k".
    suffix : bool
        The upper edge has a scale, such as "k".
    spelt_out : bool
        The lower edge is written in full, on the same scale as the upper one.
    money : (bool, bool)
        Whether each edge has its own currency sign.
    bare : bool
        The label is one plain number, which may be a code.
    """

    low: float
    high: float
    shared: tuple[float, ...] = ()
    step: float = 0.0
    suffix: bool = False
    spelt_out: bool = False
    money: tuple[bool, bool] = (False, False)
    bare: bool = False


def _word(pattern: str) -> str:
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


def normalised(label: str) -> str:
    """Put a label in lower case, with plain dashes and spaces, and no accents or numbering."""
    text = unicodedata.normalize("NFKD", re.sub("[²³¹⁰-⁹]", "?", label)).lower()
    text = "".join(
        "-" if unicodedata.category(each) == "Pd" or each == "−" else "'" if each == "’" else each
        for each in text
        if unicodedata.category(each) not in ("Cf", "Mn")
    )
    text = _NUMBERING.sub("", " ".join(text.split()))
    return re.sub(rf"^(?:aged?|ages) | ?(?<![a-z])(?:{words.PERIOD})$", "", text)


def units_of(text: str) -> set[str]:
    """Name the units in a normalised label."""
    return {name for name, pattern in words.UNITS.items() if re.search(_word(pattern), text)}


def decimal_marks(text: str) -> set[str]:
    """Give the decimal marks that a normalised label shows to be in use."""
    marks = set[str]()
    if re.search(_word(f"{words.EUROPEAN}|{words.CONTINENTAL}"), text) and re.search(
        r"\d\.\d{3}(?!\d)", text
    ):
        marks.add(",")
    if match := _INTERVAL.fullmatch(text):
        text = " ".join(_ends_of_interval(match[1]))
    for digits in re.findall(r"\d+(?:[.,]\d+)+", text):
        used = re.findall("[.,]", digits)
        if len(used) > 1:
            if re.search(r"[.,]\d{3}", digits):  # or else it is no number
                marks.add(used[-1] if len(set(used)) > 1 else "," if used[0] == "." else ".")
        elif not re.fullmatch(_GROUPED.format("[.,]"), digits):
            marks.add(used[0])
    if match and not marks and ";" not in match[1] and re.search(r"\d\.\d", text):
        # pandas and R write decimals so, and never with a last zero.
        return set() if re.search(r"\.\d\d0(?!\d)", text) else {"."}
    return marks


def _ends_of_interval(inside: str) -> list[str]:
    separator = next((each for each in (";", ", ", ",") if each in inside), ",")
    return [each.strip() for each in inside.split(separator)]


def read_label(text: str, elsewhere: set[str]) -> Reading:
    """Read a normalised label. `elsewhere` has the decimal marks that the other labels show."""
    marks = decimal_marks(text) or elsewhere
    if match := _RESTATED.fullmatch(text):
        name, stated = filter(None, match.groups())
        return _restated(name, stated, marks)
    if len(units := units_of(text)) > 1:
        raise Unreadable(f"it mixes {' and '.join(sorted(units))}")
    if re.fullmatch(words.NOTHING, text):
        return Reading(0.0, 0.0)
    if re.fullmatch(words.LOSS, text):
        return Reading(-float("inf"), 0.0)
    bare = bool(re.fullmatch(r"-?\d+(?:\.0+)?", text))
    text, loss = _OR_LOSS.subn("", text)
    text = re.sub(_word(words.CURRENCY), _MONEY, re.sub(r"(?<=[a-z'])(?=[€£])", " ", text))
    text = re.sub(" ?" + _word("|".join([*words.UNITS.values(), words.COUNTED])), "", text)
    parts = _parts(text.strip())
    parts[0] = None if loss else parts[0]
    money = _MONEY in text
    (low, low_scale), (high, high_scale) = (
        (Decimal(end), 0) if part is None else _amount(part, marks, money)
        for part, end in zip(parts, ("-inf", "inf"), strict=True)
    )
    lower = float(low.scaleb(low_scale))
    upper = float(high.scaleb(high_scale))
    shared = () if low_scale or bare else _shared(low, high, high_scale)
    if shared and lower > upper:
        lower = shared[0]
        shared = ()
    if not lower <= upper or lower == float("inf") or upper == -float("inf"):
        raise Unreadable("its lower edge would be above its upper one")
    closed = low.is_finite() and high.is_finite() and lower < upper
    return Reading(
        lower,
        upper,
        shared,
        10.0 ** (int(high.as_tuple().exponent) + high_scale) if high.is_finite() else 0.0,
        high_scale > 0,
        closed and (low_scale == high_scale if high_scale else abs(lower) >= 1000),
        (_MONEY in (parts[0] or ""), _MONEY in (parts[1] or "")),
        bare,
    )


def _restated(name: str, stated: str, marks: set[str]) -> Reading:
    """Read a label that gives its range after a name, or after a looser range.

    Examples are "small (10 to 49)" and "less than $15,000 ($10,000 to less than $15,000)".
    """
    reading = read_label(stated, marks)
    if reading.low == reading.high or re.search(_word(words.LOSS), name):
        raise Unreadable("it is no range of numbers")
    if not re.search(r"\d", name):
        return reading
    looser = read_label(name, marks)
    shares_an_edge = abs(looser.high - reading.high) <= 1 or abs(looser.low - reading.low) <= 1
    if not (shares_an_edge and looser.low <= reading.low + 1 and reading.high <= looser.high + 1):
        raise Unreadable("it holds two different ranges")
    return reading


def _parts(text: str) -> list[str | None]:
    """Split a label into the texts of its two edges, with None for an open one."""
    if match := _INTERVAL.fullmatch(text):
        if len(ends := _ends_of_interval(match[1])) != 2:
            raise Unreadable("its commas could part it in more than one way")
        return [*ends]
    if match := _BETWEEN.fullmatch(text):
        return [each for each in match.groups() if each]
    if match := _BELOW.fullmatch(text):
        return [None, match[1] or match[2]]
    if match := _ABOVE.fullmatch(text):
        return [match[1] or match[2], None]
    if text.startswith("-") and _AMOUNT.fullmatch(text):
        raise Unreadable("it could be a negative number, or everything up to a number")
    return [text, text]


def _shared(low: Decimal, high: Decimal, scale: int) -> tuple[float, ...]:
    """Give the lower edge on the upper one's scale, or on a lower scale, where that is a range."""
    if not (low.is_finite() and high.is_finite() and low):
        return ()
    upper = high.scaleb(scale)
    if scale:
        powers = {5: [5, 3], 7: [7, 5]}.get(scale, list(range(scale, 0, -3)))
    else:
        powers = [6, 3] if abs(upper) >= 1000 and high.as_tuple().exponent == 0 else []
    values = [low.scaleb(power) for power in powers if power == scale or abs(low) < 1000]
    edges = tuple(float(each) for each in values if -20 * abs(upper) <= each < upper)
    return edges[:1] if scale else edges


def _amount(text: str, marks: set[str], money: bool) -> tuple[Decimal, int]:
    """Give a number, and the power of ten that a suffix multiplies it by."""
    match = _AMOUNT.fullmatch(text)
    if not match or (match["sign"] and match["inner"]):
        raise Unreadable("it is no range of numbers")
    if match["scale"] == "m" and not money:
        raise Unreadable("its 'm' could be millions or a unit")
    digits = match["digits"]
    if match["scale"] == "mil" and re.search(r"\.\d(?!\d\d)|^\d$", digits) and text[0] == _MONEY:
        raise Unreadable("its 'mil' could be thousands or millions")
    if digits[0] in "+i∞":
        value = Decimal("inf")
    else:
        value = Decimal(digits if "e" in digits else _plain_digits(digits, marks))
    return -value if match["sign"] or match["inner"] else value, words.SCALES.get(match["scale"], 0)


def _plain_digits(digits: str, marks: set[str]) -> str:
    """Take the separators of thousands out, and make the decimal mark a point."""
    if re.search("[ ']", digits):
        return re.sub("[ ']", "", digits).replace(",", ".")
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", digits):
        if len(marks) != 1:
            raise Unreadable(f"{digits} could be {digits.replace('.', '')} or a decimal")
        return digits if marks == {"."} else digits.replace(".", "")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits) and marks == {","}:
        raise Unreadable(f"{digits} could be {digits.replace(',', '')} or a decimal")
    english = rf"(?:{_GROUPED.format(',')}|[1-9]\d?(?:,\d\d)+,\d{{3}}|\d*)(?:\.\d+)?"  # with lakhs
    if re.fullmatch(english, digits):
        return digits.replace(",", "")
    if re.fullmatch(rf"(?:{_GROUPED.format('[.]')}|\d+)(?:,\d+)?", digits):
        return digits.replace(".", "").replace(",", ".")
    raise Unreadable(f"{digits} is no number")
