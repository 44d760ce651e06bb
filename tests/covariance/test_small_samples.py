"""The corrections for small samples, each against a closed form on the route that applies it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from designs import FREE, clusters, formula, quick_fit
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import momineq as mi

CLUSTERS = 10
SIZE = 20


@pytest.fixture(scope="module")
def villages():
    """Equal clusters, in each of which half the rows are treated."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(CLUSTERS), SIZE)
    treated = np.arange(len(village)) % 2
    y = rng.normal(size=len(village)) + (1 + treated) * rng.normal(size=CLUSTERS)[village]
    return pd.DataFrame({"village": village, "treated": treated, "y": y})


def effects_by_village(data):
    means = data.groupby(["village", "treated"])["y"].mean().unstack()
    return means[1] - means[0]


def test_a_method_with_no_degrees_of_freedom_widens_a_regressions_errors(villages):
    means = villages.groupby("village")["y"].mean()
    widened = means.sem() * stats.t.ppf(0.975, CLUSTERS - 1) / stats.norm.ppf(0.975)
    model = formula("interval(y, y) ~ 1", villages, estimand="best_linear")
    test = quick_fit(model, "mr", **clusters("village")).test({"Intercept": means.mean() + 1})
    assert test.statistic == pytest.approx(1 / widened**2)


def test_lees_bounds_with_no_attrition_give_students_interval(villages):
    effects = effects_by_village(villages)
    expected = stats.t.interval(0.95, CLUSTERS - 1, effects.mean(), effects.sem())
    model = mi.LeeBounds.from_formula("y ~ treated", villages)
    found = model.fit(guard=False, **clusters("village")).conf_int()
    assert_allclose(found.iloc[0], expected, rtol=1e-5)


def test_a_method_with_no_degrees_of_freedom_widens_the_errors_of_lees_bounds(villages):
    effects = effects_by_village(villages)
    widened = effects.sem() * stats.t.ppf(0.975, CLUSTERS - 1) / stats.norm.ppf(0.975)
    model = mi.LeeBounds.from_formula("y ~ treated", villages)
    results = quick_fit(model, "mr", guard=False, **clusters("village"))
    assert results.test({"treated": effects.mean() + 1}).statistic == pytest.approx(1 / widened**2)


@pytest.mark.parametrize("nobs", [300, 3000])
def test_the_automatic_bandwidth_is_that_of_andrews(nobs):
    """His (6.2) and (6.4), for one series and Bartlett's weights."""
    y = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=nobs))
    rho = sm.tsa.acf(y, nlags=1)[1]
    lags = int(1.1447 * (4 * rho**2 / ((1 - rho) ** 2 * (1 + rho) ** 2) * nobs) ** (1 / 3))
    expected = sm.OLS(y, np.ones(nobs)).fit(cov_type="HAC", cov_kwds={"maxlags": lags}).conf_int()
    model = formula("E[y] == mu", {"y": y}, bounds={"mu": FREE})
    results = model.fit(guard=False, cov_type="HAC", cov_kwds={"prewhiten": False})
    assert_allclose(results.conf_int(), expected, atol=1e-5)
