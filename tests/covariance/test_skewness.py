"""The correction for skewness is one rule, however a model is written."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import ANES, FREE, METHODS, clusters, formula, quick_fit, survey
from numpy.testing import assert_allclose
from scipy.stats import norm

import momineq as mi

Model = mi.MomentInequalityModel
BOX = {"mu": (-500, 500)}
quietly = pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
CAPPED = np.where(np.arange(500) < 25, 40.0, 1.0) + np.arange(500) % 2


def far(scores):
    return (scores**3).sum() / (scores**2).sum()


def upper_end(scores, mean):
    """The one-sided limit, moved by J and with 2 J^2 more variance."""
    return mean + far(scores) + norm.ppf(0.95) * np.sqrt(scores @ scores + 2 * far(scores) ** 2)


def test_a_bound_is_relaxed_by_j_and_gains_its_variance():
    results = formula("mu <= E[y]", {"y": CAPPED}, bounds={"mu": FREE}).fit()
    expected = upper_end((CAPPED - CAPPED.mean()) / 500, CAPPED.mean())
    assert results.conf_int().upper["mu"] == pytest.approx(expected, rel=1e-6)
    assert results.identified_set.upper["mu"] == pytest.approx(CAPPED.mean())


@pytest.mark.parametrize(("text", "tail"), [("E[y] <= mu", 0.05), ("E[y] == mu", 0.025)])
def test_the_short_side_and_an_equality_gain_only_variance(text, tail):
    scores = (CAPPED - CAPPED.mean()) / 500
    expected = CAPPED.mean() - norm.isf(tail) * np.sqrt(scores @ scores + 2 * far(scores) ** 2)
    results = formula(text, {"y": CAPPED}, bounds={"mu": FREE}).fit()
    assert results.conf_int().lower["mu"] == pytest.approx(expected, rel=1e-6)


def test_scores_are_weighted_sums_over_clusters():
    weights = 1.0 + np.arange(500) % 3
    group = np.arange(500) // 5
    mean = np.average(CAPPED, weights=weights)
    scores = np.bincount(group, weights * (CAPPED - mean)) / weights.sum()
    model = formula("mu <= E[y]", {"y": CAPPED}, bounds={"mu": FREE}, weights=weights)
    results = model.fit(**clusters(group, use_correction=False))
    assert results.conf_int().upper["mu"] == pytest.approx(upper_end(scores, mean), rel=1e-6)


@quietly
def test_a_time_series_has_the_skewness_of_its_moving_sums():
    y = np.repeat(np.arange(200) % 25 == 3, 2) * 1.0
    sums = np.convolve(y - y.mean(), np.ones(4)) / 400
    variance = sums @ sums / 4 + 2 * far(sums) ** 2
    results = formula("mu <= E[y]", {"y": y}, bounds={"mu": FREE}).fit(
        cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": False}
    )
    expected = y.mean() + far(sums) + norm.ppf(0.95) * np.sqrt(variance)
    assert results.conf_int().upper["mu"] == pytest.approx(expected, rel=1e-6)


def test_two_psus_in_each_stratum_still_show_their_skewness():
    psu = np.arange(500) // 5
    data = {"y": 1.0 * (psu % 20 == 0), "psu": psu, "stratum": psu // 2}
    model = formula("mu <= E[y]", data, bounds={"mu": FREE})
    design = survey(strata="stratum", psu="psu", use_correction=False)
    scores = np.bincount(psu, data["y"] - 0.05) / 500
    variance = (np.diff(scores)[::2] ** 2).sum() + 2 * far(scores) ** 2
    expected = 0.05 + far(scores) + norm.ppf(0.95) * np.sqrt(variance)
    assert model.fit(**design).conf_int().upper["mu"] == pytest.approx(expected, rel=1e-6)


@quietly
def test_a_cell_that_missed_the_tail_takes_the_pooled_j():
    cell = np.arange(2000) % 2
    y = np.where((cell == 0) & (np.arange(2000) < 100), 40.0, 1.0) + np.arange(2000) // 2 % 2
    scores = (y - pd.Series(y).groupby(cell).transform("mean").to_numpy()) / 2000
    pooled = far(scores)
    variance = (scores[cell == 1] ** 2).sum() * 1000 / 999 + 2 * pooled**2
    results = formula("mu <= E[y | cell]", {"y": y, "cell": cell}, bounds={"mu": FREE}).fit()
    expected = ((1.7 - 1.5) / 2 - pooled) ** 2 / variance
    assert results.test({"mu": 1.7}).statistic == pytest.approx(expected, rel=1e-6)


def test_it_fades_in_smoothly_from_two_per_cent_of_a_standard_error():
    symmetric = norm.ppf((np.arange(400) + 0.5) / 400)
    moves = []
    sizes = []
    for bend in np.linspace(0, 0.2, 41):
        y = symmetric + bend * symmetric**2
        model = formula("mu <= E[y]", {"y": y}, bounds={"mu": FREE})
        results = model.fit()
        error = y.std() / 20
        moves.append((results.conf_int().upper["mu"] - y.mean()) / error - norm.ppf(0.95))
        sizes.append(far((y - y.mean()) / 400) / error)
        assert any("skewness" in note for note in results.notes) == (sizes[-1] > 0.02)
    assert_allclose(np.array(moves)[np.array(sizes) <= 0.02], 0, atol=1e-6)
    assert moves[-1] > sizes[-1] > 0.04
    assert np.abs(np.diff(moves)).max() < 0.005


def test_a_moment_that_is_the_sum_of_two_others_adds_no_degree_of_freedom():
    rng = np.random.default_rng(0)
    data = {"x": rng.gamma(2, size=400), "y": rng.gamma(5, size=400)}
    two = "E[x] == a; E[y] == b"
    box = dict.fromkeys("ab", FREE)
    tests = [
        formula(text, data, bounds=box).fit().test({"a": 2.2, "b": 5.2})
        for text in (two, two + "; E[x + y] == a + b")
    ]
    assert tests[0].df == tests[1].df == 2
    assert tests[1].statistic == pytest.approx(tests[0].statistic, rel=0.01)


@pytest.mark.parametrize("estimand", ["conditional_mean", "best_linear"])
@pytest.mark.parametrize("method", METHODS)
def test_it_moves_intervals_and_never_the_set(anes, estimand, method):
    model = formula(ANES, anes, estimand=estimand)
    ours = quick_fit(model, method)
    plain = quick_fit(model, method, guard=False)
    assert_allclose(ours.identified_set, plain.identified_set, atol=1e-6)
    college = [each.conf_int(params="college").upper.item() for each in (ours, plain)]
    # A studentised bootstrap allows for skewness itself, and the added noise tempers its draws.
    assert college[0] > college[1] or (method == "rsw" and college[0] != college[1])
    assert any("skewness" in note for note in ours.notes)


@pytest.mark.parametrize("estimand", ["conditional_mean", "best_linear"])
def test_it_leaves_a_symmetric_outcome_alone(estimand):
    rng = np.random.default_rng(0)
    data = {"d": rng.integers(0, 2, 2000), "lo": np.floor(rng.normal(size=2000))}
    model = formula("interval(lo, lo + 1) ~ d", data, estimand=estimand)
    assert_allclose(model.fit().conf_int(), model.fit(guard=False).conf_int())
    assert "skewness" not in str(model.fit().summary())


# One model in several spellings.


def random_outcome(rng, nobs):
    kind = rng.integers(4)
    if kind == 0:
        return 1.0 * (rng.random(nobs) < rng.choice([0.05, 0.5, 0.93]))
    if kind == 1:
        return np.minimum(rng.lognormal(size=nobs), 20)
    return rng.normal(size=nobs) if kind == 2 else -rng.exponential(size=nobs)


def random_sample(seed):
    """Data, and the arguments of the model and of its fit."""
    rng = np.random.default_rng(seed)
    nobs = rng.integers(200, 600)
    y = random_outcome(rng, nobs)
    data = pd.DataFrame({"y": y, "d": 1 * (rng.random(nobs) < 0.85), "z": np.arange(nobs) % 3})
    data["lo"] = np.where(data.d, y, y.min())
    data["hi"] = np.where(data.d, y, y.max())
    data["x"] = rng.gamma(4, size=nobs)
    data["g"] = rng.integers(60, size=nobs)
    built = {"weights": rng.uniform(0.5, 2, nobs)} if rng.random() < 0.3 else {}
    fitted = [{}, {}, clusters("g", use_correction=False)][rng.integers(3)]
    return data, built, fitted


def assert_same(models, fitted, params=None):
    first, *others = (model.fit(**fitted).conf_int(params=params).to_numpy() for model in models)
    assert np.isfinite(first).all()
    for other in others:
        assert_allclose(other, first, atol=0.002 * np.ptp(first, axis=1).min(), rtol=0)


def as_functions(moments, data, **arguments):
    return [Model(moments, data, linear=each, relation="<=", **arguments) for each in (True, False)]


def sides(theta, data):
    return np.c_[data.lo - theta[0], theta[0] - data.hi]


@quietly
@pytest.mark.parametrize("seed", range(12))
def test_bounds_on_a_mean_agree_in_every_spelling(seed):
    data, built, fitted = random_sample(seed)
    support = (data.y.min(), data.y.max())
    box = {"mu": support}
    stated = formula("E[lo] <= mu <= E[hi]", data, bounds=box, **built)
    moved = formula("E[mu - lo] >= 0; E[3 * hi] - 3 * mu >= 0", data, bounds=box, **built)
    regression = formula("interval(lo, hi) ~ 1", data, bounds={"Intercept": support}, **built)
    functions = as_functions(sides, data, bounds=box, **built)
    assert_same([stated, moved, regression, *functions], fitted)
    manski = mi.ManskiBounds.from_formula("y ~ d", data, support=support, **built).fit(**fitted)
    expected = stated.fit(**fitted).conf_int().to_numpy()
    assert_allclose(manski.conf_int().iloc[[1]], expected, atol=0.002 * np.ptp(expected), rtol=0)


@quietly
@pytest.mark.parametrize("seed", range(12, 18))
def test_cells_agree_in_every_spelling(seed):
    data, built, fitted = random_sample(seed)
    stated = formula("E[lo | z] <= mu <= E[hi | z]", data, bounds=BOX, **built)
    regression = formula("interval(lo, hi) ~ 1 | z", data, estimand="conditional_mean", **built)
    functions = as_functions(sides, data, bounds=BOX, cells="z", **built)
    assert_same([stated, regression, *functions], fitted)


@quietly
@pytest.mark.parametrize("seed", range(18, 24))
def test_a_parameter_times_data_agrees_whatever_its_bounds(seed):
    def moments(theta, data):
        return np.c_[data.lo - theta[0] * data.x, theta[0] * data.x - data.hi]

    data, built, fitted = random_sample(seed)
    text = "E[lo - mu * x] <= 0 <= E[hi - mu * x]"
    boxes = BOX, {"mu": FREE}, {"mu": (-30, 1e5)}
    stated = [formula(text, data, bounds=each, **built) for each in boxes]
    assert_same([*stated, *as_functions(moments, data, bounds=BOX, **built)], fitted)


@quietly
@pytest.mark.parametrize("seed", range(24, 28))
def test_an_imperfect_instrument_agrees_with_its_moments(seed):
    data, built, fitted = random_sample(seed)
    data["z"] = 1.0 * (data.x > 4)
    data["y"] += data.x
    named = mi.ImperfectIV.from_formula("y ~ x | z", data, direct_effect=(-0.1, 0.2), **built)
    text = """
        reduced = E[y * z] / E[z] - E[y * (1 - z)] / E[1 - z]
        first = E[x * z] / E[z] - E[x * (1 - z)] / E[1 - z]
        -0.1 <= reduced - b * first <= 0.2
    """
    assert_same([named, formula(text, data, bounds={"b": (-50, 50)}, **built)], fitted)


@quietly
@pytest.mark.parametrize("seed", range(28, 31))
def test_a_curve_agrees_where_the_noise_is_free_of_the_parameters(seed):
    data, built, fitted = random_sample(seed)
    box = {"mu": (-4, 4)}
    stated = formula("E[lo] <= mu + mu**3 <= E[hi]", data, bounds=box, **built)
    function = Model(lambda t, d: sides(t + t**3, d), data, relation="<=", bounds=box, **built)
    assert_same([stated, function], fitted)


# Noise that depends on the parameters.


def test_a_nonlinear_function_is_corrected_at_the_tested_value():
    y = np.random.default_rng(0).gamma(2, size=300)
    model = Model(lambda t, y: 0.1 - (y > t[0]), y, relation="<=", bounds={"q": (0, 20)})
    share = np.mean(y > 5)
    scores = ((y > 5) - share) / 300
    expected = (0.1 - share - far(scores)) ** 2 / (scores @ scores + 2 * far(scores) ** 2)
    for method in ("rcc", "mr"):
        test = quick_fit(model, method).test({"q": 5})
        assert test.statistic == pytest.approx(expected)
        assert "skewness" in str(test)
    assert "skewness" in str(model.fit().summary())


@quietly
@pytest.mark.parametrize("method", ["rcc", "mr", "rsw", "numboot"])
def test_a_moment_that_a_parameter_switches_off_keeps_its_power(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(0, 4, 2000)})
    data["y"] = 1.0 * (rng.random(2000) < 0.3 + 0.2 * data.x)
    model = formula("E[(y - 0.5) * (x + a < 0) | x] <= 0", data, bounds={"a": (-5, 1)})
    ours, plain = (quick_fit(model, method, guard=each).test({"a": -2.5}) for each in (True, False))
    assert ours.reject
    assert ours.statistic == pytest.approx(plain.statistic, rel=0.05)


# Brackets of no width.


@quietly
@pytest.mark.parametrize("estimand", ["conditional_mean", "best_linear"])
def test_no_end_jumps_as_brackets_widen_from_zero(estimand):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.lognormal(size=200), "d": np.arange(200) % 2})
    data["u"] = data.y * rng.random(200)
    widths = np.append([0, 1e-9, 1e-6], np.linspace(0.002, 0.12, 60))
    ends = [
        formula(f"interval(y, y + {width} * u) ~ d", data, estimand=estimand).fit().conf_int()
        for width in widths
    ]
    steps = np.abs(np.diff(ends, axis=0)).max(axis=(1, 2))
    assert (steps <= 10 * np.diff(widths) + 1e-6).all()


def test_an_exact_outcome_keeps_the_interval_of_ols():
    data = pd.DataFrame(np.random.default_rng(0).lognormal(size=(150, 2)), columns=["y", "x"])
    results = formula("interval(y, y) ~ x", data, estimand="best_linear").fit()
    expected = smf.ols("y ~ x", data).fit(cov_type="HC0").conf_int()
    assert_allclose(results.conf_int(), expected, atol=1e-6)


# Tails that the rule cannot mend.


def heavy_models(y):
    data = pd.DataFrame({"y": y, "lo": y - 1, "hi": y + 1, "d": np.arange(len(y)) % 2})
    data["seen"] = data.y.where(np.arange(len(y)) % 10 < 9)
    return [
        formula("E[lo] <= mu <= E[hi]", data, bounds=BOX),
        Model(sides, data, relation="<=", bounds=BOX),
        formula("interval(lo, hi) ~ d", data, estimand="conditional_mean"),
        formula("interval(lo, hi) ~ d", data, estimand="best_linear"),
        mi.LeeBounds.from_formula("seen ~ d", data),
    ]


def warns_of_a_tail(model, **options):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        model.fit(**options).conf_int()
    return any("heavy tail" in str(each.message) for each in raised)


def test_a_heavy_tail_warns_on_every_route():
    y = np.random.default_rng(0).lognormal(0, 1.5, 300)
    y[1] = 400.0
    for model in heavy_models(y):
        assert warns_of_a_tail(model)
        assert not warns_of_a_tail(model, as_published=True)


@pytest.mark.parametrize("seed", range(4))
def test_normal_data_shares_and_caps_do_not_warn_of_a_tail(seed):
    rng = np.random.default_rng(seed)
    capped = np.minimum(rng.lognormal(0, 1.5, 300), 15)
    for y in (rng.normal(size=60), 1.0 * (rng.random(200) < 0.04), capped):
        assert not any(map(warns_of_a_tail, heavy_models(y)))


@pytest.mark.parametrize("estimand", ["conditional_mean", "best_linear"])
def test_a_few_rows_under_a_far_cap_warn(estimand):
    low = np.arange(300) % 7 + 0.0
    data = {"d": np.arange(300) % 2, "lo": low, "hi": np.where(np.arange(300) < 3, 500, low + 1)}
    with pytest.warns(mi.MomineqWarning, match="3 rows with a very wide bracket"):
        formula("interval(lo, hi) ~ d", data, estimand=estimand).fit().conf_int()


def test_narrow_brackets_still_warn_of_a_heavy_tail():
    y = np.random.default_rng(0).lognormal(0, 1.5, 300)
    y[1] = 400.0
    assert warns_of_a_tail(formula("interval(y, y + 0.01) ~ 1", {"y": y}, estimand="best_linear"))


def test_many_normal_moments_do_not_warn_by_chance():
    values = np.random.default_rng(0).normal(size=(60, 3000))
    assert mi.inequality_test(values, "<=", "rsw", n_draws=200, rng=0).pvalue > 0.05


def test_few_spells_of_a_rare_event_warn():
    y = 1.0 * np.isin(np.arange(300), [20, 21, 22, 150, 151, 270])
    with pytest.warns(mi.MomineqWarning, match="few spells"):
        formula("mu <= E[y]", {"y": y}, bounds=BOX).fit(cov_type="HAC").conf_int()


def two_arms(y):
    data = pd.DataFrame({"y": y, "t": 1 * (np.arange(len(y)) < len(y) / 8)})
    data["age"] = np.random.default_rng(0).normal(size=len(y))
    data["x"] = data.t + 0.1 * data.age
    return [
        lambda: mi.LeeBounds.from_formula("y ~ t", data),
        lambda: mi.ImperfectIV.from_formula("y ~ x | t", data, direct_effect=(0, 0.01)),
        lambda: formula("mu == E[y | t == 1] - E[y | t == 0]", data, bounds=BOX),
        lambda: formula("interval(y, y) ~ t + age", data),
    ]


def test_a_rare_outcome_that_one_arm_never_has_warns():
    for build in two_arms(1.0 * (np.arange(400) > 390)):
        with pytest.warns(mi.MomineqWarning, match="rare outcome is never seen"):
            build().fit().conf_int()


def test_a_common_outcome_that_one_arm_never_has_does_not():
    for build in two_arms(1.0 * (np.arange(400) > 290)):
        assert np.isfinite(build().fit().conf_int()).all(axis=None)


@pytest.mark.parametrize("method", ["mr", "rsw"])
def test_draws_have_the_added_noise(method):
    y = 1.0 * (np.arange(300) < 4)
    model = formula("mu <= E[y]; E[-y] <= mu - 1", {"y": y}, bounds={"mu": FREE})
    with warnings.catch_warnings(action="ignore"):
        draws = model.fit(method, n_draws=20_000, rng=0)._method.draws
    deviation = draws.at(np.zeros((1, 1))).deviation[:, 0]
    # The variance is one only if the draws gain what the standard error does. Its error is 0.011.
    assert_allclose(np.cov(deviation), np.ones((2, 2)), atol=0.04)
