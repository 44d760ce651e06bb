"""How often qlr_mc covers the whole identified set where inequalities tie, at a nominal 95%."""

import common
import numpy as np

import momineq as mi

NOBS = 1000


def bounded(rng, uppers, gap):
    """One lower bound at 0, and tied upper bounds at `gap`."""
    values = rng.normal([0] + [gap] * uppers, 1, (NOBS, 1 + uppers))
    model = mi.MomentInequalityModel(
        lambda t, x: x - t,
        values,
        bounds={"mu": (-5, 5)},
        relation=["<="] + [">="] * uppers,
        linear=True,
    )
    return model, (0, gap)


def moving_variance(rng):
    data = {"x": rng.normal(1, 1, NOBS), "y": rng.normal(1, 1, NOBS)}
    return mi.MomentInequalityModel.from_formula(
        "E[mu * x - y] <= 0", data, bounds={"mu": (0, 5)}
    ), (0, 1)


DESIGNS = {
    "1 upper bound": lambda rng: bounded(rng, 1, 1),
    "2 tied upper bounds": lambda rng: bounded(rng, 2, 1),
    "10 tied upper bounds": lambda rng: bounded(rng, 10, 1),
    "bounds 1 standard error apart": lambda rng: bounded(rng, 1, NOBS**-0.5),
    "bounds 3 standard errors apart": lambda rng: bounded(rng, 1, 3 * NOBS**-0.5),
    "E[theta x - y] <= 0": moving_variance,
}


def covers(seed, design):
    model, ends = DESIGNS[design](np.random.default_rng(seed))
    fits = [
        model.fit("qlr_mc", procedure=each, n_draws=2000, rng=seed, progress=False)
        for each in ("auto", 1, 2)
    ]
    return [not results.test_points(ends)["reject"].any() for results in fits]


if __name__ == "__main__":
    args = common.arguments(__doc__)
    count = common.size(args, 2, 1000, 5000)
    print(f"n = {NOBS:,}, {count:,} samples, 2,000 particles. Per cent (simulation error).")
    print(f"{'':32}{'default':>14}{'procedure 1':>14}{'procedure 2':>14}")
    for design in filter(lambda name: args.only in name, DESIGNS):
        shares, errors = common.mean_and_error(100 * common.replicate(covers, count, args, design))
        print(
            f"{design:32}"
            + "".join(f"{s:8.1f} ({e:.1f})" for s, e in zip(shares, errors, strict=True)),
            flush=True,
        )
