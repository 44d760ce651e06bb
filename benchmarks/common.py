"""What the benchmarks share: the tests' designs, timing and printing."""

import platform
import sys
import time
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))  # the designs and the literal implementations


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
