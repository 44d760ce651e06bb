"""Limits act before anything large is allocated, and ordinary data is never refused."""

import os
import threading
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from designs import FREE, formula
from statsmodels.api import OLS

import momineq as mi

RNG = np.random.default_rng(0)
BIG = {
    "y": RNG.normal(size=50_000),
    "w": RNG.normal(size=50_000),
    "a": RNG.integers(0, 200, 50_000),
    "b": RNG.integers(0, 50, 50_000),
}


def refused_in_little_memory(job, message):
    formula("interval(y, y) ~ 1", BIG)  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(mi.InputError, match=message):
            job()
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "right",
    [
        "C(a):C(b)",
        "C(a) * C(b)",
        "poly(w, 100000)",
        "bs(w, df=9000)",
        "C(a):poly(w, 9)",
        "C(w)",
        "w | C(a):C(b)",
    ],
)
def test_too_many_regressors(right):
    refused_in_little_memory(
        lambda: formula(f"interval(y, y) ~ {right}", BIG, estimand="best_linear"), "limit is 500"
    )


@pytest.mark.parametrize("estimand", ["best_linear", "conditional_mean"])
@pytest.mark.parametrize("method", ["mr", "rsw", "qlr_mc", "numboot", "subsampling"])
def test_too_many_draws(method, estimand):
    model = formula("interval(y, y) ~ w", BIG, estimand=estimand)
    refused_in_little_memory(lambda: model.fit(method, n_draws=10**7).test("w = 0"), "n_draws")


@pytest.mark.parametrize("size", [300_000_000, 5_000_000_000])
def test_a_huge_file(size, tmp_path):
    path = tmp_path / "fit.json"
    path.write_text('{"format": "momineq results"')
    os.truncate(path, size)
    refused_in_little_memory(lambda: mi.load(path), "too large|not a file of")


def test_data_may_hold_fitted_models_lambdas_and_locks():
    y = BIG["y"][:200]
    data = {
        "first": OLS(y, np.ones(200)).fit(),
        "link": lambda v: v + 1,
        "lock": threading.Lock(),
        "np": np,
    }
    model = mi.MomentInequalityModel(
        lambda t, d: d["link"](d["first"].resid) - t[0], data, bounds={"mu": FREE}, relation="=="
    )
    assert model.fit().identified_set.iloc[0, 0] == pytest.approx(1)
    drawn = mi.numerical_bootstrap(lambda d, w: d["link"](w @ d["y"]), {**data, "y": y}, n_draws=20)
    assert drawn.params.iloc[0] == pytest.approx(y.mean() + 1)


def test_changing_an_objects_array_is_still_caught():
    def moments(theta, data):
        data.y -= theta[0] + 1
        return data.y

    with pytest.raises(mi.InputError, match="changes its `data`"):
        mi.MomentInequalityModel(
            moments, SimpleNamespace(y=BIG["y"][:9]), bounds={"mu": FREE}, relation="=="
        )
