"""Singular, repeated, constant and too many moments."""

import numpy as np
import pandas as pd
import pytest
from designs import (
    FREE,
    METHODS,
    assert_same_intervals,
    bounded_mean,
    bounded_mean_model,
    brackets,
    formula,
    quick_fit,
)
from numpy.testing import assert_allclose

import momineq as mi

pytestmark = [
    pytest.mark.parametrize("method", METHODS),
    pytest.mark.filterwarnings("ignore:The identified set is nearly a point"),
]
INVERTING = ("rcc", "qlr_mc")
MU = {"mu": FREE}


def interval(model, method, **options):
    return quick_fit(model, method, **options).conf_int().to_numpy()


def reach(found, lower, upper, error):
    """How many standard errors an interval extends past two bounds."""
    return (found - [lower, upper]) * [-1, 1] / error


def test_brackets_of_one_width(method):
    data = brackets().eval("hi = lo + 5")
    found = reach(
        interval(bounded_mean_model(data), method)[0],
        *data[["lo", "hi"]].mean(),
        data["lo"].std(ddof=0) / 20,
    )
    # One normal moves both ends. To cover both at once takes the two-sided quantile.
    expected = {"rcc": 1.645, "mr": 1.645, "rsw": 1.695, "qlr_mc": 1.96, "numboot": 2.05}[method]
    assert_allclose(found, expected, atol=1e-3 if method == "rcc" else 0.4)


@pytest.mark.parametrize(
    "text",
    ["interval(y, y) ~ 1", "E[y] <= mu <= E[y]", "E[y] == mu", "E[y] == mu; E[2 * y] == 2 * mu"],
)
def test_outcome_seen_exactly_gives_the_usual_interval(method, text):
    data = brackets()
    model = formula(text, data, bounds=None if "~" in text else MU)
    found = reach(interval(model, method)[0], *[data["y"].mean()] * 2, data["y"].std(ddof=0) / 20)
    # A 95% quantile of 300 draws has an error of 0.11, which the numerical bootstrap scales up.
    low, high = (1.955, 1.965) if method == "rcc" else (1.6, 2.9 if method == "numboot" else 2.35)
    assert ((low < found) & (found < high)).all()


def test_outcome_seen_exactly_in_one_cell(method):
    data = brackets()
    data.loc[data["d"] == 0, ["lo", "hi"]] = np.outer(data.loc[data["d"] == 0, "y"], [1, 1])
    exact = data.loc[data["d"] == 0, "y"]
    found = reach(
        interval(formula("interval(lo, hi) ~ d", data), method)[0], *[exact.mean()] * 2, exact.sem()
    )
    low, high = (1.955, 1.965) if method == "rcc" else (1.6, 2.9)
    assert ((low < found) & (found < high)).all()


@pytest.mark.parametrize(
    "more", ["E[lo] <= mu", "E[3 * lo] <= 3 * mu", "E[lo - 10] <= mu", "E[lo] <= E[hi]"]
)
def test_repeated_or_redundant_statement(method, more):
    data = bounded_mean()
    found = interval(formula(f"E[lo] <= mu <= E[hi]; {more}", data, bounds=MU), method)
    expected = interval(bounded_mean_model(data), method)
    assert_allclose(found, expected, atol=1e-6 if method == "rcc" else 0.03)


def test_moment_that_is_always_zero(method):
    data = bounded_mean().assign(never=0)
    with pytest.warns(mi.MomineqWarning, match=r"left out.*E\[never \* mu\] <= 0"):
        model = formula("E[lo] <= mu <= E[hi]; E[never * mu] <= 0", data, bounds=MU)
    assert_same_intervals(
        interval(model, method), interval(bounded_mean_model(data), method), method
    )


def test_event_never_seen_is_not_taken_as_exact(method):
    data = brackets().eval("event = (x > 1) * d")
    with pytest.warns(mi.MomineqWarning, match=r"left out.*\[d=0\]"):
        model = formula("mu <= E[event | d]", data, bounds={"mu": (0, 1)})
    results = quick_fit(model, method)
    assert not results.test("mu = 0.1").reject
    assert results.moment_table([0.1])["status"].tolist() == ["left out", "slack"]


def test_event_seen_once(method):
    found = interval(
        formula("E[event] == p", {"event": np.arange(200) == 7}, bounds={"p": (0, 1)}), method
    )[0]
    assert found[0] == 0
    assert 1 / 200 < found[1] < 6 / 200  # the exact binomial interval ends at 5.5 / 200


def test_more_moments_than_rows(method):
    values = np.random.default_rng(0).normal(size=(40, 60))
    model = mi.MomentInequalityModel(
        lambda t, x: x - t, values, bounds=MU, relation="<=", linear=True
    )
    if method in INVERTING:
        with pytest.raises(mi.InputError, match="60 moments and 40 rows. Use method='rsw'"):
            model.fit(method)
    else:
        lower, upper = interval(model, method)[0]
        t = np.maximum(values.mean(axis=0) - lower, 0) / values.std(axis=0) * np.sqrt(40)
        # For 60 normals, the largest and the sum of squares have 95% quantiles of 3.1 and 45.
        assert 3 < t.max() < 4 if method == "rsw" else 35 < t @ t < 120
        assert upper == np.inf


def test_cell_with_one_row(method):
    data = brackets()
    data["cell"] = np.where(data.index == 0, "alone", data["d"].astype(str) + "x")
    with pytest.warns(mi.MomineqWarning) as caught:
        found = interval(formula("interval(lo, hi) ~ d", data, cells="cell"), method)
    assert any(
        "left out" in str(each.message) and "cell=alone" in str(each.message) for each in caught
    )
    expected = interval(formula("interval(lo, hi) ~ d", data[1:]), method)
    assert_allclose(found, expected, atol=0.01 if method == "rcc" else 0.1)


def test_few_clusters(method):
    data = bounded_mean().assign(g=np.arange(400) % 8, pair=np.arange(400) % 2)
    model = bounded_mean_model(data)
    with pytest.warns(mi.MomineqWarning, match="only 8 clusters"):
        lower, upper = interval(model, method, cov_type="cluster", cov_kwds={"groups": "g"})[0]
    assert -1 < lower < data["lo"].mean() < data["hi"].mean() < upper < 6
    if method in INVERTING:
        with pytest.raises(mi.InputError, match="2 moments and 2 clusters"):
            model.fit(method, cov_type="cluster", cov_kwds={"groups": "pair"})
    with pytest.raises(mi.InputError, match="only one cluster"):
        model.fit(method, cov_type="cluster", cov_kwds={"groups": np.zeros(400)})


def test_only_equalities_give_the_difference_of_means(method):
    data = brackets()
    groups = data.groupby("d")["y"]
    gap = groups.mean().diff()[1]
    error = np.hypot(*groups.sem())
    model = formula("E[y | d] == a + b * d", data, bounds={"a": FREE, "b": FREE})
    found = reach(interval(model, method)[1], gap, gap, error)
    # Projecting the max statistic's square gives its corner: 2.236 times the root of 2.
    # The discard draws of mr are chi-squared with two degrees of freedom, which gives 2.448.
    low, high = {
        "rcc": (1.959, 1.961),
        "rsw": (2.8, 3.7),
        "numboot": (1.6, 2.9),
        "mr": (2.15, 2.75),
    }.get(method, (1.6, 2.35))
    assert ((low < found) & (found < high)).all()


def test_nothing_varies(method):
    with pytest.raises(mi.InputError, match="No moment varies"):
        bounded_mean_model(pd.DataFrame({"lo": [1.0] * 50, "hi": 2.0})).fit(method)
