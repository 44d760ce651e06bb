"""The defaults hold their level where the papers' own tests do not."""

import numpy as np
import pandas as pd
import pytest
from designs import FREE, formula, quick_fit
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import momineq as mi

pytestmark = pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
CELLS = {"estimand": "conditional_mean"}


def most(samples):
    return 0.05 + 2.5 * np.sqrt(0.05 * 0.95 / samples)


def test_plain_heteroskedasticity_costs_nothing():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 1000)
    data = {"x": x, "y": (0.1 + x) * rng.normal(size=1000)}
    model = formula("interval(y, y + 1) ~ x", data, estimand="conditional_mean")
    results = model.fit()
    assert "distant neighbours" not in " ".join(results.notes)
    assert_frame_equal(results.conf_int(), model.fit(guard=False).conf_int(), rtol=2e-3)


def test_skewed_outcomes():
    rejected = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        data = {"x": rng.uniform(-1, 1, 1000), "y": np.exp(1.5 * rng.normal(size=1000))}
        model = formula("interval(y, y) ~ x", data, **CELLS)
        rejected.append([model.fit(guard=each).test("x = 0").reject for each in (True, False)])
    guarded, papers = np.mean(rejected, axis=0)
    assert guarded < most(300) < papers


@pytest.mark.parametrize("method", ["rcc", "qlr_mc"])
@pytest.mark.parametrize("as_function", [False, True])
def test_an_unseen_category_may_have_a_probability_of_about_three_over_n(as_function, method):
    y = np.arange(600) % 3
    bounds = dict.fromkeys("pqs", (0, 1))
    model = formula(
        "E[y == 0] == p; E[y == 1] == q; E[y == 2] == 1 - p - q - s", {"y": y}, bounds=bounds
    )
    if as_function:
        model = mi.MomentInequalityModel(
            lambda t, y: np.eye(3)[y] - [t[0], t[1], 1 - t.sum()],
            y,
            bounds=bounds,
            relation="==",
            linear=True,
        )
    lower, upper = quick_fit(model, method).conf_int().loc["s"]
    assert lower == 0
    assert 2.4 < 600 * upper < 4.5  # the exact binomial interval ends at 3.0, or 3.7 two-sided


def test_many_dummies_leave_mrs_critical_value_standing():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.integers(0, 2, (200, 25))).add_prefix("x")
    model = formula(
        "interval(y, y) ~ " + " + ".join(x),
        x.assign(y=x.sum(axis=1) + rng.normal(size=200)),
        **CELLS,
    )
    held, papers = (
        model.fit("mr", n_draws=60, rng=0, **each).test("x0 = 1")
        for each in ({}, {"as_published": True})
    )
    assert papers.critical_value < 0.5 < 1 < held.critical_value


def test_mr_at_a_point_takes_the_two_sided_quantile():
    y = np.random.default_rng(0).normal(size=100)
    model = formula("E[y] <= mu <= E[y]", {"y": y}, bounds={"mu": FREE})
    results = {
        each: model.fit("mr", approximation=each, n_draws=20_000, rng=0, progress=False)
        for each in ("quantiles", "discard", "penalize", "min")
    }
    reach = (results["quantiles"].conf_int().iloc[0] - y.mean()) / (y.std() / 10)
    assert_allclose(reach, [-1.96, 1.96], atol=0.05)
    for value in y.mean() + np.array([0.05, 0.2]):
        found = {each: fit.test({"mu": value}) for each, fit in results.items()}
        assert found["quantiles"].critical_value == min(
            found[each].critical_value for each in ("discard", "penalize")
        )
        assert found["quantiles"].critical_value >= found["min"].critical_value


def test_held_noise_gives_numboot_the_chi_squared_of_a_linear_model():
    """With one restriction too many, a draw is (Z + t / damping)^2 less that shift's square."""
    rng = np.random.default_rng(0)
    d = np.arange(400) % 2
    y = rng.normal(size=400)
    y -= pd.Series(y).groupby(d).transform("mean").to_numpy()
    model = formula("E[y | d] == a + b * d", {"y": y, "d": d}, bounds=dict.fromkeys("ab", FREE))
    critical = model.fit("numboot", n_draws=10_000, rng=0).test("b = 0").critical_value
    assert critical == pytest.approx(3.84, abs=0.25)  # three simulation errors
