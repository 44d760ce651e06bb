"""Tables 1, 3, 4, 6 and 7 of Chen, Christensen and Tamer.

"Monte Carlo Confidence Sets for Identified Sets".
"""

import warnings

import common
import numpy as np
import pandas as pd
from airline_entry import EIGHT, airline_model, loglike
from designs import formula, missing_data_model
from scipy import stats
from scipy.special import chdtri

import momineq as mi

KINDS = ["procedure 2", "procedure 3", "projection", "percentile"]
# By n and c: coverage of the joint set, and then of each kind of interval for mu.
TABLE_1 = {
    (1000, 2): [0.958, 0.956, 0.950, 0.990, 0.671],
    (100, 2): [0.957, 0.969, 0.952, 0.990, 0.676],
    (1000, 0): [0.999, 0.959, 0.946, 0.999, 0.953],
}
TABLE_6 = {
    (1000, 2): [0.948, 0.948, 0.944, 0.983, 0.107],
    (1000, 0): [0.999, 0.954, 0.941, 0.999, 0.948],
}
TABLE_7 = {(1000, 2): [0.955, 0.953, 0.950, 0.986, 0.647]}
# At n = 1,000: each kind's coverage and mean ends.
TABLE_3 = {
    "Delta 1": [(0.952, -1.50, 0), (0.966, -1.51, 0), (0.996, -1.56, 0), (0, -1.39, -0.03)],
    "beta 1": [
        (0.970, -0.12, 0.74),
        (0.962, -0.12, 0.73),
        (0.998, -0.15, 0.77),
        (0.242, -0.05, 0.65),
    ],
}
TABLE_4 = {
    ("s",): {
        "Delta OA": [(-1.563, -1.335), (-1.543, -1.363), (-1.655, -1.194), (-1.536, -1.326)],
        "Delta LC": [(-1.567, -1.343), (-1.547, -1.367), (-1.671, -1.222), (-1.548, -1.339)],
        "OA constant": [(0.431, 0.551), (0.437, 0.539), (0.365, 0.611), (0.427, 0.540)],
        "LC presence": [(1.573, 1.790), (1.597, 1.760), (1.489, 1.880), (1.590, 1.776)],
        "rho": [(0.938, 0.990), (0.948, 0.986), (0.886, 0.998), (0.935, 0.986)],
        "s": [(0.926, 0.980), (0.932, 0.976), (0.888, 0.992), (0.927, 0.977)],
    },
    tuple(EIGHT): {
        "Delta OA": [(-1.599, -1.178), (-1.539, -1.303), (-1.707, -0.701), (-1.515, -1.117)],
        "Delta LC": [(-1.527, -1.218), (-1.503, -1.246), (-1.719, -1.018), (-1.489, -1.225)],
        "OA constant": [(0.443, 0.581), (0.455, 0.575), (0.341, 0.695), (0.447, 0.578)],
        "LC presence": [(1.591, 1.868), (1.633, 1.832), (1.423, 1.988), (1.615, 1.821)],
        "rho": [(0.874, 0.986), (0.910, 0.978), (0.713, 0.998), (0.867, 0.977)],
        "s110": [(0, 1), (0, 1), (0, 1), (0.042, 0.986)],
    },
}


def intervals(model, names, n_draws, seed, prior=None):
    """The four kinds of interval (names, kinds, ends), and the fit of the joint set."""
    fits = [
        model.fit(
            "qlr_mc", as_published=True, procedure=each, prior=prior, n_draws=n_draws, rng=seed
        )
        for each in (2, 3, 1)
    ]
    draws = fits[-1].posterior
    percentiles = np.quantile(
        draws[names],
        [0.025, 0.975],
        axis=0,
        weights=draws["weight"].to_numpy(),
        method="inverted_cdf",
    )
    return np.stack([*(each.conf_int(params=names) for each in fits), percentiles.T], axis=1), fits[
        -1
    ]


def simulate(seed, build, chances, nobs, truth, names, n_draws, prior=None):
    """Whether the joint set holds the truth, and then every end."""
    counts = np.random.default_rng([seed, nobs]).multinomial(nobs, chances)
    ends, joint = intervals(build(counts), names, n_draws, seed, prior)
    return [not joint.test_points([truth])["reject"].item(), *ends.ravel()]


def covers(ends, identified):
    return (ends[:, 0] <= identified[0] + 1e-6) & (ends[:, 1] >= identified[1] - 1e-6)


def missing_data_gmm(counts):
    """The continuously updated GMM criterion of table 7."""
    return formula(
        "E[unseen] == 1 - eta2; E[one] == mu - eta1 * (1 - eta2)",
        pd.DataFrame({"one": [1, 0, 0], "unseen": [0, 0, 1]}),
        bounds=dict.fromkeys(["mu", "eta1", "eta2"], (0, 1)),
        constraints=["0 <= mu - eta1 * (1 - eta2) <= eta2"],
        freq_weights=counts,
    )


def table_1(args):
    missing_data(args, "Table 1", TABLE_1, missing_data_model)


def table_6(args):
    """The prior of mu is uniform on a range of length eta2, which turns Beta(8, 1) into (7, 1)."""
    prior = {"eta1": stats.beta(3, 8), "eta2": stats.beta(7, 1)}
    missing_data(args, "Table 6", TABLE_6, missing_data_model, prior)


def table_7(args):
    missing_data(args, "Table 7", TABLE_7, missing_data_gmm)


def missing_data(args, title, table, build, prior=None):
    count, n_draws = common.size(args, (1, 200), (150, 1000), (5000, 10_000))
    common.heading(f"{title}: missing data, 95% sets, {count:,} samples, {n_draws:,} particles")
    for (nobs, c), published in list(table.items())[: common.size(args, 1, 3, 3)]:
        seen = 1 - c / np.sqrt(nobs)
        design = build, [seen / 2, seen / 2, 1 - seen], nobs, [0.5, 0.5, seen]
        found = common.replicate(simulate, count, args, *design, ["mu"], n_draws, prior)
        ends = found[:, 1:].reshape(count, 4, 2)
        label = f"n={nobs}, c={c}"
        common.compare(f"{label}, procedure 1", found[:, 0], published[0], 5000, share=True)
        for j, kind in enumerate(KINDS):
            covered = covers(ends[:, j], (seen / 2, 1 - seen / 2))
            common.compare(f"{label}, {kind}", covered, published[j + 1], 5000, share=True)
        if (nobs, c) == (1000, 2):
            for side, end in enumerate((0.44, 0.56)):
                common.compare(
                    f"{label}, procedure 2, mean end", ends[:, 0, side], end, 5000, 0.005
                )


def game_loglike(theta, _):
    """The airline model with no covariates."""
    whole = np.zeros((len(theta), 10))
    whole[:, [0, 1, 2, 5, 8, 9]] = theta
    return loglike(whole, np.zeros((4, 3)))


def game_model(counts):
    bounds = [(-2, 0), (-2, 0), (-1, 2), (-1, 2), (0, 1), (0, 1)]
    names = ["Delta 1", "Delta 2", "beta 1", "beta 2", "rho", "s"]
    return mi.LikelihoodModel(
        game_loglike,
        None,
        bounds=dict(zip(names, bounds, strict=True)),
        freq_weights=counts,
        vectorized=True,
    )


def table_3(args):
    count, n_draws = common.size(args, (1, 200), (50, 1000), (1000, 10_000))
    truth = [-0.5, -0.5, 0.2, 0.2, 0.5, 0.5]
    names = list(TABLE_3)[: common.size(args, 1, 2, 2)]
    chances = np.exp(game_loglike(np.array([truth]), None))[0]
    identified = game_model(1000 * chances).fit(procedure=3, progress=False).identified_set
    found = common.replicate(
        simulate, count, args, game_model, chances, 1000, truth, names, n_draws
    )
    common.heading(
        f"Table 3: entry game, n=1000, 95% sets, {count:,} samples, {n_draws:,} particles"
    )
    common.compare("procedure 1", found[:, 0], 0.964, 1000, share=True)
    for name, ends in zip(names, found[:, 1:].reshape(count, -1, 4, 2).swapaxes(0, 1), strict=True):
        print(f"{name}: the identified set is {identified.loc[name].round(3).tolist()}")
        for j, (kind, (coverage, *published)) in enumerate(zip(KINDS, TABLE_3[name], strict=True)):
            covered = covers(ends[:, j], identified.loc[name].to_numpy())
            common.compare(f"    {kind}", covered, coverage, 1000, share=True)
            for side, end in enumerate(published):
                common.compare(f"    {kind}, mean end", ends[:, j, side], end, 1000, 0.005)


def airline(seed, selection, names, n_draws):
    return intervals(airline_model(selection), names, n_draws, seed)[0]


def cut_offs(seed, selection, n_draws):
    """Our critical value, and the criterion at each end of the paper's projection for Delta OA."""
    joint = airline_model(selection).fit(procedure=1, n_draws=n_draws, rng=seed, progress=False)
    tests = [joint.test({"Delta OA": end}) for end in TABLE_4[selection]["Delta OA"][2]]
    return [tests[0].critical_value, *(each.statistic for each in tests)]


def table_4(args):
    seeds, n_draws = common.size(args, (1, 100), (2, 2000), (10, 10_000))
    for selection, table in list(TABLE_4.items())[: common.size(args, 1, 2, 2)]:
        names = list(table)[: common.size(args, 1, 6, 6)]
        found = common.replicate(airline, seeds, args, selection, names, n_draws)
        print(
            f"\nTable 4: airlines, {len(selection)} s, mean of {seeds} seeds, {n_draws:,} particles"
        )
        print(f"{'':26}{'ours':>18}{'error':>8}{'paper':>18}")
        for name, ends, errors in zip(names, *common.mean_and_error(found), strict=True):
            for kind, *pairs, error in zip(KINDS, ends, table[name], errors, strict=True):
                ours, paper = (f"[{lower:.3f}, {upper:.3f}]" for lower, upper in pairs)
                print(f"{name:13}{kind:13}{ours:>18}{error.max():8.3f}{paper:>18}", flush=True)
        ours, *implied = common.replicate(cut_offs, seeds, args, selection, n_draws).mean(axis=0)
        print(
            f"Critical value of the joint set: ours {ours:.1f}, chi-squared "
            f"{chdtri(9 + len(selection), 0.05):.1f}, the paper's {np.mean(implied):.1f}"
        )


def covers_pair(seed, nobs, seen, n_draws):
    """The identified set of (mu, eta2) is a segment, and the set is convex."""
    counts = np.random.default_rng([seed, nobs]).multinomial(nobs, [seen / 2, seen / 2, 1 - seen])
    results = missing_data_model(counts).fit(procedure=2, n_draws=n_draws, rng=seed, progress=False)
    return not any(results.test({"mu": mu, "eta2": seen}).reject for mu in (seen / 2, 1 - seen / 2))


def vector(args):
    count, n_draws = common.size(args, (1, 100), (300, 500), (5000, 2000))
    common.heading(f"Procedure 2 for (mu, eta2), {count:,} samples, {n_draws:,} particles")
    for nobs in (1000, 100)[: common.size(args, 1, 2, 2)]:
        found = common.replicate(covers_pair, count, args, nobs, 1 - 2 / np.sqrt(nobs), n_draws)
        common.compare(f"n={nobs}, c=2", found, None, count)


def default_fit(seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = airline_model(EIGHT).fit(rng=seed, progress=False)
        ends = results.conf_int().to_numpy()
    return [*ends.ravel(), results.posterior.attrs["autocorrelation"], len(caught)]


def two_seeds(args):
    if not args.quick:
        found = common.replicate(default_fit, 2, args)
        ends = found[:, :-2].reshape(2, -1, 2)
        gaps = np.abs(ends[0] - ends[1]).max(axis=1) / np.diff(ends.mean(axis=0))[:, 0]
        print(f"\nTwo seeds with eight s: ends differ by up to {gaps.max():.1%} of the width")
        print(f"Autocorrelations {found[:, -2].round(2)}, warnings {found[:, -1]}")


if __name__ == "__main__":
    common.run_parts(__doc__, table_1, table_3, table_4, table_6, table_7, vector, two_seeds)
