"""What the benchmarks share: the tests' designs, timing and printing."""

import argparse
import os
import platform
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import momineq as mi

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "docs" / "examples")]  # the designs and baselines
os.environ["PYTHONPATH"] = os.pathsep.join([str(ROOT / "benchmarks"), *sys.path[:2]])  # for workers


def seconds(job, repeat=5):
    """The best of a few runs on one thread, and the job's result."""
    best = float("inf")
    with threadpool_limits(1):
        for _ in range(repeat):
            start = time.perf_counter()
            result = job()
            best = min(best, time.perf_counter() - start)
    return best, result


def report(case, ours, theirs, target, faster=True):
    """Print a ratio beside its target: a speed-up, or with faster=False a cost."""
    ratio = theirs / ours if faster else ours / theirs
    met = ratio >= target if faster else ratio <= target
    print(
        f"{case}\n    {ours * 1e3:,.1f} ms against {theirs * 1e3:,.1f} ms: {ratio:,.1f} times "
        f"{'faster' if faster else 'the time'} (target {target:,}: {'met' if met else 'MISSED'})",
        flush=True,
    )


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [
            line.split(":")[1].strip()
            for line in info.read_text().splitlines()
            if line.startswith("model name")
        ]
        if info.exists()
        else [platform.processor()]
    )
    print(f"{names[0]}, Python {platform.python_version()}\n")


def entry_game():
    return pd.read_csv(ROOT / "tests" / "data" / "entry_game.csv")


def product_markets():
    """Canay, Illanes and Velez's data, or None with a message if it is not at hand."""
    path = ROOT.parent / "shared" / "data" / "product_markets.csv"
    if path.exists():
        return pd.read_csv(path)
    print("Skipped: needs ../shared/data/product_markets.csv, which is not part of the project.")
    return None


def arguments(description):
    """Read the flags that all simulation studies share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="the whole study, which takes hours")
    parser.add_argument("--quick", action="store_true", help="a few seconds, to check that it runs")
    parser.add_argument("--only", default="", help="run only the parts whose name contains this")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: all cores)")
    return parser.parse_args()


def size(args, quick, usual, full):
    return quick if args.quick else full if args.full else usual


def replicate(function, count, args, *extra):
    """Run function(seed, *extra) for each seed. Under joblib's Dask backend this uses the cluster."""
    jobs = 1 if args.quick else args.jobs
    return np.array(
        Parallel(jobs)(delayed(_quietly)(function, seed, *extra) for seed in range(count)),
        dtype=float,
    )


def _quietly(function, *args):
    # The studies include, on purpose, the situations that the package warns about.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", mi.MomineqWarning)
        return function(*args)


def mean_and_error(values):
    values = np.asarray(values, dtype=float)
    return values.mean(axis=0), values.std(axis=0) / np.sqrt(len(values))
