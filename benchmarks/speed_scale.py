"""Time and memory as the rows grow, and two cores against one. Memory is read as on Linux."""

import re
from pathlib import Path

import common
import numpy as np
import pandas as pd
from airline_game import airline_game
from designs import METHODS, formula
from joblib.externals.loky import ProcessPoolExecutor

import momineq as mi


def gigabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6


def measure(job, nobs, method):
    """Time a job, and give its peak memory beyond the data. No two rows are alike."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (nobs, 3))
    y = x.sum(axis=1) + rng.normal(size=nobs)
    data = pd.DataFrame(x, columns=["a", "b", "c"]).assign(
        lo=y - rng.random(nobs), hi=y + rng.random(nobs)
    )
    job(data[:1000], method)  # imports
    before = gigabytes("VmRSS")
    return common.seconds(lambda: job(data, method), 1)[0], gigabytes("VmHWM") - before


def in_new_process(*arguments):
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(measure, *arguments).result()


def summary(data, method):
    return (
        formula("interval(lo, hi) ~ a + b + c", data).fit(method, rng=0, progress=False).summary()
    )


def estimator(data, _):
    return mi.numerical_bootstrap(
        lambda x, w: (w @ x).max(), data[["lo", "hi"]].to_numpy(), rng=0, progress=False
    )


def rows(args):
    for method in METHODS:
        (small, _), (large, peak) = (
            in_new_process(summary, nobs, method) for nobs in (10**5, 10**6)
        )
        common.report(
            f"{method}: a summary of 1,000,000 rows against 100,000", large, small, 12, faster=False
        )
        print(f"    peak memory beyond the frame: {peak:.2f} GB (target 1)")


def estimator_memory(args):
    time, peak = in_new_process(estimator, 10**6, None)
    print(
        f"numerical_bootstrap, 1,000,000 rows, 1,000 draws: {time:.0f} s, {peak:.2f} GB (target 1)"
    )


def cores(args):
    model = airline_game()
    (one, expected), (two, found) = (
        common.seconds(
            lambda n=n_jobs: model.fit("mr", rng=0, n_jobs=n, progress=False).conf_int(), 1
        )
        for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    common.report("The airline game by mr, two cores against one, equal numbers", two, one, 1.6)


if __name__ == "__main__":
    common.run_parts(__doc__, rows, estimator_memory, cores)
