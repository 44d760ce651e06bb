"""The package's errors and warnings."""

import difflib
from collections.abc import Iterable


class MomineqError(Exception):
    """Base class of every error that momineq raises."""


class InputError(MomineqError, ValueError):
    """The data, a formula or an argument cannot be used as given."""


class SolverError(MomineqError, RuntimeError):
    """A numerical routine failed, so there is no answer to report."""


class NoPointEstimateError(MomineqError, AttributeError):
    """A set-identified model was asked for a point estimate."""


class NeedsDataError(MomineqError, AttributeError):
    """Saved results were asked something that only the data can answer."""


class MissingExtraError(MomineqError, ImportError):
    """An optional dependency is not installed."""


class MomineqWarning(UserWarning):
    """Base class of every warning that momineq gives."""


class EmptySetWarning(MomineqWarning):
    """Every parameter value is rejected, so the confidence set is empty."""


def suggest(name: object, choices: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the choice nearest to `name`, or an empty string."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items, and count the rest."""
    items = list(items)
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most]
    )
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write ``1 row`` or ``1,200 rows``."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
