"""An array has no labels, so it is taken in the rows' order, whatever the frame's index."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import momineq as mi

Model = mi.MomentInequalityModel
N = 240
RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "z": RNG.normal(size=N),
        "d": RNG.integers(2, size=N),
        "g": RNG.integers(24, size=N),
        "h": RNG.integers(20, size=N),
        "c": RNG.integers(2, size=N),
        "w": RNG.uniform(0.5, 2, N),
        "f": RNG.integers(1, 4, N),
    }
)
ROWS["y"] = ROWS.eval("x + d + c + w + f + g / 10") + RNG.normal(size=N)
ROWS["x"] += ROWS.z
ROWS["share"] = ROWS.y.rank() / N
ROWS["seen"] = ROWS.y.mask(RNG.random(N) < 0.3 - 0.15 * ROWS.d)
ROWS.loc[[3, 50], "z"] = np.nan
SHUFFLED = ROWS.sample(frac=1, random_state=0)
ARRAYS = {name: column.to_numpy() for name, column in SHUFFLED.items()}
REPLICATES = ARRAYS["w"][:, None] * RNG.exponential(size=(N, 30))
SCORES = (ARRAYS["x"] - ARRAYS["x"].mean()) / N
BOUNDS = {"mu": (-99, 99)}


def two_sided(theta, data, first_stage={"p": 0}):  # noqa: B006
    y = data["y"] + first_stage["p"]
    return np.column_stack([y - theta[0], theta[0] - y - 1])


MODELS = {
    "function": lambda data, **given: Model(
        two_sided, data, bounds=BOUNDS, relation="<=", linear=True, **given
    ),
    "moments": lambda data, **given: Model.from_formula(
        "E[y] + p <= mu <= E[y] + p + 1" if "first_stage" in given else "E[y] <= mu <= E[y] + 1",
        data, bounds=BOUNDS, **given,
    ),
    "cells": lambda data, **given: Model.from_formula(
        "interval(y, y + 3) ~ d", data, estimand="conditional_mean", **given
    ),
    "best_linear": lambda data, **given: Model.from_formula(
        "interval(y, y + 1) ~ z", data, estimand="best_linear", **given
    ),
    "Lee": lambda data, **given: mi.LeeBounds.from_formula("seen ~ d", data, **given),
    "Manski": lambda data, **given: mi.ManskiBounds.from_formula(
        "share ~ d", data, support=(0, 1), **given
    ),
    "IV": lambda data, **given: mi.ImperfectIV.from_formula(
        "y ~ x | z", data, direct_effect=(0, 0.1), **given
    ),
}  # fmt: skip


def staged(scores):
    return {"first_stage": {"estimates": {"p": 0.0}, "scores": scores}}


def covariance(cov_type, **keywords):
    return {"cov_type": cov_type, "cov_kwds": keywords}


# The models that take an argument, the argument, and the arguments of fit.
CASES = {
    "weights": (MODELS, {"weights": ARRAYS["w"]}, {}),
    "weights as a list": (MODELS, {"weights": ARRAYS["w"].tolist()}, {}),
    "freq_weights": (MODELS, {"freq_weights": ARRAYS["f"]}, {}),
    "subset": ([*MODELS][1:], {"subset": ARRAYS["w"] > 0.7}, {}),
    "cells": (["function", "Lee", "Manski"], {"cells": ARRAYS["c"]}, {}),
    "cells of a regression": (["cells"], {"cells": 2 * ARRAYS["c"] + ARRAYS["d"]}, {}),
    "strata": (["Lee"], {"strata": ARRAYS["c"]}, {}),
    "scores": (["function", "moments"], staged(SCORES), {}),
    "scores in a column": (["function", "moments"], staged(SCORES[:, None]), {}),
    "scores in a dict": (["function", "moments"], staged({"p": SCORES}), {}),
    "scores in polars": (["function", "moments"], staged(pl.DataFrame({"p": SCORES})), {}),
    "groups": (MODELS, {}, covariance("cluster", groups=ARRAYS["g"])),
    "two groups": (MODELS, {}, covariance("cluster", groups=np.c_[ARRAYS["g"], ARRAYS["h"]])),
    "a list of groups": (MODELS, {}, covariance("cluster", groups=[ARRAYS["g"], ARRAYS["h"]])),
    "survey": (
        MODELS, {},
        covariance("survey", psu=ARRAYS["g"], strata=ARRAYS["g"] % 2, fpc=ARRAYS["g"] % 2 + 20),
    ),
    "replicates": (
        MODELS, {"weights": ARRAYS["w"]}, covariance("survey", replicates=REPLICATES, scale=1 / 30),
    ),
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_shuffled_frame_gives_the_answer_of_reset_index(case):
    names, arguments, fit_arguments = CASES[case]
    for name in names:
        shuffled, reset = (
            MODELS[name](data, **arguments).fit(**fit_arguments).conf_int()
            for data in (SHUFFLED, SHUFFLED.reset_index(drop=True))
        )
        assert np.isfinite(reset).all(axis=None), name
        assert_allclose(shuffled, reset, rtol=1e-9, err_msg=name)


@pytest.mark.filterwarnings("ignore::momineq.MomineqWarning")
def test_arrays_in_formulas_and_in_the_other_functions():
    outside = ARRAYS["w"]

    def answers(data):
        likelihood = mi.LikelihoodModel(
            lambda theta, rows: -((rows.y.to_numpy() - theta[:, :1]) ** 2) / 2,
            data, bounds=BOUNDS, vectorized=True, weights=outside,
        )  # fmt: skip
        return [
            *Model.from_formula("interval(y, y + 1) ~ outside", data).fit().conf_int()["lower"],
            mi.inequality_test(data[["y", "x"]], relation="<=", weights=outside, rng=0).statistic,
            *mi.stepdown(data[["y", "x"]], relation="<=", weights=outside, rng=0).iloc[:, 1],
            likelihood.fit(n_draws=200, rng=0).llf,
        ]

    assert_allclose(answers(SHUFFLED), answers(SHUFFLED.reset_index(drop=True)), rtol=1e-9)
