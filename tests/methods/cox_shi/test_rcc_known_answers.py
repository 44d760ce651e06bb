"""Closed forms, and values from a separate implementation of Cox and Shi's paper."""

import numpy as np
import pytest
from designs import ANES, SHARES, bounded_mean, bounded_mean_model, brackets, formula, product_model
from numpy.testing import assert_allclose
from scipy import linalg, stats

import momineq as mi


@pytest.mark.parametrize(
    ("mean", "cov", "refine", "statistic", "df", "pvalue"),
    [
        ([1.8, -0.5], np.eye(2), True, 3.24, 1, 0.051963),
        ([1.8, -0.5], np.eye(2), False, 3.24, 1, 0.071861),
        ([1.8, -0.5, 0.4], linalg.toeplitz([1, 0.5, 0.25]), True, 3.24, 1, 0.068234),
        ([1.5, 1.2], [[1, -0.5], [-0.5, 1]], True, 7.32, 2, 0.025733),
    ],
)
def test_closed_forms(mean, cov, refine, statistic, df, pvalue):
    test = mi.conditional_chi2_test(mean, cov, refine=refine)
    assert test.statistic == pytest.approx(statistic)
    assert test.df == df
    assert test.pvalue == pytest.approx(pvalue, abs=5e-7)
    assert test.reject == (pvalue <= 0.05) == (test.statistic > test.critical_value)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.7])
def test_size_is_exact_when_every_inequality_binds(correlation):
    # With the sample mean at zero, testing the point t is testing the normal mean t.
    rng = np.random.default_rng(1)
    nobs = 100
    count = 100_000
    cov = np.full((3, 3), correlation) + (1 - correlation) * np.eye(3)
    noise = rng.normal(size=(nobs, 3))
    white = np.linalg.qr(noise - noise.mean(axis=0))[0] * nobs
    model = mi.MomentInequalityModel(
        lambda t, x: x + t,
        white @ np.linalg.cholesky(cov).T,
        bounds=dict.fromkeys("abc", (-20, 20)),
        relation="<=",
        linear=True,
    )
    means = rng.multivariate_normal(np.zeros(3), cov, count)
    error = np.sqrt(0.05 * 0.95 / count)
    refined, plain = (model.fit(method).test_points(means)["reject"] for method in ("rcc", "cc"))
    assert refined.mean() == pytest.approx(0.05, abs=3.5 * error)
    assert (plain <= refined).all()
    assert plain.sum() < refined.sum()


@pytest.mark.parametrize(("method", "tail"), [("rcc", 0.05), ("cc", 0.025)])
def test_mean_between_distant_bounds(method, tail):
    data = bounded_mean()
    moved = stats.norm.isf(tail) * data.std(ddof=0) / np.sqrt(len(data))
    results = bounded_mean_model(data).fit(method)
    assert_allclose(results.conf_int().loc["mu"], data.mean() + [-1, 1] * moved, atol=1e-6)
    assert_allclose(results.identified_set.loc["mu"], data.mean())


def test_exact_outcome_gives_welch_interval():
    data = brackets()
    groups = data.groupby("d")["y"]
    error = np.sqrt((groups.var() / groups.size()).sum())
    expected = groups.mean().diff().iloc[1] + stats.norm.isf(0.025) * error * np.array([-1, 1])
    assert_allclose(
        formula("interval(y, y) ~ d", data, estimand="conditional_mean").fit().conf_int().loc["d"],
        expected,
        atol=1e-6,
    )


def test_anes_table(anes):
    results = formula(ANES, anes).fit("rcc", as_published=True)
    expected = [
        [38.816, 49.556, 35.532, 53.617, 1043.460, 9.488, 0.000],
        [9.700, 20.955, 1.261, 35.687, 11.052, 7.815, 0.011],
        [-21.663, -8.197, -27.982, 3.441, 2.471, 5.991, 0.291],
        [-25.556, -8.716, -30.917, -0.616, 6.994, 5.991, 0.030],
    ]
    assert_allclose(results.summary_frame(), expected, atol=6e-4)
    assert results.spec_test().pvalue == 1
    assert (results.nobs, len(results.model.moment_names)) == (944, 12)


def test_anes_intercept_has_a_gap(anes):
    results = formula(ANES, anes).fit("rcc", as_published=True)
    (_, stop), (start, _) = results.conf_set("Intercept")
    assert stop < 36.1 < start < 36.3
    assert results.test({"Intercept": 36.1}).reject
    assert "Intercept is disconnected" in " ".join(results.notes)


def test_shares_interval(shares):
    assert_allclose(
        formula(SHARES, shares, estimand="conditional_mean").fit(guard=False).conf_set("x"),
        [[-2.1391, -0.3450]],
        atol=6e-5,
    )


@pytest.mark.parametrize(
    ("x", "statistic", "df"),
    [
        (-2.5, 18.264127, 5),
        (-2, 8.704885, 5),
        (-1.8, 5.781464, 3),
        (-1, 0.771012, 2),
        (-0.4, 7.907503, 4),
        (0, 24.060462, 5),
    ],
)
def test_shares_statistics(shares, x, statistic, df):
    test = formula(SHARES, shares, estimand="conditional_mean").fit(guard=False).test({"x": x})
    assert (test.statistic, test.df) == (pytest.approx(statistic, abs=1e-6), df)


@pytest.mark.filterwarnings("ignore:The model's misfit")
def test_product_markets(markets):
    with pytest.warns(mi.MomineqWarning, match="may reject too often"):
        first = product_model(markets, [1]).fit(guard=False).conf_set("firm1")
    assert_allclose([first[0][0], first[-1][1]], [-10.994, 16.672], atol=1e-3)
    assert_allclose([first[-2][1], first[-1][0]], [15.6, 16.3], atol=0.1)
    with pytest.warns(mi.MomineqWarning, match="may reject too often"):
        second = product_model(markets, [2]).fit(guard=False).conf_int()
    assert_allclose(second, [[-40, 36.298]], atol=1e-3)
