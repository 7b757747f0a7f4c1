"""Continuous Lagrange elements of degree 1 or 2, and the linear maps that assemble them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from jmlmc_kernels.fem import simplex
from jmlmc_kernels.fem.sparse import csr, stored
from jmlmc_kernels.fem.triangulation import Frames, Triangulation, distinct, spans
from jmlmc_kernels.given import coordinates_of


def measures(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The volumes of cells, or the areas of facets. A point counts as 1."""
    edges = spans(points, simplices)
    # By QR, since the determinant of the edges' products would lose half the digits of a thin one.
    sides = np.linalg.qr(edges.mT).R.diagonal(axis1=1, axis2=2)
    return abs(sides.prod(axis=1)) / math.factorial(edges.shape[1])


def _joined(nodes: np.ndarray) -> np.ndarray:
    """Each pair within each row of `nodes`, with the lower number first."""
    first, second = nodes.T[simplex.pairs(nodes.shape[1])].mT
    return np.stack([np.minimum(first, second), np.maximum(first, second)], axis=-1)


class Space:
    """The nodes are the mesh's points, then for degree 2 the middles of its edges.

    A symmetric matrix is held as weights: minus its entry on each of the `links`, then the sum of
    each row. Data are values at the `data_points` of the cells.
    """

    def __init__(self, mesh: Triangulation, degree: int) -> None:
        self.mesh, self.degree, self.nodes, self.used = mesh, degree, mesh.points, mesh.used
        if degree == 2:
            edges = distinct(_joined(mesh.cells).reshape(-1, 2))[0]
            self._edge_keys = edges @ [len(mesh.points), 1]
            self.nodes = np.vstack([mesh.points, mesh.centres(edges)])
            self.used = np.r_[mesh.used, np.ones(len(edges), bool)]
        self.size, self.cells = len(self.nodes), self.nodes_of(mesh.cells)

    def nodes_of(self, simplices: np.ndarray) -> np.ndarray:
        """The nodes of some cells or facets."""
        if self.degree == 1:
            return simplices
        count = len(self.mesh.points)
        edges = np.searchsorted(self._edge_keys, _joined(simplices) @ [count, 1])
        return np.hstack([simplices, count + edges])

    def data_points(self, simplices: np.ndarray) -> np.ndarray:
        places = simplex.data_places(simplices.shape[1] - 1, self.degree)
        return (places @ self.mesh.points[simplices]).reshape(-1, self.mesh.dim)

    def interpolation(self, cells: np.ndarray, places: np.ndarray) -> Any:
        """The map from values on the nodes to values at one place in each of `cells`."""
        values, rows = simplex.basis(self.degree, places), np.arange(len(cells))[:, None]
        return csr(values, rows, self.cells[cells], (len(cells), self.size))

    def locate(self, point: Any, name: str = "point") -> tuple[Any, Any, Any, Any]:
        """For a user's point: NumPy or else JAX's, its cell, its barycentric coordinates there, and
        whether it lies in the mesh, which a point that is known while tracing must."""
        mesh = self.mesh
        xp, point = coordinates_of(point, mesh.dim, name)
        frames, slack = mesh.frames, mesh.slack
        if xp is not np:
            frames = self.frames_on_device()
            slack = slack + np.finfo(point.dtype).eps * abs(point).max()
        places = frames.places(point[None, None])
        depths = frames.depths(places)[:, 0]
        cell, inside = depths.argmax(), depths.max() >= -slack
        if xp is np and not inside:
            raise ValueError(
                f"{name} {point.tolist()} is outside the mesh of {len(depths)} cells. Choose one"
                " that lies in every mesh."
            )
        return xp, cell, places[cell, 0], inside

    def load(self, simplices: np.ndarray, sizes: np.ndarray) -> Any:
        """The map from data f on cells or facets of the given sizes to ∫ f φᵢ."""
        local = simplex.products(simplices.shape[1] - 1, self.degree).sum(axis=2)
        return _gathering(sizes[:, None, None] * local, self.nodes_of(simplices), self.size)

    @cached_property
    def _linked(self) -> tuple[np.ndarray, np.ndarray]:
        links, numbers = distinct(_joined(self.cells).reshape(-1, 2))
        return links, numbers.reshape(len(self.cells), -1)

    @property
    def links(self) -> np.ndarray:
        """The pairs of nodes that share a cell."""
        return self._linked[0]

    def stiffness(self, stretch: Any = 1.0) -> Any:
        """The map from data a to the weights of ∫ a ∇φᵢ·∇φⱼ, with each axis's slope stretched."""
        places = simplex.data_places(self.mesh.dim, self.degree)
        slopes = simplex.slopes(self.degree, places).mT @ self.mesh.frames.gradients[:, None]
        slopes *= stretch
        first, second = simplex.pairs(self.cells.shape[1])
        local = np.einsum("cqpx,cqpx->cqp", slopes[:, :, first], slopes[:, :, second])
        local *= -self.mesh.volumes[:, None, None] / len(places)
        return _gathering(local, self._linked[1], len(self.links) + self.size)

    def mass(self) -> Any:
        """The map from data c to the weights of ∫ c φᵢ φⱼ."""
        table = simplex.products(self.mesh.dim, self.degree)
        local = np.hstack([-table[:, *simplex.pairs(table.shape[1])], table.sum(axis=2)])
        rows = np.hstack([self._linked[1], len(self.links) + self.cells])
        return _gathering(
            self.mesh.volumes[:, None, None] * local, rows, len(self.links) + self.size
        )

    @cached_property
    def on_device(self) -> Callable[[], tuple[Any, Any, Any]]:
        """Gives the cells' nodes, their corners shaped (dim, cells, corners), and their volumes."""
        mesh = self.mesh
        return stored((self.cells, mesh.points.T[:, mesh.cells], mesh.volumes))

    @cached_property
    def frames_on_device(self) -> Callable[[], Frames]:
        return stored(self.mesh.frames)


def _gathering(local: np.ndarray, rows: np.ndarray, count: int) -> Any:
    """The map that adds `local[simplex, place, k]` times a datum to row `rows[simplex, k]`."""
    data = np.arange(local.shape[0] * local.shape[1]).reshape(*local.shape[:2], 1)
    return csr(local, rows[:, None], data, (count, data.size))
