"""Chen, Christensen and Tamer's procedures, against closed forms and the paper."""

import numpy as np
import pandas as pd
import pytest
from airline_entry import EIGHT, airline_model
from designs import (
    ANES,
    FREE,
    bounded_mean,
    bounded_mean_model,
    brackets,
    conditional_entry_game,
    formula,
    missing_data_model,
    product_model,
)
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import momineq as mi
from momineq.numerics.sampling.smc import weighted_quantile

# Four standard errors of the root of a 95% quantile, from 10,000 particles worth half as many.
ERROR = 4 * np.sqrt(0.05 * 0.95 / 5000) / (2 * stats.norm.pdf(1.96))


def moved(results, data, name="mu"):
    """How many standard errors each end lies outside the bounds' means."""
    found = results.conf_int(params=[name]).iloc[0].to_numpy()
    return (
        (found - data[["lo", "hi"]].mean().to_numpy())
        / data[["lo", "hi"]].std(ddof=0).to_numpy()
        * np.sqrt(len(data))
        * [-1, 1]
    )


@pytest.mark.parametrize("weighting", ["continuous", "optimal"])
@pytest.mark.parametrize(
    ("procedure", "expected"), [(1, 2.448), (2, 1.955), ("auto", 1.955), (3, 1.960)]
)
def test_mean_between_distant_bounds(procedure, expected, weighting):
    data = bounded_mean()
    results = bounded_mean_model(data).fit(
        "qlr_mc", procedure=procedure, weighting=weighting, rng=0
    )
    assert_allclose(moved(results, data), expected, atol=1e-3 if procedure == 3 else ERROR)
    assert f"Procedure {2 if procedure == 'auto' else procedure}" in str(results.summary())
    assert "the identified set" in str(results.summary())


def test_slack_inequalities_do_not_change_procedure_2():
    data = bounded_mean(1000)
    noise = np.random.default_rng(1).normal(size=(1000, 30))
    data = data.join(pd.DataFrame(7 + noise + 0.5 * data[["lo"]].to_numpy()).add_prefix("s"))
    model = formula(
        "E[lo] <= mu <= E[hi]\n" + "\n".join(f"mu <= E[s{j}]" for j in range(30)),
        data,
        bounds={"mu": FREE},
    )
    results = model.fit("qlr_mc", procedure=2, rng=0, progress=False)
    assert_allclose(moved(results, data), 1.955, atol=ERROR)
    assert results.posterior["qlr"] @ results.posterior["weight"] == pytest.approx(
        32, abs=4 * 8 / np.sqrt(5000)
    )


def test_equalities_give_the_wald_interval():
    data = brackets()
    results = formula("E[y] == a; E[x] == b", data, bounds={"a": FREE, "b": FREE}).fit(
        "qlr_mc", rng=0
    )
    assert_allclose(moved(results, data.assign(lo=data.y, hi=data.y), "a"), 1.96, atol=ERROR)
    joint = results.test({"a": 2, "b": 0})
    assert "Procedure 1" in joint.notes[0]
    assert np.sqrt(joint.critical_value) == pytest.approx(2.448, abs=ERROR)


@pytest.mark.parametrize("width", [4.0, 0.0])
def test_brackets_of_one_width_have_one_degree_of_freedom(width):
    data = bounded_mean().assign(hi=lambda f: f.lo + width)
    assert_allclose(
        moved(bounded_mean_model(data).fit("qlr_mc", procedure=1, rng=0), data), 1.96, atol=ERROR
    )


def test_clusters():
    data = bounded_mean(200)
    repeated = pd.concat([data] * 4).rename_axis("g").reset_index()
    results = bounded_mean_model(repeated).fit(
        "qlr_mc", cov_type="cluster", cov_kwds={"groups": "g"}, rng=0
    )
    assert_allclose(moved(results, data), 1.955, atol=ERROR)


@pytest.mark.parametrize("constraint", ["a + b == 2", "a * exp(b / 50) == 2"])
def test_equality_constraints(constraint):
    data = brackets().assign(y=lambda f: f.y - f.y.mean() + 2, x=lambda f: f.x - f.x.mean())
    model = formula(
        "E[y] == a; E[x] == b", data, bounds={"a": FREE, "b": FREE}, constraints=[constraint]
    )
    results = model.fit("qlr_mc", procedure=1, rng=0, progress=False)
    assert np.sqrt(results.test("b = 0").critical_value) == pytest.approx(1.96, abs=ERROR)


def test_ties_choose_procedure_1_and_warn_if_it_is_overruled():
    data = bounded_mean().assign(other=np.random.default_rng(5).normal(5, 2, 400))
    model = formula("E[lo] <= mu <= E[hi]; mu <= E[other]", data, bounds={"mu": FREE})
    assert "procedure 1 replaces procedure 2" in " ".join(
        str(model.fit("qlr_mc", rng=0).summary()).split()
    )
    for procedure in (2, 3):
        with pytest.warns(
            mi.MomineqWarning, match=f"procedure {procedure} may cover far too rarely"
        ):
            model.fit("qlr_mc", procedure=procedure, rng=0).conf_int()


def test_ranges_are_two_linear_programs():
    data = brackets(2000).assign(w=lambda f: (f.x > 0) * 1)
    results = formula("interval(lo, hi) ~ d + w", data).fit("qlr_mc", n_draws=300, rng=0)
    method = results._method
    sets = method.equivalence
    forms = sets._reduced_forms
    ranges = sets.ranges(results._text.target("d"))
    cells = np.array([[1, d, w] for d in (0, 1) for w in (0, 1)])
    groups = data.groupby(["d", "w"])[["lo", "hi"]]
    error = (groups.std() / np.sqrt(groups.count())).to_numpy().T.ravel()
    means = (groups.mean() * [1, -1]).to_numpy().T.ravel()
    box = method.posterior.scaling.space
    for form, found in zip(forms[:100], ranges, strict=False):
        expected = [
            sign
            * optimize.linprog(
                [0, sign, 0],
                np.vstack([-cells, cells]),
                form * error - means,
                bounds=list(zip(box.lower, box.upper, strict=True)),
            ).fun
            for sign in (1, -1)
        ]
        assert_allclose(found, expected, atol=1e-4)


@pytest.fixture(scope="module")
def missing():
    return missing_data_model([410, 395, 195]).fit(rng=0, progress=False)


def test_missing_data_criterion_is_chi_squared(missing):
    shares = np.array([0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
    found = weighted_quantile(
        missing.posterior["qlr"].to_numpy(), missing.posterior["weight"].to_numpy(), shares
    )
    assert (
        np.abs(stats.chi2.cdf(found, 2) - shares) < 4 * np.sqrt(shares * (1 - shares) / 5000)
    ).all()


def test_missing_data_equivalence_sets(missing):
    mu, eta1, eta2 = missing.posterior[["mu", "eta1", "eta2"]].to_numpy().T
    ones = mu - eta1 * (1 - eta2)
    assert_allclose(
        missing._method.equivalence.ranges(missing._text.target("mu")),
        np.column_stack([ones, ones + 1 - eta2]),
        atol=1e-4,
    )
    assert_allclose(missing.identified_set, [[0.41, 0.605], [0, 1], [0.805, 0.805]], atol=1e-4)


def test_missing_data_procedure_3():
    def excess(mu, share):  # each end is a binomial likelihood ratio
        return 2000 * (
            special.rel_entr(share, mu) + special.rel_entr(1 - share, 1 - mu)
        ) - stats.chi2.isf(0.05, 1)

    expected = optimize.brentq(excess, 0.2, 0.41, 0.41), optimize.brentq(excess, 0.605, 0.9, 0.605)
    assert_allclose(
        missing_data_model([410, 395, 195]).fit(procedure=3).conf_set("mu"), [expected], atol=1e-5
    )


@pytest.mark.parametrize("start", ["normal", "prior"])
def test_a_prior_gives_the_conjugate_posterior(start):
    y = np.random.default_rng(0).normal(1, 1, 20)
    model = mi.LikelihoodModel(
        lambda t, y: -((y - t) ** 2) / 2, y, bounds={"mu": FREE}, vectorized=True
    )
    results = model.fit(prior={"mu": stats.norm(0, 0.5)}, start=start, rng=0)
    mean = results.posterior["mu"] @ results.posterior["weight"]
    assert mean == pytest.approx(y.sum() / 24, abs=4 / np.sqrt(24 * 5000))
    assert "mu ~ norm(0, 0.5)" in str(results.summary())
    assert "Infinite bounds are replaced" in " ".join(results.notes)


def test_a_likelihood_with_two_modes():
    y = np.random.default_rng(0).normal(4, 1, 200)
    model = mi.LikelihoodModel(lambda t, y: -((y - t[0] ** 2) ** 2) / 2, y, bounds={"a": (-5, 5)})
    results = model.fit(n_draws=2000, rng=0, progress=False)
    left, right = results.conf_set("a")
    assert_allclose(
        np.square([left[::-1], right]),
        [y.mean() + np.array([-1.96, 1.96]) / np.sqrt(200)] * 2,
        atol=np.sqrt(5) * ERROR / np.sqrt(200),
    )
    assert_allclose(results.identified_set, np.sqrt(y.mean()) * np.array([[-1, 1]]), atol=1e-4)
    assert results.posterior["weight"] @ (results.posterior["a"] > 0) == pytest.approx(
        0.5, abs=2 / np.sqrt(700)
    )


def test_an_unidentified_direction_is_unbounded():
    y = np.random.default_rng(0).normal(1, 1, 100)
    model = mi.LikelihoodModel(
        lambda t, y: -((y - t[:, :1] - t[:, 1:]) ** 2) / 2,
        y,
        bounds={"a": FREE, "b": FREE},
        vectorized=True,
    )
    results = model.fit(procedure=3)
    assert results.conf_set("a") == [FREE]
    assert results.identified_set.loc["a"].tolist() == list(FREE)
    assert_allclose(results.conf_set("a + b"), [y.mean() + np.array([-0.196, 0.196])], atol=1e-4)


AIRLINE = ["Delta OA", "Delta LC", "OA constant", "LC presence", "rho"]


@pytest.mark.parametrize(
    ("selection", "deviance", "expected"),
    [
        (
            ["s"],
            79.04,
            [
                [-1.545, -1.361],
                [-1.550, -1.364],
                [0.436, 0.543],
                [1.595, 1.762],
                [0.948, 0.988],
                [0.930, 0.978],
            ],
        ),
        (
            EIGHT,
            34.86,
            [
                [-1.541, -1.300],
                [-1.502, -1.247],
                [0.451, 0.576],
                [1.628, 1.837],
                [0.909, 0.979],
                [0, 1],
            ],
        ),
    ],
)
def test_airline_procedure_3(selection, deviance, expected):
    results = airline_model(selection).fit(procedure=3, progress=False)
    counts = mi.datasets.airline_entry.load_pandas().data["markets"].to_numpy().reshape(8, 4)
    saturated = special.xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum()
    assert 2 * (saturated - results.llf) == pytest.approx(deviance, abs=0.005)
    assert_allclose(
        results.conf_int(params=[*AIRLINE, "s" if len(selection) == 1 else "s110"]),
        expected,
        atol=0.001,
    )
    assert results.nobs == 7882


def test_a_quantile_that_the_bounds_cut_short_gives_way_to_the_chi_squared():
    """The posterior is a standard normal on (0, 1.65), whose criterion has the quantile 2.13."""
    model = mi.LikelihoodModel(
        lambda theta, _: -(theta**2) / 200,
        None,
        bounds={"mu": (0, 1.65)},
        weights=[100],
        vectorized=True,
    )
    results = model.fit(rng=0, progress=False)
    assert_allclose(results.conf_int(), [[0, 1.65]], atol=1e-6)
    assert "too flat" in str(results.test("mu = 1"))


def test_airline_procedure_2():
    found = airline_model().fit(rng=0, progress=False).conf_int(params=[*AIRLINE, "s"])
    published = [
        [-1.563, -1.335],
        [-1.567, -1.343],
        [0.431, 0.551],
        [1.573, 1.790],
        [0.938, 0.990],
        [0.926, 0.980],
    ]
    assert_allclose(found, published, atol=0.03)


@pytest.mark.filterwarnings("ignore:The data reject the model")
@pytest.mark.parametrize("case", ["anes", "entry", "markets"])
def test_full_summaries_hardly_move_between_seeds(case, request):
    build = {
        "anes": lambda data: formula(ANES, data),
        "entry": conditional_entry_game,
        "markets": lambda data: product_model(data, [1]),
    }[case]
    model = build(request.getfixturevalue(case))
    first, second = (model.fit("qlr_mc", rng=seed, progress=False) for seed in (1, 2))
    assert np.isfinite(first.summary_frame()).all(axis=None)
    assert "effective sample size" in " ".join(first.notes)
    width = first.conf_int().diff(axis=1)["upper"]
    assert ((first.conf_int() - second.conf_int()).abs().max(axis=1) < 0.02 * width).all()
