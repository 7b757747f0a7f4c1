"""Waiting for work on devices or executors, in moments short enough for limits and Ctrl-C."""

import queue
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

Stop = Callable[[], bool]
"""Called between the moments of a wait. It says whether to give up."""

_MOMENT_SECONDS = 0.1


def never() -> bool:
    return False


class Pending(dict[Future[Any], Any]):
    """The futures under way in the order of their submission, each with what it works on."""

    def __init__(self) -> None:
        self.finished: Any = queue.SimpleQueue()

    def add(self, future: Future[Any], task: Any) -> None:
        self[future] = task
        future.add_done_callback(self.finished.put)

    def next_finished(self) -> Future[Any] | None:
        """A future that has ended, if one does within a moment."""
        try:
            return self.finished.get(timeout=_MOMENT_SECONDS)
        except queue.Empty:
            return None

    def wait_for(self, future: Future[Any], stop: Stop) -> bool:
        """Whether `future`, which need not be among these, ends before `stop()` comes true."""
        future.add_done_callback(self.finished.put)
        while not stop():
            if future.done():
                return True
            self.next_finished()
        return False

    def cancel(self) -> list[Future[Any]]:
        """Forget all. Returns those that had started, and so run on."""
        started = [future for future in self if not future.cancel()]
        self.clear()
        return started
