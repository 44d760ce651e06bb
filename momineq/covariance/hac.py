"""The long-run variance of a time series."""

from collections.abc import Iterator

import numpy as np

from ..moments.dependence import Correction, Dependence, Deviations
from ..moments.layout import Layout
from ..numerics.base import Array, chunks


class HAC(Dependence):
    """A time series in the order of its rows, with Newey and West's (Bartlett) weights."""

    def __init__(self, layout: Layout, lags: int, correction: Correction = False) -> None:
        super().__init__(layout, correction)
        if self._frequency is not None:
            self._row_of = np.repeat(self._row_of, self._frequency.astype(int))
        self.window, self.multiplicity = lags + 1, np.ones(layout.nobs + lags)

    def scores(self, deviations: Deviations, width: int) -> Iterator[Array]:
        """Yield moving sums: rows `j` apart share ``lags + 1 - j`` of them, as the weights ask."""
        window, length = self.window, len(self._row_of)
        for part in chunks(length + window - 1, width):
            time = np.arange(part.start - window, part.stop)
            rows = deviations(self._row_of[np.clip(time, 0, length - 1)])
            total = np.cumsum(rows * ((time >= 0) & (time < length)), axis=-1)
            yield (total[..., window:] - total[..., :-window]) / np.sqrt(window)
