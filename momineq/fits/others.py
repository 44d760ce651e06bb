"""A fit of any other package, which is read as the supported one that it is shaped like."""

from dataclasses import replace
from typing import Any

from .diff_diff import read_diff_diff
from .linearmodels import read_linearmodels
from .pyfixest import read_pyfixest
from .record import Fitted, Timeline
from .statsmodels import read_statsmodels


def read_other(results: Any) -> Fitted | None:
    """Read the estimates and their covariance. How they were made cannot be checked."""
    if hasattr(results, "event_study_effects") or hasattr(results, "vcov_index"):
        return read_diff_diff(results)  # which checks only the estimators that it knows
    if hasattr(results, "_vcov"):
        fitted = read_pyfixest(results)
    elif hasattr(results, "cov_params"):
        fitted = read_statsmodels(results)
    else:
        fitted = read_linearmodels(results)
    return fitted and replace(fitted, timeline=Timeline(is_checked=False))
