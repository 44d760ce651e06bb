"""An event study's periods: numbers and dates, families of labels, and the split at treatment."""

from .split import Periods, read_periods, span

__all__ = ["Periods", "read_periods", "span"]
