"""Every question raises the warnings that bear on its answer, once."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from designs import FREE, METHODS, bounded_mean, bounded_mean_model, formula, quick_fit

import momineq as mi

QUESTIONS = {
    "conf_int": lambda results: results.conf_int(),
    "conf_set": lambda results: results.conf_set("mu"),
    "test": lambda results: results.test("mu = 0"),
    "pvalues": lambda results: results.pvalues,
    "summary": lambda results: results.summary(),
    "summary_col": lambda results: mi.summary_col([results]),
    "test_points": lambda results: results.test_points([[0.0], [0.1]]),
    "plot_pvalue": lambda results: plt.close(results.plot_pvalue("mu")),
}


def raised(question, results):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        question(results)
    assert all(each.filename == __file__ for each in caught)
    return [str(each.message) for each in caught]


def few_clusters(method):
    model = bounded_mean_model(bounded_mean().assign(g=np.arange(400) % 8))
    return quick_fit(model, method, cov_type="cluster", cov_kwds={"groups": "g"})


@pytest.mark.parametrize("method", METHODS)
def test_a_warning_about_the_fit_reaches_every_question_once(method):
    results = few_clusters(method)
    for question in [*QUESTIONS.values(), lambda results: results.spec_test()] * 2:
        assert sum("only 8 clusters" in text for text in raised(question, results)) == 1


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_warning_about_one_answer_reaches_whichever_question_comes_first(name):
    results = quick_fit(
        formula("E[lo] == mu", bounded_mean(), bounds={"mu": FREE}),
        "mr",
        n_draws=3000,
        approximation="min",
    )
    assert sum("nearly a point" in text for text in raised(QUESTIONS[name], results)) == 1
    assert not raised(lambda results: results.test("mu <= 0"), results)  # one side is all it needs


def test_a_saved_fit_repeats_its_warnings(tmp_path):
    assert (
        len(raised(lambda results: results.save(tmp_path / "fit.json"), few_clusters("rcc"))) == 1
    )
    loaded = mi.load(tmp_path / "fit.json")
    for name in ("conf_int", "test", "pvalues", "summary"):
        assert sum("only 8 clusters" in text for text in raised(QUESTIONS[name], loaded)) == 1
