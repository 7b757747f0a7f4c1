"""Random bits as a pure function of (key, stream, counter)."""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


class Stream(IntEnum):
    """The high word of the counter.

    `jax.random` counts from zero, so these draws are independent of its draws from the same
    key, and of each other. A user of a stream may add up to 2**24 to it.
    """

    NORMAL = 0x80000000
    UNIFORM = 0x81000000
    BROWNIAN = 0x82000000
    PATH = 0x83000000
    BRIDGE = 0x84000000
    AREA = 0x85000000
    JUMP = 0x86000000
    POINT = 0x8A000000
    INNER = 0x8C000000
    DROPPED = 0x90000000  # and the 2²⁵ streams after it


@jax.jit  # traced and lowered once, however often a program hashes
def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, the function behind JAX's default generator.

    JAX's own primitive is a loop on the CPU. Elementwise arithmetic fuses and vectorises.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ PARITY)
    a, b = jnp.broadcast_arrays(counter[0] + key[0], counter[1] + key[1])
    for group in range(5):
        for turn in ROTATIONS[group % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(turn))
            right = lax.shift_right_logical(b, np.uint32(32 - turn))
            b = lax.bitwise_xor(lax.bitwise_or(left, right), a)
        a = a + schedule[(group + 1) % 3]
        b = lax.add(b + schedule[(group + 2) % 3], np.uint32(group + 1))
    return a, b


def folded(data: Array) -> tuple[Array, Array]:
    """Two words from a key's data. The four of an rbg key are hashed: its halves may be equal."""
    words = data[0], data[1]
    return words if data.shape == (2,) else threefry(words, (data[2], data[3]))


def key_words(key: Array) -> tuple[Array, Array]:
    """The two words of a typed or raw key."""
    return folded(jax.random.key_data(key))


def word_pair(key: tuple[Array, Array], stream: ArrayLike, counter: Array) -> tuple[Array, Array]:
    """Two independent uint32 words for each element of the broadcast arguments."""
    return _word_pair(key, jnp.asarray(stream, jnp.uint32), counter)


@jax.jit  # its branches take longer to trace than most models do
def _word_pair(key: tuple[Array, Array], stream: Array, counter: Array) -> tuple[Array, Array]:
    shape = np.broadcast_shapes(key[0].shape, stream.shape, counter.shape)

    def draw() -> tuple[Array, Array]:
        return threefry(key, (stream, counter.astype(jnp.uint32)))

    def packed() -> Array:
        return lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in draw()))

    def draw_once() -> tuple[Array, Array]:
        # A CPU fusion has one output and recomputes its inputs, so each consumer of either word
        # would hash again. Packing gives the hash a single output, and a branch that the
        # compiler cannot see through makes it store that output: 3.5 times faster per step.
        always = lax.optimization_barrier(np.True_)
        both = lax.cond(always, packed, lambda: jnp.zeros(shape, jnp.complex64))
        first, second = (lax.bitcast_convert_type(x, jnp.uint32) for x in (both.real, both.imag))
        return first, second

    return lax.platform_dependent(cpu=draw_once, default=draw)


def words(key: Array, stream: int, count: int) -> Array:
    """`count` uint32 words. A smaller count gives a prefix of a larger one."""
    pairs = word_pair(key_words(key), np.uint32(stream), lax.iota(jnp.uint32, (count + 1) // 2))
    return jnp.stack(pairs, axis=-1).reshape(-1)[:count]


@jax.jit
def reverse(words: Array) -> Array:
    """Each uint32 word with its bits in reverse order."""
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        words = (words >> shift & mask) | (words & mask) << shift
    return words >> 16 | words << 16
