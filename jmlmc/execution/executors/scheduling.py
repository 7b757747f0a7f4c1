"""Cut the wanted samples into chunks for an executor, and see that each of them comes back.

The order and the size of the chunks follow measured times. No value depends on them.
"""

import math
import os
import pickle
import re
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from jmlmc._errors import SampleError, replay_of
from jmlmc._indices import Index, Level
from jmlmc._jax import compiler
from jmlmc._layout import Layout
from jmlmc._warnings import Message
from jmlmc.execution import batching
from jmlmc.execution.executors import outputs
from jmlmc.execution.executors.reordering import ReorderBuffer
from jmlmc.execution.executors.timing import Timing
from jmlmc.execution.executors.watching import GivenUp, Watch
from jmlmc.execution.source import Context
from jmlmc.execution.waiting import Pending, Stop, never
from jmlmc.models.external.sampler import External
from jmlmc_kernels.calls import Chunk, Outcome, Raised

_MOST_WAITING_NUMBERS = 2**23
_MANY_WORKERS = 16
_SUSPECT_DEATHS, _FATAL_DEATHS = 2, 5
_MOST_ATTEMPTS = 64
_PARTS = 64  # of a chunk whose every try costs several workers
_STUCK, _STUCK_SECONDS = 20, 1.0  # times the usual time, and seconds more


class Track(NamedTuple):
    """The samples at the addresses of `index`, each evaluated on all of `levels`."""

    index: Index  # type: ignore[assignment]
    levels: tuple[Level, ...]


class Task(NamedTuple):
    """`attempt` counts the failed samples that these replace, and `deaths` the lost workers."""

    track: Track
    samples: range
    attempt: int = 0
    deaths: int = 0


Rows = Callable[[Track, range, int], list[np.ndarray]]
"""(track, samples, attempt) -> their seeds or inputs on each level."""


class Unanswered(Exception):
    """The run needs values that only its caller can get. `kept` is what it has so far."""

    kept: Any = None


class Scheduler:
    """Fills `buffers`, whose rows hold a sample's values on each level and then its attempt.

    With `skip_failed`, a failed sample is replaced by one at another address.
    """

    def __init__(
        self, sampler: External, args: tuple[Any, ...], rows: Rows, context: Context
    ) -> None:
        self._sampler, self._args, self._rows, self._context = sampler, args, rows, context
        self._watch, self._is_busy = Watch(context), False
        # The function may use JAX, in the user's precision and on the user's device.
        self._submit = compiler.with_settings(sampler.pool.submit)
        self.layout: Layout | None = None
        self.buffers: dict[Track, ReorderBuffer] = defaultdict(ReorderBuffer)
        self.timing, self.pending = Timing(), Pending()
        self._seen: set[Any] = set()
        self._inputs = 1
        self._again: deque[Task] = deque()
        self._suspects: deque[Task] = deque()
        self.want({})

    @property
    def workers(self) -> int:
        return max(self._sampler.pool.workers, len(self._seen))

    def seconds(self, track: Track) -> float:
        return sum(map(self.timing.seconds, track.levels))

    def want(
        self,
        ranges: Mapping[Track, range],
        likely: Mapping[Track, range] = {},
        in_turn: bool = False,
    ) -> None:
        """Work on `ranges`, in their order or else `in_turn`.

        Many workers would idle at the end of each round, so they go on to the `likely` samples.
        """
        busy = defaultdict(list)
        for task in (*(task for task, _ in self.pending.values()), *self._again, *self._suspects):
            busy[task.track].append(task.samples)

        def gaps(asked: Mapping[Track, range]) -> dict[Track, deque[range]]:
            found = {t: deque(self.buffers[t].missing(r, busy[t])) for t, r in asked.items()}
            return {track: parts for track, parts in found.items() if parts}

        self._wanted, self._in_turn = dict(ranges), in_turn
        self._todo, self._likely = gaps(ranges), gaps(likely)
        self._left = Counter({track: sum(map(len, parts)) for track, parts in self._todo.items()})
        self._waiting = {track: samples.start for track, samples in ranges.items()}

    def advance(self, stop: Stop = never) -> None:
        """Start what can be started, and take in a chunk if one ends within a moment. A late call
        in this thread is given up if `stop()`."""
        self._context.check_time(is_waiting=True)
        try:
            while (task := self._next()) is not None:
                self._start(task, stop)
        except GivenUp:
            return
        self._collect()

    def fetch(self, ranges: Mapping[Track, range], pause: Stop = never) -> dict[Track, np.ndarray]:
        """The rows of `ranges`, which stay on the buffers."""
        self.want(ranges)
        while any(self.buffers[track].reach(r.start) < r.stop for track, r in ranges.items()):
            self.advance()
            pause()
        return {track: self.buffers[track].get(samples) for track, samples in ranges.items()}

    def close(self) -> None:
        self._is_busy |= not all(future.done() for future in self.pending.cancel())
        self._watch.clear()
        self._again.clear()
        self._suspects.clear()

    def shut_down(self) -> None:
        """End any workers that the library has made."""
        self.close()
        self._sampler.pool.close(self._is_busy)

    def stuck(self) -> Message | None:
        """A warning if the oldest call that is under way has taken far longer than its like."""
        if (oldest := self._watch.oldest()) is None:
            return None
        task, seconds = oldest
        usual, first, last = (
            len(task.samples) * self.seconds(task.track),
            task.samples[0],
            task.samples[-1],
        )
        if seconds < _STUCK_SECONDS + _STUCK * usual:
            return None
        which = f"Sample {first}" if first == last else f"One of samples {first} to {last}"
        return Message(
            f"{which} of level {task.track.levels[0] or 0} had not ended after {seconds:.0f} s,"
            f" where about {usual:.1g} s is usual. The result lacks it, and is biased if slow"
            " samples are extreme ones. Pass timeout= to have it fail with its seed or inputs.",
            "stuck_sample",
        )

    def _window(self) -> float:
        return 1 if self._sampler.pool.is_inline else 2 * self.workers + 2

    def _next(self) -> Task | None:
        flying = len(self.pending)
        # A chunk that may be what kills workers runs alone, so that no other gets the blame.
        if flying == 1 and next(iter(self.pending.values()))[0].deaths >= _SUSPECT_DEATHS:
            return None
        if self._suspects:
            return None if flying else self._suspects.popleft()
        if flying >= self._window():
            return None
        if self._again:
            return self._again.popleft()
        if tracks := [track for track in self._todo if self._has_room(track)]:
            shares = (self._left[track] / len(self._wanted[track]) for track in tracks)
            track = tracks[int(np.argmax(list(shares))) if self._in_turn else 0]
            task = self._cut(self._todo, track)
            self._left[track] -= len(task.samples)
            return task
        if self._likely and self.workers > max(flying, _MANY_WORKERS - 1):
            track = next(iter(self._likely))
            held = self._likely[track][0].start - self._wanted.get(track, range(0)).stop
            if held * self._width(track) < _MOST_WAITING_NUMBERS:
                return self._cut(self._likely, track)
        return None

    def _width(self, track: Track) -> int:
        return len(track.levels) * (self.layout.size if self.layout else 1) + 1

    def _has_room(self, track: Track) -> bool:
        """Whether the samples that wait behind a slow one leave memory for more."""
        first = self._waiting[track]
        ahead = self._todo[track][0].start - first
        return ahead < 4 * self.workers or ahead * self._width(track) < _MOST_WAITING_NUMBERS

    def _size(self, track: Track) -> int:
        """Chunks grow as a level's time becomes known."""
        if not (timed := min(map(self.timing.samples, track.levels))):
            return 1
        left = sum(count * self.seconds(each) for each, count in self._left.items() if count)
        numbers = max(self._width(track), self._inputs // 16)
        is_inline = self._sampler.pool.is_inline
        most = batching.per_chunk(
            self.seconds(track), math.inf if is_inline else left, self.workers, numbers
        )
        return min(most, 4 * timed)

    def _cut(self, todo: dict[Track, deque[range]], track: Track) -> Task:
        size, samples = self._size(track), todo[track].popleft()
        if samples[size:]:
            todo[track].appendleft(samples[size:])
        elif not todo[track]:
            del todo[track]
        return Task(track, samples[:size])

    def _start(self, task: Task, stop: Stop) -> None:
        sampler, rows = self._sampler, self._rows(task.track, task.samples, task.attempt)
        self._inputs = max(self._inputs, rows[0][0].size)
        given = sampler.f, task.track.levels, rows, self._args, sampler.vectorised
        chunk = Chunk(*given, uuid.uuid4().hex, sampler.timeout, os.getpid())
        self._watch.started(task)
        with self._watch.interrupting(stop) if sampler.pool.is_inline else nullcontext():
            future, executor = self._submit(chunk)
        self.pending.add(future, (task, executor))

    def _collect(self) -> None:
        if (future := self.pending.next_finished()) is None or future not in self.pending:
            return
        task, executor = self.pending.pop(future)
        self._watch.ended(task)
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None:
            outcomes, worker = future.result()
            self._seen.add(worker)
            for level, outcome in zip(task.track.levels, outcomes, strict=True):
                self.timing.add(level, len(task.samples), outcome)
            self._take_in(task, outcomes)
            return
        self._lost(task, error)
        if isinstance(error, BrokenExecutor):
            self._sampler.pool.renew(executor)
            # What was submitted just as it broke may never end.
            for other in [
                f for f, (_, e) in self.pending.items() if e is executor and not f.done()
            ]:
                self._watch.ended(lost := self.pending.pop(other)[0])
                self._lost(lost, error)

    def _lost(self, task: Task, error: BaseException) -> None:
        """The function's own exceptions come back as values, so this one is the executor's."""
        if not isinstance(error, Exception):
            raise error
        # Some versions of Python raise other types for what they cannot pickle.
        if isinstance(error, pickle.PickleError) or re.search("(?i)pickl|local object", str(error)):
            raise TypeError(
                f"f and args cannot be sent to the executor's workers: {error}. Define f at the top"
                " level of a module, or use threads, or an executor that sends any function, such"
                " as loky.get_reusable_executor."
            ) from error
        samples, deaths = task.samples, task.deaths + 1
        if type(error).__name__ == "KilledWorker" and len(samples) > 1:  # Dask has tried it again
            size = -(-len(samples) // _PARTS)
            parts = (samples[first : first + size] for first in range(0, len(samples), size))
            self._again.extend(task._replace(samples=part) for part in parts)
        elif type(error).__name__ == "KilledWorker":
            text = f"killed its worker each time that Dask tried it: {error} "
            self._failed(
                task, samples.start, task.track.levels[0], Raised(text, error), bool(self._seen)
            )
        elif deaths < _SUSPECT_DEATHS:
            self._again.append(task._replace(deaths=deaths))
        elif deaths > _SUSPECT_DEATHS and (half := len(samples) // 2):
            halves = samples[:half], samples[half:]
            self._suspects.extend(task._replace(samples=part) for part in halves)
        elif deaths < _FATAL_DEATHS:
            self._suspects.append(task._replace(deaths=deaths))
        else:
            text = f"lost its worker {deaths} times, the last time with {error!r}. "
            if self._sampler.timeout:
                text += "A worker also ends itself if a call in compiled code ignores timeout. "
            if not self._seen:
                text += (
                    "No sample has come back at all, so the workers may be unable to start or to"
                    " import f. Define it in a module, and put a script's run under `if __name__"
                    ' == "__main__":`. '
                )
            self._failed(
                task, samples.start, task.track.levels[0], Raised(text, error), bool(self._seen)
            )

    def _take_in(self, task: Task, outcomes: list[Outcome]) -> None:
        track, samples = task.track, task.samples
        self.layout = self.layout or outputs.layout_of(outcomes[0].outputs[0])
        flat = [outputs.flatten(self.layout, o.outputs, self._sampler.vectorised) for o in outcomes]
        faults = {
            position: (level, fault)
            for level, (_, found) in reversed(list(zip(track.levels, flat, strict=True)))
            for position, fault in found.items()
        }
        rows = np.hstack(
            [*(values for values, _ in flat), np.full((len(samples), 1), task.attempt)]
        )
        start, buffer = 0, self.buffers[track]
        for position in [*sorted(faults), len(samples)]:
            buffer.put(samples.start + start, rows[start:position])
            start = position + 1
        self._context.arrived()
        if track in self._waiting:
            self._waiting[track] = buffer.reach(self._waiting[track])
        for position in sorted(faults):
            self._failed(task, samples[position], *faults[position], may_skip=True)

    def _failed(self, task: Task, sample: int, level: Level, fault: Raised, may_skip: bool) -> None:
        track, attempt = task.track, task.attempt
        if self._sampler.skip_failed and may_skip and attempt + 1 < _MOST_ATTEMPTS:
            self._again.append(Task(track, range(sample, sample + 1), attempt + 1))
        elif sample in self._wanted.get(track, ()):
            raise self._error(track, sample, attempt, level, fault) from fault.error
        else:  # it was only likely to be needed, and fails again if it is
            self._likely.pop(track, None)

    def _error(
        self, track: Track, sample: int, attempt: int, level: Level, fault: Raised
    ) -> SampleError:
        given = [rows[0] for rows in self._rows(track, range(sample, sample + 1), attempt)]
        given = [row if row.ndim else int(row) for row in given]
        sampler, args, top = self._sampler, self._args, track.levels[0]

        def replay() -> Any:
            return [sampler.call(x, at, args) for x, at in zip(given, track.levels, strict=True)]

        remedy = "Mend the model there."
        if track.index and not sampler.skip_failed:  # a node of misc has no index, and no stand-in
            remedy += " skip_failed=True would leave such samples out, but bias the result."
        if attempt:
            remedy = f"It is the last of {attempt + 1} in a row that failed, too many to skip."
        elif self.layout is None:
            remedy = f"No sample has worked yet, so check f. {sampler.called_with(level)} {remedy}"
        message = (
            f"Sample {sample} of level {top or 0}{f', on level {level},' * (level != top)}"
            f" {fault.text}This error's key holds its {'inputs' if sampler.inputs else 'seed'}, and"
            f" its replay() runs the sample again. {remedy}"
        )
        return SampleError(message, top or 0, sample, given[0], replay_of(replay))
