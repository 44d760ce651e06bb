"""Sensitivity of event studies. The known ends are from an independent implementation."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from conftest import shared_data
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import momineq as mi

VAT = pd.read_csv(Path(__file__).parents[1] / "data" / "event_study_vat.csv")
RESTRICTIONS = ["relative", "smoothness", "relative_smoothness"]
ERROR = 6e-4  # four simulation errors of 100,000 draws, and rounding


def bounds(table=VAT, factor=1.0, **options):
    periods = table.set_index("period")
    arguments = {
        "pre": periods.index[periods.post == 0],
        "post": periods.index[periods.post == 1],
        "rng": 0,
    }
    cov = factor**2 * periods.filter(like="cov_").to_numpy()
    return mi.event_study_bounds(factor * periods.estimate, cov, **arguments | options)


def test_the_vat_cut_has_no_end_at_a_grid():
    assert_allclose(
        bounds(M=[2 / 3, 2]).conf_int(), [[0.1011, 0.2874], [-0.0421, 0.4244]], atol=ERROR
    )
    smooth = bounds(restriction="smoothness", method="arp", M=0.1)
    assert_allclose(smooth.conf_int(), [[0.1187, 0.4193]], atol=ERROR)


def test_medicaid():
    table = shared_data("event_study_medicaid.csv")
    hybrid = bounds(table, M=[1, 2])
    conditional = bounds(table, M=1, variant="conditional")
    assert_allclose(hybrid.conf_int(), [[0.0168, 0.0722], [-0.0010, 0.0883]], atol=2e-4)
    assert_allclose(conditional.conf_int(), [[0.01708, 0.07203]], atol=1e-5)
    fixed = bounds(table, restriction="smoothness", M=[0, 0.01])
    assert_allclose(fixed.conf_int(), [[0.02597, 0.06072], [0.01317, 0.07868]], atol=1e-5)
    assert hybrid.breakdown == pytest.approx(1.945, abs=0.005)
    assert conditional.breakdown == pytest.approx(1.968, abs=0.001)
    assert fixed.breakdown == pytest.approx(0.0228, abs=1e-4)


@pytest.mark.parametrize("method", ["arp", "rcc"])
def test_no_violation_gives_the_ordinary_interval(method):
    weights = np.r_[np.zeros(4), np.full(4, 0.25)]
    error = np.sqrt(weights @ VAT.filter(like="cov_").to_numpy() @ weights)
    found = bounds(M=0, target="mean", method=method).conf_int().iloc[0]
    assert_allclose((found - weights @ VAT.estimate) / error, norm.ppf([0.025, 0.975]), atol=0.01)


@pytest.mark.parametrize(("method", "options"), [("arp", {"variant": "conditional"}), ("rcc", {})])
def test_the_closed_form_equals_the_general_method(method, options):
    """Under smoothness there is one polyhedron, which a formula over the estimates can state."""
    text = """d1 = (`2009` - t1) + `2007`;  d2 = (`2010` - t2) - 2 * (`2009` - t1)
              d3 = (`2011` - t3) - 2 * (`2010` - t2) + (`2009` - t1)
              -0.03 <= d1 <= 0.03;  -0.03 <= d2 <= 0.03;  -0.03 <= d3 <= 0.03"""
    free = dict.fromkeys(["t1", "t2", "t3"], (-np.inf, np.inf))
    model = mi.MomentInequalityModel.from_estimates(
        text, VAT.set_index("period").estimate, VAT.filter(like="cov_").to_numpy(), bounds=free
    )
    general = model.fit(method, **options).conf_int(params="t3 - 2 * t2").to_numpy()
    own = bounds(
        restriction="smoothness",
        M=0.03,
        post=[2009, 2010, 2011],
        target={2011: 1, 2010: -2},
        method=method,
        **options,
    )
    assert_allclose(own.conf_int(), general, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The early estimates contradict")
@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize(
    ("restriction", "method"),
    [*zip(RESTRICTIONS, [None] * 3, strict=True), ("smoothness", "arp"), ("relative", "rcc")],
)
def test_units(factor, restriction, method):
    unit = factor if restriction == "smoothness" else 1
    plain, scaled = (
        bounds(factor=f, M=0.05 * m, restriction=restriction, method=method, target="mean")
        for f, m in [(1, 1), (factor, unit)]
    )
    assert_allclose(scaled.conf_int() / factor, plain.conf_int(), rtol=1e-5)
    assert scaled.breakdown / unit == pytest.approx(plain.breakdown, rel=1e-4)


@pytest.mark.parametrize("restriction", RESTRICTIONS)
@pytest.mark.parametrize(("before", "after"), [(1, 1), (1, 4), (5, 1), (16, 16)])
def test_few_and_many_periods(restriction, before, after):
    before += restriction == "relative_smoothness"
    size = before + after
    estimates = 0.1 * np.random.default_rng(0).normal(size=size) + (np.arange(size) >= before)
    results = mi.event_study_bounds(
        estimates,
        0.005 * (1 + np.eye(size)),
        pre=range(before),
        post=range(before, size),
        restriction=restriction,
        M=[0.1, 1],
        target="mean",
        rng=0,
    )
    lower, upper = results.conf_int().to_numpy().T
    inner = results.identified_set
    assert np.isfinite([lower, upper]).all()
    assert upper[1] - lower[1] > upper[0] - lower[0]
    assert (lower < inner["lower"]).all() and (inner["upper"] < upper).all()


def test_the_breakdown_value_is_where_an_end_reaches_zero():
    assert bounds(M=bounds().breakdown).conf_int().iloc[0, 0] == pytest.approx(0, abs=1e-5)
    assert bounds(factor=1.0, target={2009: 1, 2011: -0.8}).breakdown == 0


def test_table_plot_and_file(tmp_path):
    name = "<b>$x_1$ & 100%"
    results = mi.event_study_bounds(
        {"a": 0.1, name: 2.0}, np.eye(2) / 25, pre=["a"], post=[name], rng=0
    )
    summary = results.summary()
    assert "Breakdown" in str(summary) and name in str(summary)
    assert "<b>" not in summary.as_html() and r"100\%" in summary.as_latex()
    figure = results.plot()
    figure.canvas.draw()
    assert name in figure.axes[0].get_ylabel()
    plt.close(figure)
    results.save(tmp_path / "study.json")
    for again in (mi.load(tmp_path / "study.json"), pickle.loads(pickle.dumps(results))):
        assert str(again.summary()) == str(summary)
        assert_frame_equal(again.conf_int(), results.conf_int(), check_exact=True)
    assert results.conf_int(0.1).iloc[0, 1] < results.conf_int().iloc[0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pre": [2003, 2004]}, "No estimate has the label '2003'"),
        ({"pre": [2006, 2009]}, "'2009' more than once"),
        ({"pre": []}, "at least 1 in pre"),
        ({"pre": [2007], "restriction": "relative_smoothness"}, "at least 2 in pre"),
        ({"M": [1, -1]}, "negative"),
        ({"M": []}, "M must"),
        ({"target": 2007}, "not in post"),
        ({"target": {2009: 0}}, "other than zero"),
        ({"method": "fixed_length"}, "only for restriction='smoothness'"),
        ({"method": "rcc", "variant": "hybrid"}, "no option 'variant'"),
        ({"restriction": "smooth"}, "smoothness"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mi.InputError, match=message):
        bounds(**options)


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
def test_omitted_collinear_and_uneven_periods():
    with pytest.raises(mi.InputError, match="'b' has no variance"):
        mi.event_study_bounds(
            {"a": 1, "b": 0, "c": 1}, np.diag([1, 0, 1]), pre=["a", "b"], post=["c"]
        )
    with pytest.raises(mi.InputError, match="'a' is missing"):
        mi.event_study_bounds({"a": np.nan, "c": 1}, np.eye(2), pre=["a"], post=["c"])
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=40), "a": [0, 1] * 20})
    with pytest.raises(mi.InputError, match="collinear"):
        mi.event_study_bounds(
            smf.ols("y ~ a + c", data.eval("c = 1 - a")).fit(), pre=["a"], post=["c"]
        )
    for options in ({"pre": [2004, 2005, 2007]}, {"pre": [2004, 2005]}, {"post": [2010, 2009]}):
        with pytest.warns(mi.MomineqWarning, match="equal steps"):
            bounds(M=1, **options)
