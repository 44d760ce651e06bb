"""Intervals move with the data's units and origin exactly as the algebra says."""

from functools import cache

import numpy as np
import pytest
from designs import FREE, METHODS, assert_same_intervals, bounded_mean, brackets, formula, quick_fit

import momineq as mi

pytestmark = pytest.mark.parametrize("method", METHODS)
REGRESSION = "interval(lo, hi) ~ d"
STATEMENTS = ["E[lo] <= a", "a <= E[hi]", "E[lo * d] <= exp(b)", "exp(b) <= E[hi * d]"]


def intervals(method, data, text=REGRESSION, params=None, **arguments):
    return quick_fit(formula(text, data, **arguments), method).conf_int(params=params).to_numpy()


@cache
def usual(method, text=REGRESSION):
    return intervals(method, brackets(), text)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_outcome_in_other_units(method, factor):
    data = brackets().eval(f"lo = lo * {factor}\nhi = hi * {factor}")
    assert_same_intervals(intervals(method, data) / factor, usual(method), method)


def test_outcome_far_from_zero(method):
    data = brackets().eval("lo = lo + 1e8\nhi = hi + 1e8")
    assert_same_intervals(intervals(method, data) - [[1e8], [0]], usual(method), method)


@pytest.mark.parametrize("name", ["d", "x"])
def test_regressor_in_other_units(method, name):
    text = f"interval(lo, hi) ~ {name}"
    data = brackets().eval(f"{name} = {name} * 1e6")
    assert_same_intervals(intervals(method, data, text) * [[1], [1e6]], usual(method, text), method)


def test_calendar_year(method):
    data = brackets().eval("year = 2020 + d")
    found = intervals(method, data, "interval(lo, hi) ~ year", ["Intercept + 2020 * year", "year"])
    assert_same_intervals(found, usual(method), method)


def test_endogenous_regressor_in_other_units_and_origin(method):
    text = "interval(lo, hi) ~ x | z"
    data = brackets().eval("z = x > 0")
    moved = data.eval("lo = lo + 1e8\nhi = hi + 1e8\nx = 1e6 * x")
    found = intervals(method, moved, text) * [[1], [1e6]] - [[1e8], [0]]
    assert_same_intervals(found, intervals(method, data, text), method)


@pytest.mark.parametrize("way", ["formula", "function", "linear function"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_moments_in_other_units(method, way, factor, shift):
    """The second moment is also a million times the size of the first."""

    def found(data, weight):
        if way == "formula":
            text = f"E[lo] <= mu; {weight} * mu <= E[{weight} * hi]"
            return intervals(method, data, text, bounds={"mu": FREE})
        model = mi.MomentInequalityModel(
            lambda t, x: (x - t) * [1, -weight],
            data.to_numpy(),
            bounds={"mu": FREE},
            relation="<=",
            linear=way != "function",
        )
        return quick_fit(model, method).conf_int().to_numpy()

    data = bounded_mean(100, gap=0.5)
    assert_same_intervals(
        (found(data * factor + shift, 1e6) - shift) / factor, found(data, 1), method
    )


def test_order_of_rows(method):
    text = "interval(lo, hi) ~ x"
    data = brackets().sample(frac=1, random_state=1)
    assert_same_intervals(
        intervals(method, data, text), usual(method, text), method, same_draws=False
    )


def test_order_of_statements(method):
    bounds = {"a": FREE, "b": FREE}
    found, expected = (
        intervals(method, brackets(), "\n".join(lines), bounds=bounds)
        for lines in (STATEMENTS[::-1], STATEMENTS)
    )
    assert np.isfinite(expected).all()
    assert_same_intervals(found, expected, method, same_draws=False)
