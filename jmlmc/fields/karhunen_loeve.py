"""A field as a truncated sum of its covariance's eigenfunctions."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc.fields.field import Field
from jmlmc.samplers.inputs import Normal
from jmlmc_kernels.fields.covariance import Covariance
from jmlmc_kernels.fields.karhunen_loeve import Expansion
from jmlmc_kernels.fields.modes import leading_modes
from jmlmc_kernels.grid import Grid

_CAPTURED = 0.95


class KarhunenLoeve(Field):
    """mean + Σₖ √θₖ fₖ(x) yₖ, with the eigenvalues θₖ in decreasing order.

    The truncated sum is the model: an estimator's error bar does not cover the dropped terms. The
    field is smooth in few inputs, and can be evaluated at any point of the box.

    Args:
        covariance: `Matern` or `Exponential`.
        dim: 1, 2 or 3.
        extent: The sides of the box, whose low corner is the origin.
        mean: The mean of the Gaussian field.
        captured: Keep the fewest terms that hold this share of the variance. By default 0.95.
        terms: Keep this many terms, in place of `captured`.
        grow: Let a grid leave out the terms that oscillate faster than its cells along some axis.
            The terms then grow with the level, which makes coarse levels cheaper and smoother.

    Attributes:
        terms: The number of terms.
        captured: The share of the variance that they hold, averaged over the box.
        eigenvalues: θₖ.
    """

    def __init__(
        self,
        covariance: Covariance,
        dim: int,
        *,
        extent: float | Sequence[float] = 1.0,
        mean: float = 0.0,
        captured: float | None = None,
        terms: int | None = None,
        grow: bool = False,
    ) -> None:
        super().__init__(covariance, dim, extent, mean)
        if captured is not None and terms is not None:
            raise TypeError("Give captured or terms, not both.")
        share = _CAPTURED if captured is None else _checks.positive("captured", captured)
        if share >= 1:
            raise ValueError(f"captured must be below 1, such as 0.99, not {share}.")
        terms = None if terms is None else _checks.integer("terms", terms, 1)
        self.grow = bool(_checks.choice("grow", grow, (True, False)))

        self._modes = leading_modes(covariance, self.extent, share, terms)
        self.terms = len(self._modes.variances)
        self.captured = float(self._modes.variances.sum() / covariance.std**2)
        self.eigenvalues = self._modes.variances * np.prod(self.extent)
        self.inputs = Normal(n=self.terms)
        self._prepare()

    def __repr__(self) -> str:
        return f"KarhunenLoeve({self.covariance}, terms={self.terms}, captured={self.captured:.4g})"

    def _prepare(self) -> None:
        self._expansion = Expansion(self._modes, self.extent, self._measurements)

    def _on_grid(self, grid: Grid, y: Array) -> Array:
        if grid.dim != self.dim or (np.divide(grid.extent, self.extent) > 1 + 1e-9).any():
            raise self._wrong_box(grid)
        return self._expansion.on_grid(grid, y, resolved_only=self.grow)

    def _at(self, x: Array, y: Array) -> Array:
        return self._expansion.at(x, y)
