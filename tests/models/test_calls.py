"""A user's function is called sparingly, and `start` and `max_calls` steer the searches."""

import numpy as np
import pytest
from designs import METHODS, quick_fit, simulated_game
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import chi2

import momineq as mi

quietly = pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
X = np.random.default_rng(0).normal(size=(300, 2))


def counted(function, **arguments):
    calls = []

    def moments(theta, data):
        calls.append(theta.tobytes())
        return function(theta, data)

    model = mi.MomentInequalityModel(moments, X, **arguments)
    calls.clear()
    return model, calls


def curved():
    return counted(
        lambda t, x: np.c_[x[:, 0] - np.sinh(t[0]) - t[1], x[:, 1] - t[1]],
        bounds={"a": (-3, 3), "b": (-3, 3)},
        relation="==",
    )


@pytest.mark.parametrize("method", ["rcc", "mr", "rsw", "numboot", "gms"])
def test_one_whole_vector_takes_at_most_five_calls(method):
    model, calls = curved()
    test = quick_fit(model, method).test({"a": 0, "b": 0})
    assert len(calls) <= 5
    calls.clear()
    assert quick_fit(model, method).test_points([[0, 0]])["statistic"][0] == test.statistic
    assert len(calls) <= 5
    if method == "mr":
        assert test.statistic == pytest.approx((300 * X.mean(axis=0) ** 2 / X.var(axis=0)).sum())
    assert quick_fit(model, method).test({"a": 4, "b": 0}).pvalue == 0


def test_no_point_is_evaluated_twice_and_the_order_of_questions_does_not_matter():
    model, calls = curved()
    first = model.fit().conf_int()
    assert len(calls) == len(set(calls))
    assert_frame_equal(model.fit().conf_int(params=["b", "a"])[::-1], first, check_exact=True)


@quietly
@pytest.mark.parametrize(
    ("method", "most", "upper"),
    [("rcc", 6000, -0.478), ("rsw", 6000, -0.082), ("mr", 30_000, -0.512)],
)
def test_a_simulated_game_is_cheap(method, most, upper):
    """The ends are those that an exhaustive search finds in 65,000 to 600,000 calls."""
    model, calls = simulated_game()
    ends = model.fit(method, rng=0, guard=False).conf_int(params="delta").loc["delta"]
    assert calls[0] <= most
    assert ends["lower"] == -3
    assert ends["upper"] > upper - 0.02 * (upper + 3)


def product_model(calls):
    def loglike(t, y):
        calls.append(1)
        return np.log(np.maximum(np.where(y, t[0] * t[1], 1 - t[0] * t[1]), 1e-300))

    return mi.LikelihoodModel(
        loglike, np.array([1, 0]), bounds={"p": (0, 1), "q": (0, 1)}, weights=[300, 700]
    )


def test_a_small_likelihood_is_cheap():
    calls = []
    ends = product_model(calls).fit(n_draws=1000, rng=3).conf_int(params="p").loc["p"]
    assert len(calls) <= 40_000
    assert_allclose(ends, [0.3 - 1.645 * (0.21 / 1000) ** 0.5, 1], atol=0.004)


def test_a_sampler_that_cannot_finish_gives_way_to_the_chi_squared():
    calls = []
    results = product_model(calls).fit(n_draws=1000, rng=3, max_calls=3000)
    calls.clear()
    with pytest.warns(mi.MomineqWarning, match="max_calls"):
        assert results.test("p = 0.2").critical_value == pytest.approx(chi2.ppf(0.95, 1))
    assert len(calls) <= 3000


@pytest.mark.parametrize("method", [each for each in METHODS if each != "qlr_mc"])
def test_max_calls_gives_the_answer_so_far_with_a_warning(method):
    model, calls = curved()
    whole = quick_fit(model, method).conf_int(params="a").loc["a"]
    results = quick_fit(model, method, max_calls=400)
    calls.clear()
    with pytest.warns(mi.MomineqWarning, match="max_calls=400.*too short"):
        ends = results.conf_int(params="a").loc["a"]
    assert len(calls) <= 400
    assert whole["lower"] - 0.005 <= ends["lower"] <= ends["upper"] <= whole["upper"] + 0.005
    other = quick_fit(model, method, max_calls=400)
    with pytest.warns(mi.MomineqWarning, match="max_calls"):
        assert other.conf_int(params=["b", "a"]).loc["a"].equals(ends)


def test_too_few_calls_for_any_answer_is_an_error():
    with pytest.raises(mi.InputError, match="max_calls=3 ran out"):
        curved()[0].fit(max_calls=3).conf_int()


@quietly
@pytest.mark.parametrize("method", METHODS)
def test_start_leads_to_a_solution_that_no_search_would_find(method):
    def needle(t, x):
        return x[:, 0] - x[:, 0].mean() + np.minimum(abs(t[0]), 30 * abs(t[0] - 617.3)).clip(max=2)

    model, _ = counted(needle, bounds={"a": (-1000, 1000)}, relation="==")
    results = quick_fit(model, method, start=[{"a": 0.5}, {"a": 617.31}])
    assert_allclose(results.conf_set("a"), [[0, 0], [617.3, 617.3]], atol=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"c": 1}}, "'c', which is not a parameter"),
        ({"start": {"a": 7}}, "outside the bounds"),
        ({"start": {"a": np.nan}}, "finite number"),
        ({"start": [0, 0]}, "must be a dict"),
        ({"start": "prior"}, "must be a dict"),
        ({"max_calls": 0}, "max_calls"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mi.InputError, match=message):
        curved()[0].fit(**arguments)


@pytest.mark.parametrize("method", ["rcc", "mr"])
def test_a_budget_that_barely_finds_the_best_fit_gives_that(method):
    model, calls = simulated_game()
    calls[0] = 0
    with pytest.warns(mi.MomineqWarning) as caught:
        lower, upper = model.fit(method, rng=0, max_calls=700).conf_int(params="delta").iloc[0]
    assert any("max_calls=700" in str(each.message) for each in caught)
    assert calls[0] <= 700
    assert -3 <= lower <= upper < -0.4
