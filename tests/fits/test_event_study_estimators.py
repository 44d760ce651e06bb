"""The event studies of pyfixest and diff-diff: each is read rightly, or refused with the reason."""

import copy
import inspect
import warnings
from types import SimpleNamespace

import diff_diff as dd
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import momineq as mi


def panel(cohorts, years=range(1, 11), units=150, trend=0.5, effect=0.0, noise=0.05):
    """Units take the cohorts in turn. Those that are ever treated have a linear trend."""
    rng = np.random.default_rng(0)
    rows = [(u, t, cohorts[u % len(cohorts)]) for u in range(units) for t in years]
    data = pd.DataFrame(rows, columns=["unit", "year", "first"])
    data["treated"] = 1 * (data["first"] > 0)
    data["on"] = data.treated * (data.year >= data["first"])
    data["rel"] = (data.year - data["first"]).where(data.treated == 1, -1)
    data["y"] = trend * data.treated * data.year + effect * data.on
    data["y"] += rng.normal(0, noise, len(data))
    return data.assign(
        state=data.unit % 30,
        x=rng.normal(size=units)[data.unit],
        dose=data.treated * rng.uniform(0.5, 2, units)[data.unit],
        eligible=data.unit // 3 % 2,
        north=data.unit / 2,
        east=0.0,
    )


STAGGERED = panel((0, 5, 7))
BLOCK = panel((0, 5))
BY_COHORT = {"outcome": "y", "unit": "unit", "time": "year", "first_treat": "first"}
BY_STATUS = {"outcome": "y", "unit": "unit", "time": "year", "treatment": "on"}
BY_GROUP = {"outcome": "y", "time": "year", "treatment": "treated"}
AFTER = list(range(5, 11))
UNIVERSAL = {"base_period": "universal"}
TRIPLE = STAGGERED.assign(y=STAGGERED.y * STAGGERED.eligible + 0.05 * np.cos(STAGGERED.index))


def quietly(make, *args, **keywords):
    with warnings.catch_warnings(action="ignore"):  # the other package's own
        return make(*args, **keywords)


def fit(estimator, data=STAGGERED, columns=BY_COHORT, **keywords):
    return quietly(estimator.fit, data, **columns, **keywords)


def fixest(estimator, data=STAGGERED, **keywords):
    columns = "y", "unit", "year", "first"
    return quietly(pf.event_study, data, *columns, estimator=estimator, **keywords)


def ends(results, **options):
    options = {"M": 1, "method": "rcc"} | options
    return mi.event_study_bounds(results, **options).conf_int().to_numpy()[0]


def durations():
    exits = np.random.default_rng(0).geometric(0.1, 150)
    return BLOCK.assign(y=1 * (BLOCK.year >= exits[BLOCK.unit]))


def doses():
    return BLOCK[BLOCK.treated == 1].eval("d = dose * on")


NO_REFERENCE = "smooth trend for an effect"
NO_COVARIANCE = "no joint covariance"
NO_STUDY = "estimates must be|No periods"
# Each estimator, with the words of its refusal, or None if it is accepted.
ESTIMATORS = {
    "feols": (lambda: pf.feols("y ~ i(rel, ref=-1) | unit + year", BLOCK, {"CRV1": "unit"}), None),
    "saturated": (lambda: fixest("saturated"), None),
    "twfe": (lambda: fixest("twfe"), NO_STUDY),
    "event_study did2s": (lambda: fixest("did2s", att=False), NO_REFERENCE),
    "did2s": (
        lambda: pf.did2s(BLOCK, "y", "~ 0 | unit + year", "~ i(rel, ref=-1)", "on", "unit"),
        NO_REFERENCE,
    ),
    "lpdid": (
        lambda: pf.lpdid(STAGGERED, "y", "unit", "year", "first", None, -3, 2, att=False),
        NO_COVARIANCE,
    ),
    "TwoWayFixedEffects": (
        lambda: fit(
            dd.TwoWayFixedEffects(), BLOCK, BY_GROUP, unit="unit", event_study=True,
            post_periods=AFTER,
        ),
        None,
    ),
    "MultiPeriodDiD": (lambda: fit(dd.MultiPeriodDiD(), BLOCK, BY_GROUP, post_periods=AFTER), None),
    "CallawaySantAnna": (lambda: fit(dd.CallawaySantAnna(**UNIVERSAL)), None),
    "CallawaySantAnna, aggregated": (
        lambda: fit(dd.CallawaySantAnna(**UNIVERSAL)).aggregate("event_study"), None,
    ),
    "CallawaySantAnna, anticipation": (
        lambda: fit(dd.CallawaySantAnna(**UNIVERSAL, anticipation=1, cluster="state")), None,
    ),
    "CallawaySantAnna, varying": (lambda: fit(dd.CallawaySantAnna()), "base_period='universal'"),
    "DMLDiD": (lambda: fit(dd.DMLDiD(**UNIVERSAL, seed=0), covariates=["x"]), None),
    "SunAbraham": (lambda: fit(dd.SunAbraham()), None),
    "StackedDiD": (lambda: fit(dd.StackedDiD(kappa_pre=3, kappa_post=2)), None),
    "WooldridgeDiD": (lambda: fit(dd.WooldridgeDiD(control_group="never_treated")), None),
    "WooldridgeDiD, not yet treated": (lambda: fit(dd.WooldridgeDiD()), NO_REFERENCE),
    "ImputationDiD": (lambda: fit(dd.ImputationDiD(pretrends=True)), NO_REFERENCE),
    "TwoStageDiD": (lambda: fit(dd.TwoStageDiD(pretrends=True)), NO_REFERENCE),
    "TwoStageDiD, aggregated": (
        lambda: fit(dd.TwoStageDiD(pretrends=True)).aggregate("event_study"), NO_REFERENCE,
    ),
    "SpilloverDiD": (
        lambda: fit(
            dd.SpilloverDiD(rings=[0, 50], conley_coords=("north", "east"), event_study=True)
        ),
        NO_REFERENCE,
    ),
    "EfficientDiD": (lambda: fit(dd.EfficientDiD()), NO_REFERENCE),
    "LWDiD": (lambda: fit(dd.LWDiD(), treatment="on"), NO_REFERENCE),
    "DurationDiD": (
        lambda: fit(
            dd.DurationDiD(n_bootstrap=20, seed=0), durations(), BY_GROUP, unit="unit",
            last_pre_period=4,
        ),
        NO_REFERENCE,
    ),
    "ContinuousDiD": (lambda: fit(dd.ContinuousDiD(**UNIVERSAL), dose="dose"), NO_COVARIANCE),
    "ChaisemartinDHaultfoeuille": (
        lambda: fit(dd.ChaisemartinDHaultfoeuille(), STAGGERED, BY_STATUS, L_max=2), NO_COVARIANCE,
    ),
    "LPDiD": (
        lambda: fit(dd.LPDiD(pre_window=3, post_window=2), STAGGERED, BY_STATUS), NO_COVARIANCE,
    ),
    "StaggeredTripleDifference": (
        lambda: fit(
            dd.StaggeredTripleDifference(**UNIVERSAL), TRIPLE, eligibility="eligible",
            aggregate="event_study",
        ),
        NO_COVARIANCE,
    ),
    "TripleDifference": (
        lambda: fit(
            dd.TripleDifference(**UNIVERSAL), TRIPLE, partition="eligible", aggregate="event_study"
        ),
        NO_COVARIANCE,
    ),
    "HeterogeneousAdoptionDiD": (
        lambda: fit(
            dd.HeterogeneousAdoptionDiD(), doses(), {"outcome": "y", "time": "year"}, unit="unit",
            dose="d",
        ),
        NO_COVARIANCE,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_linear_trend_is_never_taken_for_an_effect(name):
    make, refusal = ESTIMATORS[name]
    results = quietly(make)
    if refusal:
        with pytest.raises(mi.InputError, match=refusal):
            ends(results)
        return
    # The first estimate is the trend's 0.5, and so is the largest earlier change.
    lower, upper = ends(results)
    assert -0.15 < lower <= 0 and 1 <= upper < 1.15


def test_every_estimator_with_cohorts_is_listed():
    kinds = [getattr(dd, name) for name in vars(dd) if not name.startswith("_")]
    with_cohorts = {
        kind.__name__
        for kind in kinds
        if inspect.isclass(kind)
        and hasattr(kind, "fit")
        and {"first_treat", "aggregate"} & set(inspect.signature(kind.fit).parameters)
    }
    assert with_cohorts - set(ESTIMATORS) == {"BaconDecomposition"}  # which is no event study


def test_a_refused_event_study_still_serves_as_estimates():
    results = quietly(ESTIMATORS["did2s"][0])
    model = mi.MomentInequalityModel.from_estimates(
        "`rel::0` == effect", results, bounds={"effect": (-9, 9)}
    )
    margin = stats.t.ppf(0.975, 149) * results.se()["rel::0"]
    assert_allclose(model.fit().conf_int() - results.coef()["rel::0"], [[-margin, margin]], 1e-5)


def test_an_always_treated_cohort():
    data = panel((0, 1, 5), trend=0, effect=1)
    with pytest.warns(mi.MomineqWarning, match="first treated in 1 are left out"):
        with_all = ends(fixest("saturated", data))
    assert_allclose(with_all, ends(fixest("saturated", data[data["first"] != 1])), atol=2e-3)
    assert with_all[0] < 1 < with_all[1]
    with pytest.raises(mi.InputError, match="first treated in '1'.*always treated"):
        ends(fit(dd.SunAbraham(), data))
    for estimator in dd.CallawaySantAnna(**UNIVERSAL), dd.WooldridgeDiD("ols", "never_treated"):
        assert_allclose(ends(fit(estimator, data)), with_all, atol=0.01)


@pytest.mark.parametrize(
    "estimator",
    [
        dd.CallawaySantAnna(**UNIVERSAL),
        dd.WooldridgeDiD(control_group="never_treated"),
        dd.SunAbraham(),
        dd.StackedDiD(kappa_pre=2, kappa_post=2),
    ],
)
def test_a_cohort_whose_reference_year_is_missing(estimator):
    with pytest.raises(mi.InputError, match="different bases|not seen in the reference"):
        ends(fit(estimator, STAGGERED[STAGGERED.year != 6]))
    if not isinstance(estimator, dd.CallawaySantAnna):  # which leaves that cohort out itself
        with pytest.raises(mi.InputError, match="first treated in '7' are not seen"):
            ends(fit(estimator, STAGGERED.query("year != 6 or first != 7")))


def test_one_treated_unit_warns_or_is_said_to_be_unchecked():
    data = BLOCK[(BLOCK.treated == 0) | (BLOCK.unit == 1)]
    for estimator in dd.SunAbraham(), dd.StackedDiD(2, 2), dd.WooldridgeDiD("ols", "never_treated"):
        with pytest.warns(mi.MomineqWarning, match="only 1.0 effective clusters"):
            ends(fit(estimator, data))
    lean = pf.feols("y ~ i(rel, ref=-1) | unit + year", data, {"CRV1": "unit"}, lean=True)
    assert "Not checked: whether" in str(mi.event_study_bounds(lean, M=1, method="rcc").summary())


def test_a_panel_of_every_second_year():
    data = STAGGERED.assign(year=2 * STAGGERED.year, first=2 * STAGGERED["first"])
    estimator = dd.CallawaySantAnna(**UNIVERSAL)
    assert_allclose(ends(fit(estimator, data)), ends(fit(estimator)))


def test_wooldridges_averages_equal_its_own_and_leave_the_fit_unchanged():
    results = fit(dd.WooldridgeDiD(control_group="never_treated"), STAGGERED.drop(index=[16, 30]))
    known = copy.deepcopy(results).aggregate("event_study").event_study_effects[1]
    margin = stats.t.ppf(0.975, 149) * known["se"]
    assert_allclose(ends(results, M=0, target=1) - known["att"], [-margin, margin], rtol=1e-5)
    assert results.event_study_effects is None


def test_degrees_of_freedom_by_period():
    data = panel((0, 4), range(1, 6), units=80, trend=0, noise=1).eval("state = unit % 8")
    results = fit(dd.SunAbraham(cluster="state", vcov_type="hc2_bm"), data)
    assert_allclose(ends(results, M=0), results.event_study_effects[0]["conf_int"], rtol=1e-5)
    unrecorded = mi.event_study_bounds(fit(dd.SunAbraham(cluster="state"), data), method="rcc")
    assert "does not record its clusters" in str(unrecorded.summary())


def test_controls_that_are_not_yet_treated_count_in_full():
    data = panel((4, 6, 9), units=600, trend=0, effect=1, noise=1)
    estimator = dd.CallawaySantAnna(**UNIVERSAL, control_group="not_yet_treated")
    assert_allclose(ends(fit(estimator, data)), [0.57, 1.25], atol=0.01)  # and with no warning
    few = data[(data["first"] == 4) | (data.unit < 6)]
    with pytest.warns(mi.MomineqWarning, match="effective clusters"):
        ends(fit(estimator, few))


@pytest.mark.parametrize("name", [int, "wave {:02}".format, lambda year: f"2020-{year:02}"])
def test_the_fits_own_treated_periods_win(name):
    data = panel((0, 6), trend=0, effect=1)

    def stated(reference):
        return fit(
            dd.TwoWayFixedEffects(), data.assign(year=data.year.map(name)), BY_GROUP, unit="unit",
            event_study=True, post_periods=[*map(name, range(6, 11))], reference_period=reference,
        )  # fmt: skip

    usual = ends(stated(name(5)))
    assert usual[0] < 1 < usual[1] < 1.2
    assert_allclose(ends(stated(name(3))), usual)
    assert_allclose(ends(stated(name(1)), pre=map(name, range(2, 6)), post=[name(6)]), usual)
    with pytest.warns(mi.MomineqWarning, match="states that treatment starts"):
        ends(stated(name(5)), post=name(7))


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:The estimate rests")
def test_a_lean_two_way_fit_is_repaired():
    data = panel((0, 5), range(1, 9), units=60, trend=0, noise=1)
    intervals = []
    for lean in (False, True):
        formula = "y ~ i(year, treated, ref=4) | unit + year"
        with pytest.warns(mi.MomineqWarning, match="negative eigenvalues"):
            intervals.append(ends(pf.feols(formula, data, {"CRV1": "unit + year"}, lean=lean)))
    assert_allclose(*intervals)


def test_a_second_reference_that_the_fit_dropped():
    data = panel((4, 6, 8), trend=0)
    results = quietly(pf.feols, "y ~ i(rel, ref=-1) | unit + year", data, {"CRV1": "unit"})
    with pytest.warns(mi.MomineqWarning, match="second reference period"):
        ends(results)
    never = STAGGERED.assign(rel=STAGGERED.rel.where(STAGGERED.treated == 1, -1000))
    ends(quietly(pf.feols, "y ~ i(rel, ref=-1) | unit + year", never, {"CRV1": "unit"}))


def test_an_unknown_fit_is_read_with_a_warning():
    params = pd.Series([0.01, -0.02, 0.3, 0.35], [-3, -2, 0, 1])
    unknown = SimpleNamespace(params=params, cov_params=lambda: 0.01 * np.eye(4))
    known = ends(params, cov=0.01 * np.eye(4))
    with pytest.warns(mi.MomineqWarning, match="not checked.*`reference`"):
        assert_allclose(ends(unknown), known)
    assert_allclose(ends(unknown, reference=-1), known)
