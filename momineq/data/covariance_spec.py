"""The arguments of ``fit`` that say how the observations depend on each other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.clusters import Clustered, TwoWay
from ..covariance.hac import HAC
from ..exceptions import InputError, counted, suggest
from ..moments.dependence import Correction, Dependence, Independent
from ..moments.layout import Layout, RowWeights
from ..numerics.base import Array
from ..support import checks
from ..support.checks import choice, whole_number
from ..support.habits import for_covariance
from ..support.labels import as_series
from . import survey_design
from .sample import Sample

_LONGEST = 20_000_000  # the most periods of a time series that is given by frequency weights
# For each cov_type: the keyword that it needs with an example, and those that it may have.
_KEYWORDS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "robust": ({}, ()),
    "cluster": ({"groups": "firm"}, ()),
    "HAC": ({}, ("maxlags", "prewhiten")),
    "survey": ({}, ("strata", "psu", "fpc", "single_psu", "replicates", "scale", "rscales", "df")),
}

# statsmodels' and pyfixest's names for the robust variance, each with its `use_correction`.
_ROBUST_WITH: dict[str, Correction] = {"HC0": False, "HC1": "standard", "HETERO": "standard"}


@dataclass(frozen=True)
class CovarianceSpec:
    """A kind of dependence, before the rows are laid out."""

    on: Callable[[Layout], Dependence]  # builds the dependence for a layout of the rows
    described: str = ""  # in words, for the summary
    clusters: float = np.inf  # the clusters, PSUs or replicates, which limit a covariance's rank
    settings: dict[str, Any] = field(default_factory=dict)  # the options in force


def read_keywords(
    cov_type: Any, cov_kwds: Any, corrects: bool = True
) -> tuple[str, dict[str, Any]]:
    """Check `cov_type` and the keys of `cov_kwds`, and return both in their standard form.

    With `corrects`, the key `use_correction` is allowed, and so are aliases such as "HC1".
    """
    if advice := for_covariance(cov_type):
        raise InputError(f"There is no cov_type={cov_type!r}.{advice}")
    if corrects and (alias := str(cov_type).upper()) in _ROBUST_WITH:
        stated = read_keywords("robust", cov_kwds)[1]
        return "robust", {"use_correction": _ROBUST_WITH[alias], **stated}
    name = {key.lower(): key for key in _KEYWORDS}.get(str(cov_type).lower(), cov_type)
    needed, optional = _KEYWORDS[choice("cov_type", name, _KEYWORDS)]
    keywords = {} if cov_kwds is None else cov_kwds
    allowed = [*needed, *optional, *(["use_correction"] if corrects else [])]
    if isinstance(keywords, Mapping) and set(needed) <= set(keywords) <= set(allowed):
        return name, dict(keywords)

    # The keywords are wrong, so say what this `cov_type` takes.
    if needed:
        wanted = f"needs cov_kwds={needed}"
    else:
        wanted = "takes no cov_kwds" + (f" but {', '.join(allowed)}" if allowed else "")
    if not isinstance(keywords, Mapping):
        raise InputError(f"cov_type={name!r} {wanted}, not {keywords!r}.")
    hint = "".join(suggest(key, allowed) for key in keywords if key not in allowed)
    raise InputError(
        f"cov_type={name!r} {wanted}"
        + (f", not the keys {list(keywords)}.{hint}" if keywords else ".")
    )


def group_columns(groups: Any) -> dict[str, Any]:
    """Split `groups` into its one or two ways of clustering, keyed by names for messages."""
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif getattr(groups, "ndim", 1) == 2:
        ways = list(groups.T)
    elif (
        isinstance(groups, list | tuple)
        and 0 < len(groups) <= 3
        and all(isinstance(each, str) or len(checks.shape(each)) == 1 for each in groups)
    ):
        ways = list(groups)
    else:
        ways = [groups]
    if len(ways) not in (1, 2):
        raise InputError(f"groups may name one or two kinds of cluster, not {len(ways)}.")
    columns = {}
    for j, way in enumerate(ways):
        default_name = "groups" if len(ways) == 1 else f"groups[{j}]"
        columns[way if isinstance(way, str) else default_name] = way
    return columns


def read_covariance(
    name: str, keywords: Mapping[str, Any], sample: Sample, absorbs: bool
) -> CovarianceSpec:
    """Read the checked arguments on the model's rows. `absorbs` says if it has fixed effects."""
    use_correction = choice(
        "use_correction", keywords.get("use_correction", True), (True, False, "standard")
    )
    correction: Correction = "standard" if use_correction == "standard" else bool(use_correction)
    spec = _read(name, keywords, sample, absorbs, correction)
    scalar_keywords = {
        key: value for key, value in keywords.items() if isinstance(value, str | Real)
    }
    return replace(
        spec,
        settings={
            "cov_type": name,
            **scalar_keywords,
            "use_correction": correction,
            **spec.settings,
        },
    )


def _read(
    name: str, keywords: Mapping[str, Any], sample: Sample, absorbs: bool, correction: Correction
) -> CovarianceSpec:
    """Build the specification of one `cov_type`."""
    if name == "robust":
        return CovarianceSpec(partial(Independent, correction=correction))
    if name == "HAC":
        return _time_series(keywords, sample.weights, correction)
    if name == "survey":
        return CovarianceSpec(*survey_design.read(keywords, sample, correction))
    ways = [
        cluster_codes(sample.labels(way, "groups").iloc[sample.rows], len(sample.rows))
        for way in group_columns(keywords["groups"]).values()
    ]
    counts = [int(codes.max()) + 1 for codes in ways]
    described = " and ".join(f"{count:,}" for count in counts) + " clusters"
    if len(ways) == 1:
        return CovarianceSpec(
            partial(Clustered, labels=ways[0], correction=correction), described, counts[0]
        )
    two_way = partial(TwoWay, labels=ways, correction=correction, own_factors=not absorbs)
    return CovarianceSpec(two_way, described, min(counts))


def _time_series(
    keywords: Mapping[str, Any], rows: RowWeights, correction: Correction
) -> CovarianceSpec:
    """Read the options of HAC. By default it prewhitens only if it also chooses the lags."""
    if rows.nobs > max(rows.size, _LONGEST):
        raise InputError(
            f"cov_type='HAC' writes repeated rows out, and is limited to {_LONGEST:,} of them; "
            f"freq_weights sum to {rows.nobs:,}."
        )
    if (lags := keywords.get("maxlags")) is not None:
        lags = whole_number("maxlags", lags, 0, max(rows.nobs // 2 - 1, 0))
    prewhiten = bool(choice("prewhiten", keywords.get("prewhiten", lags is None), (True, False)))
    words = ["HAC"]
    if prewhiten:
        words.append("prewhitened")
    if lags is not None:
        words.append(counted(lags, "lag"))
    on = partial(HAC, lags=lags, prewhiten=prewhiten, correction=correction)
    return CovarianceSpec(on, ", ".join(words), settings={"maxlags": lags, "prewhiten": prewhiten})


def cluster_codes(labels: Any, nobs: int) -> Array:
    """Recode the clusters as 0, 1, 2 and so on, in the order of their labels."""
    if len(checks.shape(labels)) != 1 or len(labels) != nobs:
        raise InputError(
            f"groups must be a column's name, or have one label for each of the "
            f"{nobs:,} rows, not shape {checks.shape(labels)}."
        )
    codes, levels = pd.factorize(
        labels if isinstance(labels, pd.Series) else as_series(labels), sort=True
    )
    if (codes < 0).any():
        raise InputError(
            f"groups is missing in {(codes < 0).sum():,} of the rows in use. Fill in "
            "those labels, or leave the rows out."
        )
    if len(levels) < 2:
        raise InputError("groups has only one cluster, so no variance can be estimated.")
    return codes.astype(np.int64)
