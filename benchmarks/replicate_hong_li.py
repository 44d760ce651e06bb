"""Tables 1 to 3 of Hong and Li, "The Numerical Bootstrap", with the mode at 0."""

import common
import numpy as np
from designs import modal

import momineq as mi

# By rows: coverage and width with the steps n^(-1/2), n^(-1/3) and n^(-1/4).
TABLES = {
    100: [(0.494, 1.495), (0.773, 3.004), (0.817, 3.072)],
    500: [(0.585, 1.096), (0.890, 1.633), (0.946, 1.784)],
    1000: [(0.560, 0.940), (0.866, 1.255), (0.935, 1.396)],
    5000: [(0.627, 0.566), (0.876, 0.677), (0.945, 0.771)],
    10_000: [(0.664, 0.459), (0.877, 0.525), (0.954, 0.595)],
}


def interval(seed, nobs, root):
    x = np.sort(np.random.default_rng([seed, nobs]).normal(0, 2, nobs))
    results = mi.numerical_bootstrap(
        modal, x, rate=1 / 3, step=nobs ** (-1 / root), vectorized=True, rng=seed, progress=False
    )
    lower, upper = results.conf_int().iloc[0]
    return lower <= 0 <= upper, upper - lower


def tables(args):
    count = common.size(args, 2, 1000, 1000)
    for table, root in enumerate((2, 3, 4)):
        common.heading(f"Table {table + 1}: step n^(-1/{root}), {count:,} samples, 1,000 draws")
        for nobs, published in list(TABLES.items())[: common.size(args, 1, 3, 5)]:
            covered, width = common.replicate(interval, count, args, nobs, root).T
            common.compare(f"n={nobs}, coverage", covered, published[table][0], 1000, share=True)
            common.compare(f"n={nobs}, width", width, published[table][1], 1000)


if __name__ == "__main__":
    common.run_parts(__doc__, tables)
