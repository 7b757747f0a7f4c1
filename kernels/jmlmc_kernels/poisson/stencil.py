"""The discrete operator: a box of unknowns joined to their neighbours by conductances.

`stencil[axis]` has one more entry along `axis` than there are unknowns. Entry `j` joins unknowns
`j - 1` and `j`. The first and last join the box to the halo, a layer of zeros around it, and are
zero where the box is insulated.

A step in time has one array more, after those of the axes. It joins every unknown to the halo, and
stands for what the unknown stores.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import along, cut, pad
from jmlmc_kernels.target import stored_on_cpu

StencilOperator = tuple[jax.Array, ...]


def axes(stencil: StencilOperator) -> StencilOperator:
    """The links along the axes."""
    return stencil[: stencil[0].ndim]


def unknowns(stencil: StencilOperator) -> tuple[int, ...]:
    """The shape of the box of unknowns."""
    return tuple(links.shape[axis] - 1 for axis, links in enumerate(axes(stencil)))


def with_halo(values: jax.Array) -> jax.Array:
    """`values` surrounded by a layer of zeros.

    On a CPU, XLA fuses chained stencils by recomputing the first inside the second, at a cost
    exponential in the length of the chain. It stops at a padded array that is read several times,
    so every vector that a stencil reads is kept in this form. The barrier keeps it from cancelling
    the padding against the slices that follow.
    """
    return stored_on_cpu(pad(values, [(1, 1)] * values.ndim))


def interior(padded: jax.Array, axis: int = 0, shift: int = 0) -> jax.Array:
    """The inverse of `with_halo`, optionally shifted by one place along `axis`."""
    starts = [1 + shift * (other == axis) for other in range(padded.ndim)]
    stops = [start + n - 2 for start, n in zip(starts, padded.shape, strict=True)]
    return jax.lax.slice(padded, starts, stops)


def matvec(stencil: StencilOperator, padded: jax.Array) -> jax.Array:
    """The matrix times a vector: the net flow out of each unknown."""
    centre = interior(padded)
    # Subtract neighbours before multiplying. Those differences are exact, so rounding is relative
    # to the flows and not to the values, and float32 loses no digits as the grid is refined.
    flows = [
        cut(links, axis, None, -1) * (centre - interior(padded, axis, -1))
        + cut(links, axis, 1, None) * (centre - interior(padded, axis, 1))
        for axis, links in enumerate(axes(stencil))
    ]
    flows += [storing * centre for storing in stencil[centre.ndim :]]
    return sum(flows[1:], flows[0])


def diagonal(stencil: StencilOperator) -> jax.Array:
    """The diagonal of the matrix."""
    sums = [
        cut(links, axis, None, -1) + cut(links, axis, 1, None)
        for axis, links in enumerate(axes(stencil))
    ]
    return sum([*sums[1:], *stencil[len(sums) :]], sums[0])


def boundary_conductance(stencil: StencilOperator) -> jax.Array:
    """The conductance between each unknown and the halo."""
    total = jnp.zeros(unknowns(stencil), stencil[0].dtype)
    # Selections, because XLA compiles each term of a sum apart when a reduction follows.
    for axis, links in enumerate(axes(stencil)):
        index = along(np.arange(links.shape[axis] - 1), axis, links.ndim)
        for end, own in (
            (0, cut(links, axis, None, -1)),
            (index.size - 1, cut(links, axis, 1, None)),
        ):
            at_end = jax.lax.broadcast_in_dim(index == end, total.shape, range(total.ndim))
            total = jax.lax.select(at_end, jax.lax.add(total, own), total)
    return total
