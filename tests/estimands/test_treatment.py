"""Lee's bounds, Manski and Pepper's, and imperfect instruments."""

import numpy as np
import pandas as pd
import pytest
from conftest import shared_data
from designs import METHODS, clusters, panel, quick_fit, survey
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import linprog

import momineq as mi

lee, manski, imperfect = (
    each.from_formula for each in (mi.LeeBounds, mi.ManskiBounds, mi.ImperfectIV)
)
DATA = panel().assign(group=lambda d: d.year % 3, high=lambda d: 1.0 * (d.y > 1))
DATA["wage"] = DATA.y.where(DATA.z2 + 0.6 * DATA.d > -0.5)
DATA["took"] = 1 * (DATA.x > 0)
VITAMIN_A = pd.DataFrame(
    [
        (0, 0, 0, 74),
        (0, 0, 1, 11514),
        (1, 0, 0, 34),
        (1, 0, 1, 2385),
        (1, 1, 0, 12),
        (1, 1, 1, 9663),
    ],
    columns=list("zdyn"),
)


def assert_known(results, ends, interval=None, digits=5):
    name = results.param_names[0]
    assert_allclose(results.identified_set.loc[name], ends, atol=0.6 * 10.0**-digits)
    if interval:
        assert_allclose(
            results.conf_int(params=name).loc[name], interval, atol=0.01 * np.ptp(interval)
        )


def test_job_corps():
    data = shared_data("job_corps.csv")
    assert_known(lee("log_wage ~ treat", data).fit(), [-0.017271, 0.102552], [-0.04481, 0.12594])
    assert_known(
        lee("log_wage ~ treat", data, cells="female").fit(as_published=True),
        [-0.011824, 0.111594],
        [-0.03976, 0.13627],
    )
    assert_known(  # the moves are from an independent implementation
        lee("log_wage ~ treat", data, cells="female").fit(),
        [-0.011824, 0.111594],
        [-0.03976 - 0.00873, 0.13627 + 0.01260],
    )
    assert_known(
        lee("log_wage ~ treat", data, weights=1 + data.female).fit(),
        [-0.020680, 0.103287],
        [-0.04922, 0.12717],
    )


def test_close_response_rates():
    data = shared_data("polarization.csv")
    text = "polarization ~ treat"
    assert_known(ours := lee(text, data).fit(), [0.075839, 0.162612], [-0.11328, 0.35884])
    assert_known(
        paper := lee(text, data).fit(as_published=True), [0.075839, 0.162612], [-0.09212, 0.31966]
    )
    assert ["rates that are close" in " ".join(each.notes) for each in (ours, paper)] == [
        True,
        False,
    ]
    assert_known(
        manski(text, data, support=(0, 6), selection="random").fit(),
        [-1.539145, 1.709668],
        [-1.6690, 1.8358],
    )


def test_statas_leebounds():
    i = np.arange(1, 201)
    y = np.where(13 * i % 17 < 3 - 2 * (i % 2), np.nan, 37 * i % 101 / 10 + i % 2)
    data = {"y": y, "d": i % 2}
    assert_known(lee("y ~ d", data).fit(), [0.5975904, 1.7831325])
    assert_known(lee("np.floor(y / 2 + 0.5) ~ d", data).fit(), [0.3132530, 0.8554217])


def test_vitamin_a():
    results = manski("y ~ d | z", VITAMIN_A, instrument="independent", freq_weights="n").fit()
    assert_known(results, [-0.194623, 0.005394], [-0.2007, 0.0067])


def test_returns_to_schooling():
    both = {"response": "increasing", "selection": "increasing"}
    means = shared_data("schooling_means.csv")
    assert_known(
        manski("log_wage ~ school", means, contrast=(16, 12), freq_weights="count", **both).fit(),
        [0, 0.3978],
        digits=4,
    )
    wages = shared_data("nlsy_wages.csv")
    data = wages.assign(y=wages.lnwage > np.log(16), d=wages.eduyr > 12)
    given = {"support": (0, 1), "instrument": "increasing"}
    assert_known(
        manski("y ~ d | afqt", data, **given).fit(), [-0.337573, 0.508619], [-0.3548, 0.5790]
    )
    assert_known(manski("y ~ d | afqt", data, **given, **both).fit(), [0, 0.190885], [0, 0.2331])


def test_cereal():
    data = shared_data("cereal.csv")
    controls = "advertising + sf + C(brand) + C(quarter)"
    text = f"y ~ price + {controls} | region_price + I(other_price - region_price) + {controls}"
    assert_known(
        imperfect(text, data, correlation="positive").fit(),
        [-8.688010, -5.988632],
        [-11.1295, -4.2686],
    )
    weaker = imperfect(text, data, correlation="positive", less_endogenous=False)
    assert_known(weaker.fit(), [-8.688010, -4.077518], [-11.0871, -2.6805])


def test_pension():
    data = shared_data("pension.csv")
    controls = " + ".join(["C(income_group)", "I(age**2)", *data.columns[4:]])
    results = imperfect(
        f"net_tfa ~ p401 + {controls} | e401 + {controls}", data, direct_effect=(0, 4000)
    ).fit()
    assert_known(results, [7483.67, 13222.14], [4268.5, 16433.5], digits=2)


def test_balke_and_pearl_match_their_linear_program():
    rng = np.random.default_rng(0)
    types = np.array(
        np.unravel_index(np.arange(32), (2,) * 5)
    ).T  # d at three values of z; y(0), y(1)
    counts = rng.integers(1, 30, 32) ** 2
    rows = [
        (z, kind[z], kind[3 + kind[z]], n)
        for z in range(3)
        for kind, n in zip(types, counts, strict=True)
    ]
    seen = np.array(
        [
            (types[:, z] == d) & (types[:, 3 + d] == y)
            for z in range(3)
            for d in (0, 1)
            for y in (0, 1)
        ]
    )
    effect = types[:, 4] - types[:, 3]
    expected = [
        sign * linprog(sign * effect, A_eq=seen, b_eq=seen @ counts / counts.sum()).fun
        for sign in (1, -1)
    ]
    model = manski(
        "y ~ d | z",
        pd.DataFrame(rows, columns=list("zdyn")),
        instrument="independent",
        freq_weights="n",
    )
    assert_known(model.fit(), expected)


def test_a_valid_instrument_gives_2sls_with_anderson_and_rubins_interval():
    controls = np.c_[DATA.w, pd.get_dummies(DATA.year, dtype=float)]
    y, x, z = (
        v - controls @ np.linalg.lstsq(controls, v)[0] for v in DATA[["y", "x", "z1"]].to_numpy().T
    )
    # The ends solve mean(z (y - b x))^2 = 1.96^2 var(z (y - b x)) / n, a quadratic in b.
    mean = np.array([z @ y, z @ x]) / len(z)
    form = np.outer(mean, mean) - 1.96**2 * np.cov(z * y, z * x) / len(z)
    ends = sorted(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    for text, absorb in (
        ("y ~ x + w | z1 + w", "year"),
        ("y ~ x + w + C(year) | z1 + w + C(year)", None),
    ):
        results = imperfect(text, DATA, direct_effect=(0, 0), absorb=absorb).fit()
        assert_known(results, [mean[0] / mean[1]] * 2, ends)


MODELS = {
    "lee": lambda data, **more: lee("wage ~ d", data, **more),
    "lee in cells": lambda data, **more: lee("wage ~ d", data, cells="group", **more),
    "worst case": lambda data, **more: manski(
        "wage ~ took", data, support=(-40, 40), cells="group", **more
    ),
    "monotone": lambda data, **more: manski(
        "high ~ took | group",
        data,
        support=(0, 1),
        selection="increasing",
        instrument="increasing",
        **more,
    ),
    "direct effect": lambda data, **more: imperfect(
        "y ~ x + w | z1 + w", data, direct_effect=(0, 0.2), **more
    ),
    "correlation": lambda data, **more: imperfect(
        "y ~ x + w | I(-z1) + w", data, correlation="positive", **more
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_scores_are_derivatives_in_a_rows_weight(name):
    def means(weights):
        model = MODELS[name](DATA, weights=weights)
        point = np.full(len(model.param_names), 0.3)
        return model.moments(point).to_numpy(), model.fit().moment_table(point)["mean"].to_numpy()

    weights = DATA.weight.to_numpy() / DATA.weight.mean()
    rows, before = means(weights)
    for row in (0, 1, 2, 5, 11):
        after = means(weights + 1e-5 * (np.arange(1200) == row))[1]
        assert_allclose((after - before) * 1200 / 1e-5, rows[row] - before, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_frequency_weights_are_repeated_rows(name):
    long = DATA.loc[DATA.index.repeat(DATA["count"])]
    assert_allclose(
        MODELS[name](DATA, freq_weights="count").fit().conf_int(),
        MODELS[name](long).fit().conf_int(),
        rtol=1e-4,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["lee", "monotone", "correlation"])
def test_every_method_and_covariance(name, method, tmp_path):
    model = MODELS[name](DATA, weights="weight")
    for fitted in (clusters("firm"), survey(strata="group", psu="firm")):
        results = quick_fit(model, method, **fitted)
        effect = results.param_names[0]
        lower, upper = results.conf_int(params=effect).iloc[0]
        low, high = results.identified_set.loc[effect]
        assert lower < low <= high < upper
    results.save(tmp_path / "fit.json")
    assert str(mi.load(tmp_path / "fit.json").summary()) == str(results.summary())


def test_the_summary_states_the_assumptions():
    text = " ".join(str(MODELS["lee"](DATA).fit().summary()).split())
    rates = DATA.wage.notna().groupby(DATA.d).mean()
    assert all(
        each in text
        for each in (
            f"{rates[0]:.1%}",
            f"{rates[1]:.1%}",
            f"{1 - rates[0] / rates[1]:.1%}",
            "respond in either arm",
        )
    )
    text = " ".join(str(MODELS["monotone"](DATA).fit().summary()).split())
    assert all(
        each in text for each in ("Corrected set", "never fall with group", "no worse on average")
    )


def test_swapping_the_arms_negates_the_effect():
    found, swapped = (
        lee("wage ~ d", data, cells="group").fit().conf_int()
        for data in (DATA, DATA.assign(d=1 - DATA.d))
    )
    assert_allclose(found, -swapped.to_numpy()[:, ::-1], rtol=1e-5)
    up = manski(
        "high ~ took", DATA, support=(0, 1), response="increasing", selection="increasing"
    ).fit()
    down = manski(
        "high ~ took",
        DATA.assign(took=-DATA.took),
        support=(0, 1),
        response="decreasing",
        selection="decreasing",
        contrast=(-1, 0),
    ).fit()
    assert_allclose(up.conf_int(), down.conf_int(), atol=1e-6)


def test_an_instrumental_model_warns_of_a_missing_outcome():
    with pytest.warns(mi.MomineqWarning, match="missing at random"):
        found = imperfect("wage ~ x | z1", DATA, direct_effect=(0, 1)).fit().conf_int()
    assert_frame_equal(
        found, imperfect("wage ~ x | z1", DATA.dropna(), direct_effect=(0, 1)).fit().conf_int()
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lee("wage ~ group", DATA), "must be binary"),
        (lambda: lee("wage ~ d + w", DATA), "no controls.*`cells`"),
        (lambda: lee("wage ~ d", DATA, cells=DATA.d * (DATA.year > 0)), "only one arm"),
        (lambda: lee("np.log(high) ~ d", DATA), "infinite"),
        (lambda: manski("y ~ took + w", DATA, support=(-99, 99)), "no controls.*`cells`"),
        (lambda: manski("y ~ took", DATA), "need `support`"),
        (lambda: manski("y ~ took", DATA, support=(0, 1)), "outside support"),
        (lambda: manski("high ~ group", DATA, support=(0, 1)), "contrast must name"),
        (lambda: manski("high ~ took | z1", DATA, support=(0, 1)), "Give both"),
        (lambda: manski("y ~ took | d", DATA, instrument="independent"), "0s and 1s"),
        (lambda: imperfect("y ~ x | z1", DATA), "either direct_effect"),
        (lambda: imperfect("y ~ x + w | z1", DATA, correlation="positive"), "one endogenous"),
        (lambda: imperfect("y ~ x | z1", DATA, direct_effect=(1, 0)), "low, high"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(mi.InputError, match=message):
        build()
