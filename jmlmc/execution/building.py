"""The jobs that run a traced sampler: their batch sizes and their compiled programs."""

import math
from collections.abc import Hashable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _addresses
from jmlmc._arguments import Split
from jmlmc._indices import Level, Stencil
from jmlmc._jax import compiler
from jmlmc.execution import batching, cache, host, programs, tracing, workers
from jmlmc.execution.batching import Load
from jmlmc.execution.devices import Devices
from jmlmc.execution.jobs import Job, Scales, Summing
from jmlmc.execution.source import Source
from jmlmc.execution.sums import Features, Reduction
from jmlmc.execution.tiers import Tier, Ways, sums_on_host
from jmlmc.execution.tracing import SamplerTrace
from jmlmc.models.protocol import Levels

_ACCUMULATORS = 12  # arrays of the output's size that the reduction keeps per lane
_QUICK_SLOWER = 8


class Task(NamedTuple):
    """What a job does on `stencil`: "sums", "nodes", or "values" for its first `count` samples.

    `tiers` has one for each piece. It is empty if one optimised program does everything, and
    `host_sums` says whether NumPy sums the corners otherwise.
    """

    kind: str
    stencil: Stencil
    tiers: tuple[Tier, ...] = ()
    host_sums: bool = False
    count: int = 0  # type: ignore[assignment]


class Builder:
    """The jobs of one source. A piece is the levels of one `evaluate` call."""

    def __init__(self, source: Source) -> None:
        self._source, self._sampler, self._context = source, source.sampler, source.context
        self.args, self._devices = Split.concrete(source.args), Devices()
        self._traces: dict[tuple[Level, ...], SamplerTrace] = {}
        self._jobs: dict[Task, Any] = {}
        self._given: dict[Any, Any] = {}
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

    def _ways(self, piece: Levels) -> Ways:
        return self._context.traces.ways(self.trace(piece))

    def _host_lanes(self, stencil: Stencil, piece: Levels) -> int:
        lanes = batching.host_lanes(self.load([piece]), self._context.batch_size)
        return min(lanes, self._most_lanes.get(stencil, lanes))

    def _reduction(self, stencil: Stencil) -> Reduction:
        how = self._sampler.traits.replicates, self._features, self._context.traces
        return Reduction(stencil, self.layout.size, *how)

    def task(self, kind: str, stencil: Stencil, samples: int) -> Task:
        """With the tiers for a stencil that is to have this many `samples` in all."""
        traits, count = self._sampler.traits, samples * (kind == "values")
        if traits.fused:  # one program serves all levels, so it always repays its compilation
            return Task(kind, stencil, (), False, count)
        repeats, axes, tiers = self._context.repeats, len(stencil.top), list[Tier]()
        for piece in self.pieces(stencil):
            load = self.load([piece])
            lanes = batching.NODES_PER_ROUND if kind == "nodes" else batching.host_lanes(load)
            tiers.append(self._ways(piece).best(load.operations, samples, lanes, repeats, axes))
        # Corners on several devices lie end to end, and only a program can sum those.
        is_spread = self._devices.count > 1 or not workers.on_cpu()
        if is_spread := is_spread and not all(tier.on_host for tier in tiers):
            tiers = [Tier.OPTIMISED] * len(tiers)
        # Neighbouring stencils share corners, so those that are many or slow to compile stay apart.
        is_apart = (axes > 1 or traits.compiles_slowly) and traits.separable
        if kind != "sums":
            return Task(kind, stencil, tuple(tiers), False, count)
        if Tier.OPTIMISED in tiers and not is_apart:
            return Task(kind, stencil)
        reduction = self._reduction(stencil)
        ways = [self._context.traces.ways(each, reduction.corners) for each in reduction.traces]
        host_sums = not is_spread and sums_on_host(ways, reduction.accumulators, samples * repeats)
        if not host_sums and self._devices.count > 1:
            return Task(kind, stencil, (Tier.OPTIMISED,) * len(tiers) * is_apart)
        return Task(kind, stencil, tuple(tiers), host_sums)

    def slowness(self, task: Task, samples: int) -> float:
        """How many times as long `samples` are likely to take as with optimised programs."""
        if not (task.tiers and samples):
            return 1.0
        own = best = 0.0
        for piece, tier in zip(self.pieces(task.stencil), task.tiers, strict=True):
            given = self.load([piece]).operations, samples, self._host_lanes(task.stencil, piece)
            own += self._ways(piece).running(tier, *given)
            best += self._ways(piece).running(Tier.OPTIMISED, *given)
        return own / best if best else 1.0

    def job(self, task: Task) -> Any:
        if task not in self._jobs:
            self._context.check_time()
            build = {"sums": self._sums, "nodes": self._nodes, "values": self._values}[task.kind]
            self._jobs[task] = build(task)
        return self._jobs[task]

    @cached_property
    def _arrays(self) -> list[jax.Array]:
        return self._devices.copied(self.args.arrays)

    def _options(self, tier: Tier = Tier.OPTIMISED, many: bool = False) -> dict[str, Any]:
        """Compiling is nearly all of a run that meets `many` programs, most of which get few
        samples, and of one whose paths lie on QMC points."""
        traits = self._sampler.traits
        if tier is Tier.QUICK:
            return compiler.QUICK_OPTIONS
        is_fast = many or traits.compiles_slowly or (traits.fused and traits.replicates > 1)
        return compiler.FAST_OPTIONS if is_fast else compiler.CPU_OPTIONS

    def _on_host(self, stencil: Stencil, piece: Levels, tier: Tier) -> Job:
        """Its job is `host.Corners`."""
        ways, lanes = self._ways(piece), self._host_lanes(stencil, piece)
        program, fixed = ways.program(tier), [tracing.level_array(self._sampler, piece)]
        assert program is not None
        seconds = ways.running(tier, 0, lanes, lanes)
        if program not in self._given:
            self._given[program] = program.given([*fixed, *self.args.arrays])
        return Job(
            host.evaluating(self._given[program], lanes),
            batching.per_host_call(seconds, lanes, len(piece) * self.layout.size),
            lanes,
            [start() for start in program.needs],
        )

    def _storing(
        self, stencil: Stencil, piece: Levels, tier: Tier, capacity: int, devices: Devices
    ) -> Job:
        """Its job takes the first addresses and the counts of the devices, and gives the corners of
        the piece. A program pads them to `capacity` samples."""
        if tier.on_host:
            job = self._on_host(stencil, piece, tier)
            return replace(job, run=lambda first, count: job(host.keys(first, count)))
        trace, load, lanes = self.trace(piece), self.load([piece]), self.lanes(stencil, [piece])
        if tier is Tier.QUICK:
            lanes = min(lanes, batching.quick_lanes(load, self._context.batch_size))
        arrays = self._arrays if devices.count > 1 else self.args.arrays
        rest = tracing.level_array(self._sampler, piece), arrays
        shape = len(piece), self.layout.size
        program = cache.compiled(
            ("store", lanes, capacity),
            [trace],
            lambda: programs.storing(trace.batched(lanes), lanes, capacity, shape),
            (self.address(stencil, 0), np.int32(1), *rest),
            options=self._options(tier, many=len(stencil.top) > 1),
            devices=devices,
        )
        operations = load.operations * (_QUICK_SLOWER if tier is Tier.QUICK else 1)
        per_call = min(batching.per_call(operations, lanes), capacity)
        return Job(lambda *own: program.result()(*own, *rest), per_call, lanes, [program])

    def _values(self, task: Task) -> Job:
        (tier,), first = task.tiers or [Tier.OPTIMISED], self.address(task.stencil, 0)
        job = self._storing(task.stencil, self.levels(task.stencil), tier, task.count, Devices(1))
        return replace(job, run=lambda: np.asarray(job(first, np.int32(task.count))[0], float))

    def _nodes(self, task: Task) -> Job:
        piece, dtype = self.levels(task.stencil), jnp.result_type(float)
        if (tier := (*task.tiers, Tier.OPTIMISED)[0]).on_host:
            job = self._on_host(task.stencil, piece, tier)
            return replace(job, run=lambda rows: job(rows.T.astype(dtype))[0].astype(np.float64))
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
            options=self._options(tier, many=True),
            devices=devices,
        )

        def run(rows: np.ndarray) -> np.ndarray:
            padded = np.pad(rows.astype(dtype), ((0, -len(rows) % width), (0, 0)), "edge")
            batches = np.split(padded, len(padded) // width)
            outputs = [np.asarray(program.result()(batch, counts, arrays)) for batch in batches]
            return np.concatenate(outputs, dtype=np.float64)[: len(rows)]

        return Job(run, batching.per_call(load.operations, lanes) * devices.count, lanes, [program])

    def _head(self, stencil: Stencil, shares: list[range], devices: Devices) -> tuple[Any, Any]:
        first = np.concatenate([self.address(stencil, share.start) for share in shares])
        return first, devices.counts(shares)

    def _sums(self, task: Task) -> Summing:
        return self._sums_apart(task) if task.tiers else self._sums_together(task.stencil)

    def _sums_together(self, stencil: Stencil) -> Summing:
        pieces, reduction, devices = self.pieces(stencil), self._reduction(stencil), self._devices
        levels, arrays = tracing.level_array(self._sampler, self.levels(stencil)), self._arrays
        lanes = self.lanes(stencil, pieces, reduction.accumulators)
        traces = list(map(self.trace, pieces))
        whole = cache.compiled(
            ("summarise", lanes, reduction.name),
            [*traces, *reduction.traces],
            lambda: programs.summarising([t.batched(lanes) for t in traces], reduction, lanes),
            (self.address(stencil, 0), np.int32(1), levels, reduction.tuning(), arrays),
            options=self._options(many=len(stencil.top) > 1 or stencil.is_leap),
            devices=devices,
        )

        def run(shares: list[range], scales: Scales) -> Any:
            head = self._head(stencil, shares, devices)
            return whole.result()(*head, levels, reduction.tuning(scales), arrays)

        per_call = batching.per_call(self.load(pieces).operations, lanes) * devices.count
        return Summing(run, per_call, lanes, [whole], stencil, reduction, devices.count)

    def _sums_apart(self, task: Task) -> Summing:
        stencil, reduction = task.stencil, self._reduction(task.stencil)
        devices = Devices(1) if task.host_sums else self._devices
        capacity = batching.capacity(self.layout.size)
        jobs = [
            self._storing(stencil, piece, tier, capacity, devices)
            for piece, tier in zip(self.pieces(stencil), task.tiers, strict=True)
        ]
        per_call, waits = min(job.per_call for job in jobs), [p for j in jobs for p in j.programs]
        if task.host_sums:
            ways = (self._context.traces.ways(each, reduction.corners) for each in reduction.traces)
            totals = host.reducing(
                reduction, next((w.program(Tier.INTERPRETED) for w in ways), None)
            )
            per_call = min(
                per_call, batching.per_host_call(math.inf, per_call, reduction.accumulators)
            )

            def reduce(corners: list[Any], count: Any, scales: Scales) -> Any:
                return totals([np.asarray(values)[:count] for values in corners], scales)

        else:
            width = self.lanes(stencil, [], reduction.accumulators) if self._features else capacity
            options = compiler.CPU_OPTIONS
            program = reducing(reduction, min(width, capacity), options=options, devices=devices)
            per_call, waits = min(per_call, capacity), [*waits, program]

            def reduce(corners: list[Any], count: Any, scales: Scales) -> Any:
                stored = [padded(values, capacity) for values in corners]
                return program.result()(stored, count, reduction.tuning(scales))

        def run(shares: list[range], scales: Scales) -> Any:
            first, count = self._head(stencil, shares, devices)
            return reduce([values for job in jobs for values in job(first, count)], count, scales)

        lanes = max(job.lanes for job in jobs)
        return Summing(
            run, per_call * devices.count, lanes, waits, stencil, reduction, devices.count
        )


def padded(values: Any, capacity: int) -> Any:
    """A corner's values, with the last one repeated up to `capacity`."""
    short = capacity - len(values)
    return np.pad(values, ((0, short), (0, 0)), "edge") if short > 0 else values


def reducing(reduction: Reduction, lanes: int, **how: Any) -> Future[Any]:
    """The program that reduces stored corners, which hold `batching.capacity` samples each."""
    shape = batching.capacity(reduction.outputs), reduction.outputs
    stored = [jax.ShapeDtypeStruct(shape, jnp.result_type(float))] * reduction.corners
    name: Hashable = "reduce", lanes, reduction.name
    program = partial(programs.reducing, reduction, lanes)
    return cache.compiled(
        name, reduction.traces, program, (stored, np.int32(1), reduction.tuning()), **how
    )
