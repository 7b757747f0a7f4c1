"""Conditioning a field that has the whole covariance, at any points."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.fields.covariance import Covariance, Measurements, matern

_TABLE = np.linspace(0, 1, 8193)  # linear interpolation in it is as good as float32


class Kriging:
    """What turns a sample of the prior into one of the field given `measurements`."""

    def __init__(
        self, covariance: Covariance, extent: Sequence[float], measurements: Measurements
    ) -> None:
        self._covariance, self._extent, self.points = covariance, extent, measurements.points
        self._whitener, divisors = measurements.decorrelated(covariance.between(self.points))
        self._values = self._whitener @ measurements.values
        self._seen = self._whitener / divisors[:, None]

    def variance(self, x: np.ndarray) -> np.ndarray:
        """Of the conditioned field at the points whose coordinate `i` is `x[i]`."""
        return self._covariance.std**2 - (self._responses(x) ** 2).sum(axis=-1)

    def correction(self, x: Any, sample: jax.Array) -> jax.Array:
        """What to add at `x` to a sample of the prior, which is `sample` at the `points`."""
        dtype = sample.dtype
        if isinstance(x, jax.core.Tracer):
            misfit = self._values.astype(dtype) - matmul(self._seen.astype(dtype), sample)
            return matmul(matmul(self._interpolated(x), self._whitener.T.astype(dtype)), misfit)
        responses = self._responses(np.asarray(x, np.float64))
        weights = (responses @ self._seen).astype(dtype)
        return (responses @ self._values).astype(dtype) - matmul(weights, sample)

    def _responses(self, x: np.ndarray) -> np.ndarray:
        lags = (line[..., None] - at for line, at in zip(x, self.points.T, strict=True))
        return self._covariance(*lags) @ self._whitener.T

    def _interpolated(self, x: Any) -> jax.Array:
        """The covariance with each point, from a table, since JAX has no Bessel function K."""
        covariance, lengths = self._covariance, self._covariance.lengths(len(x))
        longest = np.linalg.norm(self._extent / lengths, covariance.norm)
        lags = (jnp.moveaxis(x, 0, -1)[..., None, :] - self.points) / (lengths * longest)
        # The table is uniform in the root of the distance, to crowd at the covariance's cusp.
        root = ((abs(lags) ** covariance.norm).sum(axis=-1) + 1e-30) ** (0.5 / covariance.norm)
        table = covariance.std**2 * matern(longest * _TABLE**2, covariance.smoothness)
        return jnp.interp(root, _TABLE.copy(), table)
