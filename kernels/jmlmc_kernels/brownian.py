"""Increments of one Brownian path at any dyadic resolution."""

import math

import jax.numpy as jnp
from jax import Array

from jmlmc_kernels.bits import Stream, words
from jmlmc_kernels.normals import to_normal


def refine(normals: Array, steps: int) -> Array:
    """Lévy's construction on [0, 1]: `steps` increments, halved until `normals` is used up.

    The first axis of `normals` has `steps * 2**level` entries, coarsest scale first.
    """
    increments = normals[:steps] / math.sqrt(steps)
    while (count := len(increments)) < len(normals):
        middle = increments / 2
        detail = normals[count : 2 * count] * (0.5 / math.sqrt(count))
        halves = jnp.stack([middle + detail, middle - detail], axis=1)
        increments = halves.reshape(2 * count, *normals.shape[1:])
    return increments


def increments(key: Array, level: int, steps: int, shape: tuple[int, ...]) -> Array:
    """The `steps * 2**level` increments on [0, 1] of the path that `key` names."""
    count = steps * 2**level
    normals = to_normal(words(key, Stream.BROWNIAN, count * math.prod(shape)))
    return refine(normals.astype(float).reshape(count, *shape), steps)
