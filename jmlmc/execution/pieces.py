"""What is read from the traces of one source. A piece is the levels of one `evaluate` call."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jmlmc import _addresses
from jmlmc._arguments import CALL_OUTSIDE, Split, is_traced
from jmlmc._indices import Level, Stencil
from jmlmc._jax.interpreter import Program
from jmlmc.execution import batching, tracing
from jmlmc.execution.batching import Load
from jmlmc.execution.devices import Devices
from jmlmc.execution.source import Source
from jmlmc.execution.sums import Features, Reduction
from jmlmc.execution.tiers import Tier, Ways
from jmlmc.execution.tracing import SamplerTrace
from jmlmc.models.protocol import Levels

_ACCUMULATORS = 12  # arrays of the output's size that the reduction keeps per lane


class Pieces:
    """`most_lanes` has a limit for each stencil that has run out of memory."""

    def __init__(self, source: Source) -> None:
        self._source, self.sampler, self.context = source, source.sampler, source.context
        self.args, self.devices = Split.concrete(source.args), Devices()
        self._traces: dict[tuple[Level, ...], SamplerTrace] = {}
        self.most_lanes: dict[Stencil, int] = {}
        self.features: Features | None = None
        if is_traced((first := self.trace([source.level])).closed.consts):
            raise TypeError(f"sampler reads a traced value. {CALL_OUTSIDE}")
        self.layout = first.layout

    def levels(self, stencil: Stencil) -> list[Level]:
        return list(map(self._source.to_level, stencil.corners))

    def pieces(self, stencil: Stencil) -> list[list[Level]]:
        levels = self.levels(stencil)
        apart = self.sampler.traits.separable or stencil.is_leap
        return [[level] for level in levels] if apart else [levels]

    def address(self, stencil: Stencil, sample: int) -> np.ndarray:
        aligned = self.sampler.traits.replicates > 1
        return _addresses.address(self._source.root, stencil.top, sample, aligned)

    def trace(self, piece: Levels) -> SamplerTrace:
        if (levels := tuple(piece)) not in self._traces:
            self.context.check_time()
            traces, at_nodes = self.context.traces, self._source.at_nodes
            self._traces[levels] = traces.of_sampler(self.sampler, piece, self.args, at_nodes)
        return self._traces[levels]

    def ways(self, piece: Levels) -> Ways:
        return self.context.traces.ways(self.trace(piece))

    def load(self, pieces: Sequence[Levels]) -> Load:
        for piece in pieces:
            tracing.require_same(self.layout, self.trace(piece).layout, piece[0])
        return batching.together(self.trace(p).load(self.sampler.trips(p)) for p in pieces)

    def lanes(
        self,
        stencil: Stencil,
        pieces: Sequence[Levels],
        accumulators: int = 0,
        narrow: bool = False,
    ) -> int:
        """The batch size of a program with these `pieces`."""
        numbers, traits = max(accumulators, _ACCUMULATORS * self.layout.size), self.sampler.traits
        sums = Load(bytes=numbers * jnp.result_type(float).itemsize)
        load = batching.together([self.load(pieces), sums])
        lanes = batching.lanes(load, self.context.batch_size, traits.fused, traits.least_lanes)
        lanes = max(lanes // batching.NARROWER, 1) if narrow else lanes
        return min(lanes, self.most_lanes.get(stencil, lanes))

    def host_lanes(self, stencil: Stencil, piece: Levels) -> int:
        lanes = self.context.batch_size or batching.host_lanes(self.load([piece]))
        return min(lanes, self.most_lanes.get(stencil, lanes))

    def reduction(self, stencil: Stencil) -> Reduction:
        how = self.sampler.traits.replicates, self.features, self.context.traces
        return Reduction(stencil, self.layout.size, *how)

    def columns(self, reduction: Reduction) -> list[Program | None]:
        """The interpreted program of a reduction's features, if it has any: None if there can be
        no such program."""
        ways = (self.context.traces.ways(each, reduction.corners) for each in reduction.traces)
        return [each.program(Tier.INTERPRETED) for each in ways]
