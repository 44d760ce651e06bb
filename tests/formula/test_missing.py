"""Missing values, Stata's files, and labelled inputs."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from designs import FREE, clusters, formula, panel, survey
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue
from pandas.testing import assert_frame_equal

import momineq as mi

DATA = panel(600)
RNG = np.random.default_rng(0)
SEEN = pd.DataFrame({"d": 1 * (RNG.random(500) < 0.7), "y": 1.0 * (RNG.random(500) < 0.6)})
SEEN = SEEN.assign(
    y=SEEN.y.where(SEEN.d == 1), p=np.where(SEEN.d, 1.0, np.nan), half=np.arange(500) % 2
)
MANSKI = [SEEN.y.sum() / 500, SEEN.y.sum() / 500 + 1 - SEEN.d.mean()]
MU = {"mu": (0, 1)}


@pytest.mark.parametrize(
    "text",
    [
        "E[y * d] <= mu <= E[y * d + 1 - d]",
        "E[where(d == 1, y, 0)] <= mu <= E[where(d == 0, 1, y)]",
        "E[where(isna(y), 0, y)] <= mu <= E[y * (1 - isna(y + 1)) + isna(y)]",
        "E[(y - mu) * d - mu * (1 - d)] <= 0; E[(y > 0.5) * (d == 1) + 1 - d] >= mu",
        "seen = d * log(exp(y)) / p; E[seen] <= mu <= E[seen + 1 - d]",
        "E[log(exp(y + mu)) * d - mu * d] <= mu; mu <= E[d * y + 1 - d]",
    ],
)
@pytest.mark.parametrize("convert", [pd.DataFrame, pd.DataFrame.convert_dtypes])
def test_an_unseen_outcome_keeps_its_row(text, convert):
    model = formula(text, convert(SEEN), bounds={"mu": (0.1, 1)}, missing="raise")
    assert model.nobs == 500
    assert_allclose(model.fit().identified_set.iloc[0], MANSKI, atol=1e-4)


@pytest.mark.parametrize(
    "edges",
    [
        "np.where(d == 1, y, 0), np.where(d == 1, y, 1)",
        "y.fillna(0), y.where(d == 1, 1)",
        "np.nan_to_num(y), np.where(y.isna(), 1, y > 0.5)",
        "fill(y, 0), fill(y, 1)",
    ],
)
def test_an_unseen_outcome_keeps_its_row_in_a_regression(edges):
    model = formula(f"interval({edges}) ~ 1", SEEN, functions={"fill": pd.Series.fillna})
    assert_allclose(model.fit().identified_set.iloc[0], MANSKI)


@pytest.mark.parametrize(
    "text",
    ["E[y * d] <= mu <= E[y * d + 1 - d]", "interval(np.where(d, y, 0), np.where(d, y, 1)) ~ 1"],
)
def test_gaps_that_are_used_in_some_rows_drop_them_all(text):
    data = SEEN.assign(y=SEEN.y.mask(SEEN.index == SEEN.d.idxmax()))
    with pytest.warns(mi.MomineqWarning) as caught:
        model = formula(text, data, bounds=None if "~" in text else MU)
    assert model.nobs == data.y.count()
    assert "'y' would be used in some rows and not in others" in str(caught[0].message)
    assert "leaves 'd' constant" in str(caught[1].message)


def test_a_row_that_lacks_everything_is_just_dropped():
    data = pd.concat([SEEN, pd.DataFrame({"half": [0]})], ignore_index=True)
    for text in (
        "E[y * d] <= mu <= E[y * d + 1 - d]",
        "interval(np.where(d, y, 0), np.where(d, y, 1)) ~ 1",
    ):
        results = formula(text, data, bounds=None if "~" in text else MU).fit()
        assert_allclose(results.identified_set.iloc[0], MANSKI)


def test_dropping_that_leaves_a_column_constant_warns():
    with pytest.warns(mi.MomineqWarning, match="leaves 'd' constant"):
        formula("E[y] <= mu <= E[y + 1 - d]", SEEN, bounds=MU)


@pytest.mark.parametrize(
    "term",
    [
        "I(w > 0)",
        "I((w > 0) & (z1 < 1))",
        "I(~(w > 0))",
        "np.where(w > 0, 1, 0)",
        "w.between(0, 1)",
        "w.gt(0).astype(int)",
        "C(w > 0)",
        "positive(w)",
        "center(w)",
        "poly(w, 2)",
        "bs(w, df=4)",
        "I(name == 'a')",
        "name.isin(['a'])",
        "name.str.startswith('a')",
        "C(name)",
        "t.dt.is_month_start",
        "pd.cut(w, [-9, 0, 9])",
        "C(k)",
    ],
)
def test_a_missing_value_stays_missing(term):
    full = DATA.assign(
        name=np.where(DATA.d, "a", "b"),
        t=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.d, "D"),
        k=DATA.d.astype("Int64"),
    )
    data = full.mask(
        pd.DataFrame(dict.fromkeys(["w", "name", "t", "k"], full.index % 10 == 0)).reindex(
            columns=full.columns, fill_value=False
        )
    )
    found, expected = (
        formula(
            f"interval(lo, hi) ~ {term}",
            each,
            estimand="best_linear",
            functions={"positive": lambda v: v > 0},
        ).fit()
        for each in (data, full[full.index % 10 > 0])
    )
    assert_frame_equal(found.identified_set, expected.identified_set)


def test_one_missing_edge_is_an_open_bracket_or_a_warning():
    data = DATA.assign(hi=DATA.hi.where(DATA.hi < 5), lo=DATA.lo.where(DATA.lo > -4))
    data.loc[:2, ["lo", "hi"]] = np.nan
    count = (data.lo.isna() != data.hi.isna()).sum()
    with pytest.warns(mi.MomineqWarning, match=f'missing in {count} rows.*missing="open"'):
        assert formula("interval(lo, hi) ~ d", data).nobs == 597 - count
    found = formula("interval(lo, hi) ~ d", data, missing="open", quantile=0.5)
    expected = formula(
        "interval(lo, hi) ~ d", data[3:].fillna({"lo": -np.inf, "hi": np.inf}), quantile=0.5
    )
    assert_frame_equal(found.fit().summary_frame(), expected.fit().summary_frame())
    assert formula("interval(lo.fillna(-99), hi.fillna(99)) ~ d", data).nobs == 600


@pytest.mark.parametrize("code", [StataMissingValue(102), ".a", ".z", "b"], ids=str)
@pytest.mark.parametrize("text", ["interval(lo, hi) ~ d", "E[lo | d] <= mu * d + 3; E[hi] >= mu"])
def test_statas_missing_values(code, text):
    data = DATA.astype({"d": object})
    bounds = None if "~" in text else {"mu": FREE}
    data.loc[::10, "d"] = code
    expected = formula(text, DATA[DATA.index % 10 > 0], bounds=bounds).fit().conf_int()
    assert_frame_equal(formula(text, data, bounds=bounds).fit().conf_int(), expected)
    if str(code).startswith("."):
        exported = pd.read_csv(io.StringIO(data.to_csv()))
        assert_frame_equal(formula(text, exported, bounds=bounds).fit().conf_int(), expected)


@pytest.mark.parametrize("kind", [object, "category", "string"])
def test_empty_text_is_no_cluster_and_no_level(kind):
    data = DATA.assign(g=DATA.firm.map("f{}".format).mask(DATA.index < 40, "").astype(kind))
    results = formula("interval(lo, hi) ~ d", data).fit(**clusters("g"))
    assert (results.nobs, results.settings["covariance"]) == (560, "60 clusters")
    assert formula("interval(lo, hi) ~ d", data, absorb="g").nobs == 560
    with pytest.raises(mi.InputError, match="psu is missing in 40 rows"):
        formula("interval(lo, hi) ~ d", data).fit(**survey(psu="g"))


@pytest.mark.parametrize(
    "pair",
    [
        ("Köln", "köln"),
        ("New York", "NewYork "),
        ("St. Louis", "St Louis"),
        ("Köln", unicodedata.normalize("NFD", "Köln")),
        ("10–20", "10 - 20"),
    ],
)
def test_labels_that_nearly_agree_are_shown(pair):
    data = DATA.assign(town=np.where(DATA.d, *pair))
    data["g"] = data.town + (data.firm // 2).map(" site {}".format)
    for use in [
        lambda: formula("interval(lo, hi) ~ town", data),
        lambda: formula("interval(lo, hi) ~ C(town)", data.astype({"town": "category"})),
        lambda: formula("interval(lo, hi) ~ w", data, absorb="town"),
        lambda: formula("interval(lo, hi) ~ 1", data, cells="town"),
        lambda: formula("E[lo | town] <= mu", data, bounds={"mu": FREE}),
        lambda: formula("interval(lo, hi) ~ 1", data).fit(**clusters("g")),
    ]:
        with pytest.warns(mi.MomineqWarning, match="differ only in case") as caught:
            use()
        assert len(caught) == 1
        assert any(show(pair[1])[:-1] in str(caught[0].message) for show in (repr, ascii))


@pytest.mark.parametrize(
    "pair",
    [
        ("A+", "A-"),
        ("A", "A-"),
        ("<5", ">5"),
        ("1.5", "15 "),
        ("-1", "1"),
        ("1-12", "11-2"),
        ("+", "-"),
    ],
)
def test_labels_that_differ_in_meaning_pass(pair):
    assert (
        formula("interval(lo, hi) ~ C(grade)", DATA.assign(grade=np.where(DATA.d, *pair))).nobs
        == 600
    )


def test_labelled_inputs_align_by_label():
    data = DATA.sample(frac=1, random_state=0)
    data.loc[[3, 7], ["lo", "hi"]] = np.nan
    other = data.dropna().sort_index()

    def answer(source):
        text = f"interval(lo, hi) ~ d + I(d * {'z1' if source is None else 'DATA.z1'})"
        weights, groups, cells = (
            ("weight", "firm", "d") if source is None else (other.weight, other.firm, other.d)
        )
        model = formula(text, data, weights=weights, estimand="best_linear")
        first = model.fit(**clusters(groups)).conf_int().to_numpy()
        return first, formula("interval(lo, hi) ~ 1", data, cells=cells).fit().conf_int().to_numpy()

    for found, expected in zip(answer(other), answer(None), strict=True):
        assert_allclose(found, expected)


def test_labels_reach_functions_likelihoods_and_estimators():
    data = DATA.sample(frac=1, random_state=0)

    def answers(rows):
        moments = mi.MomentInequalityModel(
            lambda t, d: d["y"] - t[0],
            {"y": data.y},
            bounds={"mu": FREE},
            relation="==",
            weights=rows.weight,
        )
        likelihood = mi.LikelihoodModel(
            lambda t, y: -((y - t[0]) ** 2) / 2,
            data.y,
            bounds={"mu": (-9, 9)},
            weights=rows["count"],
        )
        drawn = mi.numerical_bootstrap(
            lambda d, w: w @ d.y, data, n_draws=50, rng=0, **clusters(rows.firm)
        )
        return [
            each.conf_int().to_numpy()
            for each in (moments.fit(**clusters(rows.firm)), likelihood.fit(procedure=3), drawn)
        ]

    assert_allclose(answers(DATA), answers(data))


def test_an_index_that_matches_nothing_warns():
    with pytest.warns(mi.MomineqWarning, match="index of weights does not match"):
        formula("interval(lo, hi) ~ d", DATA, weights=DATA.weight.set_axis(DATA.index + 5))


def test_a_covariance_aligns_by_label_and_may_be_rounded():
    mean = pd.Series({"a": 2.5, "b": -0.5})
    cov = pd.DataFrame(np.diag([100.0, 1]), list("ba"), list("ba"))
    assert mi.conditional_chi2_test(mean, cov).statistic == pytest.approx(6.25)
    A = pd.DataFrame({"b": [0, 1], "a": [1, 0]}, list("pq"))
    b = pd.Series({"q": 0, "p": 0.5})
    assert mi.conditional_chi2_test(mean, cov, A, b).statistic == pytest.approx(4)
    with pytest.raises(mi.InputError, match="cov has the labels"):
        mi.conditional_chi2_test(mean, cov.rename(index={"a": "c"}))
    for seed in range(20):
        singular = np.cov(np.random.default_rng(seed).normal(size=(5, 8)).T)
        expected = 0.8**2 * singular[0, 0]  # the mean is a multiple of one column
        for rounded in (
            singular.astype("float32"),
            np.vectorize(lambda x: float(f"{x:.7g}"))(singular),
        ):
            assert mi.conditional_chi2_test(0.8 * singular[0], rounded).statistic == pytest.approx(
                expected, rel=1e-3
            )
