"""Other packages' fits. Each supported package has one reader, and all return one record.

No such package is imported. A fit is recognised by the package that defines its class.
"""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from .diff_diff import read_diff_diff
from .linearmodels import read_linearmodels
from .others import read_other
from .pyfixest import read_pyfixest
from .record import Clustering, Fitted, Timeline
from .statsmodels import read_statsmodels

__all__ = ["Clustering", "Fitted", "Timeline", "read_fit"]

_READERS: dict[str, Callable[[Any], Fitted | None]] = {
    "statsmodels": read_statsmodels,
    "linearmodels": read_linearmodels,
    "pyfixest": read_pyfixest,
    "diff_diff": read_diff_diff,
}


def read_fit(results: Any) -> Fitted | None:
    """Read another package's fitted results. Anything that is no fit gives None."""
    if isinstance(results, pd.Series | pd.DataFrame | Mapping):
        return None
    for kind in type(results).__mro__:
        if reader := _READERS.get(kind.__module__.split(".")[0]):
            return reader(results)
    return read_other(results)
