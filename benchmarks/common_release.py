"""Running a benchmark's function with an earlier release of the package, from git's history."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import common
from joblib import Memory

RELEASE = "180f427"
HOME = Path(tempfile.gettempdir()) / f"momineq-{RELEASE}"
_RUN = """
import importlib, pickle, sys, warnings
warnings.simplefilter("ignore")
module, name, args = pickle.load(sys.stdin.buffer)
pickle.dump(getattr(importlib.import_module(module), name)(*args), sys.stdout.buffer)
"""


@cache
def has_release():
    """Unpack the release. Say so if this copy of the project has no history."""
    if not (HOME / "momineq").exists():
        command = ["git", "archive", RELEASE, "momineq"]
        archive = subprocess.run(command, cwd=common.ROOT, capture_output=True, check=False)
        if archive.returncode:
            print(f"Skipped: needs the commit {RELEASE} in git's history.")
            return False
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(HOME, filter="data")
    return True


def _in_release(module, name, args):
    done = subprocess.run(
        [sys.executable, "-c", _RUN],
        input=pickle.dumps((module, name, args)),
        stdout=subprocess.PIPE,
        cwd=HOME,  # so the release comes first on the path
        env=os.environ
        | {"PYTHONPATH": common.PATH, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        check=True,
    )
    return pickle.loads(done.stdout)


def in_release(function, *args, remember=False):
    """Call the function named "module.name" in another process, where `momineq` is the release.

    With `remember` the answer is kept on disk, which suits answers and never times.
    """
    run = Memory(HOME / "answers", verbose=0).cache(_in_release) if remember else _in_release
    return run(*function.split("."), args)
