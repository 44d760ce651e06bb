"""The rows that a model uses, and how an argument of ``fit`` is read as a column on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..moments.function import column_of, index_of
from ..moments.layout import RowWeights
from ..numerics.base import Array
from ..report.record import Facts
from ..support import checks
from ..support.labels import as_series, near_duplicates
from ..support.notes import Note, announce
from .columns import read_ids
from .frames import Table, zero_weights


@dataclass(frozen=True, eq=False)
class Sample:
    """A formula's table or a function's data, with `size` rows of which `rows` are in use."""

    data: Any
    size: int
    rows: Array
    weights: RowWeights
    notes: list[Note] = field(default_factory=list)  # on the rows that are left out
    facts: Facts = ()  # the weights' names, for the summary's heading
    is_real: bool = True  # False if the rows only stand in for estimates with a covariance

    @classmethod
    def of(cls, table: Table) -> Sample:
        """Describe a table, once its rows with missing values have been dropped."""
        return cls(
            table, len(table.frame), table.rows, table.weights, table.notes, _named(table.given)
        )

    @classmethod
    def on_rows(
        cls, data: Any, kept: Array, weights: RowWeights, weight_arguments: Mapping[str, Any]
    ) -> Sample:
        """Describe a function's data. `kept` marks the rows whose weight is not zero."""
        notes = [] if kept.all() else [zero_weights(kept)]
        return cls(data, len(kept), np.flatnonzero(kept), weights, notes, _named(weight_arguments))

    def whole(self, values: Any, what: str) -> pd.Series:
        """Give a column's name, a Series or an array as a column on all the rows of the data."""
        if isinstance(self.data, Table):
            return self.data.aligned(values, what)
        values = column_of(self.data, values, what)
        if len(checks.shape(values)) != 1 or len(values) != self.size:
            raise InputError(
                f"{what} must be a column's name, or have one label for each of the "
                f"{self.size:,} rows, not shape {checks.shape(values)}."
            )
        return values if isinstance(values, pd.Series) else as_series(values)

    def labels(self, values: Any, what: str) -> pd.Series:
        """Give labels on all rows, with empty text as missing. Warn of near duplicates."""
        labels = read_ids(self.whole(values, what))
        name = repr(values) if isinstance(values, str) else what
        announce(near_duplicates(labels.iloc[self.rows], name))
        return labels

    def used(self, values: Any, what: str) -> pd.Series:
        """Give a column on the rows in use."""
        return self.whole(values, what).iloc[self.rows]

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows in use, if they have any."""
        index = index_of(self.data.frame if isinstance(self.data, Table) else self.data)
        if index is not None and len(index) == self.size:
            return index[self.rows]
        return None if len(self.rows) == self.size else pd.Index(self.rows)


def _named(weight_arguments: Mapping[str, Any]) -> Facts:
    """Name the weights for the summary's heading."""
    labels = {"weights": "Weights", "freq_weights": "Frequency weights"}
    return tuple(
        (labels[name], value if isinstance(value, str) else "given")
        for name, value in weight_arguments.items()
        if value is not None
    )
