"""Reading one bracket's label, such as ``"$10,000 - 14,999"``, as its two edges."""

import math
import re
import unicodedata
from decimal import Decimal


class Unreadable(Exception):
    """A label has no reading, or more than one. The message says which."""


_EUROPEAN = r"€|eur(?:os?)?|kr\.?|dkk|nok|sek|r\$|zł|pln|kč|rp\.?|₫"  # written with 1.000 for 1000
_CURRENCY = (
    rf"(?:{_EUROPEAN}|(?:us|au?|ca?|nz|hk)? ?\$|[£¥₹₩₽₪₱₺]|usd|gbp|cad|aud|chf|jpy|inr|rs\.?"
    r"|dollars?|pounds?)"
)
_SCALES = {"k": 3, "thousand": 3, "m": 6, "mn": 6, "mio": 6, "million": 6, "bn": 9, "billion": 9}
_DIGITS = r"(?:\d{1,3}(?:[ ']\d{3}(?!\d))+(?:[.,]\d+)?|\d+(?:[.,]\d+)*|\.\d+|inf(?:inity)?|∞)"
_AMOUNT = re.compile(
    rf"(?P<sign>-)?(?:{_CURRENCY} ?)?(?P<inner>-)?(?P<digits>{_DIGITS})"
    rf"(?: ?(?P<scale>{'|'.join(sorted(_SCALES, key=len, reverse=True))})(?![a-z]))?"
    rf"(?: ?(?:{_CURRENCY}|%|percent|years?(?: old)?|yrs?|hours?))?"
)
_N = "(" + re.sub(r"\?P<\w+>", "?:", _AMOUNT.pattern) + ")"
_UNDER = (
    r"(?:under|below|(?:less|lower|fewer|younger) than|up to|at most|not? more than|unter|bis"
    r"|<=?|≤)"
)
_OVER = (
    r"(?:over|above|(?:more|greater|higher|older) than|at least|not? less than|from|über|ab|>=?|≥)"
)
_BETWEEN = re.compile(
    rf"(?:{_OVER} ?)?{_N},? ?(?:(?:-|to|through|thru|but|and|bis|~) ?{_UNDER}"
    rf"|-|to|through|thru|~|{_UNDER}) ?{_N}"
    rf"|between {_N} (?:and|-|to) {_N}"
)
_BELOW = re.compile(
    rf"(?:none or )?{_UNDER} ?{_N}|{_N} (?:or|and|&) (?:less|under|below|fewer|lower|younger)"
)
_ABOVE = re.compile(
    rf"{_OVER} ?{_N}|{_N} ?(?:\+|plus|(?:or|and|&) (?:more|over|above|up|higher|greater|older)"
    r"|(?:und|oder) mehr)"
)
_INTERVAL = re.compile(r"[(\[\]] ?(.+?) ?[)\]\[]")
_NUMBERING = re.compile(r"^(?:\d{1,2}[.):]|\[\d{1,2}\]|\(\d{1,2}\)|[a-z][.)]) (?=\S)")
_PERIOD = re.compile(
    r" ?(?:(?:per|a|/) ?(?:year|annum|month|week|day|hour|yr|mo)|annually|monthly)$"
)
_GROUPED = r"[1-9]\d{{0,2}}(?:{0}\d{{3}})+"


def _normalised(label: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub("[²³¹⁰-⁹]", "?", label)).lower()
    text = "".join(
        "-" if unicodedata.category(each) == "Pd" or each == "−" else "'" if each == "’" else each
        for each in text
        if unicodedata.category(each) != "Cf"
    )
    return _PERIOD.sub("", _NUMBERING.sub("", " ".join(text.split())))


def decimal_marks(label: str) -> set[str]:
    """Give the decimal marks that a label shows to be in use, whatever its other numbers mean."""
    text, marks = _normalised(label), set[str]()
    if _INTERVAL.fullmatch(text):
        return marks
    if re.search(rf"(?<![a-z])(?:{_EUROPEAN}|bis|unter|über|ab|mehr)(?![a-z])", text) and re.search(
        r"\d\.\d{3}(?!\d)", text
    ):
        marks.add(",")
    for digits in re.findall(r"\d+(?:[.,]\d+)+", text):
        used = re.findall("[.,]", digits)
        if len(used) > 1:
            if not re.search(r"[.,]\d{3}", digits):
                continue  # it is no number
            marks.add(used[-1] if len(set(used)) > 1 else "," if used[0] == "." else ".")
        elif not re.fullmatch(_GROUPED.format("[.,]"), digits):
            marks.add(used[0])
    return marks


def read_label(label: str, elsewhere: set[str]) -> tuple[float, float]:
    """Give a label's edges. `elsewhere` has the decimal marks that the other labels show."""
    text = _normalised(label)
    marks = decimal_marks(label) or elsewhere
    money = bool(re.search(rf"(?<![a-z]){_CURRENCY}(?![a-z])", text))
    if match := _INTERVAL.fullmatch(text):
        separator = next((each for each in (";", ", ", ",") if each in match[1]), ",")
        parts: list[str | None] = [each.strip() for each in match[1].split(separator)]
        marks = marks if separator == ";" else {"."}
        marks = {","} if separator == ";" and re.search(r",\d\d?(?!\d)", text) else marks
    elif match := _BETWEEN.fullmatch(text):
        parts = [each for each in match.groups() if each]
    elif match := _BELOW.fullmatch(text):
        parts = [None, match[1] or match[2]]
    elif match := _ABOVE.fullmatch(text):
        parts = [match[1] or match[2], None]
    elif text.startswith("-") and _AMOUNT.fullmatch(text):
        raise Unreadable("it could be a negative number, or everything up to a number")
    else:
        parts = [text, text]
    if len(parts) != 2:
        raise Unreadable("its commas could part it in more than one way")
    (low, low_scale), (high, high_scale) = (
        (Decimal(end), 0) if part is None else _amount(part, marks, money)
        for part, end in zip(parts, ("-inf", "inf"), strict=True)
    )
    if not low_scale and low.is_finite() and abs(low) < min(abs(high), Decimal(1000)):
        low_scale = high_scale  # as in "10-20k"
    edges = float(low.scaleb(low_scale)), float(high.scaleb(high_scale))
    if not edges[0] <= edges[1] or edges[0] == math.inf or edges[1] == -math.inf:
        raise Unreadable("its lower edge would be above its upper one")
    return edges


def _amount(text: str, marks: set[str], money: bool) -> tuple[Decimal, int]:
    """Give a number, and the power of ten that a suffix multiplies it by."""
    match = _AMOUNT.fullmatch(text)
    if not match or (match["sign"] and match["inner"]):
        raise Unreadable("it is no range of numbers")
    if match["scale"] == "m" and not money:
        raise Unreadable("its 'm' could be millions or a unit")
    digits = match["digits"]
    value = Decimal("inf") if digits[0] in "i∞" else Decimal(_plain_digits(digits, marks))
    return -value if match["sign"] or match["inner"] else value, _SCALES.get(match["scale"], 0)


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
