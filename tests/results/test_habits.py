"""What a user of statsmodels types either works, or gets a message that names our way."""

import inspect
import re
import typing
import warnings
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import momineq as mi
from momineq.methods import METHODS
from momineq.methods.chen_christensen_tamer.options import MonteCarloOptions
from momineq.models.options import LikelihoodOptions, MethodName, MethodOptions

Model = mi.MomentInequalityModel
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(400, 3)), columns=["x", "w", "y"]).assign(
    g=RNG.choice(list("abc"), 400)
)
RIGHT = "x + w + C(g, Treatment('b'))"
OLS = smf.ols(f"y ~ {RIGHT}", DATA).fit(cov_type="HC1")
EXACT = Model.from_formula(f"interval(y, y) ~ {RIGHT}", DATA)
RESULTS = EXACT.fit(cov_type="HC1", guard=False)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1"])
def test_statsmodels_names_for_the_robust_variance(cov_type):
    ours = EXACT.fit(cov_type=cov_type, guard=False).conf_int()
    known = OLS.model.fit(cov_type=cov_type).conf_int()
    assert_allclose(ours, known.loc[ours.index], atol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "x = 0",
        "x",
        "x - 2 * w = 0.1",
        "(x = 0), (w = 0.1)",
        "(x = 0, w = 0.1)",
        "x, w",
        "x = w = 0",
        "(x - w) / 2 = 0, (Intercept)",
        ["x = 0", "w"],
        "C(g, Treatment('b'))[T.a], C(g, Treatment('b'))[T.c] = 0.1",
    ],
)
def test_statsmodels_hypotheses(text):
    known = OLS.wald_test(text.strip("()") if text == "(x = 0, w = 0.1)" else text, scalar=True)
    for test in (RESULTS.wald_test(text, scalar=True), RESULTS.f_test(text)):
        assert isinstance(test, mi.HypothesisTest)
        assert test.pvalue == pytest.approx(known.pvalue, rel=1e-4)


def test_restriction_matrices_and_t_test():
    matrix = np.array([[0, 1, -1, 0, 0], [0, 0, 2, 0, 0]])
    assert RESULTS.wald_test((matrix, [0, 0.1])).pvalue == pytest.approx(
        RESULTS.test("x = w, 2 * w = 0.1").pvalue
    )
    assert RESULTS.t_test(matrix[0]).pvalue == pytest.approx(OLS.t_test("x = w").pvalue, rel=1e-4)
    assert RESULTS.t_test("x = 0") == RESULTS.test("x = 0")
    with pytest.warns(mi.MomineqWarning, match="jointly.*each alone"):
        assert RESULTS.t_test("x = 0, w = 0") == RESULTS.test("x = 0, w = 0")


def test_labelled_restriction_matrices_are_matched_by_label():
    """statsmodels puts the factor's terms before x and w, so the order of the columns differs."""
    frame = pd.DataFrame(0.0, index=["gap", "level"], columns=OLS.params.index)
    frame.loc["gap", ["x", "w"]] = 1, -8
    frame.loc["level", "Intercept"] = 1
    right = pd.Series({"level": 0.1, "gap": 0.0})
    known = OLS.wald_test((frame.to_numpy(), [0.0, 0.1]), scalar=True).pvalue
    in_our_order = frame[RESULTS.param_names].to_numpy()
    for pair in [(frame, right), (frame, [0.0, 0.1]), [in_our_order, [0.0, 0.1]]]:
        assert RESULTS.wald_test(pair).pvalue == pytest.approx(known, rel=1e-4)
    known = OLS.t_test("x = 8 * w").pvalue
    for row in (frame.iloc[:1], (frame.loc["gap"], 0), pd.DataFrame(in_our_order[:1])):
        assert RESULTS.t_test(row).pvalue == pytest.approx(known, rel=1e-4)
    with pytest.raises(mi.InputError, match="row of the matrix R, or the parameters' values"):
        RESULTS.t_test(frame.loc["gap"])
    with pytest.raises(mi.InputError, match="R has the labels"):
        RESULTS.wald_test(frame.rename(columns={"x": "z"}))
    with pytest.raises(mi.InputError, match="all zeros"):
        RESULTS.wald_test(frame.mul([1, 0], axis=0))


def test_a_loaded_result_answers_a_matrix_as_it_does_text(tmp_path):
    RESULTS.save(tmp_path / "fit.json")
    loaded = mi.load(tmp_path / "fit.json")
    assert loaded.t_test([0, 1, 0, 0, 0]).pvalue == pytest.approx(OLS.pvalues["x"], rel=1e-4)


def test_a_loaded_result_does_not_take_a_quoted_name_for_an_expression(tmp_path):
    data = DATA.assign(**{"x-w": DATA.x * DATA.w})
    results = Model.from_formula("interval(y, y) ~ x + w + `x-w`", data).fit()
    results.test("x - w = 1")
    results.save(tmp_path / "fit.json")
    with pytest.raises(mi.MomineqError, match="was not saved"):
        mi.load(tmp_path / "fit.json").test("`x-w` = 1")


@pytest.mark.parametrize(
    ("function", "keyword", "way"),
    [
        (RESULTS.conf_int, "cols", "`params`"),
        (RESULTS.summary, "yname", "`title`"),
        (RESULTS.t_test, "use_t", "own method"),
        (RESULTS.wald_test, "r_matrix", "first argument"),
        (RESULTS.f_test, "cov_p", "`cov_type`"),
        (RESULTS.predict, "exog", "`frame`"),
        (RESULTS.save, "remove_data", "never holds the data"),
        (mi.summary_col, "float_format", "`digits`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_keywords_of_results_name_our_way(function, keyword, way):
    with pytest.raises(TypeError, match=way):
        function(**{keyword: None})


@pytest.mark.parametrize(
    ("keywords", "way"),
    [
        ({"seed": 1}, "`rng`"),
        ({"cluster": "g"}, 'cov_type="cluster", cov_kwds={"groups"'),
        ({"cov_type": "HC3"}, '"HC1"'),
        ({"cov_type": "CRV1"}, 'cov_type="cluster"'),
        ({"weights": "w"}, "from_formula"),
    ],
)
def test_other_keywords_name_our_way(keywords, way):
    with pytest.raises(mi.InputError, match=re.escape(way)):
        EXACT.fit(**keywords)


@pytest.mark.parametrize(
    ("owner", "name", "way"),
    [
        (RESULTS, "bse", "conf_int"),
        (RESULTS, "rsquared", "spec_test"),
        (RESULTS, "fittedvalues", "predict"),
        (RESULTS, "resid", "moment_table"),
        (RESULTS, "summary2", "summary_frame"),
        (RESULTS.test("x = 0"), "fvalue", "statistic"),
        (EXACT, "exog_names", "param_names"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_members_name_our_way(owner, name, way):
    with pytest.raises(AttributeError, match=way):
        getattr(owner, name)


@pytest.mark.parametrize(
    ("right", "estimand"), [("x + w", "best_linear"), ("C(g)", "conditional_mean")]
)
def test_open_brackets_give_one_warning(right, estimand):
    data = DATA.assign(lo=DATA.y.mask(DATA.y < -2, -np.inf), hi=DATA.y.mask(DATA.y > 2, np.inf))
    with warnings.catch_warnings(record=True, action="always") as raised:
        Model.from_formula(f"interval(lo, hi) ~ {right}", data, estimand=estimand).fit().summary()
    (warning,) = raised
    counts = (DATA.y < -2).sum(), (DATA.y > 2).sum()
    assert re.match("lo .* in {} rows, and hi in {} rows".format(*counts), str(warning.message))


def test_dir_shows_the_public_names():
    assert dir(mi) == sorted([*mi.__all__, "__version__"])


@pytest.mark.parametrize(
    ("fit", "typed", "options"),
    [
        (Model.fit, MethodOptions, {name: each.info.options for name, each in METHODS.items()}),
        (mi.LikelihoodModel.fit, LikelihoodOptions, {"qlr_mc": MonteCarloOptions}),
    ],
)
def test_help_and_types_list_each_methods_options(fit, typed, options):
    named = inspect.signature(fit).parameters
    takers = {}
    for method, kind in options.items():
        for each in fields(kind):
            if each.name not in named:
                takers.setdefault(each.name, {})[method] = each
    section = inspect.getdoc(fit).split("Other Parameters")[1]
    listed = {
        name: entry
        for name, *entry in re.findall(r"^(\w+) : (.*), default (.*)\n +(.*?)\.", section, re.M)
    }
    hints = typing.get_type_hints(typed)
    assert set(listed) == set(hints) == set(takers)

    for name, by_method in takers.items():
        kind, defaults, methods = listed[name]
        known = dict.fromkeys(repr(each.default).replace("'", '"') for each in by_method.values())
        assert defaults.split(" or ") == list(known), name
        if methods.startswith("All methods"):
            assert set(by_method) == set(options), name
        else:
            assert set(re.findall(r"\w+", methods)) & set(options) == set(by_method), name
        stated = [each.metadata.get("choices", ()) for each in by_method.values()]
        choices = set().union(*stated)
        if choices - {False, True}:
            assert set(typing.get_args(hints[name])) == choices == set(eval(kind)), name


def test_every_method_is_a_choice():
    assert set(typing.get_args(MethodName)) == {*METHODS, "binomial"}
