"""Frames and files as people have them give the clean frame's result, or name the column."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from designs import FREE, METHODS, formula, quick_fit
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import momineq as mi

FORMULAS = {
    "interval(lo, hi) ~ x + d | z + d": None,
    "E[lo | d] <= mu + b * d <= E[hi | d]; E[x * (town == 'Köln') - mu] <= 0": {
        "mu": FREE,
        "b": FREE,
    },
}


def clean():
    """Every number is exact in float32, and in a file."""
    rng = np.random.default_rng(0)
    d, z = rng.integers(0, 2, (2, 200))
    x = z + np.round(8 * rng.normal(size=200)) / 32
    lo = 1000 + np.round(8 * (x + d + rng.normal(size=200))) / 8
    town = rng.choice(["Köln", "Zürich"], 200)
    return pd.DataFrame(
        {
            "lo": lo,
            "hi": lo + rng.integers(1, 4, 200),
            "x": x,
            "d": d,
            "z": z,
            "town": town,
            "g": np.arange(200) % 100,
        }
    )


def fingerprint(data, text, method="rcc", **options):
    """Tests of a few points. They need no search, so equal data give equal numbers."""
    model = formula(text, data, bounds=FORMULAS.get(text))
    points = np.ones((4, len(model.param_names))) + np.linspace(-0.2, 0.4, 4)[:, None]
    points[:, 0] += 999
    results = quick_fit(
        model, method, **({"procedure": 1} if method == "qlr_mc" else {}), **options
    )
    return results.test_points(points)[["statistic", "critical_value"]].to_numpy()


def through_stata(data):
    file = io.BytesIO()
    data.astype({"town": "category", "x": "float32", "d": "int8"}).to_stata(
        file, write_index=False, version=118
    )
    return pd.read_stata(io.BytesIO(file.getvalue()))


VARIANTS = {
    "nullable": lambda data: data.convert_dtypes(),
    "arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda data: data.astype(dict.fromkeys(["lo", "hi", "x"], "float32")),
    "boolean": lambda data: data.astype({"d": bool, "z": "boolean"}),
    "small integers": lambda data: data.astype({"d": "uint8", "z": "int8"}),
    "objects": lambda data: data.astype(object),
    "stata": through_stata,
    "unused categories": lambda data: data.astype(
        {
            "d": pd.CategoricalDtype([0, 1, 2]),
            "z": pd.CategoricalDtype([-1, 0, 1]),
            "town": pd.CategoricalDtype(["Bonn", "Köln", "Zürich"]),
        }
    ),
    "dates": lambda data: data.assign(
        z=pd.Timestamp("2020-01-01", tz="Europe/Berlin") + pd.to_timedelta(data["z"], "D"),
        g=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["g"], "D"),
    ),
    "periods": lambda data: data.assign(
        z=pd.period_range("2020Q1", periods=2, freq="Q")[data["z"]]
    ),
    "repeated index": lambda data: data.set_axis(data["d"].to_numpy()),
    "multiindex": lambda data: data.set_index(["g", "town"], drop=False),
    "other columns": lambda data: data.assign(junk=None, more=[[1]] * len(data)).rename(
        columns={"more": 3}
    ),
    "polars": pl.from_pandas,
    "dict": lambda data: {name: data[name].to_numpy() for name in data},
    "dict of lists": lambda data: data.to_dict("list"),
}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


@pytest.mark.filterwarnings("ignore:With .* moments")
@pytest.mark.parametrize("text", FORMULAS)
@pytest.mark.parametrize("method", METHODS)
def test_kinds_of_frame(method, text):
    expected = fingerprint(clean(), text, method, **CLUSTERS)
    for name, convert in VARIANTS.items():
        data = convert(clean())
        assert_allclose(
            fingerprint(data, text, method, **CLUSTERS), expected, atol=1e-7, err_msg=name
        )
        if isinstance(data, pd.DataFrame):
            assert_frame_equal(data, convert(clean()))


def test_names_with_spaces_and_accents():
    data = clean().rename(columns={"lo": "größe, unten", "x": "prix (€)", "d": "año"})
    found = fingerprint(data, "interval(`größe, unten`, hi) ~ `prix (€)` + año | z + año")
    assert_allclose(found, fingerprint(clean(), next(iter(FORMULAS))))


@pytest.mark.filterwarnings("ignore:With .* moments")
@pytest.mark.parametrize("text", FORMULAS)
@pytest.mark.parametrize("kind", ["nullable", "arrow", "repeated index", "polars", "objects"])
def test_missing_rows_are_dropped_with_their_cluster_labels(kind, text):
    data = clean().astype({"d": float, "g": float})
    data.loc[[3, 4], ["lo", "hi"]] = data.loc[[4, 9], "d"] = data.loc[3, "g"] = np.nan
    expected = fingerprint(data.dropna(), text, **CLUSTERS)
    for groups in ("g", data["g"].to_numpy()):
        assert_allclose(
            fingerprint(
                VARIANTS[kind](data), text, cov_type="cluster", cov_kwds={"groups": groups}
            ),
            expected,
        )


@pytest.mark.parametrize("method", METHODS)
def test_missing_rows_and_labels_are_counted(method):
    data = clean().astype({"g": float})
    data.loc[[3, 4], ["lo", "hi"]] = data.loc[[4, 5, 6], "g"] = np.nan
    text = "interval(lo, hi) ~ 1"
    results = quick_fit(formula(text, data), method, **CLUSTERS)
    assert results.nobs == 196
    assert "4 rows with missing values are dropped ('lo' in 2, 'hi' in 2, 'g' in 3)" in " ".join(
        str(results.summary()).split()
    )
    assert_frame_equal(
        results.conf_int(), quick_fit(formula(text, data.dropna()), method, **CLUSTERS).conf_int()
    )
    with pytest.raises(mi.InputError, match="'lo' in 2"):
        formula(text, data, missing="raise")
    with pytest.raises(mi.InputError, match="'g' in 3"):
        formula(text, data.fillna({"lo": 0, "hi": 1}), missing="raise").fit(method, **CLUSTERS)


def test_later_changes_to_the_frame_do_not_reach_the_model():
    data = clean()
    model = formula("interval(lo, hi) ~ d", data)
    data.loc[:, ["lo", "g"]] = 0
    assert_frame_equal(
        model.fit(**CLUSTERS).conf_int(),
        formula("interval(lo, hi) ~ d", clean()).fit(**CLUSTERS).conf_int(),
    )


@pytest.mark.parametrize("text", FORMULAS)
@pytest.mark.parametrize("column", ["lo", "x", "d"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda values: [f"{1234 + value:,.0f}" for value in values], "thousands=','"),
        (lambda values: [f"{value:.1f}".replace(".", ",") for value in values], "decimal=','"),
        (lambda values: [".", *values[1:].astype(str)], "na_values"),
        (lambda values: [".", *values[1:]], "na_values"),
        (lambda values: values.astype(str), "to_numeric"),
    ],
)
def test_numbers_stored_as_text(spoil, cause, column, text):
    data = clean().assign(**{column: spoil(clean()[column].to_numpy())})
    with pytest.raises(mi.InputError, match=f"'{column}' holds numbers stored as text.*{cause}"):
        formula(text, data, bounds=FORMULAS[text])


def saved(**options):
    return clean().drop(columns="town").to_csv(index=False, **options)


FILES = {
    "byte order mark": (saved().encode("utf-8-sig"), None),
    "windows line ends": (saved(lineterminator="\r\n").encode("cp1252"), None),
    "quoted": (saved(quoting=1).encode(), None),
    "blank lines": (("\n" + saved().replace("\n", "\n\n")).encode(), None),
    "empty rows": ((saved() + ",,,,,\n,,,,,\n").encode(), None),
    "empty column": (saved().replace("\n", ",\n").encode(), None),
    "semicolons": (saved(sep=";").encode(), "sep=';'"),
    "tabs": (saved(sep="\t").encode(), r"sep='\\t'"),
    "decimal commas": (saved(decimal=",").encode(), "decimal=','"),
    "semicolons and decimal commas": (
        saved(sep=";", decimal=",", float_format="%.5f").encode(),
        "sep=';'",
    ),
    "padded header": (saved(header=[" lo ", " hi", "x ", " d ", " z", "g"]).encode(), "str.strip"),
    "title row": (("Survey of 2020,,,,,\n" + saved()).encode(), "skiprows"),
    "short title row": (("Survey of 2020\n" + saved()).encode(), "skiprows"),
    "separator line": (("sep=,\n" + saved()).encode(), "skiprows"),
    "utf-16 without a mark": (saved().encode("utf-16-le"), "encoding"),
    "total row": ((saved() + "Total,,,,,\n").encode(), "'Total'"),
}


@pytest.mark.parametrize("name", FILES)
def test_files_as_spreadsheets_save_them(name):
    content, cause = FILES[name]
    text = next(iter(FORMULAS))
    data = pd.read_csv(io.BytesIO(content))
    if cause is None:
        assert_allclose(fingerprint(data, text), fingerprint(clean(), text))
    else:
        with pytest.raises(mi.InputError, match=f"'(lo|hi|x|d)'.*{cause}"):
            formula(text, data)


def test_labels_that_differ_only_in_spaces():
    data = clean()
    data.loc[5, "town"] = "Köln "
    with pytest.warns(mi.MomineqWarning, match="'town' has labels that differ.*'Köln '"):
        formula("interval(lo, hi) ~ town", data, estimand="best_linear")
