"""A finite element function, and the quantities that it offers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.fem import simplex
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import take
from jmlmc_kernels.poisson.quadrature import GAUSS_DENSITY, coordinates_of, weight_at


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
        weight: Callable[[Array], Any] | None = None,
        *,
        of: Callable[[Array], Array] | None = None,
    ) -> Array:
        """∫ weight(x) u dx over the mesh, or ∫ weight(x) of(u) dx.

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
        if weight is None:
            moments = jnp.asarray(table.sum(axis=0), float)
        else:
            moments = _times(weight_at(weight, _times(corners, places.T)), table)
        return jnp.vdot(values, volumes[:, None] * moments, precision="highest")

    def at(self, point: Any) -> Array:
        """u at one point of the mesh."""
        space, mesh = self._space, self._space.mesh
        xp, point = coordinates_of(point, mesh.dim)
        frames, cells = mesh.frames, space.cells
        slack = mesh.slack
        if xp is jnp:
            frames, cells = space.frames_on_device(), space.on_device()[0]
            slack = slack + jnp.finfo(point.dtype).eps * abs(point).max()
        places = frames.places(point[None, None])
        depths = frames.depths(places)[:, 0]
        cell, inside = depths.argmax(), depths.max() >= -slack
        if xp is np and not inside:
            raise ValueError(
                f"point {point.tolist()} is outside the mesh of {len(cells)} cells. Choose one that"
                " lies in every mesh."
            )
        weights = simplex.basis(space.degree, places[cell, 0]) * xp.where(inside, 1, np.nan)
        return (self.values[cells[cell]] * weights).sum()


def _times(array: Array, table: np.ndarray) -> Array:
    return jnp.matmul(array, table.astype(array.dtype), precision="highest")
