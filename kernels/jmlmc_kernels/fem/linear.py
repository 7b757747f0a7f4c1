"""The linear solve of a network, differentiated implicitly."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.fem.multigrid import Level, w_cycle
from jmlmc_kernels.fem.network import Network
from jmlmc_kernels.fem.sparse import Sparse, in_lanes, inner
from jmlmc_kernels.poisson.cg import Operator, conjugate_gradients, default_tolerance
from jmlmc_kernels.poisson.preconditioners import in_float32


def product(pattern: Sparse, weights: Array, values: Array) -> Array:
    """A network times a vector, for one sample."""
    return Network.of(pattern, weights[:, None]).times(values[:, None])[:, 0]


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
    load = jnp.where(level.free[:, None], load, 0)
    # Energies are squares, which leave the range of float32 unless both are of order one.
    unit, scale = (jnp.maximum(abs(x).max(axis=0), np.finfo(x.dtype).tiny) for x in (weights, load))
    weights, lanes = weights / unit, max(len(unit), len(scale))
    values, iterations, converged = conjugate_gradients(
        Operator(Network.of(level.pattern, weights).times, inner),
        jnp.broadcast_to(load / scale, (len(load), lanes)),
        in_float32(w_cycle(level, weights.astype(jnp.float32))),
        default_tolerance(load.dtype),
        max_iterations,
    )
    return jnp.where(converged, values * (scale / unit), jnp.nan), iterations
