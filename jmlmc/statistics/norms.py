"""Norms of fields, as weighted sums of squares over nodes and over the edges between them.

A Gaussian error whose squared norm has mean σ² exceeds z σ no more often than one normal number
exceeds z, for z above 1.24 (Székely and Bakirov). So the planner treats a field as one component.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jmlmc import _checks
from jmlmc._layout import Layout
from jmlmc._moments import Moments, Replicates

_NAMES = {"l2": "L2", "h1": "H1", "euclidean": "euclidean"}
_ROUNDING = 1e-6  # of a matrix that was assembled in float32


class Norm(NamedTuple):
    """For a flat value v, the terms are v itself and then v[edges[1]] - v[edges[0]]. The square of
    the norm of array `a` is the sum of the `weights` times the squares of the terms it `owns`."""

    name: str
    edges: np.ndarray
    weights: np.ndarray
    owns: np.ndarray

    def square(self, squares: np.ndarray) -> np.ndarray:
        return np.maximum(np.bincount(self.owns, self.weights * squares), 0)

    def terms(self, value: np.ndarray) -> np.ndarray:
        return np.concatenate([value, value[self.edges[1]] - value[self.edges[0]]])

    def of(self, value: np.ndarray) -> np.ndarray:
        """The norm of each array of a flat value."""
        return np.sqrt(self.square(self.terms(value) ** 2))

    def moments(self, parts: Sequence[Moments]) -> Moments:
        """Moments for the planner, from those of the terms. The mean is the norm of the true mean,
        which that of a noisy one overstates."""
        n, mean, m2, _, m4, replicates, _ = Moments.join(parts)
        total = self.square(m2)
        noise, deviations = total / (n * max(n - 1, 1)), None
        if replicates is not None:
            centred = replicates.sums - replicates.n[:, None] * mean
            sizes = np.sqrt([self.square(row**2) for row in centred])
            deviations = sizes * (-1.0) ** np.arange(len(sizes))[:, None]
            deviations -= deviations.mean(axis=0)
            noise = (sizes**2).sum(axis=0) / (n * n) if n > len(sizes) else noise
        size = np.sqrt(np.maximum(self.square(mean**2) - noise, 0))
        if replicates is not None:
            replicates = Replicates(replicates.n, deviations + replicates.n[:, None] * size)
        return Moments(n, size, total, 0 * total, self.square(np.sqrt(m4)) ** 2, replicates)


_Part = tuple[np.ndarray, np.ndarray, np.ndarray]
"""One array's node weights, edges and edge weights."""

_NO_EDGES = np.zeros((2, 0), int), np.zeros(0)


def _on_grid(name: str, shape: tuple[int, ...], extent: Sequence[float] | None) -> _Part:
    """The trapezoid rule for the squares of the values and, in H1, of their differences."""
    if not shape or name == "euclidean":
        return np.ones(math.prod(shape)), *_NO_EDGES
    extent = (1.0,) * len(shape) if extent is None else extent
    if len(shape) != len(extent) or min(shape) < 2:
        raise ValueError(
            f"norm={name!r} needs values on the nodes of a grid in {len(extent)} dimensions, such"
            f" as u.on_grid(32), but the value has an array of shape {shape}. Use"
            ' norm="euclidean".'
        )
    spacings = [side / (n - 1) for side, n in zip(extent, shape, strict=True)]
    lines = [h * np.r_[0.5, np.ones(n - 2), 0.5] for h, n in zip(spacings, shape, strict=True)]
    nodes, numbers = reduce(np.multiply.outer, lines).ravel(), np.arange(math.prod(shape))
    if name == "L2":
        return nodes, *_NO_EDGES
    edges, weights = [], []
    for axis, (h, n) in enumerate(zip(spacings, shape, strict=True)):
        edges.append([np.delete(numbers.reshape(shape), end, axis).ravel() for end in (-1, 0)])
        along = [*lines[:axis], np.full(n - 1, 1 / h), *lines[axis + 1 :]]
        weights.append(reduce(np.multiply.outer, along).ravel())
    return nodes, np.hstack(edges), np.concatenate(weights)


def _seems_definite(matrix: Any) -> bool:
    """Whether Lanczos's method finds no negative eigenvalue of a symmetric sparse matrix. A
    factorisation would be sure, but takes far longer than a run on a large mesh."""
    from scipy import sparse
    from scipy.sparse.linalg import eigsh

    if not ((diagonal := matrix.diagonal()) > 0).all():
        return False
    scale = sparse.diags_array(diagonal**-0.5)
    scaled = scale @ matrix @ scale
    if (bound := abs(scaled).sum(axis=1).max()) <= 2 + _ROUNDING:  # by Gershgorin's circles
        return True
    start = np.random.default_rng(0).normal(size=len(diagonal))
    mirrored = bound * sparse.eye_array(len(diagonal)) - scaled
    (top,), _ = eigsh(mirrored, 1, which="LA", v0=start, tol=1e-3)
    return bool(top <= bound * (1 + _ROUNDING))


def _of_matrix(given: Any, size: int) -> _Part:
    """vᵀMv = Σ (row sums) v² - Σ M[i, j] (v[i] - v[j])² over i < j."""
    from scipy import sparse

    matrix = given if sparse.issparse(given) else _checks.floats("norm", given)
    if matrix.shape == (size, size):
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        symmetric = abs(matrix - matrix.T).max() <= _ROUNDING * abs(matrix).max()
        if symmetric and np.isfinite(matrix.data).all() and _seems_definite(matrix):
            upper = sparse.triu(matrix, 1, format="coo")
            return matrix.sum(axis=1), np.array(upper.coords), -upper.data
    raise ValueError(
        f'norm must be "L2", "H1", "euclidean", or a symmetric positive definite matrix with a row'
        f" for each of the {size} numbers in the value, such as a mass matrix."
    )


def parse(norm: Any, layout: Layout, extent: Sequence[float] | None) -> Norm:
    """The `norm=` keyword, for a value with this `layout`."""
    if isinstance(norm, str):
        name = _checks.choice("norm", _NAMES.get(norm.lower(), norm), _NAMES.values())
        parts = [_on_grid(name, shape, extent) for shape in layout.shapes]
    else:
        name, parts = "matrix", [_of_matrix(norm, size) for size in layout.sizes]
    nodes, edges, weights = zip(*parts, strict=True)
    starts, arrays = np.cumsum([0, *layout.sizes[:-1]]), np.arange(len(parts))
    return Norm(
        name,
        np.hstack([own + start for own, start in zip(edges, starts, strict=True)]),
        np.concatenate([*nodes, *weights]),
        np.r_[np.repeat(arrays, layout.sizes), np.repeat(arrays, list(map(len, weights)))],
    )
