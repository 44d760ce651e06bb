"""Sets of every shape: far, narrow, a point, unbounded, at a bound, in pieces, empty."""

import numpy as np
import pandas as pd
import pytest
from designs import FREE, METHODS, bounded_mean, bounded_mean_model, brackets, formula, quick_fit
from numpy.testing import assert_allclose

import momineq as mi

pytestmark = pytest.mark.parametrize("method", METHODS)

# How many standard errors an end moves out when one inequality binds there and one is slack. The
# numerical bootstrap solves t^2 (1 + 1 / k^2) = (1.645 + t / k)^2, with k = 400^(1/4).
K = 400**0.25
REACH = {
    "rcc": 1.645,
    "mr": 1.645,
    "rsw": 1.695,
    "qlr_mc": 1.955,
    "numboot": 1.645 * (1 / K + np.hypot(1, 1 / K)),
}


def assert_reach(method, ends, column, direction):
    """2,000 draws give a 95% quantile an error of 0.05."""
    reach = (
        direction * (np.asarray(ends) - column.mean()) / (column.std(ddof=0) / np.sqrt(len(column)))
    )
    assert_allclose(reach, REACH[method], atol=1e-3 if method == "rcc" else 0.2)


def fit(model, method, **options):
    return quick_fit(model, method, **({} if method == "rcc" else {"n_draws": 2000}), **options)


def words(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("bounds", [FREE, (-1e13, 1e13), (0, np.inf)])
@pytest.mark.parametrize(("shift", "scale"), [(1e12, 1e3), (7, 1e-7)], ids=["far", "narrow"])
def test_far_or_narrow(method, shift, scale, bounds):
    data = shift + scale * bounded_mean()
    results = fit(bounded_mean_model(data, bounds), method)
    ((lower, upper),) = results.conf_set("mu")
    assert_reach(method, lower, data["lo"], -1)
    assert_reach(method, upper, data["hi"], 1)
    assert_allclose(results.identified_set.loc["mu"], data.mean(), rtol=0, atol=1e-4 * scale)


@pytest.mark.parametrize(
    "how",
    [
        {"bounds": {"mu": (2, 2)}},
        {"bounds": {"mu": FREE}, "constraints": ["mu <= 2", "2 * mu >= 4"]},
    ],
)
def test_single_point(method, how):
    results = fit(formula("E[lo] <= mu <= E[hi]", bounded_mean(), **how), method)
    assert results.conf_set("mu") == [(2, 2)]
    assert results.summary_frame().iloc[0, :4].tolist() == [2, 2, 2, 2]
    assert results.test("mu = 2.001").reject


def test_single_point_from_a_singular_covariance(method):
    """The two moments sum to 1 - a - b in every row, which their standard errors alone hide."""
    data = brackets()
    results = fit(
        formula("E[d] == a; E[1 - d] == b", data, bounds={"a": (0, 1), "b": (0, 1)}),
        method,
        guard=False,
    )
    lower, upper = results.conf_int(params=["a + b"]).iloc[0]
    assert lower - 1e-6 <= 1 <= upper + 1e-6
    assert (upper - lower < 1e-6) == (method != "rsw")  # which looks at one moment at a time


def test_unbounded_above(method):
    data = bounded_mean()
    results = fit(formula("E[lo] <= mu", data, bounds={"mu": FREE}), method)
    lower, upper = results.conf_int().loc["mu"]
    assert upper == results.identified_set.loc["mu", "upper"] == np.inf
    assert 1.45 < (data["lo"].mean() - lower) / data["lo"].sem() < 2.3
    assert "Unbounded above" in words(results)


def test_open_top_bracket_in_every_cell(method):
    data = brackets()
    data.loc[data["hi"] > 2, "hi"] = np.inf
    with pytest.warns(mi.MomineqWarning, match="voids its inequality in 2 of 2 cells"):
        results = quick_fit(formula("interval(lo, hi) ~ d", data), method)
    found = results.conf_int()
    assert found.loc["d"].tolist() == [-np.inf, np.inf]
    assert found.loc["Intercept", "upper"] == np.inf
    column = data.loc[data["d"] == 0, "lo"]
    assert 1.3 < (column.mean() - found.loc["Intercept", "lower"]) / column.sem() < 3


def test_irrelevant_instrument(method):
    """The regressor has the same mean in both cells, so no slope is ruled out."""
    data = pd.concat([brackets(200).assign(z=0), brackets(200).assign(z=1)])
    results = quick_fit(formula("interval(lo, hi) ~ x | z", data), method)
    assert results.conf_set("x") == [(-np.inf, np.inf)]
    assert not results.test("x = 1e9").reject


@pytest.mark.parametrize("strength", [0.03, 0.003])
def test_weak_instrument_gives_two_rays(method, strength):
    """Anderson and Rubin's set: far values are accepted, and those near zero are not."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 400))
    data = {"x": x - x.mean() + strength, "y": y - y.mean() + 0.5}
    results = fit(formula("E[y - b * x] == 0", data, bounds={"b": FREE}), method)
    (first, below), (above, last) = results.conf_set("b")
    assert (first, last) == (-np.inf, np.inf)
    t = [
        abs(each.mean()) / each.std() * 20
        for each in (data["y"] - b * data["x"] for b in (below, above))
    ]
    assert (method == "qlr_mc") == ("too flat" in words(results))
    # For numboot the far tail is negligible, so it reaches as for one inequality.
    assert_allclose(t, REACH["numboot"] if method == "numboot" else 1.96, atol=0.2)


def test_end_at_a_bound(method):
    data = bounded_mean()
    results = fit(bounded_mean_model(data, (-10, 3)), method)
    lower, upper = results.conf_int().loc["mu"]
    assert upper == 3
    assert 1.45 < (data["lo"].mean() - lower) / data["lo"].sem() < 2.3
    assert "bound" in words(results).split("P-value")[1]


def test_disconnected(method):
    data = bounded_mean() + 9
    results = fit(formula("E[lo] <= b^2 <= E[hi]", data, bounds={"b": FREE}), method)
    (a, b), (c, d) = results.conf_set("b")
    assert_reach(method, [b**2, c**2], data["lo"], -1)
    assert_reach(method, [a**2, d**2], data["hi"], 1)
    assert a < b < 0 < c < d
    assert results.conf_int().loc["b"].tolist() == [a, d]
    assert "disconnected" in words(results)


def test_empty_names_the_moments_in_conflict(method):
    data = bounded_mean(gap=-2).eval("far = hi + 50")
    results = quick_fit(
        formula("E[lo] <= mu <= E[hi]; mu <= E[far]", data, bounds={"mu": FREE}), method
    )
    with pytest.warns(
        mi.MomineqWarning, match=r"conflict are 'mu <= E\[hi\]', 'E\[lo\] <= mu'\."
    ) as caught:
        found = results.conf_int()
    # The quasi-likelihood ratio is recentred, so its set is never empty: it warns instead.
    assert (
        found.isna().all(axis=None)
        == (caught[0].category is mi.EmptySetWarning)
        == (method != "qlr_mc")
    )
    assert results.spec_test().reject


def test_moments_that_overflow_far_away(method):
    data = bounded_mean() + 9
    for model in (
        formula("E[lo] <= exp(b) <= E[hi]", data, bounds={"b": FREE}),
        mi.MomentInequalityModel(
            lambda t, x: x - np.exp(t), data.to_numpy(), bounds={"b": FREE}, relation=["<=", ">="]
        ),
    ):
        ((lower, upper),) = fit(model, method).conf_set("b")
        assert_reach(method, np.exp(lower), data["lo"], -1)
        assert_reach(method, np.exp(upper), data["hi"], 1)


def test_moments_undefined_beyond_a_constraint(method):
    data = bounded_mean() / 10 + 0.2
    model = formula(
        "E[lo] <= sqrt(a - b) <= E[hi]",
        data,
        bounds={"a": (0, 1), "b": (0, 1)},
        constraints=["b <= a"],
    )
    lower, upper = np.sqrt(fit(model, method).conf_int(params=["a - b"]).iloc[0])
    assert_reach(method, lower, data["lo"], -1)
    assert_reach(method, upper, data["hi"], 1)
