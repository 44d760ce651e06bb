"""Bounds that never bind change no answer."""

import numpy as np
import pytest
from designs import formula, quick_fit

import momineq as mi


@pytest.mark.parametrize("tie", ["c == a - b", "c == a * b", "a - b <= c <= a - b + 0.05"])
@pytest.mark.parametrize("name", ["rcc", "mr"])
def test_bounds_that_never_bind_change_nothing(name, tie):
    rng = np.random.default_rng(0)
    data = {"x": rng.integers(0, 2, 400), "y": rng.normal(1, 1, 400)}
    text = f"""
        E[y | x == 1] <= a <= E[y | x == 1] + 0.1
        E[y | x == 0] <= b <= E[y | x == 0] + 0.1
        {tie}
    """
    answers = []
    for box in (-10, 10), (-1e4, 1e4), (-10, 1e9):
        results = quick_fit(formula(text, data, bounds=dict.fromkeys("abc", box)), name)
        answers.append([*results.conf_int(params=["c"]).iloc[0], *results.identified_set.loc["c"]])
    np.testing.assert_allclose(answers[1:], [answers[0]] * 2, atol=1e-3)


def test_a_generous_support_leaves_manskis_set_as_it_is():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 20_000)
    wage = np.exp(rng.normal(2.7 + 0.3 * x, 0.5))
    assumed = {"response": "increasing", "selection": "increasing"}
    for top in (1e3, 1e4, 1e7):
        model = mi.ManskiBounds.from_formula(
            "wage ~ x", {"x": x, "wage": wage}, support=(0, top), **assumed
        )
        gap = wage[x == 1].mean() - wage[x == 0].mean()
        np.testing.assert_allclose(model.fit().identified_set.iloc[0], [0, gap], atol=1e-6)
