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
    """

    shift: Array
    sums: Array

    @classmethod
    def empty(cls, series: int, lanes: int, components: int) -> "_Sums":
        return cls(jnp.zeros((series, 1, components)), jnp.zeros((series, 5, lanes, components)))

    def add(self, values: Array, valid: Array, first: Array | bool, scales: Array) -> "_Sums":
        shift = jnp.where(first, values[:, :1], self.shift)
        x = (jnp.where(valid[:, None], values - shift, 0) / scales[:, None])[:, None]
        row, square = np.arange(5)[:, None, None], x * x
        odd = jnp.where(row == 4, abs(x), jnp.where(row % 2, square, x))
        return _Sums(shift, self.sums + odd * jnp.where(row // 2 == 1, square, 1))

    def total(self) -> Array:
        """Per series, six rows: the shift and the five sums."""
        return jnp.concatenate([self.shift, self.sums.sum(axis=2)], axis=1)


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
    pieces: Sequence[Batched], signs: Sequence[int], lanes: int, components: int
) -> Callable[..., Array]:
    """A program that evaluates every corner and reduces the difference, in one loop."""

    def program(first: Array, count: Array, levels: Array, scales: Array, args: list) -> Array:
        def batch(number: Array, sums: _Sums) -> _Sums:
            keys, valid = _batch(first, count, number, lanes)
            corners = [values for piece in pieces for values in piece(keys, levels, args)]
            return sums.add(_series(corners, signs), valid, number == 0, scales)

        trips = lax.div(count + (lanes - 1), jnp.int32(lanes))
        return lax.fori_loop(0, trips, batch, _Sums.empty(len(scales), lanes, components)).total()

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


def reducing(signs: Sequence[int]) -> Callable[..., Array]:
    """A program that reduces the difference of corners stored by `storing`."""

    def program(corners: list[Array], count: Array, scales: Array) -> Array:
        values = _series(corners, signs)
        valid = lax.iota(jnp.int32, values.shape[1]) < count
        return _Sums.empty(*values.shape).add(values, valid, True, scales).total()

    return program
