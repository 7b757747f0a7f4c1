"""A sampler's corners as a function of a batch of keys, inside the caller's own trace."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc.derivatives.leaves import Split
from jmlmc.samplers.adapters import Args
from jmlmc.samplers.protocol import Sampler
from jmlmc.samplers.wrapper import Wrapper
from jmlmc.sampling import batching, tracing
from jmlmc_kernels.sde.loop import SHORT

_ACCUMULATORS = 32  # bytes per component that a lane needs for its sums


class _Pinned(Wrapper):
    """A fused sampler that runs on static `levels`, whatever it is given."""

    def __init__(self, inner: Sampler, levels: Sequence[Level]) -> None:
        super().__init__(inner)
        self.levels = levels

    def evaluate(self, key: Array, levels: Sequence[Level], args: Args) -> list[Any]:
        return self.inner.evaluate(key, self.levels, args)


def trace(sampler: Sampler, levels: Sequence[Level], args: Any) -> tracing.Trace:
    """`tracing.trace` for a `Split` of `args`, whose arrays may be traced."""
    return tracing.trace(sampler, levels, args)


class Corners(NamedTuple):
    """`batched(lanes)(keys, rise)` gives an array (samples, components) for each of `number`
    corners. `rise` is added to the levels if they are traced. `lanes` is the widest batch."""

    batched: Callable[[int], Callable[[Array, Any], list[Array]]]
    number: int
    layout: Layout
    lanes: int


class Tracer:
    """Traces a sampler once for each level. Trip counts are static unless it is `looped`."""

    def __init__(
        self, sampler: Sampler, args: Split, batch_size: int | None = None, looped: bool = False
    ) -> None:
        self._sampler, self._args, self._batch_size = sampler, args, batch_size
        self._pinned = sampler.fused and not looped
        self._traces: dict[tuple[Level, ...], tuple[Sampler, tracing.Trace]] = {}

    def _piece(self, levels: tuple[Level, ...]) -> tuple[Sampler, tracing.Trace]:
        if levels not in self._traces:
            sampler = _Pinned(self._sampler, levels) if self._pinned else self._sampler
            self._traces[levels] = sampler, trace(sampler, levels, self._args)
            first = next(iter(self._traces.values()))[1].layout
            tracing.require_same(first, self._traces[levels][1].layout, levels[0])
        return self._traces[levels]

    def closes_over_tracer(self, level: Level) -> bool:
        """Whether the sampler reads a traced value that is not in its `args`."""
        constants = self._piece((level,))[1].jaxpr.consts
        return any(isinstance(constant, jax.core.Tracer) for constant in constants)

    def corners(self, levels: Sequence[Level]) -> Corners:
        calls = [(level,) for level in levels] if self._sampler.separable else [tuple(levels)]
        pieces = [(call, *self._piece(call)) for call in calls]
        args: Any = self._args

        def batched(lanes: int) -> Callable[[Array, Any], list[Array]]:
            bound = [
                (tracing.batched(s, call, args, traced, lanes), tracing.level_array(s, call))
                for call, s, traced in pieces
            ]
            return lambda keys, rise: [
                values for f, at in bound for values in f(keys, at + rise, args.arrays)
            ]

        layout = pieces[0][2].layout
        operations = sum(traced.operations + tracing.LEAST_OPERATIONS for *_, traced in pieces)
        # Reverse mode stores a stretch of steps, which should stay in the cache too.
        size = sum(traced.bytes for *_, traced in pieces) * (SHORT if self._pinned else 1)
        size += _ACCUMULATORS * layout.size
        lanes = self._batch_size or batching.lanes(operations, size, one_program=False)
        return Corners(batched, len(levels), layout, lanes)
