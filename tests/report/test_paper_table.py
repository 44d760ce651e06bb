"""A table for a paper: other packages' fits beside ours, and LaTeX that compiles."""

import csv
import io
import re
import shutil
import subprocess

import linearmodels
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import momineq as mi

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"z": RNG.normal(size=600), "g": np.arange(600) % 30})
DATA["treat"] = 1 * (DATA.z + RNG.normal(size=600) > 0)
DATA["y"] = DATA.treat + RNG.normal(size=600)
DATA["lo"] = np.floor(DATA.y)
DATA["seen"] = DATA.y.mask(RNG.random(600) < 0.3 - 0.2 * DATA.treat)
OLS = smf.ols("y ~ treat", DATA).fit()


def bounds(text="interval(lo, lo + 1) ~ treat", data=DATA, **options):
    return mi.MomentInequalityModel.from_formula(text, data).fit(**options)


def cells(table):
    return table.tables[0].data


def compiled(latex, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (folder / "t.tex").write_text(f"{start}{latex}\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t"]
    return subprocess.run(command, cwd=folder, capture_output=True, check=False).returncode == 0


@pytest.mark.parametrize("alpha", [None, 0.1])
def test_other_packages_keep_their_own_estimates_and_intervals(alpha):
    level = alpha or 0.05
    iv = linearmodels.IV2SLS.from_formula("y ~ 1 + [treat ~ z]", DATA).fit()
    fixed = pf.feols("y ~ treat | g", DATA, vcov={"CRV1": "g"})
    table = mi.summary_col([OLS, iv, fixed, bounds()], params="treat", alpha=alpha, digits=4)
    _, above, below, *footer = cells(table)
    known = [
        (OLS.params.treat, OLS.conf_int(level).loc["treat"]),
        (iv.params.treat, iv.conf_int(1 - level).loc["treat"]),
        (fixed.coef().treat, fixed.confint(level).loc["treat"]),
    ]
    assert above[1:4] == [f"{value:.4f}" for value, _ in known]
    assert below[1:4] == ["({:.4f}, {:.4f})".format(*ends) for _, ends in known]
    assert above[4].startswith("[") and below[4].startswith("(")
    assert ["Method", "OLS", "2SLS", "OLS", "RCC"] in footer
    assert f"in brackets, {100 - 100 * level:.0f}% confidence intervals in paren" in str(table)


def test_a_point_is_one_number_and_unlabelled_fits_have_names():
    plain = sm.OLS(DATA.y.to_numpy(), sm.add_constant(DATA.treat.to_numpy())).fit()
    table = mi.summary_col([bounds("interval(y, y) ~ treat"), plain], params=["treat", "x1"])
    assert cells(table)[1][1] == cells(table)[3][2] == f"{OLS.params.treat:.3f}"


def test_rows_and_notes():
    rows = {"Controls": ["No", "=Yes"], "Cap": [None, -2.5]}
    table = mi.summary_col([OLS, bounds()], rows=rows, notes=False)
    assert ["Controls", "No", "=Yes"] in cells(table) and str(table).endswith("=")
    written = list(csv.reader(io.StringIO(table.as_csv())))
    assert ["Controls", "No", "'=Yes"] in written and ["Cap", "", "-2.5"] in written
    assert str(mi.summary_col([OLS], notes="Source: ours.")).endswith("=\nSource: ours.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": {"Controls": ["No"]}}, "each of the 2"),
        ({"rows": {"Controls": "No"}}, "each of the 2"),
        ({"digits": -1}, "digits"),
        ({"notes": 3}, "notes must"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mi.InputError, match=message):
        mi.summary_col([OLS, OLS], **options)


def test_only_the_callers_text_is_left_as_latex(tmp_path):
    data = DATA.assign(kind=np.where(DATA.g % 2, "$5_a", "#"))
    lee = mi.LeeBounds.from_formula("seen ~ treat", DATA).fit()
    fits = [OLS, bounds("interval(lo, lo + 1) ~ treat + kind", data), lee]
    name = "kind[T.$5_a]"
    table = mi.summary_col(
        fits,
        ["$a$", "b", "Lee"],
        params={"treat": r"$\beta$"},
        title=r"\emph{T}",
        rows={"$R^2$": [1, 2, 3]},
    )
    raw = table.as_latex(escape=False, label="tab:one")
    assert all(
        each in raw
        for each in (r"$\beta$ &", "& $a$", "$R^2$", r"\caption{\emph{T}}\label{tab:one}")
    )
    assert r"$\beta$" not in table.as_latex()
    of_data = mi.summary_col(fits, params=[name]).as_latex(escape=False)
    assert r"\$5\_a" in of_data
    with pytest.raises(mi.InputError, match="label"):
        table.as_latex(label="a}b")
    assert compiled(raw + of_data, tmp_path)


def test_latex_writes_what_it_can_and_warns_of_the_rest(tmp_path):
    names = ["CO₂ m⁻²", "Śląskie «Đà Nẵng»", "1\u202f000 €", "β ≥ ⅓ Δ", "Þórshöfn, Ōsaka"]
    latex = mi.summary_col([OLS] * 5, names).as_latex()
    assert r"CO\textsubscript{2}" in latex and r"1\,000" in latex
    with pytest.warns(mi.MomineqWarning, match="'₹', '北'.*lualatex"):
        assert "₹" in mi.summary_col([OLS], ["₹北"]).as_latex()
    assert compiled(latex, tmp_path)


def test_plots_tell_models_apart_without_colour():
    fits = [OLS, bounds(), bounds(method="rsw", rng=0)]
    names = ["OLS", "A", "$B"]
    one = mi.plot_conf_int(fits, names, params="treat")
    both = mi.plot_conf_int(fits, names)
    assert [each.get_text() for each in one.axes[0].get_yticklabels()] == names
    keys = both.axes[0].get_legend().legend_handles[:3]
    assert len({key.get_marker() for key in keys}) == len({key.get_ls() for key in keys}) == 3
    plt.close("all")


def test_maketables_beside_pyfixest():
    import maketables

    ours = bounds()
    table = maketables.ETable(
        [pf.feols("y ~ treat", DATA), ours], coef_fmt="b:.3f \n (ci95l:.3f, ci95u:.3f)"
    )
    assert "({:.3f}, {:.3f})".format(*ours.conf_int().loc["treat"]) in table.df.to_string()


def test_guards_of_several_columns_share_one_note():
    data = mi.datasets.anes_income.load_pandas().data
    fits = [
        mi.MomentInequalityModel.from_formula(
            "interval(income_lo, income_hi) ~ college + senior", data.clip(upper=cap)
        ).fit()
        for cap in (250, 400)
    ]
    each = [int(re.search(r"up to (\d+)%", " ".join(fit.notes))[1]) for fit in fits]
    assert each[0] < each[1]
    assert re.findall(r"up to (\d+)%", " ".join(str(mi.summary_col(fits)).split())) == [
        str(each[1])
    ]
    ols = smf.ols("income_lo ~ college", data).fit()
    assert "Column 2, Column 3: Unlike" in str(mi.summary_col([ols, *fits], ["A", "B", "B"]))


def test_five_methods_side_by_side_say_each_thing_once(anes):
    formula = "interval(income_lo, income_hi) ~ college + young + senior"
    model = mi.MomentInequalityModel.from_formula(formula, anes)
    methods = ["rcc", "mr", "rsw", "qlr_mc", "numboot"]
    seeds = {method: 2**32 - j for j, method in enumerate(methods)}  # as long as fresh ones
    fits = [model.fit(method, rng=seed) for method, seed in seeds.items()]
    notes = str(mi.summary_col(fits)).split("=" * 78)[-1].strip("=\n").splitlines()
    text = " ".join(" ".join(notes).split())
    assert len(notes) <= 6 and text.count("Unlike in") == text.count("skewness") == 1
    assert "mr, qlr_mc and numboot differ further" in text and "rsw: Obtained by projection" in text
    assert all(f"seed {seeds[method]}" in text for method in list(seeds)[1:])
    assert any("procedure 1 replaces" in note for note in fits[3].notes)
    own = " ".join(str(fits[1].summary()).split())
    assert own.count("Unlike in") == 1 and "skewness" in own and "two quantiles" in own


@pytest.mark.parametrize(
    ("formula", "options", "is_shown"),
    [
        ("interval(lo, lo + 1) ~ treat", {}, False),
        ("interval(lo, lo + 1) ~ treat", {"quantile": 0.5}, False),
        ("interval(lo, lo + 1) ~ treat", {"constraints": ["treat >= Intercept"]}, True),
        ("interval(lo - 1, lo + 2) ~ 1 | treat", {"estimand": "conditional_mean"}, True),
        ("E[lo] <= mu <= E[lo + 1]", {"bounds": {"mu": (-9, 9)}}, False),
        ("E[lo - 1] <= mu <= E[2 * lo + 1]", {"bounds": {"mu": (-9, 9)}}, True),
    ],
)
def test_a_specification_test_that_cannot_reject_is_left_out(formula, options, is_shown):
    results = mi.MomentInequalityModel.from_formula(formula, DATA, **options).fit()
    assert results.spec_test().pvalue > 0.05
    for table in (results.summary(), mi.summary_col([results])):
        assert ("Specification p-value" in str(table)) == is_shown


def test_a_slight_widening_is_only_in_the_notes():
    draws = pd.DataFrame({"y": np.random.default_rng(0).gamma(2, size=1000)})
    results = mi.MomentInequalityModel.from_formula("interval(y, y + 1) ~ 1", draws).fit()
    assert any("under 1% wider" in note for note in results.notes)
    assert "wider" not in f"{results.summary()}{mi.summary_col([results])}"


def test_a_summary_keeps_its_pvalues_in_the_one_table():
    formula = "interval(I(-1e6 * (lo + 1) + 3e11), I(-1e6 * lo + 3e11)) ~ I(treat / 1e3)"
    summary = mi.MomentInequalityModel.from_formula(formula, DATA).fit().summary()
    (header,) = [line for line in str(summary).splitlines() if "P-value" in line]
    assert "95% interval" in header and "Identified set" in header
    assert max(map(len, str(summary).splitlines())) <= 78 and "Crit." not in header
    assert "Critical value" in summary.as_csv() and "Crit." in summary.as_html()


def test_stars():
    # With a standard error of 1, the p-values are 0.2, 0.07, 0.03 and 0.003.
    values = {"a": 1.28, "b": 1.81, "c": 2.17, "d": 2.97}
    formula = "; ".join(f"{name} == {name}_" for name in values)
    bounds = {f"{name}_": (-9, 9) for name in values}
    ours = mi.MomentInequalityModel.from_estimates(formula, values, np.eye(4), bounds=bounds).fit()
    table = mi.summary_col([ours], stars=True)
    assert re.findall(r"_ +\d\.\d+(\**)", str(table)) == ["", "*", "**", "***"]
    assert "* p<0.1, ** p<0.05, *** p<0.01" in str(table) and "*" not in str(mi.summary_col([ours]))
    assert "$2.170{}^{**}$" in table.as_latex() and "d_: p-value,0.0029" in table.as_csv()

    others = [smf.ols("y ~ treat", DATA).fit(), pf.feols("y ~ treat", DATA)]
    count = sum(others[0].pvalues["treat"] < level for level in (0.1, 0.05, 0.01))
    row = str(mi.summary_col(others, params=["treat"], stars=True)).splitlines()[3]
    assert count and re.findall(r"\*+", row) == ["*" * count] * 2


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
def test_a_rejected_model_gets_no_stars():
    estimates = {"a": 5.0, "b": 9.0}
    model = mi.MomentInequalityModel.from_estimates(
        "a == mu; b == mu", estimates, np.eye(2), bounds={"mu": (-99, 99)}
    )
    text = str(mi.summary_col([model.fit()], stars=True))
    assert "*" not in text.splitlines()[3] and "No stars are shown, as the data reject" in text


def test_maketables_shows_the_set_and_the_absorbed_effects():
    import maketables

    data = DATA.assign(region=DATA.index % 5)
    ours = mi.MomentInequalityModel.from_formula(
        "interval(lo, lo + 1) ~ treat", data, absorb="region"
    ).fit()
    known = "[{:.3f}, {:.3f}]".format(*ours.identified_set.loc["treat"])
    for options in ({}, {"coef_fmt": "b"}, {"coef_fmt": "b:.3f \n (ci95l:.3f, ci95u:.3f)"}):
        table = maketables.ETable([pf.feols("lo ~ treat | region", data), ours], **options).df
        assert table.iloc[0, 1].startswith(known)
        assert table.loc[("fe", "region")].tolist() == ["x", "x"]


def test_maketables_warns_once_and_names_a_corrected_set():
    import maketables

    crossed = pd.DataFrame({"y": DATA.y, "w": DATA.y.to_numpy()[::-1] + 1})
    results = mi.MomentInequalityModel.from_formula(
        "E[w] <= mu <= E[y]", crossed, bounds={"mu": (-9, 9)}
    ).fit(recenter=True)
    with pytest.warns(mi.MomineqWarning, match="specification test rejects") as raised:
        table = maketables.ETable([results]).df
    assert len(raised) == 1
    assert "RCC, corrected set" in table.to_string()


def test_other_packages_weights_are_shown():
    data = DATA.assign(hours=1 + DATA.index % 3, firm=DATA.index // 6, year=DATA.index % 6)
    panel = data.set_index(["firm", "year"])

    def weights_rows(fit):
        return re.findall(r"(?m)^(Weights|Frequency weights) +(\w+)", str(mi.summary_col([fit])))

    assert weights_rows(pf.feols("y ~ treat", data, weights="hours")) == [("Weights", "hours")]
    for fit in (
        smf.wls("y ~ treat", data, weights=data.hours).fit(),
        linearmodels.PanelOLS.from_formula("y ~ treat", panel, weights=panel.hours).fit(),
        linearmodels.IV2SLS.from_formula("y ~ treat", data, weights=data.hours).fit(),
    ):
        assert weights_rows(fit) == [("Weights", "given")]
    for fit in (
        smf.glm("y ~ treat", data, freq_weights=data.hours).fit(),
        pf.feols("y ~ treat", data, weights="hours", weights_type="fweights"),
    ):
        assert [label for label, _ in weights_rows(fit)] == ["Frequency weights"]
    for fit in (
        smf.rlm("y ~ treat", data).fit(),
        smf.glm("y ~ treat", data).fit(),
        linearmodels.PanelOLS.from_formula("y ~ treat", panel).fit(),
        linearmodels.IV2SLS.from_formula("y ~ treat", data).fit(),
    ):
        assert weights_rows(fit) == []


def test_a_mixed_models_relative_variance_is_left_out():
    firm = DATA.index // 6
    data = DATA.assign(firm=firm, y=DATA.y + np.random.default_rng(0).normal(size=100)[firm])
    mixed = smf.mixedlm("y ~ treat", data, groups="firm").fit()
    text = str(mi.summary_col([mixed], digits=3))
    assert f"{mixed.params['treat']:.3f}" in text and "Var" not in text
    total = mixed.params["Intercept"] + mixed.params["treat"]
    assert f"{total:.3f}" in str(
        mi.summary_col([bounds(), mixed], params=["Intercept + treat"], digits=3)
    )


def test_latex_that_would_leave_the_page_warns():
    """Compiled at three decimals, a column takes about 70 points, and A4 has 597."""
    assert mi.summary_col([bounds()] * 5, digits=3).as_latex()
    with pytest.warns(mi.MomineqWarning, match="run off an upright page"):
        mi.summary_col([bounds()] * 9, digits=3).as_latex()


def test_unusual_fits_are_shown_or_refused():
    data = DATA.assign(time=np.exp(DATA.y), firm=DATA.index // 6, year=DATA.index % 6)
    cox = smf.phreg("time ~ treat", data).fit()
    text = str(mi.summary_col([cox, pf.feols("y ~ 1 | year", data)], digits=3))
    assert f"{cox.params[0]:.3f}" in text and re.search(r"Observations +600 +600", text)
    with pytest.raises(mi.InputError, match="holds 2 fits.*to_list"):
        mi.summary_col([pf.feols("y ~ sw(treat, firm)", data)])
    with pytest.raises(mi.InputError, match="no covariance"):
        mi.summary_col([smf.ols("y ~ treat", data).fit_regularized()])

    panel = data.set_index(["firm", "year"])
    within = linearmodels.PanelOLS.from_formula("y ~ treat + EntityEffects", panel).fit()
    absorbing = linearmodels.AbsorbingLS(
        data.y, data[["treat"]], absorb=data[["firm"]].astype("category")
    ).fit()
    assert re.search(r"Absorbed +firm +firm\n", str(mi.summary_col([within, absorbing])))
