"""A whole summary against statsmodels' OLS, and how time grows with parameters and moments."""

import warnings

import common
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from designs import ANES, FREE, METHODS, formula

import momineq as mi


def against_ols(args):
    data = mi.datasets.anes_income.load_pandas().data
    data["income_hi"] = data["income_hi"].clip(upper=250)
    data["middle"] = (data["income_lo"] + data["income_hi"]) / 2
    for method, target in zip(METHODS, (10, 100, 100, 500, 100), strict=True):
        ours, theirs = common.race(
            lambda method=method: str(
                formula(ANES, data).fit(method, rng=0, progress=False).summary()
            ),
            lambda: str(smf.ols("middle ~ college + young + senior", data).fit().summary()),
            (1, 5),
        )
        common.report(f"ANES summary by {method}, against OLS", ours, theirs, target, faster=False)


def growth(title, models, name):
    warnings.simplefilter("ignore", mi.MomineqWarning)  # about many parameters, which is the point
    print(
        f"\nSeconds for one interval, by {title}\n{'':8}"
        + "".join(f"{each:>10}" for each in METHODS)
    )
    for size, model in models.items():
        times = [
            common.seconds(
                lambda m=method, model=model: model.fit(m, rng=0, progress=False).conf_set(name), 1
            )[0]
            for method in METHODS
        ]
        print(f"{size:8}" + "".join(f"{each:10.2f}" for each in times), flush=True)


def parameters(args):
    """A bracketed outcome on binary regressors, with 4,000 rows."""
    rng, models = np.random.default_rng(0), {}
    for size in (2, 5, 10, 20):
        x = pd.DataFrame(rng.integers(0, 2, (4000, size - 1))).add_prefix("x")
        low = np.floor(x.sum(axis=1) + rng.normal(size=4000))
        models[size] = formula(
            "interval(lo, hi) ~ " + " + ".join(x),
            x.assign(lo=low, hi=low + 1),
            estimand="conditional_mean",
        )
    growth("the number of parameters", models, "x0")


def moments(args):
    """Two parameters inside a polygon with a side for each moment, with 4,000 rows."""
    rng, models = np.random.default_rng(0), {}
    for size in (8, 32, 128):
        angles = np.linspace(0, 2 * np.pi, size, endpoint=False)
        models[size] = mi.MomentInequalityModel(
            lambda t, x, angles=angles: x + t[0] * np.cos(angles) + t[1] * np.sin(angles),
            rng.normal(-0.2, 1, (4000, size)),
            bounds={"a": FREE, "b": FREE},
            relation="<=",
            linear=True,
        )
    growth("the number of moments", models, "a")


if __name__ == "__main__":
    common.run_parts(__doc__, against_ols, parameters, moments)
