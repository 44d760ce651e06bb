"""Running pieces of work: on one thread each, in other processes if asked, with a progress bar."""

from __future__ import annotations

import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..exceptions import SolverError
from ..numerics.base import NumericalFailure
from . import checks
from .progress import progress_bar


@cache
def _controller() -> ThreadpoolController:
    """Give the object that limits the threads of the numerical libraries. It is made once."""
    # Freeing one large block stops glibc from returning each temporary array to the system, which
    # otherwise doubles the time of a bootstrap. The block is never touched, so it costs nothing.
    np.empty(30_000_000, dtype=np.uint8)
    import scipy.special  # noqa: F401  (it loads SciPy's own BLAS, which must be limited too)

    return ThreadpoolController()


def call(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function on one thread, so that rounding is the same however the work is shared.

    A numerical failure inside the package is raised as `SolverError`.
    """
    try:
        with _controller().limit(limits=1):
            return function(*args)
    except np.linalg.LinAlgError as error:
        if any("Raised by the" in note for note in getattr(error, "__notes__", ())):
            raise  # the user's own
        raise SolverError(
            f"No answer can be given, because a matrix routine failed: {error}."
        ) from error
    except NumericalFailure as failure:
        raise SolverError(
            f"No answer can be given, because {failure}. Look for moments that are "
            "nearly, but not exactly, copies of each other."
        ) from failure


@dataclass
class Workers:
    """How the user wants work to be run."""

    n_jobs: int = 1
    progress: bool | str = "auto"
    _sent: tuple[Any, Any, Any] | None = None  # a Dask client, what it was sent, and its future

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sent": None}

    @classmethod
    def read(cls, n_jobs: Any, progress: Any) -> Workers:
        """Check the user's arguments."""
        return cls(checks.jobs(n_jobs), checks.choice("progress", progress, ("auto", True, False)))

    def run(
        self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any], title: str
    ) -> Iterator[Any]:
        """Yield ``function(shared, task)`` for each task, in order, as each is finished."""
        with progress_bar(len(tasks), title, self.progress) as bar:
            client = _dask_client()
            if len(tasks) < 2 or (self.n_jobs == 1 and client is None):
                answers: Iterator[Any] = (call(function, shared, task) for task in tasks)
            elif client is not None:
                # joblib would run the tasks here whenever the cluster has just one thread.
                sent = self._send(client, shared)
                jobs = (partial(_on_worker, function, task) for task in tasks)
                futures = [client.submit(job, sent, pure=False) for job in jobs]
                answers = (future.result() for future in futures)
            else:
                answers = _by_joblib(function, shared, tasks, self.n_jobs)
            for answer in answers:
                bar.finish_one()
                yield answer

    def _send(self, client: Any, shared: Any) -> Any:
        """Put what all tasks share on a cluster, once.

        It goes as a task and is not scattered, so the scheduler can replace it if a worker dies.
        """
        if self._sent is None or self._sent[0] is not client or self._sent[1] is not shared:
            from distributed.protocol.pickle import dumps

            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # which is the intent
                self._sent = client, shared, client.submit(pickle.loads, dumps(shared), pure=False)
        return self._sent[2]


def _by_joblib(
    function: Callable[..., Any], shared: Any, tasks: Sequence[Any], n_jobs: int
) -> Iterator[Any]:
    """Run the tasks on joblib's active backend. One that cannot stream gives all at once."""
    from joblib import Parallel, delayed, parallel

    streams = parallel.get_active_backend()[0].supports_return_generator
    run = Parallel(n_jobs, return_as="generator" if streams else "list")
    return iter(run(delayed(call)(function, shared, task) for task in tasks))


def _dask_client() -> Any:
    """Give the client of joblib's Dask backend, unless this is already one of its tasks."""
    if (joblib := sys.modules.get("joblib.parallel")) is None:  # so no backend was chosen
        return None
    backend = joblib.get_active_backend()[0]
    if backend.nesting_level or (client := getattr(backend, "client", None)) is None:
        return None
    from distributed import get_worker

    try:
        get_worker()  # a task that waited for other tasks could leave them no thread
    except ValueError:
        return client
    return None


def _on_worker(function: Callable[..., Any], task: Any, shared: Any) -> Any:
    """Run one task on Dask, which passes the shared object as the last argument."""
    return call(function, shared, task)
