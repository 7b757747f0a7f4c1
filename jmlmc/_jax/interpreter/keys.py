"""Rules for `jax.random` with its default generator, which give the same bits as JAX does."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from jmlmc._jax.interpreter.shapes import Axes
from jmlmc_kernels.bits import PARITY, ROTATIONS


def _words(packed: ndarray) -> tuple[ndarray, ndarray]:
    return (packed >> 32).astype(np.uint32), packed.astype(np.uint32)


def _packed(high: ndarray, low: ndarray) -> ndarray:
    return high.astype(np.uint64) << 32 | low


def _threefry(key0: ndarray, key1: ndarray, high: ndarray, low: ndarray) -> list[ndarray]:
    schedule = key0, key1, key0 ^ key1 ^ PARITY
    a, b = map(np.array, np.broadcast_arrays(high + key0, low + key1))
    for group in range(5):
        for turn in ROTATIONS[group % 2]:
            a += b
            left = b << turn
            b >>= 32 - turn
            b |= left
            b ^= a
        a += schedule[(group + 1) % 3]
        b += schedule[(group + 2) % 3] + np.uint32(group + 1)
    return [a, b]


def _counted(keys: ndarray, shape: Axes) -> list[ndarray]:
    """For each key, the hashes of the numbers of the entries of an array with this `shape`."""
    counts = np.arange(math.prod(shape), dtype=np.uint64).reshape(*shape, 1)
    keys = keys.reshape(*keys.shape[:-1], *[1] * len(shape), keys.shape[-1])
    return _threefry(*_words(keys), *_words(counts))


def _bits(keys: ndarray, *, bit_width: int, shape: Axes) -> ndarray:
    high, low = _counted(keys, shape)
    return _packed(high, low) if bit_width == 64 else high ^ low


def _fold_in(keys: ndarray, data: ndarray) -> ndarray:
    counter = data.astype(np.uint32)
    return _packed(*_threefry(*_words(keys), np.zeros_like(counter), counter))


RULES: dict[str, Callable[..., Any]] = {
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_seed": lambda seeds: seeds.astype(f"u{max(seeds.itemsize, 4)}"),
    "random_split": lambda keys, *, shape: _packed(*_counted(keys, shape)),
    "random_unwrap": lambda keys: np.stack(_words(keys), axis=-2),
    "random_wrap": lambda data: _packed(data[..., 0, :], data[..., 1, :]),
}
