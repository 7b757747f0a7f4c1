"""Preconditioned conjugate gradients that report whether they converged."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmlmc_kernels.poisson.network import Network, interior, outflow, with_ground


class _State(NamedTuple):
    values: jax.Array
    residual: jax.Array
    direction: jax.Array
    # The energy, its target and the iterations, in one array since each array costs compile time.
    progress: jax.Array


def conjugate_gradients(
    network: Network,
    load: jax.Array,
    precondition: Callable[[jax.Array], jax.Array],
    tolerance: float,
    max_iterations: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The solution, the number of iterations, and whether the tolerance was met.

    The test is on rᵀM⁻¹r, which estimates the energy of the error. The plain residual norm would
    not do: the best floating-point solution leaves a residual that grows with the grid.
    """

    def unfinished(state: _State) -> jax.Array:
        energy, target, iterations = state.progress
        return (energy > target) & (iterations < max_iterations)

    # The preconditioner comes first in a step so that it appears, and is compiled, only once.
    def step(state: _State) -> _State:
        last_energy, target, iterations = state.progress
        smoothed = precondition(state.residual)
        energy = jnp.vdot(state.residual, smoothed, precision="highest")
        direction = with_ground(smoothed + energy / last_energy * interior(state.direction))
        flow = outflow(network, direction)
        length = jnp.where(
            energy == 0, 0, energy / jnp.vdot(interior(direction), flow, precision="highest")
        )
        target = jnp.where(iterations == 0, tolerance**2 * energy, target)
        return _State(
            values=state.values + length * interior(direction),
            residual=state.residual - length * flow,
            direction=direction,
            progress=jnp.stack([energy, target, iterations + 1]),
        )

    zeros = jnp.zeros_like(load)
    start = _State(zeros, load, with_ground(zeros), jnp.array([1, 0, 0], load.dtype))
    end = jax.lax.while_loop(unfinished, step, start)
    energy, target, iterations = end.progress
    return end.values, iterations.astype(jnp.int32), jnp.abs(energy) <= target
