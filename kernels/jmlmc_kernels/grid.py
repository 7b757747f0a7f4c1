"""A uniform grid on a box with one corner at the origin."""

import functools
from collections.abc import Iterable, Sequence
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
    shape = [len(line) for line in lines]
    rows = (jnp.asarray(line, float) for line in lines)
    return jnp.stack([jax.lax.broadcast_in_dim(row, shape, [i]) for i, row in enumerate(rows)])


def along(line: AnyArray, axis: int, dim: int) -> AnyArray:
    """`line` shaped to broadcast along one axis of a `dim`-dimensional array."""
    return line.reshape([-1 if other == axis else 1 for other in range(dim)])


def cut(array: AnyArray, axis: int, start: int | None, stop: int | None, step: int = 1) -> AnyArray:
    """`array[start:stop:step]` along one axis."""
    if isinstance(array, np.ndarray):
        return array[(*[slice(None)] * axis, slice(start, stop, step))]
    return jax.lax.slice_in_dim(array, start, stop, step, axis)


def pad(array: AnyArray, widths: Sequence[tuple[int, int]]) -> AnyArray:
    """`array` with zeros added before and after each axis."""
    if isinstance(array, np.ndarray):
        return np.pad(array, widths)
    return jax.lax.pad(array, np.zeros((), array.dtype), [(low, high, 0) for low, high in widths])


def pad_axis(array: AnyArray, axis: int, before: int, after: int) -> AnyArray:
    """`array` with zeros added before and after one axis."""
    return pad(array, [(before, after) if other == axis else (0, 0) for other in range(array.ndim)])


def total(parts: Iterable[jax.Array]) -> jax.Array:
    """The sum of arrays of one type.

    On a shape that JAX has not met, a function of `lax` takes a fifth of the time to trace that an
    operator does, and a multi-index run meets a hundred grids.
    """
    return functools.reduce(jax.lax.add, parts)


def scaled(array: jax.Array, factor: float | np.ndarray) -> jax.Array:
    """Likewise, the product with a number, or with an array that has as many axes."""
    return array if np.all(factor == 1) else jax.lax.mul(array, np.asarray(factor, array.dtype))


def fall(array: jax.Array, axis: int) -> jax.Array:
    """Each entry less the next along one axis."""
    return jax.lax.sub(cut(array, axis, None, -1), cut(array, axis, 1, None))
