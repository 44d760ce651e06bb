"""How the number of cells of a continuous instrument trades rcc's coverage against its length."""

import common
import numpy as np
from designs import formula

ERRORS = {
    "normal": lambda rng, nobs: rng.normal(size=nobs),
    "lognormal": lambda rng, nobs: np.exp(rng.normal(size=nobs)) / 2.16,
}


def outcome(seed, nobs, errors, cells):
    """The upper end of the slope's identified set is 1.1."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, nobs)
    y = x + ERRORS[errors](rng, nobs)
    below, above = rng.uniform(0, 0.2, (2, nobs))
    data = {"x": x, "lo": y - below, "hi": y + above}
    model = formula("interval(lo, hi) ~ x", data, cells=cells, estimand="conditional_mean")
    pieces = model.fit().conf_set("x")
    return any(a <= 1.1 <= b for a, b in pieces), np.ptp(pieces or 0), len(model.moment_names) / 2


def cells(args):
    count = common.size(args, 1, 400, 5000)
    print(f"{count:,} samples. Coverage in per cent at a nominal 95 (error), and mean length.")
    for nobs in common.size(args, [250], [250, 1000], [250, 1000, 10_000]):
        for errors in ERRORS:
            for chosen in (2, 4, None, nobs // 25, nobs // 10):
                means, spreads = common.mean_and_error(
                    common.replicate(outcome, count, args, nobs, errors, chosen)
                )
                label = f"n={nobs}, {errors}, {means[2]:.0f} cells{'' if chosen else ' (default)'}"
                print(
                    f"{label:42}{100 * means[0]:6.1f} ({100 * spreads[0]:.1f}){means[1]:8.3f}",
                    flush=True,
                )


if __name__ == "__main__":
    common.run_parts(__doc__, cells)
