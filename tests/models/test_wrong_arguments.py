"""A wrong shape or type, in any argument of a public function, gets InputError or an answer."""

import inspect
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import momineq as mi

Model = mi.MomentInequalityModel
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(60, 3)), columns=["y", "x", "z"]).assign(
    d=np.arange(60) % 2, g=np.arange(60) % 12, share=RNG.random(60)
)
DATA["x"] += DATA.z
BOUNDS = {"mu": (-9, 9)}
EFFECTS = {-3: 0.01, -2: -0.02, 0: 0.3, 1: 0.35}
TRIED = 16  # wrong values for each argument

WRONG = [
    None, True, 0, -1, 3, 2.5, np.nan, np.inf, 1j, "", "text", b"y", object(), len, slice(2),
    (), [], {}, set(), [None], ["y", 1], [1, 2], [[1, 2], [3]], [(0, 1), 0], [[]], [{}], ("a", "b"),
    {"a": 1}, {1: None}, {"mu": "x"}, {"mu": [1, [2]]}, {"mu": None}, {1, 2}, range(3),
    np.array(1.0), np.ones(3), np.ones(60), np.ones((60, 2)), np.ones((2, 2, 2)), np.empty((0, 2)),
    np.array(["a", "b"]), [np.ones(60), np.ones((60, 2))], pd.Series([1.0, None]),
    pd.Series(["a"] * 60), pd.DataFrame(), pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}),
    pd.Timestamp("2020-01-01"),
]  # fmt: skip


def two_sided(theta, data, **_):
    return np.column_stack([data["y"] - theta[0], theta[0] - data["y"] - 1])


def mean(y, weights):
    return weights @ y / weights.sum()


def on_estimates(bias=0.1):
    formula = f"b - {bias} <= mu <= b + {bias}"
    return Model.from_estimates(formula, {"b": 1.0}, [[0.04]], bounds=BOUNDS)


@cache
def regression():
    return Model.from_formula("interval(y, y + 1) ~ d", DATA, estimand="conditional_mean")


@cache
def fitted():
    return regression().fit()


@cache
def likelihood():
    return mi.LikelihoodModel(
        lambda theta, y: -((y - theta[:, :1]) ** 2) / 2, DATA.y.to_numpy(), bounds=BOUNDS,
        vectorized=True,
    )  # fmt: skip


@cache
def bootstrapped():
    return mi.numerical_bootstrap(mean, DATA.y.to_numpy(), n_draws=100, rng=0)


@cache
def study():
    return mi.event_study_bounds(EFFECTS, 0.01 * np.eye(4), M=1, method="rcc")


def staged(estimates={"p": 0.5}, **error):  # noqa: B006
    stage = {"estimates": estimates, **error}
    return Model.from_formula("E[y] + p <= mu", DATA, bounds=BOUNDS, first_stage=stage)


def with_keywords(cov_type):
    return lambda **keywords: regression().fit(cov_type=cov_type, cov_kwds=keywords)


def with_options(method):
    return lambda **options: on_estimates().fit(method, rng=0, **options)


# Each entry gives the function, and arguments with which it works.
CALLS = {
    "Model": lambda: (
        Model,
        {"moments": two_sided, "data": DATA, "bounds": BOUNDS, "relation": "<=", "linear": True},
    ),
    "moment formula": lambda: (
        Model.from_formula, {"formula": "E[y] <= mu <= E[y + 1]", "data": DATA, "bounds": BOUNDS},
    ),
    "regression": lambda: (Model.from_formula, {"formula": "interval(y, y + 1) ~ d", "data": DATA}),
    "from_estimates": lambda: (
        Model.from_estimates,
        {"formula": "b <= mu", "estimates": {"b": 1.0}, "cov": [[0.04]], "bounds": BOUNDS},
    ),
    "first stage with cov": lambda: (staged, {"cov": [[0.01]], "df": 9}),
    "first stage with scores": lambda: (staged, {"scores": DATA.x.to_numpy() / 60}),
    "LeeBounds": lambda: (
        mi.LeeBounds.from_formula,
        {"formula": "y ~ d", "data": DATA.assign(y=DATA.y.mask(DATA.index % 5 == 0))},
    ),
    "ManskiBounds": lambda: (
        mi.ManskiBounds.from_formula, {"formula": "share ~ d", "data": DATA, "support": (0, 1)},
    ),
    "direct_effect": lambda: (
        mi.ImperfectIV.from_formula,
        {"formula": "y ~ x | z + d", "data": DATA, "direct_effect": (0, 1)},
    ),
    "correlation": lambda: (
        mi.ImperfectIV.from_formula,
        {"formula": "y ~ x | z", "data": DATA, "correlation": "positive"},
    ),
    "LikelihoodModel": lambda: (
        mi.LikelihoodModel,
        {"loglike": lambda theta, y: -((y - theta[0]) ** 2), "data": DATA.y, "bounds": BOUNDS},
    ),
    "likelihood's fit": lambda: (likelihood().fit, {"n_draws": 200, "rng": 0}),
    "fit": lambda: (on_estimates().fit, {}),
    "clusters": lambda: (with_keywords("cluster"), {"groups": "g", "use_correction": True}),
    "HAC": lambda: (with_keywords("HAC"), {"maxlags": 2, "prewhiten": False}),
    "survey": lambda: (
        with_keywords("survey"),
        {"psu": "g", "strata": "d", "fpc": None, "single_psu": "raise", "df": None},
    ),
    "replicates": lambda: (
        with_keywords("survey"),
        {"replicates": RNG.exponential(size=(60, 20)), "scale": 0.05, "rscales": None},
    ),
    "options": lambda: (with_options("rsw"), {"statistic": "max", "guard": True, "beta": None}),
    "moments": lambda: (regression().moments, {"theta": [0, 0]}),
    "conf_int": lambda: (fitted().conf_int, {}),
    "conf_set": lambda: (fitted().conf_set, {"param": "d"}),
    "moment_table": lambda: (fitted().moment_table, {"theta": [0, 0]}),
    "predict": lambda: (fitted().predict, {"frame": DATA.head(1)}),
    "spec_test": lambda: (fitted().spec_test, {}),
    "summary": lambda: (fitted().summary, {}),
    "summary_frame": lambda: (fitted().summary_frame, {}),
    "test": lambda: (fitted().test, {"hypothesis": "d = 0"}),
    "t_test": lambda: (fitted().t_test, {"hypothesis": "d"}),
    "f_test": lambda: (fitted().f_test, {"hypothesis": "d"}),
    "wald_test": lambda: (fitted().wald_test, {"hypothesis": "d"}),
    "test_points": lambda: (fitted().test_points, {"points": [[0, 0]]}),
    "save": lambda: (fitted().save, {"path": "results.json"}),
    "results' plot_conf_int": lambda: (fitted().plot_conf_int, {}),
    "plot_pvalue": lambda: (on_estimates().fit().plot_pvalue, {"param": "mu"}),
    "plot_confidence_set": lambda: (fitted().plot_confidence_set, {"x": "Intercept", "y": "d"}),
    "plot_posterior": lambda: (likelihood().fit(n_draws=200, rng=0).plot_posterior, {}),
    "brackets": lambda: (mi.brackets, {"values": [1, 2], "edges": [0, 1, 2]}),
    "labelled brackets": lambda: (mi.brackets, {"values": ["under 5", "5 to 10"]}),
    "conditional_chi2_test": lambda: (mi.conditional_chi2_test, {"mean": [1, 0], "cov": np.eye(2)}),
    "constrained_bootstrap": lambda: (
        mi.constrained_bootstrap,
        {"estimates": {"a": 1.0}, "cov": [[1]], "constraints": ["a >= 0"], "nobs": 50, "rng": 0},
    ),
    "event_study_bounds": lambda: (
        mi.event_study_bounds, {"estimates": EFFECTS, "cov": np.eye(4), "M": 1, "method": "rcc"},
    ),
    "study's conf_int": lambda: (study().conf_int, {}),
    "study's plot": lambda: (study().plot, {}),
    "inequality_test": lambda: (mi.inequality_test, {"values": DATA[["y"]], "relation": "<="}),
    "stepdown": lambda: (mi.stepdown, {"values": DATA[["y", "x"]], "relation": "<=", "rng": 0}),
    "load": lambda: (mi.load, {"path": "results.json"}),
    "numerical_bootstrap": lambda: (
        mi.numerical_bootstrap,
        {"estimator": mean, "data": DATA.y.to_numpy(), "n_draws": 50, "rng": 0},
    ),
    "bootstrap's conf_int": lambda: (bootstrapped().conf_int, {}),
    "bootstrap's test": lambda: (bootstrapped().test, {"value": 0}),
    "bootstrap's summary": lambda: (bootstrapped().summary, {}),
    "sensitivity": lambda: (
        mi.sensitivity, {"build": on_estimates, "values": [0.1], "param": "mu"},
    ),
    "summary_col": lambda: (mi.summary_col, {"results": [fitted(), fitted()]}),
    "plot_conf_int": lambda: (mi.plot_conf_int, {"results": [fitted()]}),
    "simulate_entry_game": lambda: (mi.datasets.simulate_entry_game, {"nobs": 9}),
    "simulate_market_shares": lambda: (mi.datasets.simulate_market_shares, {"nobs": 9}),
    "simulate_missing_outcome": lambda: (mi.datasets.simulate_missing_outcome, {"nobs": 9}),
}  # fmt: skip


def raw_errors(name, choose):
    """Try the values that `choose()` gives in each argument, and list the other errors."""
    function, good = CALLS[name]()
    parameters = inspect.signature(function).parameters.values()
    named = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
    errors = []
    for argument in dict.fromkeys([*named, *good]):
        for value in choose():
            try:
                with warnings.catch_warnings(action="ignore"):
                    answer = function(**good | {argument: value})
                    if isinstance(answer, Model):
                        answer = answer.fit()
                    if isinstance(answer, mi.MomentInequalityResults):
                        answer.test(dict.fromkeys(answer.param_names, 0.0))
            except mi.InputError:
                pass
            except Exception as error:
                if not is_the_users_own(error, value):
                    errors.append(f"{argument}={value!r:.40}: {error!r:.150}")
            plt.close("all")
    return errors


def is_the_users_own(error, value):
    """A user's function that fails, or a file that is absent, keeps its own error."""
    return isinstance(error, OSError) or (
        "Raised by the" in "".join(getattr(error, "__notes__", []))
    )


@pytest.mark.parametrize("name", CALLS)
def test_wrong_arguments_get_an_input_error_or_an_answer(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(list(name.encode()))
    assert not raw_errors(name, lambda: [WRONG[j] for j in rng.choice(len(WRONG), TRIED, False)])


def test_every_public_function_is_tried():
    tried = {getattr(CALLS[name]()[0], "__name__", "") for name in CALLS}
    functions = [name for name in mi.__all__ if inspect.isfunction(getattr(mi, name))]
    methods = [
        name
        for kind in (Model, mi.MomentInequalityResults)
        for name, _ in inspect.getmembers(kind, callable)
        if not name.startswith("_")
    ]
    assert {*functions, *methods} <= tried
