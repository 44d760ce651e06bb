"""What formulas become: expressions, moments, cells. Expected values are written out with NumPy."""

import numpy as np
import pytest
from designs import FREE, brackets, formula
from numpy.testing import assert_allclose
from scipy import special, stats

import momineq as mi

DATA = brackets(300).assign(town=["a#1", "b~2", "c"] * 100).rename(columns={"g": "my g"})
X = DATA["x"].to_numpy()
Y = DATA["y"].to_numpy()
D = DATA["d"].to_numpy()
MU = 0.3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2 ** -mu * y", -(X**2) + 2**-MU * Y),
        ("x - y - mu / 2 / 4 * 3", X - Y - MU / 8 * 3),
        ("2^3^2 * (x - mu) * (y + mu)", 512 * (X - MU) * (Y + MU)),
        ("(x - mu)^2", (X - MU) ** 2),
        ("0 < x <= mu + 1", (X > 0) & (X <= MU + 1)),
        (
            "(town == 'a#1') + (town != \"b~2\") * mu",
            (DATA["town"] == "a#1") + (DATA["town"] != "b~2") * MU,
        ),
        ("`my g` * mu", DATA["my g"] * MU),
        ("log(abs(x)) + exp(mu * y) + sqrt(mu)", np.log(np.abs(X)) + np.exp(MU * Y) + np.sqrt(MU)),
        ("minimum(x, y, mu) + maximum(x, 0)", np.minimum(np.minimum(X, Y), MU) + np.maximum(X, 0)),
        (
            "where(d, logistic(x - mu), normcdf(y))",
            np.where(D, special.expit(X - MU), special.ndtr(Y)),
        ),
        ("twice(x + mu)", 2 * (X + MU)),
    ],
)
def test_expressions(text, expected):
    model = formula(
        f"E[{text}] >= 0  # a ~ in a comment",
        DATA,
        bounds={"mu": (0, 1)},
        functions={"twice": lambda x: 2 * x},
    )
    assert model.relations == [">="]
    assert_allclose(model.moments([MU]).iloc[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("rho", [-0.9, 0, 0.4])
def test_bivariate_normal(rho):
    data = {"x": [0, 0, 1.2, -0.4, -2], "y": [0, -1, 0.3, 0, -1]}
    found = formula("E[bvncdf(x, y, r)] == 0", data, bounds={"r": (-1, 1)}).moments([rho])
    expected = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(
        np.transpose([*data.values()])
    )
    assert_allclose(found.iloc[:, 0], expected, atol=2e-5)  # SciPy's own tolerance


def test_conditional_statements_definitions_and_chains():
    model = formula(
        "line = mu + d\nE[x | d] <= line <= 2 * E[y > 0 | d]; E[y] == mu", DATA, bounds={"mu": FREE}
    )
    cells = np.column_stack([D == 0, D == 1])
    expected = [
        (X - MU - D)[:, None] * cells,
        (MU + D - 2 * (Y > 0))[:, None] * cells,
        (Y - MU)[:, None],
    ]
    assert_allclose(model.moments({"mu": MU}), np.hstack(expected), atol=1e-12)
    assert model.relations == ["<="] * 4 + ["=="]
    assert model.moment_names[1] == "E[x | d] <= line [d=1]"


def test_a_statement_without_data_is_exact():
    results = formula("E[lo] <= mu; 2 * mu <= 9", DATA, bounds={"mu": FREE}).fit()
    assert results.conf_int().loc["mu", "upper"] == 4.5


def test_regression_terms_and_the_callers_variables():
    shift = 3.0
    model = formula(
        "interval(lo - shift, hi) ~ C(town) + np.exp(x) - 1 | town + d", DATA, subset=DATA["x"] < 2
    )
    kept = DATA[DATA["x"] < 2]
    assert model.param_names == ["C(town)[a#1]", "C(town)[b~2]", "C(town)[c]", "np.exp(x)"]
    fitted = kept["town"].map({"a#1": 1, "b~2": 2, "c": 3}) + 4 * np.exp(kept["x"])
    moments = model.moments([1, 2, 3, 4])
    assert_allclose(moments.iloc[:, :6].sum(axis=1), kept["lo"] - shift - fitted)
    assert_allclose(moments.iloc[:, 6:].sum(axis=1), fitted - kept["hi"])
    assert moments.index.equals(kept.index)


def cell_sizes(instruments, **arguments):
    data = {f"z{j}": column for j, column in enumerate(instruments)}
    data["y"] = np.random.default_rng(0).normal(size=len(instruments[0]))
    model = formula(
        f"E[y | {', '.join(list(data)[:-1])}] <= mu", data, bounds={"mu": FREE}, **arguments
    )
    return (model.moments([100]) != 0).sum().tolist()


def test_cells():
    rng = np.random.default_rng(1)
    x = rng.normal(size=1000)
    binary = rng.integers(0, 2, (10, 1000))
    assert cell_sizes([x]) == [100] * 10  # the cube root of the rows
    assert cell_sizes([x], cells=4) == [250] * 4
    assert cell_sizes([x], cells=np.arange(1000) < 300) == [700, 300]
    assert cell_sizes(binary[:2]) == np.bincount(2 * binary[0] + binary[1]).tolist()
    assert len(cell_sizes([x, binary[0]])) == 10
    assert cell_sizes(binary) == [count for each in binary for count in np.bincount(each)]
    rare = np.repeat(["a", "b", "c", "d", "e"], [500, 476, 8, 8, 8])
    assert cell_sizes([rare]) == [500, 476, 24]


def test_datasets():
    income = mi.datasets.anes_income.load_pandas().data
    assert len(income) == 944
    assert (np.isinf(income["income_hi"]) == (income["income_lo"] == 105)).all()
    assert mi.datasets.airline_entry.load_pandas().data["markets"].sum() == 7882


@pytest.mark.parametrize(
    ("simulate", "text", "name", "expected"),
    [
        (
            mi.datasets.simulate_market_shares,
            "interval(lo, hi) ~ x + w1 | ze + w1",
            "x",
            [-1.203, -0.757],
        ),
        (
            mi.datasets.simulate_missing_outcome,
            "E[y * d] <= mu <= E[y * d + 1 - d]",
            "mu",
            [0.4, 0.6],
        ),
    ],
)
def test_simulators_have_the_papers_identified_sets(simulate, text, name, expected):
    """With 400,000 rows an end has a standard error of at most 0.01."""
    results = formula(text, simulate(400_000, rng=0), bounds={name: FREE}).fit(progress=False)
    assert_allclose(results.identified_set.loc[name], expected, atol=0.03 if name == "x" else 0.003)


@pytest.mark.parametrize("rho", [-0.95, -0.85, -0.8, 0.2, 0.6, 0.92])
def test_several_bvncdf_on_repeated_rows(rho):
    x = np.arange(12) % 3 - 1.0
    y = np.arange(12.0)
    text = "E[y * bvncdf(x, r, r) + bvncdf(-x, bvncdf(r, 0.3, r), r) + bvncdf(r, x, r)] == 0"
    cdf = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf
    expected = (y + 1) * cdf(np.c_[x, rho + 0 * x]) + cdf(np.c_[-x, cdf([rho, 0.3]) + 0 * x])
    found = formula(text, {"x": x, "y": y}, bounds={"r": (-1, 1)}).moments([rho])
    assert_allclose(found.iloc[:, 0], expected, atol=1e-9)
