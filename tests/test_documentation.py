"""The manual builds, and the code in it, in the README, the examples and the benchmarks runs."""

import ast
import importlib
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from refresh import BLOCK, PAGES, with_fresh_output

import momineq as mi

ROOT = Path(__file__).parents[1]


def name(path):
    return path.name


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=name
)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    assert with_fresh_output(page) == text
    assert all(f"images/{figure.name}" in text for figure in tmp_path.glob("*.png"))


SCRIPTS = [
    path for path in (ROOT / "docs" / "examples").glob("*.py") if "print(" in path.read_text()
]


@pytest.mark.parametrize("script", sorted(SCRIPTS), ids=name)
def test_examples(script, capsys):
    runpy.run_path(script, run_name="__main__")
    assert re.search(r"\d\.\d{3}", capsys.readouterr().out)


def test_the_readme_links_to_pages_that_exist():
    links = re.findall(r"<(docs/.*?)>`_", (ROOT / "README.rst").read_text("utf-8"))
    assert links and all((ROOT / link).exists() for link in links)


def test_the_readme_links_to_every_reference_page():
    readme = (ROOT / "README.rst").read_text("utf-8")
    pages = (ROOT / "docs" / "reference").glob("*.rst")
    assert [page.name for page in pages if f"<docs/reference/{page.name}>" not in readme] == []


def test_the_table_of_constants_is_that_of_the_code():
    page = (ROOT / "docs" / "contributing.rst").read_text("utf-8")
    rows = [line.split("|") for line in page.splitlines() if line.count("|") == 3]
    assert rows
    for module, constants, _, benchmark in rows:
        source = importlib.import_module("momineq." + module.strip(" `"))
        stated = dict(re.findall(r"``(\w+) = (.*?)``", constants))
        assert stated
        for constant, value in stated.items():
            assert getattr(source, constant) == ast.literal_eval(value), (module, constant)
        assert (ROOT / "benchmarks" / benchmark.strip(" `")).exists()


def test_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then shows figures inline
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
def test_studies_run(study, monkeypatch, capsys, recwarn):
    """Some studies show what the package warns of, so warnings are no errors here."""
    monkeypatch.setattr(sys, "argv", [str(study), "--quick"])
    monkeypatch.syspath_prepend(study.parent)
    monkeypatch.setenv("PYTHONPATH", os.environ.get("PYTHONPATH", ""))  # the studies change it
    runpy.run_path(study, run_name="__main__")
    printed = capsys.readouterr().out.split("\n", 2)[2]
    if printed.startswith("Skipped"):
        pytest.skip(printed.splitlines()[0])
    assert re.search(r"\d\.\d", printed)
