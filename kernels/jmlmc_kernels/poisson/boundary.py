"""Conditions on the faces of the box."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import AnyArray, Grid, along, cut

# An axis, and 0 for its low end or 1 for its high end.
Face = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class Dirichlet:
    """u = `value` on a face."""

    value: Any = 0.0


@dataclasses.dataclass(frozen=True)
class Neumann:
    """a ∂u/∂n = `value` on a face, with n pointing outward: `value` is the inflow per unit area."""

    value: Any = 0.0


Boundary = Mapping[Face, Dirichlet | Neumann]


def faces(dim: int) -> list[Face]:
    return [(axis, side) for axis in range(dim) for side in (0, 1)]


def face_lines(grid: Grid, face: Face, condition: Dirichlet | Neumann) -> list[np.ndarray]:
    """Where a condition's values belong: the nodes of a Dirichlet face, the centres of a Neumann.

    The points are the tensor product of these lines, of which the face's own holds one point.
    """
    axis, side = face
    lines = grid.node_lines() if isinstance(condition, Dirichlet) else grid.centre_lines()
    lines[axis] = np.array([side * grid.extent[axis]])
    return lines


def on_face(values: AnyArray, face: Face) -> AnyArray:
    """The layer of `values` nearest to a face, keeping the axis."""
    axis, side = face
    return cut(values, axis, -1, None) if side else cut(values, axis, 0, 1)


def face_mask(grid: Grid, face: Face) -> np.ndarray:
    """True for the nodes on a face, in a shape that broadcasts to all nodes."""
    axis, side = face
    n = grid.cells[axis]
    return along(np.arange(n + 1) == side * n, axis, grid.dim)


def is_zero(value: Any) -> bool:
    """Whether `value` is known to be zero while tracing."""
    return isinstance(value, int | float) and value == 0


def lift(grid: Grid, held: Mapping[Face, jax.Array], ramps: Sequence[jax.Array]) -> jax.Array:
    """Values on all nodes: `held` on its faces, and following `ramps` between opposite ones."""
    dtype = ramps[0].dtype
    values = jnp.zeros(grid.node_shape, dtype)
    for axis, ramp in enumerate(ramps):
        gaps = [held[face] - on_face(values, face) for face in sorted(held) if face[0] == axis]
        if gaps:
            values = values + (gaps[0] + along(ramp, axis, grid.dim) * (gaps[-1] - gaps[0]))
    return with_faces(grid, held, values)


def with_faces(grid: Grid, held: Mapping[Face, jax.Array], values: jax.Array) -> jax.Array:
    """`values` on all nodes, with `held` in their place on its faces."""
    dtype = values.dtype
    # Faces that disagree where they meet get their mean there, whatever the order of the axes.
    masks = {face: face_mask(grid, face) for face in held}
    count = sum(jnp.asarray(mask, dtype) for mask in masks.values())
    total = sum(jnp.where(masks[face], value, 0) for face, value in held.items())
    return jnp.where(count > 0, total / jnp.maximum(count, 1), values)
