"""The processes of `jax.distributed`, which share the samples of a run and exchange summaries.

Every process runs the whole loop on the same summaries, and so takes the same decisions. Whatever
else could differ between them, such as a clock or a file, is the first process's.
"""

import heapq
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import jax
import numpy as np

from jmlmc._indices import Stencil
from jmlmc._moments import Summary
from jmlmc.execution import batching, workers
from jmlmc.execution.jobs import Failure, Summing
from jmlmc.execution.waiting import Stop
from jmlmc.storage import files

T = TypeVar("T")

Summaries = Callable[..., Iterator[tuple[Stencil, Summary]]]
"""Makes calls (stencil, samples) in this process, until an optional `stop()`."""

_SHORT = 2**12  # bytes of a message that goes in one exchange
_CALLS_PER_SLOT = 4  # between two exchanges, for each call that may be under way
_SHARED_ERRORS = (KeyboardInterrupt, MemoryError, files.Refused, OSError)


class ProcessGroup:
    """Process number `rank` of `size`. In a group of one, no method exchanges anything."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size

    @classmethod
    def present(cls) -> "ProcessGroup":
        """All processes, unless the user has confined this one to a device."""
        return cls() if workers.is_confined() else cls(jax.process_index(), jax.process_count())

    def gather(self, value: T) -> list[T]:
        """Each process's `value`, exactly: it travels as bytes, which nothing rounds."""
        if self.size == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        content = files.dumps(value)
        message, room = len(content).to_bytes(8, "little") + content, _SHORT
        while True:  # in powers of two, since each length is compiled
            rows = process_allgather(np.frombuffer(message[:room].ljust(room, b"\0"), np.uint8))
            ends = [8 + int.from_bytes(row[:8].tobytes(), "little") for row in rows]
            if max(ends) <= room:
                parts = zip(rows, ends, strict=True)
                return [files.loads(row[8:end].tobytes(), "A message") for row, end in parts]
            room = 2 ** max(ends).bit_length()

    def first(self, value: T) -> T:
        """The first process's `value`."""
        return self.gather(value)[0]

    def each(self, task: Callable[[], T]) -> list[T]:
        """What `task` returns in each process. If it raises in one, it raises in all."""
        if self.size == 1:
            return [task()]
        try:
            value = task()
        except (Exception, KeyboardInterrupt) as error:
            kinds = [k for k, kind in enumerate(_SHARED_ERRORS) if isinstance(error, kind)]
            self.gather((None, (kinds, str(error))))
            raise
        reports: list[Any] = self.gather((value, None))
        for rank, (_, trouble) in enumerate(reports):
            if trouble is not None:
                kinds, text = trouble
                kind = _SHARED_ERRORS[kinds[0]] if kinds else RuntimeError
                raise kind(f"In process {rank}: {text}")
        return [value for value, _ in reports]

    def require_agreement(self, own: dict[str, Any]) -> None:
        """Raise unless every process has the same of these parts of a call."""
        for other in self.gather(own):
            if names := [name for name in own if other[name] != own[name]]:
                raise ValueError(
                    f"The processes differ in their {names[0]}. They share one run, so all must"
                    " make the same call, with the same packages on the same kind of machine. For a"
                    " run of its own, a process calls the estimator under"
                    " `with jax.default_device(jax.local_devices()[0])`."
                )

    def draw(
        self,
        ranges: Mapping[Stencil, range],
        jobs: Mapping[Stencil, Summing],
        summaries: Summaries,
        stop: Stop,
    ) -> Iterator[tuple[list[tuple[Stencil, Summary]], float]]:
        """Waves of summaries in order, each with its seconds. All ask `stop()` together."""
        self.require_agreement({"samples": [(s, r.start, r.stop) for s, r in ranges.items()]})
        own = {s: (j.per_call, min(j.lanes * j.devices, j.per_call)) for s, j in jobs.items()}
        shapes, window = self.first((own, workers.in_flight()))
        calls = in_turn(ranges, {s: per_call * self.size for s, (per_call, _) in shapes.items()})
        if self.size == 1:
            started = time.perf_counter()
            for found in summaries(calls, stop):
                yield [found], time.perf_counter() - started
                started = time.perf_counter()
            return
        while (wave := list(islice(calls, _CALLS_PER_SLOT * window))) and not stop():
            # The first share is the largest, so it goes to each process in turn.
            parts = [
                ((k + position) % self.size, stencil, share)
                for position, (stencil, samples) in enumerate(wave)
                for k, share in enumerate(batching.shares(samples, self.size, shapes[stencil][1]))
                if share
            ]
            mine = [(stencil, share) for rank, stencil, share in parts if rank == self.rank]
            outcomes, failures, seconds = zip(
                *self.each(partial(_drawn, summaries, mine)), strict=True
            )
            if any(failures):
                raise Failure(*min(filter(None, failures)))
            each = list(map(iter, outcomes))
            yield [next(each[rank]) for rank, _, _ in parts], max(seconds)


def in_turn(ranges: Mapping[Stencil, range], sizes: Mapping[Stencil, int]) -> Iterator[Any]:
    """Calls (stencil, samples) that cover the `ranges` in pieces of the given `sizes`.

    The stencils advance side by side, so a draw that is cut short is still in proportion.
    """
    queue = [(0.0, order, stencil, 0) for order, stencil in enumerate(ranges)]
    while queue:
        _, order, stencil, done = heapq.heappop(queue)
        wanted, end = ranges[stencil], done + sizes[stencil]
        yield stencil, wanted[done:end]
        if end < len(wanted):
            heapq.heappush(queue, (end / len(wanted), order, stencil, end))


def _drawn(summaries: Summaries, calls: list[Any]) -> tuple[list[Any], Any, float]:
    """The summaries of `calls` or else the sample that failed, and the time that they took."""
    started = time.perf_counter()
    try:
        return list(summaries(calls)), None, time.perf_counter() - started
    except Failure as failure:
        return [], (failure.sample, failure.stencil), 0.0
