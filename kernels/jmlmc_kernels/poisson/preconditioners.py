"""The choice of preconditioner, by grid.

A multi-index run meets dozens of grids, most of them small or thin, and solves few samples on
each. There the seconds that multigrid takes to compile outweigh the solves, so those grids get a
simpler program. Its iteration count is bounded because the grids that get it are.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import cut, pad_axis
from jmlmc_kernels.poisson.multigrid import v_cycle
from jmlmc_kernels.poisson.stencil import StencilOperator, diagonal, unknowns

# By dimension. Three dimensions have more shapes, and fewer cells to cross for their size.
SMALL_UNKNOWNS = {2: 33**2, 3: 2**14}
JACOBI_CELLS = {2: 33, 3: 65}
LINE_CELLS_ACROSS, LINE_UNKNOWNS = 17, 513

Preconditioner = Callable[[jax.Array], jax.Array]


def choose(stencil: StencilOperator, spacing: Sequence[float]) -> Preconditioner:
    """An approximate inverse of `stencil`, whose last axis is its most finely spaced."""
    shape = unknowns(stencil)
    if math.prod(shape) > SMALL_UNKNOWNS[len(shape)]:
        return _multigrid(stencil, spacing)
    lengths = [(n - 1) * h for n, h in zip(shape, spacing, strict=True)]
    # Iterations grow with the number of the finest cells that it takes to cross the box.
    if max(lengths) / spacing[-1] <= JACOBI_CELLS[len(shape)]:
        return _jacobi(stencil)
    thin = max(lengths[:-1]) / min(spacing[:-1]) <= LINE_CELLS_ACROSS
    # Elimination along a line is sequential, and in float32 it loses a digit per tripling.
    if thin and shape[-1] <= LINE_UNKNOWNS and jax.default_backend() == "cpu":
        return _lines(stencil)
    return _multigrid(stencil, spacing)


def _jacobi(stencil: StencilOperator) -> Preconditioner:
    inverse = 1 / diagonal(stencil)
    return lambda residual: inverse * residual


def _lines(stencil: StencilOperator) -> Preconditioner:
    """Solves each line along the last axis exactly, as if its neighbours were held at zero."""
    last = len(stencil) - 1
    links = -cut(stencil[last], last, 1, -1)
    lower, upper = pad_axis(links, last, 1, 0), pad_axis(links, last, 0, 1)
    # A slightly heavier diagonal keeps the pivots positive where rounding would cancel them.
    centre = diagonal(stencil) * (1 + 4 * np.finfo(links.dtype).eps)
    return lambda residual: _solve_tridiagonal(lower, centre, upper, residual)


def _solve_tridiagonal(
    lower: jax.Array, centre: jax.Array, upper: jax.Array, load: jax.Array
) -> jax.Array:
    bands = lower.ravel(), centre.ravel(), upper.ravel()
    return jax.lax.linalg.tridiagonal_solve(*bands, load.reshape(-1, 1)).reshape(load.shape)


def _multigrid(stencil: StencilOperator, spacing: Sequence[float]) -> Preconditioner:
    return in_float32(v_cycle(tuple(links.astype(jnp.float32) for links in stencil), spacing))


def in_float32(cycle: Preconditioner) -> Preconditioner:
    """A cycle need only be approximate, and float32 halves its memory traffic."""

    def precondition(residual: jax.Array) -> jax.Array:
        values = cycle(residual.astype(jnp.float32)).astype(residual.dtype)
        # A selection makes XLA store the converted values. Converting inside a sum is very slow.
        return jnp.where(jnp.isnan(residual), residual, values)

    return precondition
