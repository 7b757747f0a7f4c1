"""How much each term of the set matters, in units of the tolerance."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation.expansion import Edges, Expansion

_MOST_BANDS = 16
_DISTRUST = 0.25  # of a mean that is much smaller than its term's norm suggests
TINY = 1e-300


@dataclass(frozen=True)
class Space:
    """The meshes of a run. `ceiling` is the finest allowed, and `exact` says that it is the truth.

    No mesh's levels sum to more than `deepest`. `fastest` is, per axis, the least ratio of two
    differences that is believed.
    """

    base: Index
    ceiling: Index
    exact: bool
    deepest: float
    fastest: np.ndarray


class Bands:
    """Components in `unit`s of their tolerance. Many are planned for in groups, by the largest."""

    def __init__(self, unit: np.ndarray) -> None:
        self.unit, bands = unit, min(len(unit), _MOST_BANDS)
        self.are_groups = bands < len(unit)
        self._band = np.arange(len(unit)) * bands // len(unit)
        self._starts = np.searchsorted(self._band, np.arange(bands))

    def reduce(self, sizes: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(sizes / self.unit, self._starts, axis=-1)

    def expand(self, sizes: np.ndarray) -> np.ndarray:
        return sizes[..., self._band] * self.unit


class Sizes(NamedTuple):
    """Per term and band: how much it matters to the mean, and to the interpolant."""

    mean: np.ndarray
    norm: np.ndarray


def runs(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys starts."""
    return np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])


def layers(edges: Edges) -> list[slice]:
    return [slice(a, b) for a, b in pairwise([*runs(edges.depth), len(edges.depth)])]


def envelope(sizes: np.ndarray, edges: Edges) -> np.ndarray:
    """The largest of each term and those behind it. Ratios are taken to this, never to a zero."""
    sizes = sizes.copy()
    for layer in reversed(layers(edges)):
        starts = runs(edges.parent[layer])
        parents = edges.parent[layer][starts]
        largest = np.maximum.reduceat(sizes[edges.child[layer]], starts)
        sizes[parents] = np.maximum(sizes[parents], largest)
    return np.maximum(sizes, TINY)


def measure(
    expansion: Expansion,
    space: Space,
    bands: Bands,
    noise: np.ndarray,
    tails: np.ndarray,
    rough: bool,
) -> Sizes:
    """The sizes of the terms, with those that may be small by chance raised.

    `noise` is the rounding of one solve. `tails` is, per mesh, what unopened inputs add.
    """
    table, edges, centres = expansion.table, expansion.edges, expansion.centres
    floor = 2 * table.gain[:, None] * noise
    moved = np.bincount(edges.child, edges.direction >= len(space.base), len(floor))
    mean = np.where(abs(table.mean) > floor, abs(table.mean), 0)
    norm = np.where(table.norm > floor * 2.0 ** (1 + moved[:, None]), table.norm, 0)
    mean[centres] += tails
    mean, norm = bands.reduce(mean), bands.reduce(norm)
    norm[centres] = np.maximum(norm[centres], mean[centres])
    mean[0] = norm[0] = 0  # a constant says nothing of the differences

    # An odd term has no mean, but its square turns up in the means of its neighbours.
    reach = envelope(norm, edges)
    mean = np.maximum(mean, _DISTRUST / 2 * norm**2 / reach[0])
    mean[0], norm[0] = mean.max(axis=0), norm.max(axis=0)

    # One small difference is never trusted: it keeps a share of the one before it.
    on_mesh, centred = edges.direction < len(space.base), moved[edges.child] == 0
    kept = (edges.offset > 1) | centred
    parent, child, on_mesh = edges.parent[kept], edges.child[kept], on_mesh[kept, None]
    share = space.fastest.take(edges.direction[kept], mode="clip")[:, None] * on_mesh
    share = share * (centred[kept, None] | (norm[child] > 0))
    decay = (1.0 if rough else _DISTRUST) * norm[child] / reach[parent]
    np.maximum.at(mean, child, mean[parent] * np.where(on_mesh, share, decay))
    np.maximum.at(norm, child, norm[parent] * share)
    return Sizes(mean, norm)
