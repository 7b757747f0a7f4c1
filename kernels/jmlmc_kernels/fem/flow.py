"""A flow that balances in every cell of a mesh, and particles in it.

−a∇u jumps between cells, so a particle that followed it could be pushed into a facet from both
sides. Each facet therefore gets one flux, a mean of its two cells'. A second solve, on the graph of
the cells, then finds the least change after which every cell balances (Sun and Wheeler, 2006, with
the harmonic weights of Odsæter, Wheeler, Kvamsdal and Larson, 2017).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels import particles
from jmlmc_kernels.fem import linear, simplex
from jmlmc_kernels.fem.direct import Band
from jmlmc_kernels.fem.multigrid import JACOBI_UNKNOWNS, Level, coarsen
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import csr, stored, take
from jmlmc_kernels.particles import Fate


class Data(NamedTuple):
    """Of one sample, each shaped (cells, places)."""

    coefficient: Array
    reaction: Array
    source: Array


class _Tables(NamedTuple):
    """A side is a cell's facet. Those of a cell go by the rising number of the vertex they face.
    The facets are numbered with the inner ones first, and then those of the mesh's `boundary`."""

    level: Level
    slopes: Any  # from u on a cell's nodes to the outflow through each side, where a = 1
    reach: Any  # from the cell's centre to each side, as a conductance where a = 1
    pairs: Any  # the two sides of each inner facet
    outer: Any  # the side of each other facet
    held: Any  # which of those have u given
    open: Any  # and which have a link in the second solve
    facets: Any  # of each side
    signs: Any  # 1 where a side's outflow is its facet's flux, and −1 where it is the opposite
    neighbours: Any  # the cell behind each side, or −1
    vertices: Any  # that each side faces


class Balance:
    """What all samples on one space share. `held` flags the boundary facets on which u is given."""

    def __init__(self, space: Space, held: np.ndarray) -> None:
        from scipy.sparse.csgraph import connected_components, shortest_path

        mesh, self.space = space.mesh, space
        (size, corners), order = mesh.cells.shape, np.argsort(mesh.cells, axis=1)
        numbers = mesh.facet_numbers.ravel()
        is_outer = np.bincount(numbers)[numbers] == 1
        (outer,), (inner,) = np.nonzero(is_outer), np.nonzero(~is_outer)
        pairs = inner[np.argsort(numbers[inner], kind="stable")].reshape(-1, 2)
        facets, neighbours = np.empty_like(numbers), np.full_like(numbers, -1)
        signs = np.ones(len(numbers))
        facets[pairs.T], facets[outer] = np.arange(len(pairs)), len(pairs) + np.arange(len(outer))
        signs[pairs[:, 1]], neighbours[pairs] = -1, (links := pairs // corners)[:, ::-1]

        gradients, middles = mesh.frames.gradients, (1 - np.eye(corners)) / mesh.dim
        areas = mesh.dim * mesh.volumes[:, None, None] * gradients  # times the inward normals
        slopes = np.einsum(
            "kvj,cvx,ckx->ckj", simplex.slopes(space.degree, middles), gradients, areas
        )
        slopes = np.take_along_axis(slopes, order[..., None], axis=1)
        reach = np.take_along_axis(corners * (areas * gradients).sum(axis=2), order, axis=1).ravel()

        graph = csr(1.0, links[:, 0], links[:, 1], (size, size))
        count, piece = connected_components(graph, directed=False)
        # A piece without a held facet balances as a whole, so a link through one carries nothing.
        first = np.unique(owners := piece[outer // corners], return_index=True)[1]
        is_open = held.copy()
        is_open[first] |= np.bincount(owners, held, count) == 0
        sums = np.bincount(outer // corners, reach[outer] * is_open, size)
        weights, free = np.r_[1 / (1 / reach[pairs]).sum(axis=1), sums], np.ones(size, bool)

        # The cell that is farthest from any is an end of the piece, or nearly.
        ends = outer[first] // corners
        for _ in range(2):
            far = np.nan_to_num(shortest_path(graph, "D", False, indices=ends), posinf=0)
            ends, self.across = far.argmax(axis=1), int(far.max()) + 1

        self._band = Band(links, free)
        sides = [x.reshape(size, corners) for x in (facets, signs, neighbours)]
        level = coarsen(links, weights, free, JACOBI_UNKNOWNS[mesh.dim])
        vertices = np.sort(mesh.cells, axis=1)
        arrays = slopes, reach, pairs, outer, held, is_open, *sides, vertices
        self._tables = stored(_Tables._make((level, *arrays)))

    def outflows(self, u: Array, data: Data, given: Array, max_iterations: int) -> Array:
        """Through each side of each cell. `given` has them for the boundary where u is not held."""
        tables, space = self._tables(), self.space
        (nodes, _, volumes), corners = space.on_device(), space.mesh.dim + 1
        a, values = data.coefficient.mean(axis=1, keepdims=True), take(u, nodes)
        own = (a * (tables.slopes * (values - values[:, :1])[:, None]).sum(axis=2)).ravel()
        unit = particles.unit_of(a)
        reach = jnp.repeat(a[:, 0] / unit, corners) * tables.reach

        # The side that conducts less is the one to believe.
        (near, far), (out, back) = (take(x, tables.pairs).T for x in (reach, own))
        share, edge = far / (near + far), take(reach, tables.outer) * tables.open
        fluxes = jnp.concatenate(
            [
                share * out - near / (near + far) * back,
                jnp.where(tables.held, take(own, tables.outer), given),
            ]
        )
        means = simplex.products(space.mesh.dim, space.degree).sum(axis=2).astype(u.dtype)
        made = data.source[..., None] - data.reaction[..., None] * values[:, None]
        excess = volumes * (made * means).sum(axis=(1, 2))
        excess -= (tables.signs * take(fluxes, tables.facets)).sum(axis=1)

        links = near * share
        sums = take(jnp.concatenate([jnp.zeros_like(links), edge]), tables.facets).sum(axis=1)
        weights = jnp.concatenate([links, sums])
        head = linear.solve(tables.level, self._band, weights, excess, max_iterations)
        before, behind = take(head, tables.pairs // corners).T
        leaving = edge * tables.held * take(head, tables.outer // corners)
        fluxes += jnp.concatenate([links * (before - behind), leaving])
        return tables.signs * take(fluxes, tables.facets)

    def travel_time(self, outflows: Array, start: Any, porosity: Array, detour: float) -> Array:
        """In each cell the velocity is the linear one with these `outflows` (Raviart and Thomas's
        of the lowest order), whose paths are straight. `porosity` has a value for each cell."""
        tables, (nodes, _, volumes), dim = (
            self._tables(),
            self.space.on_device(),
            self.space.mesh.dim,
        )
        unit = particles.unit_of(outflows)
        rows = jnp.hstack([outflows / unit, (dim * volumes * porosity / unit)[:, None]])

        def cross(place: tuple[Array, Array]) -> tuple[Any, Array, Array]:
            cell, shares = place
            row = take(rows, cell)
            # The shares are barycentric coordinates, and each falls at this rate.
            rates = row[:-1] - shares * row[:-1].sum()
            can_leave = (row[:-1] > 0) & (rates > 0)
            first, last = jnp.where(can_leave, rates, 1), jnp.where(can_leave, row[:-1], 1)
            lengths = shares / first
            is_exit = can_leave & (
                np.arange(dim + 1) == jnp.where(can_leave, lengths, jnp.inf).argmin()
            )
            length = jnp.where(is_exit, lengths, 0).sum()
            ratio = jnp.where(is_exit, last / first, 0).sum() + ~can_leave.any()
            shares = jnp.where(is_exit, 0, jnp.maximum(shares - rates * length, 0))
            behind = jnp.where(is_exit, take(tables.neighbours, cell), 0).sum(dtype=jnp.int32)
            fate = particles.fate_of({Fate.STAYS: ~can_leave.any(), Fate.ARRIVED: behind < 0})
            behind = jnp.maximum(behind, 0)
            same = take(tables.vertices, behind)[:, None] == take(tables.vertices, cell)
            shares = (same * shares).sum(axis=1) / shares.sum()
            return (behind, shares), length * particles.slowing(ratio) * row[-1], fate

        xp, cell, places, inside = self.space.locate(start, "start")
        same = take(tables.vertices, cell)[:, None] == take(nodes, cell)[: dim + 1]
        shares = (same * jnp.asarray(xp.maximum(places, 0), rows.dtype)).sum(axis=1)
        most = particles.crossings(detour, self.across + 8, len(rows))
        place = jnp.asarray(cell, jnp.int32), shares
        return particles.follow(cross, place, porosity, inside, most)
