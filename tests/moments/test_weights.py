"""Sampling weights and frequencies, for every kind of model."""

import numpy as np
import pytest
from designs import (
    FREE,
    METHODS,
    assert_same_intervals,
    clusters,
    formula,
    panel,
    quick_fit,
    standard_errors,
    survey,
)
from numpy.testing import assert_allclose

import momineq as mi

DATA = panel(600)
MU = {"mu": FREE}


def function(theta, data):
    return np.column_stack([data["lo"] - theta[0], theta[0] - data["hi"]])


MODELS = {
    "cells": lambda data, **kw: formula(
        "interval(lo, hi) ~ d", data, estimand="conditional_mean", **kw
    ),
    "binned": lambda data, **kw: formula("interval(lo, hi) ~ w", data, cells=3, **kw),
    "absorbed": lambda data, **kw: formula(
        "interval(lo, hi) ~ x + w | z1 + z2 + w", data, absorb="year", **kw
    ),
    "formula": lambda data, **kw: formula("E[lo] <= mu <= E[hi]", data, bounds=MU, **kw),
    "linear": lambda data, **kw: mi.MomentInequalityModel(
        function, data, bounds=MU, relation="<=", linear=True, **kw
    ),
    "function": lambda data, **kw: mi.MomentInequalityModel(
        function, dict(data.items()), bounds=MU, relation="<=", **kw
    ),
}


def repeated(data):
    return data.loc[data.index.repeat(data["count"])].reset_index(drop=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        clusters("firm"),
        clusters(["firm", "year"]),
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
        survey(psu="firm"),
    ],
    ids=["robust", "cluster", "two-way", "HAC", "survey"],
)
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("kind", MODELS)
def test_frequencies_are_repeated_rows(kind, weights, options):
    counted = MODELS[kind](DATA, freq_weights="count", weights=weights).fit(**options)
    expected = MODELS[kind](repeated(DATA), weights=weights).fit(**options)
    assert counted.nobs == DATA["count"].sum()
    assert_same_intervals(
        counted.conf_int(), expected.conf_int(), "rcc" if kind != "binned" else "mr"
    )


@pytest.mark.parametrize("method", [*METHODS[1:], "subsampling"])
def test_frequencies_are_repeated_rows_in_the_draws(method):
    found = quick_fit(MODELS["formula"](DATA, freq_weights="count"), method).conf_int()
    assert_allclose(
        found, quick_fit(MODELS["formula"](repeated(DATA)), method).conf_int(), rtol=1e-6
    )


def test_huge_frequencies_are_never_expanded():
    model = formula("E[y] == p", {"y": [0, 1]}, bounds={"p": (0, 1)}, freq_weights=[3e10, 1e10])
    error = np.sqrt(0.25 * 0.75 / 4e10)
    for method in ("rcc", "rsw"):
        reach = (quick_fit(model, method).conf_int().iloc[0] - 0.25) / error
        assert_allclose(reach, [-1.96, 1.96], atol=0.01 if method == "rcc" else 0.4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["formula", "linear", "function"])
def test_a_weighted_mean_has_its_linearised_error(kind, method):
    share = DATA.weight / DATA.weight.sum()
    means = DATA[["lo", "hi"]].T @ share
    errors = np.linalg.norm((DATA[["lo", "hi"]] - means).mul(share, axis=0), axis=0)
    results = quick_fit(
        MODELS[kind](DATA, weights=1e6 * DATA.weight[::-1] if kind != "function" else "weight"),
        method,
    )
    assert_allclose(results.identified_set.iloc[0], means, rtol=1e-5)
    assert_allclose(standard_errors(results), errors, rtol=1e-8)
    reach = (results.conf_int().iloc[0].to_numpy() - means.to_numpy()) * [-1, 1] / errors
    assert_allclose(reach, 1.645, atol=0.01 if method == "rcc" else 0.6)


def test_weighted_cells_are_weighted_means_within_the_cell():
    def mean_and_error(cell):
        share = cell.weight / cell.weight.sum()
        return cell.y @ share, np.linalg.norm((cell.y - cell.y @ share) * share)

    (first, a), (second, b) = (mean_and_error(cell) for _, cell in DATA.groupby("d"))
    results = formula(
        "interval(y, y) ~ d", DATA, weights="weight", estimand="conditional_mean"
    ).fit(guard=False)
    assert_allclose(
        results.conf_int().loc["d"],
        second - first + np.hypot(a, b) * np.array([-1.959964, 1.959964]),
        rtol=1e-5,
    )


@pytest.mark.parametrize("kind", MODELS)
def test_equal_weights_are_none_and_a_zero_leaves_a_row_out(kind):
    kept = DATA["count"] > 0
    results = MODELS[kind](DATA, weights=7.0 * kept).fit(**clusters("firm"))
    assert_allclose(results.conf_int(), MODELS[kind](DATA[kept]).fit(**clusters("firm")).conf_int())
    assert results.model.moments(np.zeros(len(results.param_names))).index.equals(DATA.index[kept])


def test_tests_without_a_model_take_both():
    values = DATA[["w", "d", "count"]] - [0.01, 0.47, 0]
    expected = mi.inequality_test(repeated(values)[["w", "d"]], "<=")
    assert mi.inequality_test(values, "<=", freq_weights="count").statistic == pytest.approx(
        expected.statistic
    )
    table = mi.stepdown(values[["w", "d"]], "<=", weights=DATA.weight, rng=0)
    assert_allclose(table["mean"], np.average(values[["w", "d"]], axis=0, weights=DATA.weight))


@pytest.mark.parametrize("name", ["weights", "freq_weights"])
@pytest.mark.parametrize("kind", ["cells", "formula", "function"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.r_[-1, np.ones(599)], "is negative in 1 row"),
        (np.r_[np.nan, np.nan, np.ones(598)], "is missing in 2 rows"),
        (np.r_[np.inf, np.ones(599)], "is infinite in 1 row"),
        (np.zeros(600), "is zero in every row"),
        (np.ones(5), "600"),
        (["a"] * 600, "numbers"),
        ("wieght", "Did you mean 'weight'"),
    ],
)
def test_bad_weights(values, message, kind, name):
    with pytest.raises(mi.InputError, match=f"{name}.*{message}"):
        MODELS[kind](DATA, **{name: values})


def test_frequencies_are_whole_and_an_unused_row_needs_no_weight():
    with pytest.raises(mi.InputError, match="whole numbers.*`weights`"):
        MODELS["formula"](DATA, freq_weights="weight")
    gaps = DATA.assign(lo=DATA.lo.mask(DATA.index < 3), weight=DATA.weight.mask(DATA.index < 3))
    assert MODELS["formula"](gaps, weights="weight").nobs == 597
