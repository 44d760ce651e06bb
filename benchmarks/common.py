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
PATH = os.pathsep.join([str(ROOT / "benchmarks"), *sys.path[:2]])
os.environ["PYTHONPATH"] = PATH  # for workers


def seconds(job, repeat=5):
    """The best of a few runs on one thread, and the job's result."""
    best = float("inf")
    with threadpool_limits(1):
        for _ in range(repeat):
            start = time.perf_counter()
            result = job()
            best = min(best, time.perf_counter() - start)
    return best, result


def race(ours, theirs, repeats, rounds=4):
    """The best times of two jobs that take turns, so that a busy spell slows both alike."""
    times = [
        [seconds(*each)[0] for each in zip((ours, theirs), repeats, strict=True)]
        for _ in range(rounds)
    ]
    return np.min(times, axis=0)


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


def shared(name):
    """A file that is not part of the project, or None with a message if it is not at hand."""
    path = ROOT.parent / "shared" / "data" / name
    if path.exists():
        return pd.read_csv(path)
    print(f"Skipped: needs ../shared/data/{name}, which is not part of the project.")
    return None


def arguments(description):
    """Read the flags that all simulation studies share."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="the whole study, which takes hours")
    parser.add_argument("--quick", action="store_true", help="a few seconds, to check that it runs")
    parser.add_argument("--only", default="", help="run only the parts whose name contains this")
    parser.add_argument("--match", default="", help="and only the designs whose name contains this")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: all cores)")
    return parser.parse_args()


def size(args, quick, usual, full):
    return quick if args.quick else full if args.full else usual


def replicate(function, count, args, *extra):
    """Run function(seed, *extra) for each seed, on the cluster under joblib's Dask backend."""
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


def heading(title):
    print(f"\n{title}\n{'':46}{'ours':>8}{'error':>8}{'paper':>8}", flush=True)


def compare(label, values, published, samples, rounding=0.0005, share=False):
    """Print a mean over samples beside the paper's, which came from `samples` samples of its own.

    A star marks a difference of more than three standard errors, counting both simulations' and
    the paper's rounding.
    """
    mean, error = mean_and_error(values)
    if published is None:
        print(f"{label:46}{mean:8.3f}{error:8.3f}", flush=True)
        return
    spread = np.sqrt(max(published * (1 - published), 1 / samples)) if share else np.std(values)
    far = abs(mean - published) > 3 * spread * np.sqrt(1 / len(values) + 1 / samples) + rounding
    print(f"{label:46}{mean:8.3f}{error:8.3f}{published:8.3f}{' *' * int(far)}", flush=True)


def run_parts(description, *parts):
    """Run the parts of a study that --only selects."""
    args = arguments(description)
    start = time.perf_counter()
    machine()
    for part in parts:
        if args.only in part.__name__:
            part(args)
    print(f"\n{time.perf_counter() - start:.0f} seconds")


def entry_game_population():
    """A sample whose frequencies are the probabilities of Bugni, Canay and Shi's design."""
    rows = []
    for q in range(4):
        both, only_first = (165, 162) if q == 1 else (140, 176)  # out of 400
        rows += (
            [(1, 1, q)] * both + [(1, 0, q)] * only_first + [(0, 1, q)] * (400 - both - only_first)
        )
    return pd.DataFrame(rows, columns=["a1", "a2", "q"])
