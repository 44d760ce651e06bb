"""Mistakes and excesses get an error that names the cause."""

import tracemalloc

import numpy as np
import pytest
from designs import FREE, METHODS, bounded_mean, bounded_mean_model, brackets, formula, quick_fit

import momineq as mi

MU = {"bounds": {"mu": FREE}}
DATA = (
    brackets()
    .eval("twice = 2 * d + 1")
    .assign(empty=np.nan, town=["a", "b"] * 200, id=np.arange(400))
)


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (
            "interval(hi, lo) ~ d",
            {},
            r"'hi' is above 'lo' in 400 rows \(labelled 0, 1, 2, 3, 4, \.\.\.\)\. Swap",
        ),
        ("interval(lo + 9 * (id % 150 == 7), hi) ~ d", {}, r"in 3 rows \(labelled 7, 157, 307\)"),
        (
            "interval(lo, hi) ~ d + x + twice",
            {},
            "'twice' is a linear combination of 'Intercept', 'd'",
        ),
        ("interval(lo, hi) ~ xx", {}, "'xx', which is not a column"),
        ("interval(lo, hi) ~ twon", {}, "Did you mean 'town'"),
        ("interval(lo, hi) ~ np.log(x)", {}, r"'np.log\(x\)' is not finite in"),
        ("interval(town, hi) ~ d", {}, "'town' must hold numbers"),
        ("y ~ d", {}, r"write interval\(y, y\)"),
        ("interval(lo, hi) ~ d +", {}, "cannot be evaluated"),
        ("interval(lo, hi) ~ d + empty", {}, "No rows are left.*'empty' in 400"),
        ("interval(lo, hi) ~ d", {"subset": np.zeros(400, dtype=bool)}, "subset leaves no rows"),
        ("interval(lo, hi) ~ d", {"bounds": {"D": (0, 1)}}, "Did you mean 'd'"),
        ("interval(lo, hi) ~ d", {"bounds": {"d": (1, 0)}}, r"bounds\['d'\] is in the wrong order"),
        ("interval(lo, hi) ~ d", {"bounds": {"d": (0, np.nan)}}, "contains no number"),
        ("interval(lo, hi) ~ d", {"bounds": [(0, 1)]}, "bounds must map"),
        ("interval(lo, hi) ~ d", {"cells": 0}, "cells must be"),
        ("interval(lo, hi) ~ d", {"missing": "none"}, "'drop' or 'raise'"),
        (
            "interval(lo, hi) ~ d",
            {"constraints": ["d + Intercept <= 0", "d <= 5", "d >= 1", "Intercept >= 0"]},
            r"satisfies the constraints 'd \+ Intercept <= 0', 'd >= 1', 'Intercept >= 0'\.",
        ),
        ("E[lo] <= mu", {**MU, "constraints": ["mu^2 <= -1"]}, "No parameter value"),
        ("E[lo] <= mu", {**MU, "constraints": ["mu <= x"]}, "'x' is not a parameter"),
        ("E[lo] <= mu", {"bounds": {"mu": FREE, "nu": FREE}}, "'nu', which no moment uses"),
        ("E[lo] <= mu", {}, "needs `bounds`"),
        ("E[low] <= mu", MU, r"Did you mean 'lo'\?\n    E\[low\] <= mu\n      \^\^\^"),
        ("E[lo] <= x", {"bounds": {"x": FREE}}, "both a parameter and a column"),
        ("E[lo - mu] / E[hi] <= 0", MU, "Multiply out"),
        ("E[lo] <= mu + x", MU, r"'x' stands outside E\[...\]"),
        ("E[lo | d] <= mu + E[hi]", MU, "different instruments"),
        ("E[lo | mu] <= mu", MU, "no parameter"),
        ("E[E[lo]] <= mu", MU, "inside another"),
        ("E[lo] < mu", MU, "Use <=, >= or =="),
        ("E[town] <= mu", MU, "town is text"),
        ("E[town == 'c'] <= mu", MU, "never equals 'c'"),
        ("E[log(x)] <= mu", MU, r"log\(x\) is not finite in"),
        ("E[lo] <= log(mu)", {"bounds": {"mu": (-1, 3)}}, "is NaN at mu=-"),
        ("E[lo] <= mu", {**MU, "cells": 3}, "no effect"),
    ],
)
def test_mistakes_in_a_formula(text, arguments, message):
    with pytest.raises(mi.InputError, match=message):
        formula(text, DATA, **arguments).fit().conf_int()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 95}, "For a 95% interval, use alpha=0.05"),
        ({"alpha": 0.9}, "For a 90% interval, use alpha=0.1"),
        ({"alpha": 0}, "above 0"),
        ({"ndraws": 100}, "Did you mean 'n_draws'"),
        ({"n_draws": 0.5}, "whole number"),
        ({"cov_type": "clustered"}, "Did you mean 'cluster'"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}},
            "2 values, but data has 400 rows",
        ),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}, "maxlags must be"),
        ({"rng": "seed"}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_mistakes_in_fit(method, options, message):
    with pytest.raises(mi.InputError, match=message):
        bounded_mean_model(DATA).fit(method, **options)


def test_unknown_method_and_wrong_level_later():
    with pytest.raises(ValueError, match="Did you mean 'qlr_mc'"):
        bounded_mean_model(DATA).fit("qlrmc")
    with pytest.raises(mi.MomineqError, match="use alpha=0.05"):
        bounded_mean_model(DATA).fit().conf_int(95)


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        ([[1, 2], [2, 1]], "not positive semi-definite"),
        ([[1, 0], [0, -1e-12]], "not positive semi-definite"),
        ([[1, 0], [0.5, 1]], "not symmetric"),
        ([1, 1], "shape"),
        ([[1, 0], [0, np.nan]], "missing"),
    ],
)
def test_bad_covariance(cov, message):
    with pytest.raises(mi.InputError, match=message):
        mi.conditional_chi2_test([1, 1], cov)


def changes_theta(theta, x):
    theta += 1
    return x - theta


def changes_data(theta, x):
    x -= theta
    return x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda t, x: (x - t).T, {}, r"shape \(2, 400\) at mu=.* must return rows by moments"),
        (lambda t, x: (x - t).mean(axis=0), {}, "must return rows by moments"),
        (lambda t, x: (x - t)[x[:, 0] < t + 2], {}, "must return rows by moments"),
        (lambda t, x: x - t[0, 0], {"vectorized": True}, "points by rows by moments"),
        (lambda t, x: None, {}, "not an array of real numbers"),
        (lambda t, x: x - t * [1, np.nan if t > 4 else 1], {}, "'upper' is NaN at mu=[4-9]"),
        (lambda t, x: x - t + [np.inf, 0], {}, "'lower' is inf at mu="),
        (changes_theta, {}, "changes its `theta`"),
        (changes_data, {}, "changes its `data`"),
        (lambda t, x: x - [t[0], t[0] ** 3], {"linear": True}, "'upper' is not affine"),
        (lambda t, x: x, {"linear": True}, "'mu', which no moment uses"),
        (lambda t, x: x - np.maximum(t, -7), {"linear": True}, "'lower' is not affine"),
    ],
)
def test_mistakes_in_a_function(method, function, options, message):
    data = bounded_mean().to_numpy()
    arguments = {
        "bounds": {"mu": (-10, 10)},
        "relation": ["<=", ">="],
        "moment_names": ["lower", "upper"],
    }
    with pytest.raises(mi.InputError, match=message):
        quick_fit(
            mi.MomentInequalityModel(function, data, **arguments, **options), method
        ).conf_int()
    assert (data == bounded_mean().to_numpy()).all()


def test_parameter_that_a_function_ignores_spans_its_bounds():
    with pytest.warns(mi.MomineqWarning, match="'idle'"):
        model = mi.MomentInequalityModel(
            lambda t, x: x - t[0],
            bounded_mean().to_numpy(),
            bounds={"mu": FREE, "idle": (0, 1)},
            relation=["<=", ">="],
        )
    assert model.fit().conf_set("idle") == [(0, 1)]


LONG = {"lo": np.arange(30_000.0), "hi": np.arange(30_000.0) + 1, "x": np.arange(30_000)}
DOUBLING = "a0 = lo + mu\n" + "\n".join(f"a{j + 1} = a{j} * a{j} + a{j}" for j in range(300))


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("E[lo] <= mu" + " + 0" * 30_000, MU, "limit is 100,000"),
        ("interval(lo, hi) ~ x" + " + x" * 30_000, {}, "limit is 100,000"),
        ("E[" + "(" * 5000 + "lo" + ")" * 5000 + "] <= mu", MU, "nested more than 50"),
        ("E[lo] <= " + "-" * 5000 + "mu", MU, "nested more than 50"),
        ("interval(lo, hi) ~ " + "(" * 5000 + "x" + ")" * 5000, {}, "nested more than 50"),
        (DOUBLING + "\nE[a300] <= 0", MU, "200 operations deep"),
        ("interval(lo, hi) ~ C(x)", {}, "30,000 indicator regressors"),
        (
            "interval(lo, hi) ~ " + " * ".join(f"I(x + {j})" for j in range(40)),
            {},
            "too many terms",
        ),
        ("interval(lo, hi) ~ x", {"cells": 10**9}, "30,000 cells; the limit is 2,000"),
        ("E[lo | x] <= mu", {**MU, "cells": "x"}, "30,000 cells; the limit is 2,000"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_limits_are_refused_before_allocating(text, arguments, message):
    formula("interval(lo, hi) ~ d", DATA)  # imports are not part of the measurement
    tracemalloc.start()
    try:
        with pytest.raises(mi.InputError, match=message):
            formula(text, LONG, **arguments)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("method", "options"), [("rcc", {}), ("qlr_mc", {}), ("mr", {"statistic": "qlr"})]
)
def test_limit_on_moments_whose_covariance_is_needed(method, options):
    with pytest.raises(mi.InputError, match="limited to 2,000 of them; there are 50,000"):
        mi.inequality_test(
            np.random.default_rng(0).normal(size=(5, 50_000)), "<=", method, **options
        )


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("__import__('os')", "not a known function"),
        ("mu.real", "Attributes are not allowed"),
        ("[c for c in mu]", "expected a number"),
        ("(lambda: 1)()", "not allowed"),
        ("9**9**9", "not a finite number"),
        ("mu * 9**9**9**9", "not a finite number"),
    ],
)
def test_text_runs_no_python(code, message):
    results = bounded_mean_model(DATA).fit()
    for attempt in (
        lambda: formula(f"E[lo] <= mu + {code}", DATA, **MU),
        lambda: formula("E[lo] <= mu", DATA, constraints=[f"mu <= {code}"], **MU),
        lambda: results.test(f"mu = {code}"),
        lambda: results.conf_int(params=[code]),
    ):
        with pytest.raises(mi.InputError, match=message):
            attempt()
