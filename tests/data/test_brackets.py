"""Brackets as surveys label them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import momineq as mi

INF = np.inf
SPELLINGS = {
    "$10,000 - 14,999": (10_000, 14_999),
    "$10,000–$14,999": (10_000, 14_999),
    "10000—14999": (10_000, 14_999),
    "10,000‑14,999": (10_000, 14_999),
    "10000 − 14999": (10_000, 14_999),
    "１０００－２０００": (1000, 2000),
    "£5,200 up to £10,399": (5200, 10_399),
    "€10.000 - €14.999": (10_000, 14_999),
    "1.500 bis unter 2.000 Euro": (1500, 2000),
    "1.000.000 - 2.000.000": (1e6, 2e6),
    "1.234,50 - 2.000,75": (1234.5, 2000.75),
    "10 000 - 14 999 kr": (10_000, 14_999),
    "10\u202f000 – 14\u00a0999 €": (10_000, 14_999),
    "CHF 4'000 to 5’999": (4000, 5999),
    "₹1,00,000 - 2,50,000": (100_000, 250_000),
    "USD 50,000 to under 75,000": (50_000, 75_000),
    "$75,000 to less than $100,000": (75_000, 100_000),
    "At least $20,000 but less than $30,000": (20_000, 30_000),
    "between 5 and 10": (5, 10),
    "from 18 to 24 years": (18, 24),
    "10-20k": (10_000, 20_000),
    "500-2k": (500, 2000),
    "$7.5K – $12.5K": (7500, 12_500),
    "1,5 - 2,5": (1.5, 2.5),
    "$1m - $2.5m": (1e6, 2.5e6),
    "0.5 to 1 million": (5e5, 1e6),
    "-10 - -5": (-10, -5),
    "-$500 to $500": (-500, 500),
    "10-20%": (10, 20),
    "03. $5,000-$6,999 per year": (5000, 6999),
    "under 5k": (-INF, 5000),
    "Less than $10,000": (-INF, 10_000),
    "None or less than $2,999": (-INF, 2999),
    "≤ 1000": (-INF, 1000),
    "<5": (-INF, 5),
    "999 or less": (-INF, 999),
    "25000 or more": (25_000, INF),
    "$105,000 and over": (105_000, INF),
    "150k+": (150_000, INF),
    "More than ¥3,000,000": (3e6, INF),
    ">= 65": (65, INF),
    "(10, 20]": (10, 20),
    "(10,200]": (10, 200),
    "[1,000, 2,000)": (1000, 2000),
    "(-inf, 0.125]": (-INF, 0.125),
    "(1.125, 2.375]": (1.125, 2.375),
    "[1,5; 2,5[": (1.5, 2.5),
    "$0": (0, 0),
}


def test_spellings_alone_and_together():
    for label, edges in SPELLINGS.items():
        assert tuple(mi.brackets([label]).iloc[0]) == edges, label
    assert_array_equal(mi.brackets(list(SPELLINGS)), list(SPELLINGS.values()))


@pytest.mark.parametrize(
    "label",
    [
        "1.500 - 2.500",
        "$1.499 or more",
        "-5000",
        "5000-",
        "20 - 10",
        "1-2m",
        "Refused",
        "about 10k",
        "1,00 - 2,0,0",
        "(1,000,2,000]",
        "10 - 20 - 30",
        "10²-10³",
        "under 5 or over 10",
        "1.2.3-5",
        "5 10",
    ],
)
def test_what_is_ambiguous_or_no_bracket_is_quoted(label):
    with pytest.raises(mi.InputError) as refusal:
        mi.brackets(["10,000 - 20,000", label])
    assert repr(label) in str(refusal.value)


def test_other_labels_settle_a_point():
    assert mi.brackets(["1.500 - 2.500", "1.000.000+"])["lo"][0] == 1500
    assert mi.brackets(["1.500 - 2.500", "under 0.125"])["lo"][0] == 1.5


def test_columns_keep_their_index_and_gaps():
    expected = [[0, 5], [np.nan, np.nan], [5, 50], [np.nan, np.nan]]
    labels = pd.Series(["under 5", None, "5+", ".a"], index=list("wxyz"))
    for values in (
        labels,
        labels.astype("category"),
        labels.astype("string"),
        pl.Series(["under 5", None, "5+", ""]),
    ):
        assert_array_equal(mi.brackets(values, lower=0, upper=50), expected)
    assert mi.brackets(labels).index.equals(labels.index)
    cut = pd.cut(pd.Series([1, np.nan, 7, 99]), [0, 5, 50])
    assert_array_equal(mi.brackets(cut), expected)
    assert_array_equal(mi.brackets(cut.astype(object).dropna().astype(str)), expected[::2])


def test_codes_and_ordered_categories():
    edges = [0, 5, 10, INF]
    table = np.array([[0, 5], [5, 10], [10, INF]])
    for codes, rows in [
        ([3, 1, 2], [2, 0, 1]),
        ([30, 10, 20], [2, 0, 1]),
        ([3.0, 1.0], [2, 0]),
        ([2, 0], [2, 0]),
        ([2, 3], [1, 2]),
    ]:
        assert_array_equal(mi.brackets(codes, edges=edges), table[rows])
    ordered = pd.Categorical(["high", "low"], ["low", "mid", "high"], ordered=True)
    assert_array_equal(mi.brackets(ordered, edges=edges), table[[2, 0]])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2, 3], {}, "may be codes"),
        (["1", "2"], {}, "may be codes"),
        ([1, 2], {"edges": [0, 1, 2, 3]}, "from 0 or from 1"),
        ([1, 2, 99], {"edges": [0, 1, 2, 3]}, "do not match"),
        (["a", "b"], {"edges": [0, 1, 2]}, "ordered categories"),
        ([1, 2], {"edges": [2, 1, 0]}, "rising order"),
        (["5+"], {"upper": 3}, "leave nothing of '5\\+'"),
        ("1-2", {}, "one column"),
    ],
)
def test_mistakes(values, options, message):
    with pytest.raises(mi.InputError, match=message):
        mi.brackets(values, **options)


def read_or_refuse(label):
    try:
        return tuple(mi.brackets([label]).iloc[0])
    except mi.InputError:
        return None


@settings(max_examples=500)
@given(
    st.lists(st.integers(0, 3 * 10**8), min_size=2, max_size=2).map(sorted),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", "."), ("", ",")]),
    st.booleans(),
    st.sampled_from(["{}", "${}", "€{}", "{} €", "£ {}", "{} USD"]),
    st.sampled_from(
        [
            "{} - {}",
            "{}-{}",
            "{}–{}",
            "{} — {}",
            "{} to {}",
            "between {} and {}",
            "under {1}",
            "{0} or more",
        ]
    ),
)
def test_a_written_bracket_is_read_back_or_refused(cents, marks, with_cents, currency, form):
    values = [each / 100 if with_cents else each // 100 for each in cents]
    texts = [
        f"{each:,.{2 * with_cents}f}".translate(str.maketrans(dict(zip(",.", marks, strict=True))))
        for each in values
    ]
    found = read_or_refuse(form.format(*map(currency.format, texts)))
    expected = (-INF if "under" in form else values[0], INF if "more" in form else values[1])
    assert found == expected or (found is None and marks[0] == "." and "€" not in currency)


@settings(max_examples=500)
@given(
    st.one_of(
        st.text(max_size=20),
        st.lists(
            st.sampled_from([*"0159.,-–$€k( ]+<'∞٣", "to", "under", "000", "inf"]), max_size=9
        ).map("".join),
    )
)
def test_any_text_gives_ordered_edges_or_an_input_error(text):
    found = read_or_refuse(text)
    assert found is None or found[0] <= found[1] or text.strip() == "" or np.isnan(found).all()


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (
            ["Less than $10,000", "10 to under $20,000", "100 to under $150,000"],
            [(-INF, 1e4), (1e4, 2e4), (1e5, 1.5e5)],
        ),
        (["$10-19,999", "$20-29,999"], [(1e4, 19_999), (2e4, 29_999)]),
        (["$0", "$1 - $5k", "$5k-$10k"], [(0, 0), (1, 5000), (5000, 1e4)]),
        (["$250 - $500k", "$500 - $1M"], [(2.5e5, 5e5), (5e5, 1e6)]),
        (["[€1.000, €2.000)", "[€2.000, €3.000)"], [(1000, 2000), (2000, 3000)]),
        (["500 - 999", "1.000 - 1.999"], [(500, 999), (1000, 1999)]),
        (["1 - Under $10,000", "2 - $10,000 to $19,999"], [(-INF, 1e4), (1e4, 19_999)]),
        (["(0,1e+04]", "(1e+04,2.5e+04]", "(2.5e+04,Inf]"], [(0, 1e4), (1e4, 2.5e4), (2.5e4, INF)]),
        (["lt $1000", "$1000 to 2999"], [(-INF, 1000), (1000, 2999)]),
        (["R1 - R400", "R401 - R800"], [(1, 400), (401, 800)]),
        (["$1 to $2,499 or loss", "$2,500 to $4,999"], [(-INF, 2499), (2500, 4999)]),
        (["Under 5 years", "65 to 74 years", "75+ years"], [(-INF, 5), (65, 74), (75, INF)]),
        (["0", "1", "2", "3-5", "6 or more"], [(0, 0), (1, 1), (2, 2), (3, 5), (6, INF)]),
        (["Rs 25-50 lakh", "Rs 50 lakh - 1 crore"], [(2.5e6, 5e6), (5e6, 1e7)]),
        (["bis 5.000 €", "mehr als 5.000 €"], [(-INF, 5000), (5000, INF)]),
        (
            ["moins de 1 000 €", "de 1 000 à moins de 1 500 €", "1 500 € et plus"],
            [(-INF, 1000), (1000, 1500), (1500, INF)],
        ),
        (
            ["Hasta 600 euros", "De 601 a 1.200 euros", "Más de 1.200 euros"],
            [(-INF, 600), (601, 1200), (1200, INF)],
        ),
    ],
)
def test_labels_are_read_together(labels, edges):
    found = mi.brackets(labels[::-1])
    assert_array_equal(found[::-1], edges)
    assert found.attrs["brackets"] == dict(zip(labels, map(list, edges), strict=True))


@pytest.mark.parametrize(
    ("labels", "quoted"),
    [
        (["Under $10,000", "$10,000-19,999", "98", "99"], "'98'.*'99'"),
        (["18-29", "30-64", "65-97", "98"], "'98'"),
        (["1 - Under $10,000"], "only number it"),
        (["10 to under $20,000", "$20,000 or more"], "10 or 10,000"),
        (["[1.000, 2.000)", "[2.000, 3.000)"], "or a decimal"),
        (["under 6 months", "1-2 years"], "months and years"),
    ],
)
def test_a_column_with_no_single_reading_is_refused(labels, quoted):
    with pytest.raises(mi.InputError, match=quoted):
        mi.brackets(labels)


def test_a_mistyped_edge_warns():
    with pytest.warns(mi.MomineqWarning, match="overlap"):
        mi.brackets(["$10,000 - 149,999", "$15,000 - 19,999"])


def test_categories_that_contradict_the_edges_are_refused():
    labels = ["Under 5k", "5k-10k", "10k+"]
    edges = np.array([0, 5e3, 1e4, INF])
    with pytest.raises(mi.InputError, match="sorted as text"):
        mi.brackets(pd.Categorical(labels, ordered=True), edges=edges)
    ordered = pd.Categorical(labels, labels, ordered=True)
    assert mi.brackets(ordered, edges=edges / 1000).lo.tolist() == [0, 5, 10]
    with pytest.raises(mi.InputError, match="contradicts"):
        mi.brackets(ordered, edges=[0, 5e3, 2e4, INF])


def european(number):
    return f"{number:,}".replace(",", ".")


def short(number):
    return f"{number / 1000:g}k"


# Each style writes the bottom bracket, a middle one and the top one.
STYLES = [
    (
        lambda b: f"Less than ${b:,}",
        lambda a, b: f"{a // 1000} to under ${b:,}",
        lambda a: f"${a:,}+",
    ),
    (lambda b: f"lt ${b}", lambda a, b: f"${a} - {b}", lambda a: f"${a} or more"),
    (lambda b: f"<${short(b)}", lambda a, b: f"${short(a)}-${short(b)}", lambda a: f">${short(a)}"),
    (lambda b: f"under {b // 1000}k", lambda a, b: f"{a // 1000}-{b // 1000}k", lambda a: f"{a}+"),
    (
        lambda b: f"unter {european(b)} €",
        lambda a, b: f"{european(a)} bis unter {european(b)} €",
        lambda a: f"{european(a)} € und mehr",
    ),
    (
        lambda b: f"< {european(b)}",
        lambda a, b: f"{european(a)}-{european(b)}",
        lambda a: f"{european(a)}+",
    ),
    (lambda b: f"(-Inf,{b:g}]", lambda a, b: f"({a:.6e},{b:.6e}]", lambda a: f"({a:g}, Inf]"),
    (
        lambda b: f"moins de {b}",
        lambda a, b: f"de {a:_} à {b:_} €".replace("_", " "),
        lambda a: f"plus de {a}",
    ),
    (
        lambda b: f"below ₹{b / 1e5:g} lakh",
        lambda a, b: f"₹{a / 1e5:g}-{b / 1e5:g} lakh",
        lambda a: f"above ₹{a}",
    ),
]


@settings(max_examples=400)
@given(st.sets(st.integers(1, 999), min_size=2, max_size=8), st.sampled_from(STYLES), st.randoms())
def test_any_edges_in_any_style_are_read_or_refused(thousands, style, random):
    edges = [1000 * each for each in sorted(thousands)]
    pairs = list(zip([-INF, *edges], [*edges, INF], strict=True))
    labels = [style[0](edges[0]), *(style[1](*pair) for pair in pairs[1:-1]), style[2](edges[-1])]
    seen = random.sample(range(len(labels)), random.randint(1, len(labels)))
    try:
        found = mi.brackets([labels[j] for j in seen])
    except mi.InputError:
        assert len(seen) < len(labels) or style is STYLES[5]
    else:
        assert_array_equal(found, [pairs[j] for j in seen])


@pytest.mark.parametrize(
    ("labels", "known"),
    [
        (["Less than $15,000", "$20,000 or more", "Less than $10,000", "Less than $20,000"],
         [[10e3, 15e3], [20e3, np.inf], [-np.inf, 10e3], [15e3, 20e3]]),
        (["bis 500", "bis 900", "901 bis 1200"], [[-np.inf, 500], [500, 900], [901, 1200]]),
        (["under 5", "5 or more", "10 or more"], [[-np.inf, 5], [5, 10], [10, np.inf]]),
        (["Less than $10,000", "Less than $15,000 ($10,000 to less than $15,000)"],
         [[-np.inf, 10e3], [10e3, 15e3]]),
        (["Micro (0 to 9 employees)", "Small: 10-49", "Large (250+)"],
         [[0, 9], [10, 49], [250, np.inf]]),
        (["From 0 to 9 persons employed", "50 persons employed or more"], [[0, 9], [50, np.inf]]),
        (["No tienen ingresos de ningún tipo", "Menos o igual a 300 €", "De 901 a 1.200 €"],
         [[0, 0], [-np.inf, 300], [901, 1200]]),
        (["less than or equal to 5", "greater than or equal to 6"], [[-np.inf, 5], [6, np.inf]]),
        (["Inférieur ou égal à 2 000 habitants", "Supérieur à 2 000 habitants"],
         [[-np.inf, 2000], [2000, np.inf]]),
    ],
)  # fmt: skip
def test_ladders_and_survey_styles(labels, known):
    assert_array_equal(mi.brackets(labels), known)


def test_open_brackets_from_two_surveys_are_no_ladder():
    with pytest.warns(mi.MomineqWarning, match="overlap"):
        edges = mi.brackets(["under 5", "5 to 10", "under 10"])
    assert_array_equal(edges, [[-np.inf, 5], [5, 10], [-np.inf, 10]])


@pytest.mark.parametrize("label", ["Refused (99)", "under 5 (10 to 20)", "Loss ($1 to $500)"])
def test_parentheses_that_restate_no_range(label):
    with pytest.raises(mi.InputError, match="cannot be read"):
        mi.brackets([label])


@pytest.mark.parametrize(
    "labels",
    [
        ["Até R$ 500", "De R$ 500 até R$ 1.500", "De R$ 1.500 até R$ 3.000", "Mais de R$ 3.000"],
        ["Minder dan 500", "Van 500 tot 999", "Van 1000 tot 1999", "2000 of meer"],
        ["До 5 000", "От 5 001 до 10 000", "От 10 001 до 20 000", "Более 20 000"],
        ["Fino a 500", "Fino a 1.000", "Fino a 2.000", "Oltre 2.000"],
        ["500円未満", "500〜999円", "1000〜1999円", "2000円以上"],
    ],
)
def test_categories_out_of_order_in_any_language(labels):
    edges = [0, 1, 2, 3, 4]
    in_order = pd.Categorical(labels, labels, ordered=True)
    assert mi.brackets(in_order, edges=edges)["lo"].tolist() == edges[:-1]
    with pytest.raises(mi.InputError, match="their labels rise as"):
        mi.brackets(pd.Categorical(labels, sorted(labels), ordered=True), edges=edges)


@pytest.mark.parametrize(
    "labels",
    [
        ["Até 500 mil", "De 500 mil a 1 milhão", "De 1 a 2 milhões"],
        ["Tot 6 maanden", "Van 6 tot 12 maanden", "Van 1 tot 2 jaar"],
        ["Klasse 3", "Klasse 2", "Klasse 1"],
        ["Van -10 tot -5", "Van -5 tot 0", "Van 0 tot 5"],
    ],
)
def test_numbers_that_fall_for_another_reason(labels):
    categories = pd.Categorical(labels, labels, ordered=True)
    assert mi.brackets(categories, edges=[0, 1, 2, 3])["lo"].tolist() == [0, 1, 2]


def test_emptied_categories():
    def edges(levels):
        column = pd.Series(pd.Categorical(levels, levels, ordered=True))
        return mi.brackets(column.mask(column.index > 1), edges=[0, 20, 60])["hi"]

    assert_array_equal(edges(["Low", "High", "Don't know", "Refused"]), [20, 60, np.nan, np.nan])
    with pytest.raises(mi.InputError, match="'Other'.*remove_unused_categories"):
        edges(["Low", "High", "Other"])


@pytest.mark.parametrize(
    "labels",
    [
        ["Less than 6 months", "6 to 12 months", "1 to 2 years"],
        ["Low", "Middle", "High"],
        ["Fino a 500 mila", "500 mila - 1 milione", "Oltre 1 milione"],
    ],
)
def test_alphabetical_order_that_cannot_be_checked_warns(labels):
    with pytest.warns(mi.MomineqWarning, match="alphabetical order"):
        mi.brackets(pd.Categorical(labels, ordered=True), edges=[0, 1, 2, 3])
    for numbered in (["a. Low", "b. Middle", "c. High"], ["Band 1", "Band 2", "Band 3"]):
        edges = mi.brackets(pd.Categorical(numbered, ordered=True), edges=[0, 1, 2, 3])
        assert edges["lo"].tolist() == [0, 1, 2]
