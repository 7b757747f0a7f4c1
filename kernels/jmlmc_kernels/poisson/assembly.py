"""Finite volumes around the nodes, with data that is constant in each cell.

The coefficient is read at cell centres, so a jump along a grid line costs no accuracy, and it is
never asked for on the boundary.
"""

import math
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmlmc_kernels.grid import Grid, fall, pad, pad_axis, scaled, total
from jmlmc_kernels.poisson import quadrature
from jmlmc_kernels.poisson.boundary import Face, face_mask, on_face
from jmlmc_kernels.poisson.stencil import StencilOperator, diagonal


def stencil(
    grid: Grid, coefficients: Sequence[jax.Array], held: Collection[Face]
) -> StencilOperator:
    """The cell edges that touch a node off the `held` faces, with those faces as the halo.

    An edge conducts like the mean of the cells around it. The unit is `conductance_unit`.
    """
    # Beyond any other face lies a layer of cells that do not conduct.
    widths = [(int((i, 0) not in held), int((i, 1) not in held)) for i in range(grid.dim)]
    result = []
    for axis, (coefficient, h) in enumerate(zip(coefficients, grid.spacing, strict=True)):
        shares = quadrature.corner_mean(pad(coefficient, widths), _other_axes(grid, axis))
        result.append(scaled(shares, (min(grid.spacing) / h) ** 2))
    return tuple(result)


def conductance_unit(grid: Grid) -> float:
    """The conductance of an edge along the finest axis, where the coefficient is 1."""
    return math.prod(grid.spacing) / min(grid.spacing) ** 2


def pinned_at_a_corner(stencil: StencilOperator) -> StencilOperator:
    """An insulated stencil, joined to the halo at one corner.

    With no Dirichlet face, u is known up to a constant. The new link fixes that and changes nothing
    else, because a balanced load sends no flow through it.
    """
    corner = (0,) * len(stencil)
    return (stencil[0].at[corner].set(diagonal(stencil)[corner]), *stencil[1:])


def source_load(grid: Grid, source: jax.Array) -> jax.Array:
    """The source, integrated over the volume around each node."""
    if source.ndim == 0:
        return source * quadrature.outer(quadrature.trapezoid(grid), source.dtype)
    per_cell = jnp.broadcast_to(source * math.prod(grid.spacing), grid.cells)
    return quadrature.to_nodes(per_cell, range(grid.dim))


def inflow_load(grid: Grid, face: Face, inflow: jax.Array) -> jax.Array:
    """The inflow through a Neumann face, integrated over the area around each of its nodes."""
    axis = face[0]
    shape = [1 if other == axis else n for other, n in enumerate(grid.cells)]
    per_cell = jnp.broadcast_to(inflow * (math.prod(grid.spacing) / grid.spacing[axis]), shape)
    return quadrature.to_nodes(per_cell, _other_axes(grid, axis))


def free_nodes(grid: Grid, held: Collection[Face]) -> tuple[slice, ...]:
    """The box of nodes that lie on no Dirichlet face."""
    return tuple(
        slice(int((axis, 0) in held), n + 1 - ((axis, 1) in held))
        for axis, n in enumerate(grid.cells)
    )


def edge_inflows(whole: StencilOperator, parts: Sequence[jax.Array]) -> list[jax.Array]:
    """For each axis, the net flow along it into every node, when u is the sum of `parts`."""
    inflows = []
    for axis, links in enumerate(whole):
        # Differences are taken part by part, since the sum of the parts has lost digits.
        drop = total(fall(pad_axis(part, axis, 1, 1), axis) for part in parts)
        inflows.append(fall(lax.mul(links, drop), axis))
    return inflows


def dirichlet_outflows(
    grid: Grid, inflows: Sequence[jax.Array], load: jax.Array, held: Collection[Face]
) -> dict[Face, jax.Array]:
    """What leaves through each node of each Dirichlet face: all that reaches the node.

    That balance is second-order where a one-sided difference is not. A node on several faces sends
    each the flow that arrives normal to it, and an equal share of the rest.
    """
    ends = [
        sum((face_mask(grid, own) for own in held if own[0] == axis), np.zeros([1] * grid.dim))
        for axis in range(grid.dim)
    ]

    def outflow(face: Face) -> jax.Array:
        own = [on_face(end, face) for end in ends]
        share = 1 / sum(own)
        weights = [share, *(1 if i == face[0] else (1 - end) * share for i, end in enumerate(own))]
        parts = zip((load, *inflows), weights, strict=True)
        return total(scaled(on_face(part, face), weight) for part, weight in parts)

    return {face: outflow(face) for face in held}


def _other_axes(grid: Grid, axis: int) -> list[int]:
    return [other for other in range(grid.dim) if other != axis]
