"""Rates fitted to the terms on the axes, and the a priori ranks that follow from rates."""

from collections.abc import Callable

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation import ranking
from jmlmc.methods.collocation.expansion import Expansion
from jmlmc.methods.collocation.ranking import Rank
from jmlmc.methods.collocation.terms import Term
from jmlmc.planning.index_sets import IndexSet
from jmlmc.planning.settings import Rates

_SLOWEST_DECAY = 0.1
_SLOWEST_ALPHA = 0.5
_NEGLIGIBLE = 1e-3  # of the tolerance


def line(expansion: Expansion, axis: int) -> list[Index]:
    """The meshes beyond the coarsest along an axis."""
    term, meshes = Term(expansion.base), []
    while (term := term.child(axis)) in expansion.numbers:
        meshes.append(term.mesh)
    return meshes


def along_axes(expansion: Expansion, size: Callable[[Index], float]) -> np.ndarray:
    """Per mesh axis, the rise in log₂ per level of the last few sizes that are not zero, or 0."""
    slopes = np.zeros(len(expansion.base))
    for axis in range(len(slopes)):
        sizes = np.array([size(mesh) for mesh in line(expansion, axis)])
        if len(levels := np.flatnonzero(sizes)[-4:]) > 1:
            slopes[axis] = np.polyfit(levels, np.log2(sizes[levels]), 1)[0]
    return slopes


def _decay(expansion: Expansion, sizes: np.ndarray, root: float, inputs: int) -> np.ndarray:
    """From each input's largest term on its finest level, as root × exp(-decay × 2^level)."""
    edges, axes = expansion.edges, len(expansion.base)
    finest, largest = np.ones(axes + inputs, int), np.full(axes + inputs, _NEGLIGIBLE)
    np.maximum.at(finest, edges.direction, edges.offset)
    last = edges.offset == finest[edges.direction]
    np.maximum.at(largest, edges.direction[last], sizes[edges.child[last]])
    return np.maximum(np.log(root / largest) / 2**finest, _SLOWEST_DECAY)[axes:]


def fitted_rank(
    expansion: Expansion,
    sizes: np.ndarray,
    root: float,
    given: Rates,
    decay: np.ndarray | None,
    inputs: int,
) -> Rank:
    """The quasi-optimal order over the leading `inputs`. Rates that are not given are fitted to
    the `sizes` of the terms and of the `root`, in units of the tolerance."""
    alpha, gamma = given.alpha, given.gamma
    if alpha is None:
        largest = np.zeros(len(expansion.meshes))
        np.maximum.at(largest, expansion.table.mesh, sizes)
        alpha = -along_axes(expansion, lambda mesh: largest[expansion.meshes[mesh]])
        alpha = np.maximum(alpha, _SLOWEST_ALPHA)
    if gamma is None:
        gamma = np.maximum(along_axes(expansion, expansion.solves.cost), 0)
    if decay is None:
        decay = _decay(expansion, sizes, root, inputs)
    return ranking.quasi_optimal(alpha + gamma, extended(decay, inputs))


def extended(values: np.ndarray, n: int) -> np.ndarray:
    """The first `n` values, with the last one repeated as needed."""
    return values.take(np.arange(n), mode="clip")


def family_rank(family: IndexSet, skipped: int, directions: int) -> Rank:
    """A family's order over some `directions` after the first `skipped`."""
    weights = extended(np.array(family.weights or [1.0]), skipped + directions)
    return type(family)(weights[skipped:].tolist()).rank
