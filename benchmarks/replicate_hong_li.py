"""Tables 1 to 5 of Hong and Li, "The Numerical Bootstrap", with the mode at 0.

Also tables 18 and 25 of the supplement, and the coverage of constrained estimates near a boundary.
"""

import warnings

import common
import numpy as np
from designs import modal

import momineq as mi
from momineq.methods.hong_li.perturbation import Estimator, Perturbation

# By rows: coverage and width with the steps n^(-1/2), n^(-1/3), n^(-1/4) and n^(-1/6).
TABLES = {
    100: [(0.494, 1.495), (0.773, 3.004), (0.817, 3.072), (0.830, 2.947)],
    500: [(0.585, 1.096), (0.890, 1.633), (0.946, 1.784), (0.961, 1.789)],
    1000: [(0.560, 0.940), (0.866, 1.255), (0.935, 1.396), (0.963, 1.433)],
    5000: [(0.627, 0.566), (0.876, 0.677), (0.945, 0.771), (0.982, 0.839)],
    10_000: [(0.664, 0.459), (0.877, 0.525), (0.954, 0.595), (0.986, 0.662)],
}
# By the root of the step: the double bootstrap's coverage, in one sample of 1,000 rows.
TABLE_5 = {2: 0.8754, 3: 0.9838, 4: 0.9816, 5: 0.9556, 6: 0.9482, 8: 0.9502, 10: 0.8650}
# By rows: the coverage of the upper and of the lower interval, with the step n^(-1/4).
ONE_SIDED = {100: (0.777, 0.979), 500: (0.913, 0.982), 1000: (0.910, 0.974)}


def interval(seed, nobs, root):
    x = np.sort(np.random.default_rng([seed, nobs]).normal(0, 2, nobs))
    results = mi.numerical_bootstrap(
        modal, x, rate=1 / 3, step=nobs ** (-1 / root), vectorized=True, rng=seed, progress=False
    )
    lower, upper = results.conf_int().iloc[0]
    above = results.conf_int(side="lower").iloc[0, 0]
    below = results.conf_int(side="upper").iloc[0, 1]
    return lower <= 0 <= upper, upper - lower, below >= 0, above <= 0


def tables(args):
    count = common.size(args, 2, 1000, 1000)
    for table, root in enumerate((2, 3, 4, 6)):
        common.heading(f"Table {table + 1}: step n^(-1/{root}), {count:,} samples, 1,000 draws")
        for nobs, published in list(TABLES.items())[: common.size(args, 1, 3, 5)]:
            covered, width, *sides = common.replicate(interval, count, args, nobs, root).T
            common.compare(f"n={nobs}, coverage", covered, published[table][0], 1000, share=True)
            common.compare(f"n={nobs}, width", width, published[table][1], 1000)
            if root == 4 and nobs in ONE_SIDED:
                for name, own, paper in zip(
                    ("(-inf, b]", "[a, inf)"), sides, ONE_SIDED[nobs], strict=True
                ):
                    common.compare(f"n={nobs}, coverage of {name}", own, paper, 1000, share=True)


def double_bootstrap(seed, root, n_outer, n_inner):
    x = np.sort(np.random.default_rng([seed, 1000]).normal(0, 2, 1000))
    perturbation = Perturbation(Estimator(modal, x, True), None, False, seed)
    step = perturbation.step_for(1 / root)
    rate = np.array([1 / 3])
    return np.mean([perturbation.covers(step, rate, 0.05, n_inner, j) for j in range(n_outer)])


def table_5(args):
    """The paper's sample is not given, so its figure is set beside the range over our samples."""
    count, *sizes = common.size(args, (1, 2, 20), (20, 50, 200), (20, 5000, 5000))
    print(f"\nTable 5: the double bootstrap's coverage in {count} samples: mean, range, paper")
    for root, published in TABLE_5.items():
        found = common.replicate(double_bootstrap, count, args, root, *sizes)
        print(
            f"n^(-1/{root}): {found.mean():.3f}, {found.min():.2f} to {found.max():.2f}, "
            f"{published}"
        )


def nonnegative_mean(seed, truth):
    estimate = {"mu": truth + np.random.default_rng(seed).normal()}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        results = mi.constrained_bootstrap(
            estimate, [[1.0]], constraints=["mu >= 0"], nobs=1000, n_draws=1000, rng=seed
        )
    lower, upper = results.conf_int().iloc[0]
    covered = lower - 1e-9 <= truth <= upper + 1e-9
    return covered, bool(raised), covered or bool(raised)


def constrained(args):
    count = common.size(args, 2, 1000, 10_000)
    print(f"\nA nonnegative mean, n=1000, {count:,} samples: covers, warns, covers or warns")
    for truth in (0, 0.5, 1, 3, 5, 10, 12, 14, 20):
        shares = common.replicate(nonnegative_mean, count, args, truth).mean(axis=0)
        print(f"{truth:4} standard errors inside: {shares.round(3)}", flush=True)


if __name__ == "__main__":
    common.run_parts(__doc__, tables, table_5, constrained)
