"""A user's functions: declared linear in some parameters, changed since the fit, or undefined."""

import joblib
import numpy as np
import pytest
from designs import formula, quick_fit
from numpy.testing import assert_allclose
from scipy.stats import norm

import momineq as mi

Model = mi.MomentInequalityModel
X = np.random.default_rng(0).normal(size=500)
BOX = {"mu": (-9, 9)}
SHARES = mi.datasets.simulate_market_shares(1000, controls=3, rng=0).eval(
    "cell = 4 * ze + 2 * w1 + w2"
)
DEMAND = {"t": (-3, 2), "d0": (-9, 9), "d1": (-9, 9), "d2": (-9, 9)}


def demand(linear, calls=None):
    def moments(theta, data):
        if calls is not None:
            calls.append(theta[0])
        fit = -np.exp(theta[0]) * data["x"] + theta[1] + theta[2] * data["w1"]
        fit += theta[3] * data["w2"]
        return np.column_stack([data["lo"] - fit, fit - data["hi"]])

    columns = {name: SHARES[name].to_numpy() for name in SHARES}
    return Model(moments, columns, bounds=DEMAND, relation="<=", cells="cell", linear=linear)


@pytest.mark.parametrize("method", ["rcc", "mr"])
def test_listed_parameters_are_treated_as_a_formulas_are(method):
    text = """
        line = d0 + d1 * w1 + d2 * w2
        E[lo + exp(t) * x | ze, w1, w2] <= line <= E[hi + exp(t) * x | ze, w1, w2]
    """
    null = {"t": np.log(0.3)}
    stated = quick_fit(formula(text, SHARES, bounds=DEMAND), method, as_published=True)
    function = quick_fit(demand(["d0", "d1", "d2"]), method, as_published=True)
    assert function.test(null).statistic == pytest.approx(stated.test(null).statistic, rel=1e-5)
    if method == "rcc":
        assert function.test(null).df == stated.test(null).df == 4
        assert not function.test(null).notes
        assert_allclose(function.conf_int(params="t"), stated.conf_int(params="t"), rtol=1e-5)


def test_each_value_of_the_others_costs_one_line():
    calls = []
    results = quick_fit(demand(["d0", "d1", "d2"], calls), "mr")
    calls.clear()
    results.test({"t": -1.0})
    assert calls.count(-1.0) == 5  # the intercept, three slopes and the check


def test_listing_every_parameter_is_linear_true():
    models = [
        Model(lambda t, x: np.c_[x - t, t - x - 1], X, bounds=BOX, relation="<=", linear=each)
        for each in (True, ["mu"], [])
    ]
    ends = [model.fit().conf_int() for model in models]
    assert ends[1].equals(ends[0])
    assert_allclose(ends[2], ends[0], atol=1e-5)


@pytest.mark.parametrize(
    ("linear", "message"),
    [
        (["t"], "not affine in those parameters together"),
        (["d3"], "linear names 'd3', which is not a parameter"),
        ("d0", "True, False or a list"),
    ],
)
def test_a_wrong_list_is_refused(linear, message):
    with pytest.raises(mi.InputError, match=message):
        demand(linear)


def test_two_parameters_that_multiply_are_not_linear_together():
    box = dict.fromkeys("abc", (-2, 2))
    with pytest.raises(mi.InputError, match="not affine"):
        Model(
            lambda t, x: x - t[0] * t[1] - t[2] ** 3,
            X,
            bounds=box,
            relation="<=",
            linear=["a", "b"],
        )


def changing(kind, state):
    """A model whose function reads `state`, and the name whose answers depend on it."""
    if kind == "moments":
        return Model(
            lambda t, x: np.c_[x - t, t - x - state[0]], X, bounds=BOX, relation="<="
        ), "mu"
    if kind == "functions":
        functions = {"f": lambda mu: state[0] * mu}
        return formula("E[x] == f(mu)", {"x": X}, bounds=BOX, functions=functions), "mu"
    if kind == "derived":
        derived = {"more": lambda t: t[0] + state[0]}
        return formula("E[x] == mu", {"x": X}, bounds=BOX, derived=derived), "more"
    model = mi.LikelihoodModel(
        lambda t, y: norm.logpdf(y, t[0], state[0]), X[:50], bounds={"mu": (-2, 2)}
    )
    return model, "mu"


@pytest.mark.parametrize("kind", ["moments", "functions", "derived", "likelihood"])
def test_a_function_that_has_changed_is_refused(kind):
    state = [1.0]
    model, name = changing(kind, state)
    results = model.fit(**{"procedure": 3} if kind == "likelihood" else {})
    before = results.conf_int(params=[name])
    state[0] = 1.01
    assert results.conf_int(params=[name]).equals(before)  # an answer that is kept still stands
    with pytest.raises(mi.InputError, match="has changed"):
        results.conf_int(0.1, [name])
    with pytest.raises(mi.InputError, match="has changed"):
        results.test({name: 0.9})
    if kind == "derived":
        assert results.test({"mu": 1}).reject
    state[0] = 1.0
    assert results.test({name: 1.5}).reject


def test_a_build_that_has_changed_is_refused():
    def build(bias):
        text = f"b - {bias} <= mu <= b + {bias}"
        return Model.from_estimates(text, {"b": estimate}, [[0.04]], bounds=BOX)

    estimate = 2.0
    curve = mi.sensitivity(build, [0.5, 1, 2], param="mu")
    estimate = 1.5
    with pytest.raises(mi.InputError, match="`build` has changed"):
        _ = curve.breakdown


def test_a_derived_function_that_is_nan_does_not_blame_the_data():
    def fit(function):
        text = "E[x] <= mu <= E[x] + 1"
        return formula(text, {"x": X}, bounds=BOX, derived={"f": function}).fit()

    with pytest.raises(mi.InputError, match="NaN at the parameter values that the test accepts"):
        fit(lambda t: np.sqrt(t[0] - 5)).conf_int(params=["f"])
    with pytest.warns(mi.MomineqWarning, match="NaN at some parameter values"):
        fit(lambda t: np.sqrt(t[0] - 0.5)).conf_int(params=["f"])
    ends = fit(lambda t: np.sqrt(t[0] + 0.3)).conf_int().to_numpy()  # NaN only where rejected
    assert_allclose(ends[1], np.sqrt(ends[0] + 0.3), rtol=1e-3)


def test_the_order_of_the_shocks_changes_nothing():
    rng = np.random.default_rng(0)
    entered = 1.0 * (rng.random(5000) < 0.5)
    draws = rng.normal(size=1000)

    def statistic(shocks):
        model = Model(
            lambda t, y, shocks: y[:, None] - (shocks < t[0]).mean(),
            entered,
            bounds=BOX,
            relation="==",
            shocks=shocks,
        )
        return model.fit(guard=False).test({"mu": 0.2}).statistic

    chance = (draws < 0.2).mean()
    variance = entered.var() / 5000 + chance * (1 - chance) / 1000
    # The variance from 100 batches has a relative error of 0.14.
    assert statistic(draws) == pytest.approx((entered.mean() - chance) ** 2 / variance, rel=0.35)
    assert statistic(np.sort(draws)) == statistic(draws)


def test_a_backend_that_cannot_stream_gives_the_same_answers():
    model = formula(
        "E[x] <= a; b <= E[x] + 1; a <= b", {"x": X}, bounds=dict.fromkeys("ab", (-9, 9))
    )
    with joblib.parallel_config(backend="multiprocessing"):
        shared = model.fit(n_jobs=2).conf_int()
    assert shared.equals(model.fit().conf_int())
