"""Surveys, two-way clusters and the correction for few clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import FREE, METHODS, clusters, formula, panel, quick_fit, standard_errors, survey
from numpy.testing import assert_allclose
from scipy import stats

import momineq as mi

DATA = panel()
NHANES = mi.datasets.nhanes_cholesterol.load_pandas().data
NHANES = NHANES.assign(lo=NHANES.high_chol.fillna(0), hi=NHANES.high_chol.fillna(1))
DESIGN = survey(strata="stratum", psu="psu")


def means(low, high, data, **options):
    """The same bounds on a mean, by each of the three roads."""
    yield formula(
        f"E[{low}] <= Intercept <= E[{high}]", data, bounds={"Intercept": FREE}, **options
    )
    for estimand in ("conditional_mean", "best_linear"):
        yield formula(f"interval({low}, {high}) ~ 1", data, estimand=estimand, **options)


def test_nhanes_known_answers():
    for model in means("lo", "hi", NHANES, weights="weight"):
        results = model.fit(guard=False, **DESIGN)
        assert_allclose(results.identified_set.iloc[0], [0.103550, 0.180178], atol=6e-7)
        assert_allclose(standard_errors(results), [0.005004, 0.007778], atol=6e-7)
        assert_allclose(results.conf_int().iloc[0], [0.0948, 0.1938], atol=6e-5)


@pytest.mark.parametrize("method", [*METHODS[1:], "subsampling"])
def test_every_method_serves_a_survey(method):
    results = quick_fit(
        next(means("lo", "hi", NHANES, weights="weight")), method, n_draws=4000, **DESIGN
    )
    assert_allclose(standard_errors(results), [0.005004, 0.007778], atol=6e-7)
    reach = (results.conf_int().iloc[0] - [0.103550, 0.180178]) / [-0.005004, 0.007778]
    most = {"qlr_mc": 2.8, "numboot": 2.9, "subsampling": 4.4}.get(method, 2.0)  # with 31 PSUs
    assert ((reach > 1.65) & (reach < most)).all()  # Student's t gives 1.746


@pytest.mark.filterwarnings("ignore:.*effective")
def test_schools_known_answers(schools):
    clustered = schools["clustered"]
    jackknife = {
        f"w{g}": clustered.pw * (clustered.dnum != g) * 15 / 14 for g in set(clustered.dnum)
    }
    for data, options, mean, error in [
        (schools["stratified"], survey(strata="stype", fpc="fpc"), 662.29, 9.4089),
        (clustered, survey(psu="dnum", fpc="fpc"), 644.17, 23.542),
        (
            clustered.assign(**jackknife),
            survey(replicates=list(jackknife), scale=(1 - 15 / 757) * 14 / 15),
            644.17,
            26.335,
        ),
    ]:
        for model in means("api00", "api00", data, weights="pw"):
            results = model.fit(**options)
            assert_allclose(results.identified_set, mean, atol=6e-3)
            assert_allclose(standard_errors(results), error, rtol=3e-5)


def literal_error(data, inside, fraction=0.0):
    """The textbook's sum over strata, for the mean of a subpopulation."""
    weight = data.weight * inside
    score = weight * (data.lo - np.average(data.lo, weights=weight)) / weight.sum()
    totals = score.groupby([data.stratum, data.psu]).sum().groupby("stratum")
    variance = (totals.var() * totals.size()).fillna(totals.sum() ** 2)
    return np.sqrt(((1 - fraction) * variance).sum())


def test_a_subpopulation_keeps_the_psus_that_it_misses():
    inside = (NHANES.race == 3) & ~((NHANES.psu == 1) & (NHANES.stratum % 3 == 0))
    expected = literal_error(NHANES, inside)
    ways = [
        (NHANES, {"subset": inside}),
        (NHANES.assign(lo=NHANES.lo.where(inside), hi=NHANES.hi.where(inside)), {}),
        (NHANES.assign(weight=NHANES.weight * inside), {}),
    ]
    for data, options in ways:
        for model in means("lo", "hi", data, weights="weight", **options):
            assert standard_errors(model.fit(**DESIGN))[0] == pytest.approx(expected)


def test_a_stratum_with_one_psu():
    data = NHANES[(NHANES.stratum != 80) | (NHANES.psu == 1)]
    model = next(means("lo", "hi", data, weights="weight"))
    with pytest.raises(mi.InputError, match="only one PSU.*80.*'single_psu': 'center'"):
        model.fit(**DESIGN)
    centred = model.fit(**survey(strata="stratum", psu="psu", single_psu="center"))
    assert standard_errors(centred)[0] == pytest.approx(literal_error(data, True))
    certain = model.fit(
        **survey(strata="stratum", psu="psu", fpc=np.where(data.stratum == 80, 1, 10))
    )
    sampled = data.groupby("stratum").psu.nunique()
    assert standard_errors(certain)[0] == pytest.approx(
        literal_error(data, True, (sampled / 10).mask(sampled == 1, 1))
    )


def test_replicates_give_the_spread_of_their_own_means():
    replicates = DATA.weight.to_numpy()[:, None] * np.random.default_rng(0).choice(
        [0.3, 1, 1.7], (1200, 80)
    )
    gaps = DATA.lo @ replicates / replicates.sum(axis=0) - np.average(DATA.lo, weights=DATA.weight)
    options = survey(replicates=replicates, scale=4 / 80)
    for model in means("lo", "hi", DATA, weights="weight"):
        assert standard_errors(model.fit(**options))[0] == pytest.approx(
            np.sqrt(4 / 80 * gaps @ gaps)
        )
    with pytest.raises(mi.InputError, match="do not average to the model's weights"):
        next(means("lo", "hi", DATA)).fit(**options)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"stratum": "stratum"}, "Did you mean 'strata'"),
        ({"replicates": ["weight", "weight"]}, "both 'replicates' and 'scale'"),
        ({"replicates": "weight", "scale": 1}, "two or more columns"),
        ({"psu": "psu", "strata": "stratum", "fpc": 0.1}, "less than the number sampled"),
        ({"psu": "psu", "strata": "stratum", "fpc": "weight"}, "varies within"),
        ({"psu": "high_chol"}, "psu is missing in 745 rows"),
        ({"use_correction": "yes"}, "use_correction must be one of"),
    ],
)
def test_mistakes_in_a_design(keywords, message):
    with pytest.raises(mi.InputError, match=message):
        next(means("lo", "hi", NHANES)).fit(**survey(**keywords))


@pytest.mark.parametrize("correction", [False, "standard"])
def test_two_way_clusters_are_cameron_gelbach_and_millers(correction):
    options = clusters(DATA[["firm", "year"]].to_numpy(), use_correction=bool(correction))
    expected = smf.ols("y ~ 1", DATA).fit(**options).bse.iloc[0]
    for groups in (["firm", "year"], DATA[["year", "firm"]], [DATA.firm, DATA.year.to_numpy()]):
        for model in means("y", "y", DATA):
            assert_allclose(
                standard_errors(model.fit(**clusters(groups, use_correction=correction))), expected
            )


def test_the_f_reference_known_answer():
    """Means 1.8 and -0.5 with the identity as their covariance, from 16 clusters."""
    noise = np.tile([[1, 1], [1, -1], [-1, 1], [-1, -1]], (4, 1)) * np.sqrt(15)
    values = np.repeat(noise + [1.8, -0.5], 3, axis=0)
    test = mi.inequality_test(values, "<=", **clusters(np.arange(48) // 3))
    assert test.pvalue == pytest.approx(0.066527, abs=1e-6)
    both = mi.inequality_test(values, "==", **clusters(np.arange(48) // 3))
    assert both.pvalue == pytest.approx(stats.f.sf((1.8**2 + 0.25) * 14 / 30, 2, 14))
    assert both.critical_value == pytest.approx(stats.f.isf(0.05, 2, 14) * 30 / 14)


def test_equal_clusters_give_the_t_test_of_their_means():
    data = DATA.assign(g=np.arange(1200) % 12)
    expected = stats.ttest_1samp(data.groupby("g").y.mean(), 0).confidence_interval()
    for model in means("y", "y", data):
        assert_allclose(
            model.fit(guard=False, **clusters("g")).conf_int().iloc[0], expected, rtol=1e-5
        )


def treated(count, total, seed=0):
    rng = np.random.default_rng(seed)
    g = np.arange(10 * total) // 10
    return pd.DataFrame(
        {"g": g, "y": rng.normal(size=total)[g] + rng.normal(size=len(g)), "t": 1 * (g < count)}
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("estimand", ["conditional_mean", "best_linear"])
def test_few_clusters_behind_a_coefficient_warn_whatever_the_total(estimand, method):
    model = formula("interval(y - 1, y + 1) ~ t", treated(2, 100), estimand=estimand)
    with pytest.warns(mi.MomineqWarning, match="fewer than 5 effective clusters"):
        quick_fit(model, method, **clusters("g")).test("t = 0")
    model = formula("interval(y - 1, y + 1) ~ t", treated(10, 100), estimand=estimand)
    assert not quick_fit(model, method, **clusters("g")).test("t = 0").reject


@pytest.mark.parametrize("estimand", ["conditional_mean", "best_linear"])
def test_five_treated_clusters_of_fifty_hold_the_level(estimand):
    models = [
        formula("interval(y, y) ~ t", treated(5, 50, seed), estimand=estimand)
        for seed in range(300)
    ]
    corrected, plain = (
        np.mean(
            [
                model.fit(**clusters("g", use_correction=each)).test("t = 0").reject
                for model in models
            ]
        )
        for each in (True, False)
    )
    assert corrected < 0.05 + 2.5 * np.sqrt(0.05 * 0.95 / 300) < plain


@pytest.mark.parametrize("method", METHODS)
def test_five_treated_clusters_give_about_welchs_interval(method):
    data = pd.DataFrame(treated(5, 50, 0))
    arms = [arm.groupby("g").y.mean() for _, arm in data.groupby("t")]
    welch = stats.ttest_ind(*arms[::-1], equal_var=False).confidence_interval()
    model = formula("interval(y, y) ~ t", data, estimand="conditional_mean")
    lower, upper = quick_fit(model, method, **clusters("g")).conf_int().loc["t"]
    assert lower < np.mean(welch) < upper
    assert 0.9 < (upper - lower) / np.ptp(welch) < 2  # projection lengthens it


@pytest.mark.parametrize("method", METHODS)
def test_a_cell_inside_one_cluster_is_left_out_and_spoils_no_other(method):
    data = pd.DataFrame(treated(5, 50, 0))
    data["arm"] = data.t.where(data.g < 48, 2)
    data["g"] = data.g.clip(upper=48)
    arms = [arm.groupby("g").y.mean() for _, arm in data.groupby("arm")]
    welch = stats.ttest_ind(arms[1], arms[0], equal_var=False).confidence_interval()
    model = formula("interval(y, y) ~ C(arm)", data, estimand="conditional_mean")
    with pytest.warns(mi.MomineqWarning) as caught:
        _, own, lone = quick_fit(model, method, **clusters("g")).conf_int().to_numpy()
    assert any("left out" in str(each.message) for each in caught)
    assert own[0] < np.mean(welch) < own[1]
    assert 0.9 < np.ptp(own) / np.ptp(welch) < 2
    assert np.isinf(lone).all()


def test_two_regressors_and_fifty_clusters_give_an_interval():
    rng = np.random.default_rng(0)
    g = np.arange(5000) // 100
    x = rng.integers(0, 2, 5000)
    educ = rng.integers(8, 19, 5000)
    lo = np.floor(0.5 * x + 0.1 * educ + rng.normal(size=50)[g] + rng.normal(size=5000))
    model = formula("interval(lo, lo + 1) ~ x + educ", {"lo": lo, "x": x, "educ": educ, "g": g})
    found = model.fit(**clusters("g")).conf_int()[1:]
    assert ((found["lower"] < [0.5, 0.1]) & (found["upper"] > [0.5, 0.1])).all()
    assert np.isfinite(found).all(axis=None)
