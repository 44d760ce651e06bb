"""Event studies' coverage at the edge of each restriction, and the power of arp against rcc."""

import common
import numpy as np
import pandas as pd

import momineq as mi

COV = pd.read_csv(common.ROOT / "tests/data/event_study_vat.csv").filter(like="cov_").to_numpy()
# For each restriction: M, and a trend in four periods to either side that uses all of it.
EDGES = {
    "relative": (1.5, [0.0, 0.02, -0.02, -0.06, 0.09, 0.18, 0.27, 0.36]),
    "smoothness": (0.04, [0.24, 0.12, 0.04, 0.0, 0.04, 0.12, 0.24, 0.40]),
    "relative_smoothness": (1.0, [0.06, 0.06, 0.06, 0.0, 0.06, 0.18, 0.36, 0.60]),
}
CASES = [
    *((name, method) for name in EDGES for method in ("arp", "rcc")),
    ("smoothness", "fixed_length"),
]


def covers(seed, restriction, method):
    """The effects are zero. Both the first and their mean are then at an end of their sets."""
    bound, trend = EDGES[restriction]
    estimates = np.random.default_rng(seed).multivariate_normal(trend, COV)
    draws = {"n_draws": 5000} if method == "arp" else {}
    ends = [
        mi.event_study_bounds(
            estimates,
            COV,
            pre=range(4),
            post=range(4, 8),
            restriction=restriction,
            M=bound,
            target=target,
            method=method,
            rng=seed,
            **draws,
        )
        .conf_int()
        .iloc[0]
        for target in (4, "mean")
    ]
    return [lower <= 0 <= upper for lower, upper in ends]


def coverage(args):
    count = common.size(args, 2, 1000, 10_000)
    print(f"Coverage in per cent of the first effect and of the mean, {count:,} samples")
    for case in CASES:
        print(
            f"{case[0]:22}{case[1]:14}",
            per_cent(common.replicate(covers, count, args, *case).mean(axis=0)),
            flush=True,
        )


def power(args):
    """Ten independent inequalities. Each sample's estimates are passed as a point."""
    count, rng = common.size(args, 2, 1000, 10_000), np.random.default_rng(0)
    names = [f"y{j}" for j in range(10)]
    model = mi.MomentInequalityModel.from_estimates(
        ";".join(f"{name} + m{name} <= 0" for name in names),
        dict.fromkeys(names, 0.0),
        np.eye(10),
        bounds={f"m{name}": (-np.inf, np.inf) for name in names},
    )
    fits = {"rcc": model.fit(), "arp": model.fit("arp", rng=0)}
    sizes, noise = np.array([0, 1, 2, 3, 4]), rng.normal(size=(count, 10))
    print(
        f"\nRejections in per cent, {count:,} samples, by the violation in standard errors {sizes}"
    )
    for label, violated, rest in [
        ("all ten violated", 10, 0),
        ("one violated, nine binding", 1, 0),
        ("one violated, nine slack by 2", 1, -2),
        ("one violated, nine slack by 5", 1, -5),
    ]:
        for name, results in fits.items():
            means = [np.where(np.arange(10) < violated, size, rest) for size in sizes]
            found = [results.test_points(noise + mean)["reject"].mean() for mean in means]
            print(f"{label:32}{name:5}", per_cent(found), flush=True)


def per_cent(shares):
    return "".join(f"{100 * share:7.1f}" for share in shares)


if __name__ == "__main__":
    common.run_parts(__doc__, coverage, power)
