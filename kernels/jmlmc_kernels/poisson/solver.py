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
from jmlmc_kernels.poisson.flow import Flow
from jmlmc_kernels.poisson.solution import Solution
from jmlmc_kernels.poisson.status import Status, first_failure
from jmlmc_kernels.poisson.system import Outcome, System


class Setup(NamedTuple):
    """What is known while tracing. A problem is `homogeneous` if u = 0 on the `held` faces."""

    grid: Grid
    held: tuple[Face, ...]
    homogeneous: bool
    spacing: tuple[float, ...]
    tolerance: float
    max_iterations: int


class Problem(NamedTuple):
    """`given` has the value of each face's condition, and `wells` each one's weights and rate."""

    setup: Setup
    coefficient: Any
    source: Any
    given: dict[Face, Any]
    wells: list[Any]


def pose(
    grid: Grid,
    coefficient: Any,
    source: Any = 0.0,
    boundary: Boundary | None = None,
    wells: Sequence[tuple[Any, Any]] = (),
    *,
    anisotropy: Sequence[float] | None = None,
    max_iterations: int = MAX_ITERATIONS,
) -> Problem:
    """One problem in JAX's default precision.

    Args:
        grid: at least two cells along each axis.
        coefficient: a on `grid.centres()`, or a tuple of one such array per axis.
        source: f on `grid.centres()`.
        boundary: conditions with values on `face_lines`; u = 0 on a face that is left out. With
            no Dirichlet face, the steady solution is the one with mean zero.
        wells: pairs of a point and the rate at which fluid enters there.
        anisotropy: the typical size of the coefficient on each axis. It only steers the
            preconditioner.
        max_iterations: a solve fails if it needs more.
    """
    conditions = dict.fromkeys(faces(grid.dim), Dirichlet()) | dict(boundary or {})
    held = tuple(face for face, own in conditions.items() if isinstance(own, Dirichlet))
    # An axis that conducts four times better acts like one with cells half as long.
    weights = anisotropy or [1.0] * grid.dim
    setup = Setup(
        grid,
        held,
        all(is_zero(conditions[face].value) for face in held),
        tuple(h / math.sqrt(weight) for h, weight in zip(grid.spacing, weights, strict=True)),
        default_tolerance(jnp.result_type(float)),
        max_iterations,
    )
    data = {face: condition.value for face, condition in conditions.items()}
    lines = [(quadrature.interpolation(grid, point), rate) for point, rate in wells]
    return Problem(setup, coefficient, source, data, lines)


def solve(*problem: Any, **options: Any) -> Solution:
    """The steady solution of what `pose` makes of the arguments. Pure, so it can be batched and
    differentiated. It is NaN throughout unless its status is `Status.SOLVED`."""
    return steady(*pose(*problem, **options))


# JAX keeps the trace, so a model that is called again or edited traces only its own functions.
@functools.partial(jax.jit, static_argnums=0)
def steady(setup: Setup, *data: Any) -> Solution:
    """For the fields of a `Problem`."""
    assembled = Assembled(Problem(setup, *data))
    system = assembled.system
    outcome = system.solve_homogeneous() if setup.homogeneous else system.solve_lifted()
    return assembled.solution(outcome, {})


class Assembled:
    """The `system` of a `Problem`, and the way from its outcome to a `Solution`. One that `stores`
    is a step in time."""

    def __init__(self, problem: Problem, stores: bool = False) -> None:
        setup, coefficient, source, given, wells = problem
        grid, dtype = setup.grid, jnp.result_type(float)
        data = {face: jnp.asarray(value, dtype) for face, value in given.items()}
        held = {face: data[face] for face in setup.held}
        self._inflows = {f: assembly.inflow_load(grid, f, data[f]) for f in data if f not in held}
        # A well is shared among nodes by the weights that interpolate at its point.
        self._wells = [
            jnp.asarray(rate, dtype) * quadrature.outer(lines, dtype) for lines, rate in wells
        ]
        self._stores, self._floats = stores, not (held or stores)
        source = jnp.asarray(source, dtype)
        load, balanced = _load(grid, source, self._inflows, self._wells, self._floats)
        coefficients, largest = _normalise(grid, coefficient, dtype)
        self.system = System(grid, coefficients, largest, held, load, *setup[3:], stores)
        self._checks = {
            Status.BAD_COEFFICIENT: jnp.isfinite(largest),
            Status.BAD_DATA: jnp.isfinite(sum(value.sum() for value in (load, *held.values()))),
            Status.UNBALANCED: balanced,
        }

    def solution(self, outcome: Outcome, checks: Mapping[Status, Any]) -> Solution:
        """`checks` are those of any further data."""
        system, grid = self.system, self.system.grid
        values = functools.reduce(jnp.add, outcome.parts)
        if self._floats:
            mean = quadrature.contract(values, quadrature.trapezoid(grid)) / math.prod(grid.extent)
            values -= mean
        ends = {Status.NOT_CONVERGED: outcome.converged, Status.ROUNDING: outcome.conserves}
        status = first_failure({**self._checks, **checks, **ends})
        # A factor, where a selection would give a failed sample a derivative of zero.
        poison = jnp.where(status == Status.SOLVED, 1, jnp.nan).astype(values.dtype)
        leaving = system.leaving(outcome.parts) | {f: -x for f, x in self._inflows.items()}
        outflows = tuple(
            (poison * leaving[axis, 0].sum(), poison * leaving[axis, 1].sum())
            for axis in range(grid.dim)
        )
        # The selection changes no value, but makes XLA store them. Left free to fuse the padding of
        # u into a sum over it, jaxlib 0.10.2 gets that sum wrong on large grids in 3D.
        values = jnp.where(status == Status.SOLVED, poison * values, jnp.nan)
        flow = Flow(outcome.parts, system.whole, system.unit, leaving, self._wells, grid)
        return Solution(values, outflows, status, outcome.iterations, grid, flow, self._stores)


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
    points: list[jax.Array],
    floating: bool,
) -> tuple[jax.Array, jax.Array | bool]:
    """What enters around each node, and whether the problem then has a solution."""
    dtype = source.dtype
    spread = [assembly.source_load(grid, source)]
    spread += [jnp.where(face_mask(grid, face), inflow, 0) for face, inflow in inflows.items()]
    load = functools.reduce(jnp.add, spread + points)
    if not floating:
        return load, True
    # Data that balances exactly does so on the grid only to second order. Remove that much.
    excess = jnp.sum(load)
    quadrature_error = min(0.5, 4 / min(grid.cells) ** 2) * sum(abs(part).sum() for part in spread)
    rounding = 100 * np.finfo(dtype).eps * sum(abs(part).sum() for part in spread + points)
    balancing = assembly.source_load(grid, excess / math.prod(grid.extent))
    return load - balancing, abs(excess) <= quadrature_error + rounding
