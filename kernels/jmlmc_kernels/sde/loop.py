"""A counted loop that either mode of differentiation takes, if its length is static."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmlmc_kernels.target import for_accelerator

State = TypeVar("State")

SHORT = 16
"""The trips whose intermediate values are cheaper to store than to compute again."""

_STEPS_PER_WAIT = 32


def _in_blocks(
    trips: Array, block: int, body: Callable[[Array, State], State], state: State
) -> State:
    """An accelerator runs a loop of static length without a word to the host. The trips that fill
    no block follow one by one, so a short path takes no step in vain."""

    def whole_block(number: Array, state: State) -> State:
        def trip(at: tuple[Array, State]) -> tuple[Array, State]:
            return at[0] + 1, body(block * number + at[0], at[1])

        # XLA finds the length of this. A scan would launch a kernel for a second counter.
        return lax.while_loop(lambda at: at[0] < block, trip, (zero, state))[1]

    zero = jnp.zeros((), trips.dtype)
    blocks = lax.div(trips, zero + block)
    state = lax.fori_loop(zero, blocks, whole_block, state)
    return lax.fori_loop(block * blocks, trips, body, state)


def repeat(trips: Any, steps: float, body: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop(0, trips, body, state)`, whose trips each take this many time `steps`.

    With `trips` a JAX array, one program serves every length, but only forward mode takes it.
    With a static count, reverse mode keeps about √trips states, and computes each stretch between
    two of them again.
    """
    if isinstance(trips, Array):
        if for_accelerator.value:
            return _in_blocks(trips, int(_STEPS_PER_WAIT / steps), body, state)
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
