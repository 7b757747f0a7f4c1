"""The device programs: loop over batches of samples and reduce them to power sums.

Sample counts are traced. Lanes past the count repeat the last sample and are masked, so padding
can neither fail nor count.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc.sampling.addresses import keys_after
from jmlmc.sampling.tracing import Batched


class _Sums(NamedTuple):
    """Per series and lane: the sums of x, x², x³, x⁴ and |x|, for x = (value - shift) / scale.

    Reducing over lanes costs more than a cheap sample does, so it is left to the end. The shift
    is the first sample, which keeps a quantity such as 10⁶ + noise resolved in float32. All sums
    are one array, because every further kernel adds to the time to compile.

    With several groups, x is also summed by the sample's position modulo their number. If each
    lane stays in one group that too waits for the end, and otherwise it runs in `grouped`.
    """

    shift: Array
    sums: Array
    grouped: Array | None

    @classmethod
    def empty(cls, series: int, lanes: int, components: int, groups: int) -> "_Sums":
        shift, sums = jnp.zeros((series, 1, components)), jnp.zeros((series, 5, lanes, components))
        return cls(shift, sums, jnp.zeros((series, groups, components)) if lanes % groups else None)

    def add(self, values: Array, valid: Array, batch: Array | int, scales: Array) -> "_Sums":
        shift = jnp.where(batch == 0, values[:, :1], self.shift)
        x = (jnp.where(valid[:, None], values - shift, 0) / scales[:, None])[:, None]
        row, square = np.arange(5)[:, None, None], x * x
        odd = jnp.where(row == 4, abs(x), jnp.where(row % 2, square, x))
        if (grouped := self.grouped) is not None:
            grouped += jnp.roll(_fold(x[:, 0], grouped.shape[1]), batch * len(valid), axis=1)
        return _Sums(shift, self.sums + odd * jnp.where(row // 2 == 1, square, 1), grouped)

    def total(self, groups: int) -> Array:
        """Per series, six rows: the shift and the five sums. Then each of several groups' sums."""
        rows = [self.shift, self.sums.sum(axis=2)]
        if groups > 1:
            rows.append(_fold(self.sums[:, 0], groups) if self.grouped is None else self.grouped)
        return jnp.concatenate(rows, axis=1)


def _fold(values: Array, groups: int) -> Array:
    series, lanes, components = values.shape
    padded = jnp.pad(values, ((0, 0), (0, -lanes % groups), (0, 0)))
    return padded.reshape(series, -1, groups, components).sum(axis=1)


def _series(corners: Sequence[Array], signs: Sequence[int]) -> Array:
    """The difference and, unless it is the same thing, the finest corner."""
    terms = [value if sign > 0 else -value for value, sign in zip(corners, signs, strict=True)]
    while len(terms) > 1:  # neighbours first: they cancel without rounding
        terms = [a + b for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return jnp.stack(terms if len(corners) == 1 else [terms[0], corners[0]])


def _batch(first: Array, count: Array, number: Array, lanes: int) -> tuple[Array, Array]:
    """The keys of one batch, and which of its lanes count."""
    offsets = number * lanes + lax.iota(jnp.int32, lanes)
    return keys_after(first, jnp.minimum(offsets, count - 1)), offsets < count


def summarising(
    pieces: Sequence[Batched], signs: Sequence[int], lanes: int, components: int, groups: int
) -> Callable[..., Array]:
    """A program that evaluates every corner and reduces the difference, in one loop."""

    def program(first: Array, count: Array, levels: Array, scales: Array, args: list) -> Array:
        def batch(number: Array, sums: _Sums) -> _Sums:
            keys, valid = _batch(first, count, number, lanes)
            corners = [values for piece in pieces for values in piece(keys, levels, args)]
            return sums.add(_series(corners, signs), valid, number, scales)

        trips = lax.div(count + (lanes - 1), jnp.int32(lanes))
        empty = _Sums.empty(len(scales), lanes, components, groups)
        return lax.fori_loop(0, trips, batch, empty).total(groups)

    return program


def storing(piece: Batched, lanes: int, capacity: int, components: int) -> Callable[..., Array]:
    """A program that evaluates one corner for up to `capacity` samples and returns the values."""

    def program(first: Array, count: Array, levels: Array, args: list) -> Array:
        def batch(number: Array, stored: Array) -> Array:
            (values,) = piece(_batch(first, count, number, lanes)[0], levels, args)
            return lax.dynamic_update_slice_in_dim(stored, values, number * lanes, axis=0)

        room = jnp.zeros((capacity + lanes, components))
        trips = lax.div(count + (lanes - 1), jnp.int32(lanes))
        return lax.fori_loop(0, trips, batch, room)[:capacity]

    return program


def reducing(signs: Sequence[int], groups: int) -> Callable[..., Array]:
    """A program that reduces the difference of corners stored by `storing`."""

    def program(corners: list[Array], count: Array, scales: Array) -> Array:
        values = _series(corners, signs)
        valid = lax.iota(jnp.int32, values.shape[1]) < count
        series, lanes, components = values.shape
        empty = _Sums.empty(series, lanes, components, groups)
        return empty.add(values, valid, 0, scales).total(groups)

    return program
