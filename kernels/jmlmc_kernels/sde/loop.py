"""A counted loop that either mode of differentiation takes, if its length is static."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmlmc_kernels.target import for_accelerator

State = TypeVar("State")
Ending = Callable[[Any], Array] | None

SHORT = 16
"""The trips whose intermediate values are cheaper to store than to compute again."""

STEPS_PER_WAIT = 32

FEW_TRIPS = 4
"""What the cost of a trace assumes of a loop inside `few_trips`."""


def few_trips(loop: Callable[[], State]) -> State:
    """`loop()`, marked in the trace as one that seldom takes more than a few trips."""

    def few_trips() -> State:
        return loop()

    return jax.jit(few_trips)()


def _counted(
    first: Array, last: Array, body: Callable[[Array, State], State], state: State, is_over: Ending
) -> State:
    if is_over is None:
        return lax.fori_loop(first, last, body, state)
    return lax.while_loop(
        lambda at: (at[0] < last) & ~is_over(at[1]),
        lambda at: (at[0] + 1, body(*at)),
        (first, state),
    )[1]


def _in_blocks(
    trips: Array, block: int, body: Callable[[Array, State], State], state: State, is_over: Ending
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
    state = _counted(zero, blocks, whole_block, state, is_over)
    return _counted(block * blocks, trips, body, state, is_over)


def repeat(
    trips: Any,
    steps: float,
    body: Callable[[Array, State], State],
    state: State,
    is_over: Ending = None,
) -> State:
    """`lax.fori_loop(0, trips, body, state)`, whose trips each take this many time `steps`.

    With `trips` a JAX array, one program serves every length, but only forward mode takes it.
    With a static count, reverse mode keeps about √trips states, and computes each stretch between
    two of them again. Once `is_over(state)`, further trips change nothing, and may be left out.
    """
    if isinstance(trips, Array):
        if for_accelerator.value:
            return _in_blocks(trips, int(STEPS_PER_WAIT / steps), body, state, is_over)
        return _counted(jnp.zeros((), trips.dtype), trips, body, state, is_over)
    trips = int(trips)
    length = max(n for n in range(1, max(math.isqrt(trips), SHORT) + 1) if trips % n == 0)

    def stretch(state: State, first: Any) -> tuple[State, None]:
        numbers = first + lax.iota(jnp.int32, length)
        return lax.scan(lambda state, number: (body(number, state), None), state, numbers)

    if length == trips:
        return stretch(state, 0)[0]
    firsts = length * lax.iota(jnp.int32, trips // length)
    return lax.scan(jax.checkpoint(stretch, prevent_cse=False), state, firsts)[0]
