"""A model of unseen types of people, in a trial in which not everyone complies.

`ManskiBounds` gives the average effect in one line. With the types written out, any other sum of
their shares can be bounded too, and any type can be ruled out.
"""

from itertools import product

import numpy as np
import pandas as pd

import momineq as mi

formula = mi.MomentInequalityModel.from_formula


def trial(nobs=2000, one_sided=False, seed=0):
    """z is the assignment, x the treatment taken, and y a binary outcome."""
    rng = np.random.default_rng(seed)
    z = rng.integers(0, 2, nobs)
    u = rng.normal(size=nobs)
    x = z * (u > -0.8) if one_sided else 1 * (2 * z - 1 + u > 0)
    return pd.DataFrame(
        {"z": z, "x": x, "y": 1 * (0.7 * x + 0.5 * u + rng.normal(size=nobs) > 0.3)}
    )


def balke_pearl(data, given=True):
    """Balke and Pearl: z is random, and each person is of one type: x(0), x(1), y(0), y(1)."""
    types = {"q{}{}{}{}".format(*each): each for each in product((0, 1), repeat=4)}

    def share(z, x, y):
        return " + ".join(q for q, each in types.items() if each[z] == x and each[2 + x] == y)

    rows = [
        f"E[(x == {x}) * (y == {y}) | z] == (1 - z) * ({share(0, x, y)}) + z * ({share(1, x, y)})"
        for x, y in product((0, 1), repeat=2)
    ]
    if not given:  # the same restrictions, with indicators in place of conditioning
        rows = [
            f"E[(z == {z}) * ((x == {x}) * (y == {y}) - ({share(z, x, y)}))] == 0"
            for z, x, y in product((0, 1), repeat=3)
        ]
    rows.append("ate == " + " + ".join(f"({t[3] - t[2]}) * {q}" for q, t in types.items()))
    bounds = {"ate": (-1, 1)} | dict.fromkeys(types, (0, 1))
    return formula("\n".join(rows), data, bounds=bounds, constraints=[" + ".join(types) + " == 1"])


if __name__ == "__main__":
    results = balke_pearl(trial()).fit()
    print(results.summary(params=["ate"]))
    print(results.conf_int(params=["q0100 + q0101 + q0110 + q0111"]))  # the share who comply
