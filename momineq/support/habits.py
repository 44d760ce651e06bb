"""Error messages that lead from the names of statsmodels and fixest to our equivalents."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from ..exceptions import NoPointEstimateError

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Advice that several messages share.
_CLUSTERS = 'Pass cov_type="cluster", cov_kwds={"groups": "firm"}.'
_INTERVALS = "Use `identified_set` for the bounds, and `conf_int()` for intervals."


def _by_name(advice_by_group: dict[str, str]) -> dict[str, str]:
    """Split each key, which lists names between spaces, so that every name has its advice."""
    return {name: advice for names, advice in advice_by_group.items() for name in names.split()}


# Advice on other packages' keywords of `fit`.
_KEYWORDS = _by_name(
    {
        "seed random_state": "Pass the seed as `rng`.",
        "cluster clusters groups cluster_entity cluster_time": _CLUSTERS,
        "vcov vce robust cov": f"Use `cov_type`, which is robust by default. {_CLUSTERS}",
        "maxlags": 'Pass cov_type="HAC", cov_kwds={"maxlags": 4}.',
        "reps n_boot n_bootstrap nboot B draws": "Pass the number of draws as `n_draws`.",
        "level": "Pass the significance level as `alpha`, such as 0.05.",
        "start_params": "Pass starting values as `start`, in a dict.",
        "maxiter": "`max_calls` limits the calls of your function.",
        "disp verbose": "Use `progress`.",
        "use_t debiased": 'Few clusters are allowed for by default. See "use_correction".',
        "q": "Pass `quantile` to from_formula.",
        "weights freq_weights subset missing absorb": "That is an argument of from_formula.",
    }
)
# Advice on statsmodels' keywords of the results' methods, and of `summary_col`.
_KEYWORDS_OF_RESULTS = _by_name(
    {
        "cols regressor_order drop_omitted": "Choose and order the parameters with `params`.",
        "yname": "Use `title`.",
        "slim": "`summary_frame()` has the numbers alone.",
        "r_matrix": "Pass the restrictions as the first argument, `hypothesis`.",
        "use_t use_f df_constraints": "The fit's own method gives the critical value.",
        "cov_p invcov": "Fit again with `cov_type` and `cov_kwds`.",
        "exog transform": "Pass a frame of the regressors' columns as `frame`.",
        "fname": "Pass the file as `path`.",
        "remove_data": "A saved file never holds the data.",
        "float_format": "Pass the number of decimals as `digits`.",
        "info_dict include_r2 fixed_effects": "Add rows to the footer with `rows`.",
    }
)
# Advice on other packages' values of `cov_type`, in lower case.
_COVARIANCES = _by_name(
    {
        "hc2 hc3 nonrobust iid unadjusted classical": (
            'The variance is always robust: use "robust", or "HC1" for its small-sample factor.'
        ),
        "crv1 crv3 cr1 cr2": _CLUSTERS,
        "hac-panel hac-groupsum": f"For a panel, cluster by unit. {_CLUSTERS}",
        "kernel nw": 'Pass cov_type="HAC".',
    }
)
# Attributes that only a point estimate has.
_OF_A_POINT = (
    "params", "bse", "tvalues", "cov_params", "normalized_cov_params", "HC0_se", "HC1_se", "HC2_se",
    "HC3_se", "std_errors", "tstats", "cov", "coef", "se", "tstat", "vcov",
)  # fmt: skip
# Advice on the attributes of other packages' results.
_OF_RESULTS = _by_name(
    {
        "resid resids resid_pearson ssr mse_resid scale get_influence outlier_test": (
            "residuals need one estimate. `moment_table(theta)` shows how each moment fares."
        ),
        "fittedvalues fitted_values get_prediction": "use `predict(frame)`, which gives bounds.",
        "rsquared rsquared_adj prsquared aic bic llf": (
            "there is no one fitted line to judge. `spec_test()` tests the model."
        ),
        "fvalue f_pvalue wald_test_terms compare_f_test compare_lr_test t_test_pairwise": (
            'state the hypothesis, as in `test("x = 0, w = 0")`.'
        ),
        "df_resid df_model use_t": "see `nobs`, `param_names`, and the `df` of a test.",
        "cov_type cov_kwds": "see `settings`.",
        "get_robustcov_results": "fit again with `cov_type` and `cov_kwds`.",
        "get_margeff": 'pass an expression to `conf_int`, as in params=["x + 2 * w"].',
        "summary2": "use `summary()`, or `summary_frame()` for its numbers.",
        "tidy": "use `summary_frame()`.",
        "confint": "use `conf_int()`.",
        "pvalue": "use `pvalues`.",
        "load": "use `momineq.load`.",
        "remove_data": "`save` writes the answers without the data.",
    }
)
# Advice on the attributes of their models.
_OF_MODELS = _by_name(
    {
        "exog_names": "use `param_names`.",
        "endog exog endog_names": "`moments(theta)` gives each row's moments.",
        "data formula": "the summary names the outcome, and `moment_names` the moments.",
        "fit_regularized": "there is no penalty. Use `fit`.",
        "fit_constrained": "pass `constraints` to the model.",
        "predict": "fit first, and use the results' `predict`.",
    }
)
# Advice on the attributes of their tests.
_OF_TESTS = _by_name(
    {
        "stat": "use `statistic`.",
        "tvalue fvalue": (
            "`statistic` is on the method's own scale, and is neither a t nor an F. Report it with "
            "`critical_value`, or report `pvalue`."
        ),
        "pval": "use `pvalue`.",
        "df_num df_denom": "use `df`.",
        "summary summary_frame": "print the test itself.",
        "effect sd conf_int": 'ask the results, as in `conf_int(params=["x - w"])`.',
    }
)
# The advice for each kind of object.
_MEMBERS = {"results": _OF_RESULTS, "model": _OF_MODELS, "test": _OF_TESTS}


def for_keyword(name: str) -> str:
    """Give advice on another package's keyword of `fit`, after a space, or else empty text."""
    return f" {_KEYWORDS[name]}" if name in _KEYWORDS else ""


def with_advice(function: _Function) -> _Function:
    """Make a function answer statsmodels' keywords, which it lacks, with our equivalents."""
    foreign = _KEYWORDS_OF_RESULTS.keys() - inspect.signature(function).parameters.keys()

    @wraps(function)
    def advised(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name in foreign:
                advice = _KEYWORDS_OF_RESULTS[name]
                raise TypeError(f"{function.__name__}() has no argument `{name}`. {advice}")
        return function(*arguments, **keywords)

    return cast(_Function, advised)


def for_covariance(name: Any) -> str:
    """Give advice on another package's `cov_type`, after a space, or else empty text."""
    advice = _COVARIANCES.get(str(name).lower())
    return f" {advice}" if advice else ""


def no_member(owner: object, name: str, kind: str) -> AttributeError:
    """Make the error for a missing attribute, with advice if another package has that name.

    `kind` says what `owner` is: "results", "event study", "model" or "test".
    """
    if kind in ("results", "event study") and name in _OF_A_POINT:
        return NoPointEstimateError(
            f"There is no `{name}`: the data bound the parameters, and a set has no point "
            f"estimate. {_INTERVALS}"
        )
    if advice := _MEMBERS.get(kind, {}).get(name):
        return AttributeError(f"There is no `{name}`: {advice}")
    return AttributeError(
        f"{type(owner).__name__!r} object has no attribute {name!r}", name=name, obj=owner
    )
