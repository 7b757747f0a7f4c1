"""The part of a field that a truncated Karhunen–Loève expansion drops.

It is the sum of three independent parts, whose variances add up to the dropped variance exactly:
the next eigenfunctions, independent coefficients for what else the basis holds, and a few waves
with random frequencies for all that is finer than the basis.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.fields import modes as spectra
from jmlmc_kernels.fields.cosines import Projection
from jmlmc_kernels.fields.covariance import Covariance
from jmlmc_kernels.fields.karhunen_loeve import Basis
from jmlmc_kernels.fields.modes import Modes
from jmlmc_kernels.grid import Grid
from jmlmc_kernels.target import stored_on_cpu

# Eigenfunctions per dimension. Beyond them a smooth field has no variance left, and the
# eigenfunctions of a rough one are all but single cosines.
_EXACT_PER_AXIS = 64
# The least basis along an axis, by dimension, and on a line also the most for few terms. Each
# coefficient costs a random number in every sample.
_SIZES = {1: 128, 2: 48, 3: 14}
_WAVES = 16  # with so many, the kurtosis of their sum at a point is within a tenth of 3
_HIGHEST = 1e3  # times the basis's highest frequency: white noise on any grid


def _dropped(
    covariance: Covariance, extent: Sequence[float], kept: Modes
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """A basis, the coefficients of the next eigenfunctions as rows, and the variance that is then
    left in each coefficient."""
    dim, shape = len(extent), kept.totals.shape
    if dim > 1 and covariance.is_product(dim):
        sizes = [max(size, _SIZES[dim]) for size in shape]
        lines = spectra.product_lines(covariance, extent)
        variances = covariance.std**2 * functools.reduce(
            np.multiply.outer, [values[:n] for (values, _), n in zip(lines, sizes, strict=True)]
        )
        variances[tuple(kept.waves.T)] = 0
        rotations = [vectors[:, :n] for (_, vectors), n in zip(lines, sizes, strict=True)]
        return rotations, np.zeros((0, variances.size)), variances

    count, blocks = _EXACT_PER_AXIS * dim, []
    left = np.zeros(kept.totals.size)
    solved = spectra.block_eigenpairs(Projection(covariance, extent, shape))
    for (places, values, vectors), own in zip(solved, kept.blocks, strict=True):
        columns = (vectors * np.sqrt(values))[:, : len(values) - len(own.terms)]
        left[places] = (columns**2).sum(axis=1)
        blocks.append(block := np.zeros((min(count, columns.shape[1]), len(left))))
        block[:, places] = columns[:, -count:].T
    rows = np.concatenate(blocks)
    rows = rows[np.argsort(-(rows**2).sum(axis=1).astype(np.float32), kind="stable")[:count]]
    left = np.maximum(left - (rows**2).sum(axis=0), 0).reshape(shape)
    if dim == 1:
        size = min(max(_SIZES[1], 4 * len(kept.variances)), len(left))
        return [np.eye(size)], rows[:, :size], left[:size]
    return kept.rotations, rows, left


class Remainder:
    """A field with mean zero, as a function of `inputs` standard normal numbers `z`.

    Added to the expansion in the `kept` modes, it gives a field with the whole `covariance`.
    """

    def __init__(self, covariance: Covariance, extent: Sequence[float], kept: Modes) -> None:
        self._covariance, self._dim = covariance, len(extent)
        rotations, self._rows, left = _dropped(covariance, extent, kept)
        self._basis, self._deviations = Basis(rotations, extent), np.sqrt(left.ravel())
        held = kept.variances.sum() + (self._rows**2).sum() + left.sum()
        self._finer = max(covariance.std**2 - held, 0)
        self._limits = np.pi * (np.array(left.shape) - 0.5) / extent
        self._cuts = np.cumsum([len(self._rows), left.size])
        self.inputs = int(self._cuts[-1]) + _WAVES * (2 * self._dim + 2)

    def on_grid(self, grid: Grid, z: jax.Array) -> jax.Array:
        """At the cell centres."""
        coefficients, amplitudes, factors = self._parts(z, grid.centre_lines())
        axes = "ijk"[: self._dim]
        formula = f"w,{','.join(axis + 'w' for axis in axes)}->{axes}"
        waves = jnp.einsum(formula, amplitudes, *factors, precision="highest")
        return self._basis.on_grid(grid, coefficients) + waves

    def at(self, x: Any, z: jax.Array) -> jax.Array:
        """At any points, with `x[i]` their coordinate `i`."""
        coefficients, amplitudes, factors = self._parts(z, x.reshape(len(x), -1))
        waves = matmul(math.prod(factors), amplitudes).reshape(x.shape[1:])
        return self._basis.at(x, coefficients) + waves

    def _parts(self, z: jax.Array, lines: Any) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
        """The coefficients in the basis, the waves' amplitudes, and their factor on each axis."""
        exact, single, rest = jnp.split(z, self._cuts)
        coefficients = matmul(exact, self._rows.astype(z.dtype))
        coefficients += self._deviations.astype(z.dtype) * single
        rest, dim = rest.reshape(-1, _WAVES), self._dim
        uniform = (1 + jax.lax.erf(rest[dim:-1] / math.sqrt(2))) / 2
        frequencies, phases = stored_on_cpu(
            (self._frequencies(abs(rest[:dim]), uniform[0]), 2 * np.pi * uniform[1:])
        )
        factors = [
            jnp.cos(jnp.asarray(line, z.dtype)[:, None] * frequency + phase)
            for line, frequency, phase in zip(lines, frequencies, phases, strict=True)
        ]
        return coefficients, math.sqrt(2**dim * self._finer / _WAVES) * rest[-1], factors

    def _frequencies(self, directions: jax.Array, share: jax.Array) -> jax.Array:
        """From the tail of the Matérn spectrum, whose mass beyond k falls as k^(−2ν)."""
        power = -0.5 / min(self._covariance.smoothness, 2.5)
        radius = jnp.minimum(jnp.maximum(share, 1e-7) ** power, _HIGHEST)
        longest = jnp.maximum(directions.max(axis=0), 1e-30)
        frequencies = self._limits[:, None].astype(share.dtype) * radius * directions / longest
        if self._covariance.norm == 2:
            return frequencies
        # In the ℓ¹ norm the tail hugs the axes, and the other frequencies have Cauchy's law.
        quantile = jax.lax.erf(directions / math.sqrt(2)) / jax.lax.erf(longest / math.sqrt(2))
        lengths = self._covariance.lengths(self._dim)[:, None].astype(share.dtype)
        return jnp.where(directions < longest, jnp.tan(np.pi / 2 * quantile) / lengths, frequencies)
