"""Extensible rank-1 lattices in base 2."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc_kernels.bits import reverse

DEFAULT_FILE = Path(__file__).with_name("lattice_vector.txt")
DEFAULT_BITS = 20


def default_vector() -> np.ndarray:
    """The generating vector that tools/build_lattice.py made, for 2**DEFAULT_BITS points."""
    return np.loadtxt(DEFAULT_FILE, np.uint32).ravel()


def plain(number: Array, vector: Array) -> Array:
    """Point `number`, in the order in which the first 2ᵐ points are a lattice for every m."""
    return reverse(number) * vector


def tent(words: Array) -> Array:
    """1 - |2x - 1|, as a permutation of the words."""
    upper = lax.bitcast_convert_type(words, jnp.int32) >> 31
    return (words << 1) ^ lax.bitcast_convert_type(upper, jnp.uint32)
