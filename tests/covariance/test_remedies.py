"""Persistent series, conflicting instruments and small domains."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from designs import FREE, formula, standard_errors, survey
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import momineq as mi


def series(rho, nobs):
    y = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=nobs + 200))[200:]
    return y, formula("E[y] == mu", {"y": y}, bounds={"mu": FREE})


def test_prewhitening_finds_the_long_run_variance():
    # It is 1 / (1 - rho)^2. The estimate of 1 - rho has a relative error of 3%.
    found = standard_errors(series(0.9, 20_000)[1].fit(cov_type="HAC"))
    assert found[0] * np.sqrt(20_000) == pytest.approx(10, rel=0.1)


def test_given_lags_keep_their_numbers_and_warn_if_too_few():
    y, model = series(0.9, 200)
    expected = (
        sm.OLS(y, np.ones(200)).fit(cov_type="HAC", cov_kwds={"maxlags": 4}, guard=False).conf_int()
    )
    with pytest.warns(mi.MomineqWarning, match="maxlags"):
        found = model.fit(cov_type="HAC", cov_kwds={"maxlags": 4}, guard=False).conf_int()
    assert_allclose(found, expected, atol=1e-5)


def test_instruments_that_disagree_warn():
    z1, z2, u, v = np.random.default_rng(0).normal(size=(4, 1000))
    data = {"z1": z1, "z2": z2, "x": 0.3 * (z1 + z2) + u, "y": 0.2 * (z1 - z2) + v}
    with pytest.warns(mi.MomineqWarning, match="instruments disagree"):
        formula("interval(y, y) ~ x | z1 + z2", data, estimand="best_linear").fit().conf_int()
    model = formula(
        "E[z1 * (y - b * x)] == 0; E[z2 * (y - b * x)] == 0", data, bounds={"b": (-2, 2)}
    )
    with pytest.warns(mi.MomineqWarning, match="slopes are noisy.*spur"):
        model.fit(recenter=True).test("b = 0")


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
def test_a_weighted_tail_quantile_has_no_upper_end():
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=150), "w": rng.uniform(1, 3, 150)}
    model = formula("interval(y, y) ~ 1", data, quantile=0.99, weights="w")
    assert model.fit().conf_int().upper.item() == np.inf


def test_a_stratified_jackknife_equals_its_design():
    sizes = [2, 3, 10]
    rng = np.random.default_rng(0)
    stratum_of = np.repeat(np.arange(3), sizes)
    psu = np.repeat(np.arange(15), 20)
    data = pd.DataFrame({"psu": psu, "stratum": stratum_of[psu], "y": rng.normal(size=15)[psu]})
    count = np.take(sizes, stratum_of)
    same = data.stratum.to_numpy()[:, None] == stratum_of
    replicates = np.where(psu[:, None] == np.arange(15), 0, np.where(same, count / (count - 1), 1))
    model = formula("E[y] == mu", data, bounds={"mu": FREE})
    totals = (data.y - data.y.mean()).groupby(psu).sum()
    variance = (totals.groupby(stratum_of).var() * sizes).sum() / 300**2
    results = model.fit(**survey(replicates=replicates, rscales=(count - 1) / count, df=12))
    assert standard_errors(results)[0] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize(("rule", "factor"), [("certainty", 1), ("average", 3 / 2)])
def test_a_stratum_with_one_psu(rule, factor):
    psu = np.repeat(np.arange(41), 5)
    data = pd.DataFrame(
        {"psu": psu, "stratum": psu // 20, "y": np.random.default_rng(0).normal(size=205)}
    )
    totals = (data.y - data.y.mean()).groupby(psu).sum()[:40]
    variance = factor * (totals.groupby(np.arange(40) // 20).var() * 20).sum() / 205**2
    model = formula("E[y] == mu", data, bounds={"mu": FREE})
    results = model.fit(**survey(strata="stratum", psu="psu", single_psu=rule))
    assert standard_errors(results)[0] == pytest.approx(np.sqrt(variance))


def test_a_domain_in_few_replicates_warns():
    psu = np.repeat(np.arange(60), 25)
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=1500)})
    design = survey(replicates=np.where(psu[:, None] == np.arange(60), 0, 60 / 59), scale=59 / 60)
    with pytest.warns(mi.MomineqWarning, match="effective"):
        formula("interval(y, y) ~ 1", data, subset=psu < 3).fit(**design).conf_int()
