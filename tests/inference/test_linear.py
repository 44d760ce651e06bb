"""The fast searches of linear models invert the same tests as the general ones."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from designs import ANES, FREE, METHODS, formula, panel, quick_fit
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize

import momineq as mi
from momineq.inference.linear_form import LinearForm
from momineq.numerics.solvers.hinges import least_hinges


def general():
    return patch.object(LinearForm, "of", lambda _: None)


def test_hinges_match_scipy():
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(12, 3))
    offsets = rng.normal(size=(20, 12))
    weights = rng.uniform(0.5, 2, (20, 12))
    held = np.tile([0.6, 0.8, 0], (20, 1))
    found = least_hinges(slopes, weights, offsets, held, np.zeros(20), np.zeros((20, 3)))[0]
    free = slopes @ np.array([[0.8, 0], [-0.6, 0], [0, 1]])
    for value, offset, weight in zip(found, offsets, weights, strict=True):
        expected = minimize(
            lambda x, a=offset, w=weight: (np.maximum(a + w * (free @ x), 0) ** 2).sum(), [0, 0]
        )
        assert value == pytest.approx(expected.fun, abs=1e-6)


@pytest.mark.parametrize(
    "built", [{}, {"bounds": {"college": (12, 30)}, "constraints": ["young <= senior"]}]
)
@pytest.mark.parametrize("method", METHODS)
def test_ends_match_the_general_search_and_the_tests(anes, method, built):
    model = formula(ANES, anes, **built)
    results = quick_fit(model, method)
    asked = ["young", "college + senior"]
    found = results.conf_int(params=asked)
    with general():
        expected = quick_fit(model, method).conf_int(params=asked)
    short = ((found - expected) * [1, -1]).div(expected.upper - expected.lower, axis=0)
    most = {"rcc": 1e-5, "qlr_mc": 0.04}.get(method, 0.02)  # qlr_mc draws other particles
    assert short.max(axis=None) < most
    assert short.min(axis=None) > -3 * most
    lower, upper = found.loc["young"]
    rejected = [
        results.test({"young": each}).reject for each in (lower - 0.5, lower, upper, upper + 0.5)
    ]
    assert rejected == [True, False, False, True]


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_questions_does_not_matter(anes, method):
    first, second = (quick_fit(formula(ANES, anes), method) for _ in range(2))
    second.test("senior = 0"), second.conf_int(params=["young - senior", "senior"])
    assert_frame_equal(first.summary_frame(), second.summary_frame(), check_exact=True)


def test_rcc_projects_over_noisy_slopes_as_the_general_search_does():
    model = formula(
        "interval(lo, hi) ~ d + w", panel(), estimand="conditional_mean", weights="weight", cells=2
    )
    found = model.fit().conf_int(params="d").to_numpy()
    with general():
        expected = model.fit().conf_int(params="d").to_numpy()
    assert_allclose(found, expected, atol=0.02 * np.ptp(expected))


@pytest.mark.filterwarnings("ignore:Cells with fewer")
def test_a_thin_cell_has_no_end():
    low = np.floor(2 * np.random.default_rng(1).normal(size=603))
    data = pd.DataFrame({"g": np.repeat(list("abcd"), [200, 200, 200, 3]), "lo": low})
    results = formula("interval(lo, lo + 1) ~ C(g)", data).fit("mr", rng=0)
    assert results.conf_set("C(g)[T.d]") == [(-np.inf, np.inf)]


def test_projecting_over_many_parameters_warns_before_the_search():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 5))).add_prefix("x")
    text = ";".join(f"0 <= E[(1 + x{j}) * b{j}] <= 1" for j in range(5))
    results = formula(text, data, bounds={f"b{j}": FREE for j in range(5)}).fit()
    with pytest.warns(mi.MomineqWarning, match="project over 4.*'mr'"):
        results.conf_int(params="b0")


def test_the_models_side_is_evaluated_once_a_cell():
    rng = np.random.default_rng(0)
    lengths = set()

    def model_side(a, n):
        lengths.add(np.broadcast(a, n).shape[-1])
        return a**n

    data = {"n": rng.integers(2, 6, 1000), "b": rng.uniform(size=1000)}
    model = formula(
        "E[b | n] <= side(a, n)", data, bounds={"a": (0.1, 3)}, functions={"side": model_side}
    )
    assert_allclose(model.moments([2.0]).sum(axis=1), data["b"] - 2.0 ** data["n"])
    assert lengths == {4}


def test_many_boxes_at_once_give_the_ends_of_one_at_a_time():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"])
    data["lo"] = np.floor(data.a + data.b + rng.normal(size=300))
    model = formula("interval(lo, lo + 1) ~ a + b", data, quantile=0.5)
    found = model.fit().conf_int(params="a")
    with patch("momineq.estimands.quantile.branch_and_bound.dual_vertices", lambda *_: None):
        expected = model.fit().conf_int(params="a")
    assert_allclose(found, expected, atol=0.005)
