"""Where many parameters make the papers' mr and numboot cover too rarely, and if advice helps."""

import re
import warnings

import common
import numpy as np
import pandas as pd
from designs import formula

# The method, the rows and the binary regressors.
CASES = [
    *(("numboot", 1000, size) for size in (3, 5, 6, 8, 10)),
    ("numboot", 250, 5),
    ("numboot", 4000, 10),
    *(("mr", 250, size) for size in (5, 8, 12)),
]


def covers(seed, method, nobs, size):
    """By the paper's test, and as a warning advises. The slope's set ends at 1.2."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.integers(0, 2, (nobs, size))).add_prefix("x")
    y = x.sum(axis=1) + rng.normal(size=nobs)
    below, above = rng.uniform(0, 0.2, (2, nobs))
    model = formula(
        "interval(lo, hi) ~ " + " + ".join(x),
        x.assign(lo=y - below, hi=y + above),
        estimand="conditional_mean",
    )

    def accepts(**options):
        results = model.fit(
            method, n_draws=300, rng=seed, progress=False, as_published=True, **options
        )
        return not results.test("x0 = 1.2").reject

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        usual = accepts()
    advice = re.search(r"Fit with (\w+)=([\d.]+)", " ".join(str(each.message) for each in caught))
    return usual, accepts(**{advice[1]: float(advice[2])}) if advice else np.nan


def study(args):
    count = common.size(args, 1, 400, 5000)
    print(f"{count:,} samples, 300 draws. Coverage in per cent at a nominal 95 (error).")
    print(f"{'':36}{'paper':>14}{'as advised':>14}")
    for case in CASES[: 1 if args.quick else None]:
        found = zip(
            *common.mean_and_error(100 * common.replicate(covers, count, args, *case)), strict=True
        )
        cells = [f"{s:8.1f} ({e:.1f})" if np.isfinite(s) else "    no warning" for s, e in found]
        print("{}, n={}, {} regressors".format(*case).ljust(36) + "".join(cells), flush=True)


if __name__ == "__main__":
    common.run_parts(__doc__, study)
