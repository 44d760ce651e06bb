"""The sampler against the same algorithm with a loop over the particles."""

import common
import numpy as np
from designs import missing_data_loglike

from momineq.numerics.sampling import smc


def log_posterior(points):
    """The missing-data example with a flat prior, for any number of particles."""
    with np.errstate(invalid="ignore", divide="ignore"):
        value = missing_data_loglike(points, None) @ [410, 395, 195]
    inside = ((points > 0) & (points < 1)).all(axis=1) & np.isfinite(value)
    return np.column_stack(
        [np.where(inside, 0.0, -np.inf), *[np.where(inside, value, -np.inf)] * 2]
    )


def sampler():
    start = np.random.default_rng(0).random((40_000, 3))
    start = start[np.isfinite(log_posterior(start)[:, 0])][:10_000]

    def run(densities):
        return smc.sample(densities, start.copy(), np.random.default_rng(1))

    ours, together = common.seconds(lambda: run(lambda x, _: log_posterior(x)))
    # Only the density is looped; the proposals and the bookkeeping stay vectorised.
    theirs, looped = common.seconds(
        lambda: run(lambda x, _: np.vstack([log_posterior(each[None]) for each in x])), 1
    )
    np.testing.assert_allclose(together.x, looped.x, atol=1e-6)
    common.report(
        "The sampler, 10,000 particles, missing-data example, against a loop over particles",
        ours,
        theirs,
        50,
    )


if __name__ == "__main__":
    common.machine()
    sampler()
