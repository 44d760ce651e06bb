"""Quantile regression by counting: how often it covers, how long its intervals are, and its cost.

Coverage is that of all the true coefficients at once, by their 95% intervals.
"""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import mean_and_error, race, replicate, report, run_parts, size
from designs import ANES, formula
from scipy import stats

import momineq as mi

EDGES = [-np.inf, 0, 1, 2, 3, 5, np.inf]
# Rows, the quantile, whether a regressor is continuous, and whether the outcome is in brackets.
DESIGNS = {
    "exact, median": (500, 0.5, False, False),
    "exact, 0.9, 60 rows": (60, 0.9, False, False),
    "open brackets, median": (500, 0.5, False, True),
    "open brackets, 0.25": (500, 0.25, False, True),
    "exact, continuous regressor": (300, 0.5, True, False),
}


def once(seed, nobs, tau, continuous, bracketed):
    """The errors are skewed, and their spread depends on the regressors."""
    rng = np.random.default_rng(seed)
    d = rng.integers(0, 2, nobs)
    x = rng.uniform(0, 1, nobs) if continuous else rng.integers(0, 2, nobs)
    y = 1 + d + x + (1 + d) * (rng.lognormal(size=nobs) - stats.lognorm.ppf(tau, 1))
    data = mi.brackets(pd.cut(y, EDGES)) if bracketed else pd.DataFrame({"lo": y, "hi": y})
    results = formula("interval(lo, hi) ~ d + x", data.assign(d=d, x=x), quantile=tau).fit(
        progress=False
    )
    ends = results.conf_int()
    covered = (ends["lower"] <= 1) & (ends["upper"] >= 1)
    return covered.all(), ends.loc["d", "upper"] - ends.loc["d", "lower"]


def coverage(args):
    print(f"{'':30}{'samples':>8}{'intervals':>10}{'error':>7}{'length':>8}")
    for name, design in DESIGNS.items():
        count = size(args, 1, 100 if design[2] else 1000, 10_000)
        samples = replicate(once, count, args, *design)
        share, error = mean_and_error(100 * samples[:, 0])
        length = np.median(samples[:, 1])
        print(f"{name:30}{count:8,}{share:10.1f}{error:7.1f}{length:8.2f}", flush=True)


def relative_lengths(seed, right):
    """The lengths of a median's interval by binomial and rcc, over that of quantile regression."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(0, 2, (1000, 3)), columns=["d", "d2", "d3"])
    data["x"] = rng.uniform(size=1000)
    data["y"] = 1 + data["d"] + rng.normal(size=1000)
    usual = np.ptp(smf.quantreg(f"y ~ {right}", data).fit(q=0.5).conf_int().loc["d"])
    model = formula(f"interval(y, y) ~ {right}", data, quantile=0.5)
    fits = [model.fit(method, progress=False) for method in ("binomial", "rcc")]
    return [np.ptp(fit.conf_int(params=["d"]).loc["d"]) / usual for fit in fits]


def lengths(args):
    print(f"\n{'Times quantreg, exact outcome':30}{'binomial':>10}{'rcc':>8}")
    for right in ["d", "d + d2", "d + d2 + d3", "d + x"][: size(args, 1, 4, 4)]:
        ratios = np.median(replicate(relative_lengths, size(args, 1, 20, 200), args, right), axis=0)
        print(f"{right:30}{ratios[0]:10.2f}{ratios[1]:8.2f}", flush=True)


def speed(args):
    data = mi.datasets.anes_income.load_pandas().data
    capped = data.clip(upper=250)
    times = race(
        lambda: formula(ANES, data, quantile=0.5).fit().summary(),
        lambda: formula(ANES, capped).fit().summary(),
        (size(args, 1, 5, 5),) * 2,
    )
    report("The ANES median's summary, against rcc's of the mean", *times, 10, faster=False)


if __name__ == "__main__":
    run_parts(__doc__, coverage, lengths, speed)
