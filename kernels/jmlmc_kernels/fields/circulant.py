"""Exact samples at the cell centres of a grid, by circulant embedding.

The field is a sum of Hartley waves cos + sin, each with one normal number. A frequency gets the
same number on every grid, which couples the levels without one grid knowing of another.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.bits import word_pair
from jmlmc_kernels.fields.covariance import Measurements
from jmlmc_kernels.fields.periodic import Periodic, frequencies
from jmlmc_kernels.grid import along, cut
from jmlmc_kernels.normals import to_normal

LEADING_WAVES = 248
SEED_INPUTS = 8
INPUTS = LEADING_WAVES + SEED_INPUTS


def leading_frequencies(periodic: Periodic) -> np.ndarray:
    """The frequencies with the most variance, one per row, in decreasing order of it."""
    dim = len(periodic.extent)
    reach = math.ceil(4 * LEADING_WAVES ** (1 / dim))
    candidates = np.indices([2 * reach + 1] * dim).reshape(dim, -1).T - reach
    waves = candidates * periodic.covariance.lengths(dim) / periodic.extent / periodic.padding
    # The spectrum falls with the length of the wave vector, or in the ℓ¹ norm with this product.
    squares = (2 * np.pi * waves) ** 2
    size = squares.sum(axis=1) if periodic.covariance.norm == 2 else (1 + squares).prod(axis=1)
    return candidates[np.argsort(size.astype(np.float32), kind="stable")[:LEADING_WAVES]]


def noise(y: jax.Array, leading: np.ndarray, sizes: Sequence[int]) -> jax.Array:
    """One normal number per frequency, from `INPUTS` normal inputs however fine the grid.

    The first inputs are the numbers of the `leading` frequencies. The last seed all the others.
    """
    # The upper halves of the floats, so that rounding in the last place does not change the seed.
    seed = jax.lax.stop_gradient(y[LEADING_WAVES:INPUTS]).astype(jnp.float32)
    halves = jax.lax.bitcast_convert_type(seed, jnp.uint32) >> 16
    words = halves[::2] << 16 | halves[1::2]
    key = (words[0] + words[1] * 0x101, words[2] + words[3] * 0x101)
    for axis, size in enumerate(sizes):
        counter = along(frequencies(size).astype(np.uint32), axis, len(sizes))
        key = word_pair(key, axis, jnp.asarray(counter))

    half = np.array(sizes) // 2
    present = np.flatnonzero(((leading >= -half) & (leading < sizes - half)).all(axis=1))
    places = tuple((leading[present] % sizes).T)
    return to_normal(key[0]).astype(y.dtype).at[places].set(y[present], unique_indices=True)


class Embedding:
    """The map from one normal number per frequency to a field with mean zero on one grid."""

    def __init__(
        self,
        periodic: Periodic,
        cells: Sequence[int],
        tolerance: float,
        measurements: Measurements | None = None,
    ) -> None:
        self.cells = tuple(cells)
        self.sizes = tuple(m * n for m, n in zip(periodic.padding, cells, strict=True))
        spectrum, error = periodic.spectrum(cells)
        if error > tolerance:
            raise ValueError(
                f"With padding={periodic.padding}, the circulant embedding on {self.cells} cells"
                " has negative eigenvalues. Dropping them would change the covariance by"
                f" {error:.1e} of the variance, more than tolerance={tolerance}. Raise padding or"
                " tolerance."
            )
        self._amplitudes = np.sqrt(spectrum)
        self._kriging = None if measurements is None else self._krige(periodic, measurements)

    def __call__(self, noise: jax.Array) -> jax.Array:
        if self._kriging is not None:
            weights, values, shares = (array.astype(noise.dtype) for array in self._kriging)
            misfit = values - shares * matmul(weights, noise.ravel())
            noise = noise + matmul(misfit, weights).reshape(self.sizes)
        # The program holds the positive frequencies only. The barrier keeps the compiler from
        # mirroring them into a constant, which it does slowly.
        amplitudes = jax.lax.optimization_barrier(self._amplitudes.astype(noise.dtype))
        for axis, size in enumerate(self.sizes):
            amplitudes = jnp.take(amplitudes, abs(frequencies(size)), axis, mode="clip")
        waves = amplitudes * noise
        # One axis at a time, dropping its padding before the next is transformed.
        for axis in reversed(range(len(self.sizes))):
            waves = jnp.fft.ifft(waves * self._half_cell(axis), axis=axis, norm="forward")
            waves = cut(waves, axis, 0, self.cells[axis])
        return waves.real + waves.imag

    def _half_cell(self, axis: int) -> np.ndarray:
        """The phase that moves each wave from the nodes to the centres, which do not nest."""
        size = self.sizes[axis]
        return along(np.exp(1j * np.pi * frequencies(size) / size), axis, len(self.sizes))

    def _krige(self, periodic: Periodic, measurements: Measurements) -> tuple[np.ndarray, ...]:
        """The posterior of the noise, as an affine map of the noise itself."""
        amplitudes = self._amplitudes[np.ix_(*(abs(frequencies(size)) for size in self.sizes))]
        above_rounding = amplitudes > 1e-7 * periodic.covariance.std
        inverse = np.divide(1, amplitudes, out=np.zeros(self.sizes), where=above_rounding)
        centres = [
            (np.arange(size) + 0.5) / n for size, n in zip(self.sizes, self.cells, strict=True)
        ]
        rows = []
        for point in measurements.points / periodic.extent:
            cross = periodic.on_lines([line - p for line, p in zip(centres, point, strict=True)])
            waves = math.prod(map(self._half_cell, range(len(point))), start=np.fft.ifftn(cross))
            rows.append(((waves.real + waves.imag) * inverse).ravel())

        weights = measurements.whitener(periodic.covariance.between(measurements.points))
        values, weights = weights @ measurements.values, weights @ np.array(rows)
        explained, directions = np.linalg.eigh(weights @ weights.T)
        if explained[-1] > 1 + 1e-4:
            raise ValueError(
                f"With padding={periodic.padding}, the measured points do not fit the circulant"
                f" embedding on {self.cells} cells. Raise padding, or give some noise=."
            )
        # I − WᵀW is the posterior covariance, and I − Wᵀ diag(shares) W is its square root.
        shares = 1 / (1 + np.sqrt(np.maximum(1 - explained, 0)))
        return directions.T @ weights, directions.T @ values, shares
