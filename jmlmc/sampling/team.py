"""The processes of `jax.distributed`, which share the samples of a run and exchange summaries.

Every process runs the whole loop on the same summaries, and so takes the same decisions. Whatever
else could differ between them, such as a clock or a file, is the first process's.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any, TypeVar

import jax
import numpy as np

from jmlmc._indices import Stencil
from jmlmc._moments import Summary
from jmlmc.sampling import batching, workers
from jmlmc.sampling.dispatch import Dispatcher, in_turn
from jmlmc.sampling.jobs import Failure, Job
from jmlmc.storage import files

T = TypeVar("T")

_SHORT = 2**12  # bytes of a message that goes in one exchange
_CALLS_PER_SLOT = 4  # between two exchanges, for each call that may be under way
_SHARED_ERRORS = (KeyboardInterrupt, MemoryError, files.Refused, OSError)


class Team:
    """Process number `rank` of `size`. In a team of one, no method exchanges anything."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size

    @classmethod
    def present(cls) -> "Team":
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

    def draw(
        self,
        ranges: Mapping[Stencil, range],
        jobs: Mapping[Stencil, Job],
        dispatcher: Dispatcher,
        stop: Callable[[], bool],
    ) -> Iterator[tuple[list[tuple[Stencil, Summary]], float]]:
        """Waves of summaries in order, each with its seconds. All ask `stop()` together."""
        dispatcher.is_ready(bool)
        own = [(s, r.start, r.stop) for s, r in ranges.items()]
        shapes = {
            s: (job.per_call, min(job.lanes * job.devices, job.per_call)) for s, job in jobs.items()
        }
        reports = self.gather((own, shapes, workers.in_flight()))
        if any(other != own for other, _, _ in reports):
            raise RuntimeError(
                "The processes have planned different samples. Give all of them the same arguments,"
                " the same versions of their packages and the same kind of machine."
            )
        _, shapes, window = reports[0]
        calls = in_turn(ranges, {s: per_call * self.size for s, (per_call, _) in shapes.items()})

        while (wave := list(islice(calls, _CALLS_PER_SLOT * window))) and not stop():
            # The first share is the largest, so it goes to each process in turn.
            parts = [
                ((k + position) % self.size, stencil, share)
                for position, (stencil, samples) in enumerate(wave)
                for k, share in enumerate(batching.shares(samples, self.size, shapes[stencil][1]))
                if share
            ]
            mine = [(stencil, share) for rank, stencil, share in parts if rank == self.rank]
            outcomes = self.each(lambda mine=mine: _drawn(dispatcher, mine))  # type: ignore[misc]
            if failures := [failure for _, failure, _ in outcomes if failure]:
                raise Failure(*min(failures))
            summaries = [iter(found) for found, _, _ in outcomes]
            ordered = [(stencil, next(summaries[rank])) for rank, stencil, _ in parts]
            yield ordered, max(seconds for _, _, seconds in outcomes)


def _drawn(dispatcher: Dispatcher, calls: list[Any]) -> tuple[list[Summary], Any, float]:
    """The summaries of `calls` or else the sample that failed, and the time that they took."""
    started = time.perf_counter()
    try:
        summaries = [summary for _, summary in dispatcher.run(calls, bool)]
    except Failure as failure:
        return [], (failure.sample, failure.stencil), 0.0
    return summaries, None, time.perf_counter() - started
