"""What the terms just outside the set would add, predicted from those inside.

Where differences decay as a product over the directions, three corners of a square give the
fourth, and two terms on a line give the rest of it. A term gets the mean of its predictions.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc.collocation import rules
from jmlmc.collocation.expansion import Edges, Expansion

_SAFETY = 2.0
_SLOWEST = 0.9  # the ratio along a line that has not begun to fall
_MOST_BANDS = 16
_DISTRUST = 0.25  # of a mean that is much smaller than its term's norm suggests
_NEGLIGIBLE = 1e-4  # of the tolerance
_TINY = 1e-300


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


class Margin(NamedTuple):
    """Terms outside the set: each is the `child` of a term inside along a `direction`.

    `mesh` is its mesh's number, or -1 for a new one. `error` and `norm` are per band, and count
    what lies beyond it on its line. A `blocked` term is past a limit on the levels.
    """

    term: np.ndarray
    direction: np.ndarray
    mesh: np.ndarray
    error: np.ndarray
    norm: np.ndarray
    cost: np.ndarray
    blocked: np.ndarray


def _runs(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys starts."""
    return np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])


def _layers(edges: Edges) -> list[slice]:
    return [slice(a, b) for a, b in pairwise([*_runs(edges.depth), len(edges.depth)])]


def _envelope(sizes: np.ndarray, edges: Edges) -> np.ndarray:
    """The largest of each term and those behind it. Ratios are taken to this, never to a zero."""
    sizes = sizes.copy()
    for layer in reversed(_layers(edges)):
        starts = _runs(edges.parent[layer])
        parents = edges.parent[layer][starts]
        largest = np.maximum.reduceat(sizes[edges.child[layer]], starts)
        sizes[parents] = np.maximum(sizes[parents], largest)
    return np.maximum(sizes, _TINY)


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
    reach = _envelope(norm, edges)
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


def _squares(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of edges from one parent, each edge with itself too."""
    starts = _runs(edges.parent)
    lengths = np.diff(starts, append=len(edges.parent))
    partners = np.arange(len(edges.parent)) - starts.repeat(lengths) + 1
    first = np.arange(len(partners)).repeat(partners)
    return first, first - np.arange(len(first)) + (np.cumsum(partners) - partners).repeat(partners)


def _crossings(
    edges: Edges, sizes: np.ndarray, ordinary: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of an edge to a term that dwarfs a parent, and an edge from the root in a direction
    that is new to it. Such a term's neighbours may all vanish, so no square would lead on.

    Along an `ordinary` edge, that is no surprise.
    """
    large = sizes[edges.child] > np.maximum(64 * sizes[edges.parent], _NEGLIGIBLE)
    outgrown = np.bincount(edges.child, large.any(axis=1) & ~ordinary, len(sizes)) > 0
    own = np.flatnonzero(outgrown[edges.child])
    one_each = own[np.unique(edges.child[own], return_index=True)[1]]
    first, second = (a.ravel() for a in np.meshgrid(one_each, np.flatnonzero(edges.parent == 0)))
    taken = edges.direction[own] * len(sizes) + edges.child[own]
    new = ~np.isin(edges.direction[second] * len(sizes) + edges.child[first], taken)
    return first[new], second[new]


def _find(known: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The position of each code among the `known`, or -1."""
    order = np.argsort(known)
    found = order.take(np.searchsorted(known[order], codes), mode="clip")
    return np.where(known[found] == codes, found, -1)


def _final_ratios(edges: Edges, sizes: np.ndarray, directions: int) -> np.ndarray:
    """Per direction, the ratio of the sizes on its finest level to those just below them."""
    finest = np.zeros(directions, int)
    np.maximum.at(finest, edges.direction, edges.offset)
    last = edges.offset == finest[edges.direction]
    sums = np.full((2, directions, sizes.shape[1]), _TINY)
    for total, terms in zip(sums, (edges.child, edges.parent), strict=True):
        np.add.at(total, edges.direction[last], sizes[terms[last]])
    return np.minimum(sums[0], sums[1]) / sums[1]


def predict(expansion: Expansion, space: Space, sizes: Sizes) -> Margin:
    """The margin of the set."""
    table, edges, solves, axes = expansion.table, expansion.edges, expansion.solves, len(space.base)
    normal = solves.widest.normal
    # A term's code is a sum of random 64-bit numbers, one per step, so neighbours differ by one.
    step = np.random.default_rng(0).integers(2**64, size=axes + len(normal), dtype=np.uint64)
    codes = np.zeros(len(table.mesh), np.uint64)
    for layer in _layers(edges):
        codes[edges.child[layer]] = codes[edges.parent[layer]] + step[edges.direction[layer]]
    centres = expansion.centres  # where the mesh error often vanishes
    ordinary = (edges.direction >= axes) & np.isin(edges.parent, centres)
    pairs = _squares(edges), _crossings(edges, sizes.norm, ordinary)
    first, second = map(np.concatenate, zip(*pairs, strict=True))
    code = codes[edges.child[first]] + step[edges.direction[second]]
    order = np.argsort(code)
    order = order[_find(codes, code[order]) < 0]
    first, second, code = first[order], second[order], code[order]

    term, other, parent = edges.child[first], edges.child[second], edges.parent[second]
    direction, offset, line = edges.direction[second], edges.offset[second], first == second
    on_mesh = direction < axes
    top = np.where(normal, rules.last_level(True), rules.last_level(False))
    left = np.append(np.subtract(space.ceiling, space.base), top)[direction] - offset
    ends = on_mesh & space.exact
    depths = np.array([sum(mesh) for mesh in expansion.meshes])[table.mesh[term]]
    blocked = (line & (left <= 0)) | (on_mesh & (depths >= space.deepest))

    fastest = (on_mesh * space.fastest.take(direction, mode="clip"))[line, None]
    remaining = np.where(ends, left, np.inf)[line, None]

    crossing = (edges.parent[first] != parent)[:, None]

    def ratios(size: np.ndarray) -> np.ndarray:
        reach = _envelope(size, edges)
        return np.where(crossing, reach[other], size[other]) / reach[parent]

    def extrapolated(size: np.ndarray, ratio: np.ndarray, least: np.ndarray) -> np.ndarray:
        # A line falls at its own ratio at first, and then no slower than its direction ends.
        own, final = np.maximum(ratio[line], least), _final_ratios(edges, size, len(step))
        later = np.clip(np.minimum(own, final[direction[line]]), least, _SLOWEST)
        ratio[line] = own * (1 - later**remaining) / (1 - later)
        return size[term] * ratio

    # Norms have no cancellation, so no mean is taken to fall faster than they do.
    of_means, of_norms = ratios(sizes.mean), ratios(sizes.norm)
    least = np.maximum(fastest, (~on_mesh & (offset > 1))[line, None] * of_norms[line])
    error = extrapolated(sizes.mean, of_means, least)
    norm = extrapolated(sizes.norm, of_norms, fastest)
    # An input may be weak and yet far from linear. So at the root, a term is also measured against
    # the function that it alone would come from: c exp(by) has norm² = 2 c mean.
    at_root = np.flatnonzero((edges.parent[first] == 0) & ~(line & ends))
    one, two = term[at_root], other[at_root]
    own = np.maximum(sizes.mean, sizes.norm**2 / np.maximum(2 * sizes.mean, _TINY))
    shares = sizes.mean[two] / np.maximum(np.maximum(own[one], own[two]), _TINY)
    shares[line[at_root]] = 1
    error[at_root] = np.maximum(error[at_root], sizes.mean[one] * shares)

    starts = _runs(code)
    votes = np.diff(starts, append=len(code))[:, None]
    term, other, parent, direction = term[starts], other[starts], parent[starts], direction[starts]
    mesh_codes = codes[centres]
    mesh = _find(mesh_codes, mesh_codes[table.mesh[term]] + step[direction] * (direction < axes))
    cost = np.array([solves.cost(mesh) for mesh in expansion.meshes])[table.mesh] * table.nodes
    return Margin(
        term,
        direction,
        mesh,
        _SAFETY * np.add.reduceat(error, starts) / votes,
        np.maximum.reduceat(norm, starts),
        cost[term] * cost[other] / cost[parent] + (mesh < 0) * solves.model.setup,
        np.logical_or.reduceat(blocked, starts),
    )
