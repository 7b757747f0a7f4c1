"""The linear solve, differentiated implicitly."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels import routines
from jmlmc_kernels.grid import pad_axis
from jmlmc_kernels.poisson import banded, direct, preconditioners, shared
from jmlmc_kernels.poisson.cg import STRIDE, Operator, conjugate_gradients
from jmlmc_kernels.poisson.stencil import StencilOperator, interior, matvec, with_halo
from jmlmc_kernels.routines import Shortcut, Size

# The iterations taken, and whether they sufficed.
Report = tuple[jax.Array, jax.Array]

# The operations per unknown, which allow for a hard problem, and the equations.
_JACOBI, _MULTIGRID = (2500, 100), (12500, 900)
_JACOBI_STRIDE = 8  # its iterations are many, and each is a few kernels
_ARRAYS = 15  # in memory at once, of the size of the load


@dataclasses.dataclass(frozen=True)
class _Solver:
    """The `Routine` from a stencil's links and a load to the values and the `Report`."""

    spacing: tuple[float, ...]
    tolerance: float
    max_iterations: int

    def __call__(self, *operands: jax.Array) -> tuple[jax.Array, ...]:
        stencil, load = operands[:-1], operands[-1]
        # Energies are squares, which leave the range of float32 unless the load is of order one.
        scale = jnp.maximum(jnp.max(jnp.abs(load)), np.finfo(load.dtype).tiny)
        precondition = preconditioners.choose(stencil, self.spacing)
        inner = functools.partial(jnp.vdot, precision="highest")
        operator = Operator(functools.partial(matvec, stencil), inner, with_halo, interior)
        stride = _JACOBI_STRIDE if preconditioners.is_small(load.shape, self.spacing) else STRIDE
        values, iterations, converged = conjugate_gradients(
            operator, load / scale, precondition, self.tolerance, self.max_iterations, stride
        )
        return jnp.where(converged, values * scale, jnp.nan), iterations, converged

    def differentiable(self, *operands: jax.Array) -> tuple[jax.Array, ...]:
        values, report = _solve(self, operands[:-1], operands[-1])
        return values, *report

    def outputs(self, *operands: Any) -> list[tuple[tuple[int, ...], Any]]:
        return [(operands[-1].shape, operands[-1].dtype), ((), np.int32), ((), np.bool_)]

    def size(self, *operands: Any) -> Size:
        load = operands[-1]
        is_small = preconditioners.is_small(load.shape, self.spacing)
        operations, equations = _JACOBI if is_small else _MULTIGRID
        return Size(operations * load.size, _ARRAYS * load.size * load.dtype.itemsize, equations)

    def shortcuts(self, *operands: Any) -> Iterator[Shortcut]:
        load = operands[-1]
        width, layout = load.size // max(load.shape), shared.Layout(load.shape, self.spacing)

        def directly(*arrays: np.ndarray) -> list[np.ndarray]:
            values, trusted = direct.solve(arrays[:-1], arrays[-1], self.tolerance)
            return [values, np.zeros(1, np.int32), np.ones(1, bool), trusted]

        def by_multigrid(program: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
            limits = self.tolerance, self.max_iterations
            found = layout.solve(program, arrays[:-1], arrays[-1], limits)
            return [*found, found[-1]]

        if banded.serves(width, self.max_iterations):
            yield Shortcut(banded.operations(load.size, width), directly)
        if (room := layout.room) is not None:
            yield Shortcut(
                shared.operations(load.size), by_multigrid, (room, room.examples(load.dtype))
            )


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
    return _solve(_Solver(tuple(spacing), tolerance, max_iterations), stencil, load)


# Not `custom_linear_solve` alone: it batches the report under `vmap` even when nothing that the
# report depends on is batched, which breaks `jax.jacfwd`.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(solver: _Solver, stencil: StencilOperator, load: jax.Array) -> tuple[jax.Array, Report]:
    return _iterate(solver, stencil, load)


@_solve.defjvp
def _differentiate(solver: _Solver, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (stencil, load), (stencil_change, load_change) = primals, tangents
    values, report = _solve(solver, stencil, load)
    change = jax.lax.custom_linear_solve(
        lambda values: matvec(stencil, with_halo(values)),
        load_change - matvec(stencil_change, with_halo(values)),
        lambda _, load: _iterate(solver, stencil, load)[0],
        symmetric=True,
    )
    nothing = np.zeros((), jax.dtypes.float0)
    return (values, report), (change, (nothing, nothing))


def _iterate(
    solver: _Solver, stencil: StencilOperator, load: jax.Array
) -> tuple[jax.Array, Report]:
    if len(stencil) == 1:
        values = _solve_line(stencil[0], load)
        return values, (jnp.zeros((), jnp.int32), jnp.isfinite(values.sum()))
    values, iterations, converged = routines.call(solver, *stencil, load)
    return values, (iterations, converged)


@jax.jit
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
