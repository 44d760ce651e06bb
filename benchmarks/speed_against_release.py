"""Jobs on which users waited, timed against the first release in the same run.

The release is taken from git, and each job runs in a process of its own. Pass words to run only the
jobs whose names contain one.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

RELEASE, ROOT = "c091181", Path(__file__).parents[1]


def on_cells(mi, nobs, size, continuous=False):
    """What builds a regression from its frame. Making the frame is not timed."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.integers(0, 2, (nobs, size - 1))).add_prefix("x")
    if continuous:
        x["x1"] = rng.normal(size=nobs)
    low = 0.5 * x.sum(axis=1) + rng.normal(size=nobs)
    cells = {"estimand": "conditional_mean"} if mi.__version__ != "0.1.0" else {}
    text, data = "interval(lo, hi) ~ " + " + ".join(x), x.assign(lo=low, hi=low + rng.random(nobs))
    return lambda: mi.MomentInequalityModel.from_formula(text, data, **cells)


def interval(model, method, name):
    draws = {} if method == "rcc" else {"rng": 0}
    return lambda: model().fit(method, progress=False, **draws).conf_int(params=[name]).to_numpy()


def game(mi, counts, given):
    """Two firms with normal errors, in each type of market."""
    cells = ", ".join(given)
    own = {"L": ["large_market", "lc_presence"], "O": ["large_market", "oa_presence"]}
    lines = [
        f"{f} = {f}0" + "".join(f" + {f}{j + 1} * {x}" for j, x in enumerate(own[f]) if x in given)
        for f in own
    ]
    text = (
        "\n".join(lines)
        + f"""
        E[(1 - lc_enters) * (1 - oa_enters) | {cells}] == bvncdf(-L, -O, r)
        E[lc_enters * oa_enters | {cells}] == bvncdf(L + dL, O + dO, r)
        unique = bvncdf(-L - dL, O + dO, -r) + bvncdf(-L, -O - dO, r) - bvncdf(-L, -O, r)
        unique <= E[(1 - lc_enters) * oa_enters | {cells}] <= bvncdf(-L - dL, O, -r)"""
    )
    ranges = {"0": (-8, 2), "1": (-2, 3), "2": (-2, 10)}
    bounds = {f + j: ranges[j] for f in own for j in ranges if f + j in text}
    bounds |= {"dL": (-4, 0), "dO": (-4, 0), "r": (0, 0.85)}
    return mi.MomentInequalityModel.from_formula(text, counts, bounds=bounds)


def airline(mi):
    counts = mi.datasets.airline_entry.load_pandas().data
    rows = counts.loc[counts.index.repeat(counts["markets"])].reset_index(drop=True)
    return game(mi, rows, ["large_market", "oa_presence", "lc_presence"])


def normal_game(mi):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        rng.integers(0, 2, (4000, 3)), columns=["large_market", "oa_presence", "lc_presence"]
    )
    shocks = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 4000).T
    lc, oa = (
        shocks
        + 0.4 * x["large_market"].to_numpy()
        + x[["lc_presence", "oa_presence"]].to_numpy().T
        - 0.2
    )
    first = rng.random(4000) < 0.5
    enters = [
        (a > 1) | ((a > 0) & ((b <= 0) | ((b <= 1) & turn)))
        for a, b, turn in [(lc, oa, first), (oa, lc, ~first)]
    ]
    return game(mi, x.assign(lc_enters=1 * enters[0], oa_enters=1 * enters[1]), list(x))


def paper_test(mi):
    sys.path.append(str(ROOT / "tests"))
    from designs import paper_entry_game

    model = paper_entry_game(pd.read_csv(ROOT / "tests" / "data" / "entry_game.csv"))
    return lambda: model.fit("mr", rng=0, progress=False).test("t1 = 0.2").pvalue


# Each job: what builds it, the target, and how often it is run.
JOBS = {
    **{
        f"20 parameters, {method}": (
            lambda mi, method=method: interval(on_cells(mi, 4000, 20), method, "x0"),
            5 if method == "qlr_mc" else 10,
            1,
        )
        for method in ("mr", "rsw", "numboot", "qlr_mc")
    },
    **{
        f"a million rows, {method}": (
            lambda mi, method=method: interval(on_cells(mi, 10**6, 4), method, "x0"),
            5,
            1,
        )
        for method in ("rsw", "numboot")
    },
    "normal entry game, mr": (lambda mi: interval(lambda: normal_game(mi), "mr", "dO"), 3, 1),
    "airline specification test": (
        lambda mi: lambda: airline(mi).fit(progress=False).spec_test().pvalue,
        10,
        1,
    ),
    "one mr test": (paper_test, 2, 15),
}


def timed(job, repeat):
    times = []
    for _ in range(repeat):
        start = time.process_time()
        answer = job()
        times.append(time.process_time() - start)
    return min(times), np.round(answer, 3).ravel().tolist()


def run(folder, *arguments):
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    environment = os.environ | one_thread | {"PYTHONPATH": str(folder)}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=environment, cwd=folder, check=True, stdout=subprocess.PIPE
    ).stdout


def import_time(module):
    code = f"from time import process_time as now; t = now(); import {module}; print(now() - t)"
    run(ROOT, "-m", "compileall", "-q", "momineq")  # as pip does
    return min(float(run(ROOT, "-c", code)) for _ in range(5))


def main(words):
    import common

    import momineq as mi

    common.machine()
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder) / "release.tar"
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "momineq"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        for name, (_, target, _) in JOBS.items():
            if any(word in name for word in words):
                ours, theirs = (
                    json.loads(run(each, __file__, "--job", name)) for each in (ROOT, folder)
                )
                common.report(f"{name}: {ours[1]} against {theirs[1]}", ours[0], theirs[0], target)
    if any(word in "continuous control" for word in words):
        large, small = (
            common.seconds(interval(on_cells(mi, nobs, 3, True), "rcc", "x0"), 3)[0]
            for nobs in (10**6, 10**5)
        )
        common.report(
            "rcc with a continuous control: ten times the rows", large, small, 12, faster=False
        )
    if any(word in "import" for word in words):
        common.report(
            "import, against pandas",
            import_time("momineq"),
            import_time("pandas"),
            1.5,
            faster=False,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--job"]:
        import scipy.optimize  # noqa: F401

        import momineq

        # Imports have their own figure, so those that a first fit makes are not timed.
        interval(on_cells(momineq, 200, 2), "rsw", "x0")()
        build, _, repeat = JOBS[sys.argv[2]]
        print(json.dumps(timed(build(momineq), repeat)))
    else:
        main(sys.argv[1:] or [""])
