"""Andrews, Roth and Pakes' tests. The known answers are from an independent implementation."""

import numpy as np
import pytest
from designs import FREE, brackets, formula
from numpy.testing import assert_allclose

import momineq as mi
from momineq.methods.andrews_roth_pakes.hybrid import ListedVertices, SimplexVertices
from momineq.numerics.solvers.cone import extreme_rays


def fit(y, x, **options):
    text = ";".join(f"y{j} - mu <= {each} * d" for j, each in enumerate(x))
    estimates = {f"y{j}": each for j, each in enumerate(y)}
    bounds = {"mu": FREE, "d": FREE if any(x) else (0, 0)}
    model = mi.MomentInequalityModel.from_estimates(text, estimates, np.eye(len(y)), bounds=bounds)
    return model.fit("arp", rng=0, **options)


@pytest.mark.parametrize(
    ("y", "x", "eta", "pvalue"),
    [
        ([2.3, 1, -0.5], [0, 0, 0], 2.3, 0.06759),
        ([2.5, 1, 0.2, -1], [1, -1, 1, -1], 1.75, 0.01044),
        ([2.2, 1, -0.5], [0, 1, -1], 2.2, 0.03465),  # a degenerate vertex
    ],
)
def test_known_answers(y, x, eta, pvalue):
    test = fit(y, x, variant="conditional").test("mu = 0")
    assert (test.statistic, test.pvalue) == pytest.approx((eta, pvalue), abs=1e-5)


def test_the_hybrid_and_the_least_favourable_test():
    y = [2.3, 1, -0.5]
    x = [0, 0, 0]
    draws = {"n_draws": 400_000}
    assert fit(y, x, **draws).test("mu = 0").pvalue == pytest.approx(
        0.005 + 0.995 * 0.05768, abs=6e-4
    )
    assert fit(y, x, variant="least_favorable", **draws).test(
        "mu = 0"
    ).critical_value == pytest.approx(2.1212, abs=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_the_simplex_loop_equals_a_list_of_all_vertices(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.integers(-1, 2, (7, 2)) * 1.0 if seed % 2 else rng.normal(size=(7, 2))
    slopes[-1] = -slopes[0]
    root = rng.normal(size=(7, 7))
    y = rng.normal(2, 2, (5, 7))
    noise = rng.normal(size=(50, 7))
    listed = ListedVertices(extreme_rays(slopes), root, noise)
    solved = SimplexVertices(slopes, root, noise)
    assert_allclose(solved.draws, listed.draws, atol=1e-7)
    for variant in ("conditional", "hybrid"):
        ours, theirs = (each.test(y, 0.25, variant)[0] for each in (solved, listed))
        assert_allclose(ours.pvalue, theirs.pvalue, atol=1e-6)


def test_rows_with_a_nuisance_parameter():
    """At an end one sum of two cells' edges binds, so the conditional test is nearly one-sided."""
    data = brackets(4000)
    cells = data.groupby("d")[["lo", "hi"]]
    mean = cells.mean()
    variance = cells.var() / cells.count()
    ends = np.array([mean.lo[1] - mean.hi[0], mean.hi[1] - mean.lo[0]])
    errors = np.sqrt([variance.lo[1] + variance.hi[0], variance.hi[1] + variance.lo[0]])
    results = formula("interval(lo, hi) ~ d", data).fit("arp", variant="conditional")
    assert_allclose(results.conf_int().loc["d"], ends + 1.645 * errors * [-1, 1], atol=1e-4)
    assert not results.test(f"d <= {ends[0] - 1.6 * errors[0]}").reject
    assert results.test(f"d <= {ends[0] - 1.7 * errors[0]}").reject
    assert "ARP" in str(results.summary())


def test_the_critical_value_moves_smoothly_where_the_covariance_does():
    """Brackets of equal width make it singular, and an endogenous regressor makes it move."""
    data = brackets().assign(hi=lambda f: f.lo + 1, z=lambda f: f.x > 0)
    model = formula("interval(lo, hi) ~ x | z + d", data, estimand="conditional_mean")
    results = model.fit("arp", variant="least_favorable", n_draws=500, rng=0)
    critical = [results.test({"x": 3 + 1e-6 * k}).critical_value for k in range(8)]
    assert np.ptp(critical) < 1e-4


def test_a_nonlinear_nuisance_parameter_is_refused():
    model = formula("E[lo] <= a + b**2 <= E[hi]", brackets(), bounds={"a": (-9, 9), "b": (0, 1)})
    with pytest.raises(mi.InputError, match="fails for 'b'.*method='rcc'"):
        model.fit("arp").conf_int(params="a")
    assert model.fit("arp", rng=0).conf_set("b") == [(0, 1)]
