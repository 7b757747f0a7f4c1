"""Small operations on arrays, made safe against rounding, booleans and zeros."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

matmul = partial(jnp.matmul, precision="highest")
"""By default an accelerator would round the factors to a few digits."""


def either(is_first: Array, first: T, second: T) -> T:
    """One of two pytrees."""
    return jax.tree.map(partial(jnp.where, is_first), first, second)


def midpoint(a: Any, b: Any) -> Array:
    return jnp.asarray(a) / 2 + jnp.asarray(b) / 2  # the sum of two booleans is a boolean


def root(square: Array) -> Array:
    """The square root, with a derivative of 0 at 0, where a path has no noise."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def ratio(top: Array, bottom: Array) -> Array:
    """The quotient, or 0 with a derivative of 0 where `bottom` is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))
