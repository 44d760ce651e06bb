"""The draws have the covariance that they should, however they are made and read."""

import numpy as np
import pandas as pd
import pytest
from designs import FREE, formula
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from momineq.numerics import base
from momineq.resampling import draws as draws_module
from momineq.resampling import weights as weights_module
from momineq.resampling.weights import Gaussian, Multinomial, Subsample

COVARIANCES = {"robust": None, "cluster": {"groups": "g"}, "HAC": {"maxlags": 6}}
POINT = np.array([[0.3]])


def model(nobs, rounded=False):
    noise = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(2, nobs)))
    data = pd.DataFrame({"x": noise[0] + 1, "y": noise.sum(axis=0), "g": np.arange(nobs) // 8})
    return formula(
        "E[a * x] <= E[y]; E[x] >= a", data.round() if rounded else data, bounds={"a": FREE}
    )


@pytest.mark.parametrize(("nobs", "rounded"), [(600, False), (600, True), (2500, False)])
@pytest.mark.parametrize("cov_type", COVARIANCES)
@pytest.mark.parametrize("method", ["mr", "rsw"])
def test_draws_have_the_estimated_covariance(method, cov_type, nobs, rounded):
    results = model(nobs, rounded).fit(
        method, cov_type=cov_type, cov_kwds=COVARIANCES[cov_type], n_draws=8000, rng=0
    )
    drawn = results._method.draws.at(POINT)
    cov = results._method.problem.covariance.matrix(POINT)[0]
    error = np.sqrt(np.diag(cov))
    assert_allclose(
        np.cov(drawn.deviation[:, 0]), cov / np.outer(error, error), atol=4 * np.sqrt(2 / 8000)
    )
    assert_allclose(drawn.deviation.mean(axis=2), 0, atol=4 / np.sqrt(8000))
    if drawn.ratio is not None:
        assert_allclose((drawn.ratio**-2).mean(axis=2), 1, atol=0.03)  # the bias is 1 / units


@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_subsamples_have_t_values_of_about_unit_variance(cov_type):
    results = model(20_000).fit(
        "subsampling", cov_type=cov_type, cov_kwds=COVARIANCES[cov_type], rng=0
    )
    drawn = results._method.draws.at(POINT)
    # A series has only n^(1/3) = 27 separate stretches, and its variance has their sampling error.
    tolerance = 3 * np.sqrt(2 / (27 if cov_type == "HAC" else 1000)) + 0.08
    assert_allclose((drawn.deviation * drawn.ratio).var(axis=2), 1, atol=tolerance)


@pytest.mark.parametrize("cov_type", COVARIANCES)
@pytest.mark.parametrize("method", ["mr", "rsw", "subsampling"])
def test_compiled_draws_equal_those_from_the_rows(method, cov_type, monkeypatch):
    monkeypatch.setattr(base.chunks, "__defaults__", (3000,))
    monkeypatch.setattr(weights_module, "_KEPT", 0)
    points = np.array([[0.3], [-2.0], [5.0]])
    found = []
    for limit in (10**9, 0):
        monkeypatch.setattr(draws_module, "_COMPILED", limit)
        draws = (
            model(600, True)
            .fit(method, cov_type=cov_type, cov_kwds=COVARIANCES[cov_type], n_draws=100, rng=0)
            ._method.draws
        )
        every = draws.at(points)
        some = draws.paired(points, np.array([7, 0, 99]))
        assert_allclose(every.deviation[:, [0, 1, 2], [7, 0, 99]], some.deviation, atol=1e-10)
        found.append([type(getattr(draws, "_rest", draws)), *every, *some])
    assert found[0][0] is not found[1][0]
    for compiled, general in zip(found[0][1:], found[1][1:], strict=True):
        assert compiled is general is None or np.allclose(compiled, general, atol=1e-9)


@pytest.mark.parametrize("kind", [Gaussian, Multinomial, Subsample])
@pytest.mark.parametrize("most", [1, 3, 40])
def test_weights_do_not_depend_on_how_they_are_read(kind, most, monkeypatch):
    monkeypatch.setattr(base.chunks, "__defaults__", (20_000,))
    multiplicity = np.random.default_rng(0).integers(1, most + 1, 50) * 1.0
    whole = kind(multiplicity, 2000, 1, 20).columns(0, 50)
    monkeypatch.setattr(weights_module, "_KEPT", 0)
    again = kind(multiplicity, 2000, 1, 20)
    assert_array_equal(
        np.hstack([again.columns(33, 50), again.columns(0, 33)]), np.roll(whole, 17, axis=1)
    )
    assert not np.array_equal(whole[:, :10], whole[:, 10:20])
    if kind is not Gaussian:
        expected = 20 * multiplicity / multiplicity.sum()
        assert (whole.sum(axis=1) == 20).all()
        assert (np.abs(whole.mean(axis=0) - expected) < 4.5 * np.sqrt(expected / 2000)).all()


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_derivatives_of_draws_equal_central_differences(offset):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, 300)
    low = offset + x + rng.normal(size=300)
    fitted = formula("interval(lo, hi) ~ x", {"x": x, "lo": low, "hi": low + rng.random(300)})
    method = fitted.fit("mr", n_draws=50, rng=0)._method
    points = rng.normal([offset, 1], 1, (4, 2))
    which = np.array([3, 0, 49, 3])
    above, below = (
        np.array(
            [
                method.penalised()._shifted(method.draws.paired(points + h, which))
                for h in step * np.eye(2)
            ]
        )
        for step in (1e-3, -1e-3)
    )
    found = method.draws.derivatives(points, which, method.kappa)
    assert_allclose(found, (above - below).T / 2e-3, atol=1e-4)


def test_a_huge_sample_draws_from_the_normal_limit_unless_few_rows_hold_the_variance():
    y = np.random.default_rng(0).normal(size=200_000)
    results = formula("E[y] <= mu", {"y": y}, bounds={"mu": (-1, 1)}).fit(
        "rsw", rng=0, n_draws=4000
    )
    reach = (y.mean() - results.conf_int().iloc[0, 0]) / y.std() * np.sqrt(len(y))
    assert reach == pytest.approx(1.695, abs=0.1)  # the level is 0.045
    assert "normal limit" in " ".join(str(results.summary()).split())
    y[0] = 100
    results = formula("E[y] <= mu", {"y": y}, bounds={"mu": (-1, 1)}).fit("rsw", rng=0, n_draws=20)
    assert "normal limit" not in str(results.summary())


@pytest.mark.parametrize(
    ("weights", "offset"), [({}, 1e3), ({}, 1e7), ({"weights": "w"}, 0), ({"freq_weights": "w"}, 0)]
)
@pytest.mark.parametrize("method", ["rsw", "subsampling"])
def test_draws_of_many_regressors_equal_those_from_the_rows(method, weights, offset, monkeypatch):
    monkeypatch.setattr(base.chunks, "__defaults__", (50_000,))
    rng = np.random.default_rng(0)
    found = []
    data = pd.DataFrame(rng.integers(0, 2, (500, 10))).add_prefix("x")
    text = "interval(lo, hi) ~ " + " + ".join(data)
    y = rng.integers(0, 2, 500) + offset
    data = data.assign(lo=y, hi=y + 1 + data.x0 * (y > offset), w=rng.integers(1, 3, 500))
    points = rng.normal(size=(3, 11)) + offset * np.eye(11)[0]
    for limit in (10**9, 0):
        monkeypatch.setattr(draws_module, "_COMPILED", limit)
        model = formula(text, data, estimand="conditional_mean", **weights)
        found.append(model.fit(method, n_draws=100, rng=0)._method.draws.at(points))
    for compiled, general in zip(*found, strict=True):
        assert_allclose(compiled, general, atol=1e-7)
