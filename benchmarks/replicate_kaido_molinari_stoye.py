"""Calibrated projection in Kaido, Molinari and Stoye's two entry games.

The figures beside ours are from an independent implementation.
"""

import warnings

import common
import numpy as np
from airline_game import airline_game
from designs import wide_entry_game

import momineq as mi

SETS = {"t1": (0.3872, 0.4239), "t2": (0.5834, 0.6084)}
MEDIANS = {"t1": (0.336, 0.478), "t2": (0.528, 0.652)}
AIRLINE = {
    "lc_0": (-1.992, -0.863),
    "lc_size": (0.188, 0.344),
    "oa_size": (0.339, 0.565),
    "lc_rival": (-1.410, -0.198),
    "oa_rival": (-1.482, -0.770),
    "r": (0.206, 0.85),
}


def intervals(seed):
    results = wide_entry_game(seed).fit(
        "kms", n_draws=301, selection="hard", rng=seed, progress=False
    )
    return results.conf_int(params=list(SETS)).to_numpy()


def entry_game(args):
    count = common.size(args, 1, 300, 5000)
    found = common.replicate(intervals, count, args)
    print(f"{count:,} samples of 4,000 markets: median interval, and coverage of the set's ends")
    for ends, (name, truth) in zip(found.swapaxes(0, 1), SETS.items(), strict=True):
        covered = ((ends[:, :1] <= truth) & (truth <= ends[:, 1:])).mean(axis=0)
        print(name, np.nanmedian(ends, axis=0).round(3), MEDIANS[name], (100 * covered).round(1))


def airline(args):
    if args.quick:
        return
    warnings.simplefilter("ignore", mi.MomineqWarning)
    results = airline_game().fit("kms", n_draws=10_001, rng=0, n_jobs=args.jobs)
    print("\nThe airline game, with 10,001 draws")
    for name, ends in results.conf_int(params=list(AIRLINE)).iterrows():
        print(f"{name:10}", ends.to_numpy().round(3), AIRLINE[name])


if __name__ == "__main__":
    common.run_parts(__doc__, entry_game, airline)
