"""What users get by default: how often 95% intervals cover the ends of the identified set.

Coverage is that of the worse end, or for qlr_mc of both at once, since it claims the whole set. An
end is covered if its test does not reject. The length is that of the interval, in the first tenth
of the samples. "Warned" is the share of samples in which the interval came with a warning.
"""

import warnings

import common
import numpy as np
import pandas as pd
from designs import FREE, METHODS, conditional_entry_game, formula
from scipy.signal import lfilter

import momineq as mi

NOBS = 1000


def bounded(lo, hi, gap, **options):
    return (
        formula("E[lo] <= mu <= E[hi]", {"lo": lo, "hi": hi + gap}, bounds={"mu": FREE}),
        "mu",
        (0, gap),
        options,
    )


def tied(rng):
    data = pd.DataFrame(rng.normal([0] + [1] * 20, 1, (NOBS, 21))).add_prefix("y")
    text = "E[y0] <= mu;" + ";".join(f"mu <= E[{name}]" for name in data.columns[1:])
    return formula(text, data, bounds={"mu": FREE}), "mu", (0, 1), {}


def regression(rng, x, errors, span=1, **options):
    """Brackets reach 0.1 to either side on average, so a slope is known to within 0.2 / span."""
    data = pd.DataFrame(x).add_prefix("x")
    y, (below, above) = data.sum(axis=1) + errors, rng.uniform(0, 0.2, (2, NOBS))
    model = formula(
        "interval(lo, hi) ~ " + " + ".join(data), data.assign(lo=y - below, hi=y + above)
    )
    return model, "x0", (1 - 0.2 / span, 1 + 0.2 / span), options


def endogenous(rng):
    data = mi.datasets.simulate_market_shares(NOBS, rng=rng)
    return formula("interval(lo, hi) ~ x + w1 | ze + w1", data), "x", (-1.203, -0.757), {}


def clustered(rng):
    """100 clusters of 10 rows, with a regressor and half of the error in common."""
    groups = np.arange(NOBS) // 10
    errors = (rng.normal(size=100)[groups] + rng.normal(size=NOBS)) / np.sqrt(2)
    return regression(
        rng,
        rng.integers(0, 2, 100)[groups],
        errors,
        cov_type="cluster",
        cov_kwds={"groups": groups},
    )


def serial(rng):
    """Both bounds are autoregressions with the coefficient 0.5."""
    series = lfilter([1], [1, -0.5], rng.normal(size=(2, NOBS + 50)))[:, 50:]
    return bounded(*series, 1, cov_type="HAC", cov_kwds={"maxlags": 15})


def entry_game(rng):
    return (
        conditional_entry_game(mi.datasets.simulate_entry_game(NOBS, rng=rng)),
        "t1",
        (0.2316, 0.3572),
        {},
    )


def normal(rng):
    return rng.normal(size=NOBS)


# Each design, and the number of samples that the usual run gives it.
DESIGNS = {
    "mean, bounds wide apart": (lambda rng: bounded(normal(rng), normal(rng), 1), 1000),
    "mean, bounds 1 s.e. apart": (lambda rng: bounded(normal(rng), normal(rng), NOBS**-0.5), 1000),
    "mean, equal bounds": (lambda rng: bounded(normal(rng), normal(rng), 0), 1000),
    "mean, seen exactly": (lambda rng: bounded(*[normal(rng)] * 2, 0), 1000),
    "20 tied upper bounds": (tied, 500),
    "discrete instruments": (
        lambda rng: regression(rng, rng.integers(0, 2, (NOBS, 2)), normal(rng)),
        400,
    ),
    "continuous instrument": (
        lambda rng: regression(rng, rng.uniform(-1, 1, NOBS), normal(rng), 2),
        400,
    ),
    "ten instruments": (
        lambda rng: regression(rng, rng.integers(0, 2, (NOBS, 10)), normal(rng)),
        100,
    ),
    "endogenous regressor": (endogenous, 400),
    "skewed errors": (
        lambda rng: regression(rng, rng.uniform(-1, 1, NOBS), np.exp(normal(rng)) / 2.16, 2),
        400,
    ),
    "clustered": (clustered, 400),
    "serially correlated": (serial, 500),
    "entry game": (entry_game, 100),
}


def outcome(seed, design, method, measured):
    """Whether each end is covered, the length, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mi.MomineqWarning)
        model, name, ends, options = DESIGNS[design][0](np.random.default_rng(seed))
        draws = {"n_draws": 1000} if method == "qlr_mc" else {}
        results = model.fit(method, rng=seed, progress=False, **options, **draws)
        covered = [not results.test({name: end}).reject for end in ends]
        length = np.ptp(results.conf_set(name) or 0) if seed < measured else np.nan
    return *covered, length, bool(caught) if seed < measured else np.nan


def study(args):
    print(f"n = {NOBS:,}. qlr_mc has 1,000 particles.")
    print(f"{'':28}{'':9}{'samples':>8}{'coverage':>10}{'error':>7}{'length':>8}{'warned':>8}")
    for design, (_, usual) in list(DESIGNS.items())[: 1 if args.quick else None]:
        count = common.size(args, 1, usual, 2000)
        for method in (each for each in METHODS if args.only in f"{design}, {each}"):
            found = common.replicate(outcome, count, args, design, method, count / 10)
            covered = (
                found[:, :2].all(axis=1)
                if method == "qlr_mc"
                else found[:, found[:, :2].mean(axis=0).argmin()]
            )
            share, error = common.mean_and_error(100 * covered)
            length, warned = np.nanmean(found[:, 2:], axis=0)
            print(
                f"{design:28}{method:9}{count:8,}{share:10.1f}{error:7.1f}{length:8.3f}{warned:8.0%}",
                flush=True,
            )


if __name__ == "__main__":
    study(common.arguments(__doc__))
