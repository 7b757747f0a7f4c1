"""Trace a sampler, and build and compile the programs that draw its stencils."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc._indices import Index, Level, Stencil
from jmlmc.fields import dropped
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import (
    addresses,
    batching,
    census,
    counting,
    fingerprints,
    programs,
    tracing,
    workers,
)
from jmlmc.sampling.arguments import Arguments
from jmlmc.sampling.cache import Cache
from jmlmc.sampling.devices import Devices
from jmlmc.sampling.jobs import Job, Scales
from jmlmc.sampling.reductions import Features, Reduction

_ACCUMULATORS = 12  # arrays of the output's size that the reduction keeps per lane

Piece = Sequence[Level]
"""The levels of one `evaluate` call."""


class Builder:
    """The programs of one run. `compiling` lists those that may not be ready yet."""

    def __init__(
        self,
        sampler: Sampler,
        to_level: Callable[[Index], Level],
        first: Index,
        root: tuple[int, ...],
        arguments: Arguments,
        batch_size: int | None,
    ) -> None:
        self._sampler, self._to_level, self._root = sampler, to_level, root
        self._arguments, self._batch_size = arguments, batch_size
        self._cache = Cache(sampler, arguments)
        self._devices = Devices()
        self._features: Features | None = None
        self._jobs: dict[Stencil, Job] = {}
        self._most_lanes: dict[Stencil, int] = {}
        self.compiling: list[Future[Any]] = []
        self.layout = self._trace([to_level(first)]).layout

    def close(self) -> None:
        self._cache.close()

    def measure(self, features: Features) -> None:
        self._features = features
        self._jobs.clear()

    def levels(self, stencil: Stencil) -> list[Level]:
        return [self._to_level(corner) for corner in stencil.corners]

    def pieces(self, stencil: Stencil) -> list[list[Level]]:
        """The `evaluate` calls that a sample needs."""
        levels = self.levels(stencil)
        apart = self._sampler.separable or stencil.is_leap
        return [[level] for level in levels] if apart else [levels]

    def address(self, stencil: Stencil, sample: int) -> np.ndarray:
        return addresses.address(self._root, stencil.top, sample, self._sampler.groups > 1)

    def _name(self, piece: Piece) -> Hashable:
        """Pieces with the same name share a program."""
        return (len(piece), np.ndim(piece[0])) if self._sampler.fused else tuple(piece)

    def _trace(self, piece: Piece) -> tracing.Trace:
        return self._cache.get(
            ("trace", self._name(piece)),
            lambda: tracing.trace(self._sampler, piece, self._arguments),
        )

    def fingerprint(self, piece: Piece) -> str:
        return self._cache.get(
            ("fingerprint", self._name(piece)),
            lambda: fingerprints.digest(self._trace(piece).jaxpr),
        )

    def truncations(self, piece: Piece) -> list[dropped.Truncation]:
        return self._cache.get(
            ("truncations", self._name(piece)),
            lambda: dropped.in_trace(census.equations(self._trace(piece).jaxpr.jaxpr)),
        )

    def operations(self, piece: Piece) -> float:
        traced = self._trace(piece)
        tracing.require_same(self.layout, traced.layout, piece[0])
        looped = traced.operations_per_trip * (self._sampler.trips(piece) or 0)
        return traced.operations + looped + tracing.LEAST_OPERATIONS

    def size(self, piece: Piece) -> np.ndarray | None:
        """As `Hierarchy.size`."""

        def measure() -> np.ndarray | None:
            try:
                operations, closed = self.operations(piece), self._trace(piece).jaxpr
            except Exception:  # the user never asked for this level, and the model may lack it
                return None
            if self.hides_cost(piece):
                return None
            equations = sum(1 for _ in census.equations(closed.jaxpr))
            return np.array([operations, equations, sum(map(np.size, closed.consts))])

        return self._cache.get(("size", self._name(piece)), measure)

    def cpu_lanes(self, pieces: Sequence[Piece]) -> int:
        """As `Hierarchy.batch`. It steers the run, so it depends on no device or keyword."""
        size = sum(self._trace(piece).bytes for piece in pieces)
        return batching.cpu_lanes(sum(map(self.operations, pieces)), size, self._sampler.fused)

    def over_time(self) -> np.ndarray | None:
        """The sampler's `over_time`, for this run's `args`."""

        def program(arrays: Sequence[jax.Array]) -> jax.Array | None:
            return self._sampler.over_time(self._arguments.rebuild(arrays))

        arrays = self._arguments.arrays
        if self._cache.get("varies in time", lambda: jax.eval_shape(program, arrays)) is None:
            return None
        compiled = self._compiled("over time", lambda: program, (arrays,), many=True, spread=False)
        return np.asarray(compiled.result()(arrays), np.float64)

    def hides_cost(self, piece: Piece) -> bool:
        """Whether `operations` is a guess. See `census` for this and the next two."""
        return self._cache.get(
            ("hides cost", self._name(piece)),
            lambda: census.hides_cost(self._trace(piece).jaxpr.jaxpr),
        )

    def always_calls_out(self, piece: Piece) -> bool:
        return census.always_calls_out(self._trace(piece).jaxpr.jaxpr)

    def calls_out_alike(self, one: Piece, other: Piece) -> bool:
        first, second = (census.calls_out(self._trace(piece).jaxpr) for piece in (one, other))
        return first is not None and first == second

    def counted(self, piece: Piece, keys: Sequence[np.ndarray]) -> np.ndarray:
        """The operations that the samples with these raw `keys` really take, or NaN."""
        closed, levels = self._trace(piece).jaxpr, tracing.level_array(self._sampler, piece)

        def count(data: jax.Array, arrays: Sequence[jax.Array]) -> jax.Array:
            key = jax.random.wrap_key_data(data, impl="threefry2x32")
            return counting.run(closed, [key, levels, *arrays])[1]

        arrays, name = self._arguments.arrays, ("count", self._name(piece))
        program = self._compiled(name, lambda: count, (keys[0], arrays), many=True, spread=False)
        return np.array([program.result()(key, arrays) for key in keys]) + tracing.LEAST_OPERATIONS

    def lanes(self, pieces: Sequence[Piece], accumulators: int = 0) -> int:
        """The batch size that suits a program with these `pieces`."""
        size = sum(self._trace(piece).bytes for piece in pieces)
        size += (
            max(accumulators, _ACCUMULATORS * self.layout.size) * jnp.result_type(float).itemsize
        )
        operations = sum(map(self.operations, pieces))
        fused, least = self._sampler.fused, self._sampler.least_lanes
        lanes = self._batch_size or batching.lanes(operations, size, fused, least)
        factorisation = max((self._trace(piece).factorisation for piece in pieces), default=0)
        return batching.without_deadlock(lanes, factorisation)

    def _fitting(self, stencil: Stencil, pieces: Sequence[Piece], accumulators: int = 0) -> int:
        lanes = self.lanes(pieces, accumulators)
        return min(lanes, self._most_lanes.get(stencil, lanes))

    def halve(self, stencil: Stencil, lanes: int) -> None:
        """Go on with half of the `lanes` with which `stencil` ran out of memory."""
        if lanes == 1:
            level = self.levels(stencil)[0]
            raise MemoryError(
                f"One sample{tracing.describe(level)} does not fit into the memory of"
                f" {workers.device()}, even in a batch by itself. Lower max_level, let the model"
                " keep less, or use a device with more memory."
            )
        self._most_lanes[stencil] = lanes // 2
        self._jobs.pop(stencil, None)

    def _batched(self, piece: Piece, lanes: int) -> tracing.Batched:
        return tracing.batched(self._sampler, piece, self._arguments, self._trace(piece), lanes)

    def _compiled(
        self,
        name: Hashable,
        program: Callable[[], Callable[..., Any]],
        examples: Sequence[Any],
        many: bool = False,
        spread: bool = True,
    ) -> Future[Any]:
        # Compiling is nearly all of a run that meets `many` programs, most of which get few
        # samples, and of one whose paths lie on QMC points.
        hasty = many or (self._sampler.fused and self._sampler.groups > 1)

        def start() -> Future[Any]:
            built, given = program(), examples
            if spread:
                built, given = self._devices.spread(built, given)
            return workers.compile_soon(built, *given, hasty=hasty)

        self.compiling.append(future := self._cache.get(name, start))
        return future

    @cached_property
    def _arrays(self) -> list[jax.Array]:
        return self._devices.copied(self._arguments.arrays)

    def _reduction(self, stencil: Stencil) -> Reduction:
        return Reduction(stencil, self.layout.size, self._features, self._cache)

    def fused_program(self, stencil: Stencil) -> Callable[..., list[jax.Array]]:
        """The program that draws and reduces all corners of `stencil` in one loop."""
        pieces, reduction = self.pieces(stencil), self._reduction(stencil)
        lanes = self._fitting(stencil, pieces, reduction.accumulators)
        batched = [self._batched(piece, lanes) for piece in pieces]
        return programs.summarising(batched, reduction, lanes, self._sampler.groups)

    def storing(self, stencil: Stencil, count: int) -> tuple[Callable[[], Any], int]:
        """A call for the first `count` values of a stencil with one corner, and its batch size."""
        levels, size = self.levels(stencil), self.layout.size
        lanes, traced = self._fitting(stencil, [levels]), tracing.level_array(self._sampler, levels)
        given = self.address(stencil, 0), np.int32(count), traced, self._arguments.arrays
        program = self._compiled(
            ("values", self._name(levels), lanes, count),
            lambda: programs.storing(self._batched(levels, lanes), lanes, count, size),
            given,
            spread=False,
        )
        return lambda: program.result()(*given), lanes

    def job(self, stencil: Stencil) -> Job:
        if stencil not in self._jobs:
            self._jobs[stencil] = self._job(stencil)
        return self._jobs[stencil]

    def _job(self, stencil: Stencil) -> Job:
        sampler, devices, arrays = self._sampler, self._devices, self._arrays
        pieces, size, reduction = self.pieces(stencil), self.layout.size, self._reduction(stencil)
        levels = tracing.level_array(sampler, self.levels(stencil))
        scales, knobs = reduction.unit_scales(), reduction.knobs
        example = self.address(stencil, 0), np.int32(1), levels
        operations, many = sum(map(self.operations, pieces)), len(stencil.top) > 1
        address = self.address

        def head(shares: list[range]) -> tuple[Any, ...]:
            first = np.concatenate([address(stencil, share.start) for share in shares])
            return first, devices.counts(shares), levels

        if not ((many or sampler.compiles_slowly) and sampler.separable):
            lanes = self._fitting(stencil, pieces, reduction.accumulators)
            whole = self._compiled(
                ("summarise", *map(self._name, pieces), lanes, reduction.name),
                lambda: self.fused_program(stencil),
                (*example, (scales, knobs), arrays),
                many or stencil.is_leap,
            )

            def run(shares: list[range], scales: Scales) -> Any:
                return whole.result()(*head(shares), (scales, knobs), arrays)

            per_call = batching.per_call(operations, lanes)
            return Job(run, per_call * devices.count, reduction, scales, lanes, devices.count)

        # Neighbouring stencils share corners, so each corner gets a program of its own.
        capacity = batching.capacity(size)
        widths = [self._fitting(stencil, [piece]) for piece in pieces]

        def corner(piece: Piece, lanes: int) -> Future[Any]:
            return self._compiled(
                ("store", self._name(piece), lanes),
                lambda: programs.storing(self._batched(piece, lanes), lanes, capacity, size),
                (*example, arrays),
                many,
            )

        corners = list(map(corner, pieces, widths))
        stored = [jax.ShapeDtypeStruct((capacity, size), scales[0].dtype)] * len(pieces)
        width = self._fitting(stencil, [], reduction.accumulators) if knobs else capacity
        width = min(width, capacity)
        reduce = self._compiled(
            ("reduce", reduction.name, width),
            lambda: programs.reducing(reduction, width, sampler.groups),
            (stored, np.int32(1), (scales, knobs)),
        )

        def run_apart(shares: list[range], scales: Scales) -> Any:
            given = head(shares)
            values = [program.result()(*given, arrays) for program in corners]
            return reduce.result()(values, given[1], (scales, knobs))

        per_call = min(batching.per_call(operations, widths[0]), capacity) * devices.count
        return Job(run_apart, per_call, reduction, scales, max(widths), devices.count)
