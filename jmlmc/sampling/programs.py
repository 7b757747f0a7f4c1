"""The device programs: loop over batches of samples and reduce them to power sums.

Sample counts are traced. Lanes past the count repeat the last sample and are masked, so padding
can neither fail nor count.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmlmc.sampling.addresses import keys_after
from jmlmc.sampling.tracing import Batched


class _Sums(NamedTuple):
    """Per lane: four power sums of (x - shift) / scale, and the largest such size.

    Reducing over lanes costs more than a cheap sample does, so it is left to the end. The shift
    is the first sample, which keeps a quantity such as 10⁶ + noise resolved in float32.
    """

    shift: Array
    powers: tuple[Array, ...]
    peak: Array

    @classmethod
    def empty(cls, lanes: int, components: int) -> "_Sums":
        zero = jnp.zeros((lanes, components))
        return cls(zero[0], (zero,) * 4, zero)

    def add(self, values: Array, valid: Array, first: Array | bool, scale: Array) -> "_Sums":
        shift = jnp.where(first, values[0], self.shift)
        x = jnp.where(valid[:, None], values - shift, 0) * (1 / scale)
        square = x * x
        terms = (x, square, square * x, square * square)
        powers = tuple(total + term for total, term in zip(self.powers, terms, strict=True))
        # A NaN is stored as infinity, because a vectorised `max` may drop it.
        size = jnp.where(jnp.isnan(x), jnp.inf, abs(x))
        return _Sums(shift, powers, jnp.maximum(self.peak, size))

    def total(self) -> Array:
        """Rows: the shift, the four sums and the peak."""
        sums = jnp.stack(self.powers).sum(axis=1)
        return jnp.concatenate([self.shift[None], sums, self.peak.max(axis=0)[None]])


def _series(corners: Sequence[Array], signs: Sequence[int]) -> list[Array]:
    """The difference and, unless it is the same thing, the finest corner."""
    terms = [value if sign > 0 else -value for value, sign in zip(corners, signs, strict=True)]
    while len(terms) > 1:  # neighbours first: they cancel without rounding
        terms = [a + b for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms if len(corners) == 1 else [terms[0], corners[0]]


def _batch(first: Array, count: Array, number: Array, lanes: int) -> tuple[Array, Array]:
    """The keys of one batch, and which of its lanes count."""
    offsets = number * lanes + lax.iota(jnp.int32, lanes)
    return keys_after(first, jnp.minimum(offsets, count - 1)), offsets < count


def summarising(
    pieces: Sequence[Batched], signs: Sequence[int], lanes: int, components: int
) -> Callable[..., Array]:
    """A program that evaluates every corner and reduces the difference, in one loop."""

    def program(first: Array, count: Array, levels: Array, scales: Array, args: list) -> Array:
        def batch(number: Array, sums: list[_Sums]) -> list[_Sums]:
            keys, valid = _batch(first, count, number, lanes)
            corners = [values for piece in pieces for values in piece(keys, levels, args)]
            parts = zip(sums, _series(corners, signs), scales, strict=True)
            return [part.add(values, valid, number == 0, scale) for part, values, scale in parts]

        start = [_Sums.empty(lanes, components)] * len(scales)
        sums = lax.fori_loop(0, lax.div(count + (lanes - 1), jnp.int32(lanes)), batch, start)
        return jnp.stack([part.total() for part in sums])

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
        lanes, components = corners[0].shape
        valid, empty = lax.iota(jnp.int32, lanes) < count, _Sums.empty(lanes, components)
        parts = zip(_series(corners, signs), scales, strict=True)
        return jnp.stack([empty.add(values, valid, True, scale).total() for values, scale in parts])

    return program
