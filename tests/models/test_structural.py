"""Cells, first stages, simulation draws and derived functions."""

import game
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import FREE, METHODS, SHARES, clusters, formula, quick_fit, standard_errors
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import norm
from scipy.stats import t as student
from treatment_bounds import balke_pearl

import momineq as mi

Model = mi.MomentInequalityModel
RNG = np.random.default_rng(0)
RARE = pd.DataFrame({"x": np.arange(2000) % 8, "y": 1.0 * (np.arange(2000) % 400 // 8 == 0)})
RARE.loc[RARE.x == 0, "y"] = 0.0
REVENUE = pd.DataFrame({"r": RNG.normal(10, 2, 1000)}).eval("lo = r - 0.2").eval("hi = r + 0.2")
STAGE = {"estimates": {"a": 2.0}, "cov": [[0.01]]}
X = RNG.normal(size=500)


@pytest.mark.parametrize("method", ["rcc", "mr", "rsw", "kms"])
def test_an_unseen_outcome_is_left_out_however_it_is_written(method):
    given = {"bounds": {"p": (0, 1)}}
    one_hot = np.eye(8)[RARE.x]
    builds = [
        lambda: formula("p <= E[y | x]", RARE, **given),
        lambda: Model(lambda t, d: t[0] - d.y, RARE, relation="<=", cells="x", **given),
        lambda: Model(
            lambda t, d: one_hot * (t[0] - d.y.to_numpy())[:, None], RARE, relation="<=", **given
        ),
        lambda: formula(";".join(f"E[(x == {k}) * (p - y)] <= 0" for k in range(8)), RARE, **given),
    ]
    for build in builds:
        with pytest.warns(mi.MomineqWarning, match="left out"):
            results = quick_fit(build(), method)
            assert not results.test({"p": 0.02}).reject
            assert results.test({"p": 0.1}).reject
        assert np.isnan(standard_errors(results)[0])
        if method == "rcc":  # five events in 250 rows, with the variance of the cell's own mean
            expected = np.sqrt(0.02 * 0.98 / 250) / 8
            assert_allclose(standard_errors(results)[1:], expected, rtol=3e-3)


def test_indicators_are_cells_only_where_that_mends_a_rejection():
    text = ";".join(f"E[(x == {k}) * (p - y)] {{0}} 0" for k in range(8))
    with pytest.warns(mi.MomineqWarning, match="left out"):
        mended = formula(text.format("<="), RARE, bounds={"p": (0, 1)}).fit()
    assert any("treated as cells" in note for note in mended.notes)
    harmless = formula(text.format(">="), RARE, bounds={"p": (0, 1)}).fit()
    assert not any("treated as cells" in note or "left out" in note for note in harmless.notes)


def test_a_moment_with_no_variance_at_the_tested_value_adds_nothing_to_the_draws():
    text = ";".join(f"E[(x == {k}) * (y - p)] <= 0" for k in range(3))
    results = quick_fit(formula(text, RARE, bounds={"p": (0, 1)}), "mr", guard=False)
    at_zero, beside = (results.test({"p": each}).critical_value for each in (0, 1e-7))
    assert at_zero == pytest.approx(beside, rel=0.01)


@pytest.mark.parametrize("linear", [False, True])
def test_cells_of_a_function_are_those_of_a_formula(linear):
    data = REVENUE.assign(g=np.arange(1000) % 5)
    expected = formula("E[lo | g] <= t <= E[hi | g]", data, bounds={"t": (0, 20)}).fit().conf_int()
    model = Model(
        lambda t, d: np.c_[d.lo - t[0], t[0] - d.hi],
        data,
        bounds={"t": (0, 20)},
        relation="<=",
        cells="g",
        linear=linear,
    )
    assert_allclose(model.fit().conf_int(), expected, rtol=1e-5)


def with_demand(kind):
    if kind == "formula":
        return formula("E[lo] <= F * a <= E[hi]", REVENUE, bounds={"F": (0, 50)}, first_stage=STAGE)

    def moments(theta, data, first_stage):
        return np.c_[data.lo - theta[0] * first_stage["a"], theta[0] * first_stage["a"] - data.hi]

    return Model(
        moments,
        REVENUE,
        bounds={"F": (0, 50)},
        relation="<=",
        first_stage=STAGE,
        linear=kind == "linear",
    )


@pytest.mark.parametrize("kind", ["formula", "function", "linear"])
def test_a_first_stage_equals_the_estimates_by_hand(kind):
    edges = REVENUE[["lo", "hi"]]
    cov = block_diag(edges.cov(ddof=0) / 1000, 0.01)
    by_hand = Model.from_estimates(
        "lo <= F * a <= hi", dict(edges.mean(), a=2.0), cov, bounds={"F": (0, 50)}
    )
    results = with_demand(kind).fit()
    assert_allclose(results.conf_int(), by_hand.fit().conf_int(), rtol=1e-5)
    assert "first stage" in str(results.summary())


@pytest.mark.parametrize("method", [*METHODS, "kms", "arp", "cck", "gms", "spur"])
def test_every_method_counts_a_first_stage(method):
    # The first stage alone gives F a standard error of 0.25, and the rows 0.03.
    lower, upper = quick_fit(with_demand("formula"), method).conf_int().iloc[0]
    assert 0.2 + 2 * 1.4 * 0.25 < upper - lower < 0.2 + 2 * 3.6 * 0.25


def test_subsampling_refuses_a_first_stage():
    with pytest.raises(
        mi.InputError, match="cannot count the error of the independent first stage"
    ):
        with_demand("formula").fit("subsampling")


@pytest.mark.parametrize("fitted", [{}, clusters(np.arange(500) // 5, use_correction=False)])
def test_scores_match_stacking_the_first_stage(fitted):
    data = pd.DataFrame({"x": X + 2, "y": 3 * X + 6 + np.random.default_rng(1).normal(size=500)})
    stage = {
        "estimates": {"a": data.x.mean()},
        "scores": (data[["x"]] - data.x.mean()).set_axis(["a"], axis=1) / 500,
    }
    found = formula("E[y] == t * a", data, bounds={"t": (0, 9)}, first_stage=stage).fit(**fitted)
    stacked = Model.from_formula("t == E[y] / E[x]", data, bounds={"t": (0, 9)}).fit(**fitted)
    assert_allclose(found.conf_int(), stacked.conf_int(), rtol=2e-3)


def test_a_linear_model_with_scores_is_compiled_and_keeps_its_answer():
    data = pd.DataFrame({"x": X + 2, "y": 3 * X + 6 + np.random.default_rng(1).normal(size=500)})
    scores = (data[["x"]] - data.x.mean()).set_axis(["a"], axis=1) / 500
    given = {"bounds": {"t": (0, 9)}, "relation": "=="}
    given["first_stage"] = {"estimates": {"a": data.x.mean()}, "scores": scores}
    compiled, general = (
        Model(lambda t, d, first_stage: d.y - t[0] * first_stage["a"], data, linear=each, **given)
        for each in (True, False)
    )
    assert compiled.fit()._method.form is not None
    assert_allclose(compiled.fit().conf_int(), general.fit().conf_int(), rtol=1e-5)


def test_fitted_results_serve_as_a_first_stage():
    fit = smf.ols("r ~ 1", REVENUE[:100]).fit()
    model = formula("E[r] - Intercept == t", REVENUE, bounds={"t": FREE}, first_stage=fit)
    of_rows = REVENUE.r.var(ddof=0) / 1000
    of_stage = fit.bse.item() ** 2
    # Satterthwaite's degrees of freedom, and the rest of Student's 99 on the first stage alone.
    df = 99 * (1 + of_rows / of_stage) ** 2
    rest = student.ppf(0.975, 99) / student.ppf(0.975, df)
    margin = student.ppf(0.975, df) * np.sqrt(of_rows + rest**2 * of_stage)
    assert np.ptp(model.fit().conf_int()) / 2 == pytest.approx(margin)
    known = {"estimates": fit.params, "cov": fit.cov_params()}
    model = formula("E[r] - Intercept == t", REVENUE, bounds={"t": FREE}, first_stage=known)
    assert standard_errors(model.fit())[0] == pytest.approx(np.sqrt(of_rows + of_stage))


def test_shocks_add_their_own_noise():
    shocks = np.random.default_rng(0).normal(size=1000)
    model = Model(
        lambda t, y, shocks: y - (shocks < t[0]).mean(),
        np.array([0.0, 1.0]),
        freq_weights=[10_000, 10_000],
        bounds={"b": (-2, 2)},
        relation="==",
        shocks=shocks,
    )
    # A standard deviation from 100 batches has a relative error of 7%.
    assert standard_errors(model.fit())[0] == pytest.approx(
        np.sqrt(0.25 / 20_000 + 0.25 / 1000), rel=0.2
    )
    assert_allclose(model.moments([0.0]).to_numpy().ravel(), np.array([0, 1]) - (shocks < 0).mean())


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
def test_the_game_accepts_the_truth_and_rejects_another_intercept():
    rng = np.random.default_rng(0)
    model = game.model(game.markets(2000, rng), rng.normal(size=(1000, 3)))
    for method in ("mr", "rcc", "rsw"):
        results = quick_fit(model, method)
        assert not results.test(game.TRUTH).reject
        assert results.test(game.TRUTH | {"c": 0.7}).reject


JOINT = {"qlr_mc": {"procedure": 1}}


def bounded(**derived):
    return Model(
        lambda t, x: np.c_[x - t[0], t[0] - x - 1],
        X,
        bounds={"b": (-3, 3)},
        relation="<=",
        derived=derived,
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_derived_function_that_rises_maps_the_interval(method):
    def share(theta):
        return np.mean(X + theta[0] > 0)

    results = quick_fit(
        bounded(smooth=lambda t: np.exp(t[0]), share=share), method, **JOINT.get(method, {})
    )
    found = results.conf_int()
    assert_allclose(found.loc["smooth"], np.exp(found.loc["b"]), rtol=0.01)
    assert_allclose(found.loc["share"], [share([end]) for end in found.loc["b"]], atol=0.012)
    ends = results.identified_set.loc["b"]
    assert_allclose(results.identified_set.loc["share"], [share([end]) for end in ends], atol=0.006)
    assert not results.test({"share": 0.65}).reject
    assert results.test("share = 0.3").reject


@pytest.mark.parametrize("method", METHODS)
def test_a_derived_indicator_takes_both_values(method):
    results = quick_fit(
        bounded(above=lambda t: t[0] > 1.02 + X.mean()), method, **JOINT.get(method, {})
    )
    assert_allclose(results.identified_set.loc["above"], 0, atol=1e-6)
    assert_allclose(results.conf_int(params="above"), [[0, 1]], atol=0.02)


def test_derived_functions_are_tabulated_and_saved(tmp_path):
    results = bounded(twice=lambda t: 2 * t[0]).fit()
    results.save(tmp_path / "fit.json")
    assert "twice" in str(mi.load(tmp_path / "fit.json").summary())
    likelihood = mi.LikelihoodModel(
        lambda t, x: norm.logpdf(x, t[0]),
        X,
        bounds={"m": (-1, 1)},
        derived={"twice": lambda t: 2 * t[0]},
    )
    expected = 2 * (X.mean() + np.array([-1.96, 1.96]) / np.sqrt(500))
    assert_allclose(likelihood.fit(procedure=3).conf_int().loc["twice"], expected, atol=1e-3)


def test_a_function_is_never_called_with_empty_arrays():
    functions = {"cf": np.vectorize(lambda b: 2 * b + 0.0)}
    results = formula(
        "E[x] <= b <= E[x] + 1", {"x": X}, bounds={"b": (-3, 3)}, functions=functions
    ).fit("mr", rng=0)
    assert_allclose(results.conf_int(params=["cf(b)"]), 2 * results.conf_int(), atol=0.01)


def test_identified_sets_with_an_unbounded_parameter():
    data = {"u": X + 2}
    mean = X.mean() + 2
    cube = formula("E[u] <= a**3", data, bounds={"a": FREE}).fit().identified_set
    assert_allclose(cube, [[np.cbrt(mean), np.inf]], rtol=1e-6)
    interval = formula("E[u] <= a**3", data, bounds={"a": FREE}).fit().conf_int()
    assert_allclose(interval, [[np.cbrt(mean - 1.645 * X.std() / np.sqrt(500)), np.inf]], rtol=1e-4)
    product = formula("E[u] == a * b", data, bounds={"a": FREE, "b": (0, 1)}).fit().identified_set
    assert_allclose(product, [[mean, np.inf], [0, 1]], atol=1e-4)


def test_rsw_holds_a_far_region_and_says_why(shares):
    with pytest.warns(mi.MomineqWarning, match="almost no variance.*studentize=False"):
        assert (
            formula(SHARES, shares, estimand="conditional_mean")
            .fit("rsw", rng=0)
            .conf_int(params="w1")
            .lower.item()
            == -np.inf
        )


def test_a_valid_start_changes_nothing():
    model = Model(
        lambda t, x: np.c_[x - t[0] ** 2 - t[1], t[1] + t[0] ** 2 - x - 1, 0.1 * x - t[1]],
        np.random.default_rng(0).normal(9, 1, 500),
        bounds={"a": (-10, 10), "b": (0, 3)},
        relation="<=",
    )
    assert_allclose(
        model.fit(start={"a": 3, "b": 1}).conf_int(params="a"), [[-3.03, 3.03]], atol=0.02
    )


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
def test_balke_and_pearls_vitamin_a():
    counts = {
        (0, 0, 0): 74,
        (0, 0, 1): 11514,
        (1, 0, 0): 34,
        (1, 0, 1): 2385,
        (1, 1, 0): 12,
        (1, 1, 1): 9663,
    }
    data = pd.DataFrame(np.repeat(list(counts), list(counts.values()), axis=0), columns=list("zxy"))
    frame = balke_pearl(data).fit().summary_frame()
    assert_allclose(frame.loc["ate", ["set_lower", "set_upper"]], [-0.1946, 0.0054], atol=1e-4)
    assert (frame.drop("ate").lower >= 0).all()


def test_a_huge_or_infinite_moment_rejects_its_point():
    def moments(theta, x):
        return np.c_[x - theta[0], theta[0] - x - 1 + np.where((theta[0] > 2) & (x > 2), np.inf, 0)]

    results = Model(moments, X, bounds={"b": (-3, 9)}, relation="<=").fit()
    assert_allclose(results.conf_int(), bounded().fit().conf_int(), atol=1e-4)
    odds = formula(
        "E[(x > 0) * normcdf(-b) / normcdf(b) - (x <= 0)] == 0", {"x": X}, bounds={"b": (-45, 9)}
    )
    assert_allclose(odds.fit().identified_set, norm.ppf(np.mean(X > 0)), atol=1e-5)
    density = formula("E[x] <= normpdf(b)", {"x": X}, bounds={"b": (0, 1)})
    assert density.moments([0.5]).mean().item() == pytest.approx(X.mean() - norm.pdf(0.5))


@pytest.mark.filterwarnings("ignore:Moments left out")
def test_an_unseen_outcome_with_no_simulated_chance_is_no_violation():
    rng = np.random.default_rng([14, 2000])  # no market of the last type is left empty
    model = game.model(game.markets(2000, rng), rng.normal(size=(1000, 3)))
    assert not model.fit("rsw", rng=0, progress=False).test(game.TRUTH).reject
