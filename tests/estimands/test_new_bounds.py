"""A new kind of bound needs only its values and scores: here, two lower bounds and an upper one."""

import numpy as np
import pandas as pd
import pytest
from designs import FREE, METHODS, formula, quick_fit
from numpy.testing import assert_allclose

import momineq as mi
from momineq.data.frames import Table
from momineq.data.sample import Sample
from momineq.estimands.bounds.estimand import BoundsEstimand
from momineq.estimands.bounds.scores import Bounds, BoundsWithScores
from momineq.formula.restrictions import ParameterText
from momineq.numerics.space import ParameterSpace

DATA = pd.DataFrame(np.random.default_rng(0).normal([0, 0.05, 1], size=(900, 3)), columns=[*"abc"])


class ThreeMeans(BoundsWithScores):
    def __init__(self, table):
        self.columns = table.frame.to_numpy().T
        self.rows = table.weights
        self.centre = np.array([0.5])
        self.scale = np.array([0.03])
        self.residuals = self.columns[0]

    def bounds(self, direction):
        means = self.columns.mean(axis=1)
        upper = np.array([False, False, True])
        return Bounds(means, upper, self.columns - means[:, None], np.ones((1, self.rows.size)))

    def relations(self, parameter):
        return [f"a <= {parameter}", f"b <= {parameter}", f"{parameter} <= c"]


class Between(BoundsEstimand):
    def __init__(self, table):
        self.text = ParameterText(["mu"])
        self.sample = Sample.of(table)
        self.source_of_bounds = ThreeMeans(table)
        self.space = ParameterSpace(*np.c_[list(FREE)])


@pytest.mark.filterwarnings("ignore:Inequalities tie")
@pytest.mark.parametrize("method", METHODS)
def test_it_agrees_with_the_same_moments_as_a_formula(method, tmp_path):
    results = quick_fit(mi.MomentInequalityModel._of(Between(Table(DATA))), method)
    stated = formula("E[a] <= mu; E[b] <= mu <= E[c]", DATA, bounds={"mu": FREE})
    assert_allclose(results.identified_set.iloc[0], [DATA.mean()[:2].max(), DATA.c.mean()])
    # The draws differ, and a quantile's simulation error is about a tenth of a standard error.
    room = 1e-6 if method == "rcc" else 0.4 / 30
    assert_allclose(results.conf_int(), quick_fit(stated, method).conf_int(), atol=room)
    results.save(tmp_path / "fit.json")
    assert str(mi.load(tmp_path / "fit.json").summary()) == str(results.summary())
    assert results.moment_table([0.5])["status"].tolist() == ["slack"] * 3
