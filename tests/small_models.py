"""Small random models, and a comparison of their answers with brute force on a grid."""

import warnings
from dataclasses import dataclass

import numpy as np
from designs import quick_fit

import momineq as mi

KINDS = ("linear", "mirrored", "steps", "equality")
TOLERANCE = 0.01  # of the width, as docs/limits.rst says


@dataclass
class Small:
    """A model in `a`, and perhaps `b`, which range over [-4, 4] times the scale."""

    model: mi.MomentInequalityModel
    scale: float
    grid: np.ndarray  # of whole vectors
    holds: np.ndarray  # the sample moments at each, worked out from the data alone
    spacing: float


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % 4]
    size = 1 + seed // 4 % 2
    s = 10.0 ** int(rng.integers(-9, 10))
    nobs = int(rng.choice([200, 1000]))
    truth = rng.uniform(-2, 2, 2)
    half = rng.uniform(0.05, 0.6)
    x = rng.integers(0, 2, nobs) * (size - 1)
    e, u = rng.normal(size=(2, nobs))
    line = np.linspace(-4, 4, 4001 if size == 1 else 161)
    a, b = (line, 0 * line) if size == 1 else (each.ravel() for each in np.meshgrid(line, line))
    cells = [x == value for value in range(size)]
    index, given, constraints = ("a", "", []) if size == 1 else ("a + b * x", " | x", [])
    y = truth[0] + truth[1] * x + e
    if kind == "steps":
        lo = np.floor(2 * y) / 2
        hi = np.floor(2 * y) / 2 + 0.5 * rng.integers(0, 3)
        s = 2.0 ** round(np.log2(s))  # so that a sum of two edges is exactly an edge
        a = np.round(a, 9)
        b = np.round(b, 9)
        text = f"E[hi < {index}{given}] <= 0.5; E[lo <= {index}{given}] >= 0.5"
        holds = [
            ((hi[c, None] < q).mean(axis=0) <= 0.5) & ((lo[c, None] <= q).mean(axis=0) >= 0.5)
            for c, q in zip(cells, (a, np.round(a + b, 9)), strict=False)
        ]
    elif kind == "mirrored":
        y = y - truth[0] + truth[0] ** 2 + 1
        lo = y - half
        hi = y + half
        weak = rng.uniform(0, 0.03)
        text = (
            f"q = a * a / {s!r}{' + b * x' * (size - 1)}\nE[lo - q{given}] <= 0 <= E[hi - q{given}]"
        )
        text += f"\nE[u] <= {weak} * a"
        holds = [u.mean() - 0.02 <= weak * a] + [
            (lo[c].mean() <= q) & (q <= hi[c].mean())
            for c, q in zip(cells, (a * a, a * a + b), strict=False)
        ]
    else:
        lo = y - half * rng.random(nobs)
        hi = y + half * rng.random(nobs)
        if kind == "equality" and size == 2:
            total = round(float(truth.sum()), 2)
            a = np.linspace(-4, 4, 4001)
            a = a[np.abs(total - a) < 4]
            b = total - a
            constraints = [f"a + b == {total * s!r}"]
        w = 1 + 0.5 * u * (kind == "linear")  # a noisy coefficient, which rcc must project
        text = f"E[lo - w * ({index})] <= 0 <= E[hi - w * ({index})]"
        holds = [
            ((lo * z).mean() <= q) & (q <= (hi * z).mean())
            for z in (np.ones(nobs), x)[:size]
            for q in [a * (w * z).mean() + b * (w * x * z).mean()]
        ]
        text += f"; E[x * (lo - w * ({index}))] <= 0 <= E[x * (hi - w * ({index}))]" * (size - 1)
    data = {"lo": s * lo, "hi": s * hi, "x": x, "u": s * (u - 0.02)}
    data["w"] = 1 + 0.5 * u * (kind == "linear")
    bounds = dict.fromkeys("ab"[:size], (-4 * s, 4 * s))
    model = mi.MomentInequalityModel.from_formula(
        text, data, bounds=bounds, constraints=constraints
    )
    spacing = 0.002 if size == 1 or constraints else 0.05
    return Small(model, s, s * np.c_[a, b][:, :size], np.all(holds, axis=0), spacing * s)


def compare(seed, method):
    """Give the share of the interval's width that it misses, and whether the set agrees."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mi.MomineqWarning)
        small = draw(seed)
        results = quick_fit(small.model, method)
        lower, upper = results.conf_int(params=["a"]).iloc[0]
        if small.grid.shape[1] == 1 or method == "rsw":
            accepted = small.grid[~results.test_points(small.grid)["reject"], 0]
        else:  # each value is a search of its own
            steps = (upper - lower) * np.array([0.015, 0.05, 0.15])
            tried = np.r_[lower - steps, upper + steps, small.scale * np.arange(-4, 4.1, 0.5)]
            tried = tried[np.isfinite(tried) & ~((lower <= tried) & (tried <= upper))]
            accepted = np.array([a for a in tried if not results.test({"a": a}).reject])
        found = results.identified_set.loc["a"].to_numpy()
    outside = np.maximum(lower - accepted, accepted - upper).max(initial=0)
    missed = np.inf if np.isnan(outside) else outside / np.fmax(upper - lower, 1e-6 * small.scale)
    if not len(inside := small.grid[small.holds, 0]):
        return missed, True
    # The set must hold every point of the grid at which the moments hold. On a line it has no more.
    beyond = np.array([inside.min() - found[0], found[1] - inside.max()])
    on_a_line = small.spacing < 0.01 * small.scale
    return missed, beyond.min() > -1e-4 * small.scale and (
        not on_a_line or beyond.max() < 1.01 * small.spacing
    )
