"""Keep the devices busy with calls of compiled programs, and hand their results on in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from typing import Any

from jmlmc._jax.compiler import is_out_of_memory
from jmlmc.execution import workers
from jmlmc.execution.building import Builder
from jmlmc.execution.tasks import Task
from jmlmc.execution.waiting import Pending, Stop

Call = tuple[Task, tuple[Any, ...]]
"""A task, and the arguments of its job."""


class Dispatcher:
    """Runs calls on the devices of this process, several at a time, whatever their tasks."""

    def __init__(self, builder: Builder, compiling: Callable[[bool], None]) -> None:
        self._builder, self._compiling, self._window = builder, compiling, workers.in_flight()

    def is_ready(self, tasks: Iterable[Task], stop: Stop) -> bool:
        """Wait until the programs of `tasks` are compiled, unless `stop()` comes true first."""
        programs = [each for task in tasks for each in self._builder.job(task).programs]
        if all(each.done() for each in programs):
            return True

        def pause() -> bool:
            self._compiling(True)
            return stop()

        # An error is raised by the call that needs the program.
        is_ready = all(each.done() or Pending().wait_for(each, pause) for each in programs)
        self._compiling(False)
        return is_ready

    def run(self, calls: Iterable[Call], stop: Stop) -> Iterator[tuple[Task, Any]]:
        """The result of each call, in their order, until `stop()`."""
        calls, again, pending = iter(calls), deque[Call](), Pending()
        try:
            while True:
                while len(pending) < self._window:
                    if (call := again.popleft() if again else next(calls, None)) is None:
                        break
                    pending.add(workers.submit(self._builder.job(call[0]), *call[1]), call)
                if not pending:
                    return
                task, _ = pending[oldest := next(iter(pending))]
                if not (self.is_ready([task], stop) and pending.wait_for(oldest, stop)):
                    return
                if is_out_of_memory(oldest.exception()):
                    again.extendleft(reversed(pending.values()))
                    wait(pending.cancel())
                    self._make_room(task)
                else:
                    del pending[oldest]
                    yield task, oldest.result()
        finally:
            pending.cancel()

    def _make_room(self, task: Task) -> None:
        if self._builder.job(task).lanes == 1 and self._window > 1:
            self._window = 1  # it may yet fit with no other call beside it
        else:
            self._builder.halve(task)
