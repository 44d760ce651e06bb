"""Quantiles of bracketed outcomes."""

import numpy as np
import pytest
from designs import ANES, METHODS, clusters, formula, grid, panel, quick_fit
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import momineq as mi

UNCAPPED = mi.datasets.anes_income.load_pandas().data
MEDIAN_SET = [[37, 40], [10, 13], [-18, -15], [-20, -15]]
DATA = panel(400)
INF = np.inf


def test_anes_known_answers(tmp_path):
    median = formula(ANES, UNCAPPED, quantile=0.5).fit()
    assert median.method == "binomial"
    assert_array_equal(median.identified_set, MEDIAN_SET)
    assert_array_equal(median.conf_int(), [[30, 50], [0, 35], [-35, 0], [-35, 0]])
    top = formula(ANES, UNCAPPED, quantile=0.9).fit()
    assert_array_equal(top.conf_int(), [[60, 105], [0, INF], [-60, INF], [-70, 30]])
    median.save(tmp_path / "median.json")
    text = " ".join(str(mi.load(tmp_path / "median.json").summary()).split())
    assert "quantile 0.5" in text
    assert "cover all coefficients at once" in text


def test_anes_with_a_continuous_regressor():
    cells = UNCAPPED.college * 3 + np.digitize(UNCAPPED.age, [38, 54])
    results = formula(
        "interval(income_lo, income_hi) ~ college + age", UNCAPPED, quantile=0.5, cells=cells
    ).fit()
    assert_allclose(
        results.conf_int(params=["college", "age"]), [[11.87, 25.0], [-0.53, 0]], atol=6e-3
    )


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.75])
def test_one_exact_outcome_gets_the_sign_test(tau):
    results = formula("interval(y, y) ~ 1", DATA, quantile=tau).fit()
    assert_allclose(
        results.conf_int().iloc[0], stats.quantile_test(DATA.y, p=tau).confidence_interval()
    )
    value = DATA.y.quantile(tau) + 0.3
    assert results.test({"Intercept": value}).pvalue == pytest.approx(
        stats.quantile_test(DATA.y, q=value, p=tau).pvalue
    )


def literal_pvalue(data, line, cells, tau):
    counts = data.assign(reached=data.lo <= line, above=data.hi < line).groupby(cells)[
        ["reached", "above"]
    ]
    size = counts.size()
    counts = counts.sum()
    tail = min(
        stats.binom.cdf(counts.reached, size, tau).min(),
        stats.binom.sf(counts.above - 1, size, tau).min(),
    )
    return 1 - (1 - min(2 * tail, 1)) ** len(size)


@pytest.mark.parametrize("name", ["d", "w"])
def test_against_counting_on_a_grid(name):
    data = DATA.assign(
        lo=DATA.y - DATA.weight / 9,
        hi=(DATA.y + DATA.weight / 9).mask(DATA.y > 4, INF),
        cell=DATA[name] > 0,
    )
    results = formula(f"interval(lo, hi) ~ {name}", data, quantile=0.4, cells="cell").fit()
    found = results.conf_int()
    points = grid(
        **{each: np.linspace(low - 0.1, high + 0.1, 200) for each, (low, high) in found.iterrows()}
    )
    tested = results.test_points(points)
    for j in range(0, len(points), 997):
        line = points.iloc[j, 0] + points.iloc[j, 1] * data[name]
        assert tested.pvalue[j] == pytest.approx(literal_pvalue(data, line, "cell", 0.4), abs=1e-12)
    inside = (points[~tested.reject].agg(["min", "max"]).T.to_numpy() - found.to_numpy()) * [1, -1]
    assert ((inside >= 0) & (inside < 0.06)).all()
    for end, step in zip(found.loc[name], (-0.01, 0.01), strict=True):
        assert not results.test({name: end - step}).reject
        assert results.test({name: end + step}).reject
    value = found.loc[name, "upper"] - 0.1
    assert (
        results.test(f"{name} >= {value}").pvalue
        >= tested.pvalue[points[name] >= value].max() - 1e-12
    )


def test_functions_constraints_and_other_questions():
    results = formula(ANES, UNCAPPED, quantile=0.5).fit()
    assert_allclose(
        results.conf_int(params="exp(Intercept / 10)").iloc[0], np.exp([3, 5]), rtol=2e-3
    )
    assert results.test("Intercept ** 2 = 3600").reject
    assert not results.test("college / Intercept = 0.3").reject
    assert not results.spec_test().reject
    assert len(results.moment_table([38, 12, -16, -16])) == 12
    assert_array_equal(
        results.predict({"college": [0], "young": [0], "senior": [0]}), [[37, 40, 30, 50]]
    )
    cut = (
        formula(
            ANES,
            UNCAPPED,
            quantile=0.5,
            bounds={"college": (5, 20)},
            constraints=["young == senior"],
        )
        .fit()
        .conf_int()
    )
    assert cut.loc["college"].tolist() == [5, 20]
    assert_array_equal(cut.loc["young"], cut.loc["senior"])


def test_a_line_that_fits_nowhere_is_rejected():
    data = DATA.assign(k=DATA.firm % 3).eval("y = y + 20 * (k == 1)")
    results = formula("interval(y, y + 1) ~ k", data, quantile=0.5).fit()
    assert results.spec_test().reject
    with (
        pytest.warns(mi.MomineqWarning, match="specification"),
        pytest.warns(mi.EmptySetWarning),
        pytest.warns(mi.MomineqWarning, match="misfit"),
    ):
        assert "hold at no parameter value" in " ".join(results.notes)


def test_frequencies_and_units():
    expanded = DATA.loc[DATA.index.repeat(DATA["count"])]
    expected = formula("interval(lo, hi) ~ d + w", expanded, quantile=0.3).fit().conf_int()
    found = formula("interval(lo, hi) ~ d + w", DATA, quantile=0.3, freq_weights="count").fit()
    assert_allclose(found.conf_int(), expected, atol=1e-3)
    for scale in (1e-9, 1e9):
        scaled = formula(
            "interval(lo * scale, hi * scale) ~ d", DATA.assign(scale=scale), quantile=0.3
        )
        assert_frame_equal(
            scaled.fit().conf_int() / scale,
            formula("interval(lo, hi) ~ d", DATA, quantile=0.3).fit().conf_int(),
        )


def test_a_search_that_is_cut_short_stays_valid_and_says_so():
    model = formula("interval(lo, hi) ~ w + z1", DATA, quantile=0.5)
    (exact,) = model.fit().conf_set("w")
    model._estimand.lines.budget = 40
    results = model.fit()
    ((lower, upper),) = results.conf_set("w")
    assert lower < exact[0] < exact[1] < upper
    assert "stopped at its limit" in " ".join(str(results.summary()).split())


@pytest.mark.filterwarnings("ignore:.*(draws are|Inequalities tie|too flat)")
@pytest.mark.parametrize("method", METHODS)
def test_other_methods_take_the_same_moments(method):
    text = "interval(income_lo, income_hi) ~ college"
    model = formula(text, UNCAPPED, quantile=0.5)
    results = quick_fit(model, method)
    assert_frame_equal(results.identified_set, model.fit().identified_set)
    points = grid(Intercept=np.arange(20, 60.1, 2.5), college=np.arange(-10, 50.1, 2.5))
    accepted = points[~results.test_points(points).reject]
    found = results.conf_int()
    assert (found["lower"] <= results.identified_set["lower"]).all()
    if method in ("rcc", "rsw"):  # these project the test of whole vectors, to 0.002 s.e.
        assert (found["lower"] <= accepted.min() + 0.01).all()
        assert (found["upper"] >= accepted.max() - 0.01).all()
    assert_allclose(found, model.fit().conf_int(), atol=10)


@pytest.mark.parametrize(
    ("right", "built", "fitted", "cause"),
    [
        ("d", {"weights": "weight"}, {}, "sampling weights"),
        ("d", {}, clusters("firm"), "clusters"),
        ("x | z1", {}, {}, "instruments"),
    ],
)
def test_what_counting_cannot_serve_goes_to_rcc(right, built, fitted, cause):
    model = formula(f"interval(lo, hi) ~ {right}", DATA, quantile=0.5, **built)
    with pytest.raises(mi.InputError, match=f"'binomial' .*{cause}"):
        model.fit("binomial", **fitted)
    results = model.fit(progress=False, **fitted)
    lower, upper = results.conf_int().iloc[1]
    assert results.method == "rcc"
    assert -5 < lower < (right != "d") < upper < 5


@pytest.mark.parametrize(
    "options",
    [
        {"quantile": 50},
        {"quantile": 0.5, "absorb": "firm"},
        {"quantile": 0.5, "estimand": "best_linear"},
    ],
)
def test_mistakes(options):
    with pytest.raises(mi.InputError, match="quantile"):
        formula("interval(lo, hi) ~ d", DATA, **options)
    with pytest.raises(mi.InputError, match="with `quantile`"):
        formula("interval(lo, hi) ~ d", DATA).fit("binomial")
