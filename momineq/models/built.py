"""What a moment model holds once its arguments are read: its rows, its moments and its notes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.covariance_spec import group_columns
from ..data.estimates import Estimates
from ..data.frames import Table
from ..data.sample import Sample
from ..estimands.moment_system import MomentSystem
from ..exceptions import InputError
from ..formula.moments.delta_method import compile_on_estimates
from ..formula.moments.statements import compile_statements
from ..formula.restrictions import ParameterText
from ..formula.source import Source
from ..moments.specification import Specification
from ..numerics.base import Array
from ..report.record import Facts
from ..support.notes import Note, announce

if TYPE_CHECKING:
    from .regression import Estimands


@dataclass(frozen=True, eq=False)
class Built:
    """A model's insides. A regression has `estimands`, and any other model is `compiled`."""

    text: ParameterText
    sample: Sample
    notes: list[Note]
    weights: Facts  # their names, for the summary's heading
    compiled: MomentSystem | None = None
    estimands: Estimands | None = None
    source: Source | None = None
    estimates: Estimates | None = None  # if it has those, and only stand-ins for rows

    def __post_init__(self) -> None:
        announce(self.notes + (self.moments.notes if self.takes_moments else []))

    @classmethod
    def from_source(cls, source: Source, table: Table, weights: Facts) -> Built:
        """Compile a formula on a table."""
        if source.estimand is None:
            found = compile_statements(
                source.formula, table, source.bounds, source.cells, source.functions
            )
            text = ParameterText(found.parameters.names, source.functions)
            compiled = MomentSystem(found, text, source.constraints)
            return cls(text, Sample.of(table), table.notes, weights, compiled, source=source)
        from .regression import Estimands  # formulaic takes a moment to import

        estimands = Estimands(source, table)
        notes = table.notes + estimands.regression.notes
        return cls(estimands.text, Sample.of(table), notes, weights, None, estimands, source)

    @classmethod
    def on_rows(
        cls, specification: Specification, constraints: Any, data: Any, kept: Array, weights: Facts
    ) -> Built:
        """Wrap the moments of a function or an array."""
        sample = Sample(data, len(kept), np.flatnonzero(kept), specification.moments.layout.rows)
        text, notes = ParameterText(specification.parameters.names), []
        if not kept.all():
            notes.append(Note(f"Rows with a weight of zero are left out: {(~kept).sum():,}."))
        return cls(text, sample, notes, weights, MomentSystem(specification, text, constraints))

    @classmethod
    def on_estimates(
        cls, formula: str, estimates: Estimates, bounds: Any, constraints: Any
    ) -> Built:
        """Compile a formula over estimates."""
        found = compile_on_estimates(formula, estimates, bounds)
        rows, text = found.moments.layout.rows, ParameterText(found.parameters.names)
        sample = Sample(None, rows.size, np.arange(rows.size), rows)
        return cls(
            text, sample, [], (), MomentSystem(found, text, constraints), estimates=estimates
        )

    @property
    def nobs(self) -> int | None:
        """The number of observations, if it is known."""
        return self.estimates.nobs if self.estimates else self.sample.weights.nobs

    @property
    def moments(self) -> MomentSystem:
        """The model's own moments, which for a regression are those of its cells."""
        found = self.compiled if self.estimands is None else self.estimands.cells
        assert found is not None
        return found

    @property
    def has_moments(self) -> bool:
        """Whether it has moments other than the best linear predictor's."""
        return self.estimands is None or self.estimands.has_cells

    @property
    def takes_moments(self) -> bool:
        """Whether the default fit uses those moments."""
        estimands = self.estimands
        return estimands is None or (
            estimands.has_cells and not (estimands.reason or estimands.quantile)
        )

    @property
    def facts(self) -> Facts:
        """What the summary's heading says of the weights and the fixed effects."""
        if not (effects := self.estimands and self.estimands.regression.effects):
            return self.weights
        levels = ", ".join(f"{name} ({count:,})" for name, count in effects.levels.items())
        return (*self.weights, ("Absorbed", levels))

    def with_groups(self, groups: Any) -> Built:
        """Build the model again without the rows that have no cluster label, if there are any."""
        sample = self.sample
        if self.source is None:
            return self
        ways = {name: sample.labels(way, "groups") for name, way in group_columns(groups).items()}
        if not any(way.iloc[sample.rows].isna().any() for way in ways.values()):
            return self
        return self.from_source(self.source, sample.data.requiring(ways), self.weights)

    def regressors_at(self, data: Any) -> tuple[Array, pd.Index]:
        """Evaluate a regression's right side on other rows."""
        if self.estimands is None or self.source is None:
            raise InputError(
                "predict needs a regression formula. For a function of the parameters, use "
                "conf_int(params=['a + 2 * b'])."
            )
        if self.estimands.regression.effects:
            text = "The predictions leave out the absorbed fixed effects and the intercept."
            announce([Note(text, warn=True)])
        return self.estimands.regression.regressors_at(data, self.source.names)


def weight_facts(given: Mapping[str, Any]) -> Facts:
    """Name the weights for the summary's heading."""
    labels = {"weights": "Weights", "freq_weights": "Frequency weights"}
    return tuple(
        (labels[name], value if isinstance(value, str) else "given")
        for name, value in given.items()
        if value is not None
    )
