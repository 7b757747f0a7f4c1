"""Weights that turn values on the nodes of a grid into point values and integrals, and back."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.given import coordinates_of, weight_at
from jmlmc_kernels.grid import Grid, coordinates, cut, pad, pad_axis, scaled, total

# An axis of n cells gets about this many times sqrt(n) Gauss points, by dimension. A coarse grid
# then resolves a weight that is narrower than its cells. The count grows on every level, so that
# what is left of the quadrature error shows in the level differences and is not a hidden bias.
GAUSS_DENSITY = {1: 128, 2: 48, 3: 16, 4: 8}
DENSE_CELLS = 256
CONSTANT_NODES = 2**14


def corner_mean(values: jax.Array, axes: Collection[int]) -> jax.Array:
    """The mean of the cells that meet at each inner corner, along `axes`."""
    parts = [values]
    for axis in axes:
        parts = [cut(part, axis, *ends) for part in parts for ends in ((None, -1), (1, None))]
    return scaled(total(parts), 1 / len(parts))


def to_nodes(values: jax.Array, axes: Collection[int]) -> jax.Array:
    """Gives each node an equal share of the cells that touch it, along `axes`."""
    widths = [(1, 1) if axis in axes else (0, 0) for axis in range(values.ndim)]
    return corner_mean(pad(values, widths), axes)


def contract(values: jax.Array, lines: Sequence[Any]) -> jax.Array:
    """The sum of `values` times the tensor product of one line of weights per axis."""
    return jnp.vdot(values, outer(lines, values.dtype), precision="highest")


def outer(lines: Sequence[Any], dtype: Any) -> jax.Array:
    """The tensor product of one line per axis."""
    known = all(isinstance(line, np.ndarray) for line in lines)
    if known and math.prod(map(len, lines)) <= CONSTANT_NODES:
        # The compiler folds whatever is computed from a constant, which leaves less to compile.
        return jnp.asarray(functools.reduce(np.multiply.outer, lines), dtype)
    factors = jnp.meshgrid(
        *(jnp.asarray(line, dtype) for line in lines), indexing="ij", sparse=True
    )
    return math.prod(factors[1:], start=factors[0])


def trapezoid(grid: Grid) -> list[np.ndarray]:
    """The weights of the trapezoid rule along each axis."""
    return [
        h * np.r_[0.5, np.ones(n - 1), 0.5] for n, h in zip(grid.cells, grid.spacing, strict=True)
    ]


def in_box(grid: Grid, point: Any, name: str = "point") -> tuple[Any, Any, Any]:
    """As `coordinates_of`, and whether each lies within the box, which a known point must."""
    xp, point = coordinates_of(point, grid.dim, name)
    inside = abs(point / np.array(grid.extent) - 0.5) <= 0.5 + 1e-6
    if xp is np and not inside.all():
        raise ValueError(f"{name} {point.tolist()} is outside the box of extent {grid.extent}.")
    return xp, point, inside


def interpolation(grid: Grid, point: Any, slope: int | None = None) -> list[Any]:
    """The weights of cubic interpolation at `point` along each axis; NaN outside the box. Along the
    axis `slope`, those of its derivative.

    The error of linear interpolation is as large as that of the scheme, and it jumps from level to
    level with the place of the point in its cell. The error of a cubic is two orders smaller.
    """
    xp, point, inside = in_box(grid, point)
    lines = []
    for axis, (n, length) in enumerate(zip(grid.cells, grid.extent, strict=True)):
        width = min(4, n + 1)
        place = point[axis] * (n / length)
        first = xp.clip(xp.floor(place) - 1, 0, n + 1 - width)
        line = 0
        for j in range(width):
            factors = {k: (place - first - k) / (j - k) for k in range(width) if k != j}
            if axis == slope:  # by the product rule
                products = ({**factors, k: n / length / (j - k)}.values() for k in factors)
                lagrange = sum(map(math.prod, products))
            else:
                lagrange = math.prod(factors.values())
            line = line + xp.where(np.arange(n + 1) == first + j, lagrange, 0)
        lines.append(xp.where(inside[axis], line, np.nan))
    return lines


def against_hats(grid: Grid, weight: Callable[[jax.Array], Any]) -> jax.Array:
    """The integral of `weight` times each node's multilinear hat function."""
    orders = [max(2, math.ceil(GAUSS_DENSITY[grid.dim] / math.sqrt(n))) for n in grid.cells]
    rules = [np.polynomial.legendre.leggauss(order) for order in orders]
    lines = [
        (centres[:, None] + h / 2 * points).ravel()
        for centres, h, (points, _) in zip(grid.centre_lines(), grid.spacing, rules, strict=True)
    ]
    values = weight_at(weight, coordinates(lines))
    for n, h, (points, weights) in zip(grid.cells, grid.spacing, rules, strict=True):
        hats = np.stack([1 - points, 1 + points], axis=1) * weights[:, None] * h / 4
        values = _integrate_first_axis(values, n, hats)
    return values


def _integrate_first_axis(values: jax.Array, cells: int, hats: np.ndarray) -> jax.Array:
    """Turns the Gauss points of the first axis into nodes, which become the last axis."""
    rest = values.shape[1:]
    if cells <= DENSE_CELLS:
        # One library product compiles in a fraction of the time that the banded form takes.
        matrix = sum(np.kron(np.eye(cells, cells + 1, end), hats[:, [end]]) for end in (0, 1))
        flat = values.reshape(len(values), -1).T
        # The barrier stops the compiler from working out the product itself, which takes seconds.
        stored = jax.lax.optimization_barrier(np.asarray(matrix, values.dtype))
        product = matmul(flat, stored)
        return product.reshape(*rest, cells + 1)
    by_cell = values.reshape(cells, len(hats), *rest)
    ends = jnp.einsum("cq...,qe->e...c", by_cell, hats.astype(values.dtype), precision="highest")
    return pad_axis(ends[0], len(rest), 0, 1) + pad_axis(ends[1], len(rest), 1, 0)
