"""A progress bar, drawn from a second thread so that it also appears during one long task."""

import sys
import threading
import time
from _thread import start_new_thread  # unlike threading.Thread, it does not wait for the start
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

_PATIENCE = 2.0  # seconds of work before an "auto" progress bar appears
_TICK = 0.2  # seconds between two checks of the progress
_HALFWAY = 3_000  # rounds of a search, after which a task is shown as half done
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"  # the bar's layout, for tqdm


class _Bar:
    """The count of finished tasks, and its drawing."""

    def __init__(self, total: int, title: str, patience: float) -> None:
        self._total = total
        self._title = title
        self._due = time.monotonic() + patience
        self._drawing = threading.Lock()
        self.done = 0
        self.rounds = 0
        self.stopped = threading.Event()

    def draw(self) -> None:
        """Show the bar from when it is due until the work stops. It is redrawn when it moves."""
        with self._drawing:
            if self.stopped.wait(max(self._due - time.monotonic(), 0)):
                return
            with _tqdm()(
                total=100, initial=self.percent, desc=self._title, leave=False, bar_format=_FORMAT
            ) as shown:
                while not self.stopped.wait(_TICK):
                    if (percent := self.percent) > shown.n:
                        shown.n = percent
                        shown.refresh()

    @property
    def percent(self) -> int:
        """The percentage done: the finished tasks, and a guess at the current one."""
        return int(100 * (self.done + self.rounds / (self.rounds + _HALFWAY)) / self._total)

    def finish_one(self) -> None:
        """Count a finished task."""
        self.rounds = 0
        self.done += 1

    def close(self) -> None:
        """Stop, and wait until the bar is wiped, so that it cannot mix with later output."""
        self.stopped.set()
        with self._drawing:
            pass


class _Timer:
    """Starts a drawing thread only for the bars that are still open after one tick.

    Starting a thread costs a tenth of the time of a quick interval, so bars that begin together
    share one thread while they wait.
    """

    def __init__(self) -> None:
        self._closes = -float("inf")
        self._batch: list[_Bar] = []

    def add(self, bar: _Bar) -> None:
        """Put a bar with the others that began at about the same time."""
        if (now := time.monotonic()) > self._closes:
            self._closes = now + _TICK / 2
            self._batch = []
            start_new_thread(self._wake, (self._batch,))
        self._batch.append(bar)

    @staticmethod
    def _wake(batch: list[_Bar]) -> None:
        """Wait for one tick, and then start drawing each bar that has not stopped."""
        time.sleep(_TICK)
        for bar in batch:
            if not bar.stopped.is_set():
                start_new_thread(bar.draw, ())


_TIMER = _Timer()  # shared by all bars
# The bar of the work in progress, if there is any.
_CURRENT: ContextVar[_Bar | None] = ContextVar("bar", default=None)


def tick() -> None:
    """Count one round of a search."""
    if bar := _CURRENT.get():
        bar.rounds += 1


def _is_watched() -> bool:
    """Say whether the output is a terminal or a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, title: str, progress: bool | str) -> Iterator[_Bar]:
    """Show a bar at once (True), once the work is slow ("auto"), or never (False)."""
    patience = _PATIENCE if progress == "auto" else 0.0
    bar = _Bar(total, title, patience)
    before = _CURRENT.get()
    _CURRENT.set(bar)
    try:
        if progress and total and (progress != "auto" or _is_watched()):
            if patience:
                _TIMER.add(bar)
            else:
                start_new_thread(bar.draw, ())
        yield bar
    finally:
        _CURRENT.set(before)
        bar.close()


def _tqdm() -> Any:
    """Pick the notebook widget where it can be shown, and the text bar elsewhere."""
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm
