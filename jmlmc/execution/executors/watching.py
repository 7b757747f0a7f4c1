"""The clock on an outside solver's calls, so that `max_seconds` holds while one hangs."""

import math
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from jmlmc.execution.source import Context
from jmlmc.execution.waiting import Stop, never
from jmlmc_kernels import deadlines

_GRACE_SECONDS = 2.0  # past `max_seconds`, for a call in this thread to end by itself


class GivenUp(BaseException):
    """Time is up. It passes a solver's own `except Exception`, as Ctrl-C does."""


class Watch:
    """Knows since when each task has been under way."""

    def __init__(self, context: Context) -> None:
        self._context, self._since = context, dict[Any, float]()

    def started(self, task: Any) -> None:
        self._since[task] = time.monotonic()

    def ended(self, task: Any) -> None:
        self._since.pop(task, None)

    def oldest(self) -> tuple[Any, float] | None:
        """With its seconds. The others may only be waiting behind it."""
        task = next(iter(self._since), None)
        return task and (task, time.monotonic() - self._since[task])

    def clear(self) -> None:
        self._since.clear()

    def interrupting(self, stop: Stop = never) -> AbstractContextManager[None]:
        """For a call in this thread. Once the run is late, `GivenUp` ends it if `stop()`."""
        if self._context.deadline == math.inf or not deadlines.has_alarm():
            return nullcontext()

        def ring() -> None:
            if stop():
                raise GivenUp
            self._context.check_time(is_waiting=True)

        return deadlines.alarm(self._context.deadline + _GRACE_SECONDS - time.monotonic(), ring)
