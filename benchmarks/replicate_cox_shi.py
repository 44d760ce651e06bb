"""Table 4, and the uncorrelated normal rows of tables 1 to 3, of Cox and Shi.

"Simple Adaptive Size-Exact Testing for Full-Vector and Subvector Inference in Moment Inequality
Models". Tables 1 and 2 take their other correlations, and their means, from another paper. They
give the greatest rejection rate over those means. We let one, half or all of the inequalities bind,
with the rest very slack.
"""

import common
import numpy as np
from designs import formula

import momineq as mi

# By rows and controls: the mean interval of the refined test, and of the plain one.
TABLE_4 = {
    (500, 2): [(-1.774, -0.339), (-1.780, -0.332)],
    (1000, 2): [(-1.609, -0.440), (-1.615, -0.433)],
    (500, 3): [(-1.852, -0.293), (-1.852, -0.293)],
    (1000, 3): [(-1.659, -0.404), (-1.659, -0.404)],
    (500, 4): [(-1.921, -0.254), (-1.921, -0.254)],
    (1000, 4): [(-1.718, -0.366), (-1.718, -0.366)],
}
# By inequalities and rows: rejection rates. Their RSW1 and RSW2 differ in the statistic.
# Bai, Santos and Shaikh's RSW2 is another test, whose draws are not studentised.
TESTS = {
    "RCC": {"method": "rcc"},
    "CC": {"method": "cc"},
    "RSW1": {"method": "rsw", "statistic": "qlr", "n_draws": 499},
    "RSW2": {"method": "rsw", "n_draws": 499},
}
TABLE_3 = {
    (10, 100): [0.069, 0.069, 0.052, 0.062],
    (50, 700): [0.074, 0.074, 0.062, 0.056],
    (100, 1600): [0.076, 0.076, 0.047, 0.048],
    (150, 2550): [0.081, 0.081, 0.051, 0.045],
}


# By inequalities: the greatest rejection rates with a known covariance, and with an estimated one.
TABLES_1_AND_2 = {
    2: ([0.051, 0.038, 0.052, 0.049], [0.051, 0.039, 0.050, 0.050]),
    4: ([0.052, 0.045, 0.056, 0.052], [0.053, 0.049, 0.053, 0.053]),
    10: ([0.052, 0.050, 0.053, 0.053], [0.069, 0.069, 0.052, 0.062]),
}


def interval(seed, nobs, controls, method):
    """The hull, the ends of the longest piece, and whether there is more than one."""
    data = mi.datasets.simulate_market_shares(nobs, controls=controls, rng=seed)
    others = " + ".join(data.columns[4:])
    pieces = (
        formula(f"interval(lo, hi) ~ x + {others} | ze + {others}", data)
        .fit(method, as_published=True)
        .conf_set("x")
    )
    if not pieces:
        return [np.nan] * 5
    return pieces[0][0], pieces[-1][1], *max(pieces, key=np.diff), len(pieces) > 1


def table_4(args):
    count = common.size(args, 1, 600, 5000)
    common.heading(f"Table 4: mean ends of the interval for x, {count:,} samples")
    for (nobs, controls), published in TABLE_4.items():
        for method, ends in zip(("rcc", "cc"), published, strict=True):
            found = common.replicate(interval, count, args, nobs, controls, method)
            empty = np.isnan(found[:, 0])
            label = f"n={nobs}, {2 ** (controls + 1)} inequalities, {method}"
            for j, part in enumerate(["hull lower", "hull upper", "piece lower", "piece upper"]):
                common.compare(f"{label}, {part}", found[~empty, j], ends[j % 2], 5000)
            print(f"    disconnected in {found[~empty, 4].mean():.0%}, empty in {empty.sum()}")


def rejects(seed, size, nobs, options):
    values = np.random.default_rng([seed, size]).normal(size=(nobs, size))
    return mi.inequality_test(
        values, "<=", rng=seed, progress=False, as_published=True, **options
    ).reject


def table_3(args):
    common.heading("Table 3: rejection rates with every inequality binding")
    for (size, nobs), rates in list(TABLE_3.items())[: 1 if args.quick else None]:
        for (name, options), published in zip(TESTS.items(), rates, strict=True):
            usual = {10: 1000, 50: 300}.get(size, 0) if name == "RSW1" else 1500
            if count := common.size(args, 2, usual, 2000 if name == "RSW1" else 5000):
                found = common.replicate(rejects, count, args, size, nobs, options)
                label = f"k={size}, n={nobs}, {name}, {count:,} samples"
                common.compare(
                    label, found, published, 2000 if name == "RSW1" else 5000, share=True
                )


def rejects_by_binding(seed, size, known, options):
    """Test on 100 rows, with one, half or all of the inequalities binding."""
    noise = np.random.default_rng([seed, size]).normal(size=(100, size))
    found = []
    for binding in sorted({1, size // 2, size}):
        values = noise - 5.0 * (np.arange(size) >= binding)
        if known:
            means = {f"m{j}": mean for j, mean in enumerate(values.mean(axis=0))}
            text = "; ".join(f"{name} <= 0" for name in means)
            model = mi.MomentInequalityModel.from_estimates(
                text, means, np.eye(size) / 100, bounds={}
            )
            found.append(model.fit(rng=seed, as_published=True, **options).spec_test().reject)
        else:
            found.append(
                mi.inequality_test(values, "<=", rng=seed, as_published=True, **options).reject
            )
    return found


def tables_1_and_2(args):
    for table in (0, 1):
        common.heading(f"Table {table + 1}: greatest rejection rates, uncorrelated moments")
        for size, rates in list(TABLES_1_AND_2.items())[: 1 if args.quick else None]:
            for (name, options), published in zip(TESTS.items(), rates[table], strict=True):
                samples = 2000 if name == "RSW1" else 5000
                count = common.size(args, 2, 300 if name == "RSW1" else 1000, samples)
                found = common.replicate(rejects_by_binding, count, args, size, table == 0, options)
                worst = found[:, found.mean(axis=0).argmax()]
                common.compare(
                    f"k={size}, {name}, {count:,} samples", worst, published, samples, share=True
                )


if __name__ == "__main__":
    common.run_parts(__doc__, table_4, table_3, tables_1_and_2)
