"""From the assembled equations to u on every node, without losing the digits that flows need."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import Grid, pad, pad_axis, total
from jmlmc_kernels.poisson import assembly
from jmlmc_kernels.poisson.boundary import Face, lift
from jmlmc_kernels.poisson.linear import Report, solve_stencil
from jmlmc_kernels.poisson.stencil import boundary_conductance
from jmlmc_kernels.target import stored_on_cpu

# The share of all flow that may go missing between the sources and the faces.
LEAK_LIMIT = 1e-4


class Outcome(NamedTuple):
    """u is the sum of `parts`."""

    parts: tuple[jax.Array, ...]
    iterations: jax.Array
    converged: jax.Array
    conserves: jax.Array | bool


class System:
    """One sample's equations on a grid.

    Args:
        grid: The grid.
        coefficients: For each axis, the coefficient in the cells, divided by `scale`.
        scale: See `coefficients`.
        held: The values on the Dirichlet faces.
        load: What enters around each node.
        spacing: For each axis, the width of a cell as the preconditioner should see it.
        tolerance, max_iterations: For conjugate gradients.
        stores: Whether it is a step in time, whose u is unique without a Dirichlet face.
    """

    def __init__(
        self,
        grid: Grid,
        coefficients: Sequence[jax.Array],
        scale: jax.Array,
        held: Mapping[Face, jax.Array],
        load: jax.Array,
        spacing: Sequence[float],
        tolerance: float,
        max_iterations: int,
        stores: bool = False,
    ) -> None:
        self.grid, self.held, self.load = grid, held, load
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.unit = scale * assembly.conductance_unit(grid)
        self.whole = assembly.stencil(grid, coefficients, held=())
        self._free = assembly.free_nodes(grid, held)

        # The solver gets the finest axis last, where its entries are contiguous and vectorise.
        order = sorted(range(grid.dim), key=lambda axis: (-spacing[axis], grid.cells[axis]))
        self._order, self._spacing = order, [spacing[axis] for axis in order]
        stencil = assembly.stencil(
            Grid(tuple(grid.cells[i] for i in order), tuple(grid.extent[i] for i in order)),
            [coefficients[axis].transpose(order) for axis in order],
            [(order.index(axis), side) for axis, side in held],
        )
        self._stencil = stencil if held or stores else assembly.pinned_at_a_corner(stencil)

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
        leak = load.sum() - jnp.vdot(
            boundary_conductance(self._stencil), values, precision="highest"
        )
        return Outcome((self._embed(values),), *report, abs(leak) <= self._limit(load))

    def solve_lifted(self) -> Outcome:
        """With any values on the Dirichlet faces, as a base that has them plus a correction.

        Where the coefficient is large, a flow is carried by a difference in the last digits of u.
        A second pass from the result of the first recovers them in the correction.
        """
        tolerance = self.tolerance**0.65  # the two passes together then beat the tolerance

        def refine(parts: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, Report]:
            # The barrier makes every reader see the same rounded sum.
            base = jax.lax.optimization_barrier(parts[0] + parts[1])
            correction, report = self._solve(self._residual([base]), tolerance)
            return (base, self._embed(correction)), report

        guess = lift(self.grid, self.held, self._ramps())
        start = (guess, jnp.zeros_like(guess))
        parts, (iterations, converged) = jax.lax.scan(refine, start, length=2)

        conserves = self._conserves(jax.lax.stop_gradient(parts))
        return Outcome(parts, iterations.sum(dtype=jnp.int32), converged.all(), conserves)

    def relax(self, parts: Sequence[jax.Array], holding: jax.Array) -> tuple[jax.Array, Report]:
        """The change in u, of which each node stores `holding` times, after which all balance."""
        storing = (holding / self.unit)[self._free].transpose(self._order)
        change, report = self._solve(self._residual(parts), self.tolerance, storing)
        return self._embed(change), report

    def keeps(self, parts: Sequence[jax.Array], stored: jax.Array, usual: jax.Array) -> jax.Array:
        """Whether all that arrives is `stored`. The flows may have died out, so what is missing is
        also measured against the `usual` ones."""
        parts, stored, usual = jax.lax.stop_gradient((parts, stored, usual))
        limit = self._limit(self.load, stored, usual, *self.leaving(parts).values())
        return abs((self._residual(parts) - stored[self._free]).sum()) <= limit

    def _conserves(self, parts: Sequence[jax.Array]) -> jax.Array:
        arriving = self.arriving(parts)
        leaving = assembly.dirichlet_outflows(self.grid, arriving, self.load, self.held)
        # The barrier has the residual stored, where each of the sums would compile it again.
        residual = stored_on_cpu(total([self.load, *arriving]))[self._free]
        limit = self._limit(self.load, jnp.concatenate(list(map(jnp.ravel, leaving.values()))))
        # The leak is weighed by u as well, or equal errors at an inlet and an outlet would cancel.
        centred = parts[0][self._free] - parts[0].mean()
        weighed = abs(jnp.vdot(residual, centred, precision="highest"))
        is_even = weighed <= limit * jax.lax.stop_gradient(abs(centred)).max()
        return is_even & (abs(residual.sum()) <= limit)

    def _solve(
        self, load: jax.Array, tolerance: float, *storing: jax.Array
    ) -> tuple[jax.Array, Report]:
        """The solution at the free nodes, in the solver's units and order of axes."""
        load, stencil = load.transpose(self._order), (*self._stencil, *storing)
        return solve_stencil(stencil, load, self._spacing, tolerance, self.max_iterations)

    def _embed(self, values: jax.Array) -> jax.Array:
        ends = zip(self._free, self.grid.node_shape, strict=True)
        values = values.transpose(np.argsort(self._order)) / self.unit
        return pad(values, [(free.start, n - free.stop) for free, n in ends])

    def _residual(self, parts: Sequence[jax.Array]) -> jax.Array:
        return total([self.load, *self.arriving(parts)])[self._free]

    def _limit(self, *flows: jax.Array) -> Any:
        return max(LEAK_LIMIT, 100 * self.tolerance) * sum(abs(flow).sum() for flow in flows)

    def _ramps(self) -> list[jax.Array]:
        """For each axis, a guess at how u rises from 0 on the low face to 1 on the high one."""
        if self.grid.dim > 1:
            return [jnp.arange(n + 1, dtype=self.load.dtype) / n for n in self.grid.cells]
        # On a line the rise is known exactly, and a direct solve cannot repair a poor guess.
        resistance = jnp.cumsum(1 / jax.lax.stop_gradient(self.whole[0][1:-1]))
        return [pad_axis(resistance / resistance[-1], 0, 1, 0)]
