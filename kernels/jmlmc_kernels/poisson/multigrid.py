"""A symmetric multigrid V-cycle that merges unknowns in pairs, on a box of any shape."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import along, cut, pad_axis
from jmlmc_kernels.poisson.stencil import (
    StencilOperator,
    diagonal,
    interior,
    matvec,
    unknowns,
    with_halo,
)

DENSE_UNKNOWNS = 64
# Two Jacobi sweeps weighted by the inverse Chebyshev points of [1/2, 2], where the eigenvalues of
# the oscillating modes lie. Together they never amplify a mode, so the cycle is positive definite.
SWEEP_WEIGHTS = (1.39, 0.56)

Cycle = Callable[[jax.Array], jax.Array]


def v_cycle(stencil: StencilOperator, spacing: Sequence[float]) -> Cycle:
    """An approximate inverse of `stencil`, whose unknowns lie `spacing[i]` apart on axis `i`."""
    positions = [np.arange(n + 2.0) for n in unknowns(stencil)]
    # Elimination is cubic, so on a small grid it must be smaller still not to dominate the solve.
    dense = min(DENSE_UNKNOWNS, (70 * math.prod(unknowns(stencil))) ** (1 / 3))
    return _cycle(stencil, list(spacing), positions, dense)


def _cycle(
    stencil: StencilOperator, spacing: list[float], positions: list[np.ndarray], dense: float
) -> Cycle:
    shape = unknowns(stencil)
    if math.prod(shape) <= dense:
        return _dense_inverse(stencil)

    # A sweep smooths only along strong links, so merge only the finest axes until they match.
    finest = min(h for h, n in zip(spacing, shape, strict=True) if n > 1)
    factors = [2 if n > 1 and h < 1.45 * finest else 1 for h, n in zip(spacing, shape, strict=True)]
    coarse_positions = [_merge_positions(*pair) for pair in zip(positions, factors, strict=True)]
    coarse_cycle = _cycle(
        _coarsen(stencil, factors, positions, coarse_positions),
        [h * factor for h, factor in zip(spacing, factors, strict=True)],
        coarse_positions,
        dense,
    )
    inverse_diagonal = 1 / diagonal(stencil)
    first, second = SWEEP_WEIGHTS

    def cycle(load: jax.Array) -> jax.Array:
        def sweep(padded: jax.Array, weight: float) -> jax.Array:
            residual = load - matvec(stencil, padded)
            return with_halo(interior(padded) + weight * inverse_diagonal * residual)

        padded = sweep(with_halo(first * inverse_diagonal * load), second)
        correction = coarse_cycle(_merge(load - matvec(stencil, padded), factors))
        padded = with_halo(interior(padded) + _spread(correction, factors, shape))
        return interior(sweep(sweep(padded, second), first))

    return cycle


def _merge(values: jax.Array, factors: Sequence[int]) -> jax.Array:
    """Sums over blocks of shape `factors`. An odd one out forms a block of its own."""
    if max(factors) == 1:
        return values
    padded = with_halo(values)
    # Strided slices, because a reduction over windows is over ten times slower on a CPU.
    parts = [
        jax.lax.slice(padded, starts, np.add(starts, values.shape).tolist(), factors)
        for starts in itertools.product(*(range(1, factor + 1) for factor in factors))
    ]
    return sum(parts[1:], parts[0])


def _spread(values: jax.Array, factors: Sequence[int], shape: Sequence[int]) -> jax.Array:
    """The transpose of `_merge`."""
    for axis, factor in enumerate(factors):
        values = jnp.repeat(values, factor, axis)
    return jax.lax.slice(values, [0] * len(shape), shape)


def _merge_positions(positions: np.ndarray, factor: int) -> np.ndarray:
    """Where the merged unknowns lie along an axis, with the halo at either end."""
    inner = positions[1:-1]
    last_of_block = np.minimum(np.arange(0, len(inner), factor) + factor, len(inner)) - 1
    return np.r_[positions[0], (inner[::factor] + inner[last_of_block]) / 2, positions[-1]]


def _coarsen(
    stencil: StencilOperator,
    factors: Sequence[int],
    positions: Sequence[np.ndarray],
    coarse_positions: Sequence[np.ndarray],
) -> StencilOperator:
    """The stencil between the blocks."""
    coarse = []
    for axis, links in enumerate(stencil):
        links = _merge(links, [1 if other == axis else f for other, f in enumerate(factors)])
        if factors[axis] > 1:
            links = _join_in_series(links, axis, positions[axis], coarse_positions[axis])
        coarse.append(links)
    return tuple(coarse)


def _join_in_series(
    links: jax.Array, axis: int, positions: np.ndarray, coarse_positions: np.ndarray
) -> jax.Array:
    """The links from the middle of one pair of unknowns to the middle of the next."""
    n = links.shape[axis] - 1
    # Slices, since each gather costs several kernels to compile.
    crossing = jax.lax.slice_in_dim(links, 0, None, 2, axis)
    if n % 2:
        crossing = jnp.concatenate([crossing, cut(links, axis, -1, None)], axis)
    halves = pad_axis(0.5 / jax.lax.slice_in_dim(links, 1, n, 2, axis), axis, 1, 1 + n % 2)
    series = crossing / (1 + crossing * (cut(halves, axis, None, -1) + cut(halves, axis, 1, None)))
    stretch = np.diff(positions)[np.r_[0:n:2, n]] / np.diff(coarse_positions)
    stretched = crossing * along(stretch.astype(links.dtype), axis, links.ndim)
    # The series value suits a rough field, but overshoots without bound at a large jump. The
    # crossing link alone never does, and the mean of the two is good at both.
    return (series + stretched) / 2


def _dense_inverse(stencil: StencilOperator) -> Cycle:
    shape = unknowns(stencil)
    size = math.prod(shape)
    units = np.eye(size, dtype=stencil[0].dtype).reshape(size, *shape)
    matrix = jax.vmap(lambda unit: matvec(stencil, with_halo(unit)))(units).reshape(size, size)
    inverse = invert(matrix, diagonal(stencil).reshape(size))
    return lambda load: jnp.matmul(inverse, load.reshape(size), precision="highest").reshape(shape)


def invert(matrix: jax.Array, centre: jax.Array) -> jax.Array:
    """Nearly the inverse of a small positive definite matrix whose diagonal is `centre`."""
    identity, scale = np.eye(len(matrix), dtype=matrix.dtype), jax.lax.rsqrt(centre)
    # A slightly heavier diagonal keeps the pivots positive where rounding would cancel them.
    matrix = matrix * scale * scale[:, None] + 8 * np.finfo(matrix.dtype).eps * identity

    def eliminate(matrix: jax.Array, unit: Any) -> tuple[jax.Array, None]:
        """Gauss–Jordan as symmetric updates of rank one, which end at 2I minus the inverse."""
        row = jnp.matmul(matrix, unit, precision="highest")
        update = (row - unit) / jnp.sqrt(jnp.vdot(row, unit, precision="highest"))
        return matrix - update * update[:, None], None

    return (2 * identity - jax.lax.scan(eliminate, matrix, identity)[0]) * scale * scale[:, None]
