"""A symmetric multigrid V-cycle that merges unknowns in pairs, on a box of any shape."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.poisson import coarsening
from jmlmc_kernels.poisson.stencil import (
    StencilOperator,
    diagonal,
    interior,
    matvec,
    unknowns,
    with_halo,
)

DENSE_UNKNOWNS = 64
# Two Jacobi sweeps weighted by the inverse Chebyshev points of [1/2, 2], where the eigenvalues of
# the oscillating modes lie. Together they never amplify a mode, so the cycle is positive definite.
SWEEP_WEIGHTS = (1.39, 0.56)

Cycle = Callable[[jax.Array], jax.Array]


def v_cycle(stencil: StencilOperator, spacing: Sequence[float]) -> Cycle:
    """An approximate inverse of `stencil`, whose unknowns lie `spacing[i]` apart on axis `i`."""
    # Elimination is cubic, so on a small grid it must be smaller still not to dominate the solve.
    dense = min(DENSE_UNKNOWNS, (70 * math.prod(unknowns(stencil))) ** (1 / 3))
    return _cycle(stencil, coarsening.merges(unknowns(stencil), spacing, dense))


def _cycle(stencil: StencilOperator, merges: Sequence[coarsening.Merge]) -> Cycle:
    if not merges:
        return _dense_inverse(stencil)
    shape, factors = unknowns(stencil), merges[0].factors
    coarse_cycle = _cycle(coarsening.coarsen(stencil, merges[0]), merges[1:])
    inverse_diagonal = 1 / diagonal(stencil)
    first, second = SWEEP_WEIGHTS

    def cycle(load: jax.Array) -> jax.Array:
        def sweep(padded: jax.Array, weight: float) -> jax.Array:
            residual = load - matvec(stencil, padded)
            return with_halo(interior(padded) + weight * inverse_diagonal * residual)

        padded = sweep(with_halo(first * inverse_diagonal * load), second)
        correction = coarse_cycle(coarsening.block_sums(load - matvec(stencil, padded), factors))
        padded = with_halo(interior(padded) + _spread(correction, factors, shape))
        return interior(sweep(sweep(padded, second), first))

    return cycle


def _spread(values: jax.Array, factors: Sequence[int], shape: Sequence[int]) -> jax.Array:
    """The transpose of `block_sums`."""
    for axis, factor in enumerate(factors):
        values = jnp.repeat(values, factor, axis)
    return jax.lax.slice(values, [0] * len(shape), shape)


def _dense_inverse(stencil: StencilOperator) -> Cycle:
    shape = unknowns(stencil)
    size = math.prod(shape)
    units = np.eye(size, dtype=stencil[0].dtype).reshape(size, *shape)
    matrix = jax.vmap(lambda unit: matvec(stencil, with_halo(unit)))(units).reshape(size, size)
    inverse = invert(matrix, diagonal(stencil).reshape(size))
    return lambda load: matmul(inverse, load.reshape(size)).reshape(shape)


def invert(matrix: jax.Array, centre: jax.Array) -> jax.Array:
    """Nearly the inverse of a small positive definite matrix whose diagonal is `centre`."""
    identity, scale = np.eye(len(matrix), dtype=matrix.dtype), jax.lax.rsqrt(centre)
    # A slightly heavier diagonal keeps the pivots positive where rounding would cancel them.
    matrix = matrix * scale * scale[:, None] + 8 * np.finfo(matrix.dtype).eps * identity

    def eliminate(matrix: jax.Array, unit: Any) -> tuple[jax.Array, None]:
        """Gauss–Jordan as symmetric updates of rank one, which end at 2I minus the inverse."""
        row = matmul(matrix, unit)
        update = (row - unit) / jnp.sqrt(jnp.vdot(row, unit, precision="highest"))
        return matrix - update * update[:, None], None

    return (2 * identity - jax.lax.scan(eliminate, matrix, identity)[0]) * scale * scale[:, None]
