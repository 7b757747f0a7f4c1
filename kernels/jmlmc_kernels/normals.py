"""Normal and uniform numbers from 32 random bits each."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# From tools/fit_normal.py, lowest power first.
_LOG2 = (
    1.44269496,
    -0.721352791,
    0.480923256,
    -0.360239468,
    0.287098107,
    -0.248878624,
    0.23404866,
    -0.145814109,
)
_NUMERATOR = (1.25331428, 0.31357367, 0.0431586184, 0.00395459937, 0.000230693304, 4.6862071e-06)
_DENOMINATOR = (1, 0.0687319985, 0.0156966493, 0.000759208529, 3.91919982e-05, 1.61349796e-07)

_SQRT_HALF_BITS = 0x3F3504F3
_MANTISSA_BITS = 23


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    # Estrin's scheme: Horner's long chain of dependent steps leaves the vector units idle.
    # The functions of `lax` take a fifth of the time to trace that the operators do.
    terms: list[Any] = [np.float32(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        paired = [lax.add(lax.mul(x, high), low) for low, high in pairs]
        terms = [*paired, *terms[2 * len(paired) :]]
        x = lax.mul(x, x)
    return terms[0]


def _log2(x: Array) -> Array:
    # For positive normal floats only, which spares the special cases of `jnp.log`.
    shifted = lax.bitcast_convert_type(x, jnp.int32) - _SQRT_HALF_BITS
    mantissa = (shifted & (2**_MANTISSA_BITS - 1)) + _SQRT_HALF_BITS
    m = lax.bitcast_convert_type(mantissa, jnp.float32) - 1
    return (shifted >> _MANTISSA_BITS).astype(jnp.float32) + m * _polynomial(m, _LOG2)


@jax.jit
def to_normal(bits: Array) -> Array:
    """The float32 normal quantile of (bits + 1/2) / 2**32, within ±6.34.

    The distances to the nearer end and to the middle are taken in integers, so both tails keep
    all 32 bits and the result is never 0.
    """
    signed = lax.bitcast_convert_type(bits, jnp.int32)
    tails = ((signed ^ (signed >> 31)).astype(jnp.float32) + 0.5) * 2.0**-31
    centred = ((signed ^ np.int32(-(2**31))).astype(jnp.float32) + 0.5) * 2.0**-31
    w = -_log2(tails * (2 - tails))
    # The division comes last because XLA ends a fusion there and stores the result.
    return centred * _polynomial(w, _NUMERATOR) / _polynomial(w, _DENOMINATOR)


def to_uniform(bits: Array) -> Array:
    """(bits + 1/2) / 2**32 in the default float type, never 0 or 1."""
    dtype = jnp.result_type(float)
    return jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)
