"""Rejections and coverage with cells, a first stage, simulation draws and a counterfactual."""

from functools import partial

import common
import game
import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import METHODS, formula, quick_fit
from scipy.stats import norm

import momineq as mi

TESTS = "mr", "rcc", "rsw"


def rejects(seed, count, known):
    rng = np.random.default_rng([seed, count])
    data = game.markets(count, rng)
    model = (
        game.with_indicators(data, *known)
        if known
        else game.model(data, rng.normal(size=(1000, 3)))
    )
    fits = [quick_fit(model, method) for method in TESTS]
    return [
        [each.test(point).reject for each in fits]
        for point in (game.TRUTH, game.TRUTH | {"c": 0.55})
    ]


def entry_game(args):
    samples = common.size(args, 1, 500, 2000)
    shocks = np.random.default_rng(0).normal(size=(common.size(args, 2000, 200_000, 200_000), 3))
    known = game.chances(np.array([*game.TRUTH.values()]), shocks)
    print(f"Rejections by {', '.join(TESTS)} in {samples} samples: the truth; c = 0.55")
    for label, count, own in [
        ("indicators by hand", 2000, known),
        ("shocks", 2000, None),
        ("shocks", 20_000, None),
    ][: 1 if args.quick else None]:
        truth, false = common.replicate(rejects, samples, args, count, own).mean(axis=0)
        print(
            f"{label}, {count:,} markets: {truth.round(3)}; {'' if own else false.round(3)}",
            flush=True,
        )


def covers(seed):
    rng = np.random.default_rng(seed)
    price = rng.normal(size=300)
    revenue = rng.normal(10, 2, 1000)
    demand = sm.OLS(-2 * price + rng.normal(0, 2, 300), pd.DataFrame({"a": -price})).fit()
    data = {"lo": revenue - 0.2, "hi": revenue + 0.2}
    model = formula("E[lo] / a <= F <= E[hi] / a", data, bounds={"F": (0, 50)}, first_stage=demand)
    fits = [quick_fit(model, method) for method in METHODS]
    return [[not each.test({"F": end}).reject for each in fits] for end in (4.9, 5.1)]


def first_stage(args):
    samples = common.size(args, 1, 500, 2000)
    print(f"\nCoverage of each end by {', '.join(METHODS)}, {samples} samples")
    print(common.replicate(covers, samples, args).mean(axis=0).round(3), flush=True)


def simulated_share(seed):
    rng = np.random.default_rng(seed)
    ones = rng.binomial(20_000, 0.5)
    results = mi.MomentInequalityModel(
        lambda theta, y, shocks: y - (shocks < theta[0]).mean(),
        np.array([0.0, 1.0]),
        freq_weights=[20_000 - ones, ones],
        bounds={"b": (-2, 2)},
        relation="==",
        shocks=rng.normal(size=1000),
    ).fit(progress=False)
    return results.test({"b": 0}).reject, np.ptp(
        results.conf_set("b")
    ) if 0 < seed <= 20 else np.nan


def simulation_noise(args):
    if not args.quick:
        found = common.replicate(simulated_share, common.size(args, 2, 1000, 2000), args)
        length = 2 * 1.96 * np.sqrt(0.25 / 20_000 + 0.25 / 1000) / norm.pdf(0)
        print(
            f"\nA simulated share: rejects {found[:, 0].mean():.3f} of {len(found):,}; the mean "
            f"length in 20 is {np.nanmean(found[:, 1]) / length:.2f} of the closed form's",
            flush=True,
        )


def counterfactual(args):
    if args.quick:
        return
    rng = np.random.default_rng(0)
    data = game.markets(2000, rng)
    shocks = rng.normal(size=(1000, 3))
    calls = [0]
    entry = partial(game.entry_without_third, shocks=shocks)

    def counting(*given, shocks):
        calls[0] += 1
        return game.moments(*given, shocks)

    print(
        "\nThe counterfactual at the true parameters: "
        f"{entry(np.array([*game.TRUTH.values()])):.3f}"
    )
    for method in [each for each in TESTS if args.match in each]:
        for name in ("c", "entry"):
            calls[0] = 0
            model = game.model(data, shocks, counting, derived={"entry": entry})
            found = quick_fit(model, method).conf_int(params=name).round(3)
            print(
                f"{method}, {name}: {found.to_numpy()[0]}, {calls[0] // 100:,} points", flush=True
            )


if __name__ == "__main__":
    common.run_parts(__doc__, entry_game, first_stage, simulation_noise, counterfactual)
