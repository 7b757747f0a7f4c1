"""The coarser stencils of multigrid, which merge unknowns in pairs.

They are made in JAX for one sample, or in NumPy for arrays with a last axis of lanes.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import along, cut, pad_axis
from jmlmc_kernels.poisson.stencil import with_halo


class Merge(NamedTuple):
    """One step down. Along each axis it has the unknowns in a block, and where the unknowns lie
    before and after it, with the halo at either end."""

    factors: list[int]
    before: list[np.ndarray]
    after: list[np.ndarray]

    @property
    def shape(self) -> list[int]:
        """That of the blocks."""
        return [len(positions) - 2 for positions in self.after]


def merges(shape: Sequence[int], spacing: Sequence[float], fewest: float) -> list[Merge]:
    """The steps from unknowns that lie `spacing[i]` apart on axis `i`, to at most `fewest`."""
    steps, positions = list[Merge](), [np.arange(n + 2.0) for n in shape]
    while math.prod(shape) > fewest:
        # A sweep smooths only along strong links, so merge only the finest axes until they match.
        axes = list(zip(spacing, shape, strict=True))
        finest = min(h for h, n in axes if n > 1)
        factors = [2 if n > 1 and h < 1.45 * finest else 1 for h, n in axes]
        steps.append(Merge(factors, positions, list(map(_merged, positions, factors))))
        spacing = [h * factor for h, factor in zip(spacing, factors, strict=True)]
        shape, positions = steps[-1].shape, steps[-1].after
    return steps


def _merged(positions: np.ndarray, factor: int) -> np.ndarray:
    inner = positions[1:-1]
    last_of_block = np.minimum(np.arange(0, len(inner), factor) + factor, len(inner)) - 1
    return np.concatenate(
        [positions[:1], (inner[::factor] + inner[last_of_block]) / 2, positions[-1:]]
    )


def block_sums(values: Any, factors: Sequence[int]) -> Any:
    """Sums over blocks of shape `factors`. An odd one out forms a block of its own."""
    if max(factors) == 1:
        return values
    if isinstance(values, np.ndarray):
        for axis in (axis for axis, factor in enumerate(factors) if factor > 1):
            values, odd = cut(values, axis, 0, None, 2).copy(), cut(values, axis, 1, None, 2)
            cut(values, axis, 0, odd.shape[axis])[...] += odd
        return values
    padded = with_halo(values)
    # Strided slices, because a reduction over windows is over ten times slower on a CPU.
    parts = [
        jax.lax.slice(padded, starts, np.add(starts, values.shape).tolist(), factors)
        for starts in itertools.product(*(range(1, factor + 1) for factor in factors))
    ]
    return sum(parts[1:], parts[0])


def coarsen(stencil: Sequence[Any], merge: Merge) -> tuple[Any, ...]:
    """The stencil between the blocks."""
    coarse, (factors, before, after) = [], merge
    for axis, links in enumerate(stencil[: len(factors)]):
        links = block_sums(links, [1 if other == axis else f for other, f in enumerate(factors)])
        if factors[axis] > 1:
            links = _join_in_series(links, axis, before[axis], after[axis])
        coarse.append(links)
    return (*coarse, *(block_sums(storing, factors) for storing in stencil[len(factors) :]))


def _join_in_series(links: Any, axis: int, before: np.ndarray, after: np.ndarray) -> Any:
    """The links from the middle of one pair of unknowns to the middle of the next."""
    n, xp = links.shape[axis] - 1, np if isinstance(links, np.ndarray) else jnp
    # Slices, since each gather costs several kernels to compile.
    crossing = cut(links, axis, 0, None, 2)
    if n % 2:
        crossing = xp.concatenate([crossing, cut(links, axis, -1, None)], axis)
    halves = pad_axis(0.5 / cut(links, axis, 1, n, 2), axis, 1, 1 + n % 2)
    series = crossing / (1 + crossing * (cut(halves, axis, None, -1) + cut(halves, axis, 1, None)))
    stretch = np.diff(before)[[*range(0, n, 2), n]] / np.diff(after)
    stretched = crossing * along(stretch.astype(links.dtype), axis, links.ndim)
    # The series value suits a rough field, but overshoots without bound at a large jump. The
    # crossing link alone never does, and the mean of the two is good at both.
    return (series + stretched) / 2
