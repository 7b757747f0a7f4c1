"""A finite element function, and the quantities that it offers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.fem import selection, simplex
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import take
from jmlmc_kernels.given import weight_at
from jmlmc_kernels.poisson.quadrature import GAUSS_DENSITY


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """One sample of a function u on one mesh.

    Attributes:
        values: u on the `points`. It is 0 on a point that is in no cell, and NaN if a solve failed.
    """

    values: Array
    _space: Space = dataclasses.field(metadata={"static": True})

    @property
    def points(self) -> np.ndarray:
        """The mesh's points, then for degree 2 the middles of its edges."""
        return self._space.nodes

    def integral(
        self,
        weight: str | Callable[[Array], Any] | None = None,
        *,
        of: Callable[[Array], Array] | None = None,
    ) -> Array:
        """∫ weight(x) u dx over the mesh, or ∫ weight(x) of(u) dx. A name picks that region.

        The weight may be narrower than a cell. A jump in it is integrated exactly only along the
        cells' facets. `of` is interpolated with twice the degree of u, which is exact for u².
        """
        space, dim = self._space, self._space.mesh.dim
        cells, corners, volumes = space.on_device()
        values, degree = take(self.values, cells), space.degree
        if of is not None:
            if not callable(of):
                raise TypeError(f"of must be a function of u, such as jnp.square, not {of!r}.")
            degree *= 2
            values = of(_times(values, simplex.basis(space.degree, simplex.nodes(dim, degree)).T))
        # As on a box, the points grow in number on every level, so their error is no hidden bias.
        resolving = math.ceil(GAUSS_DENSITY[dim] / 2 / len(cells) ** (0.5 / dim))
        places, weights = simplex.gauss(dim, max(resolving, space.degree + 1))
        table = weights[:, None] * simplex.basis(degree, places)
        if isinstance(weight, str):
            volumes = volumes * selection.cells("weight", weight, space.mesh)
        if weight is None or isinstance(weight, str):
            moments = jnp.asarray(table.sum(axis=0), float)
        else:
            moments = _times(weight_at(weight, _times(corners, places.T)), table)
        return jnp.vdot(values, volumes[:, None] * moments, precision="highest")

    def at(self, point: Any) -> Array:
        """u at one point of the mesh."""
        space = self._space
        xp, cell, places, inside = space.locate(point)
        cells = space.cells if xp is np else space.on_device()[0]
        weights = simplex.basis(space.degree, places) * xp.where(inside, 1, np.nan)
        return (self.values[cells[cell]] * weights).sum()

    def gradient(self, point: Any) -> Array:
        """∇u at one point of the mesh."""
        return self._scaled_gradient(point, None)

    def _scaled_gradient(self, point: Any, factors: Array | None) -> Array:
        """∇u times `factors`, which are given at the data places of each cell.

        For degree 1 it is constant in a cell, and its error would jump with the place of the point.
        So each vertex gets the mean of the cells around it, and those are interpolated.
        """
        space, dim = self._space, self._space.mesh.dim
        _, cell, places, inside = space.locate(point)
        (cells, _, volumes), gradients = space.on_device(), space.frames_on_device().gradients
        values, places = take(self.values, cells), jnp.asarray(places, float)
        values -= values[:, :1]
        if space.degree == 1:
            around = (cells[:, None] == cells[cell][:, None]).any(axis=2) * volumes[:, None]
            weights = (around * places / around.sum(axis=0)).sum(axis=1)
            weights *= 1 if factors is None else factors[:, 0]
            slope = ((weights[:, None] * values)[..., None] * gradients).sum(axis=(0, 1))
        else:
            rises = jax.grad(lambda own: (simplex.basis(2, own) * values[cell]).sum())(places)
            slope = (rises[:, None] * gradients[cell]).sum(axis=0)
            if factors is not None:
                shares = _times(places, np.linalg.inv(simplex.data_places(dim, 2)))
                slope *= (shares * factors[cell]).sum()
        return slope * jnp.where(inside, 1, np.nan)


def _times(array: Array, table: np.ndarray) -> Array:
    return matmul(array, table.astype(array.dtype))
