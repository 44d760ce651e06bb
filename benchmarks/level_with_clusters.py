"""How often the defaults reject a true value under clusters, fixed effects and survey designs.

Outcomes are exact, which is the hardest case, and the slope is 0. Lengths are medians.
"""

import warnings

import numpy as np
import pandas as pd
from common import replicate, run_parts, size
from designs import clusters, formula, survey


def clustered(sizes, regressor):
    def draw(rng):
        g = np.repeat(np.arange(len(sizes)), sizes)
        y = 0.55 * rng.normal(size=len(sizes))[g] + 0.84 * rng.normal(size=len(g))
        return pd.DataFrame({"g": g, "y": y, "x": 1.0 * regressor(rng, g)}), {}, clusters("g")

    return draw


def by_cluster(rng, g):
    return rng.uniform(-1, 1, g.max() + 1)[g]


def partly_by_cluster(rng, g):
    return rng.normal(size=g.max() + 1)[g] + rng.normal(size=len(g))


def two_rows(options):
    def draw(rng):
        g = np.arange(500) // 2
        effect = rng.normal(size=250)[g]
        x = effect + rng.normal(size=500)
        y = effect + rng.normal(size=500) * (0.5 + np.abs(x) / 2)
        return pd.DataFrame({"g": g, "x": x, "y": y}), {"absorb": "g"}, options

    return draw


def two_way(rng):
    g, h = np.divmod(np.arange(600), 20)
    x, y = (rng.normal(size=30)[g] + rng.normal(size=20)[h] + rng.normal(size=600) for _ in "xy")
    return pd.DataFrame({"g": g, "h": h, "x": x, "y": y}), {}, clusters(["g", "h"])


def stratified(rng):
    """Fifteen strata of two PSUs, whose means and weights differ."""
    psu = np.repeat(np.arange(30), 30)
    weight = (1 + psu // 2 % 3) * rng.uniform(0.5, 1.5, 900)
    y = (psu // 2 % 4) / 2 + 0.4 * rng.normal(size=30)[psu] + rng.normal(size=900)
    x = 1.0 * (rng.random(900) < rng.uniform(0.2, 0.8, 30)[psu])
    data = pd.DataFrame({"s": psu // 2, "psu": psu % 2, "w": weight, "x": x, "y": y})
    return data, {"weights": "w"}, survey(strata="s", psu="psu")


UNEQUAL = np.geomspace(10, 80, 15).astype(int)  # 11 effective clusters
VERY_UNEQUAL = np.geomspace(3, 300, 15).astype(int)  # 6 effective clusters
DESIGNS = {
    "5 treated of 50": ("x", clustered([20] * 50, lambda rng, g: g < 5)),
    "2 treated of 100": ("x", clustered([10] * 100, lambda rng, g: g < 2)),
    "10 treated of 50": ("x", clustered([20] * 50, lambda rng, g: g < 10)),
    "32 clusters, 4 arms": ("C(x)", clustered([20] * 32, lambda rng, g: g % 4)),
    "100 clusters, continuous x": ("x", clustered([20] * 100, by_cluster)),
    "15 unequal, x by row": ("x", clustered(UNEQUAL, lambda rng, g: rng.random(len(g)) < 0.5)),
    "15 unequal, x partly by cluster": ("x", clustered(UNEQUAL, partly_by_cluster)),
    "15 unequal, x by cluster": ("x", clustered(UNEQUAL, lambda rng, g: g % 2)),
    "15 very unequal, x by cluster": ("x", clustered(VERY_UNEQUAL, lambda rng, g: g % 2)),
    "15 unequal, the mean": ("1", clustered(UNEQUAL, by_cluster)),
    "15 very unequal, the mean": ("1", clustered(VERY_UNEQUAL, by_cluster)),
    "30 by 20 clusters": ("x", two_way),
    "two-row fixed effects": ("x", two_rows({})),
    "the same, clustered": ("x", two_rows(clusters("g"))),
    "stratified survey": ("x", stratified),
}


def once(seed, name, estimand, method):
    right, draw = DESIGNS[name]
    data, built, fitted = draw(np.random.default_rng(seed))
    drawn = {} if method == "rcc" else {"rng": seed, "n_draws": 400}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = formula(f"interval(y, y) ~ {right}", data, estimand=estimand, **built)
        results = model.fit(method, progress=False, **fitted, **drawn)
        slope = results.param_names[-1]
        reject = results.test({slope: 0}).reject
    length = np.nan
    if seed < 50:
        lower, upper = results.conf_int(params=[slope]).iloc[0]
        length = upper - lower
    return reject, reject and not caught, bool(caught), length


def study(args, estimand, method="rcc"):
    print(f"\n{estimand}, {method}\n{'':34}{'rejects':>9}{'silently':>9}{'warns':>9}{'length':>9}")
    for name in DESIGNS:
        absorbs = name in ("two-row fixed effects", "the same, clustered")
        too_few = name in ("15 unequal, x partly by cluster", "30 by 20 clusters")
        if estimand == "conditional_mean" and (absorbs or too_few):
            continue
        found = replicate(once, size(args, 2, 2000, 10_000), args, name, estimand, method)
        rates = "".join(f"{rate:9.1%}" for rate in found[:, :3].mean(axis=0))
        print(f"{name:34}{rates}{np.nanmedian(found[:, 3]):9.3f}", flush=True)


def default(args):
    study(args, "auto")


def each_estimand(args):
    study(args, "best_linear")
    study(args, "conditional_mean")


if __name__ == "__main__":
    run_parts(__doc__, default, each_estimand)
