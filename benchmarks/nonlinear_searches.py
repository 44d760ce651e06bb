"""The trust-region search: its ends beside an earlier release's, and its coverage.

The release searched for each end alone, with ten to a hundred times the points. In the random
models both sides take ``guard=False``, since the guards have changed since.
"""

import common
import common_jobs as jobs
import numpy as np
import pandas as pd
import smooth_models
from common_release import RELEASE, has_release, in_release
from designs import METHODS

import momineq as mi

INSIDE = {"rsw": 0.03}  # the share of the width by which an end may fall short; else 1.5%
OUTSIDE = 0.06


def fitted(model, method):
    return model.fit(method, rng=0, guard=False)


def formula_ends(seed):
    model = smooth_models.draw(seed).formula()
    return fitted(model, METHODS[seed % len(METHODS)]).conf_int().to_numpy()


def beyond(ours, theirs):
    """How far each of our ends lies outside theirs, as a share of their width."""
    with np.errstate(invalid="ignore"):
        width = np.diff(theirs, axis=1)
        width = np.where(np.isfinite(width), width, np.abs(np.nan_to_num(theirs)).min() + 1)
        gaps = (ours - theirs) * [-1, 1] / width
    is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    one_is_empty = np.where(np.isnan(theirs), np.inf, -np.inf)
    return np.where(is_same, 0.0, np.where(np.isnan(gaps), one_is_empty, gaps))


def one_model(seed, form):
    """The most by which an end is inside the release's, and outside it though rejected."""
    theirs = in_release("nonlinear_searches.formula_ends", seed, remember=True)
    results = fitted(getattr(smooth_models.draw(seed), form)(), METHODS[seed % len(METHODS)])
    ours = results.conf_int().to_numpy()
    gaps = beyond(ours, theirs)
    for j, side in np.argwhere((gaps > OUTSIDE) & np.isfinite(ours)):
        nearly = ours[j, side] + 0.005 * (ours[j, 1 - side] - ours[j, side])
        if not results.test({results.param_names[j]: nearly}).reject:
            gaps[j, side] = 0.0
    return -gaps.min(), gaps.max()


def random_models(args):
    if not has_release():
        return
    count = common.size(args, 1, 200, 1000)
    methods = np.resize(METHODS, count)
    allowed = np.array([INSIDE.get(each, 0.015) for each in methods])
    for form in ("formula", "function"):
        if args.match not in form:
            continue
        inside, outside = common.replicate(one_model, count, args, form).T
        print(f"{count} random smooth models, each as a {form}, against {RELEASE}'s ends")
        for method in dict.fromkeys(methods):
            own = methods == method
            print(f"  {method:8} at most {inside[own].max():.1%} inside")
        print(f"  with an end that is over 6% outside, and rejected: {(outside > OUTSIDE).sum()}")
        for seed in np.flatnonzero((inside > allowed) | (outside > OUTSIDE)):
            kind = smooth_models.KINDS[seed % len(smooth_models.KINDS)]
            shares = f"{inside[seed]:.1%} inside, {outside[seed]:.1%} outside"
            print(f"  seed {seed}, {kind}, {methods[seed]}: {shares}", flush=True)


GAME_INTERVALS = [
    ("rsw", "b"),
    ("rsw", "entry"),
    ("rcc", "d2"),
    ("rcc", "c"),
    ("mr", "d1"),
    ("numboot", "d3"),
]


def game_interval(method, name):
    # Without its guard, rsw accepts far regions where a rare outcome's draws hardly vary.
    results = jobs.game(0).fit(method, rng=0, guard=method == "rsw")
    return results.conf_int(params=name).to_numpy()[0]


def game_gaps(place):
    method, name = GAME_INTERVALS[place]
    theirs = in_release("nonlinear_searches.game_interval", method, name, remember=True)
    return beyond(game_interval(method, name)[None], theirs[None])[0]


def simulated_game(args):
    if args.quick or not has_release():
        return
    gaps = common.replicate(game_gaps, len(GAME_INTERVALS), args)
    print(f"The simulated game: how far each end lies outside {RELEASE}'s")
    for (method, name), (lower, upper) in zip(GAME_INTERVALS, gaps, strict=True):
        print(f"  {method:4} {name:6} {lower:+.1%} {upper:+.1%}")
    print(f"  mean distance {np.abs(gaps).mean():.1%}, most inside {-gaps.min():.1%}")


def covers(seed, job, method, lower, upper):
    """Whether each parameter's interval holds its true lower end, and its true upper one."""
    results = getattr(jobs, job)(seed + 1).fit(method, rng=seed)
    if (job, method) == (
        "game",
        "mr",
    ):  # an interval holds what its test accepts, at a tenth the cost
        truth = zip(results.model.param_names, lower, strict=True)
        return np.array([[not results.test({name: value}).reject] * 2 for name, value in truth])
    ends = results.conf_int(params=results.model.param_names).to_numpy()
    truth = np.column_stack([lower, upper])
    return (ends[:, :1] <= truth) & (truth <= ends[:, 1:])


def coverage(args):
    population = jobs.paper_entry_game(common.entry_game_population())
    true_set = population.fit("rcc").identified_set.to_numpy().T
    designs = {"bcs": (300, true_set)}
    designs["exporters"] = 100, [[*jobs.EXPORTERS.values()]] * 2
    designs["game"] = 100, [[*jobs.GAME.values()]] * 2
    for job, (usual, truth) in list(designs.items())[: 1 if args.quick else None]:
        for method in ("rcc", "mr"):
            if args.match in f"{job} {method}":
                count = common.size(args, 1, usual, 5 * usual)
                shares = common.replicate(covers, count, args, job, method, *truth).mean(axis=0)
                print(f"{job}, {method}, {count} samples: least coverage {shares.min():.1%}")


def rejects_a_product(seed, method):
    """Each parameter is 1.5 standard errors from zero, so a second branch of the null is near."""
    nobs = 1000
    truth = 1.5 / nobs**0.5
    data = pd.DataFrame(np.random.default_rng(seed).normal(truth, 1, (nobs, 2)), columns=["x", "y"])
    bounds = {"a": (-1, 1), "b": (-1, 1)}
    model = mi.MomentInequalityModel.from_formula("E[x] == a; E[y] == b", data, bounds=bounds)
    return model.fit(method, rng=seed, n_draws=300).test(f"a * b = {truth**2}").reject


def rejects_a_sphere(seed, method):
    """Four parameters lie on a sphere whose radius is one standard error."""
    nobs = 400
    names = list("abcd")
    rows = np.random.default_rng(seed).normal(0.5, nobs**0.5, (nobs, 4))
    model = mi.MomentInequalityModel.from_formula(
        "; ".join(f"E[x{name}] == {name}" for name in names),
        pd.DataFrame(rows, columns=names).add_prefix("x"),
        bounds=dict.fromkeys(names, (-20, 20)),
    )
    return model.fit(method, rng=seed).test("a**2 + b**2 + c**2 + d**2 = 1").reject


def curved_nulls(args):
    count = common.size(args, 1, 500, 2000)
    cases = [
        (rejects_a_product, "mr"),
        (rejects_a_product, "numboot"),
        (rejects_a_sphere, "qlr_mc"),
    ]
    for rejects, method in cases:
        share = common.replicate(rejects, count, args, method).mean()
        print(f"{rejects.__name__}, {method}, {count} samples: {share:.1%}", flush=True)


if __name__ == "__main__":
    common.run_parts(__doc__, random_models, simulated_game, coverage, curved_nulls)
