"""The fast searches of linear models against the general ones, on random models.

The models have bracketed or exact outcomes, equalities, bounds, constraints, clusters, weights,
thin cells and misfit. A shortfall is how far an end lies inside the general search's, as a share of
the width. Each end that the fast search gives is also tested, just inside and just outside.
"""

from unittest.mock import patch

import common
import numpy as np
import pandas as pd
from designs import FREE, METHODS, clusters, formula

from momineq.inference.linear_form import LinearForm


def random_model(rng):
    nobs = rng.choice([300, 1000, 3000])
    count = rng.integers(1, 4)
    shares = rng.uniform(0.2, 0.8, count)
    shares[0] = 20 / nobs if rng.random() < 0.15 else shares[0]  # a thin cell
    data = pd.DataFrame(1.0 * (rng.random((nobs, count)) < shares)).add_prefix("x")
    y = data.sum(axis=1) + rng.normal(size=nobs) * (1 + data.x0 * rng.random())
    y += (rng.random() < 0.25) * 3 / np.sqrt(nobs) * data.prod(axis=1)  # misfit
    half = rng.choice([0.02, 0.2, 0.6]) * rng.uniform(0, 2, (2, nobs))
    terms = list(data)
    groups = rng.integers(0, nobs // 3, nobs)
    data = data.assign(y=y, lo=y - half[0], hi=y + half[1], w=rng.uniform(0.5, 2, nobs))
    fitted = clusters(groups) if rng.random() < 0.25 else {}
    built = {}
    kind = rng.random()
    if rng.random() < 0.3:
        built["bounds"] = {"x0": (rng.uniform(0, 1), 5)}
    if rng.random() < 0.15:
        built["constraints"] = ["x0 + Intercept <= 1.3"]
    if kind < 0.2:  # a formula with an equality
        line = " + ".join(["Intercept", *(f"{each} * {each}_" for each in terms)])
        text = f"E[lo - ({line}) | cell] <= 0; E[hi - ({line}) | cell] >= 0; E[y - ({line})] == 0"
        data = data.assign(cell=data[terms] @ 2 ** np.arange(count)).rename(
            columns={each: f"{each}_" for each in terms}
        )
        built["bounds"] = dict.fromkeys(["Intercept", *terms], FREE) | built.get("bounds", {})
        return formula(text, data, **built), fitted
    if kind < 0.4:  # a control that varies within the cells
        data["c"] = rng.normal(size=nobs)
        terms = [*terms[:2], "c"]
        built |= {"cells": 2, "weights": "w" if kind < 0.3 else None}
    edges = "y, y" if kind > 0.9 else "lo, hi"
    return formula(
        f"interval({edges}) ~ {' + '.join(terms)}", data, estimand="conditional_mean", **built
    ), fitted


def compare(seed, method):
    """Give both ends' shortfalls, and whether the tests beside them contradict the interval."""
    model, fitted = random_model(np.random.default_rng(seed))
    fitted |= {"progress": False} | ({} if method == "rcc" else {"rng": seed})
    results = model.fit(method, **fitted)
    fast = results.conf_int(params="x0").to_numpy()[0]
    with patch.object(LinearForm, "of", lambda _: None):
        general = model.fit(method, **fitted).conf_int(params="x0").to_numpy()[0]
    if not np.isfinite(width := general[1] - general[0]) or not width > 0:
        same = np.isfinite(fast) == np.isfinite(general)
        return *np.where(same, 0.0, np.where(np.isinf(fast), -np.inf, np.inf)), False
    if np.isinf(fast).any():  # the search for a far region needs the form too
        return *np.where(np.isinf(fast), -np.inf, 0.0), False
    near = (fast + 0.02 * width * np.array([-1, 1]), fast + 1e-4 * width * np.array([1, -1]))
    outside, inside = ([results.test({"x0": end}).reject for end in ends] for ends in near)
    in_a_piece = [
        any(low <= end <= high for low, high in results.conf_set("x0")) for end in near[1]
    ]
    return *((fast - general) * [1, -1] / width), not all(outside) or any(
        np.logical_and(inside, in_a_piece)
    )


def ends(args):
    print(
        f"{'':10}{'models':>8}{'worst':>8}{'mean':>8}{'within 6%':>11}{'tests differ':>14}  seeds "
        "to look at"
    )
    for method in METHODS:
        if args.match in method:
            found = common.replicate(compare, common.size(args, 1, 200, 1000), args, method)
            short = found[:, :2]
            odd = np.flatnonzero(
                (short.max(axis=1) > 0.02) | (short.min(axis=1) < -0.06) | (found[:, 2] > 0)
            )
            print(
                f"{method:10}{len(found):8}{short.max():8.1%}{np.maximum(short, 0).mean():8.2%}"
                f"{np.mean(short > -0.06):11.1%}{int(found[:, 2].sum()):14}  {odd[:12].tolist()}",
                flush=True,
            )


if __name__ == "__main__":
    common.run_parts(__doc__, ends)
