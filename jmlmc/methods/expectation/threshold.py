"""The θ that minimises a multilevel estimate of θ + E[(Q - θ)₊] / (1 - τ)."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc._indices import Stencil
from jmlmc._jax.workarounds import total

_MOST_STORED, _FEWEST_STORED = 2**18, 2**12
_NARROWINGS = 48


def most_samples(components: int) -> int:
    """How many samples of each index are kept to find θ: a power of two, as QMC points want."""
    return max(_MOST_STORED >> (components - 1).bit_length(), _FEWEST_STORED)


def threshold(stencils: Sequence[Stencil], stored: Sequence[Sequence[Array]], tau: Any) -> Array:
    """θ with shape (*tau.shape, components), from the `stored` corners of each stencil.

    It is one of the samples, with that sample's derivative. So the CVaR's derivative is right even
    where an atom holds part of the tail.
    """
    weights = np.concatenate(
        [
            np.full(len(values), sign / len(values))
            for stencil, corners in zip(stencils, stored, strict=True)
            for sign, values in zip(stencil.signs, corners, strict=True)
        ]
    )[:, None, None]
    samples = jnp.concatenate([values for corners in stored for values in corners])
    q, rare = lax.stop_gradient(samples)[:, None], 1 - np.atleast_1d(tau)[:, None]

    # The slope is taken across a quarter of the bracket. At one point it would mislead: a fine
    # sample and its coarse partner put a narrow spike into the multilevel distribution function.
    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        left, right = low + 0.375 * (high - low), low + 0.625 * (high - low)
        rises = total(weights * jnp.clip(q - left, 0, right - left)) <= rare * (right - left)
        return jnp.where(rises, low, left), jnp.where(rises, right, high)

    ends = [jnp.broadcast_to(end, (len(rare), q.shape[-1])) for end in (q.min(0), q.max(0))]
    _, high = lax.fori_loop(0, _NARROWINGS, narrow, (ends[0], ends[1]))
    theta = jnp.take_along_axis(samples, abs(q - high).argmin(axis=0), axis=0)
    return theta.reshape(*np.shape(tau), -1)
