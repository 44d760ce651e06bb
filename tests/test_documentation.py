"""The manual builds, and the code in it, in the README, the examples and the benchmarks runs."""

import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import momineq as mi

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").rglob("*.rst"))]
BLOCK = re.compile(r"^\.\. code-block:: (python|text)\n\n((?:(?: {3}.*)?\n)+)", re.MULTILINE)


def name(path):
    return path.name


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name
)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mi.datasets.simulate_market_shares(1000, rng=0).to_csv("shares.csv")  # the README reads it
    names = {}
    for kind, block in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            capsys.readouterr()
            exec(textwrap.dedent(block), names)
        else:
            printed = [line.rstrip() for line in capsys.readouterr().out.strip("\n").splitlines()]
            assert printed == textwrap.dedent(block).strip("\n").splitlines()


@pytest.mark.parametrize("script", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=name)
def test_examples(script, capsys):
    runpy.run_path(script, run_name="__main__")
    assert re.search(r"\d\.\d{3}", capsys.readouterr().out)


def test_the_event_study_goes_from_a_panel_to_its_plot():
    page = (ROOT / "docs" / "estimates.rst").read_text("utf-8")
    names = {}
    exec(textwrap.dedent(re.search(r"\.\. plot::\n\n((?:(?: {3}.*)?\n)+)", page)[1]), names)
    plt.close("all")
    lower, upper = names["results"].conf_int().iloc[0]
    assert 0 < lower < 1 < upper  # the simulated effect


def test_notebook():
    notebook = nbformat.read(ROOT / "docs" / "examples" / "bracketed_income.ipynb", 4)
    NotebookClient(notebook).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert "20.955" in shown[0]["text/html"]
    assert sum("image/png" in each for each in shown) == 2


def test_manual_builds_without_warnings(tmp_path):
    run("-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path / "html")
    api = (tmp_path / "html" / "api.html").read_text("utf-8")
    assert all(f"momineq.{public}" in api for public in mi.__all__)


STUDIES = sorted(
    path
    for path in (ROOT / "benchmarks").glob("*.py")
    if not path.name.startswith(("speed", "common"))
)


@pytest.mark.parametrize("study", STUDIES, ids=name)
def test_studies_run(study):
    printed = run(study, "--quick").split("\n", 2)[2]
    if printed.startswith("Skipped"):
        pytest.skip(printed.splitlines()[0])
    assert re.search(r"\d\.\d", printed)
