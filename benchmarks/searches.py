"""How often an interval misses a value that its own test accepts, in small random models."""

import common
import numpy as np
from designs import METHODS
from small_models import KINDS, TOLERANCE, compare

import momineq as mi


def one(seed):
    """The kinds and sizes repeat every eight seeds, so each meets every method."""
    try:
        return compare(seed, METHODS[seed % len(METHODS)])
    except mi.MomineqError as error:  # which counts as a miss
        print(f"seed {seed}: {error}")
        return np.inf, True


def misses(args):
    count = common.size(args, 2, 1000, 10_000)
    missed, agrees = common.replicate(one, count, args).T
    print(f"{count:,} models. Misses of over {TOLERANCE:.0%}, and wrong identified sets.")
    for k, kind in enumerate(KINDS):
        own = np.arange(count) % len(KINDS) == k
        short = (missed[own] > TOLERANCE).sum()
        wrong = (agrees[own] == 0).sum()
        print(f"{kind:12}{own.sum():6}{short:6}{wrong:6}")
    print(f"Intervals that miss: {np.mean(missed > TOLERANCE):.1%}")
    for seed in np.flatnonzero((missed > TOLERANCE) | (agrees == 0)):
        print(
            f"seed {seed}, {METHODS[seed % len(METHODS)]}: misses {missed[seed]:.1%} of the width"
        )


if __name__ == "__main__":
    common.run_parts(__doc__, misses)
