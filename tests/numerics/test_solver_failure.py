"""A solver's failure goes to the next solver, and is never turned into a number."""

import numpy as np
import pytest
from designs import ANES, bounded_mean, bounded_mean_model, formula, quick_fit
from numpy.testing import assert_allclose

import momineq as mi
from momineq.numerics.solvers import qp

FIRST = ["_pivot", "_daqp"]


def spoil(monkeypatch, names, value):
    def solver(offset, matrix, *_):
        return np.full((len(offset), matrix.shape[2]), value), np.full(offset.shape, value)

    for name in names:
        monkeypatch.setattr(qp, name, solver)


@pytest.mark.parametrize("value", [np.nan, 0.5], ids=["gives up", "is wrong"])
@pytest.mark.parametrize("names", [FIRST, [*FIRST, "_nnls"]], ids=["then NNLS", "then OSQP"])
def test_the_next_solver_gives_the_same_answers(anes, monkeypatch, names, value):
    spoil(monkeypatch, names, value)
    found = formula(ANES, anes).fit(progress=False, as_published=True).summary_frame()
    assert_allclose(
        found.loc["college"], [9.700, 20.955, 1.261, 35.687, 11.052, 7.815, 0.011], atol=6e-4
    )
    assert_allclose(
        found.loc["senior"], [-25.556, -8.716, -30.917, -0.616, 6.994, 5.991, 0.030], atol=6e-4
    )
    test = mi.conditional_chi2_test([1.5, 1.2], [[1, -0.5], [-0.5, 1]])
    assert_allclose([test.statistic, test.df, test.pvalue], [7.32, 2, 0.025733], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("rcc", {}),
        ("qlr_mc", {}),
        ("mr", {"statistic": "qlr"}),
        ("rsw", {"statistic": "qlr"}),
        ("numboot", {"statistic": "qlr"}),
    ],
)
@pytest.mark.parametrize("value", [np.nan, 0.5], ids=["gives up", "is wrong"])
def test_an_error_when_every_solver_fails(monkeypatch, value, method, options):
    spoil(monkeypatch, [*FIRST, "_nnls", "_osqp"], value)
    results = quick_fit(bounded_mean_model(bounded_mean()), method, **options)
    for question in (
        results.conf_int,
        results.summary,
        lambda: results.test("mu = -1"),
        lambda: results.test_points([-1e4]),
    ):
        with pytest.raises(mi.SolverError, match="quadratic program"):
            question()
