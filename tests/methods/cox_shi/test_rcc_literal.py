"""The package against the literal implementation, on seeded random problems."""

import literal_cox_shi as literal
import numpy as np
import pandas as pd
import pytest
from designs import FREE, brackets, formula
from numpy.testing import assert_allclose

import momineq as mi
from momineq.numerics.solvers import cone

KINDS = [
    "regular",
    "singular",
    "degenerate",
    "nuisance",
    "singular nuisance",
    "degenerate nuisance",
]


def random_problem(kind, rng):
    size = rng.integers(2, 5)
    root = rng.normal(size=(size, size - ("singular" in kind)))
    A = rng.normal(size=(rng.integers(3, 7), size))
    b = rng.random(len(A))
    C = rng.normal(size=(len(A), rng.integers(1, 3)))
    if "degenerate" in kind:
        # Small whole numbers through one point give repeated, opposite, redundant and zero rows.
        A = rng.integers(-1, 2, A.shape) * 1.0
        C = rng.integers(-1, 2, C.shape) * 1.0
        A[-1] = -A[0]
        C[-1] = -C[0] * rng.integers(0, 2)
        b = b * (rng.random(len(b)) < 0.2)
    return 1.5 * rng.normal(size=size), root @ root.T, A, b, C if "nuisance" in kind else None


def assert_agrees(test, expected):
    statistic, rank, pvalue = expected
    assert test.statistic == pytest.approx(statistic, rel=1e-6, abs=1e-7)
    assert test.df == rank
    assert test.pvalue == pytest.approx(pvalue, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_normal_means(kind, refine):
    rng = np.random.default_rng(KINDS.index(kind))
    ranks = set()
    for _ in range(150):
        problem = random_problem(kind, rng)
        expected = literal.chi2_test(*problem, refine=refine)
        assert_agrees(mi.conditional_chi2_test(*problem, refine=refine), expected)
        ranks.add(expected[1])
    assert ranks >= {0, 1, 2}


@pytest.mark.parametrize("width", ["random", "constant", "zero"])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:The model's misfit")
def test_interval_regression(seed, width):
    rng = np.random.default_rng(seed)
    z, w = rng.integers(0, 2, (2, 300))
    x = z + rng.normal(size=300)
    y = x - w + rng.normal(size=300)
    half = {"random": 0.4 * rng.random((2, 300)), "constant": [0.2, 0.2], "zero": [0, 0]}[width]
    data = pd.DataFrame({"lo": y - half[0], "hi": y + half[1], "x": x, "z": z, "w": w})
    results = formula("interval(lo, hi) ~ x + w | z + w", data, estimand="conditional_mean").fit(
        guard=False
    )
    for value in np.linspace(0, 2, 9):
        expected = literal.interval_regression_test(
            y - half[0], y + half[1], x, np.column_stack([np.ones(300), w]), 2 * z + w, value
        )
        assert_agrees(results.test({"x": value}), expected)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The model's misfit")
def test_batches_of_points_with_a_moving_variance(seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(1, 1, (200, 5))

    def moments(t, x):
        return np.column_stack(
            [
                x[:, 0] * t[0] - x[:, 1],
                np.exp(t[1] * x[:, 2] / 3) - 1.5,
                x[:, 3] - t[0] - t[1] ** 2,
                x[:, 4] - t[1],
            ]
        )

    model = mi.MomentInequalityModel(
        moments,
        data,
        bounds={"a": (-2, 2), "b": (-2, 2)},
        relation=["<=", "<=", "<=", "==" if seed % 2 else ">="],
    )
    A = np.vstack([np.eye(4)[:3], -np.eye(4)[3:], np.eye(4)[3:]])[: 4 + seed % 2]
    points = rng.normal([0.8, 0.9], 0.2, (60, 2))
    for point, row in zip(
        points, model.fit(guard=False).test_points(points).itertuples(), strict=True
    ):
        rows = moments(point, data)
        assert_agrees(row, literal.chi2_test(rows.mean(axis=0), literal.ordinary_variance(rows), A))


@pytest.mark.parametrize("hypothesis", ["d <= 0.5", "d >= 3.2", "Intercept + d = 3.6", "d = 2.9"])
def test_bounds_and_hypotheses_are_rows_without_noise(hypothesis):
    data = brackets()
    cells = np.column_stack([1 - data.d, data.d]) * 1.0
    rows = np.hstack([data[["lo"]].to_numpy() * cells, -data[["hi"]].to_numpy() * cells])
    slopes = cells.T @ np.column_stack([np.ones(len(data)), data.d]) / len(data)
    # Each extra row (c, b) says -c @ delta <= b. The first is the bound on the intercept.
    extra = [
        ([1, 0], -0.7),
        *{
            "d <= 0.5": [([0, -1], 0.5)],
            "d >= 3.2": [([0, 1], -3.2)],
            "Intercept + d = 3.6": [([-1, -1], 3.6), ([1, 1], -3.6)],
            "d = 2.9": [([0, -1], 2.9), ([0, 1], -2.9)],
        }[hypothesis],
    ]
    expected = literal.chi2_test(
        rows.mean(axis=0),
        literal.discrete_variance(rows, data.d.to_numpy()),
        np.vstack([np.eye(4), np.zeros((len(extra), 4))]),
        np.array([0] * 4 + [b for _, b in extra]),
        np.vstack([slopes, -slopes, [c for c, _ in extra]]),
    )
    model = formula("interval(lo, hi) ~ d", data, bounds={"Intercept": (0.7, np.inf)})
    assert expected[0] > 0
    assert_agrees(model.fit().test(hypothesis), expected)


def test_a_free_slope_is_eliminated_without_instruments():
    data = pd.DataFrame(np.random.default_rng(3).normal(size=(200, 4)), columns=list("wxyz"))
    model = formula(
        "E[w] <= a + c; E[x] <= a - c; E[y * a] <= 2 * c; E[z] <= -c",
        data,
        bounds={"a": FREE, "c": FREE},
    )
    for a in (-0.3, -0.1, 0.02):
        rows = np.column_stack([data.w - a, data.x - a, data.y * a, data.z])
        expected = literal.chi2_test(
            rows.mean(axis=0), literal.ordinary_variance(rows), C=np.array([[1.0], [-1], [2], [-1]])
        )
        assert_agrees(model.fit(guard=False).test({"a": a}), expected)


@pytest.mark.parametrize("seed", range(10))
def test_vertices(seed):
    rng = np.random.default_rng(seed)
    C = rng.integers(-1, 2, (10, 3)) * 1.0 if seed % 2 else rng.normal(size=(10, 3))
    rays = cone.extreme_rays(C)
    expected = literal.vertices(C)
    found = np.unique(np.round(rays / rays.sum(axis=1, keepdims=True), 9), axis=0)
    assert len(rays) == len(expected)
    assert_allclose(found, np.unique(np.round(expected, 9), axis=0), atol=1e-8)


@pytest.mark.parametrize("seed", range(30))
def test_past_the_limit_on_vertices_the_refinement_is_bounded(seed, monkeypatch):
    """The p-value lies between those of the literal RCC and CC tests."""
    rng = np.random.default_rng(seed)
    C = rng.normal(size=(7, 1 + seed % 3))
    root = np.eye(7) + 0.3 * rng.normal(size=(7, 7))
    problem = (
        np.append([2.5] * (2 + seed % 3), -4 * rng.random(5 - seed % 3)),
        root @ root.T,
        None,
        None,
        C,
    )
    monkeypatch.setattr(cone, "MAX_RAYS", 1)
    test = mi.conditional_chi2_test(*problem)
    refined, plain = (literal.chi2_test(*problem, refine=each)[2] for each in (True, False))
    assert refined - 1e-9 <= test.pvalue <= plain + 1e-9
    assert all("too large to compute" in note for note in test.notes)


def test_the_bound_is_exact_when_the_other_inequalities_are_far(monkeypatch):
    monkeypatch.setattr(cone, "MAX_RAYS", 2)
    problem = np.array([2.0, 0.7, -30, -30]), np.eye(4), None, None, np.c_[[1.1, -1, 1, -1]]
    test = mi.conditional_chi2_test(*problem)
    assert_agrees(test, literal.chi2_test(*problem))
    assert "too large to compute" in test.notes[0]
