"""The arguments of ``fit`` that say how the observations depend on each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError, counted, suggest
from ..moments.dependence import Clustered, Dependence, Independent, Serial
from ..moments.layout import Layout
from ..numerics.base import Array
from ..support.checks import choice, whole_number


def keyword(cov_type: Any, cov_kwds: Any) -> tuple[str | None, Any]:
    """Give the name and the value of the one keyword that `cov_type` needs, if it needs any."""
    needs = {"robust": None, "cluster": "groups", "HAC": "maxlags"}
    name = {key.lower(): key for key in needs}.get(str(cov_type).lower(), cov_type)
    needed = needs[choice("cov_type", name, needs)]
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping) or set(given) != {needed} - {None}:
        example = {"groups": "{'groups': 'firm'}", "maxlags": "{'maxlags': 4}"}.get(needed or "")
        wanted = f"needs cov_kwds={example}" if example else "takes no cov_kwds"
        found = f"the keys {list(given)}" if isinstance(given, Mapping) else repr(given)
        raise InputError(f"cov_type={name!r} {wanted}" + (f", not {found}." if cov_kwds else "."))
    return needed, given.get(needed)


def dependence(
    cov_type: Any, cov_kwds: Any, layout: Layout, labels_of: Callable[[Any], Any]
) -> tuple[Dependence, str]:
    """Read `cov_type` and `cov_kwds`, and describe them. `labels_of` finds each row's group."""
    needed, value = keyword(cov_type, cov_kwds)
    if needed is None:
        return Independent(layout), ""
    if needed == "maxlags":
        lags = whole_number("maxlags", value, 0, max(layout.nobs // 2 - 1, 0))
        return Serial(layout, lags), f"HAC, {counted(lags, 'lag')}"
    codes = cluster_codes(labels_of(value), layout.nobs)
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


def column_of(data: Any, groups: Any, what: str = "groups") -> Any:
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
        raise InputError(f"{what} names {groups!r}, which is not a column.{suggest(groups, names)}")
    return data[groups]
