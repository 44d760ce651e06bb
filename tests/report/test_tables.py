"""Summaries and comparison tables: the numbers are right, and text stays text."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from designs import (
    ANES,
    FREE,
    METHODS,
    bounded_mean,
    bounded_mean_model,
    brackets,
    formula,
    quick_fit,
)
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

import momineq as mi

NAMES = ["a<b & c_1 %", "x^2~{y}", "=SUM(A1)", "größe, netto", "<script>$a$ \\b #", '-"q" [1]']


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = set()
        self.texts = [""]
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag != "span":
            self.texts.append("")

    def handle_data(self, data):
        self.texts[-1] += data.strip("\n")


def awkward_model(name):
    return mi.MomentInequalityModel(
        lambda t, f: f.to_numpy() - t,
        bounded_mean(),
        bounds={name: (1, np.inf)},
        relation=["<=", ">="],
        linear=True,
    )


@pytest.fixture(params=["summary", "summary_col", "numerical_bootstrap"])
def table_with(request):
    def build(name):
        if request.param == "numerical_bootstrap":
            results = mi.numerical_bootstrap(
                lambda y, w: {name: w @ y}, np.arange(9.0), rng=0, n_draws=50
            )
            summary = results.summary(title=name)
            summary.add_extra_txt([f"A note on: {name}."])
            return summary
        results = awkward_model(name).fit()
        return (
            results.summary(title=name)
            if request.param == "summary"
            else mi.summary_col([results] * 2, [name, "b"], title=name)
        )

    return build


@pytest.mark.parametrize("name", NAMES)
def test_text_stays_text(table_with, name):
    summary = table_with(name)
    assert isinstance(summary, Summary)
    assert summary.as_text().count(name) >= 3  # the title, the row and a note

    page = Page(summary._repr_html_())
    assert page.tags <= {"div", "table", "thead", "tbody", "tr", "th", "td", "span"}
    assert page.texts.count(name) >= 2
    assert any(text.endswith(f": {name}.") for text in page.texts)

    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert len({len(row) for row in rows}) == 1
    assert rows[0][0] == ("'" + name if name[0] in "=-" else name)
    for cell in (cell for row in rows for cell in row if cell.startswith(("=", "+", "-", "@"))):
        float(cell)


@pytest.mark.parametrize(
    ("name", "escaped"),
    [
        ("a<b & c_1 %", r"a\textless{}b \& c\_1 \%"),
        ("x^2~{y}", r"x\textasciicircum{}2\textasciitilde{}\{y\}"),
        ("\\input $β", r"\textbackslash{}input \$$\beta$"),
    ],
)
def test_latex_is_escaped_in_titles_rows_and_notes(table_with, name, escaped):
    latex = table_with(name).as_latex()
    assert latex.count(escaped) >= 3
    assert all(rule in latex for rule in (r"\toprule", r"\midrule", r"\bottomrule"))


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)
def test_latex_compiles_and_fits_the_page(table_with, anes, tmp_path):
    tables = [table_with(name).as_latex() for name in NAMES] + [
        (results := formula(ANES, anes).fit()).summary().as_latex(),
        mi.summary_col([results] * 5).as_latex(),
    ]
    (tmp_path / "t.tex").write_text(
        "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
        + "\n".join(tables)
        + "\\end{document}",
        "utf-8",
    )
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "t"], cwd=tmp_path, capture_output=True, check=True
    )
    assert b"Overfull \\hbox" not in run.stdout
    words = subprocess.check_output(["pdftotext", "-bbox", "t.pdf", "-"], cwd=tmp_path)
    assert max(map(float, re.findall(rb'xMax="([\d.]+)"', words))) < 612 - 72  # a margin of an inch
    assert b"=SUM(A1)" in subprocess.check_output(["pdftotext", "t.pdf", "-"], cwd=tmp_path)


def test_csv_holds_the_unrounded_numbers(anes):
    results = formula(ANES, anes).fit()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(results.summary().as_csv()))}
    assert [
        list(map(float, rows[name])) for name in results.param_names
    ] == results.summary_frame().to_numpy().tolist()


@pytest.mark.parametrize(
    ("scale", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e8), (1e-3, 0), (1e4, 0), (1e-6, 5)]
)
def test_digits_suit_the_scale_within_80_columns(scale, shift):
    data = brackets().assign(lo=lambda f: f.lo * scale + shift, hi=lambda f: f.hi * scale + shift)
    results = formula("interval(lo, hi) ~ d", data).fit()
    text = str(results.summary(title="word " * 30, xname=["n" * 100, "漢字" * 30]))
    assert max(len(line) + line.count("漢") + line.count("字") for line in text.splitlines()) <= 80
    shown = np.array(re.findall(r"\[ *(\S+), +(\S+)\]", text)[1:], dtype=float)
    for name, (low, high) in results.conf_int().iterrows():
        assert (np.abs(shown - [low, high]).max(axis=1) < 0.01 * (high - low)).any(), name


@pytest.mark.filterwarnings("ignore:The specification test rejects")
def test_empty_and_unbounded_sets_read_well():
    with pytest.warns(mi.EmptySetWarning):
        text = " ".join(str(bounded_mean_model(bounded_mean(gap=-2)).fit().summary()).split())
    assert "empty" in text.split("=" * 78)[2]
    assert "nan" not in text.lower()
    assert "in conflict are 'mu <= E[hi]', 'E[lo] <= mu'" in text
    summary = formula("E[lo] <= mu", bounded_mean(), bounds={"mu": FREE}).fit().summary()
    assert ", inf)" in str(summary)
    assert "Unbounded above: mu." in str(summary)
    assert r"\infty)$" in summary.as_latex()


def test_summary_col(anes):
    full = formula(ANES, anes)
    fits = [
        full.fit(as_published=True),
        full.fit("cc"),
        formula("interval(income_lo, income_hi) ~ college", anes).fit(),
    ]
    table = mi.summary_col(
        fits, ["A", "B", "C"], params={"young": "Under 30", "college": "College"}
    )
    lines = [
        " ".join(line.split()).replace("[ ", "[").replace("( ", "(")
        for line in str(table).splitlines()
    ]
    assert lines[1] == "A B C"
    assert lines[3] == "Under 30 [-21.663, -8.197] [-21.663, -8.197]"
    assert lines[4].startswith("(-27.983, 3.441)")
    assert lines[5].startswith("College [9.700, 20.955]")
    assert {"Observations 944 944 944", "Inequalities 12 12 4", "Method RCC CC RCC"} <= set(lines)
    assert "Intercept" not in str(table)
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv()))}
    assert_allclose(
        np.array(rows["College: interval, upper"], dtype=float),
        [each.conf_int().loc["college", "upper"] for each in fits],
    )
    with pytest.raises(mi.InputError, match="Did you mean 'college'"):
        mi.summary_col(fits, params=["colege"])
    with pytest.raises(mi.InputError, match="a name for each of the 3"):
        mi.summary_col(fits, ["A"])


@pytest.mark.filterwarnings("ignore")
def test_maketables(anes):
    import maketables

    table = maketables.ETable(
        [formula(ANES, anes).fit(as_published=True)],
        coef_fmt="[set_lower:.3f, set_upper:.3f] \n [lower:.3f, upper:.3f]",
    )
    text = table.df.to_string()
    assert all(part in text for part in ("9.700", "20.955", "1.261", "35.687", "944", "RCC"))


def test_the_summarys_own_tables_are_escaped():
    name = "=<b>a_1 & 5%</b>, \\x{$"
    results = bounded_mean_model(bounded_mean()).fit()
    facts, table = results.summary(title=name, xname=[name]).tables
    assert table.data[1][0] == name
    for each in (facts, table):
        assert "<b>" not in each.as_html() + each._repr_html_()
        assert "&lt;b&gt;a_1 &amp; 5%" in each.as_html()
        assert f"'{name}" in [row[0] for row in csv.reader(io.StringIO(each.as_csv()))]
    escaped = (
        r"=\textless{}b\textgreater{}a\_1 \& 5\%\textless{}/b\textgreater{}, \textbackslash{}x\{\$"
    )
    assert escaped in table.as_latex_tabular()
    assert escaped in table._repr_latex_()
    assert "<b>" not in facts.as_latex_tabular()


def test_five_methods_stand_side_by_side_under_their_names():
    model = formula("interval(lo, hi) ~ d", brackets())
    lines = str(mi.summary_col([quick_fit(model, method) for method in METHODS])).splitlines()
    assert lines[1].split() == METHODS
    assert sum(line.startswith("Intercept") for line in lines) == 1
