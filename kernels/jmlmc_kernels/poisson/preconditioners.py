"""The choice of preconditioner, by grid.

On a small grid Jacobi is about as fast as multigrid, and compiles in a third of the time.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jmlmc_kernels.poisson.multigrid import v_cycle
from jmlmc_kernels.poisson.stencil import StencilOperator, diagonal, unknowns
from jmlmc_kernels.target import for_accelerator

SMALL_UNKNOWNS = 2**14
JACOBI_CELLS = 33

Preconditioner = Callable[[jax.Array], jax.Array]


def is_small(shape: Sequence[int], spacing: Sequence[float]) -> bool:
    """Whether Jacobi serves a box of unknowns, whose last axis is its most finely spaced. Its
    iterations grow with the number of the finest cells that it takes to cross the box."""
    across = max((n - 1) * h for n, h in zip(shape, spacing, strict=True)) / spacing[-1]
    return math.prod(shape) <= SMALL_UNKNOWNS and across <= JACOBI_CELLS


def choose(stencil: StencilOperator, spacing: Sequence[float]) -> Preconditioner:
    """An approximate inverse of `stencil`."""
    if is_small(unknowns(stencil), spacing):
        return _jacobi(stencil)
    return _multigrid(stencil, spacing)


def _jacobi(stencil: StencilOperator) -> Preconditioner:
    inverse = 1 / diagonal(stencil)
    return lambda residual: inverse * residual


def _multigrid(stencil: StencilOperator, spacing: Sequence[float]) -> Preconditioner:
    return in_float32(v_cycle(tuple(links.astype(jnp.float32) for links in stencil), spacing))


def in_float32(cycle: Preconditioner) -> Preconditioner:
    """A cycle need only be approximate, and float32 halves its memory traffic."""

    def precondition(residual: jax.Array) -> jax.Array:
        values = cycle(residual.astype(jnp.float32)).astype(residual.dtype)
        if for_accelerator.value:
            return values
        # A selection has the converted values stored. On a CPU, converting in a sum is very slow.
        return jnp.where(jnp.isnan(residual), residual, values)

    return precondition
