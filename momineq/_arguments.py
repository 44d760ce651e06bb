"""Checks of the arguments that several entry points share."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .exceptions import InputError, suggest
from .moments.dependence import Clustered, Dependence, Independent, Serial
from .moments.layout import Layout
from .numerics.base import Array

FIT_KEYWORDS = ("alpha", "cov_type", "cov_kwds", "n_draws", "rng", "n_jobs", "progress")


def level(alpha: Any) -> float:
    """Check a significance level."""
    if isinstance(alpha, Real) and not isinstance(alpha, bool) and 0 < float(alpha) <= 0.5:
        return float(alpha)
    hint = ""
    if isinstance(alpha, Real) and 0.5 < float(alpha) < 100:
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


def jobs(n_jobs: Any) -> int:
    """Check a number of processes, where -1 means all."""
    if isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool) and n_jobs != 0:
        return int(n_jobs)
    raise InputError(f"n_jobs must be a number of processes, or -1 for all cores, not {n_jobs!r}.")


def fix_seed(rng: Any) -> int:
    """Turn whatever `rng` is into one whole number, which given as `rng` repeats the draws."""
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


def dependence(
    cov_type: Any, cov_kwds: Any, layout: Layout, labels_of: Callable[[Any], Any]
) -> tuple[Dependence, str]:
    """Read `cov_type` and `cov_kwds`, and describe them. `labels_of` finds each row's group."""
    needs = {"robust": None, "cluster": "groups", "HAC": "maxlags"}
    name = {key.lower(): key for key in needs}.get(str(cov_type).lower(), cov_type)
    needed = needs[choice("cov_type", name, needs)]
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping) or set(given) != {needed} - {None}:
        example = {"groups": "{'groups': 'firm'}", "maxlags": "{'maxlags': 4}"}.get(needed or "")
        wanted = f"needs cov_kwds={example}" if example else "takes no cov_kwds"
        found = f"the keys {list(given)}" if isinstance(given, Mapping) else repr(given)
        raise InputError(f"cov_type={name!r} {wanted}" + (f", not {found}." if cov_kwds else "."))
    if needed is None:
        return Independent(layout), ""
    if needed == "maxlags":
        lags = whole_number("maxlags", given["maxlags"], 0, max(layout.nobs // 2 - 1, 0))
        return Serial(layout, lags), f"HAC, {lags} lag{'s' * (lags != 1)}"
    codes = cluster_codes(labels_of(given["groups"]), layout.nobs)
    return Clustered(layout, codes), f"{codes.max() + 1:,} clusters"


def cluster_codes(labels: Any, nobs: int) -> Array:
    """Recode the clusters as 0, 1, 2 and so on, in the order of their labels."""
    if np.ndim(labels) != 1 or len(labels) != nobs:
        raise InputError(
            f"groups must be a column's name, or have one label for each of the "
            f"{nobs:,} rows, not shape {np.shape(labels)}."
        )
    codes, levels = pd.factorize(
        labels if isinstance(labels, pd.Series) else pd.Series(list(labels)), sort=True
    )
    if (codes < 0).any():
        raise InputError(
            f"groups is missing in {(codes < 0).sum():,} of the rows in use. Fill in "
            "those labels, or leave the rows out."
        )
    if len(levels) < 2:
        raise InputError("groups has only one cluster, so no variance can be estimated.")
    return codes.astype(np.int64)


def column_of(data: Any, groups: Any) -> Any:
    """Look up `groups` in data of any kind, if it is a column's name."""
    if not isinstance(groups, str):
        if (
            isinstance(groups, pd.Series)
            and isinstance(data, pd.DataFrame)
            and groups.index.is_unique
            and data.index.isin(groups.index).all()
        ):
            return groups.reindex(data.index)
        return groups
    names = list(getattr(data, "columns", data if isinstance(data, Mapping) else ()))
    if groups not in names:
        raise InputError(f"groups names {groups!r}, which is not a column.{suggest(groups, names)}")
    return data[groups]
