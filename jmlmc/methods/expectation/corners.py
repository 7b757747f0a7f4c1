"""A sampler's corners as a function of a batch of keys, inside the caller's own trace."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jax import Array

from jmlmc._arguments import Args, Split, is_traced
from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc.execution import batching, tracing
from jmlmc.execution.tracing import SamplerTrace, Traces
from jmlmc.models.protocol import Levels, Sampler
from jmlmc.models.wrapper import Wrapper
from jmlmc_kernels.sde.loop import SHORT

_ACCUMULATORS = 32  # bytes per component that a lane needs for its sums


@dataclass(frozen=True, repr=False)
class _Pinned(Wrapper):
    """A fused sampler that runs on static `levels`, whatever it is given."""

    levels: tuple[Level, ...]

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self.inner.evaluate(key, self.levels, args)


class Corners(NamedTuple):
    """`batched(lanes)(keys, rise)` gives an array (samples, components) for each of `number`
    corners. `rise` is added to the levels if they are traced. `lanes` is the widest batch."""

    batched: Callable[[int], Callable[[Array, Any], list[Array]]]
    number: int
    layout: Layout
    lanes: int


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

    def _trace(self, levels: Levels) -> SamplerTrace:
        sampler = _Pinned(self.sampler, tuple(levels)) if self._pins else self.sampler
        trace = self._traces.of_sampler(sampler, levels, self.args)
        self._layout = self._layout or trace.layout
        tracing.require_same(self._layout, trace.layout, levels[0])
        return trace

    def closes_over_tracer(self, level: Level) -> bool:
        """Whether the sampler reads a traced value that is not in its `args`."""
        return is_traced(self._trace([level]).closed.consts)

    def corners(self, levels: Levels) -> Corners:
        pieces = [[level] for level in levels] if self.sampler.traits.separable else [levels]
        traces, at = list(map(self._trace, pieces)), tracing.level_array(self.sampler, levels)

        def batched(lanes: int) -> Callable[[Array, Any], list[Array]]:
            calls = [trace.batched(lanes) for trace in traces]
            return lambda keys, rise: [
                x for f in calls for x in f(keys, at + rise, self.args.arrays)
            ]

        layout, load = traces[0].layout, batching.together(trace.load() for trace in traces)
        # Reverse mode stores a stretch of steps, which should stay in the cache too.
        size = load.bytes * (SHORT if self._pins else 1) + _ACCUMULATORS * layout.size
        return Corners(
            batched, len(levels), layout, batching.lanes(load._replace(bytes=size), self.batch_size)
        )
