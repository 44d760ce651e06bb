"""Points, seconds and the share of time inside the model, for whole summaries of nonlinear models.

The times are compared with an earlier release's in the same run. Where that release is slow, it is
timed on one interval, and that is multiplied by their number. --quick leaves the release out.
"""

import time
import warnings
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import common
import common_jobs as jobs
import numpy as np
from common_release import RELEASE, has_release, in_release
from designs import METHODS, formula

import momineq as mi
from momineq.formula.moments.program import Stacked
from momineq.inference.linear_form import LinearForm


class Job(NamedTuple):
    model: str
    seed: int
    methods: tuple
    most_points: float
    speed_up: float
    is_slow: bool = True
    procedure: int | None = None


JOBS = [
    Job("bcs", 0, METHODS, 25_000, 5, is_slow=False),
    Job("airline", 1, METHODS, 60_000, 15),
    Job("exporters", 0, METHODS, 600, 20),
    Job("game", 0, ("rcc", "mr", "rsw", "numboot"), 4_000, 25),
    Job("likelihood", 0, ("qlr_mc",), 2_500, 10, is_slow=False, procedure=3),
    Job("likelihood", 0, ("qlr_mc",), np.inf, 10, procedure=2),
]


class Meter:
    """Counts the points at which a model is evaluated, and the time that takes."""

    def __init__(self):
        self.restart()

    def restart(self):
        self.points = 0
        self.inside = 0.0
        self._seen = set()

    def of_function(self, function):
        def metered(theta, *rest):
            # A simulated point takes a call for each batch of draws.
            self.points += theta.tobytes() not in self._seen
            self._seen.add(theta.tobytes())
            return self._timed(function, theta, *rest)

        if function.__code__.co_argcount == 3:
            return lambda theta, data, shocks: metered(theta, data, shocks)
        return lambda theta, data: metered(theta, data)

    def of_formulas(self):
        evaluate = Stacked.__call__

        def metered(stacked, points):
            self.points += len(points) * (not self._seen)  # a function's model has no formula
            return self._timed(evaluate, stacked, points)

        return patch.object(Stacked, "__call__", metered)

    def _timed(self, function, *args):
        start = time.process_time()
        result = function(*args)
        self.inside += time.process_time() - start
        return result


def measure(name, seed, method, procedure, is_scaled=False):
    """The points, the seconds, and the seconds inside the model."""
    meter = Meter()
    with meter.of_formulas(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = getattr(jobs, name)(seed, meter.of_function)
        meter.restart()
        start = time.process_time()
        results = model.fit(method, rng=0, **({"procedure": procedure} if procedure else {}))
        names = list(results.param_names)
        if is_scaled:
            results.conf_int(params=names[1])
        elif procedure == 3:
            results.conf_int()
        else:
            results.summary()
        costs = np.array([meter.points, time.process_time() - start, meter.inside])
    return costs * len(names) if is_scaled else costs


def verdict(is_met):
    return "" if is_met else " MISSED"


def summaries(args):
    is_compared = not args.quick and has_release()
    measure("bcs", 1, "rcc", None)  # imports are no part of a summary's time
    for job in JOBS:
        for method in job.methods:
            label = f"{job.model} {method}" + (f" procedure {job.procedure}" * bool(job.procedure))
            if args.match not in label:
                continue
            asked = job.model, job.seed, method, job.procedure
            points, seconds, inside = common.seconds(lambda asked=asked: measure(*asked), 1)[1]
            line = f"{label:30}{points:9,.0f} points{verdict(points <= job.most_points):7}"
            line += f"{seconds:7.2f} s, {inside / seconds:4.0%} inside the model"
            if is_compared:
                their_points, their_seconds, _ = in_release(
                    "speed_nonlinear.measure", *asked, job.is_slow
                )
                ratio = their_seconds / seconds
                line += f" | {RELEASE}: {their_points:,.0f} points, {their_seconds:.1f} s"
                line += f", {ratio:.1f} times{verdict(ratio >= job.speed_up)}"
            print(line, flush=True)


def linear_models(args):
    """Time the linear searches against the general ones, which would otherwise replace them."""
    data = mi.datasets.anes_income.load_pandas().data.clip(upper=250)
    model = formula("interval(income_lo, income_hi) ~ college + young + senior", data)
    for method in METHODS:
        intervals = partial(linear_intervals, model, method)
        fast, _ = common.seconds(intervals)
        with patch.object(LinearForm, "of", lambda _: None):
            general, _ = common.seconds(intervals, 2)
        print(f"{method:8} the general search takes {general / fast:.1f} times as long")


def linear_intervals(model, method):
    return model.fit(method, rng=0).conf_int()


if __name__ == "__main__":
    common.run_parts(__doc__, summaries, linear_models)
