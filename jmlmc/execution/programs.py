"""The device programs: loop over batches of samples and reduce them to power sums.

Sample counts are traced. Lanes past the count repeat the last sample and are masked, so padding
can neither fail nor count.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc._addresses import keys_after
from jmlmc.execution.sums import Reduction, partners
from jmlmc.execution.tracing import Batched

Tuning = tuple[Sequence[Array], Any]
"""The scales of each block, and the reduction's parameters."""


class _Sums(NamedTuple):
    """Per series and lane: the sums of x, x², x³, x⁴ and |x|, for x = (value - shift) / scale.

    Reducing over lanes costs more than a cheap sample does, so it is left to the end. The shift
    is the first sample, which keeps a quantity such as 10⁶ + noise resolved in float32. All sums
    are one array, because every further kernel adds to the time to compile.

    With several replicates, x is also summed by the sample's position modulo their number. If each
    lane stays in one replicate that too waits for the end, and otherwise it runs in `by_replicate`.
    """

    shift: Array
    sums: Array
    products: Array | None
    by_replicate: Array | None

    @classmethod
    def empty(
        cls, series: int, components: int, lanes: int, replicates: int, crossed: bool
    ) -> "_Sums":
        shift, sums = jnp.zeros((series, 1, components)), jnp.zeros((series, 5, lanes, components))
        products = jnp.zeros((series, series // 2, lanes, components)) if crossed else None
        by_replicate = jnp.zeros((series, replicates, components)) if lanes % replicates else None
        return cls(shift, sums, products, by_replicate)

    def add(self, values: Array, valid: Array, batch: Array | int, scales: Array) -> "_Sums":
        shift = jnp.where(batch == 0, values[:, :1], self.shift)
        x = (jnp.where(valid[:, None], values - shift, 0) / scales[:, None])[:, None]
        row, square = np.arange(5)[:, None, None], x * x
        odd = jnp.where(row == 4, abs(x), jnp.where(row % 2, square, x))
        if (by_replicate := self.by_replicate) is not None:
            by_replicate += jnp.roll(
                _fold(x[:, 0], by_replicate.shape[1]), batch * len(valid), axis=1
            )
        if (products := self.products) is not None:
            products += x * x[partners(len(x)), 0]
        return _Sums(
            shift, self.sums + odd * jnp.where(row // 2 == 1, square, 1), products, by_replicate
        )

    def total(self, replicates: int) -> Array:
        """Per series, six rows: the shift and the five sums. Then the sums of its products with
        its `partners`, if they are kept, and then the sums in each of several replicates."""
        rows = [self.shift, *(s.sum(axis=2) for s in (self.sums, self.products) if s is not None)]
        if replicates > 1:
            rows.append(
                _fold(self.sums[:, 0], replicates)
                if self.by_replicate is None
                else self.by_replicate
            )
        return jnp.concatenate(rows, axis=1)


def _fold(values: Array, replicates: int) -> Array:
    series, lanes, components = values.shape
    padded = jnp.pad(values, ((0, 0), (0, -lanes % replicates), (0, 0)))
    return padded.reshape(series, -1, replicates, components).sum(axis=1)


def _batch(first: Array, count: Array, number: Array, lanes: int) -> tuple[Array, Array]:
    """The keys of one batch, and which of its lanes count."""
    offsets = number * lanes + lax.iota(jnp.int32, lanes)
    return keys_after(first, jnp.minimum(offsets, count - 1)), offsets < count


def _trips(count: Array, lanes: int) -> Array:
    return lax.div(count + (lanes - 1), jnp.int32(lanes))


def _totals(
    corners: Callable[[Array], tuple[Sequence[Array], Array]],
    trips: Array | None,
    reduction: Reduction,
    tuning: Tuning,
    lanes: int,
) -> list[Array]:
    """Reduce `trips` batches, or just one. `corners(number)` gives a batch and its valid lanes."""
    (scales, parameters), replicates = tuning, reduction.replicates

    def batch(number: Any, sums: list[_Sums]) -> list[_Sums]:
        values, valid = corners(number)
        blocks = zip(sums, reduction.blocks(values, parameters), scales, strict=True)
        return [own.add(block, valid, number, scale) for own, block, scale in blocks]

    sums = [_Sums.empty(*shape, lanes, replicates, reduction.crossed) for shape in reduction.shapes]
    sums = batch(0, sums) if trips is None else lax.fori_loop(0, trips, batch, sums)
    return [own.total(replicates) for own in sums]


def summarising(
    pieces: Sequence[Batched], reduction: Reduction, lanes: int
) -> Callable[..., list[Array]]:
    """A program that evaluates every corner and reduces the difference, in one loop."""

    def program(first: Array, count: Array, levels: Array, tuning: Tuning, args: list) -> list:
        def corners(number: Array) -> tuple[list[Array], Array]:
            keys, valid = _batch(first, count, number, lanes)
            return [values for piece in pieces for values in piece(keys, levels, args)], valid

        return _totals(corners, _trips(count, lanes), reduction, tuning, lanes)

    return program


def storing(
    piece: Batched, lanes: int, capacity: int, shape: tuple[int, int]
) -> Callable[..., Any]:
    """A program that evaluates a piece for up to `capacity` samples and returns the values of each
    corner. `shape` counts the corners and the components."""

    def program(first: Array, count: Array, levels: Array, args: list) -> list[Array]:
        def batch(number: Array, stored: list[Array]) -> list[Array]:
            corners = piece(_batch(first, count, number, lanes)[0], levels, args)
            return [
                lax.dynamic_update_slice_in_dim(own, values, number * lanes, axis=0)
                for own, values in zip(stored, corners, strict=True)
            ]

        room = [jnp.zeros((capacity + lanes, shape[1]))] * shape[0]
        return [own[:capacity] for own in lax.fori_loop(0, _trips(count, lanes), batch, room)]

    return program


def solving(piece: Batched) -> Callable[..., Array]:
    """A program that evaluates one corner at a batch of nodes."""
    return lambda nodes, count, args: piece(nodes, jnp.zeros(0, jnp.int32), args)[0]


def reducing(reduction: Reduction, lanes: int) -> Callable[..., list[Array]]:
    """A program that reduces the difference of corners stored by `storing`, `lanes` at a time."""

    def program(stored: list[Array], count: Array, tuning: Tuning) -> list[Array]:
        padded = [jnp.pad(values, ((0, -len(values) % lanes), (0, 0))) for values in stored]

        def corners(number: Array) -> tuple[list[Array], Array]:
            values = [lax.dynamic_slice_in_dim(each, number * lanes, lanes) for each in padded]
            return values, number * lanes + lax.iota(jnp.int32, lanes) < count

        trips = _trips(count, lanes) if lanes < len(stored[0]) else None
        return _totals(corners, trips, reduction, tuning, lanes)

    return program
