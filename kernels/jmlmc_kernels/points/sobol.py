"""Sobol' points with the direction numbers of Joe and Kuo. See LICENSE.joe-kuo."""

from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jmlmc_kernels.bits import reverse

FILE = Path(__file__).with_name("joe_kuo.npz")

# The fractional parts of √2, √3 and √5, made 2 modulo 4 so that each bit reaches the next.
_MIXERS = tuple(np.uint32(int(p**0.5 % 1 * 2**30) * 4 + 2) for p in (2, 3, 5))


@cache
def directions() -> np.ndarray:
    """The direction numbers as words, with shape (dimensions, 32)."""
    with np.load(FILE) as data:
        polynomial, initial = data["polynomial"].astype(np.uint32), data["initial"]
    degree = np.log2(polynomial).astype(np.uint32)
    m = np.ones((32, len(polynomial)), np.uint32)  # the first dimension keeps these ones
    for s in range(1, len(initial) + 1):
        columns = degree == s
        part, coefficients = m[:, columns], polynomial[columns]
        part[:s] = initial[:s, columns]
        for k in range(s, 32):
            part[k] = part[k - s]
            for j in range(1, s + 1):
                part[k] ^= (coefficients >> (s - j) & 1) * (part[k - j] << j)
        m[:, columns] = part
    return np.ascontiguousarray(m.T << np.arange(31, -1, -1, dtype=np.uint32))


@jax.jit
def plain(number: Array, directions: Array) -> Array:
    """Point `number` in Gray-code order. `directions` has one last axis more, for its bits."""
    gray = number ^ (number >> 1)
    words = (gray & 1) * directions[..., 0]
    for bit in range(1, directions.shape[-1]):
        words ^= -(gray >> bit & 1) & directions[..., bit]
    return words


@jax.jit
def scrambled(words: Array, first: Array, second: Array) -> Array:
    """Owen's nested scrambling by a hash, after Laine and Karras, with two random words.

    Sums and products carry only upward, so in a reversed word each digit is flipped by a function
    of the digits before it. A random matrix scramble has the same variance, but errors so
    heavy-tailed that a few dozen randomisations underestimate it.
    """
    x = (reverse(words) + first) * (second | 1)
    for mixer in _MIXERS:
        x ^= x * mixer
        second = (second >> 11) | (second << 21)
        x = (x + second) * (second >> 1 | 1)
    return reverse(x)
