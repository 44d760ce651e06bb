"""The level of the joint test under best_linear, its cost, bands, and the corrected set."""

from functools import cache, partial

import common
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from designs import METHODS, clusters, formula

import momineq as mi

POPULATION = 400_000
CLUSTER = 50  # rows


@cache
def population(point, count, kind):
    """Rows, and a value of `count` coefficients on the edge of their identified set.

    With dummies the set is a polytope, and the value lies at a vertex or on a face. With continuous
    regressors it is smooth.
    """
    rng = np.random.default_rng(count)
    level = rng.integers(0, count + 1, POPULATION)
    control = rng.normal(size=POPULATION)
    regressors = 1.0 * (level[:, None] == np.arange(1, count + 1))
    if point == "smooth":
        regressors = rng.normal(size=(POPULATION, count)) + control[:, None] / 2
    noise = rng.normal(size=POPULATION)
    if kind == "clusters":  # each cluster has a shock, and a slope of its own
        shocks = np.repeat(rng.normal(size=(2, POPULATION // CLUSTER)), CLUSTER, axis=1)
        noise += shocks[0] / 2 + shocks[1] * regressors[:, 0] / 3
    if kind == "skewed":
        noise = np.exp(noise) / 2
    y = 0.3 * regressors[:, 0] + control / 2 + noise * (1 + np.tanh(regressors[:, 0]) / 5)
    width = (0.05 if kind == "narrow" else 1.0) * np.where(y > 1, 3, 1)
    lo = np.floor(y / width) * width
    hi = lo + width

    design = np.column_stack([regressors, control, np.ones(POPULATION)])
    weights = np.linalg.pinv(design)[:count]
    is_high = weights.sum(axis=0) > 0
    outcome = np.where(is_high, hi, lo)
    if point == "face":
        outcome = np.select([level == 1, level == 0], [hi, lo], (lo + hi) / 2)
    if kind == "open":  # the edge that is tested takes no upper edge of the reference group
        hi = np.where((level == 0) & (y > 2), np.inf, hi)
    data = pd.DataFrame(regressors).add_prefix("x").assign(control=control, lo=lo, hi=hi)
    return data, {f"x{j}": value for j, value in enumerate(weights @ outcome)}


def drawn(seed, point, count, kind):
    data, null = population(point, count, kind)
    rng = np.random.default_rng(seed)
    nobs = 4000 if count == 20 else 1000
    rows = rng.integers(0, POPULATION, nobs)
    keywords = {}
    if kind == "clusters":
        rows = (CLUSTER * (rows[:20, None] // CLUSTER) + np.arange(CLUSTER)).ravel()
        keywords = clusters(np.arange(len(rows)) // CLUSTER)
    sample = data.iloc[rows].reset_index(drop=True)
    right = " + ".join([*null, "control"])
    return sample, right, null, keywords


def joint_test(sample, right, null, keywords):
    model = formula(f"interval(lo, hi) ~ {right}", sample, estimand="best_linear")
    return model.fit(**keywords).test(null)


def rejects(seed, *design):
    return joint_test(*drawn(seed, *design)).reject


def level(args):
    samples = common.size(args, 2, 1000, 4000)
    points = ("vertex", "face", "smooth")[: 1 if args.quick else None]
    designs = [(3, kind) for kind in ("wide", "narrow", "clusters", "skewed", "open")]
    designs += [(20, "wide"), (20, "narrow")]
    print(f"Rejections at 5% of a value on the set's edge, in {samples:,} samples: {points}")
    print("Twenty restrictions take half as many samples.")
    for count, kind in designs[: 1 if args.quick else None]:
        own = points[:2] if kind == "open" else points
        if args.match not in f"{count} {kind}":
            continue
        some = samples // 2 if count == 20 else samples
        shares = [common.replicate(rejects, some, args, each, count, kind).mean() for each in own]
        print(f"{count:2} restrictions, {kind:9}", *(f"{each:6.1%}" for each in shares), flush=True)


def cost(args):
    for point in () if args.quick else ("vertex", "face", "smooth"):
        asked = sample, right, _, _ = drawn(0, point, 20, "wide")
        ours, theirs = common.race(
            partial(joint_test, *asked), partial(fit_ols, f"lo ~ {right}", sample), (1, 3)
        )
        common.report(f"20 restrictions at a {point}, against OLS", ours, theirs, 50, faster=False)


def fit_ols(text, sample):
    return smf.ols(text, sample).fit(cov_type="HC1")


def band_covers(seed, method):
    """Ten parameters, each at the lower end of its own bounds."""
    data = pd.DataFrame(np.random.default_rng(seed).normal(size=(1000, 10))).add_prefix("x")
    text = "; ".join(f"E[x{k}] <= f{k} <= E[x{k} + 1]" for k in range(10))
    model = formula(text, data, bounds={f"f{k}": (-9, 9) for k in range(10)})
    return (model.fit(method, rng=seed).conf_int(simultaneous=True)["lower"] <= 0).all()


def band(args):
    for method in METHODS[: 1 if args.quick else None]:
        if args.match in method:
            samples = common.size(args, 1, 1000 if method == "rcc" else 300, 2000)
            share = common.replicate(band_covers, samples, args, method).mean()
            print(f"A band over ten bounds, {method}, {samples:,} samples: {share:.1%}", flush=True)


def lies_outside(seed, count, gap, is_skewed):
    """Whether each end of the corrected set lies outside the true one, with `count` bounds a side.

    The bounds on one side are all equal, which gives the largest inward bias.
    """
    noise = np.random.default_rng(seed).normal(size=(500, 2 * count))
    noise = np.exp(noise) - np.exp(0.5) if is_skewed else noise
    data = pd.DataFrame(noise + np.repeat([0, gap], count)).add_prefix("x")
    text = "; ".join(f"E[x{k}] <= mu <= E[x{count + k}]" for k in range(count))
    lower, upper = formula(text, data, bounds={"mu": (-9, 9)}).fit().corrected_set.iloc[0]
    return lower <= 0, upper >= gap


def flat_instrument(seed):
    """The same for Manski's bounds, under a monotone instrument that changes nothing."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(0, [2, 2, 5], (2000, 3)), columns=["y", "d", "z"])
    model = mi.ManskiBounds.from_formula("y ~ d | z", data, support=(0, 1), instrument="increasing")
    lower, upper = model.fit().corrected_set.iloc[0]
    return lower <= -0.5, upper >= 0.5


def corrected_set(args):
    samples = common.size(args, 1, 1000, 4000)
    print(f"How often the corrected set's lower and upper end lie outside, in {samples:,} samples")
    designs = [(1, 1.0, False), (5, 1.0, False), (5, 0.05, False), (5, 0.0, False), (5, 1.0, True)]
    for design in designs:
        shares = common.replicate(lies_outside, samples, args, *design).mean(axis=0)
        print("{} bounds a side, a gap of {}, skewed: {}".format(*design), shares.round(3))
    shares = common.replicate(flat_instrument, max(samples // 2, 1), args).mean(axis=0)
    print("A flat monotone instrument, in half as many samples", shares.round(3))


if __name__ == "__main__":
    common.run_parts(__doc__, level, cost, band, corrected_set)
