"""The linear solve, differentiated implicitly."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import pad_axis
from jmlmc_kernels.poisson import preconditioners
from jmlmc_kernels.poisson.cg import Operator, conjugate_gradients
from jmlmc_kernels.poisson.stencil import StencilOperator, interior, matvec, with_halo

# The iterations taken, and whether they sufficed.
Report = tuple[jax.Array, jax.Array]


class _Settings(NamedTuple):
    spacing: tuple[float, ...]
    tolerance: float
    max_iterations: int


def solve_stencil(
    stencil: StencilOperator,
    load: jax.Array,
    spacing: Sequence[float],
    tolerance: float,
    max_iterations: int,
) -> tuple[jax.Array, Report]:
    """The values that balance `load`.

    A solve that fails gives NaN, and so does the second solve that a derivative needs.
    """
    return _solve(_Settings(tuple(spacing), tolerance, max_iterations), stencil, load)


# Not `custom_linear_solve` alone: it batches the report under `vmap` even when nothing that the
# report depends on is batched, which breaks `jax.jacfwd`.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(
    settings: _Settings, stencil: StencilOperator, load: jax.Array
) -> tuple[jax.Array, Report]:
    return _iterate(settings, stencil, load)


@_solve.defjvp
def _differentiate(settings: _Settings, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (stencil, load), (stencil_change, load_change) = primals, tangents
    values, report = _solve(settings, stencil, load)
    change = jax.lax.custom_linear_solve(
        lambda values: matvec(stencil, with_halo(values)),
        load_change - matvec(stencil_change, with_halo(values)),
        lambda _, load: _iterate(settings, stencil, load)[0],
        symmetric=True,
    )
    nothing = np.zeros((), jax.dtypes.float0)
    return (values, report), (change, (nothing, nothing))


@functools.partial(jax.jit, static_argnums=0)
def _iterate(
    settings: _Settings, stencil: StencilOperator, load: jax.Array
) -> tuple[jax.Array, Report]:
    if load.ndim == 1:
        values = _solve_line(stencil[0], load)
        return values, (jnp.zeros((), jnp.int32), jnp.isfinite(values.sum()))
    # Energies are squares, which leave the range of float32 unless the load is of order one.
    scale = jnp.maximum(jnp.max(jnp.abs(load)), np.finfo(load.dtype).tiny)
    precondition = preconditioners.choose(stencil, settings.spacing)
    inner = functools.partial(jnp.vdot, precision="highest")
    operator = Operator(functools.partial(matvec, stencil), inner, with_halo, interior)
    values, iterations, converged = conjugate_gradients(
        operator, load / scale, precondition, settings.tolerance, settings.max_iterations
    )
    return jnp.where(converged, values * scale, jnp.nan), (iterations, converged)


def _solve_line(links: jax.Array, load: jax.Array) -> jax.Array:
    """One dimension, directly, by Green's function.

    It is made of sums of positive terms, so unlike elimination it keeps its digits on a long line.
    """
    first, last = links[0], links[-1]
    resistances = 1 / links[1:-1]
    left = 1 + first * pad_axis(jnp.cumsum(resistances), 0, 1, 0)
    right = 1 + last * pad_axis(jax.lax.cumsum(resistances, reverse=True), 0, 0, 1)
    wronskian = first * right[0] + last
    beyond = pad_axis(jax.lax.cumsum(right * load, reverse=True)[1:], 0, 0, 1)
    return right / wronskian * jnp.cumsum(left * load) + left / wronskian * beyond
