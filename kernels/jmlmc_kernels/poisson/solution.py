"""A solved problem, and the quantities that it offers."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jmlmc_kernels.grid import Grid
from jmlmc_kernels.poisson import quadrature
from jmlmc_kernels.resampling import resample

SIDES = ("low", "high")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The solution u of one sample on one grid. Every quantity is second-order accurate.

    Attributes:
        values: u on the nodes, which `grid.nodes()` locates. All NaN if the solve failed.
        outflows: `outflows[axis][side]` is the flow out through one face.
        status: a `Status`, as an integer.
        iterations: the number of conjugate-gradient steps, or 0 for a direct solve.
    """

    values: jax.Array
    outflows: tuple[tuple[jax.Array, jax.Array], ...]
    status: jax.Array
    iterations: jax.Array
    grid: Grid = dataclasses.field(metadata={"static": True})

    def integral(self, weight: Callable[[jax.Array], Any] | None = None) -> jax.Array:
        """∫ weight(x) u dx over the box.

        The weight is integrated against the multilinear interpolant of u by a Gauss rule, so it
        may be narrower than a cell. A jump in it is integrated exactly only along a grid line.
        """
        if weight is None:
            return quadrature.contract(self.values, quadrature.trapezoid(self.grid))
        weights = quadrature.against_hats(self.grid, weight)
        return jnp.vdot(self.values, weights, precision="highest")

    def at(self, point: Any) -> jax.Array:
        """u at one point of the box, by cubic interpolation."""
        return quadrature.contract(self.values, quadrature.interpolation(self.grid, point))

    def on_grid(self, cells: int | Sequence[int]) -> jax.Array:
        """u on the nodes of a grid with `cells` per axis: a field of one shape on every level."""
        return resample(self.values, self.grid, cells)

    def flux(self, axis: int, side: str) -> jax.Array:
        """The outflow ∫ −a ∂u/∂n through the `"low"` or `"high"` face of an axis."""
        if not (isinstance(axis, numbers.Integral) and 0 <= axis < self.grid.dim):
            raise ValueError(f"axis must be an int from 0 to {self.grid.dim - 1}, not {axis!r}.")
        if side not in SIDES:
            raise ValueError(f'side must be "low" or "high", not {side!r}.')
        return self.outflows[axis][SIDES.index(side)]
