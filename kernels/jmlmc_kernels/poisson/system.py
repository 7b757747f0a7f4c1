"""From the assembled equations to u on every node, without losing the digits that flows need."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmlmc_kernels.grid import Grid, pad, pad_axis
from jmlmc_kernels.poisson import assembly
from jmlmc_kernels.poisson.boundary import Face, lift
from jmlmc_kernels.poisson.linear import Report, solve_network
from jmlmc_kernels.poisson.network import Network, outflow, with_ground

# The share of all flow that may go missing between the sources and the faces.
LEAK_LIMIT = 1e-4


class Outcome(NamedTuple):
    """u is the sum of `parts`."""

    parts: tuple[jax.Array, ...]
    iterations: jax.Array
    converged: jax.Array
    conserves: jax.Array | bool


class System(NamedTuple):
    """One sample's equations. `network` joins the free nodes and `whole` all, in units of `unit`."""

    grid: Grid
    held: Mapping[Face, jax.Array]
    network: Network
    whole: Network
    unit: jax.Array
    load: jax.Array
    spacing: Sequence[float]
    tolerance: float
    max_iterations: int

    def arriving(self, parts: Sequence[jax.Array]) -> list[jax.Array]:
        """For each axis, the net flow along it into every node."""
        return [self.unit * inflow for inflow in assembly.edge_inflows(self.whole, parts)]

    def leaving(self, parts: Sequence[jax.Array]) -> dict[Face, jax.Array]:
        """The flow out through each node of each Dirichlet face."""
        return assembly.dirichlet_outflows(self.grid, self.arriving(parts), self.load, self.held)

    def solve_homogeneous(self) -> Outcome:
        """With u = 0 on the Dirichlet faces, near which u is then small and keeps its digits."""
        load = self.load[self._free]
        values, report = self._solve(load, self.tolerance)
        if self.grid.dim == 1:  # direct, and free of cancellation
            return Outcome((self._embed(values),), *report, True)
        leak = jnp.sum(load - outflow(self.network, with_ground(values)))
        return Outcome((self._embed(values),), *report, abs(leak) <= self._limit(load))

    def solve_lifted(self) -> Outcome:
        """With any values on the Dirichlet faces, as a base that has them plus a correction.

        Where the coefficient is large, a flow is carried by a difference in the last digits of u.
        In float32, a second pass from the result of the first recovers them in the correction.
        """
        single = self.load.dtype == jnp.float32
        passes, tolerance = (2, self.tolerance**0.65) if single else (1, self.tolerance)

        def refine(parts: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, Report]:
            # The barrier makes every reader see the same rounded sum.
            base = jax.lax.optimization_barrier(parts[0] + parts[1])
            correction, report = self._solve(self._residual([base]), tolerance)
            return (base, self._embed(correction)), report

        guess = lift(self.grid, self.held, self._ramps())
        start = (guess, jnp.zeros_like(guess))
        parts, (iterations, converged) = jax.lax.scan(refine, start, length=passes)

        residual, limit = (
            self._residual(parts),
            self._limit(self.load, *self.leaving(parts).values()),
        )
        # The leak is weighed by u as well, or equal errors at an inlet and an outlet would cancel.
        centred = parts[0][self._free] - parts[0].mean()
        conserves = abs(jnp.sum(residual * centred)) <= limit * abs(centred).max()
        conserves &= abs(residual.sum()) <= limit
        return Outcome(parts, iterations.sum(dtype=jnp.int32), converged.all(), conserves)

    @property
    def _free(self) -> tuple[slice, ...]:
        return assembly.free_nodes(self.grid, self.held)

    def _solve(self, load: jax.Array, tolerance: float) -> tuple[jax.Array, Report]:
        return solve_network(self.network, load, self.spacing, tolerance, self.max_iterations)

    def _embed(self, values: jax.Array) -> jax.Array:
        ends = zip(self._free, self.grid.node_shape, strict=True)
        return pad(values / self.unit, [(free.start, n - free.stop) for free, n in ends])

    def _residual(self, parts: Sequence[jax.Array]) -> jax.Array:
        return (self.load + sum(self.arriving(parts)))[self._free]

    def _limit(self, *flows: jax.Array) -> Any:
        return max(LEAK_LIMIT, 100 * self.tolerance) * sum(abs(flow).sum() for flow in flows)

    def _ramps(self) -> list[jax.Array]:
        """For each axis, a guess at how u rises from 0 on the low face to 1 on the high one."""
        if self.grid.dim > 1:
            return [jnp.arange(n + 1, dtype=self.load.dtype) / n for n in self.grid.cells]
        # On a line the rise is known exactly, and a direct solve cannot repair a poor guess.
        resistance = jnp.cumsum(1 / jax.lax.stop_gradient(self.whole[0][1:-1]))
        return [pad_axis(resistance / resistance[-1], 0, 1, 0)]
