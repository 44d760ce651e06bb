"""Checks of single arguments, with messages that say what is wanted."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..exceptions import InputError, suggest


def level(alpha: Any) -> float:
    """Check a significance level."""
    if isinstance(alpha, Real) and not isinstance(alpha, bool) and 0 < float(alpha) <= 0.5:
        return float(alpha)
    hint = ""
    if isinstance(alpha, Real) and 0.5 < float(alpha) < 100:
        # The user probably meant a percentage, or a confidence level.
        share = float(alpha) / 100 if float(alpha) >= 1 else float(alpha)
        wanted = min(share, 1 - share)
        hint = f" For a {100 * (1 - wanted):g}% interval, use alpha={wanted:.6g}."
    raise InputError(
        f"alpha is the significance level, above 0 and at most 0.5, not {alpha!r}.{hint}"
    )


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """Check that an argument is one of a few values."""
    if isinstance(value, str | bool | int | np.bool_ | np.integer) and value in allowed:
        return value
    raise InputError(
        f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}."
        f"{suggest(value, [each for each in allowed if isinstance(each, str)])}"
    )


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Check a count."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    limit = f"of at least {least:,}" if most == np.inf else f"from {least:,} to {most:,}"
    raise InputError(f"{name} must be a whole number {limit}, not {value!r}.")


def between(name: str, value: Any, low: float, high: float = np.inf) -> float:
    """Check a number strictly between two limits."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    limit = f"above {low:g}" + (f" and below {high:g}" if high < np.inf else "")
    raise InputError(f"{name} must be a number {limit}, not {value!r}.")


def shape(value: Any) -> tuple[int, ...]:
    """Give an array's shape. Lists of unequal lengths count as a table with no columns."""
    try:
        return np.shape(value)
    except ValueError:
        return len(value), 0


def is_list(value: Any) -> bool:
    """Say whether a value is a collection with a length. Text does not count as one."""
    has_length = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return has_length and not isinstance(value, str | bytes)


def listed_names(name: str, value: Any) -> list[Any]:
    """Read one name or several, as in `params`."""
    if isinstance(value, str):
        return [value]
    if is_list(value) or isinstance(value, Iterator):
        listed = list(value)
        if all(isinstance(each, Hashable) for each in listed):
            return listed
    raise InputError(f"{name} must be a name or a list of names, not {value!r}.")


def jobs(n_jobs: Any) -> int:
    """Check a number of processes, where -1 means all."""
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool) and n_jobs != 0:
        return int(n_jobs)
    raise InputError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")


def fix_seed(rng: Any) -> int:
    """Turn any `rng` into an integer seed. Passing that seed as `rng` repeats the draws."""
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    try:
        return int(np.random.default_rng(rng).integers(2**32))
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be None, a whole number of at least 0, or a NumPy Generator, not {rng!r}."
        ) from None


def starts(value: Any, names: Sequence[str]) -> np.ndarray[Any, Any]:
    """Read `start`, a dict of values or a list of them, as an array of (starts, parameters).

    A value that is not given is NaN.
    """
    start_dicts = list(value) if isinstance(value, list | tuple) else [value]
    if not start_dicts or not all(
        hasattr(each, "items") and not hasattr(each, "columns") for each in start_dicts
    ):
        raise InputError(
            f"start must be a dict of parameters' values, or a list of them, not {value!r}."
        )
    points = np.full((len(start_dicts), len(names)), np.nan)
    for row, each in zip(points, start_dicts, strict=True):
        for name, number in each.items():
            if name not in names:
                raise InputError(
                    f"start names {name!r}, which is not a parameter.{suggest(name, names)}"
                )
            if not isinstance(number, Real) or not np.isfinite(float(number)):
                raise InputError(f"start[{name!r}] must be a finite number, not {number!r}.")
            row[list(names).index(name)] = number
    return points
