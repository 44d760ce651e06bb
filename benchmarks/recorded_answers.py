"""Compare seeded answers with recorded ones, to show that a change to the code moves no number.

The tests of the searches allow an end to be 1% short, which is too loose to guard a regrouping.
Here every method answers on ten models, and any difference beyond rounding is listed. Rounding
differs between machines and steers the searches, so record with --record on your own machine before
you start. The recorded answers are not known to be right: that is the tests' job.
"""

import argparse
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
    lower, upper = data["lo"] - line, line - data["hi"]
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
}


def answers(case, method):
    """The numbers of a summary, of an expression's interval and of two tests, and the warnings."""
    model, options = case()
    if method not in ("rcc", "cc", "binomial"):
        options = options | {"n_draws": 1000 if method in ("qlr_mc", "arp") else 300}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        results = model.fit(method, rng=0, **options)
        frame = results.summary_frame()
        numbers, names = frame.to_numpy().ravel().tolist(), results.param_names
        numbers += results.conf_int(0.1, [" + ".join(names[:2])]).iloc[0].tolist()
        for hypothesis in (frame["set_upper"] + 0.05).to_dict(), f"{names[0]} <= 0.9":
            test = results.test(hypothesis)
            numbers += [test.statistic, test.critical_value, test.pvalue]
    return {"numbers": [f"{each:.10g}" for each in numbers], "warnings": len(raised)}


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
    recorded, moved = json.loads(RECORD.read_text()), 0
    for name, new in zip(names, found, strict=True):
        old = recorded[name]
        now, before = (np.array(each["numbers"], dtype=float) for each in (new, old))
        same = np.isclose(now, before, rtol=ROUNDING, atol=ROUNDING, equal_nan=True)
        if not same.all() or new["warnings"] != old["warnings"]:
            moved += 1
            print(f"{name}: {before[~same][:4]} became {now[~same][:4]}", end="; ")
            print(f"{old['warnings']} warnings became {new['warnings']}")
    print(f"{moved} of {len(names)} fits moved ({moved / len(names):.1%}).")


if __name__ == "__main__":
    main()
