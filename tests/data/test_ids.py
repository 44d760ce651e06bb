"""Ids and fixed effects as people hold them."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from designs import FREE, clusters, formula, panel, survey
from numpy.testing import assert_allclose

import momineq as mi

DATA = panel()[["y", "lo", "hi", "x", "d", "firm", "year"]]
LONG = 101_020_300_000_000_000


def forms(ids):
    """The same labels, with None for a gap, in each library."""
    mixed = [each if j % 3 or each is None else str(each) for j, each in enumerate(ids)]
    columns = {name: DATA[name].to_numpy() for name in DATA}
    for column in (
        pd.array(ids, "Int64"),
        pd.array(ids, "int64[pyarrow]"),
        pd.Series(mixed, dtype=object),
        pd.Categorical(pd.Series(mixed, dtype=object)),
        pd.array([each and str(each) for each in ids], "string[pyarrow]"),
    ):
        yield DATA.assign(g=column)
    yield pl.DataFrame(columns | {"g": ids})
    yield pa.table(columns | {"g": ids})
    yield columns | {"g": ids}


@pytest.mark.parametrize(
    ("built", "fitted"),
    [
        ({}, clusters("g")),
        ({"subset": DATA.index > 0}, survey(strata="g")),
        ({"subset": DATA.index > 0}, survey(psu="g")),
        ({"absorb": "g"}, {}),
        ({"absorb": "g^d"}, {}),
        ({"cells": "g"}, {}),
    ],
    ids=["clusters", "strata", "PSUs", "effects", "combined effects", "cells"],
)
def test_every_kind_of_label_column_gives_one_answer(built, fitted):
    codes = DATA.year.tolist()[1:]
    text = "interval(lo - 2, hi + 2) ~ x"
    expected = (
        formula(text, DATA.assign(g=[np.nan, *codes]), **built).fit(**fitted).conf_int(params="x")
    )
    for frame in forms([None, *(LONG + code for code in codes)]):
        found = formula(text, frame, **built).fit(**fitted).conf_int(params="x")
        assert_allclose(found, expected, rtol=1e-6)


def test_ids_that_may_have_merged_are_not_passed_over():
    model = formula("interval(lo, hi) ~ x", DATA)
    with pytest.warns(mi.MomineqWarning, match="too long for their floats"):
        model.fit(**clusters(1000.0 * DATA.firm + LONG))
    with pytest.raises(mi.InputError, match="'05' may or may not be 5"):
        model.fit(**clusters(DATA.firm.astype(object).mask(DATA.index == 0, "05")))


PANEL = pd.DataFrame(
    [(f, t, f % 2, int(t >= 3)) for f in range(60) for t in range(6)],
    columns=["firm", "year", "treated", "post"],
)
PANEL["y"] = PANEL.treated * PANEL.post + np.random.default_rng(0).normal(size=360)


@pytest.mark.parametrize(
    ("terms", "full"),
    [
        ("treated * post", "treated * post"),
        ("treated * C(year, Treatment(2))", "treated * C(year, Treatment(2))"),
        ("treated:C(year, Treatment(2))", "treated * C(year, Treatment(2))"),
        ("treated:C(year)", "treated * C(year)"),
    ],
)
def test_absorbed_terms_are_dropped_with_a_note(terms, full):
    results = formula(f"interval(y, y) ~ {terms}", PANEL, absorb=["firm", "year"]).fit()
    expected = smf.ols(f"y ~ {full}", PANEL).fit().params.filter(like=":")
    assert_allclose(results.identified_set.lower, expected)
    assert "absorb are dropped" in str(results.summary())


def test_a_question_about_an_absorbed_term_is_refused():
    text = "interval(y, y) ~ treated * post"
    absorb = ["firm", "year"]
    results = formula(text, PANEL, absorb=absorb).fit()
    assert results.test("treated:post = 0").reject
    for ask in (
        lambda: results.conf_int(params=["treated"]),
        lambda: results.test({"treated": 0}),
        lambda: results.test("treated + 1 = 0"),
        lambda: results.summary(params=["treated"]),
        lambda: formula(text, PANEL, absorb=absorb, bounds={"treated": (0, 1)}),
    ):
        with pytest.raises(mi.InputError, match="absorb 'treated'"):
            ask()


def test_a_nested_factor_is_not_counted_twice():
    data = DATA.assign(group=DATA.firm // 2, pair=DATA.year * 2 + DATA.d)
    fits = [
        formula("interval(y, y) ~ x", data, absorb=absorb).fit().conf_int()
        for absorb in (["firm", "pair"], ["group", "firm", "year^d", "year"])
    ]
    assert_allclose(*fits)


def absorbed_fit(_=None):
    return formula("interval(lo, hi) ~ x", DATA, absorb=["firm", "year"]).fit().conf_int()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_pool_works_after_a_fit():
    expected = absorbed_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_allclose(pool.apply_async(absorbed_fit).get(60), expected, rtol=1e-7)


def test_a_pickled_event_study_answers_another_level():
    study = mi.event_study_bounds(
        [0, 0, 1, 1], 0.01 * np.eye(4), pre=[0, 1], post=[2, 3], M=1, rng=0
    )
    assert_allclose(pickle.loads(pickle.dumps(study)).conf_int(0.1), study.conf_int(0.1))


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
def test_threads_get_the_serial_answers():
    def fit():
        return mi.MomentInequalityModel(
            lambda t, x: np.column_stack([x - t[0] ** 2 - t[1], t[0] ** 2 - x, 0.1 * x - t[1]]),
            np.random.default_rng(0).normal(9, 1, 300),
            bounds={"a": (-10, 10), "b": (0, 3)},
            relation="<=",
        ).fit("rsw", rng=0, max_calls=600, n_draws=200)

    results = fit()
    with ThreadPoolExecutor(2) as pool:
        found = pd.concat(pool.map(lambda name: results.conf_int(params=[name]), "ab"))
    assert_allclose(found, fit().conf_int())


@pytest.mark.parametrize("fitted", [{"cov_type": "HAC"}, {"method": "subsampling"}])
def test_huge_frequency_weights_are_refused_at_once(fitted):
    model = formula("E[y] <= mu", DATA, bounds={"mu": FREE}, freq_weights=np.full(1200, 10**9))
    with pytest.raises(mi.InputError, match="limited to"):
        model.fit(**fitted).conf_int()


def of(label, *given):
    return mi.MomentInequalityModel.from_estimates(f"{label} == t", *given, bounds={"t": FREE})


def test_a_polars_covariance_is_read_by_label():
    found = of("a", {"a": 1.0, "b": 2.0}, pl.DataFrame({"b": [1.0, 0], "a": [0.0, 0.01]}))
    assert_allclose(found.fit().conf_int(), [[0.804, 1.196]], atol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["glm", "rlm", "gee", "quantreg", "removed"])
def test_collinear_results_of_any_kind_are_refused(kind):
    text = "y ~ x + twice + d"
    data = DATA.assign(twice=2 * DATA.x)
    if kind == "removed":
        fit = smf.ols(text, data).fit()
        fit.cov_params()
        fit.remove_data()
    else:
        fit = (
            smf.gee(text, "firm", data) if kind == "gee" else getattr(smf, kind)(text, data)
        ).fit()
    with pytest.raises(mi.InputError, match="collinear"):
        of("x", fit)
    assert of("d", fit).fit().identified_set.lower["t"] == pytest.approx(fit.params["d"])
