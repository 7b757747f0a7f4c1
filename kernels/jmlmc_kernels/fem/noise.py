"""Sparse factors H of mass matrices, so that Hz is white noise for standard normal z.

A mass matrix is a sum of small ones, and each of those gets normals of its own (Croci, Giles,
Rognes and Farrell, 2018). For two meshes the small ones belong to the overlaps of two cells.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jmlmc_kernels.bits import Stream, words
from jmlmc_kernels.fem import simplex
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import Sparse, csr, in_lanes, stored
from jmlmc_kernels.fem.supermesh import Simplices, parents, supermesh
from jmlmc_kernels.normals import to_normal


class Overlaps(NamedTuple):
    """The pairs of cells that overlap, and by what volume."""

    fine: np.ndarray
    coarse: np.ndarray
    volumes: np.ndarray


class Coupling(NamedTuple):
    """The fine noise is `fine` times the normals. The coarse noise is `coarse` times the normals,
    or if `nested` times the fine noise."""

    fine: Any
    coarse: Any
    nested: bool
    overlaps: Overlaps


def factor(space: Space) -> Any:
    """H for one space. All cells have the same mass matrix, but for their volumes."""
    local = np.sqrt(space.mesh.volumes)[:, None, None] * _root(space.mesh.dim, space.degree)
    return _assemble(local, space.cells, space.size)


def couple(fine: Space, coarse: Space) -> Coupling:
    """H for the joint mass matrix of two spaces, over the domain that their meshes share."""
    if fine.degree >= coarse.degree and (around := parents(fine.mesh, coarse.mesh)) is not None:
        # Each coarse basis function is a sum of fine ones, and so is its noise.
        cells = np.zeros(fine.size, int)
        cells[fine.cells] = around[:, None]
        nodes = np.where(fine.used[:, None], fine.nodes, coarse.mesh.low)
        places = coarse.mesh.frames.of(cells).places(nodes[:, None])[:, 0]
        restriction = (coarse.interpolation(cells, places) * fine.used[:, None]).T
        overlaps = Overlaps(np.arange(len(around)), around, fine.mesh.volumes)
        return Coupling(factor(fine), restriction, True, overlaps)
    parts = [_factors(some, fine, coarse) for some in supermesh(fine.mesh, coarse.mesh)]
    local, *rest = map(np.concatenate, zip(*parts, strict=True))
    overlaps, split = Overlaps(*rest), fine.cells.shape[1]
    return Coupling(
        _assemble(local[:, :split], fine.cells[overlaps.fine], fine.size),
        _assemble(local[:, split:], coarse.cells[overlaps.coarse], coarse.size),
        False,
        overlaps,
    )


def sampler(factors: Sequence[Any], nested: bool = False) -> Callable[[Array], list[Array]]:
    """A function from a key to the noise of one `factor`, or of the two of a `Coupling`."""
    matrices, count = stored([Sparse.of(matrix) for matrix in factors]), factors[0].shape[1]

    @in_lanes
    def multiply(matrices: list[Sparse], normals: Array) -> list[Array]:
        fine = matrices[0] @ normals
        return [fine, *(matrix @ (fine if nested else normals) for matrix in matrices[1:])]

    @jax.jit
    def draw(matrices: list[Sparse], key: Array) -> list[Array]:
        return multiply(matrices, to_normal(words(key, Stream.NORMAL, count)))

    return lambda key: draw(matrices(), key)


def _root(dim: int, degree: int) -> np.ndarray:
    return np.linalg.cholesky(simplex.products(dim, degree).sum(axis=0))


def _assemble(local: np.ndarray, nodes: np.ndarray, size: int) -> Any:
    count, _, rank = local.shape
    normals = np.arange(count * rank).reshape(count, 1, rank)
    return csr(local, nodes[..., None], normals, (size, normals.size))


def _factors(simplices: Simplices, fine: Space, coarse: Space) -> tuple[np.ndarray, ...]:
    """For each overlap: the factor of its joint mass matrix, its two cells and its volume.

    On all the simplices of one overlap, both spaces are the same polynomials. So the sum of their
    matrices has the rank of one, and the whole overlap needs only dim + 1 normals for degree 1.
    """
    dim, degree = fine.mesh.dim, max(fine.degree, coarse.degree)
    in_coarse, in_fine = np.split(simplex.nodes(dim, degree) @ simplices.corners, 2, axis=2)
    values = [simplex.basis(fine.degree, in_fine), simplex.basis(coarse.degree, in_coarse)]
    roots = _root(dim, degree).T @ np.concatenate(values, axis=2)
    new = np.diff(simplices.fine, prepend=-1) | np.diff(simplices.coarse, prepend=-1)
    (starts,) = np.nonzero(new)
    masses = np.add.reduceat((simplices.volumes[:, None, None] * roots).mT @ roots, starts)
    return (
        _pivoted_cholesky(masses, roots.shape[1]),
        simplices.fine[starts],
        simplices.coarse[starts],
        np.add.reduceat(simplices.volumes, starts),
    )


def _pivoted_cholesky(matrices: np.ndarray, rank: int) -> np.ndarray:
    """Factors with `rank` columns. On a sliver the true rank is lower still, hence the pivots."""
    each, diagonal = np.arange(len(matrices)), matrices.diagonal(axis1=1, axis2=2)
    floor = 16 * np.finfo(float).eps * diagonal.max(axis=1)
    columns = []
    for _ in range(rank):
        pivot = diagonal.argmax(axis=1)
        size = diagonal[each, pivot]
        column = matrices[each, pivot] / np.sqrt(np.where(size > floor, size, np.inf))[:, None]
        matrices -= column[:, :, None] * column[:, None]
        matrices[each, pivot] = matrices[each, :, pivot] = 0
        columns.append(column)
    return np.stack(columns, axis=2)
