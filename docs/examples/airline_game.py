"""Kaido, Molinari and Stoye's airline game, as a moment formula."""

import momineq as mi

TYPES = ["large_market", "oa_presence", "lc_presence"]
BOUNDS = {
    "lc_0": (-8, 2),
    "lc_size": (-2, 3),
    "lc_own": (-2, 10),
    "lc_rival": (-4, 0),
    "oa_0": (-8, 2),
    "oa_size": (-2, 3),
    "oa_own": (-2, 10),
    "oa_rival": (-4, 0),
    "r": (0, 0.85),
}


def airline_game(counts=None):
    """Each type of market bounds the shares of all markets that are of that type and outcome."""
    if counts is None:
        counts = mi.datasets.airline_entry.load_pandas().data
    shares = counts.groupby(TYPES)["markets"].sum() / counts["markets"].sum()
    lines = []
    for (size, oa, lc), q in shares.items():
        kind = f"(large_market == {size}) * (oa_presence == {oa}) * (lc_presence == {lc})"
        u = f"(lc_0 + {size} * lc_size + {lc} * lc_own)"  # the monopoly profits, before the shocks
        v = f"(oa_0 + {size} * oa_size + {oa} * oa_own)"
        neither = f"bvncdf(-{u}, -{v}, r)"
        both = f"bvncdf({u} + lc_rival, {v} + oa_rival, r)"
        possible = f"bvncdf(-{u} - lc_rival, {v}, -r)"  # OA alone is an equilibrium
        certain = (  # and the only one
            f"bvncdf(-{u} - lc_rival, {v} + oa_rival, -r)"
            f" + bvncdf(-{u}, -{v} - oa_rival, r) - {neither}"
        )
        lines += [
            f"E[{kind} * (1 - lc_enters) * (1 - oa_enters)] == {q} * {neither}",
            f"E[{kind} * lc_enters * oa_enters] == {q} * {both}",
            f"{q} * ({certain}) <= E[{kind} * (1 - lc_enters) * oa_enters] <= {q} * {possible}",
        ]
    return mi.MomentInequalityModel.from_formula(
        "\n".join(lines), counts[counts["markets"] > 0], bounds=BOUNDS, freq_weights="markets"
    )
