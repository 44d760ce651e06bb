"""Saved results reopen whole, and damaged ones are refused."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
from designs import (
    ANES,
    FREE,
    bounded_mean,
    bounded_mean_model,
    brackets,
    formula,
    missing_data_model,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import momineq as mi

DATA = Path(__file__).parents[1] / "data"
FITS = {
    "rcc": lambda: formula("interval(lo, hi) ~ d", brackets()).fit(),
    "mr": lambda: formula("interval(lo, hi) ~ d", brackets()).fit(
        "mr", n_draws=100, kappa=2, cov_type="cluster", cov_kwds={"groups": "g"}, rng=0
    ),
    "unbounded": lambda: formula("E[hi] <= mu", bounded_mean(), bounds={"mu": (1, np.inf)}).fit(
        "rsw", rng=2**70
    ),
    "empty": lambda: bounded_mean_model(bounded_mean(gap=-2)).fit(),
    "likelihood": lambda: missing_data_model([410, 395, 195]).fit(procedure=3),
    "estimator": lambda: mi.numerical_bootstrap(
        lambda x, w: w @ x, np.arange(20.0).reshape(10, 2), rng=0
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "größe 1.json"


@pytest.mark.filterwarnings("ignore::momineq.EmptySetWarning")
@pytest.mark.filterwarnings("ignore:The specification test rejects")
@pytest.mark.parametrize("name", FITS)
def test_round_trip(name, path):
    results = FITS[name]()
    results.save(path)
    first = path.read_text()
    loaded = mi.load(str(path))
    json.loads(first, parse_constant=lambda constant: pytest.fail(f"{constant} is not JSON"))
    for form in ("as_text", "as_html", "as_latex", "as_csv"):
        assert getattr(loaded.summary(), form)() == getattr(results.summary(), form)()
    assert_frame_equal(loaded.conf_int(), results.conf_int(), check_exact=True)
    assert_series_equal(loaded.pvalues, results.pvalues, check_exact=True)
    assert str(mi.summary_col([loaded, results])) == str(mi.summary_col([results, results]))
    assert (loaded.seed, loaded.n_draws, loaded.nobs) == (
        results.seed,
        results.n_draws,
        results.nobs,
    )
    assert getattr(loaded, "settings", None) == getattr(results, "settings", None)
    assert getattr(loaded, "llf", None) == getattr(results, "llf", None)
    loaded.save(path)
    assert path.read_text() == first


def test_other_answers_are_kept_and_new_questions_need_the_data(path):
    results = FITS["rcc"]()
    test = results.test("d <= 1")
    pieces = results.conf_set("Intercept + d", 0.1)
    other = results.summary_frame(0.01)
    results.save(path)
    loaded = mi.load(path)
    assert loaded.test("d<=1") == test
    assert loaded.test({"d": 0}) == loaded.test("d = 0") == results.test({"d": 0})
    assert loaded.spec_test() == results.spec_test()
    assert loaded.conf_set("Intercept + d", 0.1) == pieces
    assert_frame_equal(loaded.summary_frame(0.01), other)
    assert_frame_equal(loaded.identified_set, results.identified_set)
    for question in (
        lambda: loaded.test("d = 1"),
        lambda: loaded.conf_int(0.2),
        lambda: loaded.summary(0.2),
        lambda: loaded.test_points([[0, 0]]),
        lambda: loaded.plot_pvalue("d"),
        lambda: loaded.moment_table([0, 0]),
    ):
        with pytest.raises(mi.MomineqError, match="needs the data"):
            question()
    assert not any(repr(value) in path.read_text() for value in brackets()["lo"])


def test_version_1_files_still_open():
    loaded = mi.load(DATA / "version_1_fit.json")
    assert_allclose(
        loaded.summary_frame().loc["college"],
        [9.700, 20.955, 1.261, 35.687, 11.052, 7.815, 0.011],
        atol=6e-4,
    )
    assert "Intercept is disconnected" in str(loaded.summary())
    assert loaded.test("college <= 0").reject
    assert len(loaded.conf_set("college + young", 0.1)) >= 1
    estimator = mi.load(DATA / "version_1_numerical_bootstrap.json")
    assert (estimator.params["mean"], estimator.n_draws) == (pytest.approx(4.5), 20)
    assert estimator.conf_int(0.1).loc["mean", "lower"] < 4.5


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: "[1, 2]", "not a file of momineq results"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "from a newer momineq"),
        (lambda text: text.replace('"version": 1', '"version": "x"'), "damaged"),
        (lambda text: text.replace("35.68", "36.68"), "contents have changed"),
        (lambda text: text.replace('"contents"', '"content"'), "'contents' is missing"),
    ],
)
def test_damaged_files(damage, message, path):
    path.write_text(damage((DATA / "version_1_fit.json").read_text()))
    with pytest.raises(mi.InputError, match=message):
        mi.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    path.write_text("old")

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        FITS["rcc"]().save(path)
    assert [each.read_text() for each in path.parent.iterdir()] == ["old"]
    with pytest.raises(mi.InputError, match="directory does not exist"):
        FITS["rcc"]().save(path.parent / "absent" / "x.json")


@pytest.mark.parametrize("method", ["rcc", "mr", "rsw", "qlr_mc", "numboot"])
def test_formula_models_and_results_pickle(method, anes):
    models = [
        formula(ANES.replace("+ young + senior", ""), anes),
        formula(
            "E[lo] <= exp(a) <= E[hi * logistic(a * x)] + 3; a**2 <= 9",
            brackets(),
            bounds={"a": FREE},
            constraints=["a**3 >= -1"],
        ),
    ]
    for model in models:
        options = {} if method == "rcc" else {"n_draws": 400, "rng": 0}
        results = model.fit(method, progress=False, **options)
        expected = results.summary_frame()
        assert_frame_equal(pickle.loads(pickle.dumps(results)).summary_frame(), expected)
        assert_frame_equal(
            pickle.loads(pickle.dumps(model))
            .fit(method, progress=False, **options)
            .summary_frame(),
            expected,
        )
