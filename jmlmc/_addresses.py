"""Every sample has an address (key, index, number), and its randomness depends on nothing else.

An index gets a 64-bit origin by hashing, and sample n uses the Threefry key origin + n. Threefry
is built for consecutive keys, as in `jax.random.key(0)`, `jax.random.key(1)`. So no sample pays
for a second hash, and no two samples of an index can share a key.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Index

PILOT = (-1,)
"""The index of pilots. No run has it, so none shares a sample with them."""


def root(key: Any) -> tuple[int, ...]:
    """The words of a user's key. The int `n` is `jax.random.key(n)`."""
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if not isinstance(key, jax.core.Tracer):
        if isinstance(key, int) and not isinstance(key, bool):
            return divmod(key % 2**64, 2**32)
        data = np.asarray(key)
        if data.dtype.kind in "iu" and data.ndim == 0:
            return root(int(data))
        if data.dtype == np.uint32 and data.shape in ((2,), (4,)):
            return tuple(data.tolist())
    raise TypeError(f"key must be an int or one JAX key, outside any transformation, not {key!r}.")


def address(words: tuple[int, ...], index: Index, sample: int, aligned: bool = False) -> np.ndarray:
    """The key data of one sample. If `aligned`, its low word is that of the sample's number."""
    name = " ".join(map(str, (*words, "at", *index))).encode()
    origin = int.from_bytes(hashlib.blake2b(name, digest_size=8).digest(), "big")
    if aligned:
        origin -= origin % 2**32
    return np.array(divmod((origin + sample) % 2**64, 2**32), np.uint32)


def seeds(words: tuple[int, ...], index: Index, samples: range) -> np.ndarray:
    """A seed below 2⁶³ for each of `samples`.

    An outside solver's generator may not be built for consecutive seeds, or may take only their
    low bits, so the addresses pass through the output function of SplitMix64.
    """
    high, low = address(words, index, samples.start).tolist()
    z = np.uint64(high << 32 | low) + np.arange(len(samples), dtype=np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ z >> shift) * np.uint64(factor)
    return (z ^ z >> 31) >> 1


def keys_after(first: Array, offsets: Array) -> Array:
    """The keys of the samples `offsets` after the one at the address `first`."""
    low = first[1] + offsets.astype(jnp.uint32)
    high = first[0] + (low < first[1]).astype(jnp.uint32)
    return as_key(jnp.stack([high, low], axis=-1))


def as_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def subkey(key: Any, *name: int) -> np.ndarray:
    """A raw key for the run called `name`, independent of any other's."""
    return address(root(key), name, 0)
