"""What a first stage brings with it: degrees of freedom, scores and a covariance to repair."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import momineq as mi

Model = mi.MomentInequalityModel
RNG = np.random.default_rng(0)
SURVEY = pd.DataFrame({"region": np.arange(400) % 4})
SURVEY["p"] = RNG.normal(size=4)[SURVEY.region] + RNG.normal(size=400)
CLUSTERED = smf.ols("p ~ 1", SURVEY).fit(cov_type="cluster", cov_kwds={"groups": SURVEY.region})
DATA = pd.DataFrame({"gap": stats.norm.ppf((np.arange(500) + 0.5) / 500)})
BOUNDS = {"m": (-99, 99)}


def staged(stage, scale):
    formula = f"m == Intercept + {scale} * E[gap]"
    return Model.from_formula(formula, DATA, bounds=BOUNDS, first_stage=stage)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_a_first_stage_that_has_all_the_error_gives_students_interval(alpha):
    margin = stats.t.ppf(1 - alpha / 2, 3) * CLUSTERED.bse.item()
    known = [CLUSTERED.params.item() + np.array([-margin, margin])]
    as_numbers = {"estimates": CLUSTERED.params, "cov": CLUSTERED.cov_params(), "df": 3}
    for stage in (CLUSTERED, as_numbers):
        assert_allclose(staged(stage, 1e-4).fit().conf_int(alpha), known, rtol=1e-4)


def test_a_bootstrap_widens_the_first_stage():
    results = staged(CLUSTERED, 1e-4).fit("rsw", rng=0, n_draws=20_000)
    margin = stats.t.ppf(0.975, 3) * CLUSTERED.bse.item()
    assert np.ptp(results.conf_int()) / 2 == pytest.approx(margin, rel=0.04)
    assert "first stage (3 df)" in " ".join(str(results.summary()).split())


def test_a_first_stage_that_has_none_of_the_error_costs_nothing():
    stage = {"estimates": {"Intercept": 0.0}, "cov": [[1e-10]], "df": 3}
    margin = stats.norm.ppf(0.975) * DATA.gap.std(ddof=0) / np.sqrt(500)
    assert_allclose(staged(stage, 1).fit(guard=False).conf_int(), [[-margin, margin]], rtol=1e-4)


def test_a_first_stage_on_five_rows_holds_its_level():
    """The normal's critical value would reject 12% of the time."""
    rng = np.random.default_rng(1)
    rejected = []
    for sample in rng.normal(size=(300, 5)):
        stage = {"estimates": {"Intercept": sample.mean()}, "cov": [[sample.var(ddof=1) / 5]]}
        rejected.append(staged(stage | {"df": 4}, 0.1).fit().test("m = 0").reject)
    assert np.mean(rejected) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 300)


def test_any_fit_goes_with_scores():
    scores = ((SURVEY[["p"]] - SURVEY.p.mean()) / 400).to_numpy()
    margin = stats.norm.ppf(0.975) * 2 * SURVEY.p.std(ddof=0) / 20
    formula = "m == E[p] + Intercept"
    for fit in (smf.ols("p ~ 1", SURVEY).fit(), pf.feols("p ~ 1", SURVEY)):
        stage = {"estimates": fit, "scores": scores}
        model = Model.from_formula(formula, SURVEY, bounds=BOUNDS, first_stage=stage)
        interval = model.fit(guard=False).conf_int() - 2 * SURVEY.p.mean()
        assert_allclose(interval, [[-margin, margin]], rtol=1e-4)


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        ({"estimates": 0.5, "scores": DATA.gap}, "In first_stage, estimates must be a Series"),
        ({"estimates": {"Intercept": 0.5}, "scores": None}, r"scores.*shape \(rows, 1\)"),
        ({"estimates": {"Intercept": 0.5}, "scores": np.ones((500, 2))}, r"shape \(rows, 1\)"),
        ([0.5], "first_stage must be fitted results"),
    ],
)
def test_slips_name_the_argument(stage, message):
    with pytest.raises(mi.InputError, match=message):
        staged(stage, 1)


def test_scores_with_a_default_index_beside_sorted_data_warn():
    stage = {"estimates": {"Intercept": 0.0}, "scores": DATA.gap / 500}
    with pytest.warns(mi.MomineqWarning, match="pass an array.*scores.loc"):
        Model.from_formula("m == Intercept + E[gap]", DATA[::-1], bounds=BOUNDS, first_stage=stage)
