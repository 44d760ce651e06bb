"""The arguments of `fit` as types, so that an editor can complete them.

A test checks that these, and the lists in the docstrings of `fit`, match the methods' dataclasses.
"""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

# The values of `method`.
MethodName = Literal[
    "rcc", "mr", "rsw", "qlr_mc", "numboot", "kms", "arp", "spur", "cc", "cck", "gms",
    "subsampling", "binomial",
]  # fmt: skip
# The values of `cov_type`.
CovarianceType = Literal["robust", "HC0", "HC1", "cluster", "HAC", "survey"]


class LikelihoodOptions(TypedDict, total=False):
    """The options of a likelihood's fit."""

    recenter: bool
    procedure: Literal["auto", 1, 2, 3]
    prior: Mapping[str, Any] | None


class MethodOptions(LikelihoodOptions, total=False):
    """The options of all the methods for moments. Each method takes its own."""

    guard: bool
    statistic: Literal["mmm", "max", "qlr"]
    kappa: float | None
    approximation: Literal["quantiles", "min", "discard", "penalize"]
    hold_noise: bool
    beta_ratio: float
    studentize: bool
    critical_value: Literal["bootstrap", "self_normalized"]
    weighting: Literal["continuous", "optimal"]
    step: float | None
    rho: float | None
    selection: Literal["smooth", "hard"]
    rescale: bool
    variant: Literal["hybrid", "conditional", "least_favorable"]
    most_spread: float
    subsample_size: int | None
