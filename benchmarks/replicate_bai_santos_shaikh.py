"""Tables 1 to 4 of Bai, Santos and Shaikh.

"A Practical Method for Testing Many Moment Inequalities".
"""

import itertools

import common
import numpy as np
import pandas as pd

import momineq as mi

PUBLISHED = pd.read_csv(
    common.ROOT / "benchmarks" / "bai_santos_shaikh_tables.csv", comment="#", index_col=[0, 1, 2]
)
TESTS = {"RSW": ("rsw", True), "RSW2": ("rsw", False), "CCK": ("cck", True), "CCK2": ("cck", False)}
USUAL_ROWS = [(40, 0), (100, 0.5), (200, 0.9)]


def rejects(seed, model, size, correlation, as_printed=False):
    rng = np.random.default_rng([seed, model, size])
    j = np.arange(1, size + 1)
    apart = np.abs(j - j[:, None])
    covariance = correlation ** (np.minimum(apart, 1) if model <= 2 else apart)
    if model <= 2 and not as_printed:  # the paper prints variances of 1, but its tables fit 1 + rho
        covariance = covariance + correlation * np.eye(size)
    errors = rng.normal(size=(100, size)) @ np.linalg.cholesky(covariance).T
    slack = (0.8 if model % 2 == 0 else 0) * (j > 0.1 * size)
    # The paper prints 1 < j, but its tables come from 1 <= j.
    samples = [theta * ((j <= 0.05 * size) + errors) - slack + errors for theta in (0, 0.2)]
    return [
        mi.inequality_test(
            values, "<=", method, studentize=studentize, rng=seed, progress=False, as_published=True
        ).reject
        for values in samples
        for method, studentize in TESTS.values()
    ]


def tables(args):
    count = common.size(args, 1, 500, 10_000)
    rows = common.size(
        args, USUAL_ROWS[:1], USUAL_ROWS, list(itertools.product([40, 100, 200], [0, 0.5, 0.9]))
    )
    for model in (1, 2, 3, 4):
        common.heading(f"Table {model}: rejection rates, {count:,} samples of 100 rows")
        for size, correlation in rows:
            found = common.replicate(rejects, count, args, model, size, correlation)
            for values, (name, rate) in zip(
                found.T, PUBLISHED.loc[model, size, correlation].items(), strict=True
            ):
                common.compare(
                    f"p={size}, rho={correlation}, {name}", values, rate / 100, 10_000, share=True
                )


def printed_design(args):
    """With unit variances, the power is that of a normal approximation and not the table's."""
    count = common.size(args, 1, 500, 10_000)
    size = 200
    correlation = 0.9
    common.heading(f"Table 1 with the variances as printed, p={size}, rho={correlation}")
    found = common.replicate(rejects, count, args, 1, size, correlation, True)
    published = PUBLISHED.loc[(1, size, correlation), "power RSW"] / 100
    common.compare("power RSW", found[:, 4], published, 10_000, share=True)
    rng = np.random.default_rng(0)
    t = rng.normal(0, correlation**0.5, (20_000, 1)) + rng.normal(
        0, (1 - correlation) ** 0.5, (20_000, size)
    )
    shifted = t + 10 * 0.2 / 1.2 * (np.arange(size) < 0.05 * size)
    power = shifted.max(axis=1) > np.quantile(t.max(axis=1), 0.955)
    common.compare("the same with normal t values", power, None, 0)


if __name__ == "__main__":
    common.run_parts(__doc__, tables, printed_design)
