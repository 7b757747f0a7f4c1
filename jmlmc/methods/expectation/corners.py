"""A sampler's corners as a function of a batch of keys, inside the caller's own trace."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jax import Array

from jmlmc._arguments import Args, Split, is_traced
from jmlmc._indices import Level
from jmlmc._jax import custom_rules, reverse_mode
from jmlmc._layout import Layout
from jmlmc.execution import batching, tracing, workers
from jmlmc.execution.tracing import SamplerTrace, Traces
from jmlmc.models.protocol import Levels, Sampler
from jmlmc.models.wrapper import Outcome, Wrapper
from jmlmc_kernels.sde.loop import SHORT

_ACCUMULATORS = 32  # bytes per component that a lane needs for its sums
_NARROWEST = 16  # times narrower for reverse mode, beyond which checkpoints are worth their time
_KEPT_SHARE = 16  # of a batch's memory, for each index that reverse mode does not run again


@dataclass(frozen=True, repr=False)
class _Pinned(Wrapper):
    """A fused sampler that runs on static `levels`, whatever it is given."""

    levels: tuple[Level, ...]

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self.inner.evaluate(key, self.levels, args)


@dataclass(frozen=True, repr=False)
class _Checkpointed(Wrapper):
    """`inner`, whose long scans store less for reverse mode."""

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        return reverse_mode.with_checkpoints(lambda: outcome(args))


@dataclass(frozen=True, repr=False)
class _Precise(Wrapper):
    """`inner`, whose own derivative rules keep float32's accuracy on an accelerator too."""

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        return custom_rules.traced_under(tracing.for_the_device, lambda: outcome(args))


class Corners(NamedTuple):
    """`batched(lanes)(keys, rise)` gives an array (samples, components) for each of `number`
    corners. `rise` is added to the levels if they are traced. `lanes` is the widest batch.
    Reverse mode has room to store `kept` samples beside those of the other indices."""

    batched: Callable[[int], Callable[[Array, Any], list[Array]]]
    number: int
    layout: Layout
    lanes: int
    kept: float


@dataclass
class Tracer:
    """Gives the `Corners` of any levels. Trip counts are static unless it is `looped`."""

    sampler: Sampler
    args: Split
    batch_size: int | None = None
    looped: bool = False
    _traces: Traces = field(default_factory=Traces)
    _layout: Layout | None = None

    @property
    def _pins(self) -> bool:
        return self.sampler.traits.fused and not self.looped

    def _trace(self, levels: Levels, checkpointed: bool = False) -> SamplerTrace:
        sampler = _Pinned(self.sampler, tuple(levels)) if self._pins else self.sampler
        sampler = _Checkpointed(sampler) if checkpointed else sampler
        sampler = sampler if workers.on_cpu() else _Precise(sampler)
        trace = self._traces.of_sampler(sampler, levels, self.args)
        self._layout = self._layout or trace.layout
        tracing.require_same(self._layout, trace.layout, levels[0])
        return trace

    def closes_over_tracer(self, level: Level) -> bool:
        """Whether the sampler reads a traced value that is not in its `args`."""
        return is_traced(self._trace([level]).closed.consts)

    def _room(self, traces: list[SamplerTrace]) -> float:
        """The samples that reverse mode can take at once. Nothing tells whether it is to come."""
        has_parameters = self.args.arrays or any(is_traced(t.closed.consts) for t in traces)
        if self.looped or not has_parameters:
            return math.inf
        return batching.stored_bytes() / max(sum(trace.stored_bytes for trace in traces), 1)

    def corners(self, levels: Levels) -> Corners:
        pieces = [[level] for level in levels] if self.sampler.traits.separable else [levels]
        traces, at = list(map(self._trace, pieces)), tracing.level_array(self.sampler, levels)
        layout, load = traces[0].layout, batching.together(trace.load() for trace in traces)
        # Reverse mode stores a stretch of steps, which should stay in the cache too.
        size = load.bytes * (SHORT if self._pins else 1) + _ACCUMULATORS * layout.size
        lanes = batching.lanes(load._replace(bytes=size), self.batch_size)
        if (room := self._room(traces)) < (self.batch_size or max(lanes / _NARROWEST, 1)):
            sparing = [self._trace(piece, checkpointed=True) for piece in pieces]
            if self._room(sparing) > 2 * room:
                traces, room = sparing, self._room(sparing)
        while lanes > max(room, 1) and not self.batch_size:
            lanes //= 2

        def batched(lanes: int) -> Callable[[Array, Any], list[Array]]:
            calls = [trace.batched(lanes) for trace in traces]
            return lambda keys, rise: [
                x for f in calls for x in f(keys, at + rise, self.args.arrays)
            ]

        return Corners(batched, len(levels), layout, lanes, room / _KEPT_SHARE)
