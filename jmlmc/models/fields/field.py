"""What the two kinds of field share."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmlmc import _boxes, _checks
from jmlmc._arguments import as_real
from jmlmc.models.inputs import Normal
from jmlmc_kernels.fields.covariance import Covariance, Measurements
from jmlmc_kernels.grid import Grid


def check_covariance(covariance: Any, dim: int) -> Covariance:
    """`covariance`, which must be one, with lengths that suit `dim` axes."""
    if not isinstance(covariance, Covariance):
        raise TypeError(
            f"covariance must be a jmlmc.Matern or jmlmc.Exponential, not {covariance!r}."
        )
    covariance.lengths(dim)
    return covariance


class Field:
    """A Gaussian field on a box, as a function of standard normal inputs `y`.

    Attributes:
        inputs: What to declare as the sampler's inputs. The field reads the first `inputs.n`
            entries of `y`, so a longer `Normal` leaves the rest for other random data.
    """

    inputs: Normal

    def __init__(self, covariance: Covariance, dim: int, extent: Any, mean: float) -> None:
        self.dim = _boxes.dimension(dim)
        self.covariance = check_covariance(covariance, self.dim)
        self.extent = _boxes.per_axis("extent", extent, self.dim, _checks.positive)
        self.mean = _checks.finite_number("mean", mean)
        self._measurements: Measurements | None = None

    def __call__(self, x: ArrayLike, y: ArrayLike, *args: Any) -> Array:
        """The field at the points whose coordinate `i` is `x[i]`. It ignores `args`."""
        if (grid := _boxes.grid_of(x)) is not None:
            return self.mean + self._on_grid(grid, self._own(y))
        points = as_real("x", x)
        if points.shape[:1] != (self.dim,):
            raise ValueError(
                f"x must have one row for each of the field's dim={self.dim} axes, but has shape"
                f" {points.shape}."
            )
        return self.mean + self._at(points, self._own(y))

    def lognormal(self, x: ArrayLike, y: ArrayLike, *args: Any) -> Array:
        """The exponential of the field. Pass this method to `elliptic` as the coefficient."""
        return jnp.exp(self(x, y))

    def on_grid(self, cells: int | Sequence[int], y: ArrayLike) -> Array:
        """The field at the centres of `cells` equal cells per axis, as `elliptic` sees it."""
        cells = _boxes.counts("cells", cells, self.dim, 1)
        return self.mean + self._on_grid(Grid(cells, self.extent), self._own(y))

    def conditioned(self, points: ArrayLike, values: ArrayLike, noise: ArrayLike = 0.0) -> Self:
        """The field given measurements, in addition to any that it already has.

        Args:
            points: One row of coordinates per measurement.
            values: Of the Gaussian field, so the logarithms of measured lognormal values.
            noise: The standard deviation of the error of each value, or of all.
        """
        places = _checks.finite("points", points)
        places = places[:, None] if self.dim == 1 and places.ndim == 1 else places
        if places.ndim != 2 or places.shape[1] != self.dim or not len(places):
            raise ValueError(f"points must have shape (count, {self.dim}), not {places.shape}.")
        measured, errors = _checks.finite("values", values), _checks.finite("noise", noise)
        if measured.shape != (len(places),):
            raise ValueError(f"values must have shape ({len(places)},), not {measured.shape}.")
        if errors.shape not in ((), measured.shape) or (errors < 0).any():
            raise ValueError("noise must be one number, or one per point, and not negative.")
        data = Measurements(
            _boxes.inside("points", places, self.extent),
            measured - self.mean,
            np.broadcast_to(errors, measured.shape),
        )
        if self._measurements is not None:
            data = Measurements(*map(np.concatenate, zip(self._measurements, data, strict=True)))
        data.whitener(self.covariance.between(data.points))  # refuses points that coincide
        field = copy.copy(self)
        field._measurements = data
        field._prepare()
        return field

    def _own(self, y: ArrayLike) -> Array:
        y = as_real("y", y)
        if y.ndim != 1 or len(y) < self.inputs.n:
            raise ValueError(
                f"The field needs {self.inputs.n} standard normal inputs, but y has shape"
                f" {y.shape}. Pass inputs=field.inputs."
            )
        return y[: self.inputs.n]

    def _wrong_box(self, grid: Grid) -> ValueError:
        return ValueError(
            f"The field has dim={self.dim} and extent={self.extent}, but the grid has"
            f" dim={grid.dim} and extent={grid.extent}. Give the field and elliptic the same."
        )

    def _prepare(self) -> None:
        """Rebuild whatever depends on the measurements."""

    def _on_grid(self, grid: Grid, y: Array) -> Array:
        raise NotImplementedError

    def _at(self, x: Array, y: Array) -> Array:
        raise NotImplementedError
