"""Following a particle from cell to cell, and what became of it."""

import contextlib
import enum
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import get_opaque_trace_state

from jmlmc_kernels.arithmetic import either

DETOUR = 4


class Fate(enum.IntEnum):
    MOVING = 0
    ARRIVED = 1
    STAYS = 2
    BAD_START = 3
    BAD_POROSITY = 4


Crossing = Callable[[Any], tuple[Any, Array, Array]]
"""From where a particle is: where it leaves its cell, the time to there, and its `Fate`."""

_watching: ContextVar[tuple[Any, list[Array]] | None] = ContextVar("fates", default=None)


@contextlib.contextmanager
def watched() -> Iterator[list[Array]]:
    """A list that gains the `Fate` of each particle, but for those inside a `jit` or a loop."""
    token = _watching.set((get_opaque_trace_state(), fates := list[Array]()))
    try:
        yield fates
    finally:
        _watching.reset(token)


def _report(fates: Array) -> None:
    if (watching := _watching.get()) is not None:
        if watching[0] == get_opaque_trace_state():
            watching[1].append(fates)
        else:
            _out_of_vmap(fates)


@custom_vmap
def _out_of_vmap(fates: Array) -> Array:
    return fates


@_out_of_vmap.def_vmap
def _batched(_size: int, _mapped: Any, fates: Array) -> tuple[Array, bool]:
    """JAX calls it outside the `vmap`, with the fates of all its particles."""
    _report(fates)
    return fates, True


def crossings(detour: Any, across: int, cells: int) -> int:
    """The most cells that a particle may cross, where `across` lead from end to end."""
    if not (isinstance(detour, int | float) and detour >= 1):
        raise ValueError(f"detour must be a number of at least 1, not {detour!r}.")
    return int(min(detour * across, cells))


def follow(cross: Crossing, start: Any, pores: Array, is_inside: Any, most: int) -> Array:
    """The time until a particle arrives: infinite if it stays, and NaN if that is not known.

    The loop has a fixed length, so that it has derivatives in reverse mode too.
    """

    def step(carry: Any, _: None) -> tuple[Any, None]:
        place, time, fate = carry
        onward, taken, new = cross(place)
        moves = fate == Fate.MOVING.value
        goes_on = moves & (new == Fate.MOVING.value)
        place = either(goes_on, onward, place)
        return (place, time + jnp.where(moves, taken, 0), jnp.where(moves, new, fate)), None

    is_sound = ((pores > 0) & (pores < jnp.inf)).all()
    first = fate_of({Fate.BAD_POROSITY: ~is_sound, Fate.BAD_START: ~jnp.asarray(is_inside)})
    (_, time, fate), _ = jax.lax.scan(step, (start, jnp.zeros((), pores.dtype), first), length=most)
    _report(fate)
    unknown = jnp.where(fate == Fate.STAYS.value, jnp.inf, jnp.nan)
    return time + jnp.where(fate == Fate.ARRIVED.value, 0, unknown)


def fate_of(cases: dict[Fate, Array]) -> Array:
    """The first fate whose case holds, or else `MOVING`."""
    fate = jnp.asarray(Fate.MOVING.value, jnp.int32)
    for own, holds in reversed(cases.items()):
        fate = jnp.where(holds, np.int32(own), fate)
    return fate


def slowing(ratio: Array) -> Array:
    """log(r) / (r − 1): by this factor a journey is longer if its speed changes linearly along the
    way, to `ratio` times that at its start."""
    change = ratio - 1
    is_small = abs(change) < jnp.finfo(ratio.dtype).eps ** 0.2
    small, large = jnp.where(is_small, change, 0), jnp.where(is_small, 2, ratio)
    series = 1 - small * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
    return jnp.where(is_small, series, jnp.log(large) / (large - 1))


def unit_of(flows: Array) -> Array:
    """A divisor for flows. In SI units their squares, which a derivative has, would underflow."""
    return jnp.maximum(jax.lax.stop_gradient(abs(flows)).max(), jnp.finfo(flows.dtype).tiny)
