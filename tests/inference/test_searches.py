"""An interval holds every value that its test accepts, and an identified set is the set."""

import numpy as np
import pytest
import treatment_bounds as treatment
from designs import METHODS, formula, quick_fit
from numpy.testing import assert_allclose
from small_models import TOLERANCE, compare

import momineq as mi
from momineq.numerics.base import NumericalFailure
from momineq.numerics.solvers.lp import LinearProgram

quietly = pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")


@pytest.mark.parametrize("seed", [*range(24), 197, 589, 662, 978])
def test_small_models_agree_with_brute_force(seed):
    missed, agrees = compare(seed, METHODS[seed % len(METHODS)])
    assert missed <= TOLERANCE
    assert agrees


@quietly
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bounds", [(-10, 10), (-1000, 50), (-np.inf, np.inf)])
def test_a_second_solution_that_fits_a_little_worse_is_kept(method, bounds):
    z, u = np.random.default_rng(0).normal(size=(2, 1000))
    data = {"z": 9 + z - z.mean(), "u": 0.015 + u - u.mean()}  # at b = -3 the second t is 0.95
    model = formula("E[z] == b**2; E[u] == 0.005 * b", data, bounds={"b": bounds})
    pieces = quick_fit(model, method).conf_set("b")
    assert_allclose(pieces, [[-3, -3], [3, 3]], atol=0.03)


def test_a_second_solution_of_a_nuisance_parameter_widens_the_interval():
    z, u = np.random.default_rng(0).normal(size=(2, 1000))
    data = {"z": 9 + z - z.mean(), "u": u - u.mean()}
    model = formula("E[z] == b**2; E[u] == a - b", data, bounds={"a": (-9, 9), "b": (-500, 9)})
    assert_allclose(model.fit().identified_set, [[-3, 3], [-3, 3]], atol=1e-5)
    assert_allclose(model.fit().conf_set("a"), [[-3, -3], [3, 3]], atol=0.1)


@pytest.mark.parametrize("top", [500, 1e6, np.inf])
@pytest.mark.parametrize("written", ["formula", "function"])
@pytest.mark.parametrize("edges", [[0, 5, 20, 250, np.inf], None])
def test_the_set_of_a_median_is_between_the_medians(top, written, edges):
    y = np.random.default_rng(0).lognormal(3.6, 1.5, 1501)
    j = np.searchsorted(edges or [0], y)
    lo, hi = np.take(edges, [j - 1, j]) if edges else (y.round(-1), y.round(-1))
    model = formula(
        "E[hi < m] <= 0.5; E[lo <= m] >= 0.5", {"lo": lo, "hi": hi}, bounds={"m": (0, top)}
    )
    if written == "function":
        model = mi.MomentInequalityModel(
            lambda m, _: np.c_[(hi < m) - 0.5, 0.5 - (lo <= m)],
            None,
            bounds={"m": (0, top)},
            relation="<=",
        )
    assert_allclose(model.fit().identified_set.loc["m"], [np.median(lo), np.median(hi)])


@quietly
def test_a_point_that_is_accepted_only_on_the_brackets_edges_is_in_the_interval():
    data = mi.datasets.anes_income.load_pandas().data
    text = """q = b0 + b1 * college + b2 * young + b3 * senior
              E[income_hi < q | college, young, senior] <= 0.5
              E[income_lo <= q | college, young, senior] >= 0.5"""
    bounds = {"b0": (0, 100)} | dict.fromkeys(["b1", "b2", "b3"], (-60, 60))
    results = formula(text, data.clip(upper=1e4), bounds=bounds).fit()
    assert not results.test({"b0": 45, "b1": 30, "b2": -25, "b3": -25}).reject
    assert results.conf_int(params="b1").loc["b1", "upper"] >= 30


@pytest.mark.parametrize("method", ["rcc", "mr"])
@pytest.mark.parametrize("size", [1e-5, 1e-12])
@pytest.mark.parametrize("level", [0.0, 1.5])
def test_a_moment_with_a_tiny_standard_error(method, size, level):
    lo, w = np.random.default_rng(0).normal([[1], [0]], 1, (2, 1000))
    data = {"lo": lo, "hi": lo + 1, "t": level + size * w}
    model = formula("E[lo] <= mu <= E[hi]; E[t] <= mu", data, bounds={"mu": (-np.inf, np.inf)})
    results = quick_fit(model, method)
    ends = np.array([max(lo.mean(), level), lo.mean() + 1])
    assert_allclose(results.identified_set.loc["mu"], ends, atol=1e-5)
    reach = 1.645 * lo.std() / np.sqrt(1000) * np.array([-1.0 * (level == 0), 1])
    assert_allclose(results.conf_int().loc["mu"], ends + reach, atol=0.015)
    assert results.spec_test().pvalue == 1


def test_a_shift_of_a_regressor_moves_no_slope():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 3, 600)
    w = rng.integers(0, 2, 600)
    lo = np.floor(1 + x + 0.5 * w + rng.normal(size=600))
    near, far = (
        quick_fit(
            formula("interval(lo, lo + 1) ~ x + w", {"lo": lo, "x": x + shift, "w": w}), "rsw"
        ).conf_int(params="w")
        for shift in (0, 1.7e9)
    )
    assert_allclose(near, far, atol=0.01 * np.ptp(near.to_numpy()))


@quietly
@pytest.mark.parametrize("method", ["mr", "numboot"])
def test_one_treated_cluster_bounds_nothing(method):
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(50), 20)
    data = {"g": g, "y": rng.normal(size=50)[g] + rng.normal(size=1000), "tr": 1 * (g == 0)}
    model = formula("interval(y - .05, y + .05) ~ tr", data)
    results = quick_fit(model, method, cov_type="cluster", cov_kwds={"groups": "g"})
    assert results.conf_set("tr") == [(-np.inf, np.inf)]


def test_rows_that_are_parallel_but_for_rounding():
    data = mi.datasets.simulate_market_shares(1000, controls=3, rng=2)
    results = formula("interval(lo, hi) ~ x + w1 + w2 | ze + w1 + w2", data).fit()
    lower, upper = results.conf_int(params="w1").loc["w1"]
    assert lower < -1 < upper  # the simulator's value


def test_the_sampler_takes_a_very_wide_set_and_eight_shares():
    rng = np.random.default_rng(1)
    y = rng.normal(size=500)
    v = rng.integers(0, 8, 1000)
    p = [f"p{j}" for j in range(8)]
    wide = formula("E[y] - 1e9 <= mu <= E[y] + 1e9", {"y": y}, bounds={"mu": (-np.inf, np.inf)})
    ends = quick_fit(wide, "qlr_mc").conf_int().loc["mu"] - y.mean()
    assert_allclose(ends + [1e9, -1e9], np.array([-1.96, 1.96]) * y.std() / 500**0.5, atol=0.02)
    text = f"E[v < 4] == {'+'.join(p[:4])}; E[v >= 4] == {'+'.join(p[4:])}"
    model = formula(
        text, {"v": v}, bounds=dict.fromkeys(p, (0, 1)), constraints=["+".join(p) + " == 1"]
    )
    ends = quick_fit(model, "qlr_mc").conf_int(params="p0").loc["p0"]
    assert_allclose(ends, [0, np.mean(v < 4) + 1.645 * 0.5 / 1000**0.5], atol=0.005)  # one-sided


def test_an_inequality_far_away_raises_the_critical_value(markets):
    a, d, x = (markets.filter(regex=f"^{name}_f").to_numpy() for name in ("a", "d", "dist"))
    x = x / 1000 if x.max() > 50 else x

    def moments(t, _):
        cost = np.where(np.arange(31) < 24, t[0] + t[1] * x, t[2] + t[3] * x)
        added = ((a - cost) * (1 - d) - 500 * d)[:, ~d.all(axis=0)]
        return np.hstack([added, (a + cost) * d - 500 * (1 - d)])

    bounds = {"t11": (-40, 100), "t12": (-20, 50), "t21": (-40, 100), "t22": (-20, 50)}
    model = mi.MomentInequalityModel(moments, None, bounds=bounds, relation="<=", linear=True)
    assert model.fit("cck", rng=0).conf_int(params="t11").loc["t11", "lower"] <= -16.46


def test_a_linear_program_takes_rows_of_any_size_and_refuses_nan():
    rows = np.array([[1e18, 0], [1e-14, 1e-14]])
    low = np.full(2, -np.inf)
    program = LinearProgram(rows, low, np.array([1e18, 3e-14]), np.zeros(2), np.full(2, 9.0))
    assert program.minimise(np.array([-2.0, -1.0]))[0] == pytest.approx(-4)
    with pytest.raises(NumericalFailure, match="refused"):
        LinearProgram(rows * np.nan, low, -low)


def worst_case(data):
    """Manski: an outcome that is not seen may be 0 or 1."""
    text = """E[y * x] <= m1 <= E[y * x + 1 - x]
              E[y * (1 - x)] <= m0 <= E[y * (1 - x) + x]
              ate == m1 - m0"""
    return formula(text, data, bounds={"ate": (-1, 1), "m0": (0, 1), "m1": (0, 1)})


def monotone_instrument(data):
    """Manski and Pepper: each mean outcome, treated or not, is no lower where z is 1."""
    share = data["z"].mean()  # taken as fixed by the design
    text = f"""m1 = m10 * (1 - z) + m11 * z
               m0 = m00 * (1 - z) + m01 * z
               E[y * x | z] <= m1 <= E[y * x + 1 - x | z]
               E[y * (1 - x) | z] <= m0 <= E[y * (1 - x) + x | z]
               ate == {1 - share} * (m10 - m00) + {share} * (m11 - m01)"""
    bounds = {"ate": (-1, 1)} | dict.fromkeys(["m00", "m01", "m10", "m11"], (0, 1))
    return formula(text, data, bounds=bounds, constraints=["m00 <= m01", "m10 <= m11"])


def test_worst_case_and_monotone_bounds_match_their_closed_forms():
    data = treatment.trial()
    edges = data.eval("lo1 = y * x\nhi1 = y * x + 1 - x\nlo0 = y * (1 - x)\nhi0 = y * (1 - x) + x")
    by_z = edges.groupby("z").mean()
    shares = data["z"].value_counts(normalize=True).sort_index()
    # Under monotonicity a lower bound holds at every higher z, and an upper at every lower.
    tight = shares @ by_z.filter(like="lo").cummax().join(by_z.filter(like="hi")[::-1].cummin())
    for model, m in [(worst_case, edges.mean()), (monotone_instrument, tight)]:
        found = model(data).fit().identified_set.loc["ate"]
        assert_allclose(found, [m.lo1 - m.hi0, m.hi1 - m.lo0], atol=1e-7)


def balke_pearl_lower(p):
    """Their closed form, with p[y, x, z] the share of (y, x) given z."""
    return max(
        each
        for a, b in [(p[..., 0], p[..., 1]), (p[..., 1], p[..., 0])]
        for each in [
            b[1, 1] + a[0, 0] - 1,
            a[1, 1] + a[0, 0] - 1,
            a[1, 1] - b[1, 1] - b[1, 0] - a[0, 1] - a[1, 0],
            -a[0, 1] - a[1, 0],
            b[0, 0] - b[0, 1] - b[1, 0] - a[0, 1] - a[0, 0],
        ]
    )


@quietly
@pytest.mark.parametrize(("one_sided", "given"), [(False, True), (False, False), (True, False)])
@pytest.mark.parametrize("method", ["rcc", "mr"])
def test_balke_and_pearl_match_their_closed_form(one_sided, given, method):
    data = treatment.trial(one_sided=one_sided)
    counts = np.histogramdd(data[["y", "x", "z"]].to_numpy(), bins=2)[0]
    shares = counts / counts.sum(axis=(0, 1))
    ends = np.array([balke_pearl_lower(shares), -balke_pearl_lower(shares[::-1])])
    results = quick_fit(treatment.balke_pearl(data, given), method)
    assert_allclose(results.identified_set.loc["ate"], ends, atol=1e-7)
    # A share within an arm has a standard error of about 0.015, and an end sums two or three.
    beyond = (results.conf_int(params="ate").loc["ate"] - ends) * [-1, 1]
    assert (beyond > 0.02).all()
    assert (beyond < 0.1).all()
