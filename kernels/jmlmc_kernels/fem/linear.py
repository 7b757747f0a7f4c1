"""The linear solve with a Laplacian, differentiated implicitly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.fem.laplacian import Laplacian
from jmlmc_kernels.fem.multigrid import Level, Stage, prepare, w_cycle
from jmlmc_kernels.fem.sparse import Sparse, in_lanes, inner
from jmlmc_kernels.poisson.cg import Operator, conjugate_gradients, default_tolerance
from jmlmc_kernels.poisson.preconditioners import in_float32


def product(pattern: Sparse, weights: Array, values: Array) -> Array:
    """A Laplacian times a vector, for one sample."""
    return Laplacian.of(pattern, weights[:, None]).times(values[:, None])[:, 0]


def solve(level: Level, weights: Array, load: Array, max_iterations: int) -> Array:
    """The values that balance `load` on the free nodes, and are zero on the others.

    A solve that fails gives NaN, and so does the second solve that a derivative needs.
    """
    return jax.lax.custom_linear_solve(
        lambda values: level.free * product(level.pattern, weights, level.free * values),
        level.free * load,
        lambda _, load: iterate((level, max_iterations), weights, load)[0],
        symmetric=True,
    )


@in_lanes
def iterate(settings: tuple[Level, int], weights: Array, load: Array) -> tuple[Array, Array]:
    """As `solve`, with no derivative, and with the number of iterations."""
    level, max_iterations = settings
    unit = _size(weights)
    weights = weights / unit
    matrix, stage = (
        Laplacian.of(level.pattern, weights),
        prepare(level, weights.astype(jnp.float32)),
    )
    load = jnp.broadcast_to(load, (len(load), max(load.shape[1], len(unit))))
    values, iterations = converge(matrix, stage, load, max_iterations)
    return values / unit, iterations


def converge(
    matrix: Laplacian, stage: Stage, load: Array, max_iterations: int
) -> tuple[Array, Array]:
    """The solution or NaN in each lane, and its iterations. The weights must be of order one."""
    load = jnp.where(stage.steps > 0, load, 0)
    scale = _size(load)
    values, iterations, converged = conjugate_gradients(
        Operator(matrix.times, inner),
        load / scale,
        in_float32(functools.partial(w_cycle, stage)),
        default_tolerance(load.dtype),
        max_iterations,
    )
    return jnp.where(converged, values * scale, jnp.nan), iterations


def _size(array: Array) -> Array:
    """A divisor for each lane. Energies are squares, which soon leave the range of float32."""
    return jnp.maximum(abs(array).max(axis=0), np.finfo(array.dtype).tiny)
