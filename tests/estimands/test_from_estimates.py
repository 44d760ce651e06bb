"""Models that start from estimates and their covariance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import FREE, quick_fit
from numpy.testing import assert_allclose

import momineq as mi

build = mi.MomentInequalityModel.from_estimates
ESTIMATES = {"a": 1.0, "b": 4.0}
COV = np.array([[0.04, 0.01], [0.01, 0.09]])
BETWEEN = {"formula": "a <= mu <= b", "bounds": {"mu": FREE}}


@pytest.mark.parametrize("method", ["rcc", "mr", "rsw", "qlr_mc", "kms", "arp", "gms", "cck"])
def test_every_method_that_needs_only_a_normal_limit(method):
    model = build(estimates=ESTIMATES, cov=COV, nobs=500, **BETWEEN)
    results = quick_fit(model, method, **({} if method == "rcc" else {"n_draws": 4000}))
    reach = (results.conf_int().loc["mu"] - [1, 4]) / [-0.2, 0.3]
    assert_allclose(reach, 1.95 if method == "qlr_mc" else 1.66, atol=0.13)
    assert "500" in str(results.summary())


def test_methods_that_need_more_say_so(tmp_path):
    model = build(estimates=ESTIMATES, cov=COV, **BETWEEN)
    for method, message in [("mr", "nobs"), ("numboot", "nobs"), ("subsampling", "needs rows")]:
        with pytest.raises(mi.InputError, match=message):
            model.fit(method)
    with pytest.raises(mi.InputError, match="no cov_type"):
        model.fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    model.fit("mr", kappa=2, rng=0).save(tmp_path / "fit.json")
    assert "not given" in str(mi.load(tmp_path / "fit.json").summary())
    assert model.nobs is None
    assert model.moments({"mu": 0}).to_numpy().tolist() == [[1, -4]]


@pytest.mark.parametrize("text", ["mu == b / a", "log(mu / b) + log(a) == 0"])
def test_the_delta_method(text):
    gradient = np.array([-4.0, 1.0])
    bounds = {"mu": (1, 9)}
    ends = build(text, ESTIMATES, COV / 1e4, bounds=bounds).fit().conf_int().loc["mu"]
    assert_allclose(
        ends - 4, np.array([-1.96, 1.96]) * np.sqrt(gradient @ COV @ gradient) / 100, rtol=3e-3
    )


def test_a_kink_beside_the_estimates_warns():
    with pytest.warns(mi.MomineqWarning, match="delta method is unreliable"):
        build("mu <= abs(a - 1.01)", ESTIMATES, COV, bounds={"mu": FREE})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("package", ["statsmodels", "linearmodels", "pyfixest"])
def test_fitted_results_give_their_own_interval(package):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["y", "x", "w"])
    known = smf.ols("y ~ x * w", data).fit(cov_type="HC1")
    results = known
    if package == "linearmodels":
        results = (
            pytest.importorskip(package)
            .IV2SLS.from_formula("y ~ 1 + x * w", data)
            .fit(debiased=True)
        )
    elif package == "pyfixest":
        results = pytest.importorskip(package).feols("y ~ x * w", data, vcov="HC1")
    model = build("mu == x:w", results, bounds={"mu": FREE})
    own = results.confint() if package == "pyfixest" else results.conf_int()
    assert_allclose(model.fit().conf_int(), own.iloc[[-1]], rtol=1e-5)
    normal = build("mu == x:w", results, bounds={"mu": FREE}, df=np.inf)
    assert_allclose(normal.fit().conf_int(), known.conf_int().iloc[[-1]], rtol=1e-5)
    assert model.nobs == 300


def test_labels_singular_and_rounded_covariances():
    cov = pd.DataFrame(np.pad(COV, (0, 1), constant_values=np.nan), [*"abc"], [*"abc"]).iloc[
        ::-1, [1, 2, 0]
    ]
    ends = build(estimates=pd.Series(ESTIMATES)[::-1], cov=cov, **BETWEEN).fit().conf_int()
    assert_allclose(ends, [[1 - 1.645 * 0.2, 4 + 1.645 * 0.3]], atol=1e-4)
    one = np.outer(*[[0.2979, 0.20033]] * 2).round(4)
    assert np.linalg.eigvalsh(one)[0] < 0
    ends = build(estimates=ESTIMATES, cov=one, **BETWEEN).fit().conf_int()
    assert_allclose(ends, [[1 - 1.645 * 0.2979, 4 + 1.645 * 0.20033]], atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "E[a] <= mu"}, "no E"),
        ({"formula": "c <= mu"}, "'c' is not a label"),
        ({"formula": "0 <= mu"}, "uses no estimate"),
        ({"formula": "log(-a) <= mu"}, "not finite at the estimates"),
        ({"cov": None}, "cov is needed"),
        ({"cov": np.eye(3)}, "2 by 2"),
        ({"cov": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"cov": pd.DataFrame(COV, [*"ac"], [*"ac"])}, "lacks the label 'b'"),
        ({"estimates": pd.Series([1.0, 2.0], [*"aa"])}, "repeated labels"),
        ({"estimates": {"a": np.nan, "b": 1}}, "'a' is missing"),
        ({"estimates": "a"}, "must be a Series"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(mi.InputError, match=message):
        build(**{"estimates": ESTIMATES, "cov": COV} | BETWEEN | changes)
