"""Searches against dense grids and closed forms."""

import numpy as np
import pandas as pd
import pytest
from designs import FREE, SHARES, conditional_entry_game, formula, grid_hull
from numpy.testing import assert_allclose
from scipy import stats

import momineq as mi


def assert_matches_grid(results, box, size):
    found = results.conf_int()
    expected = grid_hull(results, box, size)
    width = (expected["upper"] - expected["lower"]).to_numpy()[:, None]
    outward = (found - expected).to_numpy() * [-1, 1] / width
    assert (outward > -1e-3).all(), "the grid accepts a point outside the interval"
    assert (outward < 0.01).all()


def curved_sample(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(1, 1, (300, 6)), columns=list("uvwxyz"))


@pytest.mark.parametrize("seed", range(3))
def test_two_dimensions(seed):
    model = formula(
        "E[u * a**2 + b**2 - 2 * v] <= 0; E[w - a * x - b * y] <= 0; E[z * b - a] <= 0.5",
        curved_sample(seed),
        bounds={"a": (-3, 3), "b": (-3, 3)},
    )
    assert_matches_grid(model.fit(), {"a": (-3, 3), "b": (-3, 3)}, 300)


@pytest.mark.parametrize("seed", range(2))
def test_three_dimensions(seed):
    box = dict.fromkeys("abc", (-2.5, 2.5))
    model = formula(
        "E[u * a**2 + v * b**2 + c**2 * w] <= 2; E[x * a + y * b + z * c] >= 0.5; E[u * c - v * a] "
        "<= 1",
        curved_sample(seed),
        bounds=box,
    )
    assert_matches_grid(model.fit(), box, 101)


def test_two_separate_pieces():
    model = formula(
        "E[u * a**2] >= 1; E[v * a**2 + w * b**2] <= 2",
        curved_sample(0),
        bounds={"a": (-3, 3), "b": (-3, 3)},
    )
    results = model.fit()
    left, right = results.conf_set("a")
    assert_allclose(left, [-right[1], -right[0]], atol=2e-3)
    assert results.test("a = 0").reject
    assert_matches_grid(results, {"a": (-3, 3), "b": (-3, 3)}, 300)


def test_projection_of_an_ellipse():
    data = curved_sample(1)
    model = mi.MomentInequalityModel(
        lambda t, x: x - t,
        data[["u", "v", "w"]].to_numpy(),
        bounds=dict.fromkeys("abc", FREE),
        relation="==",
    )
    results = model.fit()
    cov = np.cov(data[["u", "v", "w"]].T, bias=True) / len(data)
    for text, weights in {"a": [1, 0, 0], "a + 2 * b - c": [1, 2, -1]}.items():
        centre = data.mean()[:3] @ weights
        error = np.sqrt(weights @ cov @ weights)
        radius = np.sqrt(stats.chi2.isf(0.05, 3)) * error
        assert_allclose(
            results.conf_set(text), [[centre - radius, centre + radius]], atol=1e-3 * radius
        )
        test = results.test(f"{text} = {centre + 2 * error}")
        assert (test.statistic, test.df) == (pytest.approx(4, abs=1e-3), 3)


@pytest.mark.parametrize("shift", [0.0, -0.97])
def test_ratio_gives_fiellers_set(shift):
    data = curved_sample(2).assign(v=lambda f: f.v + shift)
    results = formula("E[u] == a; E[v] == b", data, bounds={"a": FREE, "b": FREE}).fit()
    mean = data[["u", "v"]].mean().to_numpy()
    form = np.outer(mean, mean) - stats.chi2.isf(0.05, 1) * np.cov(data.u, data.v, bias=True) / len(
        data
    )
    low, high = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    expected = [[low, high]] if form[1, 1] > 0 else [[-np.inf, low], [high, np.inf]]
    assert len(expected) == 1 + (shift != 0)
    assert_allclose(results.conf_set("a / b"), expected, rtol=1e-5)


def test_hidden_restriction_among_shares():
    # The shares sum to one in every row, so the three free parameters must do so exactly.
    data = pd.DataFrame({"g": np.random.default_rng(0).integers(0, 3, 400)})
    results = formula(
        "E[g == 0] == a**2; E[g == 1] == b**2; E[g == 2] == c**2",
        data,
        bounds=dict.fromkeys("abc", (0, 1)),
    ).fit(guard=False)
    share = (data.g == 0).mean()
    radius = np.sqrt(stats.chi2.isf(0.05, 2) * share * (1 - share) / 400)
    assert_allclose(results.conf_set("a"), np.sqrt([[share - radius, share + radius]]), atol=1e-4)


def test_an_endogenous_coefficient_is_projected_not_eliminated(shares):
    results = formula(SHARES, shares, estimand="conditional_mean").fit()
    best = max(results.test({"w1": -0.7, "x": x}).pvalue for x in np.linspace(-2.5, 0, 400))
    test = results.test({"w1": -0.7})
    assert best <= test.pvalue <= 1.03 * best
    assert "projection" in test.notes[0]
    assert not results.test({"x": -1}).notes


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:The model's misfit")
def test_scan_finds_every_piece_that_a_grid_finds(seed):
    results = formula(
        SHARES,
        mi.datasets.simulate_market_shares(500, controls=3, rng=seed),
        estimand="conditional_mean",
    ).fit()
    pieces = results.conf_set("x")
    for x in np.linspace(-4, 0.5, 200):
        assert results.test({"x": x}).reject != any(low <= x <= high for low, high in pieces)
    assert not any(results.test({"x": end}).reject for piece in pieces for end in piece)


@pytest.mark.filterwarnings("ignore:RCC must project")
def test_entry_game_summary(entry):
    results = conditional_entry_game(entry).fit(progress=False)
    frame = results.summary_frame()
    text = str(results.summary())
    assert frame.notna().all(axis=None)
    assert (frame["lower"] <= frame["set_lower"]).all()
    assert (frame["set_upper"] <= frame["upper"]).all()
    truth = pd.Series({"t1": 0.3, "t2": 0.5, "b1": 0.05, "b2": 0.0, "b3": 0.0})
    assert truth.between(frame["lower"], frame["upper"]).all()
    assert "8 / 4" in text
    assert "projection" in text
    assert "The lower end is the parameter's bound: b1, b2, b3." in text
    for end in frame.loc["t1", ["lower", "upper"]]:
        assert not results.test({"t1": end}).reject
    assert results.test({"t1": frame.loc["t1", "upper"] + 0.003}).reject
