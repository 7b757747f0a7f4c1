"""A uniform grid on a box with one corner at the origin."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = TypeVar("AnyArray", np.ndarray, jax.Array)


class Grid(NamedTuple):
    """`cells[i]` equal cells along the interval from 0 to `extent[i]`."""

    cells: tuple[int, ...]
    extent: tuple[float, ...]

    @property
    def dim(self) -> int:
        return len(self.cells)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.extent, self.cells, strict=True))

    @property
    def node_shape(self) -> tuple[int, ...]:
        return tuple(n + 1 for n in self.cells)

    def centre_lines(self) -> list[np.ndarray]:
        """The coordinates of the cell centres along each axis."""
        return [(np.arange(n) + 0.5) * h for n, h in zip(self.cells, self.spacing, strict=True)]

    def node_lines(self) -> list[np.ndarray]:
        """The coordinates of the nodes along each axis."""
        return [
            np.linspace(0, length, n + 1) for length, n in zip(self.extent, self.cells, strict=True)
        ]

    def centres(self) -> jax.Array:
        """The cell centres, with shape `(dim, *cells)`."""
        return coordinates(self.centre_lines())

    def nodes(self) -> jax.Array:
        """The nodes, with shape `(dim, *node_shape)`."""
        return coordinates(self.node_lines())


def coordinates(lines: Sequence[np.ndarray]) -> jax.Array:
    """The tensor product of one line of points per axis; row `i` is coordinate `i`."""
    # Broadcast on the device, so that a program holds the lines and not the grid as constants.
    return jnp.stack(jnp.meshgrid(*(jnp.asarray(line, float) for line in lines), indexing="ij"))


def along(line: AnyArray, axis: int, dim: int) -> AnyArray:
    """`line` shaped to broadcast along one axis of a `dim`-dimensional array."""
    return line.reshape([-1 if other == axis else 1 for other in range(dim)])


def cut(array: jax.Array, axis: int, start: int | None, stop: int | None) -> jax.Array:
    """`array[start:stop]` along one axis."""
    return jax.lax.slice_in_dim(array, start, stop, axis=axis)


def pad(array: jax.Array, widths: Sequence[tuple[int, int]]) -> jax.Array:
    """`array` with zeros added before and after each axis."""
    return jax.lax.pad(array, np.zeros((), array.dtype), [(*width, 0) for width in widths])


def pad_axis(array: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """`array` with zeros added before and after one axis."""
    return pad(array, [(before, after) if other == axis else (0, 0) for other in range(array.ndim)])
