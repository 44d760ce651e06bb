"""What every results object promises: laziness, repeatability and agreement between answers."""

import pickle
import time

import numpy as np
import pandas as pd
import pytest
from designs import FREE, bounded_mean, bounded_mean_model, brackets, formula
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import momineq as mi
from momineq.methods import METHODS
from momineq.support import progress as progress_module
from momineq.support.workers import Workers

EVERY = list(METHODS)


def fit(model, method, **options):
    drawn = {} if method in ("rcc", "cc") else {"n_draws": 1000 if method == "qlr_mc" else 200}
    return model.fit(method, **{"rng": 1, "progress": False, **drawn, **options})


@pytest.fixture(scope="module")
def regression():
    return formula("interval(lo, hi) ~ d", brackets())


def counting_model(calls):
    def moments(theta, data):
        calls.append(theta.copy())
        return np.column_stack([data["lo"] - theta[0], theta[0] - data["hi"]])

    return mi.MomentInequalityModel(
        moments, bounded_mean(), bounds={"mu": (-10, 10)}, relation="<="
    )


@pytest.mark.parametrize("method", EVERY)
def test_fit_computes_nothing_and_answers_are_kept(method):
    calls = []
    model = counting_model(calls)
    calls.clear()
    results = fit(model, method)
    assert method in repr(results)
    assert not calls
    first = results.summary_frame()
    calls.clear()
    expected = first.copy()
    first.iloc[0, 0] = 99.0
    assert_frame_equal(results.summary_frame(), expected)
    assert not calls


@pytest.mark.parametrize("method", [*EVERY, "kms", "spur"])
def test_same_numbers_for_any_order_and_any_n_jobs(regression, method):
    points = np.random.default_rng(0).normal([1, 2], 0.5, (2500, 2))
    first = fit(regression, method)
    second = fit(regression, method)
    parallel = fit(regression, method, n_jobs=2)
    expected = first.summary_frame()
    second.test("d <= 1"), second.conf_int(0.1, ["d"]), second.pvalues, second.conf_set("d")
    for other in (second, parallel, pickle.loads(pickle.dumps(fit(regression, method)))):
        assert_frame_equal(other.summary_frame(), expected, check_exact=True)
    assert_frame_equal(parallel.test_points(points), first.test_points(points), check_exact=True)


@pytest.mark.parametrize("method", [*EVERY, "kms", "spur", "cck", "gms"])
@pytest.mark.parametrize("null", ["a**2 + b**2 = -1", "a + b = 9", "a * b >= 20"])
def test_a_null_that_no_parameters_satisfy_is_rejected(method, null):
    data = dict(zip("uv", np.random.default_rng(0).normal(size=(2, 300)), strict=True))
    text = "E[u] <= a <= E[u] + 1; E[v] <= b <= E[v] + 1"
    model = formula(text, data, bounds={"a": (-3, 3), "b": (-3, 3)})
    assert fit(model, method).test(null).pvalue == 0


@pytest.mark.parametrize("method", ["mr", "rsw", "numboot"])
def test_workers_do_not_repeat_a_search_that_gives_all_intervals(regression, method, monkeypatch):
    sent = {}
    run = Workers.run

    def counting(self, function, shared, tasks, title):
        sent[title] = sent.get(title, 0) + len(tasks)
        return run(self, function, shared, tasks, title)

    monkeypatch.setattr(Workers, "run", counting)
    fit(regression, method, n_jobs=2).conf_int()
    assert sent["Confidence sets"] == 0


@pytest.mark.parametrize(
    "rng", [None, np.random.default_rng(0), np.random.RandomState(0), np.random.SeedSequence(1)]
)
def test_the_seed_repeats_any_fit(rng):
    model = bounded_mean_model(bounded_mean())
    results = model.fit("mr", rng=rng)
    assert_frame_equal(
        model.fit("mr", rng=results.seed).conf_int(), results.conf_int(), check_exact=True
    )
    assert not model.fit("mr", rng=results.seed + 1).conf_int().equals(results.conf_int())
    assert f"seed {results.seed}" in str(results.summary())


@pytest.mark.parametrize("method", EVERY)
def test_tests_agree_with_intervals(regression, method):
    results = fit(regression, method)
    for name in ("d", "Intercept + d"):
        low, high = results.conf_int(params=[name]).iloc[0]
        for share, rejected in [(-0.01, True), (0, False), (0.5, False), (1, False), (1.01, True)]:
            test = results.test(
                f"{name} = {float(high if share == 1 else low + share * (high - low))!r}"
            )
            assert (
                test.reject
                == rejected
                == (test.pvalue <= 0.05)
                == (test.statistic > test.critical_value)
            )


@pytest.mark.parametrize("method", EVERY)
def test_forms_of_a_hypothesis(regression, method):
    results = fit(regression, method)
    point = results.test_points(pd.DataFrame({"d": [1.0], "Intercept": [1.6]}, index=["p"])).loc[
        "p"
    ]
    for hypothesis in (
        {"Intercept": 1.6, "d": 1},
        "d = 1, Intercept == 1.6",
        pd.Series({"d": 1, "Intercept": 1.6}),
    ):
        test = results.test(hypothesis)
        assert_allclose(
            [test.statistic, test.critical_value, test.pvalue],
            point.iloc[:3].astype(float),
            atol=1e-6,
        )
    assert results.test("d >= 0").pvalue == 1
    assert results.test("d <= 0").reject
    assert results.test("1 <= d <= 0").statistic == np.inf


@pytest.mark.parametrize("method", EVERY)
def test_values_outside_the_bounds(method):
    results = fit(bounded_mean_model(bounded_mean(), bounds=(1, 3)), method)
    assert results.conf_set("mu") == [(1, 3)]
    assert results.test("mu = 0").reject
    assert results.test_points([0.5, 2, 4])["reject"].tolist() == [True, False, True]
    assert np.isnan([results.statistics, results.critical_values, results.pvalues]).all()


def test_an_exact_name_wins_over_an_expression():
    data = brackets().rename(columns={"x": "d - 1"})
    results = formula("interval(lo, hi) ~ d + `d - 1`", data).fit()
    found = results.conf_int(params=["d - 1", "d", "(d) - 1"])
    assert_allclose(found.loc["d - 1"], results.conf_int().loc["d - 1"])
    assert_allclose(found.loc["(d) - 1"], found.loc["d"] - 1)


def test_there_is_no_point_estimate(regression):
    for name in ("params", "bse"):
        with pytest.raises(mi.MomineqError, match="identified_set"):
            getattr(regression.fit(), name)
    assert not hasattr(regression.fit(), "params")


def test_moment_table():
    data = bounded_mean()
    table = (
        formula("E[lo] <= mu; E[hi] >= mu; E[hi] == mu; mu <= 0", data, bounds={"mu": FREE})
        .fit()
        .moment_table({"mu": 0})
    )
    error = data.std(ddof=0) / 20
    assert_allclose(table["mean"], [data.lo.mean(), data.hi.mean(), data.hi.mean(), 0])
    assert_allclose(table["std_err"], [error.lo, error.hi, error.hi, 0])
    assert_allclose(table["t"][:3], (table["mean"] / table["std_err"])[:3])
    assert table["status"].tolist() == ["binding", "slack", "violated", "binding"]


@pytest.mark.parametrize("method", ["rcc", "mr", "rsw"])
def test_after_an_interrupt_the_finished_answers_are_kept(regression, method, monkeypatch):
    expected = fit(regression, method).conf_int()
    results = fit(regression, method)
    original = type(results._method).conf_set
    asked = []

    def interrupted(self, target, question):
        asked.append(target.axis)
        if asked == [0, 1]:
            raise KeyboardInterrupt
        return original(self, target, question)

    monkeypatch.setattr(type(results._method), "conf_set", interrupted)
    with pytest.raises(KeyboardInterrupt):
        results.conf_int()
    assert_frame_equal(results.conf_int(), expected, check_exact=True)
    assert asked == [0, 1, 1]


@pytest.mark.parametrize(
    ("progress", "patience", "terminal", "shown"),
    [
        ("auto", 60, True, False),
        ("auto", 0, True, True),
        ("auto", 0, False, False),
        (True, 60, False, True),
        (False, 0, True, False),
    ],
)
def test_progress_bar(progress, patience, terminal, shown, monkeypatch, capsys):
    monkeypatch.setattr(progress_module, "_PATIENCE", patience)
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    list(Workers(progress=progress).run(lambda _, pause: time.sleep(pause), None, [0.3], "Waiting"))
    captured = capsys.readouterr()
    assert ("Waiting" in captured.err) == shown
    assert not captured.out


def test_a_slow_job_gets_its_bar_right_after_quick_ones(monkeypatch, capsys):
    monkeypatch.setattr(progress_module, "_PATIENCE", 0.01)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    workers = Workers()
    printed = []

    def until_shown(_, title):
        for _ in range(600):
            printed.append(capsys.readouterr().err)
            if title in "".join(printed):
                return True
            time.sleep(0.05)
        return False

    for _ in range(3):
        list(workers.run(lambda *_: None, None, [0], "Quick"))
    assert list(workers.run(until_shown, None, ["Slow"], "Slow")) == [True]
    assert "Quick" not in "".join(printed)


def test_the_bar_moves_during_one_task_and_is_drawn_only_then(capsys):
    printed = []

    def until_halfway(*_):
        for _ in range(3000):
            progress_module.tick()
        for _ in range(600):
            printed.append(capsys.readouterr().err)
            if "50%" in "".join(printed):
                return time.sleep(0.5)
            time.sleep(0.05)

    list(Workers(progress=True).run(until_halfway, None, [0], "One"))
    assert ("".join(printed) + capsys.readouterr().err).count("50%") == 1
