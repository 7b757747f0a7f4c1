"""A field as a truncated sum of its covariance's eigenfunctions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc.models.fields import dropped
from jmlmc.models.fields.dropped import Truncation
from jmlmc.models.fields.field import Field
from jmlmc.models.inputs import Normal
from jmlmc_kernels.fields.covariance import Covariance
from jmlmc_kernels.fields.karhunen_loeve import Expansion
from jmlmc_kernels.fields.kriging import Kriging
from jmlmc_kernels.fields.modes import leading_modes
from jmlmc_kernels.fields.remainder import Remainder
from jmlmc_kernels.grid import Grid

_CAPTURED = 0.95
# About a thousand points in all. The counts are prime, so that regular wells miss most of them.
_SHARE_CELLS = {1: 1021, 2: 31, 3: 11}


class KarhunenLoeve(Field):
    """mean + Σₖ √θₖ fₖ(x) yₖ, with the eigenvalues θₖ in decreasing order.

    The field is smooth in few inputs, and can be evaluated at any point of the box.

    With `captured` or `terms`, the truncated sum is the model. Without them the whole field is: an
    estimator measures what the dropped terms do to the quantity, and adds them to its samples or
    their effect to its error.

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
        captured: The share of the variance that they hold before conditioning, on average.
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
        self._prepare(chosen=captured is not None or terms is not None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_label" not in state:  # pickled by 0.1, where the truncated sum was always the model
            self._prepare(chosen=True)
        dropped.LABELS_OF_INPUTS[self.inputs] = self._label

    def __repr__(self) -> str:
        return f"KarhunenLoeve({self.covariance}, terms={self.terms}, captured={self.captured:.4g})"

    def _prepare(self, chosen: bool | None = None) -> None:
        chosen = self._truncation.chosen if chosen is None else chosen
        self._expansion = Expansion(self._modes, self.extent, self._measurements)
        prior = min(self.captured, 1.0)
        share = prior if self._measurements is None else self._conditional_share()
        self._label = Truncation(chosen, self.terms, share, prior).label
        self.inputs = Normal(n=self.terms)
        dropped.LABELS_OF_INPUTS[self.inputs] = self._label

    @property
    def _truncation(self) -> Truncation:
        return dropped.labelled(self._label)[0]

    @cached_property
    def _remainder(self) -> Remainder:
        return Remainder(self.covariance, self.extent, self._modes)

    def _kriging(self) -> Kriging:
        assert self._measurements is not None
        return Kriging(self.covariance, self.extent, self._measurements)

    def _conditional_share(self) -> float:
        """The share of the conditioned field's variance that the terms hold."""
        grid = Grid((_SHARE_CELLS[self.dim],) * self.dim, self.extent)
        exact = max(self._kriging().variance(_centres(grid)).mean(), 1e-300)
        # The prior's share is known exactly, so it shows the error of averaging over this grid.
        prior = Expansion(self._modes, self.extent).mean_variance(grid) / self.covariance.std**2
        share = self._expansion.mean_variance(grid) / exact * self.captured / prior
        return float(np.clip(share, 0, 1))

    def _on_grid(self, grid: Grid, y: Array) -> Array:
        if grid.dim != self.dim or (np.divide(grid.extent, self.extent) > 1 + 1e-9).any():
            raise self._wrong_box(grid)
        return self._evaluate(grid, y)

    def _at(self, x: Array, y: Array) -> Array:
        return self._evaluate(x, y)

    def _sum(self, expansion: Expansion, where: Grid | Array, y: Array) -> Array:
        if isinstance(where, Grid):
            return expansion.on_grid(where, y, resolved_only=self.grow)
        return expansion.at(where, y)

    def _evaluate(self, where: Grid | Array, y: Array) -> Array:
        """The truncated field, or the whole one if a run asks for it."""
        with jax.named_scope(self._label):
            truncated = self._sum(self._expansion, where, y)
        if (request := dropped.request.value) is None or self._truncation.chosen:
            return truncated
        remainder = self._remainder
        sign, z = request.answer(y, remainder.inputs)
        rest = remainder.on_grid(where, z) if isinstance(where, Grid) else remainder.at(where, z)
        if self._measurements is None:
            return truncated + sign * rest
        prior, kriging = Expansion(self._modes, self.extent), self._kriging()
        points = kriging.points.T
        at_points = prior.at(points, y) + sign * remainder.at(points, z)
        x = _centres(where) if isinstance(where, Grid) else where
        whole = self._sum(prior, where, y) + sign * rest + kriging.correction(x, at_points)
        return jnp.where(sign == 0, truncated, whole)


def _centres(grid: Grid) -> np.ndarray:
    return np.stack(np.meshgrid(*grid.centre_lines(), indexing="ij"))
