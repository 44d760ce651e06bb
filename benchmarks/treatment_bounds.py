"""How often Lee's, Manski and Pepper's and imperfect instruments' intervals cover each end."""

import warnings

import common
import numpy as np
import pandas as pd
from scipy.stats import norm

import momineq as mi

ROWS = 1000
POPULATION = 4_000_000
SLOPE = np.sqrt(3 / ROWS)


def attrition(rng, rows, gap, treated="normal", control="normal"):
    outcomes = {
        "normal": rng.normal(size=rows),
        "lognormal": rng.lognormal(size=rows),
        "uniform": rng.uniform(size=rows),
        "rare": 1.0 * (rng.random(rows) < 0.05),
        "at the jump": 1.0 * (rng.random(rows) < gap / (0.75 + gap)),
        "five values": 1.0 * rng.integers(0, 5, rows),
    }
    d = np.arange(rows) % 2
    y = np.where(d, outcomes[treated], outcomes[control])
    return pd.DataFrame({"d": d, "y": np.where(rng.random(rows) < 0.75 + gap * d, y, np.nan)})


def lee(*design):
    return lambda rng, rows: (mi.LeeBounds.from_formula("y ~ d", attrition(rng, rows, *design)), {})


def strata(rng, rows):
    cell = rng.integers(0, 5, rows)
    d = 1 * (rng.random(rows) < 0.3 + 0.1 * cell)
    y = np.where(rng.random(rows) < 0.7 + 0.1 * d, cell + d + rng.normal(size=rows), np.nan)
    return mi.LeeBounds.from_formula("y ~ d", {"y": y, "d": d, "cell": cell}, cells="cell"), {}


def five_treated_clusters(rng, rows):
    group = np.arange(rows) // 20
    d = 1 * (group % 10 == 0)
    y = 0.5 * rng.normal(size=rows // 20)[group] + rng.normal(size=rows)
    data = {"y": np.where(rng.random(rows) < 0.75 + 0.1 * d, y, np.nan), "d": d}
    options = {"cov_type": "cluster", "cov_kwds": {"groups": group}}
    return mi.LeeBounds.from_formula("y ~ d", data), options


def flat_instrument(**assumptions):
    def build(rng, rows):
        d, z = rng.integers(0, [[2], [5]], (2, 2 * rows))
        data = {"y": 1 * (rng.random(2 * rows) < 0.4 + 0.2 * d), "d": d, "z": z}
        options = {"support": (0, 1), "instrument": "increasing", **assumptions}
        return mi.ManskiBounds.from_formula("y ~ d | z", data, **options), {}

    return build


def weak_instrument(**assumption):
    def build(rng, rows):
        z, u, v = rng.normal(size=(3, rows))
        x = SLOPE * z + 0.8 * u + 0.6 * v  # F is about 4
        data = {"y": x + u, "d": x, "z": z}
        return mi.ImperfectIV.from_formula("y ~ d | z", data, **assumption), {}

    return build


TRIMMED = (
    np.sqrt(1.25) * norm.pdf(norm.ppf(0.75 / 0.85)) / (0.75 / 0.85)
)  # a truncated normal's mean
# Each design, with its identified set where that has a closed form.
DESIGNS = {
    "Lee, rates 0.10 apart": (lee(0.1), None),
    "Lee, equal rates": (lee(0.0), (0, 0)),
    "Lee, close rates, skewed": (lee(0.03, "lognormal", "uniform"), None),
    "Lee, close rates, rare outcome": (lee(0.03, "rare", "rare"), None),
    "Lee, five values": (lee(0.1, "five values", "five values"), None),
    "Lee, binary, cut at the jump": (lee(0.1, "at the jump", "at the jump"), None),
    "Lee, unequal strata": (strata, None),
    "Lee, 5 treated clusters of 50": (five_treated_clusters, (-TRIMMED, TRIMMED)),
    "Flat monotone instrument": (flat_instrument(), (-0.4, 0.6)),
    "The same, monotone selection": (flat_instrument(selection="increasing"), (-0.4, 0.2)),
    "Weak instrument, direct effect": (
        weak_instrument(direct_effect=(0, 0.05)),
        (1 - 0.05 / SLOPE, 1),
    ),
}


def covers(seed, name, ends):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mi.MomineqWarning)
        model, options = DESIGNS[name][0](np.random.default_rng(seed), ROWS)
        lower, upper = model.fit(progress=False, **options).conf_int(params="d").iloc[0]
    return [*(lower <= end <= upper for end in ends), bool(caught)]


def coverage(args):
    count = common.size(args, 1, 1000, 5000)
    print(f"Per cent of {count:,} samples that cover the lower end, the upper end, and that warn")
    for name, (build, ends) in DESIGNS.items():
        if args.match not in name or (args.quick and ends is None):
            continue
        if ends is None:
            ends = build(np.random.default_rng(0), POPULATION)[0].fit().identified_set.iloc[0]
        found = common.replicate(covers, count, args, name, tuple(ends)).mean(axis=0)
        print(f"{name:34}" + "".join(f"{100 * each:7.1f}" for each in found), flush=True)


if __name__ == "__main__":
    common.run_parts(__doc__, coverage)
