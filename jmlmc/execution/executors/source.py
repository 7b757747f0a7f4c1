"""The source of an external sampler."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from jmlmc._addresses import PILOT
from jmlmc._errors import SampleError
from jmlmc._indices import Index, Level, Stencil
from jmlmc._jax import fingerprints
from jmlmc._layout import Layout
from jmlmc._moments import Summary
from jmlmc._warnings import codes
from jmlmc.execution import batching
from jmlmc.execution.executors import forking, notes, summaries
from jmlmc.execution.executors.drawing import Drawing
from jmlmc.execution.executors.reordering import ReorderBuffer
from jmlmc.execution.executors.replay import ReplayCheck
from jmlmc.execution.executors.scheduling import Scheduler, Track
from jmlmc.execution.executors.timing import guessed_seconds
from jmlmc.execution.executors.watching import Watch
from jmlmc.execution.jobs import Failure
from jmlmc.execution.source import Source
from jmlmc.execution.sums import Features, Reduction
from jmlmc.execution.waiting import Stop
from jmlmc.models.external.sampler import External
from jmlmc.models.fields import dropped
from jmlmc.models.points.randomised import Randomised
from jmlmc.results.result import Result

# By these a run judges when to give up on a tolerance, which no clock may decide.
_CALL_OPERATIONS = {False: 2.0**20, True: 2.0**12}
# Added to a measured time, so that the noise of timing a trivial call is not taken for a cost.
_CALL_SECONDS = {False: 1e-5, True: 1e-7}
_BLOCKS = 8
_KEPT_NUMBERS = 2**15  # of each stencil, for a statistic that may have to start again
_CUT_SHORT = {"max_seconds", "interrupted"}


class ExecutorSource(Source):
    """See `Source`. Once it is made, it draws with float64 enabled."""

    def __post_init__(self) -> None:
        with Watch(self.context).interrupting():  # the check may ask a server
            super().__post_init__()
        self._model = model = cast(External, self.sampler.model)
        inputs, points = model.input_sampler, self.sampler.traits.points
        inputs = Randomised(inputs, points) if inputs and points else inputs
        self._drawing = Drawing(inputs, self.root, self.context.traces)
        self._nodes: dict[Track, np.ndarray] = {}
        self._scheduler = (model.scheduler or Scheduler)(model, self.args, self._rows, self.context)
        self.context.at_end(self._scheduler.shut_down)
        self._replay = ReplayCheck(model, self._scheduler)
        self._features: Features | None = None
        self._summarisers: dict[Stencil, summaries.Summariser] = {}
        self._likely: dict[Stencil, int] = {}
        self._skipped: Counter[Stencil] = Counter()
        self._given_cost = cache(self.given_cost)
        self.cost(self.first_stencil)
        forking.start(model.pool, model.f)

    def _rows(self, track: Track, samples: range, attempt: int) -> list[np.ndarray]:
        if self.at_nodes:
            return [self._nodes[track][samples.start : samples.stop]]
        return self._drawing(track, samples, attempt)

    def cost(self, stencil: Stencil) -> float:
        """By the user's function, or else in measured seconds. Collocation reads no clock."""
        if self.cost_is_traced and self.at_nodes:
            return guessed_seconds(self._track(stencil).levels[0])
        return self._spent(self._track(stencil))

    def spent_on(self, index: Index) -> float:
        return self._spent(self._track(Stencil.at(index, index)))

    def _spent(self, track: Track) -> float:
        given, least = self._given_cost(track.levels), _CALL_SECONDS[self._model.vectorised]
        return given or self._scheduler.seconds(track) + least * len(track.levels)

    def foresee(self, counts: Callable[[], dict[Stencil, int]]) -> None:
        self._likely = counts()

    def close(self) -> None:
        self._scheduler.close()

    def truncations(self) -> list[dropped.Truncation]:
        return dropped.in_inputs(self._model.inputs)

    def solve(
        self, nodes: Mapping[Index, np.ndarray], stop: Stop, totals: Mapping[Index, int]
    ) -> Iterator[tuple[Index, Any]]:
        scheduler, tracks = self._scheduler, {i: Track((), (self.to_level(i),)) for i in nodes}
        self._nodes = {tracks[index]: rows for index, rows in nodes.items()}
        left = {track: range(len(rows)) for track, rows in self._nodes.items()}
        scheduler.close()
        scheduler.buffers.clear()
        scheduler.want(left)
        while any(left.values()) and not stop():
            scheduler.advance(stop)
            for index, track in tracks.items():
                buffer = scheduler.buffers[track]
                if ready := range(left[track].start, buffer.reach(left[track].start)):
                    left[track] = left[track][len(ready) :]
                    yield index, buffer.get(ready)[:, :-1]
                    buffer.drop(ready)

    def _track(self, stencil: Stencil) -> Track:
        corners = self.first_stencil.corners if stencil.top == PILOT else stencil.corners
        return Track(stencil.top, tuple(map(self.to_level, corners)))

    @property
    def layout(self) -> Layout:
        """That of the first sample's output. The run then uses that sample like any other."""
        if self._scheduler.layout is None:
            self._scheduler.fetch({self._track(self.first_stencil): range(1)})
        assert self._scheduler.layout is not None
        return self._scheduler.layout

    @cached_property
    def _capacity(self) -> int:
        return batching.capacity(self.layout.size)

    def measure(self, features: Features) -> None:
        self._features = features
        self._summarisers.clear()

    def operations(self, stencil: Stencil) -> float:
        return _CALL_OPERATIONS[self._model.vectorised] * len(stencil.offsets)

    def values(self, stencil: Stencil, count: int) -> np.ndarray:
        track = self._track(stencil)
        rows = self._scheduler.fetch({track: range(count)}, self.context.pause)[track]
        self._skipped[stencil] = int(rows[:, -1].sum())
        return rows[:, :-1]

    def draw(
        self, ranges: Mapping[Stencil, range], stop: Stop
    ) -> Iterator[tuple[Stencil, Summary]]:
        """Blocks have fixed ends, so no executor changes even the rounding."""
        scheduler, left = self._scheduler, dict(ranges)
        tracks = {s: self._track(s) for s in sorted(ranges, key=self.cost, reverse=True)}
        likely = {
            track: range(ranges[stencil].stop, self._likely.get(stencil, 0))
            for stencil, track in tracks.items()
        }
        # Dear samples start first, unless the order is of no use or the round may be cut short.
        in_turn = self.context.deadline < np.inf or self._model.pool.is_inline
        scheduler.want({track: ranges[s] for s, track in tracks.items()}, likely, in_turn)
        stopped = False
        while True:
            for stencil, samples in list(left.items()):
                ready = scheduler.buffers[tracks[stencil]].reach(samples.start)
                while block := self._block(samples, ready, stopped):
                    yield stencil, self._summary(stencil, block)
                    self._put_away(stencil, block)
                    left[stencil] = samples = samples[len(block) :]
            if stopped or not any(left.values()):
                return
            if not (stopped := stop()):
                scheduler.advance(stop)
                # With all workers busy, as they are not in a pilot, but will be in a long run.
                self.sampling_seconds = scheduler.timing.total / scheduler.workers

    def outputs(
        self, ranges: Mapping[Stencil, range], stop: Stop
    ) -> Iterator[list[tuple[Stencil, np.ndarray]]]:
        scheduler, left = self._scheduler, dict(ranges)
        scheduler.want({self._track(stencil): samples for stencil, samples in ranges.items()})
        while True:
            for stencil, samples in list(left.items()):
                buffer = scheduler.buffers[self._track(stencil)]
                if ready := samples[: buffer.reach(samples.start) - samples.start]:
                    yield [(stencil, buffer.get(ready)[:, :-1].copy())]
                    self._put_away(stencil, ready)
                    left[stencil] = samples[len(ready) :]
            if not any(left.values()) or stop():
                return
            scheduler.advance(stop)
            yield []

    def _block(self, samples: range, ready: int, whatever: bool) -> range:
        """The first block of `samples` if it is `ready`, or else `whatever` part of it is."""
        most = min(samples.stop // _BLOCKS, samples.start, self._capacity)
        size = 2 ** (max(most, 1).bit_length() - 1)
        end = min((samples.start // size + 1) * size, samples.stop)
        return range(samples.start, min(end, ready) if whatever or end <= ready else 0)

    def _summary(self, stencil: Stencil, block: range) -> Summary:
        track, size, features = self._track(stencil), self.layout.size, self._features
        if stencil not in self._summarisers:
            replicates = self.sampler.traits.replicates
            reduction = Reduction(stencil, size, replicates, features, self.context.traces)
            self._summarisers[stencil] = (
                summaries.of_features(stencil, reduction)
                if features
                else summaries.of_outputs(replicates)
            )
        rows = self._scheduler.buffers[track].get(block)
        corners = rows[:, :-1].reshape(len(block), -1, size).swapaxes(0, 1)
        try:
            return self._summarisers[stencil](block, corners)
        except Failure as failure:
            level, sample = track.levels[0] or 0, failure.sample
            message = (
                f"Sample {sample} of level {level} is finite, but the statistic makes a NaN or an"
                f" infinity of its values {corners[:, sample - block.start].tolist()}."
            )
            raise SampleError(message, level, sample) from None

    def _put_away(self, stencil: Stencil, block: range) -> None:
        """Forget samples that are now in the store."""
        buffer = self._scheduler.buffers[track := self._track(stencil)]
        rows = buffer.get(block)
        before = self._skipped[stencil] if block.start else 0  # a statistic may start again
        self._skipped[stencil] = before + int(rows[:, -1].sum())
        self._replay.note(track, block, rows)
        if self._features is None or block.stop * rows.shape[1] > _KEPT_NUMBERS:
            buffer.drop(block)

    def noted_in(self, result: Result) -> Result:
        stuck = self._scheduler.stuck() if codes(result.warnings) & _CUT_SHORT else None
        skipped: Counter[Level] = Counter()
        for stencil, count in sorted((+self._skipped).items()):
            skipped[self._track(stencil).levels[0] or 0] += count
        found = notes.skipped(result, skipped), stuck, notes.level_ignored(result)
        result = replace(result, warnings=(*filter(None, found), *result.warnings))
        if not skipped:
            return result
        work = result.work + sum(n * self.cost(stencil) for stencil, n in self._skipped.items())
        return replace(result, skipped=skipped.total(), work=work)

    def identity(self) -> dict[str, Any]:
        kind = "external" + " with inputs" * self._model.traits.takes_points
        return {"sampler": kind, "args": fingerprints.digest(self.args)}

    def memo(self, stencils: Iterable[Stencil]) -> dict[str, Any]:
        """The samples to replay, and what the store lacks: samples in hand, times and skips."""
        buffers = {tuple(track): buffer.runs() for track, buffer in self._scheduler.buffers.items()}
        return {
            "inputs": self._first_inputs(),
            "size": self.layout.size,
            "witnesses": self._replay.memo(),
            "shelves": {track: runs for track, runs in buffers.items() if runs},
            "timing": self._scheduler.timing.memo(),
            "skipped": dict(+self._skipped),
        }

    def _first_inputs(self) -> np.ndarray:
        return self._rows(self._track(self.first_stencil), range(4), 0)[0].astype(np.float64)

    def recall(self, memo: dict[str, Any]) -> bool:
        """Whether this is the model of `memo`. If so, take over what that has in hand."""
        same = fingerprints.agree(memo["inputs"], self._first_inputs())
        if not same or memo["size"] != self.layout.size:
            return False
        self._scheduler.timing.recall(memo["timing"])
        if not self._replay.confirm(memo["witnesses"]):
            return False
        self._scheduler.buffers.clear()
        for track, runs in memo["shelves"].items():
            self._scheduler.buffers[Track(*track)] = ReorderBuffer(runs)
        self._skipped = Counter(memo["skipped"])
        return True
