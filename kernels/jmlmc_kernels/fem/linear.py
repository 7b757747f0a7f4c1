"""The linear solve with a Laplacian, differentiated implicitly."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels import routines
from jmlmc_kernels.fem.direct import Band
from jmlmc_kernels.fem.laplacian import Laplacian
from jmlmc_kernels.fem.multigrid import Level, Stage, prepare, w_cycle
from jmlmc_kernels.fem.sparse import Sparse, in_lanes, inner
from jmlmc_kernels.poisson import banded
from jmlmc_kernels.poisson.cg import Operator, conjugate_gradients, default_tolerance
from jmlmc_kernels.poisson.preconditioners import in_float32
from jmlmc_kernels.routines import Shortcut, Size

Method = Callable[[Any, Array, Array], tuple[Array, Array]]
"""(settings, weights, load) -> the values and the iterations."""

# For each weight of the matrix: the operations, which allow for a hard problem, and the numbers in
# memory. For each of the arrays that describe the levels: the equations.
_OPERATIONS, _ARRAYS, _EQUATIONS = 3000, 8, 30


def product(pattern: Sparse, weights: Array, values: Array) -> Array:
    """A Laplacian times a vector, for one sample."""
    return Laplacian.of(pattern, weights[:, None]).times(values[:, None])[:, 0]


def solve(level: Level, band: Band, weights: Array, load: Array, max_iterations: int) -> Array:
    """The values that balance `load` on the free nodes, and are zero on the others.

    A solve that fails gives NaN, and so does the second solve that a derivative needs.
    """
    return jax.lax.custom_linear_solve(
        lambda values: level.free * product(level.pattern, weights, level.free * values),
        level.free * load,
        lambda _, load: as_routine(iterate, level, band, weights, load, max_iterations),
        symmetric=True,
    )


def as_routine(
    method: Method, constants: Any, band: Band, weights: Array, load: Array, max_iterations: int
) -> Array:
    """The values that `method((constants, max_iterations), weights, load)` gives."""
    leaves, structure = jax.tree.flatten(constants)
    solver = _Solver(method, structure, band, max_iterations)
    return routines.call(solver, *leaves, weights, load)[0]


@dataclasses.dataclass(frozen=True)
class _Solver:
    """A `Routine`, whose operands are the leaves of the constants, the weights and the load."""

    method: Method
    structure: Any
    band: Band
    max_iterations: int

    def __call__(self, *operands: Array) -> list[Array]:
        settings = self.structure.unflatten(operands[:-2]), self.max_iterations
        return [self.method(settings, *operands[-2:])[0]]

    def outputs(self, *operands: Any) -> list[tuple[tuple[int, ...], Any]]:
        return [(operands[-1].shape, operands[-1].dtype)]

    def size(self, *operands: Any) -> Size:
        weights = operands[-2]
        size = _ARRAYS * weights.size * weights.dtype.itemsize
        return Size(_OPERATIONS * weights.size, size, _EQUATIONS * len(operands))

    def shortcuts(self, *operands: Any) -> Iterator[Shortcut]:
        load, band = operands[-1], self.band
        tolerance = default_tolerance(load.dtype)
        if band.width and banded.serves(band.width, self.max_iterations):
            operations = banded.operations(load.size, band.width)
            yield Shortcut(operations, lambda *given: band.solve(given[-2], given[-1], tolerance))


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
