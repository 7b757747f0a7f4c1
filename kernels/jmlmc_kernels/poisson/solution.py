"""A solved problem, and the quantities that it offers."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jmlmc_kernels.given import porosity_at
from jmlmc_kernels.grid import Grid
from jmlmc_kernels.particles import DETOUR
from jmlmc_kernels.poisson import quadrature
from jmlmc_kernels.poisson.flow import Flow
from jmlmc_kernels.resampling import resample

SIDES = ("low", "high")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The solution u of one sample on one grid. All but a travel time are of second order.

    Attributes:
        values: u on the nodes, which `grid.nodes()` locates. All NaN if the solve failed.
        outflows: `outflows[axis][side]` is the flow out through one face.
        status: a `Status`, as an integer.
        iterations: the number of conjugate-gradient steps, or 0 for a direct solve.
        inputs: the sample's `y`.
    """

    values: jax.Array
    outflows: tuple[tuple[jax.Array, jax.Array], ...]
    status: jax.Array
    iterations: jax.Array
    grid: Grid = dataclasses.field(metadata={"static": True})
    _flow: Flow
    _is_transient: bool = dataclasses.field(metadata={"static": True})
    inputs: Any = None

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

    def gradient(self, point: Any) -> jax.Array:
        """∇u at one point of the box."""
        lines = (quadrature.interpolation(self.grid, point, axis) for axis in range(self.grid.dim))
        # Less a constant, which would leave its rounding in the differences.
        values = self.values - self.at(point)
        return jnp.stack([quadrature.contract(values, own) for own in lines])

    def velocity(self, point: Any) -> jax.Array:
        """Darcy's velocity −a∇u at one point of the box."""
        return self._flow.velocity(point)

    def travel_time(self, start: Any, porosity: Any = 1.0, *, detour: float = DETOUR) -> jax.Array:
        """The time that a particle takes from `start` to the boundary or to a well that pumps.

        It moves at the velocity over the `porosity`, which is a number or a function of x. Its path
        may be `detour` times as long as the sides of the box together.
        """
        if self._is_transient:
            raise TypeError(
                "travel_time needs a steady flow, and that of parabolic changes. Use elliptic."
            )
        pores = porosity_at(porosity, self.grid.centres)
        return self._flow.travel_time(start, pores, detour)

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
