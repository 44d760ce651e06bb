"""What the estimands of a regression formula share."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..data.frames import Table
from ..data.sample import Sample
from ..formula.regression.reading import Regression
from ..formula.restrictions import ParameterText
from ..formula.source import Source
from ..numerics.base import Array
from ..support.notes import Note, announce
from .base import Estimand


class RegressionEstimand(Estimand):
    """The coefficients of a regression whose outcome is seen in brackets."""

    def __init__(self, regression: Regression, source: Source, table: Table) -> None:
        self.regression, self.source, self.sample = regression, source, Sample.of(table)
        self.text = ParameterText(regression.parameters.names, source.functions)
        self.space = regression.parameters.restrict(self.text.constraints(source.constraints))[0]
        self.outcome, self.absorbs = regression.outcome, regression.effects is not None

    def regressors_at(self, data: Any) -> tuple[Array, pd.Index]:
        """Evaluate the right side on other rows: (rows, coefficients), and their labels."""
        if self.absorbs:
            text = "The predictions leave out the absorbed fixed effects and the intercept."
            announce([Note(text, warn=True)])
        return self.regression.regressors_at(data, self.source.names)
