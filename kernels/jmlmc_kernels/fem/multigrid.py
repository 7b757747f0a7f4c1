"""A W-cycle of smoothed aggregation.

The aggregates and the interpolation are made once on the host, from typical weights. Each sample
then gets its own Galerkin matrices, whose weights are a linear map of those on the level above.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.fem import laplacian
from jmlmc_kernels.fem.laplacian import Laplacian
from jmlmc_kernels.fem.sparse import Sparse, apart, csr
from jmlmc_kernels.fem.triangulation import distinct
from jmlmc_kernels.poisson.multigrid import invert

# By dimension. Up to here Jacobi alone is about as fast, and compiles in a third of the time.
JACOBI_UNKNOWNS = {1: 40, 2: 1200, 3: 5000}
# The last level is inverted: for each sample on the device, or for all of them on the host.
_DENSE_UNKNOWNS, _FIXED_DENSE_UNKNOWNS = 32, 1000
_STRONG = 0.25  # of a node's heaviest link
_SMOOTHING = 0.8
_RELAXATION = 1.7  # over the rows' norms. Anything below 2 converges, whatever the matrix.
_BOOST = 1.3  # of a coarse cycle, which never overshoots. Likewise.


class Level(NamedTuple):
    """The `slots` of a Laplacian, the nodes that are not held at zero, and the way down."""

    pattern: Sparse
    free: Any
    descent: "Descent | None"


class Descent(NamedTuple):
    prolong: Sparse
    restrict: Sparse
    galerkin: Sparse
    below: Any  # a Level, or the slots of the last one as a dense matrix


class Stage(NamedTuple):
    """A level with its weights filled in, in float32 and with a last axis of lanes."""

    matrix: Laplacian
    steps: Any
    # Prolongation, restriction, and the next stage or the last one's inverse.
    descent: tuple[Sparse, Sparse, Any] | None


def coarsen(links: np.ndarray, weights: np.ndarray, free: np.ndarray, least: int = 0) -> Level:
    """The levels for matrices like the given one, if it has more than `least` unknowns."""
    level = Level(Sparse.of(laplacian.slots(links, len(free))), free, None)
    if free.sum() <= least or not (prolong := _prolongation(links, weights, free)).nnz:
        return level
    links, galerkin = _galerkin(laplacian.differences(links, len(free)) @ prolong)
    if (size := prolong.shape[1]) <= _DENSE_UNKNOWNS:
        below = laplacian.slots(links, size).toarray()
    else:
        below = coarsen(links, galerkin @ weights, np.ones(size, bool))
    return level._replace(
        descent=Descent(_narrow(prolong), _narrow(prolong.T), _narrow(galerkin), below)
    )


def prepare(level: Level, weights: Array) -> Stage:
    """The stages for some samples' weights."""
    matrix = Laplacian.of(level.pattern, weights)
    steps = _RELAXATION / jnp.where(level.free[:, None], matrix.row_norms(), jnp.inf)
    if level.descent is None:
        return Stage(matrix, steps, None)
    prolong, restrict, galerkin, below = level.descent
    below = (prepare if isinstance(below, Level) else _inverse)(below, galerkin @ weights)
    return Stage(matrix, steps, (prolong, restrict, below))


def prepare_fixed(links: np.ndarray, weights: np.ndarray, free: np.ndarray) -> Stage:
    """The stages for weights that all samples share, made on the host: half as much to compile."""
    norms = abs(laplacian.matrix(links, weights)).sum(axis=1)
    steps = _RELAXATION / np.where(free, norms, np.inf)[:, None]
    stage = Stage(
        Laplacian.fixed(links, weights.astype(np.float32)), steps.astype(np.float32), None
    )
    if not (prolong := _prolongation(links, weights, free)).nnz:
        return stage
    links, galerkin = _galerkin(laplacian.differences(links, len(free)) @ prolong)
    below: Any
    if (size := prolong.shape[1]) <= _FIXED_DENSE_UNKNOWNS:
        below = np.float32(np.linalg.inv(laplacian.matrix(links, galerkin @ weights).toarray()))
    else:
        below = prepare_fixed(links, galerkin @ weights, np.ones(size, bool))
    return stage._replace(descent=(_narrow(prolong), _narrow(prolong.T), below))


def _narrow(matrix: Any) -> Sparse:
    return Sparse.of(matrix.astype(np.float32))


def _prolongation(links: np.ndarray, weights: np.ndarray, free: np.ndarray) -> Any:
    try:
        from pyamg.aggregation import standard_aggregation
    except ImportError as error:
        raise ImportError(
            'Solving on a mesh of this size needs PyAMG: pip install "jmlmc[meshes]".'
        ) from error

    size, (across, row_sums) = len(free), np.split(weights, [len(links)])
    heaviest = np.zeros(size)
    np.maximum.at(heaviest, links, across[:, None])
    strong = across > _STRONG * heaviest[links].min(axis=1)
    graph = laplacian.slots(links[strong & free[links].all(axis=1)], size)
    aggregates = standard_aggregation(graph)[0].astype(float)
    # Smoothing along the strong links alone keeps the coarse matrices sparse on stretched cells.
    filtered = laplacian.matrix(links, np.r_[across * strong, np.maximum(row_sums, 0)])
    steps = _SMOOTHING * free / np.maximum(filtered.diagonal(), np.finfo(float).tiny)
    return (aggregates - (filtered @ aggregates) * steps[:, None]).tocsr()


def _galerkin(across: Any) -> tuple[np.ndarray, Any]:
    """The links of Dᵀ diag(w) D for D = `across`, and the map from w to its weights."""
    across.sort_indices()
    count, size = across.shape
    rows = np.repeat(np.arange(count), np.diff(across.indptr))
    # Each pair of entries in one row makes a link.
    later = across.indptr[rows + 1] - np.arange(across.nnz) - 1
    first = np.repeat(np.arange(across.nnz), later)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    links, numbers = distinct(np.stack([across.indices[first], across.indices[second]], axis=1))
    sums = across.sum(axis=1)
    sums[abs(sums) < 1e-12] = 0  # what rounding has left where a constant is interpolated exactly
    shape = (len(links) + size, count)
    linking = csr(-across.data[first] * across.data[second], numbers, rows[first], shape)
    return links, linking + csr(across.data * sums[rows], len(links) + across.indices, rows, shape)


def w_cycle(stage: Stage, load: Array) -> Array:
    """Roughly the solution for `load` on the free nodes."""
    matrix, steps, descent = stage
    if descent is None:
        return steps * load
    (prolong, restrict, below), first = descent, steps * load
    coarse = _descend(below, restrict @ apart(lambda: load - matrix.times(first)))
    second = apart(lambda: first + prolong @ coarse)
    return apart(lambda: second + steps * (load - matrix.times(second)))


def _descend(below: Any, load: Array) -> Array:
    if not isinstance(below, Stage):
        if below.ndim == 2:
            return matmul(below, load)
        return apart(lambda: (below * load).sum(axis=1))

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change = _BOOST * w_cycle(below, state[1])
        return state[0] + change, state[1] - below.matrix.times(change)

    # With a single visit to each coarse level, the iterations would grow with their number.
    return jax.lax.fori_loop(0, 2, improve, (jnp.zeros_like(load), load))[0]


def _inverse(slots: Any, weights: Array) -> Array:
    links = laplacian.fill(slots, weights)
    diagonal = links.sum(axis=1) + weights[-len(slots) :]
    matrix = jnp.eye(len(slots), dtype=links.dtype)[..., None] * diagonal - links
    return jax.vmap(invert, -1, -1)(matrix, diagonal)
