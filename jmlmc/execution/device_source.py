"""The source of a sampler that JAX traces."""

import time
from collections.abc import Iterable, Iterator, Mapping
from functools import cache as memoised
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _addresses
from jmlmc._errors import SampleError, replay_of
from jmlmc._indices import Index, Level, Stencil
from jmlmc._jax import compiler, fingerprints
from jmlmc._jax.traces import Trace
from jmlmc._layout import Layout
from jmlmc._moments import Summary
from jmlmc.execution import batching, cache, workers
from jmlmc.execution.building import Builder
from jmlmc.execution.dispatch import Dispatcher
from jmlmc.execution.jobs import Failure
from jmlmc.execution.source import Source
from jmlmc.execution.sums import Features
from jmlmc.execution.tasks import Task, slowness, task_for
from jmlmc.execution.tiers import Tier
from jmlmc.execution.waiting import Stop, never
from jmlmc.models import scanning
from jmlmc.models.fields import dropped
from jmlmc.models.protocol import no_point
from jmlmc.planning.settings import Hierarchy


class DeviceSource(Source):
    """See `Source`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.builder = Builder(self)
        self._dispatcher = Dispatcher(self.builder, self.context.compiling)
        self._counted: dict[Stencil, tuple[float, float]] = {}
        self.cost_is_traced &= self.sampler.cost([self.level]) is None

    @property
    def layout(self) -> Layout:
        return self.builder.layout

    def measure(self, features: Features) -> None:
        self.builder.measure(features)

    def cost(self, stencil: Stencil) -> float:
        return self._count(stencil)[0]

    def operations(self, stencil: Stencil) -> float:
        return self._count(stencil)[1]

    def _count(self, stencil: Stencil) -> tuple[float, float]:
        if stencil not in self._counted:
            cost = operations = 0.0
            for piece in self.builder.pieces(stencil):
                operations += (traced := self.builder.load([piece]).operations)
                own = (self.sampler.cost(piece) or 0) * self.sampler.traits.repeats
                cost += self.given_cost(piece) or own or traced
            self._counted[stencil] = cost, operations
        return self._counted[stencil]

    def truncations(self) -> list[dropped.Truncation]:
        return dropped.labelled(self.builder.trace([self.level]).scope_names)

    def hierarchy(self, scan: bool) -> Hierarchy | None:
        traits, builder = self.sampler.traits, self.builder
        if traits.compiles_slowly or self.level is None:
            return None

        def batch(stencil: Stencil) -> int:
            return batching.cpu_lanes(builder.load(builder.pieces(stencil)), traits.fused)

        seen = self._variation_seen() if scan else np.zeros(0)
        return Hierarchy(
            traits.fused, traits.separable, memoised(batch), memoised(self._size), seen
        )

    def _size(self, index: Index) -> np.ndarray | None:
        piece = [self.to_level(index)]
        try:
            operations, trace = self.builder.load([piece]).operations, self.builder.trace(piece)
        except Exception:  # the user never asked for this level, and the model may lack it
            return None
        constants = sum(map(np.size, trace.closed.consts))
        return None if trace.hides_cost else np.array([operations, trace.equations, constants])

    def _variation_seen(self) -> np.ndarray:
        sampler, args = self.sampler, self.builder.args

        def scan() -> Trace:
            return Trace(lambda arrays: sampler.over_time(args.rebuild(arrays)), args.arrays)

        trace = self.context.traces.of(sampler, ("over time", args.signature), scan)
        if trace.outputs is None:
            return np.zeros(0)
        if (program := self.context.traces.ways(trace, 0).program(Tier.INTERPRETED)) is not None:
            series = program.given(args.arrays)()[0][..., 0].astype(np.float64)
        else:
            compiled = cache.compiled("over time", [trace], lambda: trace, (args.arrays,)).result()
            series = np.asarray(compiled(args.arrays)[0], np.float64)
        return scanning.variation_seen(series, lambda level: sampler.cost([level]) or 0)

    def identity(self) -> dict[str, Any]:
        args, precision = fingerprints.digest(self.builder.args.tree), jnp.result_type(float).name
        return {"sampler": "traced", "precision": precision, "args": args}

    def memo(self, stencils: Iterable[Stencil]) -> dict[str, Any]:
        pieces = (p for s in (self.first_stencil, *stencils) for p in self.builder.pieces(s))
        return {"programs": {tuple(p): self.builder.trace(p).fingerprint.stored for p in pieces}}

    def recall(self, memo: dict[str, Any]) -> bool | None:
        stored = memo["programs"].items()
        return fingerprints.all_match((self.builder.trace(p).fingerprint, it) for p, it in stored)

    def values(self, stencil: Stencil, count: int) -> np.ndarray:
        calls = [(task_for(self.builder, "values", stencil, count), ())]
        ((_, values),) = self._dispatcher.run(calls, self.context.pause)
        if (failed := ~np.isfinite(values).all(axis=1)).any():
            raise self._failed_sample(stencil, int(failed.argmax()))
        return values

    def outputs(
        self, ranges: Mapping[Stencil, range], stop: Stop
    ) -> Iterator[list[tuple[Stencil, np.ndarray]]]:
        calls, done = [], {stencil: samples.start for stencil, samples in ranges.items()}
        for stencil, samples in ranges.items():
            task = task_for(self.builder, "rows", stencil, samples.stop)
            step = self.builder.job(task).per_call
            calls += [(task, (samples[at : at + step],)) for at in range(0, len(samples), step)]
        for task, values in self._dispatcher.run(calls, stop):
            sound = int(np.append(np.isfinite(values).all(axis=1), False).argmin())
            done[task.stencil] += sound
            yield [(task.stencil, values[:sound])]
            if sound < len(values):
                raise self._failed_sample(task.stencil, done[task.stencil])

    def solve(
        self, nodes: Mapping[Index, np.ndarray], stop: Stop, totals: Mapping[Index, int]
    ) -> Iterator[tuple[Index, Any]]:
        calls, done = [], dict.fromkeys(nodes, 0)
        for index, rows in nodes.items():
            task = task_for(self.builder, "nodes", Stencil.at(index, index), totals[index])
            step = self.builder.job(task).per_call
            calls += [(task, (rows[at : at + step],)) for at in range(0, len(rows), step)]
        for task, values in self._dispatcher.run(calls, stop):
            index = task.stencil.top
            sound = int(np.append(np.isfinite(values).all(axis=1), False).argmin())
            done[index] += sound
            self.context.arrived()
            yield index, values[:sound]
            if sound < len(values):
                raise self._failed_node(
                    self.to_level(index), done[index], nodes[index][done[index]]
                )

    def draw(
        self, ranges: Mapping[Stencil, range], stop: Stop
    ) -> Iterator[tuple[Stencil, Summary]]:
        by_stencil = {s: task_for(self.builder, "sums", s, own.stop) for s, own in ranges.items()}
        jobs = {stencil: self.builder.job(task) for stencil, task in by_stencil.items()}
        tasks, group = list(by_stencil.values()), self.context.group
        # Scales change only between draws, so that no result depends on a race.
        scales = {stencil: job.scales for stencil, job in jobs.items()}

        def summaries(calls: Iterable[tuple[Stencil, range]], stop: Stop = never) -> Iterator[Any]:
            given = ((by_stencil[s], (samples, scales[s])) for s, samples in calls)
            for task, (summary, served) in self._dispatcher.run(given, stop):
                self.builder.job(task).scales = served
                yield task.stencil, summary

        # The time to compile says nothing of the speed, so the samples wait for all programs. Once
        # time is up, the first stencil's are better than none.
        if group.size > 1:
            self._dispatcher.is_ready(tasks, never)
        elif self._dispatcher.is_ready(tasks[:1], stop):
            deadline = self.context.deadline
            self._dispatcher.is_ready(tasks, lambda: stop() or time.monotonic() > deadline)
        useful = self._useful_share({by_stencil[s]: len(own) for s, own in ranges.items()})
        try:
            for found, seconds in group.draw(ranges, jobs, summaries, stop):
                self.sampling_seconds += useful * seconds
                self.context.arrived()
                yield from found
        except Failure as failure:
            raise self._failed_sample(failure.stencil, failure.sample) from None

    def _useful_share(self, counts: Mapping[Task, int]) -> float:
        """The share of a draw's time that says something about that of a long run.

        That would have optimised programs. It would also fill the batches of an accelerator, which
        can be thousands of times as wide as a pilot.
        """
        useful = spent = 0.0
        for task, count in counts.items():
            operations, job = count * self.operations(task.stencil), self.builder.job(task)
            padded = operations if workers.on_cpu() else job.padded_operations(count)
            useful += operations
            spent += padded * slowness(self.builder, task, count)
        return useful / spent if spent else 1.0

    def _failed_sample(self, stencil: Stencil, sample: int) -> SampleError:
        sampler, levels, args = self.sampler, self.builder.levels(stencil), self.builder.args.tree
        key = _addresses.as_key(jnp.asarray(self.builder.address(stencil, sample)))
        cause = sampler.explain(
            key, lambda level: sampler.inputs_of(key, level, args), levels, args
        )
        level = 0 if levels[0] is None else levels[0]
        text = f"Sample {sample} of level {level} gave a NaN or an infinity. {cause}"
        replay = compiler.with_settings(lambda: sampler.sample(key, levels, args))
        error = SampleError(
            f"{text} This error's replay() runs the sample again.",
            level,
            sample,
            key,
            replay_of(replay),
        )
        error._stencil = stencil
        return error

    def _failed_node(self, level: Level, number: int, row: np.ndarray) -> SampleError:
        sampler, y, args = self.sampler, jnp.asarray(row), self.builder.args.tree
        cause = sampler.explain(jax.random.key(0), lambda _: [y], [level], args)
        text = (
            f"A node of level {level or 0}, at y = {np.array2string(row, threshold=12)}, gave a NaN"
            " or an infinity. Nodes include the ends of a uniform input and the far tails of a"
            f" normal one. {cause} This error's replay() runs the node again."
        )
        replay = compiler.with_settings(lambda: sampler.evaluate_given(y, no_point, [level], args))
        return SampleError(text, level or 0, number, None, replay_of(replay))
