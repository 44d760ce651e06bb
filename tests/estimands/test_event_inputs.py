"""Event studies as people bring them: labels, references, noisy covariances and shapes."""

from types import SimpleNamespace

import linearmodels
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from test_event_study import bounds

import momineq as mi

RNG = np.random.default_rng(0)
PANEL = pd.DataFrame(
    [(f, t, f % 2) for f in range(60) for t in range(2000, 2007)],
    columns=["firm", "year", "treated"],
)
PANEL["y"] = 0.1 * PANEL.treated * (PANEL.year - 2000) + RNG.normal(size=len(PANEL))
PANEL["rel"] = np.where(PANEL.treated, PANEL.year - 2004, -1)
TREND = 0.1 * np.array([-3, -2, -1, 1, 2])
COV = 0.02**2 * (np.eye(5) + 1)
QUICK = {"M": 1, "variant": "conditional"}


def ends(*args, **options):
    return mi.event_study_bounds(*args, **options).conf_int().to_numpy()


def clustered(formula, data=PANEL):
    return smf.ols(formula, data).fit(cov_type="cluster", cov_kwds={"groups": data.firm})


@pytest.mark.parametrize(
    "labels",
    [
        "-4 -3 -2 0 1",
        "t-4 t-3 t-2 t+0 t+1",
        "2000 2002 2004 2008 2010",
        "lead4 lead3 lead2 lag0 lag1",
        "F4event F3event F2event L0event L1event",
        "Placebo_3 Placebo_2 Placebo_1 Effect_1 Effect_2",
        "rel_m4 rel_m3 rel_m2 rel_0 rel_p1",
        "Tm4 Tm3 Tm2 Tp0 Tp1",
        "rel::-4.0 rel::-3.0 rel::-2.0 rel::0.0 rel::1.0",
    ],
)
def test_periods_are_read_in_any_order(labels):
    labels = labels.split()
    order = [2, 4, 0, 3, 1]
    known = ends(TREND, COV, pre=range(3), post=range(3, 5), target=[1, 3], **QUICK)
    given = pd.Series(TREND, labels).iloc[order], COV
    assert_allclose(ends(*given, target=[1, 3], **QUICK), known)
    assert_allclose(ends(*given, pre=labels[:3], post=labels[3:], target=[1, 3], **QUICK), known)


def test_a_fit_needs_no_labels_and_any_reference_gives_one_answer():
    fit = clustered("y ~ treated * C(year, Treatment(2003))")
    labels = [name for name in fit.params.index if name.startswith("treated:")]
    known = ends(fit.params, fit.cov_params(), pre=labels[:3], post=labels[3:], df=59, **QUICK)
    first = clustered("y ~ treated * C(year)")
    own = [name for name in first.params.index if name.startswith("treated:")]
    for given, options in [
        (fit, {}),
        (fit, {"pre": range(2000, 2003), "post": [2004, 2005, 2006], "target": 2004}),
        (first, {"reference": 2000, "post": 2004}),
        (first, {"reference": 2000, "pre": own[:3], "post": own[3:]}),
        (first, {"reference": 2000, "pre": [2000, 2001, 2002], "post": [2004, 2005, 2006]}),
        (clustered("y ~ treated * C(year, Treatment(2005))"), {"post": 2004}),
    ]:
        assert_allclose(ends(given, **options, **QUICK), known, rtol=1e-6)
    text = str(mi.event_study_bounds(first, reference=2000, post=2004, **QUICK).summary())
    assert "2000 to 2002" in text and "re-based" in text and "59 degrees" in text


def test_fits_with_fixed_effects():
    formula = "y ~ C(rel, Treatment(-1))"
    data = PANEL.set_index(["firm", "year"]).join(
        pd.get_dummies(PANEL.set_index(["firm", "year"]).rel, "t", dtype=float).drop(columns="t_-1")
    )
    panel = linearmodels.PanelOLS(
        data.y, data.filter(like="t_"), entity_effects=True, time_effects=True
    )
    fixest = pf.feols("y ~ i(rel, ref=-1) | firm + year", PANEL, vcov={"CRV1": "firm"})
    for fit in (
        fixest,
        clustered(f"{formula} + C(firm) + C(year)"),
        panel.fit(cov_type="clustered", cluster_entity=True),
    ):
        results = mi.event_study_bounds(fit, **QUICK)
        assert "59 degrees" in str(results.summary()) and "-4 to -2" in str(results.summary())
        assert results.identified_set.mean(axis=1).item() == pytest.approx(fixest.coef().iloc[3])
    ordinary = ends(fixest, M=0, variant="conditional")
    assert_allclose(ordinary, fixest.confint().iloc[[3]], atol=1e-6)


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ("1 2 3 4 5", {}, "no room.*reference=0"),
        ("-3 -2 -1 0 1", {}, "varying base"),
        ("lead2 lead3 lead4 lag0 lag1", {}, "backwards"),
        ("early1 early2 early3 late1 late2", {}, "backwards"),
        ("pre3 pre2 pre1 tau0 tau1", {}, "no room"),
        ("-3 -2 -1 1 2", {"pre": None, "post": None}, "post=0.*post=1"),
    ],
)
def test_misplaced_periods_warn(labels, options, message):
    labels = labels.split()
    with pytest.warns(mi.MomineqWarning, match=message):
        ends(
            pd.Series(TREND, labels),
            COV,
            **{"pre": labels[:3], "post": labels[3:]} | options,
            **QUICK,
        )


def test_counts_are_not_taken_silently():
    with pytest.warns(mi.MomineqWarning, match="counts or positions"):
        found = ends(TREND, COV, pre=3, post=2, **QUICK)
    assert_allclose(found, ends(TREND, COV, pre=[0, 1, 2], post=[3, 4], **QUICK))


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ("1 2 3 4 5", {}, "reference=0"),
        ("1 2 3 4 5", {"reference": 0}, "no early period.*`post`"),
        ("1 2 3 4 5", {"reference": 3}, "has an estimate"),
        ("1 3 4 6 7", {}, "2, 5 are all missing"),
        ("a b c d e", {}, "No periods"),
        ("a1 a2 a4 b1 b3", {}, "could be those of"),
        ("1 2 3 5 6", {"target": [1]}, "each of the 2"),
        ("1 2 3 5 6", {"df": 0}, "df must"),
        ("1 2 3 5 6", {"bias": "up"}, "positive"),
    ],
)
def test_periods_that_cannot_be_read(labels, options, message):
    with pytest.raises(mi.InputError, match=message):
        ends(pd.Series(TREND, labels.split()), COV, **options)


def test_smoothness_has_its_own_scale_and_checks_the_early_estimates():
    estimates = pd.Series(TREND, [-4, -3, -2, 0, 1])
    small, large = (
        mi.event_study_bounds(unit * estimates, unit**2 * COV, restriction="smoothness")
        for unit in (1, 1000)
    )
    assert_allclose(small.conf_int().index, 0.014 * np.arange(5))  # half of 0.02 sqrt(2)
    assert_allclose(large.conf_int(), 1000 * small.conf_int(), rtol=1e-5)
    assert "Before and after" in str(small.summary())
    noisy = mi.event_study_bounds(
        estimates + [0.02, 0, 0, 0, 0], COV, restriction="smoothness", M=0
    )
    assert_allclose(noisy.identified_set.iloc[0], noisy.conf_int().iloc[0].mean())
    with pytest.warns(mi.MomineqWarning, match="contradict M = 0 "):
        bent = mi.event_study_bounds(
            estimates + [1, 0, 0, 0, 0], COV, restriction="smoothness", M=[0, 2]
        )
    assert_allclose(bent.identified_set, [[np.nan, np.nan], [-2, 2]])


@pytest.mark.filterwarnings("ignore:The early estimates contradict")
def test_fitted_weights_hold_their_level_with_df():
    covered = []
    for seed in range(400):
        y = np.random.default_rng(seed).normal(size=(40, 22))
        changes = np.delete(y - y[:, [20]], 20, axis=1)
        given = changes.mean(axis=0), np.cov(changes.T) / 40
        options = {"pre": range(20), "post": [20], "restriction": "smoothness", "M": 0}
        covered.append(ends(*given, df=39, **options).prod() <= 0)
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 400)
    with pytest.warns(mi.MomineqWarning, match="19 weights"):
        ends(*given, **options)


def test_df_in_from_estimates():
    model = mi.MomentInequalityModel.from_estimates(
        "b == effect", {"b": 1.0}, [[1.0]], bounds={"effect": (-99, 99)}, df=5
    )
    assert_allclose(model.fit().conf_int() - 1, [stats.t.ppf([0.025, 0.975], 5)], rtol=1e-5)
    assert_allclose(model.fit("rsw", rng=0).conf_int() - 1, [[-2.57, 2.57]], rtol=0.06)


def test_noisy_covariances_warn():
    few = PANEL.assign(treated=1 * (PANEL.firm < 5))
    with pytest.warns(mi.MomineqWarning, match="5.9 effective clusters of 60"):
        ends(clustered("y ~ treated * C(year, Treatment(2003))", few), **QUICK)
    with pytest.warns(mi.MomineqWarning, match="singular|only"):
        six = clustered("y ~ treated * C(year, Treatment(2003))", PANEL[PANEL.firm < 6])
        assert np.ptp(ends(six, restriction="smoothness", M=0)) > 1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_two_way_covariance_is_repaired():
    first = np.array([0, 2002, 2004, 2005])[PANEL.firm % 4]
    data = PANEL.assign(rel=np.where(first > 0, PANEL.year - first, -1))
    fit = pf.feols("y ~ i(rel, ref=-1) | firm + year", data, vcov={"CRV1": "firm+year"})
    values, vectors = np.linalg.eigh(fit._vcov)
    with pytest.warns(mi.MomineqWarning) as caught:
        found = ends(fit, **QUICK)
        known = ends(fit.coef(), vectors * values.clip(min=0) @ vectors.T, df=6, **QUICK)
    assert "negative eigenvalues" in str(caught[0].message)
    assert_allclose(found, known)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_sun_and_abraham_equal_pyfixests_aggregate():
    data = PANEL.assign(g=np.array([0, 0, 2003, 2003, 2005])[PANEL.firm % 5]).drop(index=[16, 30])
    fit = pf.event_study(data, "y", "firm", "year", "g", estimator="saturated")
    known = fit.aggregate().astype(float)
    for period in (0, 1, 3):
        found = ends(fit, target=period, M=0, df=np.inf, variant="conditional")
        assert_allclose(found, known.loc[[period], ["2.5%", "97.5%"]], atol=1e-6)
    with pytest.raises(mi.InputError, match="no joint covariance"):
        ends(known)


def test_callaway_and_santanna():
    periods = [-4, -3, -2, 0, 1]
    effects = {
        time: {"effect": value} for time, value in zip([*periods, -1], [*TREND, 0], strict=True)
    }
    own = {"event_study_effects": effects, "event_study_vcov_index": periods, "df_inference": 40}
    result = SimpleNamespace(**own, event_study_vcov=COV, base_period="universal")
    assert_allclose(ends(result, **QUICK), ends(pd.Series(TREND, periods), COV, df=40, **QUICK))
    with pytest.raises(mi.InputError, match="base_period='universal'"):
        ends(SimpleNamespace(**own, event_study_vcov=COV, base_period="varying"))
    with pytest.raises(mi.InputError, match="no joint covariance"):
        ends(SimpleNamespace(**own, event_study_vcov=None, base_period="universal"))


@pytest.mark.parametrize("method", ["arp", "rcc"])
@pytest.mark.parametrize(
    ("shape", "known"),
    [
        ({"bias": "positive"}, [0.8, 1.0]),
        ({"bias": "negative"}, [1.0, 1.2]),
        ({"monotone": "increasing"}, [0.8, 1.0]),
        ({"monotone": "decreasing"}, [1.0, 1.2]),
    ],
)
def test_a_shape_cuts_the_set_at_the_estimate(method, shape, known):
    estimates = pd.Series([0.1, 0.0, 0.5, 1.0], [-3, -2, 0, 1])
    results = mi.event_study_bounds(
        estimates, 1e-6 * np.eye(4), M=1, target=1, method=method, rng=0, **shape
    )
    assert_allclose(results.identified_set, [known])
    reach = (results.conf_int() - results.identified_set).to_numpy() * [-1, 1]
    assert (reach > 0.0015).all() and (reach < 0.008).all()


@pytest.mark.parametrize(
    ("options", "known"),
    [
        ({"M": 0.5, "bias": "negative", "target": "mean"}, [0.175, 0.365]),
        ({"M": 0.1, "restriction": "smoothness", "monotone": "increasing"}, [0.12, 0.23]),
        (
            {"M": 0.1, "restriction": "smoothness", "bias": "negative", "target": 2010},
            [0.28, 0.835],
        ),
    ],
)
def test_shapes_match_moderndid(options, known):
    """Its grid had steps of 0.005, and its first stage 1,000 draws."""
    assert_allclose(bounds(**options).conf_int(), [known], atol=0.006)


def test_a_sensitivity_curve(tmp_path):
    def build(bias):
        return mi.MomentInequalityModel.from_estimates(
            f"b - {bias} <= effect <= b + {bias}", {"b": 2.0}, [[0.04]], bounds={"effect": (-9, 9)}
        )

    curve = mi.sensitivity(build, [2, 0.5, 1], param="effect", null=0.5, label="bias")
    assert curve.breakdown == pytest.approx(1.5 - 0.2 * stats.norm.ppf(0.95), abs=1e-4)
    assert_allclose(curve.identified_set.loc[0.5], [1.5, 2.5])
    assert_allclose(
        curve.conf_int(0.1).loc[2], 2 + np.array([-1, 1]) * (2 + 0.2 * 1.28155), atol=1e-4
    )
    curve.save(tmp_path / "curve.json")
    again = mi.load(tmp_path / "curve.json")
    assert str(again.summary()) == str(curve.summary())
    assert "bias = 0.5" in str(mi.summary_col([again, bounds(M=1)]))
    for results in (again, bounds()):
        lines = results.plot().axes[0].lines
        assert any(list(line.get_xdata()) == [results.breakdown] * 2 for line in lines)
    plt.close("all")
    for length in range(5, 60, 3):
        label = ("the largest bias of any kind " * 3)[:length].strip()
        text = str(mi.sensitivity(build, [0.1], param="effect", label=label).summary())
        assert max(map(len, text.splitlines())) <= 78 and "inf" in text
    short = mi.sensitivity(build, [0.1, 0.2], param="effect")
    assert short.breakdown == np.inf and "beyond those tried" in str(short.summary())
    with pytest.raises(mi.InputError, match="'effect'"):
        mi.sensitivity(build, [1], param="efect")
