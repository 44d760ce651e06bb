"""The best linear predictor on a million rows, against statsmodels and pyfixest."""

import tracemalloc

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.formula.api as smf
from common import machine, race, report
from designs import formula

ROWS = 1_000_000
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.normal(size=(ROWS, 10))).add_prefix("x")
right = " + ".join(data)
data["lo"] = np.floor(data.sum(axis=1) + rng.normal(size=ROWS))
data["hi"] = data["lo"] + 1
panel = data.assign(firm=rng.integers(0, 10_000, ROWS), market=rng.integers(0, 10_000, ROWS))


def ours(frame, **options):
    text = f"interval(lo, hi) ~ {right}"
    return lambda: formula(text, frame, **options).fit(progress=False).summary()


def memory(case, job, frame):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1] / frame.memory_usage().sum()
    tracemalloc.stop()
    print(f"    {case}: peak memory {peak:.1f} times the frame (target 5)", flush=True)


def ols():
    return smf.ols(f"lo ~ {right}", data).fit(cov_type="HC0").summary()


def feols():
    return pyfixest.feols(f"lo ~ {right} | firm + market", panel, vcov="hetero").tidy()


if __name__ == "__main__":
    machine()
    for case, job, frame, peer, target in [
        ("best_linear", ours(data, estimand="best_linear"), data, ols, 3),
        ("auto", ours(data), data, ols, 3),
        ("two absorbed factors", ours(panel, absorb=["firm", "market"]), panel, feols, 4),
    ]:
        times = race(job, peer, (1, 1), rounds=3)
        report(f"A summary, {case}, against {peer.__name__}", *times, target, faster=False)
        memory(case, job, frame)
