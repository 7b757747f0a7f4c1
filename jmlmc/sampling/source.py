"""A sampler, bound to its key and `args`, as the loop sees it: costs and summaries by stencil."""

import heapq
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _checks
from jmlmc._errors import SampleError
from jmlmc._indices import Index, Level, Stencil
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import addresses, batching, programs, tracing, workers
from jmlmc.sampling.arguments import Arguments
from jmlmc.sampling.cache import Cache
from jmlmc.sampling.jobs import Failure, Job, Scales
from jmlmc.sampling.reductions import Features, Reduction
from jmlmc.statistics.moments import Summary

_LEAST_OPERATIONS = 64.0  # the engine's own work per sample
_ACCUMULATORS = 12  # arrays of the output's size that the reduction keeps per lane
_POLL_SECONDS = 0.1


class Source:
    """The device half of a run.

    Args:
        sampler: The model.
        to_level: What the sampler gets for an index.
        first: The coarsest index, on which the sampler is checked.
        key, args, cost, batch_size: As the estimators take them.
    """

    def __init__(
        self,
        sampler: Sampler,
        to_level: Callable[[Index], Level],
        first: Index,
        key: Any,
        args: Any,
        cost: Callable[[Level], float] | None,
        batch_size: int | None,
    ) -> None:
        self.sampler, self.to_level = sampler, to_level
        self._cost, self._batch_size = cost, batch_size
        self._root = addresses.root(key)
        self._arguments = Arguments(args)
        sampler.check(to_level(first), self._arguments.given)
        self.sampler = sampler = sampler.suited(to_level(first), self._arguments.given)
        self._cache = Cache(sampler, self._arguments)
        self._features: Features | None = None
        self._jobs: dict[Stencil, Job] = {}
        self._counted: dict[Stencil, tuple[float, float]] = {}
        self._compiling: list[Future[Any]] = []
        self.layout = self._trace([to_level(first)]).layout
        self.cost_is_traced = cost is None and sampler.cost([to_level(first)]) is None
        self.sampling_seconds = 0.0

    def close(self) -> None:
        self._cache.close()

    def measure(self, features: Features) -> None:
        """From now on, summarise `features` with their present knobs in place of the output."""
        self._features = features
        self._jobs.clear()

    def cost(self, stencil: Stencil) -> float:
        """The relative cost of one sample of the difference."""
        return self._count(stencil)[0]

    def operations(self, stencil: Stencil) -> float:
        """The elementary operations of one sample, as far as its trace tells."""
        return self._count(stencil)[1]

    def _levels(self, stencil: Stencil) -> list[Level]:
        return [self.to_level(corner) for corner in stencil.corners]

    def _pieces(self, stencil: Stencil) -> list[list[Level]]:
        """The levels of each `evaluate` call that a sample needs."""
        levels = self._levels(stencil)
        return [[level] for level in levels] if self.sampler.separable else [levels]

    def _name(self, levels: Sequence[Level]) -> Hashable:
        """Levels with the same name share a program."""
        return (len(levels), np.ndim(levels[0])) if self.sampler.fused else tuple(levels)

    def _trace(self, levels: Sequence[Level]) -> tracing.Trace:
        return self._cache.get(
            ("trace", self._name(levels)),
            lambda: tracing.trace(self.sampler, levels, self._arguments),
        )

    def _operations(self, levels: Sequence[Level]) -> float:
        traced = self._trace(levels)
        tracing.require_same(self.layout, traced.layout, levels[0])
        looped = traced.operations_per_trip * (self.sampler.trips(levels) or 0)
        return traced.operations + looped + _LEAST_OPERATIONS

    def _count(self, stencil: Stencil) -> tuple[float, float]:
        if stencil not in self._counted:
            cost = operations = 0.0
            for levels in self._pieces(stencil):
                operations += (traced := self._operations(levels))
                if self._cost is None:
                    cost += self.sampler.cost(levels) or traced
                    continue
                for level in self.sampler.calls(levels):
                    level = 0 if level is None else level
                    cost += _checks.positive(f"cost({level})", self._cost(level))
            self._counted[stencil] = cost, operations
        return self._counted[stencil]

    def _lanes(self, pieces: Sequence[Sequence[Level]], accumulators: int = 0) -> int:
        size = sum(self._trace(levels).bytes for levels in pieces)
        size += (
            max(accumulators, _ACCUMULATORS * self.layout.size) * jnp.result_type(float).itemsize
        )
        operations = sum(map(self._operations, pieces))
        fused, least = self.sampler.fused, self.sampler.least_lanes
        return self._batch_size or batching.lanes(operations, size, fused, least)

    def _batched(self, levels: Sequence[Level], lanes: int) -> tracing.Batched:
        return tracing.batched(self.sampler, levels, self._arguments, self._trace(levels), lanes)

    def _compiled(
        self,
        name: Hashable,
        program: Callable[[], Callable[..., Any]],
        *examples: Any,
        hasty: bool = False,
    ) -> Future[Any]:
        # Paths on QMC points need so few samples that compiling is nearly all of a run.
        hasty |= self.sampler.fused and self.sampler.groups > 1
        future = self._cache.get(
            name, lambda: workers.compile_soon(program(), *examples, hasty=hasty)
        )
        self._compiling.append(future)
        return future

    def fused_program(self, stencil: Stencil) -> Callable[..., list[jax.Array]]:
        """The program that draws and reduces all corners of `stencil` in one loop."""
        pieces, reduction = self._pieces(stencil), self._reduction(stencil)
        lanes = self._lanes(pieces, reduction.accumulators)
        batched = [self._batched(levels, lanes) for levels in pieces]
        return programs.summarising(batched, reduction, lanes, self.sampler.groups)

    def _reduction(self, stencil: Stencil) -> Reduction:
        return Reduction(stencil, self.layout.size, self._features)

    def _address(self, stencil: Stencil, sample: int) -> np.ndarray:
        return addresses.address(self._root, stencil.top, sample, self.sampler.groups > 1)

    def values(self, stencil: Stencil, count: int) -> np.ndarray:
        """The first `count` samples of a stencil with one corner, shaped (samples, components)."""
        levels, size = self._levels(stencil), self.layout.size
        lanes, traced = self._lanes([levels]), tracing.level_array(self.sampler, levels)
        given = self._address(stencil, 0), np.int32(count), traced, self._arguments.arrays
        program = self._compiled(
            ("values", self._name(levels), lanes, count),
            lambda: programs.storing(self._batched(levels, lanes), lanes, count, size),
            *given,
        )
        values = np.asarray(program.result()(*given), np.float64)
        if (failed := ~np.isfinite(values).all(axis=1)).any():
            raise self._error(stencil, int(failed.argmax()))
        return values

    def _job(self, stencil: Stencil) -> Job:
        pieces, size, arrays = self._pieces(stencil), self.layout.size, self._arguments.arrays
        levels = tracing.level_array(self.sampler, self._levels(stencil))
        reduction = self._reduction(stencil)
        scales, knobs = reduction.unit_scales(), reduction.knobs

        def head(start: int, count: int) -> tuple[Any, ...]:
            return self._address(stencil, start), np.int32(count), levels

        # A multi-index run meets dozens of programs, and most of them get few samples.
        many = len(stencil.top) > 1
        if not ((many or self.sampler.compiles_slowly) and self.sampler.separable):
            lanes = self._lanes(pieces, reduction.accumulators)
            name = ("summarise", *map(self._name, pieces), lanes, reduction.name)
            whole = self._compiled(
                name,
                lambda: self.fused_program(stencil),
                *head(0, 1),
                (scales, knobs),
                arrays,
                hasty=many,
            )

            def run(start: int, count: int, scales: Scales) -> Any:
                return whole.result()(*head(start, count), (scales, knobs), arrays)

            return Job(run, batching.per_call(self.operations(stencil), lanes), reduction, scales)

        # Neighbouring stencils share corners, so each corner gets a program of its own.
        capacity = batching.capacity(size)

        def corner(piece: list[Level]) -> Future[Any]:
            lanes = self._lanes([piece])
            return self._compiled(
                ("store", self._name(piece), lanes),
                lambda: programs.storing(self._batched(piece, lanes), lanes, capacity, size),
                *head(0, 1),
                arrays,
                hasty=many,
            )

        corners = [corner(piece) for piece in pieces]
        stored = [jax.ShapeDtypeStruct((capacity, size), scales[0].dtype)] * len(pieces)
        width = min(self._lanes([], reduction.accumulators), capacity) if knobs else capacity
        reduce = self._compiled(
            ("reduce", reduction.name, width),
            lambda: programs.reducing(reduction, width, self.sampler.groups),
            stored,
            np.int32(1),
            (scales, knobs),
        )

        def run_apart(start: int, count: int, scales: Scales) -> Any:
            values = [program.result()(*head(start, count), arrays) for program in corners]
            return reduce.result()(values, np.int32(count), (scales, knobs))

        per_call = batching.per_call(self.operations(stencil), self._lanes(pieces[:1]))
        return Job(run_apart, min(per_call, capacity), reduction, scales)

    def draw(
        self, ranges: Mapping[Stencil, range], stop: Callable[[], bool]
    ) -> Iterator[tuple[Stencil, Summary]]:
        """Summaries that cover each stencil's range of samples, in order, until `stop()`.

        The stencils advance side by side, so a draw that is cut short is still in proportion.
        The order of the summaries does not depend on the number of workers.
        """
        for stencil in ranges:
            if stencil not in self._jobs:
                self._jobs[stencil] = self._job(stencil)
        # Scales change only between draws, so that no result depends on a race.
        scales = {stencil: self._jobs[stencil].scales for stencil in ranges}
        queue = [(0.0, order, stencil, 0) for order, stencil in enumerate(ranges)]
        window = workers.in_flight()
        flying: deque[tuple[Stencil, Future[Any]]] = deque()
        try:
            while self._compiling:
                if not _finishes(self._compiling[-1], stop):
                    return
                self._compiling.pop().result()
            while queue or flying:
                started = time.perf_counter()
                while queue and len(flying) < window:
                    _, order, stencil, done = heapq.heappop(queue)
                    job, wanted = self._jobs[stencil], ranges[stencil]
                    count = min(job.per_call, len(wanted) - done)
                    task = workers.submit(job.draw, wanted[done], count, scales[stencil])
                    flying.append((stencil, task))
                    if (done := done + count) < len(wanted):
                        heapq.heappush(queue, (done / len(wanted), order, stencil, done))
                stencil, task = flying[0]
                if not _finishes(task, stop):
                    return
                try:
                    summary, self._jobs[stencil].scales = flying.popleft()[1].result()
                except Failure as failure:
                    raise self._error(stencil, failure.sample) from None
                self.sampling_seconds += time.perf_counter() - started
                yield stencil, summary
        finally:
            for _, task in flying:
                task.cancel()

    def _error(self, stencil: Stencil, sample: int) -> SampleError:
        data = self._address(stencil, sample)
        key = jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")
        levels, args = self._levels(stencil), self._arguments.rebuild(self._arguments.arrays)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def replay() -> Any:
            with jax.enable_x64(x64):
                outputs = self.sampler.sample(key, levels, args)
            return outputs[0] if len(outputs) == 1 else tuple(outputs)

        level = 0 if levels[0] is None else levels[0]
        message = (
            f"Sample {sample} of level {level} gave a NaN or an infinity."
            f" {self.sampler.explain(key, levels, args)} This error's replay() runs the sample"
            " again."
        )
        return SampleError(message, level, sample, key, replay)


def _finishes(future: Future[Any], stop: Callable[[], bool]) -> bool:
    """Wait for `future`, unless `stop()` comes true first."""
    while not stop():
        if future.done() or wait([future], _POLL_SECONDS).done:
            return True
    return False
