"""A field sampled exactly on each grid."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _boxes, _checks
from jmlmc.models.fields.field import Field
from jmlmc.models.inputs import Normal
from jmlmc_kernels.fields import circulant
from jmlmc_kernels.fields.covariance import Covariance
from jmlmc_kernels.fields.periodic import Periodic, least_padding
from jmlmc_kernels.grid import Grid


class CirculantEmbedding(Field):
    """A field with exactly the given covariance at the cell centres of any grid, by FFT.

    Nothing is truncated, so it suits rough fields and short correlation lengths. It has values only
    at the centres of a grid that fills the box. Of its 256 inputs, the first 248 are the amplitudes
    of the waves with the most variance, and the last 8 seed all other waves.

    Args:
        covariance: `Matern` or `Exponential`.
        dim: 1, 2 or 3.
        extent: The sides of the box, whose low corner is the origin.
        mean: The mean of the Gaussian field.
        padding: The period of the embedding in boxes, at least 2, or one for each axis. By default
            it is raised until no eigenvalue is negative.
        tolerance: The most by which dropping negative eigenvalues may change a covariance, as a
            share of the variance. A grid on which it would change more raises `ValueError`.

    Attributes:
        padding: The period along each axis.
    """

    def __init__(
        self,
        covariance: Covariance,
        dim: int,
        *,
        extent: float | Sequence[float] = 1.0,
        mean: float = 0.0,
        padding: int | Sequence[int] | None = None,
        tolerance: float = 1e-7,
    ) -> None:
        super().__init__(covariance, dim, extent, mean)
        self.tolerance = _checks.positive("tolerance", tolerance)
        if padding is None:
            self._periodic = least_padding(covariance, self.extent, self.tolerance)
        else:
            boxes = _boxes.counts("padding", padding, self.dim, 2)
            self._periodic = Periodic(covariance, self.extent, boxes)
        self.padding = self._periodic.padding
        self.inputs = Normal(n=circulant.INPUTS)
        self._leading = circulant.leading_frequencies(self._periodic)

    def __repr__(self) -> str:
        return f"CirculantEmbedding({self.covariance}, padding={self.padding})"

    def _on_grid(self, grid: Grid, y: Array) -> Array:
        if grid.dim != self.dim or not np.allclose(grid.extent, self.extent, rtol=1e-9, atol=0):
            raise self._wrong_box(grid)
        embedding = circulant.Embedding(
            self._periodic, grid.cells, self.tolerance, self._measurements
        )
        return embedding(circulant.noise(y, self._leading, embedding.sizes))

    def _at(self, x: Array, y: Array) -> Array:
        if x.ndim == self.dim + 1:
            grid = Grid(x.shape[1:], self.extent)
            centred = jnp.allclose(x, grid.centres(), rtol=1e-5, atol=0)
            if isinstance(centred, jax.core.Tracer):
                return jnp.where(centred, self._on_grid(grid, y), jnp.nan)
            if centred:
                return self._on_grid(grid, y)
        raise ValueError(
            "x must be the cell centres of a grid that fills the box, since a CirculantEmbedding"
            " has values nowhere else. Use field.on_grid(cells, y), or KarhunenLoeve."
        )
