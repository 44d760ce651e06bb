"""The level and the cost of ``y ~ interval(lo, hi) + controls``."""

from functools import partial

import common
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from designs import METHODS, clusters, formula

SLOPE = "interval(lo, hi)"
DESIGNS = {
    "plain": (1.0, "rows"),
    "a slope of zero": (0.0, "rows"),
    "a small slope": (0.05, "rows"),
    "weights": (1.0, "weights"),
    "30 clusters": (1.0, "clusters"),
    "30 clusters, zero": (0.0, "clusters"),
    "a wide top bracket": (1.0, "skewed"),
}


def sample(seed, slope, kind, side, nobs=1200, controls=3):
    """Exact values that lie at the edges which put the slope at one end of the true set."""
    rng = np.random.default_rng(seed)
    groups = np.arange(nobs) % 30
    shocks = rng.normal(size=(2, 30))[:, groups] * (kind == "clusters")
    data = pd.DataFrame(rng.normal(size=(nobs, controls))).add_prefix("x")
    z = rng.normal(size=nobs) + shocks[0] / 2
    half = np.where((z > 1.9) & (kind == "skewed"), 3.0, 0.3)
    middle = z + data["x0"]
    exact = middle + side * np.sign(z) * half
    noise = rng.normal(size=nobs) * (1 + 0.3 * np.abs(z)) + shocks[1] / 2
    data = data.assign(y=slope * exact + data["x1"] + noise, lo=middle - half, hi=middle + half)
    return data.assign(g=groups, w=np.exp(rng.normal(size=nobs) / 2))


def model_of(data, **keywords):
    return formula(f"y ~ {SLOPE} + {' + '.join(data.filter(like='x'))}", data, **keywords)


def rejects(seed, slope, kind):
    """By each method, at each end."""
    decisions = []
    for side in (1, -1):
        model = model_of(
            sample(seed, slope, kind, side), weights="w" if kind == "weights" else None
        )
        options = clusters("g") if kind == "clusters" else {}
        draws = {"rcc": {}, "qlr_mc": {"n_draws": 1000}}
        fits = [model.fit(each, rng=seed, **options, **draws.get(each, {})) for each in METHODS]
        decisions.append([each.test({SLOPE: slope}).reject for each in fits])
    return decisions


def level(args):
    samples = common.size(args, 1, 500, 4000)
    print(f"Rejections at 5% of the worse end of the true set, in {samples} samples: {METHODS}")
    for name, design in list(DESIGNS.items())[: 1 if args.quick else None]:
        if args.match in name:
            shares = common.replicate(rejects, samples, args, *design).mean(axis=0).max(axis=0)
            print(f"{name:20}", *(f"{each:6.1%}" for each in shares), flush=True)


def summary(data):
    return model_of(data).fit().summary()


def ols_summary(data):
    controls = " + ".join(data.filter(like="x"))
    return smf.ols(f"y ~ I((lo + hi) / 2) + {controls}", data).fit(cov_type="HC1").summary()


def cost(args):
    if args.quick:
        return
    small, large = (sample(0, 1.0, "rows", 1, nobs, 20) for nobs in (30_000, 300_000))
    times = common.race(partial(summary, small), partial(ols_summary, small), (2, 2))
    common.report("20 controls on 30,000 rows, against OLS", *times, 3, faster=False)
    times = common.race(partial(summary, large), partial(summary, small), (1, 2), rounds=2)
    common.report("Ten times the rows", *times, 12, faster=False)


if __name__ == "__main__":
    common.run_parts(__doc__, level, cost)
