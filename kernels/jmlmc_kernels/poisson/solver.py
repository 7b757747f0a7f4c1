"""−∇·(a∇u) = f on a box, for one sample."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import Grid
from jmlmc_kernels.poisson import assembly, quadrature
from jmlmc_kernels.poisson.boundary import (
    Boundary,
    Dirichlet,
    Face,
    face_mask,
    faces,
    is_zero,
)
from jmlmc_kernels.poisson.cg import MAX_ITERATIONS, default_tolerance
from jmlmc_kernels.poisson.solution import Solution
from jmlmc_kernels.poisson.status import Status, first_failure
from jmlmc_kernels.poisson.system import System


def solve(
    grid: Grid,
    coefficient: Any,
    source: Any = 0.0,
    boundary: Boundary | None = None,
    wells: Sequence[tuple[Any, Any]] = (),
    *,
    anisotropy: Sequence[float] | None = None,
    tolerance: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Solves one problem in JAX's default precision. Pure, so it can be batched and differentiated.

    Args:
        grid: at least two cells along each axis.
        coefficient: a on `grid.centres()`, or a tuple of one such array per axis.
        source: f on `grid.centres()`.
        boundary: conditions with values on `face_lines`; u = 0 on a face that is left out. With
            no Dirichlet face, the solution is the one with mean zero.
        wells: pairs of a point and the rate at which fluid enters there.
        anisotropy: the typical size of the coefficient on each axis. It only steers the
            preconditioner.
        tolerance: the relative error in the energy norm at which to stop.
        max_iterations: the solve fails if it needs more.

    Returns:
        The solution, which is NaN throughout unless its status is `Status.SOLVED`.
    """
    conditions = dict.fromkeys(faces(grid.dim), Dirichlet()) | dict(boundary or {})
    held = tuple(face for face, own in conditions.items() if isinstance(own, Dirichlet))
    # An axis that conducts four times better acts like one with cells half as long.
    weights = anisotropy or [1.0] * grid.dim
    setup = _Setup(
        grid,
        held,
        all(is_zero(conditions[face].value) for face in held),
        tuple(h / math.sqrt(weight) for h, weight in zip(grid.spacing, weights, strict=True)),
        default_tolerance(jnp.result_type(float)) if tolerance is None else tolerance,
        max_iterations,
    )
    data = {face: condition.value for face, condition in conditions.items()}
    lines = [(quadrature.interpolation(grid, point), rate) for point, rate in wells]
    return _solve(setup, coefficient, source, data, lines)


class _Setup(NamedTuple):
    """What is known while tracing. A problem is `homogeneous` if u = 0 on the `held` faces."""

    grid: Grid
    held: tuple[Face, ...]
    homogeneous: bool
    spacing: tuple[float, ...]
    tolerance: float
    max_iterations: int


# JAX keeps the trace, so a model that is called again or edited traces only its own functions.
@functools.partial(jax.jit, static_argnums=0)
def _solve(
    setup: _Setup, coefficient: Any, source: Any, given: dict[Face, Any], wells: list[Any]
) -> Solution:
    (grid, _, homogeneous, spacing, tolerance, max_iterations), dtype = (
        setup,
        jnp.result_type(float),
    )
    data = {face: jnp.asarray(value, dtype) for face, value in given.items()}
    held = {face: data[face] for face in setup.held}
    inflows = {f: assembly.inflow_load(grid, f, data[f]) for f in data if f not in held}

    load, balanced = _load(grid, jnp.asarray(source, dtype), inflows, wells, floating=not held)
    coefficients, largest = _normalise(grid, coefficient, dtype)
    system = System(grid, coefficients, largest, held, load, spacing, tolerance, max_iterations)
    outcome = system.solve_homogeneous() if homogeneous else system.solve_lifted()
    values, leaving = functools.reduce(jnp.add, outcome.parts), system.leaving(outcome.parts)
    if not held:
        values -= quadrature.contract(values, quadrature.trapezoid(grid)) / math.prod(grid.extent)

    checks = {
        Status.BAD_COEFFICIENT: jnp.isfinite(largest),
        Status.BAD_DATA: jnp.isfinite(sum(value.sum() for value in (load, *held.values()))),
        Status.UNBALANCED: balanced,
        Status.NOT_CONVERGED: outcome.converged,
        Status.ROUNDING: outcome.conserves,
    }
    status = first_failure(checks)
    # A factor, where a selection would give a failed sample a derivative of zero.
    poison = jnp.where(status == Status.SOLVED, 1, jnp.nan).astype(dtype)

    def outflow(face: Face) -> jax.Array:
        return poison * (leaving[face].sum() if face in held else -inflows[face].sum())

    outflows = tuple((outflow((axis, 0)), outflow((axis, 1))) for axis in range(grid.dim))
    # The selection changes no value, but makes XLA store them. Left free to fuse the padding of u
    # into a sum over it, jaxlib 0.10.2 gets that sum wrong on large grids in three dimensions.
    values = jnp.where(status == Status.SOLVED, poison * values, jnp.nan)
    return Solution(values, outflows, status, outcome.iterations, grid)


def _normalise(grid: Grid, coefficient: Any, dtype: Any) -> tuple[list[jax.Array], jax.Array]:
    """Each axis's coefficient over the largest value, and that value: infinite if any is invalid.

    Permeabilities in SI units are near 1e-15, and their squares are not in the range of float32.
    """
    per_axis = coefficient if isinstance(coefficient, tuple) else (coefficient,)
    stacked = jnp.stack([jnp.broadcast_to(jnp.asarray(a, dtype), grid.cells) for a in per_axis])
    # An invalid cell counts as infinite, so that one reduction finds the unit and checks them all.
    largest = jnp.max(jax.lax.stop_gradient(jnp.where(stacked > 0, stacked, jnp.inf)))
    scaled = stacked / largest
    return [scaled[axis % len(per_axis)] for axis in range(grid.dim)], largest


def _load(
    grid: Grid,
    source: jax.Array,
    inflows: Mapping[Face, jax.Array],
    wells: Sequence[tuple[Any, Any]],
    floating: bool,
) -> tuple[jax.Array, jax.Array | bool]:
    """What enters around each node, and whether the problem then has a solution.

    A well is shared among nodes by the weights that interpolate at its point: one line per axis.
    """
    dtype = source.dtype
    spread = [assembly.source_load(grid, source)]
    spread += [jnp.where(face_mask(grid, face), inflow, 0) for face, inflow in inflows.items()]
    points = [jnp.asarray(rate, dtype) * quadrature.outer(lines, dtype) for lines, rate in wells]
    load = functools.reduce(jnp.add, spread + points)
    if not floating:
        return load, True
    # Data that balances exactly does so on the grid only to second order. Remove that much.
    excess = jnp.sum(load)
    quadrature_error = min(0.5, 4 / min(grid.cells) ** 2) * sum(abs(part).sum() for part in spread)
    rounding = 100 * np.finfo(dtype).eps * sum(abs(part).sum() for part in spread + points)
    balancing = assembly.source_load(grid, excess / math.prod(grid.extent))
    return load - balancing, abs(excess) <= quadrature_error + rounding
