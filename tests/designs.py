"""Models and samples that several test files and benchmarks use."""

import itertools

import numpy as np
import pandas as pd

import momineq as mi

formula = mi.MomentInequalityModel.from_formula
FREE = (-np.inf, np.inf)

ANES = "interval(income_lo, income_hi) ~ college + young + senior"
SHARES = "interval(lo, hi) ~ x + w1 + w2 | ze + w1 + w2"

ENTRY_BOUNDS = dict.fromkeys(["t1", "t2", "b1", "b2", "b3"], (0, 1))
ENTRY_CONSTRAINTS = [f"b{q} <= t{j}" for q in (1, 2, 3) for j in (1, 2)]


def conditional_entry_game(data):
    return formula(
        """
        b = b1 * (q == 1) + b2 * (q == 2) + b3 * (q == 3)      # a definition
        E[a1 * a2 | q] == (1 - t1 + b) * (1 - t2 + b)
        (t2 - b) * (1 - t1 + b) <= E[a1 * (1 - a2) | q] <= t2 - b
        """,
        data,
        bounds=ENTRY_BOUNDS,
        constraints=ENTRY_CONSTRAINTS,
    )


def paper_entry_game(data):
    """Bugni, Canay and Shi's (5.1), whose moments are unconditional."""
    lines = []
    for q, b in enumerate(["0", "b1", "b2", "b3"]):
        lines += [
            f"E[4 * a1 * a2 * (q == {q})] == (1 - t1 + {b}) * (1 - t2 + {b})",
            f"(t2 - {b}) * (1 - t1 + {b}) <= E[4 * a1 * (1 - a2) * (q == {q})] <= t2 - {b}",
        ]
    return formula("\n".join(lines), data, bounds=ENTRY_BOUNDS, constraints=ENTRY_CONSTRAINTS)


def product_moments(markets, firm, bound=500):
    """Intercepts and slopes in the firm's sunk cost, rows by moments."""
    intercepts = []
    slopes = []
    for name in markets.filter(regex=f"^a_f{firm}_"):
        a = markets[name].to_numpy()
        d = markets["d" + name[1:]].to_numpy()
        if not d.all():
            intercepts.append(a * (1 - d) - bound * d)
            slopes.append(d - 1.0)
        intercepts.append(a * d - bound * (1 - d))
        slopes.append(d + 0.0)
    return np.column_stack(intercepts), np.column_stack(slopes)


def product_model(markets, firms, bound=500):
    parts = [product_moments(markets, firm, bound) for firm in firms]
    return mi.MomentInequalityModel(
        lambda theta, parts: np.hstack([a + t * b for t, (a, b) in zip(theta, parts, strict=True)]),
        parts,
        bounds={f"firm{firm}": (-40, 100) for firm in firms},
        relation="<=",
        linear=True,
    )


def bounded_mean(nobs=400, gap=5.0, seed=0):
    """Independent lower and upper bounds on a mean."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"lo": rng.normal(0, 1, nobs), "hi": rng.normal(gap, 2, nobs)})


def bounded_mean_model(data, bounds=FREE):
    return formula("E[lo] <= mu <= E[hi]", data, bounds={"mu": bounds})


def brackets(nobs=400, seed=0):
    """A bracketed outcome with a binary and a continuous regressor."""
    rng = np.random.default_rng(seed)
    d = rng.integers(0, 2, nobs)
    x = rng.normal(size=nobs)
    y = 1 + 2 * d + x + rng.normal(size=nobs)
    return pd.DataFrame(
        {
            "lo": y - rng.random(nobs),
            "hi": y + rng.random(nobs),
            "y": y,
            "d": d,
            "x": x,
            "g": rng.integers(0, 80, nobs),
        }
    )


def grid(**axes):
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    return pd.DataFrame({name: values.ravel() for name, values in zip(axes, mesh, strict=True)})


def grid_hull(results, first, size, rounds=2):
    """The range of each parameter over the accepted points of a dense grid.

    The grid starts on the box `first` and is then laid afresh over what it accepted, with a margin.
    """
    box = dict(first)
    accepted = []
    for _ in range(rounds):
        points = grid(**{name: np.linspace(*ends, size) for name, ends in box.items()})
        if accepted:  # a point within the ranges so far cannot widen them
            so_far = pd.concat(accepted)
            points = points[((points < so_far.min()) | (points > so_far.max())).any(axis=1)]
        if len(points):
            accepted.append(points[~results.test_points(points)["reject"]])
        hull = pd.concat(accepted).agg(["min", "max"]).T
        pad = {name: 1.5 * (high - low) / (size - 1) for name, (low, high) in box.items()}
        box = {
            name: (max(first[name][0], low - pad[name]), min(first[name][1], high + pad[name]))
            for name, (low, high) in hull.iterrows()
        }
    return hull.set_axis(["lower", "upper"], axis=1)


def weights_of(results):
    """The draws' weights on each observation, where the rows are independent."""
    method = results._method
    layout = method.problem.moments.layout
    return (method.draws.resampling.weights.columns(0, len(layout.counts)) / layout.counts)[
        :, layout.row_of
    ]


def missing_data_loglike(theta, _):
    """Chen, Christensen and Tamer's section 3.1.1, for the outcomes (1, 1), (1, 0) and (0, 0)."""
    mu, eta1, eta2 = theta.T
    ones = mu - eta1 * (1 - eta2)
    return np.log(np.column_stack([ones, eta2 - ones, 1 - eta2]))


def missing_data_model(counts):
    return mi.LikelihoodModel(
        missing_data_loglike,
        None,
        bounds=dict.fromkeys(["mu", "eta1", "eta2"], (0, 1)),
        constraints=["0 <= mu - eta1 * (1 - eta2) <= eta2"],
        freq_weights=counts,
        vectorized=True,
    )


def modal(x, weights):
    """Hong and Li's section 5: the centre of the window of length 10 that holds the most weight.

    `x` is sorted and `weights` is draws by rows. A tie goes to the first. The weight held changes
    where an observation enters, and just after one leaves, a gain if its weight is negative.
    """
    edges = np.sort(np.concatenate([x - 5, np.nextafter(x + 5, np.inf)]))
    below = np.column_stack([np.zeros(len(weights)), np.cumsum(weights, axis=1)])
    held = (
        below[:, np.searchsorted(x - 5, edges, "right")]
        - below[:, np.searchsorted(x + 5, edges, "left")]
    )
    return edges[(held >= held.max(axis=1, keepdims=True) - 1e-12).argmax(axis=1)]


METHODS = ["rcc", "mr", "rsw", "qlr_mc", "numboot"]
# The options that give each paper's own test.


def quick_fit(model, method, **options):
    """Fit with a fixed seed and few draws."""
    if method != "rcc":
        options = {"n_draws": 1000 if method == "qlr_mc" else 300, "rng": 0, **options}
    return model.fit(method, progress=False, **options)


def assert_same_intervals(found, expected, method, same_draws=True):
    """Compare to a share of each interval's width.

    With the same draws that share is the tolerance of the method's search. Otherwise, and for the
    sampler, which rounding sends another way, it is simulation error: a 95% quantile of 300 draws
    has an error of 0.12, so two differ by under 0.6, on an interval at least 4 wide.
    """
    share = {"rcc": 1e-5, "mr": 2e-3, "numboot": 2e-3, "rsw": 0.01, "qlr_mc": 0.06}[method]
    share = share if same_draws or method == "rcc" else 0.15
    found = np.asarray(found, dtype=float)
    expected = np.asarray(expected, dtype=float)
    width = expected[:, 1:] - expected[:, :1]
    np.testing.assert_allclose((found - expected) / width, 0, atol=share)


def panel(nobs=1200, seed=0):
    """Workers in firms and years, with weights, an endogenous `x` and two instruments for it."""
    rng = np.random.default_rng(seed)
    firm = rng.integers(0, 60, nobs)
    year = rng.integers(0, 20, nobs)
    z1, z2, w, u = rng.normal(size=(4, nobs))
    x = z1 + 0.5 * z2 + u + rng.normal(size=60)[firm] + rng.normal(size=20)[year]
    y = 1 + x - w + u * (1 + abs(w)) + rng.normal(size=60)[firm] + x * rng.normal(size=20)[year] / 2
    return pd.DataFrame(
        {
            "y": y,
            "lo": np.floor(y),
            "hi": np.floor(y) + 1,
            "x": x,
            "w": w,
            "z1": z1,
            "z2": z2,
            "d": rng.integers(0, 2, nobs),
            "firm": firm,
            "year": year,
            "state": firm // 2,
            "weight": rng.uniform(0.3, 3, nobs),
            "count": rng.integers(0, 4, nobs),
        }
    )


def clusters(groups, **keywords):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, **keywords}}


def survey(**keywords):
    return {"cov_type": "survey", "cov_kwds": keywords}


def standard_errors(results):
    """The standard error of each moment, which for a bound does not depend on the parameters."""
    return results.moment_table(np.zeros(len(results.param_names)))["std_err"].to_numpy()


def simulated_game():
    """Three firms, with simulated frequencies: the model, and a list that counts its calls."""
    rng = np.random.default_rng(0)
    nobs = 400
    presence = rng.random((3, nobs))
    size = rng.normal(size=nobs)
    shocks = rng.normal(size=(3, nobs, 10))
    outcomes = np.array(list(itertools.product([0, 1], repeat=3)))
    limits = np.array(list(itertools.product(range(4), repeat=3)))  # enters against fewer rivals
    rivals = outcomes.sum(axis=1, keepdims=True) - outcomes
    equilibria = ((rivals < limits[:, None]) == outcomes).all(axis=2)
    unique = equilibria & (equilibria.sum(axis=1, keepdims=True) == 1)

    def state(theta, errors):
        constant, second, own, market, delta = theta
        index = constant + second * np.array([[0], [1], [0]]) + own * presence + market * size
        profit = index[:, :, None] + errors
        return np.tensordot([16, 4, 1], sum(profit > -k * delta for k in range(3)), 1)

    played = equilibria[state([-0.5, 0.3, 2, 0.5, -0.7], rng.normal(size=(3, nobs, 1)))[:, 0]]
    seen = np.eye(8)[(played * rng.random((nobs, 8))).argmax(axis=1)]
    large = (size + presence.sum(axis=0) > 1.5)[:, None]
    calls = [0]
    bounding = np.hstack([-1.0 * equilibria, unique])

    def moments(theta, _):
        calls[0] += 1
        gaps = np.hstack([seen, -seen]) + bounding[state(theta, shocks)].mean(axis=1)
        return np.hstack([gaps * large, gaps * ~large])

    bounds = {
        "const": (-3, 2),
        "firm2": (-2, 2),
        "presence": (0, 5),
        "size": (-2, 2),
        "delta": (-3, 0),
    }
    return mi.MomentInequalityModel(moments, None, bounds=bounds, relation="<="), calls


def wide_entry_game(seed, nobs=4000):
    """Kaido, Molinari and Stoye's design: t1, t2 = 0.4, 0.6 and b1, b2, b3 = 0.1, 0.2, 0.3."""
    rng = np.random.default_rng(seed)
    q = rng.integers(0, 4, nobs)
    dominant = rng.random((2, nobs)) > np.array([[0.4], [0.6]]) - 0.1 * q
    first = rng.random(nobs) < 0.4
    neither = ~dominant.any(axis=0)
    entered = dominant | neither & [first, ~first]
    return paper_entry_game(pd.DataFrame({"a1": 1 * entered[0], "a2": 1 * entered[1], "q": q}))
