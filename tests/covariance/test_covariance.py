"""Every covariance against its textbook formula, on both ways of evaluating the moments."""

import literal_cox_shi as literal
import numpy as np
import pandas as pd
import pytest
from designs import FREE, brackets, formula
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import S_crosssection, S_hac_simple

import momineq as mi
from momineq.moments.general import GeneralMoments
from momineq.moments.separable import SeparableMoments
from momineq.numerics import base

POINT = np.array([0.7, 1.4])
BOUNDS = {"a": FREE, "b": (0.1, 5)}


def covariance(results, point):
    found = results._method.problem.covariance
    matrix = found.matrix(point[None])[0]
    assert_allclose(found.variance(point[None])[0], np.diag(matrix), rtol=1e-9)
    return matrix


@pytest.fixture(params=[False, True], ids=["whole", "in small chunks"])
def chunked(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(base.chunks, "__defaults__", (50,))


@pytest.mark.parametrize("rounded", [False, True], ids=["distinct rows", "repeated rows"])
@pytest.mark.parametrize("cov_type", ["robust", "cluster", "HAC"])
@pytest.mark.parametrize(
    ("term", "kind"), [("b * x", SeparableMoments), ("log(exp(b * x))", GeneralMoments)]
)
def test_unconditional(term, kind, cov_type, rounded, chunked):
    data = brackets().round() if rounded else brackets()
    model = formula(f"E[lo - {term}] <= a <= E[hi * d]", data, bounds=BOUNDS)
    assert isinstance(model._estimand.system.specification.moments, kind)
    rows = np.column_stack([data.lo - POINT[1] * data.x - POINT[0], POINT[0] - data.hi * data.d])
    rows -= rows.mean(axis=0)
    options, expected = {
        "robust": (None, rows.T @ rows),
        "cluster": (
            {"groups": "g", "use_correction": False},
            S_crosssection(rows, data.g.to_numpy().astype(int)),
        ),
        "HAC": ({"maxlags": 5}, S_hac_simple(rows, nlags=5)),
    }[cov_type]
    found = covariance(model.fit(cov_type=cov_type, cov_kwds=options, guard=False), POINT)
    assert_allclose(found, expected / len(data) ** 2, rtol=1e-9)


def residuals(values, regressors):
    regressors = np.column_stack([np.ones(len(values)), regressors])
    return values - regressors @ np.linalg.lstsq(regressors, values)[0]


def indicators(model, size):
    """Read each row's cells off the moments, at a point where none of them is zero."""
    return (model.moments([1e6] + [0] * (size - 1)).to_numpy() != 0)[
        :, : len(model.moment_names) // 2
    ] * 1.0


@pytest.mark.parametrize("instruments", ["continuous", "ties", "many binary", "lines", "slanted"])
def test_nearest_neighbours(instruments, chunked):
    rng = np.random.default_rng(0)
    z = {
        "continuous": rng.normal(size=(450, 2)) @ [[1, 0.8], [0, 30]],
        "ties": rng.integers(0, 25, (450, 2)) * 1.0,
        "many binary": rng.integers(0, 2, (600, 9)) * 1.0,
        "lines": np.column_stack([rng.integers(0, 2, 450), rng.normal(size=450).round(2)]),
        "slanted": np.column_stack([rng.poisson(3, 450), rng.normal(size=450)]) @ [[1, 9], [0, 1]],
    }[instruments]
    names = [f"z{j}" for j in range(z.shape[1])]
    data = pd.DataFrame(z, columns=names).assign(
        x=lambda f: f.z1 / f.z1.std() + rng.normal(size=len(f))
    )
    data["lo"] = data.x + data.z0 + rng.normal(size=len(data))
    data["hi"] = data.lo + rng.random(len(data))
    model = formula(
        f"interval(lo, hi) ~ x + z0 | {' + '.join(names)}", data, estimand="conditional_mean"
    )
    noise = np.column_stack([data.lo - 0.8 * data.x, 0.8 * data.x - data.hi])
    expected = literal.matched_variance(residuals(noise, data.z0), indicators(model, 3), z)
    assert_allclose(
        covariance(model.fit(guard=False), np.array([5.0, 0.8, -3.0])),
        expected,
        rtol=1e-8,
        atol=1e-15,
    )


@pytest.mark.parametrize("cov_type", ["cluster", "HAC"])
def test_conditional_sums_use_residuals_centred_in_their_cell(cov_type, chunked):
    data = brackets()
    model = formula("interval(lo, hi) ~ x", data, cells=3)
    cells = indicators(model, 2)
    noise = residuals(np.column_stack([data.lo, -data.hi]), data.x)
    rows = np.hstack(
        [cells * (side[:, None] - side @ cells / cells.sum(axis=0)) for side in noise.T]
    )
    options, expected = (
        ({"groups": data.g, "use_correction": False}, S_crosssection(rows, data.g.to_numpy()))
        if cov_type == "cluster"
        else ({"maxlags": 3}, S_hac_simple(rows, nlags=3))
    )
    found = covariance(model.fit(cov_type=cov_type, cov_kwds=options, guard=False), POINT)
    assert_allclose(found, expected / len(data) ** 2, rtol=1e-8, atol=1e-15)


def test_general_moments_have_the_same_conditional_covariance():
    data = brackets()
    bounds = {"a": FREE, "b": (-5, 5)}
    models = [
        formula(f"E[lo - {term} | x] <= a * x <= E[hi - {term} | x]", data, bounds=bounds)
        for term in ("b * d", "log(exp(b * d))")
    ]
    assert_allclose(*(covariance(model.fit(), POINT) for model in models), rtol=1e-8, atol=1e-15)


def test_different_instruments_use_the_ordinary_variance():
    data = brackets()
    model = formula("E[lo | d] <= a <= E[hi]", data, bounds={"a": FREE})
    expected = literal.ordinary_variance(model.moments([1.0]).to_numpy())
    assert_allclose(covariance(model.fit(), np.array([1.0])), expected)


def test_three_ways_to_state_a_model_agree():
    data = brackets()
    bounds = {"Intercept": FREE, "d": FREE}

    def moments(theta, frame):
        fitted = theta[0] + theta[1] * frame["d"]
        d = frame["d"]
        return np.column_stack(
            [
                side * cell
                for side in (frame["lo"] - fitted, fitted - frame["hi"])
                for cell in (1 - d, d)
            ]
        )

    def all_at_once(thetas, frame):
        return np.stack([moments(theta, frame) for theta in thetas])

    renamed = data.rename(columns={"d": "z"})
    regression = formula("interval(lo, hi) ~ d", data)
    conditional = formula("E[lo | z] <= Intercept + d * z <= E[hi | z]", renamed, bounds=bounds)
    spelled_out = formula(
        "f = Intercept + d * z; E[(lo - f) * (1 - z)] <= 0; E[(lo - f) * z] <= 0\n"
        "E[(f - hi) * (1 - z)] <= 0; E[(f - hi) * z] <= 0",
        renamed,
        bounds=bounds,
    )
    functions = [
        mi.MomentInequalityModel(moments, data, bounds=bounds, relation="<=", linear=True),
        mi.MomentInequalityModel(
            lambda t, f: -moments(t, f),
            dict(data.items()),
            bounds=bounds,
            relation=">=",
            linear=True,
        ),
        mi.MomentInequalityModel(
            all_at_once,
            {k: v.to_numpy() for k, v in data.items()},
            bounds=bounds,
            relation="<=",
            vectorized=True,
        ),
    ]
    for model in [regression, conditional, spelled_out, *functions]:
        sign = -1 if model.relations[0] == ">=" else 1
        assert_allclose(sign * model.moments(POINT), moments(POINT, data), atol=1e-12)

    assert_allclose(regression.fit().summary_frame(), conditional.fit().summary_frame(), atol=1e-6)
    points = np.random.default_rng(0).normal([1, 2], 0.5, (50, 2))
    expected = spelled_out.fit()
    for model in functions:
        results = model.fit(progress=False)
        pd.testing.assert_frame_equal(
            results.test_points(points), expected.test_points(points), atol=1e-8
        )
        assert_allclose(results.identified_set, regression.fit().identified_set, atol=1e-5)
        assert_allclose(results.conf_int(params=["d"]), expected.conf_int(params=["d"]), atol=1e-3)


@pytest.mark.parametrize("right", ["x", "x + d", "C(g % 9) + d"])
def test_small_cells_give_the_same_sums_one_at_a_time(right, chunked):
    results = formula(f"interval(lo, hi) ~ {right}", brackets(2000), estimand="conditional_mean")
    found = results.fit(progress=False, guard=False)._method.problem.covariance
    scores = np.concatenate(list(found.vce.scores(found.basis, found.layout)), axis=-1)
    expected = np.tensordot(scores, scores, (2, 2))
    assert_allclose(found.vce.products_by_cell(found.basis, found.layout), expected, atol=1e-12)


def test_means_over_many_small_cells():
    data = brackets(60_000).assign(
        cell=pd.Categorical(np.arange(60_000) % 50), w=np.arange(60_000) % 7 + 1.0
    )
    model = formula("E[lo | cell] <= a", data, bounds={"a": FREE}, weights="w")
    expected = (data.lo * data.w).groupby(np.arange(60_000) % 50).sum() / data.w.sum()
    found = model._estimand.system.specification.moments
    assert found.layout._sparse is not None
    assert_allclose(found.mean(np.zeros((1, 1)))[0], expected, rtol=1e-10)
