"""Plots draw the right numbers, and users' text as it is."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from designs import ANES, FREE, bounded_mean, brackets, formula, missing_data_model
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import momineq as mi

matplotlib.use("Agg")
NAMES = ["$a^{ & \\frac$", "_größe, netto %"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def two_means():
    data = brackets()[["x", "y"]].to_numpy()
    return data, mi.MomentInequalityModel(
        lambda t, x: x - t, data, bounds=dict.fromkeys(NAMES, FREE), relation="==", linear=True
    )


@pytest.mark.parametrize("plot", ["conf_int", "several", "pvalue", "confidence_set", "posterior"])
def test_labels_stay_text(plot):
    results = two_means()[1].fit("qlr_mc", n_draws=500, rng=0, progress=False)
    figure = {
        "conf_int": results.plot_conf_int,
        "several": lambda: mi.plot_conf_int([results] * 2, NAMES),
        "pvalue": lambda: results.plot_pvalue(NAMES[0]),
        "confidence_set": lambda: results.plot_confidence_set(*NAMES),
        "posterior": results.plot_posterior,
    }[plot]()
    figure.canvas.draw()  # as mathematics, the first name would be a syntax error
    shown = [text.get_text() for text in figure.findobj(Text)]
    assert NAMES[0] in shown
    if plot == "several":  # matplotlib leaves out of a legend any label that starts with _
        assert NAMES[1] in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_intervals_show_each_piece_and_the_identified_set(anes):
    results = formula(ANES, anes).fit()
    ax = plt.subplots()[1]
    assert results.plot_conf_int(params=["Intercept"], ax=ax) is ax.figure
    segments = [tuple(line.get_xdata()) for line in ax.lines if len(line.get_xdata()) == 2]
    assert segments == [
        *results.conf_set("Intercept"),
        tuple(results.identified_set.loc["Intercept"]),
    ]


def test_pvalue_curve_is_the_normal_one():
    data, model = two_means()
    values, pvalues = model.fit().plot_pvalue(NAMES[0]).axes[0].lines[0].get_data()
    assert_allclose(
        pvalues,
        2 * stats.norm.sf(np.abs(values - data[:, 0].mean()) / data[:, 0].std() * 20),
        atol=1e-4,
    )


def test_joint_set_is_the_wald_ellipse():
    data, model = two_means()
    ax = model.fit().plot_confidence_set(*NAMES).axes[0]
    boundary = ax.patches[0].get_xy() - data.mean(axis=0)
    distance = np.vecdot(boundary @ np.linalg.inv(np.cov(data.T, bias=True) / 400), boundary)
    assert_allclose(distance, stats.chi2.isf(0.05, 2), rtol=0.02)


def test_joint_set_holds_the_identified_set_when_there_are_other_parameters(anes):
    results = formula(ANES, anes).fit(progress=False)
    ax = results.plot_confidence_set("college", "young").axes[0]
    outline = ax.patches[1].get_xy()
    assert_allclose(
        [outline.min(axis=0), outline.max(axis=0)],
        results.identified_set.loc[["college", "young"]].T,
        atol=0.05,
    )
    assert ax.patches[0].get_path().contains_points(outline).all()


def test_unbounded_sets_end_in_an_arrow():
    results = formula("E[lo] <= mu", bounded_mean(), bounds={"mu": FREE}).fit()
    assert ">" in [line.get_marker() for line in results.plot_conf_int().axes[0].lines]
    assert results.plot_pvalue("mu").axes[0].lines[0].get_ydata()[-1] == 1


def test_posterior():
    figure = missing_data_model([410, 395, 195]).fit(n_draws=1000, rng=0).plot_posterior()
    assert [ax.get_xlabel() for ax in figure.axes] == [
        "mu",
        "eta1",
        "eta2",
        "Chi-squared quantile, 2 df",
    ]
    with pytest.raises(mi.InputError, match="qlr_mc"):
        two_means()[1].fit().plot_posterior()


def test_a_plot_on_a_cells_last_line_appears_once():
    import nbformat
    from nbclient import NotebookClient

    setup = (
        "%matplotlib inline\nimport momineq as mi, matplotlib.pyplot as plt\n"
        "results = mi.MomentInequalityModel.from_estimates("
        "'b == mu', {'b': 1}, [[1]], bounds={'mu': (-9, 9)}).fit()"
    )
    cells = [
        "results.plot_conf_int()",
        "figure = results.plot_conf_int()",
        "results.plot_pvalue('mu', ax=plt.subplots()[1])",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, [setup, *cells])])
    NotebookClient(notebook).execute()
    for cell in notebook.cells[1:]:
        assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == 1
