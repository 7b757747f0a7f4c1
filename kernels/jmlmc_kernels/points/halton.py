"""Van der Corput's radical inverse, of which Halton points have one base per dimension."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The reversed digits form a fraction whose denominator, below base · 2**BITS, must fit 31 bits.
BITS = 20
LARGEST_BASE = 2**11


def primes() -> np.ndarray:
    """The primes that can serve as bases."""
    composite = np.zeros(LARGEST_BASE, bool)
    for factor in range(2, int(LARGEST_BASE**0.5) + 1):
        composite[factor * factor :: factor] = True
    return np.flatnonzero(~composite)[2:].astype(np.uint32)


def radical_inverse(number: Array, base: Array, multiplier: Array) -> Array:
    """The digits of `number`, each times `multiplier` modulo `base`, mirrored about the point."""

    def digit(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, numerator, denominator = state
        quotient = lax.div(rest, base)
        value = lax.rem((rest - quotient * base) * multiplier, base)
        factor = jnp.where(rest > 0, base, 1)
        return quotient, numerator * factor + value, denominator * factor

    number, base, multiplier = jnp.broadcast_arrays(number, base, multiplier)
    zero = jnp.zeros_like(number)
    _, remainder, denominator = lax.fori_loop(0, BITS, digit, (number, zero, zero + 1))

    def bit(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        words, doubled = state[0], state[1] << 1
        fits = (doubled >= denominator).astype(jnp.uint32)
        return words << 1 | fits, doubled - fits * denominator

    # Long division, because JAX has no 64-bit integers by default.
    return lax.fori_loop(0, 32, bit, (zero, remainder))[0]


@jax.jit
def randomised(number: Array, base: Array, first: Array, second: Array) -> Array:
    """A random multiplier parts the dimensions with large, similar bases, and a shift follows."""
    return radical_inverse(number, base, 1 + second % (base - 1)) + first
