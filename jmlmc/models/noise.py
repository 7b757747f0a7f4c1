"""Random numbers for use inside a sampler."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmlmc import _checks
from jmlmc_kernels.bits import Stream, words
from jmlmc_kernels.brownian import increments
from jmlmc_kernels.normals import to_normal


def _shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(_checks.integer("shape", size) for size in np.atleast_1d(shape))


def normal(key: Array, shape: int | Sequence[int] = ()) -> Array:
    """Standard normal numbers, faster than `jax.random.normal` and with longer tails.

    Each is the normal quantile of 32 random bits, so it lies within ±6.34. It is computed to
    float32 accuracy and returned in the default float type. With the same key, a longer first
    axis extends a shorter one.
    """
    shape = _shape(shape)
    return to_normal(words(key, Stream.NORMAL, math.prod(shape))).astype(float).reshape(shape)


def brownian(
    key: Array, level: int, *, t1: ArrayLike = 1.0, steps: int = 1, shape: int | Sequence[int] = ()
) -> Array:
    """The `steps * 2**level` increments of a Brownian path on [0, t1].

    A key names one path: the increments on a level are the pairwise sums of those on the next.

    Args:
        key: The sampler's key.
        level: How often the first grid is halved.
        t1: The end time. It may be traced.
        steps: The number of increments on level 0.
        shape: The shape of one increment, for several independent motions.
    """
    level, steps = _checks.integer("level", level), _checks.integer("steps", steps, 1)
    if not isinstance(t1, Array):
        _checks.positive("t1", t1)
    return increments(key, level, steps, _shape(shape)) * jnp.sqrt(t1)
