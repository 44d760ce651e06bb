"""Closed forms and reference values for the bootstrap methods.

A quantile with upper tail p from R draws has the standard error sqrt(p (1 - p) / R) / density.
Tolerances are four of those, with the reference's own error and rounding added where it has any.
"""

import literal_bootstrap as literal
import numpy as np
import pandas as pd
import pytest
from designs import (
    ANES,
    bounded_mean,
    bounded_mean_model,
    formula,
    paper_entry_game,
    product_model,
    weights_of,
)
from numpy.testing import assert_allclose
from scipy import stats

import momineq as mi

DRAWS = 40_000


def quantile_error(tail, density, draws=DRAWS):
    return np.sqrt(tail * (1 - tail) / draws) / density


NORMAL_ERROR = quantile_error(0.05, stats.norm.pdf(1.645))


@pytest.mark.parametrize(
    ("method", "tail"), [("mr", 0.05), ("gms", 0.05), ("rsw", 0.045), ("cck", 0.048)]
)
def test_mean_between_distant_bounds(method, tail):
    data = bounded_mean(1000)
    data = pd.concat([data, 2 * data.mean() - data])  # symmetric, so the bootstrap has no skew
    found = bounded_mean_model(data).fit(method, n_draws=DRAWS, rng=0, progress=False).conf_int()
    moved = (
        (found.loc["mu"].to_numpy() - data.mean()) / data.std(ddof=0) * np.sqrt(len(data)) * [-1, 1]
    )
    assert_allclose(moved, stats.norm.isf(tail), atol=4 * NORMAL_ERROR)


def section_3_model(seed, nobs=1000):
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(nobs, 2)), columns=["w1", "w2"])
    return formula(
        "E[w1] >= t1 + t2; t1 + t2 >= E[w2]", data, bounds={"t1": (-1, 1), "t2": (-1, 1)}
    )


def test_section_3_critical_value():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50_000, 2)), columns=["w1", "w2"])
    model = formula(
        "E[w1] >= t1 + t2; t1 + t2 >= E[w2]",
        data - data.mean(),
        bounds={"t1": (-1, 1), "t2": (-1, 1)},
    )
    test = model.fit("mr", alpha=0.1, n_draws=DRAWS, rng=0).test("t1 = 0")
    assert test.critical_value == pytest.approx(
        1.64, abs=4 * quantile_error(0.1, stats.chi2.pdf(1.64, 1) / 2) + 0.01
    )


@pytest.mark.filterwarnings("ignore:The model's misfit")
def test_section_3_holds_its_level_where_the_naive_method_does_not():
    rejections = []
    for seed in range(500):
        results = section_3_model(seed, 400).fit(
            "mr", alpha=0.1, n_draws=300, rng=seed, as_published=True
        )
        test = results.test("t1 = 0")
        rows = results.model.moments([0, 0]).to_numpy()
        # (3.1): moving t2 lets either inequality be dropped.
        naive = np.maximum(-literal.deviation(rows, weights_of(results)), 0).min(axis=1) ** 2
        rejections.append([test.reject, test.statistic > literal.quantile(naive, 0.9)])
    ours, naive = np.mean(rejections, axis=0)
    assert ours <= 0.1 + 3 * np.sqrt(0.1 * 0.9 / 500)
    assert naive == pytest.approx(0.31, abs=3 * np.sqrt(0.31 * 0.69 / 500))


@pytest.mark.parametrize(
    ("t1", "statistic", "critical"),
    [
        (0.1, 23.0008, [14.5, 16.0, 13.3]),
        (0.2, 3.3562, [14.5, 9.9, 9.8]),
        (0.45, 5.0660, [12.9, 7.9, 7.4]),
        (0.5, 9.9314, [12.9, 9.3, 8.2]),
    ],
)
def test_entry_game_tests(entry, t1, statistic, critical):
    model = paper_entry_game(entry)
    tests = [
        model.fit("mr", n_draws=DRAWS, rng=0, approximation=name, progress=False, guard=False).test(
            {"t1": t1}
        )
        for name in ("discard", "penalize", "min")
    ]
    assert tests[0].statistic == pytest.approx(statistic, abs=1e-4)
    error = np.sqrt(2) * quantile_error(0.05, stats.chi2.pdf(14, 7))
    assert_allclose([test.critical_value for test in tests], critical, atol=4 * error + 0.05)


def test_entry_game_interval(entry):
    found = (
        paper_entry_game(entry)
        .fit("mr", n_draws=DRAWS, rng=0, progress=False, as_published=True)
        .conf_set("t1")
    )
    # The statistic changes by about 100 per unit of t1, and the critical value's error is 0.09.
    assert_allclose(found, [[0.144, 0.481]], atol=4 * 0.0009 + 0.0005)


@pytest.mark.parametrize(("firm", "expected"), [(1, [-14.355, 22.656]), (2, [-40, 35.986])])
def test_product_markets_self_normalized(markets, firm, expected):
    results = product_model(markets, [firm]).fit(
        "cck", critical_value="self_normalized", guard=False
    )
    assert_allclose(results.conf_int(), [expected], atol=1e-3)
    assert results.n_draws is None


def test_product_markets_projected(markets):
    results = product_model(markets, [1, 2]).fit(
        "cck", critical_value="self_normalized", guard=False
    )
    assert_allclose(results.conf_int(), [[-16.0, 23.4], [-40, 39.4]], atol=0.1)


def test_product_markets_empty(markets):
    model = product_model(markets, [1], bound=0)
    with pytest.warns(mi.EmptySetWarning, match="in conflict"):
        assert model.fit("cck", critical_value="self_normalized").conf_int().isna().all(axis=None)


@pytest.mark.parametrize(
    ("method", "firm", "expected"),
    [
        ("cck", 1, [-12.5, 22.0]),
        ("cck", 2, [-40, 34.5]),
        ("rsw", 1, [-15.8, 23.4]),
        ("rsw", 2, [-40, 40.5]),
    ],
)
def test_product_markets_bootstrap(markets, method, firm, expected):
    results = product_model(markets, [firm]).fit(
        method, n_draws=DRAWS, rng=0, progress=False, guard=False
    )
    # A t value moves by one for at most 10 of the cost, and a maximum's tail density is about 0.15.
    assert_allclose(
        results.conf_int(), [expected], atol=4 * np.sqrt(2) * 10 * quantile_error(0.05, 0.15) + 0.05
    )


def test_self_normalized_formula():
    values = np.random.default_rng(0).normal([0.2, 0, 0, -3, -3], size=(100, 5))
    z = stats.norm.isf((0.05 - 2 * 0.001) / 3)
    test = mi.inequality_test(values, "<=", "cck", critical_value="self_normalized")
    assert test.critical_value == pytest.approx(z / np.sqrt(1 - z**2 / 100))
    z = test.statistic / np.sqrt(1 + test.statistic**2 / 100)
    assert test.pvalue == pytest.approx(3 * stats.norm.sf(z) / 0.96)
    with pytest.raises(mi.InputError, match="needs more than 12.5 independent observations"):
        mi.inequality_test(values[:12], "<=", "cck", critical_value="self_normalized")


def test_numboot_is_conservative_for_a_mean_between_bounds():
    rejected = [
        bounded_mean_model(bounded_mean(1000, seed=seed))
        .fit("numboot", n_draws=200, rng=seed)
        .test("mu = 0")
        .reject
        for seed in range(400)
    ]
    assert 0 < np.mean(rejected) <= 0.03 + 3 * np.sqrt(0.03 * 0.97 / 400)


@pytest.mark.parametrize("method", ["mr", "rsw", "numboot"])
def test_the_first_example_prints_a_full_summary(anes, method):
    results = formula(ANES, anes).fit(method, rng=7, progress=False)
    frame = results.summary_frame()
    assert np.isfinite(frame).all(axis=None)
    assert ((frame["lower"] < frame["set_lower"]) & (frame["set_upper"] < frame["upper"])).all()
    assert ((frame["pvalue"] <= 0.05) == ((frame["lower"] > 0) | (frame["upper"] < 0))).all()
    assert "1,000 draws, seed 7." in str(results.summary())
