"""Writing numbers with digits that suit their scale."""

import math
from collections.abc import Iterable

from .record import Interval


def number_format(intervals: Iterable[Interval]) -> str:
    """Choose one format for some intervals, fine enough to show the widest to three digits."""
    intervals = list(intervals)
    size = max((abs(end) for pair in intervals for end in pair if math.isfinite(end)), default=0.0)
    if size == 0:
        return ".3f"
    widths = [upper - lower for lower, upper in intervals if math.isfinite(upper - lower)]
    width = max(widths, default=0.0)
    width_exponent = math.floor(math.log10(min(width, size) if width > 1e-13 * size else size))
    size_exponent = math.floor(math.log10(size))
    # Tiny numbers take an exponent, and so do huge ones unless the width needs their last digits.
    if (
        size_exponent < -4
        or (size_exponent >= 7 and size_exponent - width_exponent < 4)
        or size_exponent >= 15
    ):
        return f".{min(max(3, size_exponent - width_exponent + 2), 14)}e"
    return f".{max(min(3, 5 - size_exponent), 2 - width_exponent, 0)}f"


def show(value: float, spec: str = ".3f") -> str:
    """Write a number. NaN is blank, and a rounded zero has no sign."""
    if math.isnan(value):
        return ""
    text = format(value, spec)
    return text.lstrip("-") if math.isfinite(value) and float(text) == 0 else text


def show_statistic(value: float) -> str:
    """Write a statistic or a critical value."""
    return show(value, ".3f" if abs(value) < 1e5 else ".3e")


def show_interval(interval: Interval, spec: str) -> str:
    """Write an interval, open at an infinite end."""
    lower, upper = interval
    if math.isnan(lower):
        return "empty"
    opening = "(" if math.isinf(lower) else "["
    closing = ")" if math.isinf(upper) else "]"
    return f"{opening}{show(lower, spec)}, {show(upper, spec)}{closing}"


def in_parentheses(interval: Interval, spec: str) -> str:
    """Write a confidence interval so that it differs from a set."""
    return show_interval(interval, spec).replace("[", "(").replace("]", ")")


def show_count(value: float) -> str:
    """Write a number of observations, or nothing if it is not known."""
    return "" if math.isnan(value) else f"{value:,.10g}"
