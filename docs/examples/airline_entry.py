"""The airline entry game of Chen, Christensen and Tamer, section 3.2.1.

Other airlines (OA) and low-cost carriers (LC) each enter a market if their profit is positive.
Where either could be the monopolist, OA is with probability s.
"""

import numpy as np
from scipy import special

import momineq as mi


def both_below(x, y, rho):
    """P(X <= x, Y <= y) for standard normals with a correlation from 0 to 1, by Owen's T."""
    x = np.where(x == 0, 1e-100, x)
    y = np.where(y == 0, 1e-100, y)
    root = np.sqrt(np.maximum(1 - rho**2, 1e-24))
    wedges = special.owens_t(x, (y / x - rho) / root) + special.owens_t(y, (x / y - rho) / root)
    return (special.ndtr(x) + special.ndtr(y) - (x * y < 0)) / 2 - wedges


def loglike(theta, data):
    """Points by rows. The rows come in fours: both enter, only OA, only LC, neither."""
    size, oa_presence, lc_presence = data[::4, :3].T
    delta_oa, delta_lc, oa_0, oa_size, oa_own, lc_0, lc_size, lc_own, rho = theta.T[:9, :, None]
    oa = oa_0 + oa_size * size + oa_own * oa_presence  # monopoly profits, before the shocks
    lc = lc_0 + lc_size * size + lc_own * lc_presence
    each = both_below(oa, lc, rho)  # each would profit alone
    both = both_below(oa + delta_oa, lc + delta_lc, rho)
    oa_stays = both_below(oa + delta_oa, lc, rho)
    lc_stays = both_below(oa, lc + delta_lc, rho)
    either = each - oa_stays - lc_stays + both  # two equilibria
    s = theta[:, 9:]
    only_oa = special.ndtr(oa) - lc_stays - (1 - s) * either
    only_lc = special.ndtr(lc) - oa_stays - s * either
    neither = 1 - special.ndtr(oa) - special.ndtr(lc) + each
    chances = np.stack([both, only_oa, only_lc, neither], axis=2).reshape(len(theta), -1)
    return np.log(np.maximum(chances, 1e-15))


def airline_model(selection=("s",)):
    data = mi.datasets.airline_entry.load_pandas().data
    profits = [
        f"{firm} {term}" for firm in ("OA", "LC") for term in ("constant", "size", "presence")
    ]
    bounds = {
        **dict.fromkeys(["Delta OA", "Delta LC"], (-2, 0)),
        **dict.fromkeys(profits, (-1, 2)),
        **dict.fromkeys(["rho", *selection], (0, 1)),
    }
    return mi.LikelihoodModel(
        loglike, data.to_numpy(), bounds=bounds, weights=data["markets"], vectorized=True
    )


# One probability for each type of market, named by its size, OA's presence and LC's presence.
EIGHT = [f"s{kind:03b}" for kind in range(8)]

if __name__ == "__main__":
    print(airline_model().fit(method="qlr_mc", n_draws=2000, rng=0).summary())
    print(
        airline_model(EIGHT)
        .fit(method="qlr_mc", procedure=3)
        .conf_int(params=["Delta OA", "rho", "s110"])
    )
