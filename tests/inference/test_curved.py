"""Hypotheses and functions that curve within a few standard errors."""

import numpy as np
import pytest
from designs import formula, quick_fit
from numpy.testing import assert_allclose
from scipy.stats import ncx2, norm

import momineq as mi


def estimates(values, **arguments):
    """Independent estimates with unit variance, each of one parameter."""
    names = "abcd"[: len(values)]
    return mi.MomentInequalityModel.from_estimates(
        "; ".join(f"m{name} == {name}" for name in names),
        {f"m{name}": value for name, value in zip(names, values, strict=True)},
        np.eye(len(values)),
        bounds=dict.fromkeys(names, (-40, 40)),
        nobs=1000,
        **arguments,
    )


def test_a_second_branch_of_the_null_does_not_lower_the_draws():
    """On the tangent at (1.5, 1.5) a draw is ``(z + distance / kappa)^2``."""
    distance = 1.7 * np.sqrt(2)
    model = estimates([3.2, 3.2])
    options = {"approximation": "penalize", "n_draws": 4000, "rng": 0}
    test = model.fit("mr", **options).test("a * b = 2.25")
    on_tangent = ncx2.isf(0.05, 1, distance**2 / np.log(1000))
    assert test.statistic == pytest.approx(distance**2, rel=0.01)
    assert test.critical_value > 0.9 * on_tangent  # the quantile's simulation error is 3%
    assert "tangent" in " ".join(test.notes)
    paper = model.fit("mr", as_published=True, **options).test("a * b = 2.25")
    assert paper.critical_value < 0.8 * on_tangent
    assert not paper.notes


@pytest.mark.parametrize("method", ["mr", "numboot"])
def test_a_true_product_is_seldom_rejected(method):
    """It was 14 to 17%. A rate of 5% exceeds 8 of 80 once in fifty times."""
    draws = 1.5 + np.random.default_rng(0).normal(size=(80, 2))
    tests = [quick_fit(estimates(each), method).test("a * b = 2.25") for each in draws]
    assert sum(test.reject for test in tests) <= 8


@pytest.mark.parametrize("method", ["mr", "numboot", "qlr_mc"])
def test_a_function_with_flat_level_sets_keeps_its_interval(method):
    data = dict(zip("xy", np.random.default_rng(0).normal(1, 1, (2, 400)), strict=True))
    model = formula("E[x] == a; E[y] == b", data, bounds=dict.fromkeys("ab", (-5, 5)))
    results = quick_fit(model, method)
    ends = results.conf_int(params=["a + b", "exp(a + b)"]).to_numpy()
    assert_allclose(np.log(ends[1]), ends[0], atol=0.02 * np.ptp(ends[0]))
    for null in ("exp(a + b) = 9", "a / b = 1.2"):
        assert not any("curve" in note for note in results.test(null).notes)


def test_qlr_mc_takes_procedure_1_for_a_sum_of_squares():
    null = "a**2 + b**2 + c**2 + d**2 = 1"
    model = estimates([1.6] * 4)  # at this distance, 2.2, a chi-squared would reject
    test = quick_fit(model, "qlr_mc").test(null)
    assert norm.sf(np.sqrt(test.statistic)) < 0.025
    assert not test.reject
    assert "the function curves" in " ".join(test.notes)
    with pytest.warns(mi.MomineqWarning, match="curves within a standard error"):
        quick_fit(model, "qlr_mc", procedure=3).test(null)
