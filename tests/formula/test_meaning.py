"""Events after the bar, and smooth functions of means."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import FREE, clusters, formula, panel
from numpy.testing import assert_allclose

import momineq as mi

DATA = panel()


def one(text, data=DATA, **more):
    return formula(text, data, bounds={"t": FREE}, **more)


def test_a_comparison_after_the_bar_is_an_event():
    ones = DATA[DATA.d == 1]
    zeros = DATA[DATA.d == 0]
    model = one("E[lo | d == 1] - E[hi | d == 0] <= t <= E[hi | d == 1] - E[lo | d == 0]")
    expected = [ones.lo.mean() - zeros.hi.mean(), ones.hi.mean() - zeros.lo.mean()]
    assert_allclose(model.fit().identified_set.loc["t"], expected)
    both = one("t == E[y | d == 1, w > 0]").fit().identified_set.loc["t"]
    assert_allclose(both, ones[ones.w > 0].y.mean())


def test_an_event_beside_an_instrument_is_that_mean_in_each_cell():
    data = DATA.assign(z=DATA.year % 3)
    found = one("E[lo | d == 1, z] <= t <= E[hi | d == 1, z]", data).fit().identified_set.loc["t"]
    means = data[data.d == 1].groupby("z")[["lo", "hi"]].mean()
    assert_allclose(found, [means.lo.max(), means.hi.min()])


def test_with_a_parameter_it_stays_an_instrument_and_warns():
    with pytest.warns(mi.MomineqWarning, match=r"C\("):
        released = one("E[lo - t | d == 1] <= 0")
    meant = one("E[lo - t | C(d == 1)] <= 0")
    assert len(meant.moment_names) == 2
    assert_allclose(released.moments([0.5]), meant.moments([0.5]))


@pytest.mark.parametrize(
    "text", ["E[y | d == 1] - E[y | d == 0]", "E[y * d] / E[d] - E[y * (1 - d)] / E[1 - d]"]
)
def test_a_difference_of_means_has_a_regressions_standard_error(text):
    plain = smf.wls("y ~ d", DATA, weights=DATA.weight).fit(cov_type="HC0")
    found = one(f"t == {text}", weights="weight").fit().conf_int()
    assert_allclose(found.loc["t"], plain.conf_int().loc["d"], atol=1e-5)
    grouped = smf.ols("y ~ d", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.firm, "use_correction": False}
    )
    found = one(f"t == {text}").fit(**clusters("firm", use_correction=False)).conf_int()
    assert_allclose(found.loc["t"], grouped.conf_int().loc["d"], atol=1e-5)


def cells_of(right, data):
    model = formula(f"interval(lo, hi) ~ {right}", data, estimand="conditional_mean")
    member = model.moments([1e6] * len(model.param_names)).to_numpy() != 0
    return {frozenset(np.flatnonzero(rows)) for rows in member.T}


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
def test_cells_ignore_order_shift_and_sign():
    rng = np.random.default_rng(1)
    data = DATA.assign(age=rng.poisson(40, 1200), educ=rng.binomial(10, 0.6, 1200))
    expected = cells_of("age + educ", data)
    assert cells_of("educ + age", data) == expected
    assert cells_of("age + educ", data.assign(age=7 - data.age)) == expected
    assert cells_of("educ + age", data.assign(educ=-data.educ, age=data.age + 0.5)) == expected


def test_whole_numbers_that_are_cut_warn():
    with pytest.warns(mi.MomineqWarning, match="'year' is cut.*cells=20"):
        one("E[lo | year] <= t")
    assert len(one("E[lo | year] <= t", cells=20).moment_names) == 20


def test_auto_gives_its_reason_and_summary_col_warns_of_mixed_estimands():
    fits = [formula(f"interval(lo, hi) ~ {right}", DATA).fit() for right in ("d", "d + w")]
    assert "cells would cut w" in str(fits[1].summary())
    with pytest.warns(mi.MomineqWarning, match="different estimands.*estimand='best_linear'"):
        table = mi.summary_col(fits)
    assert "different estimands" in table.as_latex()


def test_a_slack_bound_changes_nothing_and_one_that_cuts_warns():
    text = "interval(lo, hi) ~ d + w"
    free = formula(text, DATA).fit().conf_int()
    pd.testing.assert_frame_equal(formula(text, DATA, bounds={"w": (-9, 9)}).fit().conf_int(), free)
    with pytest.warns(mi.MomineqWarning, match="does not tighten.*conditional_mean"):
        formula(text, DATA, bounds={"w": (-1, 9)}).fit().conf_int()
