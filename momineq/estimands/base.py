"""What every estimand provides, and what a fit hands to its results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..data.covariance_spec import CovarianceSpec, read_covariance
from ..data.frames import Table
from ..data.sample import Sample
from ..exceptions import InputError
from ..formula.regression.reading import Regression
from ..formula.restrictions import ParameterText
from ..formula.source import Source
from ..inference.base import Method, Settings
from ..moments.base import studentise
from ..numerics.base import Array
from ..report.record import Facts, Heading
from ..support.notes import Note, announce, texts
from ..support.unchanged import Remembered


@dataclass(frozen=True, eq=False)
class FitArguments:
    """The checked arguments of ``fit``. `options` are the method's own, which it reads itself."""

    options: dict[str, Any]
    settings: Settings
    cov_spec: CovarianceSpec


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The functions behind a fit's diagnostics and predictions. Each may raise `InputError`."""

    moment_table: Callable[[Array], pd.DataFrame]  # at one parameter vector
    misspecification_index: Callable[[], float]
    regressors_at: Callable[[Any], tuple[Array, pd.Index]]  # for predictions
    # If "auto" chose the best linear predictor: the conditional mean's fit, which answers the
    # questions about the whole model.
    cells: Callable[[], Fit] | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a results object receives."""

    name: str  # the method's, as `fit` takes it
    method: Method
    text: ParameterText
    heading: Heading
    diagnostics: Diagnostics | None = None  # a likelihood model has none
    estimand: str | None = None
    facts: Facts = ()  # further lines of the summary's heading
    settings: dict[str, Any] = field(default_factory=dict)  # those of the covariance
    equalities_alone: bool = False  # the model has no inequality
    biased_inwards: bool = False  # the estimated set is, so tables always show the corrected one
    remembered: tuple[Remembered, ...] = ()  # values of the user's functions, to detect a change
    if_misfit: tuple[Note, ...] = ()  # added to every answer if the sample moments hold nowhere
    is_refutable: Callable[[], bool] = partial(bool, True)  # could any sample reject the model?
    # Gives the fit by a named method, or the default, with no options or seed of the user's choice.
    by_method: Callable[[str | None], Fit] | None = None


def with_derived(
    fit: Fit, functions: Mapping[str, Callable[[Array], Any]], point: Callable[[], Array]
) -> Fit:
    """Add named functions of the parameters to a fit, so that they can be used like parameters.

    `point` gives a parameter vector at which they are defined.
    """
    if not functions:
        return fit
    text = fit.text.with_derived(functions, partial(getattr, fit.method, "estimate"))
    remembered = [each.remembered(point()) for each in text.derived.values()]
    return replace(fit, text=text, remembered=(*fit.remembered, *remembered))


class Estimand(ABC):
    """What a model bounds. It knows its rows and its parameters, and sets a method up on them.

    Attributes
    ----------
    text : ParameterText
        Reads hypotheses and expressions in the parameters.
    sample : Sample
        The rows in use.
    name : str or None
        What ``results.estimand`` shows.
    outcome : str or None
        The outcome, for the summary's heading.
    """

    text: ParameterText
    sample: Sample
    name: str | None = None
    outcome: str | None = None
    absorbs = False  # it takes out fixed effects

    @abstractmethod
    def fit(self, method: str | None, arguments: FitArguments) -> Fit:
        """Set up the named method, or the default."""

    @property
    @abstractmethod
    def relations(self) -> pd.Series:
        """How each moment's mean compares with zero, indexed by the moments' names."""

    @abstractmethod
    def observations(self, point: Array) -> Array:
        """Evaluate the moments at one parameter vector: (rows, moments)."""

    @property
    def nobs(self) -> int | None:
        """The number of observations, if it is known."""
        return self.sample.weights.nobs

    @property
    def size(self) -> str:
        """How large the model is, in a few words."""
        return f"{self.nobs:,} rows"

    @property
    def equalities_alone(self) -> bool:
        """Whether the model has no inequality, so that its estimate is not biased inwards."""
        return bool((self.relations == "==").all())

    @property
    def facts(self) -> Facts:
        """What the summary's heading says of the estimand and the weights."""
        return (*([("Estimand", self.name)] if self.name else []), *self.sample.facts)

    @property
    def warnings(self) -> list[Note]:
        """The notes whose warnings are raised as soon as the model is built."""
        return self.sample.notes

    @abstractmethod
    def some_point(self) -> Array:
        """Give a parameter vector within the bounds and constraints, with no search."""

    def covariance(self, cov_type: str, keywords: dict[str, Any]) -> CovarianceSpec:
        """Read the checked `cov_type` and `cov_kwds` against the rows."""
        return read_covariance(cov_type, keywords, self.sample, self.absorbs)

    def regressors_at(self, data: Any) -> tuple[Array, pd.Index]:
        """Evaluate a regression's right side on other rows. Also give their labels."""
        raise InputError(
            "predict needs a regression formula. For a function of the parameters, use "
            "conf_int(params=['a + 2 * b'])."
        )

    def heading(
        self, covariance: str | None, notes: Sequence[Note], cells: int | None = None
    ) -> Heading:
        """Start the summary's heading."""
        title = "Moment Inequality Results"
        shown = texts([*self.sample.notes, *notes])
        return Heading(
            title, self.outcome, covariance, self.nobs or np.nan, cells=cells, notes=shown
        )


def moment_table(relations: pd.Series, mean: Array, error: Array, alpha: float) -> pd.DataFrame:
    """Tabulate a t test of each moment on its own.

    `mean` is signed so that the moment says ``mean <= 0``, and the table restores the user's signs.
    `error` is the standard error, or NaN for a moment that is left out.
    """
    t = studentise(mean, np.nan_to_num(error))
    equality = (relations == "==").to_numpy()
    one_sided, two_sided = -scipy.special.ndtri([alpha, alpha / 2])
    violated = np.where(equality, np.abs(t) > two_sided, t > one_sided)
    cases = [np.isnan(error), violated, ~equality & (t < -one_sided)]
    signs = np.where(relations == ">=", -1.0, 1.0)
    columns = {
        "relation": relations.tolist(),
        "mean": signs * mean + 0.0,
        "std_err": error,
        "t": np.where(error > 0, signs * t, np.nan),
        "status": np.select(cases, ["left out", "violated", "slack"], "binding"),
    }
    return pd.DataFrame(columns, index=relations.index.tolist())


class RegressionEstimand(Estimand):
    """The coefficients of a regression whose outcome is seen in brackets."""

    def __init__(self, regression: Regression, source: Source, table: Table) -> None:
        self.regression = regression
        self.source = source
        self.sample = Sample.of(table)
        self.text = ParameterText(
            regression.parameters.names, source.functions, regression.absorbed
        )
        constraints = self.text.constraints(source.constraints)
        self.space, self._probes = regression.parameters.restrict(constraints)
        self.outcome = regression.outcome
        self.absorbs = regression.effects is not None

    def some_point(self) -> Array:
        """Give a parameter vector within the bounds and constraints."""
        return self._probes[-1]

    def regressors_at(self, data: Any) -> tuple[Array, pd.Index]:
        """Evaluate the right side on other rows: (rows, coefficients), and their labels."""
        if self.absorbs:
            text = "The predictions leave out the absorbed fixed effects and the intercept."
            announce([Note(text, warn=True)])
        return self.regression.regressors_at(data, self.source.names)
