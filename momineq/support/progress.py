"""A progress bar, drawn from a second thread so that it also appears during one long task."""

from __future__ import annotations

import threading
import time
from _thread import start_new_thread  # unlike threading.Thread, it does not wait for the start
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

_PATIENCE = 2.0  # seconds of work before an "auto" progress bar appears
_TICK = 0.2  # seconds between two looks at the work


class _Bar:
    """The count of finished tasks, and its drawing."""

    def __init__(self, total: int, title: str, patience: float) -> None:
        self._total, self._title, self._due = total, title, time.monotonic() + patience
        self._drawing = threading.Lock()
        self.done, self.stopped = 0, threading.Event()

    def draw(self) -> None:
        """Show the bar from when it is due until the work stops."""
        with self._drawing:
            if self.stopped.wait(max(self._due - time.monotonic(), 0)):
                return
            with _tqdm()(
                total=self._total, initial=self.done, desc=self._title, leave=False
            ) as shown:
                while not self.stopped.wait(_TICK):
                    shown.update(self.done - shown.n)
                    shown.refresh()

    def close(self) -> None:
        """Stop, and wait until the bar is wiped, so that it cannot mix with later output."""
        self.stopped.set()
        with self._drawing:
            pass


class _Timer:
    """Gives a thread only to bars that outlast a tick: one costs a tenth of a quick interval."""

    def __init__(self) -> None:
        self._closes = -float("inf")
        self._batch: list[_Bar] = []

    def add(self, bar: _Bar) -> None:
        """Put a bar with the others that began at about the same time."""
        if (now := time.monotonic()) > self._closes:
            self._closes, self._batch = now + _TICK / 2, []
            start_new_thread(self._wake, (self._batch,))
        self._batch.append(bar)

    @staticmethod
    def _wake(batch: list[_Bar]) -> None:
        time.sleep(_TICK)
        for bar in batch:
            if not bar.stopped.is_set():
                start_new_thread(bar.draw, ())


_TIMER = _Timer()


@contextmanager
def progress_bar(total: int, title: str, progress: bool | str) -> Iterator[_Bar]:
    """Show a bar at once (True), once the work is slow ("auto"), or never (False)."""
    patience = _PATIENCE * (progress == "auto")
    bar = _Bar(total, title, patience)
    try:
        if progress and total:
            if patience:
                _TIMER.add(bar)
            else:
                start_new_thread(bar.draw, ())
        yield bar
    finally:
        bar.close()


def _tqdm() -> Any:
    """Pick the notebook widget where it can be shown, and the text bar elsewhere."""
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm
