"""Calibrated projection."""

import numpy as np
import pandas as pd
import pytest
from airline_game import airline_game
from designs import clusters, formula, wide_entry_game
from literal_calibration import one_draw
from numpy.testing import assert_allclose

import momineq as mi
from momineq.methods.kaido_molinari_stoye.calibration import default_radius
from momineq.numerics.solvers import lp

NOBS = 4000
BOX = {"a": (-5, 5), "b": (-5, 5)}
WEDGE = "a + b <= E[x]; a - b <= E[y]"
POINT = "a == E[x]; b == E[y]"
ERROR = 0.065  # three simulation errors of a 95% quantile of 10,000 draws


def white():
    """Two columns with the sample mean 0 and the sample covariance I."""
    x = np.random.default_rng(0).normal(size=(2, NOBS))
    x = np.linalg.solve(np.linalg.cholesky(np.cov(x, ddof=0)), x - x.mean(axis=1, keepdims=True))
    return {"x": x[0], "y": x[1]}


def fit(text, bounds=BOX, constraints=(), **options):
    model = formula(text, white(), bounds=bounds, constraints=constraints)
    return model.fit("kms", rng=0, **{"n_draws": 10_000, **options})


def upper(results, name="a"):
    return results.conf_int(params=name).iloc[0, 1] * np.sqrt(NOBS)


@pytest.mark.parametrize(
    ("text", "rho", "level"),
    [
        (WEDGE, None, 1.1631),
        (WEDGE, 0.25, 1.7115),
        (WEDGE, 0, 1.9545),
        (POINT, None, 1.96),
        (POINT, 0, 2.236),
    ],
)
def test_closed_forms(text, rho, level):
    results = fit(text, rho=rho)
    assert results.test("a = 0").critical_value == pytest.approx(level, abs=ERROR)
    assert upper(results) == pytest.approx(level, abs=ERROR)


def test_a_lone_inequality_that_a_nuisance_parameter_can_meet_has_the_level_zero():
    assert fit("a + b <= E[x]").test("a = 0").critical_value == 0


def test_functions_one_sided_hypotheses_bounds_and_constraints():
    results = fit(POINT)
    # The sum has a standard error of root 2, so each moment's share of it is 1.96 / root 2.
    assert upper(results, "a + b") == pytest.approx(1.96 * np.sqrt(2), abs=2 * ERROR)
    assert upper(results, "exp(a + b) - 1") == pytest.approx(
        1.96 * np.sqrt(2) * 1.022, abs=2 * ERROR
    )
    assert results.test("a >= 0.001").critical_value == pytest.approx(1.645, abs=0.1)
    # With b held at a wall on both sides, no step is left, and the level is the plain one.
    assert upper(fit(WEDGE, {"a": (-5, 5), "b": (0, 1e-9)})) == pytest.approx(1.9545, abs=ERROR)
    tied = fit(WEDGE + "; c <= E[x] + 9", BOX | {"c": (-5, 5)}, ["b == c", "c - b + b <= 9"])
    assert upper(tied) == pytest.approx(1.1631, abs=ERROR)


def test_clusters_of_copies_and_weights():
    copies = {name: np.repeat(values[:500], 4) for name, values in white().items()}
    model = formula(POINT, copies, bounds=BOX, weights=np.full(2000, 3.0))
    results = model.fit("kms", rng=0, n_draws=10_000, **clusters(np.arange(2000) // 4))
    reach = np.ptp(results.conf_int(params="a").to_numpy()) / 2
    assert reach * np.sqrt(500) / copies["x"].std() == pytest.approx(1.965, abs=ERROR)


def test_units_do_not_matter():
    scaled = fit(
        "a + 1e6 * b <= E[x]; a - 1e6 * b <= E[y]", {"a": (-5, 5), "b": (-5e-6, 5e-6)}, rho=0.25
    )
    assert upper(scaled) == pytest.approx(upper(fit(WEDGE, rho=0.25)), abs=0.005)
    assert "rho=0.25" in str(scaled.summary())


def test_the_default_radius():
    found = [default_radius(*each) for each in [(4, 2), (12, 5), (32, 9)]]
    assert_allclose(found, [3.3414, 4.7061, 6.6055], atol=1e-4)


@pytest.mark.parametrize("pivots", [15, 0])
@pytest.mark.parametrize("seed", range(4))
def test_the_batch_equals_one_program_a_draw(seed, pivots, monkeypatch):
    monkeypatch.setattr(lp, "_PIVOTS", pivots)  # with none, every draw goes to the fallback
    rng = np.random.default_rng(seed)
    size = 2 + 2 * seed
    slopes = rng.normal(size=(12, size)) * (rng.random((12, size)) < 0.6)
    offsets = rng.normal(size=(40, 12))
    slopes = np.vstack([slopes, -slopes[:5]])
    offsets = np.hstack([offsets, -offsets[:, :5]])
    box = np.c_[-rng.random(size), rng.random(size)]
    walls = rng.normal(size=(2, size))
    walls = np.vstack([walls, -walls[0]])
    room = np.array([0, 0.2, 0])
    expected = [one_draw(each, slopes, box, walls, room) for each in offsets]
    assert_allclose(lp.least_maxima(offsets, slopes, *box.T, walls, room), expected, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The model's misfit")
@pytest.mark.parametrize("selection", ["smooth", "hard"])
def test_inside_the_plain_projection_and_in_step_with_the_test(selection):
    model = wide_entry_game(1)
    calibrated, plain = (
        model.fit("kms", rng=0, n_draws=301, selection=selection, rho=rho, guard=False)
        for rho in (None, 0)
    )
    (low, high), (lowest, highest) = (
        each.conf_int(params="t1").iloc[0] for each in (calibrated, plain)
    )
    assert lowest < low < high < highest
    assert (high - low) / (highest - lowest) < 0.75  # 0.54 in the median sample
    step = 0.03 * (high - low)
    decisions = [
        calibrated.test({"t1": each}).reject
        for each in (low - step, low + step, high - step, high + step)
    ]
    assert decisions == [True, False, False, True]


@pytest.mark.filterwarnings("ignore:The model's misfit")
def test_the_airline_game():
    """The ends are an independent implementation's. Seeds move them by up to 0.06."""
    results = airline_game().fit("kms", rng=0, n_draws=3000)
    assert_allclose(results.conf_int(params=["oa_size"]), [[0.339, 0.565]], atol=0.06)
    assert results.misspecification_index * np.sqrt(7882) == pytest.approx(1.6926, abs=1e-3)


def test_steps_are_refused_with_a_method_that_works():
    with pytest.raises(mi.InputError, match="gradients.*method='mr'"):
        formula("E[x <= a] == 0.5", white(), bounds={"a": (-1, 1)}).fit("kms").conf_int()


@pytest.mark.parametrize("option", [{"rho": -1}, {"kappa": 0}, {"selection": "soft"}])
def test_bad_options(option):
    with pytest.raises(mi.InputError, match=next(iter(option))):
        fit(POINT, **option)


def test_rounding_does_not_reject_a_value_in_the_identified_set():
    """Under monotone response the effect's set starts at 0, where every calibrated draw is 0."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        treated = (rng.random(400) < 0.45).astype(int)
        data = pd.DataFrame({"t": treated, "u": 1.0 * (rng.random(400) < 0.3 + 0.3 * treated)})
        results = mi.ManskiBounds.from_formula(
            "u ~ t", data, support=(0, 1), response="increasing", selection="increasing"
        ).fit("kms", rng=0, n_draws=200)
        assert results.test("t = 0").pvalue == results.test("t = 0.003").pvalue == 1
