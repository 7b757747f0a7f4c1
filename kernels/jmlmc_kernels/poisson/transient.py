"""storage ∂u/∂t − ∇·(a∇u) = f on a box, for one sample.

The steps are Alexander's two-stage diagonally implicit Runge–Kutta method. It is of second order
and L-stable, so the sharp start of a well or a boundary value dies out and does not ring. Both
stages solve with the same matrix, for the change in u.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.poisson import assembly, quadrature, solver
from jmlmc_kernels.poisson.boundary import with_faces
from jmlmc_kernels.poisson.solution import Solution
from jmlmc_kernels.poisson.status import Status
from jmlmc_kernels.poisson.system import Outcome

_GAMMA = 1 - math.sqrt(0.5)  # of a step, in each stage


def solve(
    problem: solver.Problem, storage: Any, initial: Any, times: Sequence[float], steps: int
) -> list[Solution]:
    """The solution at each of `times`, after that many equal `steps` since the one before.
    `storage` and `initial` are given in the cells."""
    solutions = _solve(problem.setup, steps, problem[1:], storage, initial, np.array(times, float))
    return [jax.tree.map(lambda x, k=k: x[k], solutions) for k in range(len(times))]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    setup: solver.Setup, steps: int, data: Any, storage: Any, initial: Any, times: Array
) -> Solution:
    problem = solver.Problem(setup, *data)
    assembled, grid = solver.Assembled(problem, stores=True), setup.grid
    system, dtype = assembled.system, times.dtype
    storage, initial = (jnp.asarray(x, dtype) for x in (storage, initial))
    capacity = assembly.source_load(grid, storage)
    if initial.ndim:  # each node starts with what is stored around it
        weights = jnp.broadcast_to(storage, grid.cells)
        stored = (quadrature.to_nodes(x, range(grid.dim)) for x in (weights * initial, weights))
        initial = jnp.divide(*stored)
    start = with_faces(grid, system.held, jnp.broadcast_to(initial, grid.node_shape))
    checks = {
        Status.BAD_STORAGE: ((storage > 0) & (storage < jnp.inf)).all(),
        Status.BAD_INITIAL: jnp.isfinite(initial).all(),
    }
    # A stage starts from this multiple of the change in the stage before.
    shares = jnp.tile(np.array([1, (1 - _GAMMA) / _GAMMA], dtype), steps)

    def interval(carry: Any, length: Array) -> tuple[Any, Solution]:
        holding = capacity / (_GAMMA * length / steps)

        def stage(carry: Any, share: Array) -> tuple[Any, None]:
            # The change since the start is kept apart, so that a small drawdown of a large head
            # keeps its digits. The barrier makes every reader see the same rounded sum.
            moved, last, iterations, converged = carry
            moved = jax.lax.optimization_barrier(moved + share * last)
            last, (taken, is_done) = system.relax([start, moved], holding)
            return (moved, last, iterations + taken, converged & is_done), None

        carry = moved, last, iterations, converged = jax.lax.scan(stage, carry, shares)[0]
        parts = start, moved, last
        conserves = system.keeps(parts, holding * last, capacity * moved / times[-1])
        return carry, assembled.solution(Outcome(parts, iterations, converged, conserves), checks)

    first = (
        jnp.zeros_like(start),
        jnp.zeros_like(start),
        jnp.zeros((), jnp.int32),
        jnp.asarray(True),
    )
    return jax.lax.scan(interval, first, jnp.diff(times, prepend=0))[1]
