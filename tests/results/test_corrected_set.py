"""The corrected set, and the notes that a table prints."""

import numpy as np
import pytest
from designs import ANES, FREE, formula
from numpy.testing import assert_allclose

import momineq as mi


def crossing():
    noise = np.random.default_rng(0).normal(size=(2, 400))
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
    return formula(
        "E[lo] <= mu <= E[hi]", {"lo": noise[0] + 0.01, "hi": noise[1] - 0.01}, bounds={"mu": FREE}
    )


def test_it_is_the_half_set_and_holds_the_identified_set():
    results = crossing().fit()
    assert_allclose(results.identified_set, [[0, 0]], atol=1e-6)
    assert_allclose(results.corrected_set, results.conf_int(alpha=0.5))
    assert results.corrected_set.lower["mu"] < 0 < results.corrected_set.upper["mu"]
    assert "Corrected set" in str(results.summary())
    assert_allclose(results.summary_frame().iloc[:, :2], results.identified_set)


def test_one_bound_a_side_needs_no_correction():
    low = np.random.default_rng(0).normal(size=400)
    results = formula("E[lo] <= mu <= E[lo + 3]", {"lo": low}, bounds={"mu": FREE}).fit()
    assert_allclose(results.corrected_set, [[low.mean(), low.mean() + 3]], atol=1e-4)


def test_equalities_show_one_estimate():
    results = formula("E[y] == mu", {"y": np.arange(100.0)}, bounds={"mu": FREE}).fit()
    assert " Estimate " in str(results.summary())
    assert "[49.5" not in str(results.summary())


def test_a_table_leaves_routine_notes_to_the_results(anes):
    results = formula(ANES, anes).fit(as_published=True)
    assert results.summary().extra_txt is None
    assert any("Intercept is disconnected" in note for note in results.notes)


def test_a_zero_in_a_gap_is_explained(anes):
    shifted = anes.assign(income_lo=anes.income_lo - 36.1, income_hi=anes.income_hi - 36.1)
    results = formula(ANES, shifted).fit(as_published=True)
    assert results.pvalues["Intercept"] < 0.05
    assert "Zero lies in a gap" in str(results.summary())


def test_params_are_all_that_is_computed(anes):
    results = formula(ANES, anes).fit()
    assert results.summary_frame(params=["young"]).index.tolist() == ["young"]
    assert {name for kind, name, _ in results._answers.known if kind == "set"} == {"young"}


def test_a_likelihoods_fractional_weights_warn():
    def loglike(theta, y):
        return np.log(np.where(y, theta[0], 1 - theta[0]))

    with pytest.warns(mi.MomineqWarning, match="counts of repeated rows"):
        mi.LikelihoodModel(loglike, np.array([1, 0]), weights=[30.5, 70.25], bounds={"p": (0, 1)})
