"""The jobs that run a traced sampler: their batch sizes and their compiled programs."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _addresses
from jmlmc._arguments import Split
from jmlmc._indices import Level, Stencil
from jmlmc.execution import batching, cache, programs, tracing, workers
from jmlmc.execution.batching import Load
from jmlmc.execution.devices import Devices
from jmlmc.execution.jobs import Job, Scales, Summing
from jmlmc.execution.source import Source
from jmlmc.execution.sums import Features, Reduction
from jmlmc.execution.tracing import SamplerTrace
from jmlmc.models.protocol import Levels

_ACCUMULATORS = 12  # arrays of the output's size that the reduction keeps per lane


class Task(NamedTuple):
    """What a job does on `stencil`: "sums", "nodes", or "values" for its first `count` samples."""

    kind: str
    stencil: Stencil
    count: int = 0  # type: ignore[assignment]


class Builder:
    """The jobs of one source. A piece is the levels of one `evaluate` call."""

    def __init__(self, source: Source) -> None:
        self._source, self._sampler, self._context = source, source.sampler, source.context
        self.args, self._devices = Split.concrete(source.args), Devices()
        self._traces: dict[tuple[Level, ...], SamplerTrace] = {}
        self._jobs: dict[Task, Any] = {}
        self._most_lanes: dict[Stencil, int] = {}
        self._features: Features | None = None
        self.layout = self.trace([source.level]).layout

    def measure(self, features: Features) -> None:
        self._features = features
        self._jobs.clear()

    def levels(self, stencil: Stencil) -> list[Level]:
        return list(map(self._source.to_level, stencil.corners))

    def pieces(self, stencil: Stencil) -> list[list[Level]]:
        levels = self.levels(stencil)
        apart = self._sampler.traits.separable or stencil.is_leap
        return [[level] for level in levels] if apart else [levels]

    def address(self, stencil: Stencil, sample: int) -> np.ndarray:
        aligned = self._sampler.traits.replicates > 1
        return _addresses.address(self._source.root, stencil.top, sample, aligned)

    def trace(self, piece: Levels) -> SamplerTrace:
        if (levels := tuple(piece)) not in self._traces:
            self._context.check_time()
            traces, at_nodes = self._context.traces, self._source.at_nodes
            self._traces[levels] = traces.of_sampler(self._sampler, piece, self.args, at_nodes)
        return self._traces[levels]

    def load(self, pieces: Sequence[Levels]) -> Load:
        for piece in pieces:
            tracing.require_same(self.layout, self.trace(piece).layout, piece[0])
        return batching.together(self.trace(p).load(self._sampler.trips(p)) for p in pieces)

    def lanes(self, stencil: Stencil, pieces: Sequence[Levels], accumulators: int = 0) -> int:
        """The batch size of a program with these `pieces`."""
        numbers, traits = max(accumulators, _ACCUMULATORS * self.layout.size), self._sampler.traits
        sums = Load(bytes=numbers * jnp.result_type(float).itemsize)
        load = batching.together([self.load(pieces), sums])
        lanes = batching.lanes(load, self._context.batch_size, traits.fused, traits.least_lanes)
        return min(lanes, self._most_lanes.get(stencil, lanes))

    def halve(self, task: Task) -> None:
        """Go on with half of the lanes with which `task` ran out of memory."""
        if (lanes := self._jobs.pop(task).lanes) == 1:
            raise MemoryError(
                f"One sample{tracing.describe(self.levels(task.stencil)[0])} does not fit into the"
                f" memory of {workers.devices()[0]}, even in a batch by itself. Lower max_level,"
                " let the model keep less, or use a device with more memory."
            )
        self._most_lanes[task.stencil] = lanes // 2

    def job(self, task: Task) -> Any:
        if task not in self._jobs:
            self._context.check_time()
            build = {"sums": self._sums, "nodes": self._nodes, "values": self._values}[task.kind]
            self._jobs[task] = build(task)
        return self._jobs[task]

    @cached_property
    def _arrays(self) -> list[jax.Array]:
        return self._devices.copied(self.args.arrays)

    def _storing(
        self, piece: Levels, lanes: int, count: int, examples: Sequence[Any], **how: Any
    ) -> Future[Any]:
        trace, size = self.trace(piece), self.layout.size

        def program() -> Callable[..., Any]:
            return programs.storing(trace.batched(lanes), lanes, count, size)

        return cache.compiled(("store", lanes, count), [trace], program, examples, **how)

    def _is_fast(self, many: bool = False) -> bool:
        """Compiling is nearly all of a run that meets `many` programs, most of which get few
        samples, and of one whose paths lie on QMC points."""
        return many or (self._sampler.traits.fused and self._sampler.traits.replicates > 1)

    def _values(self, task: Task) -> Job:
        levels, first = self.levels(task.stencil), self.address(task.stencil, 0)
        lanes = self.lanes(task.stencil, [levels])
        traced = tracing.level_array(self._sampler, levels)
        given = first, np.int32(task.count), traced, self.args.arrays
        program = self._storing(levels, lanes, task.count, given, fast=self._is_fast())
        return Job(
            lambda: np.asarray(program.result()(*given), float), task.count, lanes, [program]
        )

    def _nodes(self, task: Task) -> Job:
        piece, dtype = self.levels(task.stencil), jnp.result_type(float)
        trace, load = self.trace(piece), self.load([piece])
        # A side effect would show the padding of a batch, and that of a device without a node.
        alone = bool(trace.jaxpr.effects)
        devices, arrays = (Devices(1), self.args.arrays) if alone else (self._devices, self._arrays)
        lanes = batching.node_lanes(load, self._context.batch_size or int(alone))
        lanes = min(lanes, self._most_lanes.get(task.stencil, lanes))
        width, counts = lanes * devices.count, devices.counts([range(lanes)] * devices.count)
        nodes = jax.ShapeDtypeStruct((lanes, *trace.jaxpr.invars[0].aval.shape), dtype)
        program = cache.compiled(
            "nodes",
            [trace],
            lambda: programs.solving(trace.batched(lanes)),
            (nodes, np.int32(1), arrays),
            devices=devices,
        )

        def run(rows: np.ndarray) -> np.ndarray:
            padded = np.pad(rows.astype(dtype), ((0, -len(rows) % width), (0, 0)), "edge")
            batches = np.split(padded, len(padded) // width)
            outputs = [np.asarray(program.result()(batch, counts, arrays)) for batch in batches]
            return np.concatenate(outputs, dtype=np.float64)[: len(rows)]

        return Job(run, batching.per_call(load.operations, lanes) * devices.count, lanes, [program])

    def _sums(self, task: Task) -> Summing:
        stencil, traits, devices = task.stencil, self._sampler.traits, self._devices
        pieces, size, arrays = self.pieces(stencil), self.layout.size, self._arrays
        reduction = Reduction(
            stencil, size, traits.replicates, self._features, self._context.traces
        )
        levels = tracing.level_array(self._sampler, self.levels(stencil))
        example = self.address(stencil, 0), np.int32(1), levels
        operations, many = self.load(pieces).operations, len(stencil.top) > 1
        summing = partial(Summing, stencil=stencil, reduction=reduction, devices=devices.count)

        def head(shares: list[range]) -> tuple[Any, ...]:
            first = np.concatenate([self.address(stencil, share.start) for share in shares])
            return first, devices.counts(shares), levels

        if not ((many or traits.compiles_slowly) and traits.separable):
            lanes = self.lanes(stencil, pieces, reduction.accumulators)
            traces = list(map(self.trace, pieces))
            whole = cache.compiled(
                ("summarise", lanes, reduction.name),
                [*traces, *reduction.traces],
                lambda: programs.summarising([t.batched(lanes) for t in traces], reduction, lanes),
                (*example, reduction.tuning(), arrays),
                fast=self._is_fast(many or stencil.is_leap),
                devices=devices,
            )

            def run(shares: list[range], scales: Scales) -> Any:
                return whole.result()(*head(shares), reduction.tuning(scales), arrays)

            return summing(
                run, batching.per_call(operations, lanes) * devices.count, lanes, [whole]
            )

        # Neighbouring stencils share corners, so each corner gets a program of its own.
        capacity, widths = batching.capacity(size), [self.lanes(stencil, [p]) for p in pieces]
        corners = [
            self._storing(piece, lanes, capacity, (*example, arrays), fast=many, devices=devices)
            for piece, lanes in zip(pieces, widths, strict=True)
        ]
        width = self.lanes(stencil, [], reduction.accumulators) if self._features else capacity
        reduce = reducing(reduction, min(width, capacity), fast=False, devices=devices)

        def run_apart(shares: list[range], scales: Scales) -> Any:
            given = head(shares)
            values = [program.result()(*given, arrays) for program in corners]
            return reduce.result()(values, given[1], reduction.tuning(scales))

        per_call = min(batching.per_call(operations, widths[0]), capacity) * devices.count
        return summing(run_apart, per_call, max(widths), [*corners, reduce])


def reducing(reduction: Reduction, lanes: int, **how: Any) -> Future[Any]:
    """The program that reduces stored corners, which hold `batching.capacity` samples each."""
    shape = batching.capacity(reduction.outputs), reduction.outputs
    stored = [jax.ShapeDtypeStruct(shape, jnp.result_type(float))] * reduction.corners
    name: Hashable = "reduce", lanes, reduction.name
    program = partial(programs.reducing, reduction, lanes)
    return cache.compiled(
        name, reduction.traces, program, (stored, np.int32(1), reduction.tuning()), **how
    )
