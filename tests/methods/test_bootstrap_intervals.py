"""Intervals of the bootstrap methods against grids, each other and closed forms."""

import re
from contextlib import nullcontext

import literal_bootstrap as literal
import numpy as np
import pandas as pd
import pytest
from designs import ANES, FREE, formula, grid, grid_hull, paper_entry_game, weights_of
from numpy.testing import assert_allclose
from scipy import optimize, stats

import momineq as mi

BOX = {"a": (-1.5, 1.5), "b": (0.0, 2.5)}


@pytest.mark.parametrize("case", ["anes", "entry"])
def test_mr_lies_inside_gms_on_the_same_draws(case, request):
    data = request.getfixturevalue(case)
    model = formula(ANES, data) if case == "anes" else paper_entry_game(data)
    inner, outer = (
        model.fit(method, rng=3, progress=False).conf_int(params=model.param_names[:3])
        for method in ("mr", "gms")
    )
    assert ((outer["lower"] <= inner["lower"]) & (inner["upper"] <= outer["upper"])).all()


def step_model():
    """Quantile regression with a bracketed outcome: the moments are flat almost everywhere."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 400)
    y = x + rng.normal(size=400)
    data = pd.DataFrame({"lo": np.round(y - 0.3, 2), "hi": np.round(y + 0.3, 2), "x": x})
    return formula("E[hi <= a + b * x | x] <= 0.5 <= E[lo <= a + b * x | x]", data, bounds=BOX)


def simulated_model():
    """Simulated frequencies, as in entry models, from a function."""
    rng = np.random.default_rng(1)
    x = rng.integers(0, 2, 500)
    shocks = np.sort(rng.normal(size=200))
    entered = x + rng.normal(size=500) > 0

    def moments(theta, _):
        low, high = (
            np.searchsorted(shocks, theta[:, :1] + theta[:, 1:] * [0, 1] + shift)[:, x] / 200
            for shift in (-0.2, 0.2)
        )
        return np.stack(
            [side * cell for side in (low - entered, entered - high) for cell in (x, 1 - x)], axis=2
        )

    return mi.MomentInequalityModel(moments, None, bounds=BOX, relation="<=", vectorized=True)


@pytest.mark.parametrize("build", [step_model, simulated_model])
@pytest.mark.parametrize("method", ["rcc", "rsw", "gms"])
def test_projection_of_steps_agrees_with_a_grid(build, method):
    results = build().fit(
        method, progress=False, **({} if method == "rcc" else {"n_draws": 200, "rng": 0})
    )
    assert not results._method.problem.smooth
    found = results.conf_int()
    expected = grid_hull(results, BOX, 160)
    assert_allclose(found, expected, atol=0.015 * (expected["upper"] - expected["lower"]).min())


@pytest.mark.parametrize("build", [step_model, simulated_model])
@pytest.mark.parametrize("method", ["mr", "numboot"])
def test_profile_of_steps_agrees_with_a_grid(build, method):
    options = {"as_published": True} | ({"approximation": "penalize"} if method == "mr" else {})
    results = build().fit(method, n_draws=200, rng=0, progress=False, **options)
    low, high = results.conf_int(params=["b"]).iloc[0]
    weights = weights_of(results)
    damping = np.sqrt(np.log(results.nobs)) if method == "mr" else results.nobs**0.25

    def rejects(b):
        statistics = []
        draws = []
        for point in grid(a=np.linspace(-1.2, 1.2, 481), b=[b]).to_numpy():
            rows = results.model.moments(point).to_numpy()
            statistics.append((np.maximum(literal.t_values(rows), 0) ** 2).sum())
            draws.append(
                (
                    np.maximum(
                        literal.deviation(rows, weights) + literal.t_values(rows) / damping, 0
                    )
                    ** 2
                ).sum(axis=1)
            )
        shift = min(statistics) / damping**2 * (method == "numboot")
        return min(statistics) > max(literal.quantile(np.min(draws, axis=0) - shift, 0.95), 0)

    step = 0.02 * (high - low)
    assert [rejects(b) for b in (low - step, low + step, high - step, high + step)] == [
        True,
        False,
        False,
        True,
    ]


@pytest.mark.parametrize("method", ["rsw", "cck", "gms"])
def test_smooth_projection_agrees_with_a_grid(method):
    data = pd.DataFrame(np.random.default_rng(0).normal(1, 1, (300, 6)), columns=list("uvwxyz"))
    box = {"a": (-3, 3), "b": (-3, 3)}
    model = formula(
        "E[u * a**2 + b**2 - 2 * v] <= 0; E[w - a * x - b * y] <= 0; E[z * b - a] <= 0.5",
        data,
        bounds=box,
    )
    results = model.fit(method, n_draws=200, rng=0, progress=False)
    expected = grid_hull(results, box, 250)
    assert_allclose(
        results.conf_int(), expected, atol=0.01 * (expected["upper"] - expected["lower"]).min()
    )


@pytest.fixture(scope="module")
def two_means():
    data = pd.DataFrame(np.random.default_rng(0).normal([2, 4], 1, (2000, 2)), columns=["x", "y"])
    return data, formula("E[x] == a; E[y] == b", data, bounds={"a": FREE, "b": (0.1, 10)})


@pytest.mark.parametrize(
    ("text", "function", "gradient"),
    [
        ("a + b", lambda a, b: a + b, lambda a, b: [1, 1]),
        ("a / b", lambda a, b: a / b, lambda a, b: [1 / b, -a / b**2]),
        ("a * log(b)", lambda a, b: a * np.log(b), lambda a, b: [np.log(b), a / b]),
    ],
)
def test_functions_of_the_parameters_match_the_delta_method(two_means, text, function, gradient):
    data, model = two_means
    results = model.fit("mr", n_draws=4000, rng=0, approximation="penalize", progress=False)
    slope = np.array(gradient(*data.mean()))
    error = np.sqrt(slope @ data.cov().to_numpy() @ slope / len(data))
    # At x standard errors the statistic is x^2, and a draw is (Z + x / kappa)^2.
    kappa = np.sqrt(np.log(len(data)))
    expected = optimize.brentq(lambda x: stats.ncx2.sf(x**2, 1, (x / kappa) ** 2) - 0.05, 1, 5)
    found = (results.conf_int(params=[text]).iloc[0] - function(*data.mean())) / error
    simulation_error = np.sqrt(0.05 * 0.95 / 4000) / stats.norm.pdf(1.645) / (1 - 1 / kappa)
    assert_allclose(found, [-expected, expected], atol=4 * simulation_error)


def test_one_sided_hypothesis(two_means):
    data, model = two_means
    results = model.fit("mr", n_draws=20_000, rng=0, approximation="discard")
    error = data.x.std(ddof=0) / np.sqrt(2000)
    below, above = (
        results.test(f"a {symbol} {data.x.mean() - 2.5 * error}") for symbol in ("<=", ">=")
    )
    assert (above.statistic, above.pvalue) == (0, 1)
    assert below.statistic == pytest.approx(6.25)
    assert below.pvalue == pytest.approx(stats.chi2.sf(6.25, 2), abs=4 * np.sqrt(0.044 / 20_000))


@pytest.mark.parametrize("width", [0, 0.2, 1.5])
def test_mr_warns_where_the_set_is_nearly_a_point(width):
    """The width is in standard errors. At 0, Phi(c) - Phi(-c - c / kappa) = 0.95 gives c = 1.72."""
    low = np.random.default_rng(0).normal(size=1000)
    error = low.std() / np.sqrt(1000)
    model = formula(
        "E[lo] <= mu <= E[hi]", {"lo": low, "hi": low + width * error}, bounds={"mu": FREE}
    )
    results = model.fit("mr", n_draws=20_000, rng=0, progress=False, as_published=True)
    with pytest.warns(mi.MomineqWarning, match="nearly a point") if width < 1 else nullcontext():
        reach = (low.mean() - results.conf_int().loc["mu", "lower"]) / error
    assert reach == pytest.approx(1.72 if width < 1 else 1.645, abs=0.05)


@pytest.mark.parametrize("method", ["mr", "numboot"])
def test_ends_agree_with_the_test_where_draws_have_local_minima(anes, method):
    results = formula(ANES, anes).fit(method, rng=0, progress=False)
    for name, (lower, upper) in results.conf_int().iterrows():
        values = [lower - 0.05, lower, upper, upper + 0.05]
        assert [results.test({name: each}).reject for each in values] == [True, False, False, True]


@pytest.mark.parametrize(("method", "option"), [("numboot", "step"), ("mr", "kappa")])
def test_many_parameters_get_a_warning_with_advice_that_ends_it(method, option):
    """Both papers' tests cover about 90% or less in this design."""
    rng = np.random.default_rng(0)
    data = {f"x{j}": rng.integers(0, 2, 250) for j in range(12)}
    y = sum(data.values()) + rng.normal(size=250)
    model = formula(
        "interval(y - 0.1, y + 0.1) ~ " + " + ".join(data),
        {**data, "y": y},
        estimand="conditional_mean",
    )
    with pytest.warns(mi.MomineqWarning, match="13 parameters and 250 rows") as caught:
        usual = model.fit(method, n_draws=100, rng=0, as_published=True).test("x0 = 1.2")
    advice = float(re.search(rf"{option}=([\d.]+\d)", str(caught[0].message))[1])
    advised = model.fit(method, n_draws=100, rng=0, as_published=True, **{option: advice}).test(
        "x0 = 1.2"
    )
    assert advised.critical_value > usual.critical_value


@pytest.mark.filterwarnings("error")
def test_the_interval_of_an_exponential_is_the_exponential_of_the_interval():
    rng = np.random.default_rng(0)
    d = rng.integers(0, 2, 400)
    data = {"d": d, "lo": np.floor(d + rng.normal(size=400))}
    model = mi.MomentInequalityModel.from_formula(
        "interval(lo, lo + 1) ~ d", data, estimand="best_linear"
    )
    results = model.fit("rsw", rng=0, progress=False)
    ends = np.ravel(results.conf_set("d"))
    found = np.log(np.ravel(results.conf_set("exp(d)")))
    np.testing.assert_allclose(found, ends, atol=0.01 * np.ptp(ends))  # the search's tolerance
