"""The moment inequality model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..formula.frames import Table
from ..formula.restrictions import ParameterText
from ..formula.source import Source
from ..formula.statements import compile_statements
from ..inference.base import Method, MomentMethod, NoOptions, Settings
from ..inference.best_linear import BestLinear
from ..inference.bounded import BoundsEstimator, inequality_names
from ..methods import METHODS, choose
from ..moments.function import from_function
from ..moments.space import Parameters
from ..moments.specification import Specification
from ..numerics.base import Array
from ..report.record import Facts, Heading
from ..results.moment_results import MomentInequalityResults
from ..support import checks
from ..support.notes import Note, announce, texts
from ..support.workers import Workers
from .compiled import Compiled
from .dependence import Scheme, group_columns, read_keywords, read_scheme
from .sample import Sample

if TYPE_CHECKING:
    from .regression import Estimands

Bounds = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class _Request:
    """The checked arguments of `fit`."""

    name: str
    kind: type[MomentMethod]
    options: NoOptions
    settings: Settings
    workers: Workers
    scheme: Scheme


class MomentInequalityModel:
    """A model in which the means of some functions of the data are bounded by, or equal to, zero.

    Most models are easier to state with :meth:`from_formula`.

    Parameters
    ----------
    moments : callable
        ``moments(theta, data)`` returns an array of rows by moments. `theta` is a float array in
        the order of `bounds`.
    data : object
        Passed to `moments`. The model keeps its own copy.
    bounds : dict
        Maps each parameter's name to ``(lower, upper)``. Either may be infinite.
    relation : {"<=", ">=", "=="} or list of these
        How the mean of each moment compares with zero.
    constraints : list of str, optional
        Restrictions on the parameters alone, such as ``["b <= t"]``.
    moment_names : list of str, optional
        By default the columns of the frame that `moments` returns, or ``m1``, ``m2`` and so on.
    linear : bool, default False
        Declares `moments` affine in `theta`. It is then read off at a few points, checked at
        others, and runs as fast as a formula.
    vectorized : bool, default False
        `moments` takes points by parameters, and returns points by rows by moments.
    weights : str or array_like, optional
        Sampling weights: a column's name, or one for each row. Only their ratios matter.
    freq_weights : str or array_like, optional
        How many times each row was seen.

    Examples
    --------
    >>> import numpy as np, momineq as mi
    >>> low = np.random.default_rng(0).normal(size=200)
    >>> model = mi.MomentInequalityModel(
    ...     lambda theta, x: np.column_stack([x - theta[0], theta[0] - x - 1]),
    ...     low, bounds={"mu": (-5, 5)}, relation="<=", linear=True)
    >>> model.fit().conf_int().round(2)
        lower  upper
    mu   -0.1   1.13
    """

    _source: Source  # of a model built from a formula
    _estimands: Estimands | None = None  # of a regression

    def __init__(
        self,
        moments: Callable[[Array, Any], Any],
        data: Any,
        *,
        bounds: Bounds,
        relation: str | Sequence[str],
        constraints: Sequence[str] = (),
        moment_names: Sequence[str] | None = None,
        linear: bool = False,
        vectorized: bool = False,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        checks.choice("linear", linear, (False, True))
        checks.choice("vectorized", vectorized, (False, True))
        given = {"weights": weights, "freq_weights": freq_weights}
        specification, own, kept = from_function(
            moments,
            data,
            Parameters.from_bounds(bounds),
            relation,
            moment_names,
            linear,
            vectorized,
            given,
        )
        self._setup_on_rows(specification, constraints, own, kept, given)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        bounds: Bounds | None = None,
        constraints: Sequence[str] = (),
        cells: Any = None,
        functions: Mapping[str, Callable[..., Any]] | None = None,
        subset: Any = None,
        missing: str = "drop",
        estimand: str = "auto",
        absorb: str | Sequence[str] | None = None,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> Self:
        """Build a model from a regression formula or a moment formula.

        Parameters
        ----------
        formula : str
            Either ``"interval(lo, hi) ~ regressors | instruments"``, which runs Python as
            statsmodels' formulas do, or statements like ``"E[lo] <= mu <= E[hi]"``, which do not.
        data : DataFrame
            A pandas or polars frame, or a dict of arrays. It is never changed.
        bounds : dict, optional
            Maps parameters' names to ``(lower, upper)``. In a moment formula its keys are the
            parameters. A regression's parameters are unbounded unless it names them.
        constraints : list of str, optional
            Restrictions on the parameters alone, such as ``["b <= t"]``.
        cells : int, str or array_like, optional
            Overrides the automatic cells: a number of bins for each continuous instrument, or a
            column's name or an array of labels.
        functions : dict, optional
            Further functions that the formula, constraints and hypotheses may call, by name. They
            must work elementwise on arrays.
        subset : array_like, optional
            The rows to use: a boolean mask, or labels of the index. Under a survey design they
            are a subpopulation.
        missing : {"drop", "raise"}
            What to do with rows in which a variable that the formula uses is missing.
        estimand : {"auto", "conditional_mean", "best_linear"}
            What a regression bounds: the coefficients of a linear mean, through cells, or what OLS
            or 2SLS would give on the exact outcome. ``"auto"`` takes the second where cells would
            serve badly. It chooses in :meth:`fit`, and never from the outcome's values.
        absorb : str or list of str, optional
            Columns of fixed effects. It implies ``"best_linear"``.
        weights : str or array_like, optional
            Sampling weights: a column's name, or one for each row. Only their ratios matter.
        freq_weights : str or array_like, optional
            How many times each row was seen.

        Returns
        -------
        MomentInequalityModel

        Examples
        --------
        >>> import momineq as mi
        >>> data = mi.datasets.simulate_missing_outcome(1000, rng=0)
        >>> model = mi.MomentInequalityModel.from_formula(
        ...     "E[y * d] <= mu <= E[y * d + 1 - d]", data, bounds={"mu": (0, 1)})
        >>> model.moment_names
        ['E[y * d] <= mu', 'mu <= E[y * d + 1 - d]']
        """
        source = Source.read(
            formula, bounds, constraints, cells, functions, _callers_names(), estimand, absorb
        )
        given = {"weights": weights, "freq_weights": freq_weights}
        model = cls._from_source(source, Table(data, subset, missing, given), _weight_facts(given))
        announce(model._notes + (model._moments.notes if model._takes_cells else []))
        return model

    @classmethod
    def _from_source(cls, source: Source, table: Table, facts: Facts) -> Self:
        model = cls.__new__(cls)
        model._source = source
        if source.estimand is None:
            found = compile_statements(
                source.formula, table, source.bounds, source.cells, source.functions
            )
            text = ParameterText(found.parameters.names, source.functions)
            model._setup(text, Sample.of(table), table.notes, facts)
            model._compiled = Compiled(found, text, source.constraints)
            return model
        from .regression import Estimands  # formulaic takes a moment to import

        model._estimands = estimands = Estimands(source, table)
        notes = table.notes + estimands.regression.notes
        if effects := estimands.regression.effects:
            levels = (f"{name} ({count:,})" for name, count in effects.levels.items())
            facts = (*facts, ("Absorbed", ", ".join(levels)))
        model._setup(estimands.text, Sample.of(table), notes, facts)
        return model

    def _setup_on_rows(
        self,
        specification: Specification,
        constraints: Any,
        data: Any,
        kept: Array,
        weights: Mapping[str, Any],
    ) -> None:
        """Set up a model whose moments came from a function or an array."""
        sample = Sample(data, len(kept), np.flatnonzero(kept), specification.moments.layout.rows)
        notes = (
            []
            if kept.all()
            else [Note(f"Rows with a weight of zero are left out: {(~kept).sum():,}.")]
        )
        self._setup(
            ParameterText(specification.parameters.names), sample, notes, _weight_facts(weights)
        )
        self._compiled = Compiled(specification, self._text, constraints)
        announce(self._compiled.notes)

    def _setup(self, text: ParameterText, sample: Sample, notes: list[Note], facts: Facts) -> None:
        if sample.weights.nobs < 2:
            raise InputError("Only one row is left, and a variance needs at least two.")
        self._text, self._sample, self._notes, self._facts = text, sample, notes, facts

    @property
    def _moments(self) -> Compiled:
        return self._compiled if self._estimands is None else self._estimands.cells

    @property
    def _has_cells(self) -> bool:
        """Whether the model has moments other than the best linear predictor's."""
        return self._estimands is None or self._estimands.has_cells

    @property
    def _takes_cells(self) -> bool:
        """Whether a fit without clusters uses those moments."""
        return self._estimands is None or (self._has_cells and not self._estimands.reason)

    @property
    def param_names(self) -> list[str]:
        """The parameters' names."""
        return list(self._text.names)

    @property
    def moment_names(self) -> list[str]:
        """The moments' names. Under ``estimand="auto"`` they are those of the cells."""
        if not self._has_cells:
            return inequality_names(self.param_names)
        return self._moments.specification.moments.layout.names.tolist()

    @property
    def relations(self) -> list[str]:
        """How the mean of each moment compares with zero: ``"<="``, ``">="`` or ``"=="``."""
        if not self._has_cells:
            return ["<="] * len(self.moment_names)
        return self._moments.specification.relations.tolist()

    @property
    def nobs(self) -> int:
        """The number of observations in use."""
        return self._sample.weights.nobs

    def moments(self, theta: Any) -> pd.DataFrame:
        """Evaluate every moment at every row.

        Parameters
        ----------
        theta : dict, Series or array_like
            A value for each parameter.

        Returns
        -------
        DataFrame
            Rows by moments. A formula's moment is its left side minus its right side, times the
            indicator of its cell. No weight is applied.
        """
        point = self._text.point(theta)
        if self._estimands and self._estimands.predictor and not self._has_cells:
            values = self._estimands.predictor.observations(point)
        else:
            specification = self._moments.specification
            values = specification.moments.observations(point) * specification.signs + 0.0
        return pd.DataFrame(values, columns=self.moment_names, index=self._sample.index)

    def fit(
        self,
        method: str = "rcc",
        *,
        alpha: float = 0.05,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        n_draws: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | str = "auto",
        **options: Any,
    ) -> MomentInequalityResults:
        """Choose a method. Nothing is computed until the results are asked for it.

        Parameters
        ----------
        method : str, default "rcc"
            ``"rcc"``, ``"mr"``, ``"rsw"``, ``"qlr_mc"`` or ``"numboot"``; or, for comparison,
            ``"cc"``, ``"cck"``, ``"gms"`` or ``"subsampling"``.
        alpha : float, default 0.05
            The significance level of answers that are not given another.
        cov_type : {"robust", "cluster", "HAC", "survey"}
            Whether rows are independent, clustered, a time series in their order, or a survey.
        cov_kwds : dict, optional
            For clusters ``"groups"``: a column's name or an array, or a list of two. For HAC
            ``"maxlags"``. For a survey any of ``"strata"``, ``"psu"``, ``"fpc"`` and
            ``"single_psu"``, or else ``"replicates"`` and ``"scale"``. ``"use_correction"`` is True
            for the small-sample correction, False for none, and ``"standard"`` for the factors of
            statsmodels and pyfixest.
        n_draws : int, optional
            The number of bootstrap draws or particles.
        rng : int or Generator, optional
            The source of the seed, which is fixed here and kept as ``results.seed``.
        n_jobs : int, default 1
            How many processes share the work; -1 means all cores. It never changes a number.
        progress : bool or "auto"
            Whether to show a progress bar. ``"auto"`` shows one after two seconds of work.
        **options
            The method's own options, listed on its page of the manual.

        Returns
        -------
        MomentInequalityResults
        """
        name = checks.choice(
            "method", method.lower() if isinstance(method, str) else method, METHODS
        )
        cov_type, keywords = read_keywords(cov_type, cov_kwds)
        model = self._with_groups(keywords["groups"]) if cov_type == "cluster" else self
        estimands = model._estimands
        absorbs = bool(estimands and estimands.regression.effects)
        request = _Request(
            name,
            *choose(name, options),
            Settings.read(alpha, n_draws, rng, self.param_names),
            Workers.read(n_jobs, progress),
            read_scheme(cov_type, keywords, model._sample, absorbs),
        )
        if estimands is None:
            return model._fit_moments(request)
        reason = estimands.against_cells(request.scheme)
        return (
            model._fit_predictor(request, reason)
            if reason or not estimands.has_cells
            else model._fit_moments(request)
        )

    def _with_groups(self, groups: Any) -> Self:
        """Build the model again without the rows that have no cluster label, if there are any."""
        sample = self._sample
        if not isinstance(sample.data, Table):
            return self
        ways = {name: sample.whole(way, "groups") for name, way in group_columns(groups).items()}
        if not any(way.iloc[sample.rows].isna().any() for way in ways.values()):
            return self
        facts = tuple(fact for fact in self._facts if fact[0] != "Absorbed")
        model = self._from_source(self._source, sample.data.requiring(ways), facts)
        announce(model._notes + (model._moments.notes if model._takes_cells else []))
        return model

    def _heading(self, covariance: str, notes: Sequence[Note]) -> Heading:
        outcome = self._estimands.regression.outcome if self._estimands else None
        notes = [*self._notes, *notes]
        return Heading(
            "Moment Inequality Results",
            outcome,
            covariance,
            self.nobs,
            None,
            None,
            None,
            texts(notes),
        )

    def _fit_moments(self, request: _Request) -> MomentInequalityResults:
        compiled = self._moments
        if not self._takes_cells:
            announce(compiled.notes)  # the model has held these back
        problem = compiled.problem(request.scheme, request.kind)
        basis = "robust" if problem.sampling.conditioning is None else "conditional"
        heading = self._heading(request.scheme.described or basis, compiled.notes)
        return self._results(
            request,
            request.kind(problem, request.options, request.settings),
            replace(heading, cells=compiled.specification.cells),
            "conditional_mean" if self._estimands else None,
        )

    def _fit_predictor(self, request: _Request, reason: str | None) -> MomentInequalityResults:
        estimands, scheme = self._estimands, request.scheme
        assert estimands is not None and estimands.predictor is not None
        predictor, edges = estimands.predictor, estimands.regression.pieces[:2]
        estimator = BoundsEstimator(predictor, scheme.on(predictor.layout), edges)
        method = BestLinear(
            estimator, estimands.region, request.kind, request.options, request.settings
        )
        notes = (
            [Note(f"The estimand is the best linear predictor, since {reason}.")] if reason else []
        )
        results = self._results(
            request, method, self._heading(scheme.described or "robust", notes), "best_linear"
        )
        if reason:
            results._fit_cells = partial(self._fit_moments, request)
        return results

    def _results(
        self, request: _Request, method: Method, heading: Heading, estimand: str | None
    ) -> MomentInequalityResults:
        results = MomentInequalityResults(
            self, request.name, method, self._text, heading, request.settings, request.workers
        )
        results.estimand = estimand
        results._facts = (("Estimand", estimand), *self._facts) if estimand else self._facts
        return results

    def _regressors_at(self, data: Any) -> tuple[Array, pd.Index]:
        if self._estimands is None:
            raise InputError(
                "predict needs a regression formula. For a function of the parameters, use "
                "conf_int(params=['a + 2 * b'])."
            )
        if self._estimands.regression.effects:
            announce(
                [
                    Note(
                        "The predictions leave out the absorbed fixed effects and the intercept.",
                        warn=True,
                    )
                ]
            )
        return self._estimands.regression.regressors_at(data, self._source.names)

    def __repr__(self) -> str:
        moments = f"{len(self.moment_names):,} moments; " if self._takes_cells else ""
        return (
            f"<{type(self).__name__}: parameters {listing(self.param_names, 8) or 'none'}; "
            f"{moments}{self.nobs:,} rows>"
        )


def _weight_facts(given: Mapping[str, Any]) -> Facts:
    """Name the weights for the summary's heading."""
    labels = {"weights": "Weights", "freq_weights": "Frequency weights"}
    return tuple(
        (labels[name], value if isinstance(value, str) else "given")
        for name, value in given.items()
        if value is not None
    )


def _callers_names() -> dict[str, Any]:
    """Collect the variables of the code that called `from_formula`."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}
