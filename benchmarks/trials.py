"""Lee's bounds with strata and cells, and Manski's with many cells: their level and their cost."""

import warnings
from functools import partial
from typing import NamedTuple

import common
import numpy as np
import pandas as pd
from scipy import stats

import momineq as mi

CHANCES = {"binary": [0.8, 0.2], "five-point": [0.1, 0.2, 0.3, 0.25, 0.15]}


class Trial(NamedTuple):
    outcome: str
    blocks: int
    size: int
    rates: tuple[float, float]  # of response, among the treated and the controls
    given_as: str = "cells"
    twist: str = ""


TRIALS = [
    Trial("normal", 1000, 2, (0.9, 0.6), "strata"),
    Trial("binary", 1000, 2, (0.9, 0.72), "strata"),
    Trial("five-point", 250, 8, (0.85, 0.7), "strata"),
    Trial("normal", 250, 8, (0.8, 0.6), "strata", "unequal shares"),
    Trial("normal", 250, 8, (0.8, 0.6), "strata", "weights"),
    Trial("normal", 10, 200, (0.8, 0.6), "strata", "clusters"),
    Trial("normal", 1000, 2, (0.9, 0.6)),
    Trial("normal", 30, 20, (0.8, 0.6)),
    Trial("binary", 30, 20, (0.9, 0.72)),
    Trial("binary", 20, 40, (0.9, 0.72), twist="unequal shares"),
    Trial("five-point", 10, 100, (0.85, 0.7)),
    Trial("binary", 10, 200, (0.9, 0.72)),
    Trial("binary", 10, 200, (0.9, 0.72), twist="directions differ"),
    Trial("binary", 10, 200, (0.9, 0.72), twist="weights"),
    Trial("binary", 10, 200, (0.9, 0.72), twist="clusters"),
    Trial("normal", 10, 200, (0.8, 0.6), twist="clusters"),
    Trial("normal", 2, 1000, (0.8, 0.6)),
]


def true_set(trial):
    """Response is independent of the outcome, and the treatment has no effect on it."""
    kept = trial.rates[1] / trial.rates[0]
    if trial.outcome == "normal":
        return np.array([-1, 1]) * stats.norm.pdf(stats.norm.ppf(kept)) / kept
    chances = np.array(CHANCES[trial.outcome])
    values = np.arange(len(chances))
    lowest = np.diff(np.minimum(np.cumsum([0, *chances]), kept)) @ values / kept
    highest = np.diff(np.minimum(np.cumsum([0, *chances[::-1]]), kept)) @ values[::-1] / kept
    ends = np.array([lowest, highest]) - chances @ values
    return (ends - ends[::-1]) / 2 if trial.twist == "directions differ" else ends


def trial_data(seed, trial):
    """Clusters have 10 rows and one arm, and share 30% of the variance of outcome and response."""
    rng = np.random.default_rng(seed)
    block, place = np.divmod(np.arange(trial.blocks * trial.size), trial.size)
    is_odd = block % 2 == 1
    share = np.where(is_odd, 0.75, 0.25) if trial.twist == "unequal shares" else 0.5
    treated = place < share * trial.size
    cluster = np.arange(len(block)) // 10
    noise = rng.normal(size=(2, len(block)))
    if trial.twist == "clusters":
        noise = 0.7**0.5 * noise + 0.3**0.5 * rng.normal(size=noise.shape)[:, cluster]
    y = noise[0]
    if trial.outcome != "normal":
        y = np.searchsorted(np.cumsum(CHANCES[trial.outcome]), stats.norm.cdf(y))
    responds_more = treated ^ (is_odd & (trial.twist == "directions differ"))
    seen = stats.norm.cdf(noise[1]) < np.where(responds_more, *trial.rates)
    weights = np.exp(rng.normal(size=len(block)) / 2)
    columns = {"y": np.where(seen, y, np.nan), "d": treated, "block": block}
    return pd.DataFrame(columns | {"cluster": cluster, "w": weights})


def lee_interval(seed, trial, **options):
    """The interval's ends, and whether it came with a warning."""
    keywords = {trial.given_as: "block", "weights": "w" if trial.twist == "weights" else None}
    if trial.twist == "clusters":
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = mi.LeeBounds.from_formula("y ~ d", trial_data(seed, trial), **keywords)
        lower, upper = model.fit(**options).conf_int().iloc[0]
    return lower, upper, bool(caught)


def worse_end(lower, upper, truth):
    return max(np.mean((end < lower) | (end > upper)) for end in truth)


def lee_level(args):
    samples = common.size(args, 1, 1000, 4000)
    print(f"Lee's bounds in {samples:,} samples: rejections of the worse end, warnings, length")
    for trial in TRIALS[-1:] if args.quick else TRIALS:
        name = f"{trial.outcome}, {trial.blocks} {trial.given_as} of {trial.size} {trial.twist}"
        if args.match in name:
            lower, upper, warned = common.replicate(lee_interval, samples, args, trial).T
            rejected = worse_end(lower, upper, true_set(trial))
            length = np.mean(upper - lower)
            print(f"{name:46}{rejected:7.1%}{warned.mean():8.1%}{length:7.3f}", flush=True)
    lengths = [
        np.mean([np.diff(lee_interval(seed, TRIALS[-1], guard=guard)[:2]) for seed in range(20)])
        for guard in (True, False)
    ]
    print(f"Two large cells, against no move: {lengths[0] / lengths[1]:.3f} times the length")


# Rows, values of the instrument, covariate cells, the assumption, and the instrument's strength.
MANSKI = {
    "20 monotone bins": (4000, 20, 1, "increasing", 0.0),
    "7 monotone bins": (2000, 7, 1, "increasing", 0.0),
    "8 cells": (2000, 2, 8, "mean", 0.0),
    "8 cells, nearly flat": (2000, 2, 8, "mean", 0.15),
    "50 cells of 40 rows": (2000, 2, 50, "mean", 0.0),
    "150 judges": (6000, 150, 1, "mean", 0.0),
    "15 cells of 40 rows, 4 values": (600, 4, 15, "mean", 0.0),
    "The same, weighted": (600, 4, 15, "mean", 0.0, 0.5),
    "30 cells of 20 rows": (600, 2, 30, "mean", 0.0),
}


def manski_model(seed, rows, values, cells, assumed, strength, spread=0.0):
    rng = np.random.default_rng(seed)
    z = rng.integers(0, values, rows)
    d = rng.random(rows) < 0.5 + strength * (z - 0.5)
    data = pd.DataFrame({"y": rng.integers(0, 2, rows), "d": 1 * d, "z": z})
    groups = values if cells == 1 else rng.integers(0, cells, rows)
    weights = np.exp(spread * rng.normal(size=rows))
    return mi.ManskiBounds.from_formula(
        "y ~ d | z", data, support=(0, 1), instrument=assumed, cells=groups, weights=weights
    )


def manski_interval(seed, design):
    return manski_model(seed, *design).fit().conf_int(params="d").iloc[0].to_numpy()


def manski_level(args):
    samples = common.size(args, 1, 300, 2000)
    print(f"Manski's bounds in {samples:,} samples: coverage of the effect's worse end")
    for name, design in list(MANSKI.items())[: 1 if args.quick else None]:
        if args.match in name:
            lower, upper = common.replicate(manski_interval, samples, args, design).T
            end = 0.5 - design[4] / 2
            print(f"{name:32}{1 - worse_end(lower, upper, (-end, end)):7.1%}", flush=True)


def manski_summary(design):
    return manski_model(0, 30_000, *design, 0.0).fit().summary()


def manski_cost(args):
    designs = {"5 monotone bins": (5, 1, "increasing"), "20 monotone bins": (20, 1, "increasing")}
    if not args.quick:
        designs |= {"200 cells": (2, 200, "mean"), "150 judges": (150, 1, "mean")}
    times = [common.seconds(partial(manski_summary, each), 2)[0] for each in designs.values()]
    for name, seconds in zip(designs, times, strict=True):
        print(f"A summary of {name:17}{seconds:6.2f} s, {seconds / times[0]:.1f} times the first")


if __name__ == "__main__":
    common.run_parts(__doc__, lee_level, manski_level, manski_cost)
