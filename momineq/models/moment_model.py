"""The moment inequality model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ..exceptions import InputError, listing
from ..formula.frames import Table
from ..formula.restrictions import ParameterText
from ..formula.source import Source
from ..inference.base import Settings
from ..inference.problem import Problem
from ..methods import METHODS, choose
from ..moments.base import Sampling
from ..moments.function import from_function
from ..moments.space import Parameters
from ..moments.specification import Specification
from ..numerics.base import Array
from ..report.record import Heading
from ..results.moment_results import MomentInequalityResults
from ..support import checks
from ..support.notes import Note, announce, texts
from ..support.workers import Workers
from . import dependence

Bounds = Mapping[str, tuple[float, float]]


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
    ) -> None:
        checks.choice("linear", linear, (False, True))
        checks.choice("vectorized", vectorized, (False, True))
        specification, kept = from_function(
            moments,
            data,
            Parameters.from_bounds(bounds),
            relation,
            moment_names,
            linear,
            vectorized,
        )
        self._setup(specification, constraints, data=kept)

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
            The rows to use: a boolean mask, or labels of the index.
        missing : {"drop", "raise"}
            What to do with rows in which a variable that the formula uses is missing.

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
        source = Source.read(formula, bounds, constraints, cells, functions, _callers_names())
        return cls._from_source(source, Table(data, subset, missing))

    @classmethod
    def _from_source(cls, source: Source, table: Table) -> Self:
        model = cls.__new__(cls)
        model._setup(source.compile(table), source.constraints, source.functions, table)
        model._source = source
        return model

    def _setup(
        self,
        specification: Specification,
        constraints: Any = (),
        functions: Mapping[str, Callable[..., Any]] | None = None,
        table: Table | None = None,
        data: Any = None,
    ) -> None:
        self._specification, self._table, self._data = specification, table, data
        parameters, moments = specification.parameters, specification.moments
        if moments.layout.nobs < 2:
            raise InputError("Only one row is left, and a variance needs at least two.")
        self._text = ParameterText(parameters.names, functions)
        self._region, self._probes = parameters.space(
            self._text.constraints(constraints),
            [(moments.layout.names[j], each) for j, each in specification.exact.items()],
        )

        exact = np.isin(np.arange(moments.layout.size), list(specification.exact))
        self._used = moments.varies(self._probes) & ~exact
        silent = ~self._used & ~exact
        names = listing(moments.layout.names[silent])
        if not self._used.any():
            raise InputError(
                f"No moment varies in the sample, so none has a standard error: {names}."
            )
        self._notes = list(specification.notes)
        if silent.any():
            text = (
                "Moments left out because they do not vary in the sample, or in their cell, and so "
                f"have no standard error: {names}."
            )
            self._notes.append(Note(text, warn=True))
        announce(self._notes)

    @property
    def param_names(self) -> list[str]:
        """The parameters' names."""
        return list(self._specification.parameters.names)

    @property
    def moment_names(self) -> list[str]:
        """The moments' names."""
        return self._specification.moments.layout.names.tolist()

    @property
    def relations(self) -> list[str]:
        """How the mean of each moment compares with zero: ``"<="``, ``">="`` or ``"=="``."""
        return self._specification.relations.tolist()

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._specification.moments.layout.nobs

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
            indicator of its cell.
        """
        specification = self._specification
        values = (
            specification.moments.observations(self._text.point(theta)) * specification.signs + 0.0
        )
        index = self._table.index if self._table else getattr(self._data, "index", None)
        aligned = isinstance(index, pd.Index) and len(index) == len(values)
        return pd.DataFrame(values, columns=self.moment_names, index=index if aligned else None)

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
        cov_type : {"robust", "cluster", "HAC"}
            Whether rows are independent, clustered, or a time series in their order.
        cov_kwds : dict, optional
            ``{"groups": array or column name}`` for clusters, or ``{"maxlags": 4}`` for HAC.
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
        model, (kind, chosen) = self._with_groups(cov_type, cov_kwds), choose(name, options)
        settings = Settings.read(alpha, n_draws, rng, self.param_names)
        workers = Workers.read(n_jobs, progress)
        problem, heading = model._problem(cov_type, cov_kwds, kind.conditional)
        return MomentInequalityResults(
            model, name, kind(problem, chosen, settings), model._text, heading, settings, workers
        )

    def _with_groups(self, cov_type: Any, cov_kwds: Any) -> Self:
        """Build the model again without the rows that have no cluster label, if there are any."""
        keyword, groups = dependence.keyword(cov_type, cov_kwds)
        if keyword != "groups" or self._table is None or not self._groups(groups).isna().any():
            return self
        name = groups if isinstance(groups, str) else "groups"
        table = self._table.requiring(name, self._table.aligned(groups, "groups"))
        return self._from_source(self._source, table)

    def _problem(self, cov_type: Any, cov_kwds: Any, conditional: bool) -> tuple[Problem, Heading]:
        """Set up what a method starts from, and the top of its summary."""
        specification = self._specification
        moments = (
            specification.moments if self._used.all() else specification.moments.select(self._used)
        )
        scheme, described = dependence.dependence(cov_type, cov_kwds, moments.layout, self._groups)
        sampling = Sampling(scheme, specification.conditioning if conditional else None)
        problem = Problem(moments, specification.structure, self._region, self._probes, sampling)
        basis = "robust" if sampling.conditioning is None else "conditional"
        notes = list(self._notes)
        if (table := self._table) and table.dropped:
            text = (
                f"{table.dropped:,} rows with missing values are dropped ({table.missing_counts})."
            )
            notes.insert(0, Note(text))
        if specification.binned:
            text = (
                "The cells are coarser than the instruments, so the identified set is an outer set."
            )
            notes.append(Note(text))
        equalities = int(moments.layout.equality.sum())
        heading = Heading(
            title="Moment Inequality Results",
            outcome=specification.outcome,
            covariance=described or basis,
            nobs=self.nobs,
            inequalities=moments.layout.size - equalities,
            equalities=equalities,
            cells=specification.cells,
            notes=texts(notes),
        )
        return problem, heading

    def _groups(self, groups: Any) -> Any:
        if self._table is None:
            return dependence.column_of(self._data, groups)
        return self._table.aligned(groups, "groups").iloc[self._table.rows]

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: parameters {listing(self.param_names, 8) or 'none'}; "
            f"{len(self._used):,} moments; {self.nobs:,} rows>"
        )


def _callers_names() -> dict[str, Any]:
    """Collect the variables of the code that called `from_formula`."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}
