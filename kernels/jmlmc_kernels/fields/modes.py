"""The leading eigenfunctions of a covariance on a box, by Galerkin's method.

The truncated field is then an orthogonal projection of the true one, so the variance that it
captures is known exactly and not merely estimated.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmlmc_kernels.fields.cosines import Projection
from jmlmc_kernels.fields.covariance import Covariance

# Orders of the dense eigenproblems: a few milliseconds, and a few seconds.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 400, 3000
_LARGEST_PRODUCT = 2**22


class Block(NamedTuple):
    """Inputs `terms` give the flattened coefficients at `places`: `matrix @ y`, or `matrix * y`."""

    terms: np.ndarray
    places: np.ndarray
    matrix: np.ndarray


class Modes(NamedTuple):
    """A field as coefficients on a tensor-product basis, linear in standard normal inputs."""

    variances: np.ndarray
    """Of each term, averaged over the box, in decreasing order."""
    waves: np.ndarray
    """Shape (terms, dim): how many half waves each term has along each axis."""
    blocks: list[Block]
    rotations: list[np.ndarray]
    """For each axis, the basis functions as columns of cosine coefficients."""
    totals: np.ndarray
    """The variance of each coefficient before truncation."""


def leading_modes(
    covariance: Covariance, extent: Sequence[float], captured: float, terms: int | None
) -> Modes:
    """`terms` modes or, without that, the fewest with the share `captured` of the variance."""
    if len(extent) > 1 and covariance.is_product(len(extent)):
        return _product_modes(covariance, extent, captured, terms)
    projection = _large_enough(covariance, extent, captured, terms)
    solved = block_eigenpairs(projection)
    variances = np.concatenate([values for _, values, _ in solved])
    kept = _largest(variances, captured * covariance.std**2, terms)
    owner = np.concatenate([np.full(len(values), b) for b, (_, values, _) in enumerate(solved)])
    column = np.concatenate([np.arange(len(values)) for _, values, _ in solved])

    blocks, waves = [], np.zeros((len(kept), len(extent)))
    for b, (places, _, vectors) in enumerate(solved):
        own = np.flatnonzero(owner[kept] == b)
        vectors = vectors[:, column[kept[own]]]
        waves[own] = (vectors**2).T @ np.transpose(np.unravel_index(places, projection.sizes))
        blocks.append(Block(own, places, vectors * np.sqrt(variances[kept[own]])))
    rotations = [np.eye(size) for size in projection.sizes]
    return Modes(variances[kept], waves, blocks, rotations, projection.variances())


def block_eigenpairs(projection: Projection) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each block: its places, its eigenvalues in increasing order, and its eigenvectors."""
    return [(places, *_eigenpairs(matrix)) for places, matrix in projection.blocks()]


def product_lines(
    covariance: Covariance, extent: Sequence[float]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis of a product, the variances and cosine coefficients of its factor's modes."""
    return [
        _line_modes(Covariance(covariance.smoothness, (length,), 1.0, covariance.norm), side)
        for length, side in zip(covariance.lengths(len(extent)), extent, strict=True)
    ]


def _large_enough(
    covariance: Covariance, extent: Sequence[float], captured: float, terms: int | None
) -> Projection:
    proportions = 1 + np.divide(extent, covariance.lengths(len(extent)))
    proportions /= math.prod(proportions) ** (1 / len(extent))
    for order in np.geomspace(_SMALLEST_BLOCK, _LARGEST_BLOCK, 8):
        sizes = 2 * np.maximum(np.round(proportions * order ** (1 / len(extent))), 2).astype(int)
        if terms is not None and math.prod(sizes) < 1.5 * terms:
            continue
        projection = Projection(covariance, extent, sizes)
        # The basis must hold more than is asked, or the last modes are merely its last cosines.
        missing = 1 - projection.variances().sum() / covariance.std**2
        if terms is not None or missing <= 0.8 * (1 - captured):
            return projection
    raise _too_many(captured, terms)


def _product_modes(
    covariance: Covariance, extent: Sequence[float], captured: float, terms: int | None
) -> Modes:
    """The modes of a product are products of modes, so far more of them are within reach."""
    dim, lines = len(extent), product_lines(covariance, extent)
    largest = min(len(lines[0][0]), int(_LARGEST_PRODUCT ** (1 / dim)))
    for size in [*(2**k for k in range(3, largest.bit_length())), largest]:
        totals = covariance.std**2 * functools.reduce(
            np.multiply.outer, [v[:size] for v, _ in lines]
        )
        if totals.size < terms if terms else totals.sum() < captured * covariance.std**2:
            continue
        kept = _largest(totals.ravel(), captured * covariance.std**2, terms)
        waves = np.transpose(np.unravel_index(kept, totals.shape))
        if size == largest or waves.max() < size - 1:  # then no larger term lies outside
            variances = totals.ravel()[kept]
            block = Block(np.arange(len(kept)), kept, np.sqrt(variances))
            return Modes(variances, waves, [block], [v[:, :size] for _, v in lines], totals)
    raise _too_many(captured, terms)


@functools.lru_cache(maxsize=4)
def _line_modes(covariance: Covariance, side: float) -> tuple[np.ndarray, np.ndarray]:
    size = 2 * _SMALLEST_BLOCK
    variances, vectors = np.zeros(size), np.zeros((size, size))
    for places, matrix in Projection(covariance, [side], [size]).blocks():
        variances[places], vectors[np.ix_(places, places)] = _eigenpairs(matrix)
    order = np.argsort(-variances, kind="stable")
    return variances[order], vectors[:, order]


def _eigenpairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    # Fixed signs make a key mean the same field whichever library found the vectors.
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return np.maximum(values, 0), vectors * signs


def _largest(variances: np.ndarray, total: float, terms: int | None) -> np.ndarray:
    # Rounded, so that symmetric terms are ordered by their place and not by rounding error.
    order = np.argsort(-variances.astype(np.float32), kind="stable")
    return order[: terms or np.searchsorted(np.cumsum(variances[order]), total) + 1]


def _too_many(captured: float, terms: int | None) -> ValueError:
    asked = f"terms={terms} is" if terms else f"captured={captured} needs"
    return ValueError(
        f"{asked} more terms than can be computed for this covariance. Ask for less, or use"
        " CirculantEmbedding, which suits rough fields and short correlation lengths."
    )
