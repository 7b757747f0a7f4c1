"""Preconditioned conjugate gradients that report whether they converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.target import for_accelerator

MAX_ITERATIONS = 2000
STRIDE = 2  # suits multigrid, which takes about ten iterations of dozens of kernels


class Operator(NamedTuple):
    """A symmetric matrix, which `apply` multiplies with a vector that has been through `pad`.

    If `inner` leaves a last axis, each lane of that axis is a system of its own.
    """

    apply: Callable[[jax.Array], jax.Array]
    inner: Callable[[jax.Array, jax.Array], jax.Array]
    pad: Callable[[jax.Array], jax.Array] = lambda values: values
    unpad: Callable[[jax.Array], jax.Array] = lambda values: values


class _State(NamedTuple):
    values: jax.Array
    residual: jax.Array
    direction: jax.Array
    # The energy, its target and the iterations, in one array since each array costs compile time.
    progress: jax.Array


def default_tolerance(dtype: Any) -> float:
    """In float32, the level of rounding. In float64, far below any difference of two grids."""
    return max(float(np.finfo(dtype).eps), 1e-10)


def conjugate_gradients(
    operator: Operator,
    load: jax.Array,
    precondition: Callable[[jax.Array], jax.Array],
    tolerance: float,
    max_iterations: int,
    stride: int = STRIDE,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The solution, the number of iterations, and whether the tolerance was met.

    The test is on rᵀM⁻¹r, which estimates the energy of the error. The plain residual norm would
    not do: the best floating-point solution leaves a residual that grows with the grid.

    On an accelerator the host waits for each test, so there it comes once in `stride` iterations.
    """
    stride = stride if for_accelerator.value else 1
    apply, inner, pad, unpad = operator
    lanes = jax.eval_shape(inner, load, load).shape

    def unfinished(state: _State) -> jax.Array:
        energy, target, iterations = state.progress
        return (energy > target) & (iterations < max_iterations)

    # The preconditioner comes first in a step so that it appears, and is compiled, only once.
    def step(state: _State) -> _State:
        last_energy, target, iterations = state.progress

        def while_going(new: jax.Array, old: Any) -> jax.Array:
            """A lane that has finished waits, so that no sample depends on its batch."""
            return jnp.where(unfinished(state), new, old) if lanes or stride > 1 else new

        smoothed = precondition(state.residual)
        energy = inner(state.residual, smoothed)
        direction = pad(smoothed + while_going(energy / last_energy, 0) * unpad(state.direction))
        flow = apply(direction)
        length = while_going(jnp.where(energy == 0, 0, energy / inner(unpad(direction), flow)), 0)
        target = jnp.where(iterations == 0, tolerance**2 * energy, target)
        return _State(
            values=state.values + length * unpad(direction),
            residual=state.residual - length * flow,
            direction=direction,
            progress=while_going(jnp.stack([energy, target, iterations + 1]), state.progress),
        )

    def steps(state: _State) -> _State:
        return jax.lax.fori_loop(0, stride, lambda _, state: step(state), state)

    zeros, body = jnp.zeros_like(load), step if stride == 1 else steps
    progress = np.multiply.outer([1, 0, 0], np.ones(lanes)).astype(load.dtype)
    start = _State(zeros, load, pad(zeros), jnp.asarray(progress))
    end = jax.lax.while_loop(lambda state: unfinished(state).any(), body, start)
    energy, target, iterations = end.progress
    return end.values, iterations.astype(jnp.int32), jnp.abs(energy) <= target
