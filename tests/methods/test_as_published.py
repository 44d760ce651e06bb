"""With as_published=True each method is its paper's. Otherwise the summary says how it differs."""

import re

import literal_bootstrap as literal
import literal_cox_shi
import literal_monte_carlo
import numpy as np
import pandas as pd
import pytest
from designs import (
    ANES,
    METHODS,
    bounded_mean,
    bounded_mean_model,
    formula,
    missing_data_model,
    quick_fit,
    weights_of,
)
from numpy.testing import assert_allclose

import momineq as mi

RNG = np.random.default_rng(3)
GROUP = RNG.integers(0, 2, 240)
LOW = RNG.lognormal(0, 1.2, 240) + GROUP  # skewed enough for the default to depart
DATA = pd.DataFrame({"lo": LOW, "hi": LOW + RNG.exponential(0.5, 240), "x": GROUP})
MODEL = formula("interval(lo, hi) ~ x", DATA, estimand="conditional_mean")
NONE = np.zeros(4, dtype=bool)
SLOPE = 2.6


def rows(a, b=SLOPE):
    cells = np.c_[1 - GROUP, GROUP]
    line = (a + b * GROUP)[:, None]
    return np.hstack(
        [(DATA[["lo"]].to_numpy() - line) * cells, (line - DATA[["hi"]].to_numpy()) * cells]
    )


def least(function):
    return literal.minimum(lambda a: function(rows(a)), -2, 5, 41)


def published(method):
    results = MODEL.fit(method, as_published=True, n_draws=40, rng=0)
    return results, weights_of(results)


def test_rcc():
    test = MODEL.fit(as_published=True).test({"x": SLOPE})
    cells = np.c_[1 - GROUP, GROUP].astype(float)
    mean = rows(0).mean(axis=0)
    cov = literal_cox_shi.discrete_variance(rows(0), GROUP)
    slopes = np.append(cells.mean(axis=0), -cells.mean(axis=0))[:, None]
    statistic, _, pvalue = literal_cox_shi.chi2_test(mean, cov, C=slopes)
    assert_allclose([test.statistic, test.pvalue], [statistic, pvalue], rtol=1e-6)
    with pytest.warns(mi.MomineqWarning, match="heavy tail"):
        assert MODEL.fit().test({"x": SLOPE}).statistic != pytest.approx(statistic, rel=1e-3)


def test_mr():
    results, weights = published("mr")
    kappa = np.sqrt(np.log(len(DATA)))
    statistic, a = least(lambda at: literal.statistic(literal.t_values(at), NONE, "mmm"))
    draws = [
        min(
            literal.discard(rows(a), z, NONE, kappa),
            least(lambda at, z=z: literal.penalize(at, z, NONE, kappa))[0],
        )
        for z in weights
    ]
    test = results.test({"x": SLOPE})
    assert_allclose(
        [test.statistic, test.critical_value], [statistic, literal.quantile(draws, 0.95)], atol=5e-3
    )


def test_rsw():
    results, counts = published("rsw")
    test = results.test({"Intercept": 1.5, "x": SLOPE})
    assert_allclose([test.statistic, test.critical_value], literal.rsw(rows(1.5), counts, 0.05)[:2])


def test_numboot():
    results, counts = published("numboot")
    nobs = len(DATA)
    step = nobs**-0.25
    even = np.full(nobs, 1 / nobs)

    def profiled(weights):
        return least(
            lambda at: literal.statistic(weights @ at / at.std(axis=0) / step, NONE, "mmm")
        )[0]

    draws = [
        profiled(even + step * (count - 1) / np.sqrt(nobs)) - profiled(even) for count in counts
    ]
    assert results.test({"x": SLOPE}).critical_value == pytest.approx(
        literal.quantile(draws, 0.95), abs=5e-3
    )


def random_moments(seed):
    """Moments ``values - theta * cells <= 0`` with indicators, unseen outcomes and skew."""
    rng = np.random.default_rng(seed)
    nobs = rng.integers(120, 300)
    cell = rng.integers(0, 3, nobs)
    rare = 1.0 * (rng.random(nobs) < 0.12) * (cell != rng.integers(3))  # unseen in one cell
    data = pd.DataFrame({"cell": cell, "rare": rare, "skewed": rng.lognormal(-2, 1, nobs)})
    signs = rng.choice([-1, 1], 2)
    lines = [
        f"E[{sign} * ({name} - theta) * (cell == {each})] <= 0"
        for sign, name in zip(signs, ["rare", "skewed"], strict=True)
        for each in range(3)
    ]

    def moments(theta, data):
        columns = signs * (data[["rare", "skewed"]].to_numpy() - theta[0])
        return (columns[:, :, None] * np.eye(3)[data.cell][:, None]).reshape(-1, 6)

    box = {"bounds": {"theta": (0.01, 1)}}
    models = [formula("\n".join(lines), data, **box)] + [
        mi.MomentInequalityModel(moments, data, relation="<=", linear=each, **box)
        for each in (True, False)
    ]
    theta = rng.uniform(0.05, 0.3)
    return models, {"theta": theta}, moments([theta], data)


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")  # of misfit, and by default
@pytest.mark.parametrize("seed", range(10))
def test_random_moments_give_the_papers_tests(seed):
    models, null, values = random_moments(seed)
    nobs = len(values)
    none = np.zeros(6, dtype=bool)
    kappa = np.sqrt(np.log(nobs))
    mmm = literal.statistic(literal.t_values(values), none, "mmm")

    def numerical(weights):
        return literal.statistic(weights @ values / values.std(axis=0) * nobs**0.25, none, "mmm")

    for model in models:
        test = model.fit(as_published=True).test(null)
        covariance = np.cov(values.T, ddof=0) / nobs
        statistic, _, pvalue = literal_cox_shi.chi2_test(values.mean(axis=0), covariance)
        assert_allclose([test.statistic, test.pvalue], [statistic, pvalue], rtol=1e-6, atol=1e-9)

        for method in ("mr", "rsw", "numboot"):
            results = model.fit(method, as_published=True, n_draws=60, rng=seed)
            weights = weights_of(results)
            even = np.full(nobs, 1 / nobs)
            if method == "rsw":
                expected = literal.rsw(values, weights, 0.05)[:2]
            elif method == "mr":
                kinds = literal.discard, literal.penalize
                draws = [min(kind(values, z, none, kappa) for kind in kinds) for z in weights]
                expected = mmm, literal.quantile(draws, 0.95)
            else:
                draws = [numerical(even + (z - 1) / nobs**0.75) - numerical(even) for z in weights]
                expected = mmm, max(literal.quantile(draws, 0.95), 0)
            test = results.test(null)
            assert_allclose([test.statistic, test.critical_value], expected, rtol=1e-6, atol=1e-8)
            assert not any("left out" in note or "as cells" in note for note in results.notes)


def test_only_a_moment_with_no_variance_is_left_out():
    data = pd.DataFrame({"cell": np.arange(300) % 2, "y": np.arange(300) % 10 == 1, "one": 1.0})
    with pytest.warns(mi.MomineqWarning, match="left out"):
        model = formula("p <= E[y | cell]; p <= E[one]", data, bounds={"p": (0, 1)})
    for published, left_out in ((False, [True, False, True]), (True, [False, False, True])):
        table = quick_fit(model, "mr", as_published=published).moment_table([0.1])
        assert (table["status"] == "left out").tolist() == left_out


# The 95% quantile of 10,000 particles has an error of about 0.08, where its density is 0.027.
@pytest.mark.parametrize("gap", [5.0, 1.0])
def test_procedure_2_for_moments(gap):
    data = bounded_mean(gap=gap)
    critical, ends = literal_monte_carlo.bounded_mean(data.lo, data.hi)
    results = bounded_mean_model(data).fit("qlr_mc", as_published=True, rng=0)
    assert results.test({"mu": 0}).critical_value == pytest.approx(critical, abs=0.3)
    assert_allclose(results.conf_int().iloc[0], ends, atol=0.08 * data.hi.sem())


def test_procedure_2_for_a_likelihood():
    critical, ends = literal_monte_carlo.missing_data([410, 395, 195])
    results = missing_data_model([410, 395, 195]).fit(as_published=True, rng=0)
    assert results.test({"mu": 0.3}).critical_value == pytest.approx(critical, abs=0.3)
    assert_allclose(results.conf_int(params=["mu"]).iloc[0], ends, atol=0.08 * 0.016)


def test_the_sandwich_criterion_is_from_estimates():
    """Remark 3, for a reduced form a * b: the profile ratio of that is its squared t value."""
    model = mi.MomentInequalityModel.from_estimates(
        "gamma == a * b", {"gamma": 0.3}, [[0.02**2]], bounds={"a": (0, 1), "b": (0, 1)}
    )
    results = model.fit("qlr_mc", as_published=True, rng=0)
    assert results.test({"a": 0.25}).statistic == pytest.approx((0.05 / 0.02) ** 2, rel=1e-4)
    assert_allclose(results.conf_int().loc["a"], [0.3 - 1.645 * 0.02, 1], atol=0.003)


def notes_of(results):
    return " ".join(str(results.summary()).split("=" * 78)[-1].split())


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")  # the papers' tests may warn
@pytest.mark.parametrize("method", [*METHODS, "kms", "arp", "spur", "cck", "gms"])
def test_departures_show_by_default_only(method):
    default, paper = (quick_fit(MODEL, method, as_published=each) for each in (False, True))
    assert re.search(r"Unlike in [A-Z][^.]+ \d+% wider[^.]+as_published=True", notes_of(default))
    assert not re.search("Unlike|Options", notes_of(paper))
    assert any("divided by its standard error" in note for note in paper.notes) == (
        method == "numboot"
    )
    assert paper.settings["as_published"] and not paper.settings["guard"]


def test_each_method_names_its_own(anes):
    model = formula(ANES, anes)
    assert (
        "Bugni, Canay and Shi, the critical value is the smaller of two quantiles and each"
        in notes_of(quick_fit(model, "mr"))
    )
    assert "Hong and Li, each draw's noise is held" in notes_of(quick_fit(model, "numboot"))


@pytest.mark.parametrize("method", ["rcc", "rsw", "qlr_mc", "numboot"])
def test_where_nothing_acts_nothing_is_said(method):
    default, paper = (
        quick_fit(bounded_mean_model(bounded_mean()), method, as_published=each)
        for each in (False, True)
    )
    assert "as_published" not in notes_of(default)
    assert_allclose(default.conf_int(), paper.conf_int())


def test_far_neighbours_are_disclosed():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (1000, 3)), columns=list("abc"))
    y = (0.1 + 2 * x.a**2) * rng.normal(size=1000)
    model = formula(
        "interval(lo, hi) ~ a + b + c",
        x.assign(lo=y - 0.1, hi=y + 0.1),
        estimand="conditional_mean",
    )
    assert re.search(
        r"Cox and Shi, standard errors are up to \d+% wider to allow for distant",
        notes_of(model.fit()),
    )


def test_given_options_win_and_settings_hold_them_all(tmp_path):
    results = quick_fit(MODEL, "numboot", as_published=True, hold_noise=True)
    expected = {"as_published": True, "hold_noise": True, "guard": False, "recenter": False}
    expected |= {"statistic": "mmm", "step": 240**-0.25, "use_correction": True}
    assert expected.items() <= results.settings.items()
    results.save(tmp_path / "fit.json")
    assert mi.load(tmp_path / "fit.json").settings == results.settings
