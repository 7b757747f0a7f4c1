"""Keep the devices busy with calls of compiled programs, and hand their summaries on in order."""

import heapq
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from typing import Any

import jax

from jmlmc._indices import Stencil
from jmlmc._moments import Summary
from jmlmc.sampling import workers
from jmlmc.sampling.building import Builder
from jmlmc.sampling.jobs import Failure

POLL_SECONDS = 0.1

Call = tuple[Stencil, range]


def in_turn(ranges: Mapping[Stencil, range], sizes: Mapping[Stencil, int]) -> Iterator[Call]:
    """The `ranges` in pieces of the given `sizes`.

    The stencils advance side by side, so a draw that is cut short is still in proportion.
    """
    queue = [(0.0, order, stencil, 0) for order, stencil in enumerate(ranges)]
    while queue:
        _, order, stencil, done = heapq.heappop(queue)
        wanted, end = ranges[stencil], done + sizes[stencil]
        yield stencil, wanted[done:end]
        if end < len(wanted):
            heapq.heappush(queue, (end / len(wanted), order, stencil, end))


def is_out_of_memory(error: BaseException | None) -> bool:
    if not isinstance(error, jax.errors.JaxRuntimeError):
        return isinstance(error, MemoryError)
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _finishes(future: Future[Any], stop: Callable[[], bool]) -> bool:
    """Wait for `future`, unless `stop()` comes true first."""
    while not stop():
        if future.done() or wait([future], POLL_SECONDS).done:
            return True
    return False


class Dispatcher:
    """Runs calls on the devices of this process, several at a time, whatever their stencils."""

    def __init__(self, builder: Builder) -> None:
        self._builder, self._window = builder, workers.in_flight()

    def is_ready(self, stop: Callable[[], bool]) -> bool:
        """Wait until all programs are compiled, unless `stop()` comes true first."""
        compiling = self._builder.compiling
        while compiling and _finishes(compiling[-1], stop):
            compiling.pop()  # an error is raised by the call that needs the program
        return not compiling

    def run(
        self, calls: Iterable[Call], stop: Callable[[], bool]
    ) -> Iterator[tuple[Stencil, Summary]]:
        """The summary of each call, in their order, until `stop()`."""
        job, calls, again = self._builder.job, iter(calls), deque[Call]()
        # Scales change only between draws, so that no result depends on a race.
        scales: dict[Stencil, Any] = {}
        flying: deque[tuple[Call, Future[Any]]] = deque()
        try:
            while self.is_ready(stop):
                while len(flying) < self._window:
                    if (call := again.popleft() if again else next(calls, None)) is None:
                        break
                    own = job(call[0])
                    given = call[1], scales.setdefault(call[0], own.scales)
                    flying.append((call, workers.submit(own.draw, *given)))
                if not flying or not _finishes(flying[0][1], stop):
                    return
                (stencil, _), task = flying[0]
                if is_out_of_memory(error := task.exception()):
                    wait([task for _, task in flying if not task.cancel()])
                    again.extendleft(call for call, _ in reversed(flying))
                    flying.clear()
                    self._make_room(stencil)
                elif isinstance(error, Failure):
                    raise Failure(error.sample, stencil)
                else:
                    summary, job(stencil).scales = flying.popleft()[1].result()
                    yield stencil, summary
        finally:
            for _, task in flying:
                task.cancel()

    def _make_room(self, stencil: Stencil) -> None:
        lanes = self._builder.job(stencil).lanes
        if lanes == 1 and self._window > 1:  # it may yet fit with no other call beside it
            self._window = 1
        else:
            self._builder.halve(stencil, lanes)
            self._builder.job(stencil)
