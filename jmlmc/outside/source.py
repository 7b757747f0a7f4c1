"""An outside sampler, bound to its key and `args`, as the loop sees it."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jmlmc._errors import SampleError
from jmlmc._indices import Index, Level, Stencil
from jmlmc._layout import Layout
from jmlmc._moments import Summary
from jmlmc._options import Options
from jmlmc._warnings import Message
from jmlmc.outside import summaries
from jmlmc.outside.drawing import Drawing
from jmlmc.outside.sampler import External
from jmlmc.outside.scheduling import Track
from jmlmc.outside.shelves import Shelf
from jmlmc.outside.witnesses import Witnesses
from jmlmc.points.randomised import Randomised
from jmlmc.results.result import Result
from jmlmc.sampling import addresses, batching, fingerprints
from jmlmc.sampling.addresses import PILOT
from jmlmc.sampling.arguments import Arguments, as_tuple
from jmlmc.sampling.cache import Cache
from jmlmc.sampling.jobs import Failure
from jmlmc.sampling.reductions import Features
from jmlmc.sampling.source import given_cost
from jmlmc.sampling.team import Team

# By these a run judges when to give up on a hopeless tolerance, which no clock may decide.
_CALL_OPERATIONS = {False: 2.0**20, True: 2.0**12}
# Added to a measured time, so that the noise of timing a trivial call is not taken for a cost.
_CALL_SECONDS = {False: 1e-5, True: 1e-7}
_BLOCKS = 8
_KEPT_NUMBERS = 2**15  # of each stencil, for a statistic that may have to start again


def _inside(sampler: Any) -> Any:
    return sampler.inner if isinstance(sampler, Randomised) else sampler


def is_outside(sampler: Any) -> bool:
    return isinstance(_inside(sampler), External)


class OutsideSource:
    """What a `Source` is for a JAX sampler. But for making it, it is used with float64 enabled.

    `pause` is called often while it waits for a pilot.
    """

    def __init__(
        self,
        sampler: Any,
        to_level: Callable[[Index], Level],
        first: Index,
        options: Options,
        pause: Callable[[], None],
    ) -> None:
        self.sampler, self.to_level, self.team = sampler, to_level, Team()
        self._model: External = _inside(sampler)
        self._first, self._options, self._pause = Stencil.at(first, first), options, pause
        self._args, self._root = as_tuple(options.args), addresses.root(options.key)
        self.cost_is_traced = options.cost is None
        self.cost_is_hidden = False  # it is given, or else timed
        self._model.check(to_level(first), self._args)
        self._twin = self._model.twin
        if isinstance(sampler, Randomised):
            self._twin = Randomised("qmc", self._twin, sampler.rule)
        self._scheduler = self._model.scheduler(self._args, self._rows, self._model.skip_failed)
        self._witnesses = Witnesses(self._model, self._scheduler)
        self._features: Features | None = None
        self._summarisers: dict[Stencil, summaries.Summariser] = {}
        self._likely: dict[Stencil, int] = {}
        self._skipped: Counter[Stencil] = Counter()
        self._costs: dict[Stencil, float] = {}
        self.cost(self._first)

    @cached_property
    def _cache(self) -> Cache:
        return Cache(self._twin, Arguments(()))

    @cached_property
    def _drawing(self) -> Drawing:
        return Drawing(self._twin, callable(self._model.inputs), self._root, self._cache)

    def _rows(self, track: Track, samples: range, attempt: int) -> list[np.ndarray]:
        return self._drawing(track, samples, attempt)

    def _track(self, stencil: Stencil) -> Track:
        corners = self._first.corners if stencil.top == PILOT else stencil.corners
        return Track(stencil.top, tuple(map(self.to_level, corners)))

    @cached_property
    def layout(self) -> Layout:
        """That of the first sample's output. The run then uses that sample like any other."""
        if self._scheduler.layout is None:
            self._scheduler.fetch({self._track(self._first): range(1)})
        assert self._scheduler.layout is not None
        return self._scheduler.layout

    @cached_property
    def _capacity(self) -> int:
        return batching.capacity(self.layout.size)

    @property
    def arrivals(self) -> int:
        return self._scheduler.arrivals

    @property
    def sampling_seconds(self) -> float:
        """With all workers busy, as they are not in a pilot, but will be in a long run."""
        return self._scheduler.timing.total / self._scheduler.workers

    def close(self) -> None:
        self._scheduler.close()
        self._cache.close()

    def measure(self, features: Features) -> None:
        self._features = features
        self._summarisers.clear()

    def cost(self, stencil: Stencil) -> float:
        """By the user's function, or else in measured seconds."""
        if (cost := self._options.cost) is None:
            track, least = self._track(stencil), _CALL_SECONDS[self._model.vectorised]
            return self._scheduler.seconds(track) + least * len(track.levels)
        if stencil not in self._costs:
            self._costs[stencil] = given_cost(cost, self._track(stencil).levels)
        return self._costs[stencil]

    def operations(self, stencil: Stencil) -> float:
        return _CALL_OPERATIONS[self._model.vectorised] * len(stencil.offsets)

    def foresee(self, counts: dict[Stencil, int]) -> None:
        self._likely = counts

    def values(self, stencil: Stencil, count: int) -> np.ndarray:
        track = self._track(stencil)
        rows = self._scheduler.fetch({track: range(count)}, self._pause)[track]
        self._skipped[stencil] = int(rows[:, -1].sum())
        return rows[:, :-1]

    def draw(
        self, ranges: Mapping[Stencil, range], stop: Callable[[], bool]
    ) -> Iterator[tuple[Stencil, Summary]]:
        """As `Source.draw`. Blocks have fixed ends, so no executor changes even the rounding."""
        scheduler, left = self._scheduler, dict(ranges)
        tracks = {s: self._track(s) for s in sorted(ranges, key=self.cost, reverse=True)}
        likely = {
            track: range(ranges[stencil].stop, self._likely.get(stencil, 0))
            for stencil, track in tracks.items()
        }
        # Dear samples start first, unless the order is of no use or the round may be cut short.
        hurried = (self._options.max_seconds or np.inf) < np.inf
        in_turn = hurried or self._model.pool.is_inline
        scheduler.want({track: ranges[s] for s, track in tracks.items()}, likely, in_turn)
        stopped = False
        while True:
            for stencil, samples in list(left.items()):
                ready = scheduler.shelves[tracks[stencil]].reach(samples.start)
                while block := self._block(samples, ready, stopped):
                    yield stencil, self._summary(stencil, block)
                    self._put_away(stencil, block)
                    left[stencil] = samples = samples[len(block) :]
            if stopped or not any(left.values()):
                return
            if not (stopped := stop()):
                scheduler.advance()

    def _block(self, samples: range, ready: int, whatever: bool) -> range:
        """The first block of `samples` if it is `ready`, or else `whatever` part of it is."""
        most = min(samples.stop // _BLOCKS, samples.start, self._capacity)
        size = 2 ** (max(most, 1).bit_length() - 1)
        end = min((samples.start // size + 1) * size, samples.stop)
        return range(samples.start, min(end, ready) if whatever or end <= ready else 0)

    def _summary(self, stencil: Stencil, block: range) -> Summary:
        track, size, groups = self._track(stencil), self.layout.size, self.sampler.groups
        if stencil not in self._summarisers:
            self._summarisers[stencil] = (
                summaries.of_outputs(groups)
                if self._features is None
                else summaries.of_features(stencil, size, groups, self._features, self._cache)
            )
        rows = self._scheduler.shelves[track].get(block)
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
        shelf = self._scheduler.shelves[track := self._track(stencil)]
        rows = shelf.get(block)
        self._skipped[stencil] += int(rows[:, -1].sum())
        self._witnesses.note(track, block, rows)
        if self._features is None or block.stop * rows.shape[1] > _KEPT_NUMBERS:
            shelf.drop(block)

    def with_skipped(self, result: Result) -> Result:
        """`result` with the count, the work and the warning for any samples that were skipped."""
        if not (total := self._skipped.total()):
            return result
        counts: Counter[Level] = Counter()
        for stencil, count in sorted((+self._skipped).items()):
            counts[self._track(stencil).levels[0] or 0] += count
        where = ", ".join(f"{count:,} on level {level}" for level, count in counts.items())
        warning = Message(
            f"{total:,} failed samples were skipped ({where}), beside {sum(result.plan.samples):,}"
            " in use. The result describes only samples that do not fail, so it has a bias that its"
            " error does not include. Find the cause: without skip_failed, the first one is"
            " raised.",
            "skipped_samples",
        )
        work = result.work + sum(n * self.cost(stencil) for stencil, n in self._skipped.items())
        return replace(result, skipped=total, work=work, warnings=(warning, *result.warnings))

    def identity(self) -> dict[str, Any]:
        kind = "external" + " with inputs" * self._model.takes_points
        return {"sampler": kind, "args": fingerprints.digest(self._args)}

    def memo(self, stencils: Iterable[Stencil]) -> dict[str, Any]:
        """The witnesses, and all that the store lacks: samples in hand, times, skipped samples."""
        shelves = {tuple(track): shelf.runs() for track, shelf in self._scheduler.shelves.items()}
        return {
            "inputs": self._first_inputs(),
            "size": self.layout.size,
            "witnesses": self._witnesses.memo(),
            "shelves": {track: runs for track, runs in shelves.items() if runs},
            "timing": self._scheduler.timing.memo(),
            "skipped": dict(+self._skipped),
        }

    def _first_inputs(self) -> np.ndarray:
        return self._rows(self._track(self._first), range(4), 0)[0].astype(np.float64)

    def recall(self, memo: dict[str, Any]) -> bool:
        """Whether this is the model of `memo`. If so, take over what that has in hand."""
        same = fingerprints.agree(memo["inputs"], self._first_inputs())
        if not same or memo["size"] != self.layout.size:
            return False
        self._scheduler.timing.recall(memo["timing"])
        if not self._witnesses.confirm(memo["witnesses"]):
            return False
        self._scheduler.shelves.clear()
        for track, runs in memo["shelves"].items():
            self._scheduler.shelves[Track(*track)] = Shelf(runs)
        self._skipped = Counter(memo["skipped"])
        return True
