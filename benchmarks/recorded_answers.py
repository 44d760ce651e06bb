"""Compare seeded answers with recorded ones, to show that a change to the code moves no number.

The tests of the searches allow an end to be 1% short, which is too loose to guard a regrouping.
Here the methods answer on models of every kind, and any difference beyond rounding is listed, as is
any change in the text of a note or a warning. Rounding differs between machines and steers the
searches, so record with --record on your own machine before you start. The recorded answers are not
known to be right: that is the tests' job.
"""

import argparse
import difflib
import json
import warnings
from pathlib import Path

import common
import designs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import momineq as mi

RECORD = Path(__file__).with_suffix(".json")
ROUNDING = 1e-7
EVERY = ["rcc", "mr", "rsw", "qlr_mc", "numboot", "kms", "arp", "spur", "cc", "cck", "gms"]
EVERY += ["subsampling"]
formula = mi.MomentInequalityModel.from_formula


def anes():
    data = mi.datasets.anes_income.load_pandas().data.clip(upper=250)
    return formula("interval(income_lo, income_hi) ~ college + young", data), {}


def instrumented():
    data = pd.read_csv(common.ROOT / "tests" / "data" / "shares.csv")
    return formula("interval(lo, hi) ~ x | ze", data), {}


def best_linear():
    model = formula("interval(lo, hi) ~ d + x", designs.brackets(), estimand="best_linear")
    return model, designs.clusters("g")


def median():
    return formula("interval(lo, hi) ~ d", designs.brackets(), quantile=0.5), {}


def nonlinear():
    text = "E[lo] <= a * b <= E[hi]; E[d] == a**2"
    return formula(text, designs.brackets(), bounds={"a": (0.1, 2), "b": (0, 9)}), {}


def misfit():
    return designs.bounded_mean_model(designs.bounded_mean(gap=-0.2)), {}


def recentred():
    text = "E[hi] - 0.9 <= a + b <= E[lo]; E[x] <= a - b <= E[x] + 1"
    bounds = dict.fromkeys("ab", (-9, 9))
    return formula(text, designs.brackets(), bounds=bounds), {"recenter": True}


def _moments(theta, data):
    line = theta[0] + np.exp(theta[1]) * data["d"]
    lower = data["lo"] - line
    upper = line - data["hi"]
    return np.column_stack([lower, upper, lower * data["d"], upper * data["d"]])


def function():
    data = {name: column.to_numpy() for name, column in designs.brackets(200).items()}
    bounds = {"a": (-3, 4), "b": (-2, 2)}
    model = mi.MomentInequalityModel(_moments, data, bounds=bounds, relation="<=")
    return model, {"max_calls": 6000}


def estimates():
    model = mi.MomentInequalityModel.from_estimates(
        "after - before <= effect <= after",
        {"before": 0.1, "after": 0.4},
        [[0.01, 0.002], [0.002, 0.02]],
        bounds={"effect": (-9, 9)},
        nobs=500,
    )
    return model, {}


def likelihood():
    return designs.missing_data_model([400, 420, 180]), {}


def trial():
    """An experiment in villages, with a skewed outcome, attrition and an instrument."""
    rng = np.random.default_rng(0)
    nobs = 600
    village = rng.integers(0, 40, nobs)
    z = rng.integers(0, 3, nobs)
    treated = 1 * (rng.random(nobs) < 0.3 + 0.2 * z)
    y = rng.lognormal(0.3 * treated + 0.3 * rng.normal(size=40)[village], 0.6)
    columns = {"village": village, "stratum": village % 4, "year": rng.integers(0, 35, nobs)}
    columns |= {"z": z, "treated": treated, "y": y, "high": 1 * (y > 2.5)}
    columns |= {"seen": np.where(rng.random(nobs) < 0.7 + 0.15 * treated, y, np.nan)}
    columns |= {"lo": np.floor(y), "hi": np.floor(y) + 1, "weight": rng.uniform(0.5, 2, nobs)}
    return pd.DataFrame(columns)


def lee():
    return mi.LeeBounds.from_formula("seen ~ treated", trial()), {}


def lee_in_villages():
    model = mi.LeeBounds.from_formula("seen ~ treated", trial(), cells="z", weights="weight")
    return model, designs.clusters("village")


def manski():
    assumed = {"support": (0, 1), "instrument": "mean"}
    return mi.ManskiBounds.from_formula("high ~ treated | z", trial(), **assumed), {}


def imperfect_iv():
    model = mi.ImperfectIV.from_formula("y ~ treated | z", trial(), direct_effect=(-0.05, 0.05))
    return model, designs.clusters("village")


def skewed_mean(**options):
    return formula("E[lo] <= mu <= E[hi]", trial(), bounds={"mu": (0, 9)}, **options)


def time_series():
    return skewed_mean(), {"cov_type": "HAC"}


def survey():
    return skewed_mean(weights="weight"), designs.survey(strata="stratum", psu="village")


def two_way():
    return skewed_mean(), designs.clusters(["village", "year"])


def cells_in_villages():
    model = formula("interval(lo, hi) ~ treated", trial(), estimand="conditional_mean")
    return model, designs.clusters("village")


def skewed_best_linear():
    return formula("interval(lo, hi) ~ treated + z", trial(), estimand="best_linear"), {}


def first_stage():
    data = trial()
    scores = (data[["treated"]] - data["treated"].mean()) / len(data)
    stage = {"estimates": {"p": data["treated"].mean()}, "scores": scores.to_numpy()}
    text = "E[lo * treated] / p <= mu <= E[hi * treated] / p"
    return formula(text, data, bounds={"mu": (0, 9)}, first_stage=stage), {}


def unseen_outcome():
    data = trial().eval("high = high * (z > 0)")
    return formula("E[high | z] <= p", data, bounds={"p": (0, 1)}), {}


def unseen_with_indicators():
    data = trial().eval("high = high * (z > 0)")
    text = "; ".join(f"E[(high - p) * (z == {z})] <= 0" for z in range(3))
    return formula(text, data, bounds={"p": (0, 1)}), {}


def unseen_category():
    text = "E[z == 0] == a; E[z == 1] == b; E[z == 2] + c == 1 - a - b"
    return formula(text, trial(), bounds=dict.fromkeys("abc", (0, 1))), {}


def anes_as_published():
    return anes()[0], {"as_published": True}


def indicators_as_published():
    return unseen_with_indicators()[0], {"as_published": True}


def event_study():
    """It has no `fit`, so `event_study_answers` asks the questions."""


FIVE = EVERY[:5]
CASES = {
    anes: EVERY,
    instrumented: [name for name in EVERY if name != "arp"],
    best_linear: EVERY,
    median: ["binomial", "rcc", "mr", "rsw"],
    nonlinear: [name for name in EVERY if name != "arp"],
    misfit: EVERY,
    recentred: EVERY,
    function: ["rcc", "mr", "rsw", "numboot"],
    estimates: EVERY[:-1],
    likelihood: ["qlr_mc"],
    lee: FIVE,
    lee_in_villages: FIVE,
    manski: FIVE,
    imperfect_iv: FIVE,
    time_series: FIVE,
    survey: FIVE,
    two_way: FIVE,
    cells_in_villages: FIVE,
    skewed_best_linear: FIVE,
    first_stage: FIVE,
    unseen_outcome: FIVE,
    unseen_with_indicators: FIVE,
    unseen_category: ["rcc", "mr"],
    anes_as_published: FIVE,
    indicators_as_published: FIVE,
    event_study: ["arp", "rcc", "fixed_length"],
}


def model_answers(case, method):
    """The numbers of a summary, of an expression's interval and of two tests, and the notes."""
    model, options = case()
    if method not in ("rcc", "cc", "binomial"):
        options = options | {"n_draws": 1000 if method in ("qlr_mc", "arp") else 300}
    results = model.fit(method, rng=0, **options)
    frame = results.summary_frame()
    names = results.param_names
    numbers = frame.to_numpy().ravel().tolist()
    numbers += (
        results.conf_int(0.1, [" + ".join(f"`{each}`" for each in names[:2])]).iloc[0].tolist()
    )
    for hypothesis in (frame["set_upper"] + 0.05).clip(upper=1e3).to_dict(), f"`{names[0]}` <= 0.9":
        test = results.test(hypothesis)
        numbers += [test.statistic, test.critical_value, test.pvalue]
    return numbers, list(results.notes)


def event_study_answers(method):
    """The intervals of an event study whose covariance has few degrees of freedom."""
    estimates = pd.Series([0.02, -0.03, 0.2, 0.25], index=[-3, -2, 0, 1])
    restriction = "smoothness" if method == "fixed_length" else "relative"
    results = mi.event_study_bounds(
        estimates, 1e-3 * (np.eye(4) + 1), df=20, restriction=restriction, method=method, rng=0
    )
    return results.conf_int().to_numpy().ravel().tolist(), str(results.summary()).splitlines()


def answers(case, method):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        if case is event_study:
            numbers, notes = event_study_answers(method)
        else:
            numbers, notes = model_answers(case, method)
    texts = notes + [f"Warning: {each.message}" for each in raised]
    return {"numbers": [f"{each:.10g}" for each in numbers], "texts": texts}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true", help="replace the recorded answers")
    parser.add_argument("--quick", action="store_true", help="the default method alone")
    args = parser.parse_args()
    common.machine()
    jobs = [(case, method) for case, methods in CASES.items() for method in methods]
    jobs = [job for job in jobs if job[1] == "rcc"][:3] if args.quick else jobs
    found = Parallel(1 if args.quick else -1)(delayed(answers)(*job) for job in jobs)
    names = [f"{case.__name__}, {method}" for case, method in jobs]
    if args.record:
        lines = (f" {json.dumps(n)}: {json.dumps(f)}" for n, f in zip(names, found, strict=True))
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    recorded = json.loads(RECORD.read_text())
    moved = 0
    for name, new in zip(names, found, strict=True):
        old = recorded[name]
        now, before = (np.array(each["numbers"], dtype=float) for each in (new, old))
        same = np.isclose(now, before, rtol=ROUNDING, atol=ROUNDING, equal_nan=True)
        if not same.all() or new["texts"] != old["texts"]:
            moved += 1
            print(f"{name}: {before[~same][:4]} became {now[~same][:4]}")
            for line in difflib.ndiff(old["texts"], new["texts"]):
                if line[0] in "+-":
                    print(f"    {line}")
    print(f"{moved} of {len(names)} fits moved ({moved / len(names):.1%}).")


if __name__ == "__main__":
    main()
