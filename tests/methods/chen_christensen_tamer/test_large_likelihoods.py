"""Scores, starts, and procedure 2 for a vector."""

import numpy as np
import pytest
import statsmodels.api as sm
from conftest import shared_data
from designs import formula, missing_data_model
from numpy.testing import assert_allclose
from scipy.special import expit, log_expit
from scipy.stats import chi2
from trade_flows import arrays, loglike, trade_model

import momineq as mi


def logit(size, calls=None, wrong=1.0, vectorized=False):
    rng = np.random.default_rng(0)
    calls = [] if calls is None else calls
    x = rng.normal(size=(5000, size)) * np.geomspace(0.01, 100, size)
    y = rng.random(5000) < expit(x @ (0.2 / x.std(axis=0)))

    def value(theta, _):
        calls.append(1)
        return log_expit(theta @ x.T * (2 * y - 1))

    def score(theta, _):
        calls.append(1)
        return (y - expit(theta @ x.T))[..., None] * x * np.append(np.ones(size - 1), wrong)

    bounds = dict.fromkeys(map("b{}".format, range(size)), (-np.inf, np.inf))
    model = mi.LikelihoodModel(value, None, bounds=bounds, score=score, vectorized=vectorized)
    return model, sm.Logit(y, x).fit(disp=False)


@pytest.mark.parametrize(("size", "vectorized"), [(46, False), (3, False), (3, True)])
def test_a_logit_with_scores_matches_statsmodels(size, vectorized):
    calls = []
    model, known = logit(size, calls, vectorized=vectorized)
    calls.clear()
    results = model.fit(procedure=3)
    assert results.llf == pytest.approx(known.llf, abs=2e-3)
    ends = results.conf_int(params="b1").to_numpy()[0]
    assert_allclose(ends, known.conf_int()[1], atol=0.03 * known.bse[1])
    assert size == 3 or len(calls) <= 1000


def test_a_wrong_score_is_refused():
    with pytest.raises(mi.InputError, match="score does not match.*'b2'"):
        logit(3, wrong=1.05)
    with pytest.raises(mi.InputError, match="rows by parameters"):
        mi.LikelihoodModel(
            lambda t, x: -((x - t[0] - t[1]) ** 2),
            np.arange(30.0),
            bounds={"a": (0, 1), "b": (0, 1)},
            score=lambda t, x: x - t[0],
        )


def test_the_trade_flows():
    frame = shared_data("trade_1986.csv")
    points = shared_data("trade_points.csv").set_index("name")
    found = [loglike(point.to_numpy(), arrays(frame)).sum() for _, point in points.items()]
    assert_allclose(found, [-41466.678, -41462.505, -41441.323, -41482.038], atol=1e-3, rtol=0)
    calls = []
    results = trade_model(frame, points.index, calls).fit(procedure=3, start=points["published"])
    assert results.llf == pytest.approx(-41462.505, abs=5e-3)
    assert len(calls) <= 1000


def test_an_identified_pair_has_the_chi_squared_with_two_degrees_of_freedom():
    data = dict(zip("xyz", np.random.default_rng(0).normal(size=(3, 500)), strict=True))
    model = formula("E[x] == a; E[y] == b; E[z] == c", data, bounds=dict.fromkeys("abc", (-1, 1)))
    pair, joint = (
        model.fit("qlr_mc", rng=0, procedure=each).test("a = 0, b = 0") for each in (2, 1)
    )
    assert pair.critical_value == pytest.approx(chi2.ppf(0.95, 2), abs=0.6)  # 3 errors of 2,000
    assert joint.critical_value == pytest.approx(chi2.ppf(0.95, 3), abs=0.3)
    assert pair.statistic == joint.statistic


def test_a_pair_that_is_only_bounded():
    """Two samples bound two means. The worst corner of each set sums two squared normals."""
    data = dict(zip("xyz", np.random.default_rng(0).normal(size=(3, 500)), strict=True))
    text = "E[x] <= a <= E[x] + 1; E[y] <= b <= E[y] + 1; E[z] == c"
    results = formula(text, data, bounds=dict.fromkeys("abc", (-2, 2))).fit("qlr_mc", rng=0)
    test = results.test("a = 0, b = 0")
    assert test.critical_value == pytest.approx(chi2.ppf(0.95, 2), abs=0.6)
    assert any("Procedure 2" in note for note in test.notes)


def test_a_pair_of_a_likelihood_takes_procedure_2():
    results = missing_data_model([410, 395, 195]).fit(n_draws=300, rng=0)
    assert any("Procedure 2" in note for note in results.test("mu = 0.5, eta2 = 0.8").notes)
