"""Periods are read from labels only where those have one reading."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import momineq as mi

EFFECTS = np.array([0.02, -0.05, 0.01, 1.0, 2.0, 3.0])
COV = 0.05**2 * (np.eye(6) + 1)


def study(labels, **options):
    estimates = pd.Series(EFFECTS, labels.split() if isinstance(labels, str) else labels)
    return mi.event_study_bounds(estimates, COV, M=1, method="rcc", **options)


def ends(labels, **options):
    return study(labels, **options).conf_int().to_numpy()


def by_position(**options):
    return ends(None, pre=range(3), post=range(3, 6), **options)


MONTHS = pd.period_range("2019-10", periods=7, freq="M")
QUARTERS = pd.period_range("2019Q3", periods=7, freq="Q")
DAYS = pd.date_range("2020-01-29", periods=7)
CALENDARS = {
    "months": MONTHS,
    "quarters": QUARTERS,
    "weeks": pd.period_range("2019-12-20", periods=7, freq="W"),
    "days": DAYS,
    "month starts": MONTHS.to_timestamp(),
    "month ends": pd.date_range("2019-10-31", periods=7, freq="ME"),
    "quarter ends": pd.date_range("2019-09-30", periods=7, freq="QE").date,
    "hours": pd.date_range("2020-01-01 21:00", periods=7, freq="h", tz="UTC"),
    "Stata's months": [f"{each.year}m{each.month}" for each in MONTHS],
    "Stata's days": DAYS.strftime("%d%b%Y").str.lower(),
    "named months": MONTHS.strftime("%B %Y"),
    "month and year": MONTHS.strftime("%m/%Y"),
    "quarter and year": QUARTERS.strftime("Q%q-%Y"),
    "compact": MONTHS.strftime("%Y%m").astype(int),
    "month first": MONTHS.to_timestamp().strftime("%m/%d/%Y"),
    "day first": DAYS.strftime("%d.%m.%Y"),
    "school years": [f"{year}-{(year + 1) % 100:02}" for year in range(2008, 2015)],
    "hyphens": [f"year-{year}" for year in range(2001, 2008)],
}


@pytest.mark.parametrize("name", CALENDARS)
def test_dates_run_forwards(name):
    periods = list(CALENDARS[name])
    omitted = periods.pop(3)
    known = by_position(target=4)
    assert_allclose(ends(periods), by_position())
    assert_allclose(ends(periods, post=periods[3], target=periods[4]), known)
    assert_allclose(ends(periods, pre=periods[:3], post=periods[3:], target=periods[4]), known)
    if name != "hyphens":
        assert_allclose(ends(periods, reference=omitted, target=periods[4]), known)
    with pytest.warns(mi.MomineqWarning, match="backwards"):
        ends(periods, pre=periods[2::-1], post=periods[3:])


@pytest.mark.parametrize("dates", [MONTHS.astype(str), QUARTERS.astype(str), MONTHS.to_timestamp()])
def test_dates_in_a_regressions_labels(dates):
    data = pd.DataFrame([(u % 2, t) for u in range(40) for t in range(7)], columns=["d", "t"])
    data["y"] = data.d * (data.t > 3) + np.random.default_rng(0).normal(0, 0.3, len(data))
    data["date"] = dates[data.t]
    options = {"M": 1, "method": "rcc"}
    known = mi.event_study_bounds(smf.ols("y ~ d * C(t, Treatment(3))", data).fit(), **options)
    fit = smf.ols("y ~ d * C(date)", data).fit()
    results = mi.event_study_bounds(fit, reference=dates[0], post=dates[4], **options)
    assert_allclose(results.conf_int(), known.conf_int(), rtol=1e-6)
    assert str(dates[3])[:6] in str(results.summary())


def test_lags_that_come_first_are_refused_until_stated():
    labels = ["lag4", "lag3", "lag2", "lead0", "lead1", "lead2"]
    with pytest.raises(mi.InputError, match="'lead0'.*'lag4'.*pre=.*post="):
        ends(labels)
    for stated in ({"pre": labels[:3], "post": labels[3:]}, {"post": "lead0"}):
        assert_allclose(ends(labels, **stated), by_position())


@pytest.mark.parametrize(
    "labels",
    [
        "lead3 lead2 lead1 lag1 lag2 lag3",
        "F3.x F2.x F1.x L1.x L2.x L3.x",
        "lead3 lead2 lead0 lag1 lag2 lag3",
        "lag3 lag2 lag0 lead1 lead2 lead3",
    ],
)
def test_words_that_could_run_either_way_warn(labels):
    with pytest.warns(mi.MomineqWarning, match="either way.*pre=.*post="):
        ends(labels)


@pytest.mark.parametrize(
    "labels", ["lead4 lead3 lead2 lag0 lag1 lag2", "lead-4 lead-3 lead-2 lag-0 lag-1 lag-2"]
)
def test_the_usual_leads_and_lags_are_silent(labels):
    assert_allclose(ends(labels), by_position())


def test_a_label_with_no_number_is_named():
    labels = ["pre_4", "pre_3", "pre_2", "current", "post_1", "post_2"]
    for given in ({}, {"reference": -1}):
        with pytest.raises(mi.InputError, match="'current' has no number"):
            ends(labels, **given)
    assert_allclose(ends(labels, pre=labels[:3], post=labels[3:]), by_position())
    with pytest.warns(mi.MomineqWarning, match="'reform' has no number"):
        ends("pre_3 pre_2 pre_1 reform post_1 post_2")
    ends("pre_3 pre_2 pre_1 post_1 post_2 income")  # a control


def test_weights_are_printed_and_warn_if_they_look_like_periods():
    in_event_time = [-4, -3, -2, 0, 1, 2]
    years = [2001, 2002, 2003, 2005, 2006, 2007]
    for labels, target in [(in_event_time, [0, 1, 2]), (years, years[3:]), (years, [0, 1, 2])]:
        with pytest.warns(mi.MomineqWarning, match="looks like a list of periods"):
            study(labels, target=target)
    results = study(in_event_time, target={1: 1, 2: 2})
    assert "weights are 1 on period 1, 2 on period 2." in str(results.summary())
    assert results.identified_set.mean(axis=1).item() == pytest.approx(2 + 2 * 3)


def two_groups(years):
    """The treated have a linear trend, and from 2005 an effect of 1."""
    rows = [(unit, unit % 2, year) for unit in range(60) for year in years]
    data = pd.DataFrame(rows, columns=["unit", "d", "year"])
    rng = np.random.default_rng(0)
    data["x"] = rng.normal(size=60)[data.unit]
    data["y"] = data.eval("d * (0.5 * (year - 2000) + (year > 2004))")
    return data.assign(y=data.y + rng.normal(0, 0.01, len(data)))


def linear(fit, **options):
    return mi.event_study_bounds(fit, restriction="smoothness", M=0, method="rcc", **options)


@pytest.mark.filterwarnings("ignore:(?s).*multicollinearity")
def test_the_fits_own_omitted_level_is_the_reference():
    data = two_groups(range(2001, 2009))
    dated = data.assign(day=pd.to_datetime(data.year.astype(str), format="%Y").dt.date)
    for fit, post in [
        (smf.ols("y ~ d * C(year)", data).fit(), 2005),  # which omits the first year
        (pf.feols("y ~ i(year, d) | unit + year", data), 2005),  # which drops the last
        (smf.ols("y ~ d * C(day)", dated).fit(), "2005-01-01"),
    ]:
        assert_allclose(linear(fit, post=post).conf_int(), 1, atol=0.03)
        with pytest.raises(mi.InputError, match="Give the first treated period"):
            linear(fit)
    with pytest.raises(mi.InputError, match="the fit omits 2001"):
        linear(smf.ols("y ~ d * C(year)", data).fit(), reference=2000, post=2005)


def test_a_year_that_the_data_lack_is_no_reference():
    data = two_groups([2001, 2002, 2003, 2005, 2006])
    for fit in (
        smf.ols("y ~ d * C(year)", data).fit(),
        pf.feols("y ~ i(year, d, ref=2001) | unit + year", data),
    ):
        with pytest.raises(mi.InputError, match="With the reference 2001"):
            linear(fit)
        with pytest.warns(mi.MomineqWarning, match="equal steps"):
            linear(fit, pre=[2002, 2003], post=[2005, 2006])


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ d * C(year, Sum(2004))", "contrasts"), ("y ~ C(year) + d:C(year)", "Every period")],
)
def test_estimates_that_are_no_changes_are_refused(formula, message):
    with pytest.raises(mi.InputError, match=message):
        linear(smf.ols(formula, two_groups(range(2001, 2009))).fit(), post=2005)


def test_a_control_is_not_taken_silently():
    data = two_groups(range(2001, 2009))
    twins = pf.feols("y ~ i(year, d, ref=2001) + i(year, x, ref=2004) | unit + year", data)
    with pytest.warns(mi.MomineqWarning, match="could also be those of 'year::#:d'"):
        linear(twins, post=2005)
    dummies = {name: data.d * (data.year == 2001 + j) for j, name in enumerate("abcefgh")}
    formula = f"y ~ {' + '.join(dummies)} + d + C(year, Treatment(2004))"
    with pytest.warns(mi.MomineqWarning, match="periods' own effects"):
        linear(smf.ols(formula, data.assign(**dummies)).fit())


def test_binned_ends_are_named():
    text = str(study("lead4plus lead3 lead2 lag0 lag1 lag2plus").summary())
    assert "'lead4plus', 'lag2plus' are left out" in text
