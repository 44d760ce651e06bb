"""A Dask cluster gives the serial numbers, gets the data once, and survives a worker's death."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from designs import FREE, METHODS, brackets, formula, grid, quick_fit
from distributed import Client, LocalCluster
from joblib import Parallel, delayed, parallel_config
from pandas.testing import assert_frame_equal

import momineq as mi

POINTS = grid(a=np.linspace(-1, 1, 120), b=np.linspace(1, 3, 100))


LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        yield client


class Watched:
    """Data that records each time it is packed to be sent, and each worker that uses it."""

    def __init__(self, folder, fatal=False):
        self.values = brackets(50)[["x", "y"]].to_numpy()
        self.folder = folder
        self.fatal = fatal
        self.home = os.getpid()
        self.packed = []
        self.waits = 0 if fatal else 20

    def __deepcopy__(self, _):
        return self

    def __getstate__(self):
        self.packed.append(1)
        return {**vars(self), "packed": []}


def watched_moments(theta, data):
    if os.getpid() != data.home:
        Path(data.folder, f"worker {os.getpid()}").touch()
        # Dask keeps quick tasks on one worker, so the first ones are slow until another has some.
        if data.waits and len(list(Path(data.folder).glob("worker *"))) < 2:
            data.waits -= 1
            time.sleep(0.3)
        if data.fatal and theta[0, 0] > 0 and not Path(data.folder, "died").exists():
            Path(data.folder, "died").touch()
            os._exit(1)
    return data.values - theta[:, None]


def watched_model(data):
    return mi.MomentInequalityModel(
        watched_moments, data, bounds={"a": FREE, "b": FREE}, relation="==", vectorized=True
    )


@pytest.mark.parametrize("method", METHODS)
def test_summaries_are_equal(client, method):
    model = formula("interval(lo, hi) ~ d", brackets())
    with parallel_config(backend="dask"):
        found = quick_fit(model, method).summary_frame()
    assert_frame_equal(found, quick_fit(model, method).summary_frame(), check_exact=True)


def event_study(**options):
    estimates = {-3: 0.1, -2: -0.1, 0: 0.8, 1: 0.9}
    cov = 0.01 * (np.eye(4) + 0.3)
    return mi.event_study_bounds(estimates, cov, pre=[-3, -2], post=[0, 1], rng=0, **options)


def test_event_studies_are_equal(client):
    with parallel_config(backend="dask"):
        found = event_study().conf_int()
    assert_frame_equal(found, event_study().conf_int(), check_exact=True)
    assert_frame_equal(found, event_study(n_jobs=2).conf_int(), check_exact=True)


NEWER = {
    "kms": lambda: quick_fit(formula("interval(lo, hi) ~ d", brackets()), "kms"),
    "arp": lambda: quick_fit(formula("interval(lo, hi) ~ d", brackets()), "arp"),
    "spur": lambda: quick_fit(formula("interval(lo, hi) ~ d", brackets()), "spur"),
    "binomial": lambda: formula("interval(lo, hi) ~ d", brackets(), quantile=0.5).fit(),
    "best linear": lambda: formula("interval(lo, hi) ~ x", brackets(), absorb="g").fit(),
}


@pytest.mark.parametrize("name", NEWER)
def test_other_methods_and_models_are_equal(client, name):
    with parallel_config(backend="dask"):
        found = NEWER[name]().summary_frame()
    assert_frame_equal(found, NEWER[name]().summary_frame(), check_exact=True)


def test_grid_points_are_spread_and_the_data_is_sent_once(client, tmp_path):
    data = Watched(tmp_path)
    results = quick_fit(watched_model(data), "mr")
    data.packed.clear()
    with parallel_config(backend="dask"):
        found = results.test_points(POINTS)
        results.conf_int()
    assert len(data.packed) == 1
    assert len(list(tmp_path.glob("worker *"))) == 2
    assert_frame_equal(found, results.test_points(POINTS), check_exact=True)


def replication(seed):
    return formula("interval(lo, hi) ~ d", brackets(seed=seed)).fit().conf_int()


def test_replications_are_equal(client):
    with parallel_config(backend="dask"):
        found = Parallel(-1)(delayed(replication)(seed) for seed in range(4))
    for seed, each in enumerate(found):
        assert_frame_equal(each, replication(seed), check_exact=True)


def test_a_worker_dies_midway(client, tmp_path):
    results = quick_fit(watched_model(Watched(tmp_path, fatal=True)), "mr")
    with parallel_config(backend="dask"):
        found = results.test_points(POINTS)
        later = results.conf_int()
    assert (tmp_path / "died").exists()
    assert_frame_equal(later, quick_fit(results.model, "mr").conf_int(), check_exact=True)
    assert_frame_equal(found, results.test_points(POINTS), check_exact=True)


def test_a_cluster_with_one_thread(client):
    client.retire_workers(list(client.nthreads())[1:])
    assert sum(client.nthreads().values()) == 1
    with parallel_config(backend="dask"):
        found = replication(0)
    assert_frame_equal(found, replication(0), check_exact=True)
