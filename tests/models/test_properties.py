"""Properties that must hold for any data, drawn by Hypothesis with a fixed seed."""

import numpy as np
import pytest
from designs import FREE, METHODS, assert_same_intervals, brackets, formula, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import momineq as mi

pytestmark = pytest.mark.filterwarnings("ignore:The identified set is nearly a point")

seeds = st.integers(0, 10_000)
powers = st.floats(-9, 9).map(lambda power: 10**power)
few = settings(max_examples=5)
each_method = pytest.mark.parametrize("method", METHODS)


def sample(seed):
    """Brackets of a random width, so that the set may be wide or nearly a point."""
    data = brackets(200, seed)
    width = [0.01, 0.3, 2][seed % 3]
    return data.eval(f"lo = y + {width} * (lo - y)\nhi = y + {width} * (hi - y)")


def fit(data, method):
    return quick_fit(formula("interval(lo, hi) ~ d", data), method)


@each_method
@few
@given(
    seed=seeds,
    outcome=powers,
    regressor=powers,
    shift=st.floats(-1e7, 1e7),
    origin=st.floats(-3000, 3000),
)
def test_units_and_origin(method, seed, outcome, regressor, shift, origin):
    data = sample(seed)
    moved = data.assign(
        lo=outcome * (data["lo"] + shift),
        hi=outcome * (data["hi"] + shift),
        d=regressor * (data["d"] + origin),
    )
    found = fit(moved, method).conf_int(params=["d"]) * regressor / outcome
    assert_same_intervals(found, fit(data, method).conf_int(params=["d"]), method)


@settings(max_examples=15)
@given(seed=seeds, order=st.permutations(range(3)))
def test_order_changes_nothing_for_rcc(seed, order):
    lines = np.array(
        ["E[lo | x] <= a + b * x", "a + b * x <= E[hi + d | x]", "E[lo - d | x] <= a + b * x"]
    )
    data = brackets(600, seed).round({"x": 2})
    bounds = {"a": FREE, "b": FREE}
    found, expected = (
        formula("\n".join(text), frame, bounds=bounds).fit().conf_int()
        for text, frame in [
            (lines[list(order)], data.sample(frac=1, random_state=seed)),
            (lines, data),
        ]
    )
    assert_same_intervals(found, expected, "rcc")


@each_method
@few
@given(seed=seeds, alpha=st.sampled_from([0.02, 0.05, 0.3]), place=st.floats(0, 1))
def test_tests_agree_with_the_sets(method, seed, alpha, place):
    results = fit(sample(seed), method)
    pieces = results.conf_set("d", alpha)
    lower, upper = results.conf_int(alpha, "d").iloc[0]
    assert (lower, upper) == (pieces[0][0], pieces[-1][1])
    beyond = (upper - lower) * (0.01 + place)
    inside = [(1 - share) * a + share * b for a, b in pieces for share in (0, place, 1)]
    for value in [lower - beyond, *inside, upper + beyond]:
        test = results.test({"d": value}, alpha)
        assert test.reject == (value not in inside)
        assert test.reject == (test.pvalue <= alpha) == (test.statistic > test.critical_value)


@each_method
@few
@given(seed=seeds, alpha=st.floats(0.02, 0.25), ratio=st.floats(1.3, 2))
def test_intervals_are_nested_across_levels(method, seed, alpha, ratio):
    results = fit(sample(seed), method)
    wide, narrow = (results.conf_int(level, "d").iloc[0] for level in (alpha, ratio * alpha))
    assert wide["lower"] <= narrow["lower"] <= narrow["upper"] <= wide["upper"]


PIECES = [
    *"()[]|,;+-*/^<=~.`'#\n xd01",
    "E[",
    "<=",
    "==",
    ">=",
    "**",
    "mu",
    "lo",
    "log(",
    "where(",
    "1e308",
    "interval(",
    "'a'",
    "town",
    "u = ",
    "u",
]
terms = st.recursive(
    st.sampled_from(["mu", "lo", "x", "d", "0", "2", "1e200", "town", "'a'"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/^<", "=="]), inner)
        | st.builds(
            str.format, st.sampled_from(["-{}", "exp({})", "log({})", "E[{}]", "abs({})"]), inner
        )
        | st.builds(
            str.format,
            st.sampled_from(["maximum({}, {})", "E[{} | {}]", "where(d, {}, {})"]),
            inner,
            inner,
        )
    ),
    max_leaves=5,
)
texts = (
    st.text(max_size=20)
    | st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
    | st.builds("E[{}] <= {} * mu".format, terms, terms)
    | st.builds("E[lo - {} | {}] == mu".format, terms, terms)
    | st.builds("{} <= {}".format, terms, terms)
    | terms
)
DATA = brackets(60).assign(town=["a", "b"] * 30)


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
@settings(max_examples=1500)
@given(text=texts)
def test_any_text_is_read_or_refused(text):
    mu = {"bounds": {"mu": (-2, 3)}}
    for build in (
        lambda: formula(text, DATA, **mu),
        lambda: formula("E[lo] <= mu", DATA, constraints=[text], **mu),
    ):
        try:
            model = build()
        except mi.InputError as error:
            assert len(str(error)) > 20
        else:
            assert model.param_names == ["mu"]
