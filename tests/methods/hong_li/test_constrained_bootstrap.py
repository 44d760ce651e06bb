import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

import momineq as mi

NOBS = 625
DRAWS = 40_000
ROOM = 3 * np.sqrt(0.025 * 0.975 / DRAWS) / 0.058  # three errors of a normal's 97.5% quantile
NEAR = "near the boundary.*from_estimates with constraints"


def mean_of(estimate, **options):
    given = {"constraints": ["mu >= 0"], "nobs": NOBS, "n_draws": DRAWS, "rng": 0} | options
    return mi.constrained_bootstrap({"mu": estimate}, [[1.0]], **given)


@pytest.mark.parametrize("estimate", [-1.0, 0.0, 0.5, 3.0, 8.0])
def test_a_nonnegative_mean(estimate):
    """In standard errors a draw is max(Z, -estimate / n^(1/4))."""
    with pytest.warns(mi.MomineqWarning, match=NEAR):
        results = mean_of(estimate)
    centre = max(estimate, 0)
    assert results.params["mu"] == pytest.approx(centre, abs=1e-9)
    assert_allclose(
        results.conf_int().iloc[0], [centre - 1.96, centre + min(1.96, centre / 5)], atol=ROOM
    )


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 2)) @ [[1, 0.6], [0, 1]], columns=["x", "w"])
    data["y"] = 2 * data.x + 2 * data.w + (1 + data.x**2) * rng.normal(size=400) / 2
    return smf.ols("y ~ x + w", data).fit(cov_type="HC1")


def test_far_from_the_constraints_it_is_the_usual_interval(fitted, tmp_path):
    results = mi.constrained_bootstrap(
        fitted, constraints=["x >= 0", "w >= 0"], n_draws=DRAWS, rng=0
    )
    assert_allclose(results.params, fitted.params)
    assert (
        ROOM * fitted.bse.to_numpy()
        > np.abs(results.conf_int().to_numpy() - fitted.conf_int().to_numpy()).T
    ).all()
    results.save(tmp_path / "fit.json")
    assert str(mi.load(tmp_path / "fit.json").summary()) == str(results.summary())


def test_the_hessian_gives_constrained_least_squares(fitted):
    x = fitted.model.exog
    y = fitted.model.endog
    cap = fitted.params["w"] - 0.05
    hessian = pd.DataFrame(x.T @ x, fitted.params.index, fitted.params.index).iloc[::-1, ::-1]
    with pytest.warns(mi.MomineqWarning, match=NEAR):
        results = mi.constrained_bootstrap(
            fitted, constraints=[f"w <= {cap}"], hessian=hessian, rng=0
        )
    expected = optimize.lsq_linear(x, y, (-np.inf, [np.inf, np.inf, cap]), method="bvls").x
    assert_allclose(results.params, expected, atol=1e-8)


def test_an_order_pools_the_violators_and_an_equality_does_not_warn():
    given = {"a": 1.2, "b": 1.0, "c": 3.0}, 0.04 * np.eye(3)
    with pytest.warns(mi.MomineqWarning, match=NEAR):
        ordered = mi.constrained_bootstrap(*given, constraints=["a <= b <= c"], nobs=99, rng=0)
    assert_allclose(ordered.params, [1.1, 1.1, 3.0])
    equal = mi.constrained_bootstrap(*given, constraints=["a == b"], nobs=99, n_draws=DRAWS, rng=0)
    assert_allclose(
        equal.conf_int().loc["a"], 1.1 + np.sqrt(0.02) * np.array([-1.96, 1.96]), atol=ROOM * 0.15
    )


def test_a_constraint_that_the_data_reject_warns():
    with pytest.warns(mi.MomineqWarning, match="violate 'mu == 0'"):
        mean_of(5.0, constraints=["mu == 0"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": ["mu**2 <= 1"]}, "not linear"),
        ({"constraints": []}, "empty"),
        ({"constraints": ["mu >= 1", "mu <= 0"]}, "No value"),
        ({"constraints": ["nu >= 1"]}, "'nu' is not a parameter"),
        ({"nobs": None}, "Pass `nobs`"),
        ({"hessian": [[-1.0]]}, "positive definite"),
        ({"hessian": np.eye(2)}, "hessian must be a 1 by 1"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(mi.InputError, match=message):
        mean_of(1.0, **options)
