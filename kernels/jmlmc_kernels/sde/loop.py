"""A counted loop that either mode of differentiation takes, if its length is static."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")

SHORT = 16
"""The trips whose intermediate values are cheaper to store than to compute again."""


def repeat(trips: Any, body: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop(0, trips, body, state)`.

    With `trips` a JAX array, one program serves every length, but only forward mode takes it.
    With a static count, reverse mode keeps about √trips states, and computes each stretch between
    two of them again.
    """
    if isinstance(trips, Array):
        return lax.fori_loop(0, trips, body, state)
    trips = int(trips)
    length = max(n for n in range(1, max(math.isqrt(trips), SHORT) + 1) if trips % n == 0)

    def stretch(state: State, first: Any) -> tuple[State, None]:
        numbers = first + lax.iota(jnp.int32, length)
        return lax.scan(lambda state, number: (body(number, state), None), state, numbers)

    if length == trips:
        return stretch(state, 0)[0]
    firsts = length * lax.iota(jnp.int32, trips // length)
    return lax.scan(jax.checkpoint(stretch, prevent_cse=False), state, firsts)[0]
