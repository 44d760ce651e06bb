"""Three bounds on an average treatment effect, in a trial in which not everyone complies."""

from itertools import product

import numpy as np
import pandas as pd

import momineq as mi

formula = mi.MomentInequalityModel.from_formula


def trial(nobs=2000, one_sided=False, seed=0):
    """z is the assignment, x the treatment taken, and y a binary outcome."""
    rng = np.random.default_rng(seed)
    z, u = rng.integers(0, 2, nobs), rng.normal(size=nobs)
    x = z * (u > -0.8) if one_sided else 1 * (2 * z - 1 + u > 0)
    return pd.DataFrame(
        {"z": z, "x": x, "y": 1 * (0.7 * x + 0.5 * u + rng.normal(size=nobs) > 0.3)}
    )


def worst_case(data):
    """Manski: an outcome that is not seen may be 0 or 1."""
    text = """E[y * x] <= m1 <= E[y * x + 1 - x]
              E[y * (1 - x)] <= m0 <= E[y * (1 - x) + x]
              ate == m1 - m0"""
    return formula(text, data, bounds={"ate": (-1, 1), "m0": (0, 1), "m1": (0, 1)})


def monotone_instrument(data):
    """Manski and Pepper: each mean outcome, treated or not, is no lower where z is 1."""
    share = data["z"].mean()  # taken as fixed by the design
    text = f"""m1 = m10 * (1 - z) + m11 * z
               m0 = m00 * (1 - z) + m01 * z
               E[y * x | z] <= m1 <= E[y * x + 1 - x | z]
               E[y * (1 - x) | z] <= m0 <= E[y * (1 - x) + x | z]
               ate == {1 - share} * (m10 - m00) + {share} * (m11 - m01)"""
    bounds = {"ate": (-1, 1)} | dict.fromkeys(["m00", "m01", "m10", "m11"], (0, 1))
    return formula(text, data, bounds=bounds, constraints=["m00 <= m01", "m10 <= m11"])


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
    for model in (worst_case, monotone_instrument, balke_pearl):
        # With sixteen types, the refinement of rcc has too many vertices to list.
        results = model(trial()).fit("cc" if model is balke_pearl else "rcc")
        ends = [*results.identified_set.loc["ate"], *results.conf_int(params="ate").loc["ate"]]
        print("{:20} set [{:.3f}, {:.3f}]  interval [{:.3f}, {:.3f}]".format(model.__name__, *ends))
