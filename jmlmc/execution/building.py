"""The jobs that run a traced sampler, with their programs."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc._indices import Stencil
from jmlmc._jax import compiler
from jmlmc._jax.interpreter import Program
from jmlmc.execution import batching, cache, host, programs, tracing, workers
from jmlmc.execution.devices import Devices
from jmlmc.execution.jobs import Job, Scales, Summing
from jmlmc.execution.pieces import Pieces
from jmlmc.execution.source import Source
from jmlmc.execution.sums import Features, Reduction
from jmlmc.execution.tasks import Task
from jmlmc.execution.tiers import Tier
from jmlmc.models.protocol import Levels

_QUICK_SLOWER = 8  # times, so its calls take fewer samples


class Builder(Pieces):
    """The jobs of one source."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._jobs: dict[Task, Any] = {}
        self._interpreted: dict[Program, Callable[..., Any]] = {}

    def measure(self, features: Features) -> None:
        self.features = features
        self._jobs.clear()

    def halve(self, task: Task) -> None:
        """Go on with half of the lanes with which `task` ran out of memory."""
        if (lanes := self._jobs.pop(task).lanes) == 1:
            raise MemoryError(
                f"One sample{tracing.describe(self.levels(task.stencil)[0])} does not fit into the"
                f" memory of {workers.devices()[0]}, even in a batch by itself. Lower max_level,"
                " let the model keep less, or use a device with more memory."
            )
        self.most_lanes[task.stencil] = lanes // 2

    def job(self, task: Task) -> Any:
        if task not in self._jobs:
            self.context.check_time()
            kinds = {"sums": self._sums, "nodes": self._nodes, "values": self._values}
            self._jobs[task] = kinds.get(task.kind, self._rows)(task)
        return self._jobs[task]

    @cached_property
    def _arrays(self) -> list[jax.Array]:
        return self.devices.copied(self.args.arrays)

    def _options(self, tier: Tier = Tier.OPTIMISED, many: bool = False) -> dict[str, Any]:
        """Compiling is nearly all of a run that meets `many` programs, most of which get few
        samples, and of one whose paths lie on QMC points."""
        traits = self.sampler.traits
        if tier is Tier.QUICK:
            return compiler.QUICK_OPTIONS
        if traits.least_lanes > 1:
            return compiler.GATHERING_OPTIONS
        is_fast = many or traits.compiles_slowly or (traits.fused and traits.replicates > 1)
        return compiler.FAST_OPTIONS if is_fast else compiler.CPU_OPTIONS

    def _on_host(self, stencil: Stencil, piece: Levels, tier: Tier) -> Job:
        """Its job is `host.Corners`."""
        ways, lanes = self.ways(piece), self.host_lanes(stencil, piece)
        program, fixed = ways.program(tier), [tracing.level_array(self.sampler, piece)]
        assert program is not None
        seconds = ways.running(tier, 0, lanes, lanes)
        if program not in self._interpreted:
            self._interpreted[program] = program.given([*fixed, *self.args.arrays])
        return Job(
            host.evaluating(self._interpreted[program], lanes),
            batching.per_host_call(seconds, lanes),
            lanes,
            [start() for start in program.needs],
            batches=[(1, self.load([piece]).operations)],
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
            lanes = min(lanes, self.context.batch_size or batching.quick_lanes(load))
        if not workers.on_cpu():
            lanes = min(lanes, capacity)
        arrays = self._arrays if devices.count > 1 else self.args.arrays
        rest = tracing.level_array(self.sampler, piece), arrays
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
        return Job(
            lambda *own: program.result()(*own, *rest),
            batching.per_call(operations, lanes),
            lanes,
            [program],
            batches=[(lanes, load.operations)],
        )

    def _values(self, task: Task) -> Job:
        (tier,), first = task.tiers or [Tier.OPTIMISED], self.address(task.stencil, 0)
        job = self._storing(task.stencil, self.levels(task.stencil), tier, task.count, Devices(1))
        return replace(job, run=lambda: np.asarray(job(first, np.int32(task.count))[0], float))

    def _rows(self, task: Task) -> Job:
        (tier,), stencil = task.tiers or [Tier.OPTIMISED], task.stencil
        capacity = batching.capacity(self.layout.size)
        job = self._storing(stencil, self.levels(stencil), tier, capacity, Devices(1))

        def run(samples: range) -> np.ndarray:
            (values,) = job(self.address(stencil, samples.start), np.int32(len(samples)))
            return np.asarray(values)[: len(samples)].astype(np.float64)

        return replace(job, run=run, per_call=min(job.per_call, capacity))

    def _nodes(self, task: Task) -> Job:
        piece, dtype = self.levels(task.stencil), jnp.result_type(float)
        if (tier := (*task.tiers, Tier.OPTIMISED)[0]).on_host:
            job = self._on_host(task.stencil, piece, tier)
            return replace(job, run=lambda rows: job(rows.T.astype(dtype))[0].astype(np.float64))
        trace, load = self.trace(piece), self.load([piece])
        # A side effect would show the padding of a batch, and that of a device without a node.
        alone = bool(trace.jaxpr.effects)
        devices, arrays = (Devices(1), self.args.arrays) if alone else (self.devices, self._arrays)
        lanes = batching.node_lanes(load, self.context.batch_size or int(alone))
        lanes = min(lanes, self.most_lanes.get(task.stencil, lanes))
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
        return (
            self._sums_apart(task) if task.tiers else self._sums_together(task.stencil, task.narrow)
        )

    def _sums_together(self, stencil: Stencil, narrow: bool) -> Summing:
        pieces, reduction, devices = self.pieces(stencil), self.reduction(stencil), self.devices
        levels, arrays = tracing.level_array(self.sampler, self.levels(stencil)), self._arrays
        lanes = self.lanes(stencil, pieces, reduction.accumulators, narrow)
        traces, operations = list(map(self.trace, pieces)), self.load(pieces).operations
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

        given = run, batching.per_call(operations, lanes) * devices.count, lanes, [whole]
        return Summing(*given, stencil, reduction, devices.count, batches=[(lanes, operations)])

    def _sums_apart(self, task: Task) -> Summing:
        stencil, reduction = task.stencil, self.reduction(task.stencil)
        devices = Devices(1) if task.host_sums else self.devices
        capacity = batching.capacity(self.layout.size)
        if task.host_sums and all(tier.on_host for tier in task.tiers):
            # Threads that make short calls of NumPy spend their time in taking turns.
            roomy = min(batching.host_capacity(reduction.accumulators), batching.capacity(1))
            capacity = max(capacity, roomy)
        jobs = [
            self._storing(stencil, piece, tier, capacity, devices)
            for piece, tier in zip(self.pieces(stencil), task.tiers, strict=True)
        ]
        batches = [batch for job in jobs for batch in job.batches]
        widths = (lanes for lanes, _ in batches)
        per_call = batching.per_shared_call((job.per_call for job in jobs), widths, capacity)
        waits = [program for job in jobs for program in job.programs]
        if task.host_sums:
            totals = host.reducing(reduction, *self.columns(reduction))
            per_call = min(per_call, batching.host_capacity(reduction.accumulators))

            def reduce(corners: list[Any], count: Any, scales: Scales) -> Any:
                return totals([np.asarray(values)[:count] for values in corners], scales)

        else:
            width = self.lanes(stencil, [], reduction.accumulators) if self.features else capacity
            options = compiler.CPU_OPTIONS
            program = reducing(reduction, min(width, capacity), options=options, devices=devices)
            waits.append(program)

            def reduce(corners: list[Any], count: Any, scales: Scales) -> Any:
                stored = [padded(values, capacity) for values in corners]
                return program.result()(stored, count, reduction.tuning(scales))

        def run(shares: list[range], scales: Scales) -> Any:
            first, count = self._head(stencil, shares, devices)
            return reduce([values for job in jobs for values in job(first, count)], count, scales)

        given = run, per_call * devices.count, max(job.lanes for job in jobs), waits
        return Summing(*given, stencil, reduction, devices.count, batches=batches)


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
