"""The points and cells of meshes that are made from lines, or from other meshes."""

import itertools
from collections.abc import Sequence

import numpy as np

from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.triangulation import Triangulation

Arrays = tuple[np.ndarray, np.ndarray]

# In the nodes of degree 2. A tetrahedron leaves an octahedron, cut along its diagonal from 5 to 8.
_CHILDREN = {
    0: [[0]],
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [5, 4, 3]],
    3: [
        *([0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]),
        *([4, 5, 6, 8], [4, 7, 5, 8], [5, 6, 8, 9], [5, 8, 7, 9]),
    ],
}
# The orders of a tetrahedron's vertices that put each of the three diagonals there.
_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
# In the least height of the cells at a point. Below a quarter, no cell can turn over.
_SHAKE = 0.2


def grid(lines: Sequence[np.ndarray]) -> Arrays:
    """The tensor product of `lines`, with each box cut into the simplices around its diagonal."""
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    corners = numbers[(slice(-1),) * len(lines)].reshape(-1, 1, 1)
    return points.reshape(-1, len(lines)), (corners + paths).reshape(-1, len(lines) + 1)


def refine(mesh: Triangulation) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Halve every edge: the points, the cells and the `borders`. The old points keep their numbers,
    and the children of each cell follow each other."""
    space, cells = Space(mesh, 2), mesh.cells
    if mesh.dim == 3:
        # The shortest diagonal keeps the cells from degenerating over many refinements.
        turned = cells[:, _TURNS]
        diagonals = np.array([1, -1, 1, -1]) @ mesh.points[turned]
        cells = turned[np.arange(len(cells)), (diagonals**2).sum(axis=2).argmin(axis=1)]

    def children(simplices: np.ndarray) -> np.ndarray:
        corners = simplices.shape[1]
        return space.nodes_of(simplices)[:, _CHILDREN[corners - 1]].reshape(-1, corners)

    borders = {name: children(facets) for name, facets in mesh.borders.items()}
    return space.nodes, children(cells), borders


def shake(mesh: Triangulation, regions: np.ndarray, seed: int) -> Arrays:
    """Move the points at random, but for those on the boundary, on a named border or between
    the cells' `regions`."""
    reach, region = np.where(mesh.used, np.inf, 0), np.empty(len(mesh.points), regions.dtype)
    np.minimum.at(reach, mesh.cells, mesh.frames.heights.min(axis=1, keepdims=True))
    region[mesh.cells] = regions[:, None]
    reach[mesh.cells[region[mesh.cells] != regions[:, None]]] = 0
    for facets in (mesh.boundary.vertices, *mesh.borders.values()):
        reach[facets] = 0
    moves = np.random.default_rng(seed).uniform(-1, 1, mesh.points.shape) / np.sqrt(mesh.dim)
    return mesh.points + _SHAKE * reach[:, None] * moves, mesh.cells
