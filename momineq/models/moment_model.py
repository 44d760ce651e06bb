"""The moment inequality model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, Unpack

import pandas as pd

from ..data.covariance_spec import group_columns, read_keywords
from ..data.estimates import Estimates
from ..data.first_stage import FirstStage
from ..data.frames import Table
from ..estimands.auto import estimand_of
from ..estimands.base import Estimand, Fit, FitArguments, with_derived
from ..estimands.estimates import EstimateMoments
from ..estimands.function import FunctionArguments, from_function
from ..estimands.moments import FunctionMoments
from ..exceptions import InputError, listing
from ..formula.derived import read_derived
from ..formula.source import Source, callers_names
from ..inference.base import Settings
from ..methods import METHODS
from ..moments.parameters import Parameters
from ..numerics.base import Array
from ..results.moment_results import MomentInequalityResults
from ..support import checks
from ..support.habits import no_member
from ..support.notes import announce, one_question
from ..support.workers import Workers
from .options import CovarianceType, MethodName, MethodOptions

# Each parameter's name, with its lower and upper bound.
Bounds = Mapping[str, tuple[float, float]]

# The options of a fit that carry over to the method which computes its corrected set.
_SHARED_OPTIONS = "as_published", "guard", "recenter"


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
    linear : bool or list of str, default False
        True declares `moments` affine in `theta`. It is then read off at a few points, checked at
        others, and runs as fast as a formula. A list declares it affine in the named parameters,
        given the others. Those are then treated as a formula's linear parameters are.
    vectorized : bool, default False
        `moments` takes points by parameters, and returns points by rows by moments.
    weights : str or array_like, optional
        Sampling weights: a column's name, or one for each row. Only their ratios matter.
    freq_weights : str or array_like, optional
        How many times each row was seen.
    cells : str or array_like, optional
        A column's name, or a label for each row. Each column of `moments` is then a moment in each
        cell, as ``E[... | cell]`` is in a formula.
    first_stage : fitted results or dict, optional
        Estimates that the moments depend on, whose error is then counted. `moments` is called with
        the keyword `first_stage`, a Series. Fitted results, and ``{"estimates": ..., "cov": ...}``,
        are taken as independent of `data`, with the fit's degrees of freedom or the key ``"df"``.
        In ``{"estimates": ..., "scores": ...}`` the scores have the rows of `data`, and sum to the
        estimates' error.
    shocks : array_like, optional
        Simulation draws that all rows share, along the first axis. `moments` is called with the
        keyword `shocks` on 100 batches of them, so that their noise is counted.
    derived : dict, optional
        Maps names to functions ``f(theta)``, such as counterfactuals, which need not be smooth. The
        results treat each name as a parameter's.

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

    _estimand: Estimand
    _derived: Mapping[str, Callable[[Array], Any]] = {}
    _build: Callable[[Table], Estimand] | None = None  # compiles a formula on other rows

    def __init__(
        self,
        moments: Callable[[Array, Any], Any],
        data: Any,
        *,
        bounds: Bounds,
        relation: str | Sequence[str],
        constraints: Sequence[str] = (),
        moment_names: Sequence[str] | None = None,
        linear: bool | Sequence[str] = False,
        vectorized: bool = False,
        weights: Any = None,
        freq_weights: Any = None,
        cells: Any = None,
        first_stage: Any = None,
        shocks: Any = None,
        derived: Mapping[str, Callable[[Array], Any]] | None = None,
    ) -> None:
        row_weights = {"weights": weights, "freq_weights": freq_weights}
        parameters = Parameters.from_bounds(bounds)
        arguments = FunctionArguments(
            relation, moment_names, linear, vectorized, row_weights, cells, first_stage, shocks
        )
        self._derived = read_derived(derived, parameters.names)
        specification, sample = from_function(moments, data, parameters, arguments)
        self._estimand = FunctionMoments(specification, constraints, sample)
        announce(self._estimand.warnings)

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
        missing: Literal["drop", "raise", "open"] = "drop",
        estimand: Literal["auto", "conditional_mean", "best_linear"] = "auto",
        absorb: str | Sequence[str] | None = None,
        quantile: float | None = None,
        weights: Any = None,
        freq_weights: Any = None,
        first_stage: Any = None,
        derived: Mapping[str, Callable[[Array], Any]] | None = None,
    ) -> Self:
        """Build a model from a regression formula or a moment formula.

        Parameters
        ----------
        formula : str
            A regression of a bracketed outcome, ``"interval(lo, hi) ~ regressors | instruments"``,
            or on a bracketed regressor, ``"y ~ interval(lo, hi) + controls"``. Both run Python,
            as statsmodels' formulas do. Or statements like ``"E[lo] <= mu <= E[hi]"``, which do
            not.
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
        missing : {"drop", "raise", "open"}
            What to do with rows in which the formula gives a missing value. ``"open"`` also reads
            one missing edge of a regression as an open bracket.
        estimand : {"auto", "conditional_mean", "best_linear"}
            What a regression bounds: the coefficients of a linear mean, through cells, or what OLS
            or 2SLS would give on the exact outcome. ``"auto"`` takes the second where cells would
            involve a choice or serve badly, or the outcome is exact. The summary gives its reason.
        absorb : str or list of str, optional
            Columns of fixed effects. With a bracketed outcome it implies ``"best_linear"``.
        quantile : float, optional
            The regression states this quantile instead of the mean. Open brackets then need no cap.
        weights : str or array_like, optional
            Sampling weights: a column's name, or one for each row. Only their ratios matter.
        freq_weights : str or array_like, optional
            How many times each row was seen.
        first_stage : fitted results or dict, optional
            Estimates whose labels a moment formula uses as names, as in the class's own argument.
        derived : dict, optional
            Maps names to functions ``f(theta)`` of the parameters, in the order of `param_names`.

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
        context = callers_names(formula)
        row_weights = {"weights": weights, "freq_weights": freq_weights}
        source = Source.read(
            formula, bounds, constraints, cells, functions, context, estimand, absorb, quantile
        )
        if first_stage is not None and source.estimand:
            raise InputError(
                "first_stage needs a moment formula, such as 'E[lo] <= a * theta <= E[hi]'."
            )
        source = replace(source, first_stage=FirstStage.read(first_stage))
        with one_question():
            table = Table(data, subset, missing, row_weights)
            model = cls._on_table(partial(estimand_of, source), table)
        model._derived = read_derived(derived, model.param_names)
        return model

    @classmethod
    def from_estimates(
        cls,
        formula: str,
        estimates: Any,
        cov: Any = None,
        *,
        bounds: Bounds,
        constraints: Sequence[str] = (),
        nobs: int | None = None,
        df: float | None = None,
    ) -> Self:
        """Build a model from estimates that are about normal, with no rows behind them.

        Parameters
        ----------
        formula : str
            A moment formula with no ``E[...]``, over the estimates' labels and the parameters. A
            smooth function of the estimates takes the delta method.
        estimates : Series, dict or fitted results
            The results may be from statsmodels, linearmodels or pyfixest.
        cov : DataFrame or array_like, optional
            Their covariance, which may be singular or rounded. A frame is matched by label. By
            default that of the results.
        bounds : dict
            Maps each parameter's name to ``(lower, upper)``. Either may be infinite.
        constraints : list of str, optional
            Restrictions on the parameters alone, such as ``["b <= t"]``.
        nobs : int, optional
            The number of independent observations, which tunes some methods. By default that of
            the results.
        df : float, optional
            The degrees of freedom of `cov`, such as the clusters less one. By default those of
            the results. With ``inf``, or with none, `cov` is taken as known.

        Returns
        -------
        MomentInequalityModel

        Examples
        --------
        >>> import momineq as mi
        >>> model = mi.MomentInequalityModel.from_estimates(
        ...     "after - before <= effect <= after", {"before": 0.5, "after": 2.0},
        ...     [[0.01, 0], [0, 0.01]], bounds={"effect": (-9, 9)})
        >>> model.fit().conf_int().round(2)
                lower  upper
        effect   1.27   2.17
        """
        coefficients = Estimates.read(estimates, cov, df, nobs)
        with one_question():
            return cls._of(EstimateMoments(formula, coefficients, bounds, constraints))

    @classmethod
    def _of(cls, estimand: Estimand) -> Self:
        """Wrap an estimand in a model, without calling `__init__`, and raise its warnings."""
        model = cls.__new__(cls)
        model._estimand = estimand
        announce(estimand.warnings)
        return model

    @classmethod
    def _on_table(cls, build: Callable[[Table], Estimand], table: Table) -> Self:
        """Build a model on a table, and keep `build` in order to rebuild it on fewer rows."""
        model = cls._of(build(table))
        model._build = build
        return model

    def _with_groups(self, groups: Any) -> Self:
        """Build the model again without the rows that have no cluster label, if there are any."""
        sample = self._estimand.sample
        if self._build is None:
            return self
        cluster_labels = {
            name: sample.labels(column, "groups") for name, column in group_columns(groups).items()
        }
        if not any(column.iloc[sample.rows].isna().any() for column in cluster_labels.values()):
            return self
        model = self._on_table(self._build, sample.data.requiring(cluster_labels))
        model._derived = self._derived
        return model

    @property
    def param_names(self) -> list[str]:
        """The parameters' names."""
        return list(self._estimand.text.names)

    @property
    def moment_names(self) -> list[str]:
        """The moments' names. Under ``estimand="auto"`` they are those of the cells."""
        return self._estimand.relations.index.tolist()

    @property
    def relations(self) -> list[str]:
        """How the mean of each moment compares with zero: ``"<="``, ``">="`` or ``"=="``."""
        return self._estimand.relations.tolist()

    @property
    def nobs(self) -> int | None:
        """The number of observations in use, or None for estimates that came without one."""
        return self._estimand.nobs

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
            indicator of its cell. No weight is applied. Estimates give one row.
        """
        estimand = self._estimand
        values = estimand.observations(estimand.text.point(theta))
        return pd.DataFrame(values, columns=self.moment_names, index=estimand.sample.index)

    @one_question()
    def fit(
        self,
        method: MethodName | None = None,
        *,
        alpha: float = 0.05,
        cov_type: CovarianceType = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        n_draws: int | None = None,
        rng: Any = None,
        n_jobs: int = 1,
        progress: bool | Literal["auto"] = "auto",
        start: Any = None,
        max_calls: int | None = None,
        as_published: bool = False,
        **options: Unpack[MethodOptions],
    ) -> MomentInequalityResults:
        """Choose a method. Nothing is computed until the results are asked for it.

        Parameters
        ----------
        method : str, optional
            ``"rcc"``, ``"mr"``, ``"rsw"``, ``"qlr_mc"`` or ``"numboot"``; ``"kms"``, ``"arp"``
            or ``"spur"``; or, for comparison, ``"cc"``, ``"cck"``, ``"gms"`` or
            ``"subsampling"``. The default is ``"rcc"``, except that a quantile takes
            ``"binomial"`` if it has no sampling weights, clusters or instruments.
        alpha : float, default 0.05
            The significance level of answers that are not given another.
        cov_type : {"robust", "HC0", "HC1", "cluster", "HAC", "survey"}
            Whether rows are independent, clustered, a time series in their order, or a survey.
            ``"HC0"`` and ``"HC1"`` are ``"robust"``, without and with statsmodels' factor.
        cov_kwds : dict, optional
            For clusters ``"groups"``: a column's name or an array, or a list of two. For HAC
            ``"maxlags"`` and ``"prewhiten"``; with neither, it prewhitens and chooses the lags. For
            a survey any of ``"strata"``, ``"psu"``, ``"fpc"`` and ``"single_psu"``, or else
            ``"replicates"`` with ``"scale"`` or ``"rscales"``; and ``"df"``. ``"use_correction"``
            is True for the small-sample correction, False for none, and ``"standard"`` for the
            factors of statsmodels and pyfixest.
        n_draws : int, optional
            The number of bootstrap draws or particles.
        rng : int or Generator, optional
            The source of the seed, which is fixed here and kept as ``results.seed``.
        n_jobs : int, default 1
            How many processes share the work; -1 means all cores. It never changes a number.
        progress : bool or "auto"
            Whether to show a progress bar. ``"auto"`` shows one after two seconds of work, in a
            terminal or a notebook.
        start : dict or list of dict, optional
            Values of the parameters from which every search also starts. For ``"qlr_mc"`` it may
            instead be ``"normal"`` or ``"prior"``, the sampler's start.
        max_calls : int, optional
            The most calls of your function for each answer. On reaching it, the answer so far is
            given with a warning.
        as_published : bool, default False
            Run the method exactly as its paper states it. By default some steps are changed so that
            tests hold their level, and the summary names each change that acts. Options that are
            given still win.
        **options
            The method's own options, which follow.

        Returns
        -------
        MomentInequalityResults

        Other Parameters
        ----------------
        recenter : bool, default False
            All methods. Keep the model's misfit from counting against a value.
        guard : bool, default True
            All methods but binomial. False gives the papers' own variances.
        statistic : {"mmm", "max", "qlr"}, default "mmm" or "max"
            For mr, rsw, numboot, gms and subsampling. The sum of squared violations, the largest
            one, or, but for subsampling, a distance that uses their correlation. rsw alone has the
            default "max".
        kappa : float, default None
            For mr, kms, spur and gms. The standard errors of slack at which an inequality stops
            counting. None is ``sqrt(log n)``.
        approximation : {"quantiles", "min", "discard", "penalize"}, default "quantiles"
            For mr. The smaller of its two critical values, the paper's minimum in each draw, or
            one of the two alone.
        hold_noise : bool, default True
            For mr and numboot. Hold each draw's noise at the estimate while the draw is minimised.
        beta_ratio : float, default 0.1 or 0.02
            For rsw and cck, in that order. The share of `alpha` that the first step spends.
        studentize : bool, default True or False
            For rsw and cck, in that order. Divide each draw by its own standard errors.
        critical_value : {"bootstrap", "self_normalized"}, default "bootstrap"
            For cck. The second needs no draws.
        procedure : {"auto", 1, 2, 3}, default "auto"
            For qlr_mc. The paper's procedure. "auto" takes the second wherever it is valid.
        prior : dict, default None
            For qlr_mc. Maps parameters' names to frozen scipy distributions. None is flat.
        weighting : {"continuous", "optimal"}, default "continuous"
            For qlr_mc. Whether the criterion's weights move with the parameters, or are held fixed.
        step : float, default None
            For numboot. The size of the perturbation. None is ``n^(-1/4)``.
        rho : float, default None
            For kms. The radius of the box of local steps. None follows the paper's rule.
        selection : {"smooth", "hard"}, default "smooth"
            For kms. How slack inequalities are left out.
        rescale : bool, default True
            For kms. Measure the box in standard errors, and not in the parameters' units.
        variant : {"hybrid", "conditional", "least_favorable"}, default "hybrid"
            For arp. Which of the paper's tests is run.
        most_spread : float, default 3.0
            For spur. Caps the threshold for keeping a slack inequality.
        subsample_size : int, default None
            For subsampling. The rows, or clusters, in each subsample. None is ``n^(2/3)``.
        """
        if method is not None:
            lowered = method.lower() if isinstance(method, str) else method
            method = checks.choice("method", lowered, [*METHODS, "binomial"])
        method_options: dict[str, Any] = {**options, "as_published": as_published}
        if method == "qlr_mc" and isinstance(start, str):
            method_options["start"] = start
            start = None
        has_default_covariance = str(cov_type) == "robust" and (
            cov_kwds is None or str(cov_kwds) == "{}"
        )
        if not self._estimand.sample.is_real and not has_default_covariance:
            raise InputError("Estimates come with their covariance, so they take no cov_type.")
        dependence, cov_keywords = read_keywords(cov_type, cov_kwds)
        model = self._with_groups(cov_keywords["groups"]) if dependence == "cluster" else self
        settings = Settings.read(alpha, n_draws, rng, self.param_names, start, max_calls)
        workers = Workers.read(n_jobs, progress)
        estimand = model._estimand
        arguments = FitArguments(
            method_options, settings, estimand.covariance(dependence, cov_keywords)
        )
        fit = model._set_up(arguments, method)

        # The corrected set must not depend on this fit's method, draws or seed. `by_method` sets up
        # another method for it, on the same data and covariance.
        shared = {name: method_options[name] for name in _SHARED_OPTIONS if name in method_options}
        standard_arguments = FitArguments(
            shared, replace(settings, n_draws=None, seed=0), arguments.cov_spec
        )
        fit = replace(fit, by_method=partial(model._set_up, standard_arguments))
        return MomentInequalityResults(model, fit, workers)

    def _set_up(self, arguments: FitArguments, method: str | None) -> Fit:
        """Set up one method on this model, with the derived functions. None is the default one."""
        estimand = self._estimand
        fit = replace(
            estimand.fit(method, arguments),
            settings=arguments.cov_spec.settings,
            equalities_alone=estimand.equalities_alone,
        )
        return with_derived(fit, self._derived, estimand.some_point)

    def __getattr__(self, name: str) -> Any:
        raise no_member(self, name, "model")

    def __repr__(self) -> str:
        names = listing(self.param_names, 8) or "none"
        return f"<{type(self).__name__}: parameters {names}; {self._estimand.size}>"
