"""The best linear predictor against other packages, known answers and brute force."""

import itertools
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import ANES, METHODS, SHARES, clusters, formula, panel, quick_fit, standard_errors
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import momineq as mi

DATA = panel()
Z = stats.norm.ppf(0.975)


def best(text, data=DATA, **options):
    return formula(text, data, estimand="best_linear", **options)


def assert_wald(results, estimates, errors):
    names = results.param_names
    estimates = estimates[names].to_numpy()
    errors = errors[names].to_numpy()
    assert_allclose(results.identified_set, np.c_[estimates, estimates], rtol=1e-8)
    assert_allclose(standard_errors(results), np.repeat(errors, 2), rtol=1e-8)
    reach = (results.conf_int() - estimates[:, None]) / errors[:, None]
    assert_allclose(reach, np.tile([-Z, Z], (len(names), 1)), rtol=1e-6)
    assert_allclose(results.statistics, (estimates / errors) ** 2, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*only 20 clusters")
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("kind", ["HC0", "HC1", "cluster", "two-way", "uncorrected", "HAC"])
def test_exact_outcomes_give_statsmodels(kind, weights):
    codes = DATA[["firm", "year"]].to_numpy()
    ours, theirs = {
        "HC0": ({}, {"cov_type": "HC0"}),
        "HC1": ({"cov_kwds": {"use_correction": "standard"}}, {"cov_type": "HC1"}),
        "cluster": (clusters("firm", use_correction="standard"), clusters(DATA.firm)),
        "two-way": (clusters(["firm", "year"], use_correction="standard"), clusters(codes)),
        "uncorrected": (
            clusters("firm", use_correction=False),
            clusters(DATA.firm, use_correction=False),
        ),
        "HAC": ({"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},) * 2,
    }[kind]
    right = "x + w * d + I(w**2)"
    expected = smf.wls(f"y ~ {right}", DATA, weights=DATA[weights] if weights else 1).fit(**theirs)
    results = best(f"interval(y, y) ~ {right}", weights=weights).fit(**ours)
    assert_wald(results, expected.params, expected.bse)


@pytest.mark.parametrize("instruments", ["z1", "z1 + z2"])
@pytest.mark.parametrize("clustered", [False, True])
def test_exact_outcomes_give_linearmodels(instruments, clustered):
    model = IV2SLS.from_formula(f"y ~ 1 + w + [x ~ {instruments}]", DATA, weights=DATA.weight)
    theirs = {"cov_type": "clustered", "clusters": DATA.firm, "debiased": True} if clustered else {}
    expected = model.fit(**theirs)
    ours = clusters("firm", use_correction="standard") if clustered else {}
    results = best(f"interval(y, y) ~ x + w | {instruments} + w", weights="weight").fit(**ours)
    assert_wald(results, expected.params, expected.std_errors)


@pytest.mark.filterwarnings("ignore:.*singleton", "ignore:.*only 20 clusters")
@pytest.mark.parametrize("groups", [None, "firm", "state", "other", ["firm", "year"]], ids=str)
@pytest.mark.parametrize("absorb", [["firm"], ["firm", "year"], ["firm", "year", "rare"]], ids=str)
@pytest.mark.parametrize("iv", [False, True], ids=["OLS", "2SLS"])
def test_exact_outcomes_give_pyfixest(iv, absorb, groups):
    import pyfixest

    rng = np.random.default_rng(1)
    data = DATA.assign(rare=rng.integers(0, 400, len(DATA)), other=rng.integers(0, 40, len(DATA)))
    effects = " + ".join(absorb)
    expected = pyfixest.feols(
        f"y ~ w | {effects} | x ~ z1 + z2" if iv else f"y ~ x + w | {effects}",
        data,
        weights="weight",
        vcov={"CRV1": "+".join(np.atleast_1d(groups))} if groups else "hetero",
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12),
    )
    text = "interval(y, y) ~ x + w" + (" | z1 + z2 + w" if iv else "")
    options = clusters(groups, use_correction="standard") if groups else {}
    results = formula(text, data, absorb=absorb, weights="weight").fit(**options)
    assert results.nobs == expected._N
    assert ("singletons" in str(results.summary())) == ("rare" in absorb)
    assert_wald(results, expected.coef(), expected.se())


def test_anes_known_answers(anes):
    results = best(ANES, anes).fit(guard=False)
    bounds = [[37.8370, 54.2098], [7.2100, 41.5828], [-35.2960, -6.0151], [-33.7851, -7.3831]]
    errors = [1.3741, 2.2230, 2.3135, 3.3702, 3.3165, 3.8658, 2.7458, 3.2380]
    imbens_manski = [[35.5768, 57.8663], [3.4047, 47.1262], [-40.7511, 0.3436], [-38.3015, -2.0571]]
    assert_allclose(results.identified_set, bounds, atol=6e-5)
    assert_allclose(standard_errors(results), errors, atol=6e-5)
    assert_allclose(results.conf_int(), imbens_manski, atol=2e-3)


def test_shares_known_answers(shares):
    results = best(SHARES, shares).fit()
    assert_allclose(results.identified_set.loc["x"], [-1.3767, -0.6979], atol=6e-5)
    assert_allclose(standard_errors(results)[2:4], [0.2238, 0.1868], atol=6e-5)


def two_stage(data, y, weights, dummies):
    """2SLS of x's coefficient, with the fixed effects written out."""
    controls = pd.get_dummies(data.firm % 3).to_numpy(float) if dummies else np.ones((len(data), 1))
    root = np.sqrt(weights)[:, None]
    x = root * np.c_[data.x, controls]
    z = root * np.c_[data.z1, data.z2, controls]
    fit = z @ np.linalg.lstsq(z, x)[0]
    return np.linalg.lstsq(fit, root * y)[0][0]


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")  # twelve rows are few
@pytest.mark.parametrize("absorb", [None, "third"])
def test_bounds_are_the_extremes_over_every_corner_and_scores_are_derivatives(absorb):
    data = DATA[:12].assign(third=lambda f: f.firm % 3, hi=lambda f: f.hi + f.weight)
    corners = np.where(np.array(list(itertools.product([0, 1], repeat=12))), data.hi, data.lo).T
    weights = data.weight.to_numpy()
    every = two_stage(data, corners, weights, absorb)
    model = best("interval(lo, hi) ~ x | z1 + z2", data, weights="weight", absorb=absorb)
    results = model.fit(cov_kwds={"use_correction": False})
    assert_allclose(results.identified_set.loc["x"], [every.min(), every.max()], rtol=1e-9)
    for error, y in zip(
        standard_errors(results)[-2:], corners.T[[every.argmin(), every.argmax()]], strict=True
    ):
        up, down = (
            [
                two_stage(data, y[:, None], weights * (1 + step * row), absorb)[0]
                for row in np.eye(12)
            ]
            for step in (1e-5, -1e-5)
        )
        assert error == pytest.approx(np.linalg.norm(np.subtract(up, down)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("method", [*METHODS, "cc", "cck", "gms", "subsampling"])
def test_every_method_reaches_a_normal_quantile_beyond_wide_bounds(method, anes):
    draws = {} if "cc" in method and method != "cck" else {"n_draws": 4000, "rng": 0}
    results = best(ANES, anes).fit(method, guard=False, progress=False, **draws)
    reach = (results.conf_int() - results.identified_set) * [-1, 1]
    reach /= standard_errors(results).reshape(-1, 2)
    low, high = {
        "cc": (1.95, 1.97),
        "qlr_mc": (1.5, 2.6),
        "numboot": (1.8, 2.1),  # t^2 = 1.645^2 + 2 * 1.645 t / n^(1/4) gives 1.97
        "subsampling": (2.3, 2.6),  # t = 1.645 + t / n^(1/6) gives 2.42
    }.get(method, (1.55, 1.8))
    assert ((low < reach) & (reach < high)).all(axis=None), reach
    assert results.test("college <= 0").reject
    assert not results.test("college = 10, young = -10").reject
    assert results.test("college = 0, senior = 0").reject


def test_joint_and_linear_hypotheses_are_wald_tests():
    expected = smf.ols("y ~ x + w + d", DATA).fit(cov_type="HC0")
    results = best("interval(y, y) ~ x + w + d").fit()
    for text in ("x + w = 0.2", "x = 1.2, d = 0", "2 * x - d = 2, w = -1, d = 0.1"):
        wald = expected.wald_test(text, scalar=True)
        test = results.test(text)
        assert (test.statistic, test.pvalue) == pytest.approx(
            (wald.statistic, wald.pvalue), rel=1e-6
        )
    assert_allclose(
        results.conf_int(params=["3 - 2 * x + w"]),
        3 + expected.t_test("w - 2 * x").conf_int(),
        rtol=1e-6,
    )
    assert results.test("x <= 1").pvalue == pytest.approx(expected.t_test("x = 1").pvalue / 2)
    at = expected.params + 0.03
    whole = expected.wald_test((np.eye(4), at), scalar=True).statistic
    assert results.test_points([at])["statistic"][0] == pytest.approx(whole)


def test_a_ratio_gets_fiellers_interval_and_other_functions_are_projected():
    fit = smf.ols("y ~ x + w", DATA).fit(cov_type="HC0")
    a, b = fit.params[1:]
    v = fit.cov_params().to_numpy()[1:, 1:] * Z**2
    results = best("interval(y, y) ~ x + w").fit()
    fieller = np.sort(np.roots([b**2 - v[1, 1], 2 * (v[0, 1] - a * b), a**2 - v[0, 0]]))
    assert_allclose(results.conf_int(params="x / w").iloc[0], fieller, rtol=1e-5)
    assert_allclose(
        results.conf_int(params="exp(x)").iloc[0], np.exp(fit.conf_int().loc["x"]), rtol=1e-4
    )
    lower, upper = results.conf_int(params="x * w").iloc[0]
    delta = np.sqrt([b, a] @ v @ [b, a])
    assert lower < a * b - delta < a * b + delta < upper < a * b + 1.5 * delta
    assert not results.test(f"x * w = {a * b}").reject
    assert results.test(f"x * w = {upper + 0.05}").reject


@pytest.mark.parametrize("method", METHODS)
def test_bounds_and_constraints_cut_the_answers(method, anes):
    free = quick_fit(best(ANES, anes), method).summary_frame()
    cut = quick_fit(
        best(ANES, anes, bounds={"college": (10, 20)}, constraints=["young + college <= 0"]), method
    )
    assert_allclose(cut.summary_frame().loc["college"][:4], [10, 20, 10, 20])
    assert_allclose(cut.conf_int().loc["young"], [free.loc["young", "lower"], -10])
    assert_allclose(cut.conf_int().loc["senior"], free.loc["senior", ["lower", "upper"]])
    assert cut.test("college = 25").statistic == np.inf
    with pytest.warns(mi.EmptySetWarning, match="outside the model's bounds"):
        assert not quick_fit(best(ANES, anes, bounds={"college": (90, 99)}), method).conf_set(
            "college"
        )


@pytest.mark.parametrize("method", METHODS)
def test_an_open_bracket_makes_only_the_bounds_that_take_it_infinite(method):
    top = (DATA.d == 1) & (DATA.y > 3)
    capped = quick_fit(best("interval(lo, hi) ~ d"), method).identified_set
    results = quick_fit(
        best("interval(lo, hi) ~ d", DATA.assign(hi=DATA.hi.mask(top, np.inf))), method
    )
    with pytest.warns(
        mi.MomineqWarning, match=f"hi is infinite .* in {top.sum()} rows.*upper bound infinite: d"
    ):
        table = results.summary_frame()
    assert table.loc["d", "upper"] == table.loc["d", "set_upper"] == np.inf
    assert table.loc["d", "set_lower"] == pytest.approx(capped.loc["d", "lower"])
    assert np.isfinite(results.conf_int(params="Intercept")).all(axis=None)


def test_open_on_both_sides_says_nothing():
    results = best("interval(lo, hi) ~ x", DATA.assign(hi=DATA.hi.mask(DATA.w > 1, np.inf))).fit()
    with pytest.warns(mi.MomineqWarning, match="open bracket"):
        assert results.summary_frame().loc["x"].tolist() == [
            -np.inf,
            np.inf,
            -np.inf,
            np.inf,
            0,
            0,
            1,
        ]


def test_first_stage_is_reported_and_a_weak_one_warns():
    first = smf.ols("x ~ z1 + w", DATA).fit(cov_type="HC0").tvalues["z1"] ** 2
    assert f"First-stage F: {first:.1f}" in " ".join(
        str(best("interval(lo, hi) ~ x + w | z1 + w").fit().summary()).split()
    )
    with pytest.warns(mi.MomineqWarning, match="weak for x: its first-stage F is"):
        best("interval(lo, hi) ~ x + w | d + w").fit().test("x = 0")
    # Each regressor has a strong first stage, but it is the same one.
    twin = DATA.assign(twin=DATA.x + np.random.default_rng(0).normal(size=len(DATA)))
    with pytest.warns(mi.MomineqWarning, match="weak for"):
        best("interval(lo, hi) ~ x + twin | z1 + z2", twin).fit().conf_int()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_and_offsets_change_nothing(scale):
    expected = best("interval(lo, hi) ~ x + w").fit().conf_int()
    found = (
        best(
            "interval(lo * scale, hi * scale) ~ I(x + 1e6) + I(w / scale)", DATA.assign(scale=scale)
        )
        .fit()
        .conf_int()
    )
    assert_allclose(found[1:] / np.array([[scale], [scale**2]]), expected[1:], rtol=1e-6)


@pytest.mark.parametrize("estimand", ["best_linear", "conditional_mean"])
def test_predict(estimand):
    data = DATA.assign(kind=np.where(DATA.d, "b", "a"))
    results = formula("interval(lo, hi) ~ kind + center(w)", data, estimand=estimand).fit()
    new = pd.DataFrame(
        {"kind": ["b", "b", None, "b"], "w": [1.0, 1.0, 0.0, data.w.mean()]}, index=list("pqrs")
    )
    found = results.predict(new, alpha=0.1)
    assert found.columns.tolist() == results.summary_frame().columns[:4].tolist()
    assert found.index.equals(new.index)
    assert found.loc["r"].isna().all()
    texts = [f"Intercept + `kind[T.b]` + {step} * `center(w)`" for step in (1 - data.w.mean(), 0)]
    assert_allclose(
        found.loc[["q", "s"], ["lower", "upper"]], results.conf_int(0.1, texts), rtol=1e-5
    )
    assert (found.dropna().eval("lower < set_lower <= set_upper < upper")).all()
    with pytest.raises(mi.InputError, match="categor"):
        results.predict({"kind": ["c"], "w": [0.0]})
    with pytest.raises(mi.InputError, match="'w', which is not a column"):
        results.predict({"kind": ["a"]})


def test_predictions_of_an_exact_outcome_are_those_of_ols():
    expected = smf.ols("y ~ x + w", DATA).fit(cov_type="HC0").get_prediction(DATA[:5])
    found = best("interval(y, y) ~ x + w").fit().predict(DATA[:5])
    assert_allclose(
        found,
        np.c_[expected.predicted_mean, expected.predicted_mean, expected.conf_int()],
        rtol=1e-5,
    )


def test_saving_pickling_processes_and_plots(tmp_path):
    model = formula(
        "interval(lo, hi) ~ x + w | z1 + w", DATA, absorb=["firm", "year"], weights="weight"
    )
    results = model.fit("rsw", rng=0, progress=False, **clusters(["firm", "year"]))
    results.save(tmp_path / "fit.json")
    loaded = mi.load(tmp_path / "fit.json")
    assert loaded.estimand == results.estimand == "best_linear"
    assert str(loaded.summary()) == str(results.summary())
    for text in ("best_linear", "firm (60), year (20)", "60 and 20 clusters", "First-stage F"):
        assert text in str(loaded.summary())
        assert text in str(mi.summary_col([loaded]))
    again = pickle.loads(pickle.dumps(model)).fit(
        "rsw", rng=0, n_jobs=2, progress=False, **clusters(["firm", "year"])
    )
    assert_frame_equal(again.summary_frame(), results.summary_frame(), check_exact=True)
    for figure in (
        results.plot_pvalue("x"),
        results.plot_confidence_set("x", "w"),
        results.plot_conf_int(),
    ):
        assert figure.axes[0].has_data()
        plt.close(figure)
    with pytest.raises(mi.InputError, match="no specification test"):
        results.spec_test()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("state", {"absorb": "firm"}, "'state' is collinear with the fixed effects of 'firm'"),
        ("x + I(x + year)", {"absorb": ["firm", "year"]}, "combination of 'x' and the fixed"),
        ("x", {"absorb": "frim"}, "Did you mean 'firm'"),
        ("x", {"absorb": "y"}, "Every row is alone"),
        ("x", {"absorb": 3}, "absorb must name"),
        ("x", {"absorb": "firm", "estimand": "conditional_mean"}, "absorb implies"),
        ("x", {"estimand": "best_linear", "cells": 3}, "has no cells"),
        ("x", {"estimand": "best"}, "estimand must be one of"),
        ("x + w | z1", {"estimand": "best_linear"}, "an instrument for each of 'x', 'w'"),
        ("x | firm | z1", {}, "absorb="),
    ],
)
def test_mistakes(text, options, message):
    with pytest.raises(mi.InputError, match=message):
        formula(f"interval(lo, hi) ~ {text}", DATA, **options)
