"""The geometry and the connections of a simplicial mesh, on the host in float64."""

import math
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jmlmc_kernels.fem.boxes import BoxTree

CHUNK = 2**11
"""The cells or points that are searched for at once, so that the work stays in cache."""


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of an array of indices, in order, and each row's number among them."""
    number, span = rows[:, 0], int(rows.max(initial=0)) + 1
    for column in rows.T[1:] if rows.shape[1] > 1 else rows.T:
        number = np.unique(number.astype(np.int64) * span + column, return_inverse=True)[1]
    found = np.empty((number.max(initial=-1) + 1, rows.shape[1]), int)
    found[number] = rows
    return found, number


def among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of `simplices` are in `others`, in any order of their vertices."""
    numbers = distinct(np.sort(np.vstack([simplices, others]), axis=1))[1]
    return np.isin(numbers[: len(simplices)], numbers[len(simplices) :])


def spans(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The edges of each simplex that leave its first vertex, as rows."""
    return points[simplices[:, 1:]] - points[simplices[:, :1]]


class Frames(NamedTuple):
    """Each cell's first vertex, the gradients of its barycentric coordinates, and its heights."""

    origins: Any
    gradients: Any
    heights: Any

    def of(self, cells: np.ndarray) -> "Frames":
        return Frames(*(array[cells] for array in self))

    def places(self, points: Any) -> Any:
        """The barycentric coordinates of `points`, which is shaped (cells or 1, count, dim)."""
        offsets = points - self.origins[:, None]
        dim = points.shape[-1]
        terms = (offsets[..., axis, None] * self.gradients[:, None, :, axis] for axis in range(dim))
        return sum(terms) + (np.arange(dim + 1) == 0)

    def depths(self, places: Any) -> Any:
        """How far inside its cell each of `places` lies, as a distance."""
        return (places * self.heights[:, None]).min(axis=-1)


class Facets(NamedTuple):
    """The vertices of some facets, and the vertex that faces each in its cell."""

    vertices: np.ndarray
    opposite: np.ndarray


class Triangulation:
    """`points` shaped (n, dim) and `cells` shaped (m, dim + 1). A point may be in no cell.

    By name, `regions` flags some cells, and `borders` lists the vertices of some facets.
    """

    regions: Mapping[str, np.ndarray] = MappingProxyType({})
    borders: Mapping[str, np.ndarray] = MappingProxyType({})

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self.points, self.cells, self.dim = points, cells, points.shape[1]
        self.used = np.bincount(cells.ravel(), minlength=len(points)) > 0
        self.low, self.high = points[self.used].min(axis=0), points[self.used].max(axis=0)
        # How far rounding may have moved a point, and how far a file's few digits may have.
        self.rounding = 4 * np.finfo(float).eps * np.abs([self.low, self.high]).max()
        self.slack = 1e-6 * (self.high - self.low).max() + 4 * self.rounding

    @cached_property
    def volumes(self) -> np.ndarray:
        return abs(np.linalg.det(spans(self.points, self.cells))) / math.factorial(self.dim)

    @cached_property
    def frames(self) -> Frames:
        later = np.linalg.inv(spans(self.points, self.cells)).mT
        gradients = np.concatenate([-later.sum(axis=1, keepdims=True), later], axis=1)
        return Frames(
            self.points[self.cells[:, 0]], gradients, 1 / np.linalg.norm(gradients, axis=2)
        )

    @cached_property
    def index(self) -> BoxTree:
        corners = self.points[self.cells.T]
        return BoxTree(corners.min(axis=0), corners.max(axis=0))

    @property
    def facets(self) -> np.ndarray:
        """The facet that faces each vertex of each cell, with the vertices sorted."""
        ordered = np.sort(self.cells, axis=1)
        return np.stack([np.delete(ordered, k, axis=1) for k in range(self.dim + 1)], axis=1)

    @cached_property
    def facet_numbers(self) -> np.ndarray:
        """A number for each of the `facets`, which two cells share if they share the facet."""
        return distinct(self.facets.reshape(-1, self.dim))[1].reshape(self.cells.shape)

    @cached_property
    def boundary(self) -> Facets:
        cell, vertex = np.nonzero(np.bincount(self.facet_numbers.ravel())[self.facet_numbers] == 1)
        ordered = np.sort(self.cells[cell], axis=1)
        facing = np.arange(self.dim + 1) == vertex[:, None]
        return Facets(ordered[~facing].reshape(-1, self.dim), ordered[facing])

    def centres(self, simplices: np.ndarray) -> np.ndarray:
        return self.points[simplices.T].mean(axis=0)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: the cell that it lies deepest in, its place there, and that depth.

        A point that is farther than `slack` from the mesh has a depth below minus `slack`.
        """
        cells, depths = np.zeros(len(points), int), np.full(len(points), -np.inf)
        for start in range(0, len(points), CHUNK):
            some = points[start : start + CHUNK]
            point, cell = self.index.overlaps(some - self.slack, some + self.slack)
            frames = self.frames.of(cell)
            depth = frames.depths(frames.places(some[point, None]))[:, 0]
            np.maximum.at(depths, start + point, depth)
            best = depth == depths[start + point]
            cells[start + point[best]] = cell[best]
        return cells, self.frames.of(cells).places(points[:, None])[:, 0], depths
