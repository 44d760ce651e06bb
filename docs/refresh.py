"""Run the manual's code, and rewrite the output and the figures that it shows.

Usage: ``python docs/refresh.py [pages]``. The tests check the same output, and never rewrite it.
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"^\.\. code-block:: (python|text)\n\n((?:(?: {3}.*)?\n)+)", re.MULTILINE)
PAGES = [DOCS.parent / "README.rst", *sorted(DOCS.rglob("*.rst"))]


def with_fresh_output(page):
    """Run a page's Python blocks, and put what each prints in the text block that follows it."""
    names = {}
    printed = ""

    def run(match):
        nonlocal printed
        if match[1] == "python":
            assert not printed, f"The page does not show this output:\n{printed}"
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(textwrap.dedent(match[2]), names)
            printed = stream.getvalue().strip("\n")
            return match[0]
        lines = [f"   {line}".rstrip() for line in printed.splitlines()]
        printed = ""
        ending = match[2][len(match[2].rstrip("\n")) :]
        return ".. code-block:: text\n\n" + "\n".join(lines) + ending

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyfixest")  # on its own estimators
        text = BLOCK.sub(run, page.read_text("utf-8"))
    plt.close("all")
    assert not printed, f"The page does not show this output:\n{printed}"
    return text


if __name__ == "__main__":
    sys.path.append(str(DOCS / "examples"))
    for page in [Path(each).resolve() for each in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(with_fresh_output(page), "utf-8")
            if page.stem == "ideas":
                runpy.run_path(DOCS / "images" / "ideas.py")
            for figure in Path().glob("*.png"):
                shutil.copy(figure, DOCS / "images")
