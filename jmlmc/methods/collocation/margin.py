"""What the terms just outside the set would add, predicted from those inside.

Where differences decay as a product over the directions, three corners of a square give the
fourth, and two terms on a line give the rest of it. A term gets the mean of its predictions.

The same rule, on the means with their signs, tells how far the terms cancel each other.
"""

from typing import NamedTuple

import numpy as np

from jmlmc.methods.collocation import rules
from jmlmc.methods.collocation.expansion import Edges, Expansion
from jmlmc.methods.collocation.sizes import TINY, Sizes, Space, envelope, layers, runs

_SAFETY = 2.0
_SLOWEST = 0.9  # the ratio along a line that has not begun to fall
_NEGLIGIBLE = 1e-4  # of the tolerance
_LEAST_SHARE = 0.25  # of the sum of the sizes: many small terms of unknown sign may all agree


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


def _squares(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of edges from one parent, each edge with itself too."""
    starts = runs(edges.parent)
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


def _final_ratios(edges: Edges, sizes: np.ndarray) -> np.ndarray:
    """Per direction, the ratio of the sizes on its finest level to those just below them."""
    finest = np.zeros(edges.direction.max(initial=0) + 1, int)
    np.maximum.at(finest, edges.direction, edges.offset)
    last = edges.offset == finest[edges.direction]
    sums = np.full((2, len(finest), sizes.shape[1]), TINY)
    for total, terms in zip(sums, (edges.child, edges.parent), strict=True):
        np.add.at(total, edges.direction[last], sizes[terms[last]])
    return np.minimum(sums[0], sums[1]) / sums[1]


def _predictions(
    edges: Edges,
    first: np.ndarray,
    second: np.ndarray,
    left: np.ndarray,
    space: Space,
    sizes: Sizes,
) -> Sizes:
    """For pairs of edges: the child of the first, times the ratio along the second.

    `left` counts the levels that the second's direction may still take.
    """
    term, other, parent = edges.child[first], edges.child[second], edges.parent[second]
    direction, offset, line = edges.direction[second], edges.offset[second], first == second
    on_mesh = direction < len(space.base)
    ends = on_mesh & space.exact
    fastest = (on_mesh * space.fastest.take(direction, mode="clip"))[line, None]
    remaining = np.where(ends, left, np.inf)[line, None]
    crossing = (edges.parent[first] != parent)[:, None]

    def ratios(size: np.ndarray) -> np.ndarray:
        reach = envelope(size, edges)
        return np.where(crossing, reach[other], size[other]) / reach[parent]

    def extrapolated(size: np.ndarray, ratio: np.ndarray, least: np.ndarray) -> np.ndarray:
        # A line falls at its own ratio at first, and then no slower than its direction ends.
        own, final = np.maximum(ratio[line], least), _final_ratios(edges, size)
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
    own = np.maximum(sizes.mean, sizes.norm**2 / np.maximum(2 * sizes.mean, TINY))
    shares = sizes.mean[two] / np.maximum(np.maximum(own[one], own[two]), TINY)
    shares[line[at_root]] = 1
    error[at_root] = np.maximum(error[at_root], sizes.mean[one] * shares)
    return Sizes(error, norm)


def _signed(edges: Edges, first: np.ndarray, second: np.ndarray, means: np.ndarray) -> np.ndarray:
    """As `_predictions`, with signs and no caution. It is 0 where the signs tell nothing."""
    parent, line = edges.parent[second], first == second
    tells = (edges.parent[first] == parent) & ~(line & (edges.offset[second] == 1))
    ratio = means[edges.child[second]] / np.where(means[parent] != 0, means[parent], np.inf)
    along = np.clip(ratio[line], -_SLOWEST, _SLOWEST)
    ratio[line] = along / (1 - along)
    return means[edges.child[first]] * ratio * tells[:, None]


def _safety(sizes: np.ndarray, signed: np.ndarray) -> np.ndarray:
    """Per band, the error over the sum of the margin's `sizes`. What the `signed` predictions do
    not explain of each size is taken to have a random sign."""
    unexplained = np.linalg.norm(sizes - abs(signed), axis=0)
    error = _SAFETY * (abs(signed.sum(axis=0)) + unexplained)
    return np.clip(error / np.maximum(sizes.sum(axis=0), TINY), _LEAST_SHARE, _SAFETY)


def predict(expansion: Expansion, space: Space, sizes: Sizes, means: np.ndarray | None) -> Margin:
    """The margin of the set. Its terms may cancel if the signed `means` of each band are given."""
    table, edges, solves, axes = expansion.table, expansion.edges, expansion.solves, len(space.base)
    normal = solves.widest.normal
    # A term's code is a sum of random 64-bit numbers, one per step, so neighbours differ by one.
    step = np.random.default_rng(0).integers(2**64, size=axes + len(normal), dtype=np.uint64)
    codes = np.zeros(len(table.mesh), np.uint64)
    for layer in layers(edges):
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
    direction = edges.direction[second]
    top = np.where(normal, rules.last_level(True), rules.last_level(False))
    left = np.append(np.subtract(space.ceiling, space.base), top)[direction] - edges.offset[second]
    depths = np.array([sum(mesh) for mesh in expansion.meshes])[table.mesh[term]]
    blocked = ((first == second) & (left <= 0)) | ((direction < axes) & (depths >= space.deepest))
    error, norm = _predictions(edges, first, second, left, space, sizes)

    starts = runs(code)
    votes = np.diff(starts, append=len(code))[:, None]
    size, safety = np.add.reduceat(error, starts) / votes, np.array(_SAFETY)
    if means is not None:
        signed = np.clip(_signed(edges, first, second, means), -error, error)
        safety = _safety(size, np.add.reduceat(signed, starts) / votes)
    term, other, parent, direction = term[starts], other[starts], parent[starts], direction[starts]
    mesh_codes = codes[centres]
    mesh = _find(mesh_codes, mesh_codes[table.mesh[term]] + step[direction] * (direction < axes))
    cost = np.array([solves.cost(mesh) for mesh in expansion.meshes])[table.mesh] * table.nodes
    return Margin(
        term,
        direction,
        mesh,
        safety * size,
        np.maximum.reduceat(norm, starts),
        cost[term] * cost[other] / cost[parent] + (mesh < 0) * solves.setup,
        np.logical_or.reduceat(blocked, starts),
    )
