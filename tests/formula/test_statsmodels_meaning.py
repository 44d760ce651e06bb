"""A formula means what it means in statsmodels, except where that is silently wrong."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import formula
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import momineq as mi

TERMS = [
    *("x", "k", "flag", "name", "kind", "gappy", "C(k)", "np.log(p)", "I(k**2)", "I(x * p)"),
    *("x:name", "k*flag", "(x + p + k)**2", "(x + p):kind", "name/p", "C(name, Sum)", "Q('a b')"),
    *(
        "t.dt.year",
        "I(1 * (t.dt.hour >= 12))",
        "x.shift(1)",
        "p.diff()",
        "gappy.fillna(0)",
        "center(x)",
    ),
    *("I(x - x.mean())", "x.groupby(name).transform('max')", "p.clip(upper=1)", "I(x * other.p)"),
    *("outside", "np.maximum(x, 0)", "name.map({'a': 1.0, 'b': 4.0, 'c': 2.0})", "abs(x)"),
]


def frame(seed, nobs=300):
    rng = np.random.default_rng(seed)
    hours = pd.to_timedelta(rng.integers(0, 40_000, nobs), "h")
    data = pd.DataFrame(
        {
            "y": rng.normal(size=nobs),
            "x": rng.normal(size=nobs),
            "p": rng.lognormal(size=nobs),
            "k": rng.integers(0, 4, nobs),
            "flag": rng.random(nobs) < 0.5,
            "a b": rng.random(nobs),
            "name": rng.choice(list("abc"), nobs).astype(object),
            "kind": pd.Categorical(rng.choice(list("uvw"), nobs), categories=list("wuv")),
            "gappy": np.where(rng.random(nobs) < 0.1, np.nan, rng.normal(size=nobs)),
            "t": pd.Timestamp("2018-01-01", tz="Asia/Tokyo") + hours,
        }
    )
    return data.set_axis(rng.permutation(nobs) * 3)


@pytest.mark.filterwarnings("ignore:.*effective rows")
@settings(max_examples=120)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.booleans(),
    st.integers(0, 9),
)
def test_the_design_matrix_is_statsmodels(terms, intercept, seed):
    """Equal fits of an outcome, on equal rows, mean that the columns span the same space."""
    data = frame(seed)
    other = data.copy()  # noqa: F841
    outside = np.arange(300.0) % 7  # noqa: F841
    x = "a decoy"  # noqa: F841
    right = " + ".join(terms) + ("" if intercept else " - 1")
    theirs = smf.ols(f"y ~ {right}", data.astype({"flag": int}))  # a boolean is a number here
    if np.linalg.matrix_rank(theirs.exog) < theirs.exog.shape[1]:
        with pytest.raises(mi.InputError, match="collinear"):
            formula(f"interval(y, y) ~ {right}", data)
        return
    model = formula(f"interval(y, y) ~ {right}", data, estimand="best_linear")
    ours = model._estimand.regression.design.values.T
    assert model.moments(np.zeros(ours.shape[1])).index.equals(theirs.data.row_labels)
    assert ours.shape == theirs.exog.shape
    assert_allclose(
        ours @ model.fit().identified_set["lower"], theirs.fit().fittedvalues, atol=1e-7
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(a ** 4)",
        "I(a * a * a * a)",
        "np.power(a, 4)",
        "a.pow(4)",
        "np.square(a * a)",
        "a:I(a**3)",
    ],
)
@pytest.mark.parametrize("kind", ["int64", "int32", "Int32"])
def test_whole_numbers_do_not_overflow(term, kind):
    a = np.tile([30_000, 60_000, 90_000], 40)
    data = pd.DataFrame({"a": a, "y": (a / 1e4) ** 4 + np.repeat([-1, 1], 60)}).astype({"a": kind})
    found = formula(f"interval(y, y) ~ {term}", data, estimand="best_linear").fit().identified_set
    assert found.iloc[1, 0] == pytest.approx(1e-16, rel=1e-9, abs=0)


def test_a_caret_between_numbers_is_no_power():
    data = frame(0)
    with pytest.warns(mi.MomineqWarning, match=r"'k \^ 2', \^ is .* not a power"):
        formula("interval(y, y) ~ I(k ^ 2)", data)
    with pytest.raises(mi.InputError, match="not a power"):
        formula("interval(y, y) ~ I(x ^ 2)", data)
    assert formula("interval(y, y) ~ I(flag ^ (k > 1)) + I((k + 1) ** -1)", data).nobs == 300


@pytest.mark.parametrize("right", ["Intercept", "name + `name[T.b]`"])
def test_two_parameters_never_share_a_name(right):
    data = frame(0).rename(columns={"x": "Intercept", "p": "name[T.b]"})
    with pytest.raises(mi.InputError, match="would both be called"):
        formula(f"interval(y, y) ~ {right}", data)


def test_a_lag_is_an_instrument_and_not_its_variable():
    data = frame(0).assign(x=lambda f: f.x.rolling(3, min_periods=1).sum())
    data["lag"] = data.x.shift(1)
    found, expected = (
        formula(f"interval(y, y) ~ x | {each}", data).fit().conf_int()
        for each in ("x.shift(1)", "lag")
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("interval(x, y + 1) ~ k", "E[x | k] <= a + b * k <= E[y + 1 | k]"),
        ("interval(x, y + 1) ~ p | k", "E[x | k] <= E[a + b * p | k] <= E[y + 1 | k]"),
        ("y ~ interval(v0, v1) * x", "a + b * v0 <= E[y | v0, v1] <= a + b * v1"),
        ("interval(y, y) ~ k + interval(v0, v1)", "a + b * v0 <= E[y | v0, v1] <= a + b * v1"),
    ],
)
def test_refusals_show_a_moment_formula_that_works(text, shown):
    data = frame(0).eval("v0 = k").eval("v1 = k + 1")
    with pytest.raises(mi.InputError) as refusal:
        formula(text, data)
    assert shown in str(refusal.value)
    assert not formula(shown, data, bounds=dict.fromkeys("ab", (-9, 9))).fit().spec_test().reject
